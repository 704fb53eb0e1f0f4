"""The tails of a NumPyro distribution at its data, for each element given the earlier ones of its event.

Where the datum has a probability of its own, as a count has, a uniform draw shares that out between the two
tails. Any distribution of one number is covered, because its density can be summed or integrated. One of
vectors needs a rule here.

Reference: Dunn and Smyth, Randomized Quantile Residuals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_softmax, logsumexp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr
from numpyro.distributions import biject_to, constraints

from numpyro_smc.checking import quadrature
from numpyro_smc.checking.quadrature import Sides, beta_tails, gamma_tails, log_complement
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.distributions import densities
from numpyro_smc.model.distributions.euler import EulerMultinomial
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.distributions.supports import moved_inside, with_any_bounds
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

_MULTINOMIALS = (dist.MultinomialProbs, dist.MultinomialLogits, EulerMultinomial)
_CENSORED = (dist.LeftCensoredDistribution, dist.RightCensoredDistribution)


class Datum(NamedTuple):
    """An observation. All fields have the shape of its site."""

    value: Array  # in floats
    is_gap: Array
    uniform: Array  # the share of the value's own probability that counts as below it
    direction: Array  # Angles are ordered from half a turn before this one.


class DatumTails(NamedTuple):
    """For each element of a datum, the log-probabilities of less and of more, which add up to 1."""

    lower: Array
    upper: Array
    log_density: Array
    is_gap: Array  # True where there is no residual. The `log_density` is then 0.


def normal_tails(white: Array, scale: Array, is_gap: Array) -> DatumTails:
    """Return the tails of Gaussians at data that lies `white` standard deviations above their means."""
    log_density = -jnp.square(white) / 2 - jnp.log(scale) - LOG_ROOT_TWO_PI
    return _with_gaps(DatumTails(log_ndtr(white), log_ndtr(-white), log_density, is_gap), is_gap)


def weights_in_turn(log_weights: Array, log_density: Array) -> Array:
    """Return the normalised log-weights (K, ..., e) of components, given the elements before each one."""
    before = zero_if_invalid(log_density[..., :-1]).cumsum(-1)
    first = jnp.zeros_like(log_density[..., :1])
    return log_softmax(log_weights[..., None] + jnp.concatenate([first, before], -1), 0)


def mixed(log_weights: Array, components: DatumTails) -> DatumTails:
    """Return the tails of a mixture, from weights (K, ..., e) that are given the earlier elements."""

    def average(terms: Array) -> Array:
        return logsumexp(jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + terms), 0)

    lower, upper, log_density = map(average, components[:3])
    return DatumTails(lower, upper, log_density, components.is_gap.all(0))


def tails_of(fn: dist.Distribution, datum: Datum) -> DatumTails:
    """Return the `DatumTails` of a datum. It raises `NotImplementedError` for a vector that has no rule."""
    base: Any = layers(fn)[-1]
    # A family is recognised by its density, so that a subclass with one of its own is integrated.
    density = type(base).log_prob
    if density is dist.MixtureSameFamily.log_prob:
        found = _mixture(base, datum)
    elif density is dist.TransformedDistribution.log_prob and all(map(_is_monotone, base.transforms)):
        found = _transformed(base, datum)
    elif isinstance(base, _CENSORED):
        found = _censored(base, datum)
    elif isinstance(base, dist.IntervalCensoredDistribution):
        found = _between_bounds(base, datum)
    elif isinstance(base, dist.discrete.ZeroInflatedProbs | dist.HurdleProbs):
        found = _with_zeros(base, datum)
    elif base.event_dim:
        found = _vector(base, datum)
    else:
        found = _scalar(base, datum)
    return _with_gaps(found, datum.is_gap)


def _with_gaps(tails: DatumTails, is_gap: Array) -> DatumTails:
    is_gap = tails.is_gap | is_gap
    return DatumTails(*jnp.broadcast_arrays(*tails[:2], jnp.where(is_gap, 0.0, tails.log_density), is_gap))


def _shared_out(sides: Sides, log_at: Array, datum: Datum) -> DatumTails:
    """Return the tails of a datum that has the probability exp(`log_at`)."""
    lower = jnp.logaddexp(sides.below, log_at + jnp.log(datum.uniform))
    upper = jnp.logaddexp(sides.above, log_at + jnp.log1p(-datum.uniform))
    return DatumTails(lower, upper, log_at, datum.is_gap)


def _log(is_true: Array | bool) -> Array:
    return jnp.where(is_true, 0.0, -jnp.inf)


def _logit(probability: Array) -> Array:
    chance, complement = densities.chances(probability)
    return jnp.log(chance) - jnp.log(complement)


# Distributions of one number.


def _scalar(fn: Any, datum: Datum) -> DatumTails:
    value = datum.value
    density = type(fn).log_prob
    if density is dist.Normal.log_prob:
        return normal_tails((value - fn.loc) / fn.scale, fn.scale, datum.is_gap)
    if density is dist.Delta.log_prob:
        return _shared_out(Sides(_log(fn.v < value), _log(fn.v > value)), _log(fn.v == value), datum)
    log_density = densities.log_prob(fn, value)
    support = constraints.real if fn.support is None else fn.support
    if densities.is_circular(fn):
        sides = _around_circle(fn, datum)
        return DatumTails(sides.below, sides.above, log_density, datum.is_gap)
    low = getattr(support, "lower_bound", -np.inf)
    high = getattr(support, "upper_bound", np.inf)
    if support.is_discrete:
        sides = _of_count(fn, value, low, high)
    else:
        sides = _of_real(fn, moved_inside(support, value), support)
    is_outside = (value < low) | (value > high)
    sides = where(is_outside, Sides(_log(value > high), _log(value < low)), sides)
    if support.is_discrete:
        return _shared_out(sides, log_density, datum)
    return DatumTails(sides.below, sides.above, log_density, datum.is_gap)


def _of_count(fn: Any, count: Array, low: Any, high: Any) -> Sides:
    """Return the probabilities of a smaller and of a greater count."""
    density = type(fn).log_prob
    if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits):
        values = jnp.arange(fn.probs.shape[-1])
        logs = jnp.log(fn.probs) if isinstance(fn, dist.CategoricalProbs) else fn.logits
        masks = (values < count[..., None], values > count[..., None])
        return Sides(*(logsumexp(log_softmax(logs) + _log(mask), -1) for mask in masks))
    if isinstance(fn, dist.BernoulliProbs | dist.BernoulliLogits):
        other = densities.log_prob(fn, 1 - count)
        return Sides(other + _log(count == 1), other + _log(count == 0))
    # The chance of k or more is the lower tail of a Gamma or Beta distribution, for k = count and count + 1.
    least = jnp.stack([jnp.maximum(count, 1), count + 1])
    if density is dist.Poisson.log_prob:
        reaching = gamma_tails(least, fn.rate)
    elif density is dist.BinomialProbs.log_prob:
        reaching = beta_tails(least, fn.total_count - least + 1, _logit(fn.probs))
    elif density is dist.BinomialLogits.log_prob:
        reaching = beta_tails(least, fn.total_count - least + 1, fn.logits)
    elif density is dist.NegativeBinomialLogits.log_prob:
        reaching = beta_tails(least, fn.total_count, fn.logits)
    elif density is dist.GammaPoisson.log_prob:
        reaching = beta_tails(least, fn.concentration, -jnp.log(fn.rate))
    elif isinstance(fn, dist.GeometricProbs | dist.GeometricLogits):
        reaching = beta_tails(least, jnp.ones(()), -fn.logits)
    else:
        return quadrature.summed(lambda counts: densities.log_prob(fn, counts), count, low, high)
    below = jnp.where(count > 0, reaching.above[0], -jnp.inf)
    return Sides(below, jnp.where(count < high, reaching.below[1], -jnp.inf))


def _of_real(fn: Any, value: Array, support: constraints.Constraint) -> Sides:
    density = type(fn).log_prob
    if density is dist.Gamma.log_prob:
        return gamma_tails(jnp.asarray(fn.concentration, float), fn.rate * value)
    if density is dist.Beta.log_prob:
        return beta_tails(fn.concentration1, fn.concentration0, _logit(value))
    if density is dist.StudentT.log_prob:
        return _student(fn.df, (value - fn.loc) / fn.scale)
    sides = _integrated(fn, value, support)
    if type(fn).cdf is dist.Distribution.cdf or type(fn).__module__.startswith("numpyro"):
        return sides
    # A user's density may have peaks that the integral misses.
    share = fn.cdf(value)
    is_central = jnp.isnan(sides.below) | (jnp.minimum(share, 1 - share) > quadrature.FAR_TAIL)
    return where(is_central, Sides(jnp.log(share), jnp.log1p(-share)), sides)


def _student(df: Array, white: Array) -> Sides:
    both = beta_tails(df / 2, jnp.asarray(0.5), jnp.log(df) - 2 * jnp.log(jnp.abs(white))).below
    outer = both - np.log(2)
    return Sides(outer, log_complement(outer)).swapped(white > 0)


def _integrated(fn: dist.Distribution, value: Array, support: constraints.Constraint) -> Sides:
    """Integrate a density where its support has been stretched over the real line."""
    onto = biject_to(with_any_bounds(support))

    def log_density(free: Array) -> Array:
        points = onto(free)
        return densities.log_prob(fn, points) + onto.log_abs_det_jacobian(free, points)

    free = onto.inv(value)
    return quadrature.integrated(log_density, free).swapped(onto(free + 1) < onto(free - 1))


def _around_circle(fn: dist.Distribution, datum: Datum) -> Sides:
    turn = constraints.interval(datum.direction - np.pi, datum.direction + np.pi)
    value = datum.direction + wrapped(datum.value - datum.direction)
    return _integrated(fn, moved_inside(turn, value), turn)


# Distributions that are made from others.


def _is_monotone(transform: Any) -> bool:
    try:
        return transform.domain.event_dim == 0 and transform.sign is not None
    except NotImplementedError:
        return False


def _transformed(fn: Any, datum: Datum) -> DatumTails:
    value = datum.value
    log_slope = jnp.zeros(())
    is_reversed = jnp.bool(False)
    for transform in reversed(fn.transforms):
        inner = transform.inv(value)
        log_slope += transform.log_abs_det_jacobian(inner, value)
        is_reversed ^= transform.sign < 0
        value = inner
    tails = tails_of(fn.base_dist, datum._replace(value=value))
    sides = Sides(tails.lower, tails.upper).swapped(is_reversed)
    # A bound may depend on the state, and beyond it the inverse is NaN.
    is_under = datum.value <= getattr(fn.support, "lower_bound", -np.inf)
    is_over = datum.value >= getattr(fn.support, "upper_bound", np.inf)
    is_outside = is_under | is_over
    return DatumTails(
        jnp.where(is_outside, _log(is_over), sides.below),
        jnp.where(is_outside, _log(is_under), sides.above),
        jnp.where(is_outside, -jnp.inf, tails.log_density - log_slope),
        tails.is_gap,
    )


def _mixture(fn: Any, datum: Datum) -> DatumTails:
    if fn.event_dim > 1:
        raise NotImplementedError
    axis = -1 - fn.event_dim
    if isinstance(fn, dist.MixtureSameFamily):
        repeated = jax.tree.map(lambda leaf: jnp.stack([leaf] * fn.mixture_size, axis), datum)
        together = tails_of(fn.component_distribution, repeated)
        components = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), together)
    else:
        each = [tails_of(component, datum) for component in fn.component_distributions]
        components = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    if not fn.event_dim:
        components = jax.tree.map(lambda leaf: leaf[..., None], components)
    batch = components.lower.shape[1:-1]
    shares = jnp.moveaxis(jnp.broadcast_to(fn.mixing_distribution.probs, (*batch, fn.mixture_size)), -1, 0)
    found = mixed(weights_in_turn(jnp.log(shares), components.log_density), components)
    return jax.tree.map(lambda leaf: leaf.reshape(datum.value.shape), found)


def _censored(fn: Any, datum: Datum) -> DatumTails:
    """A censored datum stands for a whole tail of its distribution, and is placed at random within that."""
    exact = tails_of(fn.base_dist, datum)
    never = jnp.full_like(exact.lower, -jnp.inf)
    if isinstance(fn, dist.LeftCensoredDistribution):
        lumped = _shared_out(Sides(never, exact.upper), exact.lower, datum)
    else:
        lumped = _shared_out(Sides(exact.lower, never), exact.upper, datum)
    return where(fn.censored, lumped, exact)


def _between_bounds(fn: Any, datum: Datum) -> DatumTails:
    """An interval has one residual, in the place of its lower bound. The outside of one has none."""
    first, second = (Datum(*(leaf[..., end] for leaf in datum)) for end in range(2))
    exact = tails_of(fn.base_dist, first)
    at_end = tails_of(fn.base_dist, second)
    start = where(fn.left_censored, Sides(_log(False), _log(True)), Sides(exact.lower, exact.upper))
    end = where(fn.right_censored, Sides(_log(True), _log(False)), Sides(at_end.lower, at_end.upper))
    # The difference of the smaller tails keeps its digits.
    outer, inner = where(end.below < start.above, (end.below, start.below), (start.above, end.above))
    log_mass = outer + log_complement(inner - outer)
    log_mass = jnp.where(fn.left_censored & fn.right_censored, jnp.nan, log_mass)
    is_point = jnp.isclose(first.value, second.value) & ~(fn.left_censored | fn.right_censored)
    tails = where(is_point, exact, _shared_out(Sides(start.below, end.above), log_mass, first))
    return _with_gaps(jax.tree.map(lambda leaf: leaf[..., None], tails), _is_last(datum.value))


def _with_zeros(fn: Any, datum: Datum) -> DatumTails:
    """The tails of a zero-inflated or a hurdle distribution."""
    is_zero = datum.value == 0
    positive = datum._replace(value=jnp.where(is_zero, 1.0, datum.value))
    base = tails_of(fn.base_dist, positive)
    log_zero = densities.log_prob(fn, jnp.zeros_like(datum.value))
    log_density = densities.log_prob(fn, positive.value)
    # Above zero, the density is that of the base times a constant.
    log_positive = log_complement(log_zero)
    base_zero = densities.log_prob(fn.base_dist, 0.0) if fn.base_dist.support.is_discrete else -jnp.inf
    log_factor = log_positive - log_complement(jnp.asarray(base_zero))
    between = jnp.where(base.lower > -jnp.inf, base.lower + log_complement(base_zero - base.lower), -jnp.inf)
    lower = jnp.logaddexp(log_zero, log_factor + between)
    others = DatumTails(lower, log_factor + base.upper, log_density, datum.is_gap)
    zeros = _shared_out(Sides(jnp.full_like(log_zero, -jnp.inf), log_positive), log_zero, datum)
    return where(is_zero, zeros, others)


# Distributions of vectors.


def _vector(fn: Any, datum: Datum) -> DatumTails:
    value = datum.value
    if isinstance(fn, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return normal_tails(*_whitened(fn.loc, fn.covariance_matrix, datum), datum.is_gap)
    if isinstance(fn, dist.MultivariateStudentT):
        return _multivariate_student(fn, datum)
    if isinstance(fn, _MULTINOMIALS):
        is_euler = isinstance(fn, EulerMultinomial)
        shares = fn.shares if is_euler else fn.probs
        chances = jnp.nan_to_num(shares / (shares + _later(shares)))[..., : value.shape[-1]]
        left = _left(fn.size if is_euler else fn.total_count, value)
        return _scalar(dist.BinomialProbs(chances, left, validate_args=False), datum)
    if isinstance(fn, dist.DirichletMultinomial):
        left = _left(fn.total_count, value)
        rest = jnp.maximum(_later(fn.concentration), jnp.finfo(value.dtype).eps)
        parts = _scalar(dist.BetaBinomial(fn.concentration, rest, left, validate_args=False), datum)
        last = _scalar(dist.Delta(left, validate_args=False), datum)
        return where(_is_last(value), last, parts)
    if isinstance(fn, dist.Dirichlet):
        # The density of a share of what is left differs by a factor that all components have in common.
        sticks = dist.Beta(fn.concentration, _later(fn.concentration), validate_args=False)
        tails = _scalar(sticks, datum._replace(value=value / (value + _later(value))))
        return _with_gaps(tails, _is_last(value))
    raise NotImplementedError


def _is_last(vectors: Array) -> Array:
    return jnp.arange(vectors.shape[-1]) == vectors.shape[-1] - 1


def _earlier(vectors: Array) -> Array:
    """Return the sum of the elements before each one."""
    return jnp.concatenate([jnp.zeros_like(vectors[..., :1]), vectors[..., :-1].cumsum(-1)], -1)


def _later(vectors: Array) -> Array:
    return _earlier(vectors[..., ::-1])[..., ::-1]


def _left(total: Any, counts: Array) -> Array:
    """Return how many of a total are left for each element and the later ones."""
    return jnp.maximum(jnp.expand_dims(total, -1) - _earlier(counts), 0.0)


def _whitened(mean: Array, covariance: Array, datum: Datum) -> tuple[Array, Array]:
    """Return each element's distance from its regression on the earlier ones, and the unit of that."""
    either = datum.is_gap[..., :, None] | datum.is_gap[..., None, :]
    factor = jnp.linalg.cholesky(jnp.where(either, jnp.eye(either.shape[-1]), covariance))
    errors = jnp.where(datum.is_gap, 0.0, datum.value - mean)
    white = solve_triangular(factor, errors[..., None], lower=True)[..., 0]
    return white, jnp.diagonal(factor, axis1=-2, axis2=-1)


def _multivariate_student(fn: Any, datum: Datum) -> DatumTails:
    """Given the earlier elements, each has one more degree of freedom for each, and a scale from theirs."""
    shape = jnp.matmul(fn.scale_tril, jnp.swapaxes(fn.scale_tril, -1, -2), precision="highest")
    white, unit = _whitened(fn.loc, shape, datum)
    prior = jnp.expand_dims(fn.df, -1)
    df = prior + jnp.arange(white.shape[-1])
    scale = unit * jnp.sqrt((prior + _earlier(jnp.square(white))) / df)
    return _scalar(dist.StudentT(df, 0.0, scale, validate_args=False), datum._replace(value=white * unit))
