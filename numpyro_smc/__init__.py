"""Sequential Monte Carlo for NumPyro: particle filters, smoothers, MAP estimates and particle MCMC."""

# ArviZ 1.x registers NumPyro lazily, and importing a submodule first would then leave NumPyro half loaded.
from numpyro import primitives as _primitives  # noqa: F401

from numpyro_smc import extend, proposals, tracking
from numpyro_smc import storage as _storage  # noqa: F401
from numpyro_smc.choosing.auto_filter import AutoFilter
from numpyro_smc.choosing.explanation import Explanation, explain
from numpyro_smc.choosing.tuning import recommend_num_particles
from numpyro_smc.errors import ModelError, SMCWarning
from numpyro_smc.estimates.density import marginal_log_density
from numpyro_smc.estimates.marginal_map import pf_map, ps_map
from numpyro_smc.estimates.viterbi import endpoint_map, viterbi
from numpyro_smc.filters.discrete.discrete_filter import DiscreteFilter
from numpyro_smc.filters.discrete.result import DiscreteFilterResult, DiscreteSmootherResult
from numpyro_smc.filters.forecasting import forecast
from numpyro_smc.filters.kalman.gaussian_filter import GaussianFilter
from numpyro_smc.filters.kalman.result import GaussianFilterResult, GaussianSmootherResult
from numpyro_smc.filters.online.augmented import AugmentedPF
from numpyro_smc.filters.online.density_assisted import DensityAssistedPF, GaussianPF
from numpyro_smc.filters.online.liu_west import LiuWest
from numpyro_smc.filters.particle.auxiliary import AuxiliaryPF
from numpyro_smc.filters.particle.bounded import BoundedPF, BoundedResult
from numpyro_smc.filters.particle.conditional import ConditionalPF
from numpyro_smc.filters.particle.mixtures import RaoBlackwellizedResult
from numpyro_smc.filters.particle.rao_blackwellized import RaoBlackwellizedPF
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.series_result import SeriesResult, SeriesSmootherResult
from numpyro_smc.filters.twisted.handler import TwistedPF, TwistedResult
from numpyro_smc.gaussian import rules
from numpyro_smc.learning.em import EM
from numpyro_smc.learning.iterated_filtering import IteratedFiltering
from numpyro_smc.learning.joint_map import JointMAP
from numpyro_smc.learning.maximum_likelihood import MaximumLikelihood
from numpyro_smc.learning.profile.result import ProfileResult
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.learning.smoothed_map import SmoothedMAP
from numpyro_smc.mcmc.gibbs.conditional_smc import ConditionalSMC, ConditionalSMCState
from numpyro_smc.mcmc.gibbs.particle_gibbs import ParticleGibbs
from numpyro_smc.mcmc.gibbs.sweep import ParticleGibbsState
from numpyro_smc.mcmc.pmmh import PMMH
from numpyro_smc.mcmc.pmmh_moves import PMMHState
from numpyro_smc.model.distributions.euler import EulerMultinomial
from numpyro_smc.model.missing.drawing import draw_missing
from numpyro_smc.model.missing.skipping import skip_missing
from numpyro_smc.output.inference_data import to_inference_data
from numpyro_smc.output.plots.densities import plot_density, plot_density_over_time
from numpyro_smc.output.plots.ess import plot_ess
from numpyro_smc.output.plots.parameters import plot_parameters
from numpyro_smc.output.plots.residuals import plot_residuals
from numpyro_smc.output.plots.states import plot_states
from numpyro_smc.output.plots.tracks import plot_count, plot_tracks
from numpyro_smc.output.prediction import predict
from numpyro_smc.output.residuals import residuals
from numpyro_smc.output.saving import load, save
from numpyro_smc.output.tracking import tracking_posterior
from numpyro_smc.smc2.algorithm import SMC2
from numpyro_smc.smc2.result import SMC2Result
from numpyro_smc.smoothing.fixed_lag import fixed_lag
from numpyro_smc.smoothing.forward_backward import forward_backward
from numpyro_smc.smoothing.result import SmootherResult
from numpyro_smc.smoothing.sampling import ancestral_sample, backward_sample
from numpyro_smc.smoothing.two_filter import two_filter
from numpyro_smc.tracking.inference.rbmcda import RBMCDA
from numpyro_smc.tracking.model.primitive import multi_target
from numpyro_smc.tracking.results import TrackingPosterior, TrackingResult
from numpyro_smc.tracking.tracks import Tracks
from numpyro_smc.version import __version__

__all__ = [
    "EM",
    "PMMH",
    "RBMCDA",
    "SIR",
    "SMC2",
    "AugmentedPF",
    "AutoFilter",
    "AuxiliaryPF",
    "BoundedPF",
    "BoundedResult",
    "ConditionalPF",
    "ConditionalSMC",
    "ConditionalSMCState",
    "DensityAssistedPF",
    "DiscreteFilter",
    "DiscreteFilterResult",
    "DiscreteSmootherResult",
    "EulerMultinomial",
    "Explanation",
    "FilterResult",
    "GaussianFilter",
    "GaussianFilterResult",
    "GaussianPF",
    "GaussianSmootherResult",
    "IteratedFiltering",
    "JointMAP",
    "LearningResult",
    "LiuWest",
    "MaximumLikelihood",
    "ModelError",
    "PMMHState",
    "ParticleGibbs",
    "ParticleGibbsState",
    "ProfileResult",
    "RaoBlackwellizedPF",
    "RaoBlackwellizedResult",
    "SMC2Result",
    "SMCWarning",
    "SeriesResult",
    "SeriesSmootherResult",
    "SmoothedMAP",
    "SmootherResult",
    "TrackingPosterior",
    "TrackingResult",
    "Tracks",
    "TwistedPF",
    "TwistedResult",
    "__version__",
    "ancestral_sample",
    "backward_sample",
    "draw_missing",
    "endpoint_map",
    "explain",
    "extend",
    "fixed_lag",
    "forecast",
    "forward_backward",
    "load",
    "marginal_log_density",
    "multi_target",
    "pf_map",
    "plot_count",
    "plot_density",
    "plot_density_over_time",
    "plot_ess",
    "plot_parameters",
    "plot_residuals",
    "plot_states",
    "plot_tracks",
    "predict",
    "proposals",
    "ps_map",
    "recommend_num_particles",
    "residuals",
    "rules",
    "save",
    "skip_missing",
    "to_inference_data",
    "tracking",
    "tracking_posterior",
    "two_filter",
    "viterbi",
]
