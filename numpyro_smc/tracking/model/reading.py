"""Reads a `TrackingModel` back from the graph into which a `Specification` wrote it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.gaussian.rules import Rule, Secant
from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, degrees
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.primitives import OWN_SLOPES, PIECEWISE
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.specification import TrackingFacts, prior_of
from numpyro_smc.tracking.model.steps import Functions
from numpyro_smc.tracking.model.timeline import Timeline
from numpyro_smc.tracking.model.tracking_model import TrackingModel


def labels_site(model: StateSpace) -> str:
    """The name that `multi_target` was given."""
    return model.program.names(None, "labels")[0]


def labels_in(model: StateSpace, timeline: Timeline, sites: Mapping[str, Any]) -> tuple[Array, Array | None]:
    """The labels and the variants of one sample, in time order."""
    name = labels_site(model)
    facts = model.program.tracking
    variants = facts.variants_of({ending: sites[f"{name}_{ending}"] for ending in facts.variant_sites})
    return jax.tree.map(timeline.sorted, (sites[name], variants))


def is_faulty(model: StateSpace) -> Any:
    """Whether traced data has a fault for which known data is refused. The likelihood is then NaN."""
    if ("tracking", "is_faulty") not in model.program.graph:
        return False
    return model.scope.get("tracking", ["is_faulty"])["is_faulty"]


@jax.jit
def arrays_of(model: StateSpace) -> tuple[Timeline, Gaussian]:
    """The model's timeline and a birth law. Only the latter needs the parameters to have values."""
    found = model.scope.get("tracking", ["timeline", "births"])
    return found["timeline"], found["births"].law


def inputs_of(model: StateSpace) -> list[Label]:
    """The labels of the arguments of the user's functions."""
    names = "state", "elapsed", "entry", "mode", "component", "predicted", "was missed"
    return [label for label in labels("tracking", names) if label in model.program.graph]


def tracking_model_of(model: StateSpace, rule: str | Rule, past: Past | None = None) -> TrackingModel:
    """Read the `TrackingModel` back from the graph. All parameters must have values.

    :param rule: how to linearise the model, unless it is affine.
    :param past: what is known of the data before a `resume`.
    """
    facts: TrackingFacts = model.program.tracking
    outputs = ["transition", "observation", *(["survival"] if facts.has_lifetime else [])]
    outputs += ["detection"] if facts.has_view else []
    scope = model.scope.computing(labels("tracking", outputs), unless_reading=inputs_of(model))

    def function(name: str, *inputs: str) -> Callable[..., Any]:
        def at(*values: Array) -> Any:
            given = {one: value for one, value in zip(inputs, values, strict=True) if value is not None}
            return scope.given("tracking", given).get("tracking", [name])[name]

        return at

    found = scope.get("tracking", ["timeline", "rows", "births", "numbers", "variation"])
    survival = function("survival", "elapsed") if facts.has_lifetime else None
    affine = is_affine(model)
    if affine:
        rule = Secant() if _operations(model) & OWN_SLOPES else "extended"
    return TrackingModel(
        found["timeline"],
        found["rows"],
        found["births"],
        Functions(
            function("transition", "state", "elapsed", "entry", "mode"),
            function("observation", "state", "entry", "component"),
            function("detection", "predicted", "entry", "was missed") if facts.has_view else None,
            facts.transition_reads_rows,
        ),
        prior_of(facts, found["timeline"], found["numbers"], survival, past),
        found["variation"],
        rule,
        affine,
        past,
    )


def _operations(model: StateSpace) -> set[str]:
    """The names of the operations on a target's state."""
    graph = model.program.graph
    return graph.primitives(graph.downstream(graph.nodes([("tracking", "state")]), set()))


def is_affine(model: StateSpace) -> bool:
    """Whether Kalman's formulas are exact: slopes and covariances do not depend on the state."""
    graph = model.program.graph
    state = [("tracking", "state")]
    names = ("transition", "observation")
    if model.program.tracking.angles or _operations(model) & PIECEWISE:
        return False
    if _operations(model) & OWN_SLOPES:
        # An operation has a derivative rule of its own, so a constant Jacobian proves nothing.
        values = degrees(graph, labels("tracking", names), state, unknown=())
        noises = degrees(graph, labels("tracking", (f"{name} noise" for name in names)), state)
        return max(values.values()) <= AFFINE and max(noises.values()) == CONSTANT
    shapes = graph.nodes(labels("tracking", (f"{name} shape" for name in names)))
    return not graph.downstream(graph.nodes(state), set()) & shapes
