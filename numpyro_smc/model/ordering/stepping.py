"""The derived model: an ordinary NumPyro function with one scan, which computes each unit's row in its step.

It is traced like a user's model, so every site gets all its labels, and no algorithm needs to know.

Where a latent site has no slice in a step, it draws padding from a fixed distribution, which nothing reads
and which integrates to 1. Padding in an observation is masked.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from numpyro_smc.errors import ModelError
from numpyro_smc.model.distributions import densities
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.form import Constants
from numpyro_smc.model.ordering.innovations import Innovations, draw_slice
from numpyro_smc.model.ordering.naming import Naming
from numpyro_smc.model.ordering.rows import Reader, Rows
from numpyro_smc.model.ordering.terms import link_of
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.program import RANDOM
from numpyro_smc.model.tracing.sites import SiteRecorder

# For each cumulative operation: how it joins two values, how it joins many, and what changes nothing.
_CUMULATIVE: dict[str, Any] = {
    "cumsum": (jnp.add, jnp.sum, 0),
    "cumprod": (jnp.multiply, jnp.prod, 1),
    "cummax": (jnp.maximum, jnp.max, -np.inf),
    "cummin": (jnp.minimum, jnp.min, np.inf),
    "cumlogsumexp": (jnp.logaddexp, jax.nn.logsumexp, -np.inf),
}


class Stepping:
    """Builds the derived model. `examples` has valid arrays for each site's distribution, for its padding."""

    def __init__(
        self, elements: Elements, members: Mapping[Unit, list[Unit]], rows: Rows, examples: Mapping[str, Any]
    ) -> None:
        self.elements = elements
        self.rows = rows
        self.examples = examples
        self.operations = elements.operations
        self.program = elements.program
        self.naming = Naming(elements, members, rows)

    def run(self, recorder: SiteRecorder, values: Constants) -> None:
        """The model, for the constants of the one that was written."""
        self.recorder = recorder
        self.values = values
        self._computed = dict[Any, Array]()
        self._copy_other_sites()
        rows = self.rows
        dtype_of = self._dtype_of
        buffers = {
            source: jnp.ones(rows.buffer_shape(source), dtype_of(source))
            for source, depth in enumerate(rows.depths.tolist())
            if depth
        }
        loops = {i: self._first_carry(unit) for i, unit in enumerate(rows.units) if unit.kind == "loop"}
        times = jnp.arange(rows.num_steps, dtype=jnp.int32)
        scan(lambda carry, time: (_Step(self, time, *carry).run(), None), (buffers, loops), times)

    def _dtype_of(self, source: int) -> Any:
        unit, i = self.rows.sources[source]
        return self.operations.type_at(unit.nodes[i]).dtype

    def constant(self, source: Any) -> Array:
        """The value of a node that depends on no path, or of a function of such."""
        if isinstance(source, int):
            return self.operations.evaluate([source], self.values)[0]
        if source not in self._computed:
            self._computed[source] = source(self.constant)
        return self._computed[source]

    def located(self, source: Any) -> tuple[Any, Array, int]:
        """A constant as `Reader` wants it."""
        if source in self.values.stacks:
            stack, place = self.values.stacks[source]
            return id(stack), stack, place * (stack.size // len(stack))
        return source, self.constant(source), 0

    def _copy_other_sites(self) -> None:
        """Sites that depend on no path go before the scan, with the labels that they have."""
        operations = self.operations
        random = self.elements.random
        by_site = defaultdict(list)
        for label in self.program.graph:
            by_site[label[1]].append(label)
        stepped = {unit.name for unit in self.elements.units} | self.elements.sums.keys()
        for site in (site for site in self.program.sites if site.stage != "step"):
            name = site.name
            draw = operations.draws.get(site.name)
            if name in stepped or not random.isdisjoint(operations.graph.leaves(("value", name))):
                continue
            own = [label for label in by_site[name] if not (draw and label[0] == "value")]
            if draw and not random.isdisjoint(draw.inputs):  # has a value in `params`
                site = site._replace(kind="fixed")
                own = []
                start = [jnp.zeros_like(operations.type_at(draw.outputs[0]))]
            elif draw:
                start = operations.evaluate(operations.behind(name), self.values)
            if draw:
                by_node = dict(zip(draw.outputs, start, strict=True))
                value = self.recorder.mark(
                    ("value", name), operations.graph.read(("value", name), by_node.get)
                )
                self.values.update(zip(draw.outputs, jax.tree.leaves(value), strict=True))
            for label in own:
                self.recorder.mark(label, operations.read(label, self.values), in_place=True)
            self.recorder.sites[name] = site._replace(stage="before")
            self.recorder.messages[name] = {"value": None}
        if sums := self.elements.sums.values():
            numpyro.factor("(constant terms)", sum(one.constant(self.constant) for one in sums))

    def draws_in(self, unit: Unit) -> bool:
        """Whether a loop has states of its own, or none that depend on a path."""
        kinds = {self.program[name].kind for name in unit.detail.sites}
        return bool(kinds & set(RANDOM)) or not any(
            (self.rows.source[read] >= 0).any() for read in unit.reads
        )

    def is_drawn(self, node: int) -> bool:
        """Whether a value that depends on no path reads an initial state."""
        names = set() if node in self.elements.random else self.operations.sites_behind([node])
        return any(self.program[name].kind in RANDOM for name in names - self._parameters)

    @functools.cached_property
    def _parameters(self) -> set[str]:
        elements = self.elements
        read = [node for unit in elements.units if unit.kind == "loop" for node in unit.detail.shared]
        read += [node for node in elements.constants if isinstance(node, int)]
        return {*elements.given, *self.operations.sites_behind(set(read) - elements.random)}

    def _first_carry(self, unit: Unit) -> list[Array]:
        kinds = {old: self.operations.type_at(old) for _, old, *_ in unit.detail.carry}
        return [
            jnp.ones_like(kinds[old])
            if start in self.elements.random
            else jnp.asarray(self.constant(start), kinds[old].dtype)
            for start, old, *_ in unit.detail.carry
        ]


class _Step:
    """One step. Rows are computed when they are first needed."""

    def __init__(
        self, model: Stepping, time: Array, buffers: dict[int, Array], loops: dict[int, Any]
    ) -> None:
        self.model = model
        self.rows = model.rows
        self.program = model.program
        self.loops = dict(loops)
        self.reader = Reader(model.rows, time, buffers, model.located)
        self.made: dict[Unit, Any] = {}
        self.recorded: list[Any] = []
        self.states: list[tuple[Unit, Array]] = []

    def run(self) -> tuple[dict[int, Array], dict[int, Any]]:
        """Emit the step's sites, and return the new carry."""
        for unit in (unit for unit in self.rows.units if unit.name or unit.kind == "loop"):
            self.outputs(unit)
        following = {source: self.row(source) for source in self.reader.buffers}
        sums = [(self.rows.sources[source][0], row) for source, row in following.items()]
        # Once recorded, a running sum can stand in for its noise, which gives it a transition density.
        for i, (unit, row) in enumerate(
            [*self.states, *(one for one in sums if one[0].kind == "chain" or one[0].key)]
        ):
            if jnp.issubdtype(row.dtype, jnp.floating) and not any(row is other for other in self.recorded):
                name = f"({unit.detail.primitive.name if unit.kind == 'chain' else 'state'} {i})"
                self.model.naming.hidden[name] = None
                self._record(name, row)
        return {source: self.reader.next_buffer(source, row) for source, row in following.items()}, self.loops

    def _record(self, name: str, value: Any) -> None:
        self.recorded.append(numpyro.deterministic(name, value))

    def row(self, source: int) -> Array:
        unit, i = self.rows.sources[source]
        return self.outputs(unit)[i]

    def outputs(self, unit: Unit) -> Sequence[Array]:
        if unit not in self.made:
            self.made[unit] = None
            self.made[unit] = [jnp.asarray(row) for row in getattr(self, unit.kind)(unit) or ()]
        if self.made[unit] is None:
            raise ModelError(
                f"Within one step, {self.model.elements.description(unit)} needs its own result, so the "
                "model cannot be put in time order. Write its loop with numpyro.contrib.control_flow.scan."
            )
        return self.made[unit]

    def read(self, unit: Unit, zero: Any = 0) -> list[Array]:
        return [
            self.reader.read(table, self.row, zero)
            if isinstance(table, np.ndarray)
            else self.model.constant(table)
            for table in self.rows.tables(unit)
        ]

    def is_real(self, unit: Unit) -> np.ndarray:
        return self.rows.slots[unit] >= 0

    def map(self, unit: Unit) -> Any:
        return unit.detail(*self.read(unit))

    def chain(self, unit: Unit) -> Any:
        join, join_all, nothing = _CUMULATIVE[unit.detail.primitive.name]
        dtype = self.model.operations.type_at(unit.nodes[0]).dtype
        if not jnp.issubdtype(dtype, jnp.floating):
            nothing = np.clip(nothing, np.iinfo(dtype).min, np.iinfo(dtype).max)
        previous, terms = self.read(unit, np.asarray(nothing, dtype))
        return [
            join(
                previous,
                terms.reshape(previous.shape) if terms.size == previous.size else join_all(terms, -1),
            )
        ]

    def record(self, unit: Unit) -> None:
        self._record(self.model.naming.names[unit], self.read(unit)[0])

    def term(self, unit: Unit) -> None:
        values, weights = self.read(unit)
        counts = self.reader.where(self.is_real(unit), weights != 0, False)
        numpyro.factor(self.model.naming.names[unit], weights * jnp.where(counts, values, 0.0))

    def observed(self, unit: Unit) -> Any:
        batch = self.rows.slots[unit].shape[1:]
        parts = unit.detail
        examples = [
            rules.elements(array, parts.batch_shape, event_dim)
            for array, event_dim in zip(self.model.examples[unit.name], parts.event_dims, strict=True)
        ]
        is_finite = np.all([np.isfinite(one).reshape(len(one), -1).all(1) for one in examples], 0)
        is_random = any((self.rows.source[read] >= 0).any() for read in unit.reads)
        padding = [one[is_finite.argmax()] for one in examples] if is_random else None
        return [
            self.site(
                unit.name, self.model.naming.names[unit], self.read(unit), batch, self.is_real(unit), padding
            )
        ]

    def latent(self, unit: Unit) -> Any:
        return self.innovate(unit) if isinstance(unit.detail, Innovations) else self.observed(unit)

    def site(
        self, own: str, name: str, arrays: list[Any], batch: Any, is_real: np.ndarray, padding: Any
    ) -> Array:
        """Sample or observe the site `own`, from its arrays and then its data."""
        kind = self.program[own].kind
        where = self.reader.where
        recorder = self.model.recorder
        data = None if kind == "latent" else arrays.pop()
        if padding is not None:
            arrays = [where(is_real, array, example) for array, example in zip(arrays, padding, strict=True)]
        fn, scale = self.program.graph.type_of(("parts", own)).rebuilt(arrays, batch)
        if kind == "imputed":
            recorder.imputed = (*recorder.imputed, name)
            data = where(is_real, data, jnp.nan)
        elif kind == "observed" and not is_real.all():
            fn = fn.mask(self.reader.now(is_real))
            data = where(is_real, data, 0)
        recorder.complete = (*recorder.complete, *[name] * (own in self.program.complete))
        with handlers.scale(scale=1.0 if scale is None else scale):
            value = numpyro.sample(name, fn, obs=data)
        if kind in RANDOM:
            self.mark_padding(name, fn, value, is_real)
        return value

    def mark_padding(self, name: str, fn: Any, value: Array, is_real: np.ndarray) -> None:
        if not is_real.all():
            log_prob = self.reader.where(~is_real, densities.log_prob(fn, value), 0.0)
            self.model.recorder.mark(("padding", name), log_prob.sum())

    def loop(self, unit: Unit) -> Any:
        model = self.model
        loop = unit.detail
        where = self.reader.where
        key = self.rows.units.index(unit)
        iteration = self.rows.slots[unit]
        read = dict(zip(unit.targets, self.read(unit), strict=True))
        model.operations.evaluate(
            [node for node in loop.shared if node not in model.elements.random], model.values
        )
        values = model.values.copy()
        old = self.loops[key]
        values.update({node: value for (role, node), value in read.items() if role != "start"})
        values.update(dict.fromkeys(loop.time, jnp.asarray(self.reader.now(np.maximum(iteration, 0)))))
        for (start, node, *_), value in zip(loop.carry, old, strict=True):
            is_late = unit.times[0] > 0 and ("start", node) not in read and not model.is_drawn(start)
            first = model.constant(start) if is_late else read.get(("start", node))
            values[node] = value if first is None else where(iteration == 0, first, value, iteration >= 0)
        for name in loop.sites:
            self.site_in_loop(name, values, iteration >= 0)
        following = model.operations.evaluate([leaf[2] for leaf in loop.carry], values)
        outputs = model.operations.evaluate([output for output, _ in loop.stacked], values)
        self.states += [] if model.draws_in(unit) else [(unit, jnp.asarray(value)) for value in following]
        # The carry waits between iterations, and before the first if it starts from a drawn value.
        steps = np.arange(len(iteration))
        self.loops[key] = [
            where(
                iteration >= 0,
                new,
                value,
                (steps <= unit.times[-1]) & (steps >= unit.times[0] * (not model.is_drawn(leaf[0]))),
            )
            for leaf, new, value in zip(loop.carry, following, old, strict=True)
        ]
        return [*following, *outputs]

    def site_in_loop(self, name: str, values: Constants, is_real: np.ndarray) -> None:
        operations = self.model.operations
        site = self.program[name]
        own = self.model.naming.names[name]
        if site.kind == "deterministic":
            if own != name or is_real.all():
                self._record(own, operations.read(("value", name), values))
        elif site.kind == "observed" and (site.is_factor or not operations.arguments(name)):
            numpyro.factor(
                own, self.reader.where(is_real, operations.read(("log_weight", name), values), 0.0)
            )
        elif site.kind != "fixed":
            if not operations.arguments(name):
                raise ModelError(
                    f"The distribution of site {name!r} holds arrays that are not in `arg_constraints`, "
                    "so it cannot be combined with what lies outside its scan. List them."
                )
            arrays = operations.evaluate(operations.arguments(name), values)
            if site.is_short:
                arrays[-1] = jnp.where(operations.read(("missing", name), values), jnp.nan, arrays[-1])
            batch = self.program.graph.type_of(("parts", name)).batch_shape
            value = self.site(
                name, own, arrays, batch, is_real, [one[0] for one in self.model.examples[name]]
            )
            values.update({operations.node("value", name): value} if site.kind in RANDOM else {})

    def innovate(self, unit: Unit) -> Any:
        """Draw a slice of a path that has only a density, by solving its innovations for it."""
        name = self.model.naming.names[unit]
        is_real = self.is_real(unit)
        table, weights = self.rows.tables(unit)
        value, padding, log_ratio = draw_slice(
            name,
            unit.detail,
            link_of(self.program, unit.name),
            self._as_function_of(unit, table),
            self.reader.read(weights, self.row),
            functools.partial(self.reader.where, is_real),
        )
        self.mark_padding(name, padding, value, is_real)
        numpyro.factor(f"{name} (normaliser)", log_ratio)
        return [value]

    def _as_function_of(self, unit: Unit, table: np.ndarray) -> Callable[[Array], Array]:
        """The elements in a table, for any row of a site."""
        needs = self.rows.needs
        between = {unit: True}

        def depends(other: Unit) -> bool:
            if other not in between:
                between[other] = False
                between[other] = any([depends(one) for one in needs[other]])  # noqa: C419
            return between[other]

        for other in needs[unit]:
            depends(other)
        for other in (
            other
            for other, flag in between.items()
            if not flag or (other.kind != "map" and other is not unit)
        ):
            self.outputs(other)

        def innovations(row: Array) -> Array:
            kept = self.made
            self.made = self.made | {unit: [row]}
            found = self.reader.read(table, self.row)
            self.made = kept
            return found

        return innovations
