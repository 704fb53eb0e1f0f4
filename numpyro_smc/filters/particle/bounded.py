"""`BoundedPF`: small counts are summed up to a bound, and particles take the paths that pass it.

The likelihood is the sum of two parts. That of the paths within the bound is exact. That of the others is
estimated by a bootstrap filter, in which only the particles that have passed the bound count at the end. So
the estimate is unbiased for any bound, and next to exact for one that the posterior seldom reaches.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.errors import ModelError, positive_count
from numpyro_smc.filters.algorithm import Algorithm, check_renews_whole_paths, renewed_path
from numpyro_smc.filters.discrete.bounded_sum import BoundedSum, check_counts, is_within, table_size
from numpyro_smc.filters.discrete.layout import MAX_PAIRS, mark_range
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.particle.algorithm import WITH_PARTICLES, ParticleAlgorithm, without_gradient
from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.filters.particle.run import paths_of_new_runs
from numpyro_smc.filters.result import Result, Shown
from numpyro_smc.filters.series import BySeries
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.trees import where


class _Watched(NamedTuple):
    """A cloud that knows which of its particles have passed the bound."""

    state: State
    has_passed: Array  # (N,)


class _TailSampler(ImportanceSampler):
    """The bootstrap filter for the paths that pass the bound."""

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        return self._watched(super().start(key, num_particles, slot), jnp.zeros(num_particles, bool))

    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        return self._watched(super().advance(key, time, state.state, num_particles, slot), state.has_passed)

    def finish(self, state: Any, num_particles: int) -> Move:
        move = super().finish(state.state, num_particles)
        return move._replace(state=state, log_weights=jnp.where(state.has_passed, move.log_weights, -jnp.inf))

    def _watched(self, move: Move, has_passed: Array) -> Move:
        sites = [cloud for name, cloud in move.record.values.items() if name in self.model.random_sites]
        within = functools.partial(is_within, bound=self.algorithm.bound)
        is_inside = jax.vmap(within, axis_size=len(has_passed))((sites, move.state.carry))
        return move._replace(state=_Watched(move.state, has_passed | ~is_inside))


@dataclass(frozen=True, kw_only=True)
class Bounded(ParticleAlgorithm):
    """The algorithm of `BoundedPF`. Its surrogate is the sum within the bound."""

    name = "BoundedPF"
    capabilities = replace(WITH_PARTICLES, is_online=False, has_surrogate=True, can_pause=False)
    bound: int

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return _TailSampler(model, self, reference)

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), mark_range)

    def check(self, model: StateSpace) -> None:
        super().check(model)
        check_counts(model)
        size = table_size(one_series(model, 0), self.bound)
        if size > MAX_PAIRS:
            raise ModelError(
                f"With bound={self.bound} a step has a table of {size:,} entries, and the limit is "
                f"{MAX_PAIRS:,}. Lower the bound, or use smc.AutoFilter."
            )

    def prepared(self, model: StateSpace) -> Any:
        if num_series(model) > 1:
            return BySeries(inner=self).prepared(model)
        return replace(self, is_forward=self.is_forward or has_gaps_in_inputs(model))

    def filter(self, model: StateSpace, rng_key: Array, reference: Sites | None = None) -> Any:
        log_sum, log_tail = self._parts(model, rng_key, None)
        log_likelihood = jnp.logaddexp(log_sum, log_tail)
        return BoundedRun(
            log_likelihood=log_likelihood,
            step_log_likelihood=jnp.zeros(model.program.num_steps).at[-1].set(log_likelihood),
            model=model,
            algorithm=self,
            share_beyond=jnp.exp(log_tail - log_likelihood),
        )

    @jax.jit
    def _parts(self, model: StateSpace, rng_key: Array, reference: Sites | None) -> tuple[Array, Array]:
        """Return the logs of the sum within the bound, and of the estimate beyond it."""
        log_tail = super().log_likelihood(model, rng_key, reference)
        return self.log_sum(model), log_tail

    @jax.jit
    def log_likelihood(self, model: StateSpace, rng_key: Array, reference: Sites | None = None) -> Array:
        return jnp.logaddexp(*self._parts(model, rng_key, reference))

    @jax.jit
    def draw_path(
        self, model: StateSpace, rng_key: Array, reference: Sites | None = None
    ) -> tuple[Array, Sites]:
        tail_key, sum_key, choice_key = random.split(rng_key, 3)
        log_tail, beyond = super().draw_path(model, tail_key)
        summed = BoundedSum(without_gradient(model), self.bound)
        log_likelihood = jnp.logaddexp(summed.log_total, log_tail)
        is_beyond = random.uniform(choice_key) < jnp.exp(log_tail - log_likelihood)
        return log_likelihood, where(is_beyond, beyond, summed.draw_path(sum_key))

    @jax.jit
    def surrogate(self, model: StateSpace) -> tuple[Array, None]:
        return BoundedSum(model, self.bound, is_rough=True).log_total, None

    @jax.jit
    def log_sum(self, model: StateSpace, limit: Array | None = None) -> Array:
        """Return the log of the sum within the bound, or within a lower `limit`."""
        return BoundedSum(without_gradient(model), self.bound, limit).log_total

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> Any:
        check_renews_whole_paths(self, ancestor_sampling)
        return self.prepared(model)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        return renewed_path(self, model, rng_key, sites)

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        # A path within the bound came from the sum, and so says nothing about the particles.
        path = self.latent_part(model, sites)
        carries, last = Dynamics(model).map_steps(lambda time, state, row: state.carry, path)
        is_inside = is_within(([path[name] for name in model.random_sites], carries, last.carry), self.bound)
        estimate = functools.partial(super().log_likelihood, model, rng_key)
        log_tail = lax.cond(is_inside, estimate, lambda: estimate(path))
        return jnp.logaddexp(self.log_sum(model), log_tail)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        return Algorithm.advance(self, model, rng_key, state, span)  # which refuses

    def for_start(self) -> "Bounded":
        return self

    def for_paths(self) -> "Bounded":
        return self

    def describe(self) -> dict[str, Any]:
        return {"num_particles": self.num_particles, "bound": self.bound}


class BoundedPF(Filter):
    """Filter for small counts, which sums over all paths below a bound and leaves the rest to particles.

    The likelihood estimate is unbiased for any bound, and next to exact if the posterior seldom reaches it.
    Unlike `DiscreteFilter`, it takes counts with no greatest value, such as Poisson recruits, and a carry
    that adds them up. `run` gives a `BoundedResult`, with the likelihood and paths only. Independent series
    are filtered apart, and give a `SeriesResult`.

    :param fn: the model, all of whose states are counts.
    :param bound: every element of the states and the carry is summed from 0 to `bound` - 1.
    :param num_particles: N, for the paths that pass the bound.

    `params` and `initial_state` are those of `SIR`.

    Reference: Dail and Madsen, Models for Estimating Abundance from Repeated Counts of an Open
    Metapopulation, who use the sum alone.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        bound: int,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        algorithm = Bounded(num_particles=num_particles, bound=positive_count("bound", bound))
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise `ModelError`, because a run keeps no last cloud."""
        raise ModelError("BoundedPF cannot resume. Call its `run` on all the data, or use smc.AutoFilter.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class BoundedRun(Filtered):
    """A likelihood with no filtering distributions. Each path comes from a run of its own."""

    share_beyond: Array

    def mean(self) -> Sites:
        raise self._lacks("mean")

    def std(self) -> Sites:
        raise self._lacks("std")

    def quantile(self, q: Array) -> Sites:
        raise self._lacks("quantile")

    def failure(self) -> str | None:
        return (
            super().failure()
            and "no path was possible. Check the data and the parameters, or raise the bound"
        )

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        return paths_of_new_runs(
            rng_key, num_samples, self.model, self.algorithm, lambda: "the bound is too low"
        )

    def draw_last(self, key: Array, num_samples: int) -> State:
        ends = functools.partial(Dynamics(self.model).map_steps, lambda *_: None)
        _, last = jax.vmap(ends)(self.draw_paths(key, num_samples))
        return last


class BoundedResult(Result, shows=BoundedRun):
    """What `BoundedPF` gives. `smc.ancestral_sample`, `smc.forecast` and `smc.predict` take it.

    Whatever needs filtering distributions refuses it.

    :ivar share_beyond: the share of the likelihood estimate that comes from paths that pass the bound.
    """

    share_beyond = Shown[Array]()
