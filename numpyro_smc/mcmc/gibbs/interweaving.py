"""A second update of the parameters in particle Gibbs, in which the path moves with them.

A path pins down the scale of its own noise, so updates given the path are short. Given the standardised
noise they are long just where those are short, and the reverse. So besides NUTS, which moves the parameters
with the model's own sites held, a few steps of a random walk move them with the path's other form u held.
If x(theta, u) is the path, the walk's target is

    p(theta | u, y)  proportional to  p(theta) p(x(theta, u), y | theta) |dx / du|.

Both forms describe one posterior, by a change of variables. Sites that have no other form stay as they
are, and their densities count as before.

Reference: Yu and Meng, To Center or Not to Center: That Is Not the Question.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr

from numpyro_smc.mcmc.adaptation import stretched_along
from numpyro_smc.mcmc.gibbs.forms import hold, release
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.metropolis import acceptance, step_from
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

_NUM_STEPS = 12  # in each sweep. A step scores only one path, so several are cheap beside the filter's run.
_FIRST_SCALE = 0.1  # of a step in unconstrained space, before warm-up has learnt a better one
_MAX_DRIFT = 0.01  # of the log-density, when a path is turned into its other form and back,
_ROUNDINGS = 8  # beyond so many roundings of the log-density itself

_Walker = tuple[Array, Array, Array]  # the walk's root, its position, and the log-density there


class Interweaving(NamedTuple):
    """The walk, which no longer changes after warm-up, and how its steps fared in the last sweep."""

    root: Array  # (d, d): a step is this times standard normal noise
    accept_prob: Array  # the mean over those steps


def start(position: Array) -> Interweaving:
    """Return the walk before warm-up."""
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
    """Move the parameters and the path together, leaving their posterior invariant.

    :returns: the walk for the next sweep, the new unconstrained position (d,), and the new path.
    """
    space = ParameterSpace(model)

    def dynamics_at(position: Array) -> Dynamics:
        params, _ = space.constrain(position)
        return Dynamics(model.given(params))

    held = hold(dynamics_at(position), path)

    def log_density(position: Array) -> Array:
        params, log_prior = space.constrain(position)
        dynamics = Dynamics(model.given(params))
        new_path, log_jacobian = release(dynamics, held)
        return zero_if_invalid(log_prior + dynamics.log_joint(new_path) + log_jacobian)

    def step(walker: _Walker, normals: Array) -> tuple[_Walker, Array]:
        root, here, level = walker
        threshold = ndtr(normals[0])
        noise = normals[1:]
        there = step_from(here, root, noise)
        new_level = log_density(there)
        accept_prob = acceptance(new_level - level)
        here, level = where(threshold < accept_prob, (there, new_level), (here, level))
        # The chain's covariance would not do: it is wider than that given the noise, and of another shape.
        tuned = stretched_along(root, noise, accept_prob, _NUM_STEPS * iteration)
        return (jnp.where(is_tuning, tuned, root), here, level), accept_prob

    normals = random.normal(key, (_NUM_STEPS, 1 + space.size))
    (root, moved, _), accept_probs = lax.scan(step, (proposal.root, position, log_density(position)), normals)
    released, _ = release(dynamics_at(moved), held)
    moved_path = {name: released[name] for name in path}

    def survives_at(end: tuple[Array, Sites]) -> Array:
        position, path = end
        return _survives_round_trip(dynamics_at(position), path)

    # Unstable dynamics amplify rounding, so that the forms no longer match, and with no noise there is no
    # second form. Demanding a match at both ends keeps the move reversible.
    ends = jax.tree.map(lambda *pair: jnp.stack(pair), (position, path), (moved, moved_path))
    is_sound = lax.map(survives_at, ends).all()
    position, path = where(is_sound & (moved != position).any(), (moved, moved_path), (position, path))
    return Interweaving(root, jnp.where(is_sound, accept_probs.mean(), 0.0)), position, path


def _survives_round_trip(dynamics: Dynamics, path: Sites) -> Array:
    """Return whether a path keeps its density when it is turned into its other form and back."""
    recovered, _ = release(dynamics, hold(dynamics, path))
    before = dynamics.log_joint(path)
    after = dynamics.log_joint(recovered)
    return jnp.abs(after - before) < _MAX_DRIFT + _ROUNDINGS * jnp.finfo(before.dtype).eps * jnp.abs(before)
