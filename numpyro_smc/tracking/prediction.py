"""Posterior predictions for `multi_target`: the fitted rows drawn afresh, or whole new scenes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax, random
from numpyro import handlers

from numpyro_smc.filters.origin import Arguments, filter_of
from numpyro_smc.filters.result import held_model, origin_of
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.resampling import systematic_draws
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.tracking.model.primitive import Labels
from numpyro_smc.tracking.results import Associations, TrackingPosterior

_OTHER_DATA = (
    "Predictions for multi_target take the very data that was fitted, in one run, or obs=None for new "
    "scenes. The result's forecast(times) has the targets at later times."
)


def predicted_targets(key: Array, fitted: Associations, arguments: Arguments, num_samples: int) -> Sites:
    """Return what `predict` does, for `num_samples` draws that are taken in proportion to their weights."""
    index_key, key = random.split(key)
    chosen = systematic_draws(fitted.weights, num_samples, float(random.uniform(index_key)))
    params = fitted.params if isinstance(fitted, TrackingPosterior) else {}
    model = _model_of(fitted, arguments)
    name, shape = _labels_and_data(model)
    draws = dict(params)
    if shape is not None:
        if fitted.is_resumed or shape[0] != fitted.associations.shape[1]:
            raise ValueError(_OTHER_DATA)
        draws |= {name: fitted.associations} | {f"{name}_{end}": part for end, part in fitted.parts.items()}
    return _drawn(key, fitted, model, name, rows_of(jax.device_get(draws), chosen), num_samples)


def replicated_rows(key: Array, fitted: Associations, draws: Sites) -> Sites:
    """Draw the measurements (chain, draw, M, p) afresh, for the samples `draws`."""
    origin = origin_of(fitted)
    if origin is None or origin.arguments is None:
        raise ValueError("posterior_predictive needs a run that was not resumed or compiled.")
    model = _model_of(fitted, origin.arguments)
    name, _ = _labels_and_data(model)
    shape = draws[name].shape[:2]
    pooled = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
    rows = _drawn(key, fitted, model, name, pooled, len(pooled[name]))[f"{name}_obs"]
    return {f"{name}_obs": rows.reshape(*shape, *rows.shape[1:])}


def _model_of(fitted: Associations, arguments: Arguments) -> Callable[[], Any]:
    """Return the call of the model on these arguments, with the parameters that all draws share."""
    pf = filter_of(origin_of(fitted))
    args, kwargs = arguments
    return functools.partial(handlers.substitute(pf.fn, data=fitted.fixed_params), *args, **kwargs)


def _labels_and_data(model: Callable[[], Any]) -> tuple[str, Any]:
    """Return the name that `multi_target` is given, and the shape of its data or None."""
    found = []

    def look() -> None:
        for site in handlers.trace(handlers.seed(model, 0)).get_trace().values():
            if isinstance(labels := site.get("fn"), Labels):
                found.append((site["name"], None if labels.obs is None else np.shape(labels.obs)))

    jax.eval_shape(look)
    return found[0]


def _drawn(
    key: Array, fitted: Associations, model: Callable[[], Any], name: str, draws: Sites, size: int
) -> Sites:
    """Return the sites of `size` runs of the model, each given one of the `draws`."""

    def draw(inputs: tuple[Array, Sites]) -> tuple[Sites, Any]:
        key, given = inputs
        model_key, rows_key = random.split(key)
        trace = handlers.trace(handlers.seed(handlers.substitute(model, data=given), model_key)).get_trace()
        sites = {
            site: msg["value"] for site, msg in trace.items() if msg["type"] in ("sample", "deterministic")
        }
        rows = trace[f"{name}_obs"]
        if not rows["is_observed"]:
            return sites, None
        states, values = rows["fn"].replicate(rows_key, rows["value"], fitted.rule)
        return sites | {f"{name}_states": states, f"{name}_obs": values}, rows["value"]

    sites, data = jax.jit(functools.partial(lax.map, draw))((random.split(key, size), draws))
    can_compare = data is not None and isinstance(held_model(fitted), StateSpace)
    if can_compare and not np.array_equal(data[0], fitted.measurements, equal_nan=True):
        raise ValueError(_OTHER_DATA)
    return {site: value for site, value in sites.items() if site not in fitted.fixed_params}
