"""One run of the filter at a position of the parameters, in compiled code."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.series import BySeries
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.weights import zero_if_invalid


class Point(NamedTuple):
    """A position with one run of the filter there."""

    position: Array  # (d,), unconstrained
    sites: Sites  # The parameters, and a path drawn from that run if one is wanted.
    log_likelihood: Array  # That run's estimate.
    log_posterior: Array  # The estimate plus the log-prior of the position, or -inf if that is invalid.
    guess: Any = None  # Where the filter's search ended, if that was done apart from the run.
    series_log_likelihood: Any = None  # The estimate's terms (series,), if series are filtered apart.


def evaluate(
    space: ParameterSpace, algorithm: Algorithm, key: Array, position: Array, with_path: bool
) -> Point:
    """Run the filter at a position."""
    params, log_prior = space.constrain(position)
    model = space.model.given(params)
    estimates = None
    if isinstance(algorithm, BySeries):
        estimates, path = algorithm.by_series(model, key, with_path)
        log_likelihood = estimates.sum()
    elif with_path:
        log_likelihood, path = algorithm.draw_path(model, key)
    else:
        log_likelihood = algorithm.log_likelihood(model, key)
        path = {}
    log_posterior = zero_if_invalid(log_prior + log_likelihood)
    held = {name: model.params[name] for name in model.held}
    return Point(
        position, held | params | path, log_likelihood, log_posterior, series_log_likelihood=estimates
    )


def evaluate_near(
    model: StateSpace, algorithm: Algorithm, key: Array, position: Array, with_path: bool, guess: Any
) -> Point:
    """Run the filter at a position from a `guess`, which may be None. The point has a guess of that form."""
    model = replace(model, guess=guess)
    if guess is not None and algorithm.searches:
        _, guess, fit = algorithm.locate(model_at(model, position))
        model = replace(model, guess=fit)
    return evaluate(ParameterSpace(model), algorithm, key, position, with_path)._replace(guess=guess)


def starting_guess(model: StateSpace, algorithm: Algorithm, point: Point) -> Any:
    """Return the guess with which a chain leaves its first point."""
    return algorithm.first_guess(model.given_parameters(point.sites)) if point.guess is None else point.guess


@jax.jit
def model_at(model: StateSpace, position: Array) -> StateSpace:
    """Return the model with its parameters at a position."""
    return model.given(ParameterSpace(model).values(position)) if len(position) else model
