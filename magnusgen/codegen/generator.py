"""Coefficients in t and W as kernel source, so that they are evaluated inside the fused kernel."""

from functools import lru_cache
from typing import NamedTuple

import sympy

from ..symbolic.symbols import t
from .formulas import in_motions, motions

LIBM = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "erf", "erfc")


class _NoKernelForm(Exception):
    """The formula uses a function that kernels lack."""


class Names(NamedTuple):
    """The kernel's variable for each symbol, and the symbols whose values are complex."""

    text: dict[sympy.Symbol, str]
    complex: set[sympy.Symbol]


@lru_cache(maxsize=64)
def source(
    coefficients: tuple[sympy.ImmutableMatrix, ...], cholesky: tuple[tuple[float, ...], ...], is_ito: bool
) -> str | None:
    """The function `generator` for the Stratonovich drift plus Σ A_j dW_j/dt, or None if kernels cannot evaluate it.

    `coefficients` are B, A_1, ... The kernel knows the independent motions Z, and W = `cholesky` Z.
    """
    ws, factor = motions(len(cholesky)), sympy.Matrix(cholesky).applyfunc(lambda c: int(c) if c == int(c) else c)
    zs, rates = (sympy.Matrix([sympy.Dummy(real=True) for _ in ws]) for _ in range(2))
    mixed = dict(zip(ws, factor * zs))
    total, *diffusion = (in_motions(matrix, len(ws)).xreplace(mixed) for matrix in coefficients)
    for z, rate, column in zip(zs, rates, factor.T.tolist()):
        a = sum((matrix * c for matrix, c in zip(diffusion, column)), 0 * total)
        total += a * rate - ((a * a + a.diff(z)) / 2 if is_ito else 0 * a)
    text = {t: "t"} | {z: f"w[{j}]" for j, z in enumerate(zs)} | {r: f"rate[{j}]" for j, r in enumerate(rates)}
    try:
        return _function(total, Names(text, set()))
    except _NoKernelForm:
        return None


def _function(total: sympy.Matrix, names: Names) -> str:
    shared, entries = sympy.cse(list(total), sympy.numbered_symbols("_shared"), order="none")
    lines = ["@inlined", "def generator(g: Any, t: Any, w: Any, rate: Any) -> None:"]
    for k, (symbol, value) in enumerate(shared):
        lines.append(f"    v{k} = {_code(value, names)}")
        names.text[symbol] = f"v{k}"
        if _is_complex(value, names):
            names.complex.add(symbol)
    lines += [f"    g[{e}] = {_code(entry, names)}" for e, entry in enumerate(entries)]
    return "\n".join(lines) + "\n"


def matrix(value: object, offset: object, rows: int, dim: int) -> sympy.ImmutableMatrix:
    """Return a constant or symbolic coefficient as a `dim` × `dim` matrix, with its offset as the last column."""
    whole = sympy.zeros(dim)
    if value is not None:
        whole[:rows, :rows] = sympy.Matrix(value)
    if offset is not None:
        whole[:rows, rows] = sympy.Matrix(offset)
    return sympy.ImmutableMatrix(whole)


def _is_complex(expression: sympy.Expr, names: Names) -> bool:
    return expression.has(sympy.I) or not names.complex.isdisjoint(expression.free_symbols)


def _code(expression: sympy.Basic, names: Names) -> str:
    """Only numbers, known names and listed functions are printed, so none of a user's text reaches the kernel."""
    if expression in names.text:
        return names.text[expression]
    if not isinstance(expression, sympy.Expr):
        raise _NoKernelForm
    if expression.is_number:
        if not expression.is_finite:
            raise _NoKernelForm
        value = complex(expression)
        real = f"cast(DOUBLE, {value.real!r})"
        return f"pair({real}, cast(DOUBLE, {value.imag!r}))" if value.imag else real
    if expression.is_Add or expression.is_Mul:
        return f"({(' + ' if expression.is_Add else ' * ').join(_code(term, names) for term in expression.args)})"
    if expression.is_Pow and expression.exp.is_Integer and 0 < expression.exp <= 8:
        return f"({' * '.join([_code(expression.base, names)] * int(expression.exp))})"
    if isinstance(expression, sympy.exp) and expression.exp.as_coefficient(sympy.I) is not None:
        angle = expression.exp / sympy.I
        return f"pair({_code(sympy.cos(angle), names)}, {_code(sympy.sin(angle), names)})"
    if _is_complex(expression, names):
        raise _NoKernelForm
    return _call(expression, [_code(argument, names) for argument in expression.args])


def _call(expression: sympy.Basic, arguments: list[str]) -> str:
    if expression.is_Pow and expression.exp == -1:
        return f"(1.0 / {arguments[0]})"
    if expression.is_Pow and expression.exp == sympy.S.Half:
        return f"sqrt({arguments[0]})"
    if expression.is_Pow:
        return f'libm("pow", ({arguments[0]}, {arguments[1]}))'
    if isinstance(expression, sympy.Abs):
        return f"magnitude({arguments[0]})"
    for name in LIBM:
        if isinstance(expression, getattr(sympy, name)):
            return f'libm("{name}", ({arguments[0]},))'
    raise _NoKernelForm
