"""The most probable sequence through a filter's particles, and its end point at each time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.estimates.marginal_map import highest
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.own_shapes import in_own_shapes
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import ClosedForm, Result, checked
from numpyro_smc.filters.series import by_series
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density


@in_own_shapes
@by_series
def viterbi(filtered: Result) -> dict[str, Array]:
    """The sequence of highest joint density, of all that take one particle from each cloud. Time T N^2.

    :param filtered: the result of a filter's `run`, on a model with a transition density.
    :return: `{site: (T, ...)}` for the step's latent sites, and the initial state (...).

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, On the Monte Carlo Marginal MAP Estimator, section 3.
    """
    return _search(_viterbi, filtered, "viterbi")


@in_own_shapes
@by_series
def endpoint_map(filtered: Result) -> dict[str, Array]:
    """At each time, the last state of the `viterbi` sequence for the data so far. Time T N^2.

    That is the filtering mode in a linear-Gaussian model. Otherwise `pf_map` is usually the better estimate.

    :param filtered: the result of a filter's `run`, on a model with a transition density.
    :return: `{site: (T, ...)}` for the step's latent sites.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, On the Monte Carlo Marginal MAP Estimator, section 3.
    """
    return _search(_endpoint_map, filtered, "endpoint_map")


def _search(function: Callable[[Any], Sites], filtered: Any, caller: str) -> Sites:
    if isinstance(checked(filtered, caller), ClosedForm):
        return filtered.best_path(caller)
    check_transition_density(filtered, caller)
    if filtered.is_resumed:
        raise ValueError(
            f"{caller} needs the clouds from the first step on, which a resumed result lacks. Filter the "
            "whole series with `run`, or use smc.pf_map."
        )
    check_collapse(filtered, caller)
    return function(filtered.with_origin(None))


def _scores(trellis: Trellis) -> Array:
    """(T + 1, N): the log-density of the best sequence up to each particle, less a constant for each row."""

    def step(scores: Array, time: Array) -> tuple[Array, Array]:
        scores = trellis.log_forward(time, trellis.points(time), (trellis.parents(time)[0], scores), jnp.max)
        scores = zero_if_invalid(scores - scores.max())  # float32 could not resolve a long sum
        return scores, scores

    first = trellis.log_opening(trellis.filtered.initial_particles)
    rows = lax.scan(step, first, trellis.times)[1].at[-1].add(trellis.log_closing(trellis.points(-1)))
    return jnp.concatenate([first[None], rows])


@jax.jit
def _endpoint_map(filtered: FilterResult) -> Sites:
    trellis = Trellis(filtered)
    clouds = {name: filtered.particles[name] for name in trellis.names}
    return trellis.voided(jax.vmap(highest)(clouds, _scores(trellis)[1:]))


@jax.jit
def _viterbi(filtered: FilterResult) -> Sites:
    trellis = Trellis(filtered)
    scores = _scores(trellis)

    # Finding one best parent again is cheaper than keeping every particle's.
    def step(own_scores: Array, time: Array) -> tuple[Array, Sites]:
        point = highest({name: filtered.particles[name][time] for name in trellis.names}, own_scores)
        link = jax.vmap(lambda state, score: score + trellis.log_link(time, state, point))
        return zero_if_invalid(link(trellis.parents(time)[0], scores[time])), point

    first_scores, path = lax.scan(step, scores[-1], trellis.times, reverse=True)
    return trellis.voided(highest(filtered.initial_particles, first_scores) | path)
