"""`Filter`: an algorithm joined to a model. `smc.SIR` and the other handlers only choose the algorithm."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeVar

from jax import Array
from numpyro import handlers

from numpyro_smc._private import is_prng_key
from numpyro_smc.filters.algorithm import Algorithm, Flag
from numpyro_smc.filters.as_model import EffectHandler
from numpyro_smc.filters.origin import Origin
from numpyro_smc.filters.result import Result, checked, present
from numpyro_smc.model.resuming.continuation import continued
from numpyro_smc.model.resuming.ending import Ending, ending_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import by_site
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.model.tracing.surroundings import outer_handlers, with_outer_values

Handler = TypeVar("Handler", bound="Filter")
# What a handler takes over from its function, and what it notes while it works.
_NOT_STORED = {
    *functools.WRAPPER_ASSIGNMENTS,
    "__wrapped__",
    "_unused_params",
    "_earlier_values",
    "_rewritten",
}


class Filter(EffectHandler):
    """An effect handler that filters a model by an algorithm. It is the base class of all filters.

    `run` and `log_likelihood` filter the model. The handler is also a model itself: its parameters stay
    ordinary sites, the scan becomes the factor `"smc_log_likelihood"`, and one drawn path flows on to the
    code after it. In a `with` block it takes over the scan alone. Without a model, it can be the `filter=` of
    a kernel or an estimator. The algorithm's options can be read as attributes, such as `pf.num_particles`.

    :param fn: the model: a NumPyro time-series function.
    :param algorithm: how to filter it.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param initial_state: the sites before the scan that belong to the state. By default they are those that
        reach the step only through parts of the carry that it changes.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        algorithm: Algorithm,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        if not isinstance(algorithm, Algorithm):
            raise TypeError(f"algorithm must be an instance of a subclass of Algorithm, not {algorithm!r}.")
        super().__init__(fn)
        self.algorithm = algorithm
        self.params = by_site(params)
        self.initial_state = site_names(initial_state)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Filter `model(*args, **kwargs)`. A filter without particles ignores the key."""
        model = self._read_for_run(rng_key, args, kwargs)
        filtered = self.algorithm.prepared(model).filter(model, rng_key, **self._inputs(model))
        return present(filtered, self._origin((args, kwargs)))

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """Return the scalar `run(...).log_likelihood` alone, in memory that grows with T + N."""
        model = self._read_for_run(rng_key, args, kwargs)
        return self.algorithm.prepared(model).log_likelihood(model, rng_key, **self._inputs(model))

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Continue from the last row of `result` over new data only, as one pass over both would.

        The parameters and the carry are those of `result`, and only the scan's inputs are new. Sites
        observed outside the scan count once. Inputs that would start afresh, such as `arange(len(y))`,
        are refused; where that shows only in traced values, the likelihood and weights are NaN instead.
        Chunks of equal shape share compiled code.

        :return: a result whose `log_likelihood` is cumulative, and whose arrays cover the new rows.
        """
        if not isinstance(result, Result):
            raise wrong_result(self.algorithm)
        check_key(rng_key, "resume, after the result,")
        earlier = checked(result, "resume", needs_model=False, needs_history=False)
        model, is_valid = self._read_continued(ending_of(earlier.model), None, args, kwargs)
        resumed = self.algorithm.prepared(model).resume(
            earlier, model, rng_key, is_valid, **self._inputs(model)
        )
        return present(resumed, self._origin(None))

    def read(
        self, args: Any, kwargs: Any, describers: Iterable[Describer] = (), **options: Any
    ) -> StateSpace:
        """Return `model(*args, **kwargs)` as the algorithm gets it. This helps in writing an algorithm."""
        has_particles = self.algorithm.capabilities.has_particles
        if self.fn is None:
            name = self.algorithm.name
            needed = "num_particles=..." if has_particles else "..."
            raise TypeError(f"This {name} has no model. Write {name}(model, {needed}).")
        # As between two of NumPyro's own handlers, the outer one wins.
        outer = [one for one in outer_handlers(has_particles) if isinstance(one, handlers.substitute)]
        taken = {name for handler in outer for name in handler.data or ()}
        return self.algorithm.read(
            with_outer_values(self.fn, has_particles),
            args,
            kwargs,
            describers,
            params={name: value for name, value in self.params.items() if name not in taken},
            initial_state=self.initial_state,
            **options,
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with another `fn`, `algorithm`, `params` (a dict) or `initial_state` (a tuple)."""
        if unknown := changes.keys() - self.__getstate__().keys():
            raise TypeError(f"A filter has no {min(unknown)!r} to replace. Make a new one with that option.")
        changed = object.__new__(type(self))
        changed.__dict__.update(vars(self) | changes)
        return changed

    def _read_for_run(self, rng_key: Array, args: Any, kwargs: Any) -> StateSpace:
        check_key(rng_key, self.algorithm.name)
        model = self.read(args, kwargs)
        self.algorithm.check_run(model)
        return model

    def _read_continued(self, earlier: Ending, state: Any, args: Any, kwargs: Any) -> tuple[StateSpace, Flag]:
        model = self.read(
            args,
            kwargs,
            with_gaps=frozenset(earlier.sites.names("step", "imputed")),
            known_complete=frozenset(earlier.sites.names("before", "observed")),
        )
        model, is_valid = continued(earlier, model, functools.partial(self._function(), *args, **kwargs))
        self.algorithm.check(model)
        return model, is_valid

    def _function(self) -> Callable[..., Any]:
        """Return the function that `read` has just traced."""
        assert self.fn is not None
        return self.fn

    def _origin(self, arguments: Any) -> Origin:
        return Origin(self._function(), self, arguments)

    def __getattr__(self, name: str) -> Any:
        options = self._options()
        if name not in options:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return options[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._options():
            raise AttributeError(f"A filter's options are fixed. Make a new one with this {name}.")
        super().__setattr__(name, value)

    def _options(self) -> dict[str, Any]:
        # A handler that is being built or unpickled has no algorithm yet.
        return self.algorithm.options() if "algorithm" in vars(self) else {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOT_STORED}

    def __repr__(self) -> str:
        model = "" if self.fn is None else f" on {getattr(self.fn, '__name__', self.fn)}"
        return f"<{self.algorithm}{model}>"


def read_continued(
    pf: Filter, earlier: Ending, state: Any, args: Any, kwargs: Any
) -> tuple[StateSpace, Flag]:
    """Return the checked model of new rows that follow `earlier`, and under `jit` whether they may.

    :param state: what `Algorithm.advance` reached on the earlier rows, if that is known.
    """
    return pf._read_continued(earlier, state, args, kwargs)


def with_algorithm(kind: type[Handler], like: Filter, algorithm: Algorithm) -> Handler:
    """Return a handler of this class for an algorithm that exists already, on the model of `like`."""
    pf = kind.__new__(kind)
    Filter.__init__(pf, like.fn, algorithm=algorithm, params=like.params, initial_state=like.initial_state)
    return pf


def checked_filter(model: Callable[..., Any], filter: object, user: str) -> Filter | None:
    """Return the `filter=` of a kernel or an estimator, after checking it and the model beside it."""
    if not callable(model) or isinstance(model, Filter):
        raise TypeError(f"{user} takes the plain model function. A filter goes in filter=.")
    if filter is None or (isinstance(filter, Filter) and filter.fn in (None, model)):
        return filter
    raise TypeError("filter must be a handler with no model, such as smc.SIR(num_particles=100).")


def on_model(
    pf: Handler,
    model: Callable[..., Any],
    params: Mapping[str, Any] | None,
    initial_state: Iterable[str] | None,
) -> Handler:
    """Return the filter on the model of a kernel or an estimator, whose options take precedence."""
    initial = pf.initial_state if initial_state is None else site_names(initial_state)
    return pf.replace(fn=model, params=pf.params | by_site(params), initial_state=initial)


def wrong_result(algorithm: Algorithm) -> TypeError:
    """Return the error for a first argument of `resume` that this algorithm cannot go on from."""
    return TypeError(f"The first argument of resume is a {algorithm.name}'s result, and the second a key.")


def check_key(rng_key: object, caller: str) -> None:
    """Raise unless `rng_key` is one key. Forgetting it would shift every argument."""
    if not is_prng_key(rng_key):
        raise TypeError(f"The first argument of {caller} must be one key, such as jax.random.key(0).")


def site_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """Return an option that names sites as a tuple. A single name stands for itself."""
    if names is None:
        return None
    return (names,) if isinstance(names, str) else tuple(names)
