"""What the filters share that draw parameters or states afresh, where others copy them.

They trade the exactness of resampling for diversity. Their clouds approximate the filtering
distribution, but a particle no longer descends from one path, and the likelihood estimate is biased.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.algorithm import Algorithm, Capabilities
from numpyro_smc.filters.particle.algorithm import (
    MIN_PARTICLES_FOR_PATHS,
    WITH_PARTICLES,
    Earlier,
    ImportanceSampling,
    ParticleAlgorithm,
)
from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.gaussian.matrices import cholesky
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import Move

_MIN_ESS = 3  # A cloud with a smaller effective size has lost the spread of its parameters.
_FAR = 20.0  # This stands for an unconstrained value that is infinite, because rounding put it on a bound.


def check_can_learn(model: StateSpace, caller: str, *, are_required: bool = True) -> None:
    """Raise unless the model's free parameters can move in unconstrained space."""
    if are_required and not model.free_parameters:
        raise ModelError(
            f"{caller} estimates parameters, but the model has none without a value. Give each one a prior, "
            "with numpyro.sample before the scan (a numpyro.param has none), and leave it out of params=. "
            "With known parameters, use smc.SIR."
        )
    names = [name for name in model.free_parameters if ("support", name) not in model.program.graph]
    if names:
        raise ModelError(
            f"{caller} moves parameters continuously, but {quoted(names)} is discrete or has no known "
            "support. Fix it with params={...}, or let smc.SIR draw it for each particle."
        )
    model.check_parameters_precede_state()


def learning_capabilities(bias: str) -> Capabilities:
    """Return the capabilities of a filter that learns parameters, and whose likelihood has this bias."""
    return replace(WITH_PARTICLES, bias=bias, learns_parameters=True)


@dataclass(frozen=True, kw_only=True)
class RejuvenatingAlgorithm(ParticleAlgorithm):
    """Base class of the algorithms that draw particles afresh. Their runs give no path of the model."""

    def check(self, model: StateSpace) -> None:
        super().check(model)
        check_can_learn(model, self.name, are_required=self.needs_parameters())

    def needs_parameters(self) -> bool:
        """Tell whether a model must leave some parameter without a value."""
        return True

    def for_paths(self) -> Algorithm:
        # Its own cloud is sized for the parameters, which are then known.
        return ImportanceSampling(num_particles=MIN_PARTICLES_FOR_PATHS, proposal=self.proposal)

    def _run(
        self, model: StateSpace, rng_key: Array, reference: Sites | None, earlier: Earlier | None
    ) -> ParticleRun:
        filtered = super()._run(model, rng_key, reference, earlier)
        if model.free_parameters and is_concrete(filtered.ess):
            self._check_spread(np.asarray(filtered.ess))
        return replace(filtered, obstacle=f"{self.name} draws its particles afresh, so they form no paths")

    def _check_spread(self, ess: np.ndarray) -> None:
        # A state regains its spread, but a parameter does not, so no later `resume` could be trusted either.
        if 0 < ess.min() < min(_MIN_ESS, self.num_particles / 2):
            raise ModelError(
                f"At step {ess.argmin()} the cloud collapsed to an ESS of {ess.min():.1f}. {self.name} draws "
                "parameters from the cloud's own spread, so it would be overconfident from there on. Use "
                "more particles, narrower priors or a proposal; or use smc.SMC2."
            )


class Rejuvenating(ImportanceSampler):
    """Base class of their `FeynmanKac` models, whose particles carry every free parameter."""

    rejuvenates = True

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        move = super().start(key, num_particles, slot)
        parameters = {name: move.record.values[name] for name in self.model.free_parameters}
        return move._replace(state=move.state._replace(static={**move.state.static, **parameters}))

    def positions(self, state: State, size: int) -> Array:
        """Return the parameters in unconstrained space, as (N, d)."""
        space = ParameterSpace(self.model)
        if not space.size:
            return jnp.zeros((size, 0))
        return finite(jax.vmap(lambda sites: space.position(space.unconstrain(sites)))(state.static))

    def placed(self, state: State, positions: Array) -> State:
        """Return `state` with its parameters at `positions`."""
        space = ParameterSpace(self.model)
        values = jax.vmap(space.constrain)(positions)[0] if space.size else {}
        return state._replace(static={**state.static, **values})


def finite(points: Array) -> Array:
    """Return `points`, made safe to average. A particle that holds NaN has no weight."""
    return jnp.nan_to_num(points, nan=0.0, posinf=_FAR, neginf=-_FAR)


def fitted_gaussian(points: Array, log_weights: Array) -> tuple[Array, Array]:
    """Return the mean (d,) of weighted points (N, d), and the lower factor (d, d) of their covariance."""
    weights = jnp.exp(log_weights)[:, None]
    weights /= jnp.maximum(weights.sum(), 0.5)  # The sum is 1, or 0 if the filter has failed.
    # Points are measured from a particle, so that equal points have exactly no spread.
    origin = points[log_weights.argmax()]
    offsets = jnp.where(weights > 0, points - origin, 0.0)
    shift = (weights * offsets).sum(0)
    covariance = jnp.matmul((weights * (offsets - shift)).T, offsets - shift, precision="highest")
    return origin + shift, cholesky(covariance[..., None], semidefinite=True)[..., 0]
