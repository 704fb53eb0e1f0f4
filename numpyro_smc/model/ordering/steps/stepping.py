"""The derived model: an ordinary NumPyro function with one scan, which computes each unit's row in its step.

It is traced like a user's model, so every site gets all its labels, and no algorithm needs to know.

Where a latent site has no slice in a step, it draws padding from a fixed distribution, which nothing reads
and which integrates to 1. Padding in an observation is masked.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from numpyro_smc.errors import ModelError
from numpyro_smc.model.distributions import densities
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.form import Constants
from numpyro_smc.model.ordering.innovations import Innovations, draw_slice
from numpyro_smc.model.ordering.steps.naming import Naming
from numpyro_smc.model.ordering.steps.reading import Reader
from numpyro_smc.model.ordering.steps.rows import Rows
from numpyro_smc.model.ordering.terms import link_of
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import RANDOM, Site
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
    """Builds the derived model.

    Its carry has a buffer for each source that later steps read, and the carry of each of the model's own
    scans. `examples` has valid arrays for each site's distribution, from which its padding is drawn.
    """

    def __init__(self, rows: Rows, examples: Mapping[str, Any]) -> None:
        self.elements = rows.elements
        self.rows = rows
        self.examples = examples
        self.operations = rows.elements.operations
        self.program = rows.elements.program
        self.naming = Naming(rows)

    def run(self, recorder: SiteRecorder, values: Constants) -> None:
        """Run the derived model under the tracer's `recorder`, with the constants of the written one."""
        self.recorder = recorder
        self.values = values
        self._computed: dict[Callable[..., Array], Array] = {}
        self._copy_other_sites()
        rows = self.rows
        buffers = {
            source: jnp.ones(rows.buffer_shape(source), self._dtype_of(source))
            for source, depth in enumerate(rows.depths.tolist())
            if depth
        }
        loops = {i: self._first_carry(unit) for i, unit in enumerate(rows.units) if unit.kind == "loop"}
        times = jnp.arange(rows.num_steps, dtype=jnp.int32)
        scan(lambda carry, time: (_Step(self, time, *carry).run(), None), (buffers, loops), times)

    def _dtype_of(self, source: int) -> np.dtype:
        unit, output = self.rows.sources[source]
        return self.operations.type_at(unit.nodes[output]).dtype

    def constant(self, source: Any) -> Array:
        """The value of a node that depends on no path, or of a function of such."""
        if isinstance(source, int):
            return self.operations.evaluate([source], self.values)[0]
        if source not in self._computed:
            self._computed[source] = source(self.constant)
        return self._computed[source]

    def located(self, source: Any) -> tuple[Any, Array, int]:
        """A key for the array in which a constant lies, that array, and where the constant starts in it."""
        if source in self.values.packs:
            pack, place = self.values.packs[source]
            return id(pack), pack, place * (pack.size // len(pack))
        return source, self.constant(source), 0

    def _copy_other_sites(self) -> None:
        """Put the sites that depend on no path before the scan, and there too the constants of all sums."""
        graph = self.program.graph
        labels_by_site: dict[Hashable, list[Label]] = defaultdict(list)
        for role, name in graph:
            labels_by_site[name].append((role, name))
        stepped = {unit.name for unit in self.elements.units} | self.elements.sums.keys()
        for site in self.program.sites:
            if site.stage == "step" or site.name in stepped:
                continue
            if self.elements.random.isdisjoint(graph.leaves(("value", site.name))):
                self._copy_site(site, labels_by_site[site.name])
        sums = self.elements.sums.values()
        if sums:
            numpyro.factor("(constant terms)", sum(one.constant(self.constant) for one in sums))

    def _copy_site(self, site: Site, labels: list[Label]) -> None:
        """Record a site of the written model, with the labels that it has there."""
        operations = self.operations
        value_label = ("value", site.name)
        draw = operations.draws.get(site.name)
        if draw:
            if self.elements.random.isdisjoint(draw.inputs):
                labels = [label for label in labels if label != value_label]
                start = operations.evaluate(operations.behind(site.name), self.values)
            else:
                # Its distribution reads a path, so it has a value in `params`, and needs nothing else.
                site = site._replace(kind="fixed")
                labels = []
                start = [jnp.zeros_like(operations.type_at(draw.outputs[0]))]
            by_node = dict(zip(draw.outputs, start, strict=True))
            value = self.recorder.mark(value_label, operations.graph.read(value_label, by_node.get))
            self.values.update(zip(draw.outputs, jax.tree.leaves(value), strict=True))
        for label in labels:
            self.recorder.mark(label, operations.read(label, self.values), in_place=True)
        self.recorder.sites[site.name] = site._replace(stage="before")
        self.recorder.messages[site.name] = {"value": None}

    def is_driven_by_path(self, loop: Unit) -> bool:
        """Whether a loop draws nothing itself but reads a path, so that its carry is the state."""
        draws = any(self.program[name].kind in RANDOM for name in loop.sites)
        return not draws and self.rows.reads_path(loop)

    def is_drawn(self, node: int) -> bool:
        """Whether a value that depends on no path reads an initial state."""
        names = set() if node in self.elements.random else self.operations.sites_behind([node])
        return any(self.program[name].kind in RANDOM for name in names - self._parameters)

    @functools.cached_property
    def _parameters(self) -> set[str]:
        """The sites that have values, or that the steps read other than through the start of a scan."""
        elements = self.elements
        read = [node for unit in elements.of_kind("loop") for node in unit.detail.shared]
        read += [node for node in elements.constants if isinstance(node, int)]
        return {*elements.given, *self.operations.sites_behind(set(read) - elements.random)}

    def _first_carry(self, loop: Unit) -> list[Array]:
        """A loop's carry before the first step. A leaf that starts from a path holds ones until then."""
        carry = []
        for leaf in loop.detail.carry:
            kind = self.operations.type_at(leaf.old)
            if leaf.first in self.elements.random:
                carry.append(jnp.ones_like(kind))
            else:
                carry.append(jnp.asarray(self.constant(leaf.first), kind.dtype))
        return carry


class _Step:
    """One step of the derived model. Each unit's row is computed when it is first needed."""

    def __init__(
        self, model: Stepping, time: Array, buffers: dict[int, Array], loops: dict[int, list[Array]]
    ) -> None:
        self.model = model
        self.rows = model.rows
        self.program = model.program
        self.names = model.naming.names
        self.loops = dict(loops)  # the carry of each loop, by its position among the units
        self.reader = Reader(model.rows, time, buffers, model.located)
        self.made: dict[Unit, list[Array] | None] = {}  # the rows so far; None while one is being computed
        self.recorded: list[Array] = []  # the values of the deterministic sites so far
        self.states: list[tuple[Unit, Array]] = []  # the new carry of the loops that a path drives

    def run(self) -> tuple[dict[int, Array], dict[int, list[Array]]]:
        """Emit the step's sites, and return the new carry."""
        for unit in self.rows.units:
            if unit.name or unit.kind == "loop":
                self.outputs(unit)
        kept = {source: self.row(source) for source in self.reader.buffers}
        self._record_states(kept)
        return {source: self.reader.next_buffer(source, row) for source, row in kept.items()}, self.loops

    def _record_states(self, kept: dict[int, Array]) -> None:
        """Record each running sum or the like, which can then stand in for its noise; see `centring`."""
        states = list(self.states)
        for source, row in kept.items():
            unit, _ = self.rows.sources[source]
            if unit.kind == "chain" or unit.key:
                states.append((unit, row))
        for i, (unit, row) in enumerate(states):
            if jnp.issubdtype(row.dtype, jnp.floating) and not any(row is other for other in self.recorded):
                operation = unit.detail.primitive.name if unit.kind == "chain" else "state"
                name = f"({operation} {i})"
                self.model.naming.hidden[name] = None
                self._record(name, row)

    def _record(self, name: str, value: Any) -> None:
        self.recorded.append(numpyro.deterministic(name, value))

    def row(self, source: int) -> Array:
        """This step's row of one source."""
        unit, output = self.rows.sources[source]
        return self.outputs(unit)[output]

    def outputs(self, unit: Unit) -> list[Array]:
        """This step's row of each of a unit's results."""
        if unit not in self.made:
            self.made[unit] = None
            self.made[unit] = [jnp.asarray(row) for row in self._compute(unit)]
        rows = self.made[unit]
        if rows is None:
            raise ModelError(
                f"Within one step, {self.model.elements.description(unit)} needs its own result, so the "
                "model cannot be put in time order. Write its loop with numpyro.contrib.control_flow.scan."
            )
        return rows

    def _compute(self, unit: Unit) -> Sequence[Any]:
        if unit.kind == "map":
            return unit.detail(*self._read(unit))
        if unit.kind == "chain":
            return [self._accumulate(unit)]
        if unit.kind == "loop":
            return self._iterate(unit)
        if unit.kind == "record":
            (value,) = self._read(unit)
            self._record(self.names[unit], value)
            return []
        if unit.kind == "term":
            values, weights = self._read(unit)
            counts = self.reader.where(self._is_real(unit), weights != 0, False)
            numpyro.factor(self.names[unit], weights * jnp.where(counts, values, 0.0))
            return []
        if isinstance(unit.detail, Innovations):
            return [self._draw_from_innovations(unit)]
        return [self._sample_row(unit)]

    def _read(self, unit: Unit, zero: Any = 0) -> list[Array]:
        """This step's row of each of a unit's reads."""
        arguments = []
        for table in self.rows.tables(unit):
            if isinstance(table, np.ndarray):
                arguments.append(self.reader.read(table, self.row, zero))
            else:
                arguments.append(self.model.constant(table))
        return arguments

    def _is_real(self, unit: Unit) -> np.ndarray:
        """Whether each place (S, *row) of a unit's rows holds a block, and not padding."""
        return self.rows.slots[unit] >= 0

    def _accumulate(self, unit: Unit) -> Array:
        join, join_all, neutral = _CUMULATIVE[unit.detail.primitive.name]
        dtype = self.model.operations.type_at(unit.nodes[0]).dtype
        if not jnp.issubdtype(dtype, jnp.floating):
            neutral = np.clip(neutral, np.iinfo(dtype).min, np.iinfo(dtype).max)
        previous, terms = self._read(unit, np.asarray(neutral, dtype))
        added = terms.reshape(previous.shape) if terms.size == previous.size else join_all(terms, -1)
        return join(previous, added)

    def _sample_row(self, unit: Unit) -> Array:
        """Sample or observe this step's batch elements of a site outside the scans."""
        batch = self.rows.slots[unit].shape[1:]
        padding = self._padding(unit) if self.rows.reads_path(unit) else None
        return self._sample(
            unit.name, self.names[unit], self._read(unit), batch, self._is_real(unit), padding
        )

    def _padding(self, unit: Unit) -> list[np.ndarray]:
        """The arrays of one batch element of a site's example, the first in which all are finite."""
        parts = unit.detail
        examples = [
            rules.by_batch_element(array, parts.batch_shape, event_dim)
            for array, event_dim in zip(self.model.examples[unit.name], parts.event_dims, strict=True)
        ]
        is_finite = np.all([np.isfinite(one).reshape(len(one), -1).all(1) for one in examples], 0)
        return [one[is_finite.argmax()] for one in examples]

    def _sample(
        self,
        written_name: str,
        name: str,
        arrays: list[Any],
        batch: tuple[int, ...],
        is_real: np.ndarray,
        padding: list[np.ndarray] | None,
    ) -> Array:
        """Sample or observe a site of the written model, under its `name` in the step.

        :param arrays: those of its distribution, and then its data unless it is latent.
        :param padding: the arrays to use where the row is not real, or None if any will do.
        """
        kind = self.program[written_name].kind
        where = self.reader.where
        recorder = self.model.recorder
        data = None if kind == "latent" else arrays.pop()
        if padding is not None:
            arrays = [where(is_real, array, example) for array, example in zip(arrays, padding, strict=True)]
        fn, scale = self.program.graph.type_of(("parts", written_name)).rebuilt(arrays, batch)
        if kind == "imputed":
            recorder.imputed = (*recorder.imputed, name)
            data = where(is_real, data, jnp.nan)
        elif kind == "observed" and not is_real.all():
            fn = fn.mask(self.reader.now(is_real))
            data = where(is_real, data, 0)
        if written_name in self.program.complete:
            recorder.complete = (*recorder.complete, name)
        with handlers.scale(scale=1.0 if scale is None else scale):
            value = numpyro.sample(name, fn, obs=data)
        if kind in RANDOM:
            self._mark_padding(name, fn, value, is_real)
        return value

    def _mark_padding(self, name: str, fn: dist.Distribution, value: Array, is_real: np.ndarray) -> None:
        """Label the part of a site's log-density that is from padding, if it has any."""
        if not is_real.all():
            log_prob = self.reader.where(~is_real, densities.log_prob(fn, value), 0.0)
            self.model.recorder.mark(("padding", name), log_prob.sum())

    def _iterate(self, unit: Unit) -> list[Array]:
        """Make one iteration of a loop, and return its new carry and then its outputs."""
        model = self.model
        operations = model.operations
        loop = unit.detail
        position = self.rows.units.index(unit)
        iteration = self.rows.slots[unit]  # for each step, or -1 where the loop rests
        is_active = iteration >= 0
        read = dict(zip(unit.targets, self._read(unit), strict=True))
        operations.evaluate([node for node in loop.shared if node not in model.elements.random], model.values)
        values = model.values.copy()
        values.update({node: value for (role, node), value in read.items() if role != "start"})
        values.update(dict.fromkeys(loop.time, jnp.asarray(self.reader.now(np.maximum(iteration, 0)))))
        old_carry = self.loops[position]
        for leaf, old in zip(loop.carry, old_carry, strict=True):
            first = read.get(("start", leaf.old))
            if first is None and unit.times[0] > 0 and not model.is_drawn(leaf.first):
                first = model.constant(leaf.first)
            values[leaf.old] = (
                old if first is None else self.reader.where(iteration == 0, first, old, is_active)
            )
        for name in loop.sites:
            self._site_in_loop(name, values, is_active)
        following = operations.evaluate([leaf.new for leaf in loop.carry], values)
        outputs = operations.evaluate([output for output, _ in loop.stacked], values)
        if model.is_driven_by_path(unit):
            self.states += [(unit, jnp.asarray(value)) for value in following]
        # The carry waits between iterations, and before the first if it starts from a drawn value.
        steps = np.arange(len(iteration))
        new_carry = []
        for leaf, new, old in zip(loop.carry, following, old_carry, strict=True):
            first_step = 0 if model.is_drawn(leaf.first) else unit.times[0]
            matters = (first_step <= steps) & (steps <= unit.times[-1])
            new_carry.append(self.reader.where(is_active, new, old, matters))
        self.loops[position] = new_carry
        return [*following, *outputs]

    def _site_in_loop(self, name: str, values: Constants, is_active: np.ndarray) -> None:
        """Emit one site of a scan, and add its value to `values` if it is drawn."""
        operations = self.model.operations
        site = self.program[name]
        step_name = self.names[name]
        if site.kind == "deterministic":
            if step_name != name or is_active.all():
                self._record(step_name, operations.read(("value", name), values))
        elif site.kind == "observed" and (site.is_factor or not operations.arguments(name)):
            log_weight = operations.read(("log_weight", name), values)
            numpyro.factor(step_name, self.reader.where(is_active, log_weight, 0.0))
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
            padding = [steps[0] for steps in self.model.examples[name]]
            value = self._sample(name, step_name, arrays, batch, is_active, padding)
            if site.kind in RANDOM:
                values[operations.node("value", name)] = value

    def _draw_from_innovations(self, unit: Unit) -> Array:
        """Draw a slice of a path that has only a density, by solving its innovations for it."""
        name = self.names[unit]
        is_real = self._is_real(unit)
        innovations, weights = self.rows.tables(unit)
        value, padding, log_weight = draw_slice(
            name,
            unit.detail,
            link_of(self.program, unit.name),
            self._as_function_of(unit, innovations),
            self.reader.read(weights, self.row),
            functools.partial(self.reader.where, is_real),
        )
        self._mark_padding(name, padding, value, is_real)
        numpyro.factor(f"{name} (normaliser)", log_weight)
        return value

    def _as_function_of(self, site: Unit, table: np.ndarray) -> Callable[[Array], Array]:
        """The elements in a table, as a function of this step's row of a site."""
        needs = self.rows.needs
        reads_site = {site: True}

        def visit(unit: Unit) -> None:
            if unit in reads_site:
                return
            reads_site[unit] = False
            for needed in needs[unit]:
                visit(needed)
            reads_site[unit] = any(reads_site[needed] for needed in needs[unit])

        for unit in needs[site]:
            visit(unit)
        # Only plain operations on the site's row are computed anew in each call. The rest is done once, now.
        for unit, is_reader in reads_site.items():
            if unit is not site and not (is_reader and unit.kind == "map"):
                self.outputs(unit)

        def innovations(row: Array) -> Array:
            kept = self.made
            self.made = self.made | {site: [row]}
            found = self.reader.read(table, self.row)
            self.made = kept
            return found

        return innovations
