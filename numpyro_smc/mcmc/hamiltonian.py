"""Proposals that follow the gradient of a filter's surrogate, and how warm-up tunes them.

The surrogate is a smooth approximation of the log-posterior. A move draws a standard normal momentum p, and
takes leapfrog steps from (x, p) to (x', p') under the surrogate's gradient. It is accepted with probability

    min(1, exp(l(x') - l(x) + (|p|^2 - |p'|^2) / 2)),

where l is the log-prior plus the filter's own estimate of the log-likelihood. Leapfrog steps are reversible
and keep volume under any force that depends on the position alone. So the surrogate only steers, and the
chain is exact however wrong it is. Where it fails, the force is zero. NUTS on the surrogate would lack that:
it could never enter such a region.

With few parameters, some moves are instead drawn from a Cauchy distribution q that is fitted to the
posterior, and log q(x) - log q(x') takes the place of the momenta's term. They need one gradient, and bring
the chain back at once from a long tail, which short trajectories leave slowly.

The metric is the geometric mean of the covariance of the positions and the inverse of that of the forces,
which for a Gaussian posterior is exact after d + 1 draws (Seyboldt, Carlson and Carpenter, Preconditioning
Hamiltonian Monte Carlo by Minimizing Fisher Divergence). It is kept as a root L: positions are x = L w, and
in the whitened coordinates w the posterior is about standard normal.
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
from jax.typing import ArrayLike

from numpyro_smc.errors import MISSING_DERIVATIVE
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.points import Point, starting_guess
from numpyro_smc.mcmc.adaptation import FIRST_SCALE, GAIN_DECAY, SEARCH_SHARE
from numpyro_smc.model.analysis.jumps import has_jump
from numpyro_smc.model.hierarchy import Hierarchy, Pull
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.parameters import ParameterSpace, spread_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.metropolis import acceptance, student_log_ratio, student_noise, updated_moments
from numpyro_smc.particles.streams import fast_key, neighbour
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

Guess = Any  # a pytree of the filter's own, from which its surrogate starts a search: see `Algorithm`

_FEW_PARAMETERS = 8  # For so many, a random walk does well enough.

# The length of a trajectory. A Gaussian has forgotten its start after a quarter of an orbit, which takes
# pi / 2 of its standard deviations. The duration is drawn uniformly around that, so that none resonates.
_LEAST_DURATION = 1.0
_DURATION_RANGE = 1.6
_MAX_WIDTH = 10.0  # the most by which a wide direction may lengthen a trajectory
_MAX_STEPS = 128  # bounds the cost of one move
_FIRST_MAX_STEPS = 6  # at the start of warm-up, where a poor metric would waste long trajectories
_ITERATIONS_PER_STEP = 8  # of warm-up, after which that limit grows by one
_CAUTIOUS_SHARE = 0.04  # of the trajectories take shorter steps, which can pass the neck of a funnel,
_CAUTIOUS_STEP = 0.3  # at this share of the step size
_DIVERGENCE = 1e3  # a fall in log-density at which warm-up abandons a trajectory, as NUTS does

# The Cauchy draws. They are accepted less often the more parameters there are.
_INDEPENDENT_SHARES = {4: 0.5, 8: 0.2}  # of the moves, by the greatest number of parameters
_LEAST_WARMUP_FOR_FIT = 100  # iterations. They begin halfway through a warm-up that is at least so long.
_CAUCHY_DEGREES = 1  # of freedom, as a Student t

# The step size.
_TARGET_ACCEPT_PROB = 0.88  # by the surrogate. It is high because each move also costs a run of the filter.
_FIRST_STEP_SIZE = 0.2  # short, because the first metric knows only the prior
_STEP_SIZE_FOR_GAUSSIAN = 0.8  # times d^(-1/4), the rate that keeps the error in energy bounded as d grows
_GAIN = 2  # The log step size has the gain _GAIN (n + _GAIN_DELAY)^-GAIN_DECAY at draw n of a window.
_GAIN_DELAY = 3
_LEAST_STEP_SIZE = 0.01  # once the metric is final. If jumps or noise spoil every trajectory, none helps.
_MAX_STEP_SIZE = 3  # in widths. That is longer than any trajectory, so a larger one would change nothing.
_ROUNDINGS = 4  # of the log-density. An error in energy that is so small says nothing about the step size.

# The metric.
_MAX_PRIOR_SPREAD = 1e3  # A vaguer prior says nothing about the posterior's scale.
_LEAST_WINDOW = 8  # draws, from which a new metric is made
_WINDOWS_IN_PAST = 3  # A window ends once it is a third of all iterations so far, so windows grow by half.
_LAST_WINDOW_SHARE = 0.6  # of warm-up. The window that is open then is the last one.
_METRIC_SHARE = 0.85  # of warm-up, at which that window ends. The rest tunes the step size alone.
_MAX_FORCE = 1e8  # in whitened coordinates, so that products of forces stay finite in single precision
_RIDGE = 1e-7  # on the covariances in whitened coordinates, so that they have Cholesky factors
_LEAST_EIGENVALUE = 1e-6  # as a share of the greatest. A smaller one is lost in rounding.


class Surrogate(NamedTuple):
    """The surrogate at one position."""

    log_posterior: Array  # -inf where the surrogate fails
    force: Array  # (d,): its gradient, or zero where that is not finite
    guess: Guess  # where its search ended, which is a good start for the filter's own


class Hamiltonian(NamedTuple):
    """The proposal, which no longer changes after warm-up, and what it is learnt from."""

    root: Array  # (d, d): L, which turns whitened coordinates into positions
    inverse_root: Array  # (d, d)
    step_size: Array  # of a leapfrog step, in whitened coordinates
    scales: Array  # (d,): the posterior's standard deviations in those coordinates, the greatest last
    centre: Array  # (d,): the mean position
    guess: Guess  # from which the surrogate's search starts at every position
    here: Surrogate  # at the chain's position, without its guess
    num_draws: Array  # in this window of warm-up
    means: Array  # (2, d): of those draws' positions and of their forces, in whitened coordinates
    covariances: Array  # (2, d, d): likewise
    # Those of a `Hierarchy`, whose coordinates then stand for positions in all the above.
    pulls: dict[str, Pull] | None = None


class Progress(NamedTuple):
    """How far a chain has come."""

    iteration: Array  # counted from the start of warm-up
    num_warmup: Array
    is_warming_up: Array  # the same for a whole batch of chains, so that `cond` can skip the tuning


class _Plan(NamedTuple):
    """The random choices of one move."""

    momentum: Array  # (d,)
    num_steps: Array
    step_size: Array
    is_independent: Array  # whether the move is a Cauchy draw, which takes the place of a single step
    drawn: Array  # (d,): that draw
    log_cauchy_ratio: Array  # log q(x) - log q(drawn)
    threshold: Array  # uniform on (0, 1). The move is accepted if its probability is above this.


class _Trajectory(NamedTuple):
    """The state of the leapfrog loop."""

    step: Array  # the number of the next step
    position: Array  # (d,)
    momentum: Array  # (d,)
    first: Surrogate  # at the start
    last: Surrogate  # at `position`


@functools.partial(jax.jit, static_argnames=("algorithm", "is_forward"))
def _surrogate(
    model: StateSpace, algorithm: Algorithm, is_forward: bool, pulls: dict[str, Pull], position: Array
) -> Surrogate:
    """Evaluate the surrogate and its gradient, in forward mode if `is_forward`."""

    def log_posterior(position: Array) -> tuple[Array, tuple[Array, Guess]]:
        position, log_jacobian = Hierarchy(model, pulls).position(position)
        params, log_prior = ParameterSpace(model).constrain(position)
        log_likelihood, guess = algorithm.surrogate(model.given(params))
        level = log_prior + log_jacobian + log_likelihood
        return level, (level, guess)

    differentiate = jax.jacfwd if is_forward else jax.grad
    force, (level, guess) = differentiate(log_posterior, has_aux=True)(position)
    is_valid = jnp.isfinite(level)
    force = jnp.where(is_valid & jnp.isfinite(force), force, 0.0)
    return Surrogate(zero_if_invalid(level), force, where(is_valid, guess, model.guess))


def is_steerable(model: StateSpace, algorithm: Algorithm, point: Point) -> bool:
    """Return whether the surrogate has a gradient that is worth following."""
    size = len(point.position)
    # A gradient knows nothing of a threshold.
    if not size or (size <= _FEW_PARAMETERS and _has_threshold(model)):
        return False
    try:
        guess = jax.eval_shape(algorithm.first_guess, model.given_parameters(point.sites))
        is_forward = has_gaps_in_inputs(model)
        _surrogate.eval_shape(replace(model, guess=guess), algorithm, is_forward, {}, point.position)
    except MISSING_DERIVATIVE:
        return False
    return True


def _has_threshold(model: StateSpace) -> bool:
    """Return whether a parameter is compared or rounded on its way to a distribution or to the carry."""
    program = model.program
    graph = program.graph
    inputs = graph.nodes(program.inputs())
    moving = graph.downstream(graph.nodes(labels("value", model.free_parameters)), inputs)
    laws = [label for label in graph if label[0] in ("law", "init", "next")]
    return has_jump(graph, program.behind(laws) - inputs, moving)


@functools.partial(jax.jit, static_argnames="algorithm")
def start(
    model: StateSpace, algorithm: Algorithm, point: Point, prior_draws: ArrayLike, pulls: dict[str, Pull]
) -> Hamiltonian:
    """Return the proposal before warm-up, with a diagonal metric from the `prior_draws` (S, d)."""
    size = len(point.position)
    scales = FIRST_SCALE * jnp.minimum(spread_of(prior_draws), _MAX_PRIOR_SPREAD)
    hierarchy = Hierarchy(model, pulls)
    scales = jnp.where(hierarchy.space.by_coordinate(dict.fromkeys(pulls, 1)), 1.0, scales)
    zero = jnp.zeros(())
    return Hamiltonian(
        root=jnp.diag(scales),
        inverse_root=jnp.diag(1 / scales),
        step_size=zero + _FIRST_STEP_SIZE,
        scales=jnp.ones(size),
        centre=hierarchy.coordinates(point.position)[0],
        guess=starting_guess(model, algorithm, point),
        here=Surrogate(zero, jnp.zeros(size), None),
        num_draws=zero,
        means=jnp.zeros((2, size)),
        covariances=jnp.zeros((2, size, size)),
        pulls=pulls or None,
    )


def move(
    model: StateSpace,
    algorithm: Algorithm,
    key: Array,
    proposal: Hamiltonian,
    position: Array,
    level: Array | Callable[[Guess], Array],
    progress: Progress,
    run: Callable[[Array, Array, Guess], Point],
) -> tuple[Hamiltonian, Point, Array, Array]:
    """Make one Metropolis-Hastings step from x = `position` (d,).

    The proposed x' is accepted with probability min(1, exp(l(x') - l(x) + h)). The log Hastings ratio h is
    (|p|^2 - |p'|^2) / 2 after a trajectory, and log q(x) - log q(x') after a Cauchy draw.

    :param level: l(x), the log-posterior by the filter's estimate. If other moves have been made since the
        last of these, it is a function that computes l(x) from the surrogate's guess at x.
    :param run: runs the filter with a key at x', where the surrogate's search has ended in a guess.
    :returns: the proposal for the next move, the point x', the probability of accepting it, and whether it
        was accepted.
    """
    draw_key = fast_key(key)
    hierarchy = Hierarchy(model, proposal.pulls or {})
    position, old_log_jacobian = hierarchy.coordinates(position)
    plan = _plan(draw_key, proposal, position, progress)
    anchored = replace(model, guess=proposal.guess)
    surrogate_at = functools.partial(_surrogate, anchored, algorithm, algorithm.is_forward, hierarchy.pulls)
    # The stored force is out of date if another move came between, or if warm-up has changed the guess.
    is_stale = callable(level) | progress.is_warming_up | (progress.iteration == progress.num_warmup)
    trajectory = _leapfrog(surrogate_at, proposal, plan, position, is_stale, progress)
    here = trajectory.first
    there = trajectory.last
    end, log_jacobian = hierarchy.position(trajectory.position)
    point = run(neighbour(draw_key, 1), end, there.guess)

    kinetic_loss = (jnp.square(plan.momentum).sum() - jnp.square(trajectory.momentum).sum()) / 2
    log_hastings = jnp.where(plan.is_independent, plan.log_cauchy_ratio, kinetic_loss)
    old_level = level(here.guess) if callable(level) else level
    log_ratio = point.log_posterior - old_level + log_hastings + log_jacobian - old_log_jacobian
    smooth_log_ratio = there.log_posterior - here.log_posterior + log_hastings
    # Far from the posterior the estimates are so noisy that one lucky value would end the search.
    is_searching = progress.iteration < SEARCH_SHARE * progress.num_warmup
    is_searching &= jnp.isfinite(smooth_log_ratio + log_ratio)
    accept_prob = acceptance(jnp.where(is_searching, smooth_log_ratio, log_ratio))
    is_accepted = plan.threshold < accept_prob

    rate = _rate_for_tuning(plan, here, smooth_log_ratio, log_ratio)
    tuned = lax.cond(
        progress.is_warming_up, lambda: _tuned(proposal, position, here, rate, progress), lambda: proposal
    )
    kept = where(is_accepted, there._replace(guess=None), here._replace(guess=None))
    return tuned._replace(here=kept), point, accept_prob, is_accepted


def space_at(
    model: StateSpace, algorithm: Algorithm, proposal: Hamiltonian, position: Array
) -> ParameterSpace:
    """Return the parameters of the model with the guess from which `move` would run the filter there."""
    anchored = replace(model, guess=proposal.guess)
    guess = _surrogate(anchored, algorithm, algorithm.is_forward, {}, position).guess
    return ParameterSpace(replace(model, guess=guess))


def _plan(key: Array, proposal: Hamiltonian, position: Array, progress: Progress) -> _Plan:
    """Draw the kind of a move, its momentum, and the number and size of its steps."""
    size = len(position)
    # One draw serves all, because each takes long to compile: four uniforms, a chi, and the momentum.
    normals = random.normal(key, (size + 5,))
    for_duration, for_caution, for_kind, threshold = ndtr(normals[:4])
    chi = normals[4]
    momentum = normals[5:]

    share = next((share for most, share in _INDEPENDENT_SHARES.items() if size <= most), 0.0)
    is_independent = for_kind < share
    is_independent &= progress.iteration > progress.num_warmup // 2
    is_independent &= progress.num_warmup >= _LEAST_WARMUP_FOR_FIT
    noise = student_noise(momentum, chi, _CAUCHY_DEGREES)
    drawn = proposal.centre + _times(proposal.root * proposal.scales, noise)
    standardised = _times(proposal.inverse_root, position - proposal.centre) / proposal.scales
    log_cauchy_ratio = student_log_ratio(standardised, noise, _CAUCHY_DEGREES)

    duration = _width(proposal) * (_LEAST_DURATION + _DURATION_RANGE * for_duration)
    longest_step = proposal.step_size * jnp.where(for_caution < _CAUTIOUS_SHARE, _CAUTIOUS_STEP, 1.0)
    warmup_limit = jnp.minimum(_FIRST_MAX_STEPS + progress.iteration // _ITERATIONS_PER_STEP, _MAX_STEPS)
    limit = jnp.where(progress.is_warming_up, warmup_limit, _MAX_STEPS)
    limit = jnp.where(is_independent, 1, limit)
    num_steps = jnp.clip(jnp.ceil(duration / longest_step), 1, limit).astype(jnp.int32)
    step_size = jnp.minimum(duration / num_steps, longest_step)
    return _Plan(momentum, num_steps, step_size, is_independent, drawn, log_cauchy_ratio, threshold)


def _leapfrog(
    surrogate_at: Callable[[Array], Surrogate],
    proposal: Hamiltonian,
    plan: _Plan,
    position: Array,
    is_stale: Array,
    progress: Progress,
) -> _Trajectory:
    """Take the planned steps of size e under the force f: p += e L' f / 2, x += e L p, p += e L' f / 2.

    If the stored force `is_stale`, a step 0 of no length comes first and finds it. With that step inside the
    loop, the surrogate is compiled only once.
    """

    def is_going(state: _Trajectory) -> Array:
        has_fallen = state.last.log_posterior < state.first.log_posterior - _DIVERGENCE
        # Stopping early is not reversible, so only warm-up may.
        has_diverged = (state.step > 0) & (progress.is_warming_up & has_fallen)
        return (state.step <= plan.num_steps) & ~has_diverged

    def advance(state: _Trajectory) -> _Trajectory:
        is_moving = state.step > 0
        half_step = jnp.where(is_moving, plan.step_size / 2, 0.0)
        momentum = state.momentum + half_step * _whitened_force(proposal, state.last)
        position = state.position + 2 * half_step * _times(proposal.root, momentum)
        position = jnp.where(plan.is_independent & is_moving, plan.drawn, position)
        last = surrogate_at(position)
        momentum += half_step * _whitened_force(proposal, last)
        return _Trajectory(state.step + 1, position, momentum, where(is_moving, state.first, last), last)

    here = proposal.here._replace(guess=proposal.guess)
    first_step = jnp.where(is_stale, jnp.int32(0), jnp.int32(1))
    return lax.while_loop(is_going, advance, _Trajectory(first_step, position, plan.momentum, here, here))


def _times(matrix: Array, vector: Array) -> Array:
    """Return matrix @ vector, written out so that it fuses with the operations around it."""
    return (matrix * vector).sum(1)


def _whitened_force(proposal: Hamiltonian, surrogate: Surrogate) -> Array:
    """Return L' f, the gradient in whitened coordinates."""
    return (surrogate.force[:, None] * proposal.root).sum(0)


def _width(proposal: Hamiltonian) -> Array:
    """Return the greatest standard deviation in whitened coordinates, which sets a trajectory's duration."""
    return jnp.clip(proposal.scales[-1], 1.0, _MAX_WIDTH)


def _rate_for_tuning(plan: _Plan, here: Surrogate, smooth_log_ratio: Array, log_ratio: Array) -> Array:
    """Return the acceptance probability by which the step size is tuned.

    It is the surrogate's, where that exists, because the filter's noise says nothing about the step size.
    Nor does a Cauchy draw, which is therefore given the target itself.
    """
    rounding = _ROUNDINGS * jnp.finfo(smooth_log_ratio.dtype).eps * jnp.abs(here.log_posterior)
    rate = acceptance(jnp.where(here.log_posterior > -jnp.inf, smooth_log_ratio + rounding, log_ratio))
    return jnp.where(plan.is_independent, _TARGET_ACCEPT_PROB, rate)


def _tuned(
    proposal: Hamiltonian, position: Array, here: Surrogate, rate: Array, progress: Progress
) -> Hamiltonian:
    """Add one draw to the window, adjust the step size, and renew the metric if the window is full."""
    count = proposal.num_draws + 1
    share_done = (progress.iteration + 1) / progress.num_warmup
    force = jnp.clip(_whitened_force(proposal, here), -_MAX_FORCE, _MAX_FORCE)
    points = jnp.stack([_times(proposal.inverse_root, position), force])[:, None]
    update_both = jax.vmap(updated_moments, (0, 0, 0, None))
    means, covariances = update_both(proposal.means, proposal.covariances, points, 1 / count[None])

    gain = _GAIN * (count + _GAIN_DELAY) ** -GAIN_DECAY
    step_size = proposal.step_size * jnp.exp(gain * (rate - _TARGET_ACCEPT_PROB))
    least_step_size = jnp.where(share_done > _METRIC_SHARE, _LEAST_STEP_SIZE, 0.0)
    proposal = proposal._replace(
        step_size=jnp.clip(step_size, least_step_size, _MAX_STEP_SIZE * _width(proposal)),
        guess=jax.tree.map(lambda mean, new: mean + (new - mean) / count, proposal.guess, here.guess),
        num_draws=count,
        means=means,
        covariances=covariances,
    )

    is_full = count >= jnp.maximum(_LEAST_WINDOW, progress.iteration / _WINDOWS_IN_PAST)
    is_metric_end = progress.iteration == (_METRIC_SHARE * progress.num_warmup).astype(jnp.int32)
    is_due = (is_full & (share_done < _LAST_WINDOW_SHARE)) | (is_metric_end & (count >= _LEAST_WINDOW))
    return lax.cond(is_due, _with_new_metric, lambda proposal: proposal, proposal)


def _with_new_metric(proposal: Hamiltonian) -> Hamiltonian:
    """Whiten the coordinates by the window's draws, and open a new window.

    Let P and F = R R' be the covariances of the positions and of the forces, and R' P R = V D V'. The new
    root is L R'^-1 V D^(1/4). In its coordinates both covariances are D^(1/2), which is I for a Gaussian.
    """
    size = len(proposal.root)
    # Few draws show the scales, but not the correlations.
    shrinkage = proposal.num_draws / (proposal.num_draws + size / 2)
    trust = jnp.where(jnp.eye(size, dtype=bool), 1.0, shrinkage)
    of_positions, of_forces = trust * proposal.covariances + _RIDGE * jnp.eye(size)
    factor = jnp.linalg.cholesky(of_forces)
    values, vectors = jnp.linalg.eigh(factor.T @ of_positions @ factor)
    scales = jnp.maximum(values, _LEAST_EIGENVALUE * values[-1]) ** 0.25
    root = proposal.root @ solve_triangular(factor, vectors * scales, trans="T", lower=True)
    renewed = proposal._replace(
        root=root,
        inverse_root=(factor @ vectors / scales).T @ proposal.inverse_root,
        step_size=jnp.full_like(proposal.step_size, _STEP_SIZE_FOR_GAUSSIAN * size**-0.25),
        scales=scales,
        centre=proposal.root @ proposal.means[0],
    )
    has_moved = (jnp.trace(proposal.covariances[0]) > 0) & jnp.isfinite(root).all()
    return where(has_moved, renewed, proposal)._replace(num_draws=jnp.zeros_like(proposal.num_draws))
