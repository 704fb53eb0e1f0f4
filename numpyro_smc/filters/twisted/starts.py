"""The paths from which searches for a mode begin.

Each is built step by step, from the best of some random candidates for the noise. The styles differ in how
far they will go to follow the data, so that an outlier is a jump in one and an error in another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.filters.twisted.stages import Guess, Stages
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import zero_if_invalid


class _Style(NamedTuple):
    reach: Array | float  # of the widest candidate, in standard deviations of the noise
    num_rounds: Array | int  # each of which looks closer around the best so far
    luck: Array | float  # the scale of the random numbers that are added to the scores
    scatter: Array | float  # of the initial state, in its standard deviations


_STYLES = (
    _Style(3.0, 1, 0.0, 0.0),  # follows the data within reason
    _Style(100.0, 6, 0.0, 0.0),  # follows it at any cost
    _Style(0.0, 1, 0.0, 0.0),  # ignores it
    _Style(3.0, 1, 1.0, 1.0),
    _Style(100.0, 3, 3.0, 1.0),
    _Style(1.0, 1, 0.0, 1.0),
    _Style(100.0, 3, 10.0, 2.0),
    _Style(10.0, 2, 3.0, 2.0),
)
NUM_STYLES = len(_STYLES)
_NUM_CANDIDATES = 32
_NARROWEST = 0.02  # of a round's candidates, as a share of its reach
_SHRINKAGE = 0.4  # of the reach, from one round to the next


def first_guess(stages: Stages, number: Array | None = None) -> Guess:
    """The start with this number. The first, which is the default, serves where there is one mode."""
    times = stages.dynamics.times
    margin = (stages.size, 0)
    style = _STYLES[0]
    key = fast_key(random.key(0))
    if number is not None:
        style = _Style(*(jnp.array(column)[number % NUM_STYLES] for column in zip(*_STYLES, strict=True)))
    keys = random.split(random.fold_in(key, 0 if number is None else number), len(times) + 1)
    first = jnp.pad(
        stages.one + (1 - stages.one) * style.scatter * random.normal(keys[-1], (stages.width,)), margin
    )
    state = stages.first(first)[1]
    # The first candidate is the best of the round before.
    widths = np.append(0.0, np.geomspace(_NARROWEST, 1.0, _NUM_CANDIDATES - 1))[:, None]

    def follow_data(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        def refine(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            draws = random.normal(random.fold_in(inputs[1], turn), (_NUM_CANDIDATES, stages.size + 1))
            noise = draws[:, 1:] * widths * style.reach * _SHRINKAGE**turn
            points = best[1] + jnp.pad(noise, [(0, 0), (0, stages.width)])
            scores, following = jax.vmap(stages.step, (None, 0))(inputs[0], points)
            index = zero_if_invalid(scores + style.luck * draws[:, 0]).argmax()
            return following[index], points[index]

        return lax.fori_loop(0, style.num_rounds, refine, (state, jnp.pad(state, margin)))

    if number is None and has_one_peak(stages.model):
        steps = jnp.tile(jnp.pad(state, margin), (len(times), 1))
    else:
        state, steps = lax.scan(follow_data, state, (times, keys[:-1]))
    points = jnp.concatenate([first[None], steps, jnp.pad(state, margin)[None]])
    return Guess(points, jnp.zeros((len(points), stages.width)))
