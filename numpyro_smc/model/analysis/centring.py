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
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Program, labels, named

_MAX_SUBSETS = 256


class Centring(NamedTuple):
    """Latent sites of the step, and the deterministic sites that stand in for them."""

    noise: tuple[str, ...] = ()
    states: tuple[str, ...] = ()


def _subsets(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """The whole set, and then the others from small to large."""
    proper = (itertools.combinations(names, size) for size in range(1, len(names)))
    return itertools.islice(itertools.chain([tuple(names)], *proper), _MAX_SUBSETS if names else 0)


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
    """The change of variables after which the leaves `needed` forget the old carry, if they need one."""
    graph = program.graph
    following = labels("next", needed)
    if named("carry", program.sources(following)).isdisjoint(random_leaves):
        return Centring()
    latent = [name for name in program.names("step", "latent") if _can_be_noise(program, name)]
    latent.sort(key=lambda name: not _is_unbounded(program, name))
    feeding = program.behind(following)
    recorded = [
        name
        for name in program.names("step", "deterministic")
        if _is_float_array(program, name)
        and graph.nodes([("value", name)]) <= feeding - graph.nodes(program.inputs())
        and named("value", program.sources([("value", name)])).intersection(latent)
    ]

    def size(names: Sequence[str]) -> int:
        return sum(graph.type_of(("value", name)).size for name in names)

    def candidates() -> Iterator[tuple[str, ...]]:
        """States that fix the new carry, and then those that fill a buffer of lags, unless the noise does."""
        for states in _subsets(recorded):
            if named("carry", program.sources(following, labels("value", states))).isdisjoint(random_leaves):
                yield states
        if count_lags(program, needed) is None:
            yield from (
                some for some in _subsets(recorded) if count_lags(program, needed, labels("value", some))
            )

    for states in candidates():
        held = labels("value", states)
        read = program.sources(following, held)
        if len(graph.nodes(held)) < len(held):
            continue
        # A state that the others fix, such as 2 * x beside x, would make the map singular.
        if any(not program.sources([one], set(held) - {one}) & set(labels("value", latent)) for one in held):
            continue
        free = named("value", program.sources(held)) - named("value", read)
        for noise in _subsets([name for name in latent if name in free]):
            variables = labels("value", noise)
            others = set(program.inputs()) - set(variables)
            if size(noise) != size(states):
                continue
            if set(degrees(graph, held, variables, others).values()) == {AFFINE}:
                return Centring(noise, states)
    return Centring()


def solve_for_noise(
    centring: Centring, step: Callable[[Mapping[str, Array]], Scope], point: Mapping[str, Array]
) -> tuple[dict[str, Array], Array]:
    """The noise with which `step` reaches `point`, and log |d states / d noise|: NaN if that is singular."""
    others = {name: value for name, value in point.items() if name not in centring.states}
    graph = step(others).graph
    types = {name: graph.type_of(("value", name)) for name in centring.noise}
    zero, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, types))

    def reached(noise: Array) -> tuple[Array, Array]:
        states = ravel_pytree(step({**others, **unravel(noise)}).get("value", centring.states))[0]
        return states, states

    slope, offset = jax.jacfwd(reached, has_aux=True)(zero)
    gap = ravel_pytree({name: point[name] for name in centring.states})[0] - offset
    # With rows of length 1, the size of the inverse shows a rank that only rounding has filled up.
    lengths = jnp.linalg.norm(slope, axis=1)
    if len(zero) == 1:
        inverse = 1 / slope
        log_volume = jnp.zeros(())
    else:
        inverse = jnp.linalg.inv(slope)
        log_volume = jnp.linalg.slogdet(slope / lengths[:, None])[1]
    skew = jnp.abs(inverse * lengths).max()
    is_regular = skew * jnp.finfo(slope.dtype).eps < 0.01
    return unravel((inverse * gap).sum(1)), jnp.where(
        is_regular, log_volume + jnp.log(lengths).sum(), jnp.nan
    )
