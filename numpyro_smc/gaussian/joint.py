"""A joint Gaussian over named vectors, which can be extended by functions of them and conditioned.

Each row is a linear combination of sources, which are independent standard normals. So the combinations
are a factor of the covariance, and conditioning projects them: a variance is never the difference of two
larger ones, and no noise needs to be invertible. Batches are laid out as in `matrices`.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Factored, Linear, log_normal

Parts = tuple[tuple[Hashable, int], ...]  # the name and size of each vector
Names = Iterable[Hashable]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint:
    """A batch of Gaussians over the stacked vectors `parts`: `origin + shift + slope @ sources`.

    There are k rows in all, and the sources are n independent standard normals.
    """

    origin: Array  # (k, B): each row's mean when it was added
    shift: Array  # (k, B): how far it has moved since, kept apart so that it keeps its precision
    slope: Array  # (k, n, B)
    parts: Parts = field(metadata={"static": True})

    @classmethod
    def of(cls, parts: Parts, state: Factored) -> "Joint":
        """The joint of vectors whose stacked law is `state`."""
        return cls(state.mean, jnp.zeros_like(state.mean), state.root, parts)

    @property
    def names(self) -> list[Hashable]:
        return [name for name, _ in self.parts]

    @property
    def mean(self) -> Array:
        """The mean of all rows, (k, B)."""
        return self.origin + self.shift

    def _span(self, name: Hashable) -> slice:
        """The rows of one vector."""
        position = self.names.index(name)
        sizes = [size for _, size in self.parts]
        start = sum(sizes[:position])
        return slice(start, start + sizes[position])

    def only(self, names: Names) -> "Joint":
        """The joint of these vectors alone, in this order."""
        parts = tuple((name, dict(self.parts)[name]) for name in names)

        def pick(rows: Array) -> Array:
            return jnp.concatenate([rows[self._span(name)] for name, _ in parts]) if parts else rows[:0]

        return Joint(pick(self.origin), pick(self.shift), pick(self.slope), parts)

    def marginal(self, names: Names) -> Factored:
        """The law of these vectors, stacked in this order."""
        chosen = self.only(names)
        return Factored(chosen.mean, chosen.slope)

    def extended(self, parts: Parts, reads: Names, linear: Linear, noise: Array | None = None) -> "Joint":
        """Add new vectors `parts`, a function of those that it `reads`, made linear at their present mean.

        :param noise: a factor of `linear.noise`, unless that is zero.
        """
        slope = mx.product(linear.slope, self.only(reads).slope)
        if noise is not None:
            slope = factors.beside([slope, noise])
        return self._with_rows(parts, linear.mean, slope)

    def moved(self, name: Hashable, by: Array) -> "Joint":
        """Add a constant to one vector."""
        return replace(self, origin=self.origin.at[self._span(name)].add(by))

    def with_sources(self, name: Hashable) -> "Joint":
        """Add the present sources as a vector, which will show what later data says of them."""
        _, size, batch = self.slope.shape
        slope = jnp.broadcast_to(mx.identity(size), (size, size, batch))
        return self._with_rows(((name, size),), jnp.zeros((size, batch)), slope)

    def _with_rows(self, parts: Parts, mean: Array, slope: Array) -> "Joint":
        return Joint(
            jnp.concatenate([self.origin, mean]),
            jnp.concatenate([self.shift, jnp.zeros_like(mean)]),
            jnp.concatenate([factors.widened(self.slope, slope.shape[1]), slope]),
            self.parts + parts,
        )

    def observed(self, names: Sequence[Hashable], value: Array, missing: Array) -> tuple["Joint", Array]:
        """Observe the vectors `names` to be `value`, (e, B), apart from its `missing` elements.

        Returns the joint of the other vectors given that, and the log-density of the observation, (B,).
        """
        others = self.only(name for name in self.names if name not in names)
        return _given(others, self.marginal(names), value, missing)

    def conditioned(
        self,
        names: Sequence[Hashable],
        value: Array,
        missing: Array | bool = False,
        roundings: float = factors.DOUBTFUL,
    ) -> "Joint":
        """Condition all vectors on `names` being `value`, (e, B), apart from its `missing` elements.

        Unlike in `observed`, those vectors stay in the joint, and their elements may be redundant.
        """
        if not len(value):
            return self
        missing = jnp.broadcast_to(missing, value.shape)
        spacing = jnp.finfo(self.origin.dtype).eps * jnp.abs(value)
        moved, _ = _given(self, self.marginal(names), value, missing, roundings, spacing)
        # What is known is set exactly, because a later step would take rounding for information.
        all_rows = range(len(self.origin))
        rows = [row for name in names for row in all_rows[self._span(name)]]
        # For each row, its place in `value`, or -1.
        sought = jnp.array([rows.index(row) if row in rows else -1 for row in all_rows], int)
        is_known = (sought >= 0)[:, None] & ~missing[sought]
        return replace(
            moved,
            origin=jnp.where(is_known, value[sought], moved.origin),
            shift=jnp.where(is_known, 0.0, moved.shift),
            slope=jnp.where(is_known[:, None], 0.0, moved.slope),
        )

    def handing_on(self, names: Names) -> tuple[Factored, "Joint"]:
        """Prepare these vectors to be carried to the next step.

        Returns their law with a square factor, and the same joint with that factor's sources as its first
        ones, which `revised` needs.
        """
        chosen = self.marginal(names)
        root, directions = factors.compressed(chosen.root)
        return Factored(chosen.mean, root), replace(self, slope=factors.separated(self.slope, directions))

    def revised(self, first: Factored) -> "Joint":
        """The Rauch-Tung-Striebel step: later data has given the `first` sources this law.

        In terms of the sources it needs no inverse, so it is as precise where a covariance is singular.
        """
        handed, own = jnp.split(self.slope, [len(first.mean)], 1)
        slope = factors.beside([mx.product(handed, first.root), own])
        return replace(self, shift=self.shift + mx.apply(handed, first.mean), slope=slope)

    def draw(self, key: Array) -> Array:
        """Draw all vectors once for each member of the batch: (k, B)."""
        noise = jax.random.normal(key, self.slope.shape[1:], self.origin.dtype)
        return self.origin + (self.shift + mx.apply(self.slope, noise))


def _given(
    joint: Joint, seen: Factored, value: Array, missing: Array, *limits: Array | float
) -> tuple[Joint, Array]:
    """Condition a joint on the value of other rows with the same sources, and return its log-density too.

    `limits` are the `roundings` and the `floor` of `factors.eliminated`.
    """
    rows = jnp.concatenate([jnp.where(missing[:, None], 0.0, seen.root), joint.slope])
    found = factors.eliminated(rows, len(value), *limits)
    residual = jnp.where(missing, 0.0, value - seen.mean)
    shift = joint.shift + mx.apply(found.cross, mx.solve_lower(found.lower, residual))
    return replace(joint, shift=shift, slope=found.rest), log_normal(residual, found.lower, missing)
