"""The kernel for a measured quantum system: each ΔY is drawn from the law that the path's own state gives it.

`quantum/stages.py` states the step, and lays out its matrices in the order that is read here. It runs on the host.
"""

from typing import Any

from ....runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    add_square,
    anywhere,
    cast,
    ceil,
    exponent,
    fma,
    inlined,
    kernel,
    largest,
    local,
    magnitude,
    mantissa,
    part,
    pointer,
    power_of_two,
    scratch,
    sqrt,
    where,
)
from ..dense.job import FIRST_INTERVAL, FIRST_PATH, N_CHANNELS, N_KEPT, N_PATHS, N_SAVED, N_STEPS, SOURCE
from ..dense.ranges import LOG_TWO, ROUNDING, natural_log
from ..dense.steps import gaussians
from ..sizes import DOUBLE, LANES, NUMBER, REAL
from ..transfer import load, store
from .compressed import (
    DENSITY,
    SIDES,
    act_on_state,
    expectation,
    make_hermitian,
    probability,
    scale_state,
    shared_product,
    turn,
    width_of,
)

# Places in `layout`. `quantum.lanes.MeasuredLayout` has the same fields in this order.
LEVELS = 0
N_LOSSES = 1
N_OBSERVED = 2
ROW_SIZE = 3  # of `values`
SLOT_SIZE = 4  # of `observed`; 0 if all saved times share one row
FIRST_SLOT = 5  # that `observed` has a row for
IS_RECORD = 6
IS_REVERSED = 7
BLOCK_SIZE = 8  # of paths that take the stages in one order

EACH_CHANNEL = 6  # matrices: the damping E, c, and those whose expectations give the law of ΔY
MOST_SKEW = 0.25  # as in `quantum.stages`
LONGEST_PIECE = 2.5  # the norm up to which a Taylor series loses under two digits by cancelling
LONGEST_SERIES = 200  # far more than any series here needs, so that none can run for ever


@part
def normalize_state(x: Any, dim: int) -> Any:
    """Returns the probability that x had."""
    found = probability(x, dim)
    scale_state(x, 1.0 / (found if DENSITY else sqrt(found)), dim)
    return found


@inlined
def increment(x: Any, xi: Any, h: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """ΔY from the Gaussian xi. `quantum.stages.Channel.increments` is its twin."""
    signal = expectation(x, starts, columns, values, dim)
    mean = expectation(x, starts + dim, columns, values, dim)
    square = expectation(x, starts + 2 * dim, columns, values, dim)
    cube = expectation(x, starts + 3 * dim, columns, values, dim)
    excess = (square - signal * signal) * h
    widening = magnitude(excess) + 1.0
    variance = where(excess < 0.0, h / widening, widening * h)
    most = sqrt(variance) * MOST_SKEW
    skew = (cube - signal * (square * 3.0 - signal * signal * 2.0)) * (h * h * h / 6.0) / variance
    skew = where(magnitude(skew) < most, skew, where(skew < 0.0, 0.0 - most, most))
    return fma(sqrt(variance - skew * skew * 2.0), xi, fma(skew, xi * xi - 1.0, mean * h))


@part
def kick(x: Any, room: Any, y: Any, norm: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """x ← 2⁻ᵏ exp(y c) x for a c of at most this norm, by Taylor series that end as x allows. Returns k."""
    size = dim * width_of(dim)
    pieces = 1 + int(largest(ceil(where(magnitude(y) < 1e9, magnitude(y), 0.0) * (norm / LONGEST_PIECE))) - 0.5)
    twos = cast(REAL, 0.0)
    for _ in range(pieces):
        term = x
        total = twos
        for k in range(1, LONGEST_SERIES):
            following = room + k % 2 * size
            shared_product(following, term, starts, columns, values, dim)
            term = following
            factor = y * (1.0 / (k * pieces))
            last = cast(REAL, 0.0)
            total = last
            for e in range(size):
                term[e] = term[e] * factor
                x[e] = x[e] + term[e]
                last = last + add_square(term[e], cast(REAL, 0.0))
                total = total + add_square(x[e], cast(REAL, 0.0))
            if not anywhere(last > total * (ROUNDING * ROUNDING)):
                break
        if pieces > 1:
            halvings = ceil(exponent(total) * 0.5)
            scale_state(x, power_of_two(0.0 - halvings), dim)
            twos = twos + halvings
    return twos


@inlined
def condition(x: Any, room: Any, y: Any, norm: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """x ← K x, or K x K†, with K = E exp(y c) E. Returns the power of two taken out of its probability."""
    twos = cast(REAL, 0.0)
    spare = room + dim * width_of(dim)
    for _ in range(SIDES):
        shared_product(room, x, starts, columns, values, dim)
        twos = twos + kick(room, spare, y, norm, starts + dim, columns, values, dim)
        shared_product(spare, room, starts, columns, values, dim)
        turn(x, spare, dim)
    return twos * (2.0 / SIDES)


@part
def lose(x: Any, room: Any, n_losses: int, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """x ← E exp(J)(E x E†) E†, where J x = Σ l x l†. Every term is positive. The l follow E."""
    size = dim * dim
    term = room + size
    following = room + 2 * size
    spare = room + 3 * size
    act_on_state(x, room, starts, columns, values, dim)
    for e in range(size):
        term[e] = x[e]
    for k in range(1, LONGEST_SERIES):
        for m in range(n_losses):
            shared_product(room, term, starts + (m + 1) * dim, columns, values, dim)
            turn(spare, room, dim)
            shared_product(room if m else following, spare, starts + (m + 1) * dim, columns, values, dim)
            for e in range(size if m else 0):
                following[e] = following[e] + room[e]
        for e in range(size):
            term[e] = following[e] * (1.0 / k)
            x[e] = x[e] + term[e]
        if not anywhere(probability(term, dim) > probability(x, dim) * ROUNDING):
            break
    act_on_state(x, room, starts, columns, values, dim)
    normalize_state(x, dim)


@part
def observe(
    rows: Any, stride: int, x: Any, count: int, starts: Any, columns: Any, values: Any, layout: Any
) -> None:  # fmt: skip
    found = local(DOUBLE, 1)
    for k in range(layout[N_OBSERVED]):
        found[0] = expectation(x, starts + k * layout[LEVELS], columns, values, layout[LEVELS])
        store(rows + k, stride, found, 1, count)


@kernel
def monitored(
    states: Numbers,
    expectations: Doubles,
    record: Doubles,
    log_likelihood: Doubles,
    carried: Numbers,
    x0: Numbers,
    starts: Integers,
    columns: Indices,
    values: Numbers,
    scalars: Doubles,
    observed_starts: Integers,
    observed_columns: Indices,
    observed: Numbers,
    schedule: Integers,
    given: Doubles,
    sizes: Integers,
    call: Integers,
    work: Bytes,
    matrix_work: Bytes,
) -> None:
    """Fill the first four arrays, each (paths, saved times, entries), from the slot SOURCE and the states `carried`.

    If SOURCE is −1, the totals start from zero and slot 0 is filled. If `carried` is empty, the paths start from x0.
    `states` may be empty too. For each step, `schedule` holds the row of `values` and of `scalars`, which are its
    length and the norm of each c; and the slot to save the result in, or −1.
    """
    job = pointer(call)
    layout = pointer(sizes)
    dim = layout[LEVELS]
    size = dim * width_of(dim)
    q = job[N_CHANNELS]
    n_saved = job[N_SAVED]
    n_stages = q + min(layout[N_LOSSES], 1)
    places = pointer(columns)
    x = scratch(NUMBER, matrix_work)
    room = x + size
    xi = scratch(DOUBLE, work)
    totals = xi + q  # Y, and then the log-likelihood
    for first in range(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        if carried.size:
            load(x, pointer(carried) + first * size, size, size, count)
        else:
            for e in range(size):
                x[e] = pointer(x0)[e]
        if job[SOURCE] >= 0:
            at = first * n_saved + job[SOURCE]
            load(totals, pointer(record) + at * q, n_saved * q, q, count)
            load(totals + q, pointer(log_likelihood) + at, n_saved, 1, count)
        else:
            for j in range(q + 1):
                totals[j] = 0.0
        parity = job[FIRST_INTERVAL] + layout[IS_REVERSED] + (job[FIRST_PATH] + first) // layout[BLOCK_SIZE]
        growth = cast(DOUBLE, 1.0)  # times 2 ** twos, the likelihood since the last saved time
        twos = cast(DOUBLE, 0.0)
        for step in range(0 if job[SOURCE] >= 0 else -1, job[N_STEPS]):
            slot = 0
            if step >= 0:
                slot = pointer(schedule)[2 * step + 1]
                entries = pointer(values) + pointer(schedule)[2 * step] * layout[ROW_SIZE]
                numbers = pointer(scalars) + pointer(schedule)[2 * step] * (q + 1)
                gaussians(xi, pointer(given), first, count, step, job)
                act_on_state(x, room, pointer(starts), places, entries, dim)
                for n in range(n_stages):
                    j = n_stages - 1 - n if (parity + step) % 2 else n
                    own = pointer(starts) + (2 + EACH_CHANNEL * j) * dim
                    if DENSITY and j == q:
                        lose(x, room, layout[N_LOSSES], own, places, entries, dim)
                    else:
                        y = cast(REAL, xi[j] * sqrt(cast(DOUBLE, numbers[0])))
                        if not layout[IS_RECORD]:
                            y = increment(x, cast(REAL, xi[j]), numbers[0], own + 2 * dim, places, entries, dim)
                        totals[j] = totals[j] + y
                        twos = twos + condition(x, room, y, numbers[1 + j], own, places, entries, dim)
                        growth = growth * normalize_state(x, dim)
                        twos = twos + exponent(growth)
                        growth = mantissa(growth)
                if slot >= 0:
                    act_on_state(x, room, pointer(starts) + dim, places, entries, dim)
                    if DENSITY:
                        make_hermitian(x, dim)
                    normalize_state(x, dim)
                    totals[q] = totals[q] + fma(twos, LOG_TWO, natural_log(growth))
                    growth = cast(DOUBLE, 1.0)
                    twos = cast(DOUBLE, 0.0)
            if slot >= 0:
                at = first * n_saved + slot
                store(pointer(states) + at * job[N_KEPT], n_saved * job[N_KEPT], x, job[N_KEPT], count)
                store(pointer(record) + at * q, n_saved * q, totals, q, count)
                store(pointer(log_likelihood) + at, n_saved, totals + q, 1, count)
                observe(
                    pointer(expectations) + at * layout[N_OBSERVED], n_saved * layout[N_OBSERVED], x, count,
                    pointer(observed_starts), pointer(observed_columns),
                    pointer(observed) + (slot - layout[FIRST_SLOT]) * layout[SLOT_SIZE], layout,
                )  # fmt: skip
        if carried.size:
            store(pointer(carried) + first * size, size, x, size, count)
