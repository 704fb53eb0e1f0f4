"""The unbiased filters that a model's graph allows."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax

from numpyro_smc.errors import MISSING_DERIVATIVE, ModelError
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.discrete.discrete_filter import DiscreteFilter
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.kalman.gaussian_filter import GaussianFilter
from numpyro_smc.filters.particle.rao_blackwellized import RaoBlackwellizedPF
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.series import SeriesFilter
from numpyro_smc.filters.twisted.handler import TwistedPF
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES, linearity_of
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import Describer, labels
from numpyro_smc.proposals import Laplace
from numpyro_smc.tracking.inference.rbmcda import RBMCDA

_FILTERS = {
    one.__name__: one for one in (GaussianFilter, DiscreteFilter, TwistedPF, RaoBlackwellizedPF, SIR, RBMCDA)
}
NUM_TWISTED = 16  # particles with which the twisted filter is tried
_MAX_FITTED = 128  # elements of a step's states and carry. The twisted filter's cost grows as their cube.
_MAX_PROPOSED = 8  # elements. `Laplace()` factors such a matrix for every particle, many times a step.
_MAX_SUBSETS = 64
# Costs, in steps of one scalar particle of the bootstrap filter.
_FREE_ELEMENTS = 8  # of a state and its noise. More than these count as further particles.
_FIT_COST = 100  # of one step of a search for the mode
_FIT_COST_OF_CUBE = 0.2  # and further, for each unit of the cube of the fitted size
_PROPOSAL_COST = 6
_MARGINALIZED_COST = 3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Choice:
    """A filter as plain values, which a chain's state can keep."""

    name: str
    num_particles: int | None = None  # for each series. None if it is exact.
    by_series: bool = False
    marginalize: tuple[str, ...] = ()
    has_proposal: bool = False
    num_fits: int = 1  # of the twisted filter

    def plain(self) -> Filter:
        """The filter of one series, with no model."""
        options: dict[str, Any] = {"marginalize": self.marginalize} if self.marginalize else {}
        options |= {"num_particles": self.num_particles} if self.num_particles else {}
        options |= {"proposal": Laplace()} if self.has_proposal else {}
        options |= {"num_fits": self.num_fits} if self.name == "TwistedPF" else {}
        return _FILTERS[self.name](**options)

    def filter(self, like: Filter | None = None) -> Any:
        """The filter, with the model and the parameters of `like`."""
        pf: Any = (
            self.plain() if like is None else self.plain().for_model(like.fn, like.params, like.initial_state)
        )
        return SeriesFilter(pf) if self.by_series else pf

    def engine(self, model: StateSpace) -> Algorithm:
        """For a model that was read with `DESCRIBERS`."""
        return self.filter().engine(model)

    def as_tried(self) -> "Choice":
        """A filter that is good enough to find a chain's start, and that the pilot has compiled."""
        is_cheap = self.name == "TwistedPF" and self.num_fits == 1
        return replace(self, num_particles=NUM_TWISTED) if is_cheap else self

    def __str__(self) -> str:
        options = [f"num_particles={self.num_particles}"] if self.num_particles else []
        options += [f"marginalize={list(self.marginalize)}"] if self.marginalize else []
        options += ["proposal=Laplace()"] if self.has_proposal else []
        options += [f"num_fits={self.num_fits}"] if self.num_fits > 1 else []
        return f"{self.name}({', '.join(options)})" + " for each series" * self.by_series


def _optional(describer: Describer) -> Describer:
    """A distribution of the user's own may fail in any way when asked for more than draws and densities."""

    def describe(*arguments: Any) -> None:
        with contextlib.suppress(AssertionError, AttributeError, TypeError, ValueError):
            describer(*arguments)

    return describe


_SAMPLES = (
    Choice("GaussianFilter"),
    Choice("DiscreteFilter"),
    Choice("TwistedPF", 1),
    Choice("SIR", 1, has_proposal=True),
)
DESCRIBERS = tuple(map(_optional, dict.fromkeys(d for one in _SAMPLES for d in one.plain().describers)))


def _size(model: StateSpace, wanted: list[Label]) -> int:
    graph = model.program.graph
    return sum(graph.type_at(node).size for node in graph.nodes(wanted))


def fitted_size(model: StateSpace) -> int:
    """The number of elements in a step's states and in the random part of its carry."""
    return _size(model, [*labels("value", model.states), *labels("carry", model.structure.random_leaves)])


def work_of_step(choice: Choice, model: StateSpace) -> float:
    """The cost of one step of one series, in steps of one scalar particle of the bootstrap filter."""
    size = fitted_size(model)
    cloud = (choice.num_particles or 1) * max(size / _FREE_ELEMENTS, 1)
    if choice.name == "TwistedPF":
        return choice.num_fits * (cloud + _FIT_COST + size**3 * _FIT_COST_OF_CUBE)
    if choice.has_proposal:
        return cloud * _PROPOSAL_COST
    return cloud * _MARGINALIZED_COST if choice.marginalize else cloud


def _is_linear(model: StateSpace, sites: tuple[str, ...] | None) -> bool:
    try:
        return not linearity_of(model, sites).flaws
    except ModelError:
        return False


def _is_valid(choice: Choice, model: StateSpace) -> bool:
    try:
        choice.plain().check(model)
        if not choice.has_proposal:
            return True
        proposed = Laplace().proposed_sites(model.program).sites
        return 0 < _size(model, labels("value", proposed)) <= _MAX_PROPOSED
    except ModelError:
        return False


def can_run(choice: Choice, model: StateSpace) -> bool:
    """Whether the model has the derivatives that the filter needs. That takes a trace, but no numbers."""
    unknown = {name: model.type_of(name) for name, value in model.params.items() if value is None}
    try:
        jax.eval_shape(choice.engine(model).log_likelihood, model.given(unknown), jax.random.key(0))
    except MISSING_DERIVATIVE:
        return False
    return True


def _conceivable(model: StateSpace, by_series: bool) -> Iterator[Choice]:
    program = model.program
    if _is_linear(model, None):
        yield Choice("GaussianFilter", None, by_series)
    yield Choice("DiscreteFilter", None, by_series)
    if fitted_size(model) <= _MAX_FITTED:
        yield Choice("TwistedPF", 1, by_series)
    gaussian = [name for name in program.names("step", "latent") if program[name].family in GAUSSIAN_FAMILIES]
    subsets = (
        part for size in range(len(gaussian), 0, -1) for part in itertools.combinations(gaussian, size)
    )
    if sites := next(
        (part for part in itertools.islice(subsets, _MAX_SUBSETS) if _is_linear(model, part)), ()
    ):
        yield Choice("RaoBlackwellizedPF", 1, by_series, sites)
    yield Choice("SIR", 1, by_series)
    yield Choice("SIR", 1, by_series, has_proposal=True)


def candidates(model: StateSpace) -> list[Choice]:
    """An exact filter alone, or else those with particles, one each, the most promising first.

    The model needs no numbers: its parameters may be None. It raises if no filter is valid.
    """
    if model.program.tracking is not None:
        Choice("RBMCDA", 1).plain().check(model)
        return [Choice("RBMCDA", 1)]
    one = one_series(model, 0)
    found = []
    for choice in (each for each in _conceivable(one, num_series(model) > 1) if _is_valid(each, one)):
        if choice.num_particles is None:
            return [choice]
        found.append(choice)
    if not found:
        Choice("SIR", 1).plain().check(model)
    return found
