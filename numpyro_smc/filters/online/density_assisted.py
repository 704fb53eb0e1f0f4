"""Filters that draw from a Gaussian fitted to the cloud: the parameters alone, or the whole state too."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpyro.distributions import biject_to, constraints

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.online.rejuvenation import (
    Rejuvenating,
    RejuvenatingAlgorithm,
    finite,
    fitted_gaussian,
    learning_capabilities,
)
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.gaussian.matrices import solve_lower
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.resuming.comparison import Expressions
from numpyro_smc.model.resuming.outline import outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels, named
from numpyro_smc.particles.feynman_kac import FeynmanKac, copies
from numpyro_smc.proposals import Proposal


@dataclass(frozen=True, kw_only=True)
class DensityAssisted(RejuvenatingAlgorithm):
    """The algorithm of `DensityAssistedPF`."""

    name = "DensityAssistedPF"
    capabilities = learning_capabilities("draws the parameters from a fitted Gaussian")

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return _GaussianSampler(model, self, draws_carry=False)


@dataclass(frozen=True, kw_only=True)
class GaussianSampling(RejuvenatingAlgorithm):
    """The algorithm of `GaussianPF`."""

    name = "GaussianPF"
    capabilities = learning_capabilities("replaces each cloud by a Gaussian")

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return _GaussianSampler(model, self, draws_carry=True)

    def needs_parameters(self) -> bool:
        return False

    def check(self, model: StateSpace) -> None:
        super().check(model)
        program = model.program
        for leaf in model.structure.random_leaves:
            sites = named("value", program.sources([("next", leaf)])) & set(model.states)
            is_whole = not jnp.issubdtype(program.graph.type_of(("carry", leaf)).dtype, jnp.floating)
            are_discrete = [program[name].is_discrete and program[name].kind == "latent" for name in sites]
            if is_whole or (sites and all(are_discrete)):
                raise ModelError(
                    f"GaussianPF fits a Gaussian to the carry, but `{program.carry_names[leaf]}` is "
                    "discrete. Use smc.SIR, or for parameters smc.DensityAssistedPF."
                )
        carried = labels("next", model.structure.random_leaves)
        read = named(
            "value", program.sources([*program.densities("step"), *program.densities("after"), *carried])
        )
        names = [name for name in model.drawn if name in read and name in model.initial]
        if names:
            raise ModelError(
                f"A later density or the next carry reads the initial state {quoted(names)}, to which "
                "GaussianPF keeps no link. Make it a parameter, by leaving it out of initial_state=[...]."
            )


class DensityAssistedPF(Filter):
    """Particle filter that estimates the parameters online, by drawing them from a fitted density.

    Each parameter without a value starts from its prior. Whenever the cloud is resampled, the states are
    copied as in `SIR`, and the parameters are drawn afresh from their Gaussian regression on the carry, in
    unconstrained space. States may thus be discrete or have several modes, but the parameters' posterior
    should have one. `particles[site]`, (T, N, ...), approximates it given the data up to each row.

    The options are those of `SIR`, except `mesh`. `GaussianPF` draws the states from the Gaussian as well.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.6.2.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        algorithm = DensityAssisted(
            num_particles=num_particles,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)


class GaussianPF(Filter):
    """Particle filter that replaces each weighted cloud by draws from a Gaussian with its moments.

    Nothing is linearised and nothing is copied, but a filtering distribution far from Gaussian gives an
    error that does not vanish with N. The Gaussian is over the carry, and over the parameters that have no
    value, which are thus estimated too. A parameter, or a leaf of the carry that is a site's value, is
    taken in unconstrained space. The result holds the weighted clouds; its `ancestors` have no meaning.

    The options are those of `SIR`, except `mesh`. By default the cloud is replaced before every step after
    the first.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.5.3.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 1.0,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        algorithm = GaussianSampling(
            num_particles=num_particles,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)


class _GaussianSampler(Rejuvenating):
    """Fits one Gaussian to the carry and the parameters, and draws both from it or the parameters alone."""

    def __init__(self, model: StateSpace, algorithm: ParticleAlgorithm, draws_carry: bool) -> None:
        super().__init__(model, algorithm, None)
        self.draws_carry = draws_carry

    def rejuvenate(self, key: Array, state: State, log_weights: Array, ancestors: Array) -> State:
        """Draw m + L e, where m and L L' are the cloud's mean and covariance, and e is standard normal.

        A point holds the leaves of the carry and then the parameters, all in unconstrained space.
        """
        size = len(ancestors)
        transforms = {leaf: biject_to(_support(self.model, leaf)) for leaf in state.carry}
        free = {leaf: transforms[leaf].inv(cloud.astype(float)) for leaf, cloud in state.carry.items()}
        parts = [*(finite(cloud).reshape(size, -1) for cloud in free.values()), self.positions(state, size)]
        points = jnp.concatenate(parts, 1)
        state = copies(state, ancestors)
        if not points.size:
            return state
        mean, factor = fitted_gaussian(points, log_weights)
        noise = random.normal(key, points.shape, points.dtype)
        ends = np.cumsum([part.shape[1] for part in parts])[:-1]
        if free and not self.draws_carry:
            # The carry comes first, so keeping its share of the noise conditions the parameters on it.
            width = ends[-1]
            kept = solve_lower(factor[:width, :width, None], (points[ancestors] - mean)[:, :width].T)
            noise = noise.at[:, :width].set(kept.T)
        *leaves, positions = jnp.split(mean + noise @ factor.T, ends, 1)
        if self.draws_carry:
            drawn = {
                leaf: transforms[leaf](flat.reshape(free[leaf].shape))
                for leaf, flat in zip(free, leaves, strict=True)
            }
            state = state._replace(
                carry=jax.tree.map(lambda new, old: new.astype(old.dtype), drawn, state.carry)
            )
        return self.placed(state, positions)


def _support(model: StateSpace, leaf: int) -> constraints.Constraint:
    """Return the support of the site that a leaf of the carry holds, if all particles and steps share it."""
    graph = model.program.graph
    values = labels("value", model.states)
    expressions = Expressions(outline_of(graph), values)
    label = expressions.ends.get(expressions.origin(*graph.nodes([("next", leaf)])))
    if label not in values:
        return constraints.real
    _, name = label
    if ("support", name) not in graph:
        return constraints.real
    varying = [("time", 0), *values, *labels("value", model.drawn), *labels("carry", model.program.changed)]
    if graph.upstream(graph.nodes([("support", name)]), set()) & graph.nodes(varying):
        return constraints.real
    return model.scope.get("support", [name])[name]
