"""x ← exp(Y) x by scaling and squaring, right in each entry even where the rates lie far apart.

A slow rate leaves 1 + (less than rounding) on the diagonal of exp(Y / 2ˢ). So each diagonal entry's gap from 1 has a
recurrence of its own, for as long as it is small. After that the entry itself is the more accurate, down to underflow.

For a normalised state the matrix may pass the range of its dtype. Column j then stands for 2^powers[j] times itself.
One power for all would not do, since the state may lie where the largest columns have no effect.
"""

from typing import Any

from ....runtime.jit.lanes import (
    cast,
    each,
    exponent,
    fma,
    inlined,
    larger,
    largest,
    magnitude,
    part,
    power_of_two,
    shared,
    sync,
    where,
)
from ..matrices import apply, copy_state, multiply, one_norm, scale, squared_norm
from ..sizes import COLUMNS, DIM, DOUBLE, NORMALISED, NUMBER, REAL, SINGLE, SIZE, STATE
from .polynomial import before_fourth, before_second, before_third, halvings_for
from .ranges import LOG_TWO, WIDEST_POWER, level_of, smaller

NEAR = 0.5  # the largest gap that is followed
LOOSE = 20.0 if SINGLE else 200.0  # the power of two up to which a size is left as it is
SQUARABLE = 100.0 if SINGLE else 1000.0  # ⌊log₂ ‖y²‖²⌋ is below it unless that has overflowed
MOST_UNSCALED = 4 if SINGLE else 8  # squarings, which cannot yet carry a normalised state out of range
TWO_ROWS = 2 * DIM
NO_LEVEL = -1e38 if SINGLE else -1e308  # of a column of zeros


@inlined
def taylor(r: Any, y: Any, y2: Any, v: Any, t: Any) -> None:
    """r = exp(y) − 1 for a small y, in three more products. Overwrites y2, v and t."""
    before_second(r, y, y2, SIZE)
    multiply(v, y2, r)
    before_third(r, v, y, y2, SIZE)
    multiply(t, r, v)
    before_fourth(r, v, y, y2, t, SIZE)
    multiply(t, r, v)
    for e in each(SIZE):
        r[e] = t[e] + y2[e]
    sync()


@inlined
def scale_down(y: Any, y2: Any) -> Any:
    """Halve each path's y until `taylor` is exact to rounding, and set y2 = y². Returns how often.

    Paths that need no halving get one if another path does, so that all end with the same two products.
    """
    done = cast(REAL, 0.0)
    level = done
    for attempt in range(2):
        multiply(y2, y, y)
        level = exponent(squared_norm(y2))
        if attempt == 1 or largest(level) < SQUARABLE:
            break
        done = larger(exponent(one_norm(y, SIZE)) - LOOSE, 0.0)
        scale(y, power_of_two(0.0 - done))
    halvings = halvings_for(level)
    if largest(larger(halvings, done)) <= 0.0:
        return done
    halvings = larger(halvings, 1.0)
    half = power_of_two(0.0 - halvings)
    scale(y, half)
    scale(y2, half * half)
    return done + halvings


@inlined
def next_gap(gap: Any, others: Any) -> Any:
    """Return a diagonal entry minus 1 after squaring, from its old value and the other terms of the product.

    Once this gap has been large it is set to 1, which marks it as no longer followed.
    """
    return where(magnitude(gap) < NEAR, fma(gap, gap + 2.0, others), 1.0)


@part
def square(r: Any, right: Any, t: Any, gaps: Any, is_active: Any) -> None:
    """r ← r right in the active lanes, where `right` is r, or r with the powers of its columns moved into its rows."""
    multiply(t, r, right)
    for i in each(DIM):
        others = cast(NUMBER, 0.0)
        for k in range(DIM):
            if k != i:
                others = fma(r[i * DIM + k], right[k * DIM + i], others)
        gaps[i] = next_gap(gaps[i], others)
        t[i * DIM + i] = where(magnitude(gaps[i]) < NEAR, gaps[i] + 1.0, t[i * DIM + i])
    sync()
    for e in each(SIZE):
        r[e] = where(is_active, t[e], r[e])
    sync()


@inlined
def unless_loose(level: Any) -> Any:
    return where(magnitude(level) < LOOSE, 0.0, level)


@inlined
def top_level(top: Any, entry: Any, power: Any) -> Any:
    """The larger of `top` and ⌊log₂⌋ of entry × 2^power."""
    return where(magnitude(entry) > 0.0, larger(exponent(magnitude(entry)) + power, top), top)


@inlined
def times_power(entry: Any, power: Any) -> Any:
    return where(power < -WIDEST_POWER, 0.0, entry * power_of_two(smaller(larger(power, -WIDEST_POWER), WIDEST_POWER)))


@part
def balance(r: Any, powers: Any, gaps: Any) -> None:
    """Move into its power the size of each column that is far from 1."""
    for j in each(DIM):
        size = cast(REAL, 0.0)
        for i in range(DIM):
            size = size + magnitude(r[i * DIM + j])
        level = unless_loose(level_of(size))
        for i in range(DIM):
            r[i * DIM + j] = r[i * DIM + j] * power_of_two(0.0 - level)
        powers[j] = powers[j] + level
        gaps[j] = where(magnitude(powers[j]) > 0.0, 1.0, gaps[j])
    sync()


@part
def square_scaled(r: Any, right: Any, t: Any, gaps: Any, powers: Any, is_active: Any) -> None:
    levels = powers + DIM
    balance(r, powers, gaps)
    for j in each(DIM):
        top = cast(REAL, NO_LEVEL)
        for k in range(DIM):
            top = top_level(top, r[k * DIM + j], powers[k])
        levels[j] = unless_loose(top)
        gaps[j] = where(magnitude(levels[j]) > 0.0, 1.0, gaps[j])
        for k in range(DIM):
            right[k * DIM + j] = times_power(r[k * DIM + j], powers[k] - levels[j])
    sync()
    square(r, right, t, gaps, is_active)
    for j in each(DIM):
        powers[j] = where(is_active, powers[j] + levels[j], powers[j])
    sync()


@part
def take_powers(x: Any, powers: Any, log: Any) -> None:
    """Move the powers of a matrix's columns into the rows of the state that it is about to act on."""
    top = cast(REAL, NO_LEVEL)
    for e in range(STATE):
        top = top_level(top, x[e], powers[e // COLUMNS])
    sync()
    for e in each(STATE):
        x[e] = times_power(x[e], powers[e // COLUMNS] - top)
    sync()
    log[0] = fma(cast(DOUBLE, top), LOG_TWO, log[0])


@part
def finish_scaled(x: Any, r: Any, v: Any, t: Any, gaps: Any, squarings: Any, log: Any) -> None:
    powers = shared(REAL, TWO_ROWS)
    for j in each(DIM):
        powers[j] = 0.0
    sync()
    for k in range(1, int(largest(squarings))):
        square_scaled(r, v, t, gaps, powers, k < squarings)
    balance(r, powers, gaps)
    for _ in range(2):
        take_powers(x, powers, log)
        apply(t, r, x)
        copy_state(x, t)


@part
def exponentiate(x: Any, y: Any, r: Any, t: Any, log: Any) -> None:
    """x ← exp(y) x. The last squaring is done on x."""
    y2 = shared(NUMBER, SIZE)
    v = shared(NUMBER, SIZE)
    squarings = scale_down(y, y2)
    taylor(r, y, y2, v, t)
    gaps = y2
    for i in each(DIM):
        gaps[i] = r[i * DIM + i]
        r[i * DIM + i] = gaps[i] + 1.0
    sync()
    most = int(largest(squarings))
    if NORMALISED and most > MOST_UNSCALED:
        finish_scaled(x, r, v, t, gaps, squarings, log)
        return
    for k in range(1, most):
        square(r, r, t, gaps, k < squarings)
    apply(t, r, x)
    if most > 0:
        apply(x, r, t)
    else:
        copy_state(x, t)
