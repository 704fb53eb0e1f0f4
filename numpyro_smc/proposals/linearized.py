"""Proposals that are one Kalman update of the transition, after making the observation linear."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian, Linear
from numpyro_smc.gaussian.rules import Rule, as_rule, linearize
from numpyro_smc.proposals.base import Fit, Proposal
from numpyro_smc.proposals.sigma_points import conditioned
from numpyro_smc.proposals.target import LOG_ROOT_TWO_PI, Target


@dataclass(frozen=True, kw_only=True, repr=False)
class Linearized(Proposal):
    """The Gaussian proposal from the observation's tangent at the transition's mean.

    It is the optimal proposal if the covered sites are Gaussian and the observation is linear-Gaussian
    in them, whatever the dependence on the previous state. Other distributions count through their mean
    and variance. `Proposal` describes the options.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.1.
    """

    def _fit(self, target: Target, memory: Array | None) -> Fit:
        return updated(target, linearize("extended", target.residual, standard(target), target.particles))


@dataclass(frozen=True, repr=False)
class Quadrature(Proposal):
    """The Gaussian proposal from the joint moments of state and observation, by a sigma-point rule.

    :param rule: `"unscented"`, `"cubature"`, `"gauss_hermite"`, `"symmetric"`, or an object such as
        `smc.rules.GaussHermite(5)`. Its points are those of a Gaussian with the transition's moments.

    `Proposal` describes the other options.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.2.
    """

    rule: str | Rule = "unscented"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_rule(self.rule)

    def _fit(self, target: Target, memory: Array | None) -> Fit:
        rule = as_rule(self.rule)
        if rule.degree < 2:
            return Linearized()._fit(target, memory)

        def at(unit: Array) -> tuple[Array, ...]:
            return target.each(lambda particle: (*target.residual(unit, particle), unit))

        predicted, (point,) = conditioned(rule, target.size, at)
        return gaussian_fit(target, point, predicted)


def standard(target: Target) -> Gaussian:
    """The mean and covariance that the transition has in the target's coordinates."""
    return Gaussian(jnp.zeros((target.size, target.num_particles)), mx.identity(target.size))


def updated(target: Target, residual: Linear) -> Fit:
    """The fit that follows from a linear approximation of `target.residual`."""
    prior = standard(target)
    return gaussian_fit(
        target, kalman.update(prior, residual, -residual.mean), kalman.predict(prior, residual)
    )


def gaussian_fit(target: Target, posterior: Gaussian, residual: Gaussian) -> Fit:
    """The fit with this law, which came from this prediction of `target.residual`."""
    root = mx.cholesky(posterior.cov)
    log_evidence = kalman.log_normal(*residual) + LOG_ROOT_TWO_PI * target.each(target.gaps).sum(0)
    return Fit(posterior.mean, root, mx.whitener(root), mx.log_determinant(root), log_evidence)
