"""When a running chain is judged: at fixed points, and at the last draw of each run.

That is done in Python, between the turns of the loop. Only a loop that never returns to Python, or a run that
is traced as a whole, calls the host from compiled code.
"""

import sys
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from numpyro_smc._private import is_being_traced
from numpyro_smc.compiling import compiled
from numpyro_smc.errors import warn, warn_if
from numpyro_smc.mcmc.diagnostics import (
    STUCK_AFTER,
    KernelState,
    Remedies,
    check_mixing,
    evidence,
    judge,
    num_draws,
)
from numpyro_smc.model.analysis.stability import UNSTABLE, amplifies_rounding
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import rows_of

_CHECKS = np.array([200, 500, 1000, 4000, 16_000, 64_000])  # draws after warm-up


def iterations_to_next_check(state: KernelState) -> int:
    """Return after how many more iterations a `Watch` should look, or warm-up ends."""
    count = num_draws(state)
    return next((int(due - count) for due in (0, *_CHECKS) if due > count), sys.maxsize)


class Watch:
    """Looks at a chain, or a batch of them, now and then while it runs."""

    def __init__(self, model: StateSpace, remedies: Remedies) -> None:
        self.model = model
        self.remedies = remedies
        self.was_stuck = False

    def look(self, state: KernelState) -> None:
        """Warn of failure, if it is new or it is time to judge."""
        count = num_draws(state)
        is_stuck = count > 0 and np.asarray(getattr(state, "num_stalled", 0)).max() >= STUCK_AFTER
        if is_stuck and not self.was_stuck:
            warn(_stuck(self.remedies))
        self.was_stuck = is_stuck
        if count in _CHECKS:
            check_mixing(self.model, state, self.remedies, is_last=False)


def check_run(model: StateSpace, state: KernelState, num_stalled: Array | None, remedies: Remedies) -> None:
    """Warn if the chains that ended in `state` have failed. `num_stalled` is that field of their draws."""
    if is_being_traced():
        count = (state.i - state.num_warmup).max()
        if num_stalled is not None:
            warn_if((count > 0) & (num_stalled.max() >= STUCK_AFTER), _stuck(remedies))
        _check_by_callback(model, state, count > 0, count > 0, remedies)
    elif num_draws(state) > 0:
        if num_stalled is not None and np.asarray(num_stalled).max() >= STUCK_AFTER:
            warn(_stuck(remedies))
        warn_if(_is_unstable(model, jax.device_get(state.z), state.i.ndim > 0), UNSTABLE)
        check_mixing(model, state, remedies)


def check_in_loop(model: StateSpace, state: KernelState, num_samples: int, remedies: Remedies) -> None:
    """Look after each iteration, in a loop that never returns to Python, such as that of `Gibbs`."""
    count = (state.i - state.num_warmup).max()
    if hasattr(state, "num_stalled"):
        has_just_stuck = state.num_stalled == STUCK_AFTER
        stuck_in_warmup = (count == 1) & (state.num_stalled > STUCK_AFTER)
        warn_if(((count > 0) & (has_just_stuck | stuck_in_warmup)).any(), _stuck(remedies))
    # A run that goes on from an earlier one ends at a later multiple.
    is_last = (count > 0) & (count % num_samples == 0)
    _check_by_callback(model, state, is_last | (count == _CHECKS).any(), is_last, remedies)


def _check_by_callback(
    model: StateSpace, state: KernelState, is_due: Array, is_last: Array, remedies: Remedies
) -> None:
    """Do as `check_run` does, for a state that is traced."""
    count = (state.i - state.num_warmup).max()
    timed = model.program.names("step")

    def tell(is_due: Array, is_last: Array, count: Array, draws: Sites, frozen: Sites) -> None:
        if is_due:  # `vmap` runs both branches
            judge(int(count), draws, frozen, timed, remedies, bool(is_last))

    def look() -> None:
        warn_if(is_last & _is_unstable(model, state.z, state.i.ndim > 0), UNSTABLE)
        if state.monitor is not None:
            seen = evidence(model, count, state.z, state.monitor, state.i.ndim > 0)
            jax.debug.callback(tell, is_due, is_last, count, *seen)

    lax.cond(is_due, look, lambda: None)


def _stuck(remedies: Remedies) -> str:
    return f"A chain is stuck: it has not moved in {STUCK_AFTER} iterations. {remedies.parameters}"


def _is_unstable(model: StateSpace, sites: Sites, is_batch: bool) -> Any:
    """Tell whether the first chain's path cannot be rebuilt from its noise."""
    sites = rows_of(sites, 0) if is_batch else sites
    fixed = model.given_parameters(sites)
    if not fixed.states or not {*fixed.states} <= {*sites} or fixed.structure.is_memoryless:
        return np.False_
    return _amplifies_rounding(fixed, sites)


@compiled(is_brief=True)
def _amplifies_rounding(model: StateSpace, sites: Sites) -> Array:
    return amplifies_rounding(Dynamics(model), sites)
