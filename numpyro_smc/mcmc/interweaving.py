"""A second update of the parameters in particle Gibbs, in which the path moves with them.

A path pins down the scale of its own noise, so updates given the path are short. Given the standardised
noise they are long just where those are short, and the reverse. So besides NUTS, which moves the parameters
with the model's own sites held, a few Metropolis steps move them with the path's other form held.

Both forms describe one posterior, by a change of variables. Sites that have no other form stay as they
are, and their densities count as before.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr

from numpyro_smc.mcmc.adaptation import acceptance, stretched_along
from numpyro_smc.mcmc.forms import hold, release
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

_NUM_STEPS = 12
_FIRST_SCALE = 0.1
_MAX_DRIFT = 0.01  # of the log-density, beyond its own rounding


class Interweaving(NamedTuple):
    """The steps' proposal, which no longer changes after warm-up, and how the last sweep's steps fared."""

    root: Array  # (d, d): a step is this times standard normal noise
    accept_prob: Array


def start(position: Array) -> Interweaving:
    """The proposal before warm-up."""
    return Interweaving(_FIRST_SCALE * jnp.eye(len(position), dtype=position.dtype), jnp.zeros(()))


def interweave(
    model: StateSpace,
    key: Array,
    proposal: Interweaving,
    position: Array,
    path: Sites,
    iteration: Array,
    is_tuning: Array,
) -> tuple[Interweaving, Array, Sites]:
    """Move the parameters and the path together, leaving their posterior invariant."""
    space = ParameterSpace(model)

    def dynamics_at(position: Array) -> Dynamics:
        return Dynamics(model.given(space.constrain(position)[0]))

    held = hold(dynamics_at(position), path)

    def log_density(position: Array) -> Array:
        dynamics = dynamics_at(position)
        new, log_jacobian = release(dynamics, held)
        return zero_if_invalid(space.constrain(position)[1] + dynamics.log_joint(new) + log_jacobian)

    def step(carry: tuple[Array, Array, Array], normals: Array) -> tuple[Any, Array]:
        root, here, level = carry
        there = here + root @ normals[1:]
        new_level = log_density(there)
        accept_prob = acceptance(new_level - level)
        here, level = where(ndtr(normals[0]) < accept_prob, (there, new_level), (here, level))
        # The chain's covariance would not do: it is wider than that given the noise, and of another shape.
        tuned = stretched_along(root, normals[1:], accept_prob, _NUM_STEPS * iteration)
        return (jnp.where(is_tuning, tuned, root), here, level), accept_prob

    def is_recovered(position: Array, path: Sites) -> Array:
        dynamics = dynamics_at(position)
        before = dynamics.log_joint(path)
        after = dynamics.log_joint(release(dynamics, hold(dynamics, path))[0])
        return jnp.abs(after - before) < _MAX_DRIFT + 8 * jnp.finfo(before.dtype).eps * jnp.abs(before)

    normals = random.normal(key, (_NUM_STEPS, 1 + space.size))
    (root, moved, _), accept_probs = lax.scan(step, (proposal.root, position, log_density(position)), normals)
    released = release(dynamics_at(moved), held)[0]
    moved_path = {name: released[name] for name in path}
    # Unstable dynamics amplify rounding, so that the forms no longer match, and with no noise there is no
    # second form. Demanding a match at both ends keeps the move reversible.
    ends = jax.tree.map(lambda *pair: jnp.stack(pair), (position, path), (moved, moved_path))
    is_sound = lax.map(lambda end: is_recovered(*end), ends).all()
    position, path = where(is_sound & (moved != position).any(), (moved, moved_path), (position, path))
    return Interweaving(root, is_sound * accept_probs.mean()), position, path
