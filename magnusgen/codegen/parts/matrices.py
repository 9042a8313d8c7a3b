"""Small dense matrices, stored by rows."""

from typing import Any

from ...runtime.jit.lanes import add_square, cast, each, fma, inlined, local, magnitude, part, sync, total
from .sizes import COLUMNS, DIM, NUMBER, REAL, SIZE, TEAM, TILE, TILE_COLUMNS, TILE_ROWS


@inlined
def tiled_product(c: Any, a: Any, b: Any, columns: int, height: int, width: int) -> None:
    """c = a b, a tile of registers at a time. The last tiles overlap their neighbours, so all have one size."""
    tile = local(NUMBER, TILE)
    across = (columns + width - 1) // width
    for n in each((DIM + height - 1) // height * across):
        top = min(n // across * height, DIM - height)
        left = min(n % across * width, columns - width)
        for i in range(height):
            for j in range(width):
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
    tiled_product(c, a, b, DIM, TILE_ROWS, TILE_COLUMNS)


@part
def apply(c: Any, a: Any, x: Any) -> None:
    """c = a x for a state x."""
    if COLUMNS == DIM:
        multiply(c, a, x)
    elif TEAM > 1:  # tall tiles would leave most of the team idle
        tiled_product(c, a, x, COLUMNS, 1, min(COLUMNS, TILE_COLUMNS))
    else:
        tiled_product(c, a, x, COLUMNS, min(DIM, TILE // min(COLUMNS, TILE_COLUMNS)), min(COLUMNS, TILE_COLUMNS))


@part
def squared_norm(a: Any) -> Any:
    """The square of the Frobenius norm, summed in two chains that overlap in the pipeline."""
    even = cast(REAL, 0.0)
    odd = cast(REAL, 0.0)
    for e in each(SIZE):
        added = add_square(a[e], even)
        even = odd
        odd = added
    return total(even + odd)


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


@inlined
def add_identity(a: Any, factor: float) -> None:
    for i in each(DIM):
        a[i * DIM + i] = a[i * DIM + i] + factor
    sync()
