"""Equally weighted draws of whole paths."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import MISSING_DERIVATIVE, ModelError, is_concrete, positive_count
from numpyro_smc.filters.collapse import check_collapse, ess_of, refuse
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.marginals import ClosedForm, Filtered
from numpyro_smc.filters.own_shapes import in_own_shapes
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, checked, marginals_of
from numpyro_smc.filters.series_result import SeriesRun, by_series, series_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.particles.pairwise import map_in_blocks
from numpyro_smc.particles.resampling import independent
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import choose, normalize, zero_if_invalid
from numpyro_smc.smoothing.trellis import (
    Trellis,
    check_transition_density,
    obstacle_to_pairing,
    with_particles,
)

Link = Callable[[State, Sites], Array]  # The log-density of one step, from a state to a point.
_LEAST_PATHS = 20  # Fewer paths are taken for single draws, which claim no spread and may agree by chance.


def backward_sample(
    rng_key: Array,
    filtered: Result,
    *,
    num_samples: int,
    mcmc_steps: int | None = None,
) -> dict[str, Array]:
    """Draw paths from the smoothing distribution, in time S T N. The model needs a transition density.

    Each path picks a last particle by its weight, and then each earlier one by its weight times the
    density of the link to the particle already picked.

    :param filtered: the result of a filter's `run`.
    :param num_samples: S, the number of paths.
    :param mcmc_steps: if given, each pick starts at the particle's own ancestor, and takes this many
        Metropolis steps, in time T (N + S mcmc_steps), which suits a large N. Any number is consistent as N
        grows. More steps give more varied paths, and are needed where the transition is much narrower than
        the cloud.
    :return: `{site: (S, T, ...)}`, with the initial state (S, ...) and the deterministic sites,
        shaped like `MCMC.get_samples()`. After `resume` the paths cover the new rows alone.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    check_key(rng_key, "backward_sample")
    num_samples = positive_count("num_samples", num_samples)
    run = checked(filtered, "backward_sample")
    mcmc_steps = None if mcmc_steps is None else positive_count("mcmc_steps", mcmc_steps)
    sample = functools.partial(_judged_backward_paths, num_samples=num_samples, mcmc_steps=mcmc_steps)
    return in_own_shapes(run.model, by_series(sample, run, rng_key))


def backward_paths(filtered: Filtered, rng_key: Array, num_samples: int, mcmc_steps: int | None) -> Sites:
    """Draw paths of one series by backward sampling, however few particles they share."""
    if isinstance(filtered, ClosedForm):
        return filtered.draw_paths(rng_key, num_samples)
    return _backward_sample(rng_key, filtered, num_samples, mcmc_steps)[0]


def _judged_backward_paths(
    filtered: Filtered, rng_key: Array, num_samples: int, mcmc_steps: int | None
) -> Sites:
    """Draw paths of one series. If they share one particle, turn to the standby or refuse them."""
    if isinstance(filtered, ClosedForm):
        return filtered.draw_paths(rng_key, num_samples)
    filtered = with_particles(filtered, "backward_sample")
    if not filtered.has_lineage:
        return _judged_new_paths(filtered, rng_key, num_samples)
    check_transition_density(filtered, "backward_sample")
    paths, picks = _backward_sample(rng_key, filtered, num_samples, mcmc_steps)
    if num_samples < _LEAST_PATHS or not is_concrete(picks):
        return paths
    ess = np.array([ess_of(np.bincount(row)) for row in np.asarray(picks)])
    # S draws from a cloud have 1 / ESS = 1 / (the cloud's ESS) + 1 / S, roughly.
    ess_of_cloud = 1 / np.maximum(1 / ess - 1 / num_samples, 1e-9)
    if filtered.needs_standby(ess_of_cloud):
        return _judged_new_paths(filtered, rng_key, num_samples)
    refuse("backward_sample", filtered.collapse() or _sharing(filtered, ess))
    return paths


def _sharing(filtered: ParticleRun, ess: np.ndarray) -> str | None:
    """Say where paths whose picks have this ESS (T + 1,) mostly share one, or return None."""
    tests = filtered.cloud_tests()
    if tests is None:
        return None
    cause = tests.thinning(ess[1:], range(filtered.num_steps), "the paths have")
    return cause or tests.thinning_of_start(filtered.initial_particles, ess[0], "the paths have")


def ancestral_sample(rng_key: Array, filtered: Result, *, num_samples: int) -> dict[str, Array]:
    """Draw paths by following last particles back through their ancestors, in time S T + N.

    This needs no transition density, but resampling leaves few distinct ancestors, so the paths share
    their early states. If they would all share one, 20 or more paths are refused. Prefer `backward_sample`,
    whose arguments and result are the same.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    check_key(rng_key, "ancestral_sample")
    num_samples = positive_count("num_samples", num_samples)
    run = checked(filtered, "ancestral_sample", needs_filtering=False)
    is_judged = num_samples >= _LEAST_PATHS and is_concrete(run)
    coalescence = run.coalescence() if is_judged else None
    one = run.stacked if isinstance(run, SeriesRun) else run
    if isinstance(one, ParticleRun) and one.standby is not None and (coalescence or not one.has_lineage):
        return separate_runs(rng_key, filtered, num_samples=num_samples)
    paths = run.draw_paths(rng_key, num_samples)
    if is_judged:
        refuse("ancestral_sample", run.collapse() or coalescence)
    return in_own_shapes(run.model, paths)


def separate_runs(rng_key: Array, filtered: Result, *, num_samples: int) -> dict[str, Array]:
    """Draw each path from a new run of the filter, in time S T N, so that no two share a particle."""
    run = marginals_of(filtered)
    sample = functools.partial(_judged_new_paths, num_samples=num_samples)
    return in_own_shapes(run.model, by_series(sample, run, rng_key))


def _judged_new_paths(filtered: ParticleRun, rng_key: Array, num_samples: int) -> Sites:
    check_collapse(filtered, "A sample of paths")
    return new_paths(filtered, rng_key, num_samples)


def new_paths(filtered: ParticleRun, rng_key: Array, num_samples: int) -> Sites:
    """Draw paths of one series by `ParticleRun.rerun`, and explain a failure to differentiate the model."""
    try:
        return filtered.rerun(rng_key, num_samples)
    except ModelError:
        raise
    except MISSING_DERIVATIVE as error:
        raise ModelError(
            "The particles give too few paths, and smc.TwistedPF, which would draw others, needs derivatives "
            "that the model lacks. Use smc.SIR with more particles, or smc.PMMH."
        ) from error


def can_sample_backward(filtered: Filtered) -> bool:
    """Tell whether backward sampling applies to every series of a run."""
    return filtered.algorithm.capabilities.is_online and all(
        isinstance(one, ClosedForm) or not obstacle_to_pairing(one) for one in series_of(filtered)
    )


def best_sampler(filtered: Filtered) -> Callable[..., Sites]:
    """Return `backward_sample` if it applies, else `ancestral_sample`, or `separate_runs` if need be."""
    if can_sample_backward(filtered):
        return backward_sample
    can_rerun = filtered.has_history and not filtered.is_resumed and is_concrete(filtered)
    return separate_runs if can_rerun and filtered.coalescence() else ancestral_sample


def _by_weight(key: Array, log_weights: Array, *shape: int) -> Array:
    """Draw an array of this shape of independent indices, with probabilities given by the weights."""
    return independent(key, normalize(log_weights).offspring, shape)


def _exact_parents(key: Array, link: Link, parents: tuple[State, Array], points: Sites, own: Array) -> Array:
    """Draw a parent (S,) for each point, with probability proportional to W_i p(point | parent i).

    :param parents: the N states that enter the step, and their log-weights.
    :param own: the points' ancestors (S,) in the filter.
    """

    def pick(child: tuple[Array, Sites, Array]) -> Array:
        key, point, ancestor = child
        linked = zero_if_invalid(jax.vmap(lambda state, weight: weight + link(state, point))(*parents))
        # Rounding can put a draw just outside its own support; its true parent is still possible.
        return jnp.where(linked.max() > -jnp.inf, choose(key, linked), ancestor).astype(own.dtype)

    return map_in_blocks(pick, (random.split(key, len(own)), points, own), parents)


def _metropolis_parents(
    num_steps: int, key: Array, link: Link, parents: tuple[State, Array], points: Sites, own: Array
) -> Array:
    """Approximate `_exact_parents` by `num_steps` Metropolis steps from each point's own ancestor."""

    states, log_weights = parents

    def log_links(index: Array) -> Array:
        return zero_if_invalid(jax.vmap(link, axis_size=len(own))(rows_of(states, index), points))

    # Proposing by weight leaves only the links in the acceptance ratio.
    def step(chain: tuple[Array, Array], trial: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        index, log_link = chain
        proposed, margin = trial
        proposed_link = log_links(proposed)
        accepts = proposed_link + margin > log_link
        return (jnp.where(accepts, proposed, index), jnp.where(accepts, proposed_link, log_link)), None

    index_key, margin_key = random.split(key)
    shape = num_steps, len(own)
    proposals = _by_weight(index_key, log_weights, *shape)
    margins = random.exponential(margin_key, shape)  # -log U, for a uniform U
    (picked, _), _ = lax.scan(step, (own, log_links(own)), (proposals, margins))
    return picked


@functools.partial(jax.jit, static_argnames=("num_samples", "mcmc_steps"))
def _backward_sample(
    rng_key: Array, filtered: ParticleRun, num_samples: int, mcmc_steps: int | None
) -> tuple[Sites, Array]:
    """Return the paths, and the particles (T + 1, S) that they picked, from the initial ones on."""
    trellis = Trellis(filtered)
    dynamics = trellis.dynamics
    pick_parents = functools.partial(_metropolis_parents, mcmc_steps) if mcmc_steps else _exact_parents
    last_key, steps_key = random.split(filtered.path_key(rng_key))

    def step(picked: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Sites, Array]]:
        time, key = inputs
        points = rows_of(trellis.points(time), picked)
        parents = trellis.parents(time)
        link = functools.partial(dynamics.log_transition, time)
        picked = pick_parents(key, link, parents, points, filtered.ancestors[time, picked])
        with_noise = jax.vmap(functools.partial(dynamics.with_noise, time), axis_size=num_samples)
        states, _ = parents
        sites, _ = with_noise(rows_of(states, picked), points)
        return picked, (sites, picked)

    inputs = trellis.times, random.split(steps_key, len(trellis.times))
    last = _by_weight(last_key, filtered.log_weights[-1], num_samples)
    first, stacked = lax.scan(step, last, inputs, reverse=True)
    rows, picks = stacked
    paths = jax.vmap(filtered.completed, (0, 1))(first, trellis.voided(rows))
    return paths, jnp.concatenate([picks, last[None]])
