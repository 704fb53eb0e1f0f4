"""The paths from which searches for a mode begin.

Each is built step by step, from the best of some random candidates for the noise. The styles differ in how
far they will go to follow the data, so that an outlier is a jump in one and an error in another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.filters.twisted.noise import TILT_UNIT, Noise
from numpyro_smc.filters.twisted.stages import Guess, Stages
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import zero_if_invalid


class _Style(NamedTuple):
    """How one start chooses its noise."""

    reach: Array | float  # of the widest candidate, in standard deviations of the noise
    num_rounds: Array | int  # each of which looks closer around the best so far
    luck: Array | float  # the scale of the random numbers that are added to the candidates' log-densities
    scatter: Array | float  # of the initial state, in its standard deviations


_STYLES = (
    _Style(reach=3.0, num_rounds=1, luck=0.0, scatter=0.0),  # follows the data within reason
    _Style(reach=100.0, num_rounds=6, luck=0.0, scatter=0.0),  # follows it at any cost
    _Style(reach=0.0, num_rounds=1, luck=0.0, scatter=0.0),  # ignores it
    # The others are random, so that they reach different modes.
    _Style(reach=3.0, num_rounds=1, luck=1.0, scatter=1.0),
    _Style(reach=100.0, num_rounds=3, luck=3.0, scatter=1.0),
    _Style(reach=1.0, num_rounds=1, luck=0.0, scatter=1.0),
    _Style(reach=100.0, num_rounds=3, luck=10.0, scatter=2.0),
    _Style(reach=10.0, num_rounds=2, luck=3.0, scatter=2.0),
)
NUM_STYLES = len(_STYLES)
# One more search starts from the mirror image of the best start, in case the data hides a sign.
NUM_STARTS = NUM_STYLES + 1
_NUM_CANDIDATES = 32  # in each round. A start need only lie in a mode's basin, so a few do.
_NARROWEST = 0.02  # of a round's candidates, as a share of its reach. The others' widths lie evenly in logs.
_SHRINKAGE = 0.4  # of the reach, from one round to the next


def first_guess(stages: Stages, number: Array | None = None, side: Array | int = 1) -> Guess:
    """Return the start with this number. The first, which is the default, serves where there is one mode.

    The random numbers have a fixed key, so a start is a function of the model alone. With a `side` of -1 all
    its candidates for the noise are negated.
    """
    times = stages.dynamics.times
    style = _STYLES[0] if number is None else _style_at(number % NUM_STYLES)
    key = random.fold_in(fast_key(random.key(0)), 0 if number is None else number)
    keys = random.split(key, len(times) + 1)

    def without_noise(state: Array) -> Array:
        return jnp.pad(state, (stages.size, 0))

    initial_noise = (1 - stages.one) * (side * style.scatter) * random.normal(keys[-1], (stages.width,))
    if stages.has_tilts:
        initial_noise = initial_noise.at[: stages.first_noise.size].multiply(_units(stages.first_noise))
    first = without_noise(stages.one + initial_noise)
    _, state = stages.first(first)
    # A width of 0 makes the best of the round before a candidate again.
    widths = np.append(0.0, np.geomspace(_NARROWEST, 1.0, _NUM_CANDIDATES - 1))[:, None] * _units(
        stages.noise
    )

    def follow_data(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        time, key = inputs

        def refine(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            _, best_point = best
            draws = random.normal(random.fold_in(key, turn), (_NUM_CANDIDATES, stages.size + 1))
            luck = style.luck * draws[:, 0]
            noise = draws[:, 1:] * widths * (side * style.reach) * _SHRINKAGE**turn
            points = best_point + jnp.pad(noise, [(0, 0), (0, stages.width)])
            log_densities, following = jax.vmap(stages.step, (None, 0))(time, points)
            index = zero_if_invalid(log_densities + luck).argmax()
            return following[index], points[index]

        return lax.fori_loop(0, style.num_rounds, refine, (state, without_noise(state)))

    if number is None and has_one_peak(stages.model):
        # Newton's method finds a single peak from anywhere.
        steps = jnp.tile(without_noise(state), (len(times), 1))
    else:
        state, steps = lax.scan(follow_data, state, (times, keys[:-1]))
    points = jnp.concatenate([first[None], steps, without_noise(state)[None]])
    return Guess(points, jnp.zeros((len(points), stages.width)))


def _units(noise: Noise) -> np.ndarray:
    """Return a moderate step (size,) along each coordinate: a standard deviation, or a tilt of 1."""
    return np.where(noise.is_tilted, 1 / TILT_UNIT, 1.0)


def _style_at(index: Array) -> _Style:
    """Return the style at an index that may be traced."""
    return jax.tree.map(lambda *column: jnp.array(column)[index], *_STYLES)
