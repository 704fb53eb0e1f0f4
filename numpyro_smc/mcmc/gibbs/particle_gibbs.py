"""Particle Gibbs: conditional SMC for the path, then NUTS for the parameters."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from numpyro.infer.hmc import HMCState, hmc

from numpyro_smc._private import ParamInfo
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.errors import positive_count
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, refuse_conditional_form
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.algorithm import MIN_PARTICLES_TO_START
from numpyro_smc.filters.particle.conditional import ConditionalPF
from numpyro_smc.filters.trials.points import Point, evaluate
from numpyro_smc.mcmc import diagnostics, discrete, hamiltonian
from numpyro_smc.mcmc.gibbs.forms import has_other_form
from numpyro_smc.mcmc.gibbs.interweaving import Interweaving, interweave
from numpyro_smc.mcmc.gibbs.interweaving import start as start_interweaving
from numpyro_smc.mcmc.hamiltonian import Hamiltonian
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.mcmc.parameter_kernel import ParameterKernel, is_steered
from numpyro_smc.model.analysis.stability import amplifies_rounding
from numpyro_smc.model.distributions.placement import mark_placement
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.trees import where

_SAVING_BY_REFERENCE = 8  # A conditional filter needs this many times fewer particles than a likelihood does.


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
    interweaving: Interweaving | None  # None without interweaving
    rng_key: Array
    monitor: diagnostics.Monitor | None = None
    hamiltonian: Hamiltonian | None = None  # if the filter has a surrogate
    algorithm: Algorithm | None = None  # if the kernel chose it
    archive: Array | None = None  # the states of warm-up, if there are discrete parameters


class ParticleGibbs(ParameterKernel):
    """Kernel for `MCMC` that alternates between the path and the parameters.

    Each sweep redraws the path with a conditional particle filter, and then the parameters given the
    path with NUTS. States and parameters may be discrete. The posterior is exact from 2 particles on.
    With neither `num_particles` nor `filter`, it chooses both as `AutoFilter` does. With a filter that
    has a surrogate, each sweep adds a move of `PMMH`. With others, parameters that the path pins down tightly
    move slowly, less so with `interweave`. Samples hold the parameters, the initial state, one path
    (T, ...) and the deterministic sites.

    :param model: a NumPyro function of a time series, or with `multi_target`.
    :param num_particles: asks for `ConditionalPF` with so many; for tracking, `RBMCDA` (8 unless given).
    :param filter: a handler with no model, whose options the conditional filter takes, instead.
    :param ancestor_sampling: as for `ConditionalPF`: by default on where the model has a transition
        density or a buffer of lags, and off, with a warning, elsewhere.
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

    _default_filter = ConditionalPF
    _default_num_particles = 32
    _default_num_tracking_particles = 8
    _moves_path = True
    _step_nuts: Any = None  # `init` notes it
    _remedies = diagnostics.Remedies(
        parameters="The path leaves the parameters little room, or itself moves slowly. Try smc.PMMH, or, if "
        "you gave num_particles or filter, leave them out, so that the kernel chooses.",
        paths="If you gave num_particles, filter or ancestor_sampling, leave them out, so that the kernel "
        "chooses. Or use more particles or a proposal, or try smc.PMMH.",
    )

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int | None = None,
        filter: Filter | None = None,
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
        if not self.filter.algorithm.capabilities.has_conditional_form:
            refuse_conditional_form(self.filter.algorithm)
        if self.filter.algorithm.size == 1:
            raise ValueError("ParticleGibbs needs num_particles of at least 2: with 1 the path never moves.")
        self.ancestor_sampling = ancestor_sampling
        self.init_strategy = init_strategy
        self.interweave = interweave
        self.store_paths = store_paths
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
        return (mark_placement,) if self.interweave and not self._is_auto else ()

    def _choose(self, model: StateSpace, given: Sites) -> Algorithm:
        def suits(capabilities: Capabilities) -> bool:
            renews_whole_paths = capabilities.has_particles and capabilities.has_surrogate
            return capabilities.has_conditional_form and not (renews_whole_paths and self.ancestor_sampling)

        size = self.filter.algorithm.size
        needs = Needs(MIN_PARTICLES_TO_START, size, suits, with_path=True)
        algorithm = choose(model, needs, model.free_parameters, given).algorithm
        if size or not algorithm.capabilities.is_plain:
            return algorithm
        fewer = (algorithm.size or 0) // _SAVING_BY_REFERENCE
        return algorithm.with_options(num_particles=max(fewer, self._default_num_particles))

    def _for_start(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return algorithm.for_start()

    def _prepare(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return algorithm.conditional(model, self.ancestor_sampling, self.association_sweeps)

    def _first_state(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        num_warmup: int,
        rng_key: Array,
        point: Point,
        prior_draws: Array,
    ) -> ParticleGibbsState:
        rng_key, nuts_key = random.split(rng_key)
        point, energy = _first_point(model, algorithm, point)
        nuts = None
        is_interwoven = self.interweave and bool(model.states) and has_other_form(model)
        if model.free_parameters:
            start, self._step_nuts = _nuts(num_warmup, **self._nuts_options)
            nuts = start(nuts_key, point.position, algorithm, model, point.sites)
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
            interweaving=start_interweaving(point.position) if is_interwoven else None,
            rng_key=rng_key,
        )

    def _moves(self) -> Moves:
        return _Sweep(self._step_nuts, self._is_auto)


@functools.lru_cache(maxsize=32)
def _nuts(num_warmup: int, **options: Any) -> tuple[Callable[..., HMCState], Callable[..., HMCState]]:
    """Return the functions that start and move NUTS. They are kept, so that later runs compile neither."""
    start_nuts, step_nuts = hmc(potential_fn_gen=_potential_given)

    @jax.jit
    def start(key: Array, position: Array, *args: Any) -> HMCState:
        # Each sweep computes the gradient before NUTS uses it.
        known = ParamInfo(position, jnp.zeros(()), jnp.zeros_like(position))
        return start_nuts(known, num_warmup, trajectory_length=None, model_args=args, rng_key=key, **options)

    return start, step_nuts


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Sweep(Moves):
    """An iteration of particle Gibbs."""

    step_nuts: Any  # NumPyro's function, or None if there are no parameters
    is_auto: bool

    def step(
        self, model: StateSpace, algorithm: Algorithm, state: ParticleGibbsState, is_warming_up: Array
    ) -> ParticleGibbsState:
        if model.discrete_parameters:
            state = self._jump(model, algorithm, state, is_warming_up)
            model = model.holding(state.z)
        rng_key, path_key, nuts_key, interweaving_key = random.split(state.rng_key, 4)
        has_gradient = is_steered(algorithm, state, self.is_auto)
        guess = state.hamiltonian.guess if state.hamiltonian and has_gradient else None
        fixed = replace(model.given_parameters(state.z), guess=guess)
        path, update_rate = algorithm.move_path(fixed, path_key, state.z)
        monitor = diagnostics.count_changes(state.monitor, state.z, path, is_warming_up)
        state = state._replace(i=state.i + 1, update_rate=update_rate, rng_key=rng_key, monitor=monitor)
        if state.nuts is None:
            return state._replace(
                z=state.z | path, potential_energy=_potential_given(algorithm, model, path)(jnp.zeros(0))
            )

        interweaving = state.interweaving
        position = state.nuts.z
        if has_gradient:
            state, position, path = self._move_together(model, algorithm, state, path, is_warming_up)
        if interweaving is not None:
            interweaving, position, path = interweave(
                model, interweaving_key, interweaving, position, path, state.i, is_warming_up
            )

        nuts = state.nuts._replace(z=position, rng_key=nuts_key)
        is_noise = model.states and model.given_parameters(state.z).structure.centring.noise
        if is_noise and has_other_form(model):
            nuts, path = self._move_given_noise(model, algorithm, nuts, path)
        else:
            nuts = self._move_parameters(model, algorithm, nuts, path)
        sites = state.z | ParameterSpace(model).constrain(nuts.z)[0] | path
        return state._replace(
            z={name: sites[name] for name in state.z},
            potential_energy=nuts.potential_energy,
            accept_prob=nuts.accept_prob,
            diverging=nuts.diverging,
            num_stalled=jnp.where((nuts.z == state.nuts.z).all(), state.num_stalled + 1, 0),
            nuts=nuts,
            interweaving=interweaving,
        )

    def _jump(
        self, model: StateSpace, algorithm: Algorithm, state: ParticleGibbsState, is_warming_up: Array
    ) -> ParticleGibbsState:
        """Move the discrete parameters: with a new path if the filter has a surrogate, or else given this."""
        assert state.archive is not None
        rng_key, given_key, jump_key = random.split(state.rng_key, 3)
        steering = state.hamiltonian if is_steered(algorithm, state, self.is_auto) else None
        path = {name: value for name, value in state.z.items() if name not in model.free_parameters}

        def space_at(held: StateSpace, position: Array) -> ParameterSpace:
            guess = None if steering is None else hamiltonian.guess_at(held, algorithm, steering, position)
            return ParameterSpace(replace(held, guess=guess))

        def score(key: Array, held: StateSpace, position: Array) -> Point:
            if algorithm.capabilities.has_surrogate:
                point = evaluate(space_at(held, position), algorithm, key, position, True)
            else:
                point = _given_path(held, algorithm, position, path)
            sites = {name: point.sites[name] for name in state.z}
            return Point(position, sites, point.log_likelihood, point.log_posterior)

        held = model.holding(state.z)
        position = jnp.zeros(0) if state.nuts is None else state.nuts.z
        if algorithm.capabilities.has_surrogate:
            space = space_at(held, position)
            params, log_prior = space.constrain(position)
            level = algorithm.log_likelihood_given(space.model.given(params), given_key, path)
            point = Point(position, state.z, level, log_prior + level)
        else:
            point = score(given_key, held, position)._replace(sites=state.z)
        progress = hamiltonian.Progress(state.i, state.num_warmup, is_warming_up)
        is_cheap = not (algorithm.capabilities.has_surrogate and algorithm.capabilities.has_particles)
        archive, point = discrete.jump(model, jump_key, state.archive, point, progress, score, is_cheap)
        nuts = state.nuts and state.nuts._replace(z=point.position)
        return state._replace(z=point.sites, nuts=nuts, archive=archive, rng_key=rng_key)

    def _move_together(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        state: ParticleGibbsState,
        path: Sites,
        is_warming_up: Array,
    ) -> tuple[ParticleGibbsState, Array, Sites]:
        """Make a step of PMMH, against the estimate of a run that keeps the present path.

        After Mendes, Carter, Gunawan and Kohn, A Flexible Particle Markov Chain Monte Carlo Method.
        """
        assert state.hamiltonian is not None
        rng_key, given_key, move_key = random.split(state.rng_key, 3)
        params, log_prior = ParameterSpace(model).constrain(state.nuts.z)

        def level(guess: Any) -> Array:
            fixed = replace(model.given(params), guess=guess)
            return log_prior + algorithm.log_likelihood_given(fixed, given_key, path)

        def run(key: Array, position: Array, guess: Any) -> Point:
            return evaluate(ParameterSpace(replace(model, guess=guess)), algorithm, key, position, True)

        progress = hamiltonian.Progress(state.i - 1, state.num_warmup, is_warming_up)
        proposal, point, _, is_accepted = hamiltonian.move(
            model, algorithm, move_key, state.hamiltonian, state.nuts.z, level, progress, run
        )
        new = point.position, {name: point.sites[name] for name in path}
        position, path = where(is_accepted, new, (state.nuts.z, path))
        return state._replace(hamiltonian=proposal, rng_key=rng_key), position, path

    def _move_parameters(self, model: StateSpace, algorithm: Algorithm, nuts: HMCState, path: Sites) -> Any:
        # What NUTS remembers of the potential belongs to the old path.
        energy, gradient = jax.value_and_grad(_potential_given(algorithm, model, path))(nuts.z)
        return self.step_nuts(
            nuts._replace(potential_energy=energy, z_grad=gradient), (algorithm, model, path)
        )

    def _move_given_noise(
        self, model: StateSpace, algorithm: Algorithm, nuts: HMCState, path: Sites
    ) -> tuple[Any, Sites]:
        """Run NUTS on a model written with noise, whose recorded states must follow the parameters.

        It stays within the parameters at which the noise fixes the states. Interweaving reaches the others.
        """

        def dynamics_at(position: Array) -> Dynamics:
            return Dynamics(model.given(ParameterSpace(model).constrain(position)[0]))

        states = dynamics_at(nuts.z).structure.centring.states
        noise = {name: value for name, value in path.items() if name not in states}
        energy = _potential_given(algorithm, model, path)(nuts.z)
        still = nuts._replace(i=nuts.i + 1, potential_energy=energy, accept_prob=jnp.zeros(()))
        is_unstable = amplifies_rounding(dynamics_at(nuts.z), noise)
        moved = lax.cond(
            is_unstable, lambda: still, lambda: self._move_parameters(model, algorithm, nuts, noise)
        )
        there = dynamics_at(moved.z)
        stays = is_unstable | amplifies_rounding(there, noise)
        rebuilt = there.replay(noise, "value", [name for name in states if name in path]).sites
        back = moved._replace(z=nuts.z, potential_energy=energy)
        return where(stays, (back, path), (moved, noise | rebuilt))


def _given_path(model: StateSpace, algorithm: Algorithm, position: Array, path: Sites) -> Point:
    """Score a position with the path held. Recorded states follow their noise, unless that is unstable."""
    params, log_prior = ParameterSpace(model).constrain(position)
    fixed = model.given(params)
    states = [name for name in fixed.structure.centring.states if name in path] if fixed.states else []
    noise = {name: value for name, value in path.items() if name not in states}
    log_joint = algorithm.log_joint(fixed, noise)
    if states:
        dynamics = Dynamics(fixed)
        path = noise | dynamics.replay(noise, "value", states).sites
        # No move from NaN or to it is accepted.
        log_joint = jnp.where(amplifies_rounding(dynamics, noise), jnp.nan, log_joint)
    return Point(position, fixed.params | path, log_joint, log_prior + log_joint)


@jax.jit
def _first_point(model: StateSpace, algorithm: Algorithm, point: Point) -> tuple[Point, Array]:
    path = algorithm.latent_part(model.given_parameters(point.sites), point.sites)
    point = point._replace(
        sites={name: point.sites[name] for name in (*model.held, *model.free_parameters)} | path
    )
    energy = _potential_given(algorithm, model, point.sites)(point.position)
    return point, jnp.where(point.log_posterior > -jnp.inf, energy, jnp.inf)


def _potential_given(algorithm: Algorithm, model: StateSpace, path: Sites) -> Callable[[Array], Array]:
    """Return the potential of NUTS: minus log p(unconstrained parameters, path, data), with the path held."""
    space = ParameterSpace(model)

    def energy(position: Array) -> Array:
        params, log_prior = space.constrain(position)
        return -(log_prior + algorithm.log_joint(model.given(params), path))

    def pull_back(gradient: Array, weight: Array) -> tuple[Array]:
        # The gradient of Poisson(rate * 0) is NaN at a valid point. Any force leaves NUTS exact.
        return (weight * jnp.where(jnp.isfinite(gradient), gradient, 0.0),)

    def with_gradient(position: Array) -> tuple[Array, Array]:
        if not algorithm.is_forward:
            return jax.value_and_grad(energy)(position)
        gradient, value = jax.jacfwd(lambda point: (energy(point),) * 2, has_aux=True)(position)
        return value, gradient

    potential = jax.custom_vjp(energy)
    potential.defvjp(with_gradient, pull_back)
    return potential
