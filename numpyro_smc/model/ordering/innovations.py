"""A path that has only a density: each slice is drawn by solving its innovations for it.

An innovation is a value e whose term in the log-density is a function of e ** 2 or of |e|. Given the past,
it must be affine in the newest slice r, on the scale of the path's link: e = a + B r. A term w e ** 2 is
Gaussian, so r = B⁻¹ (e - a) is drawn exactly. For any other, r is proposed from a Student t, and weighed by
its terms.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.analysis.curvature import CURVED, FIXED, SLICES, STRAIGHT, Dependence, dependence_after
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.operations import Loop
from numpyro_smc.model.ordering.terms import link_of
from numpyro_smc.model.ordering.units import LATE, Unit
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.primitives import CONTRACTING, name_of
from numpyro_smc.model.tracing.program import Program

_DEGREES_OF_FREEDOM = 3.0  # the fewest whole ones with which the proposal has a variance
# An element's `Dependence` is stored as its position in a list, which begins with these three.
_FIXED_CODE = 0
_CURVED_CODE = 1
_SLICE_CODE = 2


def _logit_normal(loc: Any = 0.0, scale: Any = 1.0) -> dist.Distribution:
    return dist.TransformedDistribution(dist.Normal(loc, scale), dist.transforms.SigmoidTransform())


# For each link: the Gaussian on that scale, the link's inverse, and the log of that one's slope at a value.
_LINKS: dict[str | None, Any] = {
    None: (dist.Normal, lambda row: row, lambda _: 0.0),
    "log": (dist.LogNormal, jnp.exp, jnp.log),
    "logit": (_logit_normal, jax.nn.sigmoid, lambda value: jnp.log(value) + jnp.log1p(-value)),
}


class Innovations(NamedTuple):
    """How a site without slices is drawn. Its unit reads the innovations, and then their weights."""

    power: int  # the `Term.power` that all innovations share, or 0 if they differ
    is_diagonal: bool  # whether each reads only its own element of the step's slice


def find_innovations(elements: Elements, site: Unit, ready: Mapping[Unit, np.ndarray]) -> None:
    """For each element of a site, find a term that places it given what was drawn before it.

    This sets the site's `reads` and `detail`, or raises. `ready` has the earliest step of every block.
    """
    upwards, downwards = _order_of_draws(elements, ready)
    # For each element, the last draw that it reads, and within that draw's slice the first.
    _, last_read = elements.spread(upwards)
    _, first_read = elements.spread(downwards)
    block_of = np.full(sum(unit.size for unit in upwards) + 1, -1)  # the site's block for each draw
    block_of[upwards[site]] = np.arange(site.size)

    innovations = np.full(site.size, -1, np.int32)
    weights = np.full(site.size, -1, np.int32)
    taken = []
    is_diagonal = True
    for term in _preferred_terms(elements, site, ready):
        counts = term.reads[0] != rules.ZERO
        numbers = np.where(counts, elements.numbers(term.detail.innovation).ravel(), rules.ZERO)
        newest = block_of[last_read[numbers]]
        # Innovations that end at the same draw read a slice jointly, and serve its blocks from the end.
        target = block_of[np.maximum(last_read[numbers] - rules.ranks(last_read[numbers]), -1)]
        reads_one_block = downwards[site][newest] == first_read[numbers]
        is_chosen = (newest >= 0) & (target >= 0) & (site.times[target] == site.times[newest])
        is_chosen &= innovations[target] < 0
        is_chosen &= ~reads_one_block | (target == newest)
        if is_chosen.any():
            _, term_weights = term.reads
            innovations[target[is_chosen]] = numbers[is_chosen]
            weights[target[is_chosen]] = term_weights[is_chosen]
            is_diagonal &= bool(reads_one_block[is_chosen].all())
            taken.append((term, is_chosen))

    powers = {term.detail.power for term, _ in taken}
    power = powers.pop() if len(powers) == 1 else 0
    is_gaussian = power == 2
    if link_of(elements.program, site.name):
        can_draw = is_diagonal and is_gaussian
    else:
        can_draw = is_diagonal or is_gaussian
    if (innovations < 0).any() or not can_draw:
        check_is_unmasked(elements.program, [site.name])
        place = tuple(map(int, np.unravel_index(np.argmin(innovations), site.grid)))
        raise ModelError(
            f"Site {site.name!r} is a path, but its density does not say how to draw element {place} "
            "given the earlier ones. Give each step, the first too, a Normal, StudentT, Laplace or Cauchy "
            "term, or sample the noise and compute the path from it."
        )
    if is_gaussian and not _is_linear(elements, site, innovations):
        raise ModelError(
            f"The path {site.name!r} has only a density, which must be linear in each step's innovation. "
            "Sample the noise and compute the path from it, or write the model as one scan."
        )
    site.reads = [innovations, weights]
    site.detail = Innovations(power, is_diagonal)
    if is_gaussian:
        for term, is_chosen in taken:
            term.times = np.where(is_chosen, -1, term.times)  # the draw accounts for these


def check_is_unmasked(program: Program, paths: Sequence[str]) -> None:
    """Raise if a mask is the likely reason why some paths cannot be drawn."""
    masked = [name for name in paths if program[name].is_weighted]
    if masked:
        raise ModelError(
            f"The path {quoted(masked[:3])} is masked, as by obs_mask, so some of its elements have no "
            "distribution. Keep masks off latent sites, and mark missing data with NaN."
        )


def _order_of_draws(
    elements: Elements, ready: Mapping[Unit, np.ndarray]
) -> tuple[dict[Unit, np.ndarray], dict[Unit, np.ndarray]]:
    """Number the blocks of all that is drawn by their step, and within a step by their unit.

    Within one unit's slice, the first result counts upwards and the second downwards.
    """
    drawn = sorted(elements.of_kind("latent", "loop"), key=lambda unit: unit.name in elements.by_terms)
    slices = np.concatenate([ready[unit] * len(drawn) + i for i, unit in enumerate(drawn)])
    ordered = np.sort(slices)
    ranks = rules.ranks(slices)
    upwards = np.searchsorted(ordered, slices) + ranks
    downwards = np.searchsorted(ordered, slices, "right") - 1 - ranks
    bounds = np.cumsum([unit.size for unit in drawn])[:-1]

    def by_unit(numbers: np.ndarray) -> dict[Unit, np.ndarray]:
        return dict(zip(drawn, np.split(numbers, bounds), strict=True))

    return by_unit(upwards), by_unit(downwards)


def _preferred_terms(elements: Elements, site: Unit, ready: Mapping[Unit, np.ndarray]) -> list[Unit]:
    """The terms that have innovations: the site's own first, then those that join steps, then squares."""
    _, countdown = elements.spread({site: LATE - site.times})

    def preference(term: Unit) -> tuple[bool, bool, int]:
        numbers = elements.numbers(term.detail.innovation).ravel()
        earliest_step = LATE - countdown[numbers]
        is_transition = (earliest_step < ready[term]).any()
        return term.name != site.name, not is_transition, -term.detail.power

    terms = [unit for unit in elements.of_kind("term") if unit.detail.innovation is not None]
    return sorted(terms, key=preference)


def _is_linear(elements: Elements, site: Unit, innovations: np.ndarray) -> bool:
    """Whether the elements with these numbers are affine in a site's newest slice, on its link's scale.

    This is a proof, element by element. Earlier slices count as constants, so a step may be any function of
    the past.
    """
    latest, steps = elements.spread({site: site.times - site.times.min()})
    dependences = [FIXED, CURVED, SLICES[link_of(elements.program, site.name)]]
    codes = np.full(len(steps), _FIXED_CODE, np.int32)
    for unit in elements.units:
        if not unit.outputs or not (latest[unit] >= 0).any():
            continue
        if unit.kind != "map":
            code = _SLICE_CODE if unit is site else _CURVED_CODE
            unit.tag_outputs(codes, np.where(latest[unit] < 0, _FIXED_CODE, code))
            continue
        # Blocks whose arguments have the same codes are judged once.
        columns = _argument_codes(elements, unit, codes, steps, latest[unit])
        cases, case_of_block = np.unique(np.stack(columns, 1), axis=0, return_inverse=True)
        found = [_of_block(elements, unit, [dependences[code] for code in case]) for case in cases]
        dependences += [one for one in dict.fromkeys(found) if one not in dependences]
        case_codes = np.array([dependences.index(one) for one in found])
        unit.tag_outputs(codes, case_codes[case_of_block.ravel()])
    return all(dependences[code] == STRAIGHT for code in np.unique(codes[innovations]))


def _argument_codes(
    elements: Elements, unit: Unit, codes: np.ndarray, steps: np.ndarray, latest: np.ndarray
) -> list[np.ndarray]:
    """For each of a unit's reads, a code (B,): the one that its newest elements share, or else curved.

    `codes` and `steps` have an entry for each element, and `latest` has the newest step of each block.
    """
    newest = []
    columns = []
    for read in unit.reads:
        if isinstance(read, np.ndarray):
            numbers = read.reshape(unit.size, -1)
            own = np.where(steps[numbers] == latest[:, None], codes[numbers], _FIXED_CODE)
        else:
            own = np.full((unit.size, 1), _FIXED_CODE, np.int32)
        highest = own.max(1, initial=_FIXED_CODE)
        agree = ((own == _FIXED_CODE) | (own == highest[:, None])).all(1)
        newest.append(own)
        columns.append(np.where(agree, highest, _CURVED_CODE))
    if _is_sum_of_products(elements, unit, newest):
        # Each side may hold new elements, as long as no two of them meet.
        left, right = newest
        meet = ((left != _FIXED_CODE) & (right != _FIXED_CODE)).any(1)
        columns[1] = np.where(~meet & (columns[0] == columns[1]), _FIXED_CODE, columns[1])
    return columns


def _operation_of(elements: Elements, unit: Unit) -> Operation:
    maker = elements.operations.maker(unit.nodes[0])
    return cast(Operation, maker.operation if isinstance(maker, Loop) else maker)


def _is_sum_of_products(elements: Elements, unit: Unit, reads: Sequence[np.ndarray]) -> bool:
    """Whether a unit reads the pairs of factors that `rules.products` lists."""
    is_product = name_of(_operation_of(elements, unit)) in CONTRACTING
    is_paired = unit.key is None and unit.grid == elements.shape(unit.nodes[0]) and len(reads) == 2
    return is_product and is_paired and reads[0].shape == reads[1].shape


def _of_block(elements: Elements, unit: Unit, reads: Sequence[Dependence]) -> Dependence:
    """How one block of a unit depends on the slice, given how its reads do."""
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
) -> tuple[Array, dist.Distribution, Array]:
    """Sample one slice of a path, as the site `name`.

    :param innovations_at: gives the innovations for any value of the slice, in its shape.
    :param weights: the weight w of each innovation's term, in the same shape.
    :param if_real: picks its first argument for real elements, and its second for padding.
    :return: the slice, the distribution of its padding, and the log-weight to add to the path's terms.
    """
    power = kind.power
    gaussian, inverse_link, log_slope = _LINKS[link]
    family = gaussian if power == 2 else functools.partial(dist.StudentT, _DEGREES_OF_FREEDOM)
    zero = jnp.zeros_like(weights)
    # A term w |e| ** p has the scale |p w| ** (-1 / p). That of any other term, and of padding, is 1.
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
    padding = family()
    if power == 2:
        # The draw stands for the squared terms, which lack its normalising constant.
        log_weight = jnp.log(scale * math.sqrt(2 * math.pi)) + log_slope(value)
    else:
        # The path keeps its terms, so the proposal's density must cancel.
        log_weight = -fn.log_prob(value)
    return value, padding, if_real(log_weight, 0.0)
