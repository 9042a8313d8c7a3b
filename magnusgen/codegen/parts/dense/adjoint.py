"""One factor taken backward: the adjoint μ before it, and the derivative G of μᵀ exp(Y) x in the entries of Y.

μ is the conjugate of the usual adjoint, so only transposes occur. `runtime.reverse.dense` is the twin in NumPy.
"""

from typing import Any

from ....runtime.jit.lanes import fma, inlined, larger, largest, local, part, sqrt
from ..matrices import apply, copy_state, multiply, multiply_onto, scale, squared_norm, tiled_product
from ..sizes import COLUMNS, DIM, NUMBER, SIZE, STATE, TILE, TILE_COLUMNS, TILE_ROWS
from .adjoint_forms import CHARACTERISTIC_PRODUCTS, outer_sum, pull_by_characteristic, pull_two_by_two
from .characteristic import REACH
from .exponential import taylor_degree

LARGEST_NORM = 4.0  # of a Y whose series is summed as it is; the terms of a larger one would cancel
MOST_DEGREE = 34  # of the series at that norm
MOST_HALVINGS = 1100  # after which only an infinite Y is still large
HAS_CHARACTERISTIC = DIM >= 3 and DIM <= 8
SERIES_ROOM = MOST_DEGREE * STATE
APPLIED_WIDTH = TILE_COLUMNS if COLUMNS == DIM else min(COLUMNS, TILE_COLUMNS)
APPLIED_HEIGHT = TILE_ROWS if COLUMNS == DIM else min(DIM, TILE // APPLIED_WIDTH)


@inlined
def transpose(target: Any, a: Any) -> None:
    for i in range(DIM):
        for j in range(DIM):
            target[j * DIM + i] = a[i * DIM + j]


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
        if HAS_CHARACTERISTIC and norm < REACH and 3 * degree > CHARACTERISTIC_PRODUCTS:
            pull_by_characteristic(before, g, y, transposed, x, adjoint, degree)
        else:
            pull_series(before, g, y, transposed, x, adjoint, degree)
        if halvings > 0:
            double_back(before, g, transposed, adjoint, degree, halvings)
    copy_state(adjoint, before)
