"""The paths of a coloured process on the grid of a noise, which follow from that noise's key.

Each step has its own standard Gaussians, from which `markov.step_laws` makes the process. Those of a step are an
orthogonal map of those of its parts, so a noise that was joined or refined carries the same process as its parent.
"""

import zlib
from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...base.grid import Grid, lazy_pieces
from ...base.limits import SCRATCH_BYTES, check_memory
from ..noise import Noise
from ..sources import Drawn, Joined, Key, Refined, Source, derived_key
from .fitting import ACCURACY
from .following import Draw, Follow, Forms, Reading, in_kernel, in_numpy, repays_kernel
from .markov import Markov, rounded, sensitivities, step_laws
from .processes import ColouredProcess

STREAM = 26  # sets the keys of processes apart from all others that are derived from that of a noise
MATRIX_BYTES = 8 * SCRATCH_BYTES  # for the laws of the steps that are prepared together
LONGEST_STRETCH = 1024


class Trace(ABC):
    """One process on the intervals of `grid`, each of which reads up to `n_parts` intervals of drawn Gaussians."""

    uses_kernel = False

    def __init__(self, markov: Markov, grid: Grid, n_parts: int = 1) -> None:
        self.markov, self.grid, self.n_parts = markov, grid, n_parts
        self.stretch = max(1, MATRIX_BYTES // (16 * markov.n_outputs**2 * n_parts))  # the most steps for `follower`

    @abstractmethod
    def first_states(self, paths: range) -> np.ndarray:
        """Return the states at the start of the grid, with the shape (paths, states)."""

    @abstractmethod
    def drawer(self, intervals: range, count: int) -> Draw:
        """Return the function that gives the first `count` Gaussians of each of these intervals."""

    def states_at(self, paths: range, index: int) -> np.ndarray:
        """Return the states at one point of the grid."""
        states = self.first_states(paths)
        for intervals in lazy_pieces(range(index), self.stretch):
            follow = self.follower(intervals, lambda forms: forms.one[:, :0])
            follow(paths, states, np.empty((len(paths), len(intervals), 0)))
        return states

    def follower(self, intervals: range, reading: Reading) -> Follow:
        """Form the laws of these intervals, and return the function that takes some paths across them."""
        laws, rows = step_laws(self.markov, self.grid.lengths(intervals))
        forms = Forms.of(self.markov, laws)
        return self._follower(np.concatenate([forms.state, reading(forms)], axis=1), rows, intervals)

    def _follower(self, matrices: np.ndarray, rows: np.ndarray, intervals: range) -> Follow:
        count = matrices.shape[2] - self.markov.n_states - 1
        path_bytes = 16 * self.markov.n_outputs * self.n_parts * len(intervals)
        return in_numpy(matrices, rows, self.drawer(intervals, count) if count else None, path_bytes)


class DrawnTrace(Trace):
    """A process whose Gaussians come from a key. The first interval of another key gives the stationary start."""

    def __init__(self, markov: Markov, grid: Grid, key: Key, uses_kernel: bool = False) -> None:
        super().__init__(markov, grid)
        self.starts, self.steps, self.uses_kernel = Drawn(derived_key(*key, 0), 1), Drawn(key, 1), uses_kernel
        if 16 * markov.n_outputs**2 * len(np.unique(rounded(grid.spacings))) <= MATRIX_BYTES:  # steps share their laws
            self.stretch = max(self.stretch, LONGEST_STRETCH)

    def first_states(self, paths: range) -> np.ndarray:
        return self.starts.gaussians(paths, range(1), self.markov.n_states)[:, 0, 0]

    def drawer(self, intervals: range, count: int) -> Draw:
        return lambda paths: self.steps.gaussians(paths, intervals, count)[:, 0].transpose(1, 2, 0)

    def _follower(self, matrices: np.ndarray, rows: np.ndarray, intervals: range) -> Follow:
        if self.uses_kernel and matrices.shape[1] > self.markov.n_states:
            return in_kernel(matrices, rows, self.steps.key, intervals)
        return super()._follower(matrices, rows, intervals)


class JoinedTrace(Trace):
    """The process of `parent` on longer intervals, which end at the points `edges` of its grid."""

    def __init__(self, parent: Trace, grid: Grid, edges: np.ndarray) -> None:
        super().__init__(parent.markov, grid, parent.n_parts * int(np.diff(edges).max()))
        self.parent, self.edges = parent, edges

    def first_states(self, paths: range) -> np.ndarray:
        return self.parent.states_at(paths, int(self.edges[0]))

    def drawer(self, intervals: range, count: int) -> Draw:
        edges = self.edges[intervals.start : intervals.stop + 1]
        shares = _shares(self.parent, edges, self.grid.lengths(intervals))[:, :count]
        draw = self.parent.drawer(range(edges[0], edges[-1]), shares.shape[-1])
        return lambda paths: np.add.reduceat(shares @ draw(paths), edges[:-1] - edges[0])


class RefinedTrace(Trace):
    """The process of `parent` with each interval cut into k. The parts are drawn freely, and moved to fit the whole."""

    def __init__(self, parent: Trace, grid: Grid, k: int, key: Key) -> None:
        super().__init__(parent.markov, grid, 2 + parent.n_parts // k)
        self.parent, self.k, self.free = parent, k, DrawnTrace(parent.markov, grid, key)

    def first_states(self, paths: range) -> np.ndarray:
        return self.parent.first_states(paths)

    def drawer(self, intervals: range, count: int) -> Draw:
        k, size = self.k, self.markov.n_outputs
        wholes = range(intervals.start // k, (intervals.stop - 1) // k + 1)
        parts = range(k * wholes.start, k * wholes.stop)
        shares = _shares(self, np.arange(parts.start, parts.stop + 1, k), self.parent.grid.lengths(wholes))
        draw_wholes, draw_parts = self.parent.drawer(wholes, size), self.free.drawer(parts, size)
        wanted = np.arange(intervals.start, intervals.stop) - parts.start

        def draw(paths: range) -> np.ndarray:
            free = draw_parts(paths)
            gaps = draw_wholes(paths) - (shares @ free).reshape(len(wholes), k, size, -1).sum(axis=1)
            return (free[wanted] + shares[wanted].mT @ gaps[wanted // k])[:, :count]

        return lambda paths: np.concatenate(
            [draw(some) for some in lazy_pieces(paths, SCRATCH_BYTES // (8 * size * len(parts)))], axis=-1
        )


def _shares(parts: Trace, edges: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    """Return for each part the matrix of what its Gaussians add to those of its whole, whose lengths are `wholes`."""
    markov, count = parts.markov, int(edges[-1] - edges[0])
    check_memory(32 * count * markov.n_outputs**2, f"joining {count:,} intervals of coloured noise", "join fewer")
    lengths = rounded(parts.grid.lengths(range(edges[0], edges[-1]))).tolist()
    each = zip(pairwise((edges - edges[0]).tolist()), rounded(wholes).tolist())
    return np.concatenate([_joining(markov, tuple(lengths[first:last]), whole) for (first, last), whole in each])


@lru_cache(maxsize=64)
def _joining(markov: Markov, parts: tuple[float, ...], whole: float) -> np.ndarray:
    """Return the map with orthonormal rows under which the whole has the outputs that its parts give it.

    That is a Procrustes problem, whose solution stays orthonormal where a law is nearly singular.
    """
    (laws, rows), size = step_laws(markov, np.array((*parts, whole))), markov.n_outputs
    moved = np.array(sensitivities(list(laws.transition[rows[:-1]]), np.array(parts))) @ laws.factor[rows[:-1]]
    target = laws.factor[rows[-1]]
    target, sizes = target[:, target.any(axis=0)], np.maximum((target**2).sum(axis=1), np.finfo(float).tiny)
    left, _, right = np.linalg.svd(np.hstack(list((target / sizes[:, None]).T @ moved)), full_matrices=False)
    shares = np.zeros((len(parts), size, size))
    shares[:, : len(left), : moved.shape[-1]] = (left @ right).reshape(len(left), len(parts), -1).swapaxes(0, 1)
    return shares


def trace_of(name: str, process: ColouredProcess, noise: Noise, accuracy: float = ACCURACY) -> Trace:
    """Return the process that the parameter `name` has on a noise. Other names give independent processes."""

    def on(grid: Grid, source: Source) -> Trace:
        key = derived_key(*source.key, STREAM, zlib.crc32(name.encode()))
        if isinstance(source, Joined):
            return JoinedTrace(on(source.grid, source.parent), grid, source.edges)
        if isinstance(source, Refined):
            parent = on(Grid(grid.knots, grid.counts // source.k), source.parent)
            return parent if source.k == 1 else RefinedTrace(parent, grid, source.k, key)
        markov = process.markov(float(grid.knots[-1] - grid.knots[0]), accuracy)
        return DrawnTrace(markov, grid, key, grid is noise.grid and repays_kernel(markov, noise.n_paths, len(grid)))

    return on(noise.grid, noise.source)
