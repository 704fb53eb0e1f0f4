"""Finds buffers of lags: a carry that holds the last few steps' sites, and forgets all before them."""

from collections.abc import Collection

from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.primitives import CALLS, INDEXED, MOVING, primitives_in
from numpyro_smc.model.tracing.program import RANDOM, Program, labels, named

# They move an array's elements about, or overwrite some, and compute none.
_SHIFTS = {*MOVING, *INDEXED, *CALLS, "convert_element_type"}


def count_lags(program: Program, leaves: Collection[int], held: Collection[Label] = ()) -> int | None:
    """After how many steps, at most, the steps' sites and `held` fix the carry's `leaves`; None if never.

    A leaf that feeds itself must be an array that is only shifted and written to. The graph does not hold the
    indices, so such an array is taken to be overwritten within its length. Users must check that it is.
    """
    reads = {i: named("carry", program.sources([("next", i)], held)) & set(leaves) for i in leaves}
    count = 0
    while reads:
        ready = {i: _depth(program, i, held) if reads[i] else 1 for i in reads if reads[i] <= {i}}
        if not ready or not all(ready.values()):
            return None
        count += max(ready.values())
        reads = {i: others - set(ready) for i, others in reads.items() if i not in ready}
    return max(count, 1)


def _depth(program: Program, leaf: int, held: Collection[Label]) -> int:
    """The length of a buffer, or 0 if this leaf, which reads itself, is none."""
    graph = program.graph
    old = ("carry", leaf)
    new = ("next", leaf)
    behind = program.behind([new], held)
    between = behind & graph.downstream(graph.nodes([old]), graph.nodes([*program.inputs(), *held]))
    between -= graph.nodes([old])
    used = {name for op in graph.operations if between.intersection(op.outputs) for name in primitives_in(op)}
    fresh = [*labels("value", program.names("step", *RANDOM)), *held, *labels("carry", program.changed)]
    is_written = not behind.isdisjoint(graph.nodes(fresh) - graph.nodes([old]))
    return max(graph.type_of(old).shape, default=0) if is_written and used <= _SHIFTS else 0
