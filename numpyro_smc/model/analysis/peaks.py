"""Proves from the graph alone that the posterior of a path is log-concave, and so has one peak.

The states must be linear and Gaussian. In each observation, one argument may depend on them, as an affine
predictor seen through a link under which that family's log-density is concave. The proof gives up at any
other family, argument or operation.
"""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, degrees_by_node
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Graph, Mark, Operation
from numpyro_smc.model.tracing.primitives import POWERS, SELECTING, primitives_in
from numpyro_smc.model.tracing.program import SCORED, Program, labels

_STATE_FAMILIES = {"Normal", "MultivariateNormal"}
# For each family, all of its arguments, with the link under which the log-density is concave if there is one.
_LINKS: dict[type, dict[str, str | None]] = {
    dist.Normal: {"loc": "identity", "scale": "log"},
    dist.LogNormal: {"loc": "identity", "scale": "log"},
    dist.Logistic: {"loc": "identity", "scale": "log"},
    dist.MultivariateNormal: {"loc": "identity", "scale_tril": None},
    dist.Exponential: {"rate": "log"},
    dist.Poisson: {"rate": "log"},
    dist.Gamma: {"rate": "log", "concentration": None},
    dist.GammaPoisson: {"rate": "log", "concentration": None},
    dist.NegativeBinomial2: {"rate": "log", "concentration": None},
    dist.NegativeBinomialLogits: {"logits": "identity", "total_count": None},
    dist.BernoulliLogits: {"logits": "identity"},
    dist.CategoricalLogits: {"logits": "identity"},
    dist.BinomialLogits: {"logits": "identity", "total_count": None},
    dist.MultinomialLogits: {"logits": "identity", "total_count": None},
    dist.BernoulliProbs: {"probs": "logit"},
    dist.BinomialProbs: {"probs": "logit", "total_count": None},
}
_INVERSE_LINKS = {"exp": "log", "logistic": "logit"}
# These keep the logarithm of their arguments affine. In `pow`, the random argument may be the exponent.
_PRODUCTS = (POWERS - {"pow"}) | {"div", "mul"}


def mark_arguments(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """A `Describer` for `("arguments", name)`: for a family with links, its arguments by their link."""
    base = layers(fn)[-1]
    links = _LINKS.get(type(base))
    if links:
        arguments = {link or "fixed": getattr(base, argument) for argument, link in links.items()}
        mark(("arguments", name), arguments, in_place=True)


def has_one_peak(model: StateSpace) -> bool:
    """Whether the states are linear and Gaussian, and are observed as in a generalised linear model.

    False proves nothing. The model must have been read with `mark_placement`, `mark_law` and
    `mark_arguments`.
    """
    is_concave, is_linear = _prove(model.program, model.random_sites, model.structure.random_leaves)
    return is_concave and is_linear


def has_concave_steps(model: StateSpace) -> bool:
    """Whether `has_one_peak` holds of each step alone: a state's mean and scale may be any function."""
    is_concave, _ = _prove(model.program, model.random_sites, model.structure.random_leaves)
    return is_concave


@functools.lru_cache(maxsize=128)
def _prove(program: Program, sites: tuple[str, ...], leaves: tuple[int, ...]) -> tuple[bool, bool]:
    """Whether all observations are log-concave in Gaussian states, and whether these states are linear."""
    # The sites include gaps that later steps read, which bring in noise of their own family.
    if any(program[name].family not in _STATE_FAMILIES for name in sites):
        return False, False
    graph = program.graph
    variables = {*labels("value", sites), *labels("carry", leaves), *labels("final", leaves)}
    degrees = degrees_by_node(graph, variables, set(program.inputs()) - variables, ())

    links = _links_by_node(graph, degrees)
    scored = program.names(None, *SCORED)
    observed = [name for name in scored if program.sources([("log_weight", name)]) & variables]
    is_concave = all(_is_concave(graph, name, links) for name in observed)

    placements = labels("placement", [name for name in sites if program[name].kind == "latent"])
    moves = graph.nodes([*placements, *labels("init", leaves), *labels("next", leaves)])
    scales = [graph.leaves(label)[1] for label in placements]  # each placement is a location and a scale
    has_affine_moves = all(degrees.get(node, CONSTANT) <= AFFINE for node in moves)
    has_constant_scales = all(degrees.get(node, CONSTANT) == CONSTANT for node in scales)
    return is_concave, has_affine_moves and has_constant_scales


def _is_concave(graph: Graph, name: str, links: Mapping[int, str | None]) -> bool:
    """Whether an observation reads the states through one argument alone, and by its proper link."""
    if ("arguments", name) not in graph or graph.nodes([("data", name)]) & links.keys():
        return False
    random_parts = graph.nodes([("law", name)]) & links.keys()
    has_random_mask = any(graph.type_at(node).dtype == bool for node in random_parts)
    arguments = graph.read(("arguments", name), lambda node: node)
    are_proper = [links[node] == link for link, node in arguments.items() if node in links]
    return are_proper == [True] and not has_random_mask


def _links_by_node(graph: Graph, degrees: Mapping[int, int]) -> dict[int, str | None]:
    """For each value that depends on the states, the link that makes it affine in them, if one does."""
    links = {node: "identity" if degree == AFFINE else None for node, degree in degrees.items() if degree}
    for op in graph.operations:
        if len(op.outputs) == 1 and degrees.get(op.outputs[0], CONSTANT) > AFFINE:
            links[op.outputs[0]] = _link_of(graph, op, {links[node] for node in op.inputs if node in links})
    return links


def _link_of(graph: Graph, op: Operation, given: set[str | None]) -> str | None:
    """The link of an operation's result, from those of its random arguments."""
    names = [name for name in primitives_in(op) if name != "jit"]
    is_float = jnp.issubdtype(graph.type_at(op.outputs[0]).dtype, jnp.floating)
    if len(names) != 1 or len(given) != 1 or not is_float:
        return None
    (name,) = names
    (link,) = given
    if link == "identity":
        return _INVERSE_LINKS.get(name)
    is_kept = name in SELECTING or (link == "log" and name in _PRODUCTS)
    return link if is_kept else None
