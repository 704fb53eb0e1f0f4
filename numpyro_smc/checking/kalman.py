"""Residuals from Kalman filters: the standardised innovations of one, or a mixture over particles."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.checking.families import DatumTails, normal_tails
from numpyro_smc.checking.mixtures import Scores, in_turn, joined, predicted_sites, shape_of, site_tails
from numpyro_smc.filters.kalman.step import Belief, KalmanStep, Known, as_final, with_known
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.analysis.linearity import Linearity, linearity_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Scope
from numpyro_smc.model.tracing.program import Stage, observed_sites


class InnovationStep(KalmanStep):
    """A Kalman step that notes the innovations on which it conditions. Call `scores` right after a stage."""

    def __init__(self, model: StateSpace, linearity: Linearity, rule: Rule, size: int = 1) -> None:
        super().__init__(model, linearity, rule, size, will_smooth=False)
        self._latest: dict[Any, DatumTails] = {}  # (B, ...) by site

    def observed(self, joint: Joint, names: Sequence[Label], data: Array, gaps: Array) -> tuple[Joint, Array]:
        seen = joint.only(names)
        lower = factors.eliminated(jnp.where(gaps[:, None], 0.0, seen.slope), len(data)).lower
        white = mx.solve_lower(lower, jnp.where(gaps, 0.0, data - seen.mean))
        scale = mx.diagonal(lower)
        tails = normal_tails(jnp.where(scale > 0, white, jnp.nan), scale, gaps)
        start = 0
        for (_, name), size in zip(names, dict(seen.parts).values(), strict=True):
            shape = (self.size, *shape_of(self.program, str(name)))
            self._latest[name] = DatumTails(*(rows[start : start + size].T.reshape(shape) for rows in tails))
            start += size
        return super().observed(joint, names, data, gaps)

    def scores(
        self, key: Array, stage: Stage, scope: Scope, known: Known, terms: Sites, log_weights: Array
    ) -> Scores:
        """Return the residuals of the stage that has just run, and has given `known` and `terms`."""

        def each(function: Any) -> Any:
            return jax.vmap(lambda one: function(with_known(scope, one)), -1, axis_size=self.size)(known)

        observed = observed_sites(self.program)
        log_weights = sum((term for name, term in terms.items() if name not in observed), log_weights)
        tails = {
            name: self._latest.get(name) or site_tails(key, self.program, name, each, log_weights)
            for name in predicted_sites(self.model, stage)
        }
        return in_turn(log_weights, tails, are_draws=False)

    def step_scope(self, time: Array) -> Scope:
        """Return the scope of a step, to which only the known values remain to be added."""
        return self.dynamics.step(time, State({}, {}), {})

    def last_scores(self, key: Array, belief: Belief, log_weights: Array) -> Scores:
        """Return the residuals of the observations after the scan."""
        _, terms = self.finish(belief)
        scope = self.dynamics.after(State({}, {}))
        return self.scores(key, "after", scope, as_final(belief.known), terms, log_weights)


def kalman_scores(model: StateSpace, rng_key: Array, rule: Rule) -> Scores:
    """Return the residuals under one Gaussian filter."""
    step = InnovationStep(model, linearity_of(model), rule)
    certain = jnp.zeros(1)
    outer_key, steps_key = random.split(rng_key)

    def advance(belief: Belief, time: Array) -> tuple[Belief, Scores]:
        outcome = step.advance(time, belief)
        key = random.fold_in(steps_key, time)
        scores = step.scores(key, "step", step.step_scope(time), outcome.known, outcome.terms, certain)
        return outcome.belief, scores

    start = step.start()
    before = step.scores(outer_key, "before", step.dynamics.scope, start.known, start.terms, certain)
    last, steps = lax.scan(advance, start.belief, step.dynamics.times)
    return joined(before, steps, step.last_scores(outer_key, last, certain))
