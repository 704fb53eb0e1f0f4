"""Tells when a model and its arguments are certainly as they were, so that tracing can be skipped.

A function can read closures, globals and mutable arrays, so its identity says too little. The
fingerprint covers all that it can reach. Where that cannot be established there is no
fingerprint, and the model is traced again: that costs milliseconds, and never a compilation.
"""

import dis
import functools
import hashlib
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.primitives import Messenger

from numpyro_smc._private import validation_is_on
from numpyro_smc.model.graph import SameObject
from numpyro_smc.particles.streams import generator

_PURE_PACKAGES = {"builtins", "functools", "jax", "math", "numpy", "numpyro", "numpyro_smc", "operator"}
_IMPURE_BUILTINS = {"__import__", "eval", "exec", "getattr", "globals", "input", "open", "vars"}
_IMPURE_IN_NUMPY = {"fromfile", "genfromtxt", "load", "loadtxt", "memmap", "random"}
_MAX_OBJECTS = 2000


class _Unknown(Exception):
    """Something that the model can reach may change without our seeing it."""


def fingerprint(value: Any) -> Hashable | None:
    """A key that changes whenever tracing `value` could give another result, or None."""
    try:
        return (
            _Walk().visit(value),
            jax.dtypes.canonicalize_dtype(float),
            validation_is_on(),
            generator(),
            jax.sharding.get_abstract_mesh(),
        )
    except (_Unknown, RecursionError):
        return None


def _is_pure(module: str | None) -> bool:
    package, _, rest = (module or "").partition(".")
    return package in _PURE_PACKAGES and not (package == "numpy" and rest.startswith("random"))


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that the code names. An import statement counts as `__import__`."""
    imports = {"__import__" for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"}
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(imports, *inner)


class _Walk:
    def __init__(self) -> None:
        self.seen: dict[SameObject, int] = {}

    def visit(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, complex, str, bytes, range):
            return kind, repr(value)
        if SameObject(value) in self.seen:
            return self.seen[SameObject(value)]
        self.seen[SameObject(value)] = len(self.seen)
        if len(self.seen) > _MAX_OBJECTS or isinstance(value, jax.core.Tracer):
            raise _Unknown
        if isinstance(value, jax.Array):
            return SameObject(value)
        if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
        if kind in (tuple, list, frozenset):
            return kind, *map(self.visit, value)
        if kind is dict:
            return kind, self.visit(list(value.items()))
        if kind is functools.partial:
            return kind, self.visit([value.func, value.args, value.keywords])
        if kind is types.FunctionType:
            return value.__code__, self.visit(self.reachable_from(value))
        if isinstance(value, Messenger | Distribution | Constraint) and _is_pure(kind.__module__):
            return kind, self.visit(vars(value))
        if kind is types.ModuleType and _is_pure(value.__name__):
            return value
        module, name = getattr(value, "__module__", None), getattr(value, "__name__", "")
        if _is_pure(module) and getattr(sys.modules.get(module or ""), name, None) is value:
            return SameObject(value)
        raise _Unknown

    def reachable_from(self, function: types.FunctionType) -> list[Any]:
        try:
            closure = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:
            raise _Unknown from None
        if function.__name__ in _IMPURE_IN_NUMPY:
            raise _Unknown
        if _is_pure(function.__globals__.get("__name__")):
            return closure
        names = _names_in(function.__code__)
        used = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
        reads_numpy = any(item is np for item in [*closure, *used.values()])
        if names & _IMPURE_BUILTINS or (reads_numpy and names & _IMPURE_IN_NUMPY):
            raise _Unknown
        return [closure, used, function.__defaults__, function.__kwdefaults__, vars(function)]
