"""The guided proposal: draws the proposed sites and weighs the draws, from one fit for each step.

With g the fitted density and p the transition's, a particle draws from (1 - a) g + a p, where a is the
defensive probability, or 1 if its fit failed. The choice of a depends on the particle's past alone, so
p over that mixture is the exact weight.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, degrees
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES
from numpyro_smc.model.distributions.samplers import student
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.tracing.program import Program, labels
from numpyro_smc.particles.streams import draw_with, particle_seeds
from numpyro_smc.proposals.fit import Fit
from numpyro_smc.proposals.proposed_sites import ProposedSites
from numpyro_smc.proposals.target import Particle, Target

# It bounds each weight by 20 times the likelihood, and costs a good fit only a twentieth of its draws.
_DEFAULT_DEFENSIVE = 0.05
# The random streams of a step's proposal, counted on from those of its latent sites.
_NORMAL_STREAM = 0
_STUDENT_STREAM = 1
_SIDE_STREAM = 2
_DEFENSIVE_STREAM = 3


class StateWithMemory(NamedTuple):
    """A `State`, together with what the proposal carries for the particle."""

    carry: dict[int, Array]
    static: Sites
    memory: Array  # the `Fit.memory` of the step before


class Proposed(NamedTuple):
    """The draws of a cloud from the proposal, with the particles on the first axis."""

    values: Sites  # the proposed sites, (N, ...)
    log_ratio: Array  # (N,), the log of the transition's density over the proposal's
    memory: Array | None  # the `Fit.memory`, (N, ...)
    fits: Array  # (2,): how many fits failed, and how many had an observation to use


@dataclass(frozen=True, eq=False)
class GuidedProposal:
    """A `Proposal` bound to a model. Clouds come and go with the particles on their first axis.

    :ivar fit: the proposal's function that fits a `Target`, given the memory of the step before.
    :ivar first_memory: the function that gives the memory with which particles enter the scan.
    :ivar df: the degrees of freedom of Student's t, or None for a normal.
    :ivar defensive: the probability of drawing from the transition.
    """

    dynamics: Dynamics
    proposed: ProposedSites
    fit: Callable[[Target, Array | None], Fit]
    first_memory: Callable[[Target], Array | None]
    df: float | None
    defensive: float

    @property
    def can_predict(self) -> bool:
        """Whether a step can be fitted before any of its sites is drawn."""
        return not self.proposed.reads_early

    def first_state(self, state: State, num_particles: int) -> State | StateWithMemory:
        """Add the proposal's first memory, if it has any, to a cloud that enters the scan."""
        memory = self.first_memory(self._target(jnp.int32(0), state, {}, num_particles))
        return remembering(state, _moved(memory, -1, 0))

    def log_predictive(self, time: Array, state: State | StateWithMemory, num_particles: int) -> Array:
        """The fit's log-density of step `time`'s observations given each particle: (N,), NaN if it failed.

        It has a meaning only if `can_predict`.
        """
        target = self._target(time, state, {}, num_particles)
        fit = self._fit(target, state)
        is_blind = target.each(target.gaps).all(0)
        log_evidence = jnp.where(_is_sound(target, fit), fit.log_evidence, jnp.nan)
        return target.each(target.log_settled) + jnp.where(is_blind, 0.0, log_evidence)

    def propose(
        self,
        key: Array,
        time: Array,
        state: State | StateWithMemory,
        early: Sites,
        seeds: Sites,
        slot: Array | None,
        row: Sites | None,
    ) -> Proposed:
        """Draw the proposed sites for a cloud that enters step `time` in `state`.

        :param key: the step's key, of which `seeds`, (N, 2) for each latent site, use the first streams.
        :param early: the latent sites that have been drawn from the model already, (N, ...).
        :param row: the reference's sites, which the particle in `slot` takes in place of a draw.
        """
        sites = self.proposed.sites
        num_particles = len(seeds[sites[0]])
        target = self._target(time, state, early, num_particles)
        fit = self._fit(target, state)
        is_informed = ~target.each(target.gaps).all(0)
        is_guided = _is_sound(target, fit) & is_informed

        def noise(sample: Callable[..., Array], stream: int, *shape: int) -> Array:
            streams = particle_seeds(key, num_particles, len(seeds) + stream)
            return jax.vmap(lambda seed: draw_with(seed, lambda key: sample(key, shape)), 0, -1)(streams)

        # 1. Draw from the fit, where `is_fitted`. The point is `mean + root @ offset`.
        normal = noise(random.normal, _NORMAL_STREAM, target.size)
        offset = normal
        if self.df is not None:
            offset = student(noise(random.uniform, _STUDENT_STREAM, 2, target.size), self.df)
        if fit.split is not None:
            is_upper = noise(random.uniform, _SIDE_STREAM, target.size) < fit.split.upper_share
            offset = jnp.abs(offset) * jnp.where(is_upper, fit.split.upper, -fit.split.lower)
        is_fitted = is_guided
        if self.defensive:
            is_fitted &= noise(random.uniform, _DEFENSIVE_STREAM) >= self.defensive
        # For Gaussian sites, the standard normal is a draw from the transition.
        point = jnp.where(is_fitted, fit.mean + mx.apply(fit.root, offset), normal)
        values = target.each(target.values, point)

        def from_transition(seeds: Sites, particle: Particle) -> Sites:
            return target.scope({}, particle).given("seed", seeds).get("value", sites)

        # 2. Where `is_given`, the values come from the transition or the reference, and the point from them.
        is_given = jnp.zeros(num_particles, bool)
        prior = values
        if not target.is_gaussian:
            prior = target.each(from_transition, _moved(seeds, 0, -1))
            is_given = ~is_fitted
            values = _chosen(is_fitted, values, prior)
        if row is not None:
            is_reference = jnp.zeros(num_particles, bool).at[slot].set(True)
            values = _chosen(is_reference, {name: row[name][..., None] for name in sites}, values)
            is_given |= is_reference
        if row is not None or not target.is_gaussian:
            point = jnp.where(is_given, target.each(target.point, values, normal), point)
        if row is not None or self.defensive:
            offset = jnp.where(is_fitted & ~is_given, offset, mx.apply(fit.whitener, point - fit.mean))

        # 3. Weigh by p / ((1 - a) g + a p).
        log_prior = target.each(target.log_prior, point, values)
        log_ratio = log_prior - _log_fitted(fit, offset, self.df)
        if self.defensive:
            # A draw from the transition can round onto its support's edge, which the fit never reaches.
            log_excess = jnp.where(is_given & jnp.isnan(log_ratio), -jnp.inf, -log_ratio)
            log_ratio = -jnp.logaddexp(math.log(self.defensive), math.log1p(-self.defensive) + log_excess)
        if not target.is_gaussian:
            # A weightless particle outside the support would spread NaN, so it takes a possible value.
            is_outside = ~is_given & (log_prior == -jnp.inf)
            values = _chosen(is_outside, prior, values)
            log_ratio = jnp.where(is_outside, -jnp.inf, log_ratio)
        return Proposed(
            _moved(values, -1, 0),
            jnp.where(is_guided, log_ratio, 0.0),
            _moved(fit.memory, -1, 0),
            jnp.stack([is_informed & ~is_guided, is_informed]).sum(1),
        )

    def _target(
        self, time: Array, state: State | StateWithMemory, early: Sites, num_particles: int
    ) -> Target:
        particles = _moved(Particle(State(state.carry, state.static), early), 0, -1)
        return Target(self.dynamics, self.proposed, time, particles, num_particles)

    def _fit(self, target: Target, state: State | StateWithMemory) -> Fit:
        memory = state.memory if isinstance(state, StateWithMemory) else None
        return self.fit(target, _moved(memory, 0, -1))


def remembering(state: State, memory: Array | None) -> State | StateWithMemory:
    """Add the proposal's memory to a state, if there is any."""
    return state if memory is None else StateWithMemory(state.carry, state.static, memory)


def default_defensive(program: Program, proposed: ProposedSites, by_moments: bool) -> float:
    """The default probability of drawing from the transition, which is 0 where the fit is safe."""
    sites = (*proposed.sites, *proposed.guiding)
    variables = labels("value", proposed.sites)
    is_safe = all(program[name].family in GAUSSIAN_FAMILIES for name in sites)
    if is_safe and not by_moments:
        # Unless all is linear, a fit at one mode could miss another in nearly every run, unnoticed.
        means = degrees(program.graph, labels("mean", sites) + labels("data", proposed.guiding), variables)
        covariances = degrees(program.graph, labels("covariance", sites), variables)
        is_safe = max(means.values()) <= AFFINE and max(covariances.values()) == CONSTANT
    return 0.0 if is_safe else _DEFAULT_DEFENSIVE


def _moved(tree: Any, source: int, destination: int) -> Any:
    """Move one axis of each leaf."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _chosen(condition: Array, first: Sites, second: Sites) -> Sites:
    """The sites `first` where the condition holds, and `second` elsewhere, in the dtypes of the latter."""
    return {
        name: jnp.where(condition, first[name], second[name]).astype(second[name].dtype) for name in second
    }


def _is_sound(target: Target, fit: Fit) -> Array:
    """Whether each particle's fit is a distribution, with its centre inside the support."""
    # A sum is finite only if all that it adds is.
    probe = fit.log_determinant + fit.mean.sum(0) + fit.root.sum((0, 1))
    if fit.split is not None:
        probe += (fit.split.upper + fit.split.lower).sum(0)
    if not target.is_gaussian:
        probe += target.each(target.log_prior, fit.mean, target.each(target.values, fit.mean))
    return jnp.isfinite(probe)


def _log_fitted(fit: Fit, offset: Array, df: float | None) -> Array:
    """The fit's log-density, (N,), at the points `mean + root @ offset`."""
    log_stretch: Array | float = 0.0
    if fit.split is not None:
        upper, lower, share = fit.split
        width = jnp.where(offset >= 0, upper, lower)
        standard = offset / width
        log_stretch = jnp.log(2 * jnp.where(offset >= 0, share, 1 - share) / width)
        offset = standard
    if df is None:
        log_densities = -0.5 * offset**2 - LOG_ROOT_TWO_PI
    else:
        log_scale = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
        log_densities = log_scale - (df + 1) / 2 * jnp.log1p(offset**2 / df)
    return (log_stretch + log_densities).sum(0) - fit.log_determinant
