"""Refuses a model that reads an array beyond its end, where JAX would silently repeat the last element.

Only indices that the data alone fixes are followed. Such an index may run off its array and do no harm, as
in `jnp.where(t < n, rain[t], 0)`. So the model is simulated twice, once with other numbers in place of those
that were never given, and it is refused if that makes a difference.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.ordering.operations import Draw, Loop, Operations, described
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Operation
from numpyro_smc.model.tracing.primitives import LOOKUPS, primitives_in
from numpyro_smc.model.tracing.program import RANDOM, Program, labels

_OVERRUNS = -1  # no node has this number, so the values of an evaluation can keep its flags under it
_LARGEST_DRAW = 5.0  # keeps a simulation from a vague prior finite, because NaN would hide a difference
_SHIFT = 1000.0  # in units of the element that JAX repeats, so that rounding cannot absorb it


def check_lookups(model: StateSpace) -> None:
    """Raise if a site of a scan's model depends on an element beyond the end of an array.

    Traced data cannot be checked.
    """
    program = model.program
    if not program.scans or not is_concrete(model.constants):
        return
    simulation = _simulation_of(program.traced)
    if simulation is None:
        return
    with eval_context():
        for number in np.flatnonzero(_overruns(program, model.constants)):
            is_changed = _changed_by(program, model.constants, number)
            names = [name for name in program.traced.names() if is_changed.get(name, False)]
            if names:
                lookup = simulation.lookups[number]
                shape = simulation.type_at(lookup.inputs[0]).shape
                raise ModelError(
                    f"The model indexes an array of shape {shape} beyond its end, by "
                    f"{described(simulation, lookup.outputs[0])}, and site {quoted(names)} depends on "
                    "that. Make the array long enough for every row, future ones too. If its last element "
                    "is meant to go on, cap the index with jnp.minimum."
                )


@functools.partial(jax.jit, static_argnames="program")
def _overruns(program: Program, constants: Sequence[Any]) -> Array:
    """For each lookup, whether it ever leaves its array. XLA drops the rest of the simulation as unused."""
    _, overruns = _simulate(program, constants, shifted=None)
    return overruns


@functools.partial(jax.jit, static_argnames="program")
def _changed_by(program: Program, constants: Sequence[Any], number: Array) -> dict[str, Array]:
    """For each site, whether it depends on what lookup `number` finds beyond the end of its array."""

    def outcomes(shifted: Array) -> dict[Label, Any]:
        values, _ = _simulate(program, constants, shifted)
        return values

    # One loop runs both simulations, so that they round alike. No lookup has the number -1.
    both = lax.map(outcomes, jnp.stack([-1, number]))
    found: dict[Any, Array] = {}
    for (_, name), value in both.items():
        for leaf in jax.tree.leaves(value):
            found[name] = found.get(name, False) | ~jnp.array_equal(leaf[0], leaf[1], equal_nan=True)
    return found


def _simulate(
    program: Program, constants: Sequence[ArrayLike], shifted: Array | None
) -> tuple[dict[Label, Any], Array]:
    """Simulate the model. Returns its draws and densities by label, and whether each lookup overran."""
    simulation = _Simulation(program.traced, shifted)
    if program.form is None:
        values = dict(zip(program.graph.constant_nodes, constants, strict=True))
    else:
        values = program.form.values(constants)
    values[_OVERRUNS] = jnp.zeros(len(simulation.lookups), bool)
    # The label of a scan's site is read at each step. These come last, after all that raises a flag.
    flags = labels("overruns", [*(name for loop in simulation.scans for name in loop.sites[:1]), None])
    found = simulation.as_written(values, {}, [*simulation.outcomes, *flags], simulation.bounded_draw)
    overruns = jnp.vstack([found.pop(label) for label in flags]).any(0)
    return found, overruns


@functools.lru_cache(maxsize=128)
def _simulation_of(program: Program) -> "_Simulation | None":
    """The model's `_Simulation`, or None for the usual model, which has no lookups."""
    clocks = program.graph.nodes(labels("time", range(len(program.scans))))
    others = (op for op in program.graph.operations if clocks.isdisjoint(op.inputs))
    if not any(name in LOOKUPS for op in others for name in primitives_in(op)):
        return None
    simulation = _Simulation(program, None)
    return simulation if simulation.lookups else None


def _clamps(item: Any) -> bool:
    """Whether this is a lookup whose author has not said what lies beyond the array."""
    name = item.primitive.name if isinstance(item, Operation) else None
    if name == "gather":
        return item.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if name != "dynamic_slice":
        return False
    # Only the traceback tells `x.at[t].get(mode="clip")` from `x[t]`. Two models that differ in nothing
    # else have one program, so both are judged as the first that was read.
    frames = item.source.frames if item.source else []
    return not any(frame.function_name == "_IndexUpdateRef.get" for frame in frames)


class _Simulation(Operations):
    """Evaluates a model as it was written, and flags each lookup that leaves its array.

    What lookup number `shifted` finds there is replaced by another value.
    """

    def __init__(self, program: Program, shifted: Array | None) -> None:
        super().__init__(program)
        self.shifted = shifted
        roles = ("draw", "log_prob", "log_weight", "replica")
        outcomes = [label for role in roles for label in labels(role, program.names())]
        outcomes += labels("value", program.names(None, "deterministic"))
        self.outcomes = [label for label in outcomes if label in self.graph]
        items = list(self._opened([*self.ordered(self.graph.nodes(self.outcomes)), *self.scans]))
        self.random = self._random_values(items)
        # A scan's own rows cannot be out of range.
        clocks = {node for loop in self.scans for node in loop.time}
        self._numbers: dict[int, int] = {}
        self.lookups: list[Operation] = []
        for item in filter(_clamps, items):
            indices = set(item.inputs[1:])
            if indices - self.random and clocks.isdisjoint(indices) and item.outputs[0] not in self._numbers:
                self._numbers[item.outputs[0]] = len(self.lookups)
                self.lookups.append(item)

    def _opened(self, items: Iterable[Any]) -> Iterator[Any]:
        """The items, each loop followed by the items inside it."""
        for item in items:
            yield item
            if isinstance(item, Loop):
                yield from self._opened([*self.ordered(item.shared, through_sites=False), *item.body])

    def _random_values(self, items: Sequence[Any]) -> set[int]:
        """All that depends on a site's value or on a parameter, directly or through a loop."""
        edges: list[tuple[Sequence[int], Sequence[int]]] = []
        for item in items:
            if isinstance(item, Loop):
                edges += [((first, new), (old, last)) for first, old, new, last in item.carry]
                edges += [((output,), (whole,)) for output, whole in item.stacked]
                edges += [((array,), (row,)) for row, array in item.rows.items()]
            elif not isinstance(item, Draw):
                edges.append((item.inputs, item.outputs))
        names = (*self.program.names(None, *RANDOM), *self.draws)
        random = self.graph.nodes(labels("value", names))
        size = 0
        while len(random) > size:
            size = len(random)
            for inputs, outputs in edges:
                if not random.isdisjoint(inputs):
                    random.update(outputs)
        return random

    def bounded_draw(self, name: str, values: dict[int, Any]) -> Array:
        """Draw a site's value for the simulation, clipped so that later values stay finite."""
        draw, *_ = self.evaluate(self.behind(name), values)
        is_float = jnp.issubdtype(draw.dtype, jnp.floating)
        return jnp.clip(draw, -_LARGEST_DRAW, _LARGEST_DRAW) if is_float else draw

    def read(self, label: Label, values: dict[int, Any]) -> Any:
        return values[_OVERRUNS] if label[0] == "overruns" else super().read(label, values)

    def evaluate(self, wanted: Sequence[int], values: dict[int, Any]) -> list[Any]:
        for item in self.ordered(wanted, values, through_sites=False):
            if isinstance(item, Loop):
                self._run_loop(item, values)
            elif item.outputs[0] in self._numbers:
                self._look_up(item, values)
        return super().evaluate(wanted, values)

    def _run_loop(self, loop: Loop, values: dict[int, Any]) -> None:
        """Run a `lax.scan` operation by operation, so that the lookups in it are seen."""

        def step(carry: list[Any], rows: list[Any]) -> Any:
            here = values.copy()
            here.update(zip((old for _, old, _, _ in loop.carry), carry, strict=True))
            here.update(zip(loop.rows, rows, strict=True))
            following = self.evaluate([new for _, _, new, _ in loop.carry], here)
            outputs = self.evaluate([output for output, _ in loop.stacked], here)
            return following, (outputs, here[_OVERRUNS])

        assert loop.operation is not None
        self.evaluate(loop.inputs, values)
        first = self.evaluate([start for start, _, _, _ in loop.carry], values)
        arrays = self.evaluate(list(loop.rows.values()), values)
        last, (outputs, overruns) = lax.scan(
            step, first, arrays, loop.length, loop.operation.params["reverse"]
        )
        values.update(zip(loop.outputs, [*last, *outputs], strict=True))
        values[_OVERRUNS] |= overruns.any(0)

    def _look_up(self, op: Operation, values: dict[int, Any]) -> None:
        """Flag a lookup if it leaves its array, and change what it finds there if it is the `shifted` one."""
        array, *indices = super().evaluate(op.inputs, values)
        if op.primitive.name == "gather":
            filling = op.params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
            is_outside = op.primitive.bind(jnp.zeros(array.shape, bool), *indices, **filling)
        else:
            is_outside = jnp.array(False)
            for axis, index in enumerate(indices):
                if op.inputs[1 + axis] not in self.random:
                    is_outside |= (index < 0) | (index > array.shape[axis] - op.params["slice_sizes"][axis])
        number = self._numbers[op.outputs[0]]
        values[_OVERRUNS] = values[_OVERRUNS].at[number].max(is_outside.any())
        if self.shifted is not None:
            (found,) = super().evaluate(op.outputs, values)
            values[op.outputs[0]] = jnp.where(is_outside & (self.shifted == number), _other(found), found)


def _other(value: Array) -> Array:
    """A different value of the same kind. A gap in the data stays one, and an index stays in range."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value + _SHIFT * (1 + jnp.abs(value))
    if jnp.issubdtype(value.dtype, jnp.integer):
        return jnp.where(value > 0, value - 1, value + 1)
    return ~value if value.dtype == bool else value
