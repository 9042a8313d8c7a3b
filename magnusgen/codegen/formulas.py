"""Coefficients given as SymPy formulas in t and W: checking, differentiating and evaluating them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ..symbolic.symbols import noise, noise_index, t

Entries = tuple[sympy.Expr, ...]


def read_matrix(name: str, value: Any) -> sympy.ImmutableMatrix:
    """`value` as a matrix of expressions in t and W. Text is refused, since SymPy would evaluate it."""
    table = np.array(value.tolist() if isinstance(value, sympy.MatrixBase | sympy.NDimArray) else value, object)
    table = table.reshape(1, 1) if table.ndim == 0 else table
    if table.ndim != 2:
        raise ValueError(f"{name} must be a square matrix or a number, got shape {table.shape}")
    matrix = sympy.ImmutableMatrix(*table.shape, [_entry(name, entry) for entry in table.flat])
    if strangers := matrix.free_symbols - {t}:
        raise ValueError(
            f"{name} may hold only mg.t and mg.W(mg.t), got the symbol(s) {', '.join(sorted(map(str, strangers)))}; "
            "substitute numbers for them, or use mg.t for time"
        )
    if matrix.has(sympy.nan, sympy.zoo) or any(entry.is_infinite for entry in matrix):
        raise ValueError(f"{name} must be finite, got NaN or infinity in it")
    return matrix


def _entry(name: str, entry: Any) -> sympy.Expr:
    try:
        expression = sympy.sympify(entry, strict=True)
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise TypeError(f"{name} must hold numbers and SymPy expressions such as mg.W(mg.t), got {entry!r}")
    return expression.doit() if expression.has(sympy.Derivative, sympy.Integral, sympy.Sum) else expression


@lru_cache(maxsize=256)
def last_noise(name: str, entries: Entries) -> int:
    """The highest j for which W_j(t) appears, else 0. Any other unknown function is refused."""
    last = 0
    for node in sympy.preorder_traversal(sympy.Tuple(*entries)):
        j = noise_index(node)
        if j is not None and node.args != (t,):
            raise ValueError(
                f"{name} may hold the noise only at the present time, as mg.W(mg.t), got {node}; "
                "pass a process that depends on the past as mg.Sampled"
            )
        if j is None and isinstance(node, AppliedUndef | sympy.Derivative | sympy.Integral):
            raise ValueError(f"{name} holds {node}, which has no numerical value; give a formula or a Python function")
        last = max(last, j or 0)
    return last


def motions(n_noises: int) -> tuple[sympy.Symbol, ...]:
    """Plain symbols that stand for W_1(t), W_2(t), ..."""
    return sympy.symbols(f"_w:{n_noises}", real=True) if n_noises else ()


def in_motions(expression: Any, n_noises: int) -> Any:
    return expression.xreplace({noise(j)(t): w for j, w in enumerate(motions(n_noises), 1)})


@lru_cache(maxsize=256)
def has_time(entries: Entries) -> bool:
    return any(entry.has(t) for entry in entries)


def has_imaginary(entries: Entries) -> bool:
    return any(entry.has(sympy.I) for entry in entries)


@lru_cache(maxsize=256)
def slopes(entries: Entries, direction: tuple[float, ...]) -> Entries | None:
    """Σ_k direction[k] ∂/∂W_k of each entry, or None if an entry may jump with W, so that Itô's formula fails."""
    ws = motions(len(direction))
    plain = [in_motions(entry, len(ws)) for entry in entries]
    if any(piece.has(*ws) for entry in plain for piece in entry.atoms(sympy.Piecewise)):
        return None
    found = tuple(sympy.Add(*(entry.diff(w) * c for w, c in zip(ws, direction) if c)) for entry in plain)
    return None if sympy.Tuple(*found).has(sympy.DiracDelta, sympy.Derivative, sympy.Subs) else found


@lru_cache(maxsize=256)
def _evaluator(entries: Entries, n_noises: int, axes: tuple[sympy.Symbol, ...]) -> Callable[..., list[Any]]:
    """A NumPy function of (t, W_1, ..., W_q, *axes). Dummies replace the symbols, so no user's name becomes code."""
    arguments = (t, *motions(n_noises), *axes)
    dummies = {symbol: sympy.Dummy(real=True) for symbol in arguments}
    body = [in_motions(entry, n_noises).xreplace(dummies) for entry in entries]
    # A Float prints with 15 digits, which loses its last bits.
    body = [entry.xreplace({x: sympy.Float(x, 17) for x in entry.atoms(sympy.Float)}) for entry in body]
    return sympy.lambdify(list(dummies.values()), body, modules=["scipy", "numpy"], cse=True)


def evaluate(name: str, entries: Entries, n_noises: int, axes: tuple[sympy.Symbol, ...], *values: Any) -> list[Any]:
    try:
        with np.errstate(all="ignore"):
            return _evaluator(entries, n_noises, axes)(*values)
    except (NameError, NotImplementedError, TypeError) as error:
        raise ValueError(
            f"{name} holds a function that NumPy and SciPy cannot evaluate ({str(error).splitlines()[0]}); "
            "give a Python function of t, or mg.Sampled"
        ) from None
