"""Where a Brownian motion's numbers come from.

On an interval of length h, dW = Σ_m ξ_m φ_m ds / √h with independent standard Gaussians ξ_m, so ΔW = √h ξ_0.
Each source gives the first few ξ for any paths and intervals, as an array (paths, noises, intervals, modes).
"""

import zlib
from dataclasses import dataclass

import numpy as np

from . import launch, legendre
from .grid import Grid, pieces
from .limits import SCRATCH_BYTES

Key = tuple[int, int]

_ROOM = SCRATCH_BYTES // 8


def derived_key(*entropy: int) -> Key:
    low, high = np.random.SeedSequence(entropy).generate_state(2)
    return int(low), int(high)


@dataclass(frozen=True, eq=False)
class Drawn:
    """Each ξ is a function of the key, the path, the interval, the noise and the mode."""

    key: Key
    n_noises: int

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        return launch.draw(self.key, paths, self.n_noises, intervals, modes)


@dataclass(frozen=True, eq=False)
class Given:
    """Values `w` of the paths from `first_path` on. Only ξ_0 is known, so the others are at their mean, 0."""

    t: np.ndarray
    w: np.ndarray
    key: Key
    first_path: int = 0

    @property
    def n_noises(self) -> int:
        return self.w.shape[2]

    def of(self, paths: range) -> np.ndarray:
        return self.w[paths.start - self.first_path : paths.stop - self.first_path]

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        ends = slice(intervals.start, intervals.stop + 1)
        xi = np.zeros((len(paths), self.n_noises, len(intervals), modes))
        xi[..., 0] = np.diff(self.of(paths)[:, ends].transpose(0, 2, 1)) / np.sqrt(np.diff(self.t[ends]))
        return xi


@dataclass(frozen=True, eq=False)
class Refined:
    """Each interval of `parent` in k parts: free draws, moved by the least that makes them agree with `known` ξ."""

    parent: "Source"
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
        for coarse in pieces(wholes, 1 if len(parts) > 1 else _ROOM // (launch.GRAIN * self.n_noises * k * width)):
            size = self.n_noises * len(coarse) * len(parts[0]) * width
            for some in pieces(paths, max(1, _ROOM // size // launch.GRAIN) * launch.GRAIN):
                rows = xi[some.start - paths.start : some.stop - paths.start]
                self._fill(rows, free, some, coarse, parts, intervals)
        return xi

    def _fill(
        self, xi: np.ndarray, free: Drawn, paths: range, coarse: range, parts: list[range], wanted: range
    ) -> None:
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
    """Interval i is the intervals of `parent`, on `grid`, from `edges[i]` until `edges[i + 1]`.

    `known` ξ of each are used, which is exact for as many ξ of the whole.
    """

    parent: "Source"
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
        edges = self.edges[intervals.start : intervals.stop + 1]
        counts, inner = edges[1:] - edges[:-1], min(modes, self.known)
        xi = np.zeros((len(paths), self.n_noises, len(intervals), modes))
        breaks = [0, *((counts[1:] != counts[:-1]).nonzero()[0] + 1), len(counts)]
        for run in map(range, breaks, breaks[1:]):
            for alike in pieces(run, _ROOM // (launch.GRAIN * self.n_noises * counts[run.start] * inner)):
                self._fill(xi[:, :, alike.start : alike.stop], paths, edges[alike.start : alike.stop + 1], inner)
        return xi

    def _fill(self, xi: np.ndarray, paths: range, edges: np.ndarray, inner: int) -> None:
        """For intervals that are each made of equally many."""
        k, modes = int(edges[1] - edges[0]), xi.shape[-1]
        lengths = self.grid.lengths(range(edges[0], edges[-1])).reshape(-1, k)
        is_even = (abs(lengths - lengths[:, :1]) <= 1e-10 * lengths).all()
        if not is_even and len(lengths) > 1:
            for i in range(len(lengths)):
                self._fill(xi[:, :, i : i + 1], paths, edges[i : i + 2], inner)
            return
        for part in pieces(range(k), _ROOM // modes**2 if len(lengths) == 1 else k):
            if is_even:
                share = legendre.even_joining(k, part.start, part.stop, modes)
            else:
                ends = np.append(0, lengths.cumsum()) / lengths.sum()
                share = legendre.joining(ends[part.start : part.stop + 1], modes)
            span = range(edges[0] + part.start, edges[-2] + part.stop)
            for some in pieces(
                paths, max(1, _ROOM // (self.n_noises * len(span) * inner * launch.GRAIN)) * launch.GRAIN
            ):
                rows = xi[some.start - paths.start : some.stop - paths.start]
                fine = self.parent.gaussians(some, span, inner).reshape(-1, len(part) * inner)
                rows += (fine @ share[:, :inner].reshape(-1, modes)).reshape(rows.shape)


Source = Drawn | Given | Refined | Joined
