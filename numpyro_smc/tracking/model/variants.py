"""Modes of motion and components of the noise, which are drawn along with the associations.

Each row of a target has a variant: its mode times the number of components, plus its component. Given the
variants of its rows, a linear Gaussian target is linear and Gaussian still.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.gaussian.rules import NoisyFunction

_TOLERANCE = 1e-4  # how far rounding may take a sum of probabilities from one, or one of rates from zero
# Time is halved until at most so many jumps are expected, and then so many terms reach float64's precision.
_MOST_JUMPS = 1.0
_NUM_TERMS = 18
_MOST_HALVINGS = 100


@dataclass(frozen=True)
class SwitchingMotion:
    """A transition with modes. `switching` describes its fields."""

    transitions: tuple[NoisyFunction, ...]
    rates: Any
    initial: Any


@dataclass(frozen=True)
class ReportMixture:
    """An observation with components. `mixture` describes its fields."""

    observations: tuple[NoisyFunction, ...]
    weights: Any


def switching(
    transitions: Sequence[NoisyFunction], rates: ArrayLike, initial: ArrayLike | None = None
) -> SwitchingMotion:
    """A `transition` for targets that change between n modes, such as cruising and turning.

    From one measurement of a target to the next its mode moves by `expm(rates * dt)`, and the transition of
    the new mode covers that gap. Samples hold each row's mode as `"c_mode"`, with -1 for clutter.

    :param transitions: one for each mode, all on the same state.
    :param rates: (n, n). Entry (i, j) is the rate of going from mode i to mode j, and each row sums to zero.
        Rates of zero make fixed classes.
    :param initial: (n,), the probabilities of the modes at a target's first measurement; equal by default.

    Reference: Li and Jilkov, Survey of Maneuvering Target Tracking, Part V: Multiple-Model Methods.
    """
    count = len(_functions("switching", transitions))
    rates = _numbers("rates", rates, (count, count))
    initial = _numbers("initial", np.full(count, 1 / count) if initial is None else initial, (count,))
    if is_concrete(rates):
        check_rates(rates)
    if is_concrete(initial):
        check_shares("initial", initial)
    return SwitchingMotion(tuple(transitions), rates, initial)


def mixture(observations: Sequence[NoisyFunction], weights: ArrayLike) -> ReportMixture:
    """An `observation` for outliers and heavy tails: each report comes from one of C components.

    Reports choose independently. Samples hold each row's choice as `"c_component"`, with -1 for clutter.

    :param observations: one for each component, all with measurements of the same length.
    :param weights: (C,), the probabilities of the components.

    Reference: Masreliez, Approximate Non-Gaussian Filtering with Linear State and Observation Relations.
    """
    weights = _numbers("weights", weights, (len(_functions("mixture", observations)),))
    if is_concrete(weights):
        check_shares("weights", weights)
    return ReportMixture(tuple(observations), weights)


def _functions(name: str, given: Any) -> Sequence[NoisyFunction]:
    if not isinstance(given, list | tuple) or not given or not all(map(callable, given)):
        raise ModelError(f"{name} takes a list of plain functions, and cannot be nested.")
    return given


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    array = np.asarray(value, float) if is_concrete(value) else jnp.asarray(value, float)
    if array.shape != shape:
        raise ModelError(f"{name} has shape {array.shape}, but {shape[0]} functions need {shape}.")
    return array


def check_rates(rates: np.ndarray | Array) -> None:
    """Raise unless `rates`, (n, n), generate a Markov chain."""
    leaving = rates - np.diag(np.diag(rates))
    is_balanced = np.abs(rates.sum(1)) <= _TOLERANCE * np.abs(rates).sum(1)
    if not ((leaving >= 0).all() and is_balanced.all() and np.isfinite(rates).all()):
        raise ModelError(
            f"The rates of switching are {rates.tolist()}. Give rates, not probabilities: none below zero "
            "off the diagonal, and on it minus the sum of the rest of its row."
        )


def check_shares(name: str, shares: np.ndarray | Array) -> None:
    """Raise unless each column of `shares` holds probabilities."""
    if not ((shares >= 0).all() and (np.abs(shares.sum(0) - 1) < _TOLERANCE).all()):
        raise ModelError(f"{name} must be probabilities that sum to one, not {shares.T.squeeze().tolist()}.")


class Variation(NamedTuple):
    """The law of the variants. A model has one only if it has modes or components."""

    initial: Array  # (n,), the probabilities of a target's first mode
    rates: Array  # (n, n)
    weights: Array  # (C, S), the probabilities of the components, by sensor or in one column for all

    @property
    def num_modes(self) -> int:
        return len(self.initial)

    @property
    def num_components(self) -> int:
        return len(self.weights)

    def mode_of(self, variants: Array) -> Array:
        return variants // self.num_components

    def weights_of(self, sensors: Array) -> Array:
        """The probabilities (C, B) of the components for rows of these sensors."""
        return self.weights[:, jnp.minimum(sensors, self.weights.shape[1] - 1)]

    def modes_after(self, modes: Array | None, elapsed: Array) -> Array:
        """The probabilities (n, B) of the modes a time `elapsed` after `modes`, or at a birth for None."""
        if modes is None or self.num_modes == 1:
            return jnp.broadcast_to(self.initial[:, None], (self.num_modes, len(elapsed)))
        moves = _exponential(self.rates, elapsed)
        return sum(jnp.where(modes == mode, row, 0.0) for mode, row in enumerate(moves))  # type: ignore[return-value]

    def log_prob(self, modes: Array, variants: Array, sensors: Array) -> Array:
        """The log-probability (B,) of the rows' variants, given the probabilities (n, B) of their modes."""
        mode, component = jnp.divmod(variants, self.num_components)
        return jnp.log(_picked(modes, mode)) + jnp.log(_picked(self.weights_of(sensors), component))

    def likeliest(self, sensors: Array) -> Array:
        """Variants (M,) that are possible for any association."""
        variants = self.initial.argmax() * self.num_components + self.weights_of(sensors).argmax(0)
        return variants.astype(jnp.int32)


def _picked(options: Array, index: Array) -> Array:
    """From each column of `options`, the entry at its `index`. Either may have a batch of one."""
    return sum(jnp.where(index == number, row, 0.0) for number, row in enumerate(options))  # type: ignore[return-value]


def _exponential(rates: Array, elapsed: Array) -> Array:
    """The matrices `expm(rates * elapsed)`, (n, n, B), by uniformisation and squaring.

    Jumps come at one pace, and each moves by a stochastic matrix. No term is negative, so that small
    probabilities keep their precision, and a rate of zero gives exactly zero.
    """
    size = len(rates)
    fastest = lax.stop_gradient(jnp.abs(rates).max())
    pace = jnp.where(fastest > 0, fastest, 1.0)
    jump = jnp.eye(size) + rates / pace

    def next_power(power: Array, _: None) -> tuple[Array, Array]:
        return (power[:, :, None] * jump).sum(1), power

    _, powers = lax.scan(next_power, jnp.eye(size), length=_NUM_TERMS)
    expected = pace * jnp.abs(elapsed)
    halvings = jnp.ceil(jnp.log2(lax.stop_gradient(expected) / _MOST_JUMPS))
    halvings = jnp.clip(jnp.nan_to_num(halvings), 0, _MOST_HALVINGS)
    expected /= jnp.exp2(halvings)
    series = jnp.zeros(())
    for order in reversed(range(_NUM_TERMS)):
        series = series * expected + powers[order, ..., None] / float(math.factorial(order))

    def squared(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, left = loop
        square = (matrices[:, :, None] * matrices).sum(1)
        return jnp.where(left > 0, square / square.sum(1, keepdims=True), matrices), left - 1

    start = series / series.sum(1, keepdims=True), halvings
    matrices, _ = lax.while_loop(lambda loop: (loop[1] > 0).any(), squared, start)
    return matrices


def variation_of(transition: Any, observations: Sequence[Any]) -> Variation | None:
    """The `Variation` of a user's `transition` and observations by sensor, or None if they are plain."""
    has_modes = isinstance(transition, SwitchingMotion)
    if not has_modes and not any(isinstance(one, ReportMixture) for one in observations):
        return None
    shares = [one.weights if isinstance(one, ReportMixture) else np.ones(1) for one in observations]
    count = max(map(len, shares))
    weights = jnp.stack([jnp.pad(jnp.asarray(own), (0, count - len(own))) for own in shares], 1)
    if not has_modes:
        return Variation(jnp.ones(1), jnp.zeros((1, 1)), weights)
    return Variation(jnp.asarray(transition.initial), jnp.asarray(transition.rates), weights)
