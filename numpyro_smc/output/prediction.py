"""Posterior predictions of the past and the future, from the outcome of any inference.

A prediction reads the model again with the new arguments, gets a path for each draw of the parameters, and
draws the observations given it. `_predictions` chooses once between the two ways to do that: in the steps of
the model's one scan, or in the model's own shapes if it had to be put in time order.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.compiling import compiled
from numpyro_smc.errors import ModelError, positive_count, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.forecasting import invalid_future
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.origin import Arguments
from numpyro_smc.filters.trials.runs import threads_for
from numpyro_smc.model.dynamics import Dynamics, Sites, observations, own_observations, own_sites
from numpyro_smc.model.replication import mark_replica, replicate, replicate_as_written
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import RANDOM, SCORED, observed_sites
from numpyro_smc.output import agreement
from numpyro_smc.output.fitted import Fitted, fitted_of
from numpyro_smc.output.plots.annotated import with_data
from numpyro_smc.output.tracking import targets_in
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.tracking.prediction import predicted_targets

_WHOLE_SERIES = "Pass the whole series, and then a row of NaN for each future step."
# Two readings are the same model if the log-densities of a path agree to float32's rounding of a long sum.
_RELATIVE_ROUNDING = 1e-5
_ROUNDING_IN_NATS = 1e-3

# Given the new model, the fitted one and one draw, this returns the sites whose distributions differ.
_Comparison = Callable[[StateSpace, StateSpace, Sites], list[str]]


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

    For `multi_target` the arguments are those that were fitted: each draw keeps its labels, and gets
    `"c_states"` and `"c_obs"` for every row. With `obs=None`, whole new scenes are simulated instead.

    :param fitted: an `MCMC` that has run, or the result of a filter, a smoother, an estimator or `SMC2`.
    :param num_samples: S. An `MCMC`'s samples are taken at even intervals over all chains, or repeated.
    :return: `{site: (S, T, ...)}` for the step's latent, observed and deterministic sites, and (S, ...) for
        those outside the scan, apart from parameters that have one value. `plot_states` draws them.

    Reference: Gelman et al., Bayesian Data Analysis, section 6.3.
    """
    check_key(rng_key, "predict")
    num_samples = positive_count("num_samples", num_samples)
    targets = targets_in(fitted)
    if targets is not None:
        return predicted_targets(rng_key, targets, (args, kwargs), num_samples)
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
    return with_data(sites, model)


def _should_be_as_fitted(source: Fitted, model: StateSpace, arguments: Arguments) -> bool:
    """Tell whether the arguments continue the fitted series, as opposed to giving another one."""
    if source.model is None:
        return False
    if source.arguments is not None and agreement.extends_arguments(arguments, source.arguments):
        return True
    return agreement.is_pinned_by_data(source.model) and not agreement.other_data(model, source.model)


def _with_model_of_the_past(source: Fitted, model: StateSpace, arguments: Arguments) -> Fitted:
    """Give a pickled fit, which has no model to compare with, that of the first rows of the arguments."""
    num_steps = model.program.num_steps
    num_fitted = source.num_steps or _num_past(source, model, jax.device_get(observations(model)[1]))
    if num_fitted >= num_steps:
        return source
    with contextlib.suppress(Exception):  # The user's code may raise anything on arguments of our making.
        earlier = agreement.without_last_rows(arguments, num_steps, num_steps - num_fitted)
        past = _read(source, *earlier)
        if past.program.num_steps == num_fitted:
            return source._replace(model=past, arguments=earlier, num_steps=num_fitted)
    return source


def replicas_for_export(rng_key: Array, fitted: Any, draws: Sites, num_samples: int) -> Sites:
    """Draw the observations (chain, draw, ...) for `draws`, or one chain of `num_samples` without any."""
    leaves = jax.tree.leaves(draws)
    num_chains, num_draws = leaves[0].shape[:2] if leaves else (1, num_samples)
    size = num_chains * num_draws
    pooled = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), draws)
    source = fitted_of(rng_key, fitted, size, pooled)
    if source.arguments is not None:
        model = _read(source, *source.arguments)
        sites, changed = _predictions(rng_key, source, model, size)
        if not changed:
            # ArviZ's histograms of integers fail on a gap in the data.
            gaps = own_observations(model)[1]
            sites |= {name: 1.0 * sites[name] for name in gaps if gaps[name].any()}
            return {
                name: sites[name].reshape(num_chains, num_draws, *sites[name].shape[1:])
                for name in observed_sites(model.program.written)
            }
    raise ValueError(
        "posterior_predictive needs the arguments of the run, but it was resumed or compiled with jit, or "
        "the model's data has changed since. Use smc.predict, which takes them."
    )


def _read(source: Fitted, args: tuple[Any, ...], kwargs: dict[str, Any]) -> StateSpace:
    """Read the model with these arguments, and raise unless it has the fitted sites and can be drawn from."""
    model = source.filter.read(args, kwargs, [mark_replica])
    program = model.program.written
    unknown = [name for name in (*source.params, *source.draws) if name not in program.names()]
    if unknown:
        raise ModelError(f"Site {quoted(unknown)} was fitted, but with these arguments the model lacks it.")
    names = [name for name in observed_sites(program) if ("replica", name) not in program.graph]
    if names:
        raise ModelError(f"Site {quoted(names)} cannot be drawn. Give its distribution a `sample` method.")
    return model.given(source.params)


def _predictions(rng_key: Array, source: Fitted, model: StateSpace, size: int) -> tuple[Sites, list[str]]:
    """Return `size` draws of all sites, and the sites that are seen to differ in the fitted rows."""
    if model.program.form is None:
        return _predictions_in_steps(rng_key, source, model, size)
    return _predictions_as_written(rng_key, source, model, size)


def _predictions_in_steps(
    rng_key: Array, source: Fitted, model: StateSpace, size: int
) -> tuple[Sites, list[str]]:
    """Predict from a model that is one scan, by simulating its steps on from paths over the past."""
    paths_key, future_key = random.split(rng_key)
    data, gaps = jax.device_get(observations(model))
    num_past = _num_past(source, model, gaps)

    def compare(new: StateSpace, old: StateSpace, path: Sites) -> list[str]:
        return agreement.changed_in_steps(new, old, data | path)

    # A site without gaps in the fitted data may have them here, in the future. Its past is then the data.
    draws: dict[str, Any] = {}
    for name in model.program.names("step", "imputed"):
        if not gaps[name][:num_past].any():
            shape = (size, num_past, *model.type_of(name).shape[1:])
            draws[name] = _widened(data[name][None, :num_past], shape)
    draws |= source.draws

    has_paths = num_past == source.num_steps and all(name in draws for name in (*model.drawn, *model.states))
    changed = _changed_sites(source, model, draws, compare) if has_paths else []
    if changed or not has_paths:
        draws = _with_new_paths(paths_key, source, model, num_past, size)
        changed = _changed_sites(source, model, draws, compare)
    draws = {name: draws[name] for name in (*model.drawn, *model.path_sites) if name in draws}
    sites, is_valid = replicate(model, random.split(future_key, size), draws, num_past)
    past_shapes = {name: (size, num_past, *flags.shape[2:]) for name, flags in is_valid.items()}
    return _without_invalid_draws(model, sites, is_valid, past_shapes), changed


def _without_invalid_draws(
    model: StateSpace, sites: Sites, is_valid: Sites, past_shapes: dict[str, tuple[int, ...]]
) -> Sites:
    """Raise for invalid arguments in the future. In the past a padded input is no mistake, and gives NaN."""
    is_invalid = {name: ~np.asarray(flags) for name, flags in is_valid.items()}
    in_future = [
        name
        for name, flags in is_invalid.items()
        if flags.sum() > agreement.first_part(flags, past_shapes[name]).sum()
    ]
    if in_future:
        raise invalid_future(in_future)
    padded = [name for name in observed_sites(model.program.written) if np.any(is_invalid.get(name, False))]
    return sites | {name: jnp.where(is_invalid[name], jnp.nan, sites[name]) for name in padded}


def _predictions_as_written(
    rng_key: Array, source: Fitted, model: StateSpace, size: int
) -> tuple[Sites, list[str]]:
    """Predict from a model that was put in time order. Paths are new unless it is the fitted model."""
    paths_key, replicas_key = random.split(rng_key)
    old = source.model
    names = [name for name in model.program.written.names(None, *RANDOM) if name not in model.params]
    draws = source.draws
    if not _has_paths_of(source, model, names):
        draws = own_sites(model, _with_new_paths(paths_key, source, model, model.program.num_steps, size))
    draws = {name: draws[name] for name in names}
    changed = _changed_sites(source, model, draws, agreement.changed_as_written)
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


def _has_paths_of(source: Fitted, model: StateSpace, names: list[str]) -> bool:
    """Tell whether the fit holds whole draws of these sites, from a model that equals this derived one."""
    form = model.program.form
    old = source.model
    draws = source.draws
    if not all(name in draws and draws[name].shape[1:] == form.type_of(name).shape for name in names):
        return False
    if old is None or old.program.num_steps != model.program.num_steps:
        return False
    first = form.layout.stepwise({name: draws[name][0] for name in names})
    then = _log_joint(old, first)
    now = _log_joint(model, first)
    return bool(np.isclose(then, now, rtol=_RELATIVE_ROUNDING, atol=_ROUNDING_IN_NATS))


def _widened(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast rows (1, T, ...) of data to the shape (S, T, ...) of a site, which may have more axes."""
    new_axes = tuple(range(2, 2 + len(shape) - rows.ndim))
    return np.broadcast_to(np.expand_dims(rows, new_axes), shape)


def _num_past(source: Fitted, model: StateSpace, gaps: Sites) -> int:
    """Count the rows that were fitted, and any later ones up to the last observation."""
    program = model.program
    seen = [
        ~gaps[name].reshape(program.num_steps, -1).all(1) for name in gaps if program[name].stage == "step"
    ]
    if seen:
        rows = np.flatnonzero(np.any(seen, 0))
    else:
        # Where factors stand for the data, there are no gaps to go by.
        rows = np.arange(program.num_steps)
        if source.num_steps and not source.is_resumed:
            rows = rows[: source.num_steps]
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
    """Return each draw's parameters, with a path over the first `num_past` rows from a run of the filter."""
    past = replace(model, program=replace(model.program, num_steps=num_past))
    parameters = {name: source.draws[name] for name in model.free_parameters if name in source.draws}
    if parameters:
        model.check_parameters_precede_state()
    fixed = past.given(dict.fromkeys(parameters))
    source.filter.algorithm.check(fixed)
    algorithm = source.filter.algorithm.prepared(fixed)
    inputs = random.split(rng_key, size), parameters
    # The last share wraps round, so that all have one length.
    count = min(threads_for(past, algorithm), size)
    shares = np.resize(np.arange(size), (count, math.ceil(size / count)))
    found = _draw_paths.side_by_side([(past, algorithm, *rows_of(inputs, share)) for share in shares])
    log_likelihoods, paths = jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *found)
    num_failed = np.count_nonzero(~np.isfinite(log_likelihoods))
    if num_failed:
        raise ModelError(
            f"For {num_failed} of {size} samples, {algorithm.name} found no possible path. "
            "Check the arguments, or fit with more particles or with the paths stored."
        )
    return parameters | paths


@compiled()
def _draw_paths(
    model: StateSpace, algorithm: Algorithm, keys: Array, parameters: Sites
) -> tuple[Array, Sites]:
    """Return the log-likelihood (S,) and one path from a run of the filter for each key and parameters."""

    def draw(inputs: tuple[Array, Sites]) -> tuple[Array, Sites]:
        key, values = inputs
        return algorithm.draw_path(model.given(values), key)

    return lax.map(draw, (keys, parameters))


def _changed_sites(source: Fitted, model: StateSpace, draws: Sites, compare: _Comparison) -> list[str]:
    """Return the sites whose data or distribution in the fitted rows has changed, along the first draw."""
    old = source.model
    if model.program.num_steps < source.num_steps:
        return list(model.program.written.names(None, *SCORED))
    if old is None:
        return []
    names = agreement.other_data(model, old)
    # The distributions of a scan cannot be compared with those of a model that was put in time order.
    are_comparable = (old.program.form is None) == (model.program.form is None)
    if names or not are_comparable:
        return names
    return compare(model, old, jax.tree.map(lambda leaf: leaf[0], draws))
