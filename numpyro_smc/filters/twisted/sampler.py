"""The `FeynmanKac` model of the twisted filter.

Each step's noise is drawn from the fit, given the particle's state. A weight is the model's density over the
fit's, times the change in the twist: the fit's density of all later data. The twists cancel along a path, so
whatever the fit is, the likelihood is unbiased.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr

from numpyro_smc.filters.particle.importance import ImportanceSampler, recorded_move
from numpyro_smc.filters.twisted.laplace import fit
from numpyro_smc.filters.twisted.noise import Noise
from numpyro_smc.filters.twisted.stages import Stages
from numpyro_smc.gaussian import quadratic as qd
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.loop import Settings
from numpyro_smc.particles.streams import draw_with, particle_seeds, seeds_by_site
from numpyro_smc.particles.trees import rows_of, where

_MAX_TWIST = 1e3  # in logs. A larger one would not cancel in float32.
# Noise that is not normal may have heavier tails than the fit, so this share of it is drawn from a Cauchy.
_CAUCHY_SHARE = 0.03
_CAUCHY_SCALE = 2.0
_REACH = 4.0  # of the fit, in its standard deviations


@dataclass(frozen=True)
class Twisting:
    """The `sampler` of the loop's settings."""

    is_forward: bool

    def __call__(self, model: StateSpace, reference: Sites | None, settings: Settings) -> FeynmanKac:
        return TwistedSampler(model, reference, settings, self.is_forward)


class _Twisted(NamedTuple):
    state: State
    log_twist: Array


class _Proposal(NamedTuple):
    """Of one stage, in the distance d = (s, 1) - `entering` of a particle's state."""

    entering: Array
    following: Array  # the same, for the state that it hands on
    noise: Array  # the mean is this plus gain @ d
    gain: Array
    root: Array
    log_determinant: Array
    future: Array  # the twist's curvature in the new distance
    spreads: tuple[Array, Array] | None = None  # the standard deviations of both states
    prediction: Array | None = None  # of the new distance at the mean, as a matrix on d
    correction: Array | None = None  # of the mean, for each unit by which that prediction fails


def _proposals(stages: Stages) -> tuple[_Proposal, _Proposal]:
    """For the code before the scan, and for the steps. Where the fit failed, the noise is standard normal."""
    found, size, first_size = fit(stages), stages.size, stages.first_noise.size
    points, conditional = found.guess.points, rows_of(found.stages, slice(1, -1))
    states = points[:, size:] - stages.one
    # The constant term of a twist would only cost precision.
    futures = found.stages.curvature[1:] * (1 - np.outer(stages.one, stages.one))
    first = _Proposal(
        jnp.zeros(stages.width),
        states[1],
        states[0, :first_size],
        found.first.lift[:first_size] * stages.one,
        *qd.roots(found.first.covariance, first_size),
        futures[0],
    )
    moments = conditional.lift[:, :size], *qd.roots(conditional.covariance, size)
    steps = _Proposal(states[1:-1], states[2:], points[1:-1, :size], *moments, futures[1:])
    is_curved = not has_one_peak(stages.model)
    if is_curved:
        variances = jnp.diagonal(qd.covariances(found.chain, found.first, found.stages), axis1=1, axis2=2)
        spreads = jnp.sqrt(jnp.abs(variances[:, size:]))
        first = first._replace(spreads=(spreads[0], spreads[1]))
        steps = steps._replace(spreads=(spreads[1:-1], spreads[2:]))
    if is_curved and stages.noise.is_placed.any():
        # Where the data pins the new state down, the noise must make up for the curvature of the dynamics.
        transition = found.chain.transition[1:-1]
        effect = transition[..., :size] * stages.noise.is_placed
        gram = qd.product(effect.mT, effect)
        gram += (1e-5 * gram + jnp.finfo(gram.dtype).tiny ** 0.5) * np.eye(size, dtype=gram.dtype)
        pinned = jnp.clip(1 - jnp.diagonal(conditional.covariance, axis1=1, axis2=2)[:, :size], 0.0, 1.0)
        undone = effect.mT / gram if size == 1 else jnp.linalg.solve(gram, effect.mT)
        steps = steps._replace(
            prediction=qd.product(transition, conditional.lift), correction=-pinned[..., None] * undone
        )
    plain = [
        jax.tree.map(jnp.zeros_like, one)._replace(root=jnp.eye(one.root.shape[-1])) for one in (first, steps)
    ]
    return where(
        jnp.isfinite(found.slope + first.log_determinant + steps.log_determinant.sum()), [first, steps], plain
    )


class _Stage(NamedTuple):
    name: Stage
    noise: Noise
    proposal: _Proposal
    scope: Callable[[State, Sites], Scope]  # of a particle that enters in a state, and draws these sites
    state_after: Callable[[State, Sites], State]


class TwistedSampler(ImportanceSampler):
    """Importance sampling from the Laplace fit."""

    def __init__(
        self, model: StateSpace, reference: Sites | None, settings: Settings, is_forward: bool
    ) -> None:
        super().__init__(model, reference, settings)
        self.stages = Stages(model, is_forward)
        self.first, self.steps = _proposals(self.stages)

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        stage = _Stage(
            "before",
            self.stages.first_noise,
            self.first,
            lambda _, values: self.dynamics.before(values),
            lambda _, values: self.dynamics.first_state(values),
        )
        return self._move(key, stage, _Twisted(State({}, {}), jnp.zeros(num_particles)), slot, self.reference)

    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        scope, state_after = (
            functools.partial(self.dynamics.step, time),
            functools.partial(self.dynamics.next_state, time),
        )
        stage = _Stage("step", self.stages.noise, rows_of(self.steps, time), scope, state_after)
        return self._move(key, stage, state, slot, self._reference_row(time, state.state, slot))

    def finish(self, state: Any, num_particles: int) -> Move:
        move = super().finish(state.state, num_particles)
        return move._replace(state=state, log_weights=move.log_weights - state.log_twist)

    def draw_states(self, key: Array, state: Any) -> State:
        return state.state

    def _centre(self, stage: _Stage, state: State) -> Array:
        """The mean of one particle's noise."""
        proposal = stage.proposal
        distance = _within_reach(
            self.stages.vector(state) - proposal.entering, proposal.spreads and proposal.spreads[0]
        )
        centre = proposal.noise + qd.apply(proposal.gain, distance)
        if proposal.prediction is None or proposal.correction is None:
            return centre
        reached = stage.state_after(state, stage.noise.values(stage.scope(state, {}), centre, None)[0])
        error = self.stages.vector(reached) - proposal.following - qd.apply(proposal.prediction, distance)
        return centre + jnp.nan_to_num(qd.apply(proposal.correction, error), posinf=0.0, neginf=0.0)

    def _move(
        self,
        key: Array,
        stage: _Stage,
        cloud: _Twisted,
        slot: Array | None,
        reference: Mapping[str, Array] | None,
    ) -> Move:
        noise, proposal, count = stage.noise, stage.proposal, len(cloud.log_twist)
        deterministic = self.model.program.names("step", "deterministic") if stage.name == "step" else ()

        def move(old: _Twisted, draw: Array, seeds: Sites, index: Array) -> tuple:
            centre, entered = self._centre(stage, old.state), stage.scope(old.state, {})
            if reference is not None and noise.size:
                own = solve_triangular(proposal.root, noise.of(entered, reference) - centre, lower=True)
                draw = jnp.where(index == slot, own, draw)
            values, log_prior = noise.values(entered, centre + qd.apply(proposal.root, draw), seeds)
            if reference is not None:
                values = where(index == slot, {name: reference[name] for name in values}, values)
            scope, new = stage.scope(old.state, values), stage.state_after(old.state, values)
            distance = _within_reach(
                self.stages.vector(new) - proposal.following, proposal.spreads and proposal.spreads[1]
            )
            log_twist = -qd.apply(qd.apply(proposal.future, distance)[None], distance)[0] / 2
            log_twist = jnp.clip(jnp.nan_to_num(log_twist), -_MAX_TWIST, _MAX_TWIST)
            log_ratio = log_prior - _log_density(draw, noise) + proposal.log_determinant
            terms, recorded = (
                self._terms(stage.name, scope, noise.sites),
                values | scope.get("value", deterministic),
            )
            return _Twisted(new, log_twist), terms, recorded, log_ratio + (log_twist - old.log_twist)

        seeds, own_seed = seeds_by_site(key, count, noise.sites), particle_seeds(key, 1, len(noise.sites))[0]
        draws = draw_with(own_seed, lambda key: _draws(key, count, noise))
        state, terms, recorded, log_ratios = jax.vmap(move)(cloud, draws, seeds, jnp.arange(count))
        moved = recorded_move(count, state, terms, recorded, {})
        return moved._replace(log_weights=moved.log_weights + log_ratios)


def _within_reach(distance: Array, spread: Array | None) -> Array:
    """Far from the mode the quadratics mean nothing, and one stray particle could take all the weight."""
    if spread is None:
        return distance
    excess = jnp.where(spread > 0, jnp.abs(distance) / (_REACH * spread), 0.0).max()
    return jnp.where(spread > 0, distance / jnp.maximum(excess, 1.0), distance)


def _draws(key: Array, count: int, noise: Noise) -> Array:
    if noise.is_normal.all():
        return random.normal(key, (count, noise.size))
    normal, divisor, choice = random.normal(key, (3, count, noise.size))
    is_cauchy = ~noise.is_normal & (ndtr(choice) < _CAUCHY_SHARE)
    return jnp.where(is_cauchy, _CAUCHY_SCALE * normal / divisor, normal)


def _log_density(draw: Array, noise: Noise) -> Array:
    normal = -(draw**2) / 2 - LOG_ROOT_TWO_PI
    if noise.is_normal.all():
        return normal.sum()
    cauchy = jax.scipy.stats.cauchy.logpdf(draw, scale=_CAUCHY_SCALE)
    mixed = jnp.logaddexp(normal + jnp.log1p(-_CAUCHY_SHARE), cauchy + jnp.log(_CAUCHY_SHARE))
    return jnp.where(noise.is_normal, normal, mixed).sum()
