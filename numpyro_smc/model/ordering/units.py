"""The pieces of work into which `elements` cuts a model, each made of blocks that have steps of their own.

For `cumsum(s * z)` with z of shape (T,) there are three units of T blocks each: a "latent" one that draws z,
a "map" that multiplies, and a "chain" that adds.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

LATE = 2**30  # a step beyond all real ones, which still fits into int32

UnitKind = Literal[
    "map",  # an operation whose blocks are independent. Its `detail` is the function of what it reads.
    "chain",  # a cumulative operation, whose blocks follow each other. Its `detail` is the `Operation`.
    "loop",  # a scan, with a block for each iteration. Its `detail` is the `Loop`.
    "latent",  # a site that is drawn. Its `detail` is its `Parts`, or its `Innovations` if it has no slices.
    "observed",  # a site with data. Its `detail` is its `Parts`.
    "term",  # a summand of a log-density. Its `detail` is the `Term`.
    "record",  # a deterministic site
]


@dataclass(eq=False)
class Unit:
    """Work that falls into B blocks. Each reads a row of `reads`, and makes a row of `outputs`.

    In a loop, an array of a single row is read by the first iteration, or made by the last.

    :ivar grid: the shape in which the blocks are arranged.
    :ivar reads: for each argument, the numbers (B, ...) of its elements, or the node of a constant that every
        block needs whole.
    :ivar outputs: for each result, the numbers (B, ...) of its elements.
    :ivar name: the name of its site, if it belongs to one.
    :ivar nodes: the values of the graph that it makes.
    :ivar detail: what it computes; `UnitKind` lists that for each kind.
    :ivar key: in a Python loop, this is equal for units that compute the same function.
    :ivar is_eager: whether to compute it as soon as that is possible.
    :ivar targets: in a loop, what each read stands for: "row", "start" or "shared", and a node of the body.
    :ivar times: the step (B,) of each block, or -1 if it is never computed.
    """

    kind: UnitKind
    grid: tuple[int, ...]
    reads: list[Any]
    outputs: list[np.ndarray] = field(default_factory=list)
    name: str = ""
    nodes: Sequence[int] = ()
    detail: Any = None
    key: Hashable = None
    is_eager: bool = False
    targets: list[tuple[str, int]] = field(default_factory=list)
    times: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @property
    def size(self) -> int:
        """The number B of its blocks."""
        return math.prod(self.grid)

    @property
    def width(self) -> int:
        """The most blocks that it has in one step."""
        return int(np.bincount(self.times[self.times >= 0]).max(initial=0))

    @property
    def is_scheduled(self) -> bool:
        """Whether any of its blocks has a step."""
        return bool(self.times.max(initial=-1) >= 0)

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites that it draws, scores or records."""
        if self.kind == "loop":
            return self.detail.sites
        return (self.name,) if self.name else ()

    @property
    def numbers(self) -> list[np.ndarray]:
        """The `reads` that are arrays of numbers."""
        return [read for read in self.reads if isinstance(read, np.ndarray)]

    def accumulate(
        self, values: np.ndarray, function: np.ufunc = np.maximum, backwards: bool = False
    ) -> np.ndarray:
        """Accumulate values (B,) in the order in which the blocks depend on each other, if they do."""
        if self.kind not in ("chain", "loop"):
            return values
        axis = self.detail.params["axis"] if self.kind == "chain" else 0
        is_reversed = self.kind == "chain" and self.detail.params["reverse"]
        flips = (axis,) if backwards != is_reversed else ()
        ordered = np.flip(values.reshape(self.grid), flips)
        return np.flip(function.accumulate(ordered, axis), flips).ravel()

    def highest_read(self, tags: np.ndarray) -> np.ndarray:
        """For each block (B,), the highest tag that it reads, or -1. `tags` has one for every element."""
        found = np.full(self.size, -1)
        for read in self.numbers:
            own = tags[read].max(tuple(range(1, read.ndim)), initial=-1)
            found[: len(read)] = np.maximum(found[: len(read)], own)
        return found

    def lowest_use(self, tags: np.ndarray) -> np.ndarray:
        """For each block (B,), the lowest tag of what it or a later block in its line makes, or `LATE`."""
        found = np.full(self.size, LATE)
        for made in self.outputs:
            if made.size:
                part = found[self.size - len(made) :]
                np.minimum(part, tags[made].reshape(len(made), -1).min(1), out=part)
        return self.accumulate(found, np.minimum, backwards=True)

    def tag_reads(self, tags: np.ndarray, values: np.ndarray) -> None:
        """Lower the `tags` of the elements that each block reads to its value (B,)."""
        for read in self.numbers:
            own = values[: len(read)].astype(tags.dtype)
            np.minimum.at(tags, read.ravel(), np.repeat(own, read.size // max(len(read), 1)))

    def tag_outputs(self, tags: np.ndarray, values: np.ndarray) -> None:
        """Write the value (B,) of each block to the `tags` of the elements that it makes."""
        for made in self.outputs:
            tags[made] = values[self.size - len(made) :].reshape(-1, *(1,) * (made.ndim - 1))
