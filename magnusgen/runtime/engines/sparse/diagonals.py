"""The layout that the kernel `diagonals` reads. It suits real stencils: each line of the grid is whole vectors."""

import numpy as np
from scipy import sparse

from ...jit import launch
from ...jit.jobs import ChebyshevJob
from . import lines
from .layout import SHORTEST_PASS, Launch, SparseLayout
from .structure import Stencil, line_length, stencil_of

LEAST_STENCIL_ROWS = 64  # below which it is faster to give each path a lane
SHORTEST_LINE, LONGEST_LINE = 24, 2048  # a shorter one is mostly ends, and three longer ones leave the cache
CUT_LINE = 512  # where the grid has no such lines
WALL_ROWS = 4  # at each end of a line, in which a stencil may differ
RARE = 0.2  # the share of the lines below which a diagonal is left to a slower loop, as those of a wall are
MOST_DIAGONALS = 64  # in the routine; more would take long to compile


class Diagonals(SparseLayout):
    """The matrices and the identity, stored by diagonals.

    A "run" is the part of one diagonal that lies on one line of the grid. Equal runs on neighbouring lines are stored
    once.
    """

    grain = 1

    def __init__(self, matrices: list[sparse.csr_array], stencil: Stencil, length: int, lanes: int) -> None:
        rows = _places(matrices[0].shape[0], length, lanes) if length % lanes else slice(matrices[0].shape[0])
        super().__init__(matrices, lambda r: stencil.discs(r)[..., rows])
        self._rows = rows
        self.length, self.lanes, self.width = length, lanes, -(-length // lanes)
        self.height, self.n_products = lanes, int(stencil.entries[:, 0].size)
        offsets, runs = stencil.offsets, stencil.entries.reshape(*stencil.entries.shape[:2], -1, self.width * lanes)
        self.n_lines = runs.shape[2]
        farthest = _mirror_past_the_ends(offsets, stencil.entries)
        is_new = np.ones((len(offsets), self.n_lines), bool)
        for k, diagonal in enumerate(runs):
            is_new[k, 1:] = (diagonal[:, 1:] != diagonal[:, :-1]).any(axis=(0, 2))
        places = is_new.cumsum().reshape(is_new.shape) - 1
        table = runs.swapaxes(0, 1)[:, is_new]
        is_present = np.asarray(table.any(axis=(0, 2)))[places]
        is_common = (is_present.mean(axis=1) >= RARE) | (offsets == 0)
        is_common &= is_common.cumsum() <= MOST_DIAGONALS
        self._lay(offsets, places * self.width, is_present, is_common)
        self.margin = max(int(abs(offsets[is_common]).max()), farthest) // lanes + self.width + 2
        ends = -(-WALL_ROWS // lanes), (length - WALL_ROWS) // lanes
        inside = table[:, :, ends[0] * lanes : ends[1] * lanes]
        kinds = _pattern({int(offsets[k]): places[k] for k in is_common.nonzero()[0]}, inside)
        self.routine = lines.term_routine(lines.Pattern(lanes, self.width, range(*ends), kinds))
        self.n_common, self.values = len(kinds), np.append(table, self._identity(table[0], places[0]))

    def _identity(self, like: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the runs of the identity. Rows that pad a line may get a 1 too, since the state is 0 there."""
        identity = np.zeros_like(like)
        identity[places] = 1
        return identity

    def _lay(self, offsets: np.ndarray, places: np.ndarray, is_present: np.ndarray, is_common: np.ndarray) -> None:
        """Build the index arrays.

        `starts` holds each line's places of the common runs, and then an offset and a place for each rare run.
        `columns` says where in `starts` each line's rare runs begin.
        """
        line, k = np.nonzero((is_present & ~is_common[:, None]).T)
        self.starts = np.append(places[is_common].T, np.column_stack([offsets[k], places[k, line]]))
        firsts = line.searchsorted(np.arange(self.n_lines + 1))
        self.columns = (places[is_common].size + 2 * firsts).astype(np.uint32)
        rows = self.width * self.lanes
        self.reach = -(-max(int(abs(offsets).max()), SHORTEST_PASS) // rows) * self.width

    def launch(self, weights: np.ndarray, shift: complex, lanes: int | None = None) -> Launch:
        weights = np.column_stack([weights, np.full(len(weights), shift.real)])
        n, n_terms = weights.shape
        n_vectors = len(self.values) // (n_terms * self.lanes)
        job = ChebyshevJob(
            n, n_terms, self.n_lines * self.width, self.margin, self.reach, line_rows=self.length,
            line_vectors=self.width, matrix_vectors=n_vectors, n_diagonals=self.n_common, routine=self.routine.address,
        )  # fmt: skip
        return Launch("diagonals", self.lanes, 1, weights, job, n_vectors)

    def tile_numbers(self, setup: Launch) -> np.ndarray:
        return setup.weights[0] @ self.values.reshape(setup.job.n_matrices, -1)

    def places(self) -> np.ndarray | slice:
        return self._rows


def along_diagonals(matrices: list[sparse.csr_array]) -> Diagonals | None:
    """Return the layout by diagonals, or None if it would be slower than `Bands` or take much more memory."""
    size, lanes = matrices[0].shape[0], launch.run_shape()[0]
    if size < LEAST_STENCIL_ROWS:
        return None
    length = line_length(max(matrices, key=lambda matrix: matrix.nnz))
    if not SHORTEST_LINE <= length <= LONGEST_LINE:
        length = -(-size // (lanes * -(-size // CUT_LINE))) * lanes
    padded = -(-size // length) * -(-length // lanes) * lanes
    stencil = stencil_of(matrices, _places(size, length, lanes), padded)
    return None if stencil is None else Diagonals(matrices, stencil, length, lanes)


def _places(size: int, length: int, lanes: int) -> np.ndarray:
    """Return the position of each row, once every line is padded to whole vectors."""
    rows: np.ndarray = np.arange(size, dtype=np.int32 if size < 2**29 else np.int64)
    return rows + rows // length * (-length % lanes)


def _mirror_past_the_ends(offsets: np.ndarray, entries: np.ndarray) -> int:
    """Fill in the entries that point past the vector's ends, and return how far they reach.

    Those entries meet zeros, so they may take the values that make two opposite diagonals equal up to a sign.
    """
    own, farthest = dict(zip(offsets.tolist(), entries)), 0
    for gap in (gap for gap in own if gap > 0 and -gap in own):
        above, below = own[gap], own[-gap]
        if above[:, gap:-gap].any() and (sign := _mirror(above[:, gap:-gap], below[:, gap:-gap])):
            above[:, -gap:], below[:, :gap] = sign * below[:, -gap:], sign * above[:, :gap]
            farthest = max(farthest, gap)
    return farthest


def _mirror(above: np.ndarray, below: np.ndarray) -> int:
    """Return the sign s for which above = s × below, or 0 if there is none."""
    return next((sign for sign in (1, -1) if np.array_equal(above, sign * below)), 0)


def _pattern(places: dict[int, np.ndarray], inside: np.ndarray) -> tuple[lines.Diagonal, ...]:
    """Describe each diagonal for the code generator in `lines`.

    `places` gives each line's run for each offset. `inside` has the shape (matrices, runs, rows between the ends).
    """
    found = {gap: lines.Diagonal(gap, _kind(inside[:, own[0] : own[-1] + 1])) for gap, own in places.items()}
    found[0] = lines.Diagonal(0, max(found[0].kind, lines.CONSTANT))  # the identity lies there too
    for gap in (gap for gap in places if gap > 0 and -gap in places):
        above, below = np.unique([places[gap], places[-gap]], axis=1)
        if sign := _mirror(inside[:, above], inside[:, below]):
            found[gap], found[-gap] = found[gap]._replace(mirror=sign), lines.Diagonal(-gap, lines.ABSENT)
    return tuple(found.values())


def _kind(runs: np.ndarray) -> int:
    """Classify one diagonal, given as (matrices, runs, rows), as absent, constant or varying.

    The test allows for the rounding that forming a commutator leaves in a constant diagonal.
    """
    if not runs.any():
        return lines.ABSENT
    with np.errstate(all="ignore"):
        tolerance = np.minimum(1e-13 * abs(runs[..., :1]), 2e-16 * abs(runs).max(axis=(1, 2), keepdims=True))
        return lines.CONSTANT if (abs(runs - runs[..., :1]) <= tolerance).all() else lines.VARYING
