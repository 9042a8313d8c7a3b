"""Refining and joining noise that holds the tails of its Lévy areas. See `areas` for what those are."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..base.grid import pieces, rows_of
from ..base.limits import check_memory
from . import areas
from .sources import DEFAULT_MODES, Drawn, Joined, Key, Refined, Source, derived_key, path_slices, whole_pieces

# A refinement goes in stages, since all parts of an interval are held at once. These constants are part of the format.
MOST_IN_ONE = 64  # parts, for which one stage will do
FEWEST_FIRST_PARTS = 16  # parts of the first stage, since the next adds 1/parts to the variance that the areas miss
MOST_LATER_PARTS = 16  # parts of a later stage, whose matrices then stay in the cache
FEW_MODES = 5  # with which later stages go on, once that adds no more to it than the first does

COPIES = 6  # of an interval's parts, that are held at the most
CACHED = 1 << 15  # numbers that are worked on together, so that their copies stay in the cache


@dataclass(frozen=True, eq=False)
class RefinedWithAreas(Refined):
    """A refinement that also keeps the Lévy areas of `parent`.

    An interval of the parent has `known` modes and then its Z. Each part has `inner` modes and then its Z.
    """

    @property
    def key(self) -> Key:
        return derived_key(*self.parent.key, 5, self.k, self.known)

    @property
    def inner(self) -> int:
        return self._last.parts.inner

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        return self._last.gaussians(paths, intervals, modes)

    @cached_property
    def _last(self) -> "_Stage":
        stages: list[_Stage] = []
        modes, n_parts = self.known, 1
        for k in _factors(self.k):
            is_fine = n_parts * FEW_MODES**2 >= FEWEST_FIRST_PARTS * self.known**2 and n_parts > 1
            parts = (
                areas.Parts(k, FEW_MODES, FEW_MODES) if is_fine else areas.Parts(k, modes, max(modes, DEFAULT_MODES))
            )
            n_bytes = 8 * COPIES * k * parts.inner * (self.n_noises + parts.modes)
            check_memory(n_bytes, f"k has the factor {k:,}, and the areas of so many parts", "take a power of two")
            free = Drawn(derived_key(*self.key, len(stages)), self.n_noises)
            stages.append(_Stage(stages[-1] if stages else self.parent, modes, parts, free))
            modes, n_parts = parts.inner, n_parts * k
        return stages[-1]


@dataclass(frozen=True, eq=False)
class _Stage:
    """One stage of a refinement, which cuts each interval of `parent` into `parts.k`."""

    parent: "Source | _Stage"
    known: int  # the parent's modes. Those past `parts.modes` go into its Z
    parts: areas.Parts
    free: Drawn

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        k, n_noises = self.parts.k, self.free.n_noises
        width = self.parts.inner + areas.n_slots(n_noises)
        xi = np.empty((len(paths), n_noises, len(intervals), modes))
        for coarse in whole_pieces(range(intervals.start // k, (intervals.stop - 1) // k + 1), n_noises * k * width):
            span = range(coarse.start * k, coarse.stop * k)
            wanted = range(max(span.start, intervals.start), min(span.stop, intervals.stop))
            for some in _memory_slices(paths, n_noises * len(span) * width):
                fine, whole = self.free.gaussians(some, span, width), self._whole(some, coarse)
                for rows in _cache_slices(fine):
                    self.parts.tie(fine[rows], whole[rows])
                xi[rows_of(some, paths), :, rows_of(wanted, intervals)] = fine[:, :, rows_of(wanted, span), :modes]
        return xi

    def _whole(self, paths: range, intervals: range) -> np.ndarray:
        whole = self.parent.gaussians(paths, intervals, self.known + areas.n_slots(self.free.n_noises))
        return whole if self.known == self.parts.modes else areas.Parts(1, self.parts.modes, self.known).join(whole)


@dataclass(frozen=True, eq=False)
class JoinedWithAreas(Joined):
    """Joins equal intervals with their Lévy areas. A joined interval has `known` modes, and then its Z."""

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        if modes <= self.known:
            return super().gaussians(paths, intervals, modes)
        xi = np.empty((len(paths), self.n_noises, len(intervals), modes))
        counts = np.diff(self.edges[intervals.start : intervals.stop + 1])
        for first, last in pairwise([0, *np.flatnonzero(np.diff(counts)) + 1, len(counts)]):
            parts = areas.Parts(int(counts[first]), self.known, self.known)
            numbers = self.n_noises * parts.k * modes
            for coarse in whole_pieces(intervals[first:last], numbers):
                for some in _memory_slices(paths, numbers * len(coarse)):
                    fine = self.parent.gaussians(some, range(self.edges[coarse.start], self.edges[coarse.stop]), modes)
                    whole = xi[rows_of(some, paths), :, rows_of(coarse, intervals)]
                    for rows in _cache_slices(fine):
                        whole[rows] = parts.join(fine[rows])
        return xi


def _factors(k: int) -> list[int]:
    """Factor k into the parts of each stage. Large primes come first, where the intervals are fewest."""
    if k <= MOST_IN_ONE:
        return [k]
    primes = []
    for n in range(2, math.isqrt(k) + 1):
        while k % n == 0:
            primes.append(n)
            k //= n
    stages = [k]
    for n in reversed(primes):
        if stages[0] < FEWEST_FIRST_PARTS or stages[-1] * n <= MOST_LATER_PARTS:
            stages[-1] *= n
        else:
            stages.append(n)
    return stages


def _memory_slices(paths: range, numbers: int) -> list[range]:
    """Cut the paths into whole vectors, which are the cheapest to draw, unless each path needs much memory."""
    return path_slices(paths, numbers) if numbers <= 4 * CACHED else pieces(paths, 128 * CACHED // numbers)


def _cache_slices(xi: np.ndarray) -> list[slice]:
    """Return slices of the paths in xi, each of which fits in the cache."""
    return [slice(rows.start, rows.stop) for rows in pieces(range(len(xi)), CACHED // xi[0].size)]
