"""A piecewise uniform grid of times, which is never stored whole, and helpers that cut ranges into pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .limits import MAX_STEPS


@dataclass(frozen=True, eq=False)
class Grid:
    """A time grid with `counts[i]` equal intervals between `knots[i]` and `knots[i + 1]`."""

    knots: np.ndarray
    counts: np.ndarray

    @classmethod
    def through(cls, knots: np.ndarray, longest: float | np.ndarray = np.inf, name: str = "dt") -> "Grid":
        """Return the grid through all knots that has the fewest intervals of at most `longest`.

        `longest` may have an entry for each gap between knots. `name` is the argument that an error blames.
        """
        gaps = knots[1:] - knots[:-1]
        with np.errstate(over="ignore"):
            counts = np.maximum(np.ceil(gaps / longest * (1 - 1e-10)), 1)
        if (total := counts.sum()) > MAX_STEPS:
            raise ValueError(
                f"{name} asks for {total:.3g} steps, past the limit of {MAX_STEPS:.0e}; give a larger {name}"
            )
        if total > len(gaps) and (gaps / counts < 4 * np.spacing(abs(knots[1:])))[counts > 1].any():
            raise ValueError(
                f"{name} asks for steps too short to tell apart near t = {knots[-1]:g}; shift ts towards 0"
            )
        return cls(knots, counts.astype(np.int64))

    @cached_property
    def starts(self) -> np.ndarray:
        """The index of each knot among the points of the grid."""
        return np.concatenate([[0], self.counts.cumsum()])

    @cached_property
    def spacings(self) -> np.ndarray:
        return (self.knots[1:] - self.knots[:-1]) / self.counts

    @cached_property
    def _length(self) -> int:
        return int(self.starts[-1])

    def __len__(self) -> int:
        return self._length

    def refined(self, k: int) -> "Grid":
        return Grid(self.knots, self.counts * k)

    def _segments(self, indices: np.ndarray) -> np.ndarray:
        return self.starts[1:-1].searchsorted(indices, "right")

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return the times of the points with these indices."""
        i = self._segments(indices)
        times = self.knots[i] + (indices - self.starts[i]) * self.spacings[i]
        return np.where(indices == len(self), self.knots[-1], times)

    def times(self, intervals: range) -> np.ndarray:
        """Return the ends of these intervals, of which there is one more than there are intervals."""
        indices = np.arange(intervals.start, intervals.stop + 1)
        if len(self.counts) > 1:
            return self.at(indices)
        times = self.knots[0] + indices * self.spacings[0]
        if intervals.stop == len(self):
            times[-1] = self.knots[-1]
        return times

    def lengths(self, intervals: range) -> np.ndarray:
        if len(self.counts) == 1:
            return self.spacings.repeat(len(intervals))
        return self.spacings[self._segments(np.arange(intervals.start, intervals.stop))]

    def nearest(self, times: np.ndarray, precision: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of the point nearest to each time, and whether the two agree.

        They agree if they differ by rounding, or by the relative `precision` with which the times were written.
        """
        i = self.knots[1:-1].searchsorted(times, "right")
        steps = np.clip(np.rint((times - self.knots[i]) / self.spacings[i]), 0, self.counts[i])
        indices = self.starts[i] + steps.astype(np.int64)
        tolerance = np.clip(
            2 * precision * abs(self.knots[[0, -1]]).max(), 1e-7 * self.spacings[i], self.spacings[i] / 100
        )
        return indices, abs(self.at(indices) - times) <= tolerance + 4 * np.spacing(abs(times))


def lazy_pieces(whole: range, size: float) -> Iterator[range]:
    """Yield `whole` in consecutive parts of `size`, or of 1 if `size` is less. Use it if there may be very many."""
    size = max(1, int(size))
    return (whole[k : k + size] for k in range(0, len(whole), size))


def pieces(whole: range, size: float) -> list[range]:
    """Return the parts of `lazy_pieces` as a list."""
    return list(lazy_pieces(whole, size))


def rows_of(part: range, whole: range) -> slice:
    """Return the slice that `part` takes in an array with a row for each element of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)
