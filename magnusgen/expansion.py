"""`derive`, and the `Expansion` that it returns."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, overload

import sympy

from .runtime.base import checks
from .runtime.equations.coefficients import Coefficient, Sampled, SparseFormula, expressions
from .runtime.equations.equation import LinearSDE
from .symbolic import classes, display, exact, formulas, limits
from .symbolic.effort import Effort, TooMuchWork
from .symbolic.notation import Generator, Latex, Plain, Symbolic
from .symbolic.process import Process, weighted_sum
from .symbolic.symbols import t
from .symbolic.writer import TextWriter, Writer

if TYPE_CHECKING:
    from .nonlinear.expansion import FieldExpansion
    from .nonlinear.statement import StatedSDE

_NOTEBOOK_ROWS = 24
_Layout = Callable[[int, display.Term, TextWriter, int | None], list[str]]


@overload
def derive(
    order: int, *, n_noises: int = ..., coefficients: str = ..., weighting: str = ..., calculus: str = ...,
    reduce: bool = ..., sde: LinearSDE | None = ...,
) -> "Expansion": ...  # fmt: skip
@overload
def derive(
    order: int, *, n_noises: int = ..., coefficients: str = ..., weighting: str = ..., calculus: str = ...,
    reduce: bool = ..., sde: "StatedSDE",
) -> "FieldExpansion": ...  # fmt: skip
def derive(
    order: int,
    *,
    n_noises: int = 1,
    coefficients: str = "constant",
    weighting: str = "equal",
    calculus: str = "ito",
    reduce: bool = True,
    sde: "LinearSDE | StatedSDE | None" = None,
) -> "Expansion | FieldExpansion":
    """The terms Y¹ … Y^order of log X, for dX = B X dt + Σ A_j X dW_j with X₀ = I.

    Args:
        order: The last term.
        n_noises: How many W_j there are.
        coefficients: "constant" for symbols A_j and B, or "general" for processes A_j(s) and B(s).
        weighting: "equal" counts A_j and B as order 1, and "brownian" counts B as 2.
        calculus: "ito" or "stratonovich": how the equation is read.
        reduce: Whether to remove all the stochastic integrals that Itô's formula can.
        sde: A `LinearSDE` of numbers or SymPy matrices. Terms are then explicit matrices, which keep its
            parameters as symbols, and the number of noises and the calculus are the equation's. In it, an undefined
            function of `mg.t` is any smooth number. A symbol with `commutative=False` is a matrix of any size, and
            terms are then brackets of those symbols. For an `SDE` the result is a `FieldExpansion`, whose brackets are
            explicit vector fields.

    Each term is derived when it is first asked for.

    Returns:
        The `Expansion`, each term of which is derived when it is first used.

    Example:
        >>> import magnusgen as mg
        >>> print(mg.derive(1).text())
        Y1 = W(t)*A + t*B
    """
    order = checks.integer("order", order, 1, limits.MAX_ORDER)
    n_noises = checks.integer("n_noises", n_noises, 1 if sde is None else 0, limits.MAX_NOISES)
    checks.choice("coefficients", coefficients, ("constant", "general"))
    checks.choice("weighting", weighting, ("equal", "brownian"))
    checks.choice("calculus", calculus, ("ito", "stratonovich"))
    _flag("reduce", reduce)
    if sde is not None and not isinstance(sde, LinearSDE):
        return _of_fields(order, sde, n_noises, coefficients, weighting, calculus)
    if sde is not None:
        _check_equation(sde)
        _check_agreement(sde, n_noises, coefficients, calculus)
        n_noises, calculus = sde.n_noises, sde.calculus
    kind = coefficients if sde is None else "explicit"
    if order > (highest := limits.highest_order(n_noises, weighting, kind)):
        raise ValueError(
            f"order must be at most the limit of {highest} with n_noises={n_noises} and {kind} coefficients, "
            f"got {order}"
        )
    expansion = Expansion(order, n_noises, coefficients, weighting, calculus, reduce, sde)
    if expansion._class and order > (highest := limits.highest_class_order(expansion._class.n_summands, weighting)):
        raise ValueError(
            f"order must be at most the limit of {highest} for coefficients with {expansion._class.n_summands} "
            f"products of matrix symbols in all, got {order}"
        )
    return expansion


@dataclass(frozen=True, repr=False)
class Expansion:
    """The stochastic Magnus expansion X_t = exp(Y¹_t + Y²_t + …), cut at `order`. Make one with `derive`.

    Example:
        >>> import magnusgen as mg, sympy
        >>> mg.derive(2, sde=mg.LinearSDE(diffusion=sympy.Symbol("s"))).term(2)
        Matrix([[-s**2*t/2]])
    """

    order: int
    n_noises: int
    coefficients: str
    weighting: str
    calculus: str
    reduce: bool
    sde: LinearSDE | None

    @property
    def drift(self) -> sympy.Expr:
        """B: a non-commuting symbol, a function of time if coefficients are general, or that of `sde`."""
        return self._matrices[0]

    @property
    def diffusion(self) -> tuple[sympy.Expr, ...]:
        """A₁, A₂, …, each of the same kind as `drift`."""
        return tuple(self._matrices[1:])

    def term(self, n: int) -> sympy.Expr:
        """Yⁿ at time `mg.t`."""
        return self._as_sympy(self._term(checks.integer("n", n, 1, self.order)))

    def bidegree(self, r: int, k: int) -> sympy.Expr:
        """Y^(r,k): the part of Y with r factors A_j and k factors B."""
        degree = self._degree(r, k)
        return self._as_sympy(self._formulas.recursion.Y(degree))

    def sigma(self, r: int, k: int, j: int = 1) -> sympy.Expr:
        """The integrand of dW_j in Y^(r,k), at time `mg.t`. In Stratonovich form it is that of ∘dW_j."""
        if not self.n_noises:
            raise ValueError(f"j must name a noise, got {j!r}, but this equation has none; its integrand is mu(r, k)")
        j, degree = checks.integer("j", j, 1, self.n_noises), self._degree(r, k)
        return self._as_sympy(self._formulas.recursion.sigma(j, degree))

    def mu(self, r: int, k: int) -> sympy.Expr:
        """The integrand of dt in Y^(r,k), at time `mg.t`."""
        degree = self._degree(r, k)
        return self._as_sympy(self._formulas.recursion.mu(degree))

    @cached_property
    def total(self) -> sympy.Expr:
        """Y¹ + … + Y^order."""
        return self._as_sympy(weighted_sum((1, self._term(n)) for n in range(1, self.order + 1)))

    def latex(self) -> str:
        """Every term, in `align*` environments for a document that loads amsmath."""
        writer = self._writer(Latex)
        return "\n".join(display.aligned(self._lines(display.as_latex, n, writer)) for n in range(1, self.order + 1))

    def text(self) -> str:
        """Every term, in ASCII. Entries of explicit matrices are counted from 1, and zero ones are left out."""
        writer = self._writer(Plain)
        return "\n\n".join("\n".join(self._lines(display.as_text, n, writer)) for n in range(1, self.order + 1))

    def emit(
        self, directory: str | os.PathLike[str], *, name: str | None = None, dim: int | None = None, force: bool = False
    ) -> list[Path]:
        """Write the Numba module, the C++ header, the CUDA kernel and the LaTeX.

        Args:
            directory: The folder, which is made if it is missing.
            name: The stem of the files. By default it is magnus4 for order 4, or magnus4_2noises for two noises.
            dim: The one size that the module's `solve` takes, and that the CUDA file is set to.
            force: Whether to replace a file that magnusgen did not generate.

        Returns:
            The paths of the four files.

        Example:
            >>> import tempfile, magnusgen as mg
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     sorted(path.name for path in mg.derive(2).emit(folder))
            ['magnus2.cu', 'magnus2.h', 'magnus2.py', 'magnus2.tex']
        """
        from .codegen.emit import emit  # it loads Numba, which formulas do not need

        return emit(self, directory, name, dim, _flag("force", force))

    def abridged(self) -> "Expansion":
        """This expansion, cut before the first term of an explicit equation that would take more than seconds."""
        if self.sde is None or self._class:
            return self
        order = 0
        with suppress(TooMuchWork):
            recursion = self._explicit_formulas(self.sde, Effort(limits.MAX_EMITTED_EFFORT)).recursion
            while order < self.order:
                for degree in limits.bidegrees(order + 1, self.weighting):
                    recursion.Y(degree)
                order += 1
        return self if order == self.order else replace(self, order=order)

    def __repr__(self) -> str:
        kind = f"coefficients={self.coefficients!r}" if self.sde is None else f"dim={self.sde.dim}"
        kind = f"drift={self.drift}, diffusion={list(self.diffusion)}" if self._class else kind
        return (
            f"Expansion(order={self.order}, n_noises={self.n_noises}, {kind}, "
            f"weighting={self.weighting!r}, calculus={self.calculus!r}{'' if self.reduce else ', reduce=False'})"
        )

    def _repr_latex_(self) -> str:
        """The first terms only, so that showing a high order neither waits for it nor floods the notebook."""
        writer = self._writer(Latex)
        rows: list[str] = []
        for n in range(1, self.order + 1):
            more = self._lines(display.as_latex, n, writer)
            if len(rows) + len(more) > _NOTEBOOK_ROWS:
                rows += [*([] if rows else more[:_NOTEBOOK_ROWS]), rf"&\;\;\vdots \quad \text{{to order {self.order}}}"]
                break
            rows += more
        return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Expansion, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _matrices(self) -> list[sympy.Expr]:
        if self.sde is not None:
            parts, n = [_explicit(part) for _, part in self.sde.parts()], self.n_noises + 1
            matrices = exact.exact_matrices(self.sde.dim, parts[:n], parts[n:])
            return [matrix[0, 0] for matrix in matrices] if _has_matrix_symbols(self.sde) else matrices
        notation, letters = Symbolic(self.n_noises), [self.n_noises + 1, *range(1, self.n_noises + 1)]
        return [notation.process(j, 0).func if self.coefficients == "general" else notation.matrix(j) for j in letters]

    @cached_property
    def _class(self) -> classes.EquationClass | None:
        if self.sde is None or not _has_matrix_symbols(self.sde):
            return None
        named = [(name, matrix) for (name, _), matrix in zip(self.sde.named_coefficients(), self._matrices)]
        covariation = exact.exact_covariation(self.n_noises, self.sde.correlation)
        return classes.EquationClass(named, covariation, self.calculus == "stratonovich")

    @cached_property
    def _formulas(self) -> formulas.Formulas:
        stratonovich = self.calculus == "stratonovich"
        if self._class:
            return self._class.formulas(self.reduce)
        if self.sde is not None:
            return self._explicit_formulas(self.sde, Effort())
        if self.coefficients == "general":
            return formulas.general(self.n_noises, stratonovich)
        return formulas.constant(self.n_noises, stratonovich, self.reduce)

    def _explicit_formulas(self, sde: LinearSDE, effort: Effort) -> formulas.Formulas:
        covariation = exact.exact_covariation(sde.n_noises, sde.correlation)
        return formulas.explicit(self._matrices, covariation, self.calculus == "stratonovich", self.reduce, effort)

    @cached_property
    def _parameters(self) -> set[sympy.Symbol]:
        return set() if self.sde is None else sympy.Tuple(*self._matrices).free_symbols - {t}

    @cached_property
    def _sympy_writer(self) -> Writer[sympy.Expr]:
        return Writer(Symbolic(self.n_noises, self._parameters, self._generators), self.calculus == "stratonovich")

    @property
    def _generators(self) -> list[Generator]:
        return self._class.generators if self._class else []

    @property
    def _size(self) -> int | None:
        return None if self.sde is None or self._class else self.drift.rows

    def _writer(self, notation: type[Latex | Plain]) -> TextWriter:
        return TextWriter(notation(self.n_noises, self._parameters, self._generators), self.calculus == "stratonovich")

    def _term(self, n: int) -> Process:
        return weighted_sum((1, self._formulas.recursion.Y(degree)) for degree in limits.bidegrees(n, self.weighting))

    def _as_sympy(self, x: Process) -> sympy.Expr:
        return display.as_sympy(self._formulas.terms(x), self._sympy_writer, self._size)

    def _lines(self, layout: _Layout, n: int, writer: TextWriter) -> list[str]:
        return layout(n, self._formulas.terms(self._term(n)), writer, self._size)

    def _degree(self, r: int, k: int) -> tuple[int, int]:
        r, k = checks.integer("r", r, 0, self.order), checks.integer("k", k, 0, self.order)
        if not any((r, k) in limits.bidegrees(n, self.weighting) for n in range(self.order + 1)):
            weight = "r + 2k" if self.weighting == "brownian" else "r + k"
            raise ValueError(f"{weight} must be at most the order, {self.order}, got r={r} and k={k}")
        return r, k


def _explicit(part: Coefficient) -> exact.Explicit:
    return exact.sum_of_scaled(part.terms, part.axes) if isinstance(part, SparseFormula) else part


def _has_matrix_symbols(sde: LinearSDE) -> bool:
    return any(entry.is_commutative is False for _, part in sde.parts() for entry in expressions(part))


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {checks.show(value)}")
    return value


def _of_fields(
    order: int, sde: object, n_noises: int, coefficients: str, weighting: str, calculus: str
) -> "FieldExpansion":
    from .nonlinear.brackets import brackets_of  # these load Numba, which other formulas do not need
    from .nonlinear.expansion import FieldExpansion
    from .nonlinear.statement import StatedSDE

    if not isinstance(sde, StatedSDE):
        raise TypeError(f"sde must be a LinearSDE, an SDE or None, got {type(sde).__name__}")
    _check_agreement(sde, n_noises, coefficients, calculus)
    if weighting != "equal":
        raise ValueError(
            f"weighting is {weighting!r}, but the brackets of an SDE count all letters alike; leave it out"
        )
    brackets_of(sde.dynamics).up_to(order)  # which refuses brackets that are past their limit
    return FieldExpansion(order, sde)


def _check_equation(sde: LinearSDE) -> None:
    if sde.field_noise:
        raise ValueError("sde has field noise, or over 64 additive noises, for which there are no formulas")
    for name, part in sde.parts():
        if not (exact.is_explicit(part) or isinstance(part, SparseFormula)):
            kind = (
                "a Python function" if callable(part) else "Sampled" if isinstance(part, Sampled) else "bound to values"
            )
            raise TypeError(
                f"sde must have numbers or SymPy matrices as coefficients, but its {name} is {kind}; "
                "write it as a SymPy matrix in mg.t, or leave sde out and pass coefficients='general'"
            )
    if _has_matrix_symbols(sde) and (sde.dim > 1 or any(offset is not None for offset in sde.offsets())):
        raise ValueError(
            "sde holds a symbol that does not commute, which is a whole matrix of any size and so cannot be an entry "
            "or stand beside an offset; write each coefficient as one expression, such as a(t) * A0 + t * A1"
        )
    if sde.dim > limits.MAX_DIM or sde.n_noises > limits.MAX_NOISES:
        raise ValueError(
            f"sde must have dim at most {limits.MAX_DIM} and at most {limits.MAX_NOISES} noises, got dim={sde.dim} "
            f"and n_noises={sde.n_noises}; without sde, the formulas hold for any dim"
        )


def _check_agreement(sde: "LinearSDE | StatedSDE", n_noises: int, coefficients: str, calculus: str) -> None:
    """A default gives way to the equation, but a value that was asked for must not be dropped."""
    if n_noises not in (1, sde.n_noises):
        raise ValueError(f"n_noises is {n_noises} but sde has {sde.n_noises}; leave n_noises out")
    if calculus not in ("ito", sde.calculus):
        raise ValueError(f"calculus is {calculus!r} but sde is in {sde.calculus!r} form; pass calculus to the equation")
    if coefficients != "constant":
        raise ValueError(f"coefficients is {coefficients!r} but sde gives the coefficients; leave one of them out")
