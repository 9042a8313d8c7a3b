"""The kernel for sparse matrices: x ← exp(Y) x by a Chebyshev series, with Y = Σ weight × matrix never formed."""

from typing import Any

from ....runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    cast,
    each,
    fma,
    get_lane,
    inlined,
    kernel,
    larger,
    largest,
    local,
    part,
    pointer,
    scratch,
    sync,
    teams,
    where,
)
from ..matrices import one_norm
from ..sizes import LANES, NUMBER, REAL, TEAM
from ..transfer import load, load_local, store
from .job import (
    FIRST_TERM,
    LEAST_TERMS,
    MARGIN,
    N_BANDS,
    N_COEFFICIENTS,
    N_MATRICES,
    N_PATHS,
    N_PIECES,
    REACH,
    STATE_SIZE,
    TILE_TERMS,
)

BAND = 4  # rows that are worked on together, so that their sums overlap in the pipeline; the runtime sets it
WAVE = 4  # terms that follow one another down the rows while those are in the cache; even
SHIFT = 0  # places in `series`
SIGN = 1
ACCURACY = 2
FIRST_FACTOR = 3


@inlined
def band_product(value: Any, newer: Any, starts: Any, columns: Any, values: Any, c: Any, n_terms: int) -> None:
    """One band of Σ weight × matrix × newer, over the last weight. Horner's rule needs one set of registers."""
    for i in range(BAND):
        value[i] = 0.0
    for r in range(n_terms):
        group = starts[r] * BAND
        end = starts[r + 1] * BAND
        while group < end:
            for i in range(BAND):
                value[i] = fma(newer[columns[group + i]], values[group + i], value[i])
            group = group + BAND
        if r + 1 < n_terms:
            for i in range(BAND):
                value[i] = value[i] * c[r]


@part
def recur(
    older: Any, newer: Any, y: Any, starts: Any, columns: Any, values: Any, c: Any, series: Any, k: int, begin: int,
    end: int, job: Any,
) -> None:  # fmt: skip
    """On some bands: older ← T_k from newer = T_k−1 and older = T_k−2. For even k, y gets the terms of both."""
    n_terms = job[N_MATRICES]
    factors = series + (FIRST_FACTOR + k)
    value = local(NUMBER, BAND)
    sign = series[SIGN].real * (2.0 if k == 2 else 1.0)
    for n in each(end - begin):
        first = (begin + n) * BAND
        band_product(value, newer, starts + (begin + n) * n_terms, columns, values, c, n_terms)
        for i in range(BAND):
            value[i] = fma(value[i], c[n_terms - 1], fma(newer[first + i], series[SHIFT], older[first + i] * sign))
            older[first + i] = value[i]
            if k % 2 == 0:
                y[first + i] = fma(value[i], factors[0], fma(newer[first + i], factors[-1], y[first + i]))
    sync()


@inlined
def has_ended(term: Any, size: Any, summed: Any, series: Any) -> Any:
    small = fma(size, series[ACCURACY].real, summed * 1e-16)
    return largest(where(small < term, cast(REAL, 1.0), 0.0)) == 0.0


@part
def piece(
    y: Any, even: Any, odd: Any, starts: Any, columns: Any, values: Any, c: Any, series: Any, n_bands: int, job: Any
) -> Any:  # fmt: skip
    """y ← the series on y. Returns the summed size of its terms over that of the result."""
    reach = job[REACH] if TEAM == 1 else n_bands
    for i in each(n_bands * BAND):
        even[i] = y[i]
        odd[i] = 0.0
        y[i] = y[i] * series[FIRST_FACTOR]
    sync()
    summed = one_norm(y, n_bands * BAND)
    k = 1
    while k + WAVE <= job[N_COEFFICIENTS]:
        term = cast(REAL, 0.0)
        for front in range(0, n_bands + (WAVE - 1) * reach, reach):
            for j in range(WAVE):
                begin = front - j * reach
                end = min(begin + reach, n_bands)
                if begin >= 0 and begin < n_bands:
                    recur(
                        odd if j % 2 == 0 else even, even if j % 2 == 0 else odd, y, starts, columns, values, c, series,
                        k + j, begin, end, job,
                    )  # fmt: skip
                    if j == WAVE - 1:  # only the last term of a wave is measured
                        term = term + one_norm(even + begin * BAND, (end - begin) * BAND)
        k = k + WAVE
        term = term * abs(series[FIRST_FACTOR + k - 1])
        summed = fma(term, 1.0 * WAVE, summed)
        # The sum of the terms' sizes bounds that of y, which is therefore measured only near the end.
        if k > job[LEAST_TERMS] and has_ended(term, summed, summed, series):
            size = one_norm(y, n_bands * BAND)
            if has_ended(term, size, summed, series):
                return summed / size
    return summed / one_norm(y, n_bands * BAND)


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
    """N_PIECES times, x ← a_0 x + Σ a_k T_k x for each row of x. T_0 = 2, T_1 = Z and T_k+1 = Z T_k + sign T_k−1.

    Z = Σ weight × M + shift, and `weights` holds each weight over the next, and then the last. Band b of matrix r is
    the groups of BAND entries, one for each row and padded with zeros, from group `starts[b * n_terms + r]` on. No
    entry lies more than REACH bands off the diagonal, so each term can follow the one before at that distance.
    `series` holds the shift, the sign, the share of the sum below which a term ends it, and N_COEFFICIENTS factors
    a_k, of which at least LEAST_TERMS are used. `loss` gets the factor by which rounding errors have grown.
    """
    job = pointer(call)
    size = job[STATE_SIZE]
    n_terms = job[N_MATRICES]
    padded = (size + BAND - 1) // BAND * BAND
    c = scratch(REAL, work)
    y = scratch(NUMBER, matrix_work)
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        load_local(c, pointer(weights) + first * n_terms, n_terms, n_terms, count)
        for i in each(padded - size):
            y[size + i] = 0.0
        load(y, pointer(x) + first * size, size, size, count)
        worst = cast(REAL, 0.0)
        for _ in range(job[N_PIECES]):
            grown = piece(
                y, y + padded, y + 2 * padded, pointer(starts), pointer(columns), pointer(values), c, pointer(series),
                padded // BAND, job,
            )  # fmt: skip
            worst = larger(grown, worst)
        c[0] = worst
        store(pointer(x) + first * size, size, y, size, count)
        for lane in each(count):
            pointer(loss)[first + lane] = get_lane(c, lane)


@part
def tile(state: Any, starts: Any, columns: Any, values: Any, c: Any, series: Any, edges: Any, job: Any) -> None:
    """TILE_TERMS terms from FIRST_TERM on, for one vector of N_BANDS bands, which threads share.

    The first term covers the bands from `edges[0]` until `edges[1]`, and each later one moves those ends by
    `edges[2]` and `edges[3]`. `state` has y, the even and the odd terms, each after MARGIN spare bands.
    """
    reach = job[REACH]
    y = state + job[MARGIN] * BAND
    even = y + (job[N_BANDS] + job[MARGIN]) * BAND
    odd = even + (job[N_BANDS] + job[MARGIN]) * BAND
    for front in range(edges[0], edges[1] + 2 * job[TILE_TERMS] * reach, reach):
        for j in range(job[TILE_TERMS]):
            k = job[FIRST_TERM] + j
            begin = max(front - j * reach, edges[0] + j * edges[2])
            end = min(front - j * reach + reach, edges[1] + j * edges[3])
            if begin < end:
                recur(
                    even if k % 2 == 0 else odd, odd if k % 2 == 0 else even, y, starts, columns, values, c, series, k,
                    begin, end, job,
                )  # fmt: skip


@kernel
def chebyshev_tile(
    state: Bytes, starts: Integers, columns: Indices, values: Numbers, weights: Bytes, series: Numbers, edges: Integers,
    call: Integers,
) -> None:  # fmt: skip
    """`tile` for the matrices of `chebyshev`, with one lane."""
    y = scratch(NUMBER, state)
    c = scratch(REAL, weights)
    tile(y, pointer(starts), pointer(columns), pointer(values), c, pointer(series), pointer(edges), pointer(call))
