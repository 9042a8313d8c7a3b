"""Noise as an object that can be replayed and refined."""

import numbers
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks, threads
from ..base.grid import Grid, pieces
from ..base.limits import MAX_NOISES, MAX_PATHS, MAX_STEPS, SCRATCH_BYTES, check_memory
from ..jit.launch import GRAIN
from .sources import Drawn, Given, Joined, Key, Refined, Source, completed, derived_key

DEFAULT_MODES = 10


def key_from(rng: Any) -> Key:
    if isinstance(rng, np.random.Generator):
        low, high = rng.integers(2**32, size=2)
        return int(low), int(high)
    if rng is None:
        return derived_key(int(np.random.default_rng().integers(2**63)))
    if isinstance(rng, bool) or not isinstance(rng, numbers.Integral):
        raise TypeError(f"rng must be None, an integer or a numpy.random.Generator, got {checks.show(rng)}")
    if int(rng) < 0:
        raise ValueError(f"rng must not be negative, got {rng}")
    return derived_key(int(rng))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Brownian:
    """Independent Brownian motions on the grid `t`, drawn on demand, and 0 at `t[0]`."""

    n_paths: int
    _grid: Grid
    _source: Source
    _modes: int  # the Gaussians of each interval that solvers may use, and that `refine` keeps

    def __init__(self, t: Any, *, n_paths: int, n_noises: int = 1, rng: Any = None) -> None:
        grid = Grid.through(checks.times("t", t))
        n_paths = checks.integer("n_paths", n_paths, 1, MAX_PATHS)
        source = Drawn(key_from(rng), checks.integer("n_noises", n_noises, 0, MAX_NOISES))
        self.__dict__.update(n_paths=n_paths, _grid=grid, _source=source, _modes=DEFAULT_MODES)

    @classmethod
    def _of(cls, grid: Grid, source: Source, n_paths: int, modes: int) -> "Brownian":
        made = object.__new__(cls)
        made.__dict__.update(n_paths=n_paths, _grid=grid, _source=source, _modes=modes)
        return made

    @classmethod
    def from_values(cls, t: Any, w: Any) -> "Brownian":
        """Paths made elsewhere. `w` has shape (n_paths, len(t), n_noises), and holds W, not its increments."""
        t, w = checks.times("t", t), checks.array("w", w, real=True)
        if w.ndim != 3 or w.shape[1] != len(t) or not len(w) or w.shape[2] > MAX_NOISES:
            hint = "; for one noise pass w[..., None]" if w.ndim == 2 and w.shape[1] == len(t) else ""
            raise ValueError(
                f"w must have shape (n_paths, {len(t)}, n_noises) with at most {MAX_NOISES} noises, got {w.shape}{hint}"
            )
        return cls._of(Grid.through(t), Given(t, w, derived_key(zlib.crc32(w[0].tobytes()))), len(w), 1)

    @property
    def n_noises(self) -> int:
        return self._source.n_noises

    @cached_property
    def t(self) -> np.ndarray:
        """The grid."""
        t = self._grid.times(range(len(self._grid)))
        t.flags.writeable = False
        return t

    def values(self) -> np.ndarray:
        """W on the grid, with shape (n_paths, len(t), n_noises)."""
        if isinstance(self._source, Given):
            return self._source.w.copy()
        n_intervals = len(self._grid)
        shape = (self.n_paths, n_intervals + 1, self.n_noises)
        check_memory(8 * shape[0] * shape[1] * shape[2], f"values of shape {shape}", "use fewer paths or times")
        w = np.empty(shape)

        def fill(paths: range) -> None:
            rows = w[paths.start : paths.stop]
            rows[:, 0] = self._value_at(paths, 0)
            for intervals in pieces(range(n_intervals), SCRATCH_BYTES // 8):
                rows[:, intervals.start + 1 : intervals.stop + 1] = self._increments(paths, intervals)
            np.cumsum(rows, axis=1, out=rows)

        size = max(1, SCRATCH_BYTES // (8 * GRAIN * n_intervals * max(self.n_noises, 1))) * GRAIN
        with threads.serial_blas():
            threads.each(fill, pieces(range(self.n_paths), size))
        return w

    def refine(self, k: int) -> "Brownian":
        """The same paths on a grid `k` times finer, conditioned on every number that a solver can have used."""
        k = checks.integer("k", k, 1, max(1, MAX_STEPS // len(self._grid)))
        if k == 1:
            return self
        source = Refined(completed(self._source, self._modes), k, self._modes)
        return Brownian._of(self._grid.refined(k), source, self.n_paths, max(self._modes, DEFAULT_MODES))

    def _increments(self, paths: range, intervals: range) -> np.ndarray:
        """ΔW, with shape (paths, intervals, noises)."""
        if not self.n_noises:
            return np.empty((len(paths), len(intervals), 0))
        xi = self._source.gaussians(paths, intervals, 1)[..., 0]
        return (xi * np.sqrt(self._grid.lengths(intervals))).transpose(0, 2, 1)

    def _value_at(self, paths: range, index: int) -> np.ndarray:
        """W at one point of the grid, with shape (paths, noises)."""
        source = self._source
        if isinstance(source, Given):
            return source.of(paths)[:, index].copy()
        if isinstance(source, Joined):
            at = int(source.edges[index])
            return Brownian._of(source.grid, source.parent, self.n_paths, source.known)._value_at(paths, at)
        w, since = np.zeros((len(paths), self.n_noises)), 0
        if isinstance(source, Refined):
            coarse = Grid(self._grid.knots, self._grid.counts // source.k)
            w = Brownian._of(coarse, source.parent, self.n_paths, source.known)._value_at(paths, index // source.k)
            since = index - index % source.k
        for intervals in pieces(range(since, index), SCRATCH_BYTES // (8 * max(w.size, 1))):
            w += self._increments(paths, intervals).sum(axis=1)
        return w

    def _joined(self, edges: np.ndarray, modes: int, grid: Grid | None = None) -> "Brownian":
        """The same paths on the points of this grid with the indices `edges`, which make up `grid`."""
        grid = grid or Grid.through(self._grid.at(edges))
        return Brownian._of(grid, Joined(self._source, self._grid, edges, self._modes), self.n_paths, modes)

    def _for_paths(self, paths: range) -> "Brownian":
        """A copy that holds no given values but those of `paths`."""

        def cut(source: Source) -> Source:
            if isinstance(source, Given):
                return replace(source, w=source.of(paths), first_path=paths.start)
            return source if isinstance(source, Drawn) else replace(source, parent=cut(source.parent))

        return Brownian._of(self._grid, cut(self._source), self.n_paths, self._modes)

    def __repr__(self) -> str:
        grid = self._grid
        return (
            f"Brownian({len(grid):,} intervals from {grid.knots[0]:g} to {grid.knots[-1]:g}, "
            f"n_paths={self.n_paths}, n_noises={self.n_noises})"
        )
