"""The kernel that takes the filter of a coloured process across some steps."""

from ....runtime.jit.lanes import Bytes, Doubles, Integers, counting, fma, kernel, local, pointer, scratch, teams
from ..sizes import BITS, DOUBLE, LANES
from ..transfer import load_local, store
from .gaussians import draw

BAND = 4  # rows of a step's matrix that are summed at once

# Places in the integer arguments, which `runtime.jit.jobs.FilterJob` packs. The key takes two.
N_PATHS = 0
FIRST_PATH = 1
N_STEPS = 2
FIRST_INTERVAL = 3
KEY = 4
N_GAUSSIANS = 6
N_STATES = 7
N_READINGS = 8
PATH_SIZE = 9


@kernel
def filters(
    out: Doubles, states: Doubles, matrices: Doubles, rows: Integers, reach: Integers, call: Integers, work: Bytes
) -> None:
    """Move on `states`, of shape (paths, states), and write each path's readings (steps, readings) to `out`.

    A step's matrix turns 1, the Gaussians and the state into the next state and the readings. `matrices` has the shape
    (row, band, column, BAND), and `reach` holds for each band the range of columns outside which it is zero.
    """
    job = pointer(call)
    n_inputs = 1 + job[N_GAUSSIANS] + job[N_STATES]
    n_bands = (job[N_STATES] + job[N_READINGS] + BAND - 1) // BAND
    inputs = scratch(DOUBLE, work)
    state = inputs + (1 + job[N_GAUSSIANS])
    outputs = inputs + n_inputs
    sums = local(DOUBLE, BAND)
    inputs[0] = 1.0
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        path = counting(BITS, job[FIRST_PATH] + first)
        load_local(state, pointer(states) + first * job[N_STATES], job[N_STATES], job[N_STATES], count)
        for step in range(job[N_STEPS]):
            if job[N_GAUSSIANS]:
                draw(inputs + 1, job[N_GAUSSIANS], path, job[FIRST_INTERVAL] + step, 0, job + KEY)
            for band in range(n_bands):
                matrix = pointer(matrices) + (pointer(rows)[step] * n_bands + band) * n_inputs * BAND
                for e in range(BAND):
                    sums[e] = 0.0
                for k in range(pointer(reach)[2 * band], pointer(reach)[2 * band + 1]):
                    for e in range(BAND):
                        sums[e] = fma(inputs[k], matrix[k * BAND + e], sums[e])
                for e in range(BAND):
                    outputs[band * BAND + e] = sums[e]
            for k in range(job[N_STATES]):
                state[k] = outputs[k]
            readings = pointer(out) + (first * job[PATH_SIZE] + step * job[N_READINGS])
            store(readings, job[PATH_SIZE], outputs + job[N_STATES], job[N_READINGS], count)
        store(pointer(states) + first * job[N_STATES], job[N_STATES], state, job[N_STATES], count)
