"""What the Chebyshev kernels need of sparse matrices: a layout in memory, and a box around the numerical range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base import threads
from ...base.gershgorin import discs
from ...jit.jobs import ChebyshevJob

SHORTEST_PASS = 512  # numbers; a pass over fewer does not repay its overhead, even if the matrices reach no farther


class Launch(NamedTuple):
    """The kernel that a layout needs, and the arguments that depend on the layout."""

    name: str
    lanes: int
    band: int
    weights: np.ndarray
    job: ChebyshevJob
    n_scratch: int  # vectors


class SparseLayout:
    """Sparse matrices, laid out by a subclass so that one pass applies any weighted sum of them."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    grain: int  # the fewest paths in a slice that it works on at full speed
    height: int  # the rows in a band
    n_products: int  # in one pass, for one vector

    def __init__(self, matrices: list[sparse.csr_array], found: Callable[[int], np.ndarray] | None = None) -> None:
        """`found(r)` may return Gershgorin's discs of matrix r, if there is a quicker way than from the matrix."""
        self.matrices = matrices
        # Of each part, matrix and row: the centre of Gershgorin's disc, its radius, and the sum of their sizes.
        measured: dict[int, np.ndarray] = {}

        def measure(r: int) -> None:
            with np.errstate(all="ignore"):
                both = discs(matrices[r]) if found is None else found(r)
                if len(matrices) == 1:  # only the rows with the outermost discs matter
                    both = both[..., [k for c, s in both for k in ((c + s).argmax(), (c - s).argmin())]]
                measured[r] = np.stack([both[:, 0], both[:, 1], abs(both[:, 0]) + both[:, 1]], axis=1)

        threads.each(measure, range(len(matrices)))
        self.discs = np.stack([measured[r] for r in range(len(matrices))], axis=2)

    def box(self, weights: np.ndarray) -> np.ndarray:
        """Return a box around the numerical range of Σ w_r × matrix r, for all rows w of `weights`.

        It is [[lowest, highest real part], [lowest, highest imaginary part]].
        """
        low, high = weights.min(axis=0), weights.max(axis=0)
        middle, spread = (high + low) / 2, (high - low) / 2
        ends = np.array([[sign * middle, abs(middle), spread] for sign in (-1, 1)]).reshape(2, -1)
        return (ends @ self.discs.reshape(2, ends.shape[1], -1)).max(axis=2) * [-1, 1]

    def launch(self, weights: np.ndarray, shift: complex, lanes: int | None = None) -> Launch:
        """Return the launch that applies a series in Z = Σ weights × matrices + shift.

        `weights` has a row for each vector. The kernel takes at most `lanes` vectors at once.
        """
        raise NotImplementedError

    def tile_numbers(self, setup: Launch) -> np.ndarray:
        """Return the weights of one vector, in the form that the kernel for tiles reads."""
        return setup.weights[0]

    def places(self) -> np.ndarray | slice:
        """Return the positions of the matrices' rows in the kernel's padded vector."""
        return slice(self.matrices[0].shape[0])


def box_of(matrix: sparse.csr_array) -> np.ndarray:
    """Return the box around the numerical range of one matrix, in the form of `SparseLayout.box`."""
    return SparseLayout([matrix]).box(np.ones((1, 1)))
