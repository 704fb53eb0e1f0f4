"""The `FeynmanKac` model of the twisted filter.

Each step's noise is drawn from a fit, given the particle's state. A weight is the model's density over the
proposal's, times the change in the twist: the fit's density of all later data. The twists cancel along a
path, so whatever the fit is, the likelihood is unbiased.

A single fit is trusted if the graph proves that each step has one peak. Otherwise the twist is the mixture

    twist(s) = a + (1 - a) sum_k b_k twist_k(s) / c_k,

where c_k is the mean of fit k's twist over the filtering cloud, and a particle picks its next proposal in
proportion to these terms: the model itself for the first, and fit k for the others. So a share a of the cloud
is always a plain filter, whose weights are bounded and which reaches other modes. That share grows while
plain draws do better than the fits.

Reference: Guarniero, Johansen and Lee, The Iterated Auxiliary Particle Filter.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.nn import log_softmax, logsumexp

from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.importance import ImportanceSampler, recorded_move
from numpyro_smc.filters.twisted.guide import Guide, Guides, guides_of
from numpyro_smc.filters.twisted.laplace import PathFit, fit
from numpyro_smc.filters.twisted.noise import Drawing, Noise
from numpyro_smc.filters.twisted.stages import Stages
from numpyro_smc.filters.twisted.starts import NUM_STYLES, first_guess
from numpyro_smc.gaussian.matrices import stored
from numpyro_smc.model.analysis.peaks import has_concave_steps
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.feynman_kac import Move
from numpyro_smc.particles.streams import draw_with, particle_seeds, seeds_by_site
from numpyro_smc.particles.trees import rows_of, where
from numpyro_smc.particles.weights import zero_if_invalid

# The plain share at the start: if a search converged, if one ended somewhere, and if none did.
_FIRST_SHARES = (0.1, 0.5, 0.98)
_LEAST_SHARE = 0.05
# Where plain draws are of no use, they add this over N to the variance. A long series gets a smaller share.
_MAX_WASTE = 2.0
_FIRST_SHARE_ROWS = 5  # The first share wastes as much as if it lasted for so many steps.
_LEARNING_RATE = 0.3  # of the plain share
_LOG_DOUBTS = (-2.0, -30.0)  # log b_k for a search that did not converge, and for one that is not finite


class TwistedParticle(NamedTuple):
    """A particle. If one fit is trusted, it has only the first two fields."""

    state: State
    log_twist: Array
    plain_share: Array | None = None  # a, which is the same for all
    log_choices: Array | None = None  # (K + 1,): the probability of each fit for its next draw, and of none


class _Moved(NamedTuple):
    """A particle that has moved, and whose weight has no twist yet."""

    state: State
    log_twists: Array  # (K,)
    plain_share: Array | None
    plainness: Array | None  # the probability that its draw was a plain one


class _Stage(NamedTuple):
    name: Stage
    noise: Noise
    guides: Guide  # (K, ...)
    scope: Callable[[State, Sites], Scope]  # of a particle that enters in a state, and draws these sites
    state_after: Callable[[State, Sites], State]


def _fitted(stages: Stages, num_fits: int, is_trusted: bool) -> Guides:
    """Return the guides (K, ...) of searches from several starts, first from the model's `guess`."""
    given = stages.model.guess
    if num_fits == 1:
        start = first_guess(stages) if given is None else given
        guides = guides_of(stages, start if isinstance(start, PathFit) else fit(stages, start), is_trusted)
        return jax.tree.map(lambda leaf: leaf[None], guides)

    def search(best: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Guides]:
        best_number, highest = best
        is_mirror = number == NUM_STYLES
        guess = first_guess(stages, jnp.where(is_mirror, best_number, number), jnp.where(is_mirror, -1, 1))
        found = fit(stages, guess if given is None else where(number == 0, given, guess))
        best = where(found.log_density > highest, (number, found.log_density), best)
        return best, guides_of(stages, found, False)

    numbers = jnp.arange(num_fits)
    _, guides = lax.scan(search, (numbers[0], jnp.full((), -jnp.inf, float)), numbers)
    return guides


class TwistedSampler(ImportanceSampler):
    """Importance sampling from Laplace fits."""

    def __init__(
        self,
        stages: Stages,
        algorithm: ParticleAlgorithm,
        reference: Sites | None,
        num_fits: int,
        num_series: int,
    ) -> None:
        super().__init__(stages.model, algorithm, reference)
        self.stages = stages
        self.is_trusted = num_fits == 1 and has_concave_steps(stages.model)
        # The errors of a panel's series add up, so they divide the waste, if each has one clear mode.
        self.waste = _MAX_WASTE / (num_series if num_fits == 1 and not stages.has_tilts else 1)
        self.guides = _fitted(stages, num_fits, self.is_trusted)
        doubts = jnp.where(self.guides.is_finite, *_LOG_DOUBTS)
        self.log_fit_shares = log_softmax(jnp.where(self.guides.has_converged, 0.0, doubts))

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        stage = _Stage(
            "before",
            self.stages.first_noise,
            self.guides.first,
            lambda _, values: self.dynamics.before(values),
            lambda _, values: self.dynamics.first_state(values),
        )
        particle = TwistedParticle(State({}, {}), jnp.zeros(()))
        if not self.is_trusted:
            least = min(_FIRST_SHARES[0], self.waste / _FIRST_SHARE_ROWS)
            outcomes = [self.guides.has_converged.any(), self.guides.is_finite.any()]
            share = jnp.select(outcomes, [least, _FIRST_SHARES[1]], _FIRST_SHARES[2]).astype(float)
            log_choices = jnp.append(jnp.log1p(-share) + self.log_fit_shares, jnp.log(share))
            particle = particle._replace(plain_share=share, log_choices=log_choices)
        cloud = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_particles, *leaf.shape)), particle)
        moved = self._move(key, stage, cloud, slot, self.reference)
        return self._twisted(moved._replace(log_weights=zero_if_invalid(moved.log_weights)))

    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        scope = functools.partial(self.dynamics.step, time)
        state_after = functools.partial(self.dynamics.next_state, time)
        guides = rows_of(self.guides.steps, (slice(None), time))
        stage = _Stage("step", self.stages.noise, guides, scope, state_after)
        return self._move(key, stage, state, slot, self._reference_row(time, state.state, slot))

    def revise(self, key: Array, time: Array, cloud: Move, log_likelihood: Array) -> Move:
        return self._twisted(cloud)

    def finish(self, state: Any, num_particles: int) -> Move:
        move = super().finish(state.state, num_particles)
        return move._replace(state=state, log_weights=move.log_weights - state.log_twist)

    def draw_states(self, key: Array, state: Any) -> State:
        return state.state

    def _twisted(self, cloud: Move) -> Move:
        """Return a cloud of `_Moved` particles, with the twist in its weights."""
        moved = cloud.state
        log_weights = cloud.log_weights
        if self.is_trusted:
            log_twist = moved.log_twists[:, 0]
            return Move(TwistedParticle(moved.state, log_twist), log_weights + log_twist, cloud.record)
        # A cloud with no weight left must not turn into NaN.
        log_filtering = log_softmax(jnp.where(log_weights.max() > -jnp.inf, log_weights, 0.0))[:, None]
        log_terms = moved.log_twists - logsumexp(log_filtering + moved.log_twists, 0) + self.log_fit_shares
        earned = (jnp.exp(log_filtering + log_terms) * moved.plainness[:, None]).sum()
        share = moved.plain_share + _LEARNING_RATE * (earned - moved.plain_share)
        share = jnp.clip(share, min(_LEAST_SHARE, self.waste / self.num_steps), _FIRST_SHARES[2])
        log_terms = jnp.column_stack([jnp.log1p(-share[:, None]) + log_terms, jnp.log(share)])
        log_twist = logsumexp(log_terms, 1)
        twisted = TwistedParticle(moved.state, log_twist, share, log_terms - log_twist[:, None])
        return Move(twisted, log_weights + log_twist, cloud.record)

    def _move(
        self,
        key: Array,
        stage: _Stage,
        cloud: TwistedParticle,
        slot: Array | None,
        reference: Mapping[str, Array] | None,
    ) -> Move:
        noise = stage.noise
        count = len(cloud.log_twist)
        vector = self.stages.vector
        fits = jnp.arange(len(self.log_fit_shares))
        deterministic = self.model.program.names("step", "deterministic") if stage.name == "step" else ()
        summed = self.summed.latent if stage.name == "step" else ()
        names = (*noise.sites, *summed)
        carried = self.model.free_parameters if stage.name == "step" else ()

        def move(old: TwistedParticle, normal: Array, choice: Array, seeds: Sites, index: Array) -> tuple:
            entered = stage.scope(old.state, {})

            def pin(name: str, value: Array) -> Array:
                return value if reference is None else jnp.where(index == slot, reference[name], value)

            def state_after(point: Array) -> Array:
                return vector(stage.state_after(old.state, noise.values(entered, point).sites))

            centres = jax.vmap(lambda guide: guide.centre(vector(old.state), state_after))(stage.guides)
            if noise.tilted:
                normal *= ~noise.is_tilted
            points = centres + jax.vmap(lambda guide: guide.offset(normal))(stage.guides)
            is_own = fits == choice
            point = points[0] if len(fits) == 1 else points[choice]
            is_plain = None
            if not self.is_trusted:
                is_plain = choice == len(fits)
                point = jnp.where(is_plain, normal, point)
            if reference is not None:
                point = jnp.where(index == slot, noise.of(entered, reference), point)
                is_own &= index != slot
                is_plain = None if is_plain is None else is_plain & (index != slot)
            point = stored(point) if reference is None else point
            responses = stage.guides.response
            response = None
            if responses is not None:
                # Only a draw from a fit is guided. The noise of any other is settled.
                response = jnp.where(is_own[:, None, None], responses, 0.0).sum(0)
            values, log_prior, point, _ = noise.values(
                entered, point, Drawing(seeds, is_plain, pin, response)
            )
            values = {name: pin(name, value) for name, value in values.items()}

            log_tilts: Any = 0.0
            if responses is not None:
                retrace = functools.partial(noise.retraced, entered, values, point)
                point, log_tilts = jax.vmap(retrace)(centres, responses)

            # A draw's own scores are known, and rounding would blur them on the way back.
            scores = jnp.where(is_own[:, None], normal, jax.vmap(Guide.score)(stage.guides, point - centres))
            if self.is_trusted and reference is None:
                scores = normal[None]
            log_density = functools.partial(Guide.log_density, is_tilted=noise.is_tilted)
            log_fits = jax.vmap(log_density)(stage.guides, scores) + log_tilts
            log_ratio = log_prior - log_fits[0]
            plainness = None
            if old.log_choices is not None:
                log_terms = old.log_choices + jnp.append(zero_if_invalid(log_fits), log_prior)
                log_ratio = log_prior - logsumexp(log_terms)
                plainness = jnp.nan_to_num(jnp.exp(old.log_choices[-1] + log_ratio))

            if summed:
                redrawn = self.summed.draw(stage.scope(old.state, values), seeds[summed[0]])
                values |= {name: pin(name, value) for name, value in redrawn.items()}
            scope = stage.scope(old.state, values)
            new = stage.state_after(old.state, values)
            log_twists = stored(jax.vmap(lambda guide: guide.log_twist(vector(new)))(stage.guides))
            recorded = {name: old.state.static[name] for name in carried if name in old.state.static}
            recorded |= values | scope.get("value", deterministic)
            moved = _Moved(new, log_twists, old.plain_share, plainness)
            return moved, self._terms(stage.name, scope, names), recorded, log_ratio - old.log_twist

        def draw(sample: Callable[[Array, tuple[int, ...]], Array], stream: int, *shape: int) -> Array:
            seed = particle_seeds(key, 1, len(names) + stream)[0]
            return stored(draw_with(seed, lambda key: sample(key, (count, *shape))))

        choices = jnp.zeros(count, int)
        if cloud.log_choices is not None:
            choices = (draw(random.uniform, 1, 1) >= jnp.exp(cloud.log_choices[:, :-1]).cumsum(1)).sum(1)
        normals = draw(random.normal, 0, noise.size)
        seeds = seeds_by_site(key, count, names)
        state, terms, recorded, log_ratios = jax.vmap(move)(cloud, normals, choices, seeds, jnp.arange(count))
        moved = recorded_move(count, state, terms, recorded, {})
        return moved._replace(log_weights=stored(moved.log_weights + log_ratios))
