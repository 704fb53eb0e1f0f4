"""A point estimate of the parameters and its history, in the ArviZ layout."""

from typing import Any

from numpyro_smc.learning.result import LearningResult
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.layout import Layout


def model_of_estimate(result: LearningResult) -> tuple[StateSpace, dict[str, Any]]:
    """The model behind a result, and the settings and outcome of its run."""
    if result._model is None:
        raise ValueError("to_inference_data needs the model, which a pickled result lacks. Export it first.")
    return result._model, {**dict(result._settings), "converged": result.converged, "message": result.message}


def add_estimate(layout: Layout, result: LearningResult) -> None:
    """Fill the groups `estimates` and `history`. A point is no draw, so there is no `posterior`."""
    layout.add_sites("estimates", {**result.params, **(result.states or {})})
    layout.add_sites("estimates", result.standard_errors or {}, suffix="_standard_error")
    layout.add_sites("history", {name: result.history[name] for name in result.params}, outer=["iteration"])
    for name in (name for name in result.history if name not in result.params):
        layout.add("history", name, ["iteration"], result.history[name])
