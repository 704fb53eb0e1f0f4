"""Filters that draw from a Gaussian fitted to the cloud: the parameters alone, or the whole state too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpyro.distributions import biject_to, constraints

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.online.rejuvenation import Rejuvenating, RejuvenatingFilter, finite, fitted_gaussian
from numpyro_smc.gaussian.matrices import solve_lower
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.resuming.comparison import Expressions
from numpyro_smc.model.resuming.outline import outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels, named
from numpyro_smc.particles.feynman_kac import copies
from numpyro_smc.particles.loop import Settings


class DensityAssistedPF(RejuvenatingFilter):
    """Particle filter that estimates the parameters online, by drawing them from a fitted density.

    Each parameter without a value starts from its prior. Whenever the cloud is resampled, the states are
    copied as in `SIR`, and the parameters are drawn afresh from their Gaussian regression on the carry, in
    unconstrained space. States may thus be discrete or have several modes, but the parameters' posterior
    should have one. `particles[site]`, (T, N, ...), approximates it given the data up to each row.

    The options are those of `SIR`, except `mesh`. `GaussianPF` draws the states from the Gaussian as well.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.6.2.
    """

    _bias = "draws the parameters from a fitted Gaussian"

    def _settings(self, model: StateSpace) -> Settings:
        return super()._settings(model)._replace(sampler=GaussianRejuvenation(draws_carry=False))


class GaussianPF(RejuvenatingFilter):
    """Particle filter that replaces each weighted cloud by draws from a Gaussian with its moments.

    Nothing is linearised and nothing is copied, but a filtering distribution far from Gaussian gives an
    error that does not vanish with N. The Gaussian is over the carry, and over the parameters that have no
    value, which are thus estimated too. A parameter, or a leaf of the carry that is a site's value, is
    taken in unconstrained space. The result holds the weighted clouds; its `ancestors` have no meaning.

    The options are those of `SIR`, except `mesh`. By default the cloud is replaced before every step after
    the first.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.5.3.
    """

    _bias = "replaces each cloud by a Gaussian"
    _needs_parameters = False

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        ess_threshold: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(fn, num_particles=num_particles, ess_threshold=ess_threshold, **options)

    def _settings(self, model: StateSpace) -> Settings:
        return super()._settings(model)._replace(sampler=GaussianRejuvenation(draws_carry=True))

    def check(self, model: StateSpace) -> None:
        super().check(model)
        program = model.program
        for leaf in model.structure.random_leaves:
            sites = named("value", program.sources([("next", leaf)])) & set(model.states)
            is_whole = not jnp.issubdtype(program.graph.type_of(("carry", leaf)).dtype, jnp.floating)
            if is_whole or (
                sites and all(program[name].is_discrete and program[name].kind == "latent" for name in sites)
            ):
                raise ModelError(
                    f"GaussianPF fits a Gaussian to the carry, but `{program.carry_names[leaf]}` is "
                    "discrete. Use smc.SIR, or for parameters smc.DensityAssistedPF."
                )
        carried = labels("next", model.structure.random_leaves)
        read = named(
            "value", program.sources([*program.densities("step"), *program.densities("after"), *carried])
        )
        if names := [name for name in model.drawn if name in read and name in model.initial]:
            raise ModelError(
                f"A later density or the next carry reads the initial state {quoted(names)}, to which "
                "GaussianPF keeps no link. Make it a parameter, by leaving it out of initial_state=[...]."
            )


@dataclass(frozen=True)
class GaussianRejuvenation:
    """The `sampler` setting of both."""

    draws_carry: bool

    def __call__(self, model: StateSpace, reference: Sites | None, settings: Settings) -> "_Sampler":
        return _Sampler(model, settings, self.draws_carry)


class _Sampler(Rejuvenating):
    def __init__(self, model: StateSpace, settings: Settings, draws_carry: bool) -> None:
        super().__init__(model, None, settings)
        self.draws_carry = draws_carry

    def rejuvenate(self, key: Array, state: Any, log_weights: Array, ancestors: Array) -> Any:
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


def _support(model: StateSpace, leaf: int) -> Any:
    """That of the site whose value a leaf of the carry is, if it is the same for all particles and steps."""
    graph = model.program.graph
    values = labels("value", model.states)
    expressions = Expressions(outline_of(graph), values)
    label = expressions.ends.get(expressions.origin(*graph.nodes([("next", leaf)])))
    if label not in values or ("support", label[1]) not in graph:
        return constraints.real
    varying = [("time", 0), *values, *labels("value", model.drawn), *labels("carry", model.program.changed)]
    if graph.upstream(graph.nodes([("support", label[1])]), set()) & graph.nodes(varying):
        return constraints.real
    return model.scope.get("support", [label[1]])[label[1]]
