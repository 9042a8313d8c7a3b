"""The kernel for a measured quantum system: each ΔY and each click follows the law that the path's state gives it.

`quantum/stages.py` states the step, and `quantum/splitting.py` lays out its matrices in the order that is read here.
It runs on the host.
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
    inlined,
    kernel,
    local,
    part,
    pointer,
    scratch,
    sqrt,
)
from ..dense.job import FIRST_INTERVAL, FIRST_PATH, N_CHANNELS, N_KEPT, N_PATHS, N_SAVED, N_STEPS, SOURCE
from ..dense.ranges import LOG_TWO, natural_log
from ..dense.steps import gaussians
from ..sizes import DOUBLE, LANES, NUMBER, REAL
from ..transfer import load, store
from .compressed import DENSITY, OWN, expectation, make_hermitian, normalize_state, width_of
from .counting import COUNTED, GROWTH, LEVEL, NUMBER_SO_FAR, TOTALS, TWOS, await_click, count_clicks, gain
from .layout import (
    BLOCK_SIZE,
    FIRST_SLOT,
    GROUP_SIZE,
    IS_RECORD,
    IS_REVERSED,
    LEVELS,
    N_COUNTED,
    N_LEAPS,
    N_LOSSES,
    N_MATRICES,
    N_OBSERVED,
    OBSERVED_GROUP_SIZE,
    PERIOD,
    ROW_SIZE,
    SLOT_SIZE,
)
from .stages import condition, evolve, increment, lose

EACH_CHANNEL = 6  # matrices: the damping E, c, and those whose expectations give the law of ΔY


@inlined
def entries_of(values: Any) -> Any:
    if OWN:
        return scratch(NUMBER, values)
    return pointer(values)


@part
def observe(
    rows: Any, stride: int, x: Any, count: int, starts: Any, columns: Any, values: Any, layout: Any
) -> None:  # fmt: skip
    found = local(DOUBLE, 1)
    for k in range(layout[N_OBSERVED]):
        found[0] = expectation(x, starts + k * layout[LEVELS], columns, values, layout[LEVELS])
        store(rows + k, stride, found, 1, count)


@inlined
def take_stages(
    x: Any, room: Any, tally: Any, xi: Any, h: float, is_reversed: int, q: int, norms: Any, starts: Any, columns: Any,
    values: Any, layout: Any,
) -> None:  # fmt: skip
    """Take the stage of each of q channels, and that of the losses unless they are part of the flow between clicks."""
    dim = layout[LEVELS]
    n_stages = q if COUNTED else q + min(layout[N_LOSSES], 1)
    for n in range(n_stages):
        j = n_stages - 1 - n if is_reversed else n
        own = starts + EACH_CHANNEL * j * dim
        if DENSITY and not COUNTED and j == q:
            lose(x, room, layout[N_LOSSES], norms[EACH_CHANNEL * j], own, columns, values, dim)
        else:
            y = cast(REAL, xi[j] * sqrt(cast(DOUBLE, h)))
            if not layout[IS_RECORD]:
                y = increment(x, cast(REAL, xi[j]), h, own + 2 * dim, columns, values, dim)
            record = tally + (TOTALS + 1 + layout[N_COUNTED] + j)
            record[0] = record[0] + y
            tally[TWOS] = tally[TWOS] + condition(x, room, y, norms + EACH_CHANNEL * j, own, columns, values, dim)
            gain(tally, normalize_state(x, dim))


@kernel
def monitored(
    states: Numbers,
    expectations: Doubles,
    record: Doubles,
    log_likelihood: Doubles,
    counts: Doubles,
    carried: Numbers,
    waiting: Doubles,
    x0: Numbers,
    starts: Integers,
    columns: Indices,
    values: Numbers,
    all_norms: Doubles,
    observed_starts: Integers,
    observed_columns: Indices,
    observed: Numbers,
    schedule: Integers,
    times: Doubles,
    lengths: Doubles,
    given: Doubles,
    clicks: Doubles,
    bounds: Integers,
    sizes: Integers,
    call: Integers,
    work: Bytes,
    matrix_work: Bytes,
) -> None:
    """Fill the first five arrays, each (paths, saved times, entries), from the slot SOURCE and the states `carried`.

    If SOURCE is −1, the totals start from zero and slot 0 is filled. If `carried` is empty, the paths start from x0.
    `waiting` carries each path's LEVEL and NUMBER_SO_FAR. For each step, `schedule` holds the row of `values`,
    `all_norms` and `lengths`, and the slot to save the result in, or −1. A filter reads rows (channel, time) of
    `clicks`, between each path's two `bounds`. A simulation writes rows (path, number, channel, time) there.
    """
    job = pointer(call)
    layout = pointer(sizes)
    dim = layout[LEVELS]
    size = dim * width_of(dim)
    q = job[N_CHANNELS]
    m = layout[N_COUNTED]
    half = 2 + layout[N_LOSSES] + m + layout[N_LEAPS] if COUNTED else 1  # matrices for half a step
    n_saved = job[N_SAVED]
    places = pointer(columns)
    x = scratch(NUMBER, matrix_work)
    room = x + size
    xi = scratch(DOUBLE, work)
    tally = xi + q
    totals = tally + TOTALS
    for first in range(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        if carried.size:
            load(x, pointer(carried) + first * size, size, size, count)
        else:
            for e in range(size):
                x[e] = pointer(x0)[e]
        for j in range(TOTALS + 1 + m + q):
            tally[j] = 0.0
        tally[GROWTH] = 1.0
        if job[SOURCE] >= 0:
            at = first * n_saved + job[SOURCE]
            load(totals, pointer(log_likelihood) + at, n_saved, 1, count)
            load(totals + 1, pointer(counts) + at * m, n_saved * m, m, count)
            load(totals + 1 + m, pointer(record) + at * q, n_saved * q, q, count)
            if COUNTED:
                load(tally, pointer(waiting) + 2 * first, 2, 2, count)
        if COUNTED:
            level = await_click(tally, pointer(clicks), pointer(bounds), first, count, job, layout)
            if job[SOURCE] < 0:
                tally[LEVEL] = level
        block = (job[FIRST_PATH] + first) % layout[PERIOD] // layout[BLOCK_SIZE]
        for step in range(0 if job[SOURCE] >= 0 else -1, job[N_STEPS]):
            slot = 0
            if step >= 0:
                row = pointer(schedule)[2 * step]
                slot = pointer(schedule)[2 * step + 1]
                entries = entries_of(values) + (first // LANES * layout[GROUP_SIZE] + row * layout[ROW_SIZE])
                norms = pointer(all_norms) + row * layout[N_MATRICES]
                ends = pointer(times) + 2 * step
                gaussians(xi, pointer(given), first, count, step, job)
                for k in range(2):
                    own = pointer(starts) + k * half * dim
                    if COUNTED:
                        count_clicks(
                            x, room, tally, ends[k], ends[k + 1], norms + k * half, own, places, entries,
                            pointer(clicks), pointer(bounds), first, count, job, layout,
                        )  # fmt: skip
                    elif norms[k] >= 0.0:
                        evolve(x, room, norms[k], own, places, entries, dim)
                        normalize_state(x, dim)
                    elif k == 0 or slot >= 0:  # else the next step's first matrix holds this half too
                        evolve(x, room, norms[k], own, places, entries, dim)
                    if k == 0:
                        take_stages(
                            x, room, tally, xi, pointer(lengths)[row],
                            (job[FIRST_INTERVAL] + layout[IS_REVERSED] + block + step) % 2, q, norms + 2 * half,
                            pointer(starts) + 2 * half * dim, places, entries, layout,
                        )  # fmt: skip
                if slot >= 0:
                    if DENSITY:
                        make_hermitian(x, 0.5, dim)
                    kept = normalize_state(x, dim)  # NaN if the state is lost
                    totals[0] = totals[0] + fma(tally[TWOS], LOG_TWO, natural_log(tally[GROWTH])) + (kept - kept)
                    tally[GROWTH] = 1.0
                    tally[TWOS] = 0.0
            if slot >= 0:
                at = first * n_saved + slot
                store(pointer(states) + at * job[N_KEPT], n_saved * job[N_KEPT], x, job[N_KEPT], count)
                store(pointer(log_likelihood) + at, n_saved, totals, 1, count)
                store(pointer(record) + at * q, n_saved * q, totals + 1 + m, q, count)
                if COUNTED:
                    store(pointer(counts) + at * m, n_saved * m, totals + 1, m, count)
                shift = first // LANES * layout[OBSERVED_GROUP_SIZE] + (slot - layout[FIRST_SLOT]) * layout[SLOT_SIZE]
                observe(
                    pointer(expectations) + at * layout[N_OBSERVED], n_saved * layout[N_OBSERVED], x, count,
                    pointer(observed_starts), pointer(observed_columns), entries_of(observed) + shift, layout,
                )  # fmt: skip
        if carried.size:
            store(pointer(carried) + first * size, size, x, size, count)
        if COUNTED:
            store(pointer(waiting) + 2 * first, 2, tally, NUMBER_SO_FAR + 1, count)
