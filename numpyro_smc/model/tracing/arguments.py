"""Calls a model with its arguments in the form that it was written for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.model.tracing.data import as_arrays, as_numbers

Result = TypeVar("Result")
# JAX raises these when Python or NumPy asks for the value of something that is being traced.
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Indexable(np.ndarray):
    """A NumPy array that a traced index can read. Until then, arithmetic stays in double precision."""

    def __getitem__(self, index: Any) -> Any:
        if is_concrete(index):
            return super().__getitem__(index)
        return as_numbers(np.asarray(self), "An array that the model indexes")[index]


def _indexable(tree: Any) -> Any:
    """The containers in a tree as arrays that the step can index by its time, which NumPy's own cannot."""
    return jax.tree.map(
        lambda leaf: leaf.view(_Indexable) if isinstance(leaf, np.ndarray) else leaf, as_arrays(tree)
    )


def _needs_values(error: Exception) -> bool:
    is_from_pandas = type(error).__name__ == "InvalidIndexError"
    return isinstance(error, _NEEDS_VALUES) or is_from_pandas


def with_usable_arguments(run: Callable[[functools.partial], Result], call: functools.partial) -> Result:
    """Return `run(call)`. If that fails, try again with an array for each container among the arguments.

    A model may be written for the containers, as in `table["y"]`, or for arrays, as in `y[t]`.
    """
    try:
        return run(call)
    except ModelError:
        raise
    except Exception as error:  # the user's code may raise anything
        try:
            args, kwargs = _indexable((call.args, call.keywords))
            return run(functools.partial(call.func, *args, **kwargs))
        except ModelError as refusal:
            raise refusal from None
        except Exception as second:
            if _needs_values(error) and _needs_values(second):
                raise ModelError(
                    "Python or NumPy needs the value of a site, the carry or an input, which JAX is tracing; "
                    "the error above shows where. Index only arrays made by jnp.asarray, use jnp in place of "
                    "np and math, and jnp.where in place of `if`. A gap needs no `if`: observe the NaN."
                ) from second
        if "string indexing" in str(error):
            error.add_note("A table in a scan's inputs is one array. For rows by name, pass dict(table).")
        raise
