"""Dense matrix exponentials in NumPy: scaling and squaring forms exp(Y), and a Taylor series applies it to a state.

These are the twins of the kernel parts `squaring` and `row_exponential`. Each entry is accurate even where the rates
lie far apart. Plain scaling and squaring would lose a slow rate, because it leaves 1 + (less than rounding) on the
diagonal. So the gap between each diagonal entry and 1 has a recurrence of its own, for as long as it is small.
"""

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

POWERS = 3  # y, y² and y³ are formed; the Taylor polynomial is Horner's rule in y³ (Paterson and Stockmeyer)
HIGHEST_DEGREE = 18  # the Taylor polynomial of this degree is exact to rounding for a norm of 1
ROOM = POWERS + 1 + HIGHEST_DEGREE // POWERS  # the scratch matrices that one exponential needs
LARGEST_GAP = 0.5  # a diagonal entry farther from 1 is taken from the plain product
MANY_2X2 = 512  # from so many 2×2 matrices on, a pass for each entry beats a call of BLAS for each matrix
MOST_CANCELLED = 30  # the factor by which the terms of a series on a state may exceed their sum


class MatrixExponential(NamedTuple):
    """A stack of exponentials that can be squared further, for callers that need exp(y), exp(2y), exp(4y) in turn."""

    matrix: np.ndarray  # (n, d, d)
    gaps: np.ndarray  # (n, d): the diagonal less 1, which holds what 1 + h·rate rounds away; valid below LARGEST_GAP

    @classmethod
    def of(cls, y: np.ndarray, room: np.ndarray | None = None) -> "MatrixExponential":
        """Return exp(y) by scaling and squaring, with the leading axes of y flattened into one."""
        with np.errstate(all="ignore"):
            result, spare, gaps, squarings = _root(y, room)
            for k in range(squarings.max(initial=0)):
                result, spare = _square(result, result, spare, gaps, k < squarings), result
        return cls(result, gaps)

    def squared(self) -> "MatrixExponential":
        """Return exp(2y). This record is not written to, so threads may share it."""
        matrix, gaps = self.matrix.copy(), self.gaps.copy()
        return MatrixExponential(_square(matrix, matrix, np.empty_like(matrix), gaps), gaps)


def exponential(y: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
    """Return exp(y) for floats of shape (..., d, d). A matrix that is not finite, or overflows, spoils no other.

    `room` is optional scratch memory with ROOM times as many numbers as y, and the result is a view of it. It is worth
    passing in a loop, since fresh memory costs as much as a matrix product.
    """
    return MatrixExponential.of(y, room).matrix.reshape(y.shape)


def scaled_exponential(y: np.ndarray, room: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(y) even past the range of the dtype, as a matrix m and powers p of shape (..., d).

    Column j of the exponential is column j of m times 2^p[j]. One power for all columns would not do, since a state may
    lie where the largest columns have no effect.
    """
    with np.errstate(all="ignore"):
        result, spare, gaps, squarings = _root(y, room)
        powers = np.zeros(gaps.shape)
        for k in range(squarings.max(initial=0)):
            right, levels = take_powers(result, powers, axis=1)
            gaps[(powers != 0) | (levels != 0)] = 1
            result, spare = _square(result, right, spare, gaps, k < squarings), result
            powers += levels * (k < squarings)[:, None]
    return result.reshape(y.shape), powers.reshape(y.shape[:-1])


def exponential_action(y: np.ndarray, x: np.ndarray, most_terms: int) -> np.ndarray | None:
    """Return exp(y) x by a Taylor series, for y of shape (n, d, d) and x of shape (n, d, columns).

    The series ends as the kernel's `act_on_row` does: when ‖y‖ᵏ/k! is below rounding, or when each entry of a term is
    below an eighth of a rounding of that entry's largest term. The result is None if that takes more than
    `most_terms`, or if the terms cancel. The caller should then form the exponential.
    """
    eps, norm = np.finfo(x.dtype).eps, float(abs(y).sum(axis=1).max())
    total, peaks, bound = x.copy(), abs(x), norm
    for k, term in enumerate(islice(taylor_terms(y, x), 1, most_terms + 1), 1):
        total += term
        sizes, bound = abs(term), bound * norm / (k + 1)
        np.maximum(peaks, sizes, out=peaks)
        if bound <= float(eps) / 2 or (sizes / (eps / 8) <= peaks).all():
            return total if (peaks.sum(axis=1) - MOST_CANCELLED * abs(total).sum(axis=1) <= 0).all() else None
    return None


def taylor_terms(y: np.ndarray, x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the terms yᵏ x / k! of exp(y) x without end, from k = 0."""
    for k in count(1):
        yield x
        x = y @ x
        x *= 1 / k


def halvings(y: np.ndarray) -> int:
    """Return how often a stack of matrices must be halved for the ∞-norm of each to fall below 1."""
    return max(int(np.frexp(abs(y).sum(axis=-1).max())[1]), 0)


def take_powers(x: np.ndarray, powers: np.ndarray, axis: int | tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Multiply row i of each x by 2^powers[i] without leaving the range of the dtype.

    Returns entries, and the power of two by which all entries along `axis` must still be multiplied. That power is 0 as
    long as the entries are far from overflow and underflow.
    """
    real = np.finfo(x.dtype)
    levels = np.where(x == 0, -np.inf, np.frexp(abs(x))[1] + powers[..., None]).max(axis=axis, keepdims=True)
    levels[(abs(levels) < real.maxexp // 8) | np.isinf(levels)] = 0
    shifts = np.clip(powers[..., None] - levels, -2 * real.maxexp, 2 * real.maxexp).astype(np.intc)
    parts = np.ascontiguousarray(x).view(real.dtype).reshape(*x.shape, -1)
    return np.ldexp(parts, shifts[..., None]).view(x.dtype)[..., 0], levels.squeeze(axis)


def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Set `out` to a b and return it, for stacks of shape (n, d, d) that `out` does not overlap."""
    if a.shape[1] != 2 or len(a) < MANY_2X2:
        return np.matmul(a, b, out=out)
    for i, j in np.ndindex(2, 2):
        np.add(a[:, i, 0] * b[:, 0, j], a[:, i, 1] * b[:, 1, j], out=out[:, i, j])
    return out


def _root(y: np.ndarray, room: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return exp(y / 2ˢ) with shape (n, d, d), a spare stack, the diagonal's gaps from 1, and each matrix's s."""
    real, y = np.finfo(y.dtype), y.reshape(-1, *y.shape[-2:])
    room = np.empty(ROOM * y.size, y.dtype) if room is None else room[: ROOM * y.size]
    powers, (spare,), sums = np.split(room.reshape(ROOM, *y.shape), [POWERS, POWERS + 1])
    squarings, norm = _scaled_powers(y, powers)
    # An entry that the first powers leave at zero, as far down a chain, gets all its digits from the later ones.
    degree = _degree(norm, float(real.eps)) if powers[:, 0].any(axis=0).all() else HIGHEST_DEGREE
    inverses = np.array([1 / math.factorial(k) for k in range(1, degree + 1)], real.dtype).reshape(-1, POWERS)
    sums = sums[: len(inverses)]
    np.matmul(inverses, powers.reshape(POWERS, -1).view(real.dtype), out=sums.reshape(len(sums), -1).view(real.dtype))
    for k in range(len(sums) - 1, 0, -1):
        sums[k - 1] += _product(sums[k], powers[-1], spare)
    gaps = _diagonal(sums[0]).copy()
    _diagonal(sums[0])[:] = gaps + 1
    return sums[0], spare, gaps, squarings


def _degree(norm: float, rounding: float) -> int:
    """Return the lowest degree of the Taylor polynomial whose next term is below rounding."""
    lower = range(POWERS, HIGHEST_DEGREE, POWERS)
    return next((m for m in lower if norm ** (m + 1) <= rounding / 2 * math.factorial(m + 1)), HIGHEST_DEGREE)


def _scaled_powers(y: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, float]:
    """Halve each y until it is small, and set `powers` to its first three powers.

    Returns the number of halvings of each matrix, and a bound on ‖yᵏ‖^(1/k) for the halved ones.
    """
    real, done = np.finfo(y.dtype), np.zeros(len(y), int)
    flat = powers.reshape(POWERS, len(y), -1).view(real.dtype)
    powers[0] = y
    for attempt in range(2):
        _product(powers[0], powers[0], powers[1])
        _product(powers[1], powers[0], powers[2])
        squares = np.vecdot(flat[1:], flat[1:])
        bounds = np.sqrt(np.maximum(np.sqrt(squares[0]), np.cbrt(squares[1])))
        if attempt or np.isfinite(bounds).all():
            break
        # Halve y until a sixth power of its norm is within range.
        done = np.maximum(np.frexp(abs(y).max(axis=(1, 2)))[1] + len(y[0]).bit_length() - real.maxexp // 7, 0)
        flat[0] *= np.ldexp(real.dtype.type(1), -done)[:, None]
    bounds[~np.isfinite(bounds)] = 0
    halvings = np.maximum(np.frexp(bounds)[1], 0)
    if halvings.any():
        flat *= np.ldexp(real.dtype.type(1), -halvings * np.arange(1, POWERS + 1)[:, None])[..., None]
    return done + halvings, float(np.ldexp(bounds, -halvings).max())


def _square(
    r: np.ndarray, right: np.ndarray, out: np.ndarray, gaps: np.ndarray, is_active: np.ndarray | None = None
) -> np.ndarray:
    """Set `out` to r @ right for the active matrices and to r for the others, and update `gaps` in place.

    `right` is r itself, or r with its rows scaled. The diagonal of r is written to, and then restored.
    """
    _product(r, right, out)
    if (is_near := abs(gaps) < LARGEST_GAP).any():
        diagonal = _diagonal(r)
        former, diagonal[:] = diagonal.copy(), 0
        gaps[:] = np.where(is_near, gaps * (gaps + 2) + np.einsum("nik,nki->ni", r, right), 1)
        diagonal[:] = former
        np.copyto(_diagonal(out), gaps + 1, where=abs(gaps) < LARGEST_GAP)
    if is_active is not None:
        out[~is_active] = r[~is_active]
    return out


def _diagonal(stack: np.ndarray) -> np.ndarray:
    """Return a writable view of the diagonals of a contiguous stack (n, d, d)."""
    return stack.reshape(len(stack), -1)[:, :: stack.shape[-1] + 1]
