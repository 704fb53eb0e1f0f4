"""Refuses a model whose distributions change when its large inputs, or its states, are rounded to 32 bits.

Unix times and map coordinates do no harm until the model subtracts them or takes their phase, so their size
alone decides nothing. A model that holds such numbers is read again in 64 bits. Both readings then take the
same simulated steps, and the distributions that they give each site are compared.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax, random

from numpyro_smc._private import eval_context
from numpyro_smc.errors import MISSING_DERIVATIVE, ModelError, is_concrete
from numpyro_smc.model.analysis.resolution import (
    MAX_ERROR,
    ROWS_SEEN,
    as_floats,
    constants_behind,
    typical_change,
    with_concrete_params,
)
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, labels
from numpyro_smc.particles.streams import fast_key, seeds_by_site

_LARGE = 2.0**17  # from here on, float32 has a spacing of more than 0.01
_SIZABLE = 1000.0  # a smaller number of this size, such as a year, is suspect only if it changes slowly
_SLOW_CHANGE = 1000.0  # that is, by fewer spacings than this from row to row
_INFINITE = 1e20  # larger numbers stand for infinity
_NUM_PATHS = 5  # the median over these decides, so that one or two odd paths do not
_MAX_GROWTH = 4  # a simulated carry has exploded once it is large, and this many times its first size
_MAX_ROW_ERROR = 0.3  # a row's error is cut off here, so that a few rows at a threshold do not decide
_OWN_SPACINGS = 100  # spacings that are added to a site's spread, as `check_resolution` judges its own size
_SHARE_OF_RANGE = 0.1  # the share of a site's range that is added too, if parameters come from their prior


class _Placement(NamedTuple):
    """Where a distribution, or one of its arguments, lies and how wide it is. This is what is compared."""

    centre: Array
    spread: Array


_Placements = dict[str, list[_Placement]]  # for each site of the step


class _Steps(NamedTuple):
    """Simulated paths, with the shapes (paths, ...) for `start` and (paths, rows, ...) for the rest."""

    start: Sites  # the sites before the scan
    carry: dict[int, Array]  # the carry into each step
    values: Sites  # the sites of each step


def check_rounding(model: StateSpace, read_again: Callable[[], StateSpace]) -> None:
    """Raise if 32 bits change the log-likelihood. `read_again` reads the same model anew."""
    program = model.program
    if jnp.result_type(float) != np.float32 or not program.scans or not is_concrete(model.constants):
        return
    suspects = _suspects(model)
    if not suspects:
        return
    model = with_concrete_params(model)
    with eval_context():
        steps, rounded, redrawn = jax.device_get(_simulate(model))
        exact = _exact_placements(model, read_again, steps)
    is_guess = bool(model.free_parameters)
    is_sane = _is_sane(steps, min(program.num_steps, ROWS_SEEN))
    for name in rounded:
        versions = zip(rounded[name], exact[name], redrawn[name], strict=True)
        errors = np.max([_row_errors(*three, is_guess) for three in versions], 0) * is_sane
        # The worst row is left out, as it may be a first step of no length.
        path_errors = np.linalg.norm(np.sort(errors, 1)[:, :-1], axis=1)
        if np.median(path_errors) > MAX_ERROR:
            size = max(_size(model.constants[position]) for position in suspects)
            raise ModelError(
                f"The model computes site {name!r} from numbers as large as {size:.3g}, such as times or "
                "coordinates, and 32 bits are too few for that: rounding or overflow changes its "
                "distribution. Subtract a nearby origin first, as in times - times[0] with NumPy, or call "
                "numpyro.enable_x64() before anything else."
            )


@functools.lru_cache(maxsize=128)
def _candidates(program: Program, initial: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """The constants that the steps' distributions read, and those that the state starts from."""
    read = labels("parts", program.names("step")) + labels("next", program.changed)
    start = labels("parts", initial) + labels("init", program.changed)
    return constants_behind(program, read), constants_behind(program, start)


def _size(constant: Any) -> float:
    """The largest magnitude in a constant, among those that do not stand for infinity."""
    values = np.abs(as_floats(constant))
    return float(values.max(where=values < _INFINITE, initial=0))


def _suspects(model: StateSpace) -> list[int]:
    """The positions of the constants that are large enough to be worth a second reading."""

    def is_coarse(constant: Any) -> bool:
        size = _size(constant) if np.ndim(constant) else 0.0
        if size < _SIZABLE:
            return False
        return size >= _LARGE or typical_change(as_floats(constant)).min() < _SLOW_CHANGE

    read, start = _candidates(model.program, model.initial)
    coarse = [position for position in read if is_coarse(model.constants[position])]
    return coarse + [position for position in start if _size(model.constants[position]) >= _LARGE]


def _exact_placements(model: StateSpace, read_again: Callable[[], StateSpace], steps: _Steps) -> _Placements:
    """The distributions along the same steps in 64 bits, or in 32 if the model cannot be read otherwise."""
    # The user's code may raise anything in 64 bits, and the first reading has given all its warnings.
    with contextlib.suppress(Exception), jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        wide = read_again()
        if wide.program.carry_names == model.program.carry_names and wide.states == model.states:
            wide = replace(wide, params=model.params, initial=model.initial)
            return jax.device_get(_placements_along(_shaken(wide), jax.tree.map(_unrounded, steps)))
    return jax.device_get(_placements_along(_shaken(model), steps))


def _unrounded(values: np.ndarray) -> np.ndarray:
    """Random numbers in 64 bits that round to these."""
    if values.dtype.kind != "f":
        return values
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, values.shape)
    return values + np.where(values == 0, 0.0, shares * np.spacing(values))


def _shaken(model: StateSpace) -> StateSpace:
    """The model with half the values of its suspect float32 inputs moved to the next float.

    Inputs that came in 32 bits have lost their true values, so this stands in for the rounding they have had.
    """
    constants = list(model.constants)
    for position in _suspects(model):
        given = np.asarray(constants[position])
        if given.dtype != np.float32 or not given.ndim:
            continue
        # Round numbers leave the last bit unused, and were not rounded.
        last_bits = given[np.isfinite(given)].view(np.int32) % 2
        if last_bits.any():
            _, index = np.unique(given, return_inverse=True)  # equal values move together
            moves = np.random.default_rng(0).random(given.size)[index.reshape(given.shape)] < 0.5
            constants[position] = np.where(moves, np.nextafter(given, np.float32(np.inf)), given)
    return replace(model, constants=tuple(constants))


def _is_sane(steps: _Steps, num_rows: int) -> np.ndarray:
    """Whether each simulated step (paths, rows) has not exploded, which the data would have prevented."""
    sizes = np.zeros((_NUM_PATHS, num_rows))
    for leaf in steps.carry.values():
        sizes = np.maximum(sizes, np.abs(leaf.reshape(*sizes.shape, -1)).max(-1, initial=0))
    return sizes <= np.maximum(_MAX_GROWTH * sizes[:, :1], _LARGE)


def _row_errors(rounded: _Placement, exact: _Placement, redrawn: _Placement, is_guess: bool) -> np.ndarray:
    """By how many of its spreads rounding moves or widens a distribution, in each step (paths, rows)."""
    with np.errstate(all="ignore"):
        spread = np.maximum(rounded.spread, exact.spread)
        # An observation is no surer than the step's noise leaves it.
        leeway = spread + np.abs(redrawn.centre - rounded.centre)
        leeway = leeway + _OWN_SPACINGS * np.spacing(np.abs(rounded.centre))
        if is_guess:
            leeway = leeway + _SHARE_OF_RANGE * exact.centre.std(1, keepdims=True)
        shift = np.abs(rounded.centre - exact.centre) / leeway
        widening = np.abs(rounded.spread - exact.spread) / spread
        errors = np.fmax(shift, widening)
    is_lost = np.isfinite(rounded.centre + rounded.spread) != np.isfinite(exact.centre + exact.spread)
    errors = np.minimum(np.where(is_lost, np.inf, np.nan_to_num(errors)), _MAX_ROW_ERROR)
    return errors.reshape(*errors.shape[:2], -1).max(-1, initial=0)


def _distribution(scope: Scope, name: str) -> tuple[dist.Distribution, tuple[Array, ...]]:
    """A site's distribution, and the arrays that it is made of."""
    parts = scope.get("parts", [name])[name]
    fn, _ = parts.rebuilt(list(parts.arrays), parts.batch_shape)
    return fn, parts.arrays


def _location_and_scale(fn: dist.Distribution) -> _Placement | None:
    fields = vars(fn)
    if "loc" not in fields or "base_dist" in fields:
        return None
    if "scale_tril" in fields:
        return _Placement(fields["loc"], jnp.diagonal(fields["scale_tril"], axis1=-2, axis2=-1))
    return _Placement(fields["loc"], fields["scale"]) if "scale" in fields else None


def _placements(program: Program, scope: Scope) -> _Placements:
    """For each site of the step: its location and scale, or else its moments and each of its arguments."""
    found = {}
    for name in program.names("step", *RANDOM, *SCORED):
        if ("parts", name) not in program.graph:
            continue
        fn, arrays = _distribution(scope, name)
        if isinstance(fn, dist.MaskedDistribution):
            fn = fn.base_dist
        own = _location_and_scale(fn)
        if own:
            placements = [own]
        else:
            floats = [one for one in arrays if jnp.issubdtype(one.dtype, jnp.floating)]
            placements = [_Placement(one, 1 + jnp.abs(one)) for one in floats]
            # A distribution without moments fails in the same ways as a function without a derivative.
            with contextlib.suppress(*MISSING_DERIVATIVE):
                placements.append(_Placement(fn.mean, jnp.sqrt(fn.variance)))
        if placements:
            found[name] = [_as_equal_floats(placement) for placement in placements]
    return found


def _as_equal_floats(placement: _Placement) -> _Placement:
    centre, spread = jnp.broadcast_arrays(*placement)
    return _Placement(centre.astype(float), spread.astype(float))


@jax.jit
def _placements_along(model: StateSpace, steps: _Steps) -> _Placements:
    """The distributions (paths, rows, ...) that a model gives its sites in steps that were simulated."""
    dynamics = Dynamics(model)

    def along(path: _Steps) -> _Placements:
        def at(time: Array, carry: dict[int, Array], values: Sites) -> _Placements:
            state = State(carry, dynamics.first_state(path.start).static)
            return _placements(model.program, dynamics.step(time, state, values))

        return jax.vmap(at)(dynamics.times[:ROWS_SEEN], path.carry, path.values)

    return jax.vmap(along, axis_size=_NUM_PATHS)(steps)


@jax.jit
def _simulate(model: StateSpace) -> tuple[_Steps, _Placements, _Placements]:
    """Paths from the prior, their distributions, and these again after other noise in each step."""
    dynamics = Dynamics(model)
    graph = model.program.graph
    times = dynamics.times[:ROWS_SEEN]

    def seeds(key: Array, names: tuple[str, ...]) -> Sites:
        found = seeds_by_site(fast_key(key), 1, [name for name in names if ("seed", name) in graph])
        return {name: rows[0] for name, rows in found.items()}

    def modest(start: Sites, name: str) -> Array:
        """A draw kept within 1 of its prior's centre, since a vague prior says nothing about its size."""
        if ("parts", name) not in graph:
            return start[name]
        fn, _ = _distribution(dynamics.before(start), name)
        placement = _location_and_scale(fn)
        return jnp.clip(start[name], placement.centre - 1, placement.centre + 1) if placement else start[name]

    def advance(state: State, inputs: tuple[Array, Array]) -> tuple[State, Any]:
        time, keys = inputs

        def draw(key: Array) -> Sites:
            scope = dynamics.step(time, state, {}).given("seed", seeds(key, model.states))
            return scope.get("value", model.states)

        def placements_at(values: Sites) -> _Placements:
            return _placements(model.program, dynamics.step(time, state, values))

        # Each step is drawn twice, and the path goes on from the first draw.
        both = jax.vmap(draw)(keys)
        placements = jax.vmap(placements_at, axis_size=2)(both)
        values = {name: draws[0] for name, draws in both.items()}
        return dynamics.next_state(time, state, values), (state.carry, values, placements)

    def path(key: Array) -> tuple[_Steps, _Placements, _Placements]:
        start_key, steps_key = random.split(key)
        start = dynamics.scope.given("seed", seeds(start_key, model.drawn)).get("value", model.drawn)
        start = {name: modest(start, name) for name in start}
        inputs = times, random.split(steps_key, (len(times), 2))
        _, (carry, values, placements) = lax.scan(advance, dynamics.first_state(start), inputs)
        own = jax.tree.map(lambda leaf: leaf[:, 0], placements)
        redrawn = jax.tree.map(lambda leaf: leaf[:, 1], placements)
        return _Steps(start, carry, values), own, redrawn

    return jax.vmap(path)(random.split(random.key(0), _NUM_PATHS))
