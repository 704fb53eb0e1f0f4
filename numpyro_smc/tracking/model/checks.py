"""Checks of a tracking model that need its parameters' values."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, warn, warn_if
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian.kalman import Factored, predict
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take
from numpyro_smc.tracking.model.reading import arrays_of, is_affine, is_faulty, tracking_model_of
from numpyro_smc.tracking.model.reports.rows import too_coarse
from numpyro_smc.tracking.model.timeline import BLURRED, NOTABLE_BLUR, Timeline
from numpyro_smc.tracking.model.variants import Variation, check_rates, check_shares

_FAULTY = (
    "The log-likelihood is NaN, because the traced data of multi_target has times that float32 blurs, an "
    "unknown sensor, or a partly measured row with no density. Call it without jit, to be told which."
)


# In correlations: how far rounding may take a covariance from being symmetric and positive semi-definite.
_COVARIANCE_TOLERANCE = 1e-4
# A measurement is too coarse if its rounding exceeds this share of its noise's standard deviation.
_COARSEST = 0.05
# Two steps of the transition should give the moments of one twice as long, to within this share of them.
_STEP_TOLERANCE = 1e-2


class _Samples(NamedTuple):
    """The model's functions in one variant, evaluated at a typical state and a typical gap between rows."""

    covariances: dict[str, Array]  # those of the birth and the transition, and the observation's in each row
    moments: list[tuple[Array, Array]]  # a mean and a covariance, each after one long step and two short ones
    sizes: Array  # (M, p), the absolute values of the measurements
    newborn_variances: Array  # (M, p), the variances of a newborn's next measurement
    variation: Variation | None


class _FirstSteps(NamedTuple):
    """The model's functions in one variant, a typical gap after a birth at each row."""

    states: Array  # (M, d), the newborns' means
    is_undefined: dict[str, Array]  # (M,) for each function, whether it or its slope is not finite there
    chances: Array  # (M,), the probabilities of detection; 0 for a row that can start no target


def _typical_gap(timeline: Timeline) -> Array:
    span = timeline.gap(0, -1)
    return jnp.where(span > 0, span / jnp.maximum(timeline.instant[-1], 1), 1.0)


@functools.partial(jax.jit, static_argnames="rule")
def _first_steps(model: StateSpace, rule: str | Rule, variant: Array) -> _FirstSteps:
    tracking = tracking_model_of(model, rule).assuming(variant)
    rows = jnp.arange(tracking.timeline.size)
    gaps = jnp.full(len(rows), _typical_gap(tracking.timeline))
    newborn, log_density = tracking.newborn(rows)
    can_start = tracking.is_present & jnp.isfinite(log_density)
    motion = tracking.motion(newborn.state, gaps, rows)
    lines = {"transition": motion, "observation": tracking.sensor(predict(newborn.state, motion), rows)}
    is_undefined = {
        name: can_start & ~jnp.isfinite(jnp.vstack([part.reshape(-1, len(rows)) for part in line])).all(0)
        for name, line in lines.items()
    }
    chances = 0.0 if tracking.view is None else tracking.view.chance(newborn, gaps, rows, rows % 2 > 0)
    is_lost = tracking.is_present & jnp.isnan(newborn.state.mean).any(0)
    is_undefined["observation"] |= is_lost
    states = jnp.where(is_lost, tracking.birth.mean, newborn.state.mean)
    return _FirstSteps(states.T, is_undefined, jnp.where(can_start, chances, 0.0))


@jax.jit
def _evaluate(model: StateSpace, variant: Array) -> _Samples:
    tracking = tracking_model_of(model, "cubature").assuming(variant)  # a rule that needs no derivative
    gap = _typical_gap(tracking.timeline)[None]
    rows = tracking.rows
    every = jnp.arange(tracking.timeline.size)
    is_measured = jnp.ones(rows.values.shape, bool) if rows.is_measured is None else rows.is_measured
    kept = is_measured & rows.is_present
    _, noise = tracking.observed(tracking.birth.mean[:, 0 * every], every)
    _, birth = arrays_of(model)
    first = rows.is_present.argmax(keepdims=True)
    mode = take(tracking.mode_of(first), 0)
    _, process_noise = tracking.functions.transition(
        tracking.birth.mean[:, 0], gap[0], take(rows.entries, first[0]), mode
    )
    covariances = {
        "birth": birth.cov,
        "transition": process_noise[..., None],
        "observation": jnp.where(kept[:, None] & kept, noise, 0.0),
    }
    offset = jnp.sqrt(jnp.diag(birth.cov[..., 0]))[:, None]
    known = Factored(tracking.birth.mean + offset, 0 * tracking.birth.root)
    at_once = tracking.moved(known, 2 * gap, first)
    in_two = tracking.moved(tracking.moved(known, gap, first), gap, first)
    newborn = take(tracking.moved(tracking.birth, gap, first), 0 * every)
    variances = predict(newborn, tracking.sensor(newborn, every)).cov.diagonal()
    moments = [(at_once.mean, in_two.mean), (at_once.cov, in_two.cov)]
    sizes = jnp.abs(rows.values.T)
    return _Samples(covariances, moments, sizes, variances, tracking.variation)


def check_tracking_model(model: StateSpace, rule: str | Rule) -> None:
    """Raise for functions and numbers that are invalid. Warn if the transition is no discretisation."""
    if not is_concrete(model):
        timeline, _ = arrays_of(model)
        warn_if(timeline.blur() > NOTABLE_BLUR, BLURRED)
        warn_if(is_faulty(model), _FAULTY)
        return
    facts = model.program.tracking
    affine = is_affine(model)
    for variant in np.arange(max(facts.num_modes, 1) * max(facts.num_components, 1), dtype=np.int32)[:, None]:
        with eval_context():
            _check_samples(model, jax.device_get(_evaluate(model, variant)), affine)
            # An affine function is finite everywhere or nowhere, which the samples show.
            if facts.has_view or not affine:
                _check_first_steps(model, jax.device_get(_first_steps(model, rule, variant)))


def _check_first_steps(model: StateSpace, steps: _FirstSteps) -> None:
    """Raise where a function fails for a newborn. The filter would take all its reports for clutter."""
    for name in ("transition", "observation"):
        if steps.is_undefined[name].any():
            raise _undefined(name, f"at the state {steps.states[steps.is_undefined[name].argmax()].tolist()}")
    is_invalid = ~((steps.chances >= 0) & (steps.chances <= 1))
    if is_invalid.any():
        row = is_invalid.argmax()
        raise ModelError(
            f"The function for detection_prob gives {steps.chances[row]} near the state "
            f"{steps.states[row].tolist()}. It must give a probability, between 0 and 1."
        )


def _undefined(name: str, place: str) -> ModelError:
    return ModelError(
        f"`{name}` or its derivative is NaN or infinite {place}, so no track could go on. Make it finite "
        "there. A turn that divides by its rate fails at 0, and smc.tracking.coordinated_turn does not."
    )


def _check_samples(model: StateSpace, samples: _Samples, affine: bool) -> None:
    if samples.variation is not None:
        check_rates(samples.variation.rates)
        check_shares("initial", samples.variation.initial)
        check_shares("weights", samples.variation.weights)
    (mean, _), _ = samples.moments
    if affine and not np.isfinite(mean).all():
        raise _undefined("transition", "at every state")
    for name, batch in samples.covariances.items():
        _check_covariances(model, name, batch)
    _check_precision(samples)
    agree = (np.abs(one - two).max() <= _STEP_TOLERANCE * np.abs(one).max() for one, two in samples.moments)
    if affine and not model.program.tracking.transition_reads_rows and not all(agree):
        warn(
            "Two steps of `transition` differ from one step that is twice as long. A target moves in one "
            "step from each of its measurements to the next, so the transition should hold for any dt, as "
            "smc.tracking.constant_velocity does."
        )


def _check_covariances(model: StateSpace, name: str, batch: np.ndarray | Array) -> None:
    """Raise unless all matrices (d, d, B) are symmetric and positive semi-definite."""
    cov = np.moveaxis(np.asarray(batch), -1, 0)
    scale = np.sqrt(np.abs(batch.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = np.nan_to_num(cov / scale[:, None] / scale[..., None], nan=-1.0)
    is_valid = (np.abs(correlation - correlation.swapaxes(1, 2)) < _COVARIANCE_TOLERANCE).all((1, 2))
    is_valid &= np.linalg.eigvalsh(correlation).min(1) > -_COVARIANCE_TOLERANCE
    if is_valid.all():
        return
    first = is_valid.argmin()
    timeline, _ = arrays_of(model)
    row = f" for row {timeline.order[first]}" if name == "observation" else ""
    raise ModelError(
        f"The covariance of `{name}` is not symmetric and positive semi-definite{row}: "
        f"{cov[first].tolist()}. Give a covariance, not its Cholesky factor, and check the parameters."
    )


def _check_precision(samples: _Samples) -> None:
    """Raise if rounding would swamp the observation noise, in the data or in a newborn's Kalman update."""
    noise = samples.covariances["observation"].diagonal()
    eps = np.finfo(samples.sizes.dtype).eps
    is_coarse = ((noise > 0) & (samples.sizes * eps > _COARSEST * np.sqrt(noise))).any(0)
    if is_coarse.any():
        column = is_coarse.argmax()
        raise too_coarse(column, samples.sizes[:, column].max())
    is_swamped = (noise > 0) & (samples.newborn_variances * (factors.DOUBTFUL * eps) ** 2 > noise)
    has_unmeasured_part = len(samples.covariances["birth"]) > noise.shape[1]
    if has_unmeasured_part and is_swamped.any():
        raise ModelError(
            "`birth` is so much wider than the observation noise that floats of this width lose accuracy in "
            "the Kalman filter. Narrow it, or call numpyro.enable_x64() first."
        )
