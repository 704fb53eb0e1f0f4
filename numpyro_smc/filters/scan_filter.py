"""The filters for a model with a scan: running one, and using one as a model or in a `with` block."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers, is_scan, scan_reply
from numpyro_smc.errors import ModelError, quoted, warn
from numpyro_smc.filters import limits, running, splicing
from numpyro_smc.filters.handler import LIKELIHOOD_SITE, ParticleFilter, check_key, required_key
from numpyro_smc.filters.loop import Settings
from numpyro_smc.filters.result import FilterResult, model_of
from numpyro_smc.model.continuation import ModelFunction, continued, mark_law
from numpyro_smc.model.dynamics import Replay, Sites
from numpyro_smc.model.program import Describer
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.sites import Message
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.surroundings import FROZEN_POTENTIAL
from numpyro_smc.proposals.base import Proposal


class ScanFilter(ParticleFilter):
    """Base class of the particle filters for a model with a scan. `SIR` describes the options."""

    _learns_parameters: ClassVar[bool] = False  # whether parameters without a value are expected
    _look_ahead: Callable[..., Any] | None = None  # traced with the model, like a proposal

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
        store_history: bool = True,
    ) -> None:
        super().__init__(
            fn,
            num_particles=num_particles,
            params=params,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            initial_state=initial_state,
        )
        self.store_history = bool(store_history)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> FilterResult:
        """Filter `model(*args, **kwargs)`, and keep every cloud unless `store_history` is False."""
        model = self._read_for_run(rng_key, args, kwargs)
        return self._filter(model, self._settings(model), rng_key, None)

    def resume(self, result: FilterResult, rng_key: Array, *args: Any, **kwargs: Any) -> FilterResult:
        """Continue from the last cloud of `result` over new data only, as one pass over both would.

        The parameters and the carry are those of `result`, and only the scan's inputs are new. Sites
        observed outside the scan count once. Inputs that would start afresh, such as `arange(len(y))`,
        are refused; where that shows only in traced values, the likelihood and weights are NaN instead.
        Chunks of equal shape share compiled code.

        :return: a result whose `log_likelihood` is cumulative, and whose arrays cover the new rows.
        """
        if not isinstance(result, FilterResult):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        check_key(rng_key, "resume, after the result,")
        earlier = model_of(result, "resume", needs_history=False)
        model, is_valid = self._read_sequel(earlier, args, kwargs)
        old, new = result._settings, self._settings(model)
        is_alike = (old.num_particles, old.sampler, old.guide) == (new.num_particles, new.sampler, new.guide)
        if not is_alike or result._algorithm != type(self).__name__:
            raise ModelError(
                f"resume needs a filter like the one that gave the result: smc.{result._algorithm} with "
                f"num_particles={old.num_particles}, and the same options."
            )
        assert result._end is not None and result._so_far is not None
        return self._filter(model, new, rng_key, running.Earlier(result._end, result._so_far, is_valid))

    def _read_sequel(self, earlier: StateSpace, args: Any, kwargs: Any) -> tuple[StateSpace, Any]:
        """The model that goes on from `earlier` over new rows, and whether traced values allow that."""
        model = self._read(
            args,
            kwargs,
            with_gaps=frozenset(earlier.program.names("step", "imputed")),
            known_complete=frozenset(earlier.program.names("before", "observed")),
        )
        model, is_valid = continued(earlier, model, functools.partial(self._function(), *args, **kwargs))
        self._check_can_filter(model)
        return model, is_valid

    def _filter(
        self, model: StateSpace, settings: Settings, rng_key: Array, earlier: running.Earlier | None
    ) -> FilterResult:
        if self.store_history:
            limits.check_history_fits(model, settings, "Pass store_history=False, or call log_likelihood.")
        run = running.full_run(model, self._reference(model), settings, rng_key, earlier, self.store_history)
        history = run.history
        running.warn_about_weights(history, self.num_particles)
        limits.warn_about_collapse(model, history.ess, self.num_particles)
        return self._result(
            log_likelihood=run.log_likelihood,
            step_log_likelihood=run.increments,
            particles=history.steps.values,
            log_weights=history.log_weights,
            ancestors=history.ancestors,
            ess=history.ess,
            resampled=history.resampled,
            initial_particles=getattr(run.entering, "static", {}) if earlier else history.first.values,
            initial_log_weights=history.initial_log_weights,
            _is_noiseless=history.steps.is_noiseless,
            _model=model,
            _algorithm=type(self).__name__,
            _settings=settings,
            _end=history.end,
            _so_far=run.so_far,
            _entering=run.entering,
            _moments=history.summaries and history.summaries[0],
            _function=ModelFunction(self._function()),
        )

    def _result(self, **fields: Any) -> FilterResult:
        return FilterResult(**fields)

    def _function(self) -> Callable[..., Any]:
        """The function of which `_read` has just given a reading."""
        assert self.fn is not None
        return self.fn

    def _read(self, args: Any, kwargs: Any, **options: Any) -> StateSpace:
        return super()._read(args, kwargs, look_ahead=self._look_ahead, **options)

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), mark_law)

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The scalar `run(...).log_likelihood` alone, in memory that grows with T + N."""
        model = self._read_for_run(rng_key, args, kwargs)
        return running.log_likelihood(model, self._reference(model), self._settings(model), rng_key)

    def _reference(self, model: StateSpace) -> Sites | None:
        return None

    def _check_can_filter(self, model: StateSpace) -> None:
        if model.program.scene is not None:
            raise ModelError(
                f"{type(self).__name__} needs a model with a scan. For multi_target, use smc.RBMCDA."
            )
        model.check_can_draw()

    def _read_for_run(self, rng_key: Array, args: Any, kwargs: Any) -> StateSpace:
        model = super()._read_for_run(rng_key, args, kwargs)
        if model.free_parameters and not self._learns_parameters:
            warn(
                f"Parameter {quoted(model.free_parameters)} has no value, so each particle draws one and "
                "keeps it. That is valid, but soon leaves a single value. Fix it with params={...}, or "
                "infer it with smc.PMMH or smc.ParticleGibbs."
            )
        return model

    def _emit_path(self, model: StateSpace, rng_key: Array) -> Replay:
        """Filter, show the estimate and one path to outer handlers, and return all that follows from it."""
        self._check_can_filter(model)
        estimate, path = running.draw_path(model, self._reference(model), self._settings(model), rng_key)
        numpyro.factor(LIKELIHOOD_SITE, estimate)
        replay = splicing.replay_path(model, path)
        for name in (*path, *model.program.names("step", "deterministic")):
            numpyro.deterministic(name, replay.sites[name])
        return replay

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        model = self._read(args, kwargs, outputs_are_read=True)
        self._check_can_filter(model.given(dict.fromkeys(model.free_parameters)))
        model.check_parameters_precede_state()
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
        params = {name: self.params[name] for name in self._unused_params}

        def with_values(function: Any) -> Any:
            return function and (lambda carry, row, _: function(carry, row, self._earlier_values))

        model = read_model(
            alone,
            (),
            {},
            params=params,
            proposal=with_values(self.proposal),
            look_ahead=with_values(self._look_ahead),
            outputs_are_read=True,
            around=inner,
            describers=self._describers(),
        )
        replay = self._emit_path(model, required_key(rng_key))
        return scan_reply(model.program.num_steps, replay.carry, replay.outputs)
