"""How a result came about, so that its model can be read again, with more rows or more labels."""

import pickle
from collections.abc import Callable
from typing import Any

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.handler import Filter
from numpyro_smc.model.readings import copied
from numpyro_smc.model.resuming.continuation import ModelFunction

_UNPICKLABLE = (pickle.PickleError, AttributeError, ImportError, TypeError, ValueError)


class Origin(ModelFunction):
    """The model function with the filter that ran it, and the `arguments` (args, kwargs) if they are known.

    Two are equal if their functions are, so compiled code may hand back an earlier call's. Whatever is read
    from one must be checked against the result's own model.
    """

    def __init__(self, function: Callable[..., Any], pf: Filter, arguments: Any = None) -> None:
        super().__init__(function)
        # A traced value must not outlive its trace.
        params = {name: value for name, value in pf.params.items() if is_concrete(value)}
        self.filter = pf.with_options(params=params, reference=None)
        self.arguments = copied(arguments) if is_concrete(arguments) else None

    def __reduce__(self) -> Any:
        try:
            return PickledOrigin, (pickle.dumps(self.filter),)
        except _UNPICKLABLE:
            return super().__reduce__()


class PickledOrigin:
    """The filter stays pickled until it is needed, so that a result opens where its model is not defined."""

    arguments = None

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    @property
    def filter(self) -> Filter | None:
        try:
            return pickle.loads(self.pickled)
        except _UNPICKLABLE:
            return None
