"""What PMMH and particle Gibbs share: choosing a filter, finding a start, and leaving out the paths."""

import contextlib
import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers

from numpyro_smc._private import eval_context, is_prng_key
from numpyro_smc.choosing.auto_filter import AutoFilter
from numpyro_smc.choosing.candidates import Choice
from numpyro_smc.errors import ModelError, is_concrete, quoted, warn_if
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.points import MAX_STARTS, Point, find_start
from numpyro_smc.mcmc import diagnostics, hamiltonian
from numpyro_smc.mcmc.kernel import ParticleKernel, for_each_chain
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.missing.gaps import NAN_INPUT, has_gaps_in_inputs
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.arguments import with_usable_arguments
from numpyro_smc.model.tracing.program import labels

_NUM_SUGGESTED = 100  # draws from an `init_strategy`, as many as NumPyro tries


class ParameterKernel(ParticleKernel):
    """Base class of the kernels that sample the parameters as well as the path."""

    init_strategy: Callable[..., Any] | None = None
    store_paths: bool = True
    _default_num_tracking_particles: ClassVar[int]
    _moves_path: ClassVar[bool]
    _chooses = True
    _choice: Choice | None = None  # behind `_engine`
    _is_steered = False  # whether moves follow a surrogate's gradient
    _is_forward = False  # the mode in which a surrogate is differentiated

    @abstractmethod
    def _engine_for(self, pf: Filter, model: StateSpace) -> Algorithm:
        """The filter with its settings, decided once for each run."""

    @abstractmethod
    def _choose(self, model: StateSpace, given: Sites) -> Choice:
        """The filter for a model with a scan, given a start for some parameters."""

    @abstractmethod
    def _start_engine(self, model: StateSpace) -> Algorithm:
        """The one with which a chain looks for its start."""

    @abstractmethod
    def _first_state(
        self, model: StateSpace, num_warmup: int, rng_key: Array, point: Point, prior_draws: Array
    ) -> Any:
        """The state of one chain, with `potential_energy` +inf if it found no start."""

    def _plain_choice(self, model: StateSpace) -> Choice:
        """What `num_particles` means, and what a bare kernel of version 0.1 used."""
        size = self._num_particles or getattr(self.filter, "num_particles", None)
        if model.program.tracking is not None:
            return Choice("RBMCDA", size or self._default_num_tracking_particles)
        return Choice("SIR", size or self._default_num_particles)

    def _use(self, model: StateSpace, choice: Choice) -> Filter:
        pf = choice.filter(self.filter)
        if choice != self._choice:
            self._engine = self._engine_for(pf, model.outline)
            self._choice = choice
        return pf

    def take_up(self, model: StateSpace, state: Any) -> Filter:
        is_auto = isinstance(self.filter, AutoFilter)
        pf = self._use(model, state.choice or self._plain_choice(model)) if is_auto else self.filter
        # A state from a kernel with other options has a gradient of another filter.
        is_own = is_auto == (state.choice is not None)
        self._is_steered = state.hamiltonian is not None and pf.has_surrogate and is_own
        return pf

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> Any:
        """The first state. As for `NUTS`, `init_params` are unconstrained; some may be left out."""
        model = self._read_first(model_args, model_kwargs)
        _check_parameters(model, init_params or {})
        if not self.store_paths:
            _check_can_drop_paths(model)
        fixed = model.outline
        is_tracking = model.program.tracking is not None
        if is_tracking and self._has_default_filter and self.filter.initial_state is None:
            self.filter = self._plain_choice(model).filter(self.filter)
        self.filter.check(fixed)
        self._choice = None
        self._is_forward = has_gaps_in_inputs(model)

        suggested = self._suggested(model, rng_key, model_args, model_kwargs)
        if not isinstance(self.filter, AutoFilter):
            pf = self.filter
            self._engine = self._engine_for(self.filter, fixed)
        elif is_tracking:
            pf = self._use(model, self._plain_choice(model))
        else:
            # Each chain has its own init_params, but all must come to the same choice.
            with eval_context():
                pf = self._use(model, self._choose(model, _settled(suggested)))

        def start(key: Array, given: Sites) -> Any:
            start_key, key = jax.random.split(key)
            with_path = self.store_paths or self._moves_path
            positions = None if suggested is None else _positions(model, suggested, given)
            engine = self._start_engine(fixed)
            found = find_start(model, engine, start_key, given, with_path, pf.has_surrogate, positions)
            if is_concrete(found[0]) and np.isneginf(found[0].log_posterior):
                with eval_context():
                    self._check_sites(model, found[0].sites, moves_path=False, needs_density=False)
                raise ModelError(self._no_start(model))
            state = self._first_state(model, num_warmup, key, *found)._replace(choice=self._choice)
            if pf.has_surrogate and hamiltonian.is_steerable(model, self._engine, found[0]):
                state = state._replace(hamiltonian=hamiltonian.start(model, self._engine, *found))
            parameters = {name: state.z[name] for name in model.free_parameters}
            # A path that moves only together with the parameters needs no watch of its own.
            path = state.z if self._moves_path or not parameters else {}
            return state._replace(monitor=diagnostics.start(model, parameters, path))

        state = for_each_chain(start, rng_key, dict(init_params or {}))
        if not is_concrete(state.potential_energy):
            warn_if(jnp.isposinf(state.potential_energy).any(), self._no_start(model))
        elif np.isposinf(state.potential_energy).any():
            self._check_start(model, state, moves_path=False, needs_density=False)
            raise ModelError(self._no_start(model))
        needs_density = self._moves_path and bool(model.free_parameters)
        self._check_start(model, state, moves_path=self._moves_path, needs_density=needs_density)
        return state

    def _suggested(self, model: StateSpace, rng_key: Array, args: Any, kwargs: Any) -> Sites | None:
        """Unconstrained draws (K, ...) from the `init_strategy`, if there is one."""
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

    def _no_start(self, model: StateSpace) -> str:
        return (
            f"{type(self).__name__} found no start: the likelihood was zero in all of {MAX_STARTS} "
            "attempts. Give a start with init_strategy=init_to_value(values=...), or use more particles. "
            "A filter's `run`, given params, names the data that is impossible."
        ) + NAN_INPUT * has_gaps_in_inputs(model)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Adds the deterministic sites to a sample, and leaves out the path unless it is to be stored."""
        if self.store_paths:
            return super().postprocess_fn(model_args, model_kwargs)
        return functools.partial(_without_path, self.read(model_args, model_kwargs))


def _settled(suggested: Sites | None) -> Sites:
    """The values that are the same in every draw. A pilot finds the others by itself."""
    if suggested is None or not is_concrete(suggested):
        return {}
    return {name: rows[0] for name, rows in jax.device_get(suggested).items() if (rows == rows[0]).all()}


def _positions(model: StateSpace, suggested: Sites, given: Sites) -> Array:
    """(K, d), from a strategy's draws, over which `init_params` take precedence."""
    with eval_context() if is_concrete((model, suggested, given)) else contextlib.nullcontext():
        return _joined(model, suggested, given)


@jax.jit
def _joined(model: StateSpace, suggested: Sites, given: Sites) -> Array:
    return jax.vmap(lambda row: ParameterSpace(model).position(row | given))(suggested)


@jax.jit
def _without_path(model: StateSpace, sites: Sites) -> Sites:
    """The parameters, and the deterministic sites outside the step that depend on no state."""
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
    if model.program.tracking is not None:
        raise ModelError(
            "store_paths=False is for a model with a scan. Tracks and the export of a multi_target model "
            "need its associations: leave the option out, and save memory with MCMC(thinning=...)."
        )
    if not model.free_parameters:
        raise ModelError("The model has no parameters, so store_paths=False would leave nothing in a sample.")


def _check_parameters(model: StateSpace, init_params: Mapping[str, Any]) -> None:
    model.check_parameters_precede_state()
    for name in model.free_parameters:
        if model.program[name].is_discrete:
            raise ModelError(
                f"Parameter {name!r} is discrete, and this kernel moves continuous ones only. Add it to "
                "initial_state=[...] so that each particle draws it, or update it with DiscreteGibbs beside "
                "smc.ConditionalSMC in numpyro.infer.Gibbs."
            )
    if unknown := [name for name in init_params if name not in model.free_parameters]:
        raise ModelError(
            f"init_params names {quoted(unknown)}, but the parameters are: "
            f"{quoted(model.free_parameters) or 'none'}. The path starts from a run of the filter."
        )
