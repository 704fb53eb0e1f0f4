"""The Kalman step on a NumPyro model, for one Gaussian or for one in every particle.

A stage, which is the code before the scan or one step, starts from a Gaussian over the entering state. It
goes through the groups of sites that `model/analysis/linearity.py` has scheduled, and keeps one `Joint`
Gaussian. A site x ~ Normal(f(z), Q(z)) adds the rows x = f(m) + F (z - m) + noise, where the `Rule` finds the
slope F and the noise around the present mean m of z. An observation or a draw then conditions on such rows.

Everything here has the batch of B on its last axis. Values that are not Gaussian, because they were sampled
or follow from sampled ones, are `known`: by label, each (..., B).

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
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

Known = dict[Label, Any]  # each a pytree of arrays (..., B)
SOURCES = ("sources", "carry")  # the standard normals behind the state that enters a step
_NO_STATE = State({}, {})  # The state reaches a scope as known values, or as a point of the Gaussian.
_DRAW_STREAMS = 2**29  # are numbered from here. Small numbers would repeat the first particle's seed.


class Belief(NamedTuple):
    """The state between two steps."""

    gaussian: Factored  # over `Linearity.state`
    known: Known  # the other leaves of the carry, and sampled sites before the scan


class StageResult(NamedTuple):
    """One stage, given its data."""

    belief: Belief  # after it
    joint: Joint  # of the state before it, its Gaussian sites, and the state after it
    known: Known  # the values that entered it, and its sampled sites
    terms: Sites  # each site's share of the log-likelihood, (B,)


def parts_of(graph: Graph, wanted: Iterable[Label]) -> Parts:
    """Return each label with its number of elements, as a `Joint` names its rows."""
    return tuple(
        (label, sum(leaf.size for leaf in jax.tree.leaves(graph.type_of(label)))) for label in wanted
    )


def unflattened(graph: Graph, wanted: Iterable[Label], rows: Array) -> Known:
    """Return rows (k, ...) as the values of labels, each leaf (*shape, ...)."""
    found = {}
    start = 0
    for label in wanted:
        kinds, tree = jax.tree.flatten(graph.type_of(label))
        leaves = []
        for kind in kinds:
            leaves.append(rows[start : start + kind.size].reshape(kind.shape + rows.shape[1:]))
            start += kind.size
        found[label] = jax.tree.unflatten(tree, leaves)
    return found


def wrapping(program: Program, parts: Parts) -> Callable[[Array], Array] | None:
    """Return the function that wraps those rows of (k, ...) that belong to circular sites, if any do."""
    angles = labels("value", program.angles)
    return wrapping_rows([label in angles for label, size in parts for _ in range(size)])


class KalmanStep:
    """Runs the stages of a `Linearity` on a batch of Gaussians. Make one inside the traced function.

    A stage's sampled sites are drawn with `key`, unless they are `given`, each (..., B).

    :param rule: makes linear whatever is not affine.
    :param size: B, the number of Gaussians.
    :param will_smooth: whether the joint Gaussians are kept in the form that later data can revise.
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
        self.known_leaves = [i for i in model.structure.random_leaves if i not in linearity.leaves]
        self.known_static = [name for name in model.structure.static_sites if name not in linearity.static]

    def start(self, key: Array | None = None, given: Sites | None = None) -> StageResult:
        """Run the code before the scan."""
        scope = self.dynamics.scope
        empty = Joint.of((), Factored(jnp.zeros((0, self.size)), jnp.zeros((0, 0, self.size))))
        joint, known, terms = self._run(self.linearity.before, scope, empty, {}, key, given)
        gaussian, joint = self.hand_on(joint, "init")
        return StageResult(Belief(gaussian, self._carried(scope, known, "init")), joint, known, terms)

    def advance(
        self, time: Array, belief: Belief, key: Array | None = None, given: Sites | None = None
    ) -> StageResult:
        """Run one step. The last one's joint Gaussian, but nothing else, is given the data after the scan."""
        scope = self.dynamics.step(time, _NO_STATE, {})
        joint = self.entering(belief)
        joint, known, terms = self._run(self.linearity.step, scope, joint, belief.known, key, given)
        carried = self._carried(scope, known, "next")
        gaussian, joint = self.hand_on(joint, "next")
        joint, _ = self._observe_after_scan(joint, carried, is_skipped=time < self.program.num_steps - 1)
        return StageResult(Belief(gaussian, carried), joint, known, terms)

    def finish(self, belief: Belief) -> tuple[Joint, Sites]:
        """Return the last state given the observations after the scan, and their log-densities (B,)."""
        joint = Joint.of(parts_of(self.graph, self.linearity.state("next")), belief.gaussian)
        joint, terms = self._observe_after_scan(joint, belief.known, is_skipped=False)
        weights = self._weigh(self.linearity.after, self.dynamics.after(_NO_STATE), as_final(belief.known))
        return joint, terms | weights

    def entering(self, belief: Belief) -> Joint:
        """Return the joint Gaussian with which a step begins, which holds only the entering state."""
        joint = Joint.of(parts_of(self.graph, self.linearity.state("carry")), belief.gaussian)
        return joint.with_sources(SOURCES) if self.will_smooth else joint

    def hand_on(self, joint: Joint, role: str) -> tuple[Factored, Joint]:
        """Return the state that leaves a stage, and the stage's joint Gaussian in the form to keep.

        :param role: that of the leaving carry: "init" before the scan, and "next" in a step.
        """
        state = self.linearity.state(role)
        if self.will_smooth:
            return joint.handing_on(state)
        return joint.marginal(state).compressed(), joint

    def with_recorded(self, time: Array, joint: Joint, known: Known, groups: Iterable[Group]) -> Joint:
        """Return a step's joint Gaussian with more rows, for deterministic sites that are affine in it."""
        for group in groups:
            joint = self._extend(group, self.dynamics.step(time, _NO_STATE, {}), joint, known)
        return joint

    def observed(self, joint: Joint, names: Sequence[Label], data: Array, gaps: Array) -> tuple[Joint, Array]:
        """Return `joint.observed(names, data, gaps)`. All data passes here, for a subclass to see."""
        return joint.observed(names, data, gaps)

    def evaluate(self, scope: Scope, known: Known, wanted: Sequence[Label]) -> Known:
        """Compute the labels `wanted` from the `known` ones, for each member of the batch."""
        found = self._each(lambda one: _get(with_known(scope, one), wanted), known)
        return dict(zip(wanted, found, strict=True))

    def _each(self, function: Callable[[Known], Any], known: Known) -> Any:
        """Map a function of one member's known values, which returns a pytree, over the batch."""
        return jax.vmap(function, -1, -1, axis_size=self.size)(known)

    def _carried(self, scope: Scope, known: Known, role: str) -> Known:
        """Return the known values that a stage hands on, under the labels by which the next reads them."""
        carry = self.evaluate(scope, known, labels(role, self.known_leaves))
        static = {label: known[label] for label in labels("value", self.known_static)}
        return {("carry", leaf): value for (_, leaf), value in carry.items()} | static

    def _run(
        self,
        schedule: Schedule,
        scope: Scope,
        joint: Joint,
        known: Known,
        key: Array | None,
        given: Sites | None,
    ) -> tuple[Joint, Known, Sites]:
        """Go through one stage's groups. Return its joint Gaussian, its known values, and its terms."""
        known = dict(known)
        terms = {}
        for stream, group in enumerate(schedule.groups):
            if not group.sites:
                joint = self._extend(group, scope, joint, known)
                continue
            # A group of observations has one term, under its first name. Drawn or imputed sites come singly.
            name = group.sites[0]
            if group.action == "observe":
                joint, terms[name] = self._observe(group, scope, joint, known, is_skipped=False)
            elif group.action == "simulate" and given is not None:
                known["value", name] = given[name]
            elif group.action == "simulate":
                assert key is not None
                known["value", name], terms[name] = self._simulate(name, scope, known, key, stream)
            else:
                joint = self._extend(group, scope, joint, known)
                if self.program[name].kind == "imputed":
                    joint, counted = self._condition_on_data(name, scope, joint, known)
                    terms |= counted
                if group.action == "sample":
                    value = self._sampled(name, joint, key, stream, given)
                    own = labels("value", [name])
                    known |= unflattened(self.graph, own, value)
                    joint = joint.conditioned(own, value)
                    joint = joint.only(label for label in joint.names if label not in own)
                    terms[name] = jnp.where(jnp.isnan(value).any(0), jnp.nan, terms.get(name, 0.0))
        for name, term in self._weigh(schedule, scope, known).items():
            terms[name] = terms.get(name, 0.0) + term
        return joint, known, terms

    def _simulate(
        self, name: str, scope: Scope, known: Known, key: Array, stream: int
    ) -> tuple[Array, Array]:
        """Draw a site that does not read the Gaussian. Its term (B,) is 0, or NaN for an invalid draw."""
        seeds: Known = {("seed", name): particle_seeds(key, self.size, stream).T}
        drawn = self.evaluate(scope, known | seeds, [("value", name)])
        is_valid = self.evaluate(scope, known | drawn, [("valid", name)])["valid", name]
        return drawn["value", name], jnp.where(is_valid, 0, jnp.nan)

    def _sampled(self, name: str, joint: Joint, key: Array | None, stream: int, given: Sites | None) -> Array:
        """Return the flat value (k, B) of a sampled site: the given one, or a draw from its rows."""
        if given is not None:
            return given[name].reshape(-1, self.size)
        assert key is not None
        return joint.only([("value", name)]).draw(random.fold_in(key, _DRAW_STREAMS + stream))

    def _condition_on_data(self, name: str, scope: Scope, joint: Joint, known: Known) -> tuple[Joint, Sites]:
        """Condition on an observation whose gaps later code reads, so that its rows must stay.

        :returns: the joint Gaussian, and the site's term unless that is counted elsewhere.
        """
        label = ("value", name)
        data, gaps = self._each(functools.partial(_data, name, scope), known)
        if self.program[name].is_circular:
            # The prediction goes round by whole turns, to lie nearest to the data.
            expected = joint.only([label]).mean
            joint = joint.moved(label, data + wrapped(expected - data) - expected)
        terms = {}
        if name not in self.model.uncounted:
            _, terms[name] = self.observed(joint, [label], data, gaps)
        return joint.conditioned([label], data, gaps), terms

    def _weigh(self, schedule: Schedule, scope: Scope, known: Known) -> Sites:
        """Return the log-densities (B,) of a stage's observations that do not read the Gaussian."""
        names = [name for name in schedule.weighed if name not in self.model.uncounted]
        found = self.evaluate(scope, known, labels("log_weight", names))
        return {name: found["log_weight", name].reshape(-1, self.size).sum(0) for name in names}

    def _observe_after_scan(
        self, joint: Joint, known: Known, is_skipped: Array | bool
    ) -> tuple[Joint, Sites]:
        """Condition on the observations after the scan, as if the state that `joint` hands on were final."""
        scope = self.dynamics.after(_NO_STATE)
        terms = {}
        for group in self.linearity.after.groups:
            joint, terms[group.sites[0]] = self._observe(group, scope, joint, as_final(known), is_skipped)
        return joint, terms

    def _observe(
        self, group: Group, scope: Scope, joint: Joint, known: Known, is_skipped: Array | bool
    ) -> tuple[Joint, Array]:
        """Condition on a group of observations, and return their log-density (B,) too.

        If it `is_skipped`, all of its data counts as missing.
        """

        def find_gaps(one: Known) -> Array:
            by_site = [_data(name, scope, one) for name in group.sites]
            return jnp.concatenate([gaps for _, gaps in by_site]) | is_skipped

        gaps = self._each(find_gaps, known)
        extended = self._extend(group, scope, joint, known, is_skipped)
        return self.observed(extended, labels("value", group.sites), jnp.zeros(gaps.shape), gaps)

    def _extend(
        self, group: Group, scope: Scope, joint: Joint, known: Known, is_skipped: Array | bool = False
    ) -> Joint:
        """Add a group's rows. For an observation they hold the prediction less the data."""

        def moments(point: Array, one: Known) -> tuple[Array, Array]:
            here = with_known(scope, one | unflattened(self.graph, group.reads, point))
            return self._moments(group, here, is_skipped)

        # After the scan, the final carry is the one that the joint Gaussian hands on.
        reads = [("next" if role == "final" else role, name) for role, name in group.reads]
        rule = self._rule_for(group)
        site_parts = tuple((("value", name), self.graph.type_of(("mean", name)).size) for name in group.sites)
        parts = site_parts + parts_of(self.graph, group.values)
        wrap = wrapping(self.program, parts)
        linear = linearize(rule, moments, joint.marginal(reads), known, wrap=wrap)
        if wrap is not None:
            linear = linear._replace(mean=wrap(linear.mean))
        if isinstance(rule, Extended):
            noise = self._noise_of_sites(group.sites, site_parts, linear)
        else:
            noise = factors.root_of(linear.noise)
        return joint.extended(parts, reads, linear, noise)

    def _rule_for(self, group: Group) -> Rule:
        """Return the filter's own rule, unless the group is affine, so that a cheaper one is exact."""
        if group.has_own_slope:
            return Secant()
        return Extended() if group.is_affine else self.rule

    def _moments(self, group: Group, scope: Scope, is_skipped: Array | bool) -> tuple[Array, Array]:
        """Return the mean (k,) and covariance (k, k) of a group's rows, given all that they read."""
        wanted = [*labels("mean", group.sites), *labels("covariance", group.sites), *group.values]
        scope = scope.computing(wanted)
        means = scope.get("mean", group.sites)
        noises = scope.get("covariance", group.sites)
        for name in group.sites:
            if group.action == "observe":
                data, gaps = _data(name, scope, {})
                gaps |= is_skipped
                means[name] = jnp.where(gaps, 0.0, means[name] - data)
                noises[name] = jnp.where(gaps[:, None] | gaps, 0.0, noises[name])
            if self.program[name].family == "MultivariateNormal":
                # Added to other variances, an indefinite matrix would pass for a valid one.
                noises[name] += jnp.where(mx.is_semidefinite(noises[name][..., None]), 0.0, jnp.nan)
        values = flattened(_get(scope, group.values))
        covariance = mx.block_diagonal([*noises.values(), jnp.zeros((len(values), len(values)))])
        return jnp.concatenate([*means.values(), values]), covariance

    def _noise_of_sites(self, names: Sequence[str], parts: Parts, linear: Linear) -> Array | None:
        """Return a factor of noise that is block diagonal by site, or None if there are no sites.

        That is cheaper than a factor of the whole, but only a rule that adds no noise of its own allows it.
        """
        blocks = []
        start = 0
        for name, (_, size) in zip(names, parts, strict=True):
            covariance = linear.noise[start : start + size, start : start + size]
            start += size
            if self.program[name].family == "Normal":
                scales = factors.root_of(mx.diagonal(covariance).reshape(1, 1, -1))
                blocks.append(mx.identity(size) * scales.reshape(size, self.size))
            else:
                blocks.append(factors.root_of(covariance))
        if not blocks:
            return None
        return jnp.pad(mx.block_diagonal(blocks), [(0, len(linear.mean) - start), (0, 0), (0, 0)])


def with_known(scope: Scope, known: Mapping[Label, Any]) -> Scope:
    """Return the scope with the known values of one member of the batch."""
    for (role, name), value in known.items():
        scope = scope.given(role, {name: value})
    return scope


def _get(scope: Scope, wanted: Sequence[Label]) -> list[Any]:
    """Return the values of labels of any roles, and compute what they share only once."""
    scope = scope.computing(wanted)
    return [scope.get(role, [name])[name] for role, name in wanted]


def _data(name: str, scope: Scope, known: Known) -> tuple[Array, Array]:
    """Return one observed site's data (k,), with zero where it is missing or masked, and those gaps."""
    wanted: list[Label] = [("data", name), ("missing", name), ("masked", name)]
    data, missing, masked = _get(with_known(scope, known), wanted)
    gaps = missing | masked
    return jnp.where(gaps, 0.0, data).ravel().astype(float), gaps.ravel()


def as_final(known: Known) -> Known:
    """Return the known values with the carry under the labels by which the code after the scan reads it."""
    return {("final" if role == "carry" else role, name): value for (role, name), value in known.items()}
