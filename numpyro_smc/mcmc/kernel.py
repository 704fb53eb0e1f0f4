"""What the kernels share: reading the model, and running several chains at once."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel

from numpyro_smc._private import is_prng_key, is_scan
from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.handler import ParticleFilter, site_names
from numpyro_smc.mcmc.engine import Engine
from numpyro_smc.model.data import by_site
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing import skip_missing
from numpyro_smc.model.program import Describer
from numpyro_smc.model.state_space import StateSpace


class _FixParams(handlers.substitute):
    """Also reaches a `numpyro.param` inside the step, which `scan` leaves at its initial value."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_scan(msg):
            step, *rest = msg["args"]
            msg["args"] = (handlers.substitute(step, substitute_fn=self._param_value), *rest)
        super().process_message(msg)

    def _param_value(self, site: dict[str, Any]) -> Any:
        return (self.data or {}).get(site["name"]) if site["type"] == "param" else None


class ParticleKernel(MCMCKernel):
    """Base class of the kernels. States have `i`, `num_warmup`, and every latent site in `z`."""

    _default_filter: ClassVar[Callable[..., ParticleFilter]]
    _default_num_particles: ClassVar[int]
    _engine: Engine  # chosen by `init`

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int | None,
        filter: ParticleFilter | None,
        params: Mapping[str, Any] | None,
        initial_state: Iterable[str] | None,
    ) -> None:
        if not callable(model) or isinstance(model, ParticleFilter):
            raise TypeError(
                f"{type(self).__name__} takes the plain model function. A filter goes in filter=."
            )
        self._has_default_filter, self._num_particles = filter is None, num_particles
        if filter is None:
            size = self._default_num_particles if num_particles is None else num_particles
            filter = type(self)._default_filter(num_particles=size)
        elif num_particles is not None:
            raise ValueError("Give either num_particles or filter, which has a num_particles of its own.")
        elif not isinstance(filter, ParticleFilter) or filter.fn not in (None, model):
            raise TypeError("filter must be a handler with no model, such as smc.SIR(num_particles=100).")
        if filter._bias:
            raise ValueError(
                f"{type(self).__name__} needs an unbiased likelihood, but {type(filter).__name__} "
                f"{filter._bias}. Use smc.SIR, with a proposal if you like."
            )
        self.filter = filter._with(
            fn=model,
            params={**filter.params, **by_site(params)},
            initial_state=filter.initial_state if initial_state is None else site_names(initial_state),
        )
        self._known_complete: frozenset[str] = frozenset()
        self._sample_fn: Callable[..., Any] | None = None

    @property
    def model(self) -> Callable[..., Any]:
        """The model as stock NumPyro and ArviZ can score it: under `skip_missing`, with `params` fixed."""
        model, params = self.filter.fn, self.filter.params
        return skip_missing(_FixParams(model, data=params) if params else model)

    @property
    def sample_field(self) -> str:
        return "z"

    def _describers(self) -> tuple[Describer, ...]:
        """What this kernel needs to know of each site's distribution, beyond what its filter does."""
        return ()

    def _read(self, args: Any, kwargs: Any) -> StateSpace:
        describers = (*self.filter._describers(), *self._describers())
        return self.filter._read(
            args, kwargs or {}, describers=describers, known_complete=self._known_complete
        )

    def _read_first(self, args: Any, kwargs: Any, known_complete: Iterable[str] = ()) -> StateSpace:
        """Read the model for a new run, and settle what must not change when `MCMC` traces the data."""
        self._known_complete = frozenset(known_complete)
        model = self._read(args, kwargs)
        self._known_complete = frozenset(model.program.names(None, "observed"))
        self._sample_fn = self._step
        return model

    def _check_start(self, model: StateSpace, state: Any, *, moves_path: bool, needs_density: bool) -> None:
        if is_concrete((model, state.z)):
            sites = {name: value[0] for name, value in state.z.items()} if state.i.ndim else state.z
            self._engine.check_start(model.given_parameters(sites), sites, moves_path, needs_density)

    @abstractmethod
    def _step(self, model: StateSpace, state: Any, is_warming_up: Array) -> Any:
        """One iteration of one chain."""

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """One iteration, of one chain or of a batch of them."""
        model = self._read(model_args, model_kwargs)
        # Outside `vmap`, so that work for warm-up alone is really skipped afterwards.
        is_warming_up = (state.i < state.num_warmup).any()

        def step(one: Any) -> Any:
            return self._step(model, one, is_warming_up)

        return jax.vmap(step)(state) if state.i.ndim else step(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Adds the deterministic sites to a sample."""
        model = self._read(model_args, model_kwargs)
        return lambda sites: _sample_of(self._engine, model, sites)

    def __getstate__(self) -> dict[str, Any]:
        # `MCMC` calls `init` again for a kernel without a `_sample_fn`.
        return {**vars(self), "_sample_fn": None}


@functools.partial(jax.jit, static_argnames="engine")
def _sample_of(engine: Engine, model: StateSpace, sites: Sites) -> Sites:
    return engine.sample_of(model.given_parameters(sites), sites)


def for_each_chain(function: Callable[..., Any], rng_key: Array, *others: Any) -> Any:
    """`function(rng_key, *others)`, mapped over chains if there is a key for each."""
    return (function if is_prng_key(rng_key) else jax.vmap(function))(rng_key, *others)
