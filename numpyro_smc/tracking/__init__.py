"""Tracking an unknown number of targets: association priors, motion models and metrics.

`model/` states the problem, `motion.py` has ready-made parts for it, and `inference/` finds the associations.
`tracks.py` turns one association into tracks, which `metrics.py` scores. Start with `multi_target`, in
`model/primitive.py`.
"""

from numpyro_smc.tracking.forecasts import TargetForecast
from numpyro_smc.tracking.metrics import gospa, ospa
from numpyro_smc.tracking.model.priors.scans import Scans
from numpyro_smc.tracking.model.priors.sightings import Sightings
from numpyro_smc.tracking.model.reports.births import from_measurement
from numpyro_smc.tracking.model.variants import mixture, switching
from numpyro_smc.tracking.motion import (
    constant_velocity,
    coordinated_turn,
    ornstein_uhlenbeck,
    ornstein_uhlenbeck_birth,
    position_sensor,
    random_walk,
    range_bearing_sensor,
)

__all__ = [
    "Scans",
    "Sightings",
    "TargetForecast",
    "constant_velocity",
    "coordinated_turn",
    "from_measurement",
    "gospa",
    "mixture",
    "ornstein_uhlenbeck",
    "ornstein_uhlenbeck_birth",
    "ospa",
    "position_sensor",
    "random_walk",
    "range_bearing_sensor",
    "switching",
]
