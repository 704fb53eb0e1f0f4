"""Which parts of a model a Kalman filter keeps as one joint Gaussian, and in what order it treats them.

The `gaussian` sites are integrated out, and with them every leaf of the carry that they reach. Other
latent sites are sampled. Each stage becomes a list of groups, in the model's own order; a group is one
noisy function, which is linearised as a whole. The model must have been read with `DESCRIBERS`.
"""

import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, degrees
from numpyro_smc.model.distributions.moments import mark_mask, mark_moments
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.primitives import OWN_SLOPES
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, Stage, labels, named

DESCRIBERS = (mark_moments, mark_mask)
GAUSSIAN_FAMILIES = ("Normal", "MultivariateNormal", "LowRankMultivariateNormal")

Action = Literal[
    "integrate",  # add the sites to the joint Gaussian
    "observe",  # condition it on their data
    "sample",  # draw the site from its predictive Gaussian, and condition on the draw
    "simulate",  # draw a site that does not depend on the Gaussian
    "compute",  # add values that have no noise of their own
]


class Group(NamedTuple):
    """Sites and values that a Kalman filter treats at once, as one noisy function of the joint Gaussian."""

    action: Action
    sites: tuple[str, ...]
    values: tuple[Label, ...] = ()  # what is computed beside the sites, without noise of its own
    reads: tuple[Label, ...] = ()  # the parts of the joint Gaussian that the function takes
    is_affine: bool = True  # whether its mean is affine in them, and its noise does not depend on them
    has_own_slope: bool = False  # whether it is affine, but has a derivative rule that may say otherwise


class Schedule(NamedTuple):
    """What a Kalman filter does in one stage of the model."""

    groups: tuple[Group, ...]  # in the order in which they are treated
    weighed: tuple[str, ...]  # the observed sites and factors that do not depend on the Gaussian


class Flaw(NamedTuple):
    """One reason why a Kalman filter is not exact."""

    subject: str  # a site or a leaf of the carry, as a message names it
    cause: str  # the rest of that sentence
    is_family: bool = False  # whether the cause is a distribution that is not Gaussian


class Linearity(NamedTuple):
    """How a Kalman filter integrates some of a model's sites out."""

    gaussian: tuple[str, ...]  # the sites that are integrated out
    leaves: tuple[int, ...]  # the leaves of the carry that depend on them
    static: tuple[str, ...]  # those of the sites that lie before the scan and are read again later
    before: Schedule
    step: Schedule
    after: Schedule
    recorded: tuple[Group, ...]  # the step's deterministic sites that are affine
    flaws: tuple[Flaw, ...]  # empty if the filter is exact
    uninformative: tuple[str, ...]  # observed sites whose variance reads the Gaussian, but not their mean

    def state(self, role: str) -> tuple[Label, ...]:
        """The Gaussian part of the state, with the leaves as `init`, `carry`, `next` or `final`."""
        return (*labels(role, self.leaves), *labels("value", self.static))


def linearity_of(model: StateSpace, gaussian: Collection[str] | None = None) -> Linearity:
    """The schedule that integrates out the sites `gaussian`, by default all. It raises if none can."""
    chosen = tuple(name for name in model.random_sites if gaussian is None or name in gaussian)
    static = tuple(name for name in model.structure.static_sites if name in chosen)
    return _linearity(model.program, model.drawn, chosen, static, model.uncounted)


@functools.lru_cache(maxsize=128)
def _linearity(
    program: Program,
    drawn: tuple[str, ...],
    gaussian: tuple[str, ...],
    static: tuple[str, ...],
    uncounted: tuple[str, ...],
) -> Linearity:
    planner = _Planner(program, gaussian)
    ignored = (set(program.names("before", *RANDOM)) | set(uncounted)) - set(drawn)
    before = planner.schedule("before", ignored)
    step = planner.schedule("step", ignored)
    after = planner.schedule("after", ignored)
    # A Gaussian would misstate any other function of the state, such as exp(x), so those are left out.
    linear = [label for label in planner.deterministic if planner.is_affine([label])]
    constant = [label for label in linear if not planner.reads([label])]
    varying = [label for label in linear if label not in constant]
    recorded = tuple(planner.group("compute", (), values) for values in (constant, varying) if values)
    groups = (*before.groups, *step.groups, *after.groups)
    observed = [name for group in groups if group.action == "observe" for name in group.sites]
    uninformative = tuple(name for name in observed if not planner.reads([("mean", name), ("data", name)]))
    flaws = tuple(planner.flaws)
    return Linearity(gaussian, planner.leaves, static, before, step, after, recorded, flaws, uninformative)


class _Planner:
    """Forms the groups of each stage, and collects the flaws that it meets on the way."""

    def __init__(self, program: Program, gaussian: Sequence[str]) -> None:
        self.program = program
        self.graph = program.graph
        self.gaussian = gaussian
        sites = labels("value", gaussian)
        self.leaves = tuple(i for i in program.changed if program.history([("carry", i)]) & set(sites))
        # The inputs of the graph that are part of the joint Gaussian. All others are held.
        self.variables = [*labels("carry", self.leaves), *labels("final", self.leaves), *sites]
        self.held = set(program.inputs()) - set(self.variables)
        self.flaws: list[Flaw] = []
        self.deterministic = labels("value", program.names("step", "deterministic"))
        for leaf in self.leaves:
            if not self._is_float(("carry", leaf)):
                raise ModelError(
                    f"`{program.carry_names[leaf]}` cannot be kept as a Gaussian: it holds integers that "
                    f"depend on {self._cause([('carry', leaf)])}. Take it out of the carry, or use smc.SIR."
                )

    def _is_float(self, label: Label) -> bool:
        return all(
            jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(self.graph.type_of(label))
        )

    def _cause(self, wanted: Iterable[Label]) -> str:
        """The Gaussian sites on which some values depend, as a message lists them."""
        reached = named("value", self.program.history(wanted))
        return quoted(name for name in self.gaussian if name in reached)

    def reads(self, wanted: Iterable[Label]) -> tuple[Label, ...]:
        """The parts of the joint Gaussian that some values read directly."""
        found = self.program.sources(wanted)
        return tuple(label for label in self.variables if label in found)

    def is_affine(self, wanted: Iterable[Label], limit: int = AFFINE, unknown: Collection[str] = ()) -> bool:
        """Whether the degree of some values in the Gaussian is at most `limit`; see `affine.degrees`."""
        found = degrees(self.graph, wanted, self.variables, self.held, unknown)
        return max(found.values(), default=limit) <= limit

    def _means(self, sites: Sequence[str]) -> list[Label]:
        """The means of some sites, and their data, which a model may compute from the state as well."""
        observed = [name for name in sites if self.program[name].kind == "observed"]
        return labels("mean", sites) + labels("data", observed)

    def _density(self, name: str) -> Label:
        return ("log_prob" if self.program[name].kind in RANDOM else "log_weight", name)

    def group(self, action: Action, sites: Sequence[str], values: Sequence[Label] = ()) -> Group:
        """The group of these sites and values, with what it reads and whether it is affine."""
        means = [*self._means(sites), *values]
        noises = labels("covariance", sites)
        is_affine = self.is_affine(means) and self.is_affine(noises, CONSTANT)
        has_own_slope = is_affine and not self.is_affine(means, unknown=OWN_SLOPES)
        return Group(
            action, tuple(sites), tuple(values), self.reads(means + noises), is_affine, has_own_slope
        )

    def schedule(self, stage: Stage, ignored: Collection[str]) -> Schedule:
        """The groups of one stage, for all its sites that have a density and are not `ignored`."""
        groups: list[Group] = []
        weighed = []
        for name in self.program.names(stage, *RANDOM, *SCORED):
            if name in ignored:
                continue
            kind = self.program[name].kind
            if name in self.gaussian or self.reads([self._density(name)]):
                self._check_site(name)
                self._add_site(groups, name)
                continue
            if kind in RANDOM:
                groups.append(Group("simulate", (name,)))
            if kind in SCORED:
                weighed.append(name)
        if stage == "before":
            self._add_carry(groups, "init")
        if stage == "step":
            self._add_carry(groups, "next")
            groups = list(self._with_intermediates(groups))
        return Schedule(tuple(groups), tuple(weighed))

    def _add_site(self, groups: list[Group], name: str) -> None:
        """Add a site that belongs to the Gaussian or depends on it, to the last group if it can join it."""
        action: Action = "observe"
        if name in self.gaussian:
            action = "integrate"
        elif self.program[name].kind in RANDOM:
            action = "sample"
        sites: tuple[str, ...] = (name,)
        if groups and self._can_join(groups[-1], action, name):
            sites = (*groups.pop().sites, name)
        groups.append(self.group(action, sites))

    def _can_join(self, group: Group, action: Action, name: str) -> bool:
        """Sites that do not read each other share their sigma points, like the elements of one vector."""
        if action == "sample" or action != group.action:
            return False
        if any(self.program[other].kind == "imputed" for other in (*group.sites, name)):
            return False
        return set(self.reads([self._density(name)])).isdisjoint(labels("value", group.sites))

    def _computed(self, wanted: Iterable[Label]) -> set[int]:
        """The values on the way from the Gaussian to `wanted`."""
        inputs = self.graph.nodes(self.program.inputs())
        reached = self.graph.downstream(self.graph.nodes(self.variables), inputs)
        return (self.program.behind(wanted) & reached) - inputs

    def _add_carry(self, groups: list[Group], role: str) -> None:
        """Add the groups that compute the Gaussian leaves of the carry, under the role "init" or "next"."""
        carry = labels(role, self.leaves)
        curved = [label for label in carry if not self.is_affine([label])]
        which = "initial" if role == "init" else "new"
        for leaf in self.leaves:
            if (role, leaf) in curved:
                subject = f"the {which} `{self.program.carry_names[leaf]}`"
                self.flaws.append(Flaw(subject, f"is not linear in {self._cause([(role, leaf)])}"))
        last = groups[-1] if groups and groups[-1].action == "observe" else None
        if last and self._computed(curved) & self._computed(self._means(last.sites)):
            # A state that is computed and then observed must be linearised once, for both.
            groups[-1] = self.group("observe", last.sites, curved)
        elif curved:
            groups.append(self.group("compute", (), curved))
        straight = [label for label in carry if label not in curved]
        if straight:
            groups.append(self.group("compute", (), straight))

    def _with_intermediates(self, groups: Iterable[Group]) -> Iterable[Group]:
        """The groups, each with the nonlinear deterministic sites that it computes on its way."""
        pending = [label for label in self.deterministic if not self.is_affine([label])]
        for group in groups:
            if not group.is_affine:
                on_way = self._computed([*self._means(group.sites), *group.values])
                met = [label for label in pending if self.graph.nodes([label]) <= on_way]
                pending = [label for label in pending if label not in met]
                group = group._replace(values=(*group.values, *met))
            yield group

    def _check_site(self, name: str) -> None:
        """Raise for a site that a Kalman filter cannot treat, and note a flaw if it is approximated."""
        site = self.program[name]
        subject = f"site {name!r}"
        reads = self.reads([self._density(name)])
        parents = self._cause([label for label in reads if label != ("value", name)])
        where = f"depends on {parents}" if name not in self.gaussian else "is to be integrated out"
        if site.is_factor:
            problem = "is a factor, which has no mean and variance. Write it as an observed Gaussian site"
        elif site.kind in RANDOM and not self._is_float(("value", name)):
            problem = f"is discrete ({site.family}). Sample it, and all that it depends on"
        elif ("mean", name) not in self.graph:
            problem = f"its distribution, {site.family}, states no mean and covariance. Make it Gaussian"
        elif site.is_scaled:
            problem = "is scaled, so its density is not a Gaussian's. Change its variance instead"
        elif self.reads([("masked", name)]):
            problem = "so does its mask. Mask it by the data alone"
        else:
            problem = None
        if problem:
            raise ModelError(
                f"A Kalman filter cannot treat {subject}: it {where}, and {problem}, or use smc.SIR."
            )
        if site.family not in GAUSSIAN_FAMILIES:
            self.flaws.append(Flaw(subject, f"{where}, but is {site.family}, not Gaussian", is_family=True))
        elif not self.is_affine(self._means([name])):
            self.flaws.append(Flaw(subject, f"has a mean that is not linear in {parents}"))
        elif not self.is_affine([("covariance", name)], CONSTANT):
            self.flaws.append(Flaw(subject, f"has a variance that depends on {parents}"))
