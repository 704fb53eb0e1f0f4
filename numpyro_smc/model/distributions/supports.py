"""The edges of a support: infinite bounds, draws that round onto a bound, and arguments out of range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import IdentityTransform, Transform

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.distributions.layers import layers, with_base

_NOT_NEGATIVE = (
    constraints.positive,
    constraints.nonnegative,
    constraints.nonnegative_integer,
    constraints.unit_interval,
)
_WITH_TRIALS = (
    *(dist.BinomialProbs, dist.BinomialLogits, dist.BetaBinomial),
    *(dist.MultinomialProbs, dist.MultinomialLogits, dist.DirichletMultinomial),
)
_ROUNDING = 1e-6  # a share that is computed as 1 less the others may fall so far below 0
# In scales: how far out an infinite bound is put, so that no mass lies beyond it even in float64.
_REACH = 60.0
_HEAVY_TAILED_REACH = 1e15
_EDGE_ROUNDINGS = 4  # a draw within this many roundings of a bound counts as lying on it


class Bounds(constraints.interval):
    """An interval whose bounds may be infinite, element by element."""

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return biject_to(self)(jnp.zeros(jnp.shape(prototype)))


@biject_to.register(Bounds)
class _IntoBounds(Transform):
    """For each element, NumPyro's own transform for the bounds that are finite there."""

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds

    @property
    def codomain(self) -> Bounds:
        return self.bounds

    def _cases(self) -> list[tuple[Array, Transform]]:
        """The four kinds of interval, each with the elements that are of that kind, and its transform."""
        has_low = jnp.isfinite(self.bounds.lower_bound)
        has_high = jnp.isfinite(self.bounds.upper_bound)
        low = jnp.where(has_low, self.bounds.lower_bound, 0.0)
        high = jnp.where(has_high, self.bounds.upper_bound, 0.0)
        both = has_low & has_high
        return [
            (both, biject_to(constraints.interval(jnp.where(both, low, 0.0), jnp.where(both, high, 1.0)))),
            (has_low & ~has_high, biject_to(constraints.greater_than(low))),
            (has_high & ~has_low, biject_to(constraints.less_than(high))),
            (~has_low & ~has_high, IdentityTransform()),
        ]

    # A case that does not apply gets a harmless input, which keeps NaN out of the gradient.
    def __call__(self, x: Array) -> ArrayLike:
        return sum(jnp.where(case, into(jnp.where(case, x, 0.0)), 0.0) for case, into in self._cases())

    def _inverse(self, y: Array) -> ArrayLike:
        inside = [(case, into, into(-jnp.ones(jnp.shape(y)))) for case, into in self._cases()]
        return sum(jnp.where(case, into.inv(jnp.where(case, y, other)), 0.0) for case, into, other in inside)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> ArrayLike:
        inputs = [(case, into, jnp.where(case, x, 0.0)) for case, into in self._cases()]
        return sum(jnp.where(case, into.log_abs_det_jacobian(x, into(x)), 0.0) for case, into, x in inputs)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.bounds,), (("bounds",), {})


def _is_finite(*bounds: ArrayLike) -> bool:
    """Whether the bounds are known to be finite, which traced ones are not."""
    return is_concrete(bounds) and all(np.isfinite(bound).all() for bound in bounds)


def with_any_bounds(support: constraints.Constraint) -> constraints.Constraint:
    """The constraint, in a form that `biject_to` can take even if a bound is infinite."""
    if type(support) is constraints.independent:
        inner = with_any_bounds(support.base_constraint)
        return support if inner is support.base_constraint else type(support)(inner, support.event_dim)
    if type(support) is constraints.interval and not _is_finite(support.lower_bound, support.upper_bound):
        return Bounds(support.lower_bound, support.upper_bound)
    return support


def bounded_sides(support: constraints.Constraint) -> set[str]:
    """The sides on which the support has a bound that is not known to be infinite."""
    support = getattr(support, "base_constraint", support)
    bounds = {side: getattr(support, side, np.inf) for side in ("lower_bound", "upper_bound")}
    return {side for side, bound in bounds.items() if not (is_concrete(bound) and np.isinf(bound).all())}


class Truncated(dist.TwoSidedTruncatedDistribution):
    """A truncated distribution whose moments and gradients stay finite where a bound is infinite."""

    pytree_data_fields = ("bounds",)

    def __init__(self, fn: dist.TwoSidedTruncatedDistribution) -> None:
        base = fn.base_dist
        has_heavy_tails = isinstance(base, dist.Cauchy | dist.StudentT)
        reach = base.scale * (_HEAVY_TAILED_REACH if has_heavy_tails else _REACH)
        low = jnp.where(fn.low == -jnp.inf, lax.stop_gradient(jnp.minimum(base.loc, fn.high) - reach), fn.low)
        high = jnp.where(fn.high == jnp.inf, lax.stop_gradient(jnp.maximum(base.loc, low) + reach), fn.high)
        self.bounds = Bounds(fn.low, fn.high)
        super().__init__(base, low, high, validate_args=False)

    @property
    def support(self) -> Bounds:
        return self.bounds


def with_safe_truncation(fn: dist.Distribution) -> dist.Distribution:
    """Make the innermost distribution of `fn` a `Truncated`, if a bound of it may be infinite."""
    base = layers(fn)[-1]
    if type(base) is not dist.TwoSidedTruncatedDistribution or _is_finite(base.low, base.high):
        return fn
    return with_base(fn, Truncated(base))


def moved_inside(support: constraints.Constraint, draw: Array) -> Array:
    """Move a draw that underflowed, overflowed or rounded onto an open bound to the nearest value inside."""
    support = getattr(support, "base_constraint", support)
    is_bounded = isinstance(support, constraints.greater_than | constraints.less_than | constraints.interval)
    if not (is_bounded and jnp.issubdtype(draw.dtype, jnp.floating)):
        return draw
    limits = jnp.finfo(draw.dtype)
    inside = draw
    for side, sign in (("lower_bound", 1), ("upper_bound", -1)):
        if hasattr(support, side):
            bound = getattr(support, side)
            margin = jnp.maximum(limits.eps * jnp.abs(bound), limits.tiny)
            is_at_edge = (jnp.abs(draw - bound) <= _EDGE_ROUNDINGS * margin) & jnp.isfinite(bound)
            inside = jnp.where(is_at_edge, bound + sign * margin, inside)
    is_inside = support(draw) & jnp.isfinite(draw)
    return jnp.where(is_inside, draw, jnp.clip(inside, -1 / limits.tiny, 1 / limits.tiny))


def log_edge_mass(fn: dist.Distribution, value: Array) -> Array:
    """What to add to the log-density of a draw at the edge, which stands for all the values beyond it.

    Where a density goes as x^(a - 1), the mass below a small x is x / a times the density there. Without
    the factor 1 / a, the draws that underflow would bias the weights of ancestors, and inference on a.
    """
    limits = jnp.finfo(jnp.result_type(value, float))
    if isinstance(fn, dist.Gamma | dist.Dirichlet):
        return -jnp.log(jnp.where(value == limits.tiny, fn.concentration, 1.0)).sum()
    if isinstance(fn, dist.Beta):
        upper = jnp.where(value == 1 - limits.eps, fn.concentration0, 1.0)
        return -jnp.log(jnp.where(value == limits.tiny, fn.concentration1, upper)).sum()
    return jnp.zeros(())


def _fits_integers(fn: dist.Distribution) -> Array:
    """Whether the counts stay within the integers, which a number of trials that is a float need not."""
    trials = jnp.asarray(fn.total_count)
    if not jnp.issubdtype(trials.dtype, jnp.floating):
        return jnp.all(trials >= 0)
    limit = float(jnp.iinfo(jnp.result_type(int)).max)
    is_rare = False if fn.event_dim else fn.mean < limit / 2
    return jnp.all((trials >= 0) & ((trials < limit) | is_rare))


def is_valid_draw(fn: dist.Distribution, draw: Array) -> Array:
    """Whether a draw is no NaN, and came from scales, rates, counts and probabilities within their ranges.

    The samplers themselves accept arguments that are out of range.
    """
    base = layers(fn)[-1]
    valid = jnp.array(True)
    for argument, constraint in base.arg_constraints.items():
        if constraint in _NOT_NEGATIVE and argument in vars(base):
            value = jnp.asarray(vars(base)[argument])
            upper = 1 if constraint is constraints.unit_interval else jnp.inf
            valid &= jnp.all((value >= 0) & (value <= upper))
        if constraint is constraints.simplex and argument in vars(base):
            shares = jnp.asarray(vars(base)[argument])
            valid &= jnp.all(shares >= -_ROUNDING) & jnp.all(shares.sum(-1) > 0)
    if getattr(base.support, "is_discrete", False):
        # Integer draws cannot show NaN or an infinite mean.
        for leaf in jax.tree.leaves(base):
            is_number = isinstance(leaf, Array | np.ndarray | float)
            # Even `& True` is an operation of the traced graph, of which stored results hold a digest.
            valid &= ~jnp.isnan(leaf).any() if is_number else True
        if isinstance(base, _WITH_TRIALS):
            valid &= _fits_integers(base)
        if isinstance(base, dist.GammaPoisson):
            valid &= jnp.all(base.rate > 0)
        elif "rate" in vars(base):
            valid &= jnp.all(base.rate < jnp.inf)
    if type(base) is dist.Normal:
        # This is NaN wherever the draw can be. To read noise that the carry drops, XLA would draw it twice.
        draw = jnp.abs(base.loc) - base.scale
    return valid & ~jnp.isnan(draw).any()
