"""A filter as an effect handler: called as a model, or around a scan in a `with` block.

The scan becomes a factor with the log-likelihood, and one drawn path flows on to the code after it. A filter
without particles draws no path unless draws are wanted, so that stock NUTS and SVI can use its factor.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers, is_scan
from numpyro_smc.errors import ModelError
from numpyro_smc.filters import splicing
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.model.dynamics import Replay, Sites, own_sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import RANDOM, labels
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.model.tracing.surroundings import (
    FROZEN_POTENTIAL,
    draws_are_wanted,
    is_stock_chooser,
    outer_handlers,
    under_stock_inference,
)

LIKELIHOOD_SITE = "smc_log_likelihood"


class EffectHandler(Messenger, ABC):
    """The part of `Filter` that deals with NumPyro's messages."""

    algorithm: Algorithm
    params: dict[str, Any]

    @abstractmethod
    def read(self, args: Any, kwargs: Any, **options: Any) -> StateSpace: ...

    def _inputs(self, model: StateSpace) -> dict[str, Any]:
        """Return further arguments for the algorithm's runs, which are data and so no part of it."""
        return {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.fn is not None:
            return self._run_as_model(args, kwargs)
        if len(args) != 1 or kwargs or not callable(args[0]):
            raise TypeError(f"This {self.algorithm.name} has no model. Call it on one first.")
        return super().__call__(*args)  # As a decorator, it takes its model.

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        self._check_has_paths()
        call = functools.partial(self.fn, *args, **kwargs)
        wants_path = self._wants_path()
        model = self.read(args, kwargs, outputs_are_read=wants_path)
        self.algorithm.check(model.outline)
        model.check_parameters_precede_state()
        if not wants_path:
            return self._run_as_factor(call, model)
        rng_key = required_key(numpyro.prng_key() if active_handlers() else None)
        parameter_key, filter_key = random.split(rng_key)
        model = splicing.with_exposed_parameters(call, model, parameter_key)
        return splicing.continue_from(call, model, self._emit_path(model, filter_key))

    def _run_as_factor(self, call: Callable[[], Any], model: StateSpace) -> None:
        # A stock kernel would sample a site that it can see, even one that has a value.
        given = model.params
        call = handlers.block(handlers.substitute(call, data=given), lambda msg: msg.get("name") in given)
        model = splicing.with_exposed_parameters(call, model, random.key(0))
        self._emit_likelihood(model)
        for name, value in model.scope.get("value", _functions_of_parameters(model)).items():
            numpyro.deterministic(name, value)

    def _wants_path(self) -> bool:
        return self.algorithm.capabilities.has_particles or draws_are_wanted()

    def _check_has_paths(self) -> None:
        if self.algorithm.capabilities.learns_parameters:
            raise ModelError(
                f"{self.algorithm.name} draws no path of the model itself, so it cannot serve as a model or "
                "in a `with` block. Call its `run`, or use smc.SIR."
            )

    def _emit_likelihood(self, model: StateSpace) -> None:
        numpyro.factor(LIKELIHOOD_SITE, self.algorithm.prepared(model).log_likelihood(model, random.key(0)))

    def _emit_path(self, model: StateSpace, rng_key: Array) -> Replay:
        """Filter, show the estimate and one path to outer handlers, and return all that follows from it."""
        self.algorithm.check(model)
        estimate, path = self.algorithm.prepared(model).draw_path(model, rng_key, **self._inputs(model))
        numpyro.factor(LIKELIHOOD_SITE, estimate)
        replay = splicing.replay_path(model, path)
        written = model.program.written
        # The model shows its deterministic sites outside the scans by itself.
        names = [name for name in own_sites(model, path) if written[name].kind != "deterministic"]
        for name in (*names, *written.names("step", "deterministic")):
            numpyro.deterministic(name, replay.sites[name])
        return replay

    def __enter__(self) -> Self:
        outer_handlers(self.algorithm.capabilities.has_particles)
        super().__enter__()
        self._unused_params = set(self.params)
        self._earlier_values: dict[str, Any] = {}
        return self

    def process_message(self, msg: Message) -> None:
        if is_scan(msg):
            # `fn` runs after outer handlers have added their key and their values to the message.
            stack = active_handlers()
            msg["fn"] = functools.partial(self._filter_scan, stack[stack.index(self) + 1 :])
        elif msg["type"] in ("sample", "param") and msg["name"] in self.params and not msg.get("is_observed"):
            msg["value"] = self.params[msg["name"]]
            self._unused_params.discard(msg["name"])
            if not self.algorithm.capabilities.has_particles and under_stock_inference():
                msg["stop"] = True

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param", "deterministic"):
            self._earlier_values[msg["name"]] = msg["value"]

    def _filter_scan(
        self, inner: list[Messenger], *args: Any, rng_key: Array | None, substitute_stack: list, **_: Any
    ) -> Any:
        self._check_has_paths()
        model = self._read_scan(inner, args, substitute_stack)
        if rng_key is None and not self.algorithm.capabilities.has_particles:
            rng_key = random.key(0)
        if self._wants_path():
            replay = self._emit_path(model, required_key(rng_key))
        else:
            self.algorithm.check(model)
            self._emit_likelihood(model)
            replay = _replay_without_path(model)
        return splicing.replies(model, replay)[0]

    def _read_scan(self, inner: list[Messenger], args: Any, substitute_stack: list) -> StateSpace:
        """Read a scan alone, under the handlers that are inside this one and the values from outside."""
        alone: Callable[[], Any] = functools.partial(scan, *args)
        for how, source in substitute_stack:
            if not self.algorithm.capabilities.has_particles and (
                how == "replay" or is_stock_chooser(source)
            ):
                continue
            if how == "replay":
                raise ModelError(FROZEN_POTENTIAL)
            values = {f"{how}_fn" if callable(source) else "data": source}
            alone = getattr(handlers, how)(alone, **values)

        def with_values(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda carry, row, _: function(carry, row, self._earlier_values)

        functions: dict[str, Any] = {
            role: with_values(one) for role, one in self.algorithm.functions().items() if one
        }
        return read_model(
            alone,
            (),
            {},
            params={name: self.params[name] for name in self._unused_params},
            outputs_are_read=True,
            around=inner,
            describers=tuple(dict.fromkeys(self.algorithm.describers())),
            **functions,
        )


def required_key(rng_key: Array | None) -> Array:
    """Return the key that `seed` gave to a filter that is used as a model, or raise if there is none."""
    if rng_key is None:
        raise ModelError(
            "A particle filter used as a model needs a key: put handlers.seed around it, or call its "
            "`run`. For MCMC, use smc.PMMH on the plain model."
        )
    return rng_key


def _replay_without_path(model: StateSpace) -> Replay:
    """Return a scan's results with NaN for all that depends on the path, even for integers.

    Any number in their place would make later code plausibly wrong.
    """
    program = model.program.traced
    zeros: Sites = {name: jnp.zeros_like(model.type_of(name)) for name in model.random_sites}
    replay = splicing.replay_path(model, zeros)
    path = labels("value", program.names(None, *RANDOM))

    def hidden(role: str, results: Any) -> Any:
        leaves, tree = jax.tree.flatten(results)
        for index, leaf in enumerate(leaves):
            is_computed = role == "stacked" or index in program.changed
            if is_computed and not program.history([(role, index)]).isdisjoint(path):
                leaves[index] = jnp.full(jnp.shape(leaf), jnp.nan)
        return jax.tree.unflatten(tree, leaves)

    return replay._replace(carry=hidden("final", replay.carry), outputs=hidden("stacked", replay.outputs))


def _functions_of_parameters(model: StateSpace) -> list[str]:
    """Return the deterministic sites outside the scan that depend on neither it nor the initial state."""
    program = model.program
    allowed = set(labels("value", (name for name in program.names("before") if name not in model.drawn)))
    names = (*program.names("before", "deterministic"), *program.names("after", "deterministic"))
    return [name for name in names if program.sources([("value", name)]) <= allowed]
