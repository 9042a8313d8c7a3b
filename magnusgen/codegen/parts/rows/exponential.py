"""x ← x exp(Y) for the kernel `row_steps`, in which every matrix is transposed."""

from typing import Any

from ....runtime.jit.lanes import cast, larger, largest, magnitude, part, where
from ..dense.exponential import taylor_degree
from ..dense.ranges import ROUNDING
from ..dense.squaring import MOST_UNSCALED
from ..sizes import MOST_TERMS, NORMALISED, NUMBER, REAL
from .matrices import clear, one_row_product, row_product, scale_into, summed_sizes
from .squaring import finish_rows_scaled, square_rows, start_squaring


@part
def act_on_row(x: Any, y: Any, room: Any, dim: int, stride: int, degree: int) -> bool:
    """x ← x exp(y) by Taylor's series, unless y is so large that it cancels or is slow to end.

    It ends at `degree`, or once the term is below rounding in every entry. Its norm would not do, since an entry far
    smaller than the others may be growing, or be the whole state beside the 1 that offsets act on.
    """
    value, peaks, term, spare = room, room + stride, room + 2 * stride, room + 3 * stride
    for j in range(stride):
        value[j] = x[j]
        term[j] = x[j]
        peaks[j] = cast(NUMBER, magnitude(x[j]))
    for k in range(1, MOST_TERMS + 1):
        one_row_product(spare, term, y, 1.0 / k, dim, stride)
        term, spare = spare, term
        is_left = cast(REAL, 0.0)
        for j in range(stride):
            value[j] = value[j] + term[j]
            size = magnitude(term[j])
            peak = larger(size, magnitude(peaks[j]))
            peaks[j] = cast(NUMBER, peak)
            is_left = where(peak < size * (8 / ROUNDING), cast(REAL, 1.0), is_left)
        if k == degree or largest(is_left) == 0.0:
            if summed_sizes(peaks, stride) - 30 * summed_sizes(value, stride) <= 0.0:
                scale_into(x, value, 1.0, stride)
                return True
            break
    clear(room, 4 * stride)
    return False


@part
def sure_degree(y: Any, dim: int, stride: int) -> int:
    """Return a Taylor degree that reaches rounding for any x, or 0 if y is too large for one."""
    norm = 0.0
    for i in range(dim):
        size = summed_sizes(y + i * stride, stride)
        if not size < 8.0:
            return 0
        norm = max(norm, size)
    return taylor_degree(norm)


@part
def row_transform(x: Any, y: Any, product: Any, shape: Any, done: int) -> None:
    """x ← x y, but for its first `done` rows."""
    dim, columns, stride = shape[0], shape[1], shape[2]
    row_product(product, x, y, columns, dim, stride)
    scale_into(x + done * stride, product + done * stride, 1.0, (columns - done) * stride)


@part
def row_propagate(x: Any, y: Any, room: Any, shape: Any, log: Any) -> None:
    """x ← x exp(y), by the cheapest method. `room` holds four matrices and a state."""
    dim, columns, stride, size = shape[0], shape[1], shape[2], shape[3]
    done = 0
    if 8 * columns <= dim:
        degree = sure_degree(y, dim, stride)
        while done < columns and act_on_row(x + done * stride, y, room, dim, stride, degree):
            done = done + 1
    if done < columns:
        squarings = start_squaring(y, room, shape)
        if NORMALISED and squarings > MOST_UNSCALED:
            finish_rows_scaled(x, y, room, shape, squarings, done, log)
        else:
            row_transform(x, square_rows(y, room, shape, squarings), room + 4 * size, shape, done)
