"""What `resume` needs to know of the model behind a result. It is all of a model that a pickle keeps."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc._private import eval_context
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.dynamics import Dynamics, State
from numpyro_smc.model.resuming.outline import Outline, outline_of, rows_of, text_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.identity import is_key
from numpyro_smc.model.tracing.program import Program, SiteList, labels

_STATIC = {"static": True}
# The carry's tree as text, and the number and shape of each leaf that changes.
CarryForm = tuple[str, tuple[tuple[int, tuple[int, ...]], ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Ending:
    """A model after its last step, as plain data.

    :ivar constants: those of the graph, with None for a random key.
    :ivar params: the values that `params=` gave.
    :ivar given: the other sites before the scan that have one value for all particles.
    :ivar counters: the leaves of the last carry that all particles share.
    :ivar columns: the arrays of which each step reads a row, with None for random keys.
    :ivar sites: a description of each site.
    :ivar outline: what the graph computes.
    :ivar carry: the form of the carry, as `carry_of` gives it.
    :ivar initial: as in `StateSpace`.
    :ivar drawn: as in `StateSpace`.
    :ivar tracking: the facts of a `multi_target`, or None.
    :ivar layout: for a model that had to be put in time order, where its own sites lie in the steps.
    """

    constants: tuple[ArrayLike | None, ...]
    params: dict[str, Any]
    given: dict[str, Any]
    counters: dict[int, Array]
    columns: tuple[Any, ...]
    sites: SiteList = field(metadata=_STATIC)
    outline: Outline = field(metadata=_STATIC)
    carry: CarryForm = field(metadata=_STATIC)
    initial: tuple[str, ...] = field(metadata=_STATIC)
    drawn: tuple[str, ...] = field(metadata=_STATIC)
    tracking: Any = field(metadata=_STATIC)
    layout: Any = field(default=None, metadata=_STATIC)


def ending_of(model: StateSpace | Ending | None) -> Ending:
    """The `Ending` of a result's model. A pickled result has one in place of its model."""
    if model is None:
        raise ValueError(
            "resume needs to know the model, which this pickled result does not: it is from version 0.1.0, "
            "or was part of a batch. Run the filter again."
        )
    if isinstance(model, Ending):
        return model
    program = model.program
    graph = model.program.graph
    drawn = graph.nodes(labels("value", model.drawn))
    given = [
        name
        for name in program.names("before", "fixed", "observed")
        if name not in model.params and not graph.upstream(graph.nodes([("value", name)]), set()) & drawn
    ]
    return Ending(
        constants=tuple(None if is_key(value) else value for value in model.constants),
        params=model.params,
        given=model.scope.get("value", given) if given else {},
        counters=final_counters(model),
        columns=columns_of(model),
        sites=SiteList(program.sites),
        outline=outline_of(graph),
        carry=carry_of(program),
        initial=model.initial,
        drawn=model.drawn,
        tracking=program.tracking,
        layout=None if program.form is None else program.form.layout,
    )


def whole_model(model: StateSpace | Ending | None, caller: str) -> StateSpace:
    """A result's model, for a caller that has to evaluate it."""
    if not isinstance(model, StateSpace):
        raise ValueError(f"{caller} needs the model, which a pickled result lacks. Run the filter again.")
    return model


def carry_of(program: Program) -> CarryForm:
    """The form of the carry, as plain data."""
    shapes = tuple((leaf, program.graph.type_of(("carry", leaf)).shape) for leaf in program.changed)
    return text_of(program.carry_tree), shapes


def columns_of(model: StateSpace) -> tuple[Any, ...]:
    """The arrays of which each step reads a row, in the order of `rows_of`, with None for random keys."""
    arrays = list(rows_of(model.program.graph).values())

    def evaluate() -> list[Any]:
        values = model.program.graph.evaluate(set(arrays), model.scope.known)
        return [None if is_key(values[array]) else values[array] for array in arrays]

    if not is_concrete(model):
        return tuple(evaluate())
    with eval_context():
        return jax.tree.map(np.asarray, tuple(evaluate()))


def final_counters(model: StateSpace) -> dict[int, Array]:
    """The leaves of the last carry that all particles share."""
    if not model.structure.shared_leaves:
        return {}
    # The entry has the same form for a first chunk as for a later one, so that they share compiled code.
    first = model.scope.get("init", model.structure.shared_leaves)
    entry = {leaf: jnp.asarray(value, value.dtype) for leaf, value in first.items()}
    return _counted(replace(model, entry=entry, uncounted=()))


@jax.jit
def _counted(model: StateSpace) -> dict[int, Array]:
    return Dynamics(model).after(State({}, {})).get("final", model.structure.shared_leaves)


def stored_ending(model: StateSpace) -> Ending | None:
    """Return what a pickle keeps of a model. One from under `vmap` has no single ending, and leaves None."""
    graph = model.program.graph
    nodes = [node for name in sorted(model.params) for node in graph.leaves(("value", name))]
    shapes = [graph.type_at(node).shape for node in (*graph.constant_nodes, *nodes)]
    is_single = [np.shape(leaf) for leaf in jax.tree.leaves((model.constants, model.params))] == shapes
    return ending_of(model) if is_single else None
