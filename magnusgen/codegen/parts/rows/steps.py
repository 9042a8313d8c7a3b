"""The fused kernel for larger matrices. It holds every matrix transposed, so that a column of the state is a row."""

from typing import Any

from ....runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    fma,
    get_lane,
    kernel,
    local,
    part,
    pointer,
    scratch,
)
from ..dense.job import FACTORS, N_FACTORS, N_OUTPUTS, N_PATHS, N_REGISTERS, N_SAVED, N_STEPS, OVERFLOWED, UNDERFLOWED
from ..dense.logarithms import outputs, weights
from ..dense.ranges import SETTLED_EVERY
from ..dense.slots import slot_size
from ..dense.steps import gaussians
from ..sizes import BATCH, DOUBLE, LANES, NUMBER, REAL
from .exponential import row_propagate, row_transform
from .matrices import clear, summed_sizes
from .ranges import keep_rows_in_range, save_rows, settle_rows, start_rows


@part
def assemble(y: Any, c: Any, lane: int, basis: Any, scales: Any, n_terms: int, factor: Any, size: int) -> None:
    """Y = Σ weight × scale × matrix for one path. `basis` is in batches, each with that part of every matrix."""
    tile = local(NUMBER, BATCH)
    for first in range(0, size, BATCH):
        for e in range(BATCH):
            tile[e] = 0.0
        for r in range(factor[0], factor[1]):
            weight = get_lane(c + r, lane) * scales[r]
            for e in range(BATCH):
                tile[e] = fma(basis[first * n_terms + r * BATCH + e], weight, tile[e])
        for e in range(BATCH):
            y[first + e] = tile[e]


@kernel
def row_steps(
    out: Numbers,
    x0: Numbers,
    basis: Bytes,
    scales: Doubles,
    schedule: Integers,
    given: Doubles,
    table: Indices,
    factors: Doubles,
    sizes: Integers,
    call: Integers,
    work: Bytes,
    matrix_work: Bytes,
) -> None:
    """As the kernel `steps`. Lanes are paths while the weights are made, and then the paths go one by one.

    `sizes` holds the rows and columns of x0; the vectors in a row, in a matrix, and in a state or a matrix, whichever
    is larger; and the vectors from one row of `basis` to the next, which is 0 if only `scales` has several.
    """
    job = pointer(call)
    shape = pointer(sizes)
    state, size, widest = shape[1] * shape[2], shape[3], shape[4]
    n_terms, n_steps = job[N_OUTPUTS], job[N_STEPS]
    z = scratch(REAL, work)
    c = z + job[N_REGISTERS]
    x = scratch(NUMBER, matrix_work)
    y = x + widest
    log = local(DOUBLE, 1)
    z[0] = 1.0
    for first in range(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        for step in range(n_steps):
            gaussians(z + 1, pointer(given), first, count, step, job)
            weights(z, pointer(table), pointer(factors), job)
            for r in range(n_terms):
                c[step * n_terms + r] = outputs(z, job)[r]
        for lane in range(count):
            slots = pointer(out) + (first + lane) * job[N_SAVED] * slot_size(job)
            start_rows(x, log, pointer(x0), slots, shape, job)
            for step in range(n_steps):
                row, slot = pointer(schedule)[2 * step], pointer(schedule)[2 * step + 1]
                matrices, row_scales = scratch(NUMBER, basis) + row * shape[5], pointer(scales) + row * n_terms
                for k in range(job[N_FACTORS]):
                    factor = job + (FACTORS + 3 * k)
                    assemble(y, c + step * n_terms, lane, matrices, row_scales, n_terms, factor, size)
                    if factor[2]:
                        row_propagate(x, y, y + size, shape, log)
                    else:
                        row_transform(x, y, y + 5 * size, shape, 0)
                    keep_rows_in_range(x, log, state)
                if slot >= 0:
                    save_rows(slots + slot * slot_size(job), x, log, shape, job)
                elif step % SETTLED_EVERY == SETTLED_EVERY - 1:
                    settle_rows(x, log, state)
            final = summed_sizes(x, state)
            if final == 0.0:
                job[UNDERFLOWED] = 1
            if not final * 0.0 < 1.0:
                job[OVERFLOWED] = 1
                clear(x, 2 * widest + 5 * size)  # NaN has spread to the zeros, which the next path needs
