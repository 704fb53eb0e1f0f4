"""Proposals that follow the gradient of a filter's surrogate, and how warm-up tunes them.

Leapfrog steps are reversible and keep volume under any force that depends on the position alone. So the
surrogate only steers: the end of the path is accepted by the filter's own estimate, and the chain is exact
however wrong the surrogate is. Where it fails, the force is zero. NUTS on the surrogate would lack that: it
could never enter such a region.

With few parameters, some moves are drawn from a Cauchy distribution that is fitted to the posterior. They
need one gradient, and bring the chain back at once from a long tail, which short paths leave slowly.

The metric is the geometric mean of the covariance of the positions and the inverse of that of the forces,
which for a Gaussian posterior is exact after d + 1 draws (Seyboldt, Carlson and Carpenter, Preconditioning
Hamiltonian Monte Carlo by Minimizing Fisher Divergence).
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.points import Point, evaluate
from numpyro_smc.mcmc.adaptation import SEARCH_SHARE, acceptance, updated_moments
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.parameters import ParameterSpace, spread_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.streams import fast_key, neighbour
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

_TARGET_ACCEPT_PROB = 0.88  # by the surrogate. It is high because each move also costs a run of the filter.
_MAX_STEPS = 128
_METRIC_SHARE = 0.85  # of warm-up. The rest tunes the step size alone.
_INDEPENDENT_SHARES = {4: 0.5, 8: 0.2}  # of the moves, by the greatest number of parameters
_JUMPS = {"gt", "ge", "lt", "le", "floor", "ceil", "round", "sign"}
_FEW_PARAMETERS = 8  # for so many, a random walk does well enough


class Surrogate(NamedTuple):
    """At one position."""

    log_posterior: Array
    force: Array  # (d,), its gradient
    guess: Any  # for the filter


class Hamiltonian(NamedTuple):
    """The proposal, which no longer changes after warm-up, and what it is learnt from."""

    root: Array  # (d, d): positions are this times coordinates in which the posterior is about standard
    inverse_root: Array
    step_size: Array
    scales: Array  # (d,): the standard deviations in those coordinates. The greatest sets a path's length.
    centre: Array  # (d,): the mean position
    guess: Any  # from which the surrogate's search starts
    here: Surrogate  # at the chain's position, without its guess
    num_draws: Array  # in this window of warm-up
    means: Array  # (2, d): of their positions and forces, in those coordinates
    covariances: Array  # (2, d, d)


@functools.partial(jax.jit, static_argnames=("engine", "is_forward"))
def _surrogate(model: StateSpace, engine: Algorithm, is_forward: bool, position: Array) -> Surrogate:
    def log_posterior(position: Array) -> tuple[Array, Any]:
        params, log_prior = ParameterSpace(model).constrain(position)
        log_likelihood, guess = engine.surrogate(model.given(params))
        return log_prior + log_likelihood, (log_prior + log_likelihood, guess)

    force, (level, guess) = (jax.jacfwd if is_forward else jax.grad)(log_posterior, has_aux=True)(position)
    is_valid = jnp.isfinite(level)
    force = jnp.where(is_valid & jnp.isfinite(force), force, 0.0)
    return Surrogate(zero_if_invalid(level), force, where(is_valid, guess, model.guess))


def is_steerable(model: StateSpace, engine: Algorithm, point: Point) -> bool:
    """Whether the surrogate has a gradient that is worth following."""
    program = model.program
    size = len(point.position)
    graph = program.graph
    inputs = program.graph.nodes(program.inputs())
    moving = graph.downstream(graph.nodes(labels("value", model.free_parameters)), inputs)
    laws = [label for label in graph if label[0] in ("law", "init", "next")]
    moving &= program.behind(laws)
    # A gradient knows nothing of a threshold.
    has_jumps = any(
        op.primitive.name in _JUMPS and moving.intersection(op.outputs) for op in graph.operations
    )
    if not size or (has_jumps and size <= _FEW_PARAMETERS):
        return False
    try:
        guess = jax.eval_shape(engine.first_guess, model.given_parameters(point.sites))
        _surrogate.eval_shape(replace(model, guess=guess), engine, has_gaps_in_inputs(model), point.position)
    except (NotImplementedError, TypeError, ValueError):
        # JAX has no error of its own for a missing derivative.
        return False
    return True


@functools.partial(jax.jit, static_argnames="engine")
def start(model: StateSpace, engine: Algorithm, point: Point, prior_draws: Array) -> Hamiltonian:
    """The proposal before warm-up."""
    scales = 0.25 * jnp.minimum(spread_of(prior_draws), 1e3)
    size = len(point.position)
    zero = jnp.zeros(())
    guess = engine.first_guess(model.given_parameters(point.sites))
    moments = jnp.zeros((2, size)), jnp.zeros((2, size, size))
    here = Surrogate(zero, jnp.zeros(size), None)
    metric = jnp.diag(scales), jnp.diag(1 / scales), zero + 0.2, jnp.ones(size), point.position
    return Hamiltonian(*metric, guess, here, zero, *moments)


class Outcome(NamedTuple):
    """Of one move."""

    proposal: Hamiltonian
    point: Point  # that was proposed
    accept_prob: Array
    is_accepted: Array


class Clock(NamedTuple):
    """Where a chain is."""

    iteration: Array
    num_warmup: Array
    is_warming_up: Array  # the same for a whole batch of chains


def move(
    model: StateSpace,
    engine: Algorithm,
    is_forward: bool,
    key: Array,
    proposal: Hamiltonian,
    position: Array,
    level: Array | Callable[[Any], Array],
    clock: Clock,
    with_path: bool,
) -> Outcome:
    """One Metropolis-Hastings step from `position`, whose log-posterior by the filter is `level`.

    If other moves have been made since the last of these, `level` is a function of the guess there.
    """
    size = len(position)
    draw_key = fast_key(key)
    normals = random.normal(draw_key, (size + 5,))
    momentum = normals[5:]
    length, caution, kind, threshold = ndtr(normals[:4])
    share = next((share for most, share in _INDEPENDENT_SHARES.items() if size <= most), 0.0)
    is_independent = (kind < share) & (clock.iteration > clock.num_warmup // 2) & (clock.num_warmup >= 100)
    drawn, log_cauchy_ratio = _independent(proposal, position, momentum / normals[4])
    # After a quarter of an orbit a Gaussian has forgotten its start. Some paths have short steps, for necks.
    duration = _width(proposal) * (1.0 + 1.6 * length)
    longest = proposal.step_size * jnp.where(caution < 0.04, 0.3, 1.0)
    most = jnp.where(clock.is_warming_up, jnp.minimum(6 + clock.iteration // 8, _MAX_STEPS), _MAX_STEPS)
    num_steps = jnp.clip(jnp.ceil(duration / longest), 1, jnp.where(is_independent, 1, most)).astype(
        jnp.int32
    )
    step_size = jnp.minimum(duration / num_steps, longest)
    anchored = replace(model, guess=proposal.guess)

    def is_going(state: tuple) -> Array:
        step, _, _, first, last = state
        has_diverged = clock.is_warming_up & (last.log_posterior < first.log_posterior - 1e3)
        return (step <= num_steps) & ~((step > 0) & has_diverged)

    def leapfrog(state: tuple) -> tuple:
        step, position, momentum, first, last = state
        # Step 0 has no length, and finds the force at the start. In a loop, the surrogate compiles once.
        half = jnp.where(step > 0, step_size / 2, 0.0)
        momentum += half * (last.force[:, None] * proposal.root).sum(0)
        position += 2 * half * (proposal.root * momentum).sum(1)
        position = jnp.where(is_independent & (step > 0), drawn, position)
        last = _surrogate(anchored, engine, is_forward, position)
        momentum += half * (last.force[:, None] * proposal.root).sum(0)
        return step + 1, position, momentum, where(step > 0, first, last), last

    here = proposal.here._replace(guess=proposal.guess)
    is_known = ~(callable(level) | clock.is_warming_up | (clock.iteration == clock.num_warmup))
    _, end, last_momentum, here, there = lax.while_loop(
        is_going, leapfrog, (is_known.astype(jnp.int32), position, momentum, here, here)
    )
    point = evaluate(
        ParameterSpace(replace(model, guess=there.guess)), engine, neighbour(draw_key, 1), end, with_path
    )
    log_hastings = (jnp.square(momentum).sum() - jnp.square(last_momentum).sum()) / 2
    log_hastings = jnp.where(is_independent, log_cauchy_ratio, log_hastings)
    smooth = there.log_posterior - here.log_posterior + log_hastings
    exact = point.log_posterior - (level(here.guess) if callable(level) else level) + log_hastings
    # Far from the posterior the estimates are so noisy that one lucky value would end the search.
    is_searching = (clock.iteration < SEARCH_SHARE * clock.num_warmup) & jnp.isfinite(smooth + exact)
    accept_prob = acceptance(jnp.where(is_searching, smooth, exact))
    is_accepted = threshold < accept_prob

    rounding = 4 * jnp.finfo(smooth.dtype).eps * jnp.abs(here.log_posterior)
    rate = acceptance(jnp.where(here.log_posterior > -jnp.inf, smooth + rounding, exact))
    rate = jnp.where(is_independent, _TARGET_ACCEPT_PROB, rate)
    proposal = lax.cond(
        clock.is_warming_up, lambda: _tuned(proposal, position, here, rate, clock), lambda: proposal
    )
    here = where(is_accepted, there._replace(guess=None), here._replace(guess=None))
    return Outcome(proposal._replace(here=here), point, accept_prob, is_accepted)


def _width(proposal: Hamiltonian) -> Array:
    return jnp.clip(proposal.scales[-1], 1.0, 10.0)


def _independent(proposal: Hamiltonian, position: Array, draw: Array) -> tuple[Array, Array]:
    """The position for a standard Cauchy draw, and the log Hastings ratio from `position` to it."""
    here = (proposal.inverse_root * (position - proposal.centre)).sum(1) / proposal.scales
    log_ratio = (len(draw) + 1) / 2 * (jnp.log1p((draw**2).sum()) - jnp.log1p((here**2).sum()))
    return proposal.centre + (proposal.root * proposal.scales * draw).sum(1), log_ratio


def _tuned(proposal: Hamiltonian, position: Array, here: Surrogate, rate: Array, clock: Clock) -> Hamiltonian:
    count = proposal.num_draws + 1
    progress = (clock.iteration + 1) / clock.num_warmup
    force = jnp.clip((here.force[:, None] * proposal.root).sum(0), -1e8, 1e8)
    points = jnp.stack([(proposal.inverse_root * position).sum(1), force])[:, None]
    means, covariances = jax.vmap(updated_moments, (0, 0, 0, None))(
        proposal.means, proposal.covariances, points, 1 / count[None]
    )
    step_size = proposal.step_size * jnp.exp(2 * (count + 3) ** -0.6 * (rate - _TARGET_ACCEPT_PROB))
    proposal = proposal._replace(
        # If jumps or noise spoil every path, shorter steps would only take longer.
        step_size=jnp.clip(step_size, 0.01 * (progress > _METRIC_SHARE), 3 * _width(proposal)),
        guess=jax.tree.map(lambda old, new: old + (new - old) / count, proposal.guess, here.guess),
        num_draws=count,
        means=means,
        covariances=covariances,
    )
    # Windows grow by half, and the last takes what is left.
    is_due = (count >= jnp.maximum(8, clock.iteration / 3)) & (progress < 0.6)
    is_due |= (clock.iteration == (_METRIC_SHARE * clock.num_warmup).astype(jnp.int32)) & (count >= 8)
    return lax.cond(is_due, _with_new_metric, lambda proposal: proposal, proposal)


def _with_new_metric(proposal: Hamiltonian) -> Hamiltonian:
    size = len(proposal.root)
    # Few draws show the scales, but not the correlations.
    trust = jnp.where(jnp.eye(size, dtype=bool), 1.0, proposal.num_draws / (proposal.num_draws + size / 2))
    positions, forces = trust * proposal.covariances + 1e-7 * jnp.eye(size)
    factor = jnp.linalg.cholesky(forces)
    values, vectors = jnp.linalg.eigh(factor.T @ positions @ factor)
    scales = jnp.maximum(values, 1e-6 * values[-1]) ** 0.25
    root = proposal.root @ solve_triangular(factor, vectors * scales, trans="T", lower=True)
    new = proposal._replace(
        root=root,
        inverse_root=(factor @ vectors / scales).T @ proposal.inverse_root,
        step_size=jnp.full_like(proposal.step_size, 0.8 * size**-0.25),
        scales=scales,
        centre=proposal.root @ proposal.means[0],
    )
    has_moved = (jnp.trace(proposal.covariances[0]) > 0) & jnp.isfinite(root).all()
    return where(has_moved, new, proposal)._replace(num_draws=jnp.zeros_like(proposal.num_draws))
