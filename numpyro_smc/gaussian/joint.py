"""A joint Gaussian over named vectors, which can be extended by functions of them and conditioned.

Each row is a linear combination of sources, whose covariance never changes. Conditioning changes only
the combinations. That is Joseph's form of the Kalman update, kept in factors: a variance is never the
difference of two larger ones, and no noise needs to be invertible. Batches are laid out as in `matrices`.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian, Linear, gain_of, log_normal, predict

Parts = tuple[tuple[Hashable, int], ...]  # the name and size of each vector
Names = Iterable[Hashable]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint:
    """The vectors `parts`, stacked: `origin + shift + slope @ sources`, for sources of mean zero."""

    origin: Array  # (k, B): each row's mean when it was added
    shift: Array  # (k, B): how far it has moved since, kept apart so that it keeps its precision
    slope: Array  # (k, n, B)
    sources: Array  # (n, n, B): their covariance
    parts: Parts = field(metadata={"static": True})

    @classmethod
    def of(cls, parts: Parts, state: Gaussian) -> "Joint":
        slope = jnp.broadcast_to(mx.identity(len(state.mean)), state.cov.shape)
        return cls(state.mean, jnp.zeros_like(state.mean), slope, state.cov, parts)

    @property
    def names(self) -> list[Hashable]:
        return [name for name, _ in self.parts]

    @property
    def mean(self) -> Array:
        return self.origin + self.shift

    @property
    def cov(self) -> Array:
        return mx.sandwich(self.slope, self.sources)

    def _span(self, name: Hashable) -> slice:
        position = self.names.index(name)
        start = sum(size for _, size in self.parts[:position])
        return slice(start, start + self.parts[position][1])

    def only(self, names: Names) -> "Joint":
        """The marginal of these vectors, in this order."""
        parts = tuple((name, dict(self.parts)[name]) for name in names)

        def pick(rows: Array) -> Array:
            return jnp.concatenate([rows[self._span(name)] for name, _ in parts]) if parts else rows[:0]

        return Joint(pick(self.origin), pick(self.shift), pick(self.slope), self.sources, parts)

    def marginal(self, names: Names) -> Gaussian:
        chosen = self.only(names)
        return Gaussian(chosen.mean, chosen.cov)

    def extended(self, parts: Parts, reads: Names, linear: Linear, is_noisy: bool = True) -> "Joint":
        """With new vectors: a function of those that it `reads`, made linear at their present mean."""
        slope, sources = mx.product(linear.slope, self.only(reads).slope), self.sources
        slope = jnp.concatenate([self.slope, slope])
        if is_noisy:
            own = jnp.eye(len(slope), len(linear.mean), -len(self.slope))[..., None]
            slope = jnp.concatenate([slope, jnp.broadcast_to(own, (*own.shape[:2], slope.shape[-1]))], 1)
            sources = mx.block_diagonal([sources, linear.noise])
        origin = jnp.concatenate([self.origin, linear.mean])
        shift = jnp.concatenate([self.shift, jnp.zeros_like(linear.mean)])
        return Joint(origin, shift, slope, sources, self.parts + parts)

    def _view(self, names: Names, missing: Array | bool) -> tuple[Gaussian, Linear]:
        """The sources, and some vectors as their function. Missing elements become unrelated noise."""
        chosen = self.only(names)
        missing = jnp.broadcast_to(missing, chosen.origin.shape)[:, None]
        linear = Linear(
            chosen.mean, jnp.where(missing, 0.0, chosen.slope), mx.identity(len(missing)) * missing
        )
        return Gaussian(jnp.zeros(self.sources.shape[1:]), self.sources), linear

    def _moved(
        self, sources: Gaussian, linear: Linear, by: Array, semidefinite: bool
    ) -> tuple["Joint", Array]:
        gain = mx.product(self.slope, gain_of(sources, linear, semidefinite))
        slope = self.slope - mx.product(gain, linear.slope)
        return replace(self, shift=self.shift + mx.apply(gain, by), slope=slope), gain

    def log_density(self, names: Names, value: Array, missing: Array | bool = False) -> Array:
        """Of the elements of `value`, (e, B), that are not missing. It has shape (B,)."""
        sources, linear = self._view(names, missing)
        residual = jnp.where(missing, 0.0, value - linear.mean)
        num_missing = jnp.broadcast_to(missing, residual.shape).sum(0)
        log_density = log_normal(residual, predict(sources, linear).cov)
        log_density += 0.5 * math.log(2 * math.pi) * num_missing
        return jnp.where(num_missing == len(residual), 0.0, log_density)

    def conditioned(
        self,
        names: Sequence[Hashable],
        value: Array,
        missing: Array | bool = False,
        semidefinite: bool = False,
    ) -> "Joint":
        """Given the elements of `value` that are not missing. If `semidefinite`, they may be redundant."""
        if not len(value):
            return self
        sources, linear = self._view(names, missing)
        moved = self._moved(sources, linear, jnp.where(missing, 0.0, value - linear.mean), semidefinite)[0]
        # What is known is set exactly, because a later step would take rounding for information.
        rows = [row for name in names for row in range(len(self.origin))[self._span(name)]]
        sought = jnp.array([rows.index(row) if row in rows else -1 for row in range(len(self.origin))], int)
        is_known = (sought >= 0)[:, None] & ~jnp.broadcast_to(missing, value.shape)[sought]
        return replace(
            moved,
            origin=jnp.where(is_known, value[sought], moved.origin),
            shift=jnp.where(is_known, 0.0, moved.shift),
            slope=jnp.where(is_known[:, None], 0.0, moved.slope),
        )

    def revised(self, names: Names, shift: Array, cov: Array) -> "Joint":
        """The Rauch-Tung-Striebel step: later data has moved these vectors' mean and left them `cov`."""
        moved, gain = self._moved(*self._view(names, False), shift, True)
        slope = jnp.concatenate([moved.slope, gain], 1)
        return replace(moved, slope=slope, sources=mx.block_diagonal([self.sources, cov]))

    def draw(self, key: Array) -> Array:
        """One draw of all vectors for each member of the batch: (k, B)."""
        noise = jax.random.normal(key, self.origin.shape, self.origin.dtype)
        return self.origin + (self.shift + mx.apply(mx.cholesky(self.cov, semidefinite=True), noise))
