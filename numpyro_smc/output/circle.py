"""Angles on a straight axis, which shows one turn. What leaves it at one edge comes back at the other."""

from typing import NamedTuple

import numpy as np

TURN = 2 * np.pi


def gathered(draws: np.ndarray) -> np.ndarray:
    """Move angles (chain, draw, ...) to within pi of their circular mean, where linear statistics hold."""
    draws = np.asarray(draws)
    mean = np.angle(np.exp(1j * draws).mean((0, 1)))
    return (draws - TURN * np.round((draws - mean) / TURN)).astype(draws.dtype)


class Window(NamedTuple):
    """The turn that is shown, which reaches from `centre` - pi to `centre` + pi."""

    centre: float

    @classmethod
    def around(cls, angles: np.ndarray) -> "Window":
        """Return the window from -pi to pi, or from 0 to 2 pi if the angles lie mostly near pi."""
        return cls(0.0 if np.nanmean(np.cos(angles)) >= 0 else np.pi)

    @property
    def edges(self) -> tuple[float, float]:
        return self.centre - np.pi, self.centre + np.pi

    def shift(self, angles: np.ndarray) -> np.ndarray:
        """Return the whole turns that bring each angle into view."""
        return -TURN * np.round((angles - self.centre) / TURN)

    def holds(self, angles: np.ndarray) -> bool:
        """Tell whether all the angles are in view as they are."""
        return not np.any(np.abs(angles - self.centre) > np.pi)

    def copies(self, mean: np.ndarray, band: np.ndarray) -> list[np.ndarray]:
        """Return a band (T, 2) around a series once for each turn in which it shows, with NaN elsewhere."""
        path = np.unwrap(mean)
        band = path[:, None] + np.clip(band - mean[:, None], -np.pi, np.pi)
        turns = -self.shift(band) / TURN
        found = []
        for turn in range(int(np.nanmin(turns)), int(np.nanmax(turns)) + 1):
            is_near = (turns[:, 0] <= turn + 1) & (turn - 1 <= turns[:, 1])
            found.append(np.where(is_near[:, None], band - TURN * turn, np.nan))
        return found

    def pieces(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of a series to draw, and what to add to each.

        A step across an edge is drawn twice, leaving and entering, with NaN between to lift the pen.
        """
        shifts = self.shift(angles)
        crossings = np.nan_to_num(np.round(np.diff(angles + shifts) / TURN)) * TURN
        before = np.flatnonzero(crossings)
        after = before + 1
        # Three points go between the rows of a crossing: the later one beyond the edge, a gap, and the
        # earlier one beyond the opposite edge.
        rows = np.stack([after, before, before], 1)
        leaving = shifts[after] - crossings[before]
        entering = shifts[before] + crossings[before]
        extra = np.stack([leaving, np.full(len(before), np.nan), entering], 1)
        places = np.repeat(after, 3)
        return (
            np.insert(np.arange(len(angles)), places, rows.ravel()),
            np.insert(shifts, places, extra.ravel()),
        )
