"""The filters for a model with a scan: running one, and using one as a model or in a `with` block."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers, is_scan, scan_reply
from numpyro_smc.errors import ModelError, quoted, warn
from numpyro_smc.filters import running, splicing
from numpyro_smc.filters.handler import LIKELIHOOD_SITE, ParticleFilter, required_key
from numpyro_smc.filters.result import FilterResult
from numpyro_smc.model.dynamics import Dynamics, Replay, Sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.sites import Message
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.surroundings import FROZEN_POTENTIAL


class ScanFilter(ParticleFilter):
    """Base class of `SIR` and `ConditionalPF`."""

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> FilterResult:
        """Filter `model(*args, **kwargs)`, and keep every cloud."""
        model = self._read_for_run(rng_key, args, kwargs)
        settings = self._settings(model)
        total, increments, history = running.full_history(model, self._reference(model), settings, rng_key)
        running.warn_about_weights(history, self.num_particles)
        return FilterResult(
            log_likelihood=total,
            step_log_likelihood=increments,
            particles=history.steps.values,
            log_weights=history.log_weights,
            ancestors=history.ancestors,
            ess=history.ess,
            resampled=history.resampled,
            initial_particles=history.first.values,
            initial_log_weights=history.initial_log_weights,
            _is_noiseless=history.steps.is_noiseless,
            _model=model,
            _algorithm=type(self).__name__,
            _settings=settings,
        )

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
        if model.free_parameters:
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
        replay = _replay(model, path)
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
        exposed = splicing.sample_parameters(call, model, parameter_key)
        counted_outside = tuple(name for name, msg in exposed.items() if msg.get("is_observed"))
        values = {name: msg["value"] for name, msg in exposed.items() if name not in counted_outside}
        model = replace(model.given(values), uncounted=counted_outside)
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

        def proposal(carry: Any, row: Any, _: Any) -> None:
            if self.proposal is not None:
                self.proposal(carry, row, self._earlier_values)

        model = read_model(
            alone,
            (),
            {},
            params=params,
            proposal=proposal,
            outputs_are_read=True,
            around=inner,
            describers=self._describers(),
        )
        replay = self._emit_path(model, required_key(rng_key))
        return scan_reply(model.program.num_steps, replay.carry, replay.outputs)


@jax.jit
def _replay(model: StateSpace, path: Sites) -> Replay:
    return Dynamics(model).replay(path, "value", model.program.names())
