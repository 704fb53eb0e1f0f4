"""Equally weighted draws of whole paths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.gaussian_result import GaussianFilterResult
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.rao_blackwellized import RaoBlackwellizedResult
from numpyro_smc.filters.result import FilterResult
from numpyro_smc.filters.running import voided
from numpyro_smc.model.dynamics import Dynamics, Sites, State, continued_path
from numpyro_smc.particles.lineage import line_of
from numpyro_smc.particles.pairwise import map_in_blocks
from numpyro_smc.particles.resampling import independent
from numpyro_smc.particles.streams import fast_key, for_mesh
from numpyro_smc.particles.weights import choose, normalize, zero_if_invalid
from numpyro_smc.smoothing import marginalized, rts
from numpyro_smc.smoothing.trellis import Trellis, check_ancestry, check_transition_density

Link = Callable[[State, Sites], Array]


def backward_sample(
    rng_key: Array,
    filtered: FilterResult | GaussianFilterResult,
    *,
    num_samples: int,
    mcmc_steps: int | None = None,
) -> dict[str, Array]:
    """Draw paths from the smoothing distribution, in time S T N. The model needs a transition density.

    Each path picks a last particle by its weight, and then each earlier one by its weight times the
    density of the link to the particle already picked.

    :param filtered: the result of a filter's `run`.
    :param num_samples: S, the number of paths.
    :param mcmc_steps: for large N. Each pick starts at the particle's own ancestor, and takes this many
        Metropolis steps, in time T (N + S mcmc_steps). Any number is consistent as N grows; more steps
        give more varied paths, and are needed where the transition is much narrower than the cloud.
    :return: `{site: (S, T, ...)}`, with the initial state (S, ...) and the deterministic sites,
        shaped like `MCMC.get_samples()`. After `resume` the paths cover the new rows alone.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    check_key(rng_key, "backward_sample")
    num_samples = positive_count("num_samples", num_samples)
    if isinstance(filtered, GaussianFilterResult):
        return rts.sample(rng_key, filtered, num_samples)
    check_transition_density(filtered, "backward_sample")
    mcmc_steps = None if mcmc_steps is None else positive_count("mcmc_steps", mcmc_steps)
    return _backward_sample(rng_key, filtered._lean(), num_samples, mcmc_steps)


def ancestral_sample(
    rng_key: Array, filtered: FilterResult | GaussianFilterResult, *, num_samples: int
) -> dict[str, Array]:
    """Draw paths by following last particles back through their ancestors, in time S T + N.

    This needs no transition density, but resampling leaves few distinct ancestors, so the paths share
    their early states. Prefer `backward_sample`, whose arguments and result are the same.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    check_key(rng_key, "ancestral_sample")
    num_samples = positive_count("num_samples", num_samples)
    if isinstance(filtered, GaussianFilterResult):
        return rts.sample(rng_key, filtered, num_samples)
    if isinstance(filtered, RaoBlackwellizedResult):
        return marginalized.sample(rng_key, filtered, num_samples)
    check_ancestry(filtered, "ancestral_sample")
    return _ancestral_sample(rng_key, filtered._lean(), num_samples)


def _key_for(filtered: FilterResult, rng_key: Array) -> Array:
    with for_mesh(filtered._settings.mesh):
        return fast_key(rng_key)


def _by_weight(key: Array, log_weights: Array, *shape: int) -> Array:
    return independent(key, normalize(log_weights).offspring, shape)


def _rows(cloud: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], cloud)


def _completed(filtered: FilterResult, first: Array, rows: Sites) -> Sites:
    """One path with its deterministic sites, from its rows (T, ...) and its place in the first cloud."""
    model, path = filtered._model, _rows(filtered.initial_particles, first) | rows
    assert model is not None
    if filtered._entering is None:
        return Dynamics(model).with_deterministic(path)
    return continued_path(model, _rows(filtered._entering.carry, first), path)


@functools.partial(jax.jit, static_argnames="num_samples")
def _ancestral_sample(rng_key: Array, filtered: FilterResult, num_samples: int) -> Sites:
    model = filtered._model
    assert model is not None
    particles = {name: filtered.particles[name] for name in (*model.states, *model.coordinates)}

    def path(last: Array) -> Sites:
        first, line = line_of(last, filtered.ancestors)
        return _completed(filtered, first, _rows(particles, (jnp.arange(len(line)), line)))

    paths = jax.vmap(path)(_by_weight(_key_for(filtered, rng_key), filtered.log_weights[-1], num_samples))
    return voided(paths, ~jnp.isfinite(filtered.log_likelihood))


def _exact_parents(key: Array, link: Link, parents: tuple[State, Array], points: Sites, own: Array) -> Array:
    def pick(child: tuple[Array, Sites, Array]) -> Array:
        key, point, ancestor = child
        linked = zero_if_invalid(jax.vmap(lambda state, weight: weight + link(state, point))(*parents))
        # Rounding can put a draw just outside its own support; its true parent is still possible.
        return jnp.where(linked.max() > -jnp.inf, choose(key, linked), ancestor).astype(own.dtype)

    return map_in_blocks(pick, (random.split(key, len(own)), points, own), parents)


def _metropolis_parents(
    num_steps: int, key: Array, link: Link, parents: tuple[State, Array], points: Sites, own: Array
) -> Array:
    def log_links(index: Array) -> Array:
        return zero_if_invalid(jax.vmap(link, axis_size=len(own))(_rows(parents[0], index), points))

    # Proposing by weight leaves only the links in the acceptance ratio.
    def step(chain: tuple[Array, Array], trial: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (index, log_link), (proposed, margin) = chain, trial
        proposed_link = log_links(proposed)
        accepts = proposed_link + margin > log_link
        return (jnp.where(accepts, proposed, index), jnp.where(accepts, proposed_link, log_link)), None

    index_key, margin_key = random.split(key)
    shape = num_steps, len(own)
    trials = _by_weight(index_key, parents[1], *shape), random.exponential(margin_key, shape)
    return lax.scan(step, (own, log_links(own)), trials)[0][0]


@functools.partial(jax.jit, static_argnames=("num_samples", "mcmc_steps"))
def _backward_sample(
    rng_key: Array, filtered: FilterResult, num_samples: int, mcmc_steps: int | None
) -> Sites:
    trellis = Trellis(filtered)
    dynamics = trellis.dynamics
    pick_parents = functools.partial(_metropolis_parents, mcmc_steps) if mcmc_steps else _exact_parents
    last_key, steps_key = random.split(_key_for(filtered, rng_key))

    def step(picked: Array, inputs: tuple[Array, Array]) -> tuple[Array, Sites]:
        time, key = inputs
        points, parents = _rows(trellis.points(time), picked), trellis.parents(time)
        link = functools.partial(dynamics.log_transition, time)
        picked = pick_parents(key, link, parents, points, filtered.ancestors[time, picked])
        with_noise = jax.vmap(functools.partial(dynamics.with_noise, time), axis_size=num_samples)
        return picked, with_noise(_rows(parents[0], picked), points)[0]

    inputs = trellis.times, random.split(steps_key, len(trellis.times))
    last = _by_weight(last_key, filtered.log_weights[-1], num_samples)
    first, rows = lax.scan(step, last, inputs, reverse=True)
    return jax.vmap(functools.partial(_completed, filtered), (0, 1))(first, trellis.voided(rows))
