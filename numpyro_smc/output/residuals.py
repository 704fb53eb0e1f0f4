"""`residuals`: from the outcome of any inference to one model with values, and that model's residuals."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpyro.infer import MCMC

from numpyro_smc.checking.centre import centre_of
from numpyro_smc.checking.series import residuals_of
from numpyro_smc.checking.tracks import innovations
from numpyro_smc.choosing.auto_filter import Auto
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.handler import Filter, check_key
from numpyro_smc.filters.origin import Arguments, filter_of
from numpyro_smc.filters.result import Result, Smoothing, held_model, marginals_of, origin_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.fitted import Fitted, fitted_of
from numpyro_smc.output.plots.annotated import AnnotatedSites, Positions, positions_in
from numpyro_smc.output.tracking import targets_in
from numpyro_smc.tracking.model.reading import arrays_of, labels_site
from numpyro_smc.tracking.model.timeline import as_given
from numpyro_smc.tracking.results import Associations, TrackingPosterior, tracker_of

_NUM_DRAWS = 4000  # of a posterior, from which its centre is found


def residuals(rng_key: Array, fitted: Any, /, *args: Any, **kwargs: Any) -> dict[str, Array]:
    """Return the one-step-ahead quantile residuals of `model(*args, **kwargs)`, to check a fit.

    The residual of a datum y is the standard normal quantile of P(Y < y | all earlier data). If the model is
    right, all are independent and standard normal. The sites and the elements of one row are taken in turn,
    each given those before it. A discrete or censored datum is placed at random within its own probability.

    The model is filtered once more: exactly if it is linear and Gaussian or has finitely many states, and
    otherwise with particles. The size of a residual beyond the reach of all their draws is then
    extrapolated. The arguments may hold other data than was fitted, such as later rows that were held out.

    For `multi_target` the arguments are those that were fitted. `"c_obs"` then holds the normalised
    innovations along the tracks of `labelling()`, with NaN for clutter and for each track's first row.

    :param fitted: an `MCMC` that has run, or the result of a filter, a smoother, an estimator or `SMC2`. A
        posterior counts as its centre, which is the median of its heaviest mode.
    :return: `{site: array}` for the observed sites, each in the shape of its data, with NaN at gaps.

    Reference: Smith, Diagnostic Checks of Non-Standard Time Series Models; Dunn and Smyth, Randomized
    Quantile Residuals.
    """
    check_key(rng_key, "residuals")
    if not is_concrete((rng_key, args, kwargs)):
        raise TypeError("residuals looks at its numbers to choose a filter. Call it outside jit and vmap.")
    targets = targets_in(fitted)
    if targets is not None:
        return _of_tracks(targets, (args, kwargs))
    draws_key, key = random.split(rng_key)
    source = _source_of(draws_key, fitted)
    model = _at_centre(source, (args, kwargs))
    found = residuals_of(key, model, source.filter.algorithm)
    return AnnotatedSites({name: jnp.asarray(one) for name, one in found.items()}, positions_in(model))


def _source_of(key: Array, fitted: object) -> Fitted:
    """Return the fit with draws of its parameters, for which no paths need be drawn."""
    result = fitted.filtered if isinstance(fitted, Smoothing) else fitted
    if isinstance(fitted, MCMC):
        return fitted_of(key, fitted, 0, {} if fitted.last_state is None else fitted.get_samples())
    if not isinstance(result, Result):
        return fitted_of(key, fitted, _NUM_DRAWS)
    source = fitted_of(key, fitted, 0, {})
    if source.model is not None and not source.model.free_parameters:
        return source
    return source._replace(draws=marginals_of(result).draw_parameters(key, _NUM_DRAWS))


def _at_centre(source: Fitted, arguments: Arguments) -> StateSpace:
    """Read the model so that any filter can take it, and give its parameters the fitted values."""
    pf = source.filter
    model = Filter(pf.fn, algorithm=Auto(), params=pf.params, initial_state=pf.initial_state).read(*arguments)
    unknown = [name for name in source.params if name not in model.program.names()]
    if unknown:
        raise ModelError(f"Site {quoted(unknown)} was fitted, but with these arguments the model lacks it.")
    if source.is_resumed and model.program.num_steps <= source.num_steps:
        raise ValueError(
            "This result was resumed, but the arguments hold no more rows than its last chunk. Pass the "
            "whole series."
        )
    model = model.given(source.params)
    shapes = {
        name: np.shape(source.draws[name])[1:] for name in model.free_parameters if name in source.draws
    }
    shapes |= {name: np.shape(value) for name, value in source.params.items() if hasattr(value, "shape")}
    for name, shape in shapes.items():
        if shape != model.type_of(name).shape:
            raise ModelError(
                f"Parameter {name!r} was fitted with shape {shape}, but with these arguments it has "
                f"{model.type_of(name).shape}. Pass data for the same series, or fit again."
            )
    model = model.given(centre_of(model, source.draws))
    # A parameter that the fit treated as a state, as a Kalman filter may a coefficient, stays one.
    return replace(model, initial=(*model.initial, *model.free_parameters))


def _of_tracks(targets: Associations, arguments: Arguments) -> dict[str, Array]:
    """Return the innovations of the representative association."""
    model = _tracked_model(targets, arguments)
    if isinstance(targets, TrackingPosterior):
        model = model.given(centre_of(model, targets.params))
    labels = targets.labelling()
    draw = int((np.asarray(targets.associations) == labels).all(1).argmax())
    facts = model.program.tracking
    variants = facts.variants_of({ending: np.asarray(part)[draw] for ending, part in targets.parts.items()})
    found = innovations(model, targets.rule, labels, variants)
    name = f"{labels_site(model)}_obs"
    return AnnotatedSites({name: found}, {name: _along_tracks(model, labels, found.shape[1])})


def _tracked_model(targets: Associations, arguments: Arguments) -> StateSpace:
    """Read the model, and raise unless it has the rows that the associations are for."""
    pf = filter_of(origin_of(targets)).replace(algorithm=tracker_of(targets))
    model = pf.read(*arguments).given(targets.fixed_params)
    num_rows = targets.associations.shape[1]
    data = np.asarray(model.scope.get("tracking", ["obs"])["obs"])[: model.program.num_steps]
    is_same = len(data) == num_rows and not targets.is_resumed
    if is_same and isinstance(held_model(targets), StateSpace):
        is_same = np.array_equal(data, targets.measurements, equal_nan=True)
        is_same &= np.array_equal(_times_of(model, num_rows), targets.times)
    if not is_same:
        raise ValueError(
            "Residuals for multi_target take the very data that was fitted, in one run without `resume`. Run "
            "the tracker on all of these rows, and pass that result."
        )
    return model


def _times_of(model: StateSpace, num_rows: int) -> np.ndarray:
    timeline, _ = arrays_of(model)
    return timeline.time.in_float64()[np.argsort(timeline.order)][:num_rows]


def _along_tracks(model: StateSpace, labels: np.ndarray, width: int) -> Positions:
    """Return positions (M, p) in which each coordinate of each track is a series."""
    times = _times_of(model, len(labels))
    ranks = np.argsort(np.lexsort((times, labels)))
    shown = np.asarray(as_given(times, model.program.tracking.date_type))
    series = labels[:, None] * width + np.arange(width)
    return Positions(*np.broadcast_arrays(shown[:, None], ranks[:, None], series))
