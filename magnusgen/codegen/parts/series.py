"""The kernel that sums the series from time 0."""

from ...runtime.jit.lanes import Bytes, Doubles, Indices, Integers, Numbers, kernel, pointer, scratch, teams
from .job import N_LETTERS, N_MATRIX_ROWS, N_OUTPUTS, N_PATHS, N_REGISTERS, N_ROWS, N_SAVED, N_STEPS, N_SUMS
from .logarithms import load_letters
from .programs import run_matrices
from .sizes import LANES, NUMBER, SIZE
from .transfer import load, store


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
    running = m + (1 + job[N_LETTERS]) * SIZE
    results = m + (job[N_REGISTERS] - job[N_OUTPUTS]) * SIZE
    size = job[N_SUMS] * SIZE
    kept = job[N_OUTPUTS] * SIZE
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        load(running, pointer(sums) + first * size, size, size, count)
        for step in range(job[N_STEPS]):
            load_letters(m, pointer(inputs), first, count, step, job)
            run_matrices(m, pointer(extend_table), pointer(extend_factors), job[N_MATRIX_ROWS])
            slot = pointer(slots)[step]
            if slot >= 0:
                run_matrices(m, pointer(read_table), pointer(read_factors), job[N_ROWS])
                store(pointer(out) + (first * job[N_SAVED] + slot) * kept, job[N_SAVED] * kept, results, kept, count)
        store(pointer(sums) + first * size, size, running, size, count)
