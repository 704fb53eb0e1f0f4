"""Scores observations in which some elements are missing, and draws those elements."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from numpyro.primitives import Messenger

from numpyro_smc._private import is_scan, mask_of, sum_rightmost
from numpyro_smc.model.data import as_numbers, scan_inputs, unmasked

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


class _SkippingMissing(dist.Distribution):
    """`base_dist`, with NaN elements left out of `log_prob`."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: Any) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape, base_dist.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base_dist.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape)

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
            msg["fn"] = _SkippingMissing(msg["fn"])


def _as_jax(data: Any) -> Any:
    """A `condition`'s data as arrays that the stock scan can index."""
    if callable(data):
        return data
    return {
        name: None if rows is None else as_numbers(rows, f"The data of site {name!r}")
        for name, rows in data.items()
    }


def layers(fn: Any) -> list[Any]:
    """`fn` and the distributions inside it, down to the first that is more than a wrapper."""
    wrappers = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution, _SkippingMissing)
    return [fn, *layers(fn.base_dist)] if isinstance(fn, wrappers) else [fn]


def is_factor(fn: Any) -> bool:
    """Whether the distribution stands for a `numpyro.factor`, which has no data."""
    return isinstance(layers(fn)[-1], dist.Unit)


def is_masked(fn: Any) -> bool:
    """Whether a mask hides any of the distribution's density."""
    return any(isinstance(layer, dist.MaskedDistribution) for layer in layers(fn))


def is_supported(fn: Any, value: Array) -> Array:
    """For each batch element, whether the value is in the support or hidden by a mask."""
    if isinstance(fn, dist.Independent):
        inside = jnp.broadcast_arrays(is_supported(fn.base_dist, value), jnp.empty(fn.base_dist.batch_shape))[
            0
        ]
        return inside.all(tuple(range(-fn.reinterpreted_batch_ndims, 0)))
    if isinstance(fn, dist.ExpandedDistribution):
        return is_supported(fn.base_dist, value)
    if isinstance(fn, dist.MaskedDistribution):
        return jnp.logical_not(mask_of(fn)) | is_supported(fn.base_dist, value)
    return fn.support(value)


def indivisible_dims(fn: Any) -> int:
    """The number of trailing axes along which an observation must be missing whole or not at all."""
    base = layers(fn)[-1]
    return 0 if isinstance(base, _GAUSSIANS) else base.event_dim


def observed_log_prob(fn: Any, value: Any, missing: Any) -> Array:
    """Like `fn.log_prob(value)`, for the elements where `missing` is False."""
    if is_factor(fn):
        return fn.log_prob(value)
    if isinstance(fn, _SkippingMissing):
        return observed_log_prob(fn.base_dist, value, missing)
    if isinstance(fn, dist.Independent):
        return sum_rightmost(observed_log_prob(fn.base_dist, value, missing), fn.reinterpreted_batch_ndims)
    if isinstance(fn, dist.ExpandedDistribution):
        log_prob = observed_log_prob(fn.base_dist, value, missing)
        return jnp.broadcast_to(log_prob, jnp.broadcast_shapes(fn.batch_shape, log_prob.shape))
    if isinstance(fn, dist.MaskedDistribution):
        hidden = ~jnp.expand_dims(mask_of(fn), tuple(range(-fn.event_dim, 0)))
        return observed_log_prob(fn.base_dist, value, missing | hidden)

    value, missing = jnp.broadcast_arrays(value, missing, jnp.empty(fn.event_shape))[:2]
    if isinstance(fn, _GAUSSIANS):
        return _gaussian_marginal(fn, jnp.where(missing, 0.0, value), missing)
    event_axes = tuple(range(-fn.event_dim, 0))
    # A feasible stand-in keeps NaN out of the gradient too.
    log_prob = _log_prob(fn, jnp.where(missing, _feasible(fn, value), value))
    log_prob = jnp.where(missing.any(event_axes), jnp.nan, log_prob) if event_axes else log_prob
    return jnp.where(missing.all(event_axes), 0.0, log_prob)


def _feasible(fn: Any, value: Array) -> Array:
    try:
        return jnp.asarray(fn.support.feasible_like(value), value.dtype)
    except (AttributeError, NotImplementedError):  # a user's own distribution may declare no support
        return jnp.zeros_like(value)


def _log_prob(fn: Any, value: Array) -> Array:
    if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits):
        # Categories with gaps arrive as floats, but are used as indices.
        return jnp.where(value == jnp.floor(value), fn.log_prob(value.astype(int)), -jnp.inf)
    return fn.log_prob(value)


def _observed_cholesky(fn: Any, missing: Array) -> Array:
    """The factor of a covariance in which missing elements are independent standard normals."""
    either = missing[..., :, None] | missing[..., None, :]
    return jnp.linalg.cholesky(jnp.where(either, jnp.eye(missing.shape[-1]), fn.covariance_matrix))


def _gaussian_marginal(fn: Any, value: Array, missing: Array) -> Array:
    def marginal() -> Array:
        factor = _observed_cholesky(fn, missing)
        padded = dist.MultivariateNormal(jnp.zeros(fn.event_shape), scale_tril=factor, validate_args=False)
        log_prob = padded.log_prob(jnp.where(missing, 0.0, value - fn.loc))
        return jnp.where(missing.all(-1), 0.0, log_prob + 0.5 * jnp.log(2 * jnp.pi) * missing.sum(-1))

    return lax.cond(missing.any(), marginal, lambda: fn.log_prob(value))


def fill_in(fn: Any, value: Array, missing: Array, draw: Array) -> Array:
    """`value` with its missing elements drawn given the others, from an unconditional `draw` of `fn`."""
    base = layers(fn)[-1]
    if isinstance(base, _GAUSSIANS):
        gap = jnp.where(missing, 0.0, value - draw)[..., None]
        factor = _observed_cholesky(base, jnp.broadcast_to(missing, draw.shape))
        draw = draw + (base.covariance_matrix @ cho_solve((factor, True), gap))[..., 0]
    return jnp.where(missing, draw, value)
