"""Posterior predictions of the past and the future, from the outcome of any inference."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import ModelError, positive_count, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.forecasting import invalid_future
from numpyro_smc.filters.handler import check_key
from numpyro_smc.model.dynamics import Dynamics, Sites, observations, own_observations, own_sites
from numpyro_smc.model.replication import mark_replica, replicate, replicate_as_written
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import RANDOM, SCORED, observed_sites
from numpyro_smc.output import agreement
from numpyro_smc.output.fitted import Fitted, fitted_of

_WHOLE_SERIES = "Pass the whole series, and then a row of NaN for each future step."


def predict(
    rng_key: Array, fitted: Any, /, *args: Any, num_samples: int = 1000, **kwargs: Any
) -> dict[str, Array]:
    """Draw the states given the data, and every observation afresh, for `model(*args, **kwargs)`.

    The arguments cover the whole past, and any future as rows of NaN. Where a step reads earlier
    observations, it gets the real ones as far as they go and drawn ones after that.

    Paths that `fitted` holds are used. Otherwise a filter draws one for each sample's parameters, in time
    S T N. It also does so if the arguments have further data, which then informs the states but not the
    parameters. A point estimate's parameters have no uncertainty.

    A model that treats the fitted rows differently once there are more, as by `x - x.mean()`, is refused. So
    is one that reads a covariate beyond its end, or whose future has invalid arguments. Where a padded input
    leaves an observation of the past undefined, it is NaN.

    :param fitted: an `MCMC` that has run, or the result of a filter, a smoother, an estimator or `SMC2`.
    :param num_samples: S. An `MCMC`'s samples are taken at even intervals over all chains, or repeated.
    :return: `{site: (S, T, ...)}` for the step's latent, observed and deterministic sites, and (S, ...) for
        those outside the scan, apart from parameters that have one value.

    Reference: Gelman et al., Bayesian Data Analysis, section 6.3.
    """
    check_key(rng_key, "predict")
    num_samples = positive_count("num_samples", num_samples)
    draws_key, key = random.split(rng_key)
    source = fitted_of(draws_key, fitted, num_samples)
    model = _read(source, args, kwargs)
    if source.model is None and not source.is_resumed:
        source = _with_model_of_the_past(source, model, (args, kwargs))
    sites, changed = _predictions(key, source, model, num_samples)
    if changed and _should_be_as_fitted(source, model, (args, kwargs)):
        raise ModelError(
            f"With these arguments site {quoted(changed)} is not what it was in the {source.num_steps} "
            "fitted rows, so the fit does not apply. Leave the inputs of those rows as they were, and let no "
            "number in the model depend on a whole series, as len(y) and x.mean() do: compute it from the "
            "fitted rows, and pass it as an argument. Otherwise fit again."
        )
    if changed:
        warn(
            f"The arguments do not begin with the {source.num_steps} rows that were fitted. The states are "
            f"given these arguments, and the parameters the fitted data. {_WHOLE_SERIES}"
        )
    return sites


def _should_be_as_fitted(source: Fitted, model: StateSpace, arguments: Any) -> bool:
    """False if the caller has chosen to apply the fit to another series."""
    if source.model is None:
        return False
    if source.arguments is not None and agreement.extends_arguments(arguments, source.arguments):
        return True
    return agreement.is_pinned_by_data(source.model) and not agreement.other_data(model, source.model)


def _with_model_of_the_past(source: Fitted, model: StateSpace, arguments: Any) -> Fitted:
    """A pickled fit has no model to compare with, but the first rows of the arguments give one."""
    num_steps = model.program.num_steps
    num_fitted = source.num_steps or _num_past(source, model, jax.device_get(observations(model)[1]))
    if num_fitted < num_steps:
        with contextlib.suppress(Exception):  # the user's code may raise anything on arguments of our making
            earlier = agreement.without_last_rows(arguments, num_steps, num_steps - num_fitted)
            past = _read(source, *earlier)
            if past.program.num_steps == num_fitted:
                return source._replace(model=past, arguments=earlier, num_steps=num_fitted)
    return source


def replicas_for_export(rng_key: Array, fitted: Any, draws: Sites, num_samples: int) -> Sites:
    """The observations (chain, draw, ...) for `draws`, or if there are none, one chain of `num_samples`."""
    shape = next((leaf.shape[:2] for leaf in jax.tree.leaves(draws)), (1, num_samples))
    size = shape[0] * shape[1]
    source = fitted_of(
        rng_key, fitted, size, jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), draws)
    )
    if source.arguments is not None:
        model = _read(source, *source.arguments)
        sites, changed = _predictions(rng_key, source, model, size)
        if not changed:
            # ArviZ's histograms of integers fail on a gap in the data.
            gaps = own_observations(model)[1]
            sites |= {name: 1.0 * sites[name] for name in gaps if gaps[name].any()}
            return {
                name: sites[name].reshape(*shape, *sites[name].shape[1:])
                for name in observed_sites(model.program.written)
            }
    raise ValueError(
        "posterior_predictive needs the arguments of the run, but it was resumed or compiled with jit, or "
        "the model's data has changed since. Use smc.predict, which takes them."
    )


def _read(source: Fitted, args: Any, kwargs: Any) -> StateSpace:
    pf = source.filter
    model = pf.read(args, kwargs, [mark_replica])
    program = model.program.written
    known = model.program.written.names()
    if unknown := [name for name in (*source.params, *source.draws) if name not in known]:
        raise ModelError(f"Site {quoted(unknown)} was fitted, but with these arguments the model lacks it.")
    if names := [name for name in observed_sites(program) if ("replica", name) not in program.graph]:
        raise ModelError(f"Site {quoted(names)} cannot be drawn. Give its distribution a `sample` method.")
    return model.given(source.params)


def _predictions(rng_key: Array, source: Fitted, model: StateSpace, size: int) -> tuple[Sites, list[str]]:
    """All sites, and those that differ from the fitted model's in its rows, as far as that can be told."""
    if model.program.form is not None:
        return _predictions_as_written(rng_key, source, model, size)
    paths_key, future_key = random.split(rng_key)
    data, gaps = jax.device_get(observations(model))
    num_past = _num_past(source, model, gaps)
    # A site without gaps in the fitted data may have them here, in the future.
    drawn_gaps = model.program.names("step", "imputed")
    draws = {name: data[name][None, :num_past] for name in drawn_gaps if not gaps[name][:num_past].any()}
    shapes = {name: (size, num_past, *model.type_of(name).shape[1:]) for name in draws}
    draws = {name: _widened(rows, shapes[name]) for name, rows in draws.items()} | source.draws

    is_whole = num_past == source.num_steps and all(name in draws for name in (*model.drawn, *model.states))
    if not is_whole or (changed := _changed_sites(source, model, data, draws)):
        draws = _with_new_paths(paths_key, source, model, num_past, size)
        changed = _changed_sites(source, model, data, draws)
    kept = (*model.drawn, *model.path_sites)
    draws = {name: draws[name] for name in kept if name in draws}
    sites, is_valid = replicate(model, random.split(future_key, size), draws, num_past)
    past_shapes = {name: (size, num_past, *flags.shape[2:]) for name, flags in is_valid.items()}
    return _without_invalid_draws(model, sites, is_valid, past_shapes), changed


def _without_invalid_draws(
    model: StateSpace, sites: Sites, is_valid: Sites, past_shapes: dict[str, tuple[int, ...]]
) -> Sites:
    """Raise for invalid arguments in the future. In the past a padded input is no mistake, and gives NaN."""
    is_invalid = {name: ~np.asarray(flags) for name, flags in is_valid.items()}
    if names := [
        name
        for name, flags in is_invalid.items()
        if flags.sum() > agreement.first_part(flags, past_shapes[name]).sum()
    ]:
        raise invalid_future(names)
    padded = [name for name in observed_sites(model.program.written) if np.any(is_invalid.get(name, False))]
    return sites | {name: jnp.where(is_invalid[name], jnp.nan, sites[name]) for name in padded}


def _predictions_as_written(
    rng_key: Array, source: Fitted, model: StateSpace, size: int
) -> tuple[Sites, list[str]]:
    """For a model that was put in time order. Unless its arguments are the fitted ones, paths are new."""
    paths_key, replicas_key = random.split(rng_key)
    form = model.program.form
    old = source.model
    draws = source.draws
    names = [name for name in form.written.names(None, *RANDOM) if name not in model.params]
    is_whole = all(name in draws and draws[name].shape[1:] == form.type_of(name).shape for name in names)
    is_whole = is_whole and old is not None and old.program.num_steps == model.program.num_steps
    if is_whole:
        first = form.layout.stepwise({name: draws[name][0] for name in names})
        is_whole = np.isclose(_log_joint(old, first), _log_joint(model, first), rtol=1e-5, atol=1e-3)
    if not is_whole:
        draws = own_sites(model, _with_new_paths(paths_key, source, model, model.program.num_steps, size))
    draws = {name: draws[name] for name in names}
    changed = _changed_sites(source, model, {}, draws)
    sites, is_valid = replicate_as_written(model, random.split(replicas_key, size), draws)
    # Where the fitted rows are not known, all may be future ones.
    past_shapes = {name: (0, *flags.shape[1:]) for name, flags in is_valid.items()}
    if old is not None and old.program.form is not None:
        gaps = own_observations(old)[1]
        past_shapes |= {name: (size, *gaps[name].shape) for name in gaps}
    return _without_invalid_draws(model, sites, is_valid, past_shapes), changed


@jax.jit
def _log_joint(model: StateSpace, sites: Sites) -> Array:
    return Dynamics(model.given_parameters(sites)).log_joint(sites)


def _widened(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Rows (1, T, ...) of data, broadcast to a site's shape."""
    return np.broadcast_to(np.expand_dims(rows, tuple(range(2, 2 + len(shape) - rows.ndim))), shape)


def _num_past(source: Fitted, model: StateSpace, gaps: Sites) -> int:
    """The rows that were fitted, and any later ones up to the last observation."""
    program = model.program
    seen = [
        ~gaps[name].reshape(program.num_steps, -1).all(1) for name in gaps if program[name].stage == "step"
    ]
    # Where factors stand for the data, there are no gaps to go by.
    rows = np.flatnonzero(np.any(seen, 0)) if seen else np.arange(program.num_steps)
    rows = rows if seen or source.is_resumed else rows[: source.num_steps or None]
    if not len(rows):
        raise ValueError(
            f"The arguments hold no data, so the states would come from the prior. {_WHOLE_SERIES}"
        )
    if source.is_resumed and rows[-1] < source.num_steps:
        raise ValueError(
            f"This result was resumed, but the arguments hold no more rows of data than its last chunk. "
            f"{_WHOLE_SERIES} smc.forecast needs the future rows alone."
        )
    return min(max(int(rows[-1]) + 1, source.num_steps), program.num_steps)


def _with_new_paths(rng_key: Array, source: Fitted, model: StateSpace, num_past: int, size: int) -> Sites:
    """Each draw's parameters, with a path over the past from a run of the filter."""
    past = replace(model, program=replace(model.program, num_steps=num_past))
    parameters = {name: source.draws[name] for name in model.free_parameters if name in source.draws}
    if parameters:
        model.check_parameters_precede_state()
    fixed = past.given(dict.fromkeys(parameters))
    source.filter.algorithm.check(fixed)
    algorithm = source.filter.algorithm.prepared(fixed)
    log_likelihoods, paths = _draw_paths(past, algorithm, random.split(rng_key, size), parameters)
    if num_failed := np.count_nonzero(~np.isfinite(log_likelihoods)):
        raise ModelError(
            f"For {num_failed} of {size} samples, {algorithm.name} found no possible path. "
            "Check the arguments, or fit with more particles or with the paths stored."
        )
    return parameters | paths


@jax.jit
def _draw_paths(
    model: StateSpace, algorithm: Algorithm, keys: Array, parameters: Sites
) -> tuple[Array, Sites]:
    return lax.map(lambda one: algorithm.draw_path(model.given(one[1]), one[0]), (keys, parameters))


def _changed_sites(source: Fitted, model: StateSpace, data: Sites, draws: Sites) -> list[str]:
    """The sites whose data or distribution in the fitted rows is not as it was, along the first draw."""
    old = source.model
    if model.program.num_steps < source.num_steps:
        return list(model.program.written.names(None, *SCORED))
    if old is None:
        return []
    names = agreement.other_data(model, old)
    if names or (old.program.form is None) != (model.program.form is None):
        return names
    first = jax.tree.map(lambda leaf: leaf[0], draws)
    if model.program.form is None:
        return agreement.changed_in_steps(model, old, data | first)
    return agreement.changed_as_written(model, old, first)
