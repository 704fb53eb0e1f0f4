"""The handler under which a model is traced. It takes every message, and refuses what filters cannot."""

import itertools
from collections.abc import Callable
from typing import Any

from jax.extend.core import get_opaque_trace_state
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers, is_scan
from numpyro_smc.errors import ModelError
from numpyro_smc.model.tracing.program import SCAN
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.model.tracing.surroundings import Isolating


class _Hide(Messenger):
    """Hides every message. NumPyro's `block` would ask the handlers outside it for a key."""

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True


class Intercept(Isolating):
    """Hides every message from outer handlers, and asks `on_site` and `on_scan` for the values."""

    def __init__(self, on_site: Callable[[Message], Any], on_scan: Callable[[Message], Any] | None = None):
        super().__init__()
        self.on_site = on_site
        self.on_scan = on_scan
        self.trace_state = get_opaque_trace_state()

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        kind = msg["type"]
        if kind in ("sample", "deterministic", "control_flow"):
            self._check_is_not_transformed(msg)
        if kind in ("sample", "param", "deterministic"):
            # A distribution's methods may call NumPyro's `scan`, which is then no part of the model.
            with _Hide():
                msg["value"] = self.on_site(msg)
        elif is_scan(msg):
            if self.on_scan is None:
                raise ModelError("A proposal or look_ahead function has a scan. Use jax.lax.scan there.")
            msg["value"] = self.on_scan(msg)
        elif kind == "control_flow":
            raise ModelError(
                "NumPyro's `cond` is not supported. Choose the distribution's arguments with jnp.where, "
                "or switch an observation off with handlers.mask."
            )
        elif kind == "plate" and _is_subsampled(*msg["args"]):
            raise ModelError(
                f"Plate {msg['name']!r} is subsampled, which would bias the likelihood. Remove its "
                "`subsample_size`."
            )
        elif kind == "prng_key" and msg["kwargs"]["rng_key"] is None:
            raise ModelError(
                "The model asks for a raw key, through numpyro.prng_key or a site under `block`. A filter "
                "must see all randomness: draw it with numpyro.sample, and do not hide the site."
            )

    def _check_is_not_transformed(self, msg: Message) -> None:
        if get_opaque_trace_state() != self.trace_state:
            subject = "A scan" if msg["type"] == "control_flow" else f"Site {msg['name']!r}"
            raise ModelError(
                f"{subject} is inside a JAX transformation such as jax.lax.scan, which hides it from "
                f"NumPyro. Loop over time with {SCAN}; in place of vmap use numpyro.plate, and in place of "
                "cond use jnp.where."
            )


def _is_subsampled(size: int, subsample_size: int | None) -> bool:
    return subsample_size not in (None, size)


def own_handlers() -> list[Messenger]:
    """The model's own handlers that are in force, innermost first, up to the nearest `Intercept`."""
    inner_first = reversed(active_handlers())
    return list(itertools.takewhile(lambda handler: not isinstance(handler, Intercept), inner_first))
