"""Whether a path can be rebuilt from its noise. Chaotic or explosive dynamics take the rounding anywhere."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.model.dynamics import Dynamics, Sites, State

UNSTABLE = (
    "The dynamics amplify rounding errors, so a path cannot be rebuilt from its noise, and whatever is "
    "computed from it again is wrong. Sample the state itself, as in x = numpyro.sample('x', "
    "dist.Normal(f(x), s)), or record all of it, as in x = numpyro.deterministic('x', f(x) + s * noise)."
)
_VISIBLE_SHARE = 0.1  # a drift counts once it is this share of a typical step of the carry
_MIN_EARLY_STEPS = 8  # the typical step is the mean over the first quarter of the steps, or at least these
_HARMLESS_ERRORS = 8  # stable dynamics may gather this many rounding errors in each step
_SIGN_PERIOD = 1009  # a prime whose square float32 still holds exactly


def amplifies_rounding(dynamics: Dynamics, path: Mapping[str, Array]) -> Array:
    """Whether errors in the last digit of the carry would move it visibly, given all that `path` holds.

    The carry is rebuilt from the path twice: as it is, and with x (1 ± eps) in place of x after each step.
    """
    if dynamics.structure.is_memoryless:
        return jnp.array(False)
    first = dynamics.first_state(dynamics.start(path))
    rows = dynamics.rows(path)

    def carries(size: Array) -> list[Array]:
        def advance(state: State, timed_row: tuple[Array, Sites]) -> tuple[State, list[Array]]:
            time, row = timed_row
            state = dynamics.next_state(time, state, row)
            floats = {i: leaf for i, leaf in state.carry.items() if jnp.issubdtype(leaf.dtype, jnp.floating)}
            # These signs have no pattern, like those of rounding errors.
            error = size * jnp.sign(jnp.sin(jnp.square(time % _SIGN_PERIOD + 1.0)))
            nudged = {i: (x + error * jnp.finfo(x.dtype).eps * x).astype(x.dtype) for i, x in floats.items()}
            return state._replace(carry=state.carry | nudged), list(floats.values())

        _, leaves = lax.scan(advance, first, (dynamics.times, rows))
        return leaves

    both = jax.vmap(carries)(jnp.arange(2.0))
    drifted = [_has_drifted(plain, nudged) for plain, nudged in both]
    return jnp.array([False, *drifted]).any()


def _has_drifted(plain: Array, nudged: Array) -> Array:
    """Whether two versions (T, ...) of one leaf of the carry ever differ visibly."""
    num_steps = len(plain)
    sizes = lax.cummax(jnp.nan_to_num(jnp.abs(plain), posinf=0.0))
    changes = jnp.nan_to_num(jnp.abs(jnp.diff(plain, axis=0, prepend=plain[:1])), posinf=0.0)
    # Only early changes count, since an explosion inflates later ones along with the error.
    typical = changes[: max(num_steps // 4, _MIN_EARLY_STEPS)].mean(0)
    floor = _HARMLESS_ERRORS * num_steps * jnp.finfo(plain.dtype).eps * sizes
    return (jnp.abs(nudged - plain) > _VISIBLE_SHARE * typical + floor).any()
