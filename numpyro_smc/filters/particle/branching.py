"""Switching linear models, which are linear and Gaussian given sites with a few values, called regimes.

The filter draws no regime. Each particle has a child for every value, the loop keeps the best children
without duplicates, and each is weighed by its probability. The only noise is in dropping unlikely children,
and there is none while the cloud has room for all.

References: Fearnhead and Clifford, On-Line Inference for Hidden Markov Models via Particle Filters. For its
conditional form: Whiteley, Andrieu and Doucet, Efficient Bayesian Inference for Switching State-Space Models
Using Discrete Particle Markov Chain Monte Carlo Methods.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.discrete.layout import SiteGroup, digits_of, size_of, values_of
from numpyro_smc.filters.discrete.passes import IMPOSSIBLE, floored, log_sum, unfloored
from numpyro_smc.filters.kalman.step import Belief, KalmanStep, StageResult
from numpyro_smc.filters.particle.marginalizing import KalmanParticles
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian.kalman import Factored
from numpyro_smc.gaussian.rules import Extended
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.trees import take

_MAX_REGIMES = 16  # joint values in one stage. The surrogate runs a Kalman step for each pair.


class Regimes(NamedTuple):
    """The sites that are not marginalised: those before the scan, and those of the step."""

    first: SiteGroup
    step: SiteGroup

    @property
    def least_particles(self) -> int:
        """The size of a cloud that can hold every value of either stage."""
        return max(size_of(self.first), size_of(self.step))


def regimes_of(model: StateSpace, marginalized: Collection[str]) -> Regimes:
    """Return the regimes of a model that was read with `mark_range`, or raise if it is no switching one."""
    program = model.program
    others = [name for name in model.random_sites if name not in marginalized]
    for name in others:
        site = program[name]
        if site.kind != "latent" or ("range", name) not in program.graph or not site.has_density:
            raise ModelError(
                f'resampling="optimal" tries every value of the sites that are not marginalised, but '
                f"{name!r} is no latent site with a few known values. Leave resampling out."
            )
    first, step = (
        tuple(digits_of(program, name) for name in others if program[name].stage == stage)
        for stage in ("before", "step")
    )
    regimes = Regimes(first, step)
    if regimes.least_particles > _MAX_REGIMES:
        raise ModelError(
            f'resampling="optimal" takes at most {_MAX_REGIMES} joint values of the sites that are not '
            f"marginalised, and here are {regimes.least_particles:,}. Leave resampling out."
        )
    return regimes


class Branches(KalmanParticles):
    """The `FeynmanKac` model in which a particle's place in the cloud says which regime it takes."""

    def __init__(
        self, model: StateSpace, marginalized: tuple[str, ...], num_particles: int, reference: Sites | None
    ) -> None:
        super().__init__(model, marginalized, num_particles)
        self.regimes = regimes_of(model, marginalized)
        self.num_children = size_of(self.regimes.step)
        self.reference = reference
        self.is_conditional = reference is not None

    def first_stage(self, key: Array) -> StageResult:
        places = np.arange(self.step.size)
        count = size_of(self.regimes.first)
        outcome = _in_regimes(self.step, self.regimes.first, places % count, None, None)
        # The loop takes the mean of the first weights, where a sum over the values is wanted.
        share = jnp.where(places < count, jnp.log(len(places)), -jnp.inf)
        return outcome._replace(terms=outcome.terms | {"<share>": share})

    def next_stage(self, key: Array, time: Array, state: Belief) -> StageResult:
        numbers = np.arange(self.step.size) // (self.step.size // self.num_children) % self.num_children
        return _in_regimes(self.step, self.regimes.step, numbers, time, state)

    def reference_child(self, time: Array | None) -> Array:
        assert self.reference is not None
        group = self.regimes.first if time is None else self.regimes.step
        is_same = jnp.ones(size_of(group), bool)
        for name, values in values_of(group).items():
            wanted = self.reference[name] if time is None else self.reference[name][time]
            is_same &= (values == wanted).reshape(len(values), -1).all(1)
        return is_same.argmax().astype(jnp.int32)


def _in_regimes(
    step: KalmanStep, group: SiteGroup, numbers: np.ndarray, time: Array | None, belief: Belief | None
) -> StageResult:
    """Run a step, or with None the code before the scan, for the joint values with these numbers (B,)."""
    given = {
        name: jnp.asarray(np.moveaxis(values[numbers], 0, -1), step.model.type_of(name).dtype)
        for name, values in values_of(group).items()
    }
    if time is None or belief is None:
        outcome = step.start(given=given)
        scope = step.dynamics.scope
    else:
        outcome = step.advance(time, belief, given=given)
        scope = step.dynamics.step(time, State({}, {}), {})
    priors = step.evaluate(scope, outcome.known, labels("log_prob", given))
    # What follows from an impossible regime may be NaN, which is no fault of the model.
    is_possible = sum(priors.values(), jnp.zeros(())) != -jnp.inf
    terms = {name: jnp.where(is_possible, term, 0.0) for name, term in outcome.terms.items()}
    return outcome._replace(terms=terms | {name: priors["log_prob", name] for name in given})


@jax.jit(static_argnames="marginalized")
def merged_log_likelihood(model: StateSpace, marginalized: tuple[str, ...]) -> Array:
    """Return the smooth log-likelihood of a filter that keeps one Gaussian for each value of the regimes.

    Each step runs every Gaussian in every regime, and merges the children that share one by their moments.

    Reference: Kim, Dynamic Linear Models with Markov-Switching.
    """
    regimes = regimes_of(model, marginalized)
    linearity = linearity_of(model, marginalized)
    size = regimes.least_particles
    num_children = size_of(regimes.step)
    single = KalmanStep(model, linearity, Extended(), size, will_smooth=False)
    paired = KalmanStep(model, linearity, Extended(), num_children * size, will_smooth=False)
    children, parents = np.divmod(np.arange(paired.size), size)
    places = np.arange(size)

    def weighed(log_weights: Array, terms: Sites) -> Array:
        return floored(sum(terms.values(), log_weights))

    def advance(mixture: tuple[Belief, Array], time: Array) -> tuple[tuple[Belief, Array], Array]:
        belief, log_weights = mixture
        outcome = _in_regimes(paired, regimes.step, children, time, take(belief, parents))
        pairs = weighed(log_weights[parents], outcome.terms).reshape(num_children, size)
        totals = log_sum(pairs, 1)
        merged = take(_merged(outcome.belief, pairs - totals[:, None]), places % num_children)
        log_weights = jnp.pad(totals - log_sum(totals), (0, size - num_children), constant_values=IMPOSSIBLE)
        return (merged, log_weights), log_sum(totals)

    num_first = size_of(regimes.first)
    start = _in_regimes(single, regimes.first, places % num_first, None, None)
    first = start.belief, weighed(jnp.where(places < num_first, 0.0, IMPOSSIBLE), start.terms)
    (last, log_weights), terms = lax.scan(advance, first, single.dynamics.times)
    return unfloored(terms.sum() + log_sum(weighed(log_weights, single.finish(last)[1])))


def _merged(belief: Belief, log_shares: Array) -> Belief:
    """Merge each of K groups of C Gaussians by their normalised shares (K, C).

    Values that are not Gaussian are those of a group's heaviest member.
    """
    num_groups, size = log_shares.shape

    def grouped(leaf: Array) -> Array:
        return jnp.nan_to_num(leaf).reshape(*leaf.shape[:-1], num_groups, size)

    means, roots = jax.tree.map(grouped, belief.gaussian)
    mean = (jnp.exp(log_shares) * means).sum(-1)
    parts = jnp.concatenate([roots, (means - mean[..., None])[:, None]], 1) * jnp.exp(log_shares / 2)
    root, _ = factors.compressed(factors.beside([parts[..., member] for member in range(size)]))
    heaviest = size * jnp.arange(num_groups) + log_shares.argmax(1)
    return Belief(Factored(mean, root), take(belief.known, heaviest))
