"""Runs the user's own code around a filtered scan, so that a handler is itself a model.

The model runs twice. The first run stops at the scan: it shows the parameters to outer handlers,
which may draw or fix them. After filtering, the second run continues from one drawn path.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
from jax import Array, random
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan, scan_reply
from numpyro_smc.errors import ModelError
from numpyro_smc.model.clocks import ScanReached
from numpyro_smc.model.dynamics import Dynamics, Replay, Sites
from numpyro_smc.model.sites import Message
from numpyro_smc.model.state_space import StateSpace


class _ExposeParameters(Messenger):
    def __init__(self, model: StateSpace, rng_key: Array) -> None:
        super().__init__()
        self.model, self.rng_key = model, rng_key
        self.exposed: dict[str, Message] = {}

    def process_message(self, msg: Message) -> None:
        if is_scan(msg):
            raise ScanReached
        name = msg.get("name", "")
        if msg["type"] == "sample" and name not in self.model.program.names():
            return  # an outer handler's own, such as the Jacobian of a stock kernel
        if msg["type"] in ("sample", "param") and self._is_parameter(msg):
            msg["value"] = self.model.params.get(name, msg["value"])
            self.exposed[name] = msg
        elif msg["type"] in ("sample", "deterministic"):
            msg["stop"] = True
            if msg["type"] == "sample":
                # This value only lets the code reach the scan.
                self.rng_key, msg["kwargs"]["rng_key"] = random.split(self.rng_key)

    def _is_parameter(self, msg: Message) -> bool:
        name, model = msg["name"], self.model
        is_state = name in model.initial and name in model.drawn
        is_hidden = msg.get("is_observed") or model.program[name].kind == "deterministic"
        return not (is_state or is_hidden or model.initial_parents(name))


def with_exposed_parameters(call: Callable[[], Any], model: StateSpace, rng_key: Array) -> StateSpace:
    """The model with the values that outer handlers give its parameters, when `call` runs up to its scan."""
    handler = _ExposeParameters(model, rng_key)
    try:
        with handler:
            call()
    except ScanReached:
        pass
    except NotImplementedError as error:
        for name in (name for name, msg in handler.exposed.items() if msg["value"] is None):
            raise ModelError(
                f"Parameter {name!r} has no value and cannot be sampled. Give it a value in params=, or a "
                "proper distribution."
            ) from error
        raise
    counted_outside = tuple(name for name, msg in handler.exposed.items() if msg.get("is_observed"))
    values = {name: msg["value"] for name, msg in handler.exposed.items() if name not in counted_outside}
    return replace(model.given(values), uncounted=counted_outside)


@jax.jit
def replay_path(model: StateSpace, path: Sites) -> Replay:
    """Every site's value, and the scan's results, along one path."""
    return Dynamics(model).replay(path, "value", model.program.names())


class _FollowPath(Messenger):
    def __init__(self, values: Mapping[str, Any], reply: Any) -> None:
        super().__init__()
        self.values, self.reply = values, reply

    def process_message(self, msg: Message) -> None:
        if is_scan(msg):
            msg["value"], msg["stop"] = self.reply, True
        elif msg["type"] == "sample" or (msg["type"] == "param" and msg["name"] in self.values):
            msg["value"], msg["stop"] = self.values[msg["name"]], True


def continue_from(call: Callable[[], Any], model: StateSpace, replay: Replay) -> Any:
    """Run `call` with the sites and scan results of `replay`. Only deterministic sites show outside."""
    with _FollowPath(replay.sites, scan_reply(model.program.num_steps, replay.carry, replay.outputs)):
        return call()
