"""x ← exp(Y) x, to the rounding error of the working precision."""

from typing import Any

from ...runtime.lanes import (
    ceil,
    each,
    exponent,
    fma,
    inlined,
    larger,
    largest,
    part,
    power_of_two,
    shared,
    sqrt,
    sync,
    where,
)
from .matrices import add_identity, apply, multiply, one_norm, scale, squared_norm
from .sizes import COLUMNS, DIM, NUMBER, SINGLE, SIZE, STATE, WIDEST


@inlined
def taylor_degree(norm: float) -> int:
    """The first degree whose next term is below rounding."""
    degree = 1
    term = norm * norm
    factorial = 2.0
    while term > (6e-8 if SINGLE else 1.1e-16) * factorial:
        degree = degree + 1
        term = term * norm
        factorial = factorial * (degree + 1)
    return degree


@part
def taylor(r: Any, y: Any, y2: Any, y3: Any, t: Any, degree: int) -> None:
    """r = Σ yᵏ/k! to a degree that 3 divides, by Horner's rule in y³ (Paterson and Stockmeyer)."""
    factorial = 1.0
    for k in range(2, degree + 1):
        factorial = factorial * k
    c = 1.0 / factorial
    for e in each(SIZE):
        t[e] = y3[e] * c
    for k in range(degree, 0, -3):
        c2 = c * k
        c1 = c2 * (k - 1) if k > 3 else 1.0
        c = c1 * (k - 2)
        for e in each(SIZE):
            r[e] = fma(y[e], c1, fma(y2[e], c2, t[e]))
        sync()
        add_identity(r, c)
        if k > 3:
            multiply(t, r, y3)


@part
def exponential(r: Any, y: Any, t: Any) -> None:
    """r = exp(y) by scaling and squaring. Each path has its own scaling. y and t are overwritten."""
    y2 = shared(NUMBER, SIZE)
    y3 = shared(NUMBER, SIZE)
    # First halve only so far that ‖y³‖² cannot overflow.
    squarings = larger(exponent(one_norm(y, SIZE)) - (18.0 if SINGLE else 150.0), 0.0)
    if largest(squarings) > 0.0:
        scale(y, power_of_two(0.0 - squarings))
    multiply(y2, y, y)
    multiply(y3, y2, y)
    # ‖yᵏ‖ ≤ 2^(k level) for k ≥ 2 (Al-Mohy and Higham, 2009). Unlike ‖y‖, this does not overscale a defective y.
    level = larger((exponent(squared_norm(y2)) + 1.0) * 0.25, (exponent(squared_norm(y3)) + 1.0) * (1.0 / 6.0))
    halvings = larger(ceil(level + (0.23 if SINGLE else 0.55)), 0.0)
    if largest(halvings) > 0.0:
        half = power_of_two(0.0 - halvings)
        scale(y, half)
        scale(y2, half * half)
        scale(y3, half * half * half)
    # Degree m is exact to rounding while 2^((m + 1) level) / (m + 1)! is below it.
    top = largest(level - halvings)
    degree = 6
    if SINGLE:
        degree = 6 if top < -1.68 else 9
    else:
        degree = 6 if top < -5.82 else 9 if top < -3.13 else 12 if top < -1.58 else 15
    taylor(r, y, y2, y3, t, degree)
    squarings = squarings + halvings
    for k in range(int(largest(squarings))):
        multiply(t, r, r)
        for e in each(SIZE):
            r[e] = where(k < squarings, t[e], r[e])
        sync()


@part
def act(x: Any, y: Any, v: Any, t: Any, pieces: int, degree: int) -> None:
    """x ← exp(y) x in equal pieces, each by Horner's rule on x, without forming a matrix."""
    for _ in range(pieces):
        for e in each(STATE):
            v[e] = x[e]
        sync()
        for k in range(degree, 0, -1):
            apply(t, y, v)
            c = 1.0 / (k * pieces)
            for e in each(STATE):
                v[e] = fma(t[e], c, x[e])
            sync()
        for e in each(STATE):
            x[e] = v[e]
        sync()


@part
def propagate(x: Any, y: Any) -> None:
    """x ← exp(y) x, by the cheaper of the two methods. y is overwritten."""
    r = shared(NUMBER, SIZE)
    t = shared(NUMBER, WIDEST)
    if 3 * COLUMNS <= DIM:
        norm = largest(larger(sqrt(squared_norm(y)), 0.0))
        if norm * COLUMNS < 0.8 * DIM:
            pieces = 1 + int(norm / 3.0)
            act(x, y, r, t, pieces, taylor_degree(norm / pieces))
            return
    exponential(r, y, t)
    apply(t, r, x)
    for e in each(STATE):
        x[e] = t[e]
    sync()
