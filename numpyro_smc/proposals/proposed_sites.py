"""Decides which latent sites a proposal draws, and which observations its fit uses.

The other latent sites come from the model. Those that depend on no proposed site are drawn first, and
the fit knows their values. The rest are drawn last, so the fit cannot use an observation that reads them.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, named
from numpyro_smc.proposals.description import WITHOUT_MOMENTS

_Edges = Mapping[str, set[str]]  # for each site, those that it leads to


class ProposedSites(NamedTuple):
    """The step's sites by their part in a proposal, each in the model's order."""

    sites: tuple[str, ...]  # those that are proposed
    unconstrained: tuple[str, ...]  # the proposed sites that are fitted in unconstrained space
    early: tuple[str, ...]  # drawn from the model, before the proposed ones
    guiding: tuple[str, ...]  # the observations and factors that the fit uses
    settled: tuple[str, ...]  # the observations and factors that read no latent site of the step
    reads_early: bool  # whether the fit depends on an early site


def _reached(start: Iterable[str], edges: _Edges) -> set[str]:
    """All sites that one or more edges lead to from `start`."""
    found: set[str] = set()
    new = set(start)
    while new:
        new = {other for name in new for other in edges[name]} - found
        found |= new
    return found


def _obstacle(program: Program, name: str, by_moments: bool) -> str | None:
    """Why a latent site cannot be proposed, if it cannot."""
    site = program[name]
    graph = program.graph
    if site.is_discrete:
        return f"{name!r} is discrete"
    if not site.has_density:
        return f"{name!r} can only be simulated"
    if by_moments and ("centre", name) not in graph:
        return f"{name!r} ({site.family}) lacks a density with a mean and a full covariance on the real line"
    if not by_moments and (("origin", name) not in graph or ("support", name) not in graph):
        return f"{name!r} ({site.family}) has no density on an unconstrained space"
    return None


def _has_moments(program: Program, name: str) -> bool:
    """Whether an observation can guide a fit that works with means and covariances."""
    site = program[name]
    return ("mean", name) in program.graph and site.family not in WITHOUT_MOMENTS and not site.is_scaled


def _candidates(program: Program, title: str, sites: tuple[str, ...] | None, by_moments: bool) -> set[str]:
    """The latent sites that can be proposed. Raises if there are none, or if one of `sites` cannot be."""
    latent = program.names("step", "latent")
    unknown = [name for name in sites or () if name not in latent]
    if unknown:
        raise ModelError(
            f"{title} names {quoted(unknown)} in `sites`, but the step's latent sites are: "
            f"{quoted(latent) or 'none'}."
        )
    obstacles = {name: _obstacle(program, name, by_moments) for name in sites or latent}
    candidates = {name for name, obstacle in obstacles.items() if obstacle is None}
    if not candidates or (sites and len(candidates) < len(obstacles)):
        causes = "; ".join(filter(None, obstacles.values())) or "the step has no latent site"
        has_continuous = any(not program[name].is_discrete for name in set(obstacles) - candidates)
        advice = "Try Laplace(), which needs no moments. " if by_moments and has_continuous else ""
        raise ModelError(
            f"{title} cannot apply: {causes}. {advice}"
            "Such a site comes from the model, unless you write a function proposal(carry, x, values)."
        )
    return candidates


@functools.lru_cache(maxsize=128)
def find_proposed_sites(
    program: Program, title: str, sites: tuple[str, ...] | None, by_moments: bool
) -> ProposedSites:
    """What the proposal called `title` draws: nothing, if every observation reads a later site.

    :param sites: those to propose. None: all that can be, and that an observation says something about.
    :param by_moments: whether the fit works with means and covariances, and not with densities.
    """
    states = program.names("step", *RANDOM)
    scored = program.names("step", *SCORED)

    def read_by(*wanted: Label) -> set[str]:
        """The step's latent sites that these labels read directly."""
        present = [label for label in wanted if label in program.graph]
        return named("value", program.sources(present)).intersection(states)

    candidates = _candidates(program, title, sites, by_moments)
    parents = {name: read_by(("log_prob", name), ("draw", name)) - {name} for name in states}
    children = {name: {other for other in states if name in parents[other]} for name in states}
    reads = {name: read_by(("log_weight", name)) for name in scored}
    # An observation `informs` the sites that it reads, and through `drivers` those that these depend on.
    drivers = parents
    informs = reads
    if by_moments:
        # Such a fit learns nothing about a site that only sets a variance. It is better drawn first.
        drivers = parents | {name: read_by(("centre", name)) for name in candidates}
        informs = {
            name: read_by(("mean", name), ("data", name)) for name in scored if _has_moments(program, name)
        }
    informs = {name: direct | _reached(direct, drivers) for name, direct in informs.items()}
    informed = candidates.intersection(set().union(*informs.values()))
    if not informed:
        what = "is unscaled, with a variance and with a mean that depends" if by_moments else "depends"
        remedy = "Use Laplace(), which works with densities" if by_moments else "Leave the proposal out"
        raise ModelError(
            f"{title} cannot apply: no observation in the step ({quoted(scored) or 'there is none'}) "
            f"{what} on {quoted(sorted(candidates))}. {remedy}."
        )

    def later(proposed: set[str]) -> set[str]:
        """The other sites that depend on proposed ones, and so must be drawn after them."""
        return _reached(proposed, children) - proposed

    def guiding(proposed: set[str]) -> tuple[str, ...]:
        """The observations that inform a proposed site, and read none that is drawn later."""
        late = later(proposed)
        return tuple(name for name in informs if informs[name] & proposed and reads[name].isdisjoint(late))

    def pruned(proposed: set[str]) -> set[str]:
        """Drop the sites above one that lies between two proposed ones, and those that nothing guides."""
        between = later(proposed) & _reached(proposed, parents)
        kept = proposed - _reached(between, parents)
        if not between:
            kept &= set().union(*(informs[name] for name in guiding(proposed)))
        return kept if kept == proposed else pruned(kept)

    if sites is None:
        proposed = pruned(informed)
        if not proposed:
            # Then propose only the last sites, and leave all that a later site depends on to the model.
            proposed = pruned(informed - _reached(later(informed), parents))
    else:
        proposed = candidates
        in_the_way = later(proposed) & _reached(proposed, parents)
        if in_the_way or not guiding(proposed):
            raise ModelError(
                f"{title} cannot propose {quoted(sites)}: {quoted(sorted(in_the_way or later(proposed)))} "
                "must be drawn after one of them, but is needed for the fit. Add it to `sites`, or leave "
                "out the sites that it depends on."
            )
    early = tuple(name for name in states if name not in proposed | later(proposed))
    needed = set().union(*(parents[name] for name in proposed), *(reads[name] for name in guiding(proposed)))
    ordered = tuple(name for name in states if name in proposed)
    not_gaussian = tuple(name for name in ordered if program[name].family not in GAUSSIAN_FAMILIES)
    return ProposedSites(
        ordered,
        unconstrained=() if by_moments else not_gaussian,
        early=early,
        guiding=guiding(proposed),
        settled=tuple(name for name in scored if not reads[name]),
        reads_early=not needed.isdisjoint(early),
    )
