"""Draws missing observations under stock NumPyro."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan
from numpyro_smc.errors import ModelError
from numpyro_smc.model.data import as_array, scan_inputs
from numpyro_smc.model.missing import fill_in, is_factor


class draw_missing(Messenger):
    """Handler that replaces NaN in an `obs=` by a draw from the site, which later code then sees.

    With rows of NaN after the data, `Predictive(smc.draw_missing(model), mcmc.get_samples())` forecasts:
    states follow each sample's path as far as it goes, and states and observations are drawn from there.

    :param fn: the model, or None to use the handler in a `with` block.
    """

    def __init__(self, fn: Callable[..., Any] | None = None) -> None:
        super().__init__(fn)
        self._in_step: set[str] = set()

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_scan(msg):
            # A handler around a scan sees its sites only after the loop, too late for the carry.
            step, init, inputs, *rest = msg["args"]
            msg["args"] = (_InStep(step, self._in_step), init, scan_inputs(inputs), *rest)
        elif msg["type"] == "sample" and msg["name"] not in self._in_step:
            _fill(msg)


class _InStep(Messenger):
    def __init__(self, fn: Callable[..., Any], seen: set[str]) -> None:
        super().__init__(fn)
        self.seen = seen

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            self.seen.add(msg["name"])
            _fill(msg)


def _fill(msg: dict[str, Any]) -> None:
    fn = msg["fn"]
    if not msg["is_observed"] or is_factor(fn):
        return
    key = msg["kwargs"]["rng_key"] = numpyro.prng_key()
    if key is None:
        raise ModelError("draw_missing needs a key: use it under Predictive, or put handlers.seed around it.")
    data = jnp.asarray(as_array(msg["value"]))
    shape = jnp.broadcast_shapes(data.shape, fn.shape())
    draw = fn.expand(shape[: len(shape) - fn.event_dim]).sample(key)
    msg["value"] = fill_in(fn, data, jnp.isnan(data), draw).astype(data.dtype)
