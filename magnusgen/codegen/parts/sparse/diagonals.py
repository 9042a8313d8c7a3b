"""The Chebyshev series for real stencils, on the CPU. Paths go one by one, and a lane is a row.

The functions here replace their namesakes in `piece` and `tile`. Each path gets a Y of its own, so an entry costs one
product however many matrices meet in it, and each path ends its series by itself.
"""

from typing import Any

from ....runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    cast,
    fma,
    get_lane,
    inlined,
    invoke,
    kernel,
    larger,
    largest,
    magnitude,
    part,
    pointer,
    scratch,
    set_lane,
    shifted,
    view,
)
from ..sizes import LANES, NUMBER
from .chebyshev import FIRST_FACTOR, SIGN, piece, tile
from .job import (
    LINE_ROWS,
    LINE_VECTORS,
    MARGIN,
    MATRIX_VECTORS,
    N_BANDS,
    N_DIAGONALS,
    N_MATRICES,
    N_PATHS,
    N_PIECES,
    ROUTINE,
    STATE_SIZE,
)


@inlined
def one_norm(x: Any, size: int) -> Any:
    """In every lane, that of the lane where it is largest."""
    left = cast(NUMBER, 0.0) if size % 2 == 0 else magnitude(x[size - 1])
    right = cast(NUMBER, 0.0)
    for i in range(size // 2):
        left = left + magnitude(x[2 * i])
        right = right + magnitude(x[2 * i + 1])
    return cast(NUMBER, largest(left + right))


@part
def recur(
    older: Any, newer: Any, y: Any, starts: Any, columns: Any, values: Any, c: Any, series: Any, k: int, begin: int,
    end: int, job: Any,
) -> None:  # fmt: skip
    """On the vectors of whole lines. The rare diagonals go into `older` first, and the routine does the rest."""
    width = job[LINE_VECTORS]
    sign = series[SIGN] * (2.0 if k == 2 else 1.0)
    first = begin // width
    last = end // width
    for line in range(first, last if columns[first] < columns[last] else first):
        for e in range(columns[line], columns[line + 1], 2):
            for i in range(width):
                at = line * width + i
                older[at] = fma(shifted(newer + at, starts[e]), c[starts[e + 1] + i] * (1.0 / sign), older[at])
    places = starts + first * job[N_DIAGONALS]
    factors = series + (FIRST_FACTOR + k)
    invoke(
        job[ROUTINE],
        (older + begin, newer + begin, y + begin, c, places, last - first, 1 - k % 2, sign, factors[0], factors[-1]),
    )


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

    A line has LINE_ROWS rows, padded to LINE_VECTORS vectors. N_BANDS vectors hold them all, and MARGIN vectors of
    zeros lie on each side. `values` has MATRIX_VECTORS vectors for each M. `starts` has the vector at which each line's
    entries begin, for each of the routine's N_DIAGONALS diagonals. From `columns[line]` on, it has an offset and such a
    vector for each of the line's other diagonals.
    """
    job = pointer(call)
    size = job[STATE_SIZE]
    n_terms = job[N_MATRICES]
    length = job[LINE_ROWS]
    width = job[LINE_VECTORS]
    stride = job[N_BANDS] + job[MARGIN]
    table = view(NUMBER, pointer(values))
    c = scratch(NUMBER, work)
    y = scratch(NUMBER, matrix_work) + job[MARGIN]
    for k in range(4):
        for i in range(job[MARGIN]):
            y[k * stride - 1 - i] = 0.0
    for path in range(job[N_PATHS]):
        for e in range(job[MATRIX_VECTORS]):
            entry = cast(NUMBER, 0.0)
            for r in range(n_terms):
                value = shifted(table + (r * job[MATRIX_VECTORS] + e), 0)
                entry = fma(value, pointer(weights)[path * n_terms + r], entry)
            c[e] = entry
        row = pointer(x) + path * size
        for line in range(job[N_BANDS] // width):
            count = min(length, size - line * length)
            for i in range(count // LANES, width):
                y[line * width + i] = 0.0
            for i in range(count // LANES):
                y[line * width + i] = shifted(view(NUMBER, row + line * length) + i, 0)
            for i in range(count // LANES * LANES, count):
                set_lane(y + line * width, i, row[line * length + i])
        worst = cast(NUMBER, 0.0)
        for _ in range(job[N_PIECES]):
            grown = piece(
                y, y + stride, y + 2 * stride, pointer(starts), pointer(columns), c, c, pointer(series), job[N_BANDS],
                job,
            )  # fmt: skip
            worst = larger(grown, worst)
        for line in range(job[N_BANDS] // width):
            for i in range(min(length, size - line * length)):
                row[line * length + i] = get_lane(y + line * width, i)
        c[0] = worst
        pointer(loss)[path] = get_lane(c, 0)


@kernel
def diagonals_tile(
    state: Bytes, starts: Integers, columns: Indices, values: Numbers, weights: Bytes, series: Numbers, edges: Integers,
    call: Integers,
) -> None:  # fmt: skip
    """`tile` for the matrices of `diagonals`. `weights` holds the entries of Z itself."""
    c = scratch(NUMBER, weights)
    tile(
        scratch(NUMBER, state), pointer(starts), pointer(columns), c, c, pointer(series), pointer(edges), pointer(call)
    )
