"""The Chebyshev series for real stencils, on the CPU. Paths go one by one, and a lane is a row.

The functions here replace their namesakes in `piece`. Each path gets a Y of its own, so an entry costs one product
however many matrices meet in it, and each path ends its series by itself.
"""

from typing import Any

from ...runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    cast,
    fma,
    get_lane,
    inlined,
    kernel,
    larger,
    largest,
    local,
    magnitude,
    part,
    pointer,
    scratch,
    set_lane,
    shifted,
    view,
)
from .chebyshev import BAND, piece
from .job import N_KEPT, N_LETTERS, N_OUTPUTS, N_PATHS, N_REGISTERS, N_SUMS
from .sizes import LANES, NUMBER

WAVE = 2


@inlined
def one_norm(x: Any, size: int) -> Any:
    """In every lane, that of the lane where it is largest."""
    sums = local(NUMBER, BAND)
    for i in range(BAND):
        sums[i] = 0.0
    for first in range(0, size, BAND):
        for i in range(BAND):
            sums[i] = sums[i] + magnitude(x[first + i])
    for i in range(1, BAND):
        sums[0] = sums[0] + sums[i]
    return cast(NUMBER, largest(sums[0]))


@part
def recur(
    older: Any, newer: Any, y: Any, starts: Any, columns: Any, values: Any, c: Any, series: Any, k: int, begin: int,
    end: int, job: Any,
) -> None:  # fmt: skip
    value = local(NUMBER, BAND)
    sign = series[1] * (2.0 if k == 2 else 1.0)
    before, factor = series[1 + k], series[2 + k]
    varying = columns + job[N_SUMS]
    for n in range(begin, end):
        first = n * BAND
        for i in range(BAND):
            value[i] = older[first + i] * sign
        e = starts[2 * n]
        while e < starts[2 * n + 2]:
            for i in range(BAND):
                value[i] = fma(shifted(newer + (i - BAND), columns[e]), get_lane(c, e), value[i])
            e = e + 1
        e = starts[2 * n + 1]
        while e < starts[2 * n + 3]:
            run = values + varying[2 * e + 1]
            for i in range(BAND):
                value[i] = fma(shifted(newer + (i - BAND), varying[2 * e]), run[i], value[i])
            e = e + 1
        for i in range(BAND):
            older[first + i] = value[i]
        if k % 2 == 0:
            for i in range(BAND):
                y[first + i] = fma(value[i], factor, fma(newer[first + i], before, y[first + i]))


@kernel
def diagonals(
    x: Numbers,
    loss: Doubles,
    starts: Integers,
    columns: Indices,
    values: Numbers,
    weights: Doubles,
    series: Numbers,
    call: Integers,
    work: Bytes,
    matrix_work: Bytes,
) -> None:
    """What `chebyshev` does, with Z = Σ weight × M, where the last M is the identity.

    A band is BAND vectors of rows, and its part of a diagonal is a run. The first N_SUMS runs have one value for all
    their rows, and the others one for each. Band b has those from `starts[2b]` and from `starts[2b + 1]` on, counted
    within their kind. `columns` has each run's first column, plus the height of a band, and for the second kind also
    the vector where its values start. `values` has N_LETTERS vectors for each M, with the first kind's in front.
    """
    job = pointer(call)
    size = job[N_KEPT]
    n_terms = job[N_OUTPUTS]
    n_vectors = job[N_LETTERS]
    padded = ((size + BAND * LANES - 1) // (BAND * LANES) + 1) * BAND  # a run may reach into a band of zeros
    table = view(NUMBER, pointer(values))
    c = scratch(NUMBER, work)
    y = scratch(NUMBER, matrix_work)
    for i in range(3 * padded):
        y[i] = 0.0
    for path in range(job[N_PATHS]):
        for e in range(n_vectors):
            entry = cast(NUMBER, 0.0)
            for r in range(n_terms):
                entry = fma(shifted(table + (r * n_vectors + e), 0), pointer(weights)[path * n_terms + r], entry)
            c[e] = entry
        for i in range(padded):
            y[i] = 0.0
        row = pointer(x) + path * size
        for i in range(size):
            set_lane(y, i, row[i])
        worst = cast(NUMBER, 0.0)
        for _ in range(job[N_REGISTERS]):
            grown = piece(
                y, y + padded, y + 2 * padded, pointer(starts), pointer(columns),
                c + (job[N_SUMS] + LANES - 1) // LANES, c, pointer(series), padded // BAND - 1, job,
            )  # fmt: skip
            worst = larger(grown, worst)
        for i in range(size):
            row[i] = get_lane(y, i)
        c[0] = worst
        pointer(loss)[path] = get_lane(c, 0)
