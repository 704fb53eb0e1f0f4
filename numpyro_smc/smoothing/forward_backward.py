"""The forward-backward smoother: the filter's particles, reweighted by the data that came later."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.filters.result import CloudSummaries, FilterResult
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SmootherResult(CloudSummaries):
    """Weighted clouds for each state given all the data.

    `mean`, `std` and `quantile` include the initial-state sites, which have no time axis.

    :ivar particles: `{site: (T, N, ...)}`.
    :ivar log_weights: (T, N), normalised.
    :ivar initial_particles: `{site: (N, ...)}`.
    :ivar initial_log_weights: (N,), normalised.
    :ivar filtered: the filter's result that was smoothed.
    """

    particles: dict[str, Array]
    log_weights: Array
    initial_particles: dict[str, Array]
    initial_log_weights: Array
    filtered: FilterResult
    # The smoothing log-density at each particle, up to a constant for each row.
    _log_density: Array
    _initial_log_density: Array

    @property
    def log_likelihood(self) -> Array:
        """The filter's log-likelihood."""
        return self.filtered.log_likelihood

    @property
    def ess(self) -> Array:
        """(T,): the effective sample size of each row. Where it is small, use more particles."""
        return 1 / jnp.exp(2 * self.log_weights).sum(-1)

    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        return {
            **{name: (cloud, self.log_weights) for name, cloud in self.particles.items()},
            **{name: (cloud, self.initial_log_weights) for name, cloud in self.initial_particles.items()},
        }

    def __repr__(self) -> str:
        return (
            f"SmootherResult(sites={list(self._clouds())}, (steps, particles)={jnp.shape(self.log_weights)})"
        )


def forward_backward(filtered: FilterResult) -> SmootherResult:
    """Smooth a filter's result, in time T N^2 and memory T N. The model needs a transition density.

    :param filtered: the result of a filter's `run`.
    :return: the same particles, (T, N, ...), with smoothing weights.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 7 and 11.
    """
    check_transition_density(filtered, "forward_backward")
    log_weights, initial_log_weights, log_density, initial_log_density = _backward_pass(filtered)
    return SmootherResult(
        particles=filtered.particles,
        log_weights=log_weights,
        initial_particles=filtered.initial_particles,
        initial_log_weights=initial_log_weights,
        filtered=filtered,
        _log_density=log_density,
        _initial_log_density=initial_log_density,
    )


@jax.jit
def _backward_pass(filtered: FilterResult) -> tuple[Array, Array, Array, Array]:
    trellis = Trellis(filtered)

    # `log_future` is the density of what comes later, given each particle. It is kept apart from the
    # weights, because their ratio is 0/0 for a weightless particle.
    def step(later: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        log_weights, log_future = later
        log_forward = trellis.log_forward(time)
        earlier_future = trellis.log_backward(time, zero_if_invalid(log_weights - log_forward))
        earlier_weights = normalize(trellis.parents(time)[1] + earlier_future).log
        return (earlier_weights, earlier_future), (log_weights, log_forward + log_future)

    last = filtered.log_weights[-1], trellis.log_closing()
    (initial_weights, log_future), (log_weights, log_density) = lax.scan(
        step, last, trellis.times, reverse=True
    )
    return trellis.voided((log_weights, initial_weights, log_density, trellis.log_opening() + log_future))
