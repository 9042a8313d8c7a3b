"""The backward engine that compiles nothing: for large and sparse matrices, and for small jobs."""

from typing import NamedTuple, Protocol

import numpy as np

from ..base import threads
from ..noise.sources import Drawn
from ..schemes.step import Step
from .dense import DenseFactor
from .terms import DenseTerms, StepTerms
from .work import BackwardWork


class ReversibleFactor(Protocol):
    """One factor of a step, x ← exp(Y) x or x ← Y x, where Y is a sum of terms with each path's `weights`.

    States and adjoints have the shape (paths, d, columns).
    """

    def applied(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the states after the factor."""

    def pulled(self, weights: np.ndarray, x: np.ndarray, adjoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the adjoints before the factor, and the derivatives (paths, entries) in the entries of Y that move."""

    def chained(self, sums: np.ndarray) -> np.ndarray:
        """Return the derivatives (paths, perturbations), from those in the entries of each term."""


class LibraryTables(NamedTuple):
    factors: list[list[ReversibleFactor]]  # for each row
    rows: list[int]  # for each step
    places: np.ndarray


class LibraryBackward:
    """Takes steps back in NumPy and SciPy. Each output of a path counts as a path of its own."""

    grain, is_fused = 1, False

    def __init__(self, step: Step) -> None:
        self.step = step
        self.cuts = [slice(factor.terms.start, factor.terms.stop) for factor in step.factors]

    def share(self, terms: StepTerms) -> LibraryTables:
        each, factors = list(zip(self.cuts, self.step.factors)), list[list[ReversibleFactor]]()
        if isinstance(terms.terms, DenseTerms):
            matrices, slopes = terms.terms
            for row in range(len(matrices)):
                own = ((matrices[row, cut], None if slopes is None else slopes[row, :, cut], f) for cut, f in each)
                factors.append([DenseFactor(m, s, factor.is_exponential) for m, s, factor in own])
        else:
            from .sparse import SparseFactor

            factors += ([SparseFactor(row[cut], terms.places.shape[1]) for cut in self.cuts] for row in terms.terms)
        return LibraryTables(factors, terms.rows.tolist(), terms.places)

    def advance(self, work: BackwardWork, tables: LibraryTables) -> None:
        """The derivatives in the terms are summed over steps that share a row, and only then meet the perturbations."""
        xi, sums = gaussians_of(work, self.step), dict[int, np.ndarray]()
        gradients = work.gradients.reshape(-1, work.gradients.shape[2])
        for k in reversed(range(len(work.slots))):
            threads.checkpoint()
            row, weights = tables.rows[k], self.step.weigh(xi[:, :, k]).repeat(work.adjoints.shape[1], axis=0)
            with np.errstate(all="ignore"):
                for f, entries in enumerate(self._step_back(work, k, tables.factors[row], weights)):
                    sums[f] = sums.get(f, 0) + weights[:, self.cuts[f], None] * entries[:, None]
                if k == 0 or tables.rows[k - 1] != row:
                    found = np.sum([factor.chained(sums.pop(f)) for f, factor in enumerate(tables.factors[row])], 0)
                    gradients[:, tables.places[row]] += found if len(gradients) > 1 else found.sum(axis=0)

    def _step_back(
        self, work: BackwardWork, k: int, factors: list[ReversibleFactor], weights: np.ndarray
    ) -> list[np.ndarray]:
        """Take the adjoints back through step k, and return the derivatives in the Y of each factor."""
        x, adjoint = step_ends(work, k)
        states, found = [x], list[np.ndarray]()
        for factor, cut in zip(factors[:-1], self.cuts):
            states.append(factor.applied(weights[:, cut], states[-1]))
        for factor, cut in zip(factors[::-1], self.cuts[::-1]):
            adjoint[:], entries = factor.pulled(weights[:, cut], states.pop(), adjoint)
            found.insert(0, entries)
        return found


def gaussians_of(work: BackwardWork, step: Step) -> np.ndarray:
    if isinstance(work.noise, Drawn):
        return Drawn(work.noise.key, step.channels).gaussians(work.paths, work.intervals, step.modes)
    return work.noise


def step_ends(work: BackwardWork, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the states before step k, and a view of the adjoints after it, to which any cotangent there is added."""
    n_kept, shape = work.states.shape[2], (-1, *work.x0.shape)
    if work.slots[k] >= 0:
        work.adjoints[..., :n_kept] += work.cotangents[:, :, work.slots[k]]
    x = np.empty_like(work.adjoints)
    x[..., :n_kept], x[..., n_kept:] = work.states[:, None, work.first_slot + k], work.x0.ravel()[n_kept:]
    return x.reshape(shape), work.adjoints.reshape(shape)
