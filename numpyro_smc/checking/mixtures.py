"""From a row's predictive law, as a weighted mixture of B components, to its residuals.

Given a component, which is a value of the states, the observations have the model's own distributions. The
elements of a row are taken in turn, and each one reweighs the components by its density:

    u_j = sum_i w_i f_i(y_1) ... f_i(y_{j-1}) F_i(y_j) / sum_i w_i f_i(y_1) ... f_i(y_{j-1}).

If the model is right the u_j of all rows are independent and uniform, and the residuals are their normal
scores. From here on a residual is NaN at a gap, and infinite if it could not be found.

Reference: Rosenblatt, Remarks on a Multivariate Transformation.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import log_ndtr, ndtri

from numpyro_smc.checking.families import Datum, DatumTails, mixed, tails_of, weights_in_turn
from numpyro_smc.errors import ModelError
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.dynamics import Sites, total
from numpyro_smc.model.series import random_sites_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Program, Stage, observed_sites
from numpyro_smc.particles.weights import zero_if_invalid

# This applies a function to the scope of each component, and stacks the results along a first axis (B,).
EachComponent = Callable[[Callable[[Scope], Any]], Any]

_LEAST_LOG = -60.0  # Below this log-probability, which is 10.7 standard deviations, a series is inverted.
_MAX_UNKNOWN = 0.02  # Components whose tails are NaN are left out, if they weigh less than this.
_FEW_TERMS = 8.0  # A tail that rests on fewer draws is extrapolated,
_FITTED_SHARE = 1 / 16  # from this share of all draws.


class Scores(NamedTuple):
    """What was found of one stage or more."""

    residuals: Sites
    ess: Array  # the least effective number of components behind a residual, for each row


def shape_of(program: Program, name: str) -> tuple[int, ...]:
    """Return the shape of an observed site in one step, after broadcasting with its data."""
    parts = program.graph.type_of(("parts", name))
    return (*parts.batch_shape, *parts.event_shape)


def predicted_sites(model: StateSpace, stage: Stage | None = None) -> list[str]:
    """Return the observed sites whose predictive law needs a filter, in the model's order."""
    random_sites = random_sites_of(model)
    return [name for name in observed_sites(model.program, stage) if name in random_sites]


def log_factors(model: StateSpace, stage: Stage, scope: Scope) -> Array:
    """Return the sum of a stage's factors, which count before its observations."""
    sites = [model.program[name] for name in random_sites_of(model)]
    names = [site.name for site in sites if site.is_factor and site.stage == stage]
    return total(scope.get("log_weight", names).values())


def _uniform(key: Array, program: Program, name: str) -> Array:
    """Draw a number strictly between 0 and 1 for each element of a site. All sites may share a key."""
    margin = jnp.finfo(jnp.result_type(float)).eps
    own = random.fold_in(key, program.names().index(name))
    return random.uniform(own, shape_of(program, name), minval=margin, maxval=1 - margin)


def _distribution(scope: Scope, name: str) -> Any:
    parts = scope.get("parts", [name])[name]
    fn, _ = parts.rebuilt(parts.arrays, parts.batch_shape)
    return layers(fn)[-1]


def site_tails(
    key: Array, program: Program, name: str, each: EachComponent, log_weights: Array
) -> DatumTails:
    """Return the tails (B, ...) of an observed site under each component."""
    shape = shape_of(program, name)
    uniform = _uniform(key, program, name)
    direction = jnp.zeros(shape)
    if program[name].is_circular:
        # All components must cut the circle at one place, and that opposite the prediction shows the most.
        centres = each(lambda scope: jnp.broadcast_to(getattr(_distribution(scope, name), "loc", 0.0), shape))
        pulls = jnp.moveaxis(jnp.nan_to_num(jnp.exp(1j * centres)), 0, -1)
        direction = jnp.angle((pulls * jax.nn.softmax(zero_if_invalid(log_weights))).sum(-1))

    def tails(scope: Scope) -> DatumTails:
        data, missing, masked = (scope.get(role, [name])[name] for role in ("data", "missing", "masked"))
        is_gap = jnp.broadcast_to(missing | masked, shape)
        datum = Datum(jnp.where(is_gap, 0.0, data).astype(float), is_gap, uniform, direction)
        return tails_of(_distribution(scope, name), datum)

    try:
        return each(tails)
    except NotImplementedError:
        raise ModelError(
            f"Site {name!r} has no residuals: it is {program[name].family}, for which the law of one element "
            "given the earlier ones is not known. Observe its elements as sites of their own, or compare the "
            "data with draws from smc.predict."
        ) from None


def stage_scores(
    key: Array, model: StateSpace, stage: Stage, each: EachComponent, log_weights: Array, are_draws: bool
) -> Scores:
    """Return the residuals of the `predicted_sites` of one stage.

    :param log_weights: (B,), of the components given all earlier data, without this stage's factors.
    :param are_draws: whether the components are random draws, whose tails end somewhere.
    """
    log_weights += each(lambda scope: log_factors(model, stage, scope))
    names = predicted_sites(model, stage)
    tails = {name: site_tails(key, model.program, name, each, log_weights) for name in names}
    return in_turn(log_weights, tails, are_draws)


def in_turn(log_weights: Array, tails: Mapping[str, DatumTails], are_draws: bool) -> Scores:
    """Return the residuals of sites with these tails (B, ...), each given those before it."""
    if not tails:
        return Scores({}, jnp.array(jnp.inf, float))
    size = len(log_weights)
    row = jax.tree.map(lambda *leaves: jnp.hstack([one.reshape(size, -1) for one in leaves]), *tails.values())
    weights = weights_in_turn(zero_if_invalid(log_weights), row.log_density)
    is_known = ~jnp.isnan(row.lower + row.upper)
    mixture = mixed(jnp.where(is_known, weights, -jnp.inf), row)
    log_known = jnp.logaddexp(mixture.lower, mixture.upper)
    is_low = mixture.lower < mixture.upper
    log_tail = jnp.minimum(mixture.lower, mixture.upper) - log_known
    if are_draws:
        own_tails = jnp.where(is_known, jnp.where(is_low, row.lower, row.upper), -jnp.inf)
        log_tail = _beyond_draws(log_tail, weights, own_tails, mixture.is_gap)
    scores = jnp.where(is_low, 1, -1) * normal_score(log_tail)
    scores = jnp.where(log_known > np.log1p(-_MAX_UNKNOWN), scores, jnp.inf)
    scores = jnp.where(mixture.is_gap, jnp.nan, scores)
    shapes = {name: one.lower.shape[1:] for name, one in tails.items()}
    pieces = jnp.split(scores, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    residuals = {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
    return Scores(residuals, jnp.where(mixture.is_gap, jnp.inf, _ess(weights)).min(initial=jnp.inf))


def normal_score(log_probability: Array) -> Array:
    """Return the standard normal quantile of a probability of at most a half, however small."""
    # Far out, z^2 = -2 log p - log(2 pi z^2) - 2 / z^2.
    leading = -2 * jnp.minimum(log_probability, _LEAST_LOG)
    square = leading - jnp.log(2 * np.pi * leading)
    far = -jnp.sqrt(leading - jnp.log(2 * np.pi * square) - 2 / square)
    is_far = (log_probability < _LEAST_LOG) & (log_probability > -jnp.inf)
    return jnp.where(is_far, far, ndtri(jnp.exp(log_probability)))


def _ess(log_terms: Array) -> Array:
    """Return the effective number of the terms of a sum along the first axis, or 0 if it has none."""
    return jnp.nan_to_num(1 / jnp.square(jax.nn.softmax(log_terms, 0)).sum(0))


def _beyond_draws(log_tail: Array, weights: Array, own_tails: Array, is_gap: Array) -> Array:
    """Mend the log-probabilities (e,) of tails that hardly any of the draws reach.

    If the noise of an observation is small beside that of its state, the mixture's tail falls off a cliff
    at the last draw. So a line a + b s is fitted to the draws' own normal scores, against the normal scores s
    of their ranks, in the outermost share of them. Where that line holds, the residual is a / sqrt(1 + b^2).

    :param weights: (B, e), the draws' log-weights, and `own_tails` the log of the tail under each.
    """
    is_thin = (_ess(weights + own_tails) < _FEW_TERMS) & ~is_gap
    count = int(_FITTED_SHARE * len(weights))

    def extrapolated() -> Array:
        outermost, index = lax.top_k(jnp.where(jnp.exp(weights) > 0, own_tails, -jnp.inf).T, count)
        shares = jnp.exp(jnp.take_along_axis(weights.T, index, 1))
        ranks = -ndtri(shares.cumsum(1) - shares / 2)
        scores = normal_score(outermost)
        # For a draw beyond the datum, the tail is near 1, and rounding has spoilt its score.
        is_usable = jnp.isfinite(scores + ranks) & (scores < 0)
        shares = jnp.where(is_usable, shares, 0.0)

        def average(values: Array) -> Array:
            return (shares * jnp.where(is_usable, values, 0.0)).sum(1, keepdims=True) / shares.sum(1)[:, None]

        offsets = ranks - average(ranks)
        slope = average(offsets * (scores - average(scores))) / average(jnp.square(offsets))
        intercept = average(scores) - slope * average(ranks)
        guess = log_ndtr(intercept / jnp.hypot(1.0, slope))[:, 0]
        # The few draws that do reach it may be of another kind, such as rare jumps.
        return jnp.where(is_thin, jnp.fmax(log_tail, jnp.minimum(guess, np.log(0.5))), log_tail)

    return lax.cond(is_thin.any(), extrapolated, lambda: log_tail) if count > 1 else log_tail


def joined(before: Scores, steps: Scores, after: Scores) -> Scores:
    """Return the scores of all stages. The code outside the scan counts at the two ends."""
    ess = steps.ess.at[0].min(before.ess).at[-1].min(after.ess)
    return Scores(before.residuals | steps.residuals | after.residuals, ess)
