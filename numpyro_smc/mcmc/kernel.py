"""What the kernels share: reading the model, and running several chains at once."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import jax
from jax import Array, lax
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel

from numpyro_smc._private import forget_compiled_loops, is_prng_key, is_scan
from numpyro_smc.choosing.auto_filter import AutoFilter
from numpyro_smc.errors import is_concrete, warn_if
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.model.analysis.resolution import check_resolution
from numpyro_smc.model.analysis.stability import UNSTABLE, amplifies_rounding
from numpyro_smc.model.dynamics import Dynamics, Sites, own_sites
from numpyro_smc.model.missing.skipping import skip_missing
from numpyro_smc.model.readings import Readings
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer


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
    """Base class of the kernels. States have `i`, `num_warmup`, `monitor`, and every latent site in `z`."""

    _default_filter: ClassVar[Any]  # a class
    _default_num_particles: ClassVar[int]
    _chooses: ClassVar[bool] = False  # whether the default is `AutoFilter`, unless a size is given
    remedies: ClassVar[diagnostics.Remedies]  # for a chain that fails
    _engine: Algorithm  # chosen by `init`
    _never_missing: frozenset[str] = frozenset()

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int | None,
        filter: Filter | None,
        params: Mapping[str, Any] | None,
        initial_state: Iterable[str] | None,
    ) -> None:
        if not callable(model) or isinstance(model, Filter):
            raise TypeError(
                f"{type(self).__name__} takes the plain model function. A filter goes in filter=."
            )
        self._has_default_filter = filter is None
        self._num_particles = num_particles
        if filter is None and num_particles is None and self._chooses:
            filter = AutoFilter()
        elif filter is None:
            size = self._default_num_particles if num_particles is None else num_particles
            filter = self._default_filter(num_particles=size)
        elif num_particles is not None:
            raise ValueError("Give either num_particles or filter, which has a num_particles of its own.")
        elif not isinstance(filter, Filter) or filter.fn not in (None, model):
            raise TypeError("filter must be a handler with no model, such as smc.SIR(num_particles=100).")
        filter.check_unbiased(type(self).__name__)
        self.filter = filter.for_model(model, params, initial_state)
        self._known_complete: frozenset[str] = frozenset()
        self._sample_fn: Callable[..., Any] | None = None

    @property
    def model(self) -> Callable[..., Any]:
        """The model as stock NumPyro and ArviZ can score it: under `skip_missing`, with `params` fixed."""
        model = self.filter.fn
        params = self.filter.params
        return skip_missing(_FixParams(model, data=params) if params else model)

    @property
    def sample_field(self) -> str:
        return "z"

    def _describers(self) -> tuple[Describer, ...]:
        """What this kernel needs to know of each site's distribution, beyond what its filter does."""
        return ()

    @property
    def engine(self) -> Algorithm:
        """The filter with its settings, which `init` chose."""
        return self._engine

    def read(self, args: Any, kwargs: Any) -> StateSpace:
        """The model on these arguments."""
        # Data that is not traced shows its own gaps, and may be that of an earlier run.
        known = frozenset() if is_concrete((args, kwargs)) else self._known_complete
        return self.filter.read(
            args, kwargs or {}, self._describers(), known_complete=known | self._never_missing
        )

    @functools.cached_property
    def readings(self) -> Readings:
        """The data of its runs as it was then, for the export."""
        return Readings()

    def take_up(self, model: StateSpace, state: Any) -> Filter:
        """Use the filter of the chain that is in `state`, which may be from another run, and return it."""
        return self.filter

    def _read_first(self, args: Any, kwargs: Any, known_complete: Iterable[str] = ()) -> StateSpace:
        """Read the model for a new run, and settle what must not change when `MCMC` traces the data."""
        self._known_complete = self._never_missing = frozenset(known_complete)
        model = self.read(args, kwargs)
        if self.readings.was_refilled(args, kwargs, model):
            forget_compiled_loops()
        self.readings.keep(args, kwargs, model)
        self._known_complete = frozenset(model.program.written.names(None, "observed"))
        self._sample_fn = self._step
        return model

    def _check_start(self, model: StateSpace, state: Any, *, moves_path: bool, needs_density: bool) -> None:
        if is_concrete((model, state.z)):
            sites = {name: value[0] for name, value in state.z.items()} if state.i.ndim else state.z
            self._check_sites(model, sites, moves_path=moves_path, needs_density=needs_density)

    def _check_sites(self, model: StateSpace, sites: Sites, *, moves_path: bool, needs_density: bool) -> None:
        fixed = model.given_parameters(sites)
        check_resolution(fixed)
        self._engine.check_start(fixed, sites, moves_path, needs_density)

    @abstractmethod
    def _step(self, model: StateSpace, state: Any, is_warming_up: Array) -> Any:
        """One iteration of one chain."""

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """One iteration, of one chain or of a batch of them."""
        model = self.read(model_args, model_kwargs)
        self.readings.keep(model_args, model_kwargs, model)
        self.take_up(model, state)
        # Outside `vmap`, so that work for warm-up alone is really skipped afterwards.
        is_warming_up = (state.i < state.num_warmup).any()

        def step(one: Any) -> Any:
            one = self._step(model, one, is_warming_up)
            # As a block of `Gibbs`, the kernel also sees the other blocks' parameters.
            return diagnostics.keep_draw(one, one.z | (model_kwargs or {}).get(GIBBS_SITES_KWARG, {}))

        state = jax.vmap(step)(state) if state.i.ndim else step(state)
        _warn_if_unstable(model, state)
        diagnostics.check_while_running(model, state, self.remedies)
        return state

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Adds the deterministic sites to a sample."""
        model = self.read(model_args, model_kwargs)
        return lambda sites: _sample_of(self._engine, model, sites)

    def __getstate__(self) -> dict[str, Any]:
        # `MCMC` calls `init` again for a kernel without a `_sample_fn`.
        return {**vars(self), "_sample_fn": None}


def _warn_if_unstable(model: StateSpace, state: Any) -> None:
    """Look at the first path after warm-up, when the parameters are no longer a guess."""
    sites = jax.tree.map(lambda leaf: leaf[0], state.z) if state.i.ndim else state.z
    fixed = model.given_parameters(sites)
    if model.program.tracking is None and {*fixed.states} <= {*sites} and not fixed.structure.is_memoryless:
        is_due = (state.i == state.num_warmup + 1).any()
        warn_if(lax.cond(is_due, lambda: amplifies_rounding(Dynamics(fixed), sites), lambda: False), UNSTABLE)


@functools.partial(jax.jit, static_argnames="engine")
def _sample_of(engine: Algorithm, model: StateSpace, sites: Sites) -> Sites:
    return own_sites(model, engine.sample_of(model.given_parameters(sites), sites))


def for_each_chain(function: Callable[..., Any], rng_key: Array, *others: Any) -> Any:
    """`function(rng_key, *others)`, mapped over chains if there is a key for each."""
    return (function if is_prng_key(rng_key) else jax.vmap(function))(rng_key, *others)
