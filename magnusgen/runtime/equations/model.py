"""An equation made ready for one run: homogeneous, driven by independent noises, and evaluated on demand."""

import hashlib
import operator
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import cast

import numpy as np

from ..jit import bridge
from . import coefficients
from .algebra import Algebra, Stack, squared
from .coefficients import Bound, Coefficient, Expression, SparseFormula
from .equation import LinearSDE
from .evaluation import Evaluator
from .field_noise import lower_factor
from .samples import PerPath, Sampled, Value, is_complex


@dataclass(frozen=True, eq=False)
class CoefficientValues:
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


@dataclass(frozen=True, eq=False)
class Model:
    """`sde` from the time `start`. Offsets become a last column, which acts on a last component that stays `unit`."""

    sde: LinearSDE
    start: float
    columns: int | None  # of the state; None for a square one
    first_path: int = 0  # that the values of each `PerPath` and `Sampled` begin with
    starts: PerPath | None = None  # in place of an x0 that paths share, with values of shape (paths, rows × columns)
    unit: float = 1.0
    normalises: bool = False  # whether states are kept as directions and log norms
    allows_complex: bool = True  # if not, a function that returns complex numbers raises `TurnedComplex`
    all_jumps: np.ndarray | None = None  # of every path, if `sde` holds the values of only a sample of them

    def __getstate__(self) -> dict[str, object]:
        """Another process gets the fields, and derives the rest for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(
            self.sde.parts(), self.rows, self.start, self.columns, n_matrices=self.n_noises + 1, n_noises=self.n_noises,
            first_path=self.first_path, allows_complex=self.allows_complex, all_jumps=self.all_jumps,
        )  # fmt: skip

    def with_settings(self, normalises: bool, allows_complex: bool) -> "Model":
        """Return the model with these fields. Constants are evaluated alike in any case, so they keep the evaluator."""
        made = replace(self, normalises=normalises, allows_complex=allows_complex)
        if self.is_constant:
            vars(made).update(vars(self) | vars(made))
        return made

    @property
    def n_noises(self) -> int:
        return len(self.sde.diffusion)

    @property
    def n_channels(self) -> int:
        """The Brownian motions. A field noise has those past `n_noises`."""
        return self.sde.n_noises

    @cached_property
    def rows(self) -> int:
        return self.sde.dim_at(self.start)

    @property
    def dim(self) -> int:
        return self.rows + self.has_offsets

    @property
    def given(self) -> tuple[Coefficient, ...]:
        return (self.sde.drift, *self.sde.diffusion)

    @property
    def offsets(self) -> list[Coefficient]:
        return self.sde.offsets()

    @cached_property
    def has_offsets(self) -> bool:
        """Whether the state has a last component for offsets. The scheme "forced" always expects one."""
        return bool(self.sde.field_noise or self.sde.mass) or any(offset is not None for offset in self.offsets)

    @cached_property
    def cholesky(self) -> np.ndarray | None:
        return None if self.sde.correlation is None else lower_factor(self.sde.correlation)

    @cached_property
    def varies(self) -> list[bool]:
        """For each coefficient, whether it or its offset changes within a step."""
        n = self.n_noises + 1
        return [any(self.evaluator.varies[k::n]) for k in range(n)]

    @property
    def changes(self) -> list[bool]:
        """For each part of the equation, whether it changes in time at all."""
        return self.evaluator.changes

    @property
    def n_functions(self) -> int:
        return self.evaluator.n_functions

    @property
    def data(self) -> list[PerPath | Sampled]:
        return self.evaluator.data

    @property
    def sampled(self) -> list[Sampled]:
        return self.evaluator.sampled

    @property
    def jumps(self) -> np.ndarray:
        return self.evaluator.jumps

    @property
    def n_paths(self) -> int | None:
        return self.evaluator.n_paths

    @property
    def in_noise(self) -> bool:
        """Whether a coefficient is a formula in W."""
        return self.evaluator.in_noise

    @property
    def has_sparse(self) -> bool:
        return self.evaluator.has_sparse

    @property
    def algebra(self) -> Algebra:
        return self.evaluator.algebra

    @property
    def is_pathwise(self) -> bool:
        """Whether the coefficients differ from path to path."""
        return self.in_noise or self.n_paths is not None

    @property
    def is_steady(self) -> bool:
        """Whether the coefficients are constant in time on each path."""
        return not any(self.evaluator.changes)

    @cached_property
    def is_constant(self) -> bool:
        return self.is_steady and not self.is_pathwise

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

    @cached_property
    def identity(self) -> Hashable:
        """Equal for equal dense, constant equations. Any other is known by its origin and by the values in it."""
        arrays = [self.starts.values] if self.starts else []
        if self.is_constant and not self.has_sparse and not self.sde.field_noise:
            arrays += map(self.algebra.dense, self.constant.letters)
            return digest(*arrays), self.has_offsets and self.unit, self.sde.is_tangent
        arrays += (array for value in self.data if type(value) is not Sampled for array in vars(value).values())
        return digest(*arrays), self.sde.origin

    @cached_property
    def is_complex(self) -> bool:
        mass = self.sde.mass
        return any(map(_is_complex, self.evaluator.at_start)) or bool(mass and mass.matrix.dtype.kind == "c")

    @cached_property
    def slopes(self) -> dict[int, tuple[Expression, ...]] | None:
        """The entries of dA_j dW_j / dt and da_j dW_j / dt, by place in `parts`. None if one may jump with W."""
        rho = np.eye(self.n_noises) if self.sde.correlation is None else self.sde.correlation
        found, n = {}, self.n_noises + 1
        for k, c in enumerate(self.evaluator.given):
            if k % n and (entries := coefficients.expressions(c)):
                found[k] = bridge.formulas.slopes(entries, tuple(rho[k % n - 1].tolist()))
        return None if None in found.values() else {k: own for k, own in found.items() if own and any(own)}

    @property
    def is_frozen(self) -> bool:
        """Whether coefficients must be taken at the start of each step, as the Itô integral's definition has it."""
        return self.in_noise and self.sde.calculus == "ito" and self.slopes is None

    @cached_property
    def constant(self) -> CoefficientValues:
        return self.at(np.array([self.start]))

    def offset(self, k: int, t: np.ndarray, w: np.ndarray | None = None, paths: range = range(0)) -> np.ndarray:
        """Return b for k = 0, else a_k, before noises are made independent, in the shape (..., len(t) or 1, rows)."""
        return np.asarray(self.evaluator.value(self.n_noises + 1 + k, t, w, paths))[..., 0]

    def own_starts(self, paths: range) -> np.ndarray | None:
        """Return the entries of each path's x0, or None if all paths share one."""
        return None if self.starts is None else self.evaluator.own(self.starts, paths)

    def at(self, t: np.ndarray, z: np.ndarray | None = None, paths: range = range(0)) -> CoefficientValues:
        """Evaluate the coefficients at `t`. `z`, of the shape (paths, times, noises), holds the independent motions."""
        w = z if z is None or self.cholesky is None else z @ self.cholesky.T
        drift, *diffusion = (self._whole(k, t, w, paths) for k in range(self.n_noises + 1))
        if self.cholesky is not None:
            diffusion = [_sum(a * c for a, c in zip(diffusion, column)) for column in self.cholesky.T]
        ito_correction = self._bordered(self.evaluator.zero)
        if self.sde.calculus == "stratonovich" or not (white := diffusion[: self.n_channels]):
            return CoefficientValues(drift, ito_correction, ito_correction, diffusion)
        for k, entries in (self.slopes or {}).items() if self.in_noise else ():
            slope = self.evaluator.formula(k, entries, t, w, paths)
            parts = (slope, None) if k <= self.n_noises else (self.evaluator.zero, np.asarray(slope)[..., 0])
            ito_correction = ito_correction - self._bordered(*parts) * 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            return CoefficientValues(drift, ito_correction, _sum(map(squared, white)) * -0.5, diffusion)

    def _whole(self, k: int, t: np.ndarray, w: np.ndarray | None, paths: range) -> Stack:
        value = self.evaluator.value(k, t, w, paths)
        return self._bordered(value, self.offset(k, t, w, paths)) if self.has_offsets else value

    def _bordered(self, value: Stack, columns: np.ndarray | None = None) -> Stack:
        if not self.has_offsets:
            return value
        return self.algebra.bordered(value, np.zeros((1, self.rows)) if columns is None else columns / self.unit)


def digest(*arrays: np.ndarray) -> Hashable:
    return tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)


def _sum(terms: Iterable[Stack]) -> Stack:
    return reduce(operator.add, terms)


def _is_complex(c: Coefficient) -> bool:
    if isinstance(c, Bound) and any(map(is_complex, c.values.values())):
        return True
    if entries := coefficients.expressions(c):
        formula = coefficients.formula(c)
        matrices = [matrix for _, matrix in formula.terms] if isinstance(formula, SparseFormula) else []
        return bridge.formulas.has_imaginary(entries) or any(map(_is_complex, matrices))
    return c is not None and is_complex(cast(Value, c))
