"""What PMMH and particle Gibbs share: finding a start, and telling the user of a stuck chain."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn_if
from numpyro_smc.mcmc.engine import Engine
from numpyro_smc.mcmc.kernel import ParticleKernel, for_each_chain
from numpyro_smc.mcmc.points import MAX_STARTS
from numpyro_smc.model.arguments import with_usable_arguments
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.program import labels
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.rbmcda import RBMCDA

STUCK_AFTER = 250  # iterations without a move


class ParameterKernel(ParticleKernel):
    """Base class of the kernels that sample the parameters as well as the path."""

    init_strategy: Callable[..., Any] | None = None
    store_paths: bool = True
    _default_num_tracking_particles: ClassVar[int]
    _moves_path: ClassVar[bool]
    _remedy: ClassVar[str]  # for a stuck chain

    @abstractmethod
    def _engine_for(self, model: StateSpace) -> Engine:
        """The filter with its settings, decided once for each run."""

    @abstractmethod
    def _first_state(self, model: StateSpace, num_warmup: int, rng_key: Array, given: Sites) -> Any:
        """The state of one chain, with `potential_energy` +inf if it found no start."""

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
        fixed = model.given(dict.fromkeys(model.free_parameters))
        if self._has_default_filter and model.program.scene is not None and self.filter.initial_state is None:
            size = self._num_particles or self._default_num_tracking_particles
            self.filter = RBMCDA(self.filter.fn, num_particles=size, params=self.filter.params)
        self.filter._check_can_filter(fixed)
        self._engine = self._engine_for(fixed)

        def start(key: Array, given: Sites) -> Any:
            strategy_key, key = jax.random.split(key)
            if self.init_strategy is not None:
                chosen = handlers.substitute(
                    handlers.seed(self.model, strategy_key), substitute_fn=self.init_strategy
                )
                call = functools.partial(chosen, *model_args, **(model_kwargs or {}))
                sites = with_usable_arguments(lambda call: handlers.trace(call).get_trace(), call)
                values = {name: sites[name]["value"] for name in model.free_parameters}
                given = {**ParameterSpace(model).unconstrain(values), **given}
            return self._first_state(model, num_warmup, key, given)

        state = for_each_chain(start, rng_key, dict(init_params or {}))
        if is_concrete(state.potential_energy) and np.isposinf(state.potential_energy).any():
            self._check_start(model, state, moves_path=False, needs_density=False)
            raise ModelError(
                f"{type(self).__name__} found no start: the likelihood was zero in all of {MAX_STARTS} "
                "attempts. Give a start with init_strategy=init_to_value(values=...), or use more particles. "
                "A filter's `run`, given params, names the data that is impossible."
            )
        needs_density = self._moves_path and bool(model.free_parameters)
        self._check_start(model, state, moves_path=self._moves_path, needs_density=needs_density)
        return state

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """One iteration, of one chain or of a batch of them."""
        state = super().sample(state, model_args, model_kwargs)
        since_warmup = state.i - state.num_warmup
        stalled = state.num_stalled
        is_news = (since_warmup > 0) & (
            (stalled == STUCK_AFTER) | ((since_warmup == 1) & (stalled > STUCK_AFTER))
        )

        message = f"A chain is stuck: it has not moved in {STUCK_AFTER} iterations. {self._remedy}"
        warn_if(is_news.any(), message)
        return state

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Adds the deterministic sites to a sample, and leaves out the path unless it is to be stored."""
        if self.store_paths:
            return super().postprocess_fn(model_args, model_kwargs)
        return functools.partial(_without_path, self._read(model_args, model_kwargs))


@jax.jit
def _without_path(model: StateSpace, sites: Sites) -> Sites:
    """The parameters, and the deterministic sites outside the step that depend on no state."""
    fixed, program = model.given_parameters(sites), model.program
    unread = {name: jnp.zeros_like(model.type_of(name)) for name in (*fixed.drawn, *fixed.states)}
    names = [
        name
        for name in (*program.names("before", "deterministic"), *program.names("after", "deterministic"))
        if program.history([("value", name)]).isdisjoint(labels("value", unread))
    ]
    parameters = {name: sites[name] for name in model.free_parameters}
    return parameters | Dynamics(fixed).replay(unread, "value", names).sites


def _check_can_drop_paths(model: StateSpace) -> None:
    if model.program.scene is not None:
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
