"""The run of the Rao-Blackwellized filter, whose rows are mixtures of one Gaussian for each particle."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr, ndtri

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.kalman.summaries import variance_of
from numpyro_smc.filters.particle.marginalizing import KalmanParticles, mixture_moments
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Shown
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.particles.pairwise import map_in_blocks
from numpyro_smc.particles.weights import weighted_mean

OPTIMAL = "optimal"  # the resampling that keeps no particle twice
_SPARE_BITS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class MixtureRun(ParticleRun):
    """Clouds with conditional moments. `RaoBlackwellizedResult` describes the fields."""

    conditional_means: Sites
    conditional_covariances: Sites

    @property
    def integrated_sites(self) -> tuple[str, ...]:
        return tuple(self.conditional_means)

    @property
    def has_paths(self) -> bool:
        return not self.is_resumed

    def collapse(self, row: int | None = None) -> str | None:
        # Where every regime was tried, one that takes all the weight has earned it.
        return None if self.algorithm.resampling == OPTIMAL else super().collapse(row)

    def coalescence(self) -> str | None:
        return None if self.algorithm.resampling == OPTIMAL else super().coalescence()

    def _mixture_moments(self) -> tuple[Sites, Sites]:
        conditional = self.conditional_means, self.conditional_covariances
        return self.moments or mixture_moments(self.particles, *conditional, self.log_weights, self.angles)

    def mean(self) -> Sites:
        return dict(self._mixture_moments()[0])

    def std(self) -> Sites:
        return dict(self._mixture_moments()[1])

    def quantile(self, q: Array) -> Sites:
        return super().quantile(q) | jax.tree.map(
            lambda *moments: _mixture_quantile(*moments, self.log_weights, q),
            self.conditional_means,
            self.conditional_covariances,
        )

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        """Draw lines of ancestors, and the marginalised sites exactly given each."""
        if self.is_resumed:
            raise ModelError(
                "ancestral_sample cannot draw marginalised sites of a resumed result. Use `run` on all the "
                "data."
            )
        if self.algorithm.resampling == OPTIMAL and num_samples > 1 and is_concrete(self):
            return self.rerun(rng_key, num_samples)  # The lines of one run share their early regimes.
        return _draw_paths(rng_key, self, num_samples)


class RaoBlackwellizedResult(FilterResult, shows=MixtureRun):
    """A `FilterResult` in which each particle has a Gaussian for the marginalised sites.

    For those sites `particles` holds one draw from each Gaussian, so that it is a weighted cloud like any
    other, while `mean`, `std` and `quantile` are those of the mixture itself.

    :ivar conditional_means: `{site: (T, N, *shape)}`, for the marginalised sites that the step samples or
        reads, and for deterministic sites that are linear in them.
    :ivar conditional_covariances: `{site: (T, N, *shape, *shape)}`.
    """

    conditional_means = Shown[dict[str, Array]]()
    conditional_covariances = Shown[dict[str, Array]]()


@functools.partial(jax.jit, static_argnames="num_samples")
def _draw_paths(rng_key: Array, filtered: MixtureRun, num_samples: int) -> Sites:
    sampler = filtered.algorithm.sampler(filtered.model, None)
    assert isinstance(sampler, KalmanParticles)
    last = filtered.log_weights[-1]

    def path(key: Array) -> Sites:
        sites = sampler.path(key, last, filtered.ancestors, filtered.initial_particles, filtered.particles)
        return sampler.step.dynamics.with_deterministic(sites)

    return map_in_blocks(path, random.split(rng_key, num_samples), last)


@jax.jit
def _mixture_quantile(means: Array, covariances: Array, log_weights: Array, q: Array) -> Array:
    """Solve sum_i W_i Phi((x - mean_i) / std_i) = q for x by bisection, in each row and element."""
    axis = log_weights.ndim - 1
    stds = jnp.sqrt(variance_of(means, covariances))
    is_alive = (log_weights > -jnp.inf).reshape(log_weights.shape + (1,) * (means.ndim - log_weights.ndim))

    def solve(level: Array) -> Array:
        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            lower, upper = bounds
            middle = (lower + upper) / 2
            gap = jnp.expand_dims(middle, axis) - means
            below = jnp.where(stds > 0, ndtr(gap / stds), gap >= 0)
            is_low = weighted_mean(below, log_weights) < level
            return jnp.where(is_low, middle, lower), jnp.where(is_low, upper, middle)

        # The mixture's quantile lies between those of its components.
        own = means + jnp.where(stds > 0, stds * ndtri(level), 0.0)
        lowest = jnp.where(is_alive, own, jnp.inf).min(axis)
        highest = jnp.where(is_alive, own, -jnp.inf).max(axis)
        # Each halving gains a bit. The spare ones serve a quantile that is small beside its bounds.
        num_halvings = jnp.finfo(own.dtype).nmant + _SPARE_BITS
        _, found = lax.fori_loop(0, num_halvings, halve, (lowest, highest))
        return jnp.where(level == 0, lowest, jnp.where(level == 1, highest, found))

    found = jnp.moveaxis(lax.map(solve, q.ravel()), 0, axis)
    return found.reshape(means.shape[:axis] + q.shape + means.shape[axis + 1 :])
