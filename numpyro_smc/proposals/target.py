"""One step of a model as a function of standard coordinates, in which proposals are fitted.

The proposed sites are made from one vector e, site by site: value = centre + root @ e, where the centre
and root may depend on the sites before. For Gaussian sites the transition is then exactly e ~ N(0, I),
however they depend on each other, and even at a step with no noise. A site that is fitted in
unconstrained space is the image of origin + e instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from numpyro.distributions.transforms import Transform, biject_to

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES
from numpyro_smc.model.dynamics import Dynamics, Sites, State, total
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.proposals.proposed_sites import ProposedSites


class Particle(NamedTuple):
    """What the fit for one particle is conditional on."""

    state: State  # in which it enters the step
    early: Sites  # the step's latent sites that were drawn from the model before the proposed ones


class Target:
    """The optimal proposal of one step for a cloud of particles, which a `Proposal` approximates.

    It is a density over a point e of shape (d,), from which the proposed sites are made one after another, as
    x = centre + root @ e. Each site's centre and root are the mean and a square root of the covariance of its
    transition. So a Gaussian transition is e ~ Normal(0, I), and

        log_density(e) = log p(e | particle) + log p(y_t | x(e), particle).

    A proposal that works with densities maps a site that is not Gaussian from unconstrained space instead, as
    x = f(origin + e).

    Methods that take a `Particle` work on a single one, and `each` applies them to the cloud. For points of
    shape (d, N), `target.each(target.log_density, points)` has shape (N,), and
    `target.each(target.residual, points)` has the shapes (k, N) and (k, k, N), where k is the number of
    observed elements that guide the fit.

    :ivar size: d.
    :ivar num_particles: N.
    :ivar time: the index of the step.
    :ivar particles: the cloud, with the particles on the last axis of each leaf.
    :ivar proposed: which sites are proposed, and which observations guide the fit.
    :ivar parts: the slice of e that belongs to each proposed site.
    :ivar is_gaussian: whether all proposed sites have Gaussian transitions.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        proposed: ProposedSites,
        time: Array,
        particles: Particle,
        num_particles: int,
    ) -> None:
        self.dynamics = dynamics
        self.program = dynamics.program
        self.proposed = proposed
        self.time = time
        self.particles = particles
        self.num_particles = num_particles
        self.parts: dict[str, slice] = {}
        self.size = 0
        for name in proposed.sites:
            role = "origin" if name in proposed.unconstrained else "centre"
            size = self.program.graph.type_of((role, name)).size
            self.parts[name] = slice(self.size, self.size + size)
            self.size += size
        self.is_gaussian = all(self.program[name].family in GAUSSIAN_FAMILIES for name in proposed.sites)

    def each(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Apply `method(*arguments, particle)` to every particle.

        The particles lie on the last axis of the arguments and of the results.
        """
        return jax.vmap(method, -1, -1, axis_size=self.num_particles)(*arguments, self.particles)

    def scope(self, values: Sites, particle: Particle) -> Scope:
        """The scope of the step for one particle, with these `values` of the proposed sites."""
        return self.dynamics.step(self.time, particle.state, {**particle.early, **values})

    def values(self, point: Array, particle: Particle) -> Sites:
        """The proposed sites x(e), by name and in their own shapes, at a point e of shape (d,)."""
        values: Sites = {}
        for name, part in self.parts.items():
            scope = self.scope(values, particle)
            if name in self.proposed.unconstrained:
                origin, transform = _unconstraining(scope, name)
                value = transform(origin + point[part].reshape(origin.shape))
            else:
                centre = read(scope, "centre", name)
                root = read(scope, "root", name)
                value = (centre + (root * point[part].reshape(centre.shape)).sum(1)).T
            kind = self.program.graph.type_of(("value", name))
            values[name] = value.reshape(kind.shape).astype(kind.dtype)
        return values

    def point(self, values: Sites, filler: Array, particle: Particle) -> Array:
        """The point (d,) that gives these `values`, with `filler` for coordinates that have no effect."""
        scope = self.scope(values, particle)
        parts = []
        for name, part in self.parts.items():
            if name in self.proposed.unconstrained:
                origin, transform = _unconstraining(scope, name)
                point = transform.inv(values[name]) - origin
            else:
                centre = read(scope, "centre", name)
                root = read(scope, "root", name)
                solved = mx.solve_lower(root, values[name].reshape(centre.T.shape).T - centre)
                point = jnp.where(mx.diagonal(root) == 0, filler[part].reshape(centre.shape), solved)
            parts.append(point.ravel())
        return jnp.concatenate(parts)

    def log_prior(self, point: Array, values: Sites, particle: Particle) -> Array:
        """The transition's log-density log p(e | particle) of a point e, whose sites have these `values`."""
        scope = self.scope(values, particle)
        terms = []
        is_outside = jnp.bool(False)
        for name, part in self.parts.items():
            if self.program[name].family in GAUSSIAN_FAMILIES:
                terms.append(-0.5 * point[part] ** 2 - LOG_ROOT_TWO_PI)
                continue
            log_prob = read(scope, "log_prob", name)
            terms.append(log_prob)
            is_outside |= log_prob == -jnp.inf
            if name in self.proposed.unconstrained:
                origin, transform = _unconstraining(scope, name)
                free = origin + point[part].reshape(origin.shape)
                terms.append(transform.log_abs_det_jacobian(free, values[name]))
            else:
                terms.append(jnp.log(mx.diagonal(read(scope, "root", name))))
        # After a site outside its support, the densities of later ones may be NaN.
        return jnp.where(is_outside, -jnp.inf, total(terms))

    def log_density(self, point: Array, particle: Particle) -> Array:
        """The optimal proposal's log-density at a point (d,), plus the constant log p(y_t | particle)."""
        values = self.values(point, particle)
        observed = self.scope(values, particle).get("log_weight", self.proposed.guiding)
        return self.log_prior(point, values, particle) + total(observed.values())

    def log_settled(self, particle: Particle) -> Array:
        """The log-density of the observations that read no latent site of the step."""
        return total(self.scope({}, particle).get("log_weight", self.proposed.settled).values())

    def residual(self, point: Array, particle: Particle) -> tuple[Array, Array]:
        """The guiding observations' mean minus their data, (k,), and their covariance, (k, k).

        A missing element is a standard normal that was observed to be 0, which says nothing.
        """
        scope = self.scope(self.values(point, particle), particle)
        means = []
        covariances = []
        for name in self.proposed.guiding:
            gaps = self._gaps(scope, name)
            data = jnp.broadcast_to(read(scope, "data", name), gaps.shape).ravel()
            gaps = gaps.ravel()
            means.append(jnp.where(gaps, 0.0, read(scope, "mean", name) - data))
            covariance = read(scope, "covariance", name)
            covariances.append(jnp.where(gaps[:, None] | gaps, jnp.eye(len(gaps)), covariance))
        return jnp.concatenate(means), block_diag(*covariances)

    def gaps(self, particle: Particle) -> Array:
        """Which elements of the guiding observations are missing or masked, (k,). A factor never is."""
        scope = self.scope(self.values(jnp.zeros(self.size), particle), particle)
        return jnp.concatenate([self._gaps(scope, name).ravel() for name in self.proposed.guiding])

    def _gaps(self, scope: Scope, name: str) -> Array:
        if self.program[name].is_factor:
            return jnp.zeros(1, bool)
        return read(scope, "missing", name) | read(scope, "masked", name)


def _unconstraining(scope: Scope, name: str) -> tuple[Array, Transform]:
    """A site's origin in unconstrained space, and the transform from there onto its support."""
    return read(scope, "origin", name), biject_to(read(scope, "support", name))


def read(scope: Scope, role: str, name: str) -> Any:
    """The value of the label `(role, name)`."""
    return scope.get(role, [name])[name]
