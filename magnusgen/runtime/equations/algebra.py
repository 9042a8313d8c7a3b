"""The work on stacks of matrices that depends on how they are stored. A model picks its algebra once."""

from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from ..base import cost_table
from ..base.limits import LARGEST_DIM
from .coefficients import is_scipy

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .blocks import Blocks

FEW_ENTRIES = 25  # Up to this many, matrices that differ from path to path are quicker to work on entry by entry.


class Stack(Protocol):
    """Matrices with the shape (..., d, d): an array, or `Blocks`."""

    @property
    def dtype(self) -> np.dtype: ...
    def __add__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __matmul__(self, other: Any, /) -> Self: ...


Matrix: TypeAlias = "np.ndarray | csr_array"  # a single matrix, in either storage
Members: TypeAlias = "np.ndarray | list[Blocks]"  # stacks side by side; an array has them on its first axis


Matrices: TypeAlias = "np.ndarray | list[np.ndarray | csr_array]"
OwnStack = TypeVar("OwnStack")  # the kind of stack that one algebra makes, and takes back


class Algebra(Protocol[OwnStack]):
    """The operations on stacks of matrices in one storage, and the facts about it that choices depend on."""

    fills_in: bool  # whether products gain entries, so that no exponential is formed; it picks schemes and engines
    has_dear_steps: bool  # whether a step lays out its matrices anew, so that searches should try few steps
    small_dim: int  # the rows past which a matrix is taken for a differential operator, and is sized on x0 alone
    lane_dim: int  # the rows up to which a kernel keeps one path in each vector lane
    letter_cost: float  # nanoseconds to form one matrix that all paths share
    path_entry_cost: float  # nanoseconds for each of the d² entries of a matrix that NumPy forms for one path

    def row_entries(self, dim: int) -> int:
        """Return roughly how many entries are stored for each row of a matrix with `dim` rows."""

    def stack(self, matrices: Matrices) -> Stack:
        """Make a stack from a list of arrays and SciPy matrices, or from one array (..., d, d)."""

    def from_blocks(self, blocks: "Blocks", lead: tuple[int, ...]) -> Stack: ...

    def zero(self, rows: int) -> Stack: ...

    def bordered(self, stack: OwnStack, columns: np.ndarray) -> Stack:
        """Return each matrix with one of `columns`, of shape (..., d), on its right, and a row of zeros below."""

    def gathered(self, stacks: list[OwnStack]) -> Members: ...

    def dense(self, stack: OwnStack) -> np.ndarray: ...

    def n_bytes(self, stack: OwnStack) -> int: ...

    def stretches(self, members: Any, x0: np.ndarray) -> np.ndarray:
        """Return the mean square by which each member stretches a typical state of norm 1."""


def squared(stack: Stack) -> Stack:
    """Return the square of each matrix. Many small ones go to einsum, since matmul would call BLAS for each."""
    if isinstance(stack, np.ndarray) and stack.ndim > 3:
        is_strided = stack.strides[-1] > stack.itemsize
        if is_strided and stack.shape[-1] ** 2 <= FEW_ENTRIES:
            return np.einsum("...ij,...jk->...ik", stack, stack)
    return stack @ stack


class DenseAlgebra:
    fills_in, has_dear_steps, small_dim, lane_dim = False, False, 128, LARGEST_DIM
    letter_cost, path_entry_cost = cost_table.DENSE_LETTER, cost_table.PATH_COEFFICIENT_ENTRY

    def row_entries(self, dim: int) -> int:
        return dim

    def stack(self, matrices: Matrices) -> np.ndarray:
        return (
            np.array([m.toarray() if is_scipy(m) else m for m in matrices]) if isinstance(matrices, list) else matrices
        )

    def from_blocks(self, blocks: "Blocks", lead: tuple[int, ...]) -> np.ndarray:
        return blocks.toarray().reshape(*lead, blocks.dim, blocks.dim)

    def zero(self, rows: int) -> np.ndarray:
        return np.zeros((1, rows, rows))

    def bordered(self, stack: np.ndarray, columns: np.ndarray) -> np.ndarray:
        dim, lead = stack.shape[-1] + 1, np.broadcast_shapes(stack.shape[:-2], columns.shape[:-1])
        whole = np.zeros((*lead, dim, dim), np.result_type(stack, columns))
        whole[..., :-1, :-1], whole[..., :-1, -1] = stack, columns
        return whole

    def gathered(self, stacks: list[np.ndarray]) -> np.ndarray:
        return np.array(np.broadcast_arrays(*stacks))

    def dense(self, stack: np.ndarray) -> np.ndarray:
        return stack

    def n_bytes(self, stack: np.ndarray) -> int:
        return stack.nbytes

    def stretches(self, members: np.ndarray, x0: np.ndarray) -> np.ndarray:
        flat = members.reshape(len(members), -1)
        return np.vecdot(flat, flat).real * members.shape[-1] / flat.shape[1]


DENSE = DenseAlgebra()
