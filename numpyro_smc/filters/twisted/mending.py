"""A plain filter whose cloud is drawn afresh, by the twisted filter, at each row where it collapses.

After a surprising row the filtering distribution lies beyond the reach of the cloud, and so do the states
that lead there. No number of particles helps, nor a proposal for one step. But the last cloud of a twisted
filter on the rows so far is a filtering distribution, with an estimate of their likelihood. The plain filter
goes on from that. Each such row costs a run over all the earlier ones.
"""

import math
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.particle.algorithm import (
    ParticleAlgorithm,
)
from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.filters.particle.run import ParticleRun, Standby
from numpyro_smc.filters.twisted.handler import Twisted
from numpyro_smc.filters.twisted.sampler import TwistedSampler
from numpyro_smc.filters.twisted.stages import Stages
from numpyro_smc.filters.twisted.starts import NUM_STARTS
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.loop import run_until
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import normalize, zero_if_invalid

_Numbers = Array | np.ndarray
_STANDBY = Twisted(num_particles=128, num_fits=NUM_STARTS)
_MAX_SHORTFALL = 5.0  # nats below the plain filter's estimate, at which the twisted filter has failed too


def is_surprising(
    model: StateSpace, term: _Numbers, earlier: _Numbers, time: _Numbers, size: int
) -> _Numbers:
    """Tell whether a row fits so badly that it may have a better explanation, which no particle drew.

    The weights need not show that, unless the path has one peak.

    :param term: the row's log-likelihood, and `earlier` that of the `time` rows before it.
    :param size: the number of particles. They reach about its log into the tail, in nats.
    """
    return (time * (term + math.log(size)) < earlier) & (time > 0) & (not has_one_peak(model))


@dataclass(frozen=True, kw_only=True)
class Mended(ParticleAlgorithm):
    """`SIR` as `AutoFilter.run` uses it, on a model that `TwistedPF` takes too.

    Its run is that of `SIR`, which resumes it. Where the run's own particles would give too few paths, they
    come from the twisted filter.

    :ivar least_ess: rows with less, and surprising ones, are drawn afresh. With None no row is.
    :ivar has_leapt: whether some such row is known to lie beyond the reach of the cloud before it.
    """

    name = "SIR"
    least_ess: float | None = None
    has_leapt: bool = False
    standby: Twisted = field(default=_STANDBY, repr=False)

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return _MendingSampler(model, self, None)

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), *self.standby.describers())

    def prepared(self, model: StateSpace) -> ParticleAlgorithm:
        return super().prepared(model).with_options(standby=self.standby.prepared(model))

    def filter(self, model: StateSpace, rng_key: Array, reference: Sites | None = None) -> ParticleRun:
        is_mended = self.least_ess is not None
        plain = self.plain()
        filtered = super().filter(model, rng_key) if is_mended else plain.filter(model, rng_key)
        return replace(filtered, algorithm=plain, standby=Standby(self.standby, is_mended, self.has_leapt))

    def for_paths(self) -> Algorithm:
        return self.plain().for_paths() if self.least_ess is None else self.standby


class _MendingSampler(ImportanceSampler):
    def revise(self, key: Array, time: Array, cloud: Move, log_likelihood: Array) -> Move:
        weights = normalize(cloud.log_weights)
        is_due = weights.ess < self.algorithm.least_ess
        is_due |= is_surprising(self.model, weights.log_total, log_likelihood, time, len(cloud.log_weights))
        # The last row gives the whole run the twisted filter's likelihood.
        is_due |= time == self.num_steps - 1
        is_due &= log_likelihood > -jnp.inf

        def redraw(loop: tuple[Array, Move]) -> tuple[Array, Move]:
            twisted = replace(self.algorithm.standby, num_particles=self.algorithm.num_particles)
            stages = Stages(self.model, twisted.is_forward, horizon=time + 1)
            sampler = TwistedSampler(stages, twisted, None, twisted.num_fits, num_series=1)
            new = run_until(sampler, twisted, random.fold_in(key, 0), time + 1)
            log_weights = zero_if_invalid(new.log_weights - new.state.log_twist - log_likelihood)
            is_better = normalize(log_weights).log_total > weights.log_total - _MAX_SHORTFALL
            mended = Move(new.state.state, log_weights, cloud.record._replace(values=new.record.values))
            return jnp.bool(False), where(is_better, mended, cloud)

        # Unlike `cond`, a loop is skipped under `vmap` too.
        return lax.while_loop(lambda loop: loop[0], redraw, (is_due, cloud))[1]
