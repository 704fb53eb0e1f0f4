"""A plain filter whose cloud is drawn afresh, by the twisted filter, at each row where it collapses.

After a surprising row the filtering distribution lies beyond the reach of the cloud, and so do the states
that lead there. No number of particles helps, nor a proposal for one step. But the last cloud of a twisted
filter on the rows so far is a filtering distribution, with an estimate of their likelihood. The plain filter
goes on from that. Each such row costs a run over all the earlier ones.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.filters.particle.result import FilterResult, Standby
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.twisted.handler import TwistedPF
from numpyro_smc.filters.twisted.sampler import TwistedSampler, Twisting
from numpyro_smc.filters.twisted.stages import Stages
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.loop import Settings, run_until
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import normalize, zero_if_invalid

_Numbers = Array | np.ndarray
_PARTICLES_FOR_PATHS = 128
_MAX_SHORTFALL = 5.0  # nats below the plain filter's estimate, at which the twisted filter has failed too


def is_surprising(
    model: StateSpace, term: _Numbers, earlier: _Numbers, time: _Numbers, size: int
) -> _Numbers:
    """Whether a row fits so badly that it may have a better explanation, which no particle drew.

    The weights need not show that, unless the path has one peak.

    :param term: the row's log-likelihood, and `earlier` that of the `time` rows before it.
    :param size: the number of particles. They reach about its log into the tail, in nats.
    """
    return (time * (term + math.log(size)) < earlier) & (time > 0) & (not has_one_peak(model))


@dataclass(frozen=True)
class _Mending:
    """The `sampler` of the loop's settings."""

    least_ess: float
    twisting: Twisting

    def __call__(self, model: StateSpace, reference: Sites | None, settings: Settings) -> FeynmanKac:
        return _MendingSampler(model, settings, self)


class _MendingSampler(ImportanceSampler):
    def __init__(self, model: StateSpace, settings: Settings, options: _Mending) -> None:
        super().__init__(model, None, settings)
        self.settings = settings._replace(sampler=None, proposal=None)
        self.least_ess = options.least_ess
        self.twisting = options.twisting

    def revise(self, key: Array, time: Array, cloud: Move, log_likelihood: Array) -> Move:
        weights = normalize(cloud.log_weights)
        is_due = weights.ess < self.least_ess
        is_due |= is_surprising(self.model, weights.log_total, log_likelihood, time, len(cloud.log_weights))
        # The last row gives the whole run the twisted filter's likelihood.
        is_due |= time == self.num_steps - 1
        is_due &= log_likelihood > -jnp.inf

        def redraw(loop: tuple[Array, Move]) -> tuple[Array, Move]:
            stages = Stages(self.model, self.twisting.is_forward, horizon=time + 1)
            sampler = TwistedSampler(stages, None, self.settings, self.twisting.num_fits)
            new = run_until(sampler, self.settings, random.fold_in(key, 0), time + 1)
            log_weights = zero_if_invalid(new.log_weights - new.state.log_twist - log_likelihood)
            is_better = normalize(log_weights).log_total > weights.log_total - _MAX_SHORTFALL
            mended = Move(new.state.state, log_weights, cloud.record._replace(values=new.record.values))
            return jnp.bool(False), where(is_better, mended, cloud)

        # Unlike `cond`, a loop is skipped under `vmap` too.
        return lax.while_loop(lambda loop: loop[0], redraw, (is_due, cloud))[1]


class MendedSIR(SIR):
    """`SIR` as `AutoFilter.run` uses it, on a model that `TwistedPF` takes too.

    Its result is that of `SIR`, which resumes it. Where the result's own particles would give too few paths,
    they come from the twisted filter.

    :param least_ess: rows with less, and surprising ones, are drawn afresh. With None no row is.
    :param has_leapt: whether some such row is known to lie beyond the reach of the cloud before it.
    """

    def __init__(self, *args: Any, least_ess: float | None, has_leapt: bool, **options: Any) -> None:
        super().__init__(*args, **options)
        self.least_ess = least_ess
        self.has_leapt = has_leapt

    def for_paths(self) -> Any:
        return super().for_paths() if self.least_ess is None else self._twisted()

    def filter_model(self, model: StateSpace, rng_key: Array) -> FilterResult:
        plain = self._settings(model)
        for_paths = self._twisted().engine(model).settings
        assert isinstance(for_paths.sampler, Twisting)
        mending = None if self.least_ess is None else _Mending(self.least_ess, for_paths.sampler)
        settings = plain._replace(sampler=mending)
        result = self._filter(model, settings, rng_key, None)
        return result.with_standby(plain, Standby(for_paths, self.least_ess is not None, self.has_leapt))

    def _twisted(self) -> TwistedPF:
        twisted = TwistedPF(num_particles=_PARTICLES_FOR_PATHS)
        return twisted.for_model(self.fn, self.params, self.initial_state)

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), *self._twisted().describers)
