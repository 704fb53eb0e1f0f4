"""Programs that Python calls again and again, and the threads that compile and run them side by side."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from numpyro_smc._private import is_being_traced, trace_settings

_THREAD_NAME = "numpyro_smc"
_MAX_THREADS = 8  # More would only wait for Python's lock.
# On JAX 0.10 the earlier code generator compiles in half the time. Later versions have only one.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_BRIEF_OPTIONS = {"xla_backend_optimization_level": 0}

Brevity = bool | Callable[..., bool]
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Compiled:
    """A function under `jax.jit`, with options that only an outermost call may have.

    :param is_brief: whether it runs for so short a time that optimising its code would not pay, or the
        function that tells this from the arguments.
    """

    def __init__(self, function: Callable[..., Any], static: Sequence[str], is_brief: Brevity) -> None:
        jit = functools.partial(jax.jit, function, static_argnames=static)
        self._nested = jit()
        self._optimised = jit(compiler_options=_OPTIONS)
        self._brief = jit(compiler_options=_OPTIONS | _BRIEF_OPTIONS)
        self._is_brief = is_brief if callable(is_brief) else lambda *_: is_brief

    def __call__(self, *args: Any) -> Any:
        return (self._nested if is_being_traced() else self._outermost(args))(*args)

    def ahead(self, *args: Any) -> Any:
        """Begin to compile for arguments of these types in another thread, and return the result's types."""
        lowered = self._outermost(args).lower(*args)
        _threads().submit(lowered.compile)
        return jax.tree.map(lambda kind: jax.ShapeDtypeStruct(kind.shape, kind.dtype), lowered.out_info)

    def side_by_side(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Return the results as NumPy arrays, for several sets of arguments that have the same types."""
        if len(calls) > 1 and not is_being_traced():
            self.ahead(*calls[0])
        return side_by_side(lambda args: jax.device_get(self(*args)), calls)

    def _outermost(self, args: tuple[Any, ...]) -> Any:
        return self._brief if self._is_brief(*args) else self._optimised


def compiled(*static: str, is_brief: Brevity = False) -> Callable[[Callable[..., Any]], Compiled]:
    """Return a decorator that makes a `Compiled`, with the arguments of these names static."""
    return lambda function: Compiled(function, static, is_brief)


def num_threads() -> int:
    """Return how many calls of compiled code can run side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MAX_THREADS) if jax.default_backend() == "cpu" else 1


def side_by_side(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Call a function on each item, in threads. It must call only code that has been traced already."""
    # If all the threads waited for further threads, none would be left to do the work.
    is_nested = threading.current_thread().name.startswith(_THREAD_NAME)
    is_alone = len(items) < 2 or num_threads() < 2 or is_nested or is_being_traced()
    # JAX's context managers, such as `enable_x64`, hold for one thread alone.
    if is_alone or trace_settings() != _threads().submit(trace_settings).result():
        return [function(item) for item in items]
    return list(_threads().map(function, items))


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(num_threads(), 2), _THREAD_NAME)
