"""The parts of an `SDE` that the linear machinery serves: all of it if it is linear, and else its functions of time."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from ..runtime.base.limits import MAX_NOISES
from ..runtime.equations.equation import LinearSDE
from ..symbolic.symbols import t
from .dynamics import terms
from .reading import Formulas


def as_linear(
    state: Sequence[sympy.Symbol], vectors: Sequence[Formulas], calculus: str, correlation: np.ndarray | None
) -> LinearSDE | None:
    """Return the `LinearSDE` with this drift and these diffusions, or None if there is none.

    A linear equation knows of no wall, so a state with a sign may only be multiplied by a number.
    """
    places, dim = {x: k for k, x in enumerate(state)}, len(state)
    variables, entries = frozenset(state), [dict[tuple[int, int], sympy.Expr]() for _ in vectors]
    for found, vector in zip(entries, vectors):
        for i, term in ((i, term) for i, entry in enumerate(vector) for term in terms(entry, variables)):
            moving = [factor for factor in sympy.Mul.make_args(term) if factor.free_symbols & variables]
            k = places.get(moving[0]) if moving else dim
            if len(moving) > 1 or k is None or (state[i].is_nonnegative and k != i):
                return None
            found[i, k] = found.get((i, k), 0) + term / sympy.Mul(*moving)
    if len(vectors) > 1 + MAX_NOISES:
        return None
    tables = [sympy.Matrix(sympy.SparseMatrix(dim, dim + 1, found)) for found in entries]
    drift, *diffusion = (_plain(table[:, :dim]) for table in tables)
    offset, *pushes = (_plain(table[:, dim].T, is_vector=True) for table in tables)
    has_offset, has_pushes = (any(k == dim for found in some for _, k in found) for some in (entries[:1], entries[1:]))
    return LinearSDE(
        drift=drift, diffusion=diffusion or None, calculus=calculus, correlation=correlation,
        drift_offset=offset if has_offset else None, diffusion_offset=pushes if has_pushes else None,
    )  # fmt: skip


def _plain(matrix: sympy.Matrix, is_vector: bool = False) -> np.ndarray | sympy.Matrix:
    if matrix.free_symbols or matrix.atoms(sympy.Function):
        return matrix.T if is_vector else matrix
    array = np.array(matrix.tolist(), complex if matrix.has(sympy.I) else float)
    return array[0] if is_vector else array


def clockwork(state: Sequence[sympy.Symbol], vectors: Sequence[Formulas], sampled: Sequence[str]) -> LinearSDE | None:
    """Return an equation whose offset holds the functions of time alone, or None if there are none.

    Its timeline has the jumps and the pulses that steps must not miss. `sampled` names the parameters that change.
    """
    variables = frozenset(state)
    found = [part for vector in vectors for entry in vector for part in _functions_of_time(entry, variables)]
    parts = list(dict.fromkeys([*found, *map(sympy.Symbol, sampled)]))
    return LinearSDE(drift_offset=sympy.Matrix(parts)) if parts else None


def _functions_of_time(part: sympy.Basic, state: frozenset[sympy.Symbol]) -> Iterator[sympy.Expr]:
    if not part.has(t):
        return
    if part.free_symbols & state or isinstance(part, sympy.Tuple):
        for argument in part.args:
            yield from _functions_of_time(argument, state)
    else:
        yield part if isinstance(part, sympy.Expr) else sympy.Piecewise((1, part), (0, True))
