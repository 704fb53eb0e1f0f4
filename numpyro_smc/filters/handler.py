"""What all particle filters share: their options, reading the model, and `params` in a `with` block."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_smc._private import is_prng_key
from numpyro_smc.errors import ModelError, positive_count, quoted, warn
from numpyro_smc.filters.loop import Settings
from numpyro_smc.model.data import by_site
from numpyro_smc.model.program import Describer
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.sites import Message
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.surroundings import outer_handlers, with_outer_values
from numpyro_smc.particles.resampling import SCHEMES
from numpyro_smc.proposals import Proposal
from numpyro_smc.proposals.support import check_support

LIKELIHOOD_SITE = "smc_log_likelihood"


def check_key(rng_key: Any, caller: str) -> None:
    """Raise unless `rng_key` is one key. Forgetting it would shift every argument."""
    if not is_prng_key(rng_key):
        raise TypeError(f"The first argument of {caller} must be one key, such as jax.random.key(0).")


class ParticleFilter(Messenger, ABC):
    """Base class of the particle filters. `SIR` describes the options."""

    _bias: ClassVar[str | None] = None  # why the likelihood is biased, if it is
    _is_random: ClassVar[bool] = True  # a random likelihood cannot serve a stock kernel

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        super().__init__(fn)
        if resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {quoted(SCHEMES)}, not {resampling!r}.")
        if not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold is a fraction of num_particles, in [0, 1], not {ess_threshold}.")
        if isinstance(proposal, type) and issubclass(proposal, Proposal):
            raise TypeError(f"proposal is a class. Call it: proposal=smc.proposals.{proposal.__name__}().")
        if not (proposal is None or callable(proposal) or isinstance(proposal, Proposal)):
            raise TypeError(
                "proposal must be a function proposal(carry, x, values), or one of smc.proposals, such as "
                "smc.proposals.Linearized()."
            )
        self.num_particles = positive_count("num_particles", num_particles)
        self.params = by_site(params)
        # A function is traced with the model. An automatic proposal is derived from that trace.
        self.proposal: Callable[..., Any] | None = None if isinstance(proposal, Proposal) else proposal
        self.guide = proposal if isinstance(proposal, Proposal) else None
        self.resampling = resampling
        self.ess_threshold = float(ess_threshold)
        self.initial_state = site_names(initial_state)

    def _settings(self, model: StateSpace) -> Settings:
        check_support(model)
        guide = self.guide
        if guide is not None and not guide._cover(model.program).covered:
            warn(
                f"{guide!r} has no effect: each observation also reads a site that cannot be covered and is "
                f"drawn after the continuous ones, so {quoted(model.states)} all come from the model. Write "
                "a function proposal(carry, x, values), or leave the proposal out."
            )
            guide = None
        return Settings(self.num_particles, self.resampling, self.ess_threshold, guide=guide)

    def _describers(self) -> tuple[Describer, ...]:
        """What this filter needs to know of each site's distribution, beyond its draws and density."""
        return () if self.guide is None else self.guide._describers()

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(changes)
        return changed

    def _read(self, args: Any, kwargs: Any, **options: Any) -> StateSpace:
        options.setdefault("describers", self._describers())
        if self.fn is None:
            name = type(self).__name__
            raise TypeError(f"This {name} has no model. Write smc.{name}(model, num_particles=...).")
        # As between two of NumPyro's own handlers, the outer one wins.
        outer = [
            handler.data or {}
            for handler in outer_handlers(self._is_random)
            if isinstance(handler, handlers.substitute)
        ]
        return read_model(
            with_outer_values(self.fn, self._is_random),
            args,
            kwargs,
            params={
                name: value for name, value in self.params.items() if all(name not in data for data in outer)
            },
            initial_state=self.initial_state,
            proposal=self.proposal,
            **options,
        )

    def _read_for_run(self, rng_key: Array, args: Any, kwargs: Any) -> StateSpace:
        check_key(rng_key, type(self).__name__)
        model = self._read(args, kwargs)
        self._check_can_filter(model)
        return model

    @abstractmethod
    def _check_can_filter(self, model: StateSpace) -> None:
        """Raise unless this kind of filter suits the model."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as a model. A handler that has no model yet takes one, as a decorator."""
        if self.fn is not None:
            return self._run_as_model(args, kwargs)
        if len(args) != 1 or kwargs or not callable(args[0]):
            raise TypeError(f"This {type(self).__name__} has no model. Call it on one first.")
        return super().__call__(*args)

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    def __enter__(self) -> Self:
        outer_handlers(self._is_random)
        super().__enter__()
        self._unused_params = set(self.params)
        return self

    def process_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param") and msg["name"] in self.params and not msg.get("is_observed"):
            msg["value"] = self.params[msg["name"]]
            self._unused_params.discard(msg["name"])


def site_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """An `initial_state` option as a tuple. A single name stands for itself."""
    return None if names is None else (names,) if isinstance(names, str) else tuple(names)


def required_key(rng_key: Array | None) -> Array:
    """The key that `seed` gave to a filter used as a model."""
    if rng_key is None:
        raise ModelError(
            "A particle filter used as a model needs a key: put handlers.seed around it, or call its "
            "`run`. For MCMC, use smc.PMMH on the plain model."
        )
    return rng_key
