"""Gives a transition density to a model that is written with noise, as x = f(x_previous) + s * noise.

The noise does not fix the new state, so particles cannot be paired by it. But where recorded states are
an invertible affine function of as much noise, they can stand in for it: the noise that links any two
particles is found by solving, and the density follows by a change of variables.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints

from numpyro_smc.model.analysis.affine import AFFINE, degrees
from numpyro_smc.model.analysis.lags import count_lags
from numpyro_smc.model.tracing.graph import Label, Scope
from numpyro_smc.model.tracing.program import Program, labels, named

_MAX_SUBSETS = 256  # the search covers all subsets of up to eight sites, and the small ones of more
_MAX_ROUNDING = 0.01  # a map counts as singular if rounding may change its inverse by this share


class Centring(NamedTuple):
    """Latent sites of the step, and the deterministic sites that stand in for them."""

    noise: tuple[str, ...] = ()  # the latent sites, which are solved for
    states: tuple[str, ...] = ()  # the deterministic sites, with as many elements


def _subsets(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """The subsets that are not empty: the whole set first, and then the others from small to large."""
    if not names:
        return iter(())
    proper = (itertools.combinations(names, size) for size in range(1, len(names)))
    return itertools.islice(itertools.chain([tuple(names)], *proper), _MAX_SUBSETS)


def _is_float_array(program: Program, name: str) -> bool:
    kind = program.graph.type_of(("value", name))
    return isinstance(kind, jax.ShapeDtypeStruct) and jnp.issubdtype(kind.dtype, jnp.floating)


def _is_unbounded(program: Program, name: str) -> bool:
    support = program.graph.type_of(("support", name))
    return getattr(support, "base_constraint", support) is constraints.real


def _can_be_noise(program: Program, name: str) -> bool:
    """Whether the site has a density over all of its elements, which one on a simplex has not."""
    if ("support", name) not in program.graph:
        return False
    support = program.graph.type_of(("support", name))
    return getattr(support, "base_constraint", support).event_dim == 0


def find_centring(program: Program, needed: Collection[int], random_leaves: Collection[int]) -> Centring:
    """The change of variables after which the leaves `needed` forget the old carry.

    It is empty if they need none, or if there is none.
    """
    graph = program.graph
    following = labels("next", needed)
    if named("carry", program.sources(following)).isdisjoint(random_leaves):
        return Centring()
    latent = [name for name in program.names("step", "latent") if _can_be_noise(program, name)]
    latent.sort(key=lambda name: not _is_unbounded(program, name))

    def size(names: Sequence[str]) -> int:
        return sum(graph.type_of(("value", name)).size for name in names)

    for states in _candidate_states(program, needed, random_leaves, latent):
        held = labels("value", states)
        if _has_redundant_state(program, held, latent):
            continue
        # Noise that reaches the carry by another way cannot be replaced.
        free = named("value", program.sources(held)) - named("value", program.sources(following, held))
        for noise in _subsets([name for name in latent if name in free]):
            if size(noise) != size(states):
                continue
            variables = labels("value", noise)
            others = set(program.inputs()) - set(variables)
            if set(degrees(graph, held, variables, others).values()) == {AFFINE}:
                return Centring(noise, states)
    return Centring()


def _candidate_states(
    program: Program, needed: Collection[int], random_leaves: Collection[int], latent: Collection[str]
) -> Iterator[tuple[str, ...]]:
    """Sets of deterministic sites that fix the new carry, and then those that fill a buffer of lags."""
    graph = program.graph
    following = labels("next", needed)
    feeding = program.behind(following) - graph.nodes(program.inputs())
    recorded = [
        name
        for name in program.names("step", "deterministic")
        if _is_float_array(program, name)
        and graph.nodes([("value", name)]) <= feeding
        and named("value", program.sources([("value", name)])).intersection(latent)
    ]
    for states in _subsets(recorded):
        if named("carry", program.sources(following, labels("value", states))).isdisjoint(random_leaves):
            yield states
    if count_lags(program, needed) is not None:
        return  # the noise itself fills the buffer
    for states in _subsets(recorded):
        if count_lags(program, needed, labels("value", states)):
            yield states


def _has_redundant_state(program: Program, states: Collection[Label], latent: Collection[str]) -> bool:
    """Whether the others fix one of the states, such as 2 * x beside x, which makes the map singular."""
    if len(program.graph.nodes(states)) < len(states):
        return True
    noise = labels("value", latent)
    return any(program.sources([one], set(states) - {one}).isdisjoint(noise) for one in states)


def solve_for_noise(
    centring: Centring, step: Callable[[Mapping[str, Array]], Scope], point: Mapping[str, Array]
) -> tuple[dict[str, Array], Array]:
    """The noise with which `step` reaches the states in `point`, and the log of the change of volume.

    The states are x = a + B e in the noise e, both flattened to (d,). This returns e = B⁻¹ (x - a) by
    site, and log |det B|, which is NaN if B is singular.
    """
    others = {name: value for name, value in point.items() if name not in centring.states}
    graph = step(others).graph
    types = {name: graph.type_of(("value", name)) for name in centring.noise}
    zero, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, types))

    def reached(noise: Array) -> tuple[Array, Array]:
        scope = step({**others, **unravel(noise)})
        states, _ = ravel_pytree(scope.get("value", centring.states))
        return states, states

    slope, offset = jax.jacfwd(reached, has_aux=True)(zero)
    target, _ = ravel_pytree({name: point[name] for name in centring.states})
    gap = target - offset
    # With rows of length 1, the size of the inverse shows a rank that only rounding has filled up.
    lengths = jnp.linalg.norm(slope, axis=1)
    if len(zero) == 1:
        inverse = 1 / slope
        log_volume = jnp.zeros(())
    else:
        inverse = jnp.linalg.inv(slope)
        _, log_volume = jnp.linalg.slogdet(slope / lengths[:, None])
    condition = jnp.abs(inverse * lengths).max()
    is_regular = condition * jnp.finfo(slope.dtype).eps < _MAX_ROUNDING
    noise = unravel((inverse * gap).sum(1))
    return noise, jnp.where(is_regular, log_volume + jnp.log(lengths).sum(), jnp.nan)
