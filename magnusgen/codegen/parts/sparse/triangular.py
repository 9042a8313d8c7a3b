"""The kernel that solves with sparse LU factors, with a right-hand side in each lane."""

from ....runtime.jit.lanes import Bytes, Doubles, Integers, cast, fma, kernel, pointer, scratch, teams
from ..sizes import DOUBLE, LANES
from ..transfer import load, store


@kernel
def triangular(
    sides: Doubles, starts: Integers, columns: Integers, values: Doubles, call: Integers, work: Bytes
) -> None:
    """Overwrite each row of `sides`, whose number and length `call` holds, with its solution.

    The sparse rows give each entry as a sum of others: from the first to the last for L, and then back again for U.
    """
    n_sides = pointer(call)[0]
    size = pointer(call)[1]
    x = scratch(DOUBLE, work)
    for first in teams(0, n_sides, LANES):
        rows = pointer(sides) + first * size
        load(x, rows, size, size, min(LANES, n_sides - first))
        for row in range(2 * size):
            total = cast(DOUBLE, 0.0)
            for e in range(pointer(starts)[row], pointer(starts)[row + 1]):
                total = fma(x[pointer(columns)[e]], pointer(values)[e], total)
            x[min(row, 2 * size - 1 - row)] = total
        store(rows, size, x, size, min(LANES, n_sides - first))
