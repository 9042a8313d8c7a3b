"""The states of some paths in NumPy, with the operations of `codegen.parts.quantum.stages`.

A matrix has the shape (rows, rows), or (rows, rows, paths) if each path has its own. It comes with a norm, which is
negative if the matrix is applied as it is, and else it is a logarithm.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from .splitting import LONGEST_PIECE, Splitting

LONGEST_SERIES = 200  # far more than any series here needs, so that none can run for ever
ROUNDING = float(np.finfo(float).eps)


def product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (
        (matrix @ x.reshape(len(x), -1)).reshape(x.shape) if matrix.ndim == 2 else np.einsum("ijp,jkp->ikp", matrix, x)
    )


def _real_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Re Σ conj(a) b for each path."""
    parts = np.einsum("ijp,ijp->p", *(np.ascontiguousarray(each).view(float) for each in (a, b)))
    return parts[::2] + parts[1::2]


def series(apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, y: np.ndarray | float) -> np.ndarray:
    """Return exp(y A) x for a small A, which `apply` applies, and a number y for each path."""
    total, term, least = x.copy(), x, ROUNDING**2 / 256 * _real_products(x, x)
    for k in range(1, LONGEST_SERIES):
        total += (term := apply(term) * (y / k))
        if k % 2 == 0 and not (_real_products(term, term) > least).any():
            break
    return total


@dataclass
class Ensemble:
    x: np.ndarray  # (rows, 1 or levels, paths); a derivative lies below the state
    logs: np.ndarray  # the log-likelihoods
    levels: int
    is_density: bool

    @classmethod
    def of(cls, rows: np.ndarray, method: Splitting) -> "Ensemble":
        x = np.ascontiguousarray(rows.T, complex).reshape(method.size, -1, len(rows))
        return cls(x, np.zeros(len(rows)), method.operators.dim, method.operators.is_density)

    def rows(self) -> np.ndarray:
        return self.x.reshape(-1, len(self.logs)).T

    @contextmanager
    def part(self, places: np.ndarray | slice) -> Iterator["Ensemble"]:
        """Lend some of the paths, and take them back."""
        yield (
            some := self if isinstance(places, slice) else replace(self, x=self.x[..., places], logs=self.logs[places])
        )
        if some is not self:
            self.x[..., places], self.logs[places] = some.x, some.logs

    def turned(self, x: np.ndarray) -> np.ndarray:
        """Return a ket as it is, and the adjoint of a density matrix, so that a product acts on its other side."""
        return x.reshape(-1, self.levels, *x.shape[1:]).swapaxes(1, 2).conj().reshape(x.shape) if self.is_density else x

    def acted(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return A x, or A x A†."""
        return product(matrix, self.turned(product(matrix, x))) if self.is_density else product(matrix, x)

    def probability(self, x: np.ndarray) -> np.ndarray:
        top = x[: self.levels]
        return np.einsum("iip->p", top).real if self.is_density else _real_products(top, top)

    def expect(self, matrix: np.ndarray) -> np.ndarray:
        if self.is_density:
            return np.einsum("ij,jip->p" if matrix.ndim == 2 else "ijp,jip->p", matrix[: self.levels], self.x).real
        return _real_products(self.x, product(matrix, self.x))

    def normalize(self) -> np.ndarray:
        """Return the probabilities that the states had."""
        found = self.probability(self.x)
        self.x = self.x * (1 / (found if self.is_density else np.sqrt(found)))
        return found

    def settle(self) -> None:
        """Make the states exactly Hermitian and normalised. One that is lost gets a log-likelihood of NaN."""
        self.x = (self.x + self.turned(self.x)) / 2
        self.logs += 0 * self.normalize()

    def _move(self, matrix: np.ndarray, norm: float, y: np.ndarray | float = 1.0) -> np.ndarray | float:
        """Multiply the states from the left. Return the logarithm of the factor that was taken out of each."""
        if norm < 0:
            self.x = product(matrix, self.x)
            return 0.0
        longest = np.max(np.abs(y), where=np.abs(y) < 1e9, initial=0)
        n_pieces, logs = max(1, int(np.ceil(longest * norm / LONGEST_PIECE))), 0.0
        for _ in range(n_pieces):
            self.x = series(lambda x: product(matrix, x), self.x, y / n_pieces)
            if n_pieces > 1:
                sizes = np.sqrt(_real_products(self.x, self.x))
                self.x, logs = self.x / sizes, logs + np.log(sizes)
        return logs

    def evolve(self, matrix: np.ndarray, norm: float) -> None:
        for _ in range(1 + self.is_density):
            self._move(matrix, norm)
            self.x = self.turned(self.x)
        if norm >= 0:
            self.normalize()

    def condition(self, damping: np.ndarray, damping_norm: float, c: np.ndarray, norm: float, y: np.ndarray) -> None:
        """Take a channel's stage with the increments y."""
        for _ in range(1 + self.is_density):
            logs = self._move(damping, damping_norm) + self._move(c, norm, y) + self._move(damping, damping_norm)
            self.x, self.logs = self.turned(self.x), self.logs + logs * (1 if self.is_density else 2)
        self.logs += np.log(self.normalize())

    def lose(self, damping: np.ndarray, norm: float, losses: list[np.ndarray]) -> None:
        """Take the stage of the losses. The trace, which only the step's error changes, is restored with its slope."""
        slope = self.probability(self.x[self.levels :]) if len(self.x) > self.levels else None
        self.evolve(damping, norm)
        self.x = series(lambda x: sum((self.acted(loss, x) for loss in losses), 0 * x), self.x, 1.0)
        self.evolve(damping, norm)
        self.normalize()
        if slope is not None:
            self.x[self.levels :] -= self.x[: self.levels] * (self.probability(self.x[self.levels :]) - slope)
