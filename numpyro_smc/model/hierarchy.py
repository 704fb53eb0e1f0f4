"""Coordinates in which a hierarchical prior has less of a funnel.

A parameter x = location + scale * noise, whose location or scale reads other parameters, is squeezed as that
scale shrinks, so that no one length of step suits it. Its noise has the opposite fault where the scale is
wide and the data pin x down. Suppose that the data alone put x near e, with a precision I. Then given its
prior, x has the standard deviation and the mean

    s = scale / sqrt(1 + I scale^2),    m = location + I s^2 (e - location),

and its coordinate is v = (x - m) / s. That is the noise where the scale is narrow, and x itself, but for its
units, where the scale is wide. Rough values of e and I will do, since the map is exact for any.

Reference: Papaspiliopoulos, Roberts and Skold, A General Framework for the Parametrization of Hierarchical
Models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import named


class Pull(NamedTuple):
    """What the data say of one member of a hierarchical prior."""

    estimate: Array  # e, in the member's shape
    precision: Array  # I


def parents_of(model: StateSpace) -> dict[str, set[str]]:
    """Return each parameter that is a member of a hierarchical prior, with the parameters that it reads.

    The model must have been read with `mark_placement`, or none is found.
    """
    graph = model.program.graph
    found = {}
    for name in model.free_parameters:
        if ("placement", name) not in graph:
            continue
        location, scale = graph.type_of(("placement", name))
        parents = named("value", model.program.sources([("placement", name)])) & {*model.free_parameters}
        if parents and location.shape == scale.shape:
            found[name] = parents
    return found


class Hierarchy:
    """Maps positions (d,) to coordinates (d,) and back. Each map also gives log |det dx / dv|.

    :param pulls: those of the members that are to be changed.
    """

    def __init__(self, model: StateSpace, pulls: dict[str, Pull]) -> None:
        self.model = model
        self.pulls = pulls
        self.space = ParameterSpace(model)

    def placement(self, name: str, position: Array) -> tuple[Array, Array]:
        """Return one member's location and scale at a position."""
        return self.model.scope.given("value", self.space.values(position)).get("placement", [name])[name]

    def _moments(self, name: str, position: Array) -> tuple[Array, Array]:
        """Return one member's m and s."""
        location, scale = self.placement(name, position)
        estimate, precision = self.pulls[name]
        deviation = scale / jnp.sqrt(1 + precision * scale**2)
        return location + precision * deviation**2 * (estimate - location), deviation

    def coordinates(self, position: Array) -> tuple[Array, Array]:
        """Return the coordinates of a position."""
        parts = self.space.by_name(position)
        log_jacobian = jnp.zeros(())
        for name in self.pulls:
            mean, deviation = self._moments(name, position)
            parts[name] = (parts[name] - mean) / deviation
            log_jacobian += jnp.log(deviation).sum()
        return self.space.position(parts), log_jacobian

    def position(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the position that has these coordinates."""
        parts = self.space.by_name(coordinates)
        log_jacobian = jnp.zeros(())
        # This is the model's order, in which a member's parents are already back in place.
        for name in (name for name in self.space.names if name in self.pulls):
            mean, deviation = self._moments(name, self.space.position(parts))
            parts[name] = mean + deviation * parts[name]
            log_jacobian += jnp.log(deviation).sum()
        return self.space.position(parts), log_jacobian
