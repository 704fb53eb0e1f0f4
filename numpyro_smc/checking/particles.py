"""Residuals from a particle filter, whose row t has seen the data up to t and no more.

The filter may move its cloud by a proposal, or draw it afresh, and both look at the new row. So before each
step the prediction is drawn on the side, without regard to that row.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc.checking.kalman import InnovationStep
from numpyro_smc.checking.mixtures import Scores, joined, predicted_sites, stage_scores
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.marginalizing import KalmanParticles
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Program, Stage
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move, copies
from numpyro_smc.particles.loop import run_loop
from numpyro_smc.particles.resampling import evenly_spaced
from numpyro_smc.particles.streams import fast_key, seeds_by_site
from numpyro_smc.particles.weights import normalize, zero_if_invalid

_STRETCH = 3.0  # A stretched Gaussian draw has 3.6 times the spread, so one in 40 lies beyond 7 deviations.
# These families have a density on an open set, and no value with a probability of its own.
_STRETCHED = (
    *GAUSSIAN_FAMILIES,
    "StudentT",
    "MultivariateStudentT",
    "Laplace",
    "Logistic",
    "LogNormal",
    "Gamma",
)


def _weighted_draw(
    program: Program, scope: Scope, seeds: Sites, pivots: Sites, is_wide: Array
) -> tuple[Sites, Array]:
    """Draw a stage's latent sites from an even mixture of their law and a wider one, with the log-weight.

    Plain draws end at about 3.5 standard deviations, and with them the prediction of a precise observation.
    So a wide draw is moved away from a second one, b, to x = b + c (a - b). Given b, that has the density
    p(b + (x - b) / c) / c^d in d dimensions.

    :param seeds: for each site, and `pivots` those of the second draws.
    """
    values = {}
    log_ratio = jnp.zeros(())  # of the wider law's density to the model's
    for name in (name for name in program.names() if name in seeds):
        value = scope.given("seed", {name: seeds[name]}).get("value", [name])[name]
        if program[name].kind == "latent" and program[name].family in _STRETCHED:
            pivot = scope.given("seed", {name: pivots[name]}).get("value", [name])[name]
            has_noise = jnp.isfinite(_log_prob(scope, name, value))
            value = jnp.where(is_wide & has_noise, pivot + _STRETCH * (value - pivot), value)
            unstretched = pivot + (value - pivot) / _STRETCH
            log_wide = _log_prob(scope, name, unstretched) - value.size * np.log(_STRETCH)
            log_ratio += jnp.where(has_noise, log_wide - _log_prob(scope, name, value), 0.0)
        values[name] = value
        scope = scope.given("value", {name: value})
    return values, zero_if_invalid(-jnp.logaddexp(0.0, log_ratio))


def _log_prob(scope: Scope, name: str, value: Array) -> Array:
    return scope.given("value", {name: value}).get("log_prob", [name])[name]


class _Draws:
    """Predicts by `size` draws of the whole state."""

    def __init__(self, model: StateSpace, size: int) -> None:
        self.model = model
        self.size = size
        self.dynamics = Dynamics(model)

    def before(self, key: Array) -> Scores:
        nothing = State({}, {})
        return self._scores(key, "before", lambda _: self.dynamics.scope, nothing, jnp.zeros(self.size))

    def step(self, key: Array, time: Array, cloud: Any, log_weights: Array) -> Scores:
        return self._scores(key, "step", lambda one: self.dynamics.step(time, one, {}), cloud, log_weights)

    def after(self, key: Array, cloud: Any, log_weights: Array) -> Scores:
        return self._scores(key, "after", self.dynamics.after, cloud, log_weights)

    def _scores(
        self, key: Array, stage: Stage, entered: Callable[[State], Scope], cloud: Any, log_weights: Array
    ) -> Scores:
        draws_key, data_key = random.split(key)
        cloud = State(cloud.carry, cloud.static)  # without any fields that a proposal has added
        if len(log_weights) != self.size:
            cloud = copies(cloud, evenly_spaced(normalize(log_weights).offspring, self.size))
            log_weights = jnp.full(self.size, log_weights.max())
        names = [name for name in self.model.random_sites if self.model.program[name].stage == stage]

        def draw(state: State, seeds: Sites, pivots: Sites, is_wide: Array) -> tuple[Sites, Array]:
            return _weighted_draw(self.model.program, entered(state), seeds, pivots, is_wide)

        seeds, pivots = (seeds_by_site(fast_key(one), self.size, names) for one in random.split(draws_key))
        values, log_ratios = jax.vmap(draw)(cloud, seeds, pivots, jnp.arange(self.size) % 2 == 1)
        log_weights += log_ratios

        def each(function: Callable[[Scope], Any]) -> Any:
            def of_one(state: State, own: Sites) -> Any:
                return function(entered(state).given("value", own))

            return jax.vmap(of_one, axis_size=self.size)(cloud, values)

        latent = [name for name in names if self.model.program[name].kind == "latent"]
        for is_valid in each(lambda scope: scope.get("valid", latent)).values():
            log_weights = jnp.where(is_valid, log_weights, -jnp.inf)
        return stage_scores(data_key, self.model, stage, each, log_weights, are_draws=True)


class _Gaussians:
    """Predicts by the Kalman filter of each particle, in a sampler of its own."""

    def __init__(self, sampler: KalmanParticles) -> None:
        self.sampler = sampler
        self.kalman = InnovationStep(sampler.model, sampler.linearity, sampler.step.rule, sampler.step.size)
        sampler.step = self.kalman

    def before(self, key: Array) -> Scores:
        draws_key, data_key = random.split(key)
        outcome = self.sampler.first_stage(fast_key(draws_key))
        equal = jnp.zeros(self.kalman.size)
        return self.kalman.scores(
            data_key, "before", self.kalman.dynamics.scope, outcome.known, outcome.terms, equal
        )

    def step(self, key: Array, time: Array, cloud: Any, log_weights: Array) -> Scores:
        draws_key, data_key = random.split(key)
        outcome = self.sampler.next_stage(fast_key(draws_key), time, cloud)
        scope = self.kalman.step_scope(time)
        return self.kalman.scores(data_key, "step", scope, outcome.known, outcome.terms, log_weights)

    def after(self, key: Array, cloud: Any, log_weights: Array) -> Scores:
        return self.kalman.last_scores(key, cloud, log_weights)


class _Predicting(FeynmanKac):
    """Runs another sampler, and records what `predict(time, cloud, log_weights)` gives before each step.

    Only `revise` is told the weights, so the step is made there.
    """

    def __init__(self, inner: FeynmanKac, predict: Callable[[Array, Any, Array], Scores]) -> None:
        self.inner = inner
        self.predict = predict
        self.num_steps = inner.num_steps
        self.particle_axis = inner.particle_axis
        self.num_children = inner.num_children

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        return self.inner.start(key, num_particles, slot)

    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        return Move(state, jnp.zeros(num_particles), None)

    def revise(self, key: Array, time: Array, cloud: Move, log_likelihood: Array) -> Move:
        move = self.inner.advance(key, time, cloud.state, len(cloud.log_weights), None)
        log_weights = cloud.log_weights + move.log_weights
        move = move._replace(log_weights=zero_if_invalid(log_weights))
        move = self.inner.revise(key, time, move, log_likelihood)
        return move._replace(record=self.predict(time, cloud.state, cloud.log_weights))


def particle_scores(
    model: StateSpace, rng_key: Array, algorithm: ParticleAlgorithm, num_draws: int
) -> tuple[Scores, Array]:
    """Return the residuals, and the effective size (T,) of the filter's cloud before each row.

    :param num_draws: for each prediction, unless the particles carry Kalman filters.
    """
    filter_key, before_key, steps_key, after_key = random.split(rng_key, 4)
    own = algorithm.sampler(model, None)
    predictor = _Gaussians(own) if isinstance(own, KalmanParticles) else _Draws(model, num_draws)

    def predict(time: Array, cloud: Any, log_weights: Array) -> Scores:
        return predictor.step(random.fold_in(steps_key, time), time, cloud, log_weights)

    _, history = run_loop(_Predicting(algorithm.sampler(model, None), predict), algorithm, filter_key, True)
    assert history is not None
    after = predictor.after(after_key, history.end.state, history.end.log_weights)
    first_ess = 1 / jnp.exp(2 * history.initial_log_weights).sum()
    ess = jnp.append(first_ess, history.ess[:-1])
    if predicted_sites(model, "after"):
        ess = ess.at[-1].min(history.ess[-1])
    return joined(predictor.before(before_key), history.steps, after), ess
