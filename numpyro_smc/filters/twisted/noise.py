"""A model as a function of one vector of noise for each stage, whose prior is about standard normal.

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
_NORMAL = ("Normal", "MultivariateNormal")


def check_is_continuous(model: StateSpace) -> None:
    """Raise unless each latent site can be written as a function of continuous noise."""
    program = model.program
    for name in (name for name in model.random_sites if program[name].kind == "latent"):
        if program[name].is_discrete:
            raise ModelError(
                f"TwistedPF needs continuous states, but site {name!r} is discrete. Use smc.AutoFilter, "
                "which picks among DiscreteFilter, RaoBlackwellizedPF and SIR."
            )
        model.check_has_density([name], "TwistedPF", "use smc.SIR")
        is_free = ("origin", name) in program.graph and ("support", name) in program.graph
        if not (is_free or ("placement", name) in program.graph):
            raise ModelError(
                f"TwistedPF fits a Gaussian, but site {name!r} ({program[name].family}) has no density on an "
                "unconstrained space. Use smc.SIR."
            )


class Drawn(NamedTuple):
    """The sites of one stage, with their noise and its log-density."""

    sites: Sites
    log_density: Array
    noise: Array


class Noise:
    """The noise of one stage. Gaps in the data that later code reads have none: they come from the model."""

    def __init__(self, model: StateSpace, stage: Stage) -> None:
        self.program = model.program
        graph = model.program.graph
        self.sites = {"before": model.drawn, "step": model.states, "after": ()}[stage]
        self.types = {
            name: graph.type_of(("value" if ("placement", name) in graph else "origin", name))
            for name in self.sites
            if self.program[name].kind == "latent"
        }
        self.size = sum(kind.size for kind in self.types.values())
        owners = [name for name, kind in self.types.items() for _ in range(kind.size)]
        self.is_placed = np.array([("placement", name) in graph for name in owners], bool)

    def values(
        self,
        scope: Scope,
        noise: Array,
        seeds: Mapping[str, Array] | None,
        is_plain: Array | None = None,
        pin: Callable[[str, Array], Array] | None = None,
    ) -> Drawn:
        """The sites that some noise gives. Without `seeds`, gaps are filled with their mean.

        Where `is_plain`, the noise must be standard normal, and sites that have other noise draw their own.
        `pin(name, value)` may replace a gap's draw before later sites read it.
        """
        values: Sites = {}
        used = []
        log_density = jnp.zeros(())
        start = 0
        # In the model's order, because a site's distribution may read the sites before it.
        for name in self.sites:
            known = scope.given("value", values)
            if name not in self.types:
                values[name] = _gap_filled(known, name, seeds)
                values[name] = values[name] if pin is None else pin(name, values[name])
                continue
            kind = self.types[name]
            own = noise[start : start + kind.size].reshape(kind.shape)
            start = start + kind.size
            if is_plain is not None and seeds and self.program[name].family not in _NORMAL:
                drawn = _read(known.given("seed", {name: seeds[name]}), "value", name)
                own = jnp.where(is_plain, _noise_of(known, name, drawn), own)
            used.append(own)
            if ("placement", name) in scope.graph:
                values[name], log_slope = placed(own, *_read(known, "placement", name))
            else:
                transform = biject_to(_read(known, "support", name))
                free = _read(known, "origin", name) + own
                values[name] = transform(free)
                log_slope = jnp.sum(transform.log_abs_det_jacobian(free, values[name]))
            if self.program[name].family in _NORMAL:  # which holds at a scale of zero too
                log_density -= (own**2 / 2 + LOG_ROOT_TWO_PI).sum()
            else:
                log_density += _read(known.given("value", {name: values[name]}), "log_prob", name) + log_slope
        return Drawn(values, log_density, flattened(used))

    def of(self, scope: Scope, values: Mapping[str, Array]) -> Array:
        """The noise that gives these values. Where it has no effect it is 0."""
        known = scope.given("value", {name: values[name] for name in self.sites})
        found = flattened([_noise_of(known, name, values[name]) for name in self.types])
        return jnp.where(jnp.isnan(found), 0.0, found)


def _noise_of(scope: Scope, name: str, value: Array) -> Array:
    if ("placement", name) in scope.graph:
        return standardised(value, *_read(scope, "placement", name))
    return biject_to(_read(scope, "support", name)).inv(value) - _read(scope, "origin", name)


def _read(scope: Scope, role: str, name: str) -> Any:
    return scope.get(role, [name])[name]


def _gap_filled(scope: Scope, name: str, seeds: Mapping[str, Array] | None) -> Array:
    if seeds is not None:
        return _read(scope.given("seed", {name: seeds[name]}), "value", name)
    shape = scope.graph.type_of(("value", name)).shape
    mean = _read(scope, "mean", name).reshape(shape) if ("mean", name) in scope.graph else jnp.zeros(shape)
    return jnp.where(_read(scope, "missing", name), mean, _read(scope, "data", name))


def as_state(dynamics: Dynamics, vector: Array) -> State:
    """A particle's state, from its `flattened` leaves."""
    graph = dynamics.program.graph
    structure = dynamics.structure
    kinds, tree = jax.tree.flatten(
        State(
            {leaf: graph.type_of(("carry", leaf)) for leaf in structure.random_leaves},
            {name: graph.type_of(("value", name)) for name in structure.static_sites},
        )
    )
    edges = np.cumsum([0, *(kind.size for kind in kinds)])
    leaves = (
        vector[start : start + kind.size].reshape(kind.shape).astype(kind.dtype)
        for start, kind in zip(edges, kinds, strict=False)
    )
    return jax.tree.unflatten(tree, leaves)
