"""`Proposal`: the options that all share, what it offers a filter, and what a subclass supplies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields

from jax import Array

from numpyro_smc.model.distributions.moments import mark_mask, mark_moments
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.tracing.program import Describer, Program
from numpyro_smc.proposals.description import mark_coordinates
from numpyro_smc.proposals.fit import Fit, Split
from numpyro_smc.proposals.guided import GuidedProposal, default_defensive
from numpyro_smc.proposals.proposed_sites import ProposedSites, find_proposed_sites
from numpyro_smc.proposals.target import Target

__all__ = ["Fit", "Proposal", "Split"]


@dataclass(frozen=True, kw_only=True, repr=False)
class Proposal(ABC):
    """Base class of the automatic proposals, with the options that they all take.

    Where a particle's fit fails, or every observation is missing, it moves by the transition. A draw
    outside a site's support gets weight zero. The likelihood stays unbiased in every case. A subclass
    supplies `fit`, and may replace `by_moments`, `describers` and `first_memory`.

    A site that is not proposed comes from the model. It is drawn first if it depends on no proposed site, and
    the fit then knows its value. Otherwise it is drawn last, and the fit ignores observations that read it.

    :param sites: the latent sites of the step to propose; the others come from the model. By default,
        every continuous site that the proposal can handle and that an observation informs.
    :param df: degrees of freedom, for heavier tails: each coordinate is drawn from Student's t in place
        of a normal, at the same scale.
    :param defensive: the probability of drawing from the transition instead, which bounds a weight by
        the likelihood over this number. By default 0.05, because the fit's tails may be too light. The
        default is 0 if the proposed sites and the observations are Gaussian and, for a fit at a mode, linear.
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

    def proposed_sites(self, program: Program) -> ProposedSites:
        """Return the sites that this proposal draws in a model, or raise if it cannot apply."""
        sites = None if self.sites is None else tuple(self.sites)
        return find_proposed_sites(program, type(self).__name__, sites, self.by_moments())

    def bind(self, dynamics: Dynamics) -> GuidedProposal:
        """Return this proposal applied to a model, ready to draw and weigh."""
        proposed = self.proposed_sites(dynamics.program)
        defensive = self.defensive
        if defensive is None:
            defensive = default_defensive(dynamics.program, proposed, self.by_moments())
        return GuidedProposal(dynamics, proposed, self.fit, self.first_memory, self.df, defensive)

    def by_moments(self) -> bool:
        """Tell whether the fit works with means and covariances, and not with densities."""
        return True

    def describers(self) -> tuple[Describer, ...]:
        """Return what must be recorded of each site's distribution for the fit."""
        return mark_moments, mark_mask, mark_coordinates

    def first_memory(self, target: Target) -> Array | None:
        """Return the `Fit.memory` with which particles enter the scan."""
        return None

    @abstractmethod
    def fit(self, target: Target, memory: Array | None) -> Fit:
        """Fit every particle, each on its own: the conditional filter is exact only if none sees another."""
