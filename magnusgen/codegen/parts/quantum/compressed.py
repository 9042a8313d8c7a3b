"""Matrices in compressed rows, acting on a ket or a density matrix of any size.

Row i of a matrix is the entries from `starts[i]` until `starts[i + 1]` of `columns` and `values`. An entry is
one number for all lanes, or with OWN a vector of them. With two BLOCKS, a state has its derivative in a parameter
below it, and a matrix has the blocks [[A, 0], [∂A, A]]. `dim` counts the rows of both.
"""

from typing import Any

from ....runtime.jit.lanes import add_square, cast, fma, inlined, local, magnitude, pair, part, sqrt, view, where
from ..dense.ranges import TINY
from ..sizes import NUMBER, REAL

DENSITY = False  # whether the state is a density matrix, stored by rows, and not a ket
SIDES = 2 if DENSITY else 1  # from which an operator acts
OWN = False  # whether each path has its own matrices
BLOCKS = 1
ACROSS = 4  # columns whose sums stay in registers together


@inlined
def width_of(dim: int) -> int:
    return dim // BLOCKS if DENSITY else 1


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
    width = width_of(dim)
    if DENSITY:
        for top in range(0, dim * width, width * width):
            for i in range(width):
                for j in range(width):
                    out[top + i * width + j] = conjugate(x + (top + j * width + i))
    else:
        for i in range(dim):
            out[i] = x[i]


@inlined
def act_on_state(out: Any, x: Any, spare: Any, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """out = A x, or A x A†."""
    shared_product(out, x, starts, columns, values, dim)
    if DENSITY:
        turn(spare, out, dim)
        shared_product(out, spare, starts, columns, values, dim)


@part
def expectation(x: Any, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """The real part of x†A x, or of tr(A x)."""
    row = local(NUMBER, 1)
    found = cast(REAL, 0.0)
    for i in range(width_of(dim) if DENSITY else dim):
        row[0] = 0.0
        for e in range(starts[i], starts[i + 1]):
            row[0] = fma(x[columns[e] * width_of(dim) + i if DENSITY else columns[e]], values[e], row[0])
        if DENSITY:
            found = found + view(REAL, row)[0]
        else:
            found = found + fma(view(REAL, row)[0], view(REAL, x + i)[0], view(REAL, row)[1] * view(REAL, x + i)[1])
    return found


@part
def probability(x: Any, dim: int) -> Any:
    """The squared norm, or the trace."""
    found = cast(REAL, 0.0)
    for i in range(dim // BLOCKS):
        found = found + view(REAL, x + i * (dim // BLOCKS + 1))[0] if DENSITY else add_square(x[i], found)
    return found


@inlined
def scale_state(x: Any, factor: Any, dim: int) -> None:
    """Scale the state, and flush its denormal entries to zero. They are slow, and fill the unoccupied levels."""
    for e in range(dim * width_of(dim)):
        scaled = x[e] * factor
        x[e] = where(magnitude(scaled) < TINY, 0.0, scaled)


@part
def normalize_state(x: Any, dim: int) -> Any:
    """Returns the probability that x had."""
    found = probability(x, dim)
    scale_state(x, 1.0 / (found if DENSITY else sqrt(found)), dim)
    return found


@part
def make_hermitian(x: Any, factor: float, dim: int) -> None:
    """x ← factor (x + x†), for a density matrix."""
    width = width_of(dim)
    for top in range(0, dim * width, width * width):
        for i in range(width):
            for j in range(i + 1):
                below = x + (top + i * width + j)
                below[0] = (below[0] + conjugate(x + (top + j * width + i))) * factor
                x[top + j * width + i] = conjugate(below)
