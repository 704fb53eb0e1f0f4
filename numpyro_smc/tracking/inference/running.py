"""Compiled runs of RBMCDA, with more slots whenever those tried first run out."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.filters.particle.algorithm import without_gradient
from numpyro_smc.model.dynamics import total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import History
from numpyro_smc.particles.lineage import line_of
from numpyro_smc.particles.loop import run_loop
from numpyro_smc.particles.weights import choose, zero_if_invalid
from numpyro_smc.tracking.inference.particles import Association, Associator, TargetCloud, deaths_along
from numpyro_smc.tracking.inference.selection import Selector
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.reading import is_faulty, tracking_model_of
from numpyro_smc.tracking.model.specification import TrackingFacts
from numpyro_smc.tracking.model.tracking_model import TrackingModel

if TYPE_CHECKING:
    from numpyro_smc.tracking.inference.algorithm import DataAssociation

# A slot holds one live target of a particle.
FIRST_SLOTS = 32  # A run that can be repeated with more slots starts with so many.
MOST_SLOTS = 512  # Compiled code, which cannot be repeated, has room for so many.


def compiled_slots(max_targets: int | None, facts: TrackingFacts, in_use: int = 0) -> tuple[int, ...]:
    """Return the numbers of slots to try where the filter cannot be compiled anew."""
    if max_targets is not None:
        return (max(max_targets, in_use),)
    # A compiled program must hold every size that it may need, so it gets two. Those of a resumed run
    # ignore the number of rows, so that a stream is not compiled again for each chunk.
    sizes = [2 * facts.breadth, max(2 * facts.breadth, MOST_SLOTS)]
    if not in_use:
        sizes = [min(size, facts.num_rows) for size in sizes]
    return tuple(sorted({max(size, in_use, 1) for size in sizes}))


class AssociationRun(NamedTuple):
    """One run over M rows, in time order. `TrackingResult` describes the fields."""

    step_log_likelihood: Array  # (M,)
    log_weights: Array  # (N,)
    labels: Array  # (N, M)
    roots: Array  # (N,), each particle's ancestor in the cloud that the run started from
    ess: Array  # (M,)
    num_live: Array  # (M,)
    cloud: TargetCloud
    variants: Array | None  # (N, M)


def log_factors(model: StateSpace) -> Array:
    """Return the log-density of the model's other observed sites, which depend on the parameters alone."""
    observed = [name for name in model.program.names(None, "observed") if name not in model.uncounted]
    log_density = zero_if_invalid(total(model.scope.get("log_weight", observed).values()))
    return jnp.where(is_faulty(model), jnp.nan, log_density)


def _with_enough_slots(
    algorithm: "DataAssociation",
    tracking: TrackingModel,
    key: Array,
    start: tuple[TargetCloud, Array] | None,
    reference: Association | None,
    digest: Callable[[Array, History], Any],
) -> tuple[Any, Array]:
    """Return `digest(increments, history)` of the first run that has enough slots, and whether none had."""
    size = algorithm.num_particles
    is_optimal = algorithm.resampling == "optimal"
    # Optimal resampling starts from one particle, unless draws of deaths will tell its copies apart.
    is_single = is_optimal and reference is None and not tracking.prior.has_latent_deaths
    log_weights = jnp.full(size, -jnp.inf).at[0].set(jnp.log(size)) if is_single else jnp.zeros(size)
    cloud, log_weights = start or (TargetCloud.empty(tracking, size), log_weights)

    def attempt(num_slots: int) -> tuple[Any, Array]:
        first = cloud.with_slots(num_slots).before(tracking)
        history: History | None
        if is_optimal and reference is None:
            increments, history = Selector(tracking, first, log_weights).run(key)
        else:
            chosen = replace(algorithm, resampling="systematic") if is_optimal else algorithm
            increments, history = run_loop(
                Associator(tracking, first, log_weights, reference), chosen, key, True
            )
        assert history is not None
        is_alive = history.log_weights > -jnp.inf
        return digest(increments, history), (history.steps.overflowed & is_alive).any()

    result, overflowed = attempt(algorithm.slots[0])
    for num_slots in algorithm.slots[1:]:
        # A loop of at most one round. Unlike `cond`, it is still skipped under `vmap`.
        _, (result, overflowed) = lax.while_loop(
            lambda loop: loop[0],
            lambda _, num_slots=num_slots: (jnp.array(False), attempt(num_slots)),  # type: ignore[misc]
            (overflowed, (result, overflowed)),
        )
    return result, overflowed


@jax.jit
def log_likelihood(model: StateSpace, algorithm: "DataAssociation", rng_key: Array) -> tuple[Array, Array]:
    """Return the log of the likelihood estimate, and whether the slots ran out, in which case it is NaN."""
    tracking = tracking_model_of(without_gradient(model), algorithm.rule)
    estimate, overflowed = _with_enough_slots(
        algorithm, tracking, rng_key, None, None, lambda terms, _: terms.sum()
    )
    return jnp.where(overflowed, jnp.nan, estimate + log_factors(model)), overflowed


@jax.jit
def full_run(
    model: StateSpace,
    algorithm: "DataAssociation",
    rng_key: Array,
    start: tuple[TargetCloud, Array] | None,
    past: Past | None,
) -> tuple[AssociationRun, Array]:
    """Return all particles' associations, and whether the slots ran out, which makes the weights NaN."""
    tracking = tracking_model_of(without_gradient(model), algorithm.rule, past)

    def digest(increments: Array, history: History) -> AssociationRun:
        roots, lines = line_of(jnp.arange(algorithm.num_particles), history.ancestors)
        num_live = tracking.at_scan_ends((jnp.exp(history.log_weights) * history.steps.num_live).sum(1))
        labels, variants = jax.tree.map(
            lambda steps: jnp.take_along_axis(steps, lines, 1).T, (history.steps.label, history.steps.variant)
        )
        cloud = history.last.with_slots(algorithm.slots[-1])
        return AssociationRun(
            increments, history.log_weights[-1], labels, roots, history.ess, num_live, cloud, variants
        )

    run, overflowed = _with_enough_slots(algorithm, tracking, rng_key, start, None, digest)
    spoilt = jnp.where(overflowed | is_faulty(model), jnp.nan, 0.0)
    # A resumed run has counted the other observed sites already.
    terms = run.step_log_likelihood.at[0].add(spoilt + (0.0 if start else log_factors(model)))
    return run._replace(step_log_likelihood=terms, log_weights=run.log_weights + spoilt), overflowed


def draw_path(
    tracking: TrackingModel, algorithm: "DataAssociation", rng_key: Array, reference: Association | None
) -> tuple[Array, Association, Array]:
    """Return the log of the estimate, an association drawn by the last weights, and whether slots ran out."""
    filter_key, path_key = random.split(rng_key)

    def digest(increments: Array, history: History) -> tuple[Array, Association]:
        _, line = line_of(choose(path_key, history.log_weights[-1]), history.ancestors)
        record = jax.tree.map(lambda leaf: leaf[jnp.arange(len(line)), ..., line], history.steps)
        return increments.sum(), Association(record.label, deaths_along(record), record.variant)

    (estimate, path), overflowed = _with_enough_slots(
        algorithm, tracking, filter_key, None, reference, digest
    )
    return jnp.where(overflowed, -jnp.inf, estimate), path, overflowed
