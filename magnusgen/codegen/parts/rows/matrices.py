"""Larger dense matrices, on the CPU: a vector holds neighbouring entries of a row, and all lanes serve one path.

A row has `dim` entries and then zeros, up to `stride` vectors. Sizes are not fixed when the kernel is compiled.
"""

from typing import Any

from ....runtime.jit.lanes import add_square, cast, fma, get_lane, inlined, local, magnitude, part, set_lane
from ..sizes import COMPLEX, LANES, NUMBER, REAL, TILE, TILE_COLUMNS, TILE_ROWS

PANEL = 384 * TILE_COLUMNS  # vectors


@inlined
def entry(row: Any, j: int) -> Any:
    return get_lane(row + j // LANES, j % LANES) if COMPLEX else get_lane(row, j)


@inlined
def set_entry(row: Any, j: int, value: Any) -> None:
    set_lane(row + j // LANES, j % LANES, value)


@inlined
def lane_sum(x: Any) -> float:
    held = local(REAL, 1)
    held[0] = x
    value = 0.0
    for lane in range(LANES):
        value = value + get_lane(held, lane)
    return value


@part
def summed_squares(a: Any, size: int) -> float:
    even = cast(REAL, 0.0)
    odd = even
    for e in range(size):
        added = add_square(a[e], even)
        even = odd
        odd = added
    return lane_sum(even + odd)


@part
def summed_sizes(a: Any, size: int) -> float:
    value = cast(REAL, 0.0)
    for e in range(size):
        value = value + magnitude(a[e])
    return lane_sum(value)


@inlined
def clear(a: Any, size: int) -> None:
    for e in range(size):
        a[e] = 0.0


@part
def scale_into(c: Any, a: Any, factor: float, size: int) -> None:
    for e in range(size):
        c[e] = a[e] * factor


@inlined
def row_tile(c: Any, a: Any, b: Any, b_stride: int, dim: int, stride: int, width: int) -> None:
    """TILE_ROWS rows and `width` vectors of a b. The loops are such that LLVM unrolls the inner ones, and no other."""
    tile = local(NUMBER, TILE)
    for e in range(TILE):
        tile[e] = 0.0
    k = at = 0
    while at < dim * b_stride:
        for i in range(TILE_ROWS):
            factor = entry(a + i * stride, k)
            for j in range(TILE_COLUMNS):
                if j < width:
                    tile[i * TILE_COLUMNS + j] = fma(b[at + j], factor, tile[i * TILE_COLUMNS + j])
        k, at = k + 1, at + b_stride
    for i in range(TILE_ROWS):
        for j in range(TILE_COLUMNS):
            if j < width:
                c[i * stride + j] = tile[i * TILE_COLUMNS + j]


@part
def row_product(c: Any, a: Any, b: Any, rows: int, dim: int, stride: int) -> None:
    """c = a b for a square b. Tiles are TILE_COLUMNS wide, or one less, so that no vector is done twice.

    Every matrix has room for whole tiles, and its spare rows hold zeros.
    """
    packed = local(NUMBER, PANEL)
    across = max((dim + LANES - 1) // LANES, TILE_COLUMNS - 1)
    n_tiles = (across + TILE_COLUMNS - 1) // TILE_COLUMNS
    n_wide = across - n_tiles * (TILE_COLUMNS - 1)
    for n in range(n_tiles):
        left = n * (TILE_COLUMNS - 1) + min(n, n_wide)
        panel, panel_stride = b + left, stride
        if 96 < dim <= PANEL // TILE_COLUMNS:  # without gaps it stays in the first cache
            for k in range(dim):
                for j in range(TILE_COLUMNS):
                    packed[k * TILE_COLUMNS + j] = panel[k * stride + j]
            panel, panel_stride = packed, TILE_COLUMNS
        for top in range(0, rows * stride, TILE_ROWS * stride):
            if n < n_wide:
                row_tile(c + (top + left), a + top, panel, panel_stride, dim, stride, TILE_COLUMNS)
            else:
                row_tile(c + (top + left), a + top, panel, panel_stride, dim, stride, TILE_COLUMNS - 1)


@part
def one_row_product(c: Any, a: Any, b: Any, factor: float, dim: int, stride: int) -> None:
    """c = factor a b for one row a. Four rows of b are read at once, each from end to end."""
    weights = local(NUMBER, 4)
    clear(c, stride)
    for k in range(0, dim, 4):
        for i in range(4):
            weights[i] = cast(NUMBER, entry(a, k + i)) * factor
        for j in range(stride):
            value = c[j]
            for i in range(4):
                value = fma(b[(k + i) * stride + j], weights[i], value)
            c[j] = value
