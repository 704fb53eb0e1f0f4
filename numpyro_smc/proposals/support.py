"""Looks for values that the model allows and a user's proposal cannot reach.

Such a proposal biases the filter, and no weight shows it. Bounds may depend on the state and the data,
and may rightly leave out what the data rules out, so the check simulates paths and compares no bounds.
It can miss a small gap.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.dynamics import Dynamics, Sites, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import named_seeds

_NUM_PATHS = 64  # each step of each path is a trial, so a gap that holds a few percent of the mass is found
# A good proposal's probability may underflow where the observations' log-density is this far down.
_NEGLIGIBLE = 10.0


def check_support(model: StateSpace) -> None:
    """Raise if the proposal cannot draw a path that is possible. A model that is being traced passes."""
    program = model.program
    if not any(("proposal_is_bounded", name) in program.graph for name in program.proposed):
        return
    if not is_concrete(model):
        return
    # A kernel's parameters have no values yet, so they come from their priors.
    model = replace(model, params={name: value for name, value in model.params.items() if value is not None})
    with eval_context():
        missed = jax.device_get(_missed(model))
    names = [name for name, steps in missed.items() if steps.any()]
    if names:
        raise ModelError(
            f"The proposal for site {quoted(names)} cannot reach every value that the model allows (at step "
            f"{missed[names[0]].argmax()}), which would bias the filter. Give it the model's support."
        )


@jax.jit
def _missed(model: StateSpace) -> Sites:
    """By proposed site, (T,): whether a possible path has a value there that the proposal cannot draw."""
    dynamics = Dynamics(model)
    proposed = model.program.proposed

    def step(state: State, inputs: tuple[Array, Array]) -> tuple[State, Any]:
        time, key = inputs
        drawn = named_seeds(key, model.states)
        scope = dynamics.step(time, state, {}).given("seed", drawn)
        scope = scope.given("proposal_seed", {name: drawn[name] for name in proposed})
        values = scope.get("value", model.states)
        guided = scope.get("proposed", proposed)

        def log_likelihood(latent: Sites) -> Array:
            return total(scope.given("value", latent).get("log_weight", dynamics.scored("step")).values())

        own = log_likelihood(values)
        typical = log_likelihood(guided)
        # The proposal scores the values that the model drew.
        scope = scope.given("value", values).given("proposed", {name: values[name] for name in proposed})
        missed = {
            name: (log_proposal == -jnp.inf) & (own > typical - _NEGLIGIBLE)
            for name, log_proposal in scope.get("log_proposal", proposed).items()
        }
        return dynamics.next_state(time, state, values), (missed, dynamics.log_density("step", scope))

    def path(key: Array) -> Sites:
        keys = random.split(key, len(dynamics.times) + 1)
        start = dynamics.scope.given("seed", named_seeds(keys[0], model.drawn)).get("value", model.drawn)
        last, (missed, steps) = lax.scan(step, dynamics.first_state(start), (dynamics.times, keys[1:]))
        log_joint = dynamics.log_density("before", dynamics.before(start)) + steps.sum()
        is_possible = log_joint + dynamics.log_density("after", dynamics.after(last)) > -jnp.inf
        return {name: flags & is_possible for name, flags in missed.items()}

    by_path = jax.vmap(path)(random.split(random.key(0), _NUM_PATHS))
    return {name: flags.any(0) for name, flags in by_path.items()}
