"""Equally weighted draws of whole paths."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.result import FilterResult, model_of
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.particles.lineage import trace_back
from numpyro_smc.particles.pairwise import map_in_blocks
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import choose, zero_if_invalid
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density


def backward_sample(rng_key: Array, filtered: FilterResult, *, num_samples: int) -> dict[str, Array]:
    """Draw paths from the smoothing distribution, in time S T N. The model needs a transition density.

    Each path picks a last particle by its weight, and then each earlier one by its weight times the
    density of the link to the particle already picked.

    :param filtered: the result of a filter's `run`.
    :param num_samples: S, the number of paths.
    :return: `{site: (S, T, ...)}`, with the initial state (S, ...) and the deterministic sites,
        shaped like `MCMC.get_samples()`.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    check_key(rng_key, "backward_sample")
    check_transition_density(filtered, "backward_sample")
    return _backward_sample(rng_key, filtered, positive_count("num_samples", num_samples))


def ancestral_sample(rng_key: Array, filtered: FilterResult, *, num_samples: int) -> dict[str, Array]:
    """Draw paths by following last particles back through their ancestors, in time S (T + N).

    This needs no transition density, but resampling leaves few distinct ancestors, so the paths share
    their early states. Prefer `backward_sample`, whose arguments and result are the same.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    check_key(rng_key, "ancestral_sample")
    model_of(filtered, "ancestral_sample")
    return _ancestral_sample(rng_key, filtered, positive_count("num_samples", num_samples))


def _last_particles(key: Array, filtered: FilterResult, num_samples: int) -> Array:
    last = filtered.log_weights[-1]
    return map_in_blocks(lambda one: choose(one, last), random.split(key, num_samples), last)


@functools.partial(jax.jit, static_argnames="num_samples")
def _ancestral_sample(rng_key: Array, filtered: FilterResult, num_samples: int) -> Sites:
    assert filtered._model is not None
    dynamics = Dynamics(filtered._model)
    particles = {name: filtered.particles[name] for name in filtered._model.states}

    def path(last: Array) -> Sites:
        return dynamics.with_deterministic(
            trace_back(last, filtered.ancestors, filtered.initial_particles, particles)
        )

    return jax.vmap(path)(_last_particles(fast_key(rng_key), filtered, num_samples))


@functools.partial(jax.jit, static_argnames="num_samples")
def _backward_sample(rng_key: Array, filtered: FilterResult, num_samples: int) -> Sites:
    trellis = Trellis(filtered)
    last_key, steps_key = random.split(fast_key(rng_key))

    def step(picked: Array, inputs: tuple[Array, Array]) -> tuple[Array, Sites]:
        time, key = inputs
        values = {name: cloud[picked] for name, cloud in trellis.values(time).items()}
        parents = trellis.parents(time)

        def pick_parent(child: tuple[Array, Sites, Array]) -> Array:
            def linked(state: State, log_weight: Array) -> Array:
                return log_weight + trellis.dynamics.log_transition(time, state, child[1])

            log_weights = zero_if_invalid(jax.vmap(linked)(*parents))
            # Rounding can put a draw just outside its own support; its true parent is still possible.
            return jnp.where(log_weights.max() > -jnp.inf, choose(child[0], log_weights), child[2])

        children = random.split(key, num_samples), values, filtered.ancestors[time, picked]
        return map_in_blocks(pick_parent, children, parents), values

    inputs = trellis.times, random.split(steps_key, len(trellis.times))
    first, rows = lax.scan(step, _last_particles(last_key, filtered, num_samples), inputs, reverse=True)
    paths = {
        **{name: cloud[first] for name, cloud in filtered.initial_particles.items()},
        **{name: jnp.swapaxes(row, 0, 1) for name, row in rows.items()},
    }
    return jax.vmap(trellis.dynamics.with_deterministic, axis_size=num_samples)(trellis.voided(paths))
