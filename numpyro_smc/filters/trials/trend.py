"""The path's mode as a linear function of the parameters, from which a search needs fewer steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc.particles.metropolis import library_of, root_of

_REACH = 2.0  # standard deviations beyond a typical position, after which the trend stops
_RIDGE = 1e-9


class Trend(NamedTuple):
    """A regression of guesses on positions. Its arrays are NumPy's or JAX's."""

    centre: Any  # (d,)
    whitener: Any  # (d, d)
    slopes: Any  # a guess whose leaves have a last axis of d, for the whitened coordinates

    def guesses(self, mean: Any, positions: Any) -> Any:
        """Return the stacked guesses at positions (n, d), given that at the centre."""
        xp = library_of(positions, self.centre)
        points = ((positions - self.centre)[:, None] * self.whitener).sum(2)
        lengths = xp.sqrt(xp.square(points).sum(1, keepdims=True))
        points = points / xp.maximum(lengths / (len(self.centre) ** 0.5 + _REACH), 1.0)
        return jax.tree.map(
            lambda leaf, slopes: leaf + xp.tensordot(points, slopes, (1, -1)).astype(leaf.dtype),
            mean,
            self.slopes,
        )


def flat_trend(size: int, guess: Any) -> Trend:
    """Return the trend that leaves a guess as it is, at all positions of this size."""
    zeros = np.zeros(size, jnp.result_type(float))
    return Trend(zeros, np.diag(zeros), jax.tree.map(lambda leaf: leaf[..., None] * zeros, guess))


def fitted_trend(positions: np.ndarray, guesses: Any) -> tuple[Any, Trend]:
    """Return the mean of the stacked guesses that were found at positions (n, d), and their trend."""
    centre = positions.mean(0)
    gaps = positions - centre
    whitener = np.linalg.inv(root_of(gaps.T @ gaps / len(gaps), _RIDGE))
    # The whitened columns are orthogonal, so least squares is a mean of products.
    weights = (gaps @ whitener.T / len(gaps)).astype(jnp.result_type(float))
    mean = jax.tree.map(lambda leaves: leaves.mean(0), guesses)
    slopes = jax.tree.map(lambda leaves, one: np.tensordot(leaves - one, weights, (0, 0)), guesses, mean)
    return mean, Trend(centre.astype(weights.dtype), whitener.astype(weights.dtype), slopes)
