"""An equation made ready for one run: homogeneous, driven by independent noises, and evaluated on demand."""

import hashlib
import operator
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import cast

import numpy as np

from ..base.limits import MAX_DENSE
from ..jit.bridge import codegen
from . import coefficients, offsets
from .algebra import DENSE, Algebra, Members, Stack, squared
from .coefficients import Bound, Coefficient, Expression, SparseFormula, is_function, is_scipy
from .equation import LinearSDE
from .evaluation import Evaluator
from .field_noise import lower_factor
from .samples import PerPath, Sampled, Value, is_complex

OFFSET_PROBES = np.array([0.13, 0.47, 0.89])  # shares of the span at which the size of an offset is read


@dataclass(frozen=True, eq=False)
class Values:
    """Coefficients at some times.

    The Stratonovich drift is the sum of the first three. The expansion counts each of them in its own way.
    """

    drift: Stack
    ito_correction: Stack  # −½ Σ dA_j dW_j / dt
    square_correction: Stack  # −½ Σ A_j²
    diffusion: list[Stack]

    @cached_property
    def _whole_drift(self) -> Stack:
        """One object for all who ask, since a large sum is dear and an engine keeps what it has made of it."""
        return self.drift + self.ito_correction + self.square_correction

    @property
    def letters(self) -> list[Stack]:
        return [self._whole_drift, *self.diffusion]


class Model:
    """`sde` from time `start`. Offsets become a last column, which acts on a last component that stays `unit`.

    `starts`, with values of shape (paths, rows × columns), replaces the x0 that paths would share.
    """

    def __init__(
        self, sde: LinearSDE, start: float, columns: int | None, first_path: int = 0, starts: PerPath | None = None
    ) -> None:
        assert not sde.parameters
        self.sde, self.start, self.columns, self.starts = sde, start, columns, starts
        self.n_noises, self.rows, self.offsets = len(sde.diffusion), sde.dim_at(start), sde.offsets()
        self.n_channels = sde.n_noises  # of the Brownian motion: a field noise has those past `n_noises`
        self.has_offsets = sde.field_noise is not None or any(offset is not None for offset in self.offsets)
        self.dim = self.rows + self.has_offsets
        self.unit = 1.0  # may be set before any coefficient is evaluated
        self.normalises = False  # whether states are kept as directions and log norms
        self.cholesky = None if sde.correlation is None else lower_factor(sde.correlation)

        parts, n = sde.parts(), self.n_noises + 1
        self.given = [c for _, c in parts[:n]]
        changing = [(k, name, c) for k, (name, c) in enumerate(parts) if c is not None and type(c) is not np.ndarray]
        self._first = [c for _, c in parts]
        self.varies = [False] * n  # for each coefficient, whether it or its offset changes within a step
        self.changes = [False] * len(parts)  # for each part, whether it changes in time at all
        for k, name, c in changing:
            self.varies[k % n] |= _varies(c)
            self.changes[k] = _varies(c) or any(isinstance(value, Sampled) for value in coefficients.data(c))
            if is_function(c):
                read = coefficients.read_returned if k < n else offsets.read_returned
                self._first[k] = read(name, start, c(start), self.rows)
        self.n_functions = sum(is_function(c) for _, _, c in changing)
        self.data = [value for _, _, c in changing for value in coefficients.data(c)]
        self.sampled = [value for value in self.data if isinstance(value, Sampled)]
        self.n_paths = next((value.n_paths for value in self.data if value.n_paths), None)
        self.in_noise = any(coefficients.last_noise(name, c) for _, name, c in changing)
        self.is_pathwise = self.in_noise or self.n_paths is not None
        self.is_steady = not any(self.varies) and not self.sampled  # constant in time on each path
        self.is_constant = self.is_steady and not self.is_pathwise

        formulas = map(coefficients.formula, self._first[:n])
        self.has_sparse = any(is_scipy(c) or isinstance(c, SparseFormula) for c in formulas)
        self.algebra = _algebra(self.has_sparse, self.rows, columns or self.rows)
        self.evaluator = Evaluator(parts, self.rows, self.algebra, first_path)
        self.known_members: Members = []  # commutators of the constant coefficients, once formed

    def for_equation(self, sde: LinearSDE, starts: PerPath | None) -> "Model":
        """The model of another equation, with the settings of this one."""
        made = Model(sde, self.start, self.columns or self.rows, self.evaluator.first_path, starts)
        made.unit, made.normalises = self.unit, self.normalises
        made.evaluator.allows_complex = self.evaluator.allows_complex
        return made

    @property
    def has_additive_noise(self) -> bool:
        return any(push is not None for push in (self.sde.field_noise, *self.offsets[1:]))

    @property
    def is_separable(self) -> bool:
        """Whether only given values make paths differ, so that each of them has a plain equation."""
        return self.is_pathwise and not self.in_noise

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
        t = self.start + span * OFFSET_PROBES
        with np.errstate(over="ignore"):
            sizes = [abs(self.offset(k, t, None, range(1))).sum(axis=-1).max() for k in range(len(self.offsets))]
            added = max(size * span ** (0.5 if k else 1) for k, size in enumerate(sizes)) or 1.0
        real = np.finfo(dtype)
        return 2.0 ** round(np.log2(np.clip(np.clip(1, added / 64, added), real.tiny**0.8, real.max**0.8)))

    @cached_property
    def identity(self) -> Hashable:
        """Equal for equal dense, constant equations. Any other is known by its origin and by the values in it."""
        arrays = [self.starts.values] if self.starts else []
        if self.is_constant and not self.has_sparse and not self.sde.field_noise:
            arrays += map(self.algebra.dense, self.constant.letters)
            return digest(*arrays), self.has_offsets, self.sde.is_tangent
        arrays += (array for value in self.data if type(value) is not Sampled for array in vars(value).values())
        return digest(*arrays), self.sde.origin

    @cached_property
    def is_complex(self) -> bool:
        return any(map(_is_complex, self._first))

    @cached_property
    def slopes(self) -> dict[int, tuple[Expression, ...]] | None:
        """The entries of dA_j dW_j / dt and da_j dW_j / dt, by place in `parts`. None if one may jump with W."""
        rho = np.eye(self.n_noises) if self.sde.correlation is None else self.sde.correlation
        found, n = {}, self.n_noises + 1
        for k, c in enumerate(self.evaluator.given):
            if k % n and (entries := coefficients.expressions(c)):
                found[k] = codegen("formulas").slopes(entries, tuple(rho[k % n - 1].tolist()))
        return None if None in found.values() else {k: entries for k, entries in found.items() if any(entries)}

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

    def offset(self, k: int, t: np.ndarray, w: np.ndarray | None = None, paths: range = range(0)) -> np.ndarray:
        """b for k = 0, else a_k, before noises are made independent. Its shape is (..., len(t) or 1, rows)."""
        return np.asarray(self.evaluator.value(self.n_noises + 1 + k, t, w, paths))[..., 0]

    def own_starts(self, paths: range) -> np.ndarray | None:
        """The entries of each path's x0, unless all share one."""
        return None if self.starts is None else self.evaluator.own(self.starts, paths)

    def at(self, t: np.ndarray, z: np.ndarray | None = None, paths: range = range(0)) -> Values:
        """The coefficients at the times `t`. `z`, of shape (paths, times, noises), holds the independent motions."""
        w = z if z is None or self.cholesky is None else z @ self.cholesky.T
        drift, *diffusion = (self._whole(k, t, w, paths) for k in range(self.n_noises + 1))
        if self.cholesky is not None:
            diffusion = [_sum(a * c for a, c in zip(diffusion, column)) for column in self.cholesky.T]
        ito_correction = self._bordered(self.evaluator.zero)
        if self.sde.calculus == "stratonovich" or not diffusion:
            return Values(drift, ito_correction, ito_correction, diffusion)
        for k, entries in (self.slopes or {}).items() if self.in_noise else ():
            slope = self.evaluator.formula(k, entries, t, w, paths)
            parts = (slope, None) if k <= self.n_noises else (self.evaluator.zero, np.asarray(slope)[..., 0])
            ito_correction = ito_correction - self._bordered(*parts) * 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            return Values(drift, ito_correction, _sum(map(squared, diffusion)) * -0.5, diffusion)

    def _whole(self, k: int, t: np.ndarray, w: np.ndarray | None, paths: range) -> Stack:
        value = self.evaluator.value(k, t, w, paths)
        return self._bordered(value, self.offset(k, t, w, paths)) if self.has_offsets else value

    def _bordered(self, value: Stack, columns: np.ndarray | None = None) -> Stack:
        if not self.has_offsets:
            return value
        return self.algebra.bordered(value, np.zeros((1, self.rows)) if columns is None else columns / self.unit)


def digest(*arrays: np.ndarray) -> Hashable:
    return tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)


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


def _varies(c: Coefficient) -> bool:
    """Whether it changes within a step. A `Sampled` does not, since steps land on its jumps."""
    entries = coefficients.expressions(c)
    return codegen("formulas").has_time(entries) if entries else is_function(c)


def _changes(c: Sampled) -> np.ndarray:
    """The times at which it changes on any path."""
    differs = np.zeros(len(c.t) - 1, bool)
    for path in c.values.reshape(c.n_paths or 1, len(c.t), -1):
        differs |= (path[1:] != path[:-1]).any(axis=1)
        if differs.all():
            break
    return c.t[1:][differs]


def _is_complex(c: Coefficient) -> bool:
    if isinstance(c, Bound) and any(map(is_complex, c.values.values())):
        return True
    if entries := coefficients.expressions(c):
        formula = coefficients.formula(c)
        matrices = [matrix for _, matrix in formula.terms] if isinstance(formula, SparseFormula) else []
        return codegen("formulas").has_imaginary(entries) or any(map(_is_complex, matrices))
    return c is not None and is_complex(cast(Value, c))
