"""Where a chain should start.

`find_start` searches for the highest peaks once for each model and algorithm, and each chain then starts at a
random point near one of them.
"""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc._private import eval_context
from numpyro_smc.compiling import compiled
from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.points import Point, evaluate
from numpyro_smc.filters.trials.runs import Runs
from numpyro_smc.filters.trials.search import (
    NUM_CANDIDATES,
    Effort,
    Heights,
    Peak,
    Search,
    affordable_scan,
    rough_coordinates,
)
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import where
from numpyro_smc.progress import report

MAX_STARTS = 500  # So many positions are tried before a chain is said to have no possible start.
_NUM_SHARED = 32  # So many starts are found beforehand for chains whose keys are traced.
_RIVAL = 5.0  # Chains also start on peaks that are at most this far below the highest.
_WIDTH = 4.0  # The draws that set a chain's first proposal spread over at most so many of a peak's steps.
_BOX = 2.0  # Candidates near the origin lie between minus and plus this, as NumPyro's own starts do.
_BEYOND_BOX = 2.001  # This is a little more, so that the logit of such a candidate is finite.
_SCATTER = 0.5  # A chain starts within this share of a peak's steps from its top.
_SHRINKAGE = 0.9  # Each attempt after the first `_NUM_SHARED` multiplies that share by this.
# A chain needs only to get near: its warm-up does the rest.
_EFFORT = Effort(least_gain=1.0, max_climb_runs=600, max_climbs=4, spare_runs=120, max_scan_points=0)
_SPARING_EFFORT = _EFFORT._replace(max_climb_runs=32, max_climbs=1)


class ChainStart(NamedTuple):
    """Where one chain begins."""

    point: Point  # Its `log_posterior` is -inf if nothing was possible.
    draws: Array | np.ndarray  # Positions (S, d) that spread as a first proposal may.
    # The point as NumPy arrays, or under a traced key all that it may be. Traced data gives none.
    choices: list[Point]
    peaks: Sequence[np.ndarray] = ()  # The positions of those that a search found to be about as high.


@compiled(is_brief=True)
def candidates(
    model: StateSpace, key: Array, given: Mapping[str, Array], is_central: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the positions from which a search may start, and what it needs to know of the prior.

    They come in turn from the prior, which knows each parameter's scale, and from near the origin, which is
    the better guess under a very vague prior.

    :return: the positions (MAX_STARTS, d); as many draws from the prior, with logistic ones standing in where
        it gives none; the same draws without stand-ins; and which coordinates (d,) are `given`.
    """
    space = ParameterSpace(model)
    prior_key, box_key = random.split(fast_key(key))
    # A loop compiles faster than a batch where a prior is drawn by rejection.
    drawn = lax.map(lambda one: space.position(space.draw(one)), random.split(prior_key, MAX_STARTS))
    near_origin = random.uniform(box_key, drawn.shape, minval=-_BOX, maxval=_BOX)
    attempts = jnp.arange(MAX_STARTS)[:, None]
    # The mean of several draws lies near the middle of the prior.
    count = MAX_STARTS // NUM_CANDIDATES
    means = drawn[: count * NUM_CANDIDATES].reshape(NUM_CANDIDATES, count, space.size).mean(1)
    chosen = jnp.where(
        is_central & (attempts < NUM_CANDIDATES), means[attempts[:, 0] % NUM_CANDIDATES], drawn
    )
    positions = jnp.where(jnp.isfinite(chosen) & (attempts % 2 == 0), chosen, near_origin)
    is_given = space.position({name: jnp.float32(name in given) for name in space.names}) > 0
    positions = jnp.where(is_given, space.position({**space.origin, **given}), positions)
    stand_ins = jnp.log((_BEYOND_BOX + near_origin) / (_BEYOND_BOX - near_origin))
    return positions, jnp.where(jnp.isfinite(drawn), drawn, stand_ins), drawn, is_given


def find_start(
    model: StateSpace,
    algorithm: Algorithm,
    key: Array,
    given: Mapping[str, Array],
    with_path: bool,
    is_central: bool,
    suggested: Array | None = None,
) -> ChainStart:
    """Return a start near the highest peak.

    :param given: unconstrained values that some parameters keep.
    :param is_central: whether the first candidates lie near the middle of the prior. From a draw that fits
        by chance, a climb may lead to a minor mode, such as one with two regimes swapped.
    :param suggested: positions (K, d), of which the first that is possible is taken, with no search.
    """
    if not is_concrete((model, given, suggested)):
        return _traced_start(model, algorithm, key, given, with_path, is_central, suggested)
    # Chains whose keys are traced each take one of several starts that are found beforehand.
    is_shared = not is_concrete(key)
    with eval_context():
        runs = Runs(model, with_path, random.key(0) if is_shared else key)
        if suggested is None:
            found = _searched(_Request(model, algorithm, dict(given), with_path, is_central))
            positions = _scattered(found, runs.key)
            draws = found.draws
            runs.guess = found.guess
            peaks = [peak.position for peak in found.rivals]
        else:
            _, draws, _, _ = candidates(model, runs.key, given, is_central)
            positions = np.resize(suggested, draws.shape)
            peaks = []
        points = runs.possible(algorithm, positions, _NUM_SHARED if is_shared else 1)
        if len(points) == 1:
            return ChainStart(jax.device_put(points[0]), jax.device_put(draws), points, peaks)
    number = random.randint(key, (), 0, len(points))
    point = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves))[number], *points)
    # The draws were made outside the trace, and a survey needs their numbers.
    return ChainStart(point, draws, points, peaks)


def prepare_search(runs: Runs, algorithm: Algorithm, given: Mapping[str, Array], is_central: bool) -> None:
    """Begin to compile, side by side, the programs that `find_start` will call."""
    positions, *_ = candidates.ahead(runs.model, runs.key, dict(given), is_central)
    runs.prepare(algorithm, positions.shape[1])


def climbed(runs: Runs, algorithm: Algorithm, position: np.ndarray, draws: np.ndarray) -> Peak:
    """Return the peak that lies uphill from a position, given the `draws` of a `ChainStart`."""
    is_free = np.ones(len(position), bool)
    search = Search(functools.partial(runs.heights, algorithm), draws, is_free, ~is_free, _EFFORT)
    return search.climb(position.astype(float))


def digest_of(tree: Any) -> bytes:
    """Return a hash of all the numbers in a pytree."""
    digest = hashlib.sha256()
    with eval_context():  # Parallel chains begin under a trace.
        for leaf in jax.tree.leaves(jax.device_put(tree)):
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.digest()


class _Request:
    """What a search depends on. Requests are equal if all their numbers are."""

    def __init__(
        self, model: StateSpace, algorithm: Algorithm, given: Sites, with_path: bool, is_central: bool
    ) -> None:
        self.arguments = model, algorithm, given, with_path, is_central
        numbers = jax.tree.structure((model, given)), digest_of((model, given)), jnp.result_type(float)
        self.identity = numbers, algorithm, with_path, is_central

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Request) and self.identity == other.identity


class _Found(NamedTuple):
    """The outcome of a search."""

    rivals: list[Peak]  # The highest peaks, or one candidate if there are none.
    draws: np.ndarray  # Draws (S, d) from the prior, made narrower where the highest peak is narrow.
    num_attempts: int  # How many starts are worth trying around the peaks.
    guess: Any = None  # The path's mode at the highest position, if the filter searches for it.


@functools.lru_cache(maxsize=4)
def _searched(request: _Request) -> _Found:
    """Search for peaks with a fixed key, so that a pilot and all the chains after it share one search."""
    model, algorithm, given, with_path, is_central = request.arguments
    runs = Runs(model, with_path, random.key(0))
    report("Compiling the filters")
    prepare_search(runs, algorithm, given, is_central)
    positions, draws, drawn, is_given = jax.device_get(candidates(runs.model, runs.key, given, is_central))
    unmoved = [Peak(positions[0], np.zeros(len(is_given)), Heights(-np.inf, -np.inf))]
    if is_given.all():
        return _Found(unmoved, draws, MAX_STARTS)
    space = ParameterSpace(model)
    effort = _EFFORT._replace(max_scan_points=affordable_scan(model, algorithm))
    if algorithm.capabilities.is_costly:
        effort = _SPARING_EFFORT

    def measure(position: np.ndarray) -> Heights:
        heights = runs.heights(algorithm, position)
        report("Looking for the posterior's peaks")
        return heights

    search = Search(measure, draws, ~is_given, rough_coordinates(space), effort)
    peaks = search.peaks(positions)
    if not peaks:
        return _Found(unmoved, draws, 1)

    def loss_at(index: int, value: float) -> float:
        position = np.where(np.arange(len(is_given)) == index, value, peaks[0].position)
        return peaks[0].heights.log_likelihood - measure(position).log_likelihood

    space.check_rounding(drawn, loss_at)
    lowest = peaks[0].heights.log_posterior - _RIVAL
    rivals = [peak for peak in peaks if peak.heights.log_posterior >= lowest]
    narrowing = np.divide(_WIDTH * peaks[0].steps, search.spread, np.ones(len(is_given)), where=~is_given)
    return _Found(rivals, (draws * np.fmin(narrowing, 1.0)).astype(draws.dtype), MAX_STARTS, runs.guess)


def _scattered(found: _Found, key: Array) -> np.ndarray:
    """Draw positions around the peaks, so that R-hat means something.

    Later ones lie nearer to the top, in case the earlier ones were impossible.
    """
    generator = np.random.default_rng(np.asarray(random.key_data(key)))
    positions = []
    for attempt in range(found.num_attempts):
        peak = found.rivals[generator.integers(len(found.rivals))]
        share = _SCATTER * _SHRINKAGE ** max(attempt - _NUM_SHARED, 0)
        positions.append(peak.position + share * peak.steps * generator.uniform(-1, 1, len(peak.steps)))
    return np.array(positions)


def _traced_start(
    model: StateSpace,
    algorithm: Algorithm,
    key: Array,
    given: Mapping[str, Array],
    with_path: bool,
    is_central: bool,
    suggested: Array | None,
) -> ChainStart:
    """Return the best of all the candidates, because `jit` or `vmap` hides the numbers from a search.

    If positions are `suggested`, or all parameters are `given`, the first that is possible is taken.
    """
    positions, draws, *_ = candidates(model, key, given, is_central)
    is_settled = suggested is not None or set(model.free_parameters) <= set(given)
    if suggested is not None:
        positions = jnp.resize(suggested, positions.shape)

    @jax.jit  # so that it is traced once
    def trial(attempt: Array) -> Point:
        run_key = random.fold_in(key, attempt)
        return evaluate(ParameterSpace(model), algorithm, run_key, positions[attempt], with_path)

    def is_searching(search: tuple[Array, Point]) -> Array:
        attempt, best = search
        return (attempt < MAX_STARTS) & ~(is_settled & (best.log_posterior > -np.inf))

    def improve(search: tuple[Array, Point]) -> tuple[Array, Point]:
        attempt, best = search
        new = trial(attempt)
        return attempt + 1, where(new.log_posterior >= best.log_posterior, new, best)

    types = trial.eval_shape(np.int32(0))
    nothing = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), types)
    nothing = nothing._replace(log_posterior=nothing.log_posterior - np.inf)
    _, best = lax.while_loop(is_searching, improve, (jnp.int32(0), nothing))
    return ChainStart(best, draws, [])
