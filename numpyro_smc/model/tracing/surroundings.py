"""The handlers around a scan, and around a filter: which of them apply, and which are refused."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.primitives import Messenger, plate

from numpyro_smc._private import POTENTIAL_HANDLERS, active_handlers, as_stacked
from numpyro_smc.errors import ModelError
from numpyro_smc.model.missing.skipping import skip_missing
from numpyro_smc.model.tracing.data import as_numbers
from numpyro_smc.model.tracing.sites import Message

# Around a filter, these would have to change sites that the filter has taken over.
_REFUSED_OUTSIDE = (
    handlers.collapse,
    handlers.do,
    handlers.lift,
    handlers.mask,
    handlers.reparam,
    handlers.scale,
    handlers.scope,
    handlers.uncondition,
    plate,
)
FROZEN_POTENTIAL = (
    "A particle filter's likelihood is random, and a stock kernel or SVI would freeze it into a wrong "
    "potential. Use MCMC(smc.PMMH(model, num_particles=...)) or smc.ParticleGibbs on the plain model."
)


class Isolating(Messenger):
    """Base of the handlers that run a model for our own purposes."""

    reads_tracking = True  # see `TrackingSite.is_being_read`


def is_stock_chooser(source: Any) -> bool:
    """Whether a `substitute_fn` belongs to a stock kernel: it starts, or constrains, every site it sees."""
    function = source.func if isinstance(source, functools.partial) else source
    is_init_strategy = getattr(function, "__module__", None) == "numpyro.infer.initialization"
    return is_init_strategy or any(
        isinstance(handler, POTENTIAL_HANDLERS) and getattr(handler, "substitute_fn", False) is source
        for handler in active_handlers()
    )


def _belongs_to_stock_inference(handler: Messenger) -> bool:
    chooser = getattr(handler, "substitute_fn", None)
    return is_stock_chooser(chooser) or isinstance(handler, (*POTENTIAL_HANDLERS, handlers.replay))


def _visible_handlers() -> list[Messenger]:
    """The handlers in force, innermost first, up to the first `block` that hides a scan."""
    visible: list[Messenger] = []
    for handler in reversed(active_handlers()):
        if isinstance(handler, handlers.block) and handler.hide_fn({"type": "control_flow", "name": ""}):
            break
        visible.append(handler)
    return visible


def under_stock_inference() -> bool:
    """Whether a stock kernel or SVI is running the model."""
    return any(map(_belongs_to_stock_inference, _visible_handlers()))


def draws_are_wanted() -> bool:
    """Whether the model is being run for a sample, with a key, and not for its density."""
    is_seeded = any(isinstance(handler, handlers.seed) for handler in _visible_handlers())
    return is_seeded and not under_stock_inference()


def outer_handlers(is_random: bool = True) -> list[Messenger]:
    """The handlers in force around a filter, innermost first. Raises for those that it cannot honour.

    A filter that is not random may run under a stock kernel, SVI and `Predictive`, whose own handlers
    are left out.
    """
    visible = _visible_handlers()
    if any(isinstance(handler, Isolating) for handler in visible):
        raise ModelError("A filter is used inside a model that is being filtered. Pass the plain model.")
    if is_random and under_stock_inference():
        raise ModelError(FROZEN_POTENTIAL)
    visible = [handler for handler in visible if not _belongs_to_stock_inference(handler)]
    for handler in visible:
        hides_all = isinstance(handler, handlers.mask) and handler.mask is False
        if isinstance(handler, _REFUSED_OUTSIDE) and (is_random or not hides_all):
            message = (
                f"A `{type(handler).__name__}` handler around a {'particle' if is_random else 'Gaussian'} "
                "filter cannot reach the sites that the filter takes over. Apply it inside the model, to the "
                "sites that it is meant for."
            )
            if is_random:
                message += " Predictive adds a mask of its own, so give it the plain model."
            raise ModelError(message)
    return visible


def with_outer_values(model: Callable[..., Any], is_random: bool = True) -> Callable[..., Any]:
    """The model under copies of the `condition` and `substitute` handlers that are in force."""
    for handler in outer_handlers(is_random):
        if isinstance(handler, handlers.condition):
            model = handlers.condition(model, handler.data, handler.condition_fn)
        elif isinstance(handler, handlers.substitute):
            model = handlers.substitute(model, handler.data, handler.substitute_fn)
    return model


def apply_given_values(
    msg: Message, stack: Sequence[tuple[str, Any]], time: Array, length: int, sub_step: tuple[int, ...]
) -> None:
    """Give a site in the step its row of what was conditioned or substituted around the scan.

    :param stack: NumPyro's list of those handlers, each as its name and its data or function.
    :param time: the step's index. If the rows end before `length`, `msg["beyond_data"]` says whether it lies
        past them.
    :param sub_step: the site's index in each scan that lies within that step.
    """
    name = msg["name"]
    for how, source in stack:
        if how == "replay":
            raise ModelError("`replay` around the scan is not supported. Use `substitute` or `condition`.")
        if msg["type"] != "sample" and not (msg["type"] == "param" and how == "substitute"):
            continue
        rows = source(msg) if callable(source) else source.get(name)
        if rows is None:
            continue
        msg["value"] = rows
        if msg["type"] == "param":
            continue
        msg["is_observed"] |= how == "condition"
        msg.pop("beyond_data", None)
        rows = as_numbers(rows, f"What is given for site {name!r}")
        shape = msg["fn"].shape(msg["kwargs"]["sample_shape"])
        if rows.ndim == len(shape):
            continue  # one value serves all steps
        has_sub_steps = rows.ndim > len(sub_step) and all(
            np.less(sub_step, rows.shape[1 : 1 + len(sub_step)])
        )
        if rows.ndim != len(shape) + 1 + len(sub_step) or not (has_sub_steps and 0 < len(rows) <= length):
            wanted = f"{length} rows" if sub_step else f"{(length, *shape)}"
            raise ModelError(
                f"The values given for site {name!r} have shape {rows.shape}, but the scan needs "
                f"{wanted}: one row for each step{', with an axis for its sub-steps' if sub_step else ''}."
            )
        if sub_step:
            rows = rows[(slice(None), *sub_step)]
        msg["value"] = lax.dynamic_index_in_dim(rows, jnp.minimum(time, len(rows) - 1), keepdims=False)
        if len(rows) < length:
            msg["beyond_data"] = time >= len(rows)
    if "beyond_data" in msg and not msg["is_observed"]:
        raise ModelError(
            f"Site {name!r} is substituted for only some of the scan's {length} steps. Give every row, "
            "or use `condition`, for which the rest counts as missing."
        )


def check_stacked_sites_unchanged(around: Iterable[Messenger], sites: Iterable[Message], length: int) -> None:
    """Refuse handlers that would alter the step's sites afterwards, when `scan` passes them on stacked."""
    harmless = (handlers.condition, handlers.seed, handlers.substitute, handlers.trace, skip_missing)
    suspects = [handler for handler in around if not isinstance(handler, harmless)]
    if not suspects:
        return
    for site in sites:
        if site["type"] != "sample":
            continue
        stacked = {
            **site,
            "fn": site["fn"].expand_by((length,)),
            "value": jnp.broadcast_to(site["value"], (length, *jnp.shape(site["value"]))),
            "stop": False,
        }
        for handler in suspects:
            probe = as_stacked({**stacked, "infer": dict(site["infer"]), "cond_indep_stack": []})
            problem = ModelError(
                f"A `{type(handler).__name__}` handler around the scan acts on site {site['name']!r} only "
                "after the loop, which a filter cannot follow. Move it inside the step function."
            )
            try:
                handler.process_message(probe)
            except (AssertionError, TypeError, ValueError) as error:
                raise problem from error
            watched = ("type", "name", "fn", "value", "scale", "is_observed", "stop")
            if any(probe.get(field) is not stacked[field] for field in watched):
                raise problem
