"""What results offer to the smoothers, the modes, the forecasts and the exports.

Every filter for a scan returns a `Result`. One with particles is smoothed by the algorithms of
`smoothing/`. One without them is a `ClosedForm` too, and is asked for the answers.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.collapse import check_collapse, unless_collapsed
from numpyro_smc.filters.own_shapes import in_own_shapes
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.resuming.ending import Ending, ending_of, whole_model
from numpyro_smc.model.state_space import StateSpace


class HoldsModel:
    """A result that remembers its model, in the fields `_model` and `_function`."""

    _model: Any  # a `StateSpace`, or in a pickled result its `Ending`
    _function: Any = None  # an `Origin`

    @property
    def model(self) -> StateSpace:
        """The model with its data. A pickled result has none."""
        return whole_model(self._model, "This")

    @property
    def has_model(self) -> bool:
        """False for a pickled result."""
        return isinstance(self._model, StateSpace)

    @property
    def fixed_params(self) -> Sites:
        """The values that the model was given, which a pickle keeps."""
        return getattr(self._model, "params", {})

    @property
    def own_layout(self) -> Any:
        """Where the model's own sites lie among its steps, if it had to be put in time order."""
        if self.has_model:
            return self._model.program.form and self._model.program.form.layout
        return getattr(self._model, "layout", None)

    @property
    def origin(self) -> Any:
        """The model function, the filter and the arguments behind this result, as far as they are known."""
        return self._function

    def with_model(self, model: StateSpace | None) -> Self:
        """A copy that holds another model, or none."""
        return replace(self, _model=model)  # type: ignore[type-var]

    def ending(self) -> Ending:
        """What `resume` needs to know of the model."""
        return ending_of(self._model)


class Contents(NamedTuple):
    """What an export stores of a filter's or smoother's result, beside its summaries."""

    timed: Collection[str]  # the sites that have a time axis
    clouds: Mapping[str, Any] = {}  # by site: (T, N, ...)
    covariances: Mapping[str, Any] = {}  # by site: (T, *shape, *shape)
    arrays: Mapping[str, tuple[tuple[str, ...], Array]] = {}  # by name: dimensions and values
    probabilities: Mapping[str, Any] = {}  # by discrete site: (T, *shape, K)


class Marginals(ABC):
    """A distribution for each step, from a filter or a smoother. Summaries are dicts by site."""

    filtered: Any  # the filter's `Result`

    def __init_subclass__(cls) -> None:
        # A subclass works on the sites of the steps, and users get the model's own.
        for name in vars(cls).keys() & {"mean", "std", "quantile", "probabilities"}:
            setattr(cls, name, unless_collapsed(in_own_shapes(vars(cls)[name])))

    @abstractmethod
    def mean(self) -> dict[str, Array]:
        """The mean: `{site: (T, ...)}`."""

    @abstractmethod
    def std(self) -> dict[str, Array]:
        """The standard deviation: `{site: (T, ...)}`."""

    @abstractmethod
    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""

    def contents(self) -> Contents:
        """What else to export."""
        return Contents(self.filtered.mean().keys())

    def collapse(self, row: int | None = None) -> str | None:
        """Why the distribution of this row, or by default of any, rests on about one particle, if it does."""
        return None


class Result(Marginals, HoldsModel):
    """What a filter for a scan returns: a frozen dataclass that is registered as a pytree."""

    log_likelihood: Array
    step_log_likelihood: Array  # (T,)

    @property
    def filtered(self) -> Self:
        """This result itself, so that it can stand wherever a smoother's can."""
        return self

    @property
    def is_resumed(self) -> bool:
        """Whether it covers only the later rows of a series."""
        return False

    @property
    def angles(self) -> tuple[str, ...]:
        """The sites with circular support."""
        return self.model.program.angles if self.has_model else ()

    @property
    def has_history(self) -> bool:
        """Whether all that smoothing needs was kept."""
        return True

    @property
    def has_filtering(self) -> bool:
        """Whether `mean`, `std`, `quantile` and `step_log_likelihood` work."""
        return True

    @property
    def num_steps(self) -> int:
        """T, the number of rows."""
        return jnp.shape(self.step_log_likelihood)[-1]

    @property
    def has_paths(self) -> bool:
        """Whether `draw_paths` works."""
        return True

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The `"algorithm"` and its settings, as plain values."""

    @abstractmethod
    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        """Whole paths (S, T, ...): `ancestral_sample`, and for a `ClosedForm` also `backward_sample`."""

    @abstractmethod
    def draw_last(self, key: Array, num_samples: int) -> State:
        """Equally weighted draws (S, ...) of the state after the last row. It is called under `jit`."""

    def coalescence(self) -> str | None:
        """Why the paths of `draw_paths` would share one particle at some step, if they would."""
        return None

    def draw_parameters(self, key: Array, num_samples: int) -> Sites:
        """Draws (S, ...) of the parameters that the filter learnt, given all the data."""
        return {}

    def check(self, caller: str, *, needs_model: bool = True, needs_history: bool = True) -> None:
        """Raise unless `caller` can work from this result."""
        if needs_model:
            whole_model(self._model, caller)
        if needs_history:
            self._check_has_history(caller)
        if self.step_log_likelihood.ndim != 1:
            raise ValueError(f"{caller} takes one result, not a batch. Apply it with jax.vmap.")
        if is_concrete(self.step_log_likelihood) and (cause := self._failure()):
            raise ValueError(f"{caller} has nothing to work from: {cause}.")

    def _check_has_history(self, caller: str) -> None:
        if not self.has_history:
            raise ValueError(
                f"{caller} needs every cloud, but the filter had store_history=False, which keeps only each "
                "step's mean and std, and the last cloud. Run it again with store_history=True."
            )

    def _failure(self) -> str | None:
        if np.isfinite(self.log_likelihood):
            return None
        step = np.isfinite(self.step_log_likelihood).argmin()
        return f"the filter failed at step {step}. Check the data and the parameters"

    def check_ancestry(self, caller: str) -> None:
        """Raise unless there are particles whose lines of ancestors are paths of the model."""
        raise TypeError(
            f"{caller} needs particles. For a {self.describe()['algorithm']}, use smc.forward_backward and "
            "ps_map."
        )

    def with_origin(self, origin: Any) -> Self:
        """A copy with another `origin`. Pass None to compiled code, which would be keyed on it."""
        return replace(self, _function=origin)  # type: ignore[type-var]


class ClosedForm(Marginals):
    """Marginals that need no particles. A filter's result and its `smoothed()` are both such."""

    @abstractmethod
    def smoothed(self) -> "ClosedForm":
        """`forward_backward`: the marginals given all the data."""

    @abstractmethod
    def mode(self) -> Sites:
        """`pf_map`; or for smoothed marginals `ps_map`, which includes the initial state."""

    @abstractmethod
    def log_density(self, t: int | Array | None, points: Sites) -> Array:
        """`marginal_log_density`, (P,), at points (P, ...) of `density_sites`. None is the initial state."""

    def density_sites(self, initial: bool) -> list[str]:
        """The sites over which a step's density is joint, or the initial state's."""
        model = self.filtered.model
        return list(model.drawn if initial else model.scored_coordinates)

    def best_path(self, caller: str) -> Sites:
        """What `caller`, `"viterbi"` or `"endpoint_map"`, returns. By default it is refused."""
        return self.filtered.check_ancestry(caller)


class Smoothed(ClosedForm):
    """What the `smoothed()` of a filter's result gives."""

    @property
    def log_likelihood(self) -> Array:
        """The filter's log-likelihood."""
        return self.filtered.log_likelihood

    def smoothed(self) -> Self:
        """This result itself."""
        return self


def checked(filtered: Any, caller: str, **needs: bool) -> Result:
    """`filtered`, if it is a filter's result from which `caller` can work."""
    if not isinstance(filtered, Result):
        raise TypeError(f"{caller} needs the result of a filter's `run`, not {type(filtered).__name__}.")
    filtered.check(caller, **needs)
    if caller == "forecast":
        check_collapse(filtered, caller, row=-1)
    return filtered


def checked_levels(q: ArrayLike) -> Array:
    """The levels of quantiles, as floats."""
    if is_concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError(f"Quantile levels must lie in [0, 1], not {q}.")
    return jnp.asarray(q, float)
