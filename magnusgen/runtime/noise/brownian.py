"""Noise as an object that can be replayed and refined."""

import numbers
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, threads
from ..base.grid import Grid, pieces
from ..base.limits import MAX_NOISES, MAX_PATHS, MAX_STEPS, SCRATCH_BYTES, check_memory
from ..jit.launch import GRAIN
from . import areas
from .noise import Noise
from .sources import DEFAULT_MODES, Drawn, Given, Key, derived_key

MAX_CHANNELS = 2 * 10**7 + MAX_NOISES  # each point of a grid may have an additive noise of its own


def key_from(rng: object) -> Key:
    """Return the generator's key for a user's `rng`, which is None, a seed or a NumPy Generator."""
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
    """Independent Brownian motions on the grid `t`, drawn on demand, and 0 at `t[0]`.

    Pass it as `brownian=` to solve several equations, or one equation with several methods, on the same paths.

    Args:
        t: at least two increasing times.
        n_paths: the number of paths.
        n_noises: the number of Brownian motions on each path.
        rng: the seed. The same integer gives the same paths.

    Example:
        >>> import magnusgen as mg, numpy as np
        >>> paths = mg.Brownian([0, 0.5, 1], n_paths=4, n_noises=2, rng=1)
        >>> paths.values().shape
        (4, 3, 2)
        >>> np.allclose(paths.refine(8).values()[:, ::8], paths.values())
        True
    """

    noise: Noise  # what the solvers read

    def __init__(
        self,
        t: ArrayLike,
        *,
        n_paths: int,
        n_noises: int = 1,
        rng: int | np.integer | np.random.Generator | None = None,
    ) -> None:
        grid = Grid.through(checks.times("t", t))
        n_paths = checks.integer("n_paths", n_paths, 1, MAX_PATHS)
        source = Drawn(key_from(rng), checks.integer("n_noises", n_noises, 0, MAX_CHANNELS))
        noise = Noise(grid, source, n_paths, DEFAULT_MODES, has_areas=2 <= source.n_noises <= areas.MOST_NOISES)
        object.__setattr__(self, "noise", noise)

    @classmethod
    def of(cls, noise: Noise) -> "Brownian":
        """Wrap the solvers' form of some paths."""
        made = object.__new__(cls)
        object.__setattr__(made, "noise", noise)
        return made

    @classmethod
    def from_values(cls, t: ArrayLike, w: ArrayLike) -> "Brownian":
        """Return paths that were made elsewhere, from their values.

        Args:
            t: at least two increasing times.
            w: the values of W at those times, and not its increments.

        Example:
            >>> import magnusgen as mg
            >>> mg.Brownian.from_values([0, 1], [[[0.0], [0.3]]])
            Brownian(1 intervals from 0 to 1, n_paths=1, n_noises=1)
        """
        t, w = checks.times("t", t), checks.array("w", w, real=True)
        if w.ndim != 3 or w.shape[1] != len(t) or not len(w) or w.shape[2] > MAX_CHANNELS:
            hint = "; for one noise pass w[..., None]" if w.ndim == 2 and w.shape[1] == len(t) else ""
            raise ValueError(
                f"w must have shape (n_paths, {len(t)}, n_noises) with at most {MAX_CHANNELS:,} noises, "
                f"got {w.shape}{hint}"
            )
        return cls.of(Noise(Grid.through(t), Given(t, w, derived_key(zlib.crc32(w[0].tobytes()))), len(w), 1))

    @property
    def n_paths(self) -> int:
        return self.noise.n_paths

    @property
    def n_noises(self) -> int:
        return self.noise.source.n_noises

    @cached_property
    def t(self) -> np.ndarray:
        """The times of the grid, as a read-only array."""
        t = self.noise.grid.times(range(len(self.noise.grid)))
        t.flags.writeable = False
        return t

    def values(self) -> np.ndarray:
        """Return W on the grid, with shape (n_paths, len(t), n_noises)."""
        if isinstance(self.noise.source, Given):
            return self.noise.source.w.copy()
        n_intervals = len(self.noise.grid)
        shape = (self.n_paths, n_intervals + 1, self.n_noises)
        check_memory(8 * shape[0] * shape[1] * shape[2], f"values of shape {shape}", "use fewer paths or times")
        w = np.empty(shape)

        def fill(paths: range) -> None:
            rows = w[paths.start : paths.stop]
            rows[:, 0] = self.noise.value_at(paths, 0)
            for intervals in pieces(range(n_intervals), SCRATCH_BYTES // 8):
                rows[:, intervals.start + 1 : intervals.stop + 1] = self.noise.increments(paths, intervals)
            np.cumsum(rows, axis=1, out=rows)

        size = max(1, SCRATCH_BYTES // (8 * GRAIN * n_intervals * max(self.n_noises, 1))) * GRAIN
        with threads.serial_blas():
            threads.each(fill, pieces(range(self.n_paths), size))
        return w

    def refine(self, k: int) -> "Brownian":
        """Return the same paths with each interval cut into `k` equal parts.

        The new values are conditioned on every number that a solver can have used on the coarser grid, so solutions
        on the two grids can be compared path by path.
        """
        k = checks.integer("k", k, 1, max(1, MAX_STEPS // len(self.noise.grid)))
        if k == 1:
            return self
        return Brownian.of(self.noise.refined(k))

    def __repr__(self) -> str:
        grid = self.noise.grid
        return (
            f"Brownian({len(grid):,} intervals from {grid.knots[0]:g} to {grid.knots[-1]:g}, "
            f"n_paths={self.n_paths}, n_noises={self.n_noises})"
        )
