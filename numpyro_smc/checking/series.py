"""The residuals of a model with steps: which filter finds them, and how they get the model's own shapes.

The filter of the fit is no guide, since it may have been chosen to look ahead, or have very few particles.
An exact filter is used if there is one. Otherwise one plain run mostly does, and only if a larger cloud
is still thin is the filter of `AutoFilter.run` sought, which costs a pilot.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.checking.discrete import forward_scores
from numpyro_smc.checking.kalman import kalman_scores
from numpyro_smc.checking.mixtures import Scores, in_turn, predicted_sites, shape_of, site_tails
from numpyro_smc.checking.particles import particle_scores
from numpyro_smc.choosing.auto_filter import Auto
from numpyro_smc.choosing.candidates import candidates
from numpyro_smc.compiling import compiled
from numpyro_smc.errors import ModelError, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.discrete.discrete_filter import Forward
from numpyro_smc.filters.kalman.gaussian_filter import Kalman
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.rao_blackwellized import RaoBlackwellized, Switching
from numpyro_smc.filters.series import of_one_series
from numpyro_smc.filters.series_result import each_series, keys_by_series
from numpyro_smc.filters.twisted.mending import Mended
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.missing.gaps import NAN_INPUT, has_gaps_in_inputs
from numpyro_smc.model.series import join_observed, num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage, observed_sites

# The number of draws is a power of two within these bounds, so that data times draws stay near the budget.
_BUDGET = 2**21
_GENEROUS_BUDGET = 2**23  # Up to this, a fit with more particles gets as many draws.
_SIZES = (2**11, 2**14)
_KALMAN_SHARE = 8  # Particles that carry a Kalman filter are fewer by this factor, and still more precise.
_LEAST_MENDED = 2**10  # particles of each series, in a filter that a pilot chooses
_MORE_PARTICLES = 16  # the factor by which a thin cloud grows, once
_MORE_DRAWS = 8  # the factor by which the draws grow if a row's own elements leave too few
_MAX_DRAWS = 2**18
_MAX_WORK = 2**26  # particles times rows, or draws times data
# Effective sizes. A run is improved on if any row has collapsed, or if a share of them are thin. The dearer
# remedies wait until those are very thin.
_COLLAPSED = 3.0
_VERY_THIN = 10.0
_THIN = 30.0
_THIN_SHARE = 0.02
_HOPELESS_SHARE = 0.1  # of the rows. If more have collapsed in the end, the residuals are refused.


class _Run(NamedTuple):
    """The outcome of one filter."""

    residuals: Sites  # in the sites of the steps, with all series joined
    row_ess: np.ndarray  # (series, T), what the earlier elements of a row leave of the draws
    cloud_ess: np.ndarray  # (series, T), what the earlier rows leave of the particles


def residuals_of(rng_key: Array, model: StateSpace, fitted_by: Algorithm) -> dict[str, np.ndarray]:
    """Return the residuals of a model that was read for `AutoFilter`, under its own names and shapes.

    :param fitted_by: the algorithm of the fit. A cloud has at least its number of particles.
    """
    _check_sites(model)
    filter_key, fixed_key = random.split(rng_key)
    found: dict[str, Any] = {}
    if len(predicted_sites(model)) < len(observed_sites(model.program)):
        found |= _without_states(model, fixed_key)
    if predicted_sites(model):
        found |= _filtered(model, filter_key, fitted_by)
    form = model.program.form
    if form is not None:
        found = form.layout._replace(placements=(*form.layout.placements, *form.observed)).own(found)
    own = {name: np.asarray(found[name]) for name in observed_sites(model.program.written)}
    _check_found(model, own)
    return {name: _like_data(model, name, values) for name, values in own.items()}


def _like_data(model: StateSpace, name: str, values: np.ndarray) -> np.ndarray:
    """Drop the axes of length 1 that a site's distribution has beyond those of its data."""
    written = model.program.written
    form = model.program.form
    steps = form.steps_of(name) if form else [scan.length for scan in written.scans if name in scan.sites]
    shape = (*steps, *written.graph.type_of(("data", name)).shape)
    return values.reshape(shape) if values.size == np.prod(shape) else values


def _check_sites(model: StateSpace) -> None:
    """Raise for an observed site that has no predictive distribution."""
    traced = model.program.traced
    names = observed_sites(traced)
    if not names:
        raise ModelError(
            "The model has no residuals, because its data enters through factors alone, which have no "
            "distribution. Observe it by numpyro.sample(..., obs=...)."
        )
    for name in names:
        if traced[name].is_scaled:
            problem = "is scaled, so its density is that of no distribution. Take handlers.scale off it"
        elif ("parts", name) not in traced.graph:
            problem = "has a distribution with arrays that are not in its `arg_constraints`. List them"
        else:
            continue
        raise ModelError(f"There are no residuals, because site {name!r} {problem}.")
    masked = [name for name in observed_sites(model.program) if model.is_random(("masked", name))]
    if masked:
        raise ModelError(
            f"There are no residuals, because the mask of site {quoted(masked)} depends on a state, so it is "
            "not known which data counts. Mask it by the data alone, or observe a mixture."
        )


def _check_found(model: StateSpace, residuals: dict[str, np.ndarray]) -> None:
    for name, values in residuals.items():
        if not np.isinf(values).any():
            continue
        place = f" at index {np.argwhere(np.isinf(values))[0].tolist()}" if values.ndim else ""
        raise ModelError(
            f"Site {name!r} has no residual{place}: that datum or an earlier one is impossible under every "
            "state that was tried, or its distribution is invalid or does not add up to 1. Check the data "
            "and the parameters, and give a distribution of your own its `support` and a `cdf`."
            + (NAN_INPUT if has_gaps_in_inputs(model) else "")
        )


@compiled()
def _without_states(model: StateSpace, rng_key: Array) -> Sites:
    """Return the residuals of the sites that read nothing random, for which any path will do."""
    program = model.program
    dynamics = Dynamics(model)
    path = {name: jnp.zeros_like(model.type_of(name)) for name in model.random_sites}
    certain = jnp.zeros(1)

    def scores(stage: Stage, scope: Scope, key: Array) -> Sites:
        def each(function: Callable[[Scope], Any]) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], function(scope))

        names = [name for name in observed_sites(program, stage) if name not in predicted_sites(model)]
        found: Sites = {}
        for name in names:
            found |= in_turn(certain, {name: site_tails(key, program, name, each, certain)}, False).residuals
        return found

    outer_key, steps_key = random.split(rng_key)
    steps, last = dynamics.map_steps(
        lambda time, *at: scores("step", dynamics.step(time, *at), random.fold_in(steps_key, time)), path
    )
    before = scores("before", dynamics.before(dynamics.start(path)), outer_key)
    return before | steps | scores("after", dynamics.after(last), outer_key)


def _filtered(model: StateSpace, rng_key: Array, fitted_by: Algorithm) -> Sites:
    """Return the residuals of the `predicted_sites`."""
    run = functools.partial(_run, model, rng_key)
    valid = candidates(model)
    if not valid[0].capabilities.has_particles:
        return run(valid[0], 0).residuals
    num_rows = model.program.num_steps * num_series(model)
    width = sum(math.prod(shape_of(model.program, name)) for name in predicted_sites(model))
    num_data = model.program.num_steps * width
    size = int(np.clip(2 ** math.floor(math.log2(_BUDGET / num_data)), *_SIZES))
    algorithm = next(one for one in valid if isinstance(one, RaoBlackwellized) or one.capabilities.is_plain)
    count = size // _KALMAN_SHARE if isinstance(algorithm, RaoBlackwellized) else size
    count = max(count, fitted_by.size or 0)
    size = max(size, min(count, _GENEROUS_BUDGET // num_data))
    algorithm = algorithm.with_options(num_particles=count)
    found = run(algorithm, size)
    if isinstance(algorithm, Switching):
        return found.residuals  # It tries every regime, so a few heavy particles are no sign of failure.
    # A particle costs far less than the tails of a draw, so the cloud grows first, and alone.
    larger = min(_MORE_PARTICLES * count, _MAX_WORK // num_rows)
    if _is_thin(found.cloud_ess, _THIN) and larger > 2 * count:
        algorithm = algorithm.with_options(num_particles=larger)
        found = run(algorithm, size)
    if _is_thin(found.cloud_ess, _VERY_THIN):
        rerun = functools.partial(run, num_draws=size)
        algorithm, found = _with_better_filter(model, algorithm, found, rerun)
    most = min(_MAX_WORK // num_data, _MAX_DRAWS) if algorithm.capabilities.draws_states else 0
    while _MORE_DRAWS * size <= most and _is_thin(found.row_ess, _VERY_THIN):
        size *= _MORE_DRAWS
        found = run(algorithm, size)
    return _judged(model, found, fitted_by, run)


def _is_thin(ess: np.ndarray, level: float) -> bool:
    return bool(ess.min() < _COLLAPSED or np.mean(ess < level) >= _THIN_SHARE)


def _with_better_filter(
    model: StateSpace, algorithm: Algorithm, found: _Run, run: Callable[[Algorithm], _Run]
) -> tuple[Algorithm, _Run]:
    """Run the filter that `AutoFilter.run` would, and return the better of that and the one given."""
    try:
        other = of_one_series(Auto().for_filtering(model, _LEAST_MENDED * num_series(model)))
    except ModelError:
        return algorithm, found
    if isinstance(other, Mended) and other.least_ess is None:
        other = other.plain()
    second = run(other)

    def error(one: _Run) -> tuple[int, float]:
        return int(np.sum(one.cloud_ess < _COLLAPSED)), np.mean(1 / np.maximum(one.cloud_ess, 1))

    return (other, second) if error(second) < error(found) else (algorithm, found)


def _judged(model: StateSpace, found: _Run, fitted_by: Algorithm, run: Callable[..., _Run]) -> Sites:
    """Return the residuals of the best run, unless too many of them rest on about one particle."""
    ess = np.minimum(found.row_ess, found.cloud_ess)
    has_collapsed = ess < _COLLAPSED
    # After an impossible row there are no particles at all, which is reported with that row.
    if not has_collapsed.any() or not ess.all():
        return found.residuals
    if has_collapsed.mean() <= _HOPELESS_SHARE:
        warn(
            f"Some residuals are rough, first in row {has_collapsed.any(0).argmax()}: the data just before "
            "them is so surprising that about one particle was left. Give the observations heavier tails, or "
            "fit with more particles."
        )
        return found.residuals
    gaussian = of_one_series(fitted_by)
    if isinstance(gaussian, Kalman):
        warn(
            "No particle filter can follow this model, so these are the innovations of GaussianFilter, in "
            f"which {gaussian.approximation(one_series(model, 0))}. They show its faults too."
        )
        return run(gaussian, 0).residuals
    raise ModelError(
        f"There are no residuals, because in {has_collapsed.mean():.0%} of the rows they would rest on about "
        "one particle. Either the model fits very badly, or a row has too many precise observations of "
        "states that depend on each other. Give the observations heavier tails, pass the result of "
        "smc.GaussianFilter for approximate residuals, or compare the data with draws from smc.predict."
    )


def _run(model: StateSpace, rng_key: Array, algorithm: Algorithm, num_draws: int) -> _Run:
    prepared = algorithm.prepared(one_series(model, 0))
    residuals, *sizes = jax.device_get(_compiled_run(model, rng_key, prepared, num_draws))
    return _Run(residuals, *np.atleast_2d(*sizes))


@compiled("num_draws")
def _compiled_run(
    model: StateSpace, rng_key: Array, algorithm: Algorithm, num_draws: int
) -> tuple[Sites, Array, Array]:
    """Return the fields of a `_Run`, given the prepared algorithm for one series."""

    def of_series(one: StateSpace, key: Array) -> tuple[Scores, Array]:
        if isinstance(algorithm, ParticleAlgorithm):
            return particle_scores(one, key, algorithm, num_draws)
        if isinstance(algorithm, Forward):
            scores = forward_scores(one, key, algorithm.layout)
        else:
            assert isinstance(algorithm, Kalman)
            scores = kalman_scores(one, key, algorithm.rule)
        return scores, scores.ess

    if num_series(model) == 1:
        scores, cloud_ess = of_series(model, rng_key)
        return scores.residuals, scores.ess, cloud_ess
    keys = keys_by_series(model, rng_key)
    if algorithm.capabilities.has_particles:
        # One at a time, so that a series pays for no other's outliers, and one cloud is in memory.
        indices = jnp.arange(len(keys), dtype=jnp.int32)
        scores, cloud_ess = lax.map(lambda at: of_series(one_series(model, at), keys[at]), indices)
    else:
        scores, cloud_ess = each_series(of_series, model, keys)
    return join_observed(model, scores.residuals), scores.ess, cloud_ess
