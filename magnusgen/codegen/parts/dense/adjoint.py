"""One factor taken backward: the adjoint μ before it, and the derivative G of μᵀ exp(Y) x in the entries of Y.

μ is the conjugate of the usual adjoint, so only transposes occur. `runtime.reverse.dense` is the twin in NumPy.
"""

from typing import Any

from ....runtime.jit.lanes import cast, everywhere, fma, inlined, larger, largest, local, magnitude, part, sqrt
from ..matrices import apply, copy_state, multiply, multiply_onto, scale, squared_norm, tiled_product
from ..sizes import COLUMNS, DIM, NUMBER, SIZE, STATE, TILE, TILE_COLUMNS, TILE_ROWS
from .closed_forms import small_exp
from .exponential import taylor_degree

LARGEST_NORM = 4.0  # of a Y whose series is summed as it is; the terms of a larger one would cancel
MOST_DEGREE = 34  # of the series at that norm
MOST_HALVINGS = 1100  # after which only an infinite Y is still large
SERIES_ROOM = MOST_DEGREE * STATE
APPLIED_WIDTH = TILE_COLUMNS if COLUMNS == DIM else min(COLUMNS, TILE_COLUMNS)
APPLIED_HEIGHT = TILE_ROWS if COLUMNS == DIM else min(DIM, TILE // APPLIED_WIDTH)


@inlined
def transpose(target: Any, a: Any) -> None:
    for i in range(DIM):
        for j in range(DIM):
            target[j * DIM + i] = a[i * DIM + j]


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


@part
def pull_series(before: Any, g: Any, y: Any, transposed: Any, x: Any, adjoint: Any, degree: int) -> None:
    """Set `before` and g for the Taylor polynomial of exp(y).

    With u[k] = yᵏ x, Horner's rule b[k − 1] = μ / k! + yᵀ b[k] ends in the adjoint, and G = Σ b[k] u[k]ᵀ. The two
    recurrences share a loop, so that each fills the other's latency.
    """
    u = local(NUMBER, SERIES_ROOM)
    b = local(NUMBER, SERIES_ROOM)
    base = local(NUMBER, STATE)
    factor = 1.0
    for k in range(2, degree + 1):
        factor = factor * k
    factor = 1.0 / factor
    for e in range(STATE):
        u[e] = x[e]
        b[(degree - 1) * STATE + e] = adjoint[e] * factor
    for k in range(degree - 1, 0, -1):
        factor = factor * (k + 1)
        for e in range(STATE):
            base[e] = adjoint[e] * factor
        lower = b + (k - 1) * STATE
        tiled_product(lower, transposed, lower + STATE, base, True, COLUMNS, APPLIED_HEIGHT, APPLIED_WIDTH)
        higher = u + (degree - k) * STATE
        tiled_product(higher, y, higher + -STATE, base, False, COLUMNS, APPLIED_HEIGHT, APPLIED_WIDTH)
    tiled_product(before, transposed, b, adjoint, True, COLUMNS, APPLIED_HEIGHT, APPLIED_WIDTH)
    outer_sum(g, b, u, degree)


@part
def double_back(before: Any, g: Any, transposed: Any, adjoint: Any, degree: int, halvings: int) -> None:
    """Go from a halved y to the whole. Each doubling takes G to the mean of G E and E G, where E = exp(yᵀ).

    It holds F = E − 1, so that a slow rate survives beside a fast one.
    """
    f = local(NUMBER, SIZE)
    t = local(NUMBER, SIZE)
    v = local(NUMBER, SIZE)
    for e in range(SIZE):
        f[e] = 0.0
    for k in range(degree, 0, -1):
        multiply_onto(t, transposed, f, transposed)
        for e in range(SIZE):
            f[e] = t[e] * (1.0 / k)
    for _ in range(halvings):
        multiply(t, g, f)
        multiply(v, f, g)
        for e in range(SIZE):
            g[e] = fma(t[e] + v[e], 0.5, g[e])
        multiply(t, f, f)
        for e in range(SIZE):
            f[e] = fma(f[e], 2.0, t[e])
    apply(before, f, adjoint)
    for e in range(STATE):
        before[e] = before[e] + adjoint[e]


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
def pull_factor(adjoint: Any, g: Any, y: Any, x: Any, is_exponential: bool) -> None:
    """Take the adjoint back through x ← exp(y) x or x ← y x, and set g. y is overwritten."""
    transposed = local(NUMBER, SIZE)
    before = local(NUMBER, STATE)
    if not is_exponential:
        transpose(transposed, y)
        outer_sum(g, adjoint, x, 1)
        apply(before, transposed, adjoint)
    elif not (DIM == 2 and pull_two_by_two(before, g, y, x, adjoint)):
        norm = largest(larger(sqrt(squared_norm(y)), 0.0))
        halvings = 0
        while norm > (LARGEST_NORM if halvings == 0 else 1.0) and halvings < MOST_HALVINGS:
            scale(y, 0.5)
            norm = norm * 0.5
            halvings = halvings + 1
        degree = taylor_degree(min(norm, LARGEST_NORM)) + 1  # the derivative of the series is one term shorter
        transpose(transposed, y)
        pull_series(before, g, y, transposed, x, adjoint, degree)
        if halvings > 0:
            double_back(before, g, transposed, adjoint, degree, halvings)
    copy_state(adjoint, before)
