"""Which variables complete the data, and whether their density is smooth in the parameters.

EM and Fisher's identity hold the hidden variables still while the parameters move. A model written with
noise offers two choices. Holding its recorded states is far more efficient, but needs noise in every
direction. Holding the noise itself is always possible, but the states then move with the parameters.
Either fails if the edge of a support, or a jump in a density, moves across what is held.
"""

import contextlib
from typing import Any

import jax
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.learning.problem import Problem
from numpyro_smc.model.analysis.jumps import has_jump
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Mark
from numpyro_smc.model.tracing.program import RANDOM, SCORED, labels, named


def mark_edges(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """Mark a distribution's `("arguments", name)`, and `("edges", name)` if its support has any.

    This is a `Describer`. The edges are the arrays that say where the support ends.
    """

    def arrays(tree: Any) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]

    # A distribution or constraint of the user's own need not be a pytree.
    with contextlib.suppress(NotImplementedError):
        mark(("arguments", name), arrays(fn))
        edges = _edges(layers(fn)[-1])
        if edges:
            mark(("edges", name), arrays(edges))


def _edges(fn: dist.Distribution) -> list[Any]:
    """Return the constraints and transforms that bound a distribution's support, or [] if nothing does."""
    edges = []
    support = fn.support
    if support is not None and getattr(support, "base_constraint", support) is not constraints.real:
        edges.append(support)
    # The support that a transform declares need not allow for the edges of what it is applied to.
    if type(fn) is dist.TransformedDistribution:
        inner = _edges(layers(fn.base_dist)[-1])
        if inner:
            edges += [inner, fn.transforms]
    return edges


class _Motion:
    """The values of the graph that change with the parameters `names`, while the complete data are held.

    :param is_centred: whether the recorded states are held in place of their noise.
    :ivar held: the nodes that are given: the sites, the carry, and those states.
    :ivar nodes: the nodes that change.
    """

    def __init__(self, model: StateSpace, names: tuple[str, ...], is_centred: bool) -> None:
        program = model.program
        graph = model.program.graph
        noise, states = model.structure.centring if is_centred else ((), ())
        inputs = graph.nodes(program.inputs())
        centred = graph.nodes(labels("value", states))
        self.graph = graph
        self.held = inputs | centred
        # Motion passes from one step to the next through the carry, so this repeats until nothing is new.
        moving: set[Label] = set()
        found = set(labels("value", names))
        while found != moving:
            moving = set(found)
            self.nodes = graph.downstream(graph.nodes(moving), self.held)
            for leaf in program.changed:
                if self.moves(("init", leaf)) or self.moves(("next", leaf)):
                    found |= {("carry", leaf), ("final", leaf)}
            # Where a state that is held would have moved, its noise moves to make up for that.
            if graph.downstream(graph.nodes(moving), inputs) & centred:
                found |= set(labels("value", noise))

    def moves(self, label: Label) -> bool:
        """Return whether the graph has this label, and its value changes."""
        return label in self.graph and not self.nodes.isdisjoint(self.graph.nodes([label]))


def valid_centrings(described: Problem, caller: str, *, is_gaussian: bool, needs_states: bool) -> list[bool]:
    """Return for each valid choice, the best first, whether recorded states are held in place of their noise.

    It raises a `ModelError` in the name of the `caller` if no choice is valid.

    :param described: the problem, read with `mark_edges`.
    :param is_gaussian: whether the E-step is a Gaussian smoother's, which holds the whole carry.
    :param needs_states: whether the caller cannot hold the noise if the model records states.
    """
    model = described.outline
    names = described.names
    if not model.structure.centring.noise:
        choices = [False]
    elif needs_states:
        choices = [True]
    else:
        choices = [True, False]

    smooth = [choice for choice in choices if not _roughness(model, names, choice)]
    if not smooth:
        raise ModelError(
            f"{caller} needs a complete-data likelihood that is smooth in the parameters, but "
            f"{_roughness(model, names, choices[0])}. Fix that parameter with params={{...}}, or use "
            "smc.PMMH, which needs no smoothness."
        )
    if not is_gaussian:
        return smooth
    valid = [choice for choice in smooth if not _moving_carry(model, names, choice)]
    if not valid:
        raise ModelError(
            f"{caller} with a GaussianFilter holds the carry still while the parameters move, but "
            f"{_moving_carry(model, names, smooth[0])}. Sample the state itself and carry it as it is, or "
            "use smc.MaximumLikelihood, or a particle filter."
        )
    return valid


def _roughness(model: StateSpace, parameters: tuple[str, ...], is_centred: bool) -> str | None:
    """Return why the complete likelihood is not smooth in one of the parameters, or None if it is in all."""
    program = model.program
    graph = model.program.graph
    hidden = [*labels("value", model.random_sites), *labels("carry", model.structure.random_leaves)]
    random = graph.downstream(graph.nodes(hidden), set())
    sites = [name for name in program.names(None, *RANDOM, *SCORED) if name not in model.params]
    for parameter in parameters:
        motion = _Motion(model, (parameter,), is_centred)
        for name in sites:
            value = ("value" if program[name].kind == "latent" else "data", name)
            if ("edges", name) in graph and (motion.moves(("edges", name)) or motion.moves(value)):
                return f"the support of site {name!r} moves with parameter {parameter!r}"
            law = ("log_weight" if program[name].is_factor else "arguments", name)
            if law not in graph:
                continue
            behind_law = graph.upstream(graph.nodes([law]), motion.held) - motion.held
            # A jump matters only if it moves across a hidden variable, so both must reach it.
            if has_jump(graph, behind_law, motion.nodes, random):
                return (
                    f"the density of site {name!r} may jump as parameter {parameter!r} moves, because of a "
                    "comparison or rounding (write a kink with jnp.maximum or jnp.abs)"
                )
    return None


def _moving_carry(model: StateSpace, parameters: tuple[str, ...], is_centred: bool) -> str | None:
    """Return why Gaussians over the carry, found at other parameters, cannot be held, or None if they can."""
    program = model.program
    read = program.history(program.densities("step") + program.densities("after"))
    leaves = (named("carry", read) | named("final", read)) & set(model.structure.random_leaves)
    for parameter in parameters:
        motion = _Motion(model, (parameter,), is_centred)
        for leaf in leaves:
            start_moves = motion.moves(("init", leaf)) and starts_at_random(model, leaf)
            if start_moves or motion.moves(("next", leaf)):
                return f"`{program.carry_names[leaf]}` is computed from parameter {parameter!r}"
    return None


def starts_at_random(model: StateSpace, leaf: int) -> bool:
    """Return whether a leaf of the first carry depends on the initial-state sites."""
    return not named("value", model.program.sources([("init", leaf)])).isdisjoint(model.drawn)


def has_kinks(problem: Problem, is_centred: bool) -> bool:
    """Return whether the parameters pass through an absolute value, as in a Laplace density."""
    program = problem.model.program
    motion = _Motion(problem.outline, problem.names, is_centred)
    read = program.graph.upstream(program.graph.nodes(program.densities("step")), motion.held)
    return any(
        op.primitive.name == "abs" and op.inputs[0] in motion.nodes and op.outputs[0] in read
        for op in program.graph.operations
    )


def no_density(model: StateSpace, noiseless: list[str], caller: str) -> ModelError:
    """Return the error for a complete-data likelihood that is not finite at the start.

    :param noiseless: the sites that are known to have no noise. If there are none, all states are named.
    """
    model.check_has_density(model.random_sites, caller, "use smc.PMMH")
    return ModelError(
        f"{caller} needs a complete-data likelihood with finite derivatives, but at the start it has none. "
        f"Site {quoted(noiseless or (*model.drawn, *model.coordinates))} may have a scale of zero or a "
        "singular covariance. Put some noise on every part of it, or use smc.MaximumLikelihood: with a "
        "GaussianFilter, or with a particle filter on the model written as x = f(x) + s * noise."
    )
