"""What the Rao-Blackwellized filter hands to the loop: particles that each carry a Kalman filter.

A sampled site is drawn from its law given the particle's past, with the Gaussian integrated out. So a
particle's weight is the predictive density of the step's observations, and nothing else.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.filters.kalman import passes
from numpyro_smc.filters.kalman.step import Belief, KalmanStep, Known, StageResult, unflattened
from numpyro_smc.filters.kalman.summaries import moments_of, variance_of
from numpyro_smc.filters.particle.importance import Record, recorded_move
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.rules import Extended
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.feynman_kac import FeynmanKac, History, Move
from numpyro_smc.particles.lineage import trace_back
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import choose, weighted_mean, weighted_moments

CONDITIONAL = "<conditional moments>"  # This entry of a record's values holds (means, covariances).
_RECORDING_KEY = 2**30  # Folding this into a step's key gives one apart from those that the step has used.


class KalmanParticles(FeynmanKac):
    """The `FeynmanKac` model whose state is a `Belief`."""

    particle_axis = -1

    def __init__(self, model: StateSpace, marginalized: tuple[str, ...], num_particles: int) -> None:
        self.model = model
        self.linearity = linearity_of(model, marginalized)
        self.step = KalmanStep(model, self.linearity, Extended(), num_particles, will_smooth=False)
        self.num_steps = model.program.num_steps

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        outcome = self.first_stage(key)
        wanted = labels("value", self.model.drawn)
        known = self._with_draws(key, outcome, wanted)
        return recorded_move(num_particles, outcome.belief, outcome.terms, _clouds(known, wanted), {})

    def advance(self, key: Array, time: Array, state: Belief, num_particles: int, slot: Array | None) -> Move:
        model = self.model
        step = self.step
        linearity = self.linearity
        outcome = self.next_stage(key, time, state)
        carried = [
            name
            for name in model.structure.static_sites
            if name in (*model.free_parameters, *linearity.static)
        ]
        sites = labels("value", (*carried, *model.states))
        known = self._with_draws(key, outcome, [*labels("carry", linearity.leaves), *sites])
        recorded = labels("value", model.program.names("step", "deterministic"))
        known |= step.evaluate(step.dynamics.step(time, State({}, {}), {}), known, recorded)

        affine = [group for group in linearity.recorded if group.reads]
        joint = step.with_recorded(time, outcome.joint, outcome.known, affine)
        gaussian = [name for _, name in (*sites, *recorded) if ("value", name) in joint.names]
        values: dict[str, Any] = _clouds(known, [*sites, *recorded])
        values[CONDITIONAL] = moments_of(step.program, joint, gaussian)  # type: ignore[arg-type]
        return recorded_move(num_particles, outcome.belief, outcome.terms, values, {})

    def finish(self, state: Belief, num_particles: int) -> Move:
        return recorded_move(num_particles, state, self.step.finish(state)[1], {}, {})

    def first_stage(self, key: Array) -> StageResult:
        """Run the code before the scan for every particle."""
        return self.step.start(key)

    def next_stage(self, key: Array, time: Array, state: Belief) -> StageResult:
        """Run one step for every particle."""
        return self.step.advance(time, state, key)

    def _with_draws(self, key: Array, outcome: StageResult, wanted: list[Label]) -> Known:
        """Return the known values with a draw of the others, which is only recorded and moves no particle."""
        return outcome.known | self._draws(random.fold_in(key, _RECORDING_KEY), outcome.joint, wanted)

    def _draws(self, key: Array, joint: Joint, wanted: Sequence[Label]) -> Known:
        """Draw those of the `wanted` values that are part of the joint Gaussian, once for each particle."""
        wanted = [label for label in wanted if label in joint.names]
        return unflattened(self.step.graph, wanted, joint.only(wanted).draw(key))

    def summarise(self, record: Record, log_weights: Array) -> tuple[Sites, Sites]:
        clouds: dict[str, Any] = dict(record.values)
        means, covariances = clouds.pop(CONDITIONAL)
        return mixture_moments(clouds, means, covariances, log_weights, self.model.program.angles)

    def draw_states(self, key: Array, state: Belief) -> State:
        step = KalmanStep(self.model, self.linearity, Extended(), state.gaussian.mean.shape[-1])
        known = state.known | self._draws(key, step.finish(state)[0], self.linearity.state("next"))
        whole = _clouds(known, list(known))
        structure = self.model.structure
        return State(
            {i: whole[i] for i in structure.random_leaves}, {n: whole[n] for n in structure.static_sites}
        )

    def draw_path(self, key: Array, history: History) -> Sites:
        return self.path(
            key, history.log_weights[-1], history.ancestors, history.first.values, history.steps.values
        )

    def path(
        self, key: Array, log_weights: Array, ancestors: Array, initial: Sites, particles: Sites
    ) -> Sites:
        """Draw a last particle's line of sampled sites, and the other sites given it and all the data."""
        model = self.model
        last_key, path_key = random.split(key)
        start = {name: initial[name] for name in model.drawn if name not in self.linearity.gaussian}
        rows = {name: particles[name] for name in model.states if name not in self.linearity.gaussian}
        line = trace_back(choose(last_key, log_weights), ancestors, start, rows)
        single = KalmanStep(model, self.linearity, Extended())
        # The Kalman filter takes this one line as a batch of one, along the last axis.
        start = {name: line[name][..., None] for name in start}
        rows = {name: line[name][..., None] for name in rows}
        joints = passes.forward(single, single.start(given=start), rows).joints
        smoothed = passes.backward(joints)
        path = passes.draw_gaussian_sites(fast_key(path_key), single, smoothed, line)
        return {name: path[name] for name in (*model.drawn, *model.path_sites)}


def mixture_moments(
    clouds: Sites, means: Sites, covariances: Sites, log_weights: Array, angles: tuple[str, ...]
) -> tuple[Sites, Sites]:
    """Return means and standard deviations, from the conditional moments of the sites that have them.

    With conditional means m_i and variances v_i, the mean is m = sum_i W_i m_i, and the variance is sum_i W_i
    (v_i + (m_i - m)^2).
    """
    mean, std = weighted_moments(clouds | means, log_weights, angles)

    def widened(between: Array, centre: Array, covariance: Array) -> Array:
        return jnp.sqrt(jnp.square(between) + weighted_mean(variance_of(centre, covariance), log_weights))

    return mean, std | jax.tree.map(widened, {name: std[name] for name in means}, means, covariances)


def _clouds(known: Known, wanted: list[Label]) -> dict[Any, Any]:
    """Return the `wanted` values by their names, with the particles' axis moved from last to first."""
    return {label[1]: jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), known[label]) for label in wanted}
