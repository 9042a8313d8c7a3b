"""Coefficients given as SymPy formulas in t, W and parameters: checking, differentiating and evaluating them."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial, reduce
from types import SimpleNamespace

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ..symbolic.symbols import ItoIntegral, StratonovichIntegral, noise, noise_index, t
from . import precise
from .terms import Entries as Entries
from .terms import Terms, terms

Axes = tuple[sympy.Symbol, ...]
Numbers = np.ndarray | complex

SERIES = (sympy.Sum, sympy.Product)
MOST_SUMMANDS = 2000  # of a series whose length is a parameter


def read_matrix(name: str, value: object) -> sympy.ImmutableMatrix:
    """Return `value` as a matrix of expressions. Text is refused, since SymPy would evaluate it."""
    table = _table(value)
    if table.ndim not in (0, 2):
        raise ValueError(f"{name} must be a square matrix or a number, got shape {table.shape}")
    return _matrix(name, np.atleast_2d(table))


def read_vector(name: str, value: object) -> sympy.ImmutableMatrix:
    """Return `value`, which may be a row or a column, as a column of expressions."""
    table = _table(value)
    if table.ndim > 2 or (table.ndim == 2 and 1 not in table.shape) or not table.size:
        raise ValueError(f"{name} must be a vector, got shape {table.shape}")
    return _matrix(name, table.reshape(-1, 1))


def _table(value: object) -> np.ndarray:
    return np.array(value.tolist() if isinstance(value, sympy.MatrixBase | sympy.NDimArray) else value, object)


def _matrix(name: str, table: np.ndarray) -> sympy.ImmutableMatrix:
    matrix = sympy.ImmutableMatrix(*table.shape, [_entry(name, entry) for entry in table.flat])
    _check_entries(name, tuple(matrix.flat()))
    return matrix


def read_terms(name: str, value: object) -> tuple[Terms, np.ndarray] | None:
    """Return the terms of a sparse matrix's entries, and the row and column of each entry.

    The result is None unless `value` is a SymPy sparse matrix that holds parameters.
    """
    if not isinstance(value, sympy.matrices.sparse.SparseRepMatrix) or not value.free_symbols - {t}:
        return None
    held = value.todok()
    entries = tuple(_entry(name, entry) for entry in held.values())
    _check_entries(name, entries)
    return terms(entries), np.array(list(held))


def _check_entries(name: str, entries: Entries) -> None:
    found = terms(entries)
    whole = sympy.Tuple(*found.factors)
    if strangers := [symbol for symbol in whole.free_symbols if not isinstance(symbol, sympy.Symbol)]:
        raise ValueError(f"{name} holds {min(map(str, strangers))}, but a parameter must be a plain sympy.Symbol")
    if whole.has(sympy.nan, sympy.zoo) or not np.isfinite(found.numbers).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity in it")


def _entry(name: str, entry: object) -> sympy.Expr:
    try:
        expression = sympy.sympify(entry, strict=True)
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise TypeError(f"{name} must hold numbers and SymPy expressions such as mg.W(mg.t), got {entry!r}")
    if expression.has(ItoIntegral, StratonovichIntegral):
        raise ValueError(
            f"{name} holds a stochastic integral, but may hold the noise only at the present time, as mg.W(mg.t); "
            "simulate the integral and pass it as mg.Sampled, or make it one more component of an mg.SDE"
        )
    return precise.with_whole_exponentials(
        expression.doit() if expression.has(sympy.Derivative, sympy.Integral, *SERIES) else expression
    )


@lru_cache(maxsize=256)
def last_noise(name: str, entries: Entries, is_formal: bool = False) -> int:
    """Return the highest j for which W_j(t) appears, or 0. Whatever has no numerical value is refused.

    With `is_formal`, what only `derive` can take is let pass: matrix symbols, and undefined functions of time.
    """
    last, nodes = 0, sympy.preorder_traversal(sympy.Tuple(*terms(entries).factors))
    for node in nodes:
        j = noise_index(node)
        if kind := _formal_kind(node):
            if not is_formal:
                raise ValueError(
                    f"{name} holds {node}, {kind}, which has no numerical value; only the formulas of mg.derive take "
                    "it, so put matrices of numbers or formulas in its place"
                )
            nodes.skip()
            continue
        if j is not None and node.args != (t,):
            raise ValueError(
                f"{name} may hold the noise only at the present time, as mg.W(mg.t), got {node}; "
                "pass a process that depends on the past as mg.Sampled"
            )
        is_endless = isinstance(node, SERIES) and sympy.Tuple(*node.limits).has(t, sympy.oo, -sympy.oo)
        if is_endless or (j is None and isinstance(node, AppliedUndef | sympy.Derivative | sympy.Integral)):
            raise ValueError(f"{name} holds {node}, which has no numerical value; give a formula or a Python function")
        last = max(last, j or 0)
    return last


def _formal_kind(node: sympy.Basic) -> str:
    """Return in words what the node is, if it stands for any matrix or for any function of time."""
    if isinstance(node, sympy.Symbol) and not node.is_commutative:
        return "a symbol that does not commute"
    function = node.expr if isinstance(node, sympy.Derivative) else node
    is_undefined = isinstance(function, AppliedUndef) and function.args == (t,) and noise_index(function) is None
    return "an undefined function" if is_undefined else ""


def parameters(entries: Entries, axes: Axes = ()) -> tuple[str, ...]:
    """The names of the parameters, sorted. Symbols that share a name are one parameter."""
    return tuple(sorted({symbol.name for symbol in parameter_symbols(entries, axes)}))


@lru_cache(maxsize=256)
def parameter_symbols(entries: Entries, axes: Axes = ()) -> frozenset[sympy.Symbol]:
    return frozenset(sympy.Tuple(*terms(entries).factors).free_symbols - {t, *axes})


@lru_cache(maxsize=256)
def assumptions(entries: Entries, axes: Axes, facts: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    """Return the name of each parameter with each of the `facts` that its symbol assumes."""
    symbols = parameter_symbols(entries, axes)
    return tuple(sorted({(s.name, fact) for s in symbols for fact in facts if s.assumptions0.get(fact)}))


@lru_cache(maxsize=256)
def counts(entries: Entries) -> tuple[str, ...]:
    """Return the names of the parameters that stand in the limits of a sum or a product."""
    limits = sympy.Tuple(
        *(limit[1:] for x in sympy.Tuple(*terms(entries).factors).atoms(*SERIES) for limit in x.limits)
    )
    return tuple(sorted({symbol.name for symbol in limits.free_symbols & parameter_symbols(entries)}))


@lru_cache(maxsize=256)
def unrolled(name: str, entries: Entries, numbers: tuple[float, ...]) -> Entries:
    """Return the entries with their sums and products written out, for these values of their `counts`."""
    values = dict(zip(counts(entries), map(sympy.Rational, numbers)))
    known = {symbol: values[symbol.name] for symbol in parameter_symbols(entries) if symbol.name in values}

    def written_out(x: sympy.Basic) -> sympy.Basic:
        if not isinstance(x, SERIES):
            return x.func(*map(written_out, x.args)) if x.has(*SERIES) else x
        *inner, (index, low, high) = x.limits
        if not (low.is_Integer and high.is_Integer and high - low < MOST_SUMMANDS):
            raise ValueError(
                f"{name} holds a series from {low} to {high}, but its limits must be whole numbers, for at most "
                f"{MOST_SUMMANDS:,} terms; for any other give a Python function of t"
            )
        term = x.func(x.function, *inner) if inner else x.function
        join = sympy.Add if isinstance(x, sympy.Sum) else sympy.Mul
        return join(*(written_out(term.xreplace({index: sympy.Integer(n)})) for n in range(low, high + 1)))

    return tuple(written_out(entry.xreplace(known)) for entry in entries)


def motions(n_noises: int) -> tuple[sympy.Symbol, ...]:
    """Return plain symbols that stand for W_1(t), W_2(t), ..."""
    return sympy.symbols(f"_w:{n_noises}", real=True) if n_noises else ()


def in_motions(expression: sympy.Basic, n_noises: int) -> sympy.Basic:
    return expression.xreplace({noise(j)(t): w for j, w in enumerate(motions(n_noises), 1)})


@lru_cache(maxsize=256)
def has_time(entries: Entries) -> bool:
    return any(factor.has(t) for factor in terms(entries).factors)


@lru_cache(maxsize=256)
def has_imaginary(entries: Entries) -> bool:
    return any(entry.has(sympy.I) for entry in entries)


@lru_cache(maxsize=256)
def slopes(entries: Entries, direction: tuple[float, ...]) -> Entries | None:
    """Return Σ_k direction[k] ∂/∂W_k of each entry, or None if one may jump with W, so that Itô's formula fails."""
    ws = motions(len(direction))
    plain = [in_motions(entry, len(ws)) for entry in entries]
    if any(piece.has(*ws) for entry in plain for piece in entry.atoms(sympy.Piecewise)):
        return None
    found = tuple(sympy.Add(*(entry.diff(w) * c for w, c in zip(ws, direction) if c)) for entry in plain)
    return None if sympy.Tuple(*found).has(sympy.DiracDelta, sympy.Derivative, sympy.Subs) else found


def _numeric_modules() -> list[object]:
    """Return the modules for `lambdify`, with versions of `and` and `or` that broadcast their conditions."""
    joined = {f.__name__: SimpleNamespace(reduce=partial(reduce, f)) for f in (np.logical_and, np.logical_or)}
    return [joined, "scipy", "numpy"]


@lru_cache(maxsize=256)
def _evaluator(
    entries: Entries, n_noises: int, axes: Axes, names: tuple[str, ...], is_precise: bool = False
) -> Callable[..., list[Numbers]]:
    """Return a function of (t, W_1, ..., W_q, *axes, *names), for NumPy or with `is_precise` for mpmath.

    Numbered symbols stand in, so no user's name becomes code. For each Dummy, `lambdify` would walk all entries.
    """
    dummies = {s: sympy.Symbol(f"_variable{k}", real=True) for k, s in enumerate((t, *motions(n_noises), *axes))}
    by_name = {name: sympy.Symbol(f"_parameter{k}") for k, name in enumerate(names)}
    replaced = {s: by_name[s.name] for s in parameter_symbols(entries, axes) if s.name in by_name} | dummies
    body = [in_motions(entry, n_noises).xreplace(replaced) for entry in entries]
    # A Float prints with 15 digits, which loses its last bits.
    body = [entry.xreplace({x: sympy.Float(x, 17) for x in entry.atoms(sympy.Float)}) for entry in body]
    arguments = [*dummies.values(), *by_name.values()]
    if is_precise:
        return sympy.lambdify(arguments, body, modules="mpmath")
    return sympy.lambdify(
        arguments, list(map(precise.without_near_cases, body)), modules=_numeric_modules(), cse=True, docstring_limit=0
    )


@lru_cache(maxsize=256)
def _has_special_cases(entries: Entries) -> bool:
    return any(map(precise.special_cases, entries))


def _repaired(
    value: Numbers, entry: sympy.Expr, signature: tuple[int, Axes, tuple[str, ...]], arguments: tuple[object, ...]
) -> Numbers:
    """Return the value of one entry, evaluated with more digits wherever it is not finite."""
    if np.isfinite(value).all():
        return value
    return precise.repair(
        value, arguments, lambda is_precise, *at: _evaluator((entry,), *signature, is_precise)(*at)[0]
    )


def evaluate(
    name: str, entries: Entries, n_noises: int, axes: Axes, *values: object, params: Mapping[str, object] | None = None
) -> list[Numbers]:
    """Evaluate each entry at the `values` of t, the W_j and the axes. The compiled function is kept for later calls."""
    params, troubles = params or {}, list[str]()
    signature, arguments = (n_noises, axes, tuple(params)), (*values, *params.values())
    try:
        with np.errstate(all="call", under="ignore", call=lambda kind, _: troubles.append(kind)):
            found = _evaluator(entries, *signature)(*arguments)
        if not (troubles or _has_special_cases(entries)):
            return found
        with np.errstate(all="ignore"):
            return [_repaired(value, entry, signature, arguments) for value, entry in zip(found, entries)]
    except (NameError, NotImplementedError, TypeError) as error:
        raise ValueError(
            f"{name} holds a function that NumPy and SciPy cannot evaluate ({str(error).splitlines()[0]}); "
            "give a Python function of t, or mg.Sampled"
        ) from None
