"""The pieces of work into which `elements` cuts a model, each made of blocks that have steps of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np


@dataclass(eq=False)
class Unit:
    """Work that falls into B blocks. Each reads a row of `reads`, and makes a row of `outputs`.

    In a loop, whose blocks are its iterations, a single row is read by the first, or made by the last.
    """

    kind: Literal["map", "chain", "loop", "latent", "observed", "term", "record"]
    grid: tuple[int, ...]  # of the blocks
    reads: list[Any]  # arrays (B, ...) of numbers; or the node of a constant that is needed whole
    outputs: list[np.ndarray] = field(default_factory=list)
    name: str = ""  # of its site
    nodes: Sequence[int] = ()  # the values that it makes
    # By kind: a function of what it reads, the operation, the `Loop`, `Parts` or `Innovations`, the `Term`.
    detail: Any = None
    key: Any = None  # in a Python loop: equal for units that compute the same function
    is_eager: bool = False  # whether to compute it as soon as that is possible
    targets: list[tuple[str, int]] = field(default_factory=list)  # in a loop: what each read stands for
    times: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the step of each block, or -1

    @property
    def size(self) -> int:
        """B."""
        return math.prod(self.grid)

    @property
    def numbers(self) -> list[np.ndarray]:
        """The `reads` that are arrays of numbers."""
        return [read for read in self.reads if isinstance(read, np.ndarray)]

    def running(self, values: np.ndarray, function: Any = np.maximum, backwards: bool = False) -> np.ndarray:
        """Values (B,), accumulated in the order in which the blocks depend on each other, if they do."""
        if self.kind not in ("chain", "loop"):
            return values
        axis = self.detail.params["axis"] if self.kind == "chain" else 0
        flips = (axis,) if backwards != (self.kind == "chain" and self.detail.params["reverse"]) else ()
        return np.flip(function.accumulate(np.flip(values.reshape(self.grid), flips), axis), flips).ravel()

    def latest(self, labels: np.ndarray) -> np.ndarray:
        """(B,): the highest label among the elements that each block reads."""
        found = np.full(self.size, -1)
        for read in self.numbers:
            own = labels[read].max(tuple(range(1, read.ndim)), initial=-1)
            found[: len(read)] = np.maximum(found[: len(read)], own)
        return found

    def label(self, labels: np.ndarray, values: np.ndarray) -> None:
        """Give the elements that each block makes its value."""
        for made in self.outputs:
            labels[made] = values[self.size - len(made) :].reshape(-1, *(1,) * (made.ndim - 1))
