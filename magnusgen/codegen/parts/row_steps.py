"""The fused kernel for larger matrices. It holds every matrix transposed, so that a column of the state is a row."""

from typing import Any

from ...runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    cast,
    exponent,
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
    power_of_two,
    scratch,
    where,
)
from .exponential import taylor_degree
from .job import FACTORS, N_FACTORS, N_KEPT, N_OUTPUTS, N_PATHS, N_REGISTERS, N_SAVED, N_STEPS, OVERFLOWED, SOURCE
from .logarithms import outputs, weights
from .polynomial import before_fourth, before_second, before_third, halvings_for
from .row_matrices import (
    clear,
    entry,
    one_row_product,
    row_product,
    scale_into,
    set_entry,
    summed_sizes,
    summed_squares,
)
from .sizes import LANES, NUMBER, REAL, SINGLE
from .steps import gaussians

ROUNDING = 1.2e-7 if SINGLE else 2.2e-16
MOST_TERMS = 24 if SINGLE else 36  # a Taylor series that ends by then cancels little in any entry
BATCH = 4  # vectors of Y that are summed at once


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


@part
def act_on_row(x: Any, y: Any, room: Any, dim: int, stride: int, degree: int) -> bool:
    """x ← x exp(y) by Taylor's series, unless y is so large that it cancels or is slow to end.

    It ends at `degree`, or once the term is below rounding in every entry. Its norm would not do, since an entry far
    smaller than the others may be growing, or be the whole state beside the 1 that offsets act on.
    """
    value, peaks, term, spare = room, room + stride, room + 2 * stride, room + 3 * stride
    for j in range(stride):
        value[j] = x[j]
        term[j] = x[j]
        peaks[j] = cast(NUMBER, magnitude(x[j]))
    for k in range(1, MOST_TERMS + 1):
        one_row_product(spare, term, y, 1.0 / k, dim, stride)
        term, spare = spare, term
        is_left = cast(REAL, 0.0)
        for j in range(stride):
            value[j] = value[j] + term[j]
            size = magnitude(term[j])
            peak = larger(size, magnitude(peaks[j]))
            peaks[j] = cast(NUMBER, peak)
            is_left = where(peak < size * (8 / ROUNDING), cast(REAL, 1.0), is_left)
        if k == degree or largest(is_left) == 0.0:
            if summed_sizes(peaks, stride) - 30 * summed_sizes(value, stride) <= 0.0:
                scale_into(x, value, 1.0, stride)
                return True
            break
    clear(room, 4 * stride)
    return False


@part
def sure_degree(y: Any, dim: int, stride: int) -> int:
    """The terms that are enough for any x, or 0 if they are too many."""
    norm = 0.0
    for i in range(dim):
        size = summed_sizes(y + i * stride, stride)
        if not size < 8.0:
            return 0
        norm = max(norm, size)
    return taylor_degree(norm)


@inlined
def halve(y: Any, count: float, size: int) -> None:
    scale_into(y, y, largest(power_of_two(cast(REAL, -count))), size)


@part
def row_exponential(y: Any, room: Any, dim: int, stride: int, size: int) -> Any:
    """exp(y) by scaling and squaring, somewhere in y or the four matrices of `room`."""
    y2, r, v, t = room, room + size, room + 2 * size, room + 3 * size
    squarings = 0.0
    level = cast(REAL, 0.0)
    for attempt in range(2):
        row_product(y2, y, y, dim, dim, stride)
        level = exponent(cast(REAL, summed_squares(y2, size)))
        if attempt == 1 or largest(level) < (100.0 if SINGLE else 1000.0):
            break
        squarings = max(largest(exponent(cast(REAL, summed_sizes(y, size)))) - (20.0 if SINGLE else 200.0), 0.0)
        halve(y, squarings, size)  # ‖y²‖² has overflowed
    halvings = largest(halvings_for(level))
    if halvings > 0:
        halve(y, halvings, size)
        halve(y2, 2 * halvings, size)
        squarings = squarings + halvings
    before_second(r, y, y2, size)
    row_product(v, y2, r, dim, dim, stride)
    before_third(r, v, y, y2, size)
    row_product(t, r, v, dim, dim, stride)
    before_fourth(r, v, y, y2, t, size)
    row_product(t, r, v, dim, dim, stride)
    for e in range(size):
        t[e] = t[e] + y2[e]
    for i in range(dim):
        set_entry(t + i * stride, i, entry(t + i * stride, i) + 1.0)
    for _ in range(int(squarings)):
        row_product(r, t, t, dim, dim, stride)
        r, t = t, r
    return t


@part
def row_propagate(x: Any, y: Any, room: Any, shape: Any) -> None:
    """x ← x exp(y), by the cheapest method."""
    dim, columns, stride, size = shape[0], shape[1], shape[2], shape[3]
    done = 0
    if 8 * columns <= dim:
        degree = sure_degree(y, dim, stride)
        while done < columns and act_on_row(x + done * stride, y, room, dim, stride, degree):
            done = done + 1
    if done < columns:
        product = room + 4 * size
        row_product(product, x, row_exponential(y, room, dim, stride, size), columns, dim, stride)
        scale_into(x + done * stride, product + done * stride, 1.0, (columns - done) * stride)


@part
def load_state(x: Any, state: Any, rows: int, columns: int, stride: int) -> None:
    for j in range(columns):
        for i in range(rows):
            set_entry(x + j * stride, i, state[i * columns + j])


@part
def store_state(state: Any, x: Any, rows: int, columns: int, stride: int) -> None:
    for i in range(rows):
        for j in range(columns):
            state[i * columns + j] = entry(x + j * stride, i)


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
    dim, columns, stride, size, widest = shape[0], shape[1], shape[2], shape[3], shape[4]
    n_terms, n_steps, kept = job[N_OUTPUTS], job[N_STEPS], job[N_KEPT]
    z = scratch(REAL, work)
    c = z + job[N_REGISTERS]
    x = scratch(NUMBER, matrix_work)
    y = x + widest
    z[0] = 1.0
    for first in range(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        for step in range(n_steps):
            gaussians(z + 1, pointer(given), first, count, step, job)
            weights(z, pointer(table), pointer(factors), job)
            for r in range(n_terms):
                c[step * n_terms + r] = outputs(z, job)[r]
        for lane in range(count):
            slots = pointer(out) + (first + lane) * job[N_SAVED] * kept
            load_state(x, pointer(x0), dim, columns, stride)
            if job[SOURCE] >= 0:
                load_state(x, slots + job[SOURCE] * kept, kept // columns, columns, stride)
            else:
                for e in range(kept):
                    slots[e] = pointer(x0)[e]
            for step in range(n_steps):
                row, slot = pointer(schedule)[2 * step], pointer(schedule)[2 * step + 1]
                matrices = scratch(NUMBER, basis) + row * shape[5]
                for k in range(job[N_FACTORS]):
                    factor = job + (FACTORS + 3 * k)
                    assemble(
                        y, c + step * n_terms, lane, matrices, pointer(scales) + row * n_terms, n_terms, factor, size
                    )
                    if factor[2]:
                        row_propagate(x, y, y + size, shape)
                    else:
                        row_product(y + 5 * size, x, y, columns, dim, stride)
                        scale_into(x, y + 5 * size, 1.0, columns * stride)
                if slot >= 0:
                    store_state(slots + slot * kept, x, kept // columns, columns, stride)
            if not summed_sizes(x, columns * stride) * 0.0 < 1.0:
                job[OVERFLOWED] = 1
                clear(x, 2 * widest + 5 * size)  # NaN has spread to the zeros, which the next path needs
