"""From a program in any form to one with a single scan: checked against the model as written, or refused."""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.ordering import paths as choosing
from numpyro_smc.model.ordering.elements import MAX_READS, Elements
from numpyro_smc.model.ordering.form import Form
from numpyro_smc.model.ordering.operations import Known, Operations, concrete, operations_of
from numpyro_smc.model.ordering.paths import Alignment, Path
from numpyro_smc.model.ordering.rows import Rows, width_of
from numpyro_smc.model.ordering.schedule import chained, merged, schedule
from numpyro_smc.model.ordering.starts import first_elements, started_loop
from numpyro_smc.model.ordering.stepping import Stepping
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.primitives import CUMULATIVE
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, labels, named
from numpyro_smc.model.tracing.tracer import trace_derived

_MIN_QUADRATIC = 16  # rows in a buffer, if they are a quarter of all steps
_MAX_CARRIED = 10**7  # elements that each particle would carry, summed over the steps
_MAX_COMPILED = 5000  # operations. Longer graphs are checked faster without compiling them.
_MAX_KEPT = 8
_NEAR_ONE = 1e-3  # further from 1, the rounding of a probability is within the tolerance of the check
_REWRITE = "Sample the noise and compute the path from it, or write the model as one scan."


class _Derived(NamedTuple):
    used: dict[int, np.ndarray | None]  # the constants on which it rests, such as indices
    program: Program | None  # None if the model is in time order as it is
    constants: list[Any]


def in_time_order(
    program: Program, constants: Sequence[Any], given: Collection[str], initial: Collection[str] | None
) -> tuple[Program, list[Any]]:
    """A program with the same density that has one scan, and no density that reads what it stacks.

    :param given: the sites outside the scans that have values, and so are no paths.
    :param initial: the sites that the user has declared to be the initial state.
    """
    if program.tracking is not None:
        return program, list(constants)
    kept = frozenset(given) | _unread_parameters(program), None if initial is None else frozenset(initial)
    if _is_one_scan(program) and not _may_have_paths(program, kept[0] | (kept[1] or frozenset())):
        return with_late_parameters(program), list(constants)
    cache = _derivations(program, program.describers, *kept)
    by_node = dict(zip(program.graph.constant_nodes, constants, strict=True))

    def fits(derived: _Derived) -> bool:
        pairs = ((old, concrete(by_node[node])) for node, old in derived.used.items())
        return all(
            old is new if old is None or new is None else np.array_equal(old, new, equal_nan=True)
            for old, new in pairs
        )

    if (found := next(filter(fits, cache), None)) is None:
        with eval_context():
            found = _derive(program, constants, *kept)
        cache[:] = [found, *cache[:_MAX_KEPT]]
    if found.program is None:
        return with_late_parameters(program), list(constants)
    return found.program, [*found.program.form.packed(constants), *found.constants]


@functools.lru_cache(maxsize=32)
def _derivations(*_: Any) -> list[_Derived]:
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
        read |= program.history([("log_prob", name)]) if ("value", name) in read else set()
    return frozenset(name for name in program.names("before", "latent") if ("value", name) not in read)


@functools.lru_cache(maxsize=128)
def with_late_parameters(program: Program) -> Program:
    """A parameter that is sampled after the scan might as well come before it."""
    late = [
        name
        for name in program.names("after", "latent", "fixed")
        if not {"final", "stacked"} & {one[0] for one in program.sources([("value", name)])}
    ]
    sites = tuple(site._replace(stage="before") if site.name in late else site for site in program.sites)
    return replace(program, sites=sites) if late else program


@functools.lru_cache(maxsize=128)
def _may_have_paths(program: Program, given: frozenset[str]) -> bool:
    """A quick look that spares most models with one scan the analysis."""
    graph = program.graph
    if program.proposal_results():
        return False
    for path in choosing.candidates(program, given):
        reached = graph.downstream(graph.nodes(labels("value", path.names)), graph.nodes(program.inputs()))
        reached -= graph.downstream(graph.nodes([("time", 0), *labels("carry", program.changed)]), set())
        readers = [op for op in graph.operations if not reached.isdisjoint(op.outputs)]
        is_summed = graph.primitives({node for op in readers for node in op.inputs} & reached) & {
            *CUMULATIVE,
            "scan",
        }
        is_long = choosing.length_of(program, path) >= 0.9 * program.num_steps
        if (
            is_long
            or is_summed
            or path.axis is None
            or choosing.has_no_slices(program, path.names[0], path.axis)
        ):
            return True
    return False


def _derive(program: Program, constants: Sequence[Any], given: frozenset[str], initial: Any) -> _Derived:
    operations = operations_of(program)
    known = Known(operations, constants)
    paths = choosing.choose_paths(
        operations, known, given, choosing.candidates(program, given | (initial or set()))
    )
    if not paths and _is_one_scan(program):
        return _Derived(known.used, None, [])
    if program.proposal_results():
        raise ModelError(
            "A proposal or look_ahead function is for the step of a scan, but this model had to be "
            "put in time order first. Use one of smc.proposals, or write the whole model as one scan."
        )
    unrolled = choosing.numbered_rounds(operations, paths)
    elements, num_steps = _scheduled(operations, known, given, paths, {}, unrolled)
    unrolled = unrolled or choosing.repeated_rounds(elements)
    joining = first_elements(elements) if initial is None else {}
    if joining or unrolled != elements.unrolled:
        elements, num_steps = _scheduled(operations, known, given, paths, joining, unrolled)
    _check_size(elements, num_steps)
    for unit in (unit for unit in elements.units if unit.kind == "chain"):
        chained(unit)
    members = merged(elements, joining)
    rows = Rows(elements, members, num_steps)
    form = Form(program, stacks=_stacks(program) if elements.unrolled else (), description=_description(rows))
    example = [one if is_concrete(one) else _placeholder(one) for one in constants]
    packed = form.packed(example)
    names = [
        name
        for unit in elements.units
        for name in (unit.detail.sites if unit.kind == "loop" else [unit.name])
    ]
    random = [name for name in dict.fromkeys(names) if name and program[name].kind in RANDOM]
    point, terms, examples = _example(form, packed, random)
    stepping = Stepping(elements, members, rows, examples)
    types = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in packed]
    derived, own = trace_derived(
        lambda recorder, *inputs: stepping.run(recorder, form.values(inputs)), types, program
    )
    layout = stepping.naming.layout
    derived = replace(derived, form=replace(form, layout=layout), carry_names=stepping.naming.carry_names)
    own = [jax.device_put(one) if np.ndim(one) else one for one in own]
    parameters = {name: point[name] for name in derived.names("before", *RANDOM, "fixed") if name in point}
    path = layout.stepwise({name: point[name] for name in random})
    model = StateSpace((*packed, *own), parameters, derived, ())
    _check_density(model, path, terms, random, _is_nearly_certain(program, examples))
    return _Derived(known.used, derived, own)


def _scheduled(
    operations: Operations,
    known: Known,
    given: Collection[str],
    paths: list[Path],
    joining: dict[str, str],
    unrolled: Collection[int],
) -> tuple[Elements, int]:
    program = operations.program
    names = {name for path in paths for name in path.names}
    whole = {
        name for path in paths for name in path.names if choosing.has_no_slices(program, name, path.axis)
    }
    elements = Elements(operations, known, names | set(joining), given, whole, unrolled)
    choosing.check_scans_are_read_in_order(elements)
    alignment = Alignment(elements)
    clocks = [choosing.clock_of(elements, path) for path in paths if path.is_ordered]
    alignment.add_all([*clocks, *choosing.loop_clocks(elements)])
    units = {unit.name: unit for unit in elements.units if unit.kind == "latent"}
    for name, host in joining.items():
        follower = started_loop(elements, name) or units[host]
        alignment.steps[units[name]] = np.full(units[name].size, alignment.steps[follower].min() - 1)
    return elements, schedule(elements, alignment.steps)


def _check_size(elements: Elements, num_steps: int) -> None:
    def size(unit: Unit) -> int:
        return int(width_of(unit)) * max((read[0].size for read in unit.numbers if len(read)), default=1)

    for unit in (unit for unit in elements.units if num_steps * size(unit) > MAX_READS):
        raise _too_large(repr(unit.name) if unit.name else elements.description(unit), size(unit), num_steps)


def _too_large(subject: str, size: int, num_steps: int) -> ModelError:
    return ModelError(
        f"To be put in time order, {subject} needs {size:,} values in each of {num_steps:,} steps, as it "
        "reaches far into the past. Shorten its reach, write it as a recursion, or use NUTS."
    )


def _description(rows: Rows) -> str:
    depth = int(rows.depths.max(initial=0))
    if not rows.units:
        return "no latent path"
    if depth < max(_MIN_QUADRATIC, rows.num_steps / 4):
        return "derived from whole arrays or loops"
    size = depth * math.prod(rows.row_shape(int(rows.depths.argmax())))
    if size * rows.num_steps > _MAX_CARRIED:
        raise _too_large("the model", size, rows.num_steps)
    return f"derived from whole arrays or loops, in quadratic time: each step reads back up to {depth} steps"


def _stacks(program: Program) -> tuple[tuple[int, ...], ...]:
    groups = defaultdict(list)
    for position, node in enumerate(program.graph.constant_nodes):
        groups[program.graph.type_at(node)].append(position)
    return tuple(map(tuple, groups.values()))


def _placeholder(traced: Any) -> Any:
    """Stands in for data that is being traced, in the check. Most distributions allow a 1."""
    return jnp.ones(traced.shape, traced.dtype)


def _example(
    form: Form, constants: list[Any], random: list[str]
) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """A random point, the log-densities there by site, and the arrays of each distribution."""
    program = form.written
    operations = operations_of(form.written)
    generator = np.random.default_rng(0)
    graph = program.graph
    given = {}
    lengths = {name: (loop.length,) for loop in operations.scans for name in loop.sites}
    latent = program.names(None, *RANDOM)
    for name in latent:
        shape = (*lengths.get(name, ()), *graph.type_of(("value", name)).shape)
        if ("support", name) in graph:
            # Small enough for a sum of them all to stay moderate.
            given["value", name] = generator.uniform(-1, 1, shape) / max(1, max(shape, default=1) ** 0.5 / 3)
        elif ("seed", name) in graph:
            given["seed", name] = generator.integers(2**32, size=(*lengths.get(name, ()), 2), dtype=np.uint32)

    def choose(name: str, values: dict[int, Any]) -> Any:
        if ("support", name) not in graph:
            return operations.evaluate(operations.behind(name), values)[0]
        transform = biject_to(operations.read(("support", name), values))
        noise = values[operations.node("value", name)]
        shape = transform.inverse_shape(noise.shape)
        return transform(noise.ravel()[: math.prod(shape)].reshape(shape))

    scored: list[Any] = [*labels("log_prob", random), *labels("log_weight", program.names(None, *SCORED))]
    scored = [label for label in scored if label[0] == "log_prob" or label[1] not in random]
    parts = [label for label in labels("parts", program.names()) if label in graph]

    def evaluate(constants: list[Any], given: Any) -> Any:
        return form.evaluate(constants, given, [*labels("value", latent), *scored, *parts], choose)

    found = jax.device_get(
        (jax.jit(evaluate) if len(graph.operations) < _MAX_COMPILED else evaluate)(constants, given)
    )
    point = {name: found["value", name] for name in latent}
    return (
        point,
        {label[1]: found[label] for label in scored},
        {label[1]: found[label].arrays for label in parts},
    )


@jax.jit
def _log_density(model: StateSpace, path: dict[str, Any]) -> Any:
    padded = [name for name in model.states if ("padding", name) in model.program.graph]
    dynamics = Dynamics(model)
    return dynamics.log_joint(path) - sum(
        one.sum() for one in dynamics.replay(path, "padding", padded).sites.values()
    )


def _is_nearly_certain(program: Program, examples: dict[str, Any]) -> bool:
    """Whether a probability is so near 1 that its complement depends on how it is computed."""
    arrays = [array for name, part in examples.items() if program[name].is_discrete for array in part]
    return any(((one > 1 - _NEAR_ONE) & (one <= 1)).any() for one in arrays if one.dtype.kind == "f")


def _check_density(
    model: StateSpace, path: dict[str, Any], terms: dict[str, Any], random: list[str], is_rounded: bool
) -> None:
    wanted = sum(np.sum(term, dtype=float) for term in terms.values())
    size = sum(np.abs(term).sum(dtype=float) for term in terms.values())
    found = float(_log_density(model, path))
    # Where the model itself is impossible at that point, or only simulates, there is nothing to compare.
    if np.isfinite(wanted) and not abs(found - wanted) <= 2e-3 + 2e-5 * size:
        if masked := [name for name in random if model.program.written[name].is_weighted]:
            raise ModelError(
                f"The path {quoted(masked[:3])} is masked, as by obs_mask, so some of its elements have no "
                "distribution. Keep masks off latent sites, and mark missing data with NaN."
            )
        if is_rounded:
            return
        raise ModelError(
            f"The model could not be put in time order: at a random path of {quoted(random[:3])}, its "
            f"log-density is {wanted:.6g}, but step by step {found:.6g}. A path that has only a density "
            f"must be linear in each step's innovation. {_REWRITE}"
        )
