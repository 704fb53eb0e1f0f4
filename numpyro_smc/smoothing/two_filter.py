"""The generalised two-filter smoother: a second filter runs backwards, and the first reweights its particles.

The likelihood of later data is no density in the state, so the backward filter targets its product with an
artificial prior, which is divided out afterwards. Any prior that covers the posterior is valid.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, checked, present_smoothed
from numpyro_smc.filters.series_result import by_series
from numpyro_smc.model.dynamics import Sites, State, total
from numpyro_smc.model.tracing.program import TRACED_DATA, labels
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.loop import LoopOptions, run_loop
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.smoothing.backward_laws import FittedLaws, GivenLaw
from numpyro_smc.smoothing.result import Densities, SmoothedClouds
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density

Law = FittedLaws | GivenLaw


def two_filter(
    rng_key: Array,
    filtered: Result,
    *,
    artificial_prior: Callable[..., Any] | None = None,
    proposal: Callable[..., Any] | None = None,
) -> Any:
    """Smooth with new particles from a backward filter, in time T N^2. It needs a transition density.

    Unlike `forward_backward`, it can put particles where the filter had none. The initial state keeps
    the filter's particles. Deterministic sites are kept if the step's own state fixes them.

    :param filtered: the result of a filter's `run`.
    :param artificial_prior: a NumPyro function `artificial_prior(t)` that samples every state of step t
        by name. It must cover the posterior. By default a Gaussian mixture is fitted for each step, to
        paths that the model simulates from the filter's previous cloud.
    :param proposal: a NumPyro function `proposal(t, following)` that samples the same sites, given a
        dict of their values at step t + 1. By default it matches the moments of those paths, given
        the step's observation. A model with discrete states needs both functions.
    :return: a `SmootherResult`: the backward filter's particles, (T, N, ...), with smoothing weights.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 18 to 28.
    """
    check_key(rng_key, "two_filter")
    run = checked(filtered, "two_filter")
    if not all(function is None or callable(function) for function in (artificial_prior, proposal)):
        raise TypeError(
            "artificial_prior and proposal are NumPyro functions, such as "
            "lambda t: numpyro.sample('x', dist.Normal(0.0, 10.0))."
        )
    smooth = functools.partial(_smoothed, artificial_prior=artificial_prior, proposal=proposal)
    return present_smoothed(by_series(smooth, run, rng_key), filtered)


def _smoothed(
    filtered: Filtered,
    rng_key: Array,
    artificial_prior: Callable[..., Any] | None,
    proposal: Callable[..., Any] | None,
) -> SmoothedClouds:
    filtered = check_transition_density(filtered, "two_filter")
    particles, log_weights, initial_log_weights, densities = _smooth(
        rng_key, filtered, artificial_prior, proposal
    )
    if is_concrete(log_weights):
        is_alive = log_weights.max(1) > -jnp.inf
        if not is_alive.all():
            raise ModelError(
                f"two_filter found no possible particle at step {jnp.flatnonzero(~is_alive)[-1]}. Use more "
                "particles, a wider artificial_prior or proposal, or smc.forward_backward."
            )
    return SmoothedClouds(
        particles=particles,
        log_weights=log_weights,
        initial_particles=filtered.initial_particles,
        initial_log_weights=initial_log_weights,
        filtered=filtered,
        densities=densities,
        smoother="two_filter",
        has_new_particles=True,
    )


class _BackwardFilter(FeynmanKac):
    """The `FeynmanKac` model whose step k is row T - 2 - k. It starts at the last row.

    With the artificial prior g, it targets g_t(x_t) p(later data | x_t), times the part of row t's data that
    x_t fixes. A particle is a point together with its `_log_target`.
    """

    def __init__(self, trellis: Trellis, prior: Law, proposal: Law, last_proposal: Law) -> None:
        self.trellis = trellis
        self.prior = prior
        self.proposal = proposal
        self.last_proposal = last_proposal
        self.num_steps = len(trellis.times) - 1
        self.log_observed, _ = _observed_by_point(trellis)

    def _log_target(self, time: Array, point: Sites) -> Array:
        """Return the log of what multiplies the likelihood of later rows: the prior, and this row's data."""
        return self.prior.log_prior(time, point) + self.log_observed(time, point)

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        time = self.trellis.times[-1]
        keys = random.split(key, num_particles)
        points, log_proposal = jax.vmap(lambda one: self.last_proposal.propose(one, time, None))(keys)
        log_target = jax.vmap(functools.partial(self._log_target, time))(points)
        cloud = points, log_target
        return Move(cloud, log_target + self.trellis.log_closing(points) - log_proposal, cloud)

    def advance(
        self, key: Array, time: Array, state: tuple[Sites, Array], num_particles: int, slot: Array | None
    ) -> Move:
        trellis = self.trellis
        time = self.num_steps - 1 - time

        def move(key: Array, following: Sites, its_target: Array) -> tuple[tuple[Sites, Array], Array]:
            point, log_proposal = self.proposal.propose(key, time, following)
            log_target = self._log_target(time, point)
            log_link = trellis.log_link(time + 1, trellis.dynamics.state_from(time, point), following)
            return (point, log_target), log_target + log_link - its_target - log_proposal

        cloud, log_weights = jax.vmap(move)(random.split(key, num_particles), *state)
        return Move(cloud, log_weights, cloud)


def _observed_by_point(trellis: Trellis) -> tuple[Callable[[Array, Sites], Array], bool]:
    """Return the log-density of the observations that a step's point fixes, and whether those are all."""
    scored = trellis.dynamics.scored("step")
    names = _fixed_by_point(trellis, "log_weight", scored)

    def log_density(time: Array, point: Sites) -> Array:
        return total(trellis.dynamics.at(time).given("value", point).get("log_weight", names).values())

    return log_density, names == scored


def _fixed_by_point(trellis: Trellis, role: str, names: Sequence[str]) -> list[str]:
    """Return the sites whose label `role` depends on neither the previous state nor the noise."""
    program = trellis.model.program
    structure = trellis.model.structure
    unknown = labels("carry", structure.random_leaves)
    unknown += labels("value", (*structure.centring.noise, *structure.unread_gaps, *trellis.model.drawn))
    held = labels("value", structure.centring.states)
    return [name for name in names if program.sources([(role, name)], held).isdisjoint(unknown)]


@functools.partial(jax.jit, static_argnames=("artificial_prior", "proposal"))
def _smooth(
    rng_key: Array,
    filtered: ParticleRun,
    artificial_prior: Callable[..., Any] | None,
    proposal: Callable[..., Any] | None,
) -> tuple[Sites, Array, Array, Densities]:
    """Run the backward filter. Return its particles, their and the initial log-weights, and the densities."""
    trellis = Trellis(filtered)
    size = filtered.log_weights.shape[1]
    if not trellis.names:
        raise ModelError("two_filter needs a latent site in the step. Use smc.forward_backward.")
    gaps = [name for name in trellis.names if trellis.model.program[name].kind == "imputed"]
    if gaps:
        raise ModelError(
            f"two_filter cannot propose the gaps of site {quoted(gaps)}, which later code reads. Use "
            f"smc.forward_backward. {TRACED_DATA}"
        )
    fit_key, filter_key = random.split(rng_key)
    log_in_step, is_whole = _observed_by_point(trellis)

    def log_observed(time: Array, point: Sites) -> Array:
        closing = trellis.log_closing(jax.tree.map(lambda leaf: leaf[None], point))[0]
        return log_in_step(time, point) + jnp.where(time == trellis.times[-1], closing, 0.0)

    fitted = None
    if not (artificial_prior and proposal):
        fitted = FittedLaws(trellis, fit_key, log_observed if is_whole else None)
    prior = GivenLaw(trellis, artificial_prior, "artificial_prior") if artificial_prior else fitted
    mover = GivenLaw(trellis, proposal, "proposal") if proposal else fitted
    assert prior is not None and mover is not None
    backward = _BackwardFilter(trellis, prior, mover, fitted or prior)
    if backward.num_steps:
        _, history = run_loop(backward, LoopOptions(num_particles=size), filter_key, True)
        assert history is not None
        (points, log_targets), log_weights = jax.tree.map(
            lambda last, others: jnp.concatenate([others[::-1], last[None]]),
            (history.first, history.initial_log_weights),
            (history.steps, history.log_weights),
        )
    else:
        move = backward.start(filter_key, size, None)
        (points, log_targets), log_weights = jax.tree.map(
            lambda leaf: leaf[None], (move.state, move.log_weights)
        )
    messages = zero_if_invalid(log_weights - log_targets)
    log_weights, initial_log_weights, densities = _combined(trellis, points, messages)

    recorded = _fixed_by_point(trellis, "value", trellis.model.program.names("step", "deterministic"))

    def record(time: Array, point: Sites) -> Sites:
        return trellis.dynamics.at(time).given("value", point).get("value", recorded) | point

    particles = jax.vmap(jax.vmap(record, (None, 0)))(trellis.times, points)
    return trellis.voided((particles, log_weights, initial_log_weights, densities))


def _combined(trellis: Trellis, points: Sites, messages: Array) -> tuple[Array, Array, Densities]:
    """Return the smoothing log-weights (T, N), those of the initial cloud (N,), and the densities.

    A backward particle's `messages` measure the likelihood of later rows. Its weight is its message times the
    forward filter's density there.
    """
    filtered = trellis.filtered
    last = trellis.times[-1]
    size = trellis.num_particles

    def log_future(time: Array, states: State) -> Array:
        children = {name: clouds[time] for name, clouds in points.items()}
        return trellis.log_backward(time, states, children, messages[time], size)

    def at(time: Array) -> tuple[Array, Array]:
        own = {name: clouds[time] for name, clouds in points.items()}
        ahead = log_future(jnp.minimum(time + 1, last), trellis.states_after(time, own))
        return trellis.log_forward(time, own), jnp.where(time == last, trellis.log_closing(own), ahead)

    log_forward, log_futures = lax.map(at, trellis.times)
    unnormalised = zero_if_invalid(messages + log_forward)
    log_weights = jax.vmap(lambda row: normalize(row).log)(unnormalised)
    # Each row's messages have a scale of their own. This is the one that `Densities` needs.
    scales = jax.nn.logsumexp(unnormalised, 1)
    first_states, _ = trellis.parents(trellis.times[0])
    initial_future = log_future(trellis.times[0], first_states) - scales[0]
    densities = Densities(
        zero_if_invalid(messages - scales[:, None]),
        zero_if_invalid(log_forward + log_futures - jnp.append(scales[1:], 0.0)[:, None]),
        trellis.log_opening(filtered.initial_particles) + initial_future,
    )
    return (
        log_weights,
        normalize(zero_if_invalid(filtered.initial_log_weights + initial_future)).log,
        densities,
    )
