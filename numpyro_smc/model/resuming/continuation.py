"""A new reading of a model as the continuation of an earlier one: correct, or refused.

The stored parameters and carry are kept, and only the scan's inputs are new. Whatever else the step
reads must be as it was. Observations outside the scan count once.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.dynamics import State
from numpyro_smc.model.resuming.clocks import has_lookups, overruns, restarts
from numpyro_smc.model.resuming.comparison import agreement, all_of, mark_law
from numpyro_smc.model.resuming.ending import Ending, carry_of
from numpyro_smc.model.resuming.outline import outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.identity import SameObject
from numpyro_smc.model.tracing.program import SCORED, Program, SiteList, labels, named

__all__ = ["ModelFunction", "check_can_continue", "conformed_state", "continued", "is_state", "mark_law"]


class ModelFunction(SameObject):
    """The model function, as a static field of a result. Like the traced model, it is not pickled."""

    value: Callable[..., Any]

    def __reduce__(self) -> Any:
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> "ModelFunction":
        return self


def continued(
    earlier: Ending, model: StateSpace, call: functools.partial, *, simulating: bool = False
) -> tuple[StateSpace, Any]:
    """`model`, which was read from `call`, set to go on where `earlier` ended, and whether it may.

    The answer is True, or else an error is raised, unless it depends on values that are being traced.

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
    ends = [
        *labels("value", (*model.params, *model.drawn, *program.names("step", "latent", *SCORED))),
        *labels("carry", program.changed),
        *labels("final", program.changed),
        *labels("missing", program.names("step")),
    ]
    wanted = _compared(earlier, program, simulating)
    conditions = [
        (is_same, _difference(program, label, caller))
        for label, is_same in agreement(earlier, model, wanted, ends).items()
    ]
    in_step = tuple(label for label in wanted if label[0] == "next" or label[1] in program.names("step"))
    read = graph.upstream(graph.nodes(in_step), graph.nodes(end for end in ends if end in graph))
    conditions[:0] = [
        (
            ~restart if isinstance(restart, jax.Array) else not restart,
            f"Input {number} of the scan is computed from the whole chunk, as arange(len(y)), cumsum and "
            f"diff are, so in {caller} it would start afresh. Compute it for the whole series and pass its "
            "rows as an argument, as in model(times, y), or count the steps in the carry.",
        )
        for number, restart in restarts(earlier, model, call, read).items()
    ]
    _raise_for_first(conditions)
    if has_lookups(model, read):
        conditions.append(
            (
                ~overruns(model, in_step),
                f"In {caller}, the step indexes an array beyond its end, by a counter or an input that "
                "goes on from the earlier rows. Pass that array's new rows through the scan's inputs.",
            )
        )
        _raise_for_first(conditions)
    return model, all_of(holds for holds, _ in conditions)


def check_can_continue(form: Any, caller: str) -> None:
    """Raise for a model that had to be put in time order, and so has a `Form` and a `Layout`."""
    if form is not None:
        raise ModelError(
            f"{caller} needs a model that is written as one scan, whose carry can go on into new rows. Use "
            "smc.predict or `run` on the whole series, with a row of NaN for each future step."
        )


def _raise_for_first(conditions: list[tuple[Any, str]]) -> None:
    for holds, message in conditions:
        if is_concrete(holds) and not holds:
            raise ModelError(message)


def _check_same_sites(old: Ending, new: Program, caller: str) -> None:
    def describe(sites: SiteList, carry: Any) -> dict[str, Any]:
        parts: dict[str, Any] = {}
        for site in sites.sites:
            is_scored = site.kind in SCORED and caller == "resume"
            # A forecast may leave the data out, and with it the sites that only score it.
            if caller == "resume" or not (site.stage == "after" or site.is_factor):
                parts[f"site {site.name!r}"] = (
                    (site.family, is_scored) if site.stage == "step" else site.stage
                )
        return {**parts, "the carry": carry}

    before = describe(old.sites, old.carry)
    now = describe(new, carry_of(new))
    if differing := [part for part in before | now if before.get(part) != now.get(part)]:
        raise ModelError(
            f"{caller} needs the model that gave the result, but {differing[0]} differs between them. Pass "
            "the same model and the same kind of arguments, or start again with `run`."
        )


def _compared(earlier: Ending, new: Program, simulating: bool) -> list[Label]:
    """The labels that must be computed as before."""
    old = earlier.sites
    sides = (earlier.outline, outline_of(new.graph))
    old_labels, new_labels = (dict(side.labels) for side in sides)
    wanted = labels("next", new.changed) + labels("law", new.names("step"))
    wanted += labels("log_prob", [name for name in new.names("step", "latent") if old[name].kind == "latent"])
    if not simulating:
        wanted += labels("value", new.names("step", "deterministic"))
        for name in new.names(None, *SCORED):
            if old[name].kind not in SCORED:
                raise ModelError(_difference(new, ("data", name), "resume"))
            types = {side.types[dict(side.labels)["data", name][0]] for side in sides}
            is_alike = old[name].kind == new[name].kind and len(types) == 1
            wanted += [("data", name), ("law", name)] + [("log_weight", name)] * is_alike
    if sides[0].edition != sides[1].edition:
        # The formula of a density may have changed since, but not its arguments, mask and scale.
        shared = named("parts", old_labels.keys() & new_labels.keys())
        densities = {*labels("log_prob", shared), *labels("log_weight", shared)}
        wanted = [("parts", label[1]) if label in densities else label for label in wanted]
    return [label for label in dict.fromkeys(wanted) if label in old_labels and label in new_labels]


def _difference(program: Program, label: Any, caller: str) -> str:
    role, name = label
    if role != "next" and program[name].stage != "step":
        return (
            f"Site {name!r} is observed outside the scan, where it counts once for the whole series, but "
            "its data or distribution differs from the earlier call's. Keep it the same in every call, "
            "or move it into the step."
        )
    return (
        f"{f'`{program.carry_names[name]}`' if role == 'next' else f'Site {name!r}'} is not computed as in "
        f"the call that gave the result, and {caller} takes only the scan's inputs from the new call. Use "
        "the same model, and pass all that changes over time through the scan's inputs: do not index the "
        "data by a counter, or use its length or its mean."
    )


def is_state(value: Any) -> bool:
    """Whether `value` is a `State`, or one with further fields."""
    return hasattr(value, "carry") and hasattr(value, "static")


def conformed_state(state: State, model: StateSpace, size: int) -> State:
    """A cloud of `size` from the earlier reading, with the leaves and dtypes that `model` carries.

    A leaf that all particles shared differs between them once gaps in the data are drawn.
    """
    carry = dict(state.carry)
    for leaf in (leaf for leaf in model.structure.random_leaves if leaf in model.entry):
        carry[leaf] = jnp.broadcast_to(model.entry[leaf], (size, *jnp.shape(model.entry[leaf])))
    types = {leaf: model.program.graph.type_of(("carry", leaf)).dtype for leaf in carry}
    return state._replace(carry={leaf: cloud.astype(types[leaf]) for leaf, cloud in carry.items()})
