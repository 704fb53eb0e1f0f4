"""Tracking an unknown number of targets: association priors, motion models and metrics."""

from numpyro_smc.tracking.metrics import gospa, ospa
from numpyro_smc.tracking.motion import (
    constant_velocity,
    ornstein_uhlenbeck,
    ornstein_uhlenbeck_birth,
    position_sensor,
    random_walk,
)
from numpyro_smc.tracking.scans import Scans
from numpyro_smc.tracking.sightings import Sightings

__all__ = [
    "Scans",
    "Sightings",
    "constant_velocity",
    "gospa",
    "ornstein_uhlenbeck",
    "ornstein_uhlenbeck_birth",
    "ospa",
    "position_sensor",
    "random_walk",
]
