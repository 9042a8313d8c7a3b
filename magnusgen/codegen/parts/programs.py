"""Running a `Program` from its table: each row sets one register to a sum of scaled products of two others.

`table` holds, row after row, the target, the number of terms, and two registers for each term.
"""

from typing import Any

from ...runtime.jit.lanes import cast, each, fma, part, shared, sync
from .matrices import multiply
from .sizes import NUMBER, REAL, SIZE


@part
def run_scalars(z: Any, table: Any, factors: Any, n_rows: int) -> None:
    for _ in range(n_rows):
        value = cast(REAL, 0.0)
        n_terms = table[1]
        for k in range(n_terms):
            value = fma(z[table[2 * k + 2]] * z[table[2 * k + 3]], factors[k], value)
        z[table[0]] = value
        table = table + (2 * n_terms + 2)
        factors = factors + n_terms


@part
def run_matrices(m: Any, table: Any, factors: Any, n_rows: int) -> None:
    """Run a program whose registers are matrices. Register 0 stands for the identity, and only as a right factor."""
    value = shared(NUMBER, SIZE)
    product = shared(NUMBER, SIZE)
    for _ in range(n_rows):
        for e in each(SIZE):
            value[e] = 0.0
        n_terms = table[1]
        for k in range(n_terms):
            left = m + table[2 * k + 2] * SIZE
            if table[2 * k + 3] == 0:
                for e in each(SIZE):
                    value[e] = fma(left[e], factors[k], value[e])
            else:
                multiply(product, left, m + table[2 * k + 3] * SIZE)
                for e in each(SIZE):
                    value[e] = fma(product[e], factors[k], value[e])
            sync()
        for e in each(SIZE):
            m[table[0] * SIZE + e] = value[e]
        sync()
        table = table + (2 * n_terms + 2)
        factors = factors + n_terms
