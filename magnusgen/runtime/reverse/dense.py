"""The adjoint of a dense factor in NumPy. This is the twin of the kernel part `dense/adjoint.py`."""

import math
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from ..base.exponential import MatrixExponential, exponential, exponential_action, taylor_terms
from ..jit.launch import most_terms

LARGEST_NORM = 4.0  # of a Y whose series is summed as it is; the terms of a larger one would cancel


class DenseFactor(NamedTuple):
    """A `ReversibleFactor` with dense terms, in which every entry of Y may move."""

    matrices: np.ndarray  # (term, d, d)
    slopes: np.ndarray | None  # (perturbation, term, d, d), as `DenseTerms` has them
    is_exponential: bool

    def applied(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        y = np.tensordot(weights, self.matrices, 1)
        if not self.is_exponential:
            return y @ x
        acted = exponential_action(y, x.astype(np.result_type(x, y)), most_terms(y.dtype))
        return exponential(y) @ x if acted is None else acted

    def pulled(self, weights: np.ndarray, x: np.ndarray, adjoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = np.tensordot(weights, self.matrices, 1)
        before, entries = pull_exponential(y, x, adjoint) if self.is_exponential else (y.mT @ adjoint, adjoint @ x.mT)
        return before, entries.reshape(len(x), -1)

    def chained(self, sums: np.ndarray) -> np.ndarray:
        if self.slopes is None:
            return sums.reshape(len(sums), -1).view(float)
        return (sums.reshape(len(sums), -1) @ self.slopes.reshape(len(self.slopes), self.matrices.size).T).real


def pull_exponential(y: np.ndarray, x: np.ndarray, adjoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(y)ᵀ μ, and the derivative G of μᵀ exp(y) x in the entries of y, for stacks of y, x and adjoints μ.

    G = ∫ exp(s yᵀ) μ xᵀ exp((1 − s) yᵀ) ds over [0, 1], which is summed with the Taylor series of the exponential. A
    large y is halved first, and each doubling then takes G to the mean of G E and E G, where E = exp(yᵀ).
    """
    norms = np.maximum(abs(y).sum(axis=1), abs(y).sum(axis=2)).max(axis=1)
    norm = float(norms[np.isfinite(norms)].max(initial=0))
    halvings = math.frexp(norm)[1] if norm > LARGEST_NORM else 0
    y, norm = y * 0.5**halvings, norm * 0.5**halvings
    degree = next(k for k in count(1) if norm**k <= np.finfo(float).eps / 2 * math.factorial(k))
    right, left, before = list(islice(taylor_terms(y, x), degree)), list[np.ndarray](), adjoint
    for k in range(degree, 0, -1):
        left.insert(0, before / k)
        before = adjoint + y.mT @ left[0]
    entries = np.concatenate(left, axis=2) @ np.concatenate(right, axis=2).mT
    if not halvings:
        return before, entries
    flow = MatrixExponential.of(y.mT)
    for _ in range(halvings):
        entries, flow = (entries @ flow.matrix + flow.matrix @ entries) / 2, flow.squared()
    return flow.matrix @ adjoint, entries
