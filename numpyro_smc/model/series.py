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
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from numpyro_smc.model.analysis.axes import Axes, Ties, evaluate_at, taken
from numpyro_smc.model.analysis.structure import structure_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Graph
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, Stage, labels
from numpyro_smc.model.tracing.tracer import trace_derived

# A value of the graph, by its number, or the batch of a site, by its name.
_Node = int | str


class _SeriesAxes(NamedTuple):
    """Along which axes of the graph's random values the series lie."""

    sizes: tuple[int, ...]  # the lengths of those axes, and none if the model does not separate
    axes: dict[_Node, Axes]  # where each of them lies in a value, counted from the left
    recorded: tuple[str, ...] = ()  # the deterministic sites that one series has


_INSEPARABLE = _SeriesAxes((), {})


class _Arguments(NamedTuple):
    """The values of the graph that a site's density reads, beside the site's own."""

    nodes: list[int]  # the arrays of its distribution, and then its data
    event_dims: list[int]  # for each, the number of axes after the batch
    batch_shape: tuple[int, ...]  # of the density


def num_series(model: StateSpace) -> int:
    """The number of series that are independent given the model's parameters. It needs no numbers."""
    return math.prod(_find_series(model.program, model.drawn).sizes)


def random_sites_of(model: StateSpace) -> list[str]:
    """The sites of which each series has a part: the drawn ones, and the observed ones that read any."""
    return _random_sites(model.program, model.drawn)


def one_series(model: StateSpace, index: ArrayLike) -> StateSpace:
    """The model of the series with this number, counted from 0. It has the labels of all describers."""
    layout = _find_series(model.program, model.drawn)
    if not layout.sizes:
        return model
    program, constants = _one_series(model.program, model.drawn)
    indices = _indices(index, layout.sizes)
    entry = dict(model.entry)
    for leaf in model.entry:
        if leaf not in model.structure.random_leaves:
            continue
        (node,) = model.program.graph.leaves(("carry", leaf))
        whole = jnp.broadcast_to(entry[leaf], model.program.graph.shape_of(node))
        entry[leaf] = taken(whole, layout.axes[node], indices)
    numbers = (jnp.asarray(index, jnp.int32), *model.constants, *constants)
    return replace(model, constants=numbers, program=program, entry=entry)


def split_sites(model: StateSpace, sites: Mapping[str, Any]) -> Sites:
    """Split each site that the series have into (number of series, *shape in one series).

    Parameters are left out. Axes before a site's own, such as time or draws, follow that of the series. Names
    that are not the model's pass unchanged, here and in `join_sites`.
    """
    return places_of(model).split(sites)


def join_sites(model: StateSpace, stacked: Mapping[str, Any]) -> Sites:
    """Join sites with a leading axis of series into the model's own shapes. Other leading axes stay."""
    return places_of(model).join(stacked)


def join_observed(model: StateSpace, stacked: Mapping[str, Array]) -> Sites:
    """Join arrays in the shapes of the observed sites of each series, as `join_sites` does for the others."""
    layout = _find_series(model.program, model.drawn)
    joined = {}
    for name, value in stacked.items():
        parts = model.program.graph.type_of(("parts", name))
        rank = len(parts.batch_shape) + len(parts.event_shape)
        joined[name] = _joined(layout.sizes, tuple(axis - rank for axis in layout.axes[name]), value)
    return joined


def join_states(model: StateSpace, stacked: State) -> State:
    """Join what the particles of all series carry, as `join_sites` does for sites."""
    layout = _find_series(model.program, model.drawn)
    graph = model.program.graph
    carry = {
        leaf: _joined(layout.sizes, _from_right(graph, layout, *graph.leaves(("carry", leaf))), value)
        for leaf, value in stacked.carry.items()
    }
    return State(carry, join_sites(model, stacked.static))


def _from_right(graph: Graph, layout: _SeriesAxes, node: int) -> Axes:
    """The axes of the series in one value, counted from the right so that leading axes do not matter."""
    if not layout.sizes:
        return ()
    return tuple(axis - len(graph.shape_of(node)) for axis in layout.axes[node])


class Places(NamedTuple):
    """Where the series lie in each site, as plain data that a pickled result can keep."""

    sizes: tuple[int, ...]
    axes: tuple[tuple[str, tuple[Axes, ...]], ...]  # those of the series, by site and leaf, from the right
    names: tuple[str, ...]  # all sites of the model

    def split(self, sites: Mapping[str, Any]) -> Sites:
        """Give each site a leading axis of series, as `split_sites` describes."""
        return self._mapped(_split, sites)

    def join(self, stacked: Mapping[str, Any]) -> Sites:
        """Undo `split`."""
        return self._mapped(functools.partial(_joined, self.sizes), stacked)

    def _mapped(self, function: Callable[[Axes, Array], Array], sites: Mapping[str, Any]) -> Sites:
        found = {name: value for name, value in sites.items() if name not in self.names}
        for name, axes in self.axes:
            if name in sites:
                leaves, tree = jax.tree.flatten(sites[name])
                found[name] = jax.tree.unflatten(tree, map(function, axes, leaves))
        return found


def places_of(model: StateSpace) -> Places:
    """Find where the series lie in each of the model's sites."""
    layout = _find_series(model.program, model.drawn)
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
    """The position of series number `index` along each axis of the series."""
    return [index] if len(sizes) == 1 else list(jnp.unravel_index(index, sizes))


def _arguments(program: Program, name: str) -> _Arguments:
    graph = program.graph
    site = program[name]
    parts = graph.type_of(("parts", name))
    nodes = graph.leaves(("parts", name))
    if site.is_factor and len(nodes) == 1:
        (node,) = nodes
        # A scalar factor is often a sum over the series, so it is taken from before that sum.
        if not parts.batch_shape:
            node = _before_sums(graph, node)
        return _Arguments([node], [0], graph.shape_of(node) or parts.batch_shape)
    data = () if site.kind == "latent" or site.is_factor else graph.leaves(("data", name))
    event_dims = [*parts.event_dims, *(len(parts.event_shape) for _ in data)]
    return _Arguments([*nodes, *data], event_dims, parts.batch_shape)


def _before_sums(graph: Graph, node: int) -> int:
    """The value of which `node` is a sum, or `node` itself if it is no sum."""
    op = graph.maker(node)
    if op is None or op.primitive.name != "reduce_sum":
        return node
    return _before_sums(graph, op.inputs[0])


def _aligned(shape: tuple[int, ...], event_dim: int, batch: tuple[int, ...], axis: int) -> int | None:
    """Where an axis of the batch lies in an argument of this shape, or None if it is broadcast along it."""
    place = axis - len(batch) + len(shape) - event_dim
    return place if place >= 0 and shape[place] == batch[axis] else None


def _random_sites(program: Program, drawn: tuple[str, ...]) -> list[str]:
    """The sites that are drawn, and the observed ones that read any of those."""
    latent = (*drawn, *program.names("step", *RANDOM))

    def is_random(name: str) -> bool:
        if name in latent:
            return True
        if program[name].kind != "observed":
            return False
        return not program.history([("log_weight", name)]).isdisjoint(labels("value", latent))

    return [name for name in program.names(None, *RANDOM, *SCORED) if is_random(name)]


@functools.lru_cache(maxsize=128)
def _find_series(program: Program, drawn: tuple[str, ...]) -> _SeriesAxes:
    """Find the axes along which the model separates, and the deterministic sites that keep to them."""
    # One series is rebuilt as a scan over the parts of its distributions, without a user's proposal.
    if not program.scans or program.proposal_results():
        return _INSEPARABLE
    sites = _random_sites(program, drawn)
    can_rebuild = all(("parts", name) in program.graph and not program[name].is_short for name in sites)
    if not (sites and can_rebuild):
        return _INSEPARABLE
    found = _series_axes(program, drawn, sites, ())
    if not found.sizes:
        return found
    for name in program.names("step", "deterministic"):
        wider = _series_axes(program, drawn, sites, (*found.recorded, name))
        if wider.sizes == found.sizes and program.graph.nodes([("value", name)]) <= wider.axes.keys():
            found = wider
    return found


def _series_axes(
    program: Program, drawn: tuple[str, ...], sites: list[str], recorded: tuple[str, ...]
) -> _SeriesAxes:
    """Find the axes along which no operation mixes elements, on the way to the `sites` and `recorded`."""
    graph = program.graph
    leaves = structure_of(program, drawn).random_leaves
    arguments = {name: _arguments(program, name) for name in sites}
    latent = [name for name in sites if program[name].kind in RANDOM]
    sources = graph.nodes([*labels("value", latent), *labels("carry", leaves), *labels("final", leaves)])
    wanted = graph.nodes([*labels("init", leaves), *labels("next", leaves), *labels("value", recorded)])
    wanted |= {node for one in arguments.values() for node in one.nodes}
    inputs = graph.nodes(program.inputs())
    needed = graph.upstream(wanted, inputs)
    if needed & graph.nodes(labels("stacked", range(program.output_tree.num_leaves))):
        return _INSEPARABLE

    def shape_of(node: _Node) -> tuple[int, ...]:
        return arguments[node].batch_shape if isinstance(node, str) else graph.shape_of(node)

    ties = Ties(shape_of, [*sources, *sites])
    ties.follow(op for op in graph.operations if not (needed - inputs).isdisjoint(op.outputs))
    # A leaf of the carry has the same axes at every stage.
    for leaf in leaves:
        nodes = [graph.leaves((role, leaf))[0] for role in ("carry", "init", "next", "final")]
        ties.tie(nodes, [(axis,) * len(nodes) for axis in range(len(shape_of(nodes[0])))])
    # The batch elements of a distribution are independent, so each batch axis ties its value and arguments.
    for name, (nodes, event_dims, batch) in arguments.items():
        own = [name, *(graph.leaves(("value", name)) if name in latent else ())]
        pairs = list(zip(map(shape_of, nodes), event_dims, strict=True))
        places = [[_aligned(*pair, batch, axis) for pair in pairs] for axis in range(len(batch))]
        ties.tie([*own, *nodes], [[axis] * len(own) + one for axis, one in enumerate(places)])
    return _common_axes(ties, shape_of)._replace(recorded=recorded)


def _common_axes(ties: Ties, shape_of: Callable[[_Node], tuple[int, ...]]) -> _SeriesAxes:
    """Choose, among the axes that nothing mixes, those that every random value has.

    Parts of the model that share nothing, such as two states with their own data, are paired by length.
    """
    # By the values that an axis runs through: its length, and where it lies in each of them.
    components: dict[frozenset[_Node], list[tuple[int, dict[_Node, int]]]] = {}
    for axis in ties.axes():
        node, place = next(iter(axis.items()))
        components.setdefault(frozenset(axis), []).append((shape_of(node)[place], axis))
    if sum(map(len, components)) < len(ties.varying):
        return _INSEPARABLE
    counts = (Counter(size for size, _ in found) for found in components.values())
    sizes = tuple(functools.reduce(Counter.__and__, counts).elements())
    axes: dict[_Node, Axes] = {}
    for component, unused in components.items():
        chosen = []
        for size in sizes:
            lengths = [length for length, _ in unused]
            _, axis = unused.pop(lengths.index(size))
            chosen.append(axis)
        axes |= {node: tuple(axis[node] for axis in chosen) for node in component}
    return _SeriesAxes(sizes, axes)


@functools.lru_cache(maxsize=128)
def _one_series(program: Program, drawn: tuple[str, ...]) -> tuple[Program, list[ArrayLike]]:
    """Trace one series. Its constants are its index, those of the whole model, and the ones returned."""
    graph = program.graph
    layout = _find_series(program, drawn)
    types = [jax.ShapeDtypeStruct((), jnp.int32), *map(graph.type_at, graph.constant_nodes)]
    found, constants = trace_derived(lambda _, *given: _Series(program, layout, *given).run(), types, program)
    return replace(found, carry_names=program.carry_names), constants


class _Series:
    """One series as a NumPyro model, which evaluates the graph of the whole."""

    def __init__(self, program: Program, layout: _SeriesAxes, index: Array, *constants: Array) -> None:
        self.program = program
        self.graph = program.graph
        self.layout = layout
        self.indices = _indices(index, layout.sizes)
        self.axes: dict[Any, Axes] = dict(layout.axes)
        self.per_series = self.graph.downstream(set(self.axes), self.graph.nodes(program.inputs()))
        self.values = self.graph.literals | dict(zip(self.graph.constant_nodes, constants, strict=True))

    def value(self, node: int) -> Array:
        """Evaluate a value of the graph: for this series if it is random, and otherwise for all series."""
        pending = self.graph.upstream({node}, set(self.values)) - set(self.values)
        self.values = self.graph.evaluate(pending - self.per_series, self.values)
        operations = [op for op in self.graph.operations if not self.values.keys() >= pending & {*op.outputs}]
        evaluate_at(operations, self.graph.shape_of, self.values, self.axes, self.indices)
        return self.values[node]

    def write(self, role: str, name: Any, value: Any) -> None:
        """Set the values of a label."""
        self.values.update(zip(self.graph.leaves((role, name)), jax.tree.leaves(value), strict=True))

    def carry(self, role: str) -> list[Any]:
        """This series' part of the carry at the label `role`. A leaf that never changes is a dummy."""
        leaves = [jnp.zeros(())] * len(self.program.carry_names)
        for leaf in self.program.changed:
            places = self.axes.get(self.graph.leaves(("carry", leaf))[0], [None] * len(self.indices))
            leaves[leaf] = taken(self.graph.read((role, leaf), self.value), places, self.indices)
        return leaves

    def run(self) -> None:
        """Call the sites of the series, with those of the step in a scan."""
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

        last, _ = scan(step, first, jnp.arange(self.program.num_steps, dtype=jnp.int32))
        self.values = earlier
        for leaf in self.program.changed:
            self.write("final", leaf, last[leaf])
        self.sites("after")

    def sites(self, stage: Stage) -> None:
        """Call the sites of one stage. Parameters become `numpyro.param` sites, to be given later."""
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
        """Call a site whose distribution is rebuilt from this series' part of its arguments."""
        site = self.program[name]
        nodes, event_dims, batch = _arguments(self.program, name)
        arrays = []
        for node, event_dim in zip(nodes, event_dims, strict=True):
            places = [_aligned(self.graph.shape_of(node), event_dim, batch, axis) for axis in self.axes[name]]
            arrays.append(taken(self.value(node), places, self.indices))
        if site.is_factor and len(nodes) == 1:
            numpyro.factor(name, arrays[0])
            return
        if site.kind == "latent":
            data = None
        elif site.is_factor:
            data = jnp.zeros(0)
        else:
            data = arrays.pop()
        narrow = tuple(1 if axis in self.axes[name] else size for axis, size in enumerate(batch))
        fn, scale = self.graph.type_of(("parts", name)).rebuilt(arrays, narrow)
        with handlers.scale(scale=1.0 if scale is None else scale):
            value = numpyro.sample(name, fn, obs=data)
        if site.kind in RANDOM:
            self.write("value", name, value)
