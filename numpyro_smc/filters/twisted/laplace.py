"""The Laplace approximation of a path's posterior: its mode, the Gaussian there, and the likelihood.

The noise and the states are unknowns together, and the dynamics are constraints between them, which hold only
once the search has converged. Chaotic dynamics therefore do no harm, and the mode at other parameters is a
good start. Each Newton step is shortened until it improves the log-density less a penalty on the constraints.

Far from the mode the curvature may have the wrong sign, and Newton's steps then lead nowhere. A search that
fails begins again with cautious steps, for which the path obeys the dynamics and every stage's quadratic is
made concave, as in the method of Gauss and Newton.

With counts the quadratics are always concave. Each step is then walked through the dynamics, with the noise
answering any departure of the state from the plan, so that no count leaves its support.

Reference: Nocedal and Wright, Numerical Optimization, chapter 18.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.filters.twisted.stages import Guess, Stages
from numpyro_smc.filters.twisted.starts import first_guess
from numpyro_smc.gaussian import quadratic as qd
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.gaussian.quadratic import Chain, Conditional
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import apply_if, where

# A step's size is the slope of the merit along it, which is its squared length in standard deviations.
_TOLERANCE = 2e-3  # A search stops at a smaller step, which would gain a thousandth in log-density.
_ROUGH_TOLERANCE = 0.1  # is enough for a guide, which unlike a surrogate need not be smooth
_NEAR = 1.0  # From a step below one standard deviation, the Gaussian is worth using.
_STALLED = 0.8  # Near the mode, only rounding keeps a step above this share of the one before.
_MAX_EVALUATIONS = 80  # bounds the cost of a search that leads nowhere
_ROUNDINGS = 8  # Differences of so few roundings, in a state or in the merit, count as none.
_PENALTY = 2  # on a defect, in multiples of its multiplier. Above 1, the merit has its top at the mode.

# The share of a Newton step that is tried.
_LENGTHENING = 4  # after a success, up to the whole step
_SHORTENING = 0.3  # after a failure,
_SHARP_SHORTENING = 0.05  # or this, if the log-density fell
_SHARP_FALL = 100  # by so many times the slope, or is not a number
_SHORTEST = 1e-12  # the share at which a search gives up


class PathFit(NamedTuple):
    """The Gaussian at the end of a search, in the distances from `guess`."""

    guess: Guess  # where the model was last expanded
    chain: Chain  # the quadratic model there
    first: Conditional  # the law of the first state
    stages: Conditional  # (T + 2, ...): that of each stage, given the state in which it is entered
    log_density: Array  # at the guess
    mode: Guess  # of the Gaussian, one Newton step from the guess
    slope: Array  # of the merit along that step, which is near 0 once the search has converged

    @property
    def has_converged(self) -> Array:
        """Whether the guess is near enough to the mode for the Gaussian to be used."""
        return self.slope < _NEAR

    def spreads(self) -> Array:
        """Return the standard deviations (T + 2, n) of each stage's z under the Gaussian."""
        covariances = qd.covariances(self.chain, self.first, self.stages)
        return jnp.sqrt(jnp.abs(jnp.diagonal(covariances, axis1=1, axis2=2)))


class _Line(NamedTuple):
    """A Newton step from the best point so far."""

    base: Guess  # that point
    target: Guess  # the end of the whole step
    merit: Array  # at the base: the log-density less the penalty
    slope: Array  # of the merit along the step
    gains: Array | None  # (T, size, w): with counts, the regression of each step's noise on its state


class _Search(NamedTuple):
    """The state of a search."""

    line: _Line
    length: Array  # the share of the line's step that is tried next
    num_tries: Array
    is_cautious: Array  # whether this is the second search, after Newton's own steps failed
    is_done: Array


def fit(stages: Stages, guess: Guess, tolerance: float = _TOLERANCE) -> PathFit:
    """Search for a mode from a guess. The outcome is a function of the guess and of the model alone."""
    one = jnp.ones(())
    gains = (
        jnp.zeros((stages.model.program.num_steps, stages.size, stages.width)) if stages.has_tilts else None
    )
    line = _Line(base=guess, target=guess, merit=-jnp.inf * one, slope=one, gains=gains)
    start = _Search(line, one, num_tries=jnp.int32(0), is_cautious=jnp.bool(False), is_done=jnp.bool(False))

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def attempt(search: _Search) -> tuple[_Search, PathFit]:
        search, found = _try(stages, search, tolerance)
        if not _has_cautious_search(stages):
            return search, found
        has_failed = search.is_done & ~search.is_cautious & ~found.has_converged
        return where(has_failed, start._replace(is_cautious=jnp.bool(True)), search), found

    def is_going(state: tuple[_Search, PathFit]) -> Array:
        search, _ = state
        return ~search.is_done

    def advance(state: tuple[_Search, PathFit]) -> tuple[_Search, PathFit]:
        search, _ = state
        return attempt(search)

    _, shapes = attempt.eval_shape(start)
    _, found = lax.while_loop(is_going, advance, (start, jax.tree.map(jnp.zeros_like, shapes)))
    return found


def _has_cautious_search(stages: Stages) -> bool:
    """Tell whether a quadratic may fail to be concave, so that a second search stands by."""
    return not (stages.has_tilts or has_one_peak(stages.model))


def _try(stages: Stages, search: _Search, tolerance: float) -> tuple[_Search, PathFit]:
    """Fit the Gaussian at the next point of the line, and begin a new line there if the merit is higher.

    The merit is the log-density less 2 sum_r |multiplier_r|' |defect_r|, where a defect is the difference
    between the state that a stage hands on and the one that enters the next.
    """
    line = search.line
    guess = jax.tree.map(lambda base, target: base + search.length * (target - base), line.base, line.target)
    is_modified = search.is_cautious & (line.slope >= _NEAR)
    if stages.has_tilts:
        obey = functools.partial(stages.obeying_dynamics, gains=line.gains)
        guess = guess._replace(points=apply_if(search.num_tries > 0, obey, guess.points))
    guess, log_densities, chain = _expanded(stages, guess, is_modified)
    first, others, newton = _solve(chain)
    mode = Guess(guess.points + newton.points, newton.multipliers)

    rounding = _ROUNDINGS * jnp.finfo(newton.points.dtype).eps
    following = qd.later(guess.points[:, stages.size :])
    defects = jnp.abs(chain.transition[..., -1]) - rounding * jnp.abs(following)
    defects = _PENALTY * jnp.maximum(defects, 0.0)[:, None]
    # The old line's merit has the old multipliers, so a comparison with it must have them too.
    old_penalties = qd.apply(defects, jnp.abs(line.target.multipliers))[:, 0]
    penalties = qd.apply(defects, jnp.abs(newton.multipliers))[:, 0]
    ascents = -qd.apply(chain.curvature[:, -1:], newton.points)[:, 0]
    # One sum over the stages compiles faster than four.
    by_stage = jnp.stack([log_densities, old_penalties, penalties, ascents])
    log_density, old_penalty, penalty, ascent = by_stage.sum(1)
    slope = jnp.abs(ascent + penalty)

    is_better = log_density - old_penalty >= line.merit - rounding * jnp.abs(line.merit)
    is_better &= jnp.isfinite(log_density + slope)
    has_stalled = (slope < _NEAR) & (slope > _STALLED * line.slope) & (line.slope < _NEAR)
    has_arrived = (slope < tolerance) | (has_stalled & (search.num_tries > 0))
    is_finished = (has_arrived & ~is_modified) | (search.num_tries >= _MAX_EVALUATIONS)
    # A failure at the first try leaves no line to go back along.
    is_last = jnp.where(is_better, is_finished, search.num_tries == 0)
    longer = jnp.minimum(_LENGTHENING * search.length, 1.0)
    gains = others.lift[1:-1, : stages.size] if stages.has_tilts else None
    following_search = _Search(
        line=where(is_better, _Line(guess, mode, log_density - penalty, slope, gains), line),
        length=jnp.where(is_better, longer, _shortened(search, log_density)),
        num_tries=search.num_tries + 1,
        is_cautious=search.is_cautious,
        is_done=is_last | (search.length == 0),
    )
    return following_search, PathFit(guess, chain, first, others, log_density, mode, slope)


def _shortened(search: _Search, log_density: Array) -> Array:
    """Return the length to try after a failure. A search that gives up goes back to its best point, at 0."""
    line = search.line
    is_mild = log_density > line.merit - _SHARP_FALL * line.slope
    length = search.length * jnp.where(is_mild, _SHORTENING, _SHARP_SHORTENING)
    is_hopeful = (length * line.slope > _TOLERANCE) & (length > _SHORTEST)
    is_hopeful &= search.num_tries < _MAX_EVALUATIONS
    return jnp.where(is_hopeful, length, 0.0)


def _expanded(stages: Stages, guess: Guess, is_modified: Array) -> tuple[Guess, Array, Chain]:
    """Return the guess with what `Stages.expand` gives there, all made cautious if `is_modified`."""
    can_be_modified = _has_cautious_search(stages)
    if can_be_modified:
        guess = guess._replace(points=apply_if(is_modified, stages.obeying_dynamics, guess.points))
    # Without multipliers, the quadratics leave out the curvature of the dynamics.
    log_densities, chain = stages.expand(Guess(guess.points, jnp.where(is_modified, 0.0, guess.multipliers)))
    if can_be_modified:
        chain = chain._replace(curvature=apply_if(is_modified, _concave, chain.curvature))
    return guess, log_densities, chain


def _solve(chain: Chain) -> tuple[Conditional, Conditional, Guess]:
    """Return the laws of the first state and of the stages, and the Newton step with its new multipliers."""
    first, stages = qd.backward(chain)
    means, multipliers = qd.means(chain, first, stages)
    is_variable = np.arange(means.shape[1]) < means.shape[1] - 1  # the constant 1 does not move
    return first, stages, Guess(means * is_variable, multipliers)


def _concave(curvature: Array) -> Array:
    """Return the stages' curvatures (T + 2, n, n), with their negative eigenvalues set to zero."""
    hessians = curvature[:, :-1, :-1]
    # The states have units of their own, which would drown the small eigenvalues.
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(hessians, axis1=1, axis2=2)))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    units = sizes[:, None] * sizes[..., None]
    values, vectors = jnp.linalg.eigh(hessians / units)
    change = qd.product(-vectors * jnp.minimum(values, 0.0)[:, None], vectors.mT) * units
    return curvature.at[:, :-1, :-1].add(change)


def log_mass(stages: Stages, found: PathFit) -> Array:
    """Return the log of the Gaussian's integral, or -inf if no mode was found.

    For k coordinates of noise with the covariance C, it is the log-density at the Gaussian's mode plus
    (log det C + k log 2 pi) / 2. The determinant is the product of those of the stages' conditional laws.
    """
    _, of_first = qd.roots(found.first.covariance, stages.width - 1)
    _, of_stages = qd.roots(found.stages.covariance, stages.size)
    num_coordinates = stages.first_noise.size + stages.size * stages.model.program.num_steps
    log_volume = of_first + of_stages.sum() + num_coordinates * LOG_ROOT_TWO_PI
    log_peak = found.log_density - found.first.curvature[0, 0] / 2
    value = log_peak + log_volume + stages.log_normaliser(found.guess.points)
    return jnp.where(found.has_converged & jnp.isfinite(value), value, -jnp.inf)


@functools.partial(jax.jit, static_argnames="is_forward")
def locate(model: StateSpace, is_forward: bool) -> tuple[Array, Guess, PathFit]:
    """Search from the model's `guess`. Return the `log_mass`, the mode or else that guess, and the fit."""
    stages = Stages(model, is_forward)
    found = fit(stages, model.guess, _ROUGH_TOLERANCE)
    return log_mass(stages, found), where(found.has_converged, found.mode, model.guess), found


def log_evidence(model: StateSpace, is_forward: bool) -> tuple[Array, Guess]:
    """Return Laplace's approximation of the log-likelihood, or -inf if no mode was found; and the mode.

    Its gradient comes from the conditions that hold at the mode, so the search is not differentiated. It is
    that of the log-density at the fixed guess, plus the change in each entry of the quadratic model there
    times the approximation's sensitivity to that entry.

    Reference: Kristensen, Nielsen, Berg, Skaug and Bell, TMB: Automatic Differentiation and Laplace
    Approximation.
    """
    stages = Stages(lax.stop_gradient(model), is_forward)
    found = fit(stages, first_guess(stages) if model.guess is None else stages.model.guess)
    moving = Stages(model, is_forward)
    log_densities, chain = moving.expand(found.guess)
    log_density = log_densities.sum() + moving.log_normaliser(found.guess.points)
    slope = _slope_only(log_density + _inner_product(chain, _sensitivities(stages, found)))
    return log_mass(stages, found) + slope, found.mode


def _inner_product(chain: Chain, weights: Chain) -> Array:
    """Return the sum of all entries of a quadratic model, each times its weight."""
    return (chain.curvature * weights.curvature).sum() + (chain.transition * weights.transition).sum()


def _sensitivities(stages: Stages, found: PathFit) -> Chain:
    """Return the slope of the approximate likelihood in each entry of the quadratics, as the mode follows."""
    # An entry changes the Gaussian's log-volume directly.
    covariances = qd.covariances(found.chain, found.first, found.stages)
    ahead = qd.product(qd.later(found.stages.curvature), qd.product(found.chain.transition, covariances))
    of_volume = Chain(-covariances / 2, -ahead)

    # It also moves the mode, on which the volume depends. One more solve, with the volume's gradient added to
    # the linear terms, gives that effect for all entries at once. Its step leads towards the mean.
    def log_volume(guess: Guess) -> Array:
        _, chain = stages.expand(guess)
        return _inner_product(chain, of_volume) + stages.log_normaliser(guess.points)

    gradient = jax.tree.map(jnp.nan_to_num, jax.grad(log_volume)(found.guess))
    size = gradient.points.shape[1]
    is_one = np.arange(size) == size - 1
    forces = jnp.where(is_one, 0.0, gradient.points)
    shifts = (1 - stages.one) * gradient.multipliers
    pulled = Chain(
        found.chain.curvature - forces[..., None] * is_one - forces[:, None] * is_one[:, None],
        found.chain.transition + shifts[..., None] * is_one,
    )
    _, _, (step, multipliers) = _solve(pulled)
    return Chain(
        of_volume.curvature - step[..., None] * is_one,
        of_volume.transition
        + multipliers[..., None] * is_one
        + found.mode.multipliers[..., None] * step[:, None],
    )


@jax.custom_jvp
def _slope_only(value: Array) -> Array:
    """Return zero with the derivative of `value`, which is therefore not computed unless that is wanted."""
    return jnp.zeros_like(value)


_slope_only.defjvps(lambda tangent, *_: tangent)


@functools.partial(jax.jit, static_argnames=("is_forward", "count"))
def modes(model: StateSpace, is_forward: bool, count: int) -> tuple[Array, Guess]:
    """Search from each of the first `count` starts. Return the `log_mass` (count,) and the mode of each."""
    stages = Stages(model, is_forward)

    def search(number: Array) -> tuple[Array, Guess]:
        found = fit(stages, first_guess(stages, number))
        return log_mass(stages, found), found.mode

    return lax.map(search, jnp.arange(count))
