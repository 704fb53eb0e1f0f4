"""Draws missing observations under stock NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Delta
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan
from numpyro_smc.errors import ModelError, is_concrete, warn
from numpyro_smc.model.distributions.layers import is_factor, layers
from numpyro_smc.model.distributions.marginals import fill_in
from numpyro_smc.model.tracing.data import as_array, as_arrays, scan_inputs
from numpyro_smc.model.tracing.surroundings import is_stock_chooser


class draw_missing(Messenger):
    """Handler that replaces NaN in an `obs=` by a draw from the site, which later code then sees.

    It does not condition the states on the data. Under `Predictive` they follow each sample's path as far
    as it goes, and otherwise come from the prior. That is refused where data and gaps are mixed, as in a
    forecast, for which there is `smc.predict`. Elsewhere it gives a warning.

    :param fn: the model, or None to use the handler in a `with` block.
    """

    def __init__(self, fn: Callable[..., Any] | None = None) -> None:
        super().__init__(fn)
        self._in_step: set[str] = set()

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_scan(msg):
            # A handler around a scan sees its sites only after the loop, too late for the carry.
            step, init, inputs, *rest = msg["args"]
            has_data = _may_hold_data(inputs)
            # Outer handlers have yet to add their values to this list.
            given = msg["kwargs"]["substitute_stack"] if has_data else []
            in_step = _InStep(step, self._in_step, given, _has_data_and_gaps(inputs))
            msg["args"] = (in_step, init, scan_inputs(inputs), *rest)
        elif msg["type"] == "sample" and msg["name"] not in self._in_step:
            _fill(msg)


class _InStep(Messenger):
    """Does the work of `draw_missing` inside the step of a scan."""

    def __init__(
        self, fn: Callable[..., Any], seen: set[str], given: list[tuple[str, Any]], needs_states: bool
    ) -> None:
        super().__init__(fn)
        self.seen = seen  # the names of the step's sites, which the outer handler then leaves alone
        self.given = given  # what outer handlers substitute, condition or replay, each with its values
        self.needs_states = needs_states  # whether a state that is drawn from its prior is an error

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            self.seen.add(msg["name"])
            self._check_not_from_prior(msg)
            _fill(msg)

    def _check_not_from_prior(self, msg: dict[str, Any]) -> None:
        """Warn or raise, once, if posterior samples are substituted and hold nothing for this latent site."""
        sources = [source for how, source in self.given if how != "replay"]
        if msg["is_observed"] or not any(how == "substitute" for how, _ in self.given):
            return
        if any(map(is_stock_chooser, sources)) or isinstance(layers(msg["fn"])[-1], Delta):
            return
        values = (source(msg) if callable(source) else source.get(msg["name"]) for source in sources)
        if all(value is None for value in values):
            self.given = []
            message = (
                f"The samples hold no values for the state {msg['name']!r}, so it is drawn from its prior "
                "and ignores the data. Use smc.predict(key, mcmc, ...), which draws states given the data."
            )
            if self.needs_states:
                raise ModelError(message)
            warn(message)


def _gaps_of(inputs: Any) -> list[np.ndarray]:
    """For each input of a scan whose values are known, where it is NaN."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(as_arrays(inputs)) if is_concrete(leaf)]
    return [leaf != leaf for leaf in leaves]  # unlike `isnan`, this takes any dtype


def _has_data_and_gaps(inputs: Any) -> bool:
    return any(gaps.any() and not gaps.all() for gaps in _gaps_of(inputs))


def _may_hold_data(inputs: Any) -> bool:
    """Whether no input is NaN throughout, as one is when a whole series is simulated."""
    return not any(gaps.all() for gaps in _gaps_of(inputs))


def _fill(msg: dict[str, Any]) -> None:
    """Replace the gaps in an observed site's value by draws given the rest of it."""
    fn = msg["fn"]
    if not msg["is_observed"] or is_factor(fn):
        return
    key = numpyro.prng_key()
    msg["kwargs"]["rng_key"] = key
    if key is None:
        raise ModelError("draw_missing needs a key: use it under Predictive, or put handlers.seed around it.")
    data = jnp.asarray(as_array(msg["value"]))
    shape = jnp.broadcast_shapes(data.shape, fn.shape())
    draw = fn.expand(shape[: len(shape) - fn.event_dim]).sample(key)
    msg["value"] = fill_in(fn, data, jnp.isnan(data), draw).astype(data.dtype)
