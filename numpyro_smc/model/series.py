"""Independent series, found from the graph with or without a plate, and the model of one of them.

    num_series(model)             N, or 1 if the model does not separate
    one_series(model, index)      an ordinary `StateSpace`; `index` may be traced
    split_sites(model, sites)     {site: own shape} -> {site: (N, *shape in one series)}
    join_sites(model, stacked)    the reverse

Series are independent given the parameters, so give these first: a value of None will do. A site that is
still drawn, and that two series read, makes them one. A site of one series keeps its rank, with a length
of 1 on each axis along which the series lie. Parameters keep their whole shape, and what depends on them
and on the data alone is computed for all series, which `jax.vmap` over the index does just once.

One series has the model's latent sites, the observed ones, and those deterministic sites of the step that
are random and do not mix series. A density that reads nothing random is shared out evenly, so the
log-likelihoods of the series add up to the model's.
"""

import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from numpyro_smc.model.analysis.axes import Axes, Ties, evaluate_at, taken
from numpyro_smc.model.analysis.structure import structure_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Graph
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, Stage, labels
from numpyro_smc.model.tracing.tracer import trace_derived


class _Layout(NamedTuple):
    """Where the series lie."""

    sizes: tuple[int, ...]
    axes: dict[Any, Axes]  # by random value of the graph; and by site, in its batch
    recorded: tuple[str, ...] = ()  # the deterministic sites that one series has


def num_series(model: StateSpace) -> int:
    """The number of series that are independent given the model's parameters. It needs no numbers."""
    return math.prod(_layout(model.program, model.drawn).sizes)


def one_series(model: StateSpace, index: Any) -> StateSpace:
    """The model of the series with this number, counted from 0. It has the labels of all describers."""
    layout = _layout(model.program, model.drawn)
    if not layout.sizes:
        return model
    program, constants = _one_series(model.program, model.drawn)
    indices = _indices(index, layout.sizes)
    entry = dict(model.entry)
    for leaf in (leaf for leaf in entry if leaf in model.structure.random_leaves):
        (node,) = model.program.graph.leaves(("carry", leaf))
        whole = jnp.broadcast_to(entry[leaf], model.program.graph.shape_of(node))
        entry[leaf] = taken(whole, layout.axes[node], indices)
    numbers = (jnp.asarray(index, jnp.int32), *model.constants, *constants)
    return replace(model, constants=numbers, program=program, entry=entry)


def split_sites(model: StateSpace, sites: Mapping[str, Any]) -> Sites:
    """The sites that one series has, each with a leading axis of series. Parameters are left out.

    Axes before a site's own, such as time or draws, follow that of the series. Names that are not the
    model's pass unchanged, here and in `join_sites`.
    """
    return places_of(model).split(sites)


def join_sites(model: StateSpace, stacked: Mapping[str, Any]) -> Sites:
    """Sites with a leading axis of series, in the model's own shapes. Other leading axes stay."""
    return places_of(model).join(stacked)


def join_states(model: StateSpace, stacked: State) -> State:
    """As `join_sites`, for what particles carry."""
    layout = _layout(model.program, model.drawn)
    graph = model.program.graph
    carry = {
        leaf: _joined(layout.sizes, _from_right(graph, layout, *graph.leaves(("carry", leaf))), value)
        for leaf, value in stacked.carry.items()
    }
    return State(carry, join_sites(model, stacked.static))


def _from_right(graph: Graph, layout: _Layout, node: int) -> Axes:
    return tuple(axis - len(graph.shape_of(node)) for axis in layout.axes[node]) if layout.sizes else ()


class Places(NamedTuple):
    """Where the series lie in each site, as plain data that a pickled result can keep."""

    sizes: tuple[int, ...]
    axes: tuple[tuple[str, tuple[Axes, ...]], ...]  # by site and leaf, counted from the right
    names: tuple[str, ...]  # all of the model's

    def split(self, sites: Mapping[str, Any]) -> Sites:
        """`split_sites`."""
        return self._mapped(_split, sites)

    def join(self, stacked: Mapping[str, Any]) -> Sites:
        """`join_sites`."""
        return self._mapped(functools.partial(_joined, self.sizes), stacked)

    def _mapped(self, function: Any, sites: Mapping[str, Any]) -> Sites:
        found = {name: value for name, value in sites.items() if name not in self.names}
        for name, axes in (one for one in self.axes if one[0] in sites):
            leaves, tree = jax.tree.flatten(sites[name])
            found[name] = jax.tree.unflatten(tree, map(function, axes, leaves))
        return found


def places_of(model: StateSpace) -> Places:
    """Where the model's series lie."""
    layout = _layout(model.program, model.drawn)
    graph = model.program.graph
    recorded = layout.recorded if layout.sizes else model.program.names("step", "deterministic")
    axes = (
        (name, tuple(_from_right(graph, layout, node) for node in graph.leaves(("value", name))))
        for name in (*model.random_sites, *recorded)
    )
    return Places(layout.sizes, tuple(axes), model.program.names())


def _split(axes: Axes, value: Array) -> Array:
    moved = jnp.moveaxis(value, axes, range(len(axes)))
    return jnp.expand_dims(moved.reshape(-1, *moved.shape[len(axes) :]), axes)


def _joined(sizes: tuple[int, ...], axes: Axes, value: Array) -> Array:
    value = jnp.squeeze(value, axes)
    return jnp.moveaxis(value.reshape(*sizes, *value.shape[1:]), range(len(axes)), axes)


def _indices(index: Any, sizes: Sequence[int]) -> list[Any]:
    return [index] if len(sizes) == 1 else list(jnp.unravel_index(index, sizes))


def _arguments(program: Program, name: str) -> tuple[list[int], list[int], tuple[int, ...]]:
    """The values that a site's density reads beside its own, their event dimensions, and its batch."""
    graph = program.graph
    parts = graph.type_of(("parts", name))
    nodes = list(graph.leaves(("parts", name)))
    if program[name].is_factor and len(nodes) == 1:
        while (op := graph.maker(nodes[0])) and op.primitive.name == "reduce_sum" and not parts.batch_shape:
            nodes = [op.inputs[0]]
        return nodes, [0], graph.shape_of(nodes[0]) or parts.batch_shape
    data = () if program[name].kind == "latent" or program[name].is_factor else graph.leaves(("data", name))
    return [*nodes, *data], [*parts.event_dims, *(len(parts.event_shape) for _ in data)], parts.batch_shape


def _aligned(shape: tuple[int, ...], event_dim: int, batch: tuple[int, ...], axis: int) -> int | None:
    """Where an axis of the batch lies in an argument."""
    place = axis - len(batch) + len(shape) - event_dim
    return place if place >= 0 and shape[place] == batch[axis] else None


def _random_sites(program: Program, drawn: tuple[str, ...]) -> list[str]:
    """The sites that are drawn, and the observed ones that read any of those."""
    latent = (*drawn, *program.names("step", *RANDOM))
    return [
        name
        for name in program.names(None, *RANDOM, *SCORED)
        if name in latent
        or (
            program[name].kind == "observed"
            and program.history([("log_weight", name)]) & set(labels("value", latent))
        )
    ]


@functools.lru_cache(maxsize=128)
def _layout(program: Program, drawn: tuple[str, ...]) -> _Layout:
    sites = _random_sites(program, drawn)
    is_known = all(("parts", name) in program.graph and not program[name].is_short for name in sites)
    if not (sites and is_known) or program.tracking is not None or program.proposal_results():
        return _Layout((), {})
    found = _layout_with(program, drawn, sites, ())
    for name in program.names("step", "deterministic") if found.sizes else ():
        wider = _layout_with(program, drawn, sites, (*found.recorded, name))
        if wider.sizes == found.sizes and program.graph.nodes([("value", name)]) <= wider.axes.keys():
            found = wider
    return found


def _layout_with(program: Program, drawn: tuple[str, ...], sites: list[str], recorded: Any) -> _Layout:
    graph = program.graph
    leaves = structure_of(program, drawn).random_leaves
    arguments = {name: _arguments(program, name) for name in sites}
    latent = [name for name in sites if program[name].kind in RANDOM]
    sources = graph.nodes([*labels("value", latent), *labels("carry", leaves), *labels("final", leaves)])
    wanted = graph.nodes([*labels("init", leaves), *labels("next", leaves), *labels("value", recorded)])
    wanted |= {node for nodes, *_ in arguments.values() for node in nodes}
    inputs = graph.nodes(program.inputs())
    needed = graph.upstream(wanted, inputs)
    if needed & graph.nodes(labels("stacked", range(program.output_tree.num_leaves))):
        return _Layout((), {})

    def shape_of(node: Any) -> tuple[int, ...]:
        return arguments[node][2] if node in arguments else graph.shape_of(node)

    ties = Ties(shape_of, [*sources, *sites])
    ties.follow(op for op in graph.operations if not (needed - inputs).isdisjoint(op.outputs))
    for leaf in leaves:
        nodes = [graph.leaves((role, leaf))[0] for role in ("carry", "init", "next", "final")]
        ties.tie(nodes, [(axis,) * 4 for axis in range(len(shape_of(nodes[0])))])
    for name, (nodes, event_dims, batch) in arguments.items():
        own = [name, *(graph.leaves(("value", name)) if name in latent else ())]
        pairs = list(zip(map(shape_of, nodes), event_dims, strict=True))
        places = [[_aligned(*pair, batch, axis) for pair in pairs] for axis in range(len(batch))]
        ties.tie([*own, *nodes], [[axis] * len(own) + one for axis, one in enumerate(places)])
    # Parts of the model that share nothing, such as two states with their own data, are paired by length.
    components: dict[frozenset[Any], list[tuple[int, dict[Any, int]]]] = {}
    for axis in ties.axes():
        node, place = next(iter(axis.items()))
        components.setdefault(frozenset(axis), []).append((shape_of(node)[place], axis))
    if sum(map(len, components)) < len(ties.varying):
        return _Layout((), {})
    counts = (Counter(size for size, _ in found) for found in components.values())
    sizes = tuple(functools.reduce(Counter.__and__, counts).elements())
    axes: dict[Any, Axes] = {}
    for component, found in components.items():
        chosen = [found.pop([size for size, _ in found].index(wanted))[1] for wanted in sizes]
        axes |= {node: tuple(axis[node] for axis in chosen) for node in component}
    return _Layout(sizes, axes, recorded)


@functools.lru_cache(maxsize=128)
def _one_series(program: Program, drawn: tuple[str, ...]) -> tuple[Program, list[Any]]:
    graph = program.graph
    layout = _layout(program, drawn)
    types = [jax.ShapeDtypeStruct((), jnp.int32), *map(graph.type_at, graph.constant_nodes)]
    found, constants = trace_derived(lambda _, *given: _Series(program, layout, *given).run(), types, program)
    return replace(found, carry_names=program.carry_names), constants


class _Series:
    """One series as a NumPyro model, which evaluates the graph of the whole."""

    def __init__(self, program: Program, layout: _Layout, index: Array, *constants: Array) -> None:
        self.program = program
        self.graph = program.graph
        self.layout = layout
        self.indices = _indices(index, layout.sizes)
        self.axes = dict(layout.axes)
        self.mixed = self.graph.downstream(set(self.axes), self.graph.nodes(program.inputs()))
        self.values = self.graph.literals | dict(zip(self.graph.constant_nodes, constants, strict=True))

    def value(self, node: int) -> Array:
        pending = self.graph.upstream({node}, set(self.values)) - set(self.values)
        self.values = self.graph.evaluate(pending - self.mixed, self.values)
        operations = [op for op in self.graph.operations if not self.values.keys() >= pending & {*op.outputs}]
        evaluate_at(operations, self.graph.shape_of, self.values, self.axes, self.indices)
        return self.values[node]

    def write(self, role: str, name: Any, value: Any) -> None:
        self.values.update(zip(self.graph.leaves((role, name)), jax.tree.leaves(value), strict=True))

    def carry(self, role: str) -> list[Any]:
        leaves = [jnp.zeros(())] * len(self.program.carry_names)
        for leaf in self.program.changed:
            places = self.axes.get(self.graph.leaves(("carry", leaf))[0], [None] * len(self.indices))
            leaves[leaf] = taken(self.graph.read((role, leaf), self.value), places, self.indices)
        return leaves

    def run(self) -> None:
        self.sites("before")
        first = self.carry("init")
        earlier = self.values

        def step(carry: list[Any], time: Array) -> tuple[list[Any], None]:
            self.values = dict(earlier)
            self.write("time", 0, time)
            for leaf in self.program.changed:
                self.write("carry", leaf, carry[leaf])
            self.sites("step")
            following = self.carry("next")
            return [following[i] if i in self.program.changed else old for i, old in enumerate(carry)], None

        last = scan(step, first, jnp.arange(self.program.num_steps, dtype=jnp.int32))[0]
        self.values = earlier
        for leaf in self.program.changed:
            self.write("final", leaf, last[leaf])
        self.sites("after")

    def sites(self, stage: Stage) -> None:
        for name in self.program.names(stage):
            kind = self.program[name].kind
            if name in self.layout.recorded:
                numpyro.deterministic(name, self.graph.read(("value", name), self.value))
            elif name in self.axes:
                self.random_site(name)
            elif kind == "observed":
                whole = self.graph.read(("log_weight", name), self.value).sum()
                numpyro.factor(name, whole / math.prod(self.layout.sizes))
            elif stage == "before" and kind in ("fixed", *RANDOM):
                unset = jax.tree.map(jnp.zeros_like, self.graph.type_of(("value", name)))
                start = self.graph.read(("value", name), self.value) if kind == "fixed" else unset
                self.write("value", name, numpyro.param(name, start))

    def random_site(self, name: str) -> None:
        site = self.program[name]
        nodes, event_dims, batch = _arguments(self.program, name)
        arrays = []
        for node, event_dim in zip(nodes, event_dims, strict=True):
            places = [_aligned(self.graph.shape_of(node), event_dim, batch, axis) for axis in self.axes[name]]
            arrays.append(taken(self.value(node), places, self.indices))
        if site.is_factor and len(nodes) == 1:
            numpyro.factor(name, arrays[0])
            return
        data = None if site.kind == "latent" else jnp.zeros(0) if site.is_factor else arrays.pop()
        narrow = tuple(1 if axis in self.axes[name] else size for axis, size in enumerate(batch))
        fn, scale = self.graph.type_of(("parts", name)).rebuilt(arrays, narrow)
        with handlers.scale(scale=1.0 if scale is None else scale):
            value = numpyro.sample(name, fn, obs=data)
        if site.kind in RANDOM:
            self.write("value", name, value)
