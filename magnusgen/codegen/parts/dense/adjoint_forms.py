"""Short forms of a factor's adjoint for sizes 2 to 8, in which the series are of numbers (Cayley and Hamilton).

Each sets `before` to exp(y)ᵀ μ for the adjoint μ, and g to the derivative of μᵀ exp(y) x in the entries of y.
"""

from typing import Any

from ....runtime.jit.lanes import cast, everywhere, fma, inlined, local, magnitude, part
from ..matrices import apply, multiply
from ..sizes import COLUMNS, DIM, NUMBER, STATE, TILE, TILE_COLUMNS, TILE_ROWS
from .characteristic import HALF, ROOM, power_of, traces_of_powers
from .closed_forms import small_exp

KRYLOV_ROOM = DIM * STATE
# The products of y with a state that `pull_by_characteristic` costs. A series costs three for each term.
CHARACTERISTIC_PRODUCTS = 4 * DIM + HALF * DIM // COLUMNS


@inlined
def outer_sum(g: Any, left: Any, right: Any, n_terms: int) -> None:
    """g = Σ left[k] right[k]ᵀ for two lists of states, a tile of registers at a time."""
    tile = local(NUMBER, TILE)
    across = (DIM + TILE_COLUMNS - 1) // TILE_COLUMNS
    for n in range((DIM + TILE_ROWS - 1) // TILE_ROWS * across):
        top = min(n // across * TILE_ROWS, DIM - TILE_ROWS)
        first = min(n % across * TILE_COLUMNS, DIM - TILE_COLUMNS)
        for e in range(TILE):
            tile[e] = 0.0
        for k in range(n_terms):
            for c in range(COLUMNS):
                a = left + (k * STATE + top * COLUMNS + c)
                b = right + (k * STATE + first * COLUMNS + c)
                for i in range(TILE_ROWS):
                    for j in range(TILE_COLUMNS):
                        tile[i * TILE_COLUMNS + j] = fma(a[i * COLUMNS], b[j * COLUMNS], tile[i * TILE_COLUMNS + j])
        for i in range(TILE_ROWS):
            for j in range(TILE_COLUMNS):
                g[(top + i) * DIM + first + j] = tile[i * TILE_COLUMNS + j]


@inlined
def pull_two_by_two(before: Any, g: Any, y: Any, x: Any, adjoint: Any) -> bool:
    """Set `before` and g and return True, unless y is too large for short series.

    With y = τ + n and n² = δ, exp(y) is e^τ (c(δ) + s(δ) n), where c = cosh √δ, s = sinh √δ / √δ and c′ = s / 2.
    """
    trace = (y[0] + y[3]) * 0.5
    n = y[0] - trace
    delta = fma(n, n, y[1] * y[2])
    if not everywhere(magnitude(trace) + magnitude(delta) < 1.5):
        return False
    factor = 1.0 / 51090942171709440000.0  # 1/(2k + 1)!, from k = 10 down
    s = cast(NUMBER, factor)
    slope = cast(NUMBER, factor * 10)
    for k in range(9, 0, -1):
        factor = factor * (2 * k + 3) * (2 * k + 2)
        s = fma(s, delta, factor)
        slope = fma(slope, delta, factor * k)
    growth = small_exp(trace)
    s = fma(s, delta, 1.0) * growth
    slope = slope * growth
    c = fma(slope * 2.0, delta, s)
    outer_sum(g, adjoint, x, 1)
    plain = g[0] + g[3]  # μᵀ x
    turned = fma(n, g[0] - g[3], fma(y[1], g[1], y[2] * g[2]))  # μᵀ n x
    in_delta = fma(s * 0.5, plain, slope * turned)
    in_trace = fma(c, plain, s * turned) * 0.5
    in_n = fma(in_delta, n, s * (g[0] - g[3]) * 0.5)
    g[0] = in_trace + in_n
    g[1] = fma(in_delta, y[2], s * g[1])
    g[2] = fma(in_delta, y[1], s * g[2])
    g[3] = in_trace - in_n
    for j in range(COLUMNS):
        top = adjoint[j]
        bottom = adjoint[COLUMNS + j]
        before[j] = fma(c, top, s * fma(n, top, y[2] * bottom))
        before[COLUMNS + j] = fma(c, bottom, s * (y[1] * top - n * bottom))
    return True


@inlined
def divided_series(p: Any, q: Any, c: Any, traces: Any, degree: int) -> None:
    """Write the Taylor polynomial as p + χ q, with q reduced modulo the characteristic polynomial χ.

    Newton's identities give χ(z) = z^DIM − Σ c[k] z^(DIM−1−k) from the traces of the powers.
    """
    for k in range(DIM):
        value = traces[k]
        for j in range(DIM):
            if j < k:
                value = value - c[j] * traces[k - 1 - j]
        c[k] = value * (1.0 / (k + 1))
    factor = 1.0
    for k in range(2, degree + 1):
        factor = factor * k
    factor = 1.0 / factor
    for k in range(DIM):
        p[DIM - 1 - k] = factor
        q[k] = 0.0
        factor = factor * (degree - k)
    for n in range(degree - DIM, -1, -1):
        top = p[DIM - 1]
        over = q[DIM - 1]
        for k in range(DIM - 1):
            p[DIM - 1 - k] = fma(top, c[k], p[DIM - 2 - k])
            q[DIM - 1 - k] = fma(over, c[k], q[DIM - 2 - k])
        p[0] = fma(top, c[DIM - 1], factor)
        q[0] = fma(over, c[DIM - 1], top)
        factor = factor * n if n > 2 else 1.0


@part
def pull_by_characteristic(before: Any, g: Any, y: Any, transposed: Any, x: Any, adjoint: Any, degree: int) -> None:
    """Since χ(y) = 0, the derivative of p + χ q is that of p seen from μ, and that of χ seen from q(yᵀ) μ.

    Both have a degree of at most DIM, so DIM states on each side give g, by Horner's rule as in `pull_series`.
    """
    powers = local(NUMBER, ROOM)
    traces = local(NUMBER, DIM)
    p = local(NUMBER, DIM)
    q = local(NUMBER, DIM)
    c = local(NUMBER, DIM)
    u = local(NUMBER, KRYLOV_ROOM)
    b = local(NUMBER, KRYLOV_ROOM)
    for k in range(1, HALF):
        multiply(power_of(y, powers, k + 1), power_of(y, powers, k), y)
    traces_of_powers(traces, y, powers)
    divided_series(p, q, c, traces, degree)
    seen = b + (DIM - 1) * STATE
    for e in range(STATE):
        u[e] = x[e]
        seen[e] = q[DIM - 1] * adjoint[e]
    for k in range(1, DIM):
        apply(u + k * STATE, y, u + (k - 1) * STATE)
        apply(before, transposed, seen)
        for e in range(STATE):
            seen[e] = fma(q[DIM - 1 - k], adjoint[e], before[e])
    for k in range(DIM - 1, -1, -1):
        lower = b + (k - 1) * STATE if k > 0 else before
        apply(before, transposed, b + k * STATE)
        weight = 0.0 - c[DIM - 1 - k]
        for e in range(STATE):
            lower[e] = fma(p[k], adjoint[e], fma(weight, seen[e], before[e]))
    outer_sum(g, b, u, DIM)
