"""The sum over all paths of a model of counts whose sites and carry stay below a bound K.

The forward algorithm holds a table over the values of the carry. A step takes its sites in the model's order.
Each adds an axis and its log-density, which is computed only over the values that it reads, and an axis is
summed out once nothing later reads it. What is left is then gathered by the carry that it leads to. So
survivors plus recruits cost K^2 a step, where a table of transitions would cost K^3.

Reference: Dechter, Bucket Elimination: A Unifying Framework for Reasoning.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.discrete.layout import Digits, size_of, values_of
from numpyro_smc.filters.discrete.passes import IMPOSSIBLE, floored, log_sum, unfloored
from numpyro_smc.model.dynamics import Dynamics, Sites, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Scope
from numpyro_smc.model.tracing.primitives import name_of
from numpyro_smc.model.tracing.program import SCORED, Program, Stage, labels
from numpyro_smc.particles.streams import fast_key, neighbour
from numpyro_smc.particles.weights import choose

_LEAST_POWER = 0.9  # of the smallest float. The slope of the log of a smaller sum could overflow.
_SAME_ELEMENTS = {"name", "copy", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type"}


class SweepTerm(NamedTuple):
    """One density of a stage."""

    label: Label
    reads: tuple[int, ...]  # the axes that it depends on
    last_read: tuple[int, ...]  # those that nothing later in the stage needs


class Sweep(NamedTuple):
    """The order of one stage's work. Its table has an axis for each variable, of length 1 while unused."""

    variables: tuple[Label, ...]  # the leaves of the entering carry, and then the latent sites
    terms: tuple[SweepTerm, ...]
    leaving: tuple[Label, ...]  # the leaves of the carry that it hands on
    kept: tuple[int, ...]  # the axes that those depend on
    late: tuple[str, ...]  # the observations that read only what it hands on


def check_counts(model: StateSpace) -> None:
    """Raise unless all that is random is counts, which reach later steps through the carry alone."""
    program = model.program
    for name in model.random_sites:
        site = program[name]
        is_negative = ("range", name) in program.graph and program.graph.type_of(("range", name)).low < 0
        if site.kind != "latent" or not site.is_discrete or not site.has_density or is_negative:
            raise ModelError(
                f"BoundedPF sums over counts, but site {name!r} is no latent count with a density. Give "
                "parameters their values in params=, or use smc.AutoFilter."
            )
        if name in model.structure.static_sites:
            raise ModelError(
                f"BoundedPF sums over the carry, but later steps read {name!r} directly. Use smc.AutoFilter."
            )


def table_size(model: StateSpace, bound: int) -> int:
    """Return the number of entries in the greatest table of any stage."""
    greatest = 1
    for sweep in _sweeps(model):
        lengths = [size_of((_digits(model.program, label, bound),)) for label in sweep.variables]
        axes = {axis for axis, (role, _) in enumerate(sweep.variables) if role == "carry"}
        for term in sweep.terms:
            axes |= set(term.reads)
            greatest = max(greatest, math.prod(lengths[axis] for axis in axes))
            axes -= set(term.last_read)
    leaves = labels("carry", model.structure.random_leaves)
    return max(greatest, size_of(tuple(_digits(model.program, label, bound) for label in leaves)))


def is_within(values: Any, bound: Array | int) -> Array:
    """Tell whether all elements of a pytree are whole numbers from 0 to below the bound."""
    flags = [
        ((leaf >= 0) & (leaf < bound) & (leaf == jnp.round(1.0 * leaf))).all()
        for leaf in jax.tree.leaves(values)
    ]
    return functools.reduce(jnp.logical_and, flags, jnp.bool(True))


class BoundedSum:
    """The forward pass, which is run on construction. Make one inside the traced function that uses it.

    :param limit: a bound of at most `bound`, which may be traced, at which the sum is cut instead.
    :param is_rough: whether steps multiply probabilities. That is several times faster than adding their
        logs, but loses whatever underflows, so it suits only a surrogate.
    :ivar log_total: the log of the sum, or -inf.
    """

    def __init__(
        self, model: StateSpace, bound: int, limit: Array | None = None, is_rough: bool = False
    ) -> None:
        self.model = model
        self.bound = bound
        self.limit = limit
        self.dynamics = Dynamics(model)
        self.graph = model.program.graph
        self.before, self.step = _sweeps(model)
        self.leaves = model.structure.random_leaves

        gathered = self._multiplied if is_rough else self._gathered

        def advance(row: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            time, late = inputs
            following = floored(gathered(self.step, self.dynamics.at(time), row) + late)
            level = lax.stop_gradient(following.max())
            return following - level, (row, level)

        def closing(carry: dict[int, Array]) -> Array:
            return floored(self.dynamics.log_density("after", self.dynamics.after(State(carry, {}))))

        times = self.dynamics.times
        first = gathered(self.before, self.dynamics.scope, jnp.zeros(1))
        last, outputs = lax.scan(advance, first, (times, jax.vmap(self._late)(times)))
        self.entering, levels = outputs
        self.last = last + jax.vmap(closing, axis_size=len(last))(self._carries())
        self.log_total = unfloored(levels.sum() + log_sum(self.last))

    def draw_path(self, key: Array) -> Sites:
        """Draw one of the summed paths by its weight, from the last step backwards."""
        keys = random.split(fast_key(key), self.model.program.num_steps + 2)

        def retreat(target: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Sites]:
            key, time, row = inputs
            return self._drawn(key, self.step, self.dynamics.at(time), row, target)

        inputs = keys[2:], self.dynamics.times, self.entering
        first, rows = lax.scan(retreat, choose(keys[0], self.last), inputs, reverse=True)
        _, start = self._drawn(keys[1], self.before, self.dynamics.scope, jnp.zeros(1), first)
        path = start | rows
        return path | self.dynamics.replay(path, "value", self.model.structure.recorded).sites

    def _values(self, label: Label) -> np.ndarray:
        """Return all values (n, ...) of one variable."""
        (values,) = values_of((_digits(self.model.program, label, self.bound),)).values()
        return values.astype(self.graph.type_of(label).dtype)

    def _carries(self) -> dict[int, Array]:
        """Return all values (S, ...) of the carry, in the order of a row."""
        listed = [self._values(("carry", leaf)) for leaf in self.leaves]
        numbers = np.indices([len(values) for values in listed])
        return {
            leaf: jnp.asarray(values[own.ravel()])
            for leaf, values, own in zip(self.leaves, listed, numbers, strict=True)
        }

    def _table(
        self, sweep: Sweep, scope: Scope, axes: tuple[int, ...], read: Callable[[Scope], Array]
    ) -> Array:
        """Evaluate a scalar for all values of the variables on these axes, which are in ascending order."""
        variables = [sweep.variables[axis] for axis in axes]

        def entry(*values: Any) -> Array:
            given = scope
            for (role, name), value in zip(variables, values, strict=True):
                given = given.given(role, {name: value})
            return read(given)

        function = entry
        for number in reversed(range(len(axes))):
            function = jax.vmap(function, [0 if other == number else None for other in range(len(axes))])
        table = function(*map(self._values, variables))
        return jnp.expand_dims(table, [axis for axis in range(len(sweep.variables)) if axis not in axes])

    def _swept(self, sweep: Sweep, scope: Scope, row: Array) -> list[Array]:
        """Return the table after each term has been added, and at last the one over the kept axes."""
        lengths = [len(self._values(label)) if label[0] == "carry" else 1 for label in sweep.variables]
        table = row.reshape(lengths)
        tables = []
        for term in sweep.terms:
            table += self._table(sweep, scope, term.reads, functools.partial(self._log_density, term.label))
            tables.append(table)
            if term.last_read:
                table = jnp.expand_dims(log_sum(table, term.last_read), term.last_read)
        return [*tables, table]

    def _log_density(self, label: Label, scope: Scope) -> Array:
        role, name = label
        log_density = floored(scope.get(role, [name])[name].sum())
        if role == "log_prob" and self.limit is not None:
            return jnp.where(is_within(scope.get("value", [name]), self.limit), log_density, IMPOSSIBLE)
        return log_density

    def _destinations(self, sweep: Sweep, scope: Scope) -> Array:
        """Return for each entry of the last table its place in the next row, or one beyond the end."""

        def place(given: Scope) -> Array:
            leaves = [given.get(role, [leaf])[leaf].ravel() for role, leaf in sweep.leaving]
            digits = jnp.concatenate([jnp.zeros(0, int), *(leaf.astype(int) for leaf in leaves)])
            number = (digits * self.bound ** np.arange(len(digits))[::-1]).sum()
            is_inside = is_within(leaves, self.bound if self.limit is None else self.limit)
            return jnp.where(is_inside, number, self.bound ** len(digits))

        return self._table(sweep, scope, sweep.kept, place)

    def _gathered(self, sweep: Sweep, scope: Scope, row: Array) -> Array:
        """Return the next row (S,), without the late observations."""
        size = self._row_size(sweep)
        table = self._swept(sweep, scope, row)[-1]
        places = jnp.broadcast_to(self._destinations(sweep, scope), table.shape).ravel()
        terms = table.ravel()
        tops = jnp.full(size + 1, IMPOSSIBLE, float).at[places].max(lax.stop_gradient(terms))
        sums = jnp.zeros(size + 1).at[places].add(jnp.exp(terms - tops[places]))
        return (tops + jnp.log(jnp.where(sums > 0, sums, 1.0)))[:size]

    def _multiplied(self, sweep: Sweep, scope: Scope, row: Array) -> Array:
        """Return what `_gathered` does, by one product of all the stage's tables."""
        entering = tuple(axis for axis, (role, _) in enumerate(sweep.variables) if role == "carry")
        factors = [(row.reshape([len(self._values(sweep.variables[axis])) for axis in entering]), entering)]
        for label, reads, _ in sweep.terms:
            table = self._table(sweep, scope, reads, functools.partial(self._log_density, label))
            factors.append((table.reshape([table.shape[axis] for axis in reads]), reads))
        tops = [lax.stop_gradient(table.max()) for table, _ in factors]
        operands: list[Any] = []
        for (table, axes), top in zip(factors, tops, strict=True):
            operands += [jnp.exp(table - top), list(axes)]
        terms = jnp.einsum(*operands, list(sweep.kept), precision="highest")
        size = self._row_size(sweep)
        sums = jnp.zeros(size + 1).at[self._destinations(sweep, scope).ravel()].add(terms.ravel())[:size]
        is_possible = sums > jnp.finfo(sums.dtype).tiny ** _LEAST_POWER
        return jnp.where(is_possible, jnp.log(jnp.where(is_possible, sums, 1.0)) + sum(tops), IMPOSSIBLE)

    def _row_size(self, sweep: Sweep) -> int:
        return self.bound ** sum(self.graph.type_of(label).size for label in sweep.leaving)

    def _late(self, time: Array) -> Array:
        """Return the log-density (S,) of the observations that read only the new carry."""

        scope = self.dynamics.at(time)

        def weigh(carry: dict[int, Array]) -> Array:
            known = dict(scope.known)
            for leaf, value in carry.items():
                node = _origin(self.model.program, leaf)
                known[node] = value.reshape(self.graph.shape_of(node)).astype(self.graph.type_at(node).dtype)
            return floored(total(Scope(self.graph, known).get("log_weight", self.step.late).values()))

        return jax.vmap(weigh)(self._carries()) if self.step.late else jnp.zeros(())

    def _drawn(
        self, key: Array, sweep: Sweep, scope: Scope, row: Array, target: Array
    ) -> tuple[Array, Sites]:
        """Draw a stage that hands on the carry `target`. Return the entering carry's place, and the sites."""
        *tables, last = self._swept(sweep, scope, row)
        last = jnp.where(self._destinations(sweep, scope) == target, last, -jnp.inf)
        draws = [(table, term.last_read) for table, term in zip(tables, sweep.terms, strict=True)]
        draws = [(table, axes) for table, axes in [*draws, (last, sweep.kept)] if axes]
        chosen: dict[int, Array] = {}
        for number, (table, axes) in enumerate(reversed(draws)):
            index = [
                chosen[axis] if axis in chosen and length > 1 else 0
                for axis, length in enumerate(table.shape)
            ]
            given = table[tuple(slice(None) if axis in axes else one for axis, one in enumerate(index))]
            pick = choose(neighbour(key, number), given.ravel())
            chosen |= dict(zip(axes, jnp.unravel_index(pick, given.shape), strict=True))
        entering = jnp.int32(0)
        sites: dict[Any, Array] = {}
        for axis, (role, name) in enumerate(sweep.variables):
            values = self._values((role, name))
            if role == "carry":
                entering = entering * len(values) + chosen[axis].astype(jnp.int32)
            else:
                sites[name] = jnp.asarray(values)[chosen[axis]]
        return entering, sites


def _digits(program: Program, label: Label, bound: int) -> Digits:
    """Return how a leaf of the carry or a site is counted. A site may have a lower bound of its own."""
    role, name = label
    if role == "value" and ("range", name) in program.graph:
        bound = min(bound, program.graph.type_of(("range", name)).high + 1)
    return Digits(str(name), program.graph.type_of(label).shape, 0, bound)


def _origin(program: Program, leaf: int) -> int:
    """Return the earliest value of the graph that has the elements of one leaf of the next carry."""
    graph = program.graph
    inputs = graph.nodes(program.inputs())
    (node,) = graph.leaves(("next", leaf))
    while True:
        op = graph.maker(node)
        if node in inputs or op is None or name_of(op) not in _SAME_ELEMENTS:
            return node
        old = graph.type_at(op.inputs[0])
        new = graph.type_at(node)
        keeps_counts = jnp.issubdtype(old.dtype, jnp.integer) and new.dtype != bool
        if old.size != new.size or not (old.dtype == new.dtype or keeps_counts):
            return node
        node = op.inputs[0]


def _sweeps(model: StateSpace) -> tuple[Sweep, Sweep]:
    """Return the sweeps of the code before the scan, and of the step."""
    leaves = model.structure.random_leaves
    program = model.program
    scored = [name for name in program.names(None, *SCORED) if name not in model.uncounted]
    names = (*model.random_sites, *scored)
    return _sweep(program, "before", names, leaves), _sweep(program, "step", names, leaves)


@functools.lru_cache(maxsize=128)
def _sweep(program: Program, stage: Stage, names: tuple[str, ...], leaves: tuple[int, ...]) -> Sweep:
    """Plan one stage for those of the named sites that lie in it."""
    sites = [name for name in program.names(stage) if name in names]
    latent = [name for name in sites if program[name].kind == "latent"]
    variables = (*labels("carry", leaves if stage == "step" else ()), *labels("value", latent))
    leaving = labels("next" if stage == "step" else "init", leaves)

    def axes_of(wanted: Iterable[Label]) -> tuple[int, ...]:
        sources = program.sources(wanted)
        return tuple(axis for axis, label in enumerate(variables) if label in sources)

    def is_late(name: str) -> bool:
        graph = program.graph
        origins = {_origin(program, leaf) for leaf in leaves}
        behind = graph.upstream(graph.nodes([("log_weight", name)]), origins | graph.nodes(program.inputs()))
        return (behind - origins).isdisjoint(graph.nodes(variables))

    late = [name for name in sites if stage == "step" and leaves and name not in latent and is_late(name)]
    densities = [("log_prob" if name in latent else "log_weight", name) for name in sites if name not in late]
    kept = axes_of(leaving)
    needed = set(kept)
    terms: list[SweepTerm] = []
    for number, label in reversed(list(enumerate(densities))):
        reads = axes_of([label, *labels("value", {label[1]} & {*latent})])
        # A leaf of the carry that nothing reads goes with the first term.
        present = {*reads, *(range(len(variables) - len(latent)) if number == 0 else ())}
        terms.insert(0, SweepTerm(label, reads, tuple(sorted(present - needed))))
        needed |= present
    return Sweep(variables, tuple(terms), tuple(leaving), kept, tuple(late))
