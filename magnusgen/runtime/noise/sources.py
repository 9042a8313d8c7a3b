"""Where a Brownian motion's numbers come from.

On an interval of length h, dW = Σ_m ξ_m φ_m ds / √h with independent standard Gaussians ξ_m, so ΔW = √h ξ_0.
Each source gives the first few ξ for any paths and intervals, as an array (paths, noises, intervals, modes).
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..base import legendre
from ..base.grid import Grid, pieces, rows_of
from ..base.limits import SCRATCH_BYTES
from ..jit import launch

Key = tuple[int, int]

DEFAULT_MODES = 10
CHANNELS_OF_A_KEY = 1 << 16  # the generator's counter has room for so many noises; more get further keys

_ROOM = SCRATCH_BYTES // 8


def derived_key(*entropy: int) -> Key:
    """Return a key that is a hash of these integers, for a stream that is independent of all others."""
    low, high = np.random.SeedSequence(entropy).generate_state(2)
    return int(low), int(high)


class Source(Protocol):
    """The Gaussians of some Brownian motions. Any paths and intervals may be asked for, in any order and again."""

    @property
    def key(self) -> Key:
        """The key from which further random numbers for these paths are derived."""

    @property
    def n_noises(self) -> int:
        """The number of independent Brownian motions on each path."""

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        """Return the first `modes` ξ of each interval, with shape (paths, noises, intervals, modes)."""


class StoredSource(ABC):
    """A source that holds an array with a row for each path."""

    @abstractmethod
    def for_paths(self, paths: range) -> Source:
        """Return a copy that holds only the rows of these paths."""


@dataclass(frozen=True, eq=False)
class Drawn:
    """Gaussians from a counter-based generator.

    Each is a function of the key, the path, the interval, the noise and the mode.
    """

    key: Key
    n_noises: int

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        blocks = pieces(range(self.n_noises), CHANNELS_OF_A_KEY)
        if len(blocks) <= 1:
            return launch.draw(self.key, paths, self.n_noises, intervals, modes)
        xi = np.empty((len(paths), self.n_noises, len(intervals), modes))
        for block in blocks:
            key = derived_key(*self.key, 6, block.start) if block.start else self.key
            xi[:, block.start : block.stop] = launch.draw(key, paths, len(block), intervals, modes)
        return xi


@dataclass(frozen=True, eq=False)
class Given(StoredSource):
    """Paths whose values `w` the user gave. `w` holds the paths from `first_path` on.

    Only the increment ξ_0 of each interval is known, so the other ξ take their mean, 0.
    """

    t: np.ndarray
    w: np.ndarray
    key: Key
    first_path: int = 0

    @property
    def n_noises(self) -> int:
        return self.w.shape[2]

    def for_paths(self, paths: range) -> "Given":
        return replace(self, w=self.of(paths), first_path=paths.start)

    def of(self, paths: range) -> np.ndarray:
        return self.w[paths.start - self.first_path : paths.stop - self.first_path]

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        ends = slice(intervals.start, intervals.stop + 1)
        xi = np.zeros((len(paths), self.n_noises, len(intervals), modes))
        xi[..., 0] = np.diff(self.of(paths)[:, ends].transpose(0, 2, 1)) / np.sqrt(np.diff(self.t[ends]))
        return xi


@dataclass(frozen=True, eq=False)
class Refined:
    """The paths of `parent` with each interval cut into k equal parts, as in a Brownian bridge.

    The parts are drawn freely, and then projected so that they agree with the first `known` ξ of the whole.
    """

    parent: Source
    k: int
    known: int

    @property
    def n_noises(self) -> int:
        return self.parent.n_noises

    @property
    def key(self) -> Key:
        return derived_key(*self.parent.key, 1, self.k, self.known)

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        k, known = self.k, self.known
        width, free = max(modes, known), Drawn(self.key, self.n_noises)
        xi = np.empty((len(paths), self.n_noises, len(intervals), modes))
        parts = pieces(range(k), _ROOM // known**2)
        wholes = range(intervals.start // k, (intervals.stop - 1) // k + 1)
        for coarse in pieces(wholes, 1) if len(parts) > 1 else whole_pieces(wholes, self.n_noises * k * width):
            for some in path_slices(paths, self.n_noises * len(coarse) * len(parts[0]) * width):
                rows = xi[rows_of(some, paths)]
                self._fill(rows, free, some, coarse, parts, intervals)
        return xi

    def _fill(
        self, xi: np.ndarray, free: Drawn, paths: range, coarse: range, parts: list[range], wanted: range
    ) -> None:
        """Write the `wanted` parts of the `coarse` intervals into xi. Very many parts are taken in two passes."""
        k, known, modes = self.k, self.known, xi.shape[-1]
        gap = self.parent.gaussians(paths, coarse, known).reshape(-1, known)
        spans = [range(coarse.start * k + part.start, coarse[-1] * k + part.stop) for part in parts]
        shares = (legendre.even_joining(k, part.start, part.stop, known) for part in parts)
        for span, share in zip(spans, shares):
            z = free.gaussians(paths, span, max(modes, known))
            gap = gap - z[..., :known].reshape(len(gap), -1) @ share.reshape(-1, known)
        for span, part in zip(spans, parts):
            first, last = max(span.start, wanted.start), min(span.stop, wanted.stop)
            if first < last:
                z = z[..., :modes] if len(parts) == 1 else free.gaussians(paths, span, modes)
                share = legendre.even_joining(k, part.start, part.stop, known)[:, :modes]
                z[..., :known] += (gap @ share.reshape(-1, known).T).reshape(*z.shape[:3], -1)
                xi[:, :, first - wanted.start : last - wanted.start] = z[:, :, first - span.start : last - span.start]


@dataclass(frozen=True, eq=False)
class Joined:
    """The paths of `parent`, whose grid is `grid`, on longer intervals.

    Interval i joins the parent's intervals in range(edges[i], edges[i + 1]). The first `known` ξ of each are used,
    which gives as many ξ of the whole exactly.
    """

    parent: Source
    grid: Grid
    edges: np.ndarray
    known: int

    @property
    def n_noises(self) -> int:
        return self.parent.n_noises

    @property
    def key(self) -> Key:
        return derived_key(*self.parent.key, 2, len(self.edges), zlib.crc32(self.edges.tobytes()))

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        xi = np.zeros((len(paths), self.n_noises, len(intervals), modes))
        inner = min(modes, self.known)
        for span in self._spans(intervals, min(_ROOM // modes**2, _ROOM // (launch.GRAIN * self.n_noises * inner))):
            first, starts, shares = self._shares(span, modes)
            at = slice(first - intervals.start, first - intervals.start + len(starts))
            for some in path_slices(paths, self.n_noises * len(span) * modes):
                rows = xi[rows_of(some, paths), :, at]
                fine = self.parent.gaussians(some, span, inner)
                if len(shares) < len(span):
                    joined = fine.reshape(-1, len(shares) * inner) @ shares[:, :inner].reshape(-1, modes)
                else:
                    each = fine.reshape(-1, len(span), inner).swapaxes(0, 1) @ shares[:, :inner]
                    joined = np.add.reduceat(each, starts).swapaxes(0, 1)
                rows += joined.reshape(rows.shape)
        return xi

    def _spans(self, intervals: range, size: int) -> Iterator[range]:
        """Yield the parent's intervals, at most `size` at a time, and cut at an edge wherever there is one."""
        start, end = self.edges[intervals.start], self.edges[intervals.stop]
        while start < end:
            limit = min(start + max(size, 1), end)
            edge = self.edges[self.edges.searchsorted(limit, "right") - 1]
            stop = edge if edge > start else limit
            yield range(start, stop)
            start = stop

    @cached_property
    def _known_shares(self) -> dict[tuple[range, int], tuple[int, np.ndarray, np.ndarray]]:
        return {}

    def _shares(self, span: range, modes: int) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the first interval that `span` meets, where in `span` each interval starts, and the pieces' shares.

        If all intervals are alike, the shares are those of one. The last few results are kept for the next slice of
        paths.
        """
        if found := self._known_shares.get((span, modes)):
            return found
        first, last = self.edges.searchsorted([span.start, span.stop - 1], "right") - 1
        edges = self.edges[first : last + 2]
        counts, lengths = edges[1:] - edges[:-1], self.grid.lengths(range(edges[0], edges[-1]))
        starts, inside = np.maximum(edges[:-1] - span.start, 0), slice(span.start - edges[0], span.stop - edges[0])
        if (counts == counts[0]).all() and len(span) == len(lengths) and np.ptp(lengths) <= 1e-10 * lengths[0]:
            return first, starts, legendre.even_joining(int(counts[0]), 0, int(counts[0]), modes)
        widths = lengths / np.repeat(np.add.reduceat(lengths, edges[:-1] - edges[0]), counts)
        lefts = widths.cumsum() - widths
        lefts -= np.repeat(lefts[edges[:-1] - edges[0]], counts)
        found = first, starts, legendre.joining(lefts[inside], widths[inside], modes)
        if len(self._known_shares) >= 16:
            self._known_shares.clear()
        self._known_shares[span, modes] = found
        return found


def whole_pieces(intervals: range, numbers: int) -> list[range]:
    """Cut the intervals so that one vector of paths fits the scratch memory, at `numbers` for each interval."""
    return pieces(intervals, _ROOM // (launch.GRAIN * numbers))


def path_slices(paths: range, numbers: int) -> list[range]:
    """Cut the paths into whole vectors that fit the scratch memory, at `numbers` for each path."""
    return pieces(paths, max(1, _ROOM // (numbers * launch.GRAIN)) * launch.GRAIN)


def completed(source: Source, modes: int) -> Source:
    """Return `source` with its first `modes` ξ at their full variance.

    Joining a user's values gives only the conditional means of the higher ξ, so the rest of them is drawn.
    """
    if not isinstance(source, Joined):
        return source
    parent = Refined(source.parent, 1, 1) if isinstance(source.parent, Given) else completed(source.parent, modes)
    return replace(source, parent=parent, known=max(source.known, modes))
