"""The proposal of the unscented particle filter, in which every particle carries a covariance.

That covariance is a function of the particle's own past, so it is resampled with the particle. The
conditional filter stays exact: the target has not changed, so neither have the probabilities of the
reference's ancestors, and the reference is weighed with the covariance of the ancestor that it got.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.rules import Rule, as_rule
from numpyro_smc.model.tracing.program import named
from numpyro_smc.proposals.base import Fit, Proposal
from numpyro_smc.proposals.linearized import gaussian_fit, wrapping
from numpyro_smc.proposals.sigma_points import conditioned
from numpyro_smc.proposals.target import Particle, Target


@dataclass(frozen=True, repr=False)
class Unscented(Proposal):
    """The proposal from one step of an unscented Kalman filter that each particle runs for itself.

    The filter starts each step at the particle's carry, with the covariance that it left the last one
    with. So the proposal is wider than that of `Quadrature`, which takes the carry as known.

    :param rule: as for `Quadrature`.
    :param initial_variance: of each element of the carry, at the first step.

    `Proposal` describes the other options.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.3.
    """

    rule: str | Rule = "unscented"
    initial_variance: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if as_rule(self.rule).degree < 2:
            raise ValueError(f"Unscented needs sigma points, which {self.rule!r} lacks. Use Linearized().")
        if not 0 <= self.initial_variance < math.inf:
            raise ValueError(f"initial_variance must be finite and at least 0, not {self.initial_variance}.")
        object.__setattr__(self, "initial_variance", float(self.initial_variance))

    def first_memory(self, target: Target) -> Array:
        size = sum(_uncertain_leaves(target).values())
        return math.sqrt(self.initial_variance) * mx.identity(size) * jnp.ones(target.num_particles)

    def fit(self, target: Target, memory: Array | None) -> Fit:
        assert memory is not None
        leaves = _uncertain_leaves(target)
        carried = len(memory)
        size = target.size

        def step(unit: Array, factor: Array, particle: Particle) -> tuple[Array, ...]:
            """The residual, the proposed point and the next carry, at one sigma point."""
            # The first coordinates of the point perturb the carry, by the factor of its covariance.
            error = (factor * unit[:carried]).sum(1)
            noise = unit[carried:]
            carry = dict(particle.state.carry)
            start = 0
            for leaf, length in leaves.items():
                carry[leaf] += error[start : start + length].reshape(carry[leaf].shape)
                start += length
            shifted = particle._replace(state=particle.state._replace(carry=carry))
            values = target.values(noise, shifted)
            following = target.scope(values, shifted).get("next", leaves).values()
            flat = jnp.concatenate([noise[:0], *map(jnp.ravel, following)])
            return *target.residual(noise, shifted), target.point(values, noise, particle), flat

        log_density, (point, carry) = conditioned(
            as_rule(self.rule),
            carried + size,
            lambda unit: target.each(partial(step, unit), memory),
            wrapping(target),
        )
        fit = gaussian_fit(target, point, log_density)
        memory = carry.root
        return fit._replace(memory=jnp.where(jnp.isfinite(memory).all((0, 1)), memory, 0.0))


def _uncertain_leaves(target: Target) -> dict[int, int]:
    """The continuous leaves of the carry that depend on proposed sites, with their sizes."""
    program = target.program
    sizes = {}
    for leaf in target.dynamics.structure.random_leaves:
        kind = program.graph.type_of(("carry", leaf))
        read = named("value", program.history([("next", leaf)]))
        if jnp.issubdtype(kind.dtype, jnp.floating) and not read.isdisjoint(target.proposed.sites):
            sizes[leaf] = kind.size
    return sizes
