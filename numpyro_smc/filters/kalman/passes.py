"""A Kalman filter's passes over time: forwards, backwards, and drawing a path.

The forward pass keeps, for each step, the joint Gaussian of the entering state, the step's sites and the
leaving state, given the data so far. The backward pass revises each of these by what later data says of its
leaving state, which is the Rauch-Tung-Striebel smoother. A path is then drawn forwards through them.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, sections 2.3 to 2.5.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.filters.kalman.step import SOURCES, Belief, KalmanStep, StageResult, unflattened
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.kalman import Factored
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import flattened
from numpyro_smc.particles.weights import zero_if_invalid

_ROUNDINGS = 8  # the error of a variance, in roundings of its own size


class Joints(NamedTuple):
    """The joint Gaussians of one run, each a batch of one."""

    opening: Joint  # of the code before the scan
    steps: Joint  # with a leading time axis


class ForwardPass(NamedTuple):
    """What the forward pass finds."""

    increments: Array  # (T,): each step's log-likelihood. The code outside the scan counts at the two ends.
    terms: Sites  # (T,): each site's share of those, with NaN left in
    joints: Joints  # each given the data up to its own step
    last: Belief  # after the last step, before the code after the scan


def forward(step: KalmanStep, start: StageResult, sampled: Sites | None = None) -> ForwardPass:
    """Filter one Gaussian from `start`, given the sampled sites of the step, each (T, ..., 1)."""

    def advance(belief: Belief, inputs: tuple[Array, Sites]) -> tuple[Belief, tuple[Sites, Joint]]:
        time, given = inputs
        outcome = step.advance(time, belief, given=given)
        terms = {name: term[0] for name, term in outcome.terms.items()}
        return outcome.belief, (terms, outcome.joint)

    inputs: tuple[Array, Sites] = (step.dynamics.times, sampled or {})
    last, outputs = lax.scan(advance, start.belief, inputs)
    terms, joints = outputs
    _, closing_terms = step.finish(last)
    zeros = jnp.zeros(step.program.num_steps)
    terms |= {name: zeros.at[0].set(term[0]) for name, term in start.terms.items()}
    terms |= {name: zeros.at[-1].set(term[0]) for name, term in closing_terms.items()}
    return ForwardPass(zero_if_invalid(sum(terms.values(), zeros)), terms, Joints(start.joint, joints), last)


def backward(filtered: Joints) -> Joints:
    """Return the same Gaussians given all the data.

    What goes from each step to the one before is the law of the standard normals behind the state between
    them. After the last step no data is left, so there they are still standard normal.
    """

    def revise(later: Factored, joint: Joint) -> tuple[Factored, Joint]:
        smoothed = joint.revised(later)
        return smoothed.marginal([SOURCES]).compressed(), smoothed

    size = dict(filtered.steps.parts)[SOURCES]
    standard = Factored(jnp.zeros((size, 1)), mx.identity(size))
    first, steps = lax.scan(revise, standard, filtered.steps, reverse=True)
    return Joints(filtered.opening.revised(first), steps)


def draw_values(key: Array, step: KalmanStep, joint: Joint, wanted: list[Label]) -> dict[Any, Array]:
    """Draw some labels of a single joint Gaussian, and return them by site name or by number of the leaf."""
    values = unflattened(step.graph, wanted, joint.only(wanted).draw(key)[:, 0])
    return {name: value for (_, name), value in values.items()}


def draw_state(key: Array, step: KalmanStep, joint: Joint, role: str) -> State:
    """Draw a state that is Gaussian throughout, whose carry has this `role` in the joint Gaussian."""
    values = draw_values(key, step, joint, list(step.linearity.state(role)))
    carry = {leaf: values[leaf] for leaf in step.linearity.leaves}
    static = {name: values[name] for name in step.linearity.static}
    return State(carry, static)


def draw_rows(key: Array, step: KalmanStep, smoothed: Joint, first: State, sampled: Sites) -> Sites:
    """Draw the step's latent sites, (T, ...), on a path that enters the scan in state `first`.

    Each step is drawn given the state that the model itself computed from the draws so far. A path then
    obeys the model exactly, and neither rounding nor an approximation can build up along it.
    """
    linearity = step.linearity
    dynamics = step.dynamics
    entering = linearity.state("carry")
    own = labels("value", (name for name in step.model.states if name in linearity.gaussian))
    roundings = factors.DOUBTFUL
    if linearity.flaws:
        # A nonlinear model's state strays from where its Gaussian is nearly flat, by far more than rounding.
        # So a direction is not conditioned on if its variance, and not just its deviation, is of that order.
        roundings = (_ROUNDINGS / jnp.finfo(smoothed.origin.dtype).eps) ** 0.5

    def advance(state: State, inputs: tuple[Array, Array, Joint, Sites]) -> tuple[State, Sites]:
        time, key, joint, values = inputs
        carry = [state.carry[leaf] for leaf in linearity.leaves]
        static = [state.static[name] for name in linearity.static]
        point = flattened([carry, static])
        joint = joint.only([*entering, *own]).conditioned(entering, point[:, None], roundings=roundings)
        values = values | draw_values(key, step, joint, own)
        values |= dynamics.step(time, state, values).get("value", step.model.structure.recorded)
        return dynamics.next_state(time, state, values), values

    keys = random.split(key, step.program.num_steps)
    _, rows = lax.scan(advance, first, (dynamics.times, keys, smoothed, sampled))
    return rows


def draw_gaussian_sites(key: Array, step: KalmanStep, smoothed: Joints, sampled: Sites) -> Sites:
    """Return a whole path: the `sampled` sites, and a draw of the others from their smoothing law."""
    model = step.model
    first_key, rows_key = random.split(key)
    start = {name: sampled[name] for name in model.drawn if name in sampled}
    wanted = labels("value", (name for name in model.drawn if name not in sampled))
    start |= draw_values(first_key, step, smoothed.opening, wanted)
    rows = {name: sampled[name] for name in model.states if name in sampled}
    rows = draw_rows(rows_key, step, smoothed.steps, step.dynamics.first_state(start), rows)
    return with_angles_wrapped(step, start | rows)


def with_angles_wrapped(step: KalmanStep, sites: Sites) -> Sites:
    """Bring the circular sites among some draws from Gaussians on the line into their support."""
    angles = [name for name in step.program.angles if name in sites and name in step.linearity.gaussian]
    return sites | {name: wrapped(sites[name]) for name in angles}


@functools.partial(jax.jit, static_argnames="rule")
def log_likelihood(model: StateSpace, rule: Rule) -> Array:
    """Return the Gaussian filter's log-likelihood."""
    step = KalmanStep(model, linearity_of(model), rule, will_smooth=False)
    return forward(step, step.start()).increments.sum()


@functools.partial(jax.jit, static_argnames="rule")
def draw_path(model: StateSpace, rule: Rule, rng_key: Array) -> tuple[Array, Sites]:
    """Return the Gaussian filter's log-likelihood, and one path from its smoothing distribution."""
    step = KalmanStep(model, linearity_of(model), rule)
    run = forward(step, step.start())
    smoothed = backward(run.joints)
    return run.increments.sum(), draw_gaussian_sites(fast_key(rng_key), step, smoothed, {})
