"""Small dense matrices, stored by rows."""

from typing import Any

from ...runtime.jit.lanes import add_square, cast, each, fma, inlined, local, magnitude, part, sync, total
from .sizes import COLUMNS, DIM, NUMBER, REAL, SIZE, STATE, TEAM, TILE, TILE_COLUMNS, TILE_ROWS


@inlined
def tiled_product(c: Any, a: Any, b: Any, base: Any, has_base: bool, columns: int, height: int, width: int) -> None:
    """c = a b (+ base), a tile of registers at a time. The last tiles overlap others, so all have one size."""
    tile = local(NUMBER, TILE)
    across = (columns + width - 1) // width
    for n in each((DIM + height - 1) // height * across):
        top = min(n // across * height, DIM - height)
        left = min(n % across * width, columns - width)
        for i in range(height):
            for j in range(width):
                if has_base:
                    tile[i * width + j] = fma(a[(top + i) * DIM], b[left + j], base[(top + i) * columns + left + j])
                else:
                    tile[i * width + j] = a[(top + i) * DIM] * b[left + j]
        for k in range(1, DIM):
            for i in range(height):
                for j in range(width):
                    tile[i * width + j] = fma(a[(top + i) * DIM + k], b[k * columns + left + j], tile[i * width + j])
        for i in range(height):
            for j in range(width):
                # In a team, the overlap is left to the neighbour.
                if TEAM == 1 or (top + i >= n // across * height and left + j >= n % across * width):
                    c[(top + i) * columns + left + j] = tile[i * width + j]
    sync()


@part
def multiply(c: Any, a: Any, b: Any) -> None:
    """c = a b for square matrices."""
    tiled_product(c, a, b, c, False, DIM, TILE_ROWS, TILE_COLUMNS)


@inlined
def multiply_onto(c: Any, a: Any, b: Any, base: Any) -> None:
    """c = a b + base."""
    tiled_product(c, a, b, base, True, DIM, TILE_ROWS, TILE_COLUMNS)


@part
def apply(c: Any, a: Any, x: Any) -> None:
    """c = a x for a state x."""
    if COLUMNS == DIM:
        multiply(c, a, x)
    elif TEAM > 1:  # tall tiles would leave most of the team idle
        tiled_product(c, a, x, c, False, COLUMNS, 1, min(COLUMNS, TILE_COLUMNS))
    else:
        width = min(COLUMNS, TILE_COLUMNS)
        tiled_product(c, a, x, c, False, COLUMNS, min(DIM, TILE // width), width)


@inlined
def copy_state(target: Any, x: Any) -> None:
    for e in each(STATE):
        target[e] = x[e]
    sync()


@inlined
def summed_by_rows(a: Any, columns: int) -> Any:
    """Σ |entry|², in a chain for each row, so that the chains overlap in the pipeline."""
    value = cast(REAL, 0.0)
    for i in each(DIM):
        row = cast(REAL, 0.0)
        for j in range(columns):
            row = add_square(a[i * columns + j], row)
        value = value + row
    return total(value)


@part
def squared_norm(a: Any) -> Any:
    """The square of the Frobenius norm."""
    return summed_by_rows(a, DIM)


@inlined
def one_norm(x: Any, size: int) -> Any:
    norm = cast(REAL, 0.0)
    for e in each(size):
        norm = norm + magnitude(x[e])
    return total(norm)


@part
def scale(a: Any, factor: Any) -> None:
    for e in each(SIZE):
        a[e] = a[e] * factor
    sync()
