"""What the package raises and warns with."""

import contextlib
import inspect
import operator
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import jax

MISSING_DERIVATIVE = (NotImplementedError, TypeError, ValueError)  # JAX raises one of these.
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class ModelError(ValueError):
    """The model cannot be treated exactly. The message names the site, the cause and the rewrite."""


class SMCWarning(UserWarning):
    """A result is valid but probably not what was wanted: degenerate, stuck or impossible."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within this block, `warn` adds its messages to a list instead of issuing them.

    Unlike `warnings.catch_warnings`, this holds for one thread alone.
    """
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue an `SMCWarning`, attributed to the user's own line."""
    messages = _COLLECTED.get()
    if messages is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("numpyro_smc", "numpyro"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SMCWarning, stacklevel=level)


def warn_if(condition: jax.Array, message: str) -> None:
    """Call `warn` if a condition holds, which may be known only when compiled code runs."""

    def tell(is_true: jax.Array) -> None:
        if is_true:
            warn(message)

    if is_concrete(condition):
        tell(condition)
    else:
        # The condition is passed on because `vmap` runs both branches.
        jax.lax.cond(condition, lambda: jax.debug.callback(tell, condition), lambda: None)


def quoted(names: Iterable[str]) -> str:
    """Return site names as they appear in messages, in quotes and with commas between them."""
    return ", ".join(repr(name) for name in names)


def positive_count(option: str, value: Any) -> int:
    """Return `value` as an int, or raise an error that names the option."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) < 1:
        raise ValueError(f"{option} must be an integer of at least 1, not {value!r}.")
    return operator.index(value)


def is_concrete(tree: Any) -> bool:
    """Tell whether the values can be checked now. Under `jit` or `vmap` they cannot."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
