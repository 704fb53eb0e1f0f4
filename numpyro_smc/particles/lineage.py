"""Following a particle back through its ancestors."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def line_of(last: Array, ancestors: Array) -> tuple[Array, Array]:
    """Follow the particles `last` of the final cloud back through `ancestors`, (T, N).

    Returns their ancestors in the initial cloud, in the shape of `last`, and in each step's cloud, (T, ...).
    """

    def step_back(index: Array, parents: Array) -> tuple[Array, Array]:
        return parents[index], index

    return lax.scan(step_back, last.astype(jnp.int32), ancestors, reverse=True)


def trace_back(
    last: Array, ancestors: Array, initial: dict[str, Array], particles: dict[str, Array]
) -> dict[str, Array]:
    """Return the path that ends in particle `last`.

    Its sites before the scan come from `initial`, (N, ...), and its rows (T, ...) from `particles`,
    (T, N, ...).
    """
    first, line = line_of(last, ancestors)
    return {
        **{name: cloud[first] for name, cloud in initial.items()},
        **jax.tree.map(lambda clouds: clouds[jnp.arange(len(line)), line], particles),
    }
