"""Which variables complete the data, and whether their density is smooth in the parameters.

EM and Fisher's identity hold the hidden variables still while the parameters move. A model written with
noise offers two choices. Holding its recorded states is far more efficient, but needs noise in every
direction. Holding the noise itself is always possible, but the states then move with the parameters.
Either fails if the edge of a support, or a jump in a density, moves across what is held.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.extend import core
from numpyro.distributions import constraints

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.learning.problem import Problem
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Mark
from numpyro_smc.model.tracing.program import RANDOM, SCORED, labels, named

_JUMPS = {
    "argmax",
    "argmin",
    "ceil",
    "floor",
    "ge",
    "gt",
    "le",
    "le_to",
    "lt",
    "lt_to",
    "rem",
    "round",
    "sign",
}


def mark_edges(mark: Mark, name: str, fn: Any) -> None:
    """A `Describer` for `("arguments", name)`, and for `("edges", name)` if the support has any."""

    def arrays(tree: Any) -> list[Any]:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]

    # A distribution or constraint of the user's own need not be a pytree.
    with contextlib.suppress(NotImplementedError):
        mark(("arguments", name), arrays(fn))
        if edges := _edges(layers(fn)[-1]):
            mark(("edges", name), arrays(edges))


def _edges(fn: Any) -> list[Any]:
    support = fn.support
    is_open = support is None or getattr(support, "base_constraint", support) is constraints.real
    # The support that a transform declares need not allow for the edges of what it is applied to.
    inner = _edges(layers(fn.base_dist)[-1]) if type(fn) is dist.TransformedDistribution else []
    return ([] if is_open else [support]) + ([inner, fn.transforms] if inner else [])


class _Motion:
    """The values of the graph that change with some parameters, while the complete data are held."""

    def __init__(self, model: StateSpace, names: tuple[str, ...], is_centred: bool) -> None:
        program = model.program
        graph = model.program.graph
        noise, states = model.structure.centring if is_centred else ((), ())
        inputs = graph.nodes(program.inputs())
        centred = graph.nodes(labels("value", states))
        self.graph = graph
        self.held = inputs | centred
        moving: set[Label] = set()
        found = set(labels("value", names))
        while found != moving:
            moving = set(found)
            self.nodes = graph.downstream(graph.nodes(moving), self.held)
            for leaf in program.changed:
                if self.moves(("init", leaf)) or self.moves(("next", leaf)):
                    found |= {("carry", leaf), ("final", leaf)}
            if graph.downstream(graph.nodes(moving), inputs) & centred:
                found |= set(labels("value", noise))

    def moves(self, label: Label) -> bool:
        return label in self.graph and not self.nodes.isdisjoint(self.graph.nodes([label]))


def _jumps(op: Any, reads: list[set[str]], taken: list[Any], given: list[Any]) -> bool:
    """Whether an operation, or one inside it, compares or rounds floats that are both moving and random.

    :param reads: for each argument, what it is. `taken` and `given` are the arguments' and results' dtypes.
    """
    inner = list(core.jaxprs_in_params(op.params))
    is_truncating = not inner and all(jnp.issubdtype(dtype, jnp.integer) for dtype in given)
    if op.primitive.name in _JUMPS or is_truncating:
        takes_floats = any(jnp.issubdtype(dtype, jnp.floating) for dtype in taken)
        return takes_floats and set().union(*reads) == {"moving", "random"}
    # A function with a derivative rule of its own, such as softplus, is taken at its word.
    for jaxpr in () if op.primitive.name.startswith("custom_") else inner:
        known = dict(zip(jaxpr.invars[::-1], reads[::-1], strict=False))
        for eqn in jaxpr.eqns:
            own = [set() if isinstance(var, core.Literal) else known.get(var, set()) for var in eqn.invars]
            if _jumps(eqn, own, _dtypes(eqn.invars), _dtypes(eqn.outvars)):
                return True
            known.update(dict.fromkeys(eqn.outvars, set().union(*own)))
    return False


def _dtypes(variables: Any) -> list[Any]:
    return [getattr(var.aval, "dtype", bool) for var in variables]


def _roughness(model: StateSpace, parameter: str, is_centred: bool) -> str | None:
    """Why the complete likelihood is not smooth in one parameter, if it is not."""
    program = model.program
    graph = model.program.graph
    motion = _Motion(model, (parameter,), is_centred)
    hidden = [*labels("value", model.random_sites), *labels("carry", model.structure.random_leaves)]
    random = graph.downstream(graph.nodes(hidden), set())
    for name in (name for name in program.names(None, *RANDOM, *SCORED) if name not in model.params):
        value = ("value" if program[name].kind == "latent" else "data", name)
        if ("edges", name) in graph and (motion.moves(("edges", name)) or motion.moves(value)):
            return f"the support of site {name!r} moves with parameter {parameter!r}"
        law = ("log_weight" if program[name].is_factor else "arguments", name)
        on_way = graph.upstream(graph.nodes([law]), motion.held) - motion.held if law in graph else set()
        for op in (op for op in graph.operations if not on_way.isdisjoint(op.outputs)):
            causes = {"moving": motion.nodes, "random": random}
            reads = [{cause for cause, nodes in causes.items() if node in nodes} for node in op.inputs]
            dtypes = ([graph.type_at(node).dtype for node in nodes] for nodes in (op.inputs, op.outputs))
            if _jumps(op, reads, *dtypes):
                return (
                    f"the density of site {name!r} may jump as parameter {parameter!r} moves, because of a "
                    "comparison or rounding (write a kink with jnp.maximum or jnp.abs)"
                )
    return None


def _moving_carry(model: StateSpace, parameter: str, is_centred: bool) -> str | None:
    """Why Gaussians over the carry, which were found at other parameters, cannot be held."""
    program = model.program
    motion = _Motion(model, (parameter,), is_centred)
    read = program.history(program.densities("step") + program.densities("after"))
    for leaf in (named("carry", read) | named("final", read)) & set(model.structure.random_leaves):
        if motion.moves(("next", leaf)) or (motion.moves(("init", leaf)) and starts_at_random(model, leaf)):
            return f"`{program.carry_names[leaf]}` is computed from parameter {parameter!r}"
    return None


def starts_at_random(model: StateSpace, leaf: int) -> bool:
    """Whether a leaf of the first carry depends on the initial-state sites."""
    return not named("value", model.program.sources([("init", leaf)])).isdisjoint(model.drawn)


def has_kinks(problem: Problem, is_centred: bool) -> bool:
    """Whether the parameters pass through an absolute value, as in a Laplace density."""
    program = problem.model.program
    motion = _Motion(problem.outline, problem.names, is_centred)
    read = program.graph.upstream(program.graph.nodes(program.densities("step")), motion.held)
    return any(
        op.primitive.name == "abs" and op.inputs[0] in motion.nodes and op.outputs[0] in read
        for op in program.graph.operations
    )


def valid_centrings(described: Problem, caller: str, *, is_gaussian: bool, needs_states: bool) -> list[bool]:
    """For each valid choice, the best first: whether recorded states are held in place of their noise.

    :param described: the problem, read with `mark_edges`.
    """
    model = described.outline
    choices = [False] if not model.structure.centring.noise else [True] if needs_states else [True, False]

    def first_fault(find: Any, is_centred: bool) -> str | None:
        return next(filter(None, (find(model, name, is_centred) for name in described.names)), None)

    smooth = [choice for choice in choices if not first_fault(_roughness, choice)]
    if not smooth:
        raise ModelError(
            f"{caller} needs a complete-data likelihood that is smooth in the parameters, but "
            f"{first_fault(_roughness, choices[0])}. Fix that parameter with params={{...}}, or use "
            "smc.PMMH, which needs no smoothness."
        )
    valid = [choice for choice in smooth if not (is_gaussian and first_fault(_moving_carry, choice))]
    if not valid:
        raise ModelError(
            f"{caller} with a GaussianFilter holds the carry still while the parameters move, but "
            f"{first_fault(_moving_carry, smooth[0])}. Sample the state itself and carry it as it is, or use "
            "smc.MaximumLikelihood, or a particle filter."
        )
    return valid


def no_density(model: StateSpace, noiseless: list[str], caller: str) -> ModelError:
    """The error for a complete-data likelihood that is not finite at the start."""
    model.check_has_density(model.random_sites, caller, "use smc.PMMH")
    return ModelError(
        f"{caller} needs a complete-data likelihood with finite derivatives, but at the start it has none. "
        f"Site {quoted(noiseless or (*model.drawn, *model.coordinates))} may have a scale of zero or a "
        "singular covariance. Put some noise on every part of it, or use smc.MaximumLikelihood: with a "
        "GaussianFilter, or with a particle filter on the model written as x = f(x) + s * noise."
    )
