"""What all particle filters share: their options, and the three ways to use one."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger
from numpyro.util import is_prng_key

from numpyro_smc._private import active_handlers, is_scan, scan_reply
from numpyro_smc.errors import ModelError, positive_count, quoted, warn
from numpyro_smc.filters import running, splicing
from numpyro_smc.filters.loop import Settings
from numpyro_smc.filters.result import FilterResult
from numpyro_smc.model.dynamics import Dynamics, Replay, Sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.sites import Message
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.surroundings import FROZEN_POTENTIAL, outer_handlers, with_outer_values
from numpyro_smc.particles.resampling import SCHEMES

LIKELIHOOD_SITE = "smc_log_likelihood"


def check_key(rng_key: Any, caller: str) -> None:
    """Raise unless `rng_key` is one key. Forgetting it would shift every argument."""
    if not is_prng_key(rng_key):
        raise TypeError(f"The first argument of {caller} must be one key, such as jax.random.key(0).")


class ParticleFilter(Messenger):
    """Base class of the particle filters. `SIR` describes the options."""

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        super().__init__(fn)
        if resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {quoted(SCHEMES)}, not {resampling!r}.")
        if not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold is a fraction of num_particles, in [0, 1], not {ess_threshold}.")
        if not (proposal is None or callable(proposal)):
            raise TypeError("proposal must be a function proposal(carry, x, values).")
        self.num_particles = positive_count("num_particles", num_particles)
        self.params = dict(params or {})
        self.proposal = proposal
        self.resampling = resampling
        self.ess_threshold = float(ess_threshold)
        self.initial_state = site_names(initial_state)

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

    def _settings(self, model: StateSpace) -> Settings:
        return Settings(self.num_particles, self.resampling, self.ess_threshold)

    def _reference(self, model: StateSpace) -> Sites | None:
        return None

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(changes)
        return changed

    def _read(self, args: Any, kwargs: Any, **options: Any) -> StateSpace:
        if self.fn is None:
            name = type(self).__name__
            raise TypeError(f"This {name} has no model. Write smc.{name}(model, num_particles=...).")
        # As between two of NumPyro's own handlers, the outer one wins.
        outer = [
            handler.data or {} for handler in outer_handlers() if isinstance(handler, handlers.substitute)
        ]
        return read_model(
            with_outer_values(self.fn),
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
        model.check_can_draw()
        if model.free_parameters:
            warn(
                f"Parameter {quoted(model.free_parameters)} has no value, so each particle draws one and "
                "keeps it. That is valid, but soon leaves a single value. Fix it with params={...}, or "
                "infer it with smc.PMMH or smc.ParticleGibbs."
            )
        return model

    def _emit_path(self, model: StateSpace, rng_key: Array) -> Replay:
        """Filter, show the estimate and one path to outer handlers, and return all that follows from it."""
        model.check_can_draw()
        estimate, path = running.draw_path(model, self._reference(model), self._settings(model), rng_key)
        numpyro.factor(LIKELIHOOD_SITE, estimate)
        replay = _replay(model, path)
        for name in (*path, *model.program.names("step", "deterministic")):
            numpyro.deterministic(name, replay.sites[name])
        return replay

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as a model: parameters stay ordinary sites, and the scan becomes one factor."""
        if self.fn is None:
            if len(args) != 1 or kwargs or not callable(args[0]):
                raise TypeError(f"This {type(self).__name__} has no model. Call it on one first.")
            return super().__call__(*args)
        model = self._read(args, kwargs, outputs_are_read=True)
        model.check_parameters_precede_state()
        parameter_key, filter_key = random.split(_required(numpyro.prng_key() if active_handlers() else None))
        call = functools.partial(self.fn, *args, **kwargs)
        exposed = splicing.sample_parameters(call, model, parameter_key)
        counted_outside = tuple(name for name, msg in exposed.items() if msg.get("is_observed"))
        values = {name: msg["value"] for name, msg in exposed.items() if name not in counted_outside}
        model = replace(model.given(values), uncounted=counted_outside)
        return splicing.continue_from(call, model, self._emit_path(model, filter_key))

    def __enter__(self) -> Self:
        outer_handlers()
        super().__enter__()
        self._unused_params = set(self.params)
        self._earlier_values: dict[str, Any] = {}
        return self

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param", "deterministic"):
            self._earlier_values[msg["name"]] = msg["value"]

    def process_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param") and msg["name"] in self.params and not msg.get("is_observed"):
            msg["value"] = self.params[msg["name"]]
            self._unused_params.discard(msg["name"])
        elif is_scan(msg):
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
            alone, (), {}, params=params, proposal=proposal, outputs_are_read=True, around=inner
        )
        replay = self._emit_path(model, _required(rng_key))
        return scan_reply(model.program.num_steps, replay.carry, replay.outputs)


def site_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """An `initial_state` option as a tuple. A single name stands for itself."""
    return None if names is None else (names,) if isinstance(names, str) else tuple(names)


def _required(rng_key: Array | None) -> Array:
    if rng_key is None:
        raise ModelError(
            "A particle filter used as a model needs a key: put handlers.seed around it, or call its "
            "`run`. For MCMC, use smc.PMMH on the plain model."
        )
    return rng_key


@jax.jit
def _replay(model: StateSpace, path: Sites) -> Replay:
    return Dynamics(model).replay(path, "value", model.program.names())
