"""An association as links between rows, which moves can change locally, and as labels, which users read.

Everything here is in time order. Index -1 means none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

NUM_LANES = 32  # the tracks that are filtered side by side: enough to vectorise, and few are left idle


class Links(NamedTuple):
    """For each of M rows, the same target's previous and following row. All fields are (M,)."""

    previous: Array
    following: Array
    is_target: Array  # False for clutter, and for a row without a measurement

    @classmethod
    def of(cls, labels: Array) -> "Links":
        """The links of `labels` (M,), in which 0 is clutter, and equal positive numbers are one target."""
        order = jnp.argsort(labels, stable=True).astype(jnp.int32)
        is_linked = (labels[order[1:]] == labels[order[:-1]]) & (labels[order[1:]] > 0)
        none = jnp.full(len(labels), -1, jnp.int32)
        previous = none.at[order[1:]].set(jnp.where(is_linked, order[:-1], -1))
        following = none.at[order[:-1]].set(jnp.where(is_linked, order[1:], -1))
        return cls(previous, following, labels > 0)

    @property
    def is_first(self) -> Array:
        return self.is_target & (self.previous < 0)

    @property
    def is_last(self) -> Array:
        return self.is_target & (self.following < 0)

    def labels(self) -> Array:
        """Label the rows with 0 for clutter, and the targets with 1, 2, ... in order of first appearance."""
        size = len(self.previous)
        first = jnp.where(self.previous < 0, jnp.arange(size), self.previous)
        # Each round doubles how far back the pointers reach, until all point to a first row.
        first = lax.fori_loop(0, size.bit_length(), lambda _, row: row[row], first)
        return jnp.where(self.is_target, jnp.cumsum(self.is_first)[first], 0).astype(jnp.int32)

    def joined(self, earlier: ArrayLike, later: ArrayLike) -> "Links":
        """These links with `later` following `earlier`. Either may be none."""
        earlier = jnp.int32(earlier)
        later = jnp.int32(later)
        options: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
        return self._replace(
            previous=self.previous.at[later].set(earlier, **options),
            following=self.following.at[earlier].set(later, **options),
        )

    def placed(self, row: Array, earlier: ArrayLike, later: ArrayLike, is_target: ArrayLike) -> "Links":
        """These links with `row` between two others. Either may be none."""
        linked = self.joined(earlier, row).joined(row, later)
        return linked._replace(is_target=self.is_target.at[row].set(is_target))

    def num_live(self, deaths: Array, from_birth: bool = False) -> Array:
        """The number of targets alive on reaching each row, (M,), or after it if `from_birth`.

        Each target dies at `deaths[its last row]`.
        """
        died = jnp.zeros_like(deaths).at[deaths].add(self.is_last.astype(deaths.dtype), mode="drop")
        return jnp.cumsum(self.is_first - died) - (0 if from_birth else self.is_first)


def along_tracks(
    links: Links,
    step: Callable[[Any, Array, Array], tuple[Any, Any]],
    blank: Any,
    reverse: bool = False,
    lanes: int = NUM_LANES,
) -> Any:
    """Run `carry, output = step(carry, rows, came_from)` along every track, `lanes` tracks at a time.

    `blank` is a carry for one track, and arrays have the tracks on their last axis. `came_from` is -1
    where a track begins. Returns the outputs, (..., M), which are zero for rows on no track.
    """
    size = len(links.previous)
    lanes = min(size, lanes)
    behind, ahead = (links.following, links.previous) if reverse else (links.previous, links.following)
    (starts,) = jnp.nonzero(links.is_target & (behind < 0), size=size + lanes, fill_value=-1)
    carry = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), blank)
    _, types = jax.eval_shape(step, carry, starts[:lanes], starts[:lanes])
    outputs = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], size), leaf.dtype), types)

    def has_rows(loop: tuple) -> Array:
        rows, *_ = loop
        return (rows >= 0).any()

    def advance(loop: tuple) -> tuple:
        rows, num_started, carry, outputs = loop
        carry, output = step(carry, rows, jnp.where(rows < 0, -1, behind[rows]))
        where = jnp.where(rows < 0, size, rows)
        outputs = jax.tree.map(lambda every, new: every.at[..., where].set(new, mode="drop"), outputs, output)
        # A lane that has finished its track takes the next one that is waiting.
        is_free = (rows < 0) | (ahead[rows] < 0)
        queue = num_started + jnp.cumsum(is_free)
        rows = jnp.where(is_free, starts[jnp.minimum(queue - 1, size)], ahead[rows])
        return rows, queue[-1], carry, outputs

    start = starts[:lanes], jnp.asarray(lanes, int), carry, outputs
    *_, outputs = lax.while_loop(has_rows, advance, start)
    return outputs
