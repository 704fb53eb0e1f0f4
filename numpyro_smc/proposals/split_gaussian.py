"""A Gaussian fit with a width of its own on either side of the mode, along each of its axes."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES
from numpyro_smc.model.tracing.program import Describer, Program
from numpyro_smc.proposals.base import Fit, Proposal, Split
from numpyro_smc.proposals.laplace import Laplace
from numpyro_smc.proposals.proposed_sites import ProposedSites
from numpyro_smc.proposals.target import Particle, Target

_FORMS = ("continuous", "geweke", "bounded")
# Distances from the centre, in the Gaussian's standard deviations.
_GRID = np.array([1.0, 2.0, 3.0, 4.5, 6.0])
_SEARCH_GRID = np.array([0.25, 0.5, 1.0, 2.0, 3.0, 4.5, 6.0])
_NUM_SEARCHES = 3
# A side whose grid lies outside the support keeps some width, and one that rises again has a finite width.
_WIDTHS = (0.1, 10.0)


@dataclass(frozen=True, kw_only=True, repr=False)
class SplitGaussian(Proposal):
    """A Gaussian proposal whose halves are scaled separately, to follow a skewed target.

    :param form: how the widths are found and the halves joined.

        - `"continuous"`: Geweke's fit, which gives each half the width of the target's slowest decay on a
          grid. The halves have the probabilities that make the density continuous.
        - `"geweke"`: the same widths, with equally likely halves.
        - `"bounded"`: for one Poisson count whose log-rate is linear in Gaussian sites. The half in which
          the rate falls gets the transition's width, which bounds the weights. The halves are equally
          likely.
    :param around: the Gaussian fit to start from, `Laplace()` by default. With another, such as
        `Quadrature()`, the centre first moves to the highest point of the grid, and the target need not
        be differentiable.

    `Proposal` describes the other options. Give them here, not to `around`.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.3
    and the errata.
    """

    form: str = "continuous"
    around: Proposal = Laplace()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        super().__post_init__()
        around = self.around
        if self.form not in _FORMS:
            raise ValueError(f"form must be one of {quoted(_FORMS)}, not {self.form!r}.")
        if not isinstance(around, Proposal) or isinstance(around, SplitGaussian):
            raise TypeError(f"around must be a Gaussian proposal, such as Quadrature(), not {around!r}.")
        if (around.sites, around.df, around.defensive) != (None, None, None):
            raise ValueError("Give sites, df and defensive to SplitGaussian itself, not to `around`.")
        if self.form == "bounded" and not isinstance(around, Laplace):
            raise ValueError("form='bounded' starts from the mode, so `around` must be Laplace().")

    def by_moments(self) -> bool:
        return self.around.by_moments()

    def describers(self) -> tuple[Describer, ...]:
        return self.around.describers()

    def proposed_sites(self, program: Program) -> ProposedSites:
        proposed = super().proposed_sites(program)
        if self.form != "bounded" or not proposed.sites:
            return proposed
        count, *others = proposed.guiding
        is_count = program[count].family == "Poisson" and program.graph.type_of(("mean", count)).size == 1
        is_gaussian = all(program[name].family in GAUSSIAN_FAMILIES for name in proposed.sites)
        if others or not (is_count and is_gaussian):
            raise ModelError(
                "SplitGaussian(form='bounded') needs Gaussian sites and a single Poisson count, but the step "
                f"has the sites {quoted(proposed.sites)} and observes {quoted(proposed.guiding)}. To bound "
                "the weights in any model, use SplitGaussian(defensive=0.1)."
            )
        return proposed

    def first_memory(self, target: Target) -> Array | None:
        return self.around.first_memory(target)

    def fit(self, target: Target, memory: Array | None) -> Fit:
        fit = self.around.fit(target, memory)
        if self.form == "bounded":
            return _widened_towards_zero_rate(target, fit)
        if not isinstance(self.around, Laplace):
            fit = fit._replace(mean=_highest(target, fit))
        heights = _heights(target, _star(fit.mean, fit.root, _GRID))
        drops = (heights[0] - heights[1:]).reshape(2, len(_GRID), target.size, -1)
        widths = _GRID[:, None, None] / jnp.sqrt(2 * jnp.maximum(drops, 0.0))
        upper, lower = jnp.clip(widths.max(1), *_WIDTHS)
        share = upper / (upper + lower) if self.form == "continuous" else jnp.full_like(upper, 0.5)
        return fit._replace(split=Split(upper, lower, share))


def _star(centre: Array, root: Array, grid: np.ndarray) -> Array:
    """The centre, and then points by (side, distance, axis): (1 + 2 G d, d, N)."""
    offsets = np.append(grid, -grid)[:, None, None, None] * mx.transpose(root)
    return jnp.concatenate([centre[None], (centre + offsets).reshape(-1, *centre.shape)])


def _heights(target: Target, points: Array) -> Array:
    heights = jax.vmap(lambda point: target.each(target.log_density, point))(points)
    return jnp.where(jnp.isnan(heights), -jnp.inf, heights)


def _highest(target: Target, fit: Fit) -> Array:
    def climb(_: Array, centre: Array) -> Array:
        points = _star(centre, fit.root, _SEARCH_GRID)
        return jnp.take_along_axis(points, _heights(target, points).argmax(0)[None, None], 0)[0]

    return lax.fori_loop(0, _NUM_SEARCHES, climb, fit.mean)


def _widened_towards_zero_rate(target: Target, fit: Fit) -> Fit:
    """The Laplace fit, turned so that the rate changes along its first axis alone, and split there."""

    def rate(point: Array, particle: Particle) -> Array:
        return target.residual(point, particle)[0][0]

    gradient = target.each(jax.jacfwd(rate), fit.mean)
    direction = mx.apply(mx.transpose(fit.root), gradient)
    length = jnp.sqrt(mx.squared_norm(direction))
    first = mx.identity(target.size)[0]
    # Householder's reflection, with the sign that avoids cancellation, takes the first axis to `direction`.
    sign = jnp.where(direction[0] < 0, -1.0, 1.0)
    normal = direction / length + sign * first
    turn = sign * (2 * normal[:, None] * normal / mx.squared_norm(normal) - mx.identity(target.size))
    lower = jnp.where(first, jnp.sqrt(mx.squared_norm(gradient)) / length, 1.0)
    return fit._replace(
        root=mx.product(fit.root, turn),
        whitener=mx.product(turn, fit.whitener),
        split=Split(jnp.ones_like(lower), lower, jnp.full_like(lower, 0.5)),
    )
