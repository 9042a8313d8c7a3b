"""The formulas of an equation in which some parameters are coloured noise."""

from functools import lru_cache

import sympy

from ..symbolic.symbols import noise, t
from .formulas import Axes, Entries, parameter_symbols
from .terms import terms

Scales = tuple[tuple[str, str], ...]  # the name of each process, and that of the parameter for its standard deviation


@lru_cache(maxsize=256)
def is_affine(entries: Entries, axes: Axes, scales: Scales) -> bool:
    """Return whether each entry is a sum of terms that hold at most one process, and that only as a factor."""
    processes = _symbols(entries, axes, scales)

    def holds(x: sympy.Basic) -> bool:
        return not x.free_symbols.isdisjoint(processes)

    def check(x: sympy.Basic) -> bool:
        if x in processes or not holds(x):
            return True
        if isinstance(x, sympy.Piecewise):
            return all(check(piece.expr) and not holds(piece.cond) for piece in x.args)
        return bool(x.is_Add or (x.is_Mul and sum(map(holds, x.args)) == 1)) and all(map(check, x.args))

    return all(map(check, terms(entries).factors))


@lru_cache(maxsize=256)
def responses(entries: Entries, axes: Axes, name: str, scale: str) -> Entries:
    """Return what one standard deviation of the process `name` adds to each of some affine entries."""
    parts, own, sigma = terms(entries), _symbols(entries, axes, ((name, scale),)), sympy.Symbol(scale, real=True)
    return parts.with_factors([sigma * sympy.Add(*(factor.diff(x) for x in own)) for factor in parts.factors])


@lru_cache(maxsize=256)
def with_motions(entries: Entries, axes: Axes, scales: Scales, first: int) -> Entries:
    """Return the entries with process i written as its mean plus its standard deviation times W_(first + i)."""
    motions = {name: sympy.Symbol(scale, real=True) * noise(j)(t) for j, (name, scale) in enumerate(scales, first)}
    moved = {x: sympy.Symbol(x.name, real=True) + motions[x.name] for x in _symbols(entries, axes, scales)}
    return terms(entries).with_factors([factor.xreplace(moved) for factor in terms(entries).factors])


def _symbols(entries: Entries, axes: Axes, scales: Scales) -> frozenset[sympy.Symbol]:
    """Return the symbols of the processes. SymPy may have simplified a formula by what it was told of them."""
    found = frozenset(x for x in parameter_symbols(entries, axes) if x.name in dict(scales))
    for x in found:
        if x.is_nonnegative or x.is_nonpositive or x.is_rational or x.is_real is False:
            raise ValueError(
                f"params[{x.name!r}] is a Gaussian process, which takes all real values, but its symbol is declared "
                "with a sign or as another kind of number; declare it with real=True"
            )
    return found
