"""Rewrites a model so that its parameters take a random walk, as part of the state.

The step is a closure over the parameters, so inside the new step the code before the scan runs again,
with the parameters at their present values, to get the step that belongs to them.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import biject_to, constraints
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan, scan_reply
from numpyro_smc.model.distributions.supports import with_any_bounds
from numpyro_smc.model.resuming.clocks import ScanReached, scan_arguments
from numpyro_smc.model.tracing.sites import Message


def start_of(name: str) -> str:
    """Name the site that holds the value of a parameter with artificial dynamics before the first step."""
    return f"{name}_0"


class _Before(Messenger):
    """Shows the sites before the scan, those with dynamics under their new names, and stops there."""

    def __init__(self, dynamic: Mapping[str, Any]) -> None:
        super().__init__()
        self.dynamic = dynamic
        self.messages: dict[str, Message] = {}
        self.given: list[tuple[str, Any]] = []  # What outer handlers have asked the scan to substitute.

    def process_message(self, msg: Message) -> None:
        if is_scan(msg):
            self.given = msg["kwargs"]["substitute_stack"]
            raise ScanReached(*msg["args"])
        if msg["type"] in ("sample", "param"):
            self.messages[msg["name"]] = msg
            if msg["name"] in self.dynamic:
                msg["name"] = start_of(msg["name"])


class _After(Messenger):
    """Hides the code before the scan, and gives the code after it the scan's results."""

    def __init__(self, values: Mapping[str, Any], reply: Callable[[Any], Any]) -> None:
        super().__init__()
        self.values = values
        self.reply = reply
        self.has_scanned = False

    def process_message(self, msg: Message) -> None:
        if is_scan(msg):
            msg["value"] = self.reply(msg["args"][1])
            msg["stop"] = True
            self.has_scanned = True
        elif not self.has_scanned and msg["type"] in ("sample", "param", "deterministic"):
            msg["value"] = self.values.get(msg["name"], msg["value"])
            msg["stop"] = True


def _next_value(value: jax.Array, support: constraints.Constraint, scale: ArrayLike) -> dist.Distribution:
    """Return the law of f(f^-1(value) + scale e), for standard normal e and NumPyro's map f to `support`."""
    transform = biject_to(with_any_bounds(support))
    position = transform.inv(value)
    walk = dist.Normal(position, scale).to_event(jnp.ndim(position))
    is_free = getattr(support, "base_constraint", support) is constraints.real
    return walk if is_free else dist.TransformedDistribution(walk, transform)


def with_artificial_dynamics(
    model: Callable[..., Any],
    scales: Mapping[str, Any],
    decay: float,
    changed: tuple[int, ...],
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Run `model(*args, **kwargs)` with a Gaussian walk, in unconstrained space, on each site in `scales`.

    :param decay: the walk's scale at step t, counted from 1, is `scales[site] * t ** -decay`.
    :param changed: the leaves of the carry that the step changes. The others may hold parameters.
    """
    call = functools.partial(model, *args, **kwargs)
    before = _Before(scales)
    try:
        with before:
            call()
    except ScanReached as reached:
        _, init, inputs, length, _ = reached.args
    values = {name: msg["value"] for name, msg in before.messages.items()}
    supports = {name: before.messages[name]["fn"].support for name in scales}

    def changing(carry: Any) -> dict[int, Any]:
        """Return the leaves of a carry that the step changes, by their number."""
        return {i: leaf for i, leaf in enumerate(jax.tree.leaves(carry)) if i in changed}

    def whole(leaves: dict[int, Any], first: Any) -> Any:
        """Return the carry that has these `leaves`, and is otherwise the `first` one."""
        unchanged, tree = jax.tree.flatten(first)
        return jax.tree.unflatten(tree, [leaves.get(i, leaf) for i, leaf in enumerate(unchanged)])

    def step(carry: dict[str, Any], row: Any) -> tuple[dict[str, Any], Any]:
        count = None
        shrinkage = 1.0
        if decay:
            count = carry["count"] + 1
            shrinkage = count**-decay
        parameters = {
            name: numpyro.sample(name, _next_value(value, supports[name], scales[name] * shrinkage))
            for name, value in carry["parameters"].items()
        }
        own_step, first = scan_arguments(call, values | parameters)[:2]
        state, output = own_step(whole(carry["state"], first), row)
        return {"state": changing(state), "parameters": parameters, "count": count}, output

    start = {
        "state": changing(init),
        "parameters": {name: values[name] for name in scales},
        "count": 0 if decay else None,
    }
    loop: Callable[[], Any] = functools.partial(scan, step, start, inputs, length)
    for how, source in before.given:
        # `how` names one of NumPyro's handlers, such as `substitute` or `condition`.
        option = f"{how}_fn" if callable(source) else "data"
        loop = getattr(handlers, how)(loop, **{option: source})
    last, outputs = loop()

    def reply(first: Any) -> Any:
        return scan_reply(0, whole(last["state"], first), outputs)

    with _After(values | last["parameters"], reply):
        return call()
