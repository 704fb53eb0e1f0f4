"""Sequential Monte Carlo for NumPyro: particle filters, smoothers, MAP estimates and particle MCMC."""

from numpyro_smc import proposals, tracking
from numpyro_smc.errors import ModelError, SMCWarning
from numpyro_smc.estimates.density import marginal_log_density
from numpyro_smc.estimates.marginal_map import pf_map, ps_map
from numpyro_smc.estimates.viterbi import endpoint_map, viterbi
from numpyro_smc.filters.augmented import AugmentedPF
from numpyro_smc.filters.auxiliary import AuxiliaryPF
from numpyro_smc.filters.conditional import ConditionalPF
from numpyro_smc.filters.density_assisted import DensityAssistedPF, GaussianPF
from numpyro_smc.filters.forecasting import forecast
from numpyro_smc.filters.gaussian_filter import GaussianFilter
from numpyro_smc.filters.gaussian_result import GaussianFilterResult
from numpyro_smc.filters.liu_west import LiuWest
from numpyro_smc.filters.rao_blackwellized import RaoBlackwellizedPF, RaoBlackwellizedResult
from numpyro_smc.filters.result import FilterResult
from numpyro_smc.filters.sir import SIR
from numpyro_smc.filters.tuning import recommend_num_particles
from numpyro_smc.gaussian import rules
from numpyro_smc.learning.em import EM
from numpyro_smc.learning.joint_map import JointMAP
from numpyro_smc.learning.maximum_likelihood import MaximumLikelihood
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.learning.smoothed_map import SmoothedMAP
from numpyro_smc.mcmc.conditional_smc import ConditionalSMC
from numpyro_smc.mcmc.particle_gibbs import ParticleGibbs
from numpyro_smc.mcmc.pmmh import PMMH
from numpyro_smc.model.drawing import draw_missing
from numpyro_smc.model.missing import skip_missing
from numpyro_smc.output.inference_data import to_inference_data
from numpyro_smc.output.saving import save
from numpyro_smc.output.state_plots import plot_density, plot_density_over_time, plot_ess, plot_states
from numpyro_smc.output.track_plots import plot_count, plot_tracks
from numpyro_smc.output.tracking import tracking_posterior
from numpyro_smc.smoothing.fixed_lag import fixed_lag
from numpyro_smc.smoothing.forward_backward import forward_backward
from numpyro_smc.smoothing.result import SmootherResult
from numpyro_smc.smoothing.rts import GaussianSmootherResult
from numpyro_smc.smoothing.sampling import ancestral_sample, backward_sample
from numpyro_smc.smoothing.two_filter import two_filter
from numpyro_smc.tracking.primitive import multi_target
from numpyro_smc.tracking.rbmcda import RBMCDA
from numpyro_smc.tracking.results import TrackingPosterior, TrackingResult
from numpyro_smc.tracking.tracks import Tracks
from numpyro_smc.version import __version__

__all__ = [
    "EM",
    "PMMH",
    "RBMCDA",
    "SIR",
    "AugmentedPF",
    "AuxiliaryPF",
    "ConditionalPF",
    "ConditionalSMC",
    "DensityAssistedPF",
    "FilterResult",
    "GaussianFilter",
    "GaussianFilterResult",
    "GaussianPF",
    "GaussianSmootherResult",
    "JointMAP",
    "LearningResult",
    "LiuWest",
    "MaximumLikelihood",
    "ModelError",
    "ParticleGibbs",
    "RaoBlackwellizedPF",
    "RaoBlackwellizedResult",
    "SMCWarning",
    "SmoothedMAP",
    "SmootherResult",
    "TrackingPosterior",
    "TrackingResult",
    "Tracks",
    "__version__",
    "ancestral_sample",
    "backward_sample",
    "draw_missing",
    "endpoint_map",
    "fixed_lag",
    "forecast",
    "forward_backward",
    "marginal_log_density",
    "multi_target",
    "pf_map",
    "plot_count",
    "plot_density",
    "plot_density_over_time",
    "plot_ess",
    "plot_states",
    "plot_tracks",
    "proposals",
    "ps_map",
    "recommend_num_particles",
    "rules",
    "save",
    "skip_missing",
    "to_inference_data",
    "tracking",
    "tracking_posterior",
    "two_filter",
    "viterbi",
]
