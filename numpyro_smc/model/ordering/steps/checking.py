"""Checks a derived model against the written one: at a random path, their log-densities must be equal."""

import math
from typing import Any

import jax
import numpy as np
from numpyro.distributions import biject_to

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.ordering.form import Form
from numpyro_smc.model.ordering.innovations import check_is_unmasked
from numpyro_smc.model.ordering.operations import operations_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program, labels

_MAX_COMPILED = 5000  # a graph with more operations is checked faster without compiling it
# The two log-densities add the same terms in another order. They may differ by this many nats, and by this
# share of the sum of the terms' magnitudes, which allows for float32.
_ABSOLUTE_TOLERANCE = 2e-3
_RELATIVE_TOLERANCE = 2e-5
_NEAR_ONE = 1e-3  # further from 1, the rounding of a probability is within the tolerance of the check
_REWRITE = "Sample the noise and compute the path from it, or write the model as one scan."


def example(
    form: Form, constants: list[Any], states: list[str]
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Evaluate the model as written at a random point. `states` are the latent sites that get steps.

    :return: by site, the point, the log-densities that the derived model must reproduce, and the arrays of
        each distribution.
    """
    program = form.traced
    operations = operations_of(program)
    graph = program.graph
    generator = np.random.default_rng(0)
    latent = program.names(None, *RANDOM)
    # A continuous site gets unconstrained noise, which `choose` maps to its support. Any other is drawn.
    given: dict[Label, Any] = {}
    lengths = {name: (loop.length,) for loop in operations.scans for name in loop.sites}
    for name in latent:
        steps = lengths.get(name, ())
        shape = (*steps, *graph.type_of(("value", name)).shape)
        if ("support", name) in graph:
            # The noise is small enough for a sum along the longest axis to stay within about 3.
            shrinkage = max(1, max(shape, default=1) ** 0.5 / 3)
            given["value", name] = generator.uniform(-1, 1, shape) / shrinkage
        elif ("seed", name) in graph:
            given["seed", name] = generator.integers(2**32, size=(*steps, 2), dtype=np.uint32)

    def choose(name: str, values: dict[int, Any]) -> Any:
        if ("support", name) not in graph:
            return operations.evaluate(operations.behind(name), values)[0]
        transform = biject_to(operations.read(("support", name), values))
        noise = values[operations.node("value", name)]
        shape = transform.inverse_shape(noise.shape)
        return transform(noise.ravel()[: math.prod(shape)].reshape(shape))

    observed = [name for name in program.names(None, *SCORED) if name not in states]
    with_parts = [name for name in program.names() if ("parts", name) in graph]
    wanted = [
        *labels("value", latent),
        *labels("log_prob", states),
        *labels("log_weight", observed),
        *labels("parts", with_parts),
    ]

    def evaluate(constants: list[Any], given: dict[Label, Any]) -> dict[Label, Any]:
        return form.evaluate(constants, given, wanted, choose)

    run = jax.jit(evaluate) if len(graph.operations) < _MAX_COMPILED else evaluate
    found = jax.device_get(run(constants, given))
    log_densities = {name: found["log_prob", name] for name in states}
    log_densities |= {name: found["log_weight", name] for name in observed}
    point = {name: found["value", name] for name in latent}
    arrays = {name: found["parts", name].arrays for name in with_parts}
    return point, log_densities, arrays


@jax.jit
def _log_density(model: StateSpace, path: dict[str, Any]) -> jax.Array:
    """The derived model's log-density, without that of its padding."""
    padded = [name for name in model.states if ("padding", name) in model.program.graph]
    dynamics = Dynamics(model)
    log_joint = dynamics.log_joint(path)
    padding = dynamics.replay(path, "padding", padded).sites
    return log_joint - sum(one.sum() for one in padding.values())


def is_nearly_certain(program: Program, examples: dict[str, Any]) -> bool:
    """Whether a probability is so near 1 that its complement depends on how it is computed."""
    arrays = [array for name, part in examples.items() if program[name].is_discrete for array in part]
    return any(((one > 1 - _NEAR_ONE) & (one <= 1)).any() for one in arrays if one.dtype.kind == "f")


def check_density(
    model: StateSpace, path: dict[str, Any], terms: dict[str, Any], states: list[str], is_rounded: bool
) -> None:
    """Raise unless the derived model's log-density at a path is the sum of the written model's `terms`."""
    wanted = sum(np.sum(term, dtype=float) for term in terms.values())
    size = sum(np.abs(term).sum(dtype=float) for term in terms.values())
    found = float(_log_density(model, path))
    # Where the model itself is impossible at that point, or only simulates, there is nothing to compare.
    if not np.isfinite(wanted) or abs(found - wanted) <= _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * size:
        return
    check_is_unmasked(model.program.traced, states)
    if not is_rounded:
        raise ModelError(
            f"The model could not be put in time order: at a random path of {quoted(states[:3])}, its "
            f"log-density is {wanted:.6g}, but step by step {found:.6g}. A path that has only a density "
            f"must be linear in each step's innovation. {_REWRITE}"
        )
