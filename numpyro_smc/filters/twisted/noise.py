"""A model as a function of one vector of noise u for each stage. There are three kinds of site.

- A site of a location-scale family, which is said to be placed, is x = location + scale * u.
- A count is tilted: u shifts its law from p to q (`model/distributions/tilting.py`). In a fit the site is the
  mean of q, and u has the log-density -KL(q, p), which is the saddle-point approximation. A particle draws
  from q itself. Beside counts, Gamma sites are tilted too.
- Any other is x = T(origin + u), where T maps the real numbers onto its support. The density of u includes
  the Jacobian.

In these coordinates a transition with very little noise is no harder than any other, lags and states that
are computed from noise need no transition density, and no count can leave its support.

Reference: Daniels, Saddlepoint Approximations in Statistics.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.particle.summing import summed_sites
from numpyro_smc.gaussian import quadratic as qd
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.peaks import mark_arguments
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.distributions.placement import mark_placement, placed, standardised
from numpyro_smc.model.distributions.tilting import Family, joined, kind_of, mark_family
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Program, Stage, named
from numpyro_smc.model.tracing.rewriting.relaxing import RelaxedGraph
from numpyro_smc.particles.streams import draw_with
from numpyro_smc.particles.trees import flattened
from numpyro_smc.proposals.description import mark_origin

Block = tuple[str, ...]  # the names of sites that are drawn at once
DESCRIBERS = (mark_placement, mark_origin, mark_moments, mark_arguments, mark_family)
_NORMAL = ("Normal", "MultivariateNormal")  # the families whose noise is exactly standard normal
# A count that is certain, as from an empty group, says nothing about its tilt. So a fit gives every tilt
# this much further precision.
_LEAST_INFORMATION = 1e-3
_LEAST_PRECISION = 0.3  # of other noise beside counts, whose log-density may be straight or curve upwards
# The tilt of one unit of noise. With it, that least precision is above the floor of Riccati's recursion.
TILT_UNIT = 10.0
_MAX_TILT = 8.0  # of a particle's draw. Beyond it, a linear guide means nothing.


def _with_noise(model: StateSpace) -> list[str]:
    """Return the random sites that are not summed out."""
    return [name for name in model.random_sites if name not in summed_sites(model.program).latent]


def tilted_sites(model: StateSpace) -> tuple[str, ...]:
    """Return the latent sites that are tilted. A model without counts has none."""
    program = model.program
    latent = [name for name in _with_noise(model) if program[name].kind == "latent"]
    names = tuple(name for name in latent if ("family", name) in program.graph)
    return names if any(program[name].is_discrete for name in names) else ()


def check_has_noise(model: StateSpace) -> None:
    """Raise unless each latent site can be written as a function of continuous noise."""
    program = model.program
    tilted = tilted_sites(model)
    for name in _with_noise(model):
        if program[name].kind != "latent" or name in tilted:
            continue
        if program[name].is_discrete:
            raise ModelError(
                "TwistedPF needs states that are continuous, or binomial, Poisson, negative binomial or "
                f"multinomial counts, but site {name!r} is discrete ({program[name].family}), and other "
                "states read it. Use "
                "smc.AutoFilter, which picks among DiscreteFilter, RaoBlackwellizedPF and SIR."
            )
        model.check_has_density([name], "TwistedPF", "use smc.SIR")
        has_transform = ("origin", name) in program.graph and ("support", name) in program.graph
        if not (has_transform or ("placement", name) in program.graph):
            raise ModelError(
                f"TwistedPF fits a Gaussian, but site {name!r} ({program[name].family}) has no density on an "
                "unconstrained space. Use smc.SIR."
            )


class Drawn(NamedTuple):
    """The sites of one stage, as some noise gives them."""

    sites: Sites
    log_density: Array  # That of the noise under the model. For a particle it leaves out the tilted sites.
    noise: Array  # The noise (size,) that was used, which differs from that given where a site drew its own.
    precision: Array  # In a fit with counts, that of each coordinate (size,) under the model.


class Drawing(NamedTuple):
    """What a particle needs beside its noise to draw a stage.

    :ivar seeds: by site, for the draws that come from the model's own families.
    :ivar is_plain: whether the sites are to follow the model itself. Then the noise must be standard normal,
        with no tilt, and sites whose noise has another law draw their own.
    :ivar pin: `pin(name, value)` may replace such a draw before later sites read it.
    :ivar response: (size, size), how later noise follows the score of each count, if there are counts.
    """

    seeds: Mapping[str, Array]
    is_plain: Array | None
    pin: Callable[[str, Array], Array]
    response: Array | None


class Noise:
    """The noise of one stage. Gaps in the data that later code reads have none: they come from the model.

    :ivar sites: the stage's random sites, with such gaps but none that is summed out, in the model's order.
    :ivar blocks: those sites in the order in which they are drawn, with the counts that are drawn at once.
    :ivar shapes: the shape of the noise of each block of latent sites, and `spans` its place in the whole.
    :ivar size: the length of the noise.
    :ivar is_placed: (size,), whether a coordinate belongs to a placed site, and `is_tilted` to a tilted one.
    """

    def __init__(self, model: StateSpace, stage: Stage) -> None:
        self.program = model.program
        graph = model.program.graph
        self.sites = [name for name in _with_noise(model) if self.program[name].stage == stage]
        tilted = tilted_sites(model)
        self.tilted = [name for name in self.sites if name in tilted]
        self.has_tilts = bool(tilted)
        self.blocks = _blocks(model.program, self.sites, self.tilted)
        self.shapes: dict[Block, tuple[int, ...]] = {}
        self.spans: dict[Block, slice] = {}
        roles: list[str] = []
        for block in self.blocks:
            if self.program[block[0]].kind != "latent":
                continue
            role = "value" if ("placement", block[0]) in graph else "origin"
            role = "family" if block[0] in self.tilted else role
            types = [graph.type_of((role, name)) for name in block]
            self.shapes[block] = (jax.eval_shape(joined, types) if len(block) > 1 else types[0]).shape
            size = math.prod(self.shapes[block])
            self.spans[block] = slice(len(roles), len(roles) + size)
            roles += [role] * size
        self.size = len(roles)
        self.is_placed = np.array([role == "value" for role in roles], bool)
        self.is_tilted = np.array([role == "family" for role in roles], bool)

    def values(self, scope: Scope, noise: Array, particle: Drawing | None = None) -> Drawn:
        """Return the sites that `noise` (size,) gives, with its log-density.

        Without a `particle` this serves a fit, in which tilted sites and gaps are their means.
        """
        values: Sites = {}
        used = []
        precisions = []
        log_density = jnp.zeros(())
        for block in self.blocks:
            name = block[0]
            known = scope.given("value", values)
            if block not in self.shapes:
                values[name] = _gap_filled(known, name, particle)
                continue
            own = noise[self.spans[block]].reshape(self.shapes[block])
            precision = jnp.ones_like(own)
            if name not in self.tilted:
                own, values[name], term = self._continuous(known, name, own, particle)
                log_density += term
                if self.has_tilts and particle is None and self.program[name].family not in _NORMAL:
                    precision = self._precision(known, name, own)
            elif particle is None:
                means, term, precision = _saddle_point(known, block, own)
                values |= means
                log_density += term
            else:
                draws, score = _tilted_draw(known, block, own, particle)
                values |= draws
                assert particle.response is not None
                noise += qd.apply(particle.response[:, self.spans[block]], score.ravel())
            used.append(own)
            precisions.append(precision)
        return Drawn(values, log_density, flattened(used), flattened(precisions))

    def _continuous(
        self, scope: Scope, name: str, noise: Array, particle: Drawing | None
    ) -> tuple[Array, Array, Array]:
        """Return the noise that a continuous site uses, its value, and the log-density of that noise."""
        is_normal = self.program[name].family in _NORMAL
        if particle is not None and particle.is_plain is not None and not is_normal:
            drawn = _read(scope.given("seed", {name: particle.seeds[name]}), "value", name)
            noise = jnp.where(particle.is_plain, _noise_of(scope, name, drawn), noise)
        value, log_slope = _value_of(scope, name, noise)
        if is_normal:
            # Unlike the site's own density, this holds at a scale of zero too.
            return noise, value, -(noise**2 / 2 + LOG_ROOT_TWO_PI).sum()
        return noise, value, _read(scope.given("value", {name: value}), "log_prob", name) + log_slope

    def _precision(self, scope: Scope, name: str, noise: Array) -> Array:
        """Return the curvature of a continuous site's log-density along each coordinate of its noise."""
        slope = jax.grad(lambda noise: self._continuous(scope, name, noise, None)[2])
        _, curvature = jax.jvp(slope, (noise,), (jnp.ones_like(noise),))
        return jnp.maximum(-curvature, _LEAST_PRECISION)

    def within_limits(self, noise: Array) -> Array:
        """Return the noise (size,) with no tilt greater than a particle would take."""
        return jnp.where(self.is_tilted, _bounded(noise) / TILT_UNIT, noise) if self.tilted else noise

    def of(self, scope: Scope, values: Mapping[str, Array]) -> Array:
        """Return the noise (size,) that gives these values. It is 0 where it has no effect, and for tilts."""
        known = scope.given("value", {name: values[name] for name in self.sites})
        found = flattened(
            [
                jnp.zeros(shape) if name in self.tilted else _noise_of(known, name, values[name])
                for (name, *_), shape in self.shapes.items()
            ]
        )
        return jnp.where(jnp.isnan(found), 0.0, found)

    def retraced(
        self, scope: Scope, values: Sites, noise: Array, centre: Array, response: Array
    ) -> tuple[Array, Array]:
        """Follow the draw by which a guide with this `centre` and `response` would have reached `values`.

        :param noise: (size,), that of the continuous sites.
        :return: the noise (size,) with each count's departure from its mean in the place of its tilt, and
            log q / p of all the tilted sites.
        """
        known = scope.given("value", {name: values[name] for name in self.sites})
        log_ratio = jnp.zeros(())
        expected = centre
        for block, span in self.spans.items():
            surprise = noise[span] - expected[span]
            if block[0] in self.tilted:
                tilt = _bounded(expected[span].reshape(self.shapes[block]))
                tilted = _family(known, block).at(tilt, _together(values, block, tilt))
                log_ratio += tilted.log_ratio.sum()
                surprise = tilted.score.ravel()
            expected += qd.apply(response[:, span], surprise)
        return expected, log_ratio


def _blocks(program: Program, sites: Sequence[str], tilted: Sequence[str]) -> list[Block]:
    """Group the tilted sites of one kind that can be drawn at once, which compiles and runs much faster.

    Each joins the first block of its kind that comes after all the sites that it reads.
    """
    blocks: list[Block] = []
    kinds: list[Hashable] = []
    for name in sites:
        kind = kind_of(program.graph.type_of(("family", name))) if name in tilted else name
        parents = named("value", program.sources([("draw", name), ("log_prob", name)]))
        first = max((place + 1 for place, block in enumerate(blocks) if parents & {*block}), default=0)
        if kind in kinds[first:]:
            blocks[kinds.index(kind, first)] += (name,)
        else:
            blocks.append((name,))
            kinds.append(kind)
    return blocks


def _family(scope: Scope, block: Block) -> Family:
    return joined(list(scope.get("family", block).values()))


def _together(values: Sites, block: Block, tilt: Array) -> Array:
    """Return the value of a block's joined family, in the tilt's shape but for the length of an event."""
    flat = jnp.concatenate([values[name].ravel() for name in block])
    return flat.reshape(*tilt.shape[:-1], -1) if tilt.ndim else flat.reshape(())


def _apart(scope: Scope, block: Block, value: Array) -> Sites:
    """Undo `_together`."""
    shapes = [scope.graph.type_of(("value", name)).shape for name in block]
    parts = jnp.split(value.ravel(), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return {name: part.reshape(shape) for name, part, shape in zip(block, parts, shapes, strict=True)}


def _saddle_point(scope: Scope, block: Block, noise: Array) -> tuple[Sites, Array, Array]:
    """Return the means of tilted sites, the log-density of their noise, and that noise's own precision."""
    tilt = TILT_UNIT * noise
    tilted = _family(scope, block).at(tilt, None)
    log_density = -(tilted.log_ratio + _LEAST_INFORMATION * tilt**2 / 2).sum()
    precision = TILT_UNIT**2 * (jnp.abs(tilted.information) + _LEAST_INFORMATION)
    return _apart(scope, block, tilted.value), log_density, precision


def _tilted_draw(scope: Scope, block: Block, noise: Array, particle: Drawing) -> tuple[Sites, Array]:
    """Return a particle's draws of tilted sites, and their score."""
    family = _family(scope, block)
    tilt = _bounded(noise)
    drawn = draw_with(particle.seeds[block[0]], lambda key: family.draw(key, tilt))
    values = {
        name: particle.pin(name, value.astype(scope.graph.type_of(("value", name)).dtype))
        for name, value in _apart(scope, block, drawn).items()
    }
    return values, family.at(tilt, _together(values, block, tilt)).score


def _bounded(noise: Array) -> Array:
    """Return the tilt that a particle takes for this noise."""
    return jnp.clip(jnp.nan_to_num(TILT_UNIT * noise), -_MAX_TILT, _MAX_TILT)


def _value_of(scope: Scope, name: str, noise: Array) -> tuple[Array, Array]:
    """Return the value x that one site's noise u gives, and log |dx / du|."""
    if ("placement", name) in scope.graph:
        return placed(noise, *_read(scope, "placement", name))
    transform = biject_to(_read(scope, "support", name))
    unconstrained = _read(scope, "origin", name) + noise
    value = transform(unconstrained)
    return value, jnp.sum(transform.log_abs_det_jacobian(unconstrained, value))


def _noise_of(scope: Scope, name: str, value: Array) -> Array:
    """Return the noise that gives one site's value. This inverts `_value_of`."""
    if ("placement", name) in scope.graph:
        return standardised(value, *_read(scope, "placement", name))
    return biject_to(_read(scope, "support", name)).inv(value) - _read(scope, "origin", name)


def _read(scope: Scope, role: str, name: str) -> Any:
    """Return the pytree that one label holds."""
    return scope.get(role, [name])[name]


def _gap_filled(scope: Scope, name: str, particle: Drawing | None) -> Array:
    """Return an observation with its gaps drawn, or in a fit set to its mean, or else to zero."""
    if particle is not None:
        return particle.pin(name, _read(scope.given("seed", {name: particle.seeds[name]}), "value", name))
    shape = scope.graph.type_of(("value", name)).shape
    mean = _read(scope, "mean", name).reshape(shape) if ("mean", name) in scope.graph else jnp.zeros(shape)
    return jnp.where(_read(scope, "missing", name), mean, _read(scope, "data", name))


def as_state(dynamics: Dynamics, vector: Array) -> State:
    """Return the particle's state whose `flattened` leaves are at the start of `vector`."""
    graph = dynamics.program.graph
    structure = dynamics.structure
    types = State(
        {leaf: graph.type_of(("carry", leaf)) for leaf in structure.random_leaves},
        {name: graph.type_of(("value", name)) for name in structure.static_sites},
    )
    kinds, tree = jax.tree.flatten(types)
    leaves = []
    start = 0
    for kind in kinds:
        leaf = vector[start : start + kind.size].reshape(kind.shape)
        is_fraction = isinstance(dynamics.scope.graph, RelaxedGraph) and jnp.issubdtype(
            kind.dtype, jnp.integer
        )
        leaves.append(leaf if is_fraction else leaf.astype(kind.dtype))
        start += kind.size
    return jax.tree.unflatten(tree, leaves)
