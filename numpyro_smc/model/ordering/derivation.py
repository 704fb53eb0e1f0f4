"""From a program in any form to one with a single scan: checked against the model as written, or refused.

A model that is one scan already stays as it is. For any other, `_derive` chooses the paths, gives each block
a step, merges what repeats, and traces the model that `stepping` makes of that. Its log-density at a random
path must equal that of the model as written.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.ordering.elements import MAX_READS, Elements
from numpyro_smc.model.ordering.form import Form
from numpyro_smc.model.ordering.merging import (
    merged,
    numbered_rounds,
    repeated_rounds,
    started_loop,
    starting_sites,
)
from numpyro_smc.model.ordering.operations import Known, Operations, concrete, operations_of
from numpyro_smc.model.ordering.paths import (
    NEARLY_ALL,
    Path,
    candidates,
    check_scans_are_read_in_order,
    choose_paths,
    clock_of,
    length_of,
    without_slices,
)
from numpyro_smc.model.ordering.rows import Rows
from numpyro_smc.model.ordering.schedule import Alignment, loop_clocks, make_recursive, schedule
from numpyro_smc.model.ordering.stepping import Stepping
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.primitives import CUMULATIVE
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, labels, named
from numpyro_smc.model.tracing.tracer import trace_derived

# Time is called quadratic if a buffer has at least so many rows, and at least this share of all steps.
_MIN_QUADRATIC = 16
_QUADRATIC_SHARE = 0.25
_MAX_CARRIED = 10**7  # the most elements that such a buffer may hold for a particle, summed over the steps
_MAX_COMPILED = 5000  # a graph with more operations is checked faster without compiling it
_MAX_KEPT = 8  # how many earlier derivations of one program are kept, each for other indices
# The two log-densities add the same terms in another order. They may differ by this many nats, and by this
# share of the sum of the terms' magnitudes, which allows for float32.
_ABSOLUTE_TOLERANCE = 2e-3
_RELATIVE_TOLERANCE = 2e-5
_NEAR_ONE = 1e-3  # further from 1, the rounding of a probability is within the tolerance of the check
_REWRITE = "Sample the noise and compute the path from it, or write the model as one scan."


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
        return with_late_parameters(program), list(constants)
    earlier = _derivations(program, program.describers, given, initial)
    by_node = dict(zip(program.graph.constant_nodes, constants, strict=True))
    found = next((derived for derived in earlier if derived.holds_for(by_node)), None)
    if found is None:
        with eval_context():
            found = _derive(program, constants, given, initial)
        earlier[:] = [found, *earlier[:_MAX_KEPT]]
    if found.program is None:
        return with_late_parameters(program), list(constants)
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
    """Sites before a single scan on which nothing later depends. As paths they would add steps."""
    if not _is_one_scan(program):
        return frozenset()
    observed = labels("log_weight", program.names("before", *SCORED))
    read = program.history(observed + program.densities("step") + program.densities("after"))
    for name in reversed(program.names("before", *RANDOM)):
        if ("value", name) in read:
            read |= program.history([("log_prob", name)])
    return frozenset(name for name in program.names("before", "latent") if ("value", name) not in read)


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
    operations = operations_of(program)
    known = Known(operations, constants)
    paths = choose_paths(operations, known, given, candidates(program, given.union(initial or ())))
    if not paths and _is_one_scan(program):
        return _Derived(known.used, None, [])
    if program.proposal_results():
        raise ModelError(
            "A proposal or look_ahead function is for the step of a scan, but this model had to be "
            "put in time order first. Use one of smc.proposals, or write the whole model as one scan."
        )
    # A first schedule shows the rounds of a Python loop and the sites that start a path. If there are any,
    # the model is scheduled again with them.
    unrolled = numbered_rounds(operations, paths)
    elements, num_steps = _scheduled(operations, known, given, paths, {}, unrolled)
    unrolled = unrolled or repeated_rounds(elements)
    starts = starting_sites(elements) if initial is None else {}
    if starts or unrolled != elements.unrolled:
        elements, num_steps = _scheduled(operations, known, given, paths, starts, unrolled)
    _check_size(elements, num_steps)
    for unit in elements.of_kind("chain"):
        make_recursive(unit)
    members = merged(elements, starts)
    rows = Rows(elements, members, num_steps)
    derived, own_constants = _traced(program, constants, elements, members, rows)
    return _Derived(known.used, derived, own_constants)


def _traced(
    program: Program,
    constants: Sequence[Any],
    elements: Elements,
    members: dict[Unit, list[Unit]],
    rows: Rows,
) -> tuple[Program, list[Any]]:
    """Trace the derived model and check its density. Return its program and the constants that it adds."""
    # `elements.program` equals `program`, but may come from an earlier reading with other describers.
    form = Form(program, stacks=_stacks(program) if elements.unrolled else (), description=_description(rows))
    packed = form.packed([one if is_concrete(one) else _placeholder(one) for one in constants])
    stepped = dict.fromkeys(name for unit in elements.units for name in unit.sites)
    states = [name for name in stepped if program[name].kind in RANDOM]
    point, log_densities, arrays = _example(form, packed, states)

    stepping = Stepping(elements, members, rows, arrays)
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
    _check_density(model, path, log_densities, states, _is_nearly_certain(program, arrays))
    return derived, own


def _scheduled(
    operations: Operations,
    known: Known,
    given: Collection[str],
    paths: list[Path],
    starts: dict[str, str],
    unrolled: Collection[int],
) -> tuple[Elements, int]:
    """The units for these paths, each with its `times`, and the number of steps."""
    names = {name for path in paths for name in path.names}
    by_terms = without_slices(operations.program, paths)
    elements = Elements(operations, known, names | set(starts), given, by_terms, unrolled)
    check_scans_are_read_in_order(elements)
    alignment = Alignment(elements)
    clocks = [clock_of(elements, path) for path in paths if path.is_ordered]
    alignment.add_all([*clocks, *loop_clocks(elements)])
    units = {unit.name: unit for unit in elements.of_kind("latent")}
    for name, host in starts.items():
        follower = started_loop(elements, name) or units[host]
        alignment.steps[units[name]] = np.full(units[name].size, alignment.steps[follower].min() - 1)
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


def _description(rows: Rows) -> str:
    """How the model was put in time order, in words. It raises if the deepest buffer is too large."""
    depth = int(rows.depths.max(initial=0))
    if not rows.units:
        return "no latent path"
    if depth < max(_MIN_QUADRATIC, _QUADRATIC_SHARE * rows.num_steps):
        return "derived from whole arrays or loops"
    size = depth * math.prod(rows.row_shape(int(rows.depths.argmax())))
    if size * rows.num_steps > _MAX_CARRIED:
        raise _too_large("the model", size, rows.num_steps)
    return f"derived from whole arrays or loops, in quadratic time: each step reads back up to {depth} steps"


def _stacks(program: Program) -> tuple[tuple[int, ...], ...]:
    """The positions of a program's constants, grouped by their shape and dtype."""
    groups = defaultdict(list)
    for position, node in enumerate(program.graph.constant_nodes):
        groups[program.graph.type_at(node)].append(position)
    return tuple(map(tuple, groups.values()))


def _placeholder(traced: jax.Array) -> jax.Array:
    """Ones in place of data that is being traced, for the check. Most distributions allow a 1."""
    return jnp.ones(traced.shape, traced.dtype)


def _example(
    form: Form, constants: list[Any], states: list[str]
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Evaluate the model as written at a random point. `states` are the latent sites that get steps.

    :return: by site, the point, the log-densities that the derived model must reproduce, and the arrays of
        each distribution.
    """
    program = form.written
    operations = operations_of(program)
    graph = program.graph
    generator = np.random.default_rng(0)
    latent = program.names(None, *RANDOM)
    # A continuous site gets unconstrained noise, which `choose` maps to its support. Any other is drawn.
    given: dict[Label, Any] = {}
    lengths = {name: (loop.length,) for loop in operations.scans for name in loop.sites}
    for name in latent:
        steps = lengths.get(name, ())
        shape = (*steps, *graph.type_of(("value", name)).shape)
        if ("support", name) in graph:
            # The noise is small enough for a sum along the longest axis to stay within about 3.
            shrinkage = max(1, max(shape, default=1) ** 0.5 / 3)
            given["value", name] = generator.uniform(-1, 1, shape) / shrinkage
        elif ("seed", name) in graph:
            given["seed", name] = generator.integers(2**32, size=(*steps, 2), dtype=np.uint32)

    def choose(name: str, values: dict[int, Any]) -> Any:
        if ("support", name) not in graph:
            return operations.evaluate(operations.behind(name), values)[0]
        transform = biject_to(operations.read(("support", name), values))
        noise = values[operations.node("value", name)]
        shape = transform.inverse_shape(noise.shape)
        return transform(noise.ravel()[: math.prod(shape)].reshape(shape))

    observed = [name for name in program.names(None, *SCORED) if name not in states]
    with_parts = [name for name in program.names() if ("parts", name) in graph]
    wanted = [
        *labels("value", latent),
        *labels("log_prob", states),
        *labels("log_weight", observed),
        *labels("parts", with_parts),
    ]

    def evaluate(constants: list[Any], given: dict[Label, Any]) -> dict[Label, Any]:
        return form.evaluate(constants, given, wanted, choose)

    run = jax.jit(evaluate) if len(graph.operations) < _MAX_COMPILED else evaluate
    found = jax.device_get(run(constants, given))
    log_densities = {name: found["log_prob", name] for name in states}
    log_densities |= {name: found["log_weight", name] for name in observed}
    point = {name: found["value", name] for name in latent}
    arrays = {name: found["parts", name].arrays for name in with_parts}
    return point, log_densities, arrays


@jax.jit
def _log_density(model: StateSpace, path: dict[str, Any]) -> jax.Array:
    """The derived model's log-density, without that of its padding."""
    padded = [name for name in model.states if ("padding", name) in model.program.graph]
    dynamics = Dynamics(model)
    log_joint = dynamics.log_joint(path)
    padding = dynamics.replay(path, "padding", padded).sites
    return log_joint - sum(one.sum() for one in padding.values())


def _is_nearly_certain(program: Program, examples: dict[str, Any]) -> bool:
    """Whether a probability is so near 1 that its complement depends on how it is computed."""
    arrays = [array for name, part in examples.items() if program[name].is_discrete for array in part]
    return any(((one > 1 - _NEAR_ONE) & (one <= 1)).any() for one in arrays if one.dtype.kind == "f")


def _check_density(
    model: StateSpace, path: dict[str, Any], terms: dict[str, Any], states: list[str], is_rounded: bool
) -> None:
    """Raise unless the derived model's log-density at a path is the sum of the written model's `terms`."""
    wanted = sum(np.sum(term, dtype=float) for term in terms.values())
    size = sum(np.abs(term).sum(dtype=float) for term in terms.values())
    found = float(_log_density(model, path))
    # Where the model itself is impossible at that point, or only simulates, there is nothing to compare.
    if not np.isfinite(wanted) or abs(found - wanted) <= _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * size:
        return
    masked = [name for name in states if model.program.written[name].is_weighted]
    if masked:
        raise ModelError(
            f"The path {quoted(masked[:3])} is masked, as by obs_mask, so some of its elements have no "
            "distribution. Keep masks off latent sites, and mark missing data with NaN."
        )
    if not is_rounded:
        raise ModelError(
            f"The model could not be put in time order: at a random path of {quoted(states[:3])}, its "
            f"log-density is {wanted:.6g}, but step by step {found:.6g}. A path that has only a density "
            f"must be linear in each step's innovation. {_REWRITE}"
        )
