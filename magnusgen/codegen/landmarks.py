"""Finding the times at which a formula may change suddenly, as the roots of simpler expressions."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations

import sympy
from sympy.core.relational import Relational

from ..symbolic.symbols import t
from .formulas import Entries

SWITCHES = (sympy.Heaviside, sympy.sign, sympy.Abs)
STAIRS = (sympy.floor, sympy.ceiling, sympy.frac)


@lru_cache(maxsize=256)
def landmarks(entries: Entries) -> Entries:
    """Return expressions in t that vanish at the jumps and kinks of `entries`, and at the centres of their pulses."""
    found = dict.fromkeys(g for entry in entries for g in _within(entry, is_inside=False) if g.has(t))
    turns = (g.diff(t) for g in found if g.is_polynomial(t))  # (t − c)² − w² changes its sign twice, close together
    return tuple(g for g in found | dict.fromkeys(turns) if g.has(t))


def _within(x: sympy.Basic, is_inside: bool) -> Iterator[sympy.Expr]:
    if not x.has(t):
        return
    if isinstance(x, Relational):
        yield x.lhs - x.rhs
    elif isinstance(x, SWITCHES):
        yield x.args[0]
    elif isinstance(x, STAIRS):
        yield sympy.sin(sympy.pi * x.args[0])
    elif isinstance(x, sympy.Mod):
        yield sympy.sin(sympy.pi * x.args[0] / x.args[1])
    elif isinstance(x, sympy.Min | sympy.Max):
        yield from (a - b for a, b in combinations(x.args, 2))
    elif x.is_Add and is_inside:
        yield x
    is_plain = x.is_Add or x.is_Mul or isinstance(x, sympy.Piecewise | sympy.Tuple)
    for argument in x.args:
        yield from _within(argument, is_inside or not is_plain)
