"""The scaling and squaring of `dense/squaring.py` for the kernel `row_steps`, whose matrices are transposed.

The matrix is the first of the four in `room`. Once y is spent, its first rows hold the gaps, powers and levels.
"""

from typing import Any

from ....runtime.jit.lanes import cast, exponent, fma, get_lane, inlined, largest, part, power_of_two, set_lane, view
from ..dense.polynomial import before_fourth, before_second, before_third, halvings_for
from ..dense.ranges import LOG_TWO, level_of
from ..dense.squaring import LOOSE, NEAR, NO_LEVEL, SQUARABLE, times_power, top_level, unless_loose
from ..sizes import DOUBLE, REAL
from .matrices import clear, entry, row_product, scale_into, set_entry, summed_sizes, summed_squares

MOST_PLAIN = 4  # squarings, which lose too little of a slow rate for its gap to be worth following


@inlined
def halve(y: Any, count: float, size: int) -> None:
    scale_into(y, y, largest(power_of_two(cast(REAL, -count))), size)


@part
def start_squaring(y: Any, room: Any, shape: Any) -> int:
    """Put exp(y / 2ˢ) in `room` and its diagonal minus 1 in y, and return the number s of squarings."""
    dim, stride, size = shape[0], shape[2], shape[3]
    t, y2, r, v = room, room + size, room + 2 * size, room + 3 * size
    squarings = 0.0
    level = cast(REAL, 0.0)
    for attempt in range(2):
        row_product(y2, y, y, dim, dim, stride)
        level = exponent(cast(REAL, summed_squares(y2, size)))
        if attempt == 1 or largest(level) < SQUARABLE:
            break
        squarings = max(largest(exponent(cast(REAL, summed_sizes(y, size)))) - LOOSE, 0.0)
        halve(y, squarings, size)
    halvings = largest(halvings_for(level))
    if halvings > 0:
        halve(y, halvings, size)
        halve(y2, 2 * halvings, size)
        squarings = squarings + halvings
    before_second(r, y, y2, size)
    row_product(v, y2, r, dim, dim, stride)
    before_third(r, v, y, y2, size)
    row_product(t, r, v, dim, dim, stride)
    before_fourth(r, v, y, y2, t, size)
    row_product(t, r, v, dim, dim, stride)
    for e in range(size):
        t[e] = t[e] + y2[e]
    for i in range(dim):
        gap = entry(t + i * stride, i)
        set_entry(y, i, gap)
        set_entry(t + i * stride, i, gap + 1.0)
    return int(squarings)


@part
def follow_gaps(product: Any, left: Any, right: Any, gaps: Any, dim: int, stride: int) -> None:
    """Correct the diagonal of product = left right from the gaps. A gap of 1 marks one that is no longer followed."""
    for i in range(dim):
        gap = entry(gaps, i)
        if abs(gap) < NEAR:
            grown = gap * (gap + 2.0)
            for k in range(dim):
                if k != i:
                    grown = grown + entry(left + i * stride, k) * entry(right + k * stride, i)
            set_entry(gaps, i, grown if abs(grown) < NEAR else 1.0)
            if abs(grown) < NEAR:
                set_entry(product + i * stride, i, grown + 1.0)


@part
def square_rows(gaps: Any, room: Any, shape: Any, squarings: int) -> Any:
    """Square the first matrix in `room` repeatedly, and return the address of the result."""
    dim, stride = shape[0], shape[2]
    t, r = room, room + shape[3]
    for _ in range(squarings):
        row_product(r, t, t, dim, dim, stride)
        if squarings > MOST_PLAIN:
            follow_gaps(r, t, t, gaps, dim, stride)
        r, t = t, r
    return t


@part
def top_of_rows(x: Any, n_rows: int, powers: Any, stride: int) -> float:
    top = cast(REAL, NO_LEVEL)
    for i in range(n_rows):
        for j in range(stride):
            top = top_level(top, x[i * stride + j], powers[j])
    return largest(top)


@part
def weigh_rows(target: Any, x: Any, n_rows: int, powers: Any, level: float, stride: int) -> None:
    for i in range(n_rows):
        for j in range(stride):
            target[i * stride + j] = times_power(x[i * stride + j], powers[j] - level)


@part
def balance_rows(t: Any, powers: Any, gaps: Any, dim: int, stride: int) -> None:
    for i in range(dim):
        level = largest(unless_loose(level_of(cast(REAL, summed_sizes(t + i * stride, stride)))))
        if level != 0.0:
            halve(t + i * stride, level, stride)
            set_lane(powers, i, get_lane(powers, i) + level)
            set_entry(gaps, i, 1.0)


@part
def finish_rows_scaled(x: Any, gaps: Any, room: Any, shape: Any, squarings: int, done: int, log: Any) -> None:
    """Square with a power of two for each row, and apply the result to the rows of x from `done` on."""
    dim, columns, stride, size = shape[0], shape[1], shape[2], shape[3]
    t, r, left, product = room, room + size, room + 2 * size, room + 4 * size
    powers, levels, zeros = view(REAL, gaps + stride), view(REAL, gaps + 2 * stride), view(REAL, gaps + 3 * stride)
    clear(gaps + stride, 3 * stride)
    for _ in range(squarings):
        balance_rows(t, powers, gaps, dim, stride)
        for i in range(dim):
            level = largest(unless_loose(cast(REAL, top_of_rows(t + i * stride, 1, powers, stride))))
            weigh_rows(left + i * stride, t + i * stride, 1, powers, level, stride)
            set_lane(levels, i, level)
            if level != 0.0:
                set_entry(gaps, i, 1.0)
        row_product(r, left, t, dim, dim, stride)
        follow_gaps(r, left, t, gaps, dim, stride)
        for j in range(stride):
            powers[j] = powers[j] + levels[j]
        r, t = t, r
    balance_rows(t, powers, gaps, dim, stride)
    rest, n_left = x + done * stride, columns - done
    level = max(top_of_rows(x, done, zeros, stride), top_of_rows(rest, n_left, powers, stride))
    weigh_rows(x, x, done, zeros, level, stride)
    weigh_rows(rest, rest, n_left, powers, level, stride)
    row_product(product, x, t, columns, dim, stride)
    scale_into(rest, product + done * stride, 1.0, n_left * stride)
    log[0] = fma(cast(DOUBLE, level), LOG_TWO, log[0])
