"""The public boundary for results: what a user may call on the `Marginals` that an algorithm computed.

`present` wraps marginals in a result, and `marginals_of` or `checked` takes them out again. On the way out,
and nowhere else, sites get the model's own names and shapes, and a summary of a collapsed cloud is refused.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.marginals import STATIC, Filtered, Marginals
from numpyro_smc.filters.origin import Origin, PickledOrigin
from numpyro_smc.filters.own_shapes import in_own_shapes, own_modes
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.resuming.ending import Ending, whole_model
from numpyro_smc.model.state_space import StateSpace

Value = TypeVar("Value")
HeldModel = StateSpace | Ending | None  # A pickle keeps the `Ending`, or of a batch nothing.
_RESULT_CLASSES: dict[type, type] = {}  # by the class of the marginals that they show


class HoldsModel:
    """Base class of all results that remember their model and how they came about."""

    _model: HeldModel
    _origin: Origin | PickledOrigin | None = None

    @property
    def model(self) -> StateSpace:
        """The model with its data, as it was read. A pickled result has none."""
        return whole_model(self._model, "This")

    @property
    def fixed_params(self) -> Sites:
        """The values that the model was given in `params=`. A pickle keeps them."""
        return {} if self._model is None else self._model.params


class Shown(Generic[Value]):
    """An attribute of a result that is the attribute of the same name of its marginals."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "Summaries | None", owner: type) -> Value:
        return self if result is None else getattr(marginals_of(result), self.name)  # type: ignore[return-value]

    def __set__(self, result: "Summaries", value: Value) -> None:
        raise AttributeError("A result cannot be changed.")


@dataclass(frozen=True, repr=False)
class Summaries:
    """Base class of the results of filters and smoothers. Each is an immutable pytree.

    A subclass names the marginals that it shows, as in `class FilterResult(Result, shows=ParticleRun)`.
    """

    _marginals: Any

    def __init_subclass__(cls, shows: type[Marginals] | None = None) -> None:
        if shows is not None:
            _RESULT_CLASSES[shows] = cls
            jax.tree_util.register_dataclass(cls)

    def mean(self) -> dict[str, Array]:
        """Return the mean of each site at each row, as `{site: (T, ...)}`.

        Like all summaries, it raises `ModelError` if some row would rest on about one particle. An angle gets
        its circular mean.
        """
        return self._own(self._judged("mean").mean())

    def std(self) -> dict[str, Array]:
        """Return the standard deviations, as `{site: (T, ...)}`. That of an angle is circular."""
        return self._own(self._judged("std").std())

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Return the quantiles: `{site: (T, ...)}` for one level, and `{site: (T, Q, ...)}` for Q levels.

        Those of an angle lie around its mean, so that they stay in order, and may leave [-pi, pi].
        """
        return self._own(self._judged("quantile").quantile(checked_levels(q)), further_axis=1)

    def _judged(self, summary: str) -> Marginals:
        marginals = marginals_of(self)
        marginals.filtered.check_is_online(summary)
        check_collapse(marginals, f"{summary}()")
        return marginals

    def _own(self, sites: Sites, further_axis: int | None = None) -> dict[str, Array]:
        return in_own_shapes(marginals_of(self).filtered.model, sites, further_axis)


@dataclass(frozen=True, repr=False)
class Result(Summaries, HoldsModel):
    """What a filter's `run` and `resume` return. Row t is given the data up to row t.

    :ivar log_likelihood: log p(data), or the log of its estimate.
    :ivar num_steps: T, the number of rows.
    :ivar is_resumed: whether the result covers only the later rows of a series.
    """

    _origin: Origin | PickledOrigin | None = field(default=None, metadata=STATIC)
    log_likelihood = Shown[Array]()
    num_steps = Shown[int]()
    is_resumed = Shown[bool]()

    @property
    def _model(self) -> HeldModel:  # type: ignore[override]
        return self._marginals.model

    @property
    def step_log_likelihood(self) -> Array:
        """The terms (T,) of the log-likelihood: log p(row t | earlier rows)."""
        self._marginals.check_is_online("step_log_likelihood")
        return self._marginals.step_log_likelihood

    @property
    def filtered(self) -> Self:
        """This result itself, so that it can stand wherever a smoother's can."""
        return self

    @property
    def angles(self) -> tuple[str, ...]:
        """The sites with circular support."""
        return self._marginals.circular_sites()

    def describe(self) -> dict[str, Any]:
        """Return the `"algorithm"` and its options, as plain values."""
        return self._marginals.describe()

    def draw_paths(self, rng_key: Array, num_samples: int) -> dict[str, Array]:
        """Draw S paths (S, T, ...) as `smc.ancestral_sample` does, however much of them is shared."""
        whole_model(self._model, "draw_paths")
        return self._own(self._marginals.draw_paths(rng_key, num_samples))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._marginals.algorithm}, steps={self.num_steps}, "
            f"log_likelihood={self.log_likelihood})"
        )


@dataclass(frozen=True, repr=False)
class Smoothing(Summaries):
    """What a smoother returns. Its summaries include the initial-state sites, which have no time axis.

    :ivar filtered: the filter's result that was smoothed.
    """

    filtered: Result

    @property
    def log_likelihood(self) -> Array:
        """The filter's log-likelihood."""
        return self.filtered.log_likelihood

    def __repr__(self) -> str:
        return f"{type(self).__name__}(of {self.filtered!r})"


jax.tree_util.register_dataclass(Result)
jax.tree_util.register_dataclass(Smoothing)


class ClosedFormSummaries(Summaries):
    """What the results of the filters without particles have in common."""

    def mode(self) -> dict[str, Array]:
        """Return the mode of each row, as `smc.pf_map` does for a filter and `smc.ps_map` for a smoother."""
        marginals = marginals_of(self)
        return own_modes(marginals.filtered.model, marginals.mode())

    def smoothed(self) -> Summaries:
        """Return each row's distribution given all the data, as `smc.forward_backward` does."""
        if not isinstance(self, Result):
            return self
        whole_model(self._model, "smoothed")
        return present_smoothed(self._marginals.smoothed(), self)


def present(filtered: Filtered, origin: Origin | PickledOrigin | None = None) -> Any:
    """Return the `Result` that shows a filter's run to the user."""
    return _RESULT_CLASSES.get(type(filtered), Result)(filtered, origin)


def present_smoothed(marginals: Marginals, filtered: Result) -> Any:
    """Return the `Smoothing` that shows a smoother's marginals. The run is kept once, in `filtered`."""
    alone = replace(marginals, filtered=None)  # type: ignore[type-var]
    return _RESULT_CLASSES.get(type(marginals), Smoothing)(alone, filtered)


def marginals_of(result: Summaries) -> Any:
    """Return the `Marginals` behind the result of a filter or a smoother."""
    if isinstance(result, Smoothing):
        return replace(result._marginals, filtered=result.filtered._marginals)
    return result._marginals


def checked(result: object, caller: str, **needs: bool) -> Filtered:
    """Return the run behind a user's argument, if it is a filter's result from which `caller` can work."""
    if not isinstance(result, Result):
        raise TypeError(f"{caller} needs the result of a filter's `run`, not {type(result).__name__}.")
    result._marginals.check(caller, **needs)
    return result._marginals


def held_model(result: HoldsModel) -> HeldModel:
    """Return a result's model, or what a pickle has kept of it."""
    return result._model


def origin_of(result: HoldsModel) -> Origin | PickledOrigin | None:
    """Return the model function, the filter and the arguments behind a result, as far as they are known."""
    return result._origin


def checked_levels(q: ArrayLike) -> Array:
    """Return the levels of quantiles as floats, or raise if they are no probabilities."""
    if is_concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError(f"Quantile levels must lie in [0, 1], not {q}.")
    return jnp.asarray(q, float)
