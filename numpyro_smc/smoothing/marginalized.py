"""Whole paths from a Rao-Blackwellized filter's result."""

import functools

import jax
from jax import Array, random

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.rao_blackwellized import RaoBlackwellizedResult
from numpyro_smc.filters.result import model_of
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.particles.pairwise import map_in_blocks


def sample(rng_key: Array, filtered: RaoBlackwellizedResult, num_samples: int) -> Sites:
    """`ancestral_sample`, with the marginalised sites drawn exactly given each line of ancestors."""
    model_of(filtered, "ancestral_sample")
    if filtered._entering is not None:
        raise ModelError(
            "ancestral_sample cannot draw marginalised sites of a resumed result. Use `run` on all the data."
        )
    return _sample(rng_key, filtered._lean(), num_samples)


@functools.partial(jax.jit, static_argnames="num_samples")
def _sample(rng_key: Array, filtered: RaoBlackwellizedResult, num_samples: int) -> Sites:
    assert filtered._settings.sampler is not None
    sampler, last = (
        filtered._settings.sampler(filtered._model, None, filtered._settings),
        filtered.log_weights[-1],
    )

    def path(key: Array) -> Sites:
        sites = sampler.path(key, last, filtered.ancestors, filtered.initial_particles, filtered.particles)
        return sampler.step.dynamics.with_deterministic(sites)

    return map_in_blocks(path, random.split(rng_key, num_samples), last)
