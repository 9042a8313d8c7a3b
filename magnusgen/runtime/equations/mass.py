"""The mass matrix M of M dX = K X dt + C X dW. It is factored once, and never inverted if it is large and sparse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import checks
from ..base.gershgorin import rough_vector
from . import coefficients, offsets
from .coefficients import Bound, Coefficient, SparseFormula
from .samples import PerPath, Sampled

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_DIVIDED = 128  # rows, up to which the coefficients are divided by M at once, so that all dense methods serve
WORST_CONDITION = 1e13  # of M with its rows and columns scaled, past which solving with it keeps no digit for sure

Solver = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Mass:
    """A constant, invertible matrix with its LU factors."""

    matrix: "csr_array"

    def __getstate__(self) -> dict[str, object]:
        """Another process factors the matrix for itself."""
        return {"matrix": self.matrix}

    @cached_property
    def solve(self) -> Solver:
        """The function that returns M⁻¹ times some columns."""
        from ..jit.factors import SparseFactors  # it loads Numba, which deriving does not need

        return SparseFactors(self.matrix)

    @property
    def is_diagonal(self) -> bool:
        return self.matrix.nnz == np.count_nonzero(self.matrix.diagonal())

    def doubled(self) -> "Mass":
        """Return the mass of a state and its derivative, one above the other."""
        from scipy import sparse

        return Mass(sparse.csr_array(sparse.block_diag([self.matrix] * 2)))

    def divided(self, name: str, c: Any, is_offset: bool) -> Coefficient:
        """Return M⁻¹ times a coefficient or an offset, in the same form."""
        if c is None:
            return None
        if isinstance(c, Sampled):
            columns = np.moveaxis(c.values, -2, 0)
            return c.with_values(
                np.moveaxis(self.solve(columns.reshape(len(columns), -1)).reshape(columns.shape), 0, -2)
            )
        if isinstance(c, Bound) or (isinstance(c, SparseFormula) and c.axes):
            raise TypeError(
                f"mass cannot be combined with {name} of an equation from mg.discretize or with bound values"
            )
        if isinstance(c, SparseFormula):
            return SparseFormula(tuple((factor, self.divided(name, matrix, False)) for factor, matrix in c.terms))
        if coefficients.is_symbolic(c):
            return type(c)(self.solve(np.eye(c.shape[0])).tolist()) * c
        if callable(c):
            return _DividedFunction(self, name, c, is_offset)
        if not coefficients.is_scipy(c):
            return self.solve(c)
        return type(c)(c.multiply(1 / self.matrix.diagonal()[:, None]) if self.is_diagonal else self.solve(c.toarray()))


@dataclass(frozen=True)
class _DividedFunction:
    """M⁻¹ times a function of time. Unlike a closure, it can go to an executor."""

    mass: Mass
    name: str
    function: Callable[[float], Any]
    is_offset: bool

    def __call__(self, t: float) -> Coefficient:
        rows, read = self.mass.matrix.shape[0], offsets if self.is_offset else coefficients
        value = self.mass.divided(self.name, read.read_returned(self.name, t, self.function(t), rows), self.is_offset)
        return np.ravel(np.asarray(value)) if self.is_offset else value


def read_mass(value: object) -> Mass:
    """Check a user's mass matrix, and factor it."""
    from scipy import sparse

    changes = isinstance(value, Sampled | PerPath) or coefficients.is_function(value)
    matrix: Any = None if changes else coefficients.read("mass", value)
    if changes or isinstance(matrix, SparseFormula) or getattr(matrix, "free_symbols", None):
        raise TypeError(f"mass must be a constant matrix of numbers, dense or sparse, got {checks.show(value)}")
    mass = Mass(sparse.csr_array(checks.array("mass", matrix.tolist()) if coefficients.is_symbolic(matrix) else matrix))
    if not _condition(mass) < WORST_CONDITION:
        raise ValueError(
            "mass is singular, or too nearly so for floating point; it must be invertible, so remove the unknowns that "
            "constraints or Dirichlet walls fix, with their rows and columns"
        )
    return mass


def _condition(mass: Mass) -> float:
    """Estimate the condition number by inverse iteration, with each row and column scaled to the size 1."""
    sizes = abs(mass.matrix)
    if not (rows := sizes.max(axis=1).toarray().ravel()).all():
        return np.inf
    columns, probe, growth = (
        sizes.multiply(1 / rows[:, None]).max(axis=0).toarray().ravel(),
        rough_vector(len(rows)),
        1.0,
    )
    try:
        for _ in range(3):
            probe = columns * mass.solve(rows * probe / growth)
            growth = float(abs(probe).max())
    except RuntimeError:  # SciPy has met a pivot that is exactly zero
        return np.inf
    return growth


def stays_apart(mass: Mass, given: object, matrices: Sequence[Coefficient]) -> bool:
    """Return whether the steps must solve with M, since dividing by it would fill in large sparse matrices."""
    is_dense = any(isinstance(c, np.ndarray | Sampled) or coefficients.is_symbolic(c) for c in matrices)
    return coefficients.is_scipy(given) and mass.matrix.shape[0] > MOST_DIVIDED and not (mass.is_diagonal or is_dense)
