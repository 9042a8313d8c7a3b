"""The two forms of an operator's values at some times and on some paths: dense stacks, and sums of fixed matrices."""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..runtime.equations.coefficients import is_scipy

Matrix: TypeAlias = Any  # one array (d, d), or one of SciPy's untyped sparse matrices
Matrices: TypeAlias = Any  # an array (times or 1, d, d), perhaps with paths in front, or a `Combination` like one
Word: TypeAlias = tuple[tuple[Hashable, bool], ...]  # letters, each with whether it is taken as its adjoint

SKEW = 1e-9  # of the largest entry, by which a matrix may differ from its adjoint and count as Hermitian
MOST_DENSE_WEIGHTS = 1 << 14  # terms times places, up to which a dense product sums a `Combination`
ONE = np.ones((1, 1, 1))


@dataclass(frozen=True)
class Combination:
    """A sum of fixed matrices times factors of the shape (..., 1, 1), which behaves like a stack of matrices.

    A product takes the time of its factors alone, however many times and paths they are for, and keeps sparse matrices
    sparse. Each term stands under the word of which its matrix is the product, so that like terms merge.
    A letter may have a scale (paths, 1, 1, 1) that is the same at all times, and then costs no work for each path.
    """

    terms: Mapping[Word, tuple[np.ndarray, Matrix]]
    scales: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Matrix, factor: np.ndarray = ONE, letter: Hashable = None) -> "Combination":
        """`letter` must be the same for the same matrix. By default it is a new one."""
        return cls({((letter or object(), False),): (factor, matrix)})

    @property
    def shape(self) -> tuple[int, ...]:
        factors, matrices = zip(*self.terms.values())
        return (*np.broadcast_shapes(*(f.shape[:-2] for f in (*factors, *self.scales.values()))), *matrices[0].shape)

    def scale(self, word: Word) -> np.ndarray:
        """Return the product of the scales of a word's letters."""
        own = ((self.scales[letter], is_adjoint) for letter, is_adjoint in word if letter in self.scales)
        return reduce(operator.mul, (scale.conj() if is_adjoint else scale for scale, is_adjoint in own), ONE)

    def __add__(self, other: Matrices) -> Matrices:
        if not isinstance(other, Combination):
            return dense(self) + other
        return self._merged(other, chain(self.terms.items(), other.terms.items()))

    def __mul__(self, factor: complex | np.ndarray) -> "Combination":
        return replace(self, terms={word: (own * factor, matrix) for word, (own, matrix) in self.terms.items()})

    def __matmul__(self, other: Matrices) -> Matrices:
        if not isinstance(other, Combination):
            return dense(self) @ other
        pairs = ((left, right) for left in self.terms.items() for right in other.terms.items())
        return self._merged(other, ((u + v, (f * g, a @ b)) for (u, (f, a)), (v, (g, b)) in pairs))

    def _merged(self, other: "Combination", terms: Iterable[tuple[Word, tuple[np.ndarray, Matrix]]]) -> "Combination":
        found: dict[Word, tuple[np.ndarray, Matrix]] = {}
        for word, (factor, matrix) in terms:
            found[word] = found[word][0] + factor if word in found else factor, matrix
        return Combination(found, {**self.scales, **other.scales})

    def __sub__(self, other: Matrices) -> Matrices:
        return self + other * -1

    def __rsub__(self, other: np.ndarray) -> np.ndarray:
        return other - dense(self)

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        return other @ dense(self)

    __radd__, __rmul__ = __add__, __mul__


class Entries(NamedTuple):
    """The places at which some matrix of a stack is not zero, in the order of the rows, and the values there."""

    down: np.ndarray
    across: np.ndarray
    values: np.ndarray  # (..., places)


def summands(stack: Matrices) -> list[Matrices]:
    """Return the terms of a `Combination`, each by itself. A dense stack is its own only term."""
    return [replace(stack, terms=dict([t])) for t in stack.terms.items()] if isinstance(stack, Combination) else [stack]


def entries(stack: Matrices) -> Entries:
    if not isinstance(stack, Combination):
        down, across = stack.any(axis=tuple(range(stack.ndim - 2))).nonzero()
        return Entries(down, across, stack[..., down, across])
    *lead, _, dim = stack.shape
    factors, matrices = zip(*stack.terms.values())
    listed = [_listed(matrix) for matrix in matrices]
    places, where = np.unique(np.concatenate([places for places, _ in listed]), return_inverse=True)
    scales, weights = (
        [stack.scale(word) for word in stack.terms],
        _weights([own for _, own in listed], where, len(places)),
    )
    if stack.scales and not is_scipy(weights) and all(factor.ndim == 3 for factor in factors):
        by_time = _side_by_side(factors, lead[1:]).T[:, :, None] * weights[:, None]
        values = _side_by_side(scales, [lead[0], 1])[:, 0] @ by_time.reshape(len(listed), -1)
    else:
        rows = _side_by_side(list(map(operator.mul, factors, scales)), lead).reshape(-1, len(listed))
        values = rows @ weights
    return Entries(*np.divmod(places, dim), values.reshape(*lead, len(places)))


def _weights(values: list[np.ndarray], places: np.ndarray, n_places: int) -> Matrix:
    """Return a matrix with a row for each array of values, which go to these places in turn."""
    numbers, rows = np.hstack(values, dtype=complex), np.repeat(range(len(values)), [len(own) for own in values])
    if len(values) * n_places > MOST_DENSE_WEIGHTS:
        from scipy.sparse import csr_array

        return csr_array((numbers, (rows, places)), shape=(len(values), n_places))
    weights = np.zeros((len(values), n_places), complex)
    weights[rows, places] = numbers
    return weights


def _side_by_side(factors: Sequence[np.ndarray], lead: Sequence[int]) -> np.ndarray:
    return np.stack([np.broadcast_to(factor[..., 0, 0], lead) for factor in factors], axis=-1, dtype=complex)


def _listed(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat places of a matrix's entries that are not zero, and their values."""
    if not is_scipy(matrix):
        return (places := np.flatnonzero(matrix)), matrix.ravel()[places]
    listed = matrix.tocoo()
    return listed.row.astype(np.int64) * matrix.shape[1] + listed.col, listed.data


def dense(stack: Matrices) -> np.ndarray:
    if not isinstance(stack, Combination):
        return stack
    if len(stack.terms) == 1:
        ((word, (factor, matrix)),) = stack.terms.items()
        return factor * stack.scale(word) * (matrix.toarray() if is_scipy(matrix) else matrix)
    found, (down, across, values) = np.zeros(stack.shape, complex), entries(stack)
    found[..., down, across] = values
    return found


def dagger(stack: Matrices) -> Matrices:
    if not isinstance(stack, Combination):
        return stack.conj().mT
    terms = {tuple((a, not b) for a, b in word[::-1]): (f.conj(), m.conj().T) for word, (f, m) in stack.terms.items()}
    return replace(stack, terms=terms)


def largest_entry(stack: Matrices) -> float:
    return float(abs(entries(stack).values if isinstance(stack, Combination) else stack).max(initial=0))


def skewness(stack: Matrices) -> float:
    """Return the largest entry of A − A†, as a share of the largest entry of A."""
    if isinstance(stack, Combination):
        factors, matrices = zip(*stack.terms.values())
        is_real = all(map(np.isrealobj, (*factors, *stack.scales.values())))
        if is_real and not any(abs(matrix - matrix.conj().T).max() for matrix in matrices):
            return 0.0
    return largest_entry(stack - dagger(stack)) / (largest_entry(stack) or 1.0)


def norm_bound(stack: Matrices) -> np.ndarray:
    """Return at least the largest sum of magnitudes in a row of each matrix, which bounds its eigenvalues."""
    if not isinstance(stack, Combination):
        return abs(stack).sum(axis=-1).max(axis=-1)
    sizes = (abs(stack.scale(word)).max() * abs(m).sum(axis=-1).max() for word, (_, m) in stack.terms.items())
    return reduce(operator.add, (abs(f[..., 0, 0]) * size for (f, _), size in zip(stack.terms.values(), sizes)))


def dual(value: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return the blocks [[A, 0], [∂A, A]], whose products and exponentials carry their derivatives in the same way."""
    value, slope = np.broadcast_arrays(value, slope)
    return np.block([[value, np.zeros_like(value)], [slope, value]])


def dual_dagger(stack: np.ndarray) -> np.ndarray:
    """Return the adjoint of each of the four blocks, in its own place."""
    *lead, size, _ = stack.shape
    return stack.reshape(*lead, 2, size // 2, 2, size // 2).swapaxes(-1, -3).conj().reshape(stack.shape)
