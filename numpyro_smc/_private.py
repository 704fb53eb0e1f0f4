"""Everything that we import from NumPyro and JAX beyond their documented interfaces."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax._src.config import trace_context as trace_settings  # noqa: F401
from jax.core import eval_context as eval_context
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.distributions.util import sum_rightmost as sum_rightmost
from numpyro.infer import MCMC
from numpyro.infer.util import ParamInfo as ParamInfo
from numpyro.infer.util import _substitute_default_key, _unconstrain_params
from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import _PYRO_STACK
from numpyro.util import _is_under_jax_transform as is_being_traced  # noqa: F401
from numpyro.util import is_prng_key as is_prng_key

POTENTIAL_HANDLERS = (_unconstrain_params, _substitute_default_key)
"""Handlers that are active while a stock kernel evaluates its potential energy."""


def active_handlers() -> list[Any]:
    """Return the handlers in force, outermost first."""
    return list(_PYRO_STACK)


def calling_mcmc(method: Callable[..., Any]) -> MCMC | None:
    """Return the `MCMC` that has this method on the call stack. No hook of a kernel is told it."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not method.__code__:
        frame = frame.f_back
    return frame.f_locals["self"] if frame else None


def forget_compiled_loops() -> None:
    """Make a running `MCMC` trace its kernel again. It knows an array by its identity alone."""
    mcmc = calling_mcmc(MCMC.run)
    if mcmc is not None:
        mcmc._cache.clear()


def is_scan(msg: dict[str, Any]) -> bool:
    """Tell whether a message comes from `scan`, as opposed to `cond` or a site."""
    return msg["type"] == "control_flow" and msg["fn"] is scan_wrapper


def scan_reply(length: int, carry: Any, outputs: Any) -> Any:
    """Return the value that `scan` expects for its message, with no sites to pass on."""
    return (length, None, carry), (PytreeTrace({}), outputs)


def as_stacked(msg: dict[str, Any]) -> dict[str, Any]:
    """Return a site's message, flagged as `scan` flags those that it passes on after its loop."""
    return {**msg, "_control_flow_done": True}


def potential_of(kernel: Any, args: Any, kwargs: Any) -> Any:
    """Return the potential energy of `HMC` or `NUTS` on these arguments. A pickled kernel has none."""
    make = getattr(kernel, "_potential_fn_gen", None)
    return None if make is None else make(*args, **kwargs)


def mask_of(masked_distribution: Any) -> Any:
    """Return the mask of a `MaskedDistribution`."""
    return masked_distribution._mask


def forget_traced_rule(params: dict[str, Any]) -> None:
    """Make a `custom_jvp` or `custom_vjp` equation let go of the NumPy arrays that its rule reads, for good.

    JAX reuses its float32 copy of such an array while anything holds that copy, even after the user has
    changed the array. The rule's memo would hold it, and so would the compiled code of any derivative.
    """
    thunk = params.get("jvp_jaxpr_fun") or params["fwd_jaxpr_thunk"]
    memo = inspect.getclosurevars(thunk.f).nonlocals.get("cells", {})
    memo.clear()
    if getattr(thunk.f_transformed, "func", None) is _traced_with_copies:
        return
    thunk.f_transformed = functools.partial(_traced_with_copies, thunk.f_transformed, memo)
    backward = params.get("bwd")
    if backward:
        backward.f_transformed = functools.partial(_called_with_copies, backward.f_transformed)


def _copies(constants: Sequence[Any]) -> list[Any]:
    return [one.copy() if isinstance(one, np.ndarray) else one for one in constants]


def _traced_with_copies(trace_rule: Callable[..., Any], memo: dict[Any, Any], *zeros: bool) -> Any:
    jaxpr, constants, *rest = trace_rule(*zeros)
    if any(isinstance(one, np.ndarray) for one in constants):
        memo.clear()
    return jaxpr, _copies(constants), *rest


def _called_with_copies(rule: Callable[..., Any], *arguments: Any) -> Any:
    traced, types = jax.make_jaxpr(lambda: rule(*arguments), return_shape=True)()
    results = jax.core.eval_jaxpr(traced.jaxpr, _copies(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(types), results)


def model_arguments(mcmc: MCMC) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments that the last `MCMC.run` gave to the model."""
    return mcmc._args, mcmc._kwargs


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Count the arguments of a `lax.scan` equation that are constants, and those that form the carry."""
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)
