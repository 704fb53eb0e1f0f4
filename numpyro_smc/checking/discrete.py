"""Exact residuals from the forward algorithm, whose components are all pairs of an old and a new state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.checking.mixtures import EachComponent, Scores, joined, stage_scores
from numpyro_smc.filters.discrete import passes
from numpyro_smc.filters.discrete.layout import ValueLayout
from numpyro_smc.filters.discrete.tables import Enumeration, over
from numpyro_smc.model.distributions.marginals import observed_log_prob
from numpyro_smc.model.dynamics import State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.trees import where


def forward_scores(model: StateSpace, rng_key: Array, layout: ValueLayout) -> Scores:
    """Return the residuals of a model whose states have finitely many values."""
    listed = Enumeration(model, layout)
    dynamics = listed.dynamics
    start = listed.start
    rows = passes.forward(listed.tables())
    outer_key, steps_key = random.split(rng_key)

    def scores(key: Array, stage: Stage, each: EachComponent, earlier: Array) -> Scores:
        log_priors = each(lambda scope: _log_prior(model, layout, stage, scope))
        log_weights = passes.unfloored(earlier - earlier.max()).reshape(-1, 1)
        log_weights += log_priors.reshape(earlier.size, -1)
        return stage_scores(key, model, stage, each, log_weights.ravel(), are_draws=False)

    # The first row is entered in another number of states than the rest. Padding lets one loop serve all.
    width = max(start.log_weights.shape[1], listed.shape[1])

    def padded(states: State, log_weights: Array) -> tuple[State, Array]:
        places = np.minimum(np.arange(width), log_weights.shape[1] - 1)
        is_real = (places == np.arange(width))[:, None]
        wide = jax.tree.map(lambda leaf: leaf[:, places], states)
        return wide, jnp.where(is_real, log_weights[:, places], passes.IMPOSSIBLE)

    def in_step(time: Array) -> Scores:
        later = padded(listed.after(time - 1), rows[time - 1])
        states, earlier = where(time == 0, padded(start.states, start.log_weights), later)

        def each(function: Callable[[Scope], Any]) -> Any:
            def from_state(state: State) -> Any:
                return listed.each_value(lambda new: function(dynamics.step(time, state, new)), time, True)

            return _flattened(over(from_state, states, earlier.shape), earlier.ndim + 2)

        return scores(random.fold_in(steps_key, time), "step", each, earlier)

    def each_first(function: Callable[[Scope], Any]) -> Any:
        found = over(lambda values: function(dynamics.before(values)), start.values, start.log_weights.shape)
        return _flattened(found, start.log_weights.ndim)

    def each_last(function: Callable[[Scope], Any]) -> Any:
        found = over(lambda state: function(dynamics.after(state)), listed.after(-1), listed.shape)
        return _flattened(found, len(listed.shape))

    before = scores(outer_key, "before", each_first, jnp.zeros_like(start.log_weights))
    return joined(before, lax.map(in_step, listed.times), scores(outer_key, "after", each_last, rows[-1]))


def _flattened(tree: Any, num_axes: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[num_axes:]), tree)


def _log_prior(model: StateSpace, layout: ValueLayout, stage: Stage, scope: Scope) -> Array:
    """Return the log-probability of a stage's counted values, before any of its data."""
    program = model.program
    uncounted = (*layout.pinned, *layout.gaps)
    counted = [name for name in model.random_sites if program[name].stage == stage and name not in uncounted]
    terms = list(scope.get("log_prob", (name for name in counted if program[name].kind == "latent")).values())
    for name in (name for name in counted if program[name].kind == "imputed"):
        # Only its gaps are states. Elsewhere it has the data's value, whose density counts later.
        roles = ("parts", "value", "data", "missing")
        parts, value, data, missing = (scope.get(role, [name])[name] for role in roles)
        fn, _ = parts.rebuilt(parts.arrays, parts.batch_shape)
        terms += [observed_log_prob(fn, value, ~missing), jnp.where(missing | (value == data), 0.0, -jnp.inf)]
    return total(terms)
