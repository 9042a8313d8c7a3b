"""x ← exp(Y) x for sizes 4 to 8. By Cayley and Hamilton it is a polynomial of degree DIM − 1 in Y.

The powers of Y up to HALF give the traces of all powers up to DIM, and those the characteristic polynomial. The series
is summed modulo that, on numbers. One more product gives the matrix, with no scaling and no squaring.
"""

from typing import Any

from ....runtime.jit.lanes import everywhere, fma, inlined, local, part
from ..matrices import apply, copy_state, multiply, multiply_onto, scale, squared_norm
from ..sizes import DIM, NORMALISED, NUMBER, SINGLE, SIZE, WIDEST

HALF = (DIM + 1) // 2
ROOM = 3 * WIDEST  # for the powers from Y² on, and later for products
REACH = 2.0 if SINGLE else 3.0  # in the Frobenius norm
DEGREE = 14 if SINGLE else 27  # the next term of exp(REACH) is below rounding
LAST_FACTOR = 1.0 / 87178291200.0 if SINGLE else 1.0 / 1.0888869450418352e28  # 1/DEGREE!


@inlined
def power_of(y: Any, powers: Any, k: int) -> Any:
    return y if k == 1 else powers + (k - 2) * WIDEST


@inlined
def traces_of_powers(traces: Any, y: Any, powers: Any) -> None:
    """traces[k] = tr Yᵏ⁺¹. Past HALF it is that of a product, which need not be formed."""
    top = power_of(y, powers, HALF)
    for k in range(DIM):
        traces[k] = 0.0
    for i in range(DIM):
        for k in range(HALF):
            traces[k] = traces[k] + power_of(y, powers, k + 1)[i * DIM + i]
        for k in range(DIM - HALF):
            row = top[i * DIM] * power_of(y, powers, k + 1)[i]
            for j in range(1, DIM):
                row = fma(top[i * DIM + j], power_of(y, powers, k + 1)[j * DIM + i], row)
            traces[HALF + k] = traces[HALF + k] + row


@inlined
def remainder_of_series(a: Any, c: Any) -> None:
    """exp(Y) = Σ a[k] Yᵏ, from the traces c. Newton's identities change them until Y^DIM = Σ c[k] Y^(DIM−1−k)."""
    traces = local(NUMBER, DIM)
    for k in range(DIM):
        traces[k] = c[k]
    for k in range(DIM):
        c[k] = c[k] * (1.0 / (k + 1))
        for j in range(DIM):
            if j > k:
                c[j] = fma(traces[j - k - 1], 0.0 - c[k], c[j])
    factor = LAST_FACTOR
    for k in range(DIM):
        a[DIM - 1 - k] = factor
        factor = factor * (DEGREE - k)
    for n in range(DEGREE - DIM, -1, -1):
        top = a[DIM - 1]
        for k in range(DIM - 1):
            a[DIM - 1 - k] = fma(top, c[k], a[DIM - 2 - k])
        a[0] = fma(top, c[DIM - 1], factor)
        factor = factor * n if n > 2 else 1.0


@part
def by_characteristic(x: Any, y: Any) -> bool:
    """Set x ← exp(y) x, overwrite y and return True, unless y is too large."""
    size = squared_norm(y)
    is_halved = not everywhere(size < REACH * REACH)  # half of y then acts twice
    if is_halved:
        if NORMALISED or not everywhere(size < 4.0 * REACH * REACH):
            return False
        scale(y, 0.5)
    powers = local(NUMBER, ROOM)
    traces = local(NUMBER, DIM)
    a = local(NUMBER, DIM)
    for k in range(1, HALF):
        multiply(power_of(y, powers, k + 1), power_of(y, powers, k), y)
    traces_of_powers(traces, y, powers)
    remainder_of_series(a, traces)
    # exp(Y) = low + Y^HALF high. The first replaces y, and the others take the two places that Y^HALF leaves.
    high = powers + (WIDEST if HALF == 2 else 0)
    whole = powers + (WIDEST if HALF == 4 else 2 * WIDEST)
    for e in range(SIZE):
        low_part = y[e] * a[1]
        high_part = y[e] * a[HALF + 1]
        for k in range(2, HALF):
            low_part = fma(power_of(y, powers, k)[e], a[k], low_part)
            if HALF + k < DIM:
                high_part = fma(power_of(y, powers, k)[e], a[HALF + k], high_part)
        y[e] = low_part
        high[e] = high_part
    for i in range(DIM):
        y[i * DIM + i] = y[i * DIM + i] + a[0]
        high[i * DIM + i] = high[i * DIM + i] + a[HALF]
    multiply_onto(whole, power_of(y, powers, HALF), high, y)
    apply(high, whole, x)
    if is_halved:
        apply(x, whole, high)
    else:
        copy_state(x, high)
    return True
