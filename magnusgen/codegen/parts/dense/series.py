"""The kernel that sums the series from time 0."""

from ....runtime.jit.lanes import Bytes, Doubles, Indices, Integers, Numbers, kernel, pointer, scratch, teams
from ..programs import run_matrices
from ..sizes import LANES, NUMBER, SIZE
from ..transfer import load, store

# Places in the integer arguments, which `runtime.jit.jobs.SeriesJob` packs.
N_PATHS = 0
N_STEPS = 1
N_SAVED = 2
N_INPUTS = 3
N_SUMS = 4
N_EXTEND_ROWS = 5
N_READ_ROWS = 6
N_REGISTERS = 7
N_OUTPUTS = 8


@kernel
def series(
    out: Numbers,
    sums: Numbers,
    inputs: Numbers,
    slots: Integers,
    extend_table: Indices,
    extend_factors: Doubles,
    read_table: Indices,
    read_factors: Doubles,
    call: Integers,
    matrix_work: Bytes,
) -> None:
    """Extend each path's `sums` by its `inputs`. After an interval whose slot is not −1, write the outputs there."""
    job = pointer(call)
    m = scratch(NUMBER, matrix_work)
    running = m + (1 + job[N_INPUTS]) * SIZE
    results = m + (job[N_REGISTERS] - job[N_OUTPUTS]) * SIZE
    given = job[N_INPUTS] * SIZE
    size = job[N_SUMS] * SIZE
    kept = job[N_OUTPUTS] * SIZE
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        load(running, pointer(sums) + first * size, size, size, count)
        for step in range(job[N_STEPS]):
            load(m + SIZE, pointer(inputs) + (first * job[N_STEPS] + step) * given, job[N_STEPS] * given, given, count)
            run_matrices(m, pointer(extend_table), pointer(extend_factors), job[N_EXTEND_ROWS])
            slot = pointer(slots)[step]
            if slot >= 0:
                run_matrices(m, pointer(read_table), pointer(read_factors), job[N_READ_ROWS])
                store(pointer(out) + (first * job[N_SAVED] + slot) * kept, job[N_SAVED] * kept, results, kept, count)
        store(pointer(sums) + first * size, size, running, size, count)
