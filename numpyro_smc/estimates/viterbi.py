"""The most probable sequence through a filter's particles, and its end point at each time."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.estimates.marginal_map import highest
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.marginals import ClosedForm, Filtered
from numpyro_smc.filters.own_shapes import mode_sites, own_modes, shows_only_noise
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, checked
from numpyro_smc.filters.series_result import by_series
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density


def viterbi(filtered: Result) -> dict[str, Array]:
    """Find the sequence of highest joint density that takes one particle from each cloud, in time T N^2.

    :param filtered: the result of a filter's `run`, on a model with a transition density.
    :return: `{site: (T, ...)}` for the step's latent sites, and the initial state (...).

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, On the Monte Carlo Marginal MAP Estimator, section 3.
    """
    run = _whole_run(filtered, "viterbi")

    def search(one: Filtered) -> Sites:
        if isinstance(one, ClosedForm):
            return one.best_path()
        return best_sequence(_checked_clouds(one, "viterbi"))

    return own_modes(run.model, by_series(search, run))


def endpoint_map(filtered: Result) -> dict[str, Array]:
    """Find at each time the last state of the `viterbi` sequence for the data so far, in time T N^2.

    That is the filtering mode in a linear-Gaussian model. Otherwise `pf_map` is usually the better estimate.

    :param filtered: the result of a filter's `run`, on a model with a transition density.
    :return: `{site: (T, ...)}` for the step's latent sites.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, On the Monte Carlo Marginal MAP Estimator, section 3.
    """
    run = _whole_run(filtered, "endpoint_map")

    def search(one: Filtered) -> Sites:
        if isinstance(one, ClosedForm):
            return one.best_endings()
        return _endpoint_map(_checked_clouds(one, "endpoint_map"))

    return own_modes(run.model, by_series(search, run))


def _whole_run(filtered: Result, caller: str) -> Filtered:
    run = checked(filtered, caller)
    if run.is_resumed:
        raise ValueError(
            f"{caller} needs the series from its first step on, which a resumed result lacks. Filter the "
            "whole series with `run`, or use smc.pf_map."
        )
    return run


def _checked_clouds(filtered: Filtered, caller: str) -> ParticleRun:
    clouds = check_transition_density(filtered, caller)
    check_collapse(clouds, caller)
    return clouds


def _scores(trellis: Trellis) -> Array:
    """Return the log-density (T + 1, N) of the best sequence up to each particle, less a constant by row.

    The recursion is s_t(j) = max_i [s_{t-1}(i) + log p(particle j, observations of row t | particle i)].
    """

    def step(scores: Array, time: Array) -> tuple[Array, Array]:
        states, _ = trellis.parents(time)
        scores = trellis.log_forward(time, trellis.points(time), (states, scores), jnp.max)
        scores = zero_if_invalid(scores - scores.max())  # float32 could not resolve a long sum
        return scores, scores

    first = trellis.log_opening(trellis.filtered.initial_particles)
    _, rows = lax.scan(step, first, trellis.times)
    rows = rows.at[-1].add(trellis.log_closing(trellis.points(-1)))
    return jnp.concatenate([first[None], rows])


@jax.jit
def _endpoint_map(filtered: ParticleRun) -> Sites:
    trellis = Trellis(filtered)
    clouds = {name: filtered.particles[name] for name in trellis.names}
    scores = _scores(trellis)
    endings = jax.vmap(highest)(clouds, scores[1:])
    if not shows_only_noise(filtered.model):
        return trellis.voided(endings)

    def last_noise(time: Array, point: Sites) -> Sites:
        states, _ = trellis.parents(time)
        parent = rows_of(states, _scores_through(trellis, scores, time, point).argmax())
        values, _ = trellis.dynamics.with_noise(time, parent, point)
        return {name: values[name] for name in mode_sites(filtered.model)}

    return trellis.voided(lax.map(lambda row: last_noise(*row), (trellis.times, endings)))


def _scores_through(trellis: Trellis, scores: Array, time: Array, point: Sites) -> Array:
    """Return the score (N,) of the best sequence to `point` through each particle of the row before."""
    link = jax.vmap(lambda state, score: score + trellis.log_link(time, state, point))
    return zero_if_invalid(link(trellis.parents(time)[0], scores[time]))


@jax.jit
def best_sequence(filtered: ParticleRun) -> Sites:
    """Return the `viterbi` path of one series in the sites of its steps, however thin its clouds are."""
    trellis = Trellis(filtered)
    scores = _scores(trellis)

    # Finding one best parent again is cheaper than keeping every particle's.
    def step(own_scores: Array, time: Array) -> tuple[Array, Sites]:
        point = highest({name: filtered.particles[name][time] for name in trellis.names}, own_scores)
        return _scores_through(trellis, scores, time, point), point

    first_scores, path = lax.scan(step, scores[-1], trellis.times, reverse=True)
    return trellis.voided(highest(filtered.initial_particles, first_scores) | path)
