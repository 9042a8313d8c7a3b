"""An equation made ready for one run: homogeneous, driven by independent noises, and evaluated on demand."""

import copy
import operator
import threading
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from . import coefficients
from .bridge import codegen
from .coefficients import Sampled, SparseFormula, is_sparse, is_symbolic
from .equation import LinearSDE
from .limits import MAX_DENSE, SCRATCH_BYTES


class TurnedComplex(Exception):
    """A function that was real at first has returned complex numbers."""


class Values(NamedTuple):
    """Coefficients at some times, each of shape (..., d, d) or as `Blocks`.

    The Stratonovich drift is the sum of the first three. The expansion counts each of them in its own way.
    """

    drift: Any
    tilt: Any  # −½ Σ dA_j dW_j / dt
    correction: Any  # −½ Σ A_j²
    diffusion: list[Any]

    @property
    def letters(self) -> list[Any]:
        return [self.drift + self.tilt + self.correction, *self.diffusion]


class Model:
    """`sde` from time `start`. Offsets become a last column, which acts on a last component that stays 1."""

    def __init__(self, sde: LinearSDE, start: float, columns: int | None, first_path: int = 0) -> None:
        self.sde, self.start, self.first_path = sde, start, first_path
        self.n_noises, self.rows = sde.n_noises, sde._dim_at(start)
        noise_offsets = [None] * self.n_noises if sde.diffusion_offset is None else sde.diffusion_offset
        self.offsets = [sde.drift_offset, *noise_offsets]
        self.has_offsets = any(offset is not None for offset in self.offsets)
        self.dim = self.rows + self.has_offsets
        self.allows_complex = True
        self.names, self.given = zip(*sde._named())
        self._first = [self._checked(k, start, c(start)) if _is_function(c) else c for k, c in enumerate(self.given)]
        formulas = [coefficients.expressions(c) for c in self.given]
        in_noise = [bool(f) and codegen("formulas").last_noise(name, f) > 0 for name, f in zip(self.names, formulas)]
        self.in_noise = any(in_noise)
        # Which coefficients change within a step, and which change at all.
        self.varies = [
            _is_function(c) or (bool(f) and codegen("formulas").has_time(f)) for c, f in zip(self.given, formulas)
        ]
        self._lock, self._room = threading.Lock(), 8 * SCRATCH_BYTES
        self._called: dict[tuple[int, bytes], Any] = {}
        self.n_functions = sum(map(_is_function, self.given))
        self.sampled = [c for c in self.given if isinstance(c, Sampled)]
        self.n_paths = next((c.n_paths for c in self.sampled if c.n_paths), None)
        self.is_pathwise = self.in_noise or self.n_paths is not None
        self.is_constant = not any(self.varies) and not self.sampled
        self.has_sparse = any(is_sparse(c) or isinstance(c, SparseFormula) for c in self._first)
        # A state nearly as wide as it is tall is a dense matrix already.
        self.is_sparse = self.has_sparse and 4 * (columns or self.rows) < self.rows
        if not self.is_sparse and self.rows > MAX_DENSE:
            raise ValueError(
                f"dense matrices are limited to d = {MAX_DENSE}, got d = {self.rows}; "
                "give sparse coefficients and a vector x0"
            )
        self.known_members: Any = []  # commutators of the constant coefficients, once formed
        self.cholesky = None if sde.correlation is None else _cholesky(sde.correlation)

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
        if not self.sampled:
            return np.empty(0)
        changes = []
        for c in self.sampled:
            differs = np.zeros(len(c.t) - 1, bool)
            for path in c.values.reshape(-1, len(c.t), self.rows**2):
                differs |= (path[1:] != path[:-1]).any(axis=1)
                if differs.all():
                    break
            changes.append(c.t[1:][differs])
        return np.unique(np.concatenate(changes))

    @cached_property
    def constant(self) -> Values:
        return self.at(np.array([self.start]))

    def at(self, t: np.ndarray, z: np.ndarray | None = None, paths: range = range(0)) -> Values:
        """The coefficients at the times `t`. `z`, of shape (paths, times, noises), holds the independent motions."""
        w = z if z is None or self.cholesky is None else z @ self.cholesky.T
        drift, *diffusion = (self._bordered(self._value(k, t, w, paths), b) for k, b in enumerate(self.offsets))
        if self.cholesky is not None:
            diffusion = [_sum(a * c for a, c in zip(diffusion, column)) for column in self.cholesky.T]
        tilt = self._bordered(self._zero, None)
        if self.sde.calculus == "stratonovich" or not diffusion:
            return Values(drift, tilt, tilt, diffusion)
        if self.in_noise:
            for k, entries in enumerate(self.slopes or (), 1):
                if any(entry != 0 for entry in entries):
                    tilt = tilt - self._bordered(self._formula(k, entries, t, w), None) * 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            return Values(drift, tilt, _sum(a @ a for a in diffusion) * -0.5, diffusion)

    def _value(self, k: int, t: np.ndarray, w: np.ndarray | None, paths: range) -> Any:
        c = self.given[k]
        if c is None:
            return self._zero
        if isinstance(c, Sampled):
            held = np.maximum(c.t.searchsorted(t, "right") - 1, 0)
            if c.n_paths is None:
                return self._stack(c.values[held])
            rows = (np.array(paths) - self.first_path) % c.n_paths  # a pilot may need more paths than there are
            return self._stack(c.values[rows[:, None], held])
        if _is_function(c):
            return self._remembered_calls(k, t)
        entries = coefficients.expressions(c)
        return self._formula(k, entries, t, w) if entries else self._stack([c])

    def _remembered_calls(self, k: int, t: np.ndarray) -> Any:
        """Each slice of paths asks for the same times. The lock also keeps the user's function to one thread."""
        with self._lock:
            key = (k, t.tobytes())
            if (stack := self._called.get(key)) is None:
                stack = self._stack(self._calls(k, t))
                self._room -= 1000 + (2 * stack.matrix.data.nbytes if self.is_sparse else stack.nbytes)
                if self._room > 0:
                    self._called[key] = stack
        return stack

    def _calls(self, k: int, t: np.ndarray) -> Any:
        """A function's values. Arrays of the right shape are checked all at once, which is far quicker."""
        values = [copy.deepcopy(self.given[k](time)) for time in t.tolist()]  # it may reuse one array
        if all(type(value) is np.ndarray and value.shape == (self.rows, self.rows) for value in values):
            stack = np.array(values)
            if stack.dtype.kind in ("ifc" if self.allows_complex else "if") and np.isfinite(stack).all():
                return stack.astype(np.result_type(stack, float))
        return [self._checked(k, time, value) for time, value in zip(t.tolist(), values)]

    def _checked(self, k: int, time: float, value: Any) -> Any:
        name = f"{self.names[k]}({time:g})"
        value = coefficients.read_constant(name, value)
        if value.shape[0] != self.rows:
            raise ValueError(f"{name} must have shape ({self.rows}, {self.rows}), got {value.shape}")
        if value.dtype.kind == "c" and not self.allows_complex:
            raise TurnedComplex
        return value

    def _formula(self, k: int, entries: tuple[Any, ...], t: np.ndarray, w: np.ndarray | None) -> Any:
        c = self.given[k]
        axes = c.axes if isinstance(c, SparseFormula) else {}
        motions = [0.0] * self.n_noises if w is None else list(np.moveaxis(w, -1, 0)[..., None])
        arguments = (t[:, None], *motions, *axes.values())
        found = codegen("formulas").evaluate(self.names[k], entries, self.n_noises, tuple(axes), *arguments)
        width = self.rows if isinstance(c, SparseFormula) else 1
        shape = np.broadcast_shapes((1, width), *map(np.shape, found))
        factors = np.stack([np.broadcast_to(entry, shape) for entry in found], axis=-1) * 1.0
        if not np.isfinite(factors).all():
            raise ValueError(f"{self.names[k]} must be finite, got NaN or infinity between t = {t[0]:g} and {t[-1]:g}")
        if factors.dtype.kind == "c" and not self.allows_complex:
            raise TurnedComplex
        if not isinstance(c, SparseFormula):
            return self._stack(factors.reshape(*shape[:-1], self.rows, self.rows))
        from .blocks import Blocks

        value = _sum(Blocks.of([matrix]).rows_times(factors[..., r]) for r, (_, matrix) in enumerate(c.terms))
        return value if self.is_sparse else value.toarray().reshape(*shape, self.rows)

    @cached_property
    def _zero(self) -> Any:
        if not self.is_sparse:
            return np.zeros((1, self.rows, self.rows))
        from scipy.sparse import csr_array

        return self._stack([csr_array((self.rows, self.rows))])

    def _stack(self, matrices: Any) -> Any:
        """A list or an array of matrices, in this model's storage."""
        if not self.is_sparse:
            is_list = isinstance(matrices, list)
            return np.array([m.toarray() if is_sparse(m) else m for m in matrices]) if is_list else matrices
        from .blocks import Blocks

        return Blocks.of(matrices if isinstance(matrices, list) else list(matrices.reshape(-1, self.rows, self.rows)))

    def _bordered(self, value: Any, column: np.ndarray | None) -> Any:
        if not self.has_offsets:
            return value
        column = np.zeros(self.rows) if column is None else column
        if self.is_sparse:
            return value.bordered(column)
        whole = np.zeros((*value.shape[:-2], self.dim, self.dim), np.result_type(value, column))
        whole[..., :-1, :-1], whole[..., :-1, -1] = value, column
        return whole


def _sum(terms: Iterable[Any]) -> Any:
    return reduce(operator.add, terms)


def _is_function(coefficient: Any) -> bool:
    return callable(coefficient) and not is_symbolic(coefficient)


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
