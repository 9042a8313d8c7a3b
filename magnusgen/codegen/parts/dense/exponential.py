"""x ← exp(Y) x, to the rounding error of the working precision."""

from typing import Any

from ....runtime.jit.lanes import each, fma, inlined, larger, largest, part, shared, sqrt, sync
from ..matrices import apply, copy_state, squared_norm
from ..sizes import COLUMNS, DIM, NUMBER, SINGLE, SIZE, STATE, TEAM, WIDEST
from .characteristic import by_characteristic
from .closed_forms import three_by_three, two_by_two
from .ranges import keep_in_range
from .squaring import exponentiate

IS_NARROW = 3 * COLUMNS <= DIM
IS_TWO = TEAM == 1 and DIM == 2
IS_THREE = TEAM == 1 and DIM == 3
IS_SMALL = TEAM == 1 and DIM >= 4 and DIM <= 8 and not IS_NARROW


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
def act(x: Any, y: Any, v: Any, t: Any, pieces: int, degree: int) -> None:
    """x ← exp(y) x in equal pieces, each by Horner's rule on x, without forming a matrix."""
    for _ in range(pieces):
        copy_state(v, x)
        for k in range(degree, 0, -1):
            apply(t, y, v)
            c = 1.0 / (k * pieces)
            for e in each(STATE):
                v[e] = fma(t[e], c, x[e])
            sync()
        copy_state(x, v)


@part
def by_series(x: Any, y: Any, log: Any) -> None:
    """x ← exp(y) x for any y, which is overwritten."""
    r = shared(NUMBER, SIZE)
    t = shared(NUMBER, WIDEST)
    if IS_NARROW:
        norm = largest(larger(sqrt(squared_norm(y)), 0.0))
        if norm * COLUMNS < 0.8 * DIM:
            pieces = 1 + int(norm / 3.0)
            act(x, y, r, t, pieces, taylor_degree(norm / pieces))
            return
    exponentiate(x, y, r, t, log)


@inlined
def propagate(x: Any, y: Any, log: Any) -> None:
    """x ← exp(y) x, by the cheapest method. y is overwritten."""
    if IS_TWO and two_by_two(x, y):
        return
    if IS_THREE and three_by_three(x, y):
        return
    if IS_SMALL and by_characteristic(x, y):
        return
    by_series(x, y, log)
    keep_in_range(x, log)


@part
def transform(x: Any, y: Any, log: Any) -> None:
    """x ← y x."""
    t = shared(NUMBER, STATE)
    apply(t, y, x)
    copy_state(x, t)
    keep_in_range(x, log)
