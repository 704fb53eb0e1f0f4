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
from jax import Array, lax, random

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete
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
_SIZABLE = 1000.0  # such as a year, which is suspect if it changes by fewer spacings than this as well
_NUM_PATHS = 5
_MAX_ROW_ERROR = 0.3  # so that a few rows at a threshold do not decide
_OWN_SPACINGS = 100  # the least spread of a site, whose own size `check_resolution` judges
_SHARE_OF_RANGE = 0.1  # the same as a share of its range, where the parameters are only drawn from the prior


class _Law(NamedTuple):
    """What is compared of a distribution."""

    centre: Array
    spread: Array


class _Steps(NamedTuple):
    """Simulated steps. All but `start` have a time axis."""

    start: Sites
    carry: dict[int, Array]
    values: Sites


def check_rounding(model: StateSpace, read_again: Callable[[], StateSpace]) -> None:
    """Raise if 32 bits change the log-likelihood. `read_again` reads the same model anew."""
    program = model.program
    if jnp.result_type(float) != np.float32 or program.tracking is not None or not program.num_steps:
        return
    if not is_concrete(model.constants) or not (suspects := _suspects(model)):
        return
    model = with_concrete_params(model)
    with eval_context():
        steps, laws, redrawn = jax.device_get(_simulate(model))
        exact = _exact_laws(model, read_again, steps)
    is_guess = bool(model.free_parameters)
    is_sane = _is_sane(steps, min(program.num_steps, ROWS_SEEN))
    for name in laws:
        pairs = zip(laws[name], exact[name], redrawn[name], strict=True)
        errors = np.max([_row_errors(*three, is_guess) for three in pairs], 0) * is_sane
        # The worst row is left out, as it may be a first step of no length.
        if np.median(np.linalg.norm(np.sort(errors, 1)[:, :-1], axis=1)) > MAX_ERROR:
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
    values = np.abs(as_floats(constant))
    # Larger ones stand for infinity.
    return float(values.max(where=values < 1e20, initial=0))


def _suspects(model: StateSpace) -> list[int]:
    """The positions of the constants that are large enough to be worth a second reading."""

    def is_coarse(constant: Any) -> bool:
        if np.ndim(constant) == 0 or (size := _size(constant)) < _SIZABLE:
            return False
        return size >= _LARGE or typical_change(as_floats(constant)).min() < _SIZABLE

    read, start = _candidates(model.program, model.initial)
    coarse = [position for position in read if is_coarse(model.constants[position])]
    return coarse + [position for position in start if _size(model.constants[position]) >= _LARGE]


def _exact_laws(model: StateSpace, read_again: Callable[[], StateSpace], steps: _Steps) -> Any:
    # The user's code may raise anything in 64 bits, and the first reading has given all its warnings.
    with contextlib.suppress(Exception), jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        wide = read_again()
        if wide.program.carry_names == model.program.carry_names and wide.states == model.states:
            wide = replace(wide, params=model.params, initial=model.initial)
            return jax.device_get(_laws_along(_shaken(wide), jax.tree.map(_unrounded, steps)))
    return jax.device_get(_laws_along(_shaken(model), steps))


def _unrounded(values: np.ndarray) -> np.ndarray:
    """Numbers that round to these."""
    if values.dtype.kind != "f":
        return values
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, values.shape)
    return values + np.where(values == 0, 0.0, shares * np.spacing(values))


def _shaken(model: StateSpace) -> StateSpace:
    """Inputs that came in 32 bits have lost their true values, so half of them move to the next float."""
    constants = list(model.constants)
    for position in _suspects(model):
        given = np.asarray(constants[position])
        # Round numbers leave the last bit unused, and were not rounded.
        if given.dtype == np.float32 and given.ndim and (given[np.isfinite(given)].view(np.int32) % 2).any():
            index = np.unique(given, return_inverse=True)[1].reshape(given.shape)
            moves = np.random.default_rng(0).random(given.size)[index] < 0.5
            constants[position] = np.where(moves, np.nextafter(given, np.float32(np.inf)), given)
    return replace(model, constants=tuple(constants))


def _is_sane(steps: _Steps, num_rows: int) -> np.ndarray:
    """(paths, rows): whether the simulation has not exploded, which the data would have prevented."""
    sizes = np.zeros((_NUM_PATHS, num_rows))
    for leaf in steps.carry.values():
        sizes = np.maximum(sizes, np.abs(leaf.reshape(*sizes.shape, -1)).max(-1, initial=0))
    return sizes <= np.maximum(4 * sizes[:, :1], _LARGE)


def _row_errors(law: _Law, exact: _Law, redrawn: _Law, is_guess: bool) -> np.ndarray:
    """(paths, rows): by how many of its spreads rounding moves a distribution, or widens it."""
    with np.errstate(all="ignore"):
        spread = np.maximum(law.spread, exact.spread)
        # An observation is no surer than the step's noise leaves it.
        leeway = spread + np.abs(redrawn.centre - law.centre) + _OWN_SPACINGS * np.spacing(np.abs(law.centre))
        if is_guess:
            leeway = leeway + _SHARE_OF_RANGE * exact.centre.std(1, keepdims=True)
        errors = np.fmax(
            np.abs(law.centre - exact.centre) / leeway, np.abs(law.spread - exact.spread) / spread
        )
    is_lost = np.isfinite(law.centre + law.spread) != np.isfinite(exact.centre + exact.spread)
    errors = np.minimum(np.where(is_lost, np.inf, np.nan_to_num(errors)), _MAX_ROW_ERROR)
    return errors.reshape(*errors.shape[:2], -1).max(-1, initial=0)


def _distribution(scope: Scope, name: str) -> Any:
    parts = scope.get("parts", [name])[name]
    return parts.rebuilt(list(parts.arrays), parts.batch_shape)[0], parts.arrays


def _placement(fn: Any) -> _Law | None:
    fields = vars(fn)
    if "loc" not in fields or "base_dist" in fields:
        return None
    if "scale_tril" in fields:
        return _Law(fields["loc"], jnp.diagonal(fields["scale_tril"], axis1=-2, axis2=-1))
    return _Law(fields["loc"], fields["scale"]) if "scale" in fields else None


def _laws(program: Program, scope: Scope) -> dict[str, list[_Law]]:
    """By site of the step: its location and scale, or else its moments and each of its arguments."""
    found = {}
    for name in program.names("step", *RANDOM, *SCORED):
        if ("parts", name) not in program.graph:
            continue
        fn, arrays = _distribution(scope, name)
        fn = getattr(fn, "base_dist", fn) if type(fn).__name__ == "MaskedDistribution" else fn
        if placement := _placement(fn):
            laws = [placement]
        else:
            floats = [one for one in arrays if jnp.issubdtype(one.dtype, jnp.floating)]
            laws = [_Law(one, 1 + jnp.abs(one)) for one in floats]
            with contextlib.suppress(NotImplementedError, TypeError, ValueError):
                laws.append(_Law(fn.mean, jnp.sqrt(fn.variance)))
        if laws:
            found[name] = [_Law(*(one.astype(float) for one in jnp.broadcast_arrays(*law))) for law in laws]
    return found


def _scope_of(dynamics: Dynamics, start: Sites, time: Array, carry: dict[int, Array], values: Sites) -> Scope:
    return dynamics.step(time, State(carry, dynamics.first_state(start).static), values)


@jax.jit
def _laws_along(model: StateSpace, steps: _Steps) -> dict[str, list[_Law]]:
    dynamics = Dynamics(model)

    def along(path: _Steps) -> dict[str, list[_Law]]:
        def at(*row: Any) -> dict[str, list[_Law]]:
            return _laws(model.program, _scope_of(dynamics, path.start, *row))

        return jax.vmap(at)(dynamics.times[:ROWS_SEEN], path.carry, path.values)

    return jax.vmap(along, axis_size=_NUM_PATHS)(steps)


@jax.jit
def _simulate(model: StateSpace) -> tuple[_Steps, Any, Any]:
    """Paths from the prior, their distributions, and these again after other noise in each step."""
    dynamics = Dynamics(model)
    graph = model.program.graph
    times = dynamics.times[:ROWS_SEEN]

    def seeds(key: Array, names: tuple[str, ...]) -> Sites:
        found = seeds_by_site(fast_key(key), 1, [name for name in names if ("seed", name) in graph])
        return {name: rows[0] for name, rows in found.items()}

    def modest(start: Sites, name: str) -> Array:
        """A vague prior says nothing about how far from its centre the value is."""
        if ("parts", name) not in graph:
            return start[name]
        placement = _placement(_distribution(dynamics.before(start), name)[0])
        return jnp.clip(start[name], placement.centre - 1, placement.centre + 1) if placement else start[name]

    def advance(state: State, inputs: tuple[Array, Array]) -> tuple[State, Any]:
        time, keys = inputs

        def draw(key: Array) -> Sites:
            scope = dynamics.step(time, state, {}).given("seed", seeds(key, model.states))
            return scope.get("value", model.states)

        both = jax.vmap(draw)(keys)
        laws = jax.vmap(lambda one: _laws(model.program, dynamics.step(time, state, one)), axis_size=2)(both)
        values = {name: draws[0] for name, draws in both.items()}
        return dynamics.next_state(time, state, values), (state.carry, values, laws)

    def path(key: Array) -> tuple[_Steps, Any, Any]:
        start_key, steps_key = random.split(key)
        start = dynamics.scope.given("seed", seeds(start_key, model.drawn)).get("value", model.drawn)
        start = {name: modest(start, name) for name in start}
        inputs = times, random.split(steps_key, (len(times), 2))
        carry, values, laws = lax.scan(advance, dynamics.first_state(start), inputs)[1]
        own, redrawn = (jax.tree.map(lambda leaf, i=i: leaf[:, i], laws) for i in range(2))
        return _Steps(start, carry, values), own, redrawn

    return jax.vmap(path)(random.split(random.key(0), _NUM_PATHS))
