"""The fused kernel: draw, weigh, assemble, exponentiate and multiply, for each path and step."""

from typing import Any

from ....runtime.jit.lanes import (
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
from ..noise.gaussians import draw
from ..programs import run_matrices
from ..sizes import BITS, DOUBLE, LANES, NUMBER, REAL, SIZE, STATE
from ..transfer import load_local
from .exponential import propagate, transform
from .job import (
    FACTORS,
    FIRST_INTERVAL,
    FIRST_PATH,
    IS_GIVEN,
    IS_STEADY,
    KEY,
    N_CHANNELS,
    N_FACTORS,
    N_MATRIX_ROWS,
    N_MODES,
    N_OUTPUTS,
    N_PATHS,
    N_POINTS,
    N_REGISTERS,
    N_SAVED,
    N_STEPS,
    POINT_ROWS,
    POINT_SIZE,
)
from .logarithms import (
    CHANNELS,
    MODES,
    NOISES,
    PATHWISE,
    REGISTERS,
    TERMS,
    from_basis,
    from_members,
    integrate_letters,
    load_letters,
    weights,
)
from .slots import end_step, report_range, slot_size, start_state


@inlined
def keyed_gaussians(xi: Any, given: Any, first: int, count: int, step: int, key: Any, job: Any) -> None:
    """One step's Gaussians: drawn, or read from an array of shape (paths, channels, steps, modes)."""
    channels = CHANNELS if REGISTERS else job[N_CHANNELS]
    modes = MODES if REGISTERS else job[N_MODES]
    for j in range(channels):
        if job[IS_GIVEN]:
            row = given + ((first * channels + j) * job[N_STEPS] + step) * modes
            load_local(xi + j * modes, row, channels * job[N_STEPS] * modes, modes, count)
        else:
            path = counting(BITS, job[FIRST_PATH] + first)
            draw(xi + j * modes, modes, path, job[FIRST_INTERVAL] + step, j, key)


@inlined
def gaussians(xi: Any, given: Any, first: int, count: int, step: int, job: Any) -> None:
    keyed_gaussians(xi, given, first, count, step, job + KEY, job)


@inlined
def apply_factors(x: Any, y: Any, z: Any, basis: Any, row: int, log: Any, job: Any) -> None:
    """Assemble each factor's Y, and apply it or its exponential. A step that is written out has one factor."""
    for k in range(1 if TERMS else job[N_FACTORS]):
        factor = job + (FACTORS + 3 * k)
        from_basis(y, z, basis, row, factor, job)
        if TERMS > 0 or factor[2] > 0:
            propagate(x, y, log)
        else:
            transform(x, y, log)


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
    The points of a sweep use the weights of the first, so each step then keeps its own registers.
    Steady letters are bracketed once, and `rule` holds the rows of their scales.
    """
    job = pointer(call)
    x = shared(NUMBER, STATE)
    y = shared(NUMBER, SIZE)
    registers = local(REAL, REGISTERS) if REGISTERS else scratch(REAL, work)
    m = scratch(NUMBER, matrix_work)
    w = local(DOUBLE, NOISES)
    log = local(DOUBLE, 1)
    key = local(BITS, 2)  # a copy, which the compiler knows to stay the same
    key[0] = job[KEY]
    key[1] = job[KEY + 1]
    n_points = 1 if REGISTERS > 0 or PATHWISE else job[N_POINTS]
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        if NOISES:
            load_local(w, pointer(motion) + first * NOISES, NOISES, NOISES, count)
        for point in range(n_points):
            rows = pointer(out) + (point * job[POINT_SIZE] + first * job[N_SAVED] * slot_size(job))
            start_state(x, log, pointer(x0), rows, count, job)
            for step in range(job[N_STEPS]):
                z = registers + (step * job[N_REGISTERS] if n_points > 1 else 0)
                if point == 0:
                    z[0] = 1.0
                    keyed_gaussians(z + 1, pointer(given), first, count, step, key, job)
                    weights(z, pointer(table), pointer(factors), job)
                row = pointer(schedule)[2 * step] + point * job[POINT_ROWS]
                if PATHWISE:
                    if step == 0 or not job[IS_STEADY]:
                        if NOISES:
                            integrate_letters(m, z + 1, w, pointer(times) + step, pointer(rule), job)
                        else:
                            load_letters(m, pointer(matrices), first, count, step, job)
                        run_matrices(m, pointer(matrix_table), pointer(matrix_factors), job[N_MATRIX_ROWS])
                    from_members(y, z, m, pointer(rule) + row * job[N_OUTPUTS], job)
                    propagate(x, y, log)
                else:
                    apply_factors(x, y, z, pointer(matrices), row, log, job)
                end_step(rows, step, pointer(schedule)[2 * step + 1], x, log, count, job)
            report_range(x, job)
        for j in each(NOISES):
            for lane in range(count):
                pointer(motion)[(first + lane) * NOISES + j] = get_lane(w + j, lane)
