"""Particle Gibbs: conditional SMC for the path, then NUTS for the parameters."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random
from numpyro.infer.hmc import hmc

from numpyro_smc.filters.conditional import ConditionalPF
from numpyro_smc.filters.handler import ParticleFilter
from numpyro_smc.filters.loop import Settings
from numpyro_smc.mcmc.parameter_kernel import ParameterKernel
from numpyro_smc.mcmc.parameters import ParameterSpace, Point, find_start
from numpyro_smc.mcmc.path_move import (
    DEFAULT_NUM_PARTICLES,
    check_path_has_density,
    move_path,
    move_settings,
    start_settings,
)
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace


class ParticleGibbsState(NamedTuple):
    """The state of a `ParticleGibbs` chain. `MCMC.run(extra_fields=...)` can collect any of its fields."""

    i: Array
    num_warmup: Array
    z: Sites  # parameters, initial state and path, constrained
    update_rate: Array  # the fraction of times at which the last sweep changed the path
    potential_energy: Array  # minus the joint log-density, with the parameters unconstrained
    accept_prob: Array  # of NUTS
    diverging: Array
    num_stalled: Array  # iterations since the parameters last moved
    nuts: Any  # NumPyro's `HMCState`, or None if there are no parameters
    rng_key: Array


class ParticleGibbs(ParameterKernel):
    """Kernel for `MCMC` that alternates between the path and the parameters.

    Each sweep redraws the path with a conditional particle filter, and then the parameters given the
    path with NUTS. States may be discrete. The posterior is exact for any number of particles from 2.
    Parameters that the path pins down tightly move slowly; `PMMH` is then the better kernel. Samples
    hold the parameters, the initial state, one path (T, ...) and the deterministic sites.

    :param model: a NumPyro function with one `scan`.
    :param num_particles: for the default filter, `ConditionalPF`; 32 unless given.
    :param filter: a handler with no model, whose options the conditional filter takes, instead.
    :param ancestor_sampling: as for `ConditionalPF`: by default on where the model has a transition
        density, and off, with a warning, where it has none.
    :param target_accept_prob: as for `NUTS`, and so are `max_tree_depth` and `dense_mass`.

    `params`, `initial_state` and `init_strategy` are those of `PMMH`.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.2.
    """

    _default_filter = ConditionalPF
    _default_num_particles = DEFAULT_NUM_PARTICLES
    _remedy = (
        "NUTS cannot move the parameters given the path, so they do not show the posterior. Try smc.PMMH."
    )

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int | None = None,
        filter: ParticleFilter | None = None,
        ancestor_sampling: bool | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        init_strategy: Callable[..., Any] | None = None,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 10,
        dense_mass: bool = False,
    ) -> None:
        super().__init__(model, num_particles, filter, params, initial_state)
        if self.filter.num_particles < 2:
            raise ValueError("ParticleGibbs needs num_particles of at least 2: with 1 the path never moves.")
        self.ancestor_sampling, self.init_strategy = ancestor_sampling, init_strategy
        self._nuts_options = {
            "target_accept_prob": target_accept_prob,
            "max_tree_depth": max_tree_depth,
            "dense_mass": dense_mass,
        }

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "potential_energy", "accept_prob", "diverging", "update_rate", "num_stalled")

    def get_diagnostics_str(self, state: ParticleGibbsState) -> str:
        nuts = "" if state.nuts is None else f", acc. prob={float(state.nuts.mean_accept_prob):.2f}"
        return f"path renewed={float(state.update_rate):.2f}{nuts}"

    def _settings_for(self, model: StateSpace) -> Settings:
        return move_settings(self.filter, model, self.ancestor_sampling)

    def _check_start(self, model: StateSpace, state: ParticleGibbsState) -> None:
        check_path_has_density(model, self._settings, state, is_needed=bool(model.free_parameters))

    def _first_state(
        self, model: StateSpace, num_warmup: int, rng_key: Array, given: Sites
    ) -> ParticleGibbsState:
        rng_key, start_key, nuts_key = random.split(rng_key, 3)
        point, energy = _first_point(model, start_settings(self._settings), start_key, given)
        nuts = None
        if model.free_parameters:
            start_nuts, self._step_nuts = hmc(potential_fn_gen=_potential_given)
            nuts = jax.jit(
                lambda key, position, *args: start_nuts(
                    position,
                    num_warmup,
                    trajectory_length=None,
                    model_args=args,
                    rng_key=key,
                    **self._nuts_options,
                )
            )(nuts_key, point.position, model, point.sites)
        return ParticleGibbsState(
            i=jnp.int32(0),
            num_warmup=jnp.int32(num_warmup),
            z=point.sites,
            update_rate=jnp.zeros(()),
            potential_energy=energy,
            accept_prob=jnp.ones(()),
            diverging=jnp.array(False),
            num_stalled=jnp.int32(0),
            nuts=nuts,
            rng_key=rng_key,
        )

    def _step(self, model: StateSpace, state: ParticleGibbsState, is_warming_up: Array) -> ParticleGibbsState:
        rng_key, path_key, nuts_key = random.split(state.rng_key, 3)
        path, update_rate = move_path(model.given_parameters(state.z), self._settings, path_key, state.z)
        state = state._replace(i=state.i + 1, update_rate=update_rate, rng_key=rng_key)
        if state.nuts is None:
            return state._replace(z=path, potential_energy=-Dynamics(model).log_joint(path))

        # What NUTS remembers of the potential belongs to the old path.
        energy, gradient = jax.value_and_grad(_potential_given(model, path))(state.nuts.z)
        nuts = state.nuts._replace(potential_energy=energy, z_grad=gradient, rng_key=nuts_key)
        nuts = self._step_nuts(nuts, (model, path))
        return state._replace(
            z={**ParameterSpace(model).constrain(nuts.z)[0], **path},
            potential_energy=nuts.potential_energy,
            accept_prob=nuts.accept_prob,
            diverging=nuts.diverging,
            num_stalled=jnp.where((nuts.z == state.nuts.z).all(), state.num_stalled + 1, 0),
            nuts=nuts,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_step_nuts": None}


@functools.partial(jax.jit, static_argnames="settings")
def _first_point(model: StateSpace, settings: Settings, rng_key: Array, given: Sites) -> tuple[Point, Array]:
    point = find_start(ParameterSpace(model), settings, rng_key, given)
    energy = _potential_given(model, point.sites)(point.position)
    return point, jnp.where(point.log_posterior > -jnp.inf, energy, jnp.inf)


def _potential_given(model: StateSpace, path: Sites) -> Callable[[Array], Array]:
    space = ParameterSpace(model)

    def potential(position: Array) -> Array:
        params, log_prior = space.constrain(_finite_gradient(position))
        return -(log_prior + Dynamics(model.given(params)).log_joint(path))

    return potential


@jax.custom_vjp
def _finite_gradient(position: Array) -> Array:
    """Zeroes a gradient that is NaN, as that of Poisson(rate * 0) is. Any force leaves NUTS exact."""
    return position


_finite_gradient.defvjp(
    lambda position: (position, None), lambda _, gradient: (jnp.where(jnp.isfinite(gradient), gradient, 0.0),)
)
