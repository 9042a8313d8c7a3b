"""The noise of pilots: the same paths on long and on short steps, whatever the equation is."""

from functools import lru_cache

import numpy as np

from ..base.grid import Grid
from ..noise.noise import Noise
from ..noise.sources import Drawn, Joined

KEY = (0x70696C6F, 0x74)  # fixed, so that the steps depend on neither `rng` nor `n_paths`
MOST_KEPT = 1 << 16  # Gaussians in one table; for more, the steps take far longer than the joining


def paired(grid: Grid, k: int, n_noises: int, n_paths: int, modes: int, has_areas: bool) -> tuple[Noise, Noise]:
    """Return the same Brownian paths twice: on `grid` with each interval cut into k, and on `grid` itself."""
    fine = Noise(grid.refined(k), Drawn(KEY, n_noises), n_paths, modes, has_areas=has_areas)
    edges = np.arange(0, k * len(grid) + 1, k)
    if has_areas:
        return fine, fine.joined_with_areas(edges, grid)
    return fine, Noise(grid, _EvenlyJoined(fine.source, fine.grid, edges, modes), n_paths, modes)


class _EvenlyJoined(Joined):
    """Noise whose intervals each join k equal ones. Its Gaussians do not depend on their lengths, so they are kept."""

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        if len(paths) * self.n_noises * len(intervals) * modes > MOST_KEPT:
            return super().gaussians(paths, intervals, modes)
        return _table(self.n_noises, int(self.edges[1]), self.known, paths, intervals, modes)


@lru_cache(maxsize=32)
def _table(n_noises: int, k: int, known: int, paths: range, intervals: range, modes: int) -> np.ndarray:
    edges = np.arange(0, k * intervals.stop + 1, k)
    return Joined(Drawn(KEY, n_noises), Grid(np.arange(2.0), edges[-1:]), edges, known).gaussians(
        paths, intervals, modes
    )
