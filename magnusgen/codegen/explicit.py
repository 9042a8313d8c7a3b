"""The explicit matrices of `derive(order, sde=...)`, printed as a Numba kernel that follows given paths."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import sympy

from ..symbolic import names
from .explicit_entries import EntryPrinter, Unprintable, signed
from .rendering import render


class Equation(NamedTuple):
    size: int
    mixing: np.ndarray  # the L of W = L Z
    is_complex: bool
    parameters: tuple[str, ...]
    symbols: set[sympy.Symbol]  # of those parameters


def source(terms: Iterable[sympy.ImmutableMatrix], equation: Equation) -> str:
    """Return the text that defines `logarithm(t, w)` in an emitted module, or nothing if Numba cannot compile it."""
    printer, n = EntryPrinter({x: f"p{equation.parameters.index(x.name) + 1}" for x in equation.symbols}), 0
    try:
        for n, term in enumerate(terms, 1):
            printer.add_term(n, term)
    except Unprintable:
        return ""
    integrals = list(printer.integrals.values())
    return render(
        "explicit.py.j2",
        order=n,
        entries=dict(sorted(printer.entries.items())),
        fixed=printer.fixed,
        shared=printer.shared,
        parameters=[names.literal(name) for name in equation.parameters],
        integrals=integrals,
        has_lebesgue=any(not integral.noise for integral in integrals),
        drivers=sorted({integral.noise for integral in integrals} - {0}),
        motions=_motions(equation.mixing),
        size=equation.size,
        is_complex=equation.is_complex or "1j" in printer.names,
        uses_erf="erf" in printer.names,
    )


def _motions(cholesky: np.ndarray) -> list[str]:
    """Return the expression of each correlated motion W = L Z in the independent motions Z."""
    rows = ([f"{c!r} * " * (c != 1) + f"z[k, {j}]" for j, c in enumerate(row) if c] for row in cholesky.tolist())
    return [" ".join(signed(row)) for row in rows]
