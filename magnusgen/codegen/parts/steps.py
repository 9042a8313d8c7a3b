"""The fused kernel: draw, weigh, assemble, exponentiate and multiply, for each path and step."""

from typing import Any

from ...runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    counting,
    each,
    get_lane,
    inlined,
    kernel,
    local,
    pointer,
    scratch,
    shared,
    teams,
)
from .exponential import propagate, transform
from .gaussians import draw
from .job import (
    FACTORS,
    FIRST_INTERVAL,
    FIRST_PATH,
    IS_GIVEN,
    KEY,
    N_CHANNELS,
    N_FACTORS,
    N_MODES,
    N_PATHS,
    N_SAVED,
    N_STEPS,
)
from .logarithms import (
    CHANNELS,
    MODES,
    NOISES,
    PATHWISE,
    REGISTERS,
    TERMS,
    from_basis,
    from_letters,
    integrate_letters,
    load_letters,
    weights,
)
from .ranges import SETTLED_EVERY, settle
from .sizes import BITS, DOUBLE, LANES, NUMBER, REAL, SIZE, STATE
from .slots import report_range, save_state, slot_size, start_state
from .transfer import load_local


@inlined
def gaussians(xi: Any, given: Any, first: int, count: int, step: int, job: Any) -> None:
    """One step's Gaussians: drawn, or read from an array of shape (paths, channels, steps, modes)."""
    channels = CHANNELS if REGISTERS else job[N_CHANNELS]
    modes = MODES if REGISTERS else job[N_MODES]
    for j in range(channels):
        if job[IS_GIVEN]:
            row = given + ((first * channels + j) * job[N_STEPS] + step) * modes
            load_local(xi + j * modes, row, channels * job[N_STEPS] * modes, modes, count)
        else:
            path = counting(BITS, job[FIRST_PATH] + first)
            draw(xi + j * modes, modes, path, job[FIRST_INTERVAL] + step, j, job + KEY)


@kernel
def steps(
    out: Numbers,
    x0: Numbers,
    matrices: Numbers,
    schedule: Integers,
    given: Doubles,
    table: Indices,
    factors: Doubles,
    matrix_table: Indices,
    matrix_factors: Doubles,
    times: Doubles,
    rule: Doubles,
    motion: Doubles,
    call: Integers,
    work: Bytes,
    matrix_work: Bytes,
) -> None:
    """Advance `out`, of shape (paths, saved times, kept entries), from its slot SOURCE.

    If that is −1, the paths start from x0, which goes to slot 0.
    For each step, `schedule` holds the row of `matrices` to use, and the slot to save the result in, or −1.
    """
    job = pointer(call)
    x = shared(NUMBER, STATE)
    y = shared(NUMBER, SIZE)
    z = local(REAL, REGISTERS) if REGISTERS else scratch(REAL, work)
    m = scratch(NUMBER, matrix_work)
    w = local(DOUBLE, NOISES)
    log = local(DOUBLE, 1)
    z[0] = 1.0
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        rows = pointer(out) + first * job[N_SAVED] * slot_size(job)
        start_state(x, log, pointer(x0), rows, count, job)
        if NOISES:
            load_local(w, pointer(motion) + first * NOISES, NOISES, NOISES, count)
        for step in range(job[N_STEPS]):
            gaussians(z + 1, pointer(given), first, count, step, job)
            weights(z, pointer(table), pointer(factors), job)
            for k in range(1 if TERMS or PATHWISE else job[N_FACTORS]):
                factor = job + (FACTORS + 3 * k)
                if PATHWISE:
                    if NOISES:
                        integrate_letters(m, z + 1, w, pointer(times) + step, pointer(rule), job)
                    else:
                        load_letters(m, pointer(matrices), first, count, step, job)
                    from_letters(y, z, m, pointer(matrix_table), pointer(matrix_factors), job)
                else:
                    from_basis(y, z, pointer(matrices), pointer(schedule)[2 * step], factor, job)
                if TERMS > 0 or PATHWISE or factor[2] > 0:
                    propagate(x, y, log)
                else:
                    transform(x, y, log)
            slot = pointer(schedule)[2 * step + 1]
            if slot >= 0:
                save_state(rows, slot, x, log, count, job)
            elif step % SETTLED_EVERY == SETTLED_EVERY - 1:
                settle(x, log)
        report_range(x, job)
        for j in each(NOISES):
            for lane in range(count):
                pointer(motion)[(first + lane) * NOISES + j] = get_lane(w + j, lane)
