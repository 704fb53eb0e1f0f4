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


def amplifies_rounding(dynamics: Dynamics, path: Mapping[str, Array]) -> Array:
    """Whether errors in the last digit of the carry would move it visibly, given all that `path` holds."""
    if dynamics.structure.is_memoryless:
        return jnp.array(False)
    first = dynamics.first_state(dynamics.start(path))
    rows = dynamics.rows(path)

    def carries(size: Array) -> list[Array]:
        def advance(state: State, timed_row: tuple[Array, Sites]) -> tuple[State, list[Array]]:
            time, row = timed_row
            state = dynamics.next_state(time, state, row)
            floats = {i: leaf for i, leaf in state.carry.items() if jnp.issubdtype(leaf.dtype, jnp.floating)}
            # Signs without a pattern, as those of rounding errors are.
            error = size * jnp.sign(jnp.sin(jnp.square(time % 1009 + 1.0)))
            nudged = {i: (x + error * jnp.finfo(x.dtype).eps * x).astype(x.dtype) for i, x in floats.items()}
            return state._replace(carry=state.carry | nudged), list(floats.values())

        return lax.scan(advance, first, (dynamics.times, rows))[1]

    def has_drifted(plain: Array, nudged: Array) -> Array:
        sizes = lax.cummax(jnp.nan_to_num(jnp.abs(plain), posinf=0.0))
        # Early changes, since an explosion inflates later ones along with the error.
        changes = jnp.nan_to_num(jnp.abs(jnp.diff(plain, axis=0, prepend=plain[:1])), posinf=0.0)
        typical = changes[: max(len(plain) // 4, 8)].mean(0)
        floor = 8 * len(plain) * jnp.finfo(plain.dtype).eps * sizes
        return (jnp.abs(nudged - plain) > 0.1 * typical + floor).any()

    return jnp.array([False, *(has_drifted(*pair) for pair in jax.vmap(carries)(jnp.arange(2.0)))]).any()
