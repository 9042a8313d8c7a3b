"""Brownian paths as the solvers see them: a grid, and a source of Gaussians for each of its intervals."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.grid import Grid, pieces
from ..base.limits import SCRATCH_BYTES
from .area_sources import JoinedWithAreas, RefinedWithAreas
from .sources import DEFAULT_MODES, Given, Joined, Refined, Source, StoredSource, completed

MOST_JOINED = 1 << 16  # intervals whose areas are joined into one; they are all held at once
EQUAL_LENGTHS = 1e-7  # intervals whose lengths agree to this count as equal when areas are joined


@dataclass(frozen=True, eq=False)
class Noise:
    grid: Grid
    source: Source
    n_paths: int
    modes: int  # the Gaussians of each interval that solvers may use, and that refining keeps
    laid_for: tuple[str, int] | None = None  # the scheme and order of the solution whose steps these intervals are
    has_areas: bool = False  # whether the modes are followed by a Gaussian for the tail of each Lévy area
    ranked: bool = False  # whether its solution had ranked weights, which a replay must have too
    # Whether it comes from a file of version 1 or 2. Those replay with plain eigenvectors as the roots of covariances,
    # and with the scheme "exact" holding the coefficients at their means.
    is_legacy: bool = False

    def increments(self, paths: range, intervals: range) -> np.ndarray:
        """Return the increments ΔW, with shape (paths, intervals, noises)."""
        if not self.source.n_noises:
            return np.empty((len(paths), len(intervals), 0))
        xi = self.source.gaussians(paths, intervals, 1)[..., 0]
        return (xi * np.sqrt(self.grid.lengths(intervals))).transpose(0, 2, 1)

    def value_at(self, paths: range, index: int) -> np.ndarray:
        """Return W at one point of the grid, with shape (paths, noises)."""
        source = self.source
        if isinstance(source, Given):
            return source.of(paths)[:, index].copy()
        if isinstance(source, Joined):
            at = int(source.edges[index])
            return Noise(source.grid, source.parent, self.n_paths, source.known).value_at(paths, at)
        w, since = np.zeros((len(paths), source.n_noises)), 0
        if isinstance(source, Refined):
            coarse = Grid(self.grid.knots, self.grid.counts // source.k)
            w = Noise(coarse, source.parent, self.n_paths, source.known).value_at(paths, index // source.k)
            since = index - index % source.k
        for intervals in pieces(range(since, index), SCRATCH_BYTES // (8 * max(w.size, 1))):
            w += self.increments(paths, intervals).sum(axis=1)
        return w

    def refined(self, k: int) -> "Noise":
        """Return the same paths with each interval cut into k equal parts."""
        grid = self.grid.refined(k)
        if self.has_areas:
            tied = RefinedWithAreas(self.source, k, self.modes)
            return Noise(grid, tied, self.n_paths, tied.inner, has_areas=True, is_legacy=self.is_legacy)
        source = Refined(completed(self.source, self.modes), k, self.modes)
        return replace(self, grid=grid, source=source, modes=max(self.modes, DEFAULT_MODES), laid_for=None)

    def joined(self, edges: np.ndarray, modes: int, grid: Grid | None = None) -> "Noise":
        """Return the same paths on a coarser grid, made of this grid's points with the indices `edges`.

        A caller that has that coarser grid already may pass it as `grid`.
        """
        grid = grid or Grid.through(self.grid.at(edges))
        return Noise(grid, Joined(self.source, self.grid, edges, self.modes), self.n_paths, modes)

    def joined_with_areas(self, edges: np.ndarray, grid: Grid | None = None) -> "Noise":
        """Return `joined` with all modes and the Lévy areas. The edges must be such that `evened` adds none."""
        source = JoinedWithAreas(self.source, self.grid, edges, self.modes)
        return Noise(grid or Grid.through(self.grid.at(edges)), source, self.n_paths, self.modes, has_areas=True)

    def evened(self, edges: np.ndarray) -> np.ndarray:
        """Return `edges` with more added, so that neighbours enclose only equal intervals, and at most MOST_JOINED."""
        spacings = self.grid.spacings
        tolerance = EQUAL_LENGTHS * spacings[1:] + 4 * np.spacing(abs(self.grid.knots).max())
        changes = self.grid.starts[1:-1][abs(np.diff(spacings)) > tolerance]
        long = np.flatnonzero(np.diff(edges) > MOST_JOINED)
        cuts = [np.arange(edges[k], edges[k + 1], MOST_JOINED) for k in long]
        return np.unique(np.concatenate([edges, changes[(edges[0] < changes) & (changes < edges[-1])], *cuts]))

    def for_paths(self, paths: range) -> "Noise":
        """Return a copy that holds a user's values only for `paths`, and so is small enough to send to a worker."""

        def cut(source: Source) -> Source:
            if isinstance(source, StoredSource):
                return source.for_paths(paths)
            return replace(source, parent=cut(source.parent)) if isinstance(source, Refined | Joined) else source

        return replace(self, source=cut(self.source))
