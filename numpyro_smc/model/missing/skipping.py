"""Leaves missing observations out of the density under stock NumPyro."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan
from numpyro_smc.model.distributions.layers import Rescored, is_factor, layers
from numpyro_smc.model.distributions.marginals import observed_log_prob
from numpyro_smc.model.tracing.data import as_numbers, scan_inputs, unmasked
from numpyro_smc.model.tracing.tracking_site import TrackingSite


class _SkippingMissing(Rescored):
    """Scores like `base_dist`, but leaves NaN elements out of `log_prob`."""

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return observed_log_prob(self.base_dist, value, jnp.isnan(value))


class skip_missing(Messenger):
    """Handler that scores NaN in an observation as missing, element by element.

    It lets stock NumPyro (`NUTS`, `log_likelihood`, `az.from_numpyro`) take the data that the
    filters take, in the same containers: `NUTS(smc.skip_missing(model))`. Missing elements add 0, and
    what remains of a correlated Gaussian is scored by its marginal. Any other partly missing event
    scores NaN. Apply it outside `condition`. It cannot tell a NaN in the data from one computed
    from a latent site, so keep such arithmetic in the distribution, not in `obs=`.

    :param fn: the model, or None to use the handler in a `with` block.
    """

    def __init__(self, fn: Callable[..., Any] | None = None) -> None:
        super().__init__(fn)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = unmasked((args, kwargs))
        return super().__call__(*args, **kwargs)

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_scan(msg):
            step, init, inputs, *rest = msg["args"]
            msg["args"] = (step, init, scan_inputs(inputs), *rest)
            stack = msg["kwargs"]["substitute_stack"]
            stack[:] = [(how, _as_jax(source) if how == "condition" else source) for how, source in stack]
        elif msg["type"] == "sample" and msg["is_observed"] and not is_factor(msg["fn"]):
            msg["value"] = as_numbers(msg["value"], f"The data of site {msg['name']!r}")
            if not isinstance(layers(msg["fn"])[-1], TrackingSite):  # which scores its own gaps
                msg["fn"] = _SkippingMissing(msg["fn"])


def _as_jax(data: Any) -> Any:
    """Convert the data of a `condition` to arrays that NumPyro's own scan can index."""
    if callable(data):
        return data
    return {
        name: None if rows is None else as_numbers(rows, f"The data of site {name!r}")
        for name, rows in data.items()
    }
