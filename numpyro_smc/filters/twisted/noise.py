"""A model as a function of one vector of noise for each stage, whose prior is about standard normal.

A site of a location-scale family, which is said to be placed, is x = location + scale * u. Any other is
x = T(origin + u), where T maps the real numbers onto its support. The density of u includes the Jacobian.

In these coordinates a transition with very little noise is no harder than any other, and lags and states
that are computed from noise need no transition density.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from numpyro_smc.errors import ModelError
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.peaks import mark_arguments
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.distributions.placement import mark_placement, placed, standardised
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.trees import flattened
from numpyro_smc.proposals.description import mark_origin

DESCRIBERS = (mark_placement, mark_origin, mark_moments, mark_arguments)
_NORMAL = ("Normal", "MultivariateNormal")  # the families whose noise is exactly standard normal


def check_is_continuous(model: StateSpace) -> None:
    """Raise unless each latent site can be written as a function of continuous noise."""
    program = model.program
    for name in model.random_sites:
        if program[name].kind != "latent":
            continue
        if program[name].is_discrete:
            raise ModelError(
                f"TwistedPF needs continuous states, but site {name!r} is discrete. Use smc.AutoFilter, "
                "which picks among DiscreteFilter, RaoBlackwellizedPF and SIR."
            )
        model.check_has_density([name], "TwistedPF", "use smc.SIR")
        has_transform = ("origin", name) in program.graph and ("support", name) in program.graph
        if not (has_transform or ("placement", name) in program.graph):
            raise ModelError(
                f"TwistedPF fits a Gaussian, but site {name!r} ({program[name].family}) has no density on an "
                "unconstrained space. Use smc.SIR."
            )


class Drawn(NamedTuple):
    """The sites of one stage, as some noise gives them."""

    sites: Sites
    log_density: Array  # of the noise, under the model
    noise: Array  # (size,): the noise that was used, which differs from that given where a site drew its own


class Noise:
    """The noise of one stage. Gaps in the data that later code reads have none: they come from the model.

    :ivar sites: the stage's random sites, such gaps included, in the model's order.
    :ivar types: the shape and dtype of each latent site's part of the noise.
    :ivar size: the length of the noise.
    :ivar is_placed: (size,), whether a coordinate belongs to a site of a location-scale family.
    """

    def __init__(self, model: StateSpace, stage: Stage) -> None:
        self.program = model.program
        graph = model.program.graph
        self.sites = {"before": model.drawn, "step": model.states, "after": ()}[stage]
        self.types: dict[str, jax.ShapeDtypeStruct] = {}
        flags = []
        for name in self.sites:
            if self.program[name].kind == "latent":
                is_placed = ("placement", name) in graph
                self.types[name] = graph.type_of(("value" if is_placed else "origin", name))
                flags += [is_placed] * self.types[name].size
        self.size = len(flags)
        self.is_placed = np.array(flags, bool)

    def values(
        self,
        scope: Scope,
        noise: Array,
        seeds: Mapping[str, Array] | None,
        is_plain: Array | None = None,
        pin: Callable[[str, Array], Array] | None = None,
    ) -> Drawn:
        """Return the sites that `noise` (size,) gives, with its log-density.

        :param seeds: by site, for the draws that come from the model. Without them, gaps get their mean.
        :param is_plain: whether the sites are to follow the model itself. Then the noise must be standard
            normal, and sites whose noise has another law draw their own.
        :param pin: `pin(name, value)` may replace a gap's draw before later sites read it.
        """
        values: Sites = {}
        used = []
        log_density = jnp.zeros(())
        start = 0
        # This is the model's order, because a site's distribution may read the sites before it.
        for name in self.sites:
            known = scope.given("value", values)
            if name not in self.types:
                filled = _gap_filled(known, name, seeds)
                values[name] = filled if pin is None else pin(name, filled)
                continue
            kind = self.types[name]
            own = noise[start : start + kind.size].reshape(kind.shape)
            start += kind.size
            is_normal = self.program[name].family in _NORMAL
            if is_plain is not None and seeds and not is_normal:
                drawn = _read(known.given("seed", {name: seeds[name]}), "value", name)
                own = jnp.where(is_plain, _noise_of(known, name, drawn), own)
            used.append(own)
            values[name], log_slope = _value_of(known, name, own)
            if is_normal:
                # Unlike the site's own density, this holds at a scale of zero too.
                log_density -= (own**2 / 2 + LOG_ROOT_TWO_PI).sum()
            else:
                log_density += _read(known.given("value", {name: values[name]}), "log_prob", name) + log_slope
        return Drawn(values, log_density, flattened(used))

    def of(self, scope: Scope, values: Mapping[str, Array]) -> Array:
        """Return the noise (size,) that gives these values. Where it has no effect it is 0."""
        known = scope.given("value", {name: values[name] for name in self.sites})
        found = flattened([_noise_of(known, name, values[name]) for name in self.types])
        return jnp.where(jnp.isnan(found), 0.0, found)


def _value_of(scope: Scope, name: str, noise: Array) -> tuple[Array, Array]:
    """Return the value x that one site's noise u gives, and log |dx / du|."""
    if ("placement", name) in scope.graph:
        return placed(noise, *_read(scope, "placement", name))
    transform = biject_to(_read(scope, "support", name))
    unconstrained = _read(scope, "origin", name) + noise
    value = transform(unconstrained)
    return value, jnp.sum(transform.log_abs_det_jacobian(unconstrained, value))


def _noise_of(scope: Scope, name: str, value: Array) -> Array:
    """Return the noise that gives one site's value. This inverts `_value_of`."""
    if ("placement", name) in scope.graph:
        return standardised(value, *_read(scope, "placement", name))
    return biject_to(_read(scope, "support", name)).inv(value) - _read(scope, "origin", name)


def _read(scope: Scope, role: str, name: str) -> Any:
    """Return the pytree that one label holds."""
    return scope.get(role, [name])[name]


def _gap_filled(scope: Scope, name: str, seeds: Mapping[str, Array] | None) -> Array:
    """Return an observation with its gaps drawn, or without `seeds` set to its mean, or else to zero."""
    if seeds is not None:
        return _read(scope.given("seed", {name: seeds[name]}), "value", name)
    shape = scope.graph.type_of(("value", name)).shape
    mean = _read(scope, "mean", name).reshape(shape) if ("mean", name) in scope.graph else jnp.zeros(shape)
    return jnp.where(_read(scope, "missing", name), mean, _read(scope, "data", name))


def as_state(dynamics: Dynamics, vector: Array) -> State:
    """Return the particle's state whose `flattened` leaves are at the start of `vector`."""
    graph = dynamics.program.graph
    structure = dynamics.structure
    types = State(
        {leaf: graph.type_of(("carry", leaf)) for leaf in structure.random_leaves},
        {name: graph.type_of(("value", name)) for name in structure.static_sites},
    )
    kinds, tree = jax.tree.flatten(types)
    leaves = []
    start = 0
    for kind in kinds:
        leaves.append(vector[start : start + kind.size].reshape(kind.shape).astype(kind.dtype))
        start += kind.size
    return jax.tree.unflatten(tree, leaves)
