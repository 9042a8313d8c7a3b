"""x ← exp(Y) x, to the rounding error of the working precision."""

from typing import Any

from ...runtime.jit.lanes import (
    cast,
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
from .closed_forms import three_by_three, two_by_two
from .matrices import add_identity, apply, multiply, one_norm, scale, squared_norm
from .polynomial import before_fourth, before_second, before_third, halvings_for
from .sizes import COLUMNS, DIM, NUMBER, REAL, SINGLE, SIZE, STATE, TEAM, WIDEST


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


@inlined
def taylor(r: Any, y: Any, y2: Any, v: Any, t: Any) -> None:
    """r = exp(y) for a small y, in three more products. Overwrites y2, v and t."""
    before_second(r, y, y2, SIZE)
    multiply(v, y2, r)
    before_third(r, v, y, y2, SIZE)
    multiply(t, r, v)
    before_fourth(r, v, y, y2, t, SIZE)
    multiply(t, r, v)
    for e in each(SIZE):
        r[e] = t[e] + y2[e]
    sync()
    add_identity(r, 1.0)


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
        if attempt == 1 or largest(level) < (100.0 if SINGLE else 1000.0):
            break
        done = larger(exponent(one_norm(y, SIZE)) - (20.0 if SINGLE else 200.0), 0.0)  # ‖y²‖² has overflowed
        scale(y, power_of_two(0.0 - done))
    halvings = halvings_for(level)
    if largest(larger(halvings, done)) <= 0.0:
        return done
    halvings = larger(halvings, 1.0)
    half = power_of_two(0.0 - halvings)
    scale(y, half)
    scale(y2, half * half)
    return done + halvings


@part
def exponentiate(x: Any, y: Any, r: Any, t: Any) -> None:
    """x ← exp(y) x by scaling and squaring. The last squaring is done on x."""
    y2 = shared(NUMBER, SIZE)
    v = shared(NUMBER, SIZE)
    squarings = scale_down(y, y2)
    taylor(r, y, y2, v, t)
    most = int(largest(squarings))
    for k in range(1, most):
        multiply(t, r, r)
        for e in each(SIZE):
            r[e] = where(k < squarings, t[e], r[e])
        sync()
    apply(t, r, x)
    if most > 0:
        apply(x, r, t)
    else:
        for e in each(STATE):
            x[e] = t[e]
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
    """x ← exp(y) x, by the cheapest method. y is overwritten."""
    r = shared(NUMBER, SIZE)
    t = shared(NUMBER, WIDEST)
    if DIM == 2 and TEAM == 1 and two_by_two(x, y):
        return
    if DIM == 3 and TEAM == 1 and three_by_three(x, y):
        return
    if 3 * COLUMNS <= DIM:
        norm = largest(larger(sqrt(squared_norm(y)), 0.0))
        if norm * COLUMNS < 0.8 * DIM:
            pieces = 1 + int(norm / 3.0)
            act(x, y, r, t, pieces, taylor_degree(norm / pieces))
            return
    exponentiate(x, y, r, t)
