"""The kernel for sparse matrices: x ← exp(Y) x by a Chebyshev series, with Y = Σ weight × matrix never formed."""

from typing import Any

from ...runtime.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    cast,
    each,
    fma,
    get_lane,
    kernel,
    largest,
    local,
    magnitude,
    part,
    pointer,
    scratch,
    sync,
    teams,
    total,
    where,
)
from .job import N_KEPT, N_OUTPUTS, N_PATHS, N_REACH, N_ROWS, N_STEPS
from .matrices import one_norm
from .sizes import LANES, NUMBER, REAL, TEAM
from .transfer import load, load_local, store

BAND = 4  # rows that are worked on together, so that their sums overlap in the pipeline
WAVE = 4  # terms that follow one another down the rows while those are in the cache; even


@part
def recur(
    older: Any, newer: Any, y: Any, starts: Any, columns: Any, values: Any, c: Any, series: Any, k: int, begin: int,
    end: int, n_terms: int,
) -> Any:  # fmt: skip
    """On some bands: older ← T_k from newer = T_k−1 and older = T_k−2, and y gets its term. Returns its size."""
    value = local(NUMBER, BAND)
    row = local(NUMBER, BAND)
    shift = series[0]
    sign = series[1].real * (0.0 if k == 1 else 2.0 if k == 2 else 1.0)
    factor = series[2 + k]
    size = cast(REAL, 0.0)
    for n in each(end - begin):
        band = begin + n
        first = band * BAND
        for i in range(BAND):
            value[i] = fma(newer[first + i], shift, older[first + i] * sign)
        for r in range(n_terms):
            for i in range(BAND):
                row[i] = 0.0
            for group in range(starts[band * n_terms + r], starts[band * n_terms + r + 1]):
                for i in range(BAND):
                    row[i] = fma(newer[columns[group * BAND + i]], values[group * BAND + i], row[i])
            for i in range(BAND):
                value[i] = fma(c[r], row[i], value[i])
        for i in range(BAND):
            older[first + i] = value[i]
            y[first + i] = fma(value[i], factor, y[first + i])
        if k % WAVE == 0:  # only the last term of a wave is measured
            for i in range(BAND):
                size = size + magnitude(value[i])
    sync()
    return size * abs(factor)


@kernel
def chebyshev(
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
    """x ← a_0 x + Σ a_k T_k x for each row of x, where T_0 = 2, T_1 = Z and T_k+1 = Z T_k + sign T_k−1.

    Z = Σ weights × M + shift. Band b of matrix r is the groups of BAND entries, one for each row and padded with
    zeros, from group `starts[b * n_terms + r]` on. No entry lies more than N_REACH bands off the diagonal, so each
    term can follow the one before at that distance. `series` holds the shift, the sign and N_STEPS factors a_k, of
    which at least N_ROWS are used. `loss` gets the summed size of the terms over that of the result, by which
    rounding errors have grown.
    """
    job = pointer(call)
    size = job[N_KEPT]
    n_terms = job[N_OUTPUTS]
    n_bands = (size + BAND - 1) // BAND
    reach = job[N_REACH] if TEAM == 1 else n_bands
    c = scratch(REAL, work)
    y = scratch(NUMBER, matrix_work)
    even = y + n_bands * BAND
    odd = even + n_bands * BAND
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        load_local(c, pointer(weights) + first * n_terms, n_terms, n_terms, count)
        for i in each(n_bands * BAND - size):
            even[size + i] = 0.0
        load(even, pointer(x) + first * size, size, size, count)
        for i in each(n_bands * BAND):
            odd[i] = 0.0
            y[i] = even[i] * pointer(series)[2]
        sync()
        summed = one_norm(y, size)
        for k in range(1, job[N_STEPS] - WAVE + 1, WAVE):
            term = cast(REAL, 0.0)
            for front in range(0, n_bands + (WAVE - 1) * reach, reach):
                for j in range(WAVE):
                    begin = front - j * reach
                    if begin >= 0 and begin < n_bands:
                        term = term + recur(
                            odd if j % 2 == 0 else even, even if j % 2 == 0 else odd, y, pointer(starts),
                            pointer(columns), pointer(values), c, pointer(series), k + j, begin,
                            min(begin + reach, n_bands), n_terms,
                        )  # fmt: skip
            term = total(term)
            summed = fma(term, 1.0 * WAVE, summed)
            if k + WAVE > job[N_ROWS] and largest(where(summed * 1e-14 < term, cast(REAL, 1.0), 0.0)) == 0.0:
                break
        c[0] = summed / one_norm(y, size)
        store(pointer(x) + first * size, size, y, size, count)
        for lane in each(count):
            pointer(loss)[first + lane] = get_lane(c, lane)
