"""A path that has only a density: each slice is drawn by solving its innovations for it.

Normal innovations are drawn as they are. Others are proposed from a Student t, and weighed by their terms.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_smc.errors import ModelError
from numpyro_smc.model.analysis.curvature import CURVED, FIXED, SLICES, STRAIGHT, Dependence, dependence_after
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.operations import Loop
from numpyro_smc.model.ordering.terms import link_of
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.primitives import name_of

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
    first = np.searchsorted(ordered, slices)
    last = np.searchsorted(ordered, slices, "right") - 1
    rank = first + rules.ranks(slices)
    bounds = np.cumsum(sizes)[:-1]
    own, mirrored = (
        dict(zip(drawn, np.split(one, bounds), strict=True)) for one in (rank, first + last - rank)
    )
    highest = elements.spread(own)[1]
    lowest = elements.spread(mirrored)[1]
    block = np.full(len(rank) + 1, -1)
    block[own[site]] = np.arange(site.size)
    reads = np.full((2, site.size), -1, np.int32)
    powers = set()
    taken = []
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
    if power == 2 and not _is_linear(elements, site, reads[0]):
        raise ModelError(
            f"The path {site.name!r} has only a density, which must be linear in each step's innovation. "
            "Sample the noise and compute the path from it, or write the model as one scan."
        )
    site.reads = list(reads)
    site.detail = Innovations(power, is_diagonal)
    for term, is_chosen in taken if power == 2 else ():
        term.times = np.where(is_chosen, -1, term.times)  # the draw accounts for these


def _is_linear(elements: Elements, site: Unit, innovations: np.ndarray) -> bool:
    """Whether the elements with these numbers are affine in a site's newest slice, on its link's scale.

    This is a proof, element by element. Earlier slices count as constants, so a step may be any function of
    the past.
    """
    latest, steps = elements.spread({site: site.times - site.times.min()})
    table = [FIXED, CURVED, SLICES[link_of(elements.program, site.name)]]
    codes = np.zeros(len(steps), np.int32)  # each element's place in the table
    for unit in (unit for unit in elements.units if unit.outputs and (latest[unit] >= 0).any()):
        if unit.kind != "map":
            unit.label(codes, np.where(latest[unit] < 0, 0, 2 if unit is site else 1))
            continue
        columns = _columns(elements, unit, codes, steps, latest[unit])
        rows, places = np.unique(np.stack(columns, 1), axis=0, return_inverse=True)
        found = [_of_block(elements, unit, [table[code] for code in row]) for row in rows]
        table += [one for one in dict.fromkeys(found) if one not in table]
        unit.label(codes, np.array([table.index(one) for one in found])[places.ravel()])
    return all(table[code] == STRAIGHT for code in np.unique(codes[innovations]))


def _columns(
    elements: Elements, unit: Unit, codes: np.ndarray, steps: np.ndarray, latest: np.ndarray
) -> list[np.ndarray]:
    """(B,) for each of a unit's reads: the one code of its newest elements, or that of `CURVED`."""
    newest = [
        np.where(steps[read].reshape(unit.size, -1) == latest[:, None], codes[read].reshape(unit.size, -1), 0)
        if isinstance(read, np.ndarray)
        else np.zeros((unit.size, 1), np.int32)
        for read in unit.reads
    ]
    highest = [one.max(1, initial=0) for one in newest]
    columns = [
        np.where(((one == 0) | (one == top[:, None])).all(1), top, 1)
        for one, top in zip(newest, highest, strict=True)
    ]
    if _is_sum_of_products(elements, unit, newest):
        # Each side may hold new elements, as long as no two of them meet.
        are_apart = ~((newest[0] > 0) & (newest[1] > 0)).any(1) & (columns[0] == columns[1])
        columns[1] = np.where(are_apart, 0, columns[1])
    return columns


def _operation_of(elements: Elements, unit: Unit) -> Any:
    maker = elements.operations.maker(unit.nodes[0])
    return maker.operation if isinstance(maker, Loop) else maker


def _is_sum_of_products(elements: Elements, unit: Unit, reads: Sequence[np.ndarray]) -> bool:
    is_product = name_of(_operation_of(elements, unit)) in ("dot_general", "conv_general_dilated")
    is_paired = unit.key is None and unit.grid == elements.shape(unit.nodes[0]) and len(reads) == 2
    return is_product and is_paired and reads[0].shape == reads[1].shape


def _of_block(elements: Elements, unit: Unit, reads: Sequence[Dependence]) -> Dependence:
    op = _operation_of(elements, unit)
    if unit.is_eager and unit.key is None:  # a copy
        return reads[0]
    if len(reads) < len(op.inputs):  # the terms of a `scatter-add`
        return reads[0] if reads[0] in (FIXED, STRAIGHT) else CURVED

    def is_one(position: int) -> bool:
        value = elements.known(op.inputs[position])
        return value is not None and bool(np.all(value == 1))

    return dependence_after(op, reads[: len(op.inputs)], is_one)


def draw_slice(
    name: str,
    kind: Innovations,
    link: str | None,
    innovations_at: Callable[[Array], Array],
    weights: Array,
    if_real: Callable[[Any, Any], Array],
) -> tuple[Array, Any, Array]:
    """Sample one slice. Returns it, its padding's distribution, and the log-weight beyond the path's terms.

    :param weights: of each innovation's term, in the slice's shape.
    :param if_real: picks its first argument for real elements, and its second for padding.
    """
    power = kind.power
    family, inverse_link, log_slope = _LINKS[link]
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
        return value, family(), if_real(jnp.log(scale * math.sqrt(2 * math.pi)) + log_slope(value), 0.0)
    return value, family(), if_real(-fn.log_prob(value), 0.0)
