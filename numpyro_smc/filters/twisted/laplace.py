"""The Laplace approximation of a path's posterior: its mode, the Gaussian there, and the likelihood.

The noise and the states are unknowns together, and the dynamics are constraints between them, which hold only
once the search has converged. Chaotic dynamics therefore do no harm, and the mode at other parameters is a
good start. Each Newton step is shortened until it improves the log-density less a penalty on the constraints.

Far from the mode the curvature may have the wrong sign, and Newton's steps then lead nowhere. A search that
fails begins again with cautious steps, for which the path obeys the dynamics and every stage's quadratic is
made concave, as in the method of Gauss and Newton.

Reference: Nocedal and Wright, Numerical Optimization, chapter 18.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from numpyro_smc.particles.trees import where

_MAX_EVALUATIONS = 80
_TOLERANCE = 2e-3  # of the squared length of a Newton step, in standard deviations
_SHORTEST = 1e-12  # share of a step
_NEAR = 1.0  # the same length, from which the Gaussian is worth using


class Fit(NamedTuple):
    """The Gaussian, in the distances from `guess`."""

    guess: Guess
    chain: Chain
    first: Conditional
    stages: Conditional
    log_density: Array  # at the guess
    mode: Guess
    slope: Array  # of the merit along the step to there, which is near 0 once the search has converged

    @property
    def has_converged(self) -> Array:
        return self.slope < _NEAR


class _Line(NamedTuple):
    """A Newton step from the best point so far."""

    base: Guess
    target: Guess
    merit: Array
    slope: Array


class _Search(NamedTuple):
    line: _Line
    length: Array  # of the next try along it
    num_tries: Array
    is_cautious: Array
    is_done: Array


def _solve(chain: Chain) -> tuple[Conditional, Conditional, Guess]:
    """The Gaussian, and the step to its mode with the multipliers there."""
    first, stages = qd.backward(chain)
    means, multipliers = qd.means(chain, first, stages)
    return first, stages, Guess(means * (np.arange(means.shape[1]) < means.shape[1] - 1), multipliers)


def _if(is_wanted: Array, function: Callable[[Array], Array], value: Array) -> Array:
    """`function(value)` if that is wanted, or else `value`."""
    # Unlike `cond`, a loop is skipped under `vmap` too.
    return lax.while_loop(
        lambda loop: loop[0], lambda loop: (jnp.bool(False), function(loop[1])), (is_wanted, value)
    )[1]


def _concave(curvature: Array) -> Array:
    """The stages' curvatures (R, n, n), without their negative eigenvalues."""
    hessians = curvature[:, :-1, :-1]
    # The states have units of their own, which would drown the small eigenvalues.
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(hessians, axis1=1, axis2=2)))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    units = sizes[:, None] * sizes[..., None]
    values, vectors = jnp.linalg.eigh(hessians / units)
    change = qd.product(-vectors * jnp.minimum(values, 0.0)[:, None], vectors.mT) * units
    return curvature.at[:, :-1, :-1].add(change)


def _try(stages: Stages, search: _Search) -> tuple[_Search, Fit]:
    line, length, count, is_cautious, _ = search
    guess = jax.tree.map(lambda base, target: base + length * (target - base), line.base, line.target)
    is_modified = is_cautious & (line.slope >= _NEAR)
    if not has_one_peak(stages.model):
        guess = guess._replace(points=_if(is_modified, stages.obeying_dynamics, guess.points))
    # Without multipliers, the quadratics leave out the curvature of the dynamics.
    log_densities, chain = stages.expand(Guess(guess.points, jnp.where(is_modified, 0.0, guess.multipliers)))
    if not has_one_peak(stages.model):
        chain = chain._replace(curvature=_if(is_modified, _concave, chain.curvature))
    first, others, (step, multipliers) = _solve(chain)
    mode = Guess(guess.points + step, multipliers)
    rounding = 8 * jnp.finfo(step.dtype).eps
    defects = jnp.abs(chain.transition[..., -1]) - rounding * jnp.abs(
        qd.later(guess.points[:, stages.size :])
    )
    defects = 2 * jnp.maximum(defects, 0.0)[:, None]
    log_density, old_penalty, penalty, ascent = jnp.stack(
        [
            log_densities,
            qd.apply(defects, jnp.abs(line.target.multipliers))[:, 0],
            qd.apply(defects, jnp.abs(multipliers))[:, 0],
            -qd.apply(chain.curvature[:, -1:], step)[:, 0],
        ]
    ).sum(1)
    slope = jnp.abs(ascent + penalty)
    is_better = log_density - old_penalty >= line.merit - rounding * jnp.abs(line.merit)
    is_better &= jnp.isfinite(log_density + slope)
    shorter = length * jnp.where(log_density > line.merit - 100 * line.slope, 0.3, 0.05)
    # A search that gives up goes back to its best point.
    is_hopeful = (shorter * line.slope > _TOLERANCE) & (shorter > _SHORTEST) & (count < _MAX_EVALUATIONS)
    shorter = jnp.where(is_hopeful, shorter, 0.0)
    # Near the mode, only rounding keeps the steps from shrinking.
    has_arrived = (slope < _TOLERANCE) | (
        (slope < _NEAR) & (slope > 0.8 * line.slope) & (line.slope < _NEAR) & (count > 0)
    )
    is_last = jnp.where(is_better, (has_arrived & ~is_modified) | (count >= _MAX_EVALUATIONS), count == 0)
    return _Search(
        where(is_better, _Line(guess, mode, log_density - penalty, slope), line),
        jnp.where(is_better, jnp.minimum(4 * length, 1.0), shorter),
        count + 1,
        is_cautious,
        is_last | (length == 0),
    ), Fit(guess, chain, first, others, log_density, mode, slope)


def fit(stages: Stages, guess: Guess) -> Fit:
    """Search from a guess. The outcome is a function of that and of the model alone."""
    one = jnp.ones(())
    start = _Search(_Line(guess, guess, -jnp.inf * one, one), one, jnp.int32(0), one < 0, one < 0)

    @jax.jit  # so that it is traced once
    def attempt(search: _Search) -> tuple[_Search, Fit]:
        search, found = _try(stages, search)
        if has_one_peak(stages.model):
            return search, found
        has_failed = search.is_done & ~search.is_cautious & ~found.has_converged
        return where(has_failed, start._replace(is_cautious=one > 0), search), found

    nothing = jax.tree.map(jnp.zeros_like, attempt.eval_shape(start)[1])
    return lax.while_loop(lambda last: ~last[0].is_done, lambda last: attempt(last[0]), (start, nothing))[1]


def log_mass(stages: Stages, found: Fit) -> Array:
    """The log of the Gaussian's integral, or -inf if no mode was found."""
    log_volume = qd.roots(found.first.covariance, stages.width - 1)[1]
    log_volume += qd.roots(found.stages.covariance, stages.size)[1].sum()
    log_volume += (stages.first_noise.size + stages.size * stages.model.program.num_steps) * LOG_ROOT_TWO_PI
    value = found.log_density - found.first.curvature[0, 0] / 2 + log_volume
    return jnp.where(found.has_converged & jnp.isfinite(value), value, -jnp.inf)


def _weighted(chain: Chain, weights: Chain) -> Array:
    return (chain.curvature * weights.curvature).sum() + (chain.transition * weights.transition).sum()


def _weights(stages: Stages, found: Fit) -> Chain:
    """The slope of the approximate likelihood in each entry of the quadratics, as the mode follows."""
    covariances = qd.covariances(found.chain, found.first, found.stages)
    ahead = qd.product(qd.later(found.stages.curvature), qd.product(found.chain.transition, covariances))
    volume = Chain(-covariances / 2, -ahead)
    # The volume pulls on the mode, and the Gaussian says how far: this is the step towards the mean.
    forces, shifts = jax.tree.map(
        jnp.nan_to_num, jax.grad(lambda at: _weighted(stages.expand(at)[1], volume))(found.guess)
    )
    is_one = np.arange(forces.shape[1]) == forces.shape[1] - 1
    forces = jnp.where(is_one, 0.0, forces)
    shifts = (1 - stages.one) * shifts
    step, multipliers = _solve(
        Chain(
            found.chain.curvature - forces[..., None] * is_one - forces[:, None] * is_one[:, None],
            found.chain.transition + shifts[..., None] * is_one,
        )
    )[2]
    return Chain(
        volume.curvature - step[..., None] * is_one,
        volume.transition
        + multipliers[..., None] * is_one
        + found.mode.multipliers[..., None] * step[:, None],
    )


@jax.custom_jvp
def _slope_only(value: Array) -> Any:
    """Zero, with the derivative of `value`, which is therefore not computed unless that is wanted."""
    return jnp.zeros_like(value)


_slope_only.defjvps(lambda tangent, *_: tangent)


def log_evidence(model: StateSpace, is_forward: bool) -> tuple[Array, Guess]:
    """Laplace's approximation of the log-likelihood, or -inf if no mode was found; and the mode.

    Its gradient comes from the conditions that hold at the mode, so the search is not differentiated
    (Kristensen, Nielsen, Berg, Skaug and Bell, TMB: Automatic Differentiation and Laplace Approximation).
    """
    stages = Stages(lax.stop_gradient(model), is_forward)
    found = fit(stages, first_guess(stages) if model.guess is None else stages.model.guess)
    log_densities, chain = Stages(model, is_forward).expand(found.guess)
    slope = _slope_only(log_densities.sum() + _weighted(chain, _weights(stages, found)))
    return log_mass(stages, found) + slope, found.mode


@functools.partial(jax.jit, static_argnames=("is_forward", "count"))
def modes(model: StateSpace, is_forward: bool, count: int) -> tuple[Array, Guess]:
    """`log_mass` and the mode of a search from each of the first `count` starts."""
    stages = Stages(model, is_forward)

    def search(number: Array) -> tuple[Array, Guess]:
        found = fit(stages, first_guess(stages, number))
        return log_mass(stages, found), found.mode

    return lax.map(search, jnp.arange(count))
