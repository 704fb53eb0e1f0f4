"""The Kalman step on a NumPyro model, for one Gaussian or for one in every particle.

Everything here has the batch on its last axis. Values that are not Gaussian, because they were sampled or
follow from sampled ones, are `known`: by label, each (..., B).
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint, Parts
from numpyro_smc.gaussian.kalman import Factored, Linear
from numpyro_smc.gaussian.rules import Extended, Rule, Secant, linearize, wrapping_rows
from numpyro_smc.model.analysis.linearity import Group, Linearity, Schedule
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Graph, Label, Scope
from numpyro_smc.model.tracing.program import Program, labels
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.streams import particle_seeds
from numpyro_smc.particles.trees import flattened

Known = dict[Label, Any]
_NOTHING = State({}, {})
SOURCES = ("sources", "carry")  # the standard normals behind the state that enters a step


class Belief(NamedTuple):
    """The state between two steps."""

    gaussian: Factored  # over `Linearity.state`
    known: Known  # the other leaves of the carry, and sampled sites before the scan


class Outcome(NamedTuple):
    """One stage, given its data."""

    belief: Belief  # after it
    joint: Joint  # of the state before it, its Gaussian sites, and the state after it
    known: Known
    terms: Sites  # each site's share of the log-likelihood, (B,)


def parts_of(graph: Graph, wanted: Iterable[Label]) -> Parts:
    return tuple(
        (label, sum(leaf.size for leaf in jax.tree.leaves(graph.type_of(label)))) for label in wanted
    )


def unflattened(graph: Graph, wanted: Iterable[Label], rows: Array) -> Known:
    """Rows (k, ...) as the values of labels, each leaf (*shape, ...)."""
    found = {}
    start = 0
    for label in wanted:
        kind = graph.type_of(label)
        leaves = []
        for leaf in jax.tree.leaves(kind):
            leaves.append(rows[start : start + leaf.size].reshape(leaf.shape + rows.shape[1:]))
            start += leaf.size
        found[label] = jax.tree.unflatten(jax.tree.structure(kind), leaves)
    return found


def wrapping(program: Program, parts: Parts) -> Callable[[Array], Array] | None:
    """The function that wraps those rows of (k, ...) that belong to circular sites, if any do."""
    angles = labels("value", program.angles)
    return wrapping_rows([label in angles for label, size in parts for _ in range(size)])


def _given(scope: Scope, known: Mapping[Label, Any]) -> Scope:
    for (role, name), value in known.items():
        scope = scope.given(role, {name: value})
    return scope


def _get(scope: Scope, wanted: Sequence[Label]) -> list[Any]:
    scope = scope.computing(wanted)
    return [scope.get(role, [name])[name] for role, name in wanted]


def _row(label: Label) -> Label:
    return ("next", label[1]) if label[0] == "final" else label


class KalmanStep:
    """Runs the stages of a `Linearity` on a batch of `size`. Make one inside the traced function.

    A stage's sampled sites are drawn with `key`, unless they are `given`, each (..., B). The joint
    Gaussians can be revised by later data only if `will_smooth`.
    """

    def __init__(
        self, model: StateSpace, linearity: Linearity, rule: Rule, size: int = 1, will_smooth: bool = True
    ) -> None:
        self.will_smooth = will_smooth
        self.model = model
        self.linearity = linearity
        self.rule = rule
        self.size = size
        self.dynamics = Dynamics(model)
        self.program = model.program
        self.graph = model.program.graph
        self.exact_leaves = [i for i in model.structure.random_leaves if i not in linearity.leaves]
        self.exact_static = [name for name in model.structure.static_sites if name not in linearity.static]

    def start(self, key: Array | None = None, given: Sites | None = None) -> Outcome:
        """The code before the scan."""
        scope = self.dynamics.scope
        nothing = Factored(jnp.zeros((0, self.size)), jnp.zeros((0, 0, self.size)))
        joint, known, terms = self._run(self.linearity.before, scope, Joint.of((), nothing), {}, key, given)
        gaussian, joint = self.hand_on(joint, "init")
        return Outcome(Belief(gaussian, self._carried(scope, known, "init")), joint, known, terms)

    def hand_on(self, joint: Joint, role: str) -> tuple[Factored, Joint]:
        """The state that leaves a stage, and the stage's joint Gaussian in the form to keep."""
        state = self.linearity.state(role)
        return joint.handing_on(state) if self.will_smooth else (joint.marginal(state).compressed(), joint)

    def entering(self, belief: Belief) -> Joint:
        joint = Joint.of(parts_of(self.graph, self.linearity.state("carry")), belief.gaussian)
        return joint.with_sources(SOURCES) if self.will_smooth else joint

    def advance(
        self, time: Array, belief: Belief, key: Array | None = None, given: Sites | None = None
    ) -> Outcome:
        """One step. The last one's joint Gaussian, but nothing else, is given the data after the scan too."""
        scope = self.dynamics.step(time, _NOTHING, {})
        joint, known, terms = self._run(
            self.linearity.step, scope, self.entering(belief), belief.known, key, given
        )
        carried = self._carried(scope, known, "next")
        gaussian, joint = self.hand_on(joint, "next")
        joint = self._close(joint, carried, time < self.program.num_steps - 1)[0]
        return Outcome(Belief(gaussian, carried), joint, known, terms)

    def finish(self, belief: Belief) -> tuple[Joint, Sites]:
        """The last state given the observations after the scan, and their terms."""
        joint = Joint.of(parts_of(self.graph, self.linearity.state("next")), belief.gaussian.factored())
        joint, terms = self._close(joint, belief.known, False)
        return joint, terms | self._weigh(
            self.linearity.after, self.dynamics.after(_NOTHING), _as_final(belief.known)
        )

    def _close(self, joint: Joint, known: Known, skip: Any) -> tuple[Joint, Sites]:
        scope = self.dynamics.after(_NOTHING)
        terms = {}
        for group in self.linearity.after.groups:
            joint, terms[group.sites[0]] = self._observe(group, scope, joint, _as_final(known), skip)
        return joint, terms

    def with_recorded(self, time: Array, joint: Joint, known: Known, groups: Iterable[Group]) -> Joint:
        """A step's joint Gaussian with deterministic sites that are affine in it."""
        for group in groups:
            joint = self._extend(group, self.dynamics.step(time, _NOTHING, {}), joint, known)
        return joint

    def evaluate(self, scope: Scope, known: Known, wanted: Sequence[Label]) -> Known:
        """The labels `wanted`, for each member of the batch."""
        found = self._each(lambda one: _get(_given(scope, one), wanted), known)
        return dict(zip(wanted, found, strict=True))

    def _each(self, function: Callable[[Known], Any], known: Known) -> Any:
        return jax.vmap(function, -1, -1, axis_size=self.size)(known)

    def _carried(self, scope: Scope, known: Known, role: str) -> Known:
        carry = self.evaluate(scope, known, labels(role, self.exact_leaves))
        static = {label: known[label] for label in labels("value", self.exact_static)}
        return {("carry", leaf): value for (_, leaf), value in carry.items()} | static

    def _run(
        self, schedule: Schedule, scope: Scope, joint: Joint, known: Known, key: Any, given: Sites | None
    ) -> tuple[Joint, Known, Sites]:
        known = dict(known)
        terms = {}
        for stream, group in enumerate(schedule.groups):
            name = (group.sites or ("",))[0]
            own = labels("value", group.sites)
            if group.action == "observe":
                joint, terms[name] = self._observe(group, scope, joint, known, False)
            elif group.action == "simulate" and given is not None:
                known[own[0]] = given[name]
            elif group.action == "simulate":
                seeds = {("seed", name): particle_seeds(key, self.size, stream).T}
                known |= self.evaluate(scope, known | seeds, own)
                terms[name] = jnp.where(
                    self.evaluate(scope, known, [("valid", name)])["valid", name], 0, jnp.nan
                )
            else:
                joint = self._extend(group, scope, joint, known)
                if group.sites and self.program[name].kind == "imputed":
                    data, gaps = self._each(functools.partial(self._data, name, scope), known)
                    if self.program[name].is_circular:
                        # The prediction goes round by whole turns, to lie nearest to the data.
                        expected = joint.only(own).mean
                        joint = joint.moved(own[0], data + wrapped(expected - data) - expected)
                    if name not in self.model.uncounted:
                        terms[name] = joint.observed(own, data, gaps)[1]
                    joint = joint.conditioned(own, data, gaps)
            if group.action == "sample":
                if given is None:
                    # Small numbers would repeat the stream of the first particle's seed.
                    value = joint.only(own).draw(random.fold_in(key, 2**29 + stream))
                else:
                    value = given[name].reshape(-1, self.size)
                known |= unflattened(self.graph, own, value)
                joint = joint.conditioned(own, value)
                joint = joint.only(label for label in joint.names if label not in own)
                terms[name] = jnp.where(jnp.isnan(value).any(0), jnp.nan, terms.get(name, 0.0))
        for name, term in self._weigh(schedule, scope, known).items():
            terms[name] = terms.get(name, 0.0) + term
        return joint, known, terms

    def _weigh(self, schedule: Schedule, scope: Scope, known: Known) -> Sites:
        names = [name for name in schedule.weighed if name not in self.model.uncounted]
        found = self.evaluate(scope, known, labels("log_weight", names))
        return {name: found["log_weight", name].reshape(-1, self.size).sum(0) for name in names}

    def _data(self, name: str, scope: Scope, known: Known) -> tuple[Array, Array]:
        """One observed site, flat: its data, with zero in the gaps, and those gaps."""
        data, missing, masked = _get(
            _given(scope, known), [(role, name) for role in ("data", "missing", "masked")]
        )
        return jnp.where(missing | masked, 0.0, data).ravel().astype(float), (missing | masked).ravel()

    def _observe(
        self, group: Group, scope: Scope, joint: Joint, known: Known, skip: Any
    ) -> tuple[Joint, Array]:
        def find_gaps(one: Known) -> Array:
            return jnp.concatenate([self._data(name, scope, one)[1] for name in group.sites]) | skip

        gaps = self._each(find_gaps, known)
        own = labels("value", group.sites)
        return self._extend(group, scope, joint, known, skip).observed(own, jnp.zeros(gaps.shape), gaps)

    def _extend(self, group: Group, scope: Scope, joint: Joint, known: Known, skip: Any = False) -> Joint:
        """Add a group's rows. For an observation they hold the prediction less the data."""

        def function(point: Array, one: Known) -> tuple[Array, Array]:
            here = _given(scope, one | unflattened(self.graph, group.reads, point))
            here = here.computing(
                [*labels("mean", group.sites), *labels("covariance", group.sites), *group.values]
            )
            means = here.get("mean", group.sites)
            noises = here.get("covariance", group.sites)
            for name in group.sites if group.action == "observe" else ():
                data, gaps = self._data(name, here, {})
                gaps |= skip
                means[name] = jnp.where(gaps, 0.0, means[name] - data)
                noises[name] = jnp.where(gaps[:, None] | gaps, 0.0, noises[name])
            for name in (name for name in noises if self.program[name].family == "MultivariateNormal"):
                # Added to other variances, an indefinite matrix would pass for a valid one.
                noises[name] += jnp.where(mx.is_semidefinite(noises[name][..., None]), 0.0, jnp.nan)
            values = flattened(_get(here, group.values))
            noise = mx.block_diagonal([*noises.values(), jnp.zeros((len(values), len(values)))])
            return jnp.concatenate([*means.values(), values]), noise

        reads = [_row(label) for label in group.reads]
        rule = Secant() if group.has_own_slope else Extended() if group.is_affine else self.rule
        own = tuple((("value", name), self.graph.type_of(("mean", name)).size) for name in group.sites)
        parts = own + parts_of(self.graph, group.values)
        wrap = wrapping(self.program, parts)
        linear = linearize(rule, function, joint.marginal(reads), known, wrap=wrap)
        if wrap is not None:
            linear = linear._replace(mean=wrap(linear.mean))
        if isinstance(rule, Extended):
            noise = self._noise_of_sites(group.sites, own, linear)
        else:
            noise = factors.root_of(linear.noise)
        return joint.extended(parts, reads, linear, noise)

    def _noise_of_sites(self, names: Sequence[str], sites: Parts, linear: Linear) -> Array | None:
        """A factor of the noise, if only the leading rows have any, and each site's is independent."""
        blocks = []
        start = 0
        for name, (_, size) in zip(names, sites, strict=True):
            cov = linear.noise[start : start + size, start : start + size]
            start = start + size
            if self.program[name].family == "Normal":
                scales = factors.root_of(mx.diagonal(cov).reshape(1, 1, -1))
                blocks.append(mx.identity(size) * scales.reshape(size, self.size))
            else:
                blocks.append(factors.root_of(cov))
        if not blocks:
            return None
        return jnp.pad(mx.block_diagonal(blocks), [(0, len(linear.mean) - start), (0, 0), (0, 0)])


def _as_final(known: Known) -> Known:
    return {("final" if role == "carry" else role, name): value for (role, name), value in known.items()}
