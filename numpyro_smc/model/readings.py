"""The data as a run saw it, kept apart from arrays that their owner may refill afterwards."""

import collections
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.identity import is_key

# A kernel may serve any number of runs, and must not hold the data of them all.
_MOST_READINGS = 64


def copied(value: Any) -> Any:
    """Copy each array, table, list and dict in a model's arguments. Dicts keep their order."""
    if isinstance(value, np.ndarray) or (hasattr(value, "to_numpy") and hasattr(value, "copy")):
        return value.copy()
    if type(value) is dict:
        return {key: copied(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(copied, value))
    if jax.tree_util.all_leaves([value]):
        return value
    return jax.tree.map(copied, value, is_leaf=lambda part: part is not value)


@dataclass(frozen=True)
class Reading:
    """A model as a chain read it."""

    given: tuple[Any, Any]  # (args, kwargs), the caller's own objects
    arguments: tuple[Any, Any]  # a copy of them
    model: StateSpace | None  # it also has the data that the function closes over; None after pickling

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}


class Readings:
    """A kernel's latest readings. `MCMC` keeps only references to its arguments, and no copy."""

    def __init__(self) -> None:
        self._kept: collections.deque[Reading] = collections.deque(maxlen=_MOST_READINGS)

    def keep(self, args: Any, kwargs: Mapping[str, Any] | None, model: StateSpace) -> None:
        """Remember that `model` was read from these arguments, unless its numbers are being traced."""
        if is_concrete((args, kwargs, model)):
            self._kept.append(Reading((args, kwargs), copied((args, kwargs)), model))

    def was_refilled(self, args: Any, kwargs: Mapping[str, Any], model: StateSpace) -> bool:
        """Whether these very arguments gave other numbers than those of `model` when they were last read."""
        last = self.find(args, kwargs)
        if last is None or last.model is None or not is_concrete(model):
            return False
        if last.model.program != model.program:
            return True
        pairs = zip(last.model.constants, model.constants, strict=True)
        return not all(is_key(old) or np.array_equal(old, new, equal_nan=True) for old, new in pairs)

    def find(self, args: Any, kwargs: Mapping[str, Any]) -> Reading | None:
        """The reading of the `MCMC.run` that has these very arguments, if it is still known."""
        # Each run has a dict of its own, which identifies it.
        for reading in reversed(self._kept):
            _, given_kwargs = reading.given
            if given_kwargs is kwargs:
                return reading
        # A run that follows `warmup` reuses the code compiled for that, and so has no reading of its own.
        wanted = _identities((args, kwargs))
        for reading in reversed(self._kept):
            if _identities(reading.given) == wanted:
                return reading
        return None


def _identities(arguments: Any) -> list[tuple[Any, int]]:
    return [(path, id(leaf)) for path, leaf in jax.tree.leaves_with_path(arguments)]
