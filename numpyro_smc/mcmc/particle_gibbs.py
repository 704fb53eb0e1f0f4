"""Particle Gibbs: conditional SMC for the path, then NUTS for the parameters."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random
from numpyro.infer.hmc import hmc

from numpyro_smc._private import ParamInfo
from numpyro_smc.errors import positive_count
from numpyro_smc.filters.conditional import ConditionalPF
from numpyro_smc.filters.handler import ParticleFilter
from numpyro_smc.mcmc import interweaving
from numpyro_smc.mcmc.engine import GibbsEngine
from numpyro_smc.mcmc.forms import has_other_form, mark_placement
from numpyro_smc.mcmc.parameter_kernel import ParameterKernel
from numpyro_smc.mcmc.points import Point, find_start
from numpyro_smc.mcmc.scan_engine import ScanEngine
from numpyro_smc.mcmc.tracking_engine import TrackingEngine
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.program import Describer
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.rbmcda import RBMCDA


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
    weave: interweaving.Weave | None  # None without interweaving
    rng_key: Array


class ParticleGibbs(ParameterKernel):
    """Kernel for `MCMC` that alternates between the path and the parameters.

    Each sweep redraws the path with a conditional particle filter, and then the parameters given the
    path with NUTS. States may be discrete. The posterior is exact for any number of particles from 2.
    Parameters that the path pins down tightly move slowly, less so with `interweave`; `PMMH` is then the
    better kernel. Samples hold the parameters, the initial state, one path (T, ...) and the
    deterministic sites.

    :param model: a NumPyro function with one `scan`, or with `multi_target`.
    :param num_particles: for the default filter, `ConditionalPF` (32 unless given) or `RBMCDA` (8).
    :param filter: a handler with no model, whose options the conditional filter takes, instead.
    :param ancestor_sampling: as for `ConditionalPF`: by default on where the model has a transition
        density, and off, with a warning, where it has none.
    :param interweave: whether each sweep also moves the parameters with the states' standardised noise
        held, or with the states held if the model is written with noise. It acts on Normal, StudentT,
        Laplace, Cauchy, Logistic, MultivariateNormal and MultivariateStudentT sites.
    :param association_sweeps: for `multi_target`: how often each iteration also redraws every single
        association, and tries to split, merge and swap tracks. 0 is plain particle Gibbs, which mixes badly.
    :param store_paths: if False, samples hold no states, as for `PMMH`. A sweep still needs its history.
    :param target_accept_prob: as for `NUTS`, and so are `max_tree_depth` and `dense_mass`.

    `params`, `initial_state` and `init_strategy` are those of `PMMH`.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.2.
    """

    _engine: GibbsEngine
    _default_filter = ConditionalPF
    _default_num_particles = 32
    _default_num_tracking_particles = 8
    _moves_path = True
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
        interweave: bool = True,
        association_sweeps: int = 2,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        init_strategy: Callable[..., Any] | None = None,
        store_paths: bool = True,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 10,
        dense_mass: bool = False,
    ) -> None:
        super().__init__(model, num_particles, filter, params, initial_state)
        if self.filter.num_particles < 2:
            raise ValueError("ParticleGibbs needs num_particles of at least 2: with 1 the path never moves.")
        self.ancestor_sampling, self.init_strategy = ancestor_sampling, init_strategy
        self.interweave, self.store_paths = interweave, store_paths
        self.association_sweeps = association_sweeps and positive_count(
            "association_sweeps", association_sweeps
        )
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

    def _describers(self) -> tuple[Describer, ...]:
        return (mark_placement,) if self.interweave else ()

    def _engine_for(self, model: StateSpace) -> GibbsEngine:
        if not isinstance(self.filter, RBMCDA):
            return ScanEngine.conditional(self.filter, model, self.ancestor_sampling)
        if self.ancestor_sampling:
            raise ValueError("Associations have no ancestor sampling. association_sweeps serves instead.")
        return TrackingEngine(self.filter._plan(model), self.association_sweeps)

    def _first_state(
        self, model: StateSpace, num_warmup: int, rng_key: Array, given: Sites
    ) -> ParticleGibbsState:
        rng_key, start_key, nuts_key = random.split(rng_key, 3)
        point, energy = _first_point(model, self._engine, start_key, given)
        nuts = None
        is_woven = self.interweave and model.program.scene is None and has_other_form(model)
        if model.free_parameters:
            start_nuts, self._step_nuts = hmc(
                potential_fn_gen=functools.partial(_potential_given, self._engine)
            )

            @jax.jit
            def start(key: Array, position: Array, *args: Any) -> Any:
                # Each sweep computes the gradient before NUTS uses it.
                known = ParamInfo(position, jnp.zeros(()), jnp.zeros_like(position))
                return start_nuts(
                    known,
                    num_warmup,
                    trajectory_length=None,
                    model_args=args,
                    rng_key=key,
                    **self._nuts_options,
                )

            nuts = start(nuts_key, point.position, model, point.sites)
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
            weave=interweaving.start(point.position) if is_woven else None,
            rng_key=rng_key,
        )

    def _step(self, model: StateSpace, state: ParticleGibbsState, is_warming_up: Array) -> ParticleGibbsState:
        rng_key, path_key, nuts_key, weave_key = random.split(state.rng_key, 4)
        path, update_rate = self._engine.move_path(model.given_parameters(state.z), path_key, state.z)
        state = state._replace(i=state.i + 1, update_rate=update_rate, rng_key=rng_key)
        if state.nuts is None:
            return state._replace(z=path, potential_energy=-self._engine.log_joint(model, path))

        weave, position = state.weave, state.nuts.z
        if weave is not None:
            weave, position, path = interweaving.interweave(
                model, weave_key, weave, position, path, state.i, is_warming_up
            )

        # What NUTS remembers of the potential belongs to the old path.
        energy, gradient = jax.value_and_grad(_potential_given(self._engine, model, path))(position)
        nuts = state.nuts._replace(z=position, potential_energy=energy, z_grad=gradient, rng_key=nuts_key)
        nuts = self._step_nuts(nuts, (model, path))
        return state._replace(
            z={**ParameterSpace(model).constrain(nuts.z)[0], **path},
            potential_energy=nuts.potential_energy,
            accept_prob=nuts.accept_prob,
            diverging=nuts.diverging,
            num_stalled=jnp.where((nuts.z == state.nuts.z).all(), state.num_stalled + 1, 0),
            nuts=nuts,
            weave=weave,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_step_nuts": None}


@functools.partial(jax.jit, static_argnames="engine")
def _first_point(model: StateSpace, engine: GibbsEngine, rng_key: Array, given: Sites) -> tuple[Point, Array]:
    point, _ = find_start(ParameterSpace(model), engine.for_start(), rng_key, given)
    energy = _potential_given(engine, model, point.sites)(point.position)
    return point, jnp.where(point.log_posterior > -jnp.inf, energy, jnp.inf)


def _potential_given(engine: GibbsEngine, model: StateSpace, path: Sites) -> Callable[[Array], Array]:
    space = ParameterSpace(model)

    def energy(position: Array) -> Array:
        params, log_prior = space.constrain(position)
        return -(log_prior + engine.log_joint(model.given(params), path))

    def pull_back(gradient: Array, weight: Array) -> tuple[Array]:
        # The gradient of Poisson(rate * 0) is NaN at a valid point. Any force leaves NUTS exact.
        return (weight * jnp.where(jnp.isfinite(gradient), gradient, 0.0),)

    potential = jax.custom_vjp(energy)
    potential.defvjp(lambda position: engine.value_and_grad(energy, position), pull_back)
    return potential
