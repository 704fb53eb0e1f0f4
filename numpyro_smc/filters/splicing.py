"""Runs the user's own code around a filtered scan, so that a handler is itself a model.

The model runs twice. The first run stops at the scan: it shows the parameters to outer handlers,
which may draw or fix them. After filtering, the second run continues from one drawn path.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan, scan_reply
from numpyro_smc.errors import ModelError
from numpyro_smc.model.dynamics import Dynamics, Replay, Sites, as_written
from numpyro_smc.model.resuming.clocks import ScanReached
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.model.tracing.sites import Message


class _ExposeParameters(Messenger):
    """Shows the parameters to outer handlers, hides the other sites, and stops at the scan.

    :ivar exposed: the parameters' messages, which hold their values once the outer handlers have seen them.
    :ivar waiting: the sites before the steps that the code has yet to reach. In a model that was put in time
        order, some may follow a scan or a path, which then gets a stand-in.
    """

    def __init__(self, model: StateSpace, rng_key: Array) -> None:
        super().__init__()
        self.model = model
        self.rng_key = rng_key
        self.exposed: dict[str, Message] = {}
        self.waiting = set(model.program.names("before", "latent", "fixed"))
        self.scans = iter(model.program.written.scans)

    def process_message(self, msg: Message) -> None:
        program = self.model.program
        name = msg.get("name", "")
        if msg["type"] == "sample" and name not in program.written.names():
            return  # This is an outer handler's own site, such as the Jacobian of a stock kernel.
        is_stepped = msg["type"] == "sample" and name not in program.names("before")
        scan = next(self.scans) if is_scan(msg) else None
        if scan:
            self.waiting -= set(scan.sites)
        if (scan or is_stepped) and not self.waiting:
            raise ScanReached
        self.waiting.discard(name)
        # These values only let the code reach the parameters that follow.
        if scan:
            types = (program.written.graph.type_of(("stacked", i)) for i in scan.outputs)
            outputs = scan.output_tree.unflatten(map(jnp.ones_like, types))
            first_carry = msg["args"][1]
            msg["value"] = scan_reply(scan.length, first_carry, outputs)
            msg["stop"] = True
        elif is_stepped:
            msg["value"] = jnp.ones_like(program.written.graph.type_of(("value", name)))
            msg["stop"] = True
        elif msg["type"] in ("sample", "param") and self._is_parameter(msg):
            msg["value"] = self.model.params.get(name, msg["value"])
            self.exposed[name] = msg
        elif msg["type"] in ("sample", "deterministic"):
            msg["stop"] = True
            if msg["type"] == "sample":
                # This value only lets the code reach the scan.
                self.rng_key, msg["kwargs"]["rng_key"] = random.split(self.rng_key)

    def _is_parameter(self, msg: Message) -> bool:
        name = msg["name"]
        model = self.model
        is_state = name in model.initial and name in model.drawn
        is_hidden = msg.get("is_observed") or model.program[name].kind == "deterministic"
        return not (is_state or is_hidden or model.initial_parents(name))


def with_exposed_parameters(call: Callable[[], Any], model: StateSpace, rng_key: Array) -> StateSpace:
    """Run `call` up to its scan, and return the model with the values that outer handlers gave it."""
    handler = _ExposeParameters(model, rng_key)
    try:
        with handler:
            call()
    except ScanReached:
        pass
    except NotImplementedError as error:
        for name, msg in handler.exposed.items():
            if msg["value"] is None:
                raise ModelError(
                    f"Parameter {name!r} has no value and cannot be sampled. Give it a value in params=, or "
                    "a proper distribution."
                ) from error
        raise
    counted_outside = tuple(name for name, msg in handler.exposed.items() if msg.get("is_observed"))
    values = {name: msg["value"] for name, msg in handler.exposed.items() if name not in counted_outside}
    return replace(model.given(values), uncounted=counted_outside)


@jax.jit
def replay_path(model: StateSpace, path: Sites) -> Replay:
    """Return every site's value along one path, with lists of each scan's last carry and of its outputs."""
    program = model.program.written
    if model.program.form is None:
        sites, carry, outputs = Dynamics(model).replay(path, "value", program.names())
        return Replay(sites, [carry], [outputs])
    ends = [
        ("final" if leaf in program.changed else "init", leaf) for leaf in range(len(program.carry_names))
    ]
    stacked = labels("stacked", range(program.output_tree.num_leaves))
    found = as_written(model, path, [*labels("value", program.names()), *ends, *stacked])
    return Replay(
        {name: found["value", name] for name in program.names()},
        [scan.carry_tree.unflatten([found[ends[i]] for i in scan.leaves]) for scan in program.scans],
        [scan.output_tree.unflatten([found[stacked[i]] for i in scan.outputs]) for scan in program.scans],
    )


def replies(model: StateSpace, replay: Replay) -> list[Any]:
    """Return what each scan of the model gives back along a path."""
    lengths = (scan.length for scan in model.program.written.scans)
    return list(map(scan_reply, lengths, replay.carry, replay.outputs))


class _FollowPath(Messenger):
    """Answers the sites and the scans with their values along one path, and hides them from outside."""

    def __init__(self, values: Mapping[str, Any], replies: list[Any]) -> None:
        super().__init__()
        self.values = values
        self.replies = iter(replies)

    def process_message(self, msg: Message) -> None:
        if is_scan(msg):
            msg["value"] = next(self.replies)
            msg["stop"] = True
        elif msg["type"] == "sample" or (msg["type"] == "param" and msg["name"] in self.values):
            msg["value"] = self.values[msg["name"]]
            msg["stop"] = True


def continue_from(call: Callable[[], Any], model: StateSpace, replay: Replay) -> Any:
    """Run `call` with the sites and scan results of `replay`. Only deterministic sites show outside."""
    with _FollowPath(replay.sites, replies(model, replay)):
        return call()
