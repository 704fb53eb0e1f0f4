"""What tracing a model leaves behind: its graph, and a description of each site.

The graph's labels are `(role, site name)`:

    seed        randomness for the site's draw
    draw        the value that the site's distribution gives for that seed
    value       the value that later code sees: the draw, unless it is given
    log_prob    the density of a value that is, or is partly, latent
    valid       whether that value and its distribution make sense
    support     the constraint of a continuous latent site, or of a `numpyro.param` that has no value yet
    data        an observation as the user gave it
    scale       the scale, or triangular factor, of its distribution, if that has a location too
    missing     which of its elements are missing
    log_weight  the density of the others, for each batch element
    parts       the arrays of its distribution (`distributions/parts.py`)
    proposal_seed, proposed, log_proposal    as seed, value and log_prob, under the proposal
    proposal_is_bounded    present if the proposal's support is not all real numbers
    padding     in a model that was put in time order, the part of log_prob that is from padding

and `(role, number of a leaf)` for the scan:

    init, carry, next, final    the carry: at the start, into a step, out of it, at the end
    output, stacked             the step's output, and all of them after the scan
    time                        the step's index (leaf 0, or the number of a later scan)
    look_ahead                  an auxiliary filter's function of the carry (leaf 0)

A `Describer` adds labels of its own for each site, and `multi_target` those of role `tracking`.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

from numpyro_smc.model.tracing.graph import Graph, Label, Mark

Stage = Literal["before", "step", "after"]  # where a site lies, relative to the scan
Kind = Literal[
    "latent",
    "observed",
    "imputed",  # observed, with gaps that later code reads: these are drawn like a latent site
    "fixed",  # a substituted site, or a `numpyro.param`
    "deterministic",
    "labels",  # the associations of `multi_target`
    "measurements",  # its data
]
RANDOM: tuple[Kind, ...] = ("latent", "imputed")  # the kinds of site that are drawn
SCORED: tuple[Kind, ...] = ("observed", "imputed")  # the kinds of site that weigh particles
# Adds labels for one site while the model is traced. It is given the site's name and its distribution.
Describer = Callable[[Mark, str, Distribution], None]
TRACED_DATA = "Data passed through jit or vmap is assumed to have gaps; if it has none, close over it."
SCAN = "numpyro.contrib.control_flow.scan"
_NO_LEAVES = jax.tree.structure(None)
# For a role that takes its value from an earlier step, or from before the scan: the roles that supply it.
_ORIGINS = {"carry": ("init", "next"), "final": ("next",), "stacked": ("output",)}


class Site(NamedTuple):
    """One site of the model. A site in the step is described for a single time."""

    name: str
    stage: Stage
    kind: Kind
    plates: tuple[tuple[int, str, int], ...] = ()  # (axis counted from the right, name, size)
    is_discrete: bool = False
    is_factor: bool = False  # whether it is a `numpyro.factor`, which has a weight but no data
    is_weighted: bool = False  # whether it is masked or scaled
    is_scaled: bool = False  # whether `handlers.scale` multiplies its log-density
    is_short: bool = False  # whether it is conditioned on fewer rows than the scan has
    indivisible_dims: int = 0  # how many of the last axes of its data must be missing together or not at all
    family: str = ""  # the class of its distribution, inside any `expand`, `to_event` and `mask`
    is_circular: bool = False  # whether it is an angle
    has_density: bool = True  # False if it can only be simulated; its `log_prob` is then NaN
    event_dims: tuple[str, ...] = ()  # names of its last axes, which ArviZ takes from `infer`
    member_of: str = ""  # in a scan within the step: the name that the user gave it
    sub_step: tuple[int, ...] = ()  # and its index in each such scan


class Stack(NamedTuple):
    """A site of a scan within the step. It has a member, which is a site of the step, for each sub-step."""

    name: str
    shape: tuple[int, ...]  # the lengths of the scans that lie between the step and the site
    members: tuple[str, ...]  # in the order of their indices


class Scan(NamedTuple):
    """One of the model's scans. The leaves of their carries and outputs are numbered on through them all."""

    length: int  # the number of its steps
    position: int  # the number of sites before it
    sites: tuple[str, ...]  # the names of the sites in its step
    leaves: range  # the numbers of its carry's leaves
    outputs: range  # the numbers of its output's leaves
    carry_tree: PyTreeDef
    output_tree: PyTreeDef


@dataclass(frozen=True)
class SiteList:
    """A model's sites, in its order."""

    sites: tuple[Site, ...]

    def __getitem__(self, name: str) -> Site:
        return self._by_name[name]

    @functools.cached_property
    def _by_name(self) -> dict[str, Site]:
        return {site.name: site for site in self.sites}

    @functools.cached_property
    def stacks(self) -> tuple[Stack, ...]:
        """The sites that have members."""
        groups: dict[str, dict[tuple[int, ...], str]] = {}
        for site in self.sites:
            if site.member_of:
                groups.setdefault(site.member_of, {})[site.sub_step] = site.name
        return tuple(
            Stack(
                name,
                tuple(last + 1 for last in max(members)),
                tuple(map(members.__getitem__, sorted(members))),
            )
            for name, members in groups.items()
        )

    def with_siblings(self, names: Collection[str]) -> frozenset[str]:
        """These sites, and all members of any stack to which one of them belongs."""
        touched = (stack.members for stack in self.stacks if any(name in names for name in stack.members))
        return frozenset(names).union(*touched)

    def names(self, stage: Stage | None = None, *kinds: Kind) -> tuple[str, ...]:
        """The sites at `stage` (None: anywhere) of the given kinds (none: any), in the model's order."""
        return tuple(
            site.name
            for site in self.sites
            if stage in (None, site.stage) and (not kinds or site.kind in kinds)
        )


@dataclass(frozen=True)
class Program(SiteList):
    """A model's structure, without its numbers. Equal programs share compiled code."""

    graph: Graph
    num_steps: int = 0  # T, the length of the last scan or the number of measurements; 0 without either
    carry_tree: PyTreeDef = _NO_LEAVES  # the structure of the last scan's carry
    output_tree: PyTreeDef = _NO_LEAVES  # the structure of a step's output; a flat list for several scans
    carry_names: tuple[str, ...] = ()  # a name for each leaf of the carry, for messages
    changed: tuple[int, ...] = ()  # the carry's leaves that the step does not pass on as they are
    proposed: tuple[str, ...] = ()  # the sites that a user's proposal samples
    tracking: Any = None  # the facts of a `multi_target`, which takes the place of the scan
    scans: tuple[Scan, ...] = ()  # once the model is in time order, there is at most one
    form: Any = None  # for a model that had to be put in time order, the `Form` in which it was written
    complete: frozenset[str] = frozenset()  # observed sites in which NaN does not mean missing
    describers: tuple[Describer, ...] = field(default=(), compare=False)  # those that it was traced with

    @property
    def traced(self) -> "Program":
        """The program before it was put in time order."""
        return self if self.form is None else self.form.traced

    @property
    def written(self) -> "Program":
        """The program with the model's own sites: that which was `traced`, with each stack as one site."""
        return _stacked(self.traced) if self.traced.stacks else self.traced

    @property
    def time_order(self) -> str:
        """How the model was put in time order, in words."""
        return "as written" if self.form is None else self.form.description

    @property
    def angles(self) -> tuple[str, ...]:
        """The sites with circular support."""
        return tuple(site.name for site in self.sites if site.is_circular)

    def densities(self, stage: Stage | None = None) -> list[Label]:
        """The labels of all log-densities at one stage (None: anywhere)."""
        latent = self.names(stage, *RANDOM)
        observed = self.names(stage, *SCORED)
        return labels("log_prob", latent) + labels("log_weight", observed)

    def results(self, stage: Stage) -> list[Label]:
        """The labels of all that the model itself computes at one stage."""
        found = self.densities(stage) + labels("value", self.names(stage, "deterministic"))
        if stage == "step":
            found += labels("next", self.changed) + labels("output", range(self.output_tree.num_leaves))
        return found

    def proposal_results(self) -> list[Label]:
        """The labels of what a user's proposal and look-ahead compute."""
        found = labels("log_proposal", self.proposed)
        if ("look_ahead", 0) in self.graph:
            found.append(("look_ahead", 0))
        return found

    def inputs(self) -> list[Label]:
        """The labels that algorithms write to."""
        return [
            *labels("value", self.names(None, *RANDOM)),
            *labels("value", self.names("before", "fixed")),
            *labels("carry", self.changed),
            *labels("final", self.changed),
            *labels("stacked", range(self.output_tree.num_leaves)),
        ]

    def behind(self, wanted: Iterable[Label], held: Iterable[Label] = ()) -> set[int]:
        """The values that `wanted` is computed from, back to the `inputs` and the labels `held`."""
        return self.graph.upstream(self.graph.nodes(wanted), self.graph.nodes([*self.inputs(), *held]))

    def sources(self, wanted: Iterable[Label], held: Iterable[Label] = ()) -> set[Label]:
        """The `inputs` that `wanted` reads directly, other than through the labels `held`."""
        needed = self.behind(wanted, held)
        return {label for label in self.inputs() if not needed.isdisjoint(self.graph.leaves(label))}

    def history(self, wanted: Iterable[Label]) -> set[Label]:
        """`wanted` and the `inputs` that it reads, directly or through the carry and outputs."""
        found: set[Label] = set()
        new = set(wanted)
        while new:
            found |= new
            read = self.sources(new)
            new = read | {(origin, leaf) for role, leaf in read for origin in _ORIGINS.get(role, ())}
            new -= found
        return found


@functools.lru_cache(maxsize=32)
def _stacked(program: Program) -> Program:
    own = {site.member_of or site.name: site for site in program.sites}
    sites = tuple(site._replace(name=name, member_of="", sub_step=()) for name, site in own.items())
    return replace(program, sites=sites)


def observed_sites(program: Program, stage: Stage | None = None) -> list[str]:
    """The sites that have data, which a factor has not."""
    return [name for name in program.names(stage, *SCORED) if not program[name].is_factor]


def labels(role: str, names: Iterable[Hashable]) -> list[Label]:
    """The labels with one role for several sites or leaves."""
    return [(role, name) for name in names]


def named(role: str, found: Iterable[Label]) -> set[Any]:
    """The sites or leaves among `found` that have this role."""
    return {name for label_role, name in found if label_role == role}
