"""Filters whose likelihood is a smooth function of the parameters, so that stock NUTS and SVI can use it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_smc.filters import splicing
from numpyro_smc.filters.handler import LIKELIHOOD_SITE
from numpyro_smc.filters.scan import Filtered, ScanFilter
from numpyro_smc.model.dynamics import Replay
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import RANDOM, labels
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.model.tracing.surroundings import draws_are_wanted, is_stock_chooser, under_stock_inference


class DeterministicFilter(ScanFilter[Filtered]):
    """Base class of the filters without particles. As a model, one is a factor unless draws are wanted."""

    is_random = False
    has_surrogate = True

    def _emit_likelihood(self, model: StateSpace) -> None:
        numpyro.factor(LIKELIHOOD_SITE, self.engine(model).log_likelihood(model, random.key(0)))

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        if draws_are_wanted():
            return super()._run_as_model(args, kwargs)
        model = self._read_as_model(args, kwargs)
        # A stock kernel would sample a site that it can see, even one that has a value.
        fixed = handlers.substitute(functools.partial(self.fn, *args, **kwargs), data=model.params)
        call = handlers.block(fixed, hide_fn=lambda msg: msg.get("name") in model.params)
        model = splicing.with_exposed_parameters(call, model, random.key(0))
        self._emit_likelihood(model)
        for name, value in model.scope.get("value", _functions_of_parameters(model)).items():
            numpyro.deterministic(name, value)

    def process_message(self, msg: Message) -> None:
        super().process_message(msg)
        if msg["type"] in ("sample", "param") and msg["name"] in self.params and under_stock_inference():
            msg["stop"] = not msg.get("is_observed")

    def _filter_scan(self, inner: list[Messenger], *args: Any, **options: Any) -> Any:
        stack = [(how, source) for how, source in options["substitute_stack"] if how != "replay"]
        stack = [(how, source) for how, source in stack if not is_stock_chooser(source)]
        rng_key = random.key(0) if options["rng_key"] is None else options["rng_key"]
        return super()._filter_scan(inner, *args, rng_key=rng_key, substitute_stack=stack)

    def _emit_path(self, model: StateSpace, rng_key: Array) -> Replay:
        if draws_are_wanted():
            return super()._emit_path(model, rng_key)
        self.check(model)
        self._emit_likelihood(model)
        path = {name: jnp.zeros_like(model.type_of(name)) for name in (*model.drawn, *model.states)}
        replay = splicing.replay_path(model, path)
        return replay._replace(
            carry=_hidden(model, "final", replay.carry), outputs=_hidden(model, "stacked", replay.outputs)
        )


def _hidden(model: StateSpace, role: str, results: Any) -> Any:
    """A scan's results, with NaN for the leaves that depend on the path, even if they were integers.

    Any number in their place would make later code plausibly wrong.
    """
    program = model.program.written
    leaves, tree = jax.tree.flatten(results)
    path = labels("value", program.names(None, *RANDOM))
    for i, leaf in enumerate(leaves):
        if (role == "stacked" or i in program.changed) and not program.history([(role, i)]).isdisjoint(path):
            leaves[i] = jnp.full(jnp.shape(leaf), jnp.nan)
    return jax.tree.unflatten(tree, leaves)


def _functions_of_parameters(model: StateSpace) -> list[str]:
    """The deterministic sites outside the scan that depend on nothing in it, nor on the initial state."""
    program = model.program
    allowed = set(labels("value", (name for name in program.names("before") if name not in model.drawn)))
    names = (*program.names("before", "deterministic"), *program.names("after", "deterministic"))
    return [name for name in names if program.sources([("value", name)]) <= allowed]
