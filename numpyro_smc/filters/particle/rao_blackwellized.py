"""The Rao-Blackwellized particle filter, and its result."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.handler import no_conditional_form, site_names
from numpyro_smc.filters.kalman.summaries import variance_of
from numpyro_smc.filters.particle import running
from numpyro_smc.filters.particle.handler import ParticleFilter
from numpyro_smc.filters.particle.marginalizing import CONDITIONAL, Marginalizing, mixture_moments
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.model.analysis.linearity import DESCRIBERS, linearity_of
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer, labels, named
from numpyro_smc.particles.loop import Settings
from numpyro_smc.particles.pairwise import map_in_blocks
from numpyro_smc.particles.weights import weighted_mean


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, kw_only=True)
class RaoBlackwellizedResult(FilterResult):
    """A `FilterResult` in which each particle has a Gaussian for the marginalised sites.

    For those sites `particles` holds one draw from each Gaussian, so that it is a weighted cloud like any
    other, while `mean`, `std` and `quantile` are those of the mixture itself.

    :ivar conditional_means: `{site: (T, N, *shape)}`, for the marginalised sites that the step samples or
        reads, and for deterministic sites that are linear in them.
    :ivar conditional_covariances: `{site: (T, N, *shape, *shape)}`.
    """

    conditional_means: dict[str, Array]
    conditional_covariances: dict[str, Array]

    def _mixture_moments(self) -> tuple[dict[str, Array], dict[str, Array]]:
        conditional = self.conditional_means, self.conditional_covariances
        return self._moments or mixture_moments(self.particles, *conditional, self.log_weights, self._angles)

    def mean(self) -> dict[str, Array]:
        """The mixture's mean: `{site: (T, ...)}`."""
        return dict(self._mixture_moments()[0])

    def std(self) -> dict[str, Array]:
        """The mixture's standard deviation, within and between particles: `{site: (T, ...)}`."""
        return dict(self._mixture_moments()[1])

    @property
    def has_paths(self) -> bool:
        return not self.is_resumed

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        """The marginalised sites are drawn exactly, given each line of ancestors."""
        if self.is_resumed:
            raise ModelError(
                "ancestral_sample cannot draw marginalised sites of a resumed result. Use `run` on all the "
                "data."
            )
        return _draw_paths(rng_key, self.with_origin(None), self._settings, num_samples)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """The mixture's quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        return super().quantile(q) | jax.tree.map(
            lambda *moments: _mixture_quantile(*moments, self.log_weights, jnp.asarray(q, float)),
            self.conditional_means,
            self.conditional_covariances,
        )


@functools.partial(jax.jit, static_argnames=("settings", "num_samples"))
def _draw_paths(rng_key: Array, filtered: FilterResult, settings: Settings, num_samples: int) -> Sites:
    sampler: Any = running.feynman_kac_of(filtered.model, None, settings)
    last = filtered.log_weights[-1]

    def path(key: Array) -> Sites:
        sites = sampler.path(key, last, filtered.ancestors, filtered.initial_particles, filtered.particles)
        return sampler.step.dynamics.with_deterministic(sites)

    return map_in_blocks(path, random.split(rng_key, num_samples), last)


@jax.jit
def _mixture_quantile(means: Array, covariances: Array, log_weights: Array, q: Array) -> Array:
    axis = log_weights.ndim - 1
    stds = jnp.sqrt(variance_of(means, covariances))
    is_alive = (log_weights > -jnp.inf).reshape(log_weights.shape + (1,) * (means.ndim - log_weights.ndim))

    def solve(level: Array) -> Array:
        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            gap = jnp.expand_dims(middle, axis) - means
            is_low = weighted_mean(jnp.where(stds > 0, ndtr(gap / stds), gap >= 0), log_weights) < level
            return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

        # The mixture's quantile lies between those of its components.
        own = means + jnp.where(stds > 0, stds * ndtri(level), 0.0)
        lowest = jnp.where(is_alive, own, jnp.inf).min(axis)
        highest = jnp.where(is_alive, own, -jnp.inf).max(axis)
        found = lax.fori_loop(0, jnp.finfo(own.dtype).nmant + 8, halve, (lowest, highest))[1]
        return jnp.where(level == 0, lowest, jnp.where(level == 1, highest, found))

    found = jnp.moveaxis(lax.map(solve, q.ravel()), 0, axis)
    return found.reshape(means.shape[:axis] + q.shape + means.shape[axis + 1 :])


class RaoBlackwellizedPF(ParticleFilter):
    """Particle filter that samples some sites, and integrates the others out with a Kalman filter each.

    Given the sampled sites, the marginalised ones must be linear and Gaussian, and so must every site that
    depends on them, whether observed or sampled. The filter checks this, and refuses any other model. The
    likelihood estimate is unbiased. In `PMMH`, and from `ancestral_sample`, each path includes an exact draw
    of the marginalised sites. The particles are not Markov, so pairwise smoothers and estimators refuse them.

    :param marginalize: latent sites of the step, or from before the scan. A Gaussian initial state of
        theirs is integrated out with them where it can be. Keep them in leaves of the carry of their own.

    The other options are those of `SIR`, except `proposal` and `mesh`. Sampled sites come from the model.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.7.
    """

    _draws_states = False

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        marginalize: Iterable[str],
        params: Mapping[str, Any] | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        super().__init__(
            fn,
            num_particles=num_particles,
            params=params,
            resampling=resampling,
            ess_threshold=ess_threshold,
            initial_state=initial_state,
            store_history=store_history,
        )
        self.marginalize = site_names(marginalize) or ()
        if not self.marginalize:
            raise ValueError("marginalize names no site. Name the linear-Gaussian ones, or use smc.SIR.")

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), *DESCRIBERS)

    def read(
        self, args: Any, kwargs: Any, describers: Iterable[Describer] = (), **options: Any
    ) -> StateSpace:
        model = super().read(args, kwargs, describers, **options)
        # A marginalised site is no parameter, so that a kernel leaves it to the filter.
        integrated = [name for name in model.free_parameters if name in self.marginalize]
        return replace(model, initial=(*model.initial, *integrated))

    def check(self, model: StateSpace) -> None:
        super().check(model)
        latent = [name for name in (*model.drawn, *model.states) if model.program[name].kind == "latent"]
        if unknown := [name for name in self.marginalize if name not in latent]:
            raise ModelError(
                f"marginalize names {quoted(unknown)}, but the latent sites that this filter sees without a "
                f"value are: {quoted(latent) or 'none'}. In place of a deterministic site, name its noise."
            )
        for flaw in linearity_of(model, self.marginalize).flaws:
            raise ModelError(
                f"{quoted(self.marginalize)} cannot be marginalised, because {flaw.subject} {flaw.cause}. "
                "Marginalise only what is linear and Gaussian given the other sites, and keep it apart from "
                "them in the carry, as in (sampled, linear): an array is judged as a whole."
            )

    def conditional_engine(self, model: StateSpace, *options: Any, **named: Any) -> NoReturn:
        raise no_conditional_form(self)

    def _settings(self, model: StateSpace) -> Settings:
        chosen = linearity_of(model, self.marginalize)
        starts = named("value", model.program.sources(labels("init", chosen.leaves)))
        for name in (name for name in model.initial if name in starts and name in model.drawn):
            with contextlib.suppress(ModelError):
                wider = linearity_of(model, (*chosen.gaussian, name))
                chosen = chosen if wider.flaws or model.program[name].kind != "latent" else wider
        return super()._settings(model)._replace(sampler=Marginalizing(chosen.gaussian))

    def _filter(
        self, model: StateSpace, settings: Settings, rng_key: Array, earlier: running.Earlier | None
    ) -> FilterResult:
        if earlier is not None:
            # A leaf that all particles shared differs between them once gaps in the data are drawn.
            belief = earlier.end.state
            shared = {
                ("carry", leaf): jnp.repeat(jnp.asarray(model.entry[leaf])[..., None], self.num_particles, -1)
                for leaf in model.structure.random_leaves
                if leaf in model.entry
            }
            state = belief._replace(gaussian=belief.gaussian.factored(), known=belief.known | shared)
            earlier = earlier._replace(end=earlier.end._replace(state=state))
        return super()._filter(model, settings, rng_key, earlier)

    def _result(self, **fields: Any) -> RaoBlackwellizedResult:
        particles = dict(fields.pop("particles"))
        means, covariances = particles.pop(CONDITIONAL)
        return RaoBlackwellizedResult(
            **fields,
            particles=particles,
            conditional_means=means,
            conditional_covariances=covariances,
            _obstacle=(
                f"{quoted(self.marginalize)} is marginalised, so the particles are not Markov. Its paths "
                "can be drawn by smc.ancestral_sample, but not smoothed"
            ),
        )
