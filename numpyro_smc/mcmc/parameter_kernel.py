"""What PMMH and particle Gibbs share: choosing a filter, finding a start, and leaving out the paths."""

import contextlib
import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.infer import MCMC

from numpyro_smc._private import calling_mcmc, eval_context, is_prng_key
from numpyro_smc.choosing.auto_filter import Auto
from numpyro_smc.errors import ModelError, is_concrete, quoted, warn, warn_if
from numpyro_smc.filters.algorithm import Algorithm, check_has_steps
from numpyro_smc.filters.particle.algorithm import ImportanceSampling
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.filters.trials.starts import MAX_STARTS, ChainStart, find_start
from numpyro_smc.mcmc import diagnostics, discrete, hamiltonian
from numpyro_smc.mcmc.funnels import pulls_for
from numpyro_smc.mcmc.kernel import ParticleKernel, for_each_chain
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.missing.gaps import NAN_INPUT, has_gaps_in_inputs
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.arguments import with_usable_arguments
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.progress import progress_line
from numpyro_smc.tracking.inference.algorithm import tracker_for

_NUM_SUGGESTED = 100  # draws from an `init_strategy`, as many as NumPyro tries


def is_own(algorithm: Algorithm, state: Any, is_auto: bool) -> bool:
    """Tell whether a state's steering suits the algorithm. One from other options is another filter's."""
    return algorithm.capabilities.has_surrogate and is_auto == (state.algorithm is not None)


def is_steered(algorithm: Algorithm, state: Any, is_auto: bool) -> bool:
    """Tell whether moves follow a gradient."""
    return state.hamiltonian is not None and is_own(algorithm, state, is_auto)


class _FirstChain(NamedTuple):
    """The start of a run's first chain. `MCMC` stacks all states, so the others must have its form."""

    kwargs: Any
    state: Any


class ParameterKernel(ParticleKernel):
    """Base class of the kernels that sample the parameters as well as the path."""

    init_strategy: Callable[..., Any] | None = None
    store_paths: bool = True
    _default_num_tracking_particles: ClassVar[int]
    _moves_path: ClassVar[bool]
    _chooses = True
    _first_chain: _FirstChain | None = None  # `init` notes it

    @abstractmethod
    def _choose(self, model: StateSpace, given: Sites) -> Algorithm:
        """Choose the algorithm for a model with a scan, given a start for some parameters."""

    @abstractmethod
    def _for_start(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        """Return the algorithm with which a chain looks for its start."""

    @abstractmethod
    def _first_state(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        num_warmup: int,
        rng_key: Array,
        point: Point,
        prior_draws: ArrayLike,
    ) -> Any:
        """Return the state of one chain, with `potential_energy` +inf if it found no start."""

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.filter.algorithm, Auto)

    @property
    def _needs_path(self) -> bool:
        return self.store_paths or self._moves_path

    def _tracker(self, model: StateSpace) -> Algorithm | None:
        """Return the algorithm for a model with many targets, unless the user has named a filter."""
        if not (self._has_default_filter or self._is_auto):
            return None
        return tracker_for(model, self.filter.algorithm.size or self._default_num_tracking_particles)

    def _requested(self, model: StateSpace, state: Any) -> Algorithm:
        if not self._is_auto:
            return self._prepared or self._tracker(model) or self.filter.algorithm
        if state is not None and state.algorithm is not None:
            # The state may be from other data, for which what its algorithm has derived does not hold.
            chosen = state.algorithm.unprepared()
            own = self._prepared
            return own if own is not None and own.unprepared() == chosen else chosen
        # A state from a kernel that was given its filter holds none.
        size = self.filter.algorithm.size or self._default_num_particles
        return self._tracker(model) or ImportanceSampling(num_particles=size)

    def _with_steering(
        self, model: StateSpace, algorithm: Algorithm, state: Any, key: Array, start: ChainStart
    ) -> Any:
        """Return a first state whose moves will make use of the algorithm's surrogate, if it has one."""
        if not algorithm.capabilities.has_surrogate or not hamiltonian.is_steerable(
            model, algorithm, start.point
        ):
            return state
        searcher = self._for_start(algorithm, model.outline)
        pulls = {}
        if start.choices:
            first = start.choices[0]
            pulls = pulls_for(model.holding(first.sites), searcher, self._needs_path, first)
        return state._replace(
            hamiltonian=hamiltonian.start(model, algorithm, start.point, start.draws, pulls)
        )

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> Any:
        """Return the first state. As for `NUTS`, `init_params` are unconstrained. Some may be left out."""
        mcmc = calling_mcmc(MCMC.run)
        with progress_line(mcmc is not None and mcmc.progress_bar):
            return self._init(rng_key, num_warmup, init_params, model_args, model_kwargs)

    def _init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None,
        model_args: Any,
        model_kwargs: Any,
    ) -> Any:
        # Each run of an `MCMC` has a dict of its own, which all its chains share.
        if self._first_chain and (model_kwargs is None or self._first_chain.kwargs is not model_kwargs):
            self._first_chain = None
        model = self._read_first(model_args, model_kwargs)
        _check_parameters(model, init_params or {})
        if not self.store_paths:
            _check_can_drop_paths(model)
        fixed = model.outline
        tracker = self._tracker(model)
        (tracker or self.filter.algorithm).check(fixed)
        suggested = self._suggested(model, rng_key, model_args, model_kwargs)
        with eval_context():
            # Each chain has its own init_params, but all must come to the same choice.
            has_pilot = self._is_auto and tracker is None
            requested = (
                self._choose(model, _settled(suggested)) if has_pilot else self._requested(model, None)
            )
            algorithm = self._prepare(requested, fixed)
        if cause := algorithm.approximation(fixed):
            warn(f"The posterior will be approximate, because {cause}. A particle filter makes it exact.")
        self._prepared = algorithm
        has_surrogate = algorithm.capabilities.has_surrogate

        def start(key: Array, given: Sites) -> Any:
            start_key, steering_key, key = jax.random.split(key, 3)
            positions = None if suggested is None else _positions(model, suggested, given)
            searcher = self._for_start(algorithm, fixed)
            found = find_start(model, searcher, start_key, given, self._needs_path, has_surrogate, positions)
            point = found.point
            if is_concrete(point) and np.isneginf(point.log_posterior):
                self._refuse_start(model, algorithm, point.sites)
            held = model.holding(point.sites)
            archive = None
            if held.held:
                archive = discrete.first_archive(model, found)
                found = discrete.continuous_part(model, found)
            state = self._first_state(held, algorithm, num_warmup, key, found.point, found.draws)
            state = state._replace(algorithm=algorithm if self._is_auto else None, archive=archive)
            state = self._with_steering(held, algorithm, state, steering_key, found)
            parameters = {name: state.z[name] for name in model.free_parameters}
            # A path that moves only together with the parameters needs no watch of its own.
            path = state.z if self._moves_path or not parameters else {}
            return state._replace(monitor=diagnostics.start(model, parameters, path))

        state = for_each_chain(start, rng_key, dict(init_params or {}))
        if not is_concrete(state.potential_energy):
            warn_if(jnp.isposinf(state.potential_energy).any(), self._no_start(model))
        elif np.isposinf(state.potential_energy).any():
            self._refuse_start(model, algorithm, rows_of(state.z, 0) if state.i.ndim else state.z)
        needs_density = self._moves_path and bool(model.free_parameters)
        self._check_start(model, algorithm, state, moves_path=self._moves_path, needs_density=needs_density)
        if self._first_chain is None and is_concrete(state):
            self._first_chain = _FirstChain(model_kwargs, state)
        return state

    def _suggested(self, model: StateSpace, rng_key: Array, args: Any, kwargs: Any) -> Sites | None:
        """Return unconstrained draws (K, ...) from the `init_strategy`, if there is one."""
        if self.init_strategy is None or not model.free_parameters:
            return None

        def draw(key: Array) -> Sites:
            chosen = handlers.substitute(handlers.seed(self.model, key), substitute_fn=self.init_strategy)
            call = functools.partial(chosen, *args, **(kwargs or {}))
            sites = with_usable_arguments(lambda call: handlers.trace(call).get_trace(), call)
            return ParameterSpace(model).unconstrain({name: sites[name]["value"] for name in names})

        names = model.free_parameters
        is_own = is_concrete(rng_key) and is_prng_key(rng_key)
        with eval_context() if is_concrete(model) else contextlib.nullcontext():
            # Compiled, so that the states are never simulated.
            draws = jax.jit(lambda key: lax.map(draw, jax.random.split(key, _NUM_SUGGESTED)))
            return draws(rng_key if is_own else jax.random.key(0))

    def _refuse_start(self, model: StateSpace, algorithm: Algorithm, sites: Sites) -> NoReturn:
        """Raise, with the cause if the sites of a failed start show one."""
        with eval_context():
            self._check_sites(model, algorithm, sites, moves_path=False, needs_density=False)
            algorithm.check_no_start(model.given_parameters(sites))
        raise ModelError(self._no_start(model))

    def _no_start(self, model: StateSpace) -> str:
        return (
            f"{type(self).__name__} found no start: the likelihood was zero in all of {MAX_STARTS} "
            "attempts. Give a start with init_strategy=init_to_value(values=...), or use more particles. "
            "A filter's `run`, given params, names the data that is impossible."
        ) + (NAN_INPUT if has_gaps_in_inputs(model) else "")

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Return the function with which `MCMC` adds deterministic sites, and may drop the path."""
        if self.store_paths:
            return super().postprocess_fn(model_args, model_kwargs)
        return Partial(_without_path, self._read(model_args, model_kwargs))


def _settled(suggested: Sites | None) -> Sites:
    """Return the values that are the same in every draw. A pilot finds the others by itself."""
    if suggested is None or not is_concrete(suggested):
        return {}
    return {name: rows[0] for name, rows in jax.device_get(suggested).items() if (rows == rows[0]).all()}


def _positions(model: StateSpace, suggested: Sites, given: Sites) -> Array:
    """Return positions (K, d) from a strategy's draws, over which `init_params` take precedence."""
    with eval_context() if is_concrete((model, suggested, given)) else contextlib.nullcontext():
        return _joined(model, suggested, given)


@jax.jit
def _joined(model: StateSpace, suggested: Sites, given: Sites) -> Array:
    return jax.vmap(lambda row: ParameterSpace(model).position(row | given))(suggested)


@jax.jit
def _without_path(model: StateSpace, sites: Sites) -> Sites:
    """Return the parameters, and the deterministic sites outside the step that depend on no state."""
    fixed = model.given_parameters(sites)
    program = model.program
    unread = {name: jnp.zeros_like(model.type_of(name)) for name in fixed.random_sites}
    names = [
        name
        for name in (*program.names("before", "deterministic"), *program.names("after", "deterministic"))
        if program.history([("value", name)]).isdisjoint(labels("value", unread))
    ]
    parameters = {name: sites[name] for name in model.free_parameters}
    return parameters | Dynamics(fixed).replay(unread, "value", names).sites


def _check_can_drop_paths(model: StateSpace) -> None:
    remedy = (
        "tracks and the export need the associations: leave it out, and save memory with MCMC(thinning=...)"
    )
    check_has_steps(model, "store_paths=False", remedy)
    if not model.free_parameters:
        raise ModelError("The model has no parameters, so store_paths=False would leave nothing in a sample.")


def _check_parameters(model: StateSpace, init_params: Mapping[str, Any]) -> None:
    model.check_parameters_precede_state()
    model.check_discrete_parameters()
    if unknown := [name for name in init_params if name not in model.free_parameters]:
        raise ModelError(
            f"init_params names {quoted(unknown)}, but the parameters are: "
            f"{quoted(model.free_parameters) or 'none'}. The path starts from a run of the filter."
        )
