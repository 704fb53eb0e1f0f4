"""All that a filter or a proposal of your own imports from this package.

The page "Architecture" has an example of each kind. A particle filter subclasses `ParticleAlgorithm` and
`ImportanceSampler`, a filter without particles subclasses `Algorithm` and `Filtered`, and a proposal
subclasses `Proposal`. `Filter` joins an algorithm to a model.
"""

from numpyro_smc.filters.algorithm import Algorithm, Capabilities, derived
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.marginals import ClosedForm, Filtered, Marginals
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.importance import ImportanceSampler, recorded_move
from numpyro_smc.filters.result import Result, Smoothing
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.dynamics import Dynamics, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.proposals.base import Proposal
from numpyro_smc.proposals.fit import Fit
from numpyro_smc.proposals.target import Target

__all__ = [
    "Algorithm",
    "Capabilities",
    "ClosedForm",
    "Dynamics",
    "FeynmanKac",
    "Filter",
    "Filtered",
    "Fit",
    "ImportanceSampler",
    "Marginals",
    "Move",
    "ParticleAlgorithm",
    "Proposal",
    "Result",
    "Smoothing",
    "State",
    "StateSpace",
    "Target",
    "derived",
    "mark_moments",
    "recorded_move",
]
