"""The filters for a model with a scan: running one, and using one as a model or in a `with` block."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers, is_scan
from numpyro_smc.errors import ModelError
from numpyro_smc.filters import splicing
from numpyro_smc.filters.handler import LIKELIHOOD_SITE, Filter, check_key, required_key
from numpyro_smc.filters.origin import Origin
from numpyro_smc.filters.result import Result
from numpyro_smc.model.dynamics import Replay, Sites, own_sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.resuming.continuation import continued, mark_law
from numpyro_smc.model.resuming.ending import Ending
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.model.tracing.surroundings import FROZEN_POTENTIAL

Filtered = TypeVar("Filtered", bound=Result)


class ScanFilter(Filter, Generic[Filtered]):
    """Base class of the filters for a model with a scan. A subclass supplies `engine` and `filter_model`."""

    has_expectation: ClassVar[bool] = False  # whether it supplies `expectation` too

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> Filtered:
        """Filter `model(*args, **kwargs)`. A filter that is not random ignores the key."""
        result = self.filter_model(self._read_for_run(rng_key, args, kwargs), rng_key)
        return result.with_origin(Origin(self._function(), self, (args, kwargs)))

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The scalar `run(...).log_likelihood` alone, in memory that grows with T + N."""
        model = self._read_for_run(rng_key, args, kwargs)
        return self.engine(model).log_likelihood(model, rng_key)

    def resume(self, result: Filtered, rng_key: Array, *args: Any, **kwargs: Any) -> Filtered:
        """Continue from the last row of `result` over new data only, as one pass over both would.

        The parameters and the carry are those of `result`, and only the scan's inputs are new. Sites
        observed outside the scan count once. Inputs that would start afresh, such as `arange(len(y))`,
        are refused; where that shows only in traced values, the likelihood and weights are NaN instead.
        Chunks of equal shape share compiled code.

        :return: a result whose `log_likelihood` is cumulative, and whose arrays cover the new rows.
        """
        name = type(self).__name__
        if not isinstance(result, Result) or (result.describe()["algorithm"] != name and not self.is_random):
            raise TypeError(f"The first argument of resume is a {name}'s result, and the second a key.")
        check_key(rng_key, "resume, after the result,")
        result.check("resume", needs_model=False, needs_history=False)
        model, is_valid = self.read_continued(result.ending(), None, args, kwargs)
        resumed = self._resume_model(result, model, rng_key, is_valid)
        return resumed.with_origin(Origin(self._function(), self))

    def read_continued(self, earlier: Ending, state: Any, args: Any, kwargs: Any) -> tuple[StateSpace, Any]:
        model = self.read(
            args,
            kwargs,
            with_gaps=frozenset(earlier.sites.names("step", "imputed")),
            known_complete=frozenset(earlier.sites.names("before", "observed")),
        )
        model, is_valid = continued(earlier, model, functools.partial(self._function(), *args, **kwargs))
        self.check(model)
        return model, is_valid

    @abstractmethod
    def filter_model(self, model: StateSpace, rng_key: Array) -> Filtered:
        """`run`, on a model that has been read and checked."""

    def resume_model(self, result: Filtered, model: StateSpace, rng_key: Array, is_valid: Any) -> Filtered:
        """`_resume_model`, for a filter that hands its work to this one."""
        return self._resume_model(result, model, rng_key, is_valid)

    def _resume_model(self, result: Filtered, model: StateSpace, rng_key: Array, is_valid: Any) -> Filtered:
        """`resume`, on the model of the new rows. Where `is_valid` is false, the result must be NaN."""
        raise ModelError(f"{type(self).__name__} cannot resume. Call its `run` on all the data.")

    def check(self, model: StateSpace) -> None:
        if model.program.tracking is not None:
            raise ModelError(
                f"{type(self).__name__} needs a model with a scan. For multi_target, use smc.RBMCDA."
            )
        model.check_can_draw()

    def expectation(self, model: StateSpace) -> Any:
        """An exact E-step: a pytree whose `expect(dynamics, is_centred)` is what `EM` maximises."""
        raise NotImplementedError

    def for_paths(self) -> "ScanFilter":
        """A filter like this one, each of whose runs gives a good path of its own, for predictions."""
        return self

    def _function(self) -> Callable[..., Any]:
        """The function of which `read` has just given a reading."""
        assert self.fn is not None
        return self.fn

    def _describers(self) -> tuple[Describer, ...]:
        return (mark_law,)

    def _draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return self.engine(model).draw_path(model, rng_key)

    def _emit_path(self, model: StateSpace, rng_key: Array) -> Replay:
        """Filter, show the estimate and one path to outer handlers, and return all that follows from it."""
        self.check(model)
        estimate, path = self._draw_path(model, rng_key)
        numpyro.factor(LIKELIHOOD_SITE, estimate)
        replay = splicing.replay_path(model, path)
        written = model.program.written
        # The model shows its deterministic sites outside the scans by itself.
        names = [name for name in own_sites(model, path) if written[name].kind != "deterministic"]
        for name in (*names, *written.names("step", "deterministic")):
            numpyro.deterministic(name, replay.sites[name])
        return replay

    def _read_as_model(self, args: Any, kwargs: Any, **options: Any) -> StateSpace:
        model = self.read(args, kwargs, **options)
        self.check(model.outline)
        model.check_parameters_precede_state()
        return model

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        model = self._read_as_model(args, kwargs, outputs_are_read=True)
        parameter_key, filter_key = random.split(
            required_key(numpyro.prng_key() if active_handlers() else None)
        )
        call = functools.partial(self.fn, *args, **kwargs)
        model = splicing.with_exposed_parameters(call, model, parameter_key)
        return splicing.continue_from(call, model, self._emit_path(model, filter_key))

    def __enter__(self) -> Self:
        self._earlier_values: dict[str, Any] = {}
        return super().__enter__()

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param", "deterministic"):
            self._earlier_values[msg["name"]] = msg["value"]

    def process_message(self, msg: Message) -> None:
        super().process_message(msg)
        if is_scan(msg):
            # `fn` runs after outer handlers have added their key and their values to the message.
            stack = active_handlers()
            msg["fn"] = functools.partial(self._filter_scan, stack[stack.index(self) + 1 :])

    def _filter_scan(
        self, inner: list[Messenger], *args: Any, rng_key: Array | None, substitute_stack: list, **_: Any
    ) -> Any:
        alone: Callable[[], Any] = functools.partial(scan, *args)
        for how, source in substitute_stack:
            if how == "replay":
                raise ModelError(FROZEN_POTENTIAL)
            values = {f"{how}_fn" if callable(source) else "data": source}
            alone = getattr(handlers, how)(alone, **values)

        def with_values(function: Any) -> Any:
            return function and (lambda carry, row, _: function(carry, row, self._earlier_values))

        model = read_model(
            alone,
            (),
            {},
            params={name: self.params[name] for name in self._unused_params},
            outputs_are_read=True,
            around=inner,
            describers=tuple(dict.fromkeys(self._describers())),
            **{role: with_values(function) for role, function in self._traced_functions().items()},
        )
        replay = self._emit_path(model, required_key(rng_key))
        return splicing.replies(model, replay)[0]
