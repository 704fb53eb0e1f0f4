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

_NUM_PATHS = 64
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
    if names := [name for name, steps in missed.items() if steps.any()]:
        raise ModelError(
            f"The proposal for site {quoted(names)} cannot reach every value that the model allows (at step "
            f"{missed[names[0]].argmax()}), which would bias the filter. Give it the model's support."
        )


@jax.jit
def _missed(model: StateSpace) -> Sites:
    """By proposed site, (T,): whether a possible path has a value there that the proposal cannot draw."""
    dynamics = Dynamics(model)
    proposed = model.program.proposed

    def seeds(key: Array, names: tuple[str, ...]) -> Sites:
        return dict(zip(names, random.bits(key, (len(names), 2), jnp.uint32), strict=True))

    def step(state: State, inputs: Any) -> tuple[State, Any]:
        time = inputs[0]
        drawn = seeds(inputs[1], model.states)
        scope = dynamics.step(time, state, {}).given("seed", drawn)
        scope = scope.given("proposal_seed", {name: drawn[name] for name in proposed})
        values = scope.get("value", model.states)
        guided = scope.get("proposed", proposed)
        own, typical = (
            total(scope.given("value", one).get("log_weight", dynamics.scored("step")).values())
            for one in (values, guided)
        )
        scope = scope.given("value", values).given("proposed", {name: values[name] for name in proposed})
        missed = {
            name: (log_proposal == -jnp.inf) & (own > typical - _NEGLIGIBLE)
            for name, log_proposal in scope.get("log_proposal", proposed).items()
        }
        return dynamics.next_state(time, state, values), (missed, dynamics.log_density("step", scope))

    def path(key: Array) -> Sites:
        keys = random.split(key, len(dynamics.times) + 1)
        start = dynamics.scope.given("seed", seeds(keys[0], model.drawn)).get("value", model.drawn)
        last, (missed, steps) = lax.scan(step, dynamics.first_state(start), (dynamics.times, keys[1:]))
        log_joint = dynamics.log_density("before", dynamics.before(start)) + steps.sum()
        is_possible = log_joint + dynamics.log_density("after", dynamics.after(last)) > -jnp.inf
        return {name: flags & is_possible for name, flags in missed.items()}

    return jax.tree.map(lambda flags: flags.any(0), jax.vmap(path)(random.split(random.key(0), _NUM_PATHS)))
