"""Proposals that are one Kalman update of the transition, after making the observation linear."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import factors, kalman
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI, Factored, Linear
from numpyro_smc.gaussian.rules import Rule, as_rule, linearize, wrapping_rows
from numpyro_smc.proposals.base import Fit, Proposal
from numpyro_smc.proposals.sigma_points import conditioned
from numpyro_smc.proposals.target import Target


@dataclass(frozen=True, kw_only=True, repr=False)
class Linearized(Proposal):
    """The Gaussian proposal from the observation's tangent at the transition's mean.

    If the transition has the mean m and covariance P, and the observation has the mean h(x), its Jacobian H
    at m and the covariance R, each particle draws from

        Normal(m + K (y - h(m)), P - K H P),    K = P H' inverse(H P H' + R).

    It is the optimal proposal if the proposed sites are Gaussian and the observation is linear-Gaussian in
    them, whatever the dependence on the previous state. Other distributions count through their mean and
    variance. `Proposal` describes the options.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.1.
    """

    def fit(self, target: Target, memory: Array | None) -> Fit:
        return _tangent_fit(target)


@dataclass(frozen=True, repr=False)
class Quadrature(Proposal):
    """The Gaussian proposal from the joint moments of state and observation, by a sigma-point rule.

    With the moments of x and y under the transition, each particle draws from

        Normal(E[x] + K (y - E[y]), Cov(x) - K Cov(y, x)),    K = Cov(x, y) inverse(Cov(y)).

    :param rule: `"unscented"`, `"cubature"`, `"gauss_hermite"`, `"symmetric"`, or an object such as
        `smc.rules.GaussHermite(5)`. Its points are those of a Gaussian with the transition's moments.

    `Proposal` describes the other options.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.2.
    """

    rule: str | Rule = "unscented"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_rule(self.rule)

    def fit(self, target: Target, memory: Array | None) -> Fit:
        rule = as_rule(self.rule)
        if rule.degree < 2:
            return _tangent_fit(target)

        def at(unit: Array) -> tuple[Array, ...]:
            return target.each(lambda particle: (*target.residual(unit, particle), unit))

        log_density, (point,) = conditioned(rule, target.size, at, wrapping(target))
        return gaussian_fit(target, point, log_density)


def _tangent_fit(target: Target) -> Fit:
    return updated(target, linearize("extended", target.residual, standard(target), target.particles))


def wrapping(target: Target) -> Callable[[Array], Array] | None:
    """The function that wraps the angles in `target.residual`, if it has any."""
    is_angle = []
    for name in target.proposed.guiding:
        size = target.program.graph.type_of(("mean", name)).size
        is_angle += [target.program[name].is_circular] * size
    return wrapping_rows(is_angle)


def standard(target: Target) -> Factored:
    """The standard normal, which has the transition's mean and covariance in the target's coordinates."""
    return Factored(jnp.zeros((target.size, target.num_particles)), mx.identity(target.size))


def updated(target: Target, residual: Linear) -> Fit:
    """The fit by one Kalman update, from a linear approximation of `target.residual` that is seen to be 0."""
    wrap = wrapping(target) or jnp.asarray
    (mean, root), log_density = kalman.update(standard(target), residual, -wrap(residual.mean))
    return gaussian_fit(target, Factored(mean, factors.triangular(root)), log_density)


def gaussian_fit(target: Target, posterior: Factored, log_density: Array) -> Fit:
    """Make a `Fit` of a `posterior` with a triangular factor, and the log-density of the residual at 0."""
    mean, root = posterior
    # Each missing element was a standard normal at 0, whose density is taken out again.
    log_evidence = log_density + LOG_ROOT_TWO_PI * target.each(target.gaps).sum(0)
    mean = jnp.where(jnp.isnan(log_density), jnp.nan, mean)
    return Fit(mean, root, mx.whitener(root), mx.log_determinant(root), log_evidence)
