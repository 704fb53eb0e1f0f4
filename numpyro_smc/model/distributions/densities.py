"""Log-densities that are -inf outside the support, and keep their precision at large counts.

The usual formulas subtract log-factorials near n log n, whose rounding in float32 exceeds 1 from a count
of a million on. Here they are sums of Poisson terms in saddle-point form, in which nothing large
cancels (Loader 2000: Fast and Accurate Computation of Binomial Probabilities).

NumPyro clamps a probability of 0 or 1, so its densities allow outcomes that its samplers never draw. Here
such an outcome is impossible, and has a slope of 0, so that it puts no NaN into a gradient.
"""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.special import i0e
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import RecursiveLinearTransform

from numpyro_smc.model.distributions.layers import WRAPPERS

# Names a value that NumPyro may have got by dividing by a mean of 0. `refining` mends its slope.
INFINITE_RATIO = "numpyro_smc: infinite ratio"
# The coefficients of Stirling's series, and by the bytes of a float, the count from which they are enough.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_STIRLING_SHIFTS = {4: 3, 8: 15}
_NEGLIGIBLE_COUNT = 1e-17
# Where count and mean differ by less than this share of their sum, the deviance's terms would cancel.
_NEAR_MEAN = 0.1


def is_circular(fn: dist.Distribution) -> bool:
    """Whether the distribution's values are angles."""
    return isinstance(getattr(fn.support, "base_constraint", fn.support), type(constraints.circular))


def log_prob(fn: dist.Distribution, value: ArrayLike) -> Array:
    """Return `fn.log_prob(value)`, with -inf outside the support even when NumPyro's validation is off."""
    value = jnp.asarray(value)
    support = fn.support
    inside = _log_prob_inside(fn, value)
    # An angle means the same after a whole turn, and a user's own distribution may declare no support.
    if isinstance(fn, WRAPPERS) or support is None or constraints.is_dependent(support) or is_circular(fn):
        return inside
    if isinstance(fn, dist.IntervalCensoredDistribution):
        # Its support is that of the value between the bounds. A bound may lie at its edge or beyond.
        return inside
    if support.event_dim < fn.event_dim:
        support = constraints.independent(support, fn.event_dim - support.event_dim)
    return jnp.where(support(value), inside, -jnp.inf)


def log_excess_weight(fn: dist.Distribution, value: Array) -> Array:
    """By how much `log_prob` exceeds the log-probability of drawing `value`, summed over its elements.

    They differ where `probs` do not add up to 1, because the sampler normalises them and the density does
    not.
    """
    own = type(fn).log_prob
    if own not in (dist.CategoricalProbs.log_prob, dist.MultinomialProbs.log_prob):
        return jnp.zeros(())
    total = jnp.sum(fn.probs, -1)
    log_total = jnp.log(jnp.where(total > 0, total, 1.0))
    if own is dist.CategoricalProbs.log_prob:
        return jnp.broadcast_to(log_total, value.shape).sum()
    # The saddle-point form has taken the first order off already.
    return (value.sum(-1) * (log_total - (total - 1))).sum()


def _as_part(part: Any) -> Any:
    """An attribute of a distribution, such as a mixture's components, with any density in it made ours."""
    if type(part) in (list, tuple):
        return type(part)(map(_as_part, part))
    if not isinstance(part, dist.Distribution):
        return part
    changed: Any = copy.copy(part)
    changed.log_prob = lambda value, intermediates=None: log_prob(part, value)
    if isinstance(part, dist.CategoricalProbs):
        changed.logits = _log(part.probs)  # a mixture's weights
    return changed


def _log_prob_inside(fn: dist.Distribution, value: Array) -> Array:
    """The log-density of a value inside the support, by our own formula where we have one."""
    # A family is recognised by its method, so that a subclass with a density of its own keeps that.
    own = type(fn).log_prob
    if own is dist.Poisson.log_prob:
        return _poisson(*_floats(value, fn.rate))
    if own is dist.BernoulliProbs.log_prob:
        probability, complement = chances(fn.probs)
        return _log(jnp.where(value == 1, probability, complement))
    if own is dist.BernoulliLogits.log_prob:
        return jax.nn.log_sigmoid(*_floats(jnp.where(value == 1, fn.logits, -fn.logits)))
    if own is dist.GeometricProbs.log_prob:
        return _geometric(value.astype(float), *chances(fn.probs))
    if own is dist.discrete.ZeroInflatedProbs.log_prob:
        return _zero_inflated(fn, value, *map(_log, chances(fn.gate)))
    if own is dist.discrete.ZeroInflatedLogits.log_prob:
        logits = jnp.asarray(fn.gate_logits, float)
        return _zero_inflated(fn, value, jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits))
    if own is dist.BinomialProbs.log_prob:
        return _binomial(*_floats(value, fn.total_count - value), *chances(fn.probs))
    if own is dist.BinomialLogits.log_prob:
        return _binomial_by_logits(*_floats(value, fn.total_count - value, fn.logits))
    if own is dist.GammaPoisson.log_prob:
        rate = checkpoint_name(jnp.asarray(fn.rate, float), INFINITE_RATIO)
        return _negative_binomial(*_floats(value, fn.concentration), -jnp.log(rate))
    if own is dist.NegativeBinomialLogits.log_prob:
        return _negative_binomial(*_floats(value, fn.total_count, fn.logits))
    if own is dist.BetaBinomial.log_prob:
        counts = _pair(value, fn.total_count - value)
        return _dirichlet_multinomial(counts, _pair(fn.concentration1, fn.concentration0))
    if own is dist.DirichletMultinomial.log_prob:
        return _dirichlet_multinomial(*_floats(value, fn.concentration))
    if own is dist.MultinomialProbs.log_prob:
        shares = jnp.where(fn.probs < 0, 0.0, fn.probs)  # 1 less the others may round below 0
        return _multinomial(*_floats(value, shares), _log(shares))
    if own is dist.MultinomialLogits.log_prob:
        return _multinomial(*_floats(value), jax.nn.softmax(fn.logits), jax.nn.log_softmax(fn.logits))
    if own is dist.Gamma.log_prob:
        return _gamma(*_floats(value, fn.concentration, fn.rate))
    if own is dist.Dirichlet.log_prob:
        return _dirichlet(*_floats(value, fn.concentration))
    if own is dist.Beta.log_prob:
        return _dirichlet(_pair(value, 1 - value), _pair(fn.concentration1, fn.concentration0))
    if own is dist.VonMises.log_prob:
        peak = -jnp.log(2 * math.pi * i0e(*_floats(fn.concentration)))
        return peak - 2 * fn.concentration * jnp.square(jnp.sin((value - fn.loc) / 2))
    if own is dist.CategoricalProbs.log_prob:
        shape = jnp.broadcast_shapes(value.shape, fn.batch_shape)
        probs = jnp.broadcast_to(fn.probs, (*shape, jnp.shape(fn.probs)[-1]))
        index = jnp.broadcast_to(value.astype(int), shape)[..., None]
        return _log(jnp.take_along_axis(probs, index, -1)[..., 0])
    if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits):
        # Categories with gaps arrive as floats, but are used as indices.
        return fn.log_prob(value.astype(int))
    if [type(one) for one in getattr(fn, "transforms", ())] == [RecursiveLinearTransform]:
        # NumPyro inverts this by a scan backwards in time, which hides what each term reads.
        (recursion,) = fn.transforms
        first = jnp.broadcast_to(recursion.initial_value[..., None, :], value[..., :1, :].shape)
        previous = jnp.concatenate([first, value[..., :-1, :]], -2)
        return log_prob(fn.base_dist, value - previous @ jnp.swapaxes(recursion.transition_matrix, -1, -2))
    whole = copy.copy(fn)
    vars(whole).update({name: _as_part(part) for name, part in vars(fn).items()})
    return whole.log_prob(value)


def _floats(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value, float) for value in values]


def chances(probability: ArrayLike) -> tuple[Array, Array]:
    """A probability and its complement, moved back between 0 and 1 if rounding took them out."""
    probability = jnp.asarray(probability, float)
    # In a traced model this difference is precise even for a probability of exp(-tiny) (`near_one`).
    complement = 1 - probability
    return _within_unit(probability), _within_unit(complement)


def _within_unit(value: Array) -> Array:
    clipped = jnp.clip(value, 0.0, 1.0)
    return jnp.where(clipped == value, value, clipped)  # at a tie, clip halves the slope


def _log(probability: ArrayLike) -> Array:
    """The log, with a slope of 0 at 0."""
    is_zero = jnp.asarray(probability) == 0
    return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1.0, probability)))


def _geometric(failures: Array, probability: Array, complement: Array) -> Array:
    """The log of p (1 - p)^failures."""
    is_small = probability < 0.5
    log_failure = jnp.where(is_small, jnp.log1p(-jnp.where(is_small, probability, 0.0)), _log(complement))
    return failures * jnp.where(failures == 0, 0.0, log_failure) + _log(probability)


def _zero_inflated(fn: dist.Distribution, value: Array, log_gate: Array, log_complement: Array) -> Array:
    """The log of g [value = 0] + (1 - g) p(value), for the gate g and the base distribution p."""
    ordinary = log_complement + log_prob(fn.base_dist, value)
    is_mixed = (value == 0) & (log_gate > -jnp.inf)
    return jnp.where(is_mixed, jnp.logaddexp(jnp.where(is_mixed, log_gate, 0.0), ordinary), ordinary)


def _pair(first: ArrayLike, second: ArrayLike) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*_floats(first, second)), -1)


def _peak(count: Array) -> Array:
    """The log-probability of a count under the Poisson distribution with that mean.

    The count is raised into the range of Stirling's series, and the factorial's recurrence brings it back.
    `gammaln` would be a call into a library, which keeps XLA from making one kernel of a filter's loop.
    """
    is_positive = count > 0
    safe = jnp.where(is_positive, count, 1.0)
    shift = _STIRLING_SHIFTS[safe.dtype.itemsize]
    raised = safe + shift
    inverse = 1 / raised
    error = sum(term * inverse ** (2 * i + 1) for i, term in enumerate(_STIRLING))
    recurrence = math.prod(1 - k * inverse for k in range(1, shift))
    # The floor keeps the ratio finite. Below it the product is far smaller than the rounding.
    powers = shift - safe * jnp.log1p(shift / jnp.maximum(safe, _NEGLIGIBLE_COUNT))
    return jnp.where(is_positive, powers + jnp.log(recurrence**2 * inverse / (2 * math.pi)) / 2 - error, 0.0)


def _deviance(count: Array, mean: Array, log_mean: Array) -> Array:
    """How far a Poisson log-probability lies below `_peak`: count log(count / mean) + mean - count."""
    is_positive = count > 0
    safe = jnp.where(is_positive, count, 1.0)
    is_off = log_mean == -jnp.inf
    direct = jnp.where(
        is_off, jnp.inf, safe * (jnp.log(safe) - jnp.where(is_off, 0.0, log_mean)) + mean - safe
    )
    ratio = (safe - mean) / (safe + mean)
    powers = range(3, 9 if ratio.dtype == jnp.float32 else 19, 2)  # the next term is below the rounding
    series = (safe - mean) * ratio + 2 * safe * sum(ratio**power / power for power in powers)
    return jnp.where(is_positive, jnp.where(jnp.abs(ratio) < _NEAR_MEAN, series, direct), mean)


def _term(count: Array, mean: Array, log_mean: Array) -> Array:
    """The Poisson log-probability log Po(count; mean), for a count that need not be whole."""
    return _peak(count) - _deviance(count, mean, log_mean)


@jax.jit
def _poisson(count: Array, rate: Array) -> Array:
    return jnp.where(rate < 0, jnp.nan, _term(count, rate, _log(jnp.where(count > 0, rate, 1.0))))


def _two_outcomes(hits: Array, misses: Array, p: Array, q: Array, log_p: Array, log_q: Array) -> Array:
    """The binomial log-probability, as Po(hits; n p) Po(misses; n q) / Po(n; n) for n trials."""
    trials = hits + misses
    log_trials = jnp.log(jnp.where(trials > 0, trials, 1.0))
    terms = _term(hits, trials * p, log_trials + log_p) + _term(misses, trials * q, log_trials + log_q)
    return terms - _peak(trials)


@jax.jit
def _binomial(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    return _two_outcomes(hits, misses, p, q, _log(p), _log(q))


@jax.jit
def _binomial_by_logits(hits: Array, misses: Array, logits: Array) -> Array:
    log_p = jax.nn.log_sigmoid(logits)
    log_q = jax.nn.log_sigmoid(-logits)
    return _two_outcomes(hits, misses, jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits), log_p, log_q)


@jax.jit
def _negative_binomial(count: Array, concentration: Array, logits: Array) -> Array:
    """The binomial probability of `count` hits and r = `concentration` misses, times r / (r + count)."""
    return _binomial_by_logits(count, concentration, logits) - jnp.log1p(count / concentration)


@jax.jit
def _multinomial(counts: Array, probs: Array, log_probs: Array) -> Array:
    """The multinomial log-probability, as prod_k Po(counts_k; n probs_k) / Po(n; n) for n trials."""
    trials = counts.sum(-1, keepdims=True)
    log_trials = jnp.log(jnp.where(trials > 0, trials, 1.0))
    return _term(counts, trials * probs, log_trials + log_probs).sum(-1) - _peak(trials[..., 0])


def _at_edge(value: Array, concentration: Array) -> tuple[Array, Array]:
    """Move values of 0 inside, and return also what the log of value^(concentration - 1) then lacks."""
    lost = jnp.where(concentration == 1, 0.0, jnp.where(concentration > 1, -jnp.inf, jnp.inf))
    is_zero = value == 0
    return jnp.where(is_zero, jnp.finfo(value.dtype).tiny, value), jnp.where(is_zero, lost, 0.0)


@jax.jit
def _gamma(value: Array, concentration: Array, rate: Array) -> Array:
    """The Gamma log-density, as Po(concentration; rate value) concentration / value."""
    log_value = jnp.log(value)
    return _term(concentration, rate * value, jnp.log(rate) + log_value) + jnp.log(concentration) - log_value


def of_log_gamma(concentration: Array, value: Array) -> Array:
    """The log-density of log X at log(value), where X ~ Gamma(concentration, 1)."""
    return _poisson(concentration, value) + jnp.log(concentration)


def of_logit_beta(first: Array, second: Array, logit: Array) -> Array:
    """The log-density of logit X, where X ~ Beta(first, second)."""
    return _binomial_by_logits(first, second, logit) - jnp.log(1 / first + 1 / second)


@jax.jit
def _dirichlet(shares: Array, concentration: Array) -> Array:
    """The Dirichlet log-density, as a multinomial probability of the concentrations times a simple factor."""
    shares, edge = _at_edge(shares, concentration)
    scale = (jnp.log(concentration) - jnp.log(shares) + edge).sum(-1) - jnp.log(concentration.sum(-1))
    return _multinomial(concentration, shares, jnp.log(shares)) + scale


@jax.jit
def _dirichlet_multinomial(counts: Array, concentration: Array) -> Array:
    # Likelihood times prior over posterior is the same at any shares. At these, no term is large.
    posterior = concentration + jnp.maximum(counts, 0.0)
    shares = jax.lax.stop_gradient(posterior / posterior.sum(-1, keepdims=True))
    log_ratio = _dirichlet(shares, concentration) - _dirichlet(shares, posterior)
    return _multinomial(counts, shares, jnp.log(shares)) + log_ratio
