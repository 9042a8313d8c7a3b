"""Refining and joining noise that holds the tails of its Lévy areas. See `areas` for what those are."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.grid import pieces, rows_of
from ..base.limits import check_memory
from . import areas
from .sources import DEFAULT_MODES, Drawn, Joined, Key, Refined, Source, derived_key, path_slices, whole_pieces

MOST_PARTS = 256  # of one refinement, where k has factors; an interval's parts are all held at once
COPIES = 6  # of them, at the most
CACHED = 1 << 15  # numbers that are worked on together, so that their copies stay in the cache


@dataclass(frozen=True, eq=False)
class RefinedWithAreas(Refined):
    """`parent` has `known` modes and then its Z. Each part has `inner` modes and then its Z."""

    @property
    def inner(self) -> int:
        return max(self.known, DEFAULT_MODES)

    @property
    def key(self) -> Key:
        return derived_key(*self.parent.key, 5, self.k, self.known)

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        k, n_slots, free = self.k, areas.n_slots(self.n_noises), Drawn(self.key, self.n_noises)
        parts, numbers = areas.Parts(k, self.known, self.inner), self.n_noises * k * (self.inner + n_slots)
        xi = np.empty((len(paths), self.n_noises, len(intervals), modes))
        for coarse in whole_pieces(range(intervals.start // k, (intervals.stop - 1) // k + 1), numbers):
            span = range(coarse.start * k, coarse.stop * k)
            wanted = range(max(span.start, intervals.start), min(span.stop, intervals.stop))
            for some in _held(paths, numbers * len(coarse)):
                fine = free.gaussians(some, span, self.inner + n_slots)
                whole = self.parent.gaussians(some, coarse, self.known + n_slots)
                for rows in _cached(fine):
                    parts.tie(fine[rows], whole[rows])
                xi[rows_of(some, paths), :, rows_of(wanted, intervals)] = fine[:, :, rows_of(wanted, span), :modes]
        return xi


@dataclass(frozen=True, eq=False)
class JoinedWithAreas(Joined):
    """Each interval is made of equal ones. It has the `known` modes that they have, and then its Z."""

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        if modes <= self.known:
            return super().gaussians(paths, intervals, modes)
        xi = np.empty((len(paths), self.n_noises, len(intervals), modes))
        counts = np.diff(self.edges[intervals.start : intervals.stop + 1])
        for first, last in pairwise([0, *np.flatnonzero(np.diff(counts)) + 1, len(counts)]):
            parts = areas.Parts(int(counts[first]), self.known, self.known)
            numbers = self.n_noises * parts.k * modes
            for coarse in whole_pieces(intervals[first:last], numbers):
                for some in _held(paths, numbers * len(coarse)):
                    fine = self.parent.gaussians(some, range(self.edges[coarse.start], self.edges[coarse.stop]), modes)
                    whole = xi[rows_of(some, paths), :, rows_of(coarse, intervals)]
                    for rows in _cached(fine):
                        whole[rows] = parts.join(fine[rows])
        return xi


def refined(source: Source, k: int, modes: int) -> RefinedWithAreas:
    """In stages where k is large, so that memory stays flat."""
    first = next((n for n in range(min(k, MOST_PARTS), 1, -1) if k % n == 0), k)
    n_bytes = 8 * COPIES * source.n_noises * first * (max(modes, DEFAULT_MODES) + areas.n_slots(source.n_noises))
    check_memory(n_bytes, f"k has the factor {first:,}, and so many parts with their areas", "take a power of two")
    stage = RefinedWithAreas(source, first, modes)
    return stage if first == k else refined(stage, k // first, stage.inner)


def _held(paths: range, numbers: int) -> list[range]:
    """Whole vectors of paths, which are the cheapest to draw, unless each path is large."""
    return path_slices(paths, numbers) if numbers <= 4 * CACHED else pieces(paths, 128 * CACHED // numbers)


def _cached(xi: np.ndarray) -> list[slice]:
    return [slice(rows.start, rows.stop) for rows in pieces(range(len(xi)), CACHED // xi[0].size)]
