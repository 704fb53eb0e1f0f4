"""A path that has only a density: each slice is drawn by solving its innovations for it.

Normal innovations are drawn as they are. Others are proposed from a Student t, and weighed by their terms.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_smc.errors import ModelError
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.terms import link_of
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.graph import Mark

_DEGREES_OF_FREEDOM = 3.0
_FAR = 2**30  # beyond every step


def _logit_normal(loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return dist.TransformedDistribution(dist.Normal(loc, scale), dist.transforms.SigmoidTransform())


# For each link: the Gaussian on that scale, the link's inverse, and the log of that one's slope at a value.
_LINKS: dict[str | None, Any] = {
    None: (dist.Normal, lambda row: row, lambda _: 0.0),
    "log": (dist.LogNormal, jnp.exp, jnp.log),
    "logit": (_logit_normal, jax.nn.sigmoid, lambda value: jnp.log(value) + jnp.log1p(-value)),
}


class Innovations(NamedTuple):
    """How a site without slices is drawn. Its unit reads the innovations, and then their weights."""

    power: int  # as in `Term`, if all have the same; else 0
    is_diagonal: bool  # whether each reads only its own element of the step's slice


def find_innovations(elements: Elements, site: Unit, ready: Mapping[Unit, np.ndarray]) -> None:
    """For each element of a site, find a term that places it given what was drawn before it."""
    drawn = [unit for unit in elements.units if unit.kind in ("latent", "loop")]
    drawn.sort(key=lambda unit: unit.name in elements.by_terms)
    sizes = [unit.size for unit in drawn]
    slices = np.concatenate([ready[unit] * len(drawn) + i for i, unit in enumerate(drawn)])
    ordered = np.sort(slices)
    first, last = np.searchsorted(ordered, slices), np.searchsorted(ordered, slices, "right") - 1
    rank, bounds = first + rules.ranks(slices), np.cumsum(sizes)[:-1]
    own, mirrored = (
        dict(zip(drawn, np.split(one, bounds), strict=True)) for one in (rank, first + last - rank)
    )
    highest, lowest = elements.spread(own)[1], elements.spread(mirrored)[1]
    block = np.full(len(rank) + 1, -1)
    block[own[site]] = np.arange(site.size)
    reads, powers, taken = np.full((2, site.size), -1, np.int32), set(), []
    terms = [unit for unit in elements.units if unit.kind == "term" and unit.detail.innovation is not None]
    earliest = elements.spread({site: _FAR - site.times})[1]

    def is_transition(term: Unit) -> bool:
        numbers = elements.numbers(term.detail.innovation).ravel()
        return bool((_FAR - earliest[numbers] < ready[term]).any())

    is_diagonal = True
    for term in sorted(
        terms, key=lambda term: (term.name != site.name, not is_transition(term), -term.detail.power)
    ):
        numbers = elements.numbers(term.detail.innovation).ravel()
        high = block[highest[numbers]]
        target = block[np.maximum(highest[numbers] - rules.ranks(highest[numbers]), -1)]
        is_alone = mirrored[site][high] == lowest[numbers]
        is_chosen = (
            (high >= 0) & (target >= 0) & (site.times[target] == site.times[high]) & (reads[0, target] < 0)
        )
        is_chosen &= ~is_alone | (target == high)
        if is_chosen.any():
            reads[:, target[is_chosen]] = numbers[is_chosen], term.reads[1][is_chosen]
            is_diagonal &= bool(is_alone[is_chosen].all())
            powers.add(term.detail.power)
            taken.append((term, is_chosen))
    power = powers.pop() if len(powers) == 1 else 0
    is_solved = (all if link_of(elements.program, site.name) else any)([is_diagonal, power == 2])
    if (reads < 0).any() or not is_solved:
        place = tuple(map(int, np.unravel_index(np.argmin(reads[0]), site.grid)))
        raise ModelError(
            f"Site {site.name!r} is a path, but its density does not say how to draw element {place} "
            "given the earlier ones. Give each step, the first too, a Normal, StudentT, Laplace or Cauchy "
            "term, or sample the noise and compute the path from it."
        )
    site.reads, site.detail = list(reads), Innovations(power, is_diagonal)
    for term, is_chosen in taken if power == 2 else ():
        term.times = np.where(is_chosen, -1, term.times)  # the draw accounts for these


def draw_slice(
    name: str,
    kind: Innovations,
    link: str | None,
    innovations_at: Callable[[Array], Array],
    weights: Array,
    if_real: Callable[[Any, Any], Array],
    mark: Mark,
) -> tuple[Array, Any, Array]:
    """Sample one slice. Returns it, its padding's distribution, and the log-weight beyond the path's terms.

    :param weights: of each innovation's term, in the slice's shape.
    :param if_real: picks its first argument for real elements, and its second for padding.
    :param mark: takes `("is_curved", name)`, the innovations that are drawn as if linear but are not.
    """
    power, (family, inverse_link, log_slope) = kind.power, _LINKS[link]
    family = family if power == 2 else functools.partial(dist.StudentT, _DEGREES_OF_FREEDOM)
    zero = jnp.zeros_like(weights)
    spread = jnp.abs(power * if_real(weights, zero + 1 / power)) ** (-1 / power) if power else zero + 1

    def innovations(row: Array) -> Array:
        return if_real(innovations_at(inverse_link(row)), row)

    if kind.is_diagonal:
        offset, slope = jax.jvp(innovations, (zero,), (jnp.ones_like(zero),))
        scale = spread / jnp.abs(slope)
        fn = family(-offset / slope, scale)
    else:
        inverse = jnp.linalg.inv(jax.jacfwd(innovations)(zero).reshape(zero.size, zero.size))
        root = jnp.linalg.cholesky((inverse * spread.ravel() ** 2) @ inverse.T)
        fn = dist.MultivariateNormal(-(inverse * innovations(zero).ravel()).sum(1), scale_tril=root)
        scale = jnp.diag(root).reshape(zero.shape)
    value = jnp.reshape(numpyro.sample(name, fn), zero.shape)
    if power == 2:
        # A link would overflow far from 0.
        mark(("is_curved", name), _is_curved(innovations, zero, (-0.7, 0.9 if link else 90.0)))
        return value, family(), if_real(jnp.log(scale * math.sqrt(2 * math.pi)) + log_slope(value), 0.0)
    return value, family(), if_real(-fn.log_prob(value), 0.0)


def _is_curved(function: Callable[[Array], Array], zero: Array, distances: tuple[float, ...]) -> Array:
    """The elements whose slope along a line changes. Unlike values, slopes lose nothing to a large offset."""
    line = zero + np.linspace(1, 2, zero.size).reshape(zero.shape)
    slopes = jax.vmap(lambda at: jax.jvp(function, (at * line,), (line,))[1])(jnp.array([0.0, *distances]))
    return (jnp.abs(slopes - slopes[0]) > 1e-4 * jnp.abs(slopes[0])).any(0)
