"""Matrices that all paths share, in compressed rows, acting on a ket or a density matrix of any size.

Row i of a matrix is the entries from `starts[i]` until `starts[i + 1]` of `columns` and `values`.
"""

from typing import Any

from ....runtime.jit.lanes import add_square, cast, fma, inlined, local, magnitude, pair, part, view, where
from ..dense.ranges import TINY
from ..sizes import NUMBER, REAL

DENSITY = False  # whether the state is a density matrix, stored by rows, and not a ket
SIDES = 2 if DENSITY else 1  # from which an operator acts
ACROSS = 4  # columns whose sums stay in registers together


@inlined
def width_of(dim: int) -> int:
    return dim if DENSITY else 1


@inlined
def strip_product(out: Any, x: Any, starts: Any, columns: Any, values: Any, dim: int, count: int) -> None:
    """The first `count` columns of A x."""
    sums = local(NUMBER, ACROSS)
    width = width_of(dim)
    for i in range(dim):
        for k in range(count):
            sums[k] = 0.0
        for e in range(starts[i], starts[i + 1]):
            row = x + columns[e] * width
            for k in range(count):
                sums[k] = fma(row[k], values[e], sums[k])
        for k in range(count):
            out[i * width + k] = sums[k]


@part
def shared_product(out: Any, x: Any, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """out = A x."""
    whole = width_of(dim) // ACROSS * ACROSS
    for left in range(0, whole, ACROSS):
        strip_product(out + left, x + left, starts, columns, values, dim, ACROSS)
    for left in range(whole, width_of(dim)):
        strip_product(out + left, x + left, starts, columns, values, dim, 1)


@inlined
def conjugate(address: Any) -> Any:
    return pair(view(REAL, address)[0], 0.0 - view(REAL, address)[1])


@inlined
def turn(out: Any, x: Any, dim: int) -> None:
    """out = x for a ket, and x† for a density matrix, so that the next product acts on its other side."""
    for i in range(dim):
        if DENSITY:
            for j in range(dim):
                out[i * dim + j] = conjugate(x + (j * dim + i))
        else:
            out[i] = x[i]


@part
def act_on_state(x: Any, spare: Any, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """x ← A x, or A x A†."""
    for _ in range(SIDES):
        shared_product(spare, x, starts, columns, values, dim)
        turn(x, spare, dim)


@part
def expectation(x: Any, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """The real part of x†A x, or of tr(A x)."""
    row = local(NUMBER, 1)
    found = cast(REAL, 0.0)
    for i in range(dim):
        row[0] = 0.0
        for e in range(starts[i], starts[i + 1]):
            row[0] = fma(x[columns[e] * dim + i if DENSITY else columns[e]], values[e], row[0])
        if DENSITY:
            found = found + view(REAL, row)[0]
        else:
            found = found + fma(view(REAL, row)[0], view(REAL, x + i)[0], view(REAL, row)[1] * view(REAL, x + i)[1])
    return found


@inlined
def probability(x: Any, dim: int) -> Any:
    """The squared norm, or the trace."""
    found = cast(REAL, 0.0)
    for i in range(dim):
        found = found + view(REAL, x + i * (dim + 1))[0] if DENSITY else add_square(x[i], found)
    return found


@inlined
def scale_state(x: Any, factor: Any, dim: int) -> None:
    """Scale the state, and flush its denormal entries to zero. They are slow, and fill the unoccupied levels."""
    for e in range(dim * width_of(dim)):
        scaled = x[e] * factor
        x[e] = where(magnitude(scaled) < TINY, 0.0, scaled)


@inlined
def make_hermitian(x: Any, dim: int) -> None:
    for i in range(dim):
        for j in range(i + 1):
            x[i * dim + j] = (x[i * dim + j] + conjugate(x + (j * dim + i))) * 0.5
            x[j * dim + i] = conjugate(x + (i * dim + j))
