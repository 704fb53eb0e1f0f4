"""An exact chain that is made of independent proposals, as systematic resampling of an endless sample.

Draw positions x from q, run the filter at each, and give it the length

    l(x) = estimate of the posterior at x / (q(x) evidence rate).

Lay these lengths end to end, and let the chain be the draw that lies under each whole number. A draw is then
met in proportion to its length, so the chain follows the posterior, whatever stands for the evidence. If that
is right, an iteration takes `rate` proposals on average. Metropolis and Hastings would reject a share of
the proposals at random. Here one is left out, or repeated, only as far as its weight demands.

The state is a draw and the share of its length that still lies ahead. An iteration that would need too many
proposals stays where it is and turns round, which keeps the chain exact.

No proposal depends on the chain, so Python can make them beforehand, side by side: see `Supply`.

Reference: Sahu and Zhigljavsky, Self-Regenerative Markov Chain Monte Carlo with Adaptation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import ndtr

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.filters.trials.runs import Runs
from numpyro_smc.filters.trials.starts import ChainStart, climbed, digest_of
from numpyro_smc.filters.trials.trend import Trend, fitted_trend, flat_trend
from numpyro_smc.mcmc.renewal.students import DEGREES, Numbers
from numpyro_smc.mcmc.renewal.survey import Survey, survey
from numpyro_smc.mcmc.renewal.warping import Warped, drawn_from
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import fast_key, neighbour
from numpyro_smc.particles.trees import rows_of, where
from numpyro_smc.progress import report

MAX_TRIES = 16  # proposals in one iteration
_MAX_RATE = 2.0  # Up to this, an iteration takes as many proposals as make one effective draw.
_WARMUP_PACE = 4  # times fewer proposals are made in warm-up, whose work the survey has done
_MAX_LOG_LENGTH = 30.0  # keeps a length finite. No chain would ever pass one so long.
_NUM_REPEATS = 16  # runs at the peak, which show the filter's noise
_MAX_NOISE = 2.0
_NEGLECTED = 4.0  # the log of a start's weight, beyond the noise, which shows that it lies on another peak
_GOOD_DEPTH = 3.0  # nats below the peak, plus 1 for each parameter, down to which the path's modes are learnt
_RUNS_PER_SLOPE = 4
_BLOCK = 256  # positions are drawn so many at a time, so that they do not depend on how they are asked for


class Renewal(NamedTuple):
    """What the chain needs beside its point. Only the last two fields change."""

    density: Warped  # q
    log_unit: Array  # the log of the evidence times the rate
    rate: Array
    digest: Numbers  # (32,), of the model's numbers, for which alone the evidence holds
    trend: Trend | None  # of the guess from which the filter searches
    ahead: Array  # the share of the point's length that the chain has yet to cross
    num_proposals: Numbers  # so far. Each has the key that belongs to its number.


def surveyed(
    model: StateSpace, algorithm: Algorithm, with_path: bool, key: Array, start: ChainStart
) -> tuple[Survey | None, Runs]:
    """Return the survey around a chain's start, and the runs, which know where searches should begin.

    There is no survey if it fails, or if it leaves out a start that another chain may have.
    """
    report("Fitting a proposal to the posterior")
    first = start.choices[0]
    runs = Runs(model, with_path, key, first.guess)
    peak = climbed(runs, algorithm, np.asarray(first.position), np.asarray(start.draws))
    runs.trend = None if runs.guess is None else flat_trend(len(peak.position), runs.guess)
    repeats = runs.points(algorithm, np.tile(peak.position, (_NUM_REPEATS, 1))).log_posterior
    noise = min(float(repeats.std()), _MAX_NOISE) if np.isfinite(repeats).all() else _MAX_NOISE

    def measure(positions: np.ndarray) -> np.ndarray:
        points = runs.points(algorithm, positions)
        size = len(peak.position)
        is_good = points.log_posterior > peak.heights.log_posterior - size - _GOOD_DEPTH
        if points.guess is not None and is_good.sum() > _RUNS_PER_SLOPE * size:
            runs.guess, runs.trend = fitted_trend(positions[is_good], rows_of(points.guess, is_good))
        return np.asarray(points.log_posterior)

    found = survey(measure, peak.position, peak.steps / 2, noise, _generator(key))
    if found is not None:
        starts = jax.tree.map(lambda *leaves: np.stack(leaves), *start.choices)
        log_weights = starts.log_posterior - found.proposal.log_density(starts.position) - found.log_evidence
        if log_weights.max() > _NEGLECTED + 2 * noise:
            found = None
    return found, runs


def first_renewal(model: StateSpace, found: Survey, trend: Trend | None) -> Renewal:
    """Return the chain's part of a first state."""
    rate = 1 / max(found.efficiency, 1 / _MAX_RATE)
    numbers = found.proposal, found.log_evidence + math.log(rate), rate, 0.5
    density, log_unit, rate, ahead = jax.tree.map(
        lambda one: np.asarray(one, jnp.result_type(float)), numbers
    )
    return Renewal(density, log_unit, rate, _digest(model), trend, ahead, np.int32(0))


def is_for(renewal: Renewal, model: StateSpace) -> bool:
    """Tell whether the survey was of this model and these data. A batch of chains has one answer."""
    return bool((np.asarray(renewal.digest) == _digest(model)).all())


def advance(
    renewal: Renewal, current: Point, proposal: Callable[[Array], Point], is_warming_up: Array
) -> tuple[Renewal, Point, Array, Array]:
    """Make one iteration, given the function from its number to each proposal.

    :returns: the new `Renewal`, the new point, the probability of leaving the old one, and whether it did.
    """
    log_pace = jnp.where(is_warming_up, math.log(_WARMUP_PACE), 0.0)

    def length_of(point: Point) -> Array:
        log_length = (
            point.log_posterior - renewal.log_unit - renewal.density.log_density(point.position[None])[0]
        )
        return jnp.exp(jnp.minimum(jnp.nan_to_num(log_length, nan=-jnp.inf) + log_pace, _MAX_LOG_LENGTH))

    def is_short(walk: tuple[Array, Point, Array, Array]) -> Array:
        number, _, _, left = walk
        return (left <= 0) & (number < renewal.num_proposals + MAX_TRIES)

    def lay_next(walk: tuple[Array, Point, Array, Array]) -> tuple[Array, Point, Array, Array]:
        number, _, _, left = walk
        point = proposal(number)
        length = length_of(point)
        return number + 1, point, length, left + length

    old_length = length_of(current)
    first = renewal.num_proposals, current, old_length, renewal.ahead * old_length - 1
    number, point, length, left = lax.while_loop(is_short, lay_next, first)
    has_landed = left > 0
    has_moved = has_landed & (number > renewal.num_proposals)
    renewal = renewal._replace(
        ahead=jnp.where(has_landed, left / length, 1 - renewal.ahead), num_proposals=number
    )
    return renewal, where(has_landed, point, current), jnp.minimum(1 / old_length, 1.0), has_moved


def traced_proposal(
    renewal: Renewal, key: Array, run: Callable[[Array, Array], Point], number: Array
) -> Point:
    """Return the proposal with this number, given the function that runs the filter with a key."""
    key = fast_key(random.fold_in(key, number))
    # One draw serves all, because each takes long to compile.
    normals = random.normal(key, (1, 1 + DEGREES + len(renewal.density.warp.centre)))
    return run(neighbour(key, 1), renewal.density.draws(ndtr(normals[:, 0]), normals[:, 1:])[0])


class Stock(NamedTuple):
    """Proposals that were made beforehand."""

    points: Point  # stacked, and padded to one length
    first: Numbers  # the number of the first
    end: Numbers  # that after the last

    def proposal(self, number: Array) -> Point:
        """Return the proposal with this number."""
        return rows_of(self.points, number - self.first)

    def suffices(self, renewal: Renewal) -> Array:
        """Tell whether there are enough for any next iteration."""
        return renewal.num_proposals + MAX_TRIES <= self.end


class Supply:
    """Makes one chain's proposals from Python, by the programs that the pilot has compiled.

    :param runs: with the chain's key and guess.
    """

    def __init__(self, runs: Runs, algorithm: Algorithm, renewal: Renewal) -> None:
        self.runs = runs
        self.algorithm = algorithm
        self.density = jax.tree.map(lambda leaf: np.asarray(leaf, float), renewal.density)
        self.runs.trend = jax.device_get(renewal.trend)
        self.runs.num_runs = int(renewal.num_proposals)
        self.generator = _generator(runs.key, self.runs.num_runs)
        self.positions = np.zeros(
            (0, len(self.density.warp.centre))
        )  # that are drawn, and wait for their runs
        self.stock: Stock | None = None

    def for_iterations(self, renewal: Renewal, count: int, most: int, is_warming_up: bool) -> Stock:
        """Return the proposals that `count` iterations will probably need, with room for `most`."""
        first = int(renewal.num_proposals)
        num_left = self.runs.num_runs - first
        rate = float(renewal.rate) / (_WARMUP_PACE if is_warming_up else 1)
        num_new = math.ceil(count * rate) + MAX_TRIES - num_left
        if self.stock is not None and num_new <= 0:
            return self.stock
        while len(self.positions) < num_new:
            self.positions = np.concatenate(
                [self.positions, drawn_from(self.density, self.generator, _BLOCK)]
            )
        positions, self.positions = np.split(self.positions, [num_new])
        parts = [self.runs.points(self.algorithm, positions)._replace(guess=None)]
        if self.stock is not None:
            parts.insert(
                0,
                rows_of(
                    self.stock.points, slice(first - self.stock.first, self.stock.end - self.stock.first)
                ),
            )
        room = math.ceil(most * _MAX_RATE) + MAX_TRIES

        def joined(*leaves: np.ndarray) -> np.ndarray:
            padding = np.empty((room - num_left - num_new, *leaves[0].shape[1:]), leaves[0].dtype)
            return np.concatenate([*leaves, padding])

        self.stock = Stock(jax.tree.map(joined, *parts), np.int32(first), np.int32(self.runs.num_runs))
        return self.stock


def _generator(key: Array, *others: int) -> np.random.Generator:
    return np.random.default_rng([*np.asarray(random.key_data(key)).tolist(), *others])


def _digest(model: StateSpace) -> np.ndarray:
    return np.frombuffer(digest_of(model), np.uint8)
