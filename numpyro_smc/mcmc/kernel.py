"""What the kernels share: reading the model, and running several chains at once."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel

from numpyro_smc._private import calling_mcmc, eval_context, forget_compiled_loops, is_prng_key, is_scan
from numpyro_smc.choosing.auto_filter import Auto, AutoFilter
from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.algorithm import Algorithm, check_unbiased
from numpyro_smc.filters.handler import Filter, checked_filter, on_model
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.mcmc.loop.driver import Driver, adopt
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.mcmc.loop.watching import check_in_loop
from numpyro_smc.model.analysis.resolution import check_resolution
from numpyro_smc.model.dynamics import Sites, own_sites
from numpyro_smc.model.missing.skipping import skip_missing
from numpyro_smc.model.readings import Readings
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer

_NOTED_BY_INIT = {
    "_sample_fn",
    "_known_complete",
    "_never_missing",
    "_prepared",
    "_step_nuts",
    "_first_chain",
}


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
    """Base class of the kernels.

    A kernel holds options. `init` notes what `MCMC` may later hide by tracing the data, and `sample` changes
    nothing: all that a chain learns, and the algorithm if it was chosen, is in its state.
    """

    _default_filter: ClassVar[Callable[..., Filter]]
    _default_num_particles: ClassVar[int]
    _chooses: ClassVar[bool] = False  # whether the default is `AutoFilter`, unless a size is given
    _remedies: ClassVar[diagnostics.Remedies]  # for a chain that fails

    # What `init` notes. A pickle keeps none of it, so that `MCMC` calls `init` again.
    _sample_fn: Callable[..., Any] | None = None
    _known_complete: frozenset[str] = frozenset()  # The observed sites that had no gaps.
    _never_missing: frozenset[str] = frozenset()  # The sites that other blocks of `Gibbs` supply.
    _prepared: Algorithm | None = None  # The algorithm, as it was prepared for the data.

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int | None,
        filter: Filter | None,
        params: Mapping[str, Any] | None,
        initial_state: Iterable[str] | None,
    ) -> None:
        if filter is not None and num_particles is not None:
            raise ValueError("Give either num_particles or filter, which has a num_particles of its own.")
        filter = checked_filter(model, filter, type(self).__name__)
        self._has_default_filter = filter is None
        if filter is None and num_particles is None and self._chooses:
            filter = AutoFilter()
        elif filter is None:
            size = self._default_num_particles if num_particles is None else num_particles
            filter = type(self)._default_filter(num_particles=size)
        check_unbiased(filter.algorithm, type(self).__name__)
        self.filter = on_model(filter, model, params, initial_state)
        self._readings = Readings()

    @property
    def model(self) -> Callable[..., Any]:
        """The model as stock NumPyro and ArviZ can score it: under `skip_missing`, with `params` fixed."""
        model = self.filter.fn
        params = self.filter.params
        return skip_missing(_FixParams(model, data=params) if params else model)

    @property
    def sample_field(self) -> str:
        # A new `MCMC` asks this first. A subclass with a `sample` of its own needs the loop that calls that.
        mcmc = calling_mcmc(MCMC.__init__)
        if mcmc is not None and mcmc.sampler is self and type(self).sample is ParticleKernel.sample:
            adopt(mcmc)
        return "z"

    def _describers(self) -> tuple[Describer, ...]:
        """Return what this kernel needs to know of each site's distribution, beyond what its filter does.

        `AutoFilter` records all of it already.
        """
        return ()

    @abstractmethod
    def _prepare(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        """Return the form of an algorithm that this kernel runs on a model whose parameters are known."""

    def _requested(self, model: StateSpace, state: Any) -> Algorithm:
        """Return the algorithm of the chain that is in `state`, which may be from another run."""
        return self._prepared or self.filter.algorithm

    def _algorithm_of(self, model: StateSpace, state: Any) -> Algorithm:
        with eval_context():  # so that data is seen, unless it is itself being traced
            return self._prepare(self._requested(model, state), model.outline)

    def _read(self, args: Any, kwargs: Any) -> StateSpace:
        # Data that is not traced shows its own gaps, and may be that of an earlier run.
        known = frozenset() if is_concrete((args, kwargs)) else self._known_complete
        return self.filter.read(
            args, kwargs or {}, self._describers(), known_complete=known | self._never_missing
        )

    def _read_first(self, args: Any, kwargs: Any, known_complete: Iterable[str] = ()) -> StateSpace:
        """Read the model for a new run, and settle what must not change when `MCMC` traces the data."""
        self._known_complete = self._never_missing = frozenset(known_complete)
        self._prepared = None
        model = self._read(args, kwargs)
        if self._readings.was_refilled(args, kwargs, model):
            forget_compiled_loops()
        self._readings.keep(args, kwargs, model)
        self._known_complete = frozenset(model.program.traced.names(None, "observed"))
        self._sample_fn = self.sample
        return model

    def _check_start(
        self, model: StateSpace, algorithm: Algorithm, state: Any, *, moves_path: bool, needs_density: bool
    ) -> None:
        if is_concrete((model, state.z)):
            sites = {name: value[0] for name, value in state.z.items()} if state.i.ndim else state.z
            self._check_sites(model, algorithm, sites, moves_path=moves_path, needs_density=needs_density)

    def _check_sites(
        self, model: StateSpace, algorithm: Algorithm, sites: Sites, *, moves_path: bool, needs_density: bool
    ) -> None:
        fixed = model.given_parameters(sites)
        check_resolution(fixed)
        algorithm.check_start(fixed, sites, moves_path, needs_density)

    @abstractmethod
    def _moves(self) -> Moves:
        """Return what an iteration does."""

    def _chain(self, state: Any, args: Any, kwargs: Any) -> tuple[StateSpace, Algorithm, Moves]:
        model = self._read(args, kwargs)
        self._readings.keep(args, kwargs, model)
        return model, self._algorithm_of(model, state), self._moves()

    def _model_of(self, args: Any, kwargs: Any) -> StateSpace:
        """Return the model as the run on these very arguments read it, if that is still known."""
        reading = self._readings.find(args, kwargs)
        if reading is None or reading.model is None:
            return self._read(*((args, kwargs) if reading is None else reading.arguments))
        return reading.model

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Make one iteration of one chain, or of a batch of them."""
        model, algorithm, moves = self._chain(state, model_args, model_kwargs)
        # As a block of `Gibbs`, the kernel also sees the other blocks' parameters.
        state = moves.iterate(model, algorithm, state, (model_kwargs or {}).get(GIBBS_SITES_KWARG, {}))
        mcmc = calling_mcmc(MCMC.run)
        if mcmc is not None and not isinstance(mcmc, Driver):
            check_in_loop(model, state, mcmc.num_samples, self._remedies)
        return state

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Return the function with which `MCMC` adds the deterministic sites to a sample."""
        model = self._read(model_args, model_kwargs)
        return Partial(_sample_of, self._requested(model, None), model)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOTED_BY_INIT}


class Setup(NamedTuple):
    """What a kernel knows of the last run of an `MCMC`."""

    model: StateSpace
    arguments: tuple[Any, Any]  # The `args` and `kwargs` of the model.
    filter: Filter  # It has the algorithm that was asked for or chosen.
    algorithm: Algorithm  # That algorithm as the kernel ran it.
    has_copy: bool  # Whether the data is a copy from that time, and not the caller's own arrays.
    remedies: diagnostics.Remedies


def setup_of(kernel: ParticleKernel, state: Any, args: Any, kwargs: Any) -> Setup:
    """Return what the export and predictions need of a kernel, which reached `state` on these arguments."""
    reading = kernel._readings.find(args, kwargs)
    arguments = (args, kwargs) if reading is None else reading.arguments
    model = kernel._model_of(args, kwargs)
    own = kernel.filter.algorithm
    pf = kernel.filter.replace(algorithm=kernel._requested(model, state) if isinstance(own, Auto) else own)
    return Setup(
        model, arguments, pf, kernel._algorithm_of(model, state), reading is not None, kernel._remedies
    )


@jax.jit
def _sample_of(algorithm: Algorithm, model: StateSpace, sites: Sites) -> Sites:
    return own_sites(model, algorithm.sample_of(model.given_parameters(sites), sites))


def for_each_chain(function: Callable[..., Any], rng_key: Array, *others: Any) -> Any:
    """Call `function(rng_key, *others)`, mapped over chains if there is a key for each."""
    return (function if is_prng_key(rng_key) else jax.vmap(function))(rng_key, *others)
