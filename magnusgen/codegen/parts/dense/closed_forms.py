"""x ← exp(Y) x for 2×2 and 3×3, by Cayley and Hamilton: with Y = τ + n and no trace in n, the series are of numbers."""

from typing import Any

from ....runtime.jit.lanes import add_square, cast, everywhere, fma, inlined, local, magnitude
from ..sizes import COLUMNS, NORMALISED, NUMBER, REAL


@inlined
def small_exp(t: Any) -> Any:
    """Return exp(t) for abs(t) < 2, as the fourth power of a series with its even and odd terms summed side by side."""
    quarter = t * 0.25
    square = quarter * quarter
    c = 1.0 / 87178291200.0  # 1/k!, from k = 14 down
    even = cast(NUMBER, c)
    odd = cast(NUMBER, c * 14)
    c = c * 14 * 13
    for k in range(12, -1, -1):
        if k % 2 == 0:
            even = fma(even, square, c)
        else:
            odd = fma(odd, square, c)
        c = c * k if k > 2 else 1.0
    value = fma(odd, quarter, even)
    value = value * value
    return value * value


@inlined
def apply_linear(x: Any, y: Any, n: Any, cosh: Any, sinhc: Any) -> None:
    """Set x ← (cosh + sinhc N) x, where N has the diagonal (n, −n) and the other entries of y."""
    for j in range(COLUMNS):
        top = x[j]
        bottom = x[COLUMNS + j]
        x[j] = fma(cosh, top, sinhc * fma(n, top, y[1] * bottom))
        x[COLUMNS + j] = fma(cosh, bottom, sinhc * (y[2] * top - n * bottom))


@inlined
def two_by_two(x: Any, y: Any) -> bool:
    """Set x ← exp(y) x and return True, unless y is too large for short series.

    With y = τ + n and n² = δ, exp(y) is e^τ (cosh √δ + n sinh √δ / √δ).
    """
    trace = (y[0] + y[3]) * 0.5
    n = y[0] - trace
    delta = fma(n, n, y[1] * y[2])
    pieces = 1
    if not everywhere(magnitude(trace) + magnitude(delta) < 1.5):
        pieces = 2
        trace = trace * 0.5
        delta = delta * 0.25
        if NORMALISED or not everywhere(magnitude(trace) + magnitude(delta) < 1.5):
            return False
    # Small eigenvalues do not bound the entries, which must not carry a normalised state far.
    if NORMALISED and not everywhere(magnitude(y[1]) + magnitude(y[2]) < 1e3):
        return False
    c = 1.0 / 121645100408832000.0  # 1/k!, from k = 19 down
    sinhc = cast(NUMBER, c)
    cosh = cast(NUMBER, c * 19)
    c = c * 19 * 18
    for k in range(17, -1, -1):
        if k % 2 == 1:
            sinhc = fma(sinhc, delta, c)
        else:
            cosh = fma(cosh, delta, c)
        c = c * k if k > 2 else 1.0
    growth = small_exp(trace)
    cosh = cosh * growth
    sinhc = sinhc * growth
    if pieces == 2:  # half of y acts twice, which on a long step costs far less than the general method
        sinhc = sinhc * 0.5
        apply_linear(x, y, n, cosh, sinhc)
    apply_linear(x, y, n, cosh, sinhc)
    return True


@inlined
def apply_quadratic(x: Any, n: Any, a: Any, b: Any, c: Any) -> None:
    """Set x ← (a + b n + c n²) x."""
    old = local(NUMBER, 3)
    inner = local(NUMBER, 3)
    for j in range(COLUMNS):
        for i in range(3):
            old[i] = x[i * COLUMNS + j]
        for i in range(3):
            inner[i] = fma(fma(n[3 * i], old[0], fma(n[3 * i + 1], old[1], n[3 * i + 2] * old[2])), c, b * old[i])
        for i in range(3):
            rest = fma(n[3 * i + 1], inner[1], fma(n[3 * i + 2], inner[2], a * old[i]))
            x[i * COLUMNS + j] = fma(n[3 * i], inner[0], rest)


@inlined
def three_by_three(x: Any, y: Any) -> bool:
    """Set x ← exp(y) x and return True, unless y is too large.

    With y = τ + n and n³ = p n + q, Horner's rule keeps the series in the form a + b n + c n².
    """
    trace = (y[0] + y[4] + y[8]) * (1.0 / 3.0)
    n = local(NUMBER, 9)
    sizes = local(REAL, 3)
    for i in range(3):
        sizes[i] = 0.0
        for j in range(3):
            n[3 * i + j] = y[4 * i] - trace if i == j else y[3 * i + j]
            sizes[i] = add_square(n[3 * i + j], sizes[i])
    size = add_square(trace, sizes[0]) + (sizes[1] + sizes[2])
    pieces = 1
    if not everywhere(size < 4.0):
        if NORMALISED or not everywhere(size < 16.0):
            return False
        pieces = 2  # half of y acts twice
        trace = trace * 0.5
        for e in range(9):
            n[e] = n[e] * 0.5
    minor = n[4] * n[8] - n[5] * n[7]
    p = fma(n[0], n[0], fma(n[1], n[3], n[2] * n[6])) - minor
    q = fma(n[0], minor, fma(n[1], n[5] * n[6] - n[3] * n[8], n[2] * (n[3] * n[7] - n[4] * n[6])))
    # No eigenvalue of n exceeds 2 √(2/3), since they sum to zero.
    factor = 1.0 / 1.1240007277776077e21  # 1/k!, from k = 22 down
    c = cast(NUMBER, factor)
    b = cast(NUMBER, factor * 22)
    a = cast(NUMBER, factor * 22 * 21)
    factor = factor * 22 * 21 * 20
    for k in range(19, -1, -1):
        constant = fma(c, q, factor)
        linear = fma(c, p, a)
        c = b
        b = linear
        a = constant
        factor = factor * k if k > 2 else 1.0
    growth = small_exp(trace)
    a = a * growth
    b = b * growth
    c = c * growth
    if pieces == 2:
        apply_quadratic(x, n, a, b, c)
    apply_quadratic(x, n, a, b, c)
    return True
