"""Decides what a gap in each observed site means, or refuses it.

By default a gap is left out of the density. If later code reads the site's value, each particle draws the gap
instead. If the `obs=` is computed from a latent site, NaN is no gap, but an impossible value.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.model.dynamics import Dynamics, observations
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import SCORED, Program, labels

NAN_INPUT = (
    " An input of an observation's distribution has NaN, which is allowed only where that observation is "
    "missing too. Fill it in."
)


class Treatment(NamedTuple):
    """The observed sites whose gaps cannot simply be left out of the density."""

    complete: frozenset[str]  # no gaps: a NaN here was computed from a state, and has weight zero
    imputed: frozenset[str]  # gaps that later code reads, which each particle draws


@functools.lru_cache(maxsize=1024)
def _feeding(program: Program, *wanted: Label) -> set[int]:
    """All values of the graph that reach `wanted`, at this step or from earlier ones."""
    return program.behind(program.history(wanted))


def _meets_nan(program: Program, constants: Sequence[Any], label: Label) -> bool | None:
    """Whether NaN in the model's data can reach a label, or None if that data is being traced."""
    reached = _feeding(program, label)
    feeding = [
        value
        for node, value in zip(program.graph.constant_nodes, constants, strict=True)
        if node in reached and jnp.issubdtype(value.dtype, jnp.floating)
    ]
    if any(is_concrete(value) and np.isnan(value).any() for value in feeding):
        return True
    return False if is_concrete(feeding) else None


def choose_treatment(
    program: Program,
    constants: Sequence[Any],
    known_complete: Collection[str],
    with_gaps: Collection[str],
    outputs_are_read: bool,
) -> Treatment:
    """Decide how to treat the gaps of each observed site, in a program traced with all gaps left out.

    `read_model` describes the last three arguments.
    """
    carried = labels("init", range(len(program.carry_names))) + labels("next", program.changed)
    acted_on = _feeding(program, *carried, *program.densities(), *program.proposal_results())
    recording = labels("value", program.names(None, "deterministic"))
    if outputs_are_read:
        recording += labels("output", range(program.output_tree.num_leaves))
    recorded = _feeding(program, *recording)

    def is_in(nodes: set[int], name: str) -> bool:
        return not nodes.isdisjoint(program.graph.nodes([("value", name)]))

    graph = program.graph
    sites = program.names(None, "latent", "fixed", "observed")
    computed = graph.downstream(graph.nodes([*labels("value", sites), *program.inputs()]), set())
    complete: set[str] = set()
    imputed: set[str] = set()
    for site in program.sites:
        if site.kind != "observed" or site.is_factor:
            continue
        name = site.name
        parents = []  # the sites from which its `obs=` is computed
        if computed & graph.nodes([("data", name)]):
            feeding = _feeding(program, ("data", name))
            parents = [other for other in sites if is_in(feeding, other)]
        can_draw = not (parents or site.is_weighted or site.stage == "after")
        # A gap that cannot be drawn is recorded as NaN, but beyond the data there is no NaN to show.
        is_shown = (can_draw or site.is_short) and is_in(recorded, name)
        if not (parents or is_in(acted_on, name) or is_shown):
            continue
        # It is None for traced data, which is assumed to have gaps if they can be drawn.
        has_gaps: bool | None
        if name in known_complete:
            has_gaps = False
        elif site.is_short or name in with_gaps:
            has_gaps = True
        else:
            has_gaps = _meets_nan(program, constants, ("data", name))
        if has_gaps and parents:
            raise ModelError(
                f"The `obs=` of site {name!r} is computed from {parents[0]!r} and from data with NaN, so "
                "a gap cannot be told from an impossible value. Pass the raw data as `obs=`, and move the "
                "arithmetic into the distribution."
            )
        if has_gaps and not can_draw:
            raise ModelError(
                f"Later code reads the value of site {name!r}, which has gaps that cannot be drawn, because "
                "the site is masked, scaled or after the scan. Do not use the value that it returns."
            )
        if can_draw and has_gaps is not False:
            imputed.add(name)
        else:
            complete.add(name)
    # The sub-steps of a site are shown as one, and so must be of one kind.
    drawn = program.with_siblings(imputed)
    return Treatment(frozenset(complete) - drawn, drawn)


def has_gaps_in_inputs(model: StateSpace) -> bool:
    """Whether NaN in the data can reach the distribution of an observation, as a padded covariate does.

    Where the observation is missing too, its density is 0, but a reverse-mode gradient is NaN.
    """
    program = model.program
    laws = [label for label in labels("law", program.names(None, *SCORED)) if label in program.graph]
    return any(_meets_nan(program, model.constants, label) for label in laws)


def check_gaps(model: StateSpace) -> None:
    """Refuse gaps that only the data's values show to be untreatable."""
    if is_concrete(model):
        with eval_context():
            _check_events_are_whole(model)
            _check_carry_has_no_gaps(model)


def _check_events_are_whole(model: StateSpace) -> None:
    program = model.program
    for site in program.sites:
        if not site.indivisible_dims or site.is_weighted:
            continue
        if not _meets_nan(program, model.constants, ("data", site.name)):
            continue
        _, missing = observations(model)
        gaps = missing.get(site.name)
        axes = tuple(range(-site.indivisible_dims, 0))
        if gaps is not None and np.any(np.any(gaps, axes) & ~np.all(gaps, axes)):
            raise ModelError(
                f"An observation of site {site.name!r} is partly missing, which needs independent or "
                "jointly Gaussian elements. Set the whole observation to NaN, or observe its elements "
                "separately."
            )


def _check_carry_has_no_gaps(model: StateSpace) -> None:
    program = model.program
    read = program.history(program.densities("step"))
    for leaf in model.structure.shared_leaves:
        is_suspect = ("carry", leaf) in read and _meets_nan(program, model.constants, ("carry", leaf))
        if is_suspect and np.isnan(_shared_carry(model)[leaf]).any():
            raise ModelError(
                f"`{program.carry_names[leaf]}` passes a gap in the data on to the next step. Carry the "
                "value that the site returns, y_t = numpyro.sample(..., obs=y_t), and the gap is drawn."
            )


@jax.jit
def _shared_carry(model: StateSpace) -> dict[int, Array]:
    return Dynamics(model).shared_carry
