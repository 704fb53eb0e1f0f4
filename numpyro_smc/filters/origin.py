"""How a result came about, so that its model can be read again, with more rows or more labels."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.readings import copied
from numpyro_smc.model.tracing.identity import SameObject

if TYPE_CHECKING:
    from numpyro_smc.filters.handler import Filter

Arguments = tuple[tuple[Any, ...], dict[str, Any]]  # the `args` and `kwargs` of a model
_UNPICKLABLE = (pickle.PickleError, AttributeError, ImportError, TypeError, ValueError)


class Origin(SameObject):
    """The model function, as `value`, with the `filter` that ran it and its `arguments` if they are known.

    Two are equal if their functions are, so compiled code may hand back that of an earlier call. Whatever is
    read from one must therefore be checked against the result's own model.
    """

    def __init__(
        self, function: Callable[..., Any], pf: "Filter", arguments: Arguments | None = None
    ) -> None:
        super().__init__(function)
        # A traced value must not outlive its trace.
        params = {name: value for name, value in pf.params.items() if is_concrete(value)}
        self.filter = pf.replace(params=params)
        self.arguments = copied(arguments) if is_concrete(arguments) else None

    def pickled(self) -> "PickledOrigin | None":
        """Return what a pickle keeps, or None if the model cannot be pickled, as a lambda cannot."""
        try:
            return PickledOrigin(pickle.dumps(self.filter))
        except _UNPICKLABLE:
            return None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass(frozen=True)
class PickledOrigin:
    """A filter that stays pickled until it is needed, so that a result opens where its model is unknown."""

    pickled: bytes
    arguments = None

    @property
    def filter(self) -> "Filter | None":
        """The filter, or None if its model cannot be found."""
        try:
            return pickle.loads(self.pickled)
        except _UNPICKLABLE:
            return None


def filter_of(origin: Origin | PickledOrigin | None) -> "Filter":
    """Return the filter with its model, for a prediction, or raise if a pickle has lost it."""
    pf = None if origin is None else origin.filter
    if pf is None:
        raise ValueError(
            "Predictions need the model, and this pickled result cannot find it. Define the model at the top "
            "level of a module, under the name that it had, or run the filter again."
        )
    return pf
