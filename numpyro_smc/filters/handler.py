"""`Filter`: what every filter offers to the kernels, the estimators and the exports.

Its public methods are that interface. Those with an underscore are for a subclass to supply.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_smc._private import is_prng_key
from numpyro_smc.errors import ModelError
from numpyro_smc.filters.algorithm import Algorithm, GibbsEngine
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.resuming.ending import Ending
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import by_site
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.model.tracing.surroundings import outer_handlers, with_outer_values

LIKELIHOOD_SITE = "smc_log_likelihood"


class Filter(Messenger, ABC):
    """Base class of all filters. `SIR` describes the options."""

    is_random: ClassVar[bool] = True  # a random likelihood cannot serve a stock kernel
    is_conditional: ClassVar[bool] = False  # whether it keeps a reference path, and so has no likelihood
    has_surrogate = False  # whether its engine's `surrogate` can be differentiated
    _draws_states: ClassVar[bool] = False  # whether observations weigh draws, with nothing integrated out
    _bias: ClassVar[str | None] = None  # why the likelihood is biased, if it is

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        super().__init__(fn)
        self.params = by_site(params)
        self.initial_state = site_names(initial_state)

    def with_options(self, **changes: Any) -> Self:
        """A copy with other values of some attributes, which are not checked."""
        changed = copy.copy(self)
        changed.__dict__.update(changes)
        return changed

    def for_model(
        self, fn: Callable[..., Any], params: Mapping[str, Any] | None, initial_state: Iterable[str] | None
    ) -> Self:
        """This filter on the model of a kernel or an estimator, whose options take precedence."""
        initial = self.initial_state if initial_state is None else site_names(initial_state)
        return self.with_options(fn=fn, params=self.params | by_site(params), initial_state=initial)

    def read(
        self, args: Any, kwargs: Any, describers: Iterable[Describer] = (), **options: Any
    ) -> StateSpace:
        """The model on these arguments, with any further `describers`. `read_model` has the options."""
        if self.fn is None:
            name = type(self).__name__
            needed = "num_particles=..." if self.is_random else "..."
            raise TypeError(f"This {name} has no model. Write {name}(model, {needed}).")
        # As between two of NumPyro's own handlers, the outer one wins.
        outer = [one for one in outer_handlers(self.is_random) if isinstance(one, handlers.substitute)]
        taken = {name for handler in outer for name in handler.data or ()}
        return read_model(
            with_outer_values(self.fn, self.is_random),
            args,
            kwargs,
            params={name: value for name, value in self.params.items() if name not in taken},
            initial_state=self.initial_state,
            has_particles=self._draws_states,
            describers=tuple(dict.fromkeys((*self._describers(), *describers))),
            **self._traced_functions(),
            **options,
        )

    @abstractmethod
    def check(self, model: StateSpace) -> None:
        """Raise unless this kind of filter suits the model."""

    def read_checked(self, args: Any, kwargs: Any) -> StateSpace:
        """The model for a run of this filter alone, after all its refusals and warnings."""
        model = self.read(args, kwargs)
        self.check(model)
        return model

    def read_continued(self, earlier: Ending, state: Any, args: Any, kwargs: Any) -> tuple[StateSpace, Any]:
        """The checked model of new rows that follow `earlier`, and under `jit` whether they may.

        :param state: what the `Algorithm` reached on the earlier rows, if it is known.
        """
        raise ModelError(f"{type(self).__name__} cannot resume. Call `run` on all the data.")

    def check_unbiased(self, user: str, error: type[Exception] = ValueError) -> None:
        """Raise if the likelihood is not that of the model, even on average."""
        if self._bias:
            raise error(
                f"{user} needs an unbiased likelihood, but {type(self).__name__} {self._bias}. Use smc.SIR, "
                "with a proposal if you like."
            )

    @abstractmethod
    def engine(self, model: StateSpace) -> Algorithm:
        """What computes the likelihood and draws paths, for models with the structure of this one."""

    def conditional_engine(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> GibbsEngine:
        """What moves a path in particle Gibbs, with the options of that kernel."""
        raise no_conditional_form(self)

    @property
    def describers(self) -> tuple[Describer, ...]:
        """`_describers`, for a filter that hands its work to this one."""
        return self._describers()

    def _describers(self) -> tuple[Describer, ...]:
        """What this filter needs to know of each site's distribution, beyond its draws and density."""
        return ()

    def _traced_functions(self) -> dict[str, Any]:
        """The user's `proposal` and `look_ahead`, which are traced along with the model."""
        return {}

    def _read_for_run(self, rng_key: Array, args: Any, kwargs: Any) -> StateSpace:
        check_key(rng_key, type(self).__name__)
        return self.read_checked(args, kwargs)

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
        outer_handlers(self.is_random)
        super().__enter__()
        self._unused_params = set(self.params)
        return self

    def process_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param") and msg["name"] in self.params and not msg.get("is_observed"):
            msg["value"] = self.params[msg["name"]]
            self._unused_params.discard(msg["name"])


def no_conditional_form(pf: Filter) -> ValueError:
    """The error for a filter that particle Gibbs cannot use."""
    return ValueError(
        f"{type(pf).__name__} integrates states out, so it has no conditional form to move a path with. "
        "Give it to smc.PMMH."
    )


def check_key(rng_key: Any, caller: str) -> None:
    """Raise unless `rng_key` is one key. Forgetting it would shift every argument."""
    if not is_prng_key(rng_key):
        raise TypeError(f"The first argument of {caller} must be one key, such as jax.random.key(0).")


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
