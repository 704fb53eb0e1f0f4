"""Sites that need no particles, because only the observations of their own step read them.

A discrete site s of that kind is summed out. A Normal site z is integrated out with it, if it only shifts
Normal observations, as the size of a jump does. A particle x then weighs

    p(y | x) = sum_s p(s | x) integral p(z | s, x) p(y | s, z, x) dz,

which has no noise from s and z, and is smooth in x. For the record it draws both from their law given y.

Reference: Doucet, Godsill and Andrieu, On Sequential Monte Carlo Sampling Methods for Bayesian Filtering.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.nn import logsumexp

from numpyro_smc.filters.discrete.layout import SiteGroup, digits_of, mark_range, size_of, values_of
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.kalman import Factored
from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, degrees_by_node
from numpyro_smc.model.distributions.placement import mark_placement
from numpyro_smc.model.dynamics import Dynamics, Sites, total
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.primitives import OWN_SLOPES
from numpyro_smc.model.tracing.program import RANDOM, Kind, Program, Stage, labels, named
from numpyro_smc.particles.streams import draw_with, neighbour
from numpyro_smc.particles.trees import flattened, rows_of
from numpyro_smc.particles.weights import zero_if_invalid

DESCRIBERS = (mark_range, mark_placement)
_MAX_VALUES = 32  # joint ones. Every particle weighs them all.


class SummedSites(NamedTuple):
    """The sites of a step that are summed or integrated out, with the observations that read them."""

    discrete: SiteGroup = ()
    gaussian: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    shifted: tuple[str, ...] = ()  # those of the observations that read the Gaussian sites

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the sites of both kinds."""
        return (*(site.name for site in self.discrete), *self.gaussian)

    def log_weight(self, scope: Scope) -> Array:
        """Return log p(y | x), in the scope of a step whose other latent sites have values.

        Its slope is exact. Its curvature is that of EM, the mean over s of each value's own, which stays
        concave between two explanations of an observation. A fit to the path is steadier for that.
        """
        terms = self._by_value(scope)
        held = lax.stop_gradient(terms)
        log_total = logsumexp(held)
        is_possible = held > -jnp.inf
        shares = jnp.where(is_possible, jnp.exp(held - log_total), 0.0)
        return log_total + (shares * jnp.where(is_possible, terms - held, 0.0)).sum()

    def draw(self, scope: Scope, seed: Array) -> Sites:
        """Draw the sites given the observations, in the same scope."""
        terms = self._by_value(scope)

        def sample(key: Array) -> Sites:
            values = rows_of(self._values(scope), random.categorical(key, terms))
            if not self.gaussian:
                return values
            given = scope.given("value", values)
            noise, _ = self._integrated(given)
            return values | self._placed(given, noise.draw(neighbour(key, 1))[:, 0])

        return draw_with(seed, sample)

    def _values(self, scope: Scope) -> Sites:
        """Return all joint values (K, ...) of the discrete sites."""
        listed = values_of(self.discrete)
        return {
            name: jnp.asarray(listed[name], scope.graph.type_of(("value", name)).dtype) for name in listed
        }

    def _by_value(self, scope: Scope) -> Array:
        """Return log p(s, y | x) for each joint value s, (K,)."""

        def term(values: Sites) -> Array:
            given = scope.given("value", values)
            unshifted = [name for name in self.observed if name not in self.shifted]
            terms = [*given.get("log_prob", values).values(), *given.get("log_weight", unshifted).values()]
            if self.gaussian:
                terms.append(self._integrated(given)[1])
            return total(terms)

        return zero_if_invalid(jax.vmap(term)(self._values(scope)))

    def _placed(self, scope: Scope, noise: Array) -> Sites:
        """Return the Gaussian sites that standard normal noise (n,) gives."""
        values = {}
        start = 0
        for name, (location, scale) in scope.get("placement", self.gaussian).items():
            values[name] = location + scale * noise[start : start + location.size].reshape(location.shape)
            start += location.size
        return values

    def _integrated(self, scope: Scope) -> tuple[Joint, Array]:
        """Return the law of the Gaussian sites' noise given the shifted observations, and their density."""
        size = sum(scope.graph.type_of(("value", name)).size for name in self.gaussian)

        def predict(noise: Array) -> tuple[Array, Sites]:
            laws = scope.given("value", self._placed(scope, noise)).get("placement", self.shifted)
            return flattened([laws[name][0] for name in self.shifted]), laws

        slope, laws = jax.jacfwd(predict, has_aux=True)(jnp.zeros(size))

        def rows(values: Sites) -> Array:
            return flattened([jnp.broadcast_to(values[name], laws[name][0].shape) for name in self.shifted])

        gaps = rows(scope.get("missing", self.shifted)) > 0
        data = rows(scope.get("data", self.shifted))
        # A padded input may make the law of a gap NaN.
        mean = jnp.where(gaps, 0.0, rows({name: location for name, (location, _) in laws.items()}))
        scale = jnp.where(gaps, 1.0, rows({name: scale for name, (_, scale) in laws.items()}))
        slope = jnp.where(gaps[:, None], 0.0, slope)
        root = jnp.block([[jnp.eye(size), jnp.zeros((size, len(mean)))], [slope, jnp.diag(scale)]])
        law = Factored(jnp.pad(mean, (size, 0))[:, None], root[..., None])
        joint = Joint.of((("noise", size), ("data", len(mean))), law)
        noise, log_density = joint.observed(["data"], jnp.where(gaps, 0.0, data)[:, None], gaps[:, None])
        own_scales = [own for _, own in scope.get("placement", self.gaussian).values()]
        is_valid = (flattened([scale, own_scales]) >= 0).all()
        return noise, jnp.where(is_valid, log_density, jnp.nan)


def log_weights(dynamics: Dynamics, stage: Stage, scope: Scope, summed: SummedSites) -> Sites:
    """Return each observation's log-density in one stage. Those that read summed sites share one term."""
    shared = summed.observed if stage == "step" else ()
    terms = scope.get("log_weight", [name for name in dynamics.scored(stage) if name not in shared])
    if shared:
        terms[shared[0]] = summed.log_weight(scope)
    return {name: term.sum() for name, term in terms.items()}


@functools.lru_cache(maxsize=128)
def summed_sites(program: Program) -> SummedSites:
    """Find the sites that need no particles, in a program that was traced with `DESCRIBERS`."""
    read_later = named("value", program.history(labels("next", program.changed) + program.densities("after")))
    passing = [name for name in program.names("step", "latent") if name not in read_later]
    passing = [name for name in passing if program[name].has_density and not program[name].is_weighted]
    gaussian = [name for name in passing if _only_shifts(program, name)]
    if not _are_affine(program, gaussian):
        gaussian = []
    discrete = [name for name in passing if ("range", name) in program.graph]
    # A site comes before its readers, so these are settled first.
    for name in reversed(discrete.copy()):
        if not {*_readers(program, [name], *RANDOM)} <= {*discrete, *gaussian}:
            discrete.remove(name)
    group = tuple(digits_of(program, name) for name in discrete)
    if not group or size_of(group) > _MAX_VALUES:
        return SummedSites()
    observed = _readers(program, discrete + gaussian, "observed")
    return SummedSites(group, tuple(gaussian), observed, _readers(program, gaussian, "observed"))


def _readers(program: Program, names: list[str], *kinds: Kind) -> tuple[str, ...]:
    """Return the other sites of these kinds in the step whose laws read any of the named ones."""

    def reads(reader: str) -> set[str]:
        own = [
            (role, reader) for role in ("draw", "log_prob", "log_weight") if (role, reader) in program.graph
        ]
        return named("value", program.sources(own)) - {reader}

    return tuple(reader for reader in program.names("step", *kinds) if not reads(reader).isdisjoint(names))


def _is_normal(program: Program, name: str) -> bool:
    site = program[name]
    return site.family == "Normal" and ("placement", name) in program.graph and not site.is_weighted


def _only_shifts(program: Program, name: str) -> bool:
    """Tell whether a site is Normal, and moves nothing but the means of Normal observations."""
    observed = _readers(program, [name], "observed")
    are_normal = all(_is_normal(program, one) for one in (name, *observed))
    return (
        bool(observed)
        and are_normal
        and not _readers(program, [name], *RANDOM)
        and _are_affine(program, [name])
    )


def _are_affine(program: Program, names: list[str]) -> bool:
    """Tell whether these sites move only their readers' means, affinely, in a system that is small."""
    graph = program.graph
    variables = labels("value", names)
    degrees = degrees_by_node(graph, variables, set(program.inputs()) - set(variables), OWN_SLOPES)
    num_rows = 0
    for reader in _readers(program, names, "observed"):
        location, scale = graph.leaves(("placement", reader))
        fixed = [scale, *graph.leaves(("data", reader))]
        if degrees.get(location, CONSTANT) > AFFINE or any(degrees.get(node) for node in fixed):
            return False
        num_rows += math.prod(graph.shape_of(location))
    return num_rows <= mx.MAX_UNROLLED
