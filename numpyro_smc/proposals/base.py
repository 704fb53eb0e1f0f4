"""What all automatic proposals share: their options, and the form of a fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

from jax import Array

from numpyro_smc.model.moments import mark_mask, mark_moments
from numpyro_smc.model.program import Describer, Program
from numpyro_smc.proposals.cover import Cover, find_cover
from numpyro_smc.proposals.description import mark_coordinates
from numpyro_smc.proposals.target import Target


class Split(NamedTuple):
    """How each coordinate of a standard normal is stretched on either side of 0. All are (d, N)."""

    upper: Array
    lower: Array
    upper_share: Array  # the probability of the upper side


class Fit(NamedTuple):
    """Each particle's proposal: `mean + root @ z` in the `Target`'s coordinates. NaN where it failed."""

    mean: Array  # (d, N)
    root: Array  # (d, d, N)
    whitener: Array  # the inverse of the root
    log_determinant: Array  # (N,), of the root
    log_evidence: Array  # (N,): the predictive density of the guiding observations
    split: Split | None = None  # None: z is not stretched
    memory: Array | None = None  # (..., N): what the fit at the next step needs from this one


@dataclass(frozen=True, kw_only=True, repr=False)
class Proposal(ABC):
    """Base class of the automatic proposals, with the options that they all take.

    Where a particle's fit fails, or every observation is missing, it moves by the transition. A draw
    outside a site's support gets weight zero. The likelihood stays unbiased in every case.

    :param sites: the latent sites of the step to cover; the others come from the model. By default,
        every continuous site that the proposal can handle and that an observation informs.
    :param df: degrees of freedom, for heavier tails: each coordinate is drawn from Student's t in place
        of a normal, at the same scale.
    :param defensive: the probability of drawing from the transition instead, which bounds a weight by
        the likelihood over this number. By default 0.05, because the fit's tails may be too light. The
        default is 0 if the covered sites and the observations are Gaussian and, for a fit at a mode, linear.
    """

    sites: Sequence[str] | None = None
    df: float | None = None
    defensive: float | None = None

    def __post_init__(self) -> None:
        if self.sites is not None:
            names = (self.sites,) if isinstance(self.sites, str) else tuple(self.sites)
            if not names:
                raise ValueError("sites is empty. Name a latent site of the step, or leave the option out.")
            object.__setattr__(self, "sites", names)
        if self.df is not None:
            if not 1 <= self.df < math.inf:
                raise ValueError(
                    f"df must be finite and at least 1, or None for normal tails, not {self.df}."
                )
            object.__setattr__(self, "df", float(self.df))
        if self.defensive is not None:
            if not 0 <= self.defensive < 1:
                raise ValueError(f"defensive is a probability in [0, 1), not {self.defensive}.")
            object.__setattr__(self, "defensive", float(self.defensive))

    def __repr__(self) -> str:
        chosen = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in chosen)})"

    def _by_moments(self) -> bool:
        """Whether the fit works with means and covariances, and not with densities."""
        return True

    def _describers(self) -> tuple[Describer, ...]:
        return mark_moments, mark_mask, mark_coordinates

    def _cover(self, program: Program) -> Cover:
        """What this proposal draws in a model. Raises if it cannot apply."""
        sites = None if self.sites is None else tuple(self.sites)
        return find_cover(program, type(self).__name__, sites, self._by_moments())

    def _first_memory(self, target: Target) -> Array | None:
        """The `Fit.memory` with which particles enter the scan."""
        return None

    @abstractmethod
    def _fit(self, target: Target, memory: Array | None) -> Fit:
        """Fit every particle, each on its own: the conditional filter is exact only if none sees another."""
