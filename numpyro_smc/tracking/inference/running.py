"""Compiled runs of RBMCDA, with more slots whenever those tried first run out."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.filters.particle.running import without_gradient
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.dynamics import total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import History
from numpyro_smc.particles.lineage import line_of
from numpyro_smc.particles.loop import Settings, run_loop
from numpyro_smc.particles.weights import choose, zero_if_invalid
from numpyro_smc.tracking.inference.particles import Associator, Cloud, Path, deaths_along
from numpyro_smc.tracking.inference.selection import Selector
from numpyro_smc.tracking.model.association import Past
from numpyro_smc.tracking.model.specification import Facts, is_faulty, tracking_model_of
from numpyro_smc.tracking.model.tracking_model import TrackingModel

FIRST_SLOTS = 32
MOST_SLOTS = 512


class Plan(NamedTuple):
    """The choices that shape the compiled filter."""

    settings: Settings
    rule: str | Rule
    slots: tuple[int, ...]  # tried in turn

    def describe(self) -> dict[str, Any]:
        """The settings, for an export."""
        return {**self.settings.describe(), "rule": str(self.rule), "slots": self.slots[-1]}


def compiled_slots(max_targets: int | None, facts: Facts, in_use: int = 0) -> tuple[int, ...]:
    """The sizes to try where the filter cannot be compiled anew."""
    if max_targets is not None:
        return (max(max_targets, in_use),)
    # A compiled program must hold every size that it may need, so it gets two. Those of a resumed run
    # ignore the number of rows, so that a stream is not compiled again for each chunk.
    sizes = 2 * facts.breadth, max(2 * facts.breadth, MOST_SLOTS)
    return tuple(sorted({max(size if in_use else min(size, facts.num_rows), in_use, 1) for size in sizes}))


class Run(NamedTuple):
    """One run, in time order."""

    step_log_likelihood: Array  # (M,)
    log_weights: Array  # (N,)
    labels: Array  # (N, M)
    roots: Array  # (N,), each particle's ancestor in the cloud that the run started from
    ess: Array  # (M,)
    num_live: Array  # (M,)
    cloud: Cloud


def log_factors(model: StateSpace) -> Array:
    """The log-density of the model's other observed sites, which depend on the parameters alone."""
    observed = [name for name in model.program.names(None, "observed") if name not in model.uncounted]
    log_density = zero_if_invalid(total(model.scope.get("log_weight", observed).values()))
    return jnp.where(is_faulty(model), jnp.nan, log_density)


def _with_enough_slots(
    plan: Plan,
    tracking: TrackingModel,
    key: Array,
    start: tuple[Cloud, Array] | None,
    reference: Path | None,
    digest: Callable,
) -> tuple[Any, Array]:
    """`digest(increments, history)` of the first run that has enough slots, and whether none had."""
    settings = plan.settings
    size = plan.settings.num_particles
    is_optimal = settings.resampling == "optimal"
    # Optimal resampling starts from one particle, unless draws of deaths will tell its copies apart.
    is_single = is_optimal and reference is None and not tracking.prior.has_latent_deaths
    log_weights = jnp.full(size, -jnp.inf).at[0].set(jnp.log(size)) if is_single else jnp.zeros(size)
    cloud, log_weights = start or (Cloud.empty(tracking, size), log_weights)

    def attempt(num_slots: int) -> tuple[Any, Array]:
        first = cloud.with_slots(num_slots).before(tracking)
        history: History | None
        if is_optimal and reference is None:
            increments, history = Selector(tracking, first, log_weights).run(key)
        else:
            chosen = settings._replace(resampling="systematic") if is_optimal else settings
            increments, history = run_loop(
                Associator(tracking, first, log_weights, reference), chosen, key, True
            )
        assert history is not None
        is_alive = history.log_weights > -jnp.inf
        return digest(increments, history), (history.steps.overflowed & is_alive).any()

    result, overflowed = attempt(plan.slots[0])
    for num_slots in plan.slots[1:]:
        # A loop of at most one round. Unlike `cond`, it is still skipped under `vmap`.
        _, (result, overflowed) = lax.while_loop(
            lambda loop: loop[0],
            lambda _, num_slots=num_slots: (jnp.array(False), attempt(num_slots)),  # type: ignore[misc]
            (overflowed, (result, overflowed)),
        )
    return result, overflowed


@functools.partial(jax.jit, static_argnames="plan")
def log_likelihood(model: StateSpace, plan: Plan, rng_key: Array) -> tuple[Array, Array]:
    """The log of the likelihood estimate, and whether the slots ran out, in which case it is NaN."""
    tracking = tracking_model_of(without_gradient(model), plan.rule)
    estimate, overflowed = _with_enough_slots(
        plan, tracking, rng_key, None, None, lambda terms, _: terms.sum()
    )
    return jnp.where(overflowed, jnp.nan, estimate + log_factors(model)), overflowed


@functools.partial(jax.jit, static_argnames="plan")
def full_run(
    model: StateSpace, plan: Plan, rng_key: Array, start: tuple[Cloud, Array] | None, past: Past | None
) -> tuple[Run, Array]:
    """All particles' associations, and whether the slots ran out, in which case the weights are NaN."""
    tracking = tracking_model_of(without_gradient(model), plan.rule, past)

    def digest(increments: Array, history: History) -> Run:
        roots, lines = line_of(jnp.arange(plan.settings.num_particles), history.ancestors)
        num_live = tracking.at_scan_ends((jnp.exp(history.log_weights) * history.steps.num_live).sum(1))
        labels = jnp.take_along_axis(history.steps.label, lines, 1).T
        cloud = history.last.with_slots(plan.slots[-1])
        return Run(increments, history.log_weights[-1], labels, roots, history.ess, num_live, cloud)

    run, overflowed = _with_enough_slots(plan, tracking, rng_key, start, None, digest)
    spoilt = jnp.where(overflowed | is_faulty(model), jnp.nan, 0.0)
    # A resumed run has counted the other observed sites already.
    terms = run.step_log_likelihood.at[0].add(spoilt + (0.0 if start else log_factors(model)))
    return run._replace(step_log_likelihood=terms, log_weights=run.log_weights + spoilt), overflowed


def draw_path(
    tracking: TrackingModel, plan: Plan, rng_key: Array, reference: Path | None
) -> tuple[Array, Path, Array]:
    """The log of the estimate, one association drawn by the final weights, and whether slots ran out."""
    filter_key, path_key = random.split(rng_key)

    def digest(increments: Array, history: History) -> tuple[Array, Path]:
        line = line_of(choose(path_key, history.log_weights[-1]), history.ancestors)[1]
        record = jax.tree.map(lambda leaf: leaf[jnp.arange(len(line)), ..., line], history.steps)
        return increments.sum(), Path(record.label, deaths_along(record))

    (estimate, path), overflowed = _with_enough_slots(plan, tracking, filter_key, None, reference, digest)
    return jnp.where(overflowed, -jnp.inf, estimate), path, overflowed
