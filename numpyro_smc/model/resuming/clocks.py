"""Finds what would go wrong with time when a series is passed in chunks.

A scan input is safe if each of its rows comes from the same row of the arguments. To find out, the
code before the scan runs again with one more row at either end: the other rows must stay as they were.
`arange(len(y))`, `cumsum(gaps)`, `diff(times)` and `y - y.mean()` all fail that test.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from numpyro.distributions import biject_to

from numpyro_smc._private import eval_context, is_scan
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.distributions.supports import with_any_bounds
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.resuming.comparison import Condition, are_equal
from numpyro_smc.model.resuming.ending import Ending, columns_of
from numpyro_smc.model.resuming.outline import rows_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import as_array, as_arrays
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.primitives import LOOKUPS
from numpyro_smc.model.tracing.program import SCORED, labels
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.model.tracing.surroundings import Isolating

# Inputs that differ by less are the same but for rounding in float32.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-9
# The rows that are added in turn: whether it lies below (-1) or above (1) all others, and whether it is last.
_ADDED_ROWS = ((-1, False), (1, False), (1, True))


class ScanReached(Exception):
    """Stops a model at its scan. `args` are the scan's: step, carry, inputs, length and reverse."""


class _UpToScan(Isolating):
    """Runs a model as far as its scan. Sites take `values`, or else some value in their support."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__()
        self.values = values

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        if is_scan(msg):
            raise ScanReached(*msg["args"])
        if msg["type"] in ("sample", "param") and msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
        elif msg["type"] == "sample" and msg["value"] is None:
            fn = msg["fn"]
            shape = fn.shape(msg["kwargs"]["sample_shape"])
            if fn.support.is_discrete:
                msg["value"] = fn.support.feasible_like(np.zeros(shape, int))
            else:
                transform = biject_to(with_any_bounds(fn.support))
                msg["value"] = transform(jnp.full(transform.inverse_shape(shape), 0.5))


def scan_arguments(call: Callable[[], Any], values: Mapping[str, Any]) -> tuple[Any, ...]:
    """What `call` passes to its scan, unseen by any handler. Sites without `values` get arbitrary ones."""
    try:
        with _UpToScan(values):
            call()
    except ScanReached as reached:
        return reached.args
    raise AssertionError("A model that has been read has a scan.")


def _as_concrete(leaf: Any) -> Any:
    """An argument with known values. A traced one becomes 1, 2, 3, ... in its shape."""
    if isinstance(leaf, jax.core.Tracer):
        return np.arange(1, leaf.size + 1).reshape(leaf.shape).astype(leaf.dtype)
    return leaf if hasattr(leaf, "iloc") else as_array(leaf)


class _Rerun:
    """Runs the code before the scan with changed arguments, to see what becomes of the scan's inputs."""

    def __init__(self, model: StateSpace, call: functools.partial) -> None:
        self.function = call.func
        self.num_steps = model.program.num_steps
        self.values = {name: value for name, value in model.params.items() if is_concrete(value)}
        self.arguments = jax.tree.map(
            _as_concrete,
            (call.args, call.keywords),
            is_leaf=lambda leaf: isinstance(as_array(leaf), np.ndarray),
        )

    def has_rows(self, leaf: Any) -> bool:
        """Whether an argument has a row for each step."""
        return getattr(leaf, "shape", ())[:1] == (self.num_steps,)

    def with_row(self, shift: int, is_last: bool, counts: bool, leaf: Any) -> Any:
        """Give an argument one more row, before the others, or after them if `is_last`.

        :param shift: whether its values lie below (-1) or above (1) all others, or copy the other end (0).
        :param counts: whether an integer that equals the number of steps is raised by one too.
        """
        if counts and isinstance(leaf, int) and leaf == self.num_steps:
            return leaf + 1
        if not self.has_rows(leaf):
            return leaf
        order = [*range(self.num_steps), 0] if is_last else [-1, *range(self.num_steps)]
        if hasattr(leaf, "iloc"):
            return leaf.iloc[order]
        longer = np.asarray(leaf)[order]
        added = -1 if is_last else 0
        if shift and longer.dtype.kind in "iufMm":
            extreme = (np.fmax if shift > 0 else np.fmin).reduce(longer)
            step = 1 + np.abs(np.nan_to_num(extreme)) / 2 if longer.dtype.kind == "f" else 1
            longer[added] = np.nan_to_num(extreme) + shift * np.asarray(step)
        elif shift and longer.dtype == bool:
            longer[added] = shift > 0
        return jnp.asarray(longer) if isinstance(leaf, jax.Array) else longer

    def beside_a_row(
        self, plain: Mapping[int, np.ndarray], shift: int, is_last: bool
    ) -> dict[int, np.ndarray]:
        """The old rows of each input that grows when the arguments gain a row.

        `plain` holds the inputs for the unchanged arguments. The model may refuse a changed value or need a
        longer count, so those ways of adding the row are tried in turn.
        """
        found: dict[int, np.ndarray] = {}
        for own_shift, counts in itertools.product((shift, 0), (False, True)):
            if len(found) == len(plain):
                break
            longer = self.inputs(functools.partial(self.with_row, own_shift, is_last, counts))
            for i, rows in plain.items():
                if i not in found and len(longer.get(i, ())) == len(rows) + 1:
                    found[i] = longer[i][:-1] if is_last else longer[i][1:]
        return found

    def shifted(self, leaf: Any) -> Any:
        """Add 1 to an argument that is a single number, such as the time of the first row."""
        is_number = isinstance(leaf, Number) or getattr(leaf, "shape", None) == ()
        return leaf + 1 if is_number else leaf

    def inputs(self, change: Callable[[Any], Any]) -> dict[int, np.ndarray]:
        """The scan's inputs by number, after `change` to each argument. There are none if the model fails."""
        try:
            with eval_context(), np.errstate(all="ignore"):
                args, kwargs = jax.tree.map(change, self.arguments)
                call = functools.partial(self.function, *args, **kwargs)
                _, _, inputs, *_ = scan_arguments(call, self.values)
                return dict(enumerate(map(np.asarray, jax.tree.leaves(as_arrays(inputs)))))
        except Exception:  # the user's code may raise anything
            return {}


def _are_close(one: np.ndarray, other: np.ndarray) -> bool:
    one = one.astype(float)
    other = other.astype(float)
    if one.shape != other.shape:
        return False
    return np.allclose(one, other, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE, equal_nan=True)


def restarts(
    earlier: Ending, model: StateSpace, call: functools.partial, read: Collection[int]
) -> dict[int, Condition]:
    """For each suspect input of the scan among the values `read`, by number: whether it starts afresh."""
    graph = model.program.graph
    rerun = _Rerun(model, call)
    rows = list(rows_of(graph))
    if not any(row in read for row in rows):
        return {}
    plain = rerun.inputs(lambda leaf: leaf)
    trials = [rerun.beside_a_row(plain, shift, is_last) for shift, is_last in _ADDED_ROWS]
    data = labels("data", model.program.names("step", *SCORED))
    observed = graph.upstream(graph.nodes(data), set())

    found: dict[int, Condition] = {}
    for i, row in enumerate(rows):
        is_tested = all(i in trial for trial in trials)
        if row not in read or (is_tested and all(_are_close(plain[i], trial[i]) for trial in trials)):
            continue
        if is_tested and _are_close(plain[i], rerun.inputs(rerun.shifted).get(i, plain[i])):
            found[i] = True
        elif row not in observed:
            # It follows an argument, as `start + arange(len(y))` does, or it comes from a closure.
            found[i] = _repeats(columns_of(model)[i], earlier, is_tested)
    return found


def _repeats(new: Array | None, earlier: Ending, is_known_clock: bool) -> Condition:
    """Whether an input is a clock that begins as an input of the earlier chunk began.

    Unless it is known to be one, an input counts as a clock if it rises, or if both chunks have one row.
    """
    repeats: Condition = False
    if new is None:
        return repeats
    for old in jax.tree.leaves(earlier.columns):
        if old.shape[1:] == new.shape[1:]:
            shared = 1 if is_known_clock else min(len(old), len(new))
            is_clock = is_known_clock or len(old) == len(new) == 1 or _is_rising(old) | _is_rising(new)
            repeats = repeats | (is_clock & are_equal(old[:shared], new[:shared]))
    return repeats


def _is_rising(column: Array) -> Array:
    return (column[1:] > column[:-1]).all() & (len(column) > 1)


def has_lookups(model: StateSpace, read: Collection[int]) -> bool:
    """Whether any of the values `read` indexes an array by a counter or by a row of the inputs."""
    graph = model.program.graph
    shared = graph.nodes(labels("carry", model.structure.shared_leaves)) | set(rows_of(graph))
    timed = graph.downstream(shared, graph.nodes(model.program.inputs()))
    return not graph.primitives(timed & set(read)).isdisjoint(LOOKUPS)


@functools.partial(jax.jit, static_argnames="wanted")
def overruns(model: StateSpace, wanted: tuple[Label, ...]) -> Array:
    """Whether an index that all particles share runs off its array. JAX would silently clamp it."""
    program = model.program
    varying = labels("value", model.random_sites) + labels("carry", model.structure.random_leaves)
    varying += labels("value", program.names("step", "observed"))
    dynamics = Dynamics(model)

    def look_up(time: Array) -> None:
        counters = {leaf: history[time] for leaf, history in dynamics.shared_carry.items()}
        model.scope.given("time", {0: time}).given("carry", counters).computing(wanted, varying)

    def fails(time: Array) -> Array:
        error, _ = checkify.checkify(look_up, checkify.index_checks)(time)
        flags = [leaf for leaf in jax.tree.leaves(error) if jnp.result_type(leaf) == jnp.bool_]
        return jnp.any(jnp.array([False, *flags]))

    return lax.map(fails, dynamics.times).any()
