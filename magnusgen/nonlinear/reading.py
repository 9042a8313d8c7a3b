"""Checking the formulas of an `SDE`, and turning them into its `Dynamics`."""

from collections.abc import Sequence

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ..codegen import formulas
from ..codegen.graph import Graph
from ..codegen.pointwise import Evaluation
from ..runtime.base import checks
from ..symbolic.symbols import t
from .dynamics import MIDDLE, STAIRS, Dynamics, Sign, exact

Formulas = tuple[sympy.Expr, ...]

MAX_STATES = 1000  # and as many noises
MAX_OPERATIONS = 40_000  # in all formulas together, where equal parts count once


def read_state(state: object) -> tuple[sympy.Symbol, ...]:
    listed: list[sympy.Symbol] = (
        list(state) if isinstance(state, list | tuple | np.ndarray | sympy.MatrixBase) else [state]
    )
    if not listed or not all(isinstance(x, sympy.Symbol) and x.is_commutative for x in listed):
        raise TypeError(
            f"state must be a list of SymPy symbols, such as sympy.symbols('x v'), got {checks.show(state)}"
        )
    if t in listed or len({x.name for x in listed}) < len(listed):
        raise ValueError(f"state must name each symbol once, and not mg.t, got {checks.show(listed)}")
    if len(listed) > MAX_STATES:
        raise ValueError(
            f"state must have at most the limit of {MAX_STATES} symbols, got {len(listed)}; mg.discretize takes more"
        )
    return tuple(listed)


def read_vector(name: str, value: object, dim: int) -> Formulas:
    if callable(value) and not isinstance(value, sympy.Basic):
        raise TypeError(f"{name} must hold SymPy formulas, whose brackets can be derived, and not a Python function")
    entries = tuple(formulas.read_vector(name, value))
    if len(entries) != dim:
        raise ValueError(f"{name} must have {dim} entries, one for each symbol of the state, got {len(entries)}")
    if unknown := sympy.Tuple(*entries).atoms(AppliedUndef):
        raise ValueError(
            f"{name} holds {min(map(str, unknown))}, but may hold only the state, mg.t and parameters; "
            "to read a noise W, add a state with the drift 0 and the diffusion 1"
        )
    formulas.last_noise(name, entries)  # it refuses a symbol that does not commute
    return entries


def read_diffusion(value: object, dim: int) -> tuple[Formulas, ...]:
    """Read one vector, or a list with one for each noise. With one state, a vector may be a lone formula."""
    if isinstance(value, sympy.MatrixBase) and min(value.shape) > 1:
        if value != value.T:
            raise ValueError(
                "diffusion must be one vector, or a list with one vector for each noise, and a matrix does not say "
                "which; if its columns are the noises, give G.T.tolist()"
            )
        value = value.tolist()
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if value is None:
        return ()
    is_vector = (list, tuple, np.ndarray, sympy.MatrixBase)
    if not isinstance(value, list | tuple) or (value and dim > 1 and not any(isinstance(v, is_vector) for v in value)):
        return (read_vector("diffusion", value, dim),)
    if len(value) > MAX_STATES:
        raise ValueError(f"diffusion must have at most the limit of {MAX_STATES} noises, got {len(value)}")
    return tuple(read_vector(f"diffusion[{j}]" if len(value) > 1 else "diffusion", v, dim) for j, v in enumerate(value))


def parameter_symbols(state: Sequence[sympy.Symbol], vectors: Sequence[Formulas]) -> set[sympy.Symbol]:
    found = {symbol for vector in vectors for entry in vector for symbol in entry.free_symbols} - {*state, t}
    if twins := {symbol.name for symbol in found} & {x.name for x in state}:
        raise ValueError(
            f"the formulas hold a symbol {min(twins)} that is not the one in state, since their assumptions differ; "
            "use the same symbol in both"
        )
    return found


def dynamics_of(
    state: Sequence[sympy.Symbol], names: Sequence[str], vectors: Sequence[Formulas], mixing: np.ndarray | None,
    is_ito: bool,
) -> Dynamics:  # fmt: skip
    """`vectors` are the drift and the diffusions, and W = `mixing` Z for independent noises Z."""
    own_state, own_parameters = (
        tuple(sympy.Symbol(f"{c}{k}", real=True) for k in range(len(each))) for c, each in (("x", state), ("p", names))
    )
    renamed = {symbol: own_parameters[names.index(symbol.name)] for symbol in parameter_symbols(state, vectors)}
    renamed |= dict(zip(state, own_state))
    check = Evaluation(graph := Graph(), {symbol: graph.input(k) for k, symbol in enumerate([t, *renamed])})
    for entry in (entry for vector in vectors for entry in vector):
        check(entry)
        if len(graph) > MAX_OPERATIONS:
            raise ValueError(
                f"drift and diffusion must have at most the limit of {MAX_OPERATIONS:,} operations; write a sum that "
                "many entries share in the same way in each, as a mean field, or for a field use mg.discretize"
            )
    drift, *noises = (tuple(_in_own_symbols(entry, renamed, own_state) for entry in vector) for vector in vectors)
    if mixing is not None:
        columns = ([exact(c) for c in column] for column in mixing.T)
        noises = [tuple(sympy.Add(*map(sympy.Mul, column, row)) for row in zip(*noises)) for column in columns]
    signs: list[Sign] = ["positive" if x.is_positive else "nonnegative" if x.is_nonnegative else "real" for x in state]
    return Dynamics(own_state, own_parameters, drift, tuple(noises), is_ito, tuple(signs))


def _in_own_symbols(formula: sympy.Expr, renamed: dict[sympy.Symbol, sympy.Symbol], state: Formulas) -> sympy.Expr:
    formula = formula.xreplace(renamed | {number: exact(number) for number in formula.atoms(sympy.Float)})
    if not formula.has(t):
        return formula
    return formula.replace(lambda part: part.has(t) and not part.has(*state), _with_fixed_switches)


def _with_fixed_switches(part: sympy.Basic) -> sympy.Basic:
    """Return a function of time alone, in which the middle of the step decides between cases."""
    if isinstance(part, (*STAIRS, Relational)):
        return part.xreplace({t: MIDDLE})
    if isinstance(part, sympy.Abs):
        return part.args[0] * sympy.sign(part.args[0].xreplace({t: MIDDLE}))
    if isinstance(part, sympy.Mod):
        return part.args[0] - part.args[1] * sympy.floor((part.args[0] / part.args[1]).xreplace({t: MIDDLE}))
    if isinstance(part, sympy.Max | sympy.Min):
        cases = part.rewrite(sympy.Piecewise)
        return cases.xreplace({test: test.xreplace({t: MIDDLE}) for test in cases.atoms(Relational)})
    return part
