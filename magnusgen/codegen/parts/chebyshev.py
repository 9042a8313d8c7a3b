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
    magnitude,
    part,
    pointer,
    scratch,
    sync,
    teams,
    total,
    where,
)
from .job import N_KEPT, N_OUTPUTS, N_PATHS, N_ROWS, N_STEPS
from .matrices import one_norm
from .sizes import LANES, NUMBER, REAL
from .transfer import load, load_local, store


@part
def recur(
    older: Any, newer: Any, y: Any, starts: Any, columns: Any, values: Any, c: Any, shift: Any, sign: float,
    factor: Any, job: Any,
) -> Any:  # fmt: skip
    """older ← (Σ c M + shift) newer + sign older, and y ← y + factor older. Returns the 1-norm of `older`."""
    n_terms = job[N_OUTPUTS]
    size = cast(REAL, 0.0)
    for i in each(job[N_KEPT]):
        value = fma(newer[i], shift, older[i] * sign)
        for r in range(n_terms):
            row = cast(NUMBER, 0.0)
            for k in range(starts[i * n_terms + r], starts[i * n_terms + r + 1]):
                row = fma(newer[columns[k]], values[k], row)
            value = fma(c[r], row, value)
        older[i] = value
        y[i] = fma(value, factor, y[i])
        size = size + magnitude(value)
    sync()
    return total(size)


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

    Z = Σ weights × M + shift. Row i of matrix r starts at `starts[i * n_terms + r]`. `series` holds the shift, the
    sign and N_STEPS factors a_k, of which at least N_ROWS are used. `loss` gets the summed size of the terms over
    that of the result, by which rounding errors have grown.
    """
    job = pointer(call)
    size = job[N_KEPT]
    a = pointer(series) + 2
    c = scratch(REAL, work)
    y = scratch(NUMBER, matrix_work)
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        newer = y + size
        older = y + 2 * size
        load_local(c, pointer(weights) + first * job[N_OUTPUTS], job[N_OUTPUTS], job[N_OUTPUTS], count)
        load(newer, pointer(x) + first * size, size, size, count)
        for i in each(size):
            older[i] = 0.0
            y[i] = newer[i] * a[0]
        sync()
        summed = one_norm(y, size)
        before = summed
        for k in range(1, job[N_STEPS]):
            term = abs(a[k]) * recur(
                older, newer, y, pointer(starts), pointer(columns), pointer(values), c, pointer(series)[0],
                pointer(series)[1].real, a[k], job,
            )  # fmt: skip
            if k == 1:
                for i in each(size):
                    newer[i] = newer[i] * 2.0
                sync()
            swap = older
            older = newer
            newer = swap
            summed = summed + term
            if k >= job[N_ROWS] and largest(where(summed * 2e-16 < term + before, cast(REAL, 1.0), 0.0)) == 0.0:
                break
            before = term
        c[0] = summed / one_norm(y, size)
        store(pointer(x) + first * size, size, y, size, count)
        for lane in each(count):
            pointer(loss)[first + lane] = get_lane(c, lane)
