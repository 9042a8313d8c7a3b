"""An equation made ready for one run: homogeneous, driven by independent noises, and evaluated on demand."""

import operator
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..base.limits import MAX_DENSE
from ..jit.bridge import codegen
from . import coefficients
from .algebra import DENSE, Algebra, Members, Stack
from .coefficients import Sampled, SparseFormula, is_function, is_scipy, read_returned
from .equation import LinearSDE
from .evaluation import Evaluator


class Values(NamedTuple):
    """Coefficients at some times.

    The Stratonovich drift is the sum of the first three. The expansion counts each of them in its own way.
    """

    drift: Stack
    tilt: Stack  # −½ Σ dA_j dW_j / dt
    correction: Stack  # −½ Σ A_j²
    diffusion: list[Stack]

    @property
    def letters(self) -> list[Stack]:
        return [self.drift + self.tilt + self.correction, *self.diffusion]


class Model:
    """`sde` from time `start`. Offsets become a last column, which acts on a last component that stays `unit`."""

    def __init__(self, sde: LinearSDE, start: float, columns: int | None, first_path: int = 0) -> None:
        self.sde, self.start = sde, start
        self.n_noises, self.rows, self.offsets = sde.n_noises, sde.dim_at(start), sde.offsets()
        self.has_offsets = any(offset is not None for offset in self.offsets)
        self.dim = self.rows + self.has_offsets
        self.unit = 1.0  # may be set before any coefficient is evaluated
        self.cholesky = None if sde.correlation is None else _cholesky(sde.correlation)

        named = sde.named_coefficients()
        self.given = [c for _, c in named]
        self._first = [read_returned(name, start, c(start), self.rows) if is_function(c) else c for name, c in named]
        self.n_functions = sum(map(is_function, self.given))
        self.sampled = [c for c in self.given if isinstance(c, Sampled)]
        self.n_paths = next((c.n_paths for c in self.sampled if c.n_paths), None)
        self.in_noise = any(coefficients.last_noise(name, c) for name, c in named)
        self.varies = [_varies(c) for c in self.given]
        self.is_pathwise = self.in_noise or self.n_paths is not None
        self.is_constant = not any(self.varies) and not self.sampled

        self.has_sparse = any(is_scipy(c) or isinstance(c, SparseFormula) for c in self._first)
        self.algebra = _algebra(self.has_sparse, self.rows, columns or self.rows)
        self.evaluator = Evaluator(named, self.rows, self.algebra, first_path)
        self.known_members: Members = []  # commutators of the constant coefficients, once formed

    @property
    def mixing(self) -> np.ndarray:
        """The L of W = L Z, also where the noises are independent and `cholesky` is None."""
        return np.eye(self.n_noises) if self.cholesky is None else self.cholesky

    def fitting_unit(self, span: float, dtype: np.dtype) -> float:
        """A power of two within reach of what the offsets add to a sparse equation's state.

        The Chebyshev series is chosen and ended by norms. A unit far above the state would end it early, and offsets
        far above the unit would cut it into many pieces.
        """
        if not (self.has_offsets and self.algebra.fills_in):
            return 1.0
        with np.errstate(over="ignore"):
            added = max(abs(b).sum() * span ** (0.5 if k else 1) for k, b in enumerate(self.offsets) if b is not None)
        real = np.finfo(dtype)
        return 2.0 ** round(np.log2(np.clip(np.clip(1, added / 64, added), real.tiny**0.8, real.max**0.8)))

    @cached_property
    def is_complex(self) -> bool:
        return any(map(_is_complex, (*self._first, *self.offsets)))

    @cached_property
    def slopes(self) -> list[Any] | None:
        """For each noise, the entries of dA_j dW_j / dt. None where A_j may jump with W."""
        rho = np.eye(self.n_noises) if self.sde.correlation is None else self.sde.correlation
        entries = map(coefficients.expressions, self.given[1:])
        found = [codegen("formulas").slopes(f, tuple(row.tolist())) for f, row in zip(entries, rho)]
        return None if None in found else found

    @property
    def is_frozen(self) -> bool:
        """Whether coefficients must be taken at the start of each step, as the Itô integral's definition has it."""
        return self.in_noise and self.sde.calculus == "ito" and self.slopes is None

    @cached_property
    def jumps(self) -> np.ndarray:
        """The times at which a `Sampled` changes."""
        return np.unique(np.concatenate([_changes(c) for c in self.sampled])) if self.sampled else np.empty(0)

    @cached_property
    def constant(self) -> Values:
        return self.at(np.array([self.start]))

    def at(self, t: np.ndarray, z: np.ndarray | None = None, paths: range = range(0)) -> Values:
        """The coefficients at the times `t`. `z`, of shape (paths, times, noises), holds the independent motions."""
        w = z if z is None or self.cholesky is None else z @ self.cholesky.T
        evaluator = self.evaluator
        drift, *diffusion = (self._bordered(evaluator.value(k, t, w, paths), b) for k, b in enumerate(self.offsets))
        if self.cholesky is not None:
            diffusion = [_sum(a * c for a, c in zip(diffusion, column)) for column in self.cholesky.T]
        tilt = self._bordered(evaluator.zero, None)
        if self.sde.calculus == "stratonovich" or not diffusion:
            return Values(drift, tilt, tilt, diffusion)
        if self.in_noise:
            for k, entries in enumerate(self.slopes or (), 1):
                if any(entry != 0 for entry in entries):
                    tilt = tilt - self._bordered(evaluator.formula(k, entries, t, w), None) * 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            return Values(drift, tilt, _sum(a @ a for a in diffusion) * -0.5, diffusion)

    def _bordered(self, value: Stack, column: np.ndarray | None) -> Stack:
        if not self.has_offsets:
            return value
        return self.algebra.bordered(value, np.zeros(self.rows) if column is None else column / self.unit)


def _algebra(has_sparse: bool, rows: int, columns: int) -> Algebra:
    """A state nearly as wide as it is tall is a dense matrix already."""
    if has_sparse and 4 * columns < rows:
        from .sparse_algebra import SPARSE

        return SPARSE
    if rows > MAX_DENSE:
        raise ValueError(
            f"dense matrices are limited to d = {MAX_DENSE}, got d = {rows}; give sparse coefficients and a vector x0"
        )
    return DENSE


def _sum(terms: Iterable[Stack]) -> Stack:
    return reduce(operator.add, terms)


def _varies(c: Any) -> bool:
    """Whether it changes within a step. A `Sampled` does not, since steps land on its jumps."""
    entries = coefficients.expressions(c)
    return codegen("formulas").has_time(entries) if entries else is_function(c)


def _changes(c: Sampled) -> np.ndarray:
    """The times at which it changes on any path."""
    differs = np.zeros(len(c.t) - 1, bool)
    for path in c.values.reshape(-1, len(c.t), c.values.shape[-1] ** 2):
        differs |= (path[1:] != path[:-1]).any(axis=1)
        if differs.all():
            break
    return c.t[1:][differs]


def _is_complex(c: Any) -> bool:
    if entries := coefficients.expressions(c):
        matrices = [matrix for _, matrix in c.terms] if isinstance(c, SparseFormula) else []
        return codegen("formulas").has_imaginary(entries) or any(map(_is_complex, matrices))
    return c is not None and (c.values if isinstance(c, Sampled) else c).dtype.kind == "c"


def _cholesky(rho: np.ndarray) -> np.ndarray:
    """The lower factor, also of a singular matrix, which NumPy's refuses."""
    factor = np.zeros_like(rho)
    for j in range(len(rho)):
        rest = rho[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > 1e-14:
            factor[j:, j] = rest / np.sqrt(rest[0])
    return factor
