"""The unbiased algorithms that a model's graph allows, and what a step of each costs."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax

from numpyro_smc.errors import MISSING_DERIVATIVE, ModelError
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.discrete.bounded_sum import table_size
from numpyro_smc.filters.discrete.discrete_filter import DiscreteFilter, Forward
from numpyro_smc.filters.discrete.layout import size_of
from numpyro_smc.filters.handler import Filter, with_algorithm
from numpyro_smc.filters.kalman.gaussian_filter import GaussianFilter, Kalman
from numpyro_smc.filters.particle.algorithm import ImportanceSampling, ParticleAlgorithm
from numpyro_smc.filters.particle.bounded import Bounded, BoundedPF
from numpyro_smc.filters.particle.mixtures import OPTIMAL
from numpyro_smc.filters.particle.rao_blackwellized import RaoBlackwellized, RaoBlackwellizedPF, Switching
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.particle.summing import summed_sites
from numpyro_smc.filters.series import apart, of_one_series
from numpyro_smc.filters.twisted.handler import Twisted, TwistedPF
from numpyro_smc.filters.twisted.mending import Mended
from numpyro_smc.filters.twisted.noise import tilted_sites
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES, linearity_of
from numpyro_smc.model.series import one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import Describer, labels
from numpyro_smc.proposals import Laplace
from numpyro_smc.tracking.inference.algorithm import DataAssociation, tracker_for
from numpyro_smc.tracking.inference.rbmcda import RBMCDA

NUM_TWISTED = 16  # particles with which the twisted filter is tried
_NUM_TILTED = 64  # the same for counts, whose draws a fit can shift but not narrow
_PARENTS_OF_REGIMES = 16  # the same for a switching model, before each has a child for every regime
_NUM_BEYOND_BOUND = 16  # and for the paths that pass the bound of a sum, which is set to make them rare
LEAST_BOUND = 12
MAX_TABLE = 20_000  # entries in one step of a bounded sum, which then costs as much as a large cloud
_MAX_FITTED = 128  # elements of a step's states and carry. The twisted filter's cost grows as their cube.
_MAX_PROPOSED = 8  # elements. `Laplace()` factors such a matrix for every particle, many times a step.
_MAX_SUBSETS = 64  # of the Gaussian sites, that are tried for marginalising
# Costs, in steps of one scalar particle of the bootstrap filter.
_FREE_ELEMENTS = 8  # of a state and its noise. More than these count as further particles.
_FIT_COST = 100  # of one step of a search for the mode
_FIT_COST_OF_CUBE = 0.2  # and further, for each unit of the cube of the fitted size
_COLD_COST = 4  # searches that start near the mode, for each further one, which starts from nothing
_ENTRY_COST = 0.5  # of one entry of a bounded sum's table
_PROPOSAL_COST = 6
_MARGINALIZED_COST = 3

BOOTSTRAP = ImportanceSampling(num_particles=1)
_GUIDED = ImportanceSampling(num_particles=1, proposal=Laplace())
_TWISTED = Twisted(num_particles=1)
_HANDLERS: dict[type[Algorithm], type[Filter]] = {
    Kalman: GaussianFilter,
    Forward: DiscreteFilter,
    Twisted: TwistedPF,
    RaoBlackwellized: RaoBlackwellizedPF,
    Switching: RaoBlackwellizedPF,
    Bounded: BoundedPF,
    ImportanceSampling: SIR,
    Mended: SIR,
    DataAssociation: RBMCDA,
}


def handler_for(algorithm: Algorithm, like: Filter) -> Filter:
    """Return the handler of a chosen algorithm, with the model and the parameters of `like`."""
    return with_algorithm(_HANDLERS[type(of_one_series(algorithm))], like, algorithm.unprepared())


def first_size(algorithm: Algorithm, model: StateSpace) -> int:
    """Return the number of particles with which a filter that has a surrogate is tried first."""
    one = one_series(model, 0)
    if isinstance(algorithm, Switching):
        return _PARENTS_OF_REGIMES * size_of(algorithm.regimes(one).step)
    if isinstance(algorithm, Bounded):
        return _NUM_BEYOND_BOUND
    return _NUM_TILTED if tilted_sites(one) else NUM_TWISTED


def as_tried(algorithm: Algorithm, model: StateSpace) -> Algorithm:
    """Return a chosen algorithm in a size that will find a chain's start, and that the pilot has compiled."""
    one = of_one_series(algorithm)
    is_cheap = isinstance(one, Switching | Bounded) or one.searches
    return algorithm.with_options(num_particles=first_size(one, model)) if is_cheap else algorithm


def _optional(describer: Describer) -> Describer:
    """Let a describer fail, as a user's own distribution may when asked for more than draws and densities."""

    def describe(*arguments: Any) -> None:
        with contextlib.suppress(AssertionError, AttributeError, TypeError, ValueError):
            describer(*arguments)

    return describe


_NEEDED = [describer for one in (Kalman(), Forward(), _TWISTED, _GUIDED) for describer in one.describers()]
DESCRIBERS = tuple(map(_optional, dict.fromkeys(_NEEDED)))  # with which a model suits every candidate


def _size(model: StateSpace, wanted: list[Label]) -> int:
    graph = model.program.graph
    return sum(graph.type_at(node).size for node in graph.nodes(wanted))


def fitted_size(model: StateSpace) -> int:
    """Count the elements in a step's states and in the random part of its carry."""
    return _size(model, [*labels("value", model.states), *labels("carry", model.structure.random_leaves)])


def work_of_step(algorithm: ParticleAlgorithm, model: StateSpace) -> float:
    """Return the cost of one step of one series, in steps of one scalar particle of the bootstrap filter."""
    size = fitted_size(model)
    cloud = algorithm.num_particles * max(size / _FREE_ELEMENTS, 1)
    if isinstance(algorithm, Twisted):
        searches = 1 + _COLD_COST * (algorithm.num_fits - 1)
        return algorithm.num_fits * cloud + searches * (_FIT_COST + size**3 * _FIT_COST_OF_CUBE)
    if isinstance(algorithm, Bounded):
        return cloud + table_size(model, algorithm.bound) * _ENTRY_COST
    if algorithm.sum_out:
        return cloud * size_of(summed_sites(model.program).discrete)
    if algorithm.proposal is not None:
        return cloud * _PROPOSAL_COST
    return cloud if algorithm.capabilities.draws_states else cloud * _MARGINALIZED_COST


def can_run(algorithm: Algorithm, model: StateSpace) -> bool:
    """Tell whether the model has the derivatives that an algorithm needs, by a trace without numbers."""
    unknown = {name: model.type_of(name) for name, value in model.params.items() if value is None}
    try:
        prepared = apart(algorithm, model).prepared(model)
        jax.eval_shape(prepared.log_likelihood, model.given(unknown), jax.random.key(0))
    except MISSING_DERIVATIVE:
        return False
    return True


def candidates(model: StateSpace) -> list[Algorithm]:
    """List the algorithms for one series of the model: an exact one alone, or else those with particles.

    These have one particle each, and the most promising comes first. The model needs no numbers, so its
    parameters may be None. It raises if no algorithm is valid.
    """
    if tracker := tracker_for(model, 1):
        tracker.check(model)
        return [tracker]
    one = one_series(model, 0)
    found = []
    for algorithm in _conceivable(one):
        if not _is_valid(algorithm, one):
            continue
        if not algorithm.capabilities.has_particles:
            return [algorithm]
        found.append(algorithm)
    if not found:
        BOOTSTRAP.check(model)
    return found


def _conceivable(model: StateSpace) -> Iterator[Algorithm]:
    if _is_linear(model, None):
        yield Kalman()
    yield Forward()
    linear = _most_linear_sites(model)
    if linear:
        yield Switching(num_particles=1, marginalize=linear, resampling=OPTIMAL)
    yield Bounded(num_particles=1, bound=LEAST_BOUND)
    if fitted_size(model) <= _MAX_FITTED:
        yield _TWISTED
    summed = summed_sites(model.program).latent
    if not {*linear} <= {*summed}:
        yield RaoBlackwellized(num_particles=1, marginalize=linear)
    yield replace(BOOTSTRAP, sum_out=bool(summed))
    yield _GUIDED


def _most_linear_sites(model: StateSpace) -> tuple[str, ...]:
    """Return the largest set of the step's sites that is linear and Gaussian given the others."""
    program = model.program
    gaussian = [name for name in program.names("step", "latent") if program[name].family in GAUSSIAN_FAMILIES]
    subsets = (
        part for size in range(len(gaussian), 0, -1) for part in itertools.combinations(gaussian, size)
    )
    return next((part for part in itertools.islice(subsets, _MAX_SUBSETS) if _is_linear(model, part)), ())


def _is_linear(model: StateSpace, sites: tuple[str, ...] | None) -> bool:
    try:
        return not linearity_of(model, sites).flaws
    except ModelError:
        return False


def _is_valid(algorithm: Algorithm, model: StateSpace) -> bool:
    try:
        algorithm.check(model)
        if isinstance(algorithm, Bounded):
            return table_size(model, algorithm.bound) <= MAX_TABLE
        if not isinstance(algorithm, ParticleAlgorithm) or algorithm.automatic is None:
            return True
        proposed = algorithm.automatic.proposed_sites(model.program).sites
        return 0 < _size(model, labels("value", proposed)) <= _MAX_PROPOSED
    except ModelError:
        return False
