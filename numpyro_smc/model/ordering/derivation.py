"""From a program in any form to one with a single scan: checked against the model as written, or refused.

A model that is one scan already stays as it is. For any other, `_plan` chooses the paths, gives each block
a step and merges what repeats, and `_traced` traces the model that `steps/` makes of that. If that fails, a
close reading follows, which sees the zeros in the data and unrolls loops over whole series.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, warn
from numpyro_smc.model.ordering.elements import MAX_READS, Elements
from numpyro_smc.model.ordering.form import Form, stacked_layout
from numpyro_smc.model.ordering.known import Known, concrete
from numpyro_smc.model.ordering.looking_ahead import check_scans_are_read_in_order
from numpyro_smc.model.ordering.merging import (
    merged,
    numbered_rounds,
    repeated_rounds,
    started_loop,
    starting_sites,
)
from numpyro_smc.model.ordering.operations import operations_of
from numpyro_smc.model.ordering.paths import (
    NEARLY_ALL,
    Path,
    candidates,
    choose_paths,
    clocks_of,
    length_of,
    without_slices,
)
from numpyro_smc.model.ordering.schedule import Alignment, loop_clocks, make_recursive, schedule
from numpyro_smc.model.ordering.steps.checking import check_density, example, is_nearly_certain
from numpyro_smc.model.ordering.steps.rows import Rows
from numpyro_smc.model.ordering.steps.stepping import Stepping
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.primitives import CUMULATIVE
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, labels, named
from numpyro_smc.model.tracing.tracer import trace_derived

# Time is called quadratic if a buffer has at least so many rows, and at least this share of all steps.
_MIN_QUADRATIC = 16
_QUADRATIC_SHARE = 0.25
_MAX_CARRIED = 10**7  # the most elements that such a buffer may hold for a particle, summed over the steps
_MAX_KEPT = 8  # how many earlier derivations of one program are kept, each for other indices


class _Derived(NamedTuple):
    """The outcome of one derivation, which serves again while the constants on which it rests are equal."""

    used: dict[int, np.ndarray | None]  # those constants by node, such as indices; None for a traced one
    program: Program | None  # None if the model is in time order as it is
    constants: list[Any]  # the derived program's own, which follow those of the model as written

    def holds_for(self, constants: dict[int, Any]) -> bool:
        """Whether it serves for the same program with these constants, by node."""
        for node, old in self.used.items():
            new = concrete(constants[node])
            if old is None or new is None:
                if old is not new:
                    return False
            elif not np.array_equal(old, new, equal_nan=True):
                return False
        return True


class _Plan(NamedTuple):
    """The steps that one reading gives."""

    rows: Rows | None  # None if the model is in time order as it is
    crossing: dict[str, int]  # as in `Choice`

    @property
    def is_quadratic(self) -> bool:
        return self.rows is not None and _is_quadratic(self.rows)


def in_time_order(
    program: Program, constants: Sequence[Any], given: Collection[str], initial: Collection[str] | None
) -> tuple[Program, list[Any]]:
    """A program with the same density that has one scan, and no density that reads what it stacks.

    :param given: the sites outside the scans that have values, and so are no paths.
    :param initial: the sites that the user has declared to be the initial state.
    """
    if program.names("step") and not program.scans:
        return program, list(constants)  # a site that supplies the steps itself has put them in order
    given = frozenset(given) | _unread_parameters(program)
    initial = None if initial is None else frozenset(initial)
    if _is_one_scan(program) and not _may_have_paths(program, given.union(initial or ())):
        return _as_it_is(program), list(constants)
    earlier = _derivations(program, program.describers, given, initial)
    by_node = dict(zip(program.graph.constant_nodes, constants, strict=True))
    found = next((derived for derived in earlier if derived.holds_for(by_node)), None)
    if found is None:
        with eval_context():
            found = _derive(program, constants, given, initial)
        earlier[:] = [found, *earlier[:_MAX_KEPT]]
    if found.program is None:
        return _as_it_is(program), list(constants)
    form = found.program.form
    assert form is not None
    return found.program, [*form.packed(constants), *found.constants]


@functools.lru_cache(maxsize=32)
def _derivations(*key: Hashable) -> list[_Derived]:
    """The list of earlier derivations for one key, the newest first. The caller adds to it."""
    return []


@functools.lru_cache(maxsize=128)
def _is_one_scan(program: Program) -> bool:
    """Whether all that follows the scan can be scored from its final carry, and needs no draw."""
    late = labels("log_prob", program.names("after", *RANDOM))
    if len(program.scans) != 1 or named("stacked", program.sources(program.densities("after"))):
        return False
    return not named("final", program.sources(late))


@functools.lru_cache(maxsize=128)
def _unread_parameters(program: Program) -> frozenset[str]:
    """Sites before a single scan on which nothing later depends, unless they have a slice for each step.

    As paths, they would keep the model from staying as it was written.
    """
    if not _is_one_scan(program):
        return frozenset()
    observed = labels("log_weight", program.names("before", *SCORED))
    read = program.history(observed + program.densities("step") + program.densities("after"))
    for name in reversed(program.names("before", *RANDOM)):
        if ("value", name) in read:
            read |= program.history([("log_prob", name)])
    unread = [name for name in program.names("before", "latent") if ("value", name) not in read]

    def is_as_long_as_scan(size: int) -> bool:
        return min(size, program.num_steps) >= NEARLY_ALL * max(size, program.num_steps)

    shapes = {name: program.graph.type_of(("value", name)).shape for name in unread}
    return frozenset(name for name in unread if not any(map(is_as_long_as_scan, shapes[name])))


@functools.lru_cache(maxsize=128)
def _as_it_is(program: Program) -> Program:
    """A program of one scan, with a form only if it has sub-steps to join."""
    program = with_late_parameters(program)
    if not program.stacks:
        return program
    return replace(
        program, form=Form(program, stacked_layout(program), description="as written, with sub-steps")
    )


@functools.lru_cache(maxsize=128)
def with_late_parameters(program: Program) -> Program:
    """The program with each site after the scan that reads nothing of it counted as a site before it."""

    def reads_scan(name: str) -> bool:
        return any(role in ("final", "stacked") for role, _ in program.sources([("value", name)]))

    late = [name for name in program.names("after", "latent", "fixed") if not reads_scan(name)]
    sites = tuple(site._replace(stage="before") if site.name in late else site for site in program.sites)
    return replace(program, sites=sites) if late else program


@functools.lru_cache(maxsize=128)
def _may_have_paths(program: Program, given: frozenset[str]) -> bool:
    """Whether a model with one scan may have a path beside it. This spares most the full analysis."""
    if program.proposal_results():
        return False
    for path in candidates(program, given):
        is_long = length_of(program, path) >= NEARLY_ALL * program.num_steps
        if is_long or path.axis is None or without_slices(program, [path]) or _is_summed(program, path):
            return True
    return False


def _is_summed(program: Program, path: Path) -> bool:
    """Whether a cumulative operation or a `lax.scan` reads a site, other than within the step."""
    graph = program.graph
    reached = graph.downstream(graph.nodes(labels("value", path.names)), graph.nodes(program.inputs()))
    reached -= graph.downstream(graph.nodes([("time", 0), *labels("carry", program.changed)]), set())
    readers = [op for op in graph.operations if not reached.isdisjoint(op.outputs)]
    used = graph.primitives({node for op in readers for node in op.inputs} & reached)
    return "scan" in used or not used.isdisjoint(CUMULATIVE)


def _derive(
    program: Program, constants: Sequence[Any], given: frozenset[str], initial: frozenset[str] | None
) -> _Derived:
    """Derive the steps. If a plain reading fails, or takes quadratic time, a close one follows."""
    readings = []

    def planned(is_close: bool, unrolls: bool) -> _Plan:
        readings.append(Known(operations_of(program, unrolls), constants, is_close))
        return _plan(readings[-1], given, initial)

    try:
        plan = planned(is_close=False, unrolls=False)
        if plan.is_quadratic:
            with contextlib.suppress(ModelError):
                closer = planned(is_close=True, unrolls=False)
                plan = plan if closer.is_quadratic else closer
        derived = _traced(program, constants, plan)
    except ModelError:
        plan = planned(is_close=True, unrolls=True)
        derived = _traced(program, constants, plan)
    for name, length in plan.crossing.items():
        warn(
            f"Site {name!r} is built up like a path of {length} steps, but the observations do not read it "
            "in the order of the model's steps, so it counts as a parameter. With so many parameters, NUTS "
            "may do better."
        )
    return _Derived({node: value for known in readings for node, value in known.used.items()}, *derived)


def _plan(known: Known, given: frozenset[str], initial: frozenset[str] | None) -> _Plan:
    program = known.operations.program
    paths, crossing = choose_paths(known, given, candidates(program, given.union(initial or ())))
    if not paths and _is_one_scan(program):
        return _Plan(None, crossing)
    if program.proposal_results():
        raise ModelError(
            "A proposal or look_ahead function is for the step of a scan, but this model had to be "
            "put in time order first. Use one of smc.proposals, or write the whole model as one scan."
        )
    # A first schedule shows the rounds of a Python loop and the sites that start a path. If there are any,
    # the model is scheduled again with them.
    unrolled = numbered_rounds(known.operations, paths)
    elements, num_steps = _scheduled(known, given, paths, {}, unrolled)
    unrolled = unrolled or repeated_rounds(elements)
    starts = starting_sites(elements) if initial is None else {}
    if starts or unrolled != elements.unrolled:
        elements, num_steps = _scheduled(known, given, paths, starts, unrolled)
    _check_size(elements, num_steps)
    for unit in elements.of_kind("chain"):
        make_recursive(unit)
    return _Plan(Rows(elements, merged(elements, starts), num_steps), crossing)


def _traced(program: Program, constants: Sequence[Any], plan: _Plan) -> tuple[Program | None, list[Any]]:
    """Trace the derived model and check its density. Return its program and the constants that it adds."""
    rows = plan.rows
    if rows is None:
        return None, []
    elements = rows.elements
    # `elements.program` equals `program`, but may come from an earlier reading with other describers.
    form = Form(program, packs=_packs(program) if elements.unrolled else (), description=_description(rows))
    packed = form.packed([one if is_concrete(one) else _placeholder(one) for one in constants])
    stepped = dict.fromkeys(name for unit in elements.units for name in unit.sites)
    states = [name for name in stepped if program[name].kind in RANDOM]
    point, log_densities, arrays = example(form, packed, states)

    stepping = Stepping(rows, arrays)
    types = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in packed]
    derived, own = trace_derived(
        lambda recorder, *inputs: stepping.run(recorder, form.values(inputs)), types, program
    )
    layout = stepping.naming.layout
    form = replace(form, layout=layout, observed=tuple(stepping.naming.observed))
    derived = replace(derived, form=form, carry_names=stepping.naming.carry_names)
    own = [jax.device_put(one) if np.ndim(one) else one for one in own]

    parameters = {name: point[name] for name in derived.names("before", *RANDOM, "fixed") if name in point}
    path = layout.stepwise({name: point[name] for name in states})
    model = StateSpace((*packed, *own), parameters, derived, ())
    check_density(model, path, log_densities, states, is_nearly_certain(program, arrays))
    return derived, own


def _scheduled(
    known: Known,
    given: Collection[str],
    paths: list[Path],
    starts: dict[str, str],
    unrolled: Collection[int],
) -> tuple[Elements, int]:
    """The units for these paths, each with its `times`, and the number of steps."""
    names = {name for path in paths for name in path.names}
    by_terms = without_slices(known.operations.program, paths)
    elements = Elements(known, names | set(starts), given, by_terms, unrolled)
    check_scans_are_read_in_order(elements)
    alignment = Alignment(elements)
    clocks = [clock for path in paths if path.is_ordered for clock in clocks_of(elements, path)]
    alignment.add_all([*clocks, *loop_clocks(elements)])
    units = {unit.name: unit for unit in elements.of_kind("latent")}
    for path in paths:
        if not path.is_ordered:
            alignment.add_by_readers(units[path.names[0]])
    for name, host in starts.items():
        follower = started_loop(elements, name) or units[host]
        later = [alignment.steps[follower]] if follower in alignment.steps else alignment.steps.values()
        alignment.steps[units[name]] = np.full(units[name].size, min(map(np.min, later)) - 1)
    return elements, schedule(elements, alignment.steps)


def _check_size(elements: Elements, num_steps: int) -> None:
    """Raise if the table of what a unit reads in each step would be too large."""
    for unit in elements.units:
        size = unit.width * max((read[0].size for read in unit.numbers if len(read)), default=1)
        if num_steps * size > MAX_READS:
            raise _too_large(repr(unit.name) if unit.name else elements.description(unit), size, num_steps)


def _too_large(subject: str, size: int, num_steps: int) -> ModelError:
    return ModelError(
        f"To be put in time order, {subject} needs {size:,} values in each of {num_steps:,} steps, as it "
        "reaches far into the past. Shorten its reach, write it as a recursion, or use NUTS."
    )


def _is_quadratic(rows: Rows) -> bool:
    return bool(rows.depths.max(initial=0) >= max(_MIN_QUADRATIC, _QUADRATIC_SHARE * rows.num_steps))


def _description(rows: Rows) -> str:
    """How the model was put in time order, in words. It raises if the deepest buffer is too large."""
    depth = int(rows.depths.max(initial=0))
    if not rows.units:
        return "no latent path"
    if not _is_quadratic(rows):
        return "derived from whole arrays or loops"
    size = depth * math.prod(rows.row_shape(int(rows.depths.argmax())))
    if size * rows.num_steps > _MAX_CARRIED:
        raise _too_large("the model", size, rows.num_steps)
    return f"derived from whole arrays or loops, in quadratic time: each step reads back up to {depth} steps"


def _packs(program: Program) -> tuple[tuple[int, ...], ...]:
    """The positions of a program's constants, grouped by their shape and dtype."""
    groups = defaultdict(list)
    for position, node in enumerate(program.graph.constant_nodes):
        groups[program.graph.type_at(node)].append(position)
    return tuple(map(tuple, groups.values()))


def _placeholder(traced: jax.Array) -> jax.Array:
    """Ones in place of data that is being traced, for the check. Most distributions allow a 1."""
    return jnp.ones(traced.shape, traced.dtype)
