"""Treats a new reading of a model as the continuation of an earlier one, or refuses it.

The stored parameters and carry are kept, and only the scan's inputs are new. Whatever else the step reads
must be as it was. Observations outside the scan count once.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.dynamics import State
from numpyro_smc.model.resuming.clocks import has_lookups, overruns, restarts
from numpyro_smc.model.resuming.comparison import Condition, agreement, all_of
from numpyro_smc.model.resuming.ending import CarryForm, Ending, carry_of
from numpyro_smc.model.resuming.outline import Outline, outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import SCORED, Program, SiteList, labels, named


def continued(
    earlier: Ending, model: StateSpace, call: functools.partial, *, simulating: bool = False
) -> tuple[StateSpace, Any]:
    """Set `model`, which was read from `call`, to go on where `earlier` ended.

    Returns that model, and whether it may go on. If it may not, an error is raised, so the answer is True
    unless it depends on values that are being traced.

    :param simulating: whether observed values are ignored, as in a forecast.
    """
    caller = "forecast" if simulating else "resume"
    check_can_continue(earlier.layout or model.program.form, caller)
    _check_same_sites(earlier, model.program, caller)
    parameters = model.program.names("before", "latent", "fixed")
    model = replace(
        model,
        params={name: value for name, value in earlier.given.items() if name in parameters} | earlier.params,
        initial=earlier.initial,
        uncounted=model.program.names("before", *SCORED),
        entry=earlier.counters,
    )
    if set(model.drawn) != set(earlier.drawn):
        raise ModelError(
            f"{caller} keeps the result's parameters, but {quoted(set(model.drawn) ^ set(earlier.drawn))} "
            "is drawn for each particle in one call and has a value in the other. Treat it alike in both."
        )
    program = model.program
    graph = model.program.graph
    # The two readings are compared as functions of these labels, and of the rows of the scan's inputs.
    ends = [
        *labels("value", (*model.params, *model.drawn, *program.names("step", "latent", *SCORED))),
        *labels("carry", program.changed),
        *labels("final", program.changed),
        *labels("missing", program.names("step")),
    ]
    wanted = _compared(earlier, program, simulating)
    same = agreement(earlier, model, wanted, ends)
    in_step = tuple((role, name) for role, name in wanted if role == "next" or name in program.names("step"))
    read = graph.upstream(graph.nodes(in_step), graph.nodes(end for end in ends if end in graph))

    # Each condition comes with the message for when it fails.
    conditions: list[tuple[Condition, str]] = []
    for number, restart in restarts(earlier, model, call, read).items():
        goes_on = ~restart if isinstance(restart, jax.Array) else not restart
        message = (
            f"Input {number} of the scan is computed from the whole chunk, as arange(len(y)), cumsum and "
            f"diff are, so in {caller} it would start afresh. Compute it for the whole series and pass its "
            "rows as an argument, as in model(times, y), or count the steps in the carry."
        )
        conditions.append((goes_on, message))
    conditions += [(is_same, _difference(program, label, caller)) for label, is_same in same.items()]
    _raise_for_first(conditions)
    if has_lookups(model, read):
        message = (
            f"In {caller}, the step indexes an array beyond its end, by a counter or an input that "
            "goes on from the earlier rows. Pass that array's new rows through the scan's inputs."
        )
        conditions.append((~overruns(model, in_step), message))
        _raise_for_first(conditions)
    return model, all_of(holds for holds, _ in conditions)


def check_can_continue(form: Any, caller: str) -> None:
    """Raise for a model that had to be put in time order, and so has a `Form` and a `Layout`."""
    if form is not None:
        raise ModelError(
            f"{caller} needs a model that is written as one scan, with no other inside it. Use "
            "smc.predict or `run` on the whole series, with a row of NaN for each future step."
        )


def _raise_for_first(conditions: list[tuple[Condition, str]]) -> None:
    for holds, message in conditions:
        if is_concrete(holds) and not holds:
            raise ModelError(message)


def _check_same_sites(old: Ending, new: Program, caller: str) -> None:
    """Raise unless both readings have the same sites, of the same families, and the same carry."""

    def describe(sites: SiteList, carry: CarryForm) -> dict[str, object]:
        parts: dict[str, object] = {}
        for site in sites.sites:
            # A forecast may leave the data out, and with it the sites that only score it.
            if caller != "resume" and (site.stage == "after" or site.is_factor):
                continue
            is_scored = site.kind in SCORED and caller == "resume"
            parts[f"site {site.name!r}"] = (site.family, is_scored) if site.stage == "step" else site.stage
        return {**parts, "the carry": carry}

    before = describe(old.sites, old.carry)
    now = describe(new, carry_of(new))
    differing = [part for part in before | now if before.get(part) != now.get(part)]
    if differing:
        raise ModelError(
            f"{caller} needs the model that gave the result, but {differing[0]} differs between them. Pass "
            "the same model and the same kind of arguments, or start again with `run`."
        )


def _compared(earlier: Ending, new: Program, simulating: bool) -> list[Label]:
    """The labels that must be computed as before."""
    old = earlier.sites
    outline = outline_of(new.graph)
    in_both = dict(earlier.outline.labels).keys() & dict(outline.labels).keys()
    wanted = labels("next", new.changed) + labels("law", new.names("step"))
    wanted += labels("log_prob", [name for name in new.names("step", "latent") if old[name].kind == "latent"])
    if not simulating:
        wanted += labels("value", new.names("step", "deterministic"))
        for name in new.names(None, *SCORED):
            if old[name].kind not in SCORED:
                raise ModelError(_difference(new, ("data", name), "resume"))
            wanted += [("data", name), ("law", name)]
            # The density's own operations change with the type of the data and the treatment of its gaps.
            has_same_type = _data_type(earlier.outline, name) == _data_type(outline, name)
            if has_same_type and old[name].kind == new[name].kind:
                wanted.append(("log_weight", name))
    if earlier.outline.edition != outline.edition:
        # The formula of a density may have changed since, but not its arguments, mask and scale.
        shared = named("parts", in_both)
        densities = {*labels("log_prob", shared), *labels("log_weight", shared)}
        wanted = [("parts", name) if (role, name) in densities else (role, name) for role, name in wanted]
    return [label for label in dict.fromkeys(wanted) if label in in_both]


def _data_type(outline: Outline, name: str) -> tuple[tuple[int, ...], str]:
    """The shape and dtype of an observed site's data."""
    nodes = dict(outline.labels)["data", name]
    return outline.types[nodes[0]]


def _difference(program: Program, label: Any, caller: str) -> str:
    """The message for a label that the two readings compute differently."""
    role, name = label
    if role != "next" and program[name].stage != "step":
        return (
            f"Site {name!r} is observed outside the scan, where it counts once for the whole series, but "
            "its data or distribution differs from the earlier call's. Keep it the same in every call, "
            "or move it into the step."
        )
    subject = f"`{program.carry_names[name]}`" if role == "next" else f"Site {name!r}"
    return (
        f"{subject} is not computed as in the call that gave the result, and {caller} takes only the scan's "
        "inputs from the new call. Use the same model, and pass all that changes over time through the "
        "scan's inputs: do not index the data by a counter, or use its length or its mean."
    )


def is_state(value: Any) -> bool:
    """Whether `value` is a `State`, or one with further fields."""
    return hasattr(value, "carry") and hasattr(value, "static")


def conformed_state(state: State, model: StateSpace, size: int) -> State:
    """Give a cloud of `size` particles from the earlier reading the leaves and dtypes that `model` carries.

    A leaf that all particles shared differs between them once gaps in the data are drawn.
    """
    carry = dict(state.carry)
    for leaf in model.structure.random_leaves:
        if leaf not in model.entry:
            continue
        carry[leaf] = jnp.broadcast_to(model.entry[leaf], (size, *jnp.shape(model.entry[leaf])))
    types = {leaf: model.program.graph.type_of(("carry", leaf)).dtype for leaf in carry}
    return state._replace(carry={leaf: cloud.astype(types[leaf]) for leaf, cloud in carry.items()})
