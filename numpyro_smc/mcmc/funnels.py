"""Measures what the data say of each member of a hierarchical prior, which `model/hierarchy.py` needs.

The estimate is the member's value at the chain's start. The precision is the likelihood's curvature there,
from runs of the filter in which all the member's elements are moved either way.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.filters.trials.runs import Runs
from numpyro_smc.model.hierarchy import Hierarchy, Pull, parents_of
from numpyro_smc.model.state_space import StateSpace

# The first step is the prior's scale. It grows until the log-likelihood falls by so much for each element.
_LEAST_FALL = 0.5
_FACTORS = (1.0, 3.0, 10.0, 30.0)


def pulls_for(model: StateSpace, algorithm: Algorithm, with_path: bool, point: Point) -> dict[str, Pull]:
    """Return the pull on each member, measured at a point of NumPy arrays."""
    members = parents_of(model)
    if not members:
        return {}
    with eval_context():
        runs = Runs(model, with_path, jax.random.key(0), point.guess)
        position = np.asarray(point.position)
        # Random signs make the terms between elements cancel.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(position))
        middle = runs.heights(algorithm, position).log_likelihood
        pulls = {}
        for name in members:
            estimate, scales = jax.device_get(_member(model, name, position))
            for factor in _FACTORS:
                step = factor * signs * scales
                sides = [runs.heights(algorithm, position + side * step).log_likelihood for side in (-1, 1)]
                fall = middle - np.mean(sides)
                if fall > _LEAST_FALL * estimate.size:
                    break
            # A member that cannot move at all is best left as it is.
            if np.isfinite(fall):
                pulls[name] = Pull(estimate, jnp.asarray(2 * max(fall, 0.0) / np.square(step).sum(), float))
        return pulls


@jax.jit(static_argnames="name")
def _member(model: StateSpace, name: str, position: Array) -> tuple[Array, Array]:
    """Return a member's value, and its scales in their places in a position (d,), with 0 in the others."""
    hierarchy = Hierarchy(model, {})
    space = hierarchy.space
    _, scale = hierarchy.placement(name, position)
    return space.by_name(position)[name], space.position(space.origin | {name: scale})
