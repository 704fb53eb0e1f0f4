"""Decides what a gap in each observed site means, or refuses it."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.model.dynamics import observations
from numpyro_smc.model.graph import Label
from numpyro_smc.model.program import SCORED, Program, labels
from numpyro_smc.model.state_space import StateSpace


class Treatment(NamedTuple):
    """The observed sites whose gaps cannot simply be left out of the density."""

    complete: frozenset[str]  # no gaps: a NaN here was computed from a state, and has weight zero
    imputed: frozenset[str]  # gaps that later code reads, which each particle draws


def _feeding(program: Program, wanted: Iterable[Label]) -> set[int]:
    """All values of the graph that reach `wanted`, at this step or from earlier ones."""
    graph = program.graph
    return graph.upstream(graph.nodes(program.history(wanted)), graph.nodes(program.inputs()))


def _may_have_gaps(program: Program, constants: Sequence[Any], name: str) -> bool | None:
    """Whether NaN or a shortage of rows reaches the site's data. None if the data is being traced."""
    if program[name].is_short:
        return True
    reached = _feeding(program, [("data", name)])
    feeding = [
        value
        for node, value in zip(program.graph.constant_nodes, constants, strict=True)
        if node in reached and jnp.issubdtype(value.dtype, jnp.floating)
    ]
    if any(is_concrete(value) and np.isnan(value).any() for value in feeding):
        return True
    return False if is_concrete(feeding) else None


def choose_treatment(
    program: Program, constants: Sequence[Any], known_complete: Collection[str], outputs_are_read: bool
) -> Treatment:
    """Sort the observed sites of a program that was traced with all gaps left out."""
    graph = program.graph
    readers = [label for stage in ("before", "step", "after") for label in program.results(stage)]
    readers = [label for label in readers if outputs_are_read or label[0] != "output"]
    readers += labels("init", range(len(program.carry_names))) + labels("log_proposal", program.proposed)
    read = _feeding(program, readers)
    complete: set[str] = set()
    imputed: set[str] = set()
    for name in program.names(None, "observed"):
        feeding = _feeding(program, [("data", name)])
        random = (*program.names(None, "latent"), *imputed)
        parents = [other for other in random if graph.nodes([("value", other)]) & feeding]
        if program[name].is_factor or not (parents or graph.nodes([("value", name)]) & read):
            continue
        gaps = False if name in known_complete else _may_have_gaps(program, constants, name)
        if gaps and parents:
            raise ModelError(
                f"The `obs=` of site {name!r} is computed from {parents[0]!r} and from data with NaN, so "
                "a gap cannot be told from an impossible value. Pass the raw data as `obs=`, and move the "
                "arithmetic into the distribution."
            )
        can_draw = not (parents or program[name].is_weighted or program[name].stage == "after")
        if gaps and not can_draw:
            raise ModelError(
                f"Later code reads the value of site {name!r}, which has gaps that cannot be drawn, because "
                "the site is masked, scaled or after the scan. Do not use the value that it returns."
            )
        (imputed if can_draw and gaps is not False else complete).add(name)
    return Treatment(frozenset(complete), frozenset(imputed))


def check_events_are_whole(model: StateSpace) -> None:
    """Refuse a partly missing event whose marginal density is unknown."""
    program = model.program
    suspects = [
        name
        for name in program.names(None, *SCORED)
        if program[name].indivisible_dims and _may_have_gaps(program, model.constants, name)
    ]
    if not suspects or not is_concrete(model):
        return
    with jax.core.eval_context():
        gaps = jax.device_get(observations(model)[1])
    for name in (name for name in suspects if name in gaps and not program[name].is_weighted):
        axes = tuple(range(-program[name].indivisible_dims, 0))
        if (gaps[name].any(axes) & ~gaps[name].all(axes)).any():
            raise ModelError(
                f"An observation of site {name!r} is partly missing, which needs independent or jointly "
                "Gaussian elements. Set the whole observation to NaN, or observe its elements separately."
            )
