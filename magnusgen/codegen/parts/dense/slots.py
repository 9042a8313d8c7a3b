"""Moving a state between the kernel and its slot in the result. A normalised one is followed by its log norm."""

from typing import Any

from ....runtime.jit.lanes import cast, each, everywhere, get_lane, inlined, local, part, set_lane, sync, view
from ..matrices import copy_state
from ..sizes import DOUBLE, LANES, LOG_ENTRIES, NORMALISED, NUMBER, REAL, SINGLE, STATE
from ..transfer import load, store, store_alike
from .job import N_KEPT, N_SAVED, OVERFLOWED, SOURCE, UNDERFLOWED
from .ranges import SETTLED_EVERY, normalise, settle, size_of

# Whether x is X + iε ∂X, and the memory of its slot holds all of X and then all of ∂X as real numbers.
SPLIT = False
MAGNIFIED = 67108864.0 if SINGLE else 1.8446744073709552e19  # 1/ε, as `runtime.engines.complex_step` has it


@inlined
def store_split(rows: Any, stride: int, x: Any, size: int, count: int) -> None:
    split = local(NUMBER, STATE)
    for e in range(size):
        view(REAL, split)[e] = view(REAL, x)[2 * e]
        view(REAL, split)[size + e] = view(REAL, x)[2 * e + 1] * MAGNIFIED
    store(rows, stride, split, size, count)


@inlined
def load_split(x: Any, rows: Any, stride: int, size: int, count: int) -> None:
    split = local(NUMBER, STATE)
    load(split, rows, stride, size, count)
    for e in range(size):
        view(REAL, x)[2 * e] = view(REAL, split)[e]
        view(REAL, x)[2 * e + 1] = view(REAL, split)[size + e] * (1.0 / MAGNIFIED)


@inlined
def slot_size(job: Any) -> int:
    return job[N_KEPT] + LOG_ENTRIES


@inlined
def load_log(log: Any, rows: Any, stride: int, count: int) -> None:
    piece = local(DOUBLE, 1)
    for k in range(LOG_ENTRIES):
        for lane in range(LANES):
            set_lane(piece, lane, rows[min(lane, count - 1) * stride + k].real)
        log[0] = log[0] + piece[0]


@inlined
def store_log(rows: Any, stride: int, log: Any, count: int) -> None:
    """In single precision, the second entry is what the first has lost to rounding."""
    pieces = local(DOUBLE, 2)
    pieces[0] = cast(REAL, log[0])
    if SINGLE:
        pieces[1] = log[0] - pieces[0]
    for k in each(LOG_ENTRIES):
        for lane in range(count):
            rows[lane * stride + k] = get_lane(pieces + k, lane)
    sync()


@part
def save_state(rows: Any, slot: int, x: Any, log: Any, count: int, job: Any) -> None:
    """Store the states of `count` paths in a slot. `rows` points to the first slot of the first path."""
    stride = job[N_SAVED] * slot_size(job)
    settle(x, log)
    if NORMALISED:
        normalise(x, log)
        store_log(rows + (slot * slot_size(job) + STATE), stride, log, count)
    if SPLIT:
        store_split(rows + slot * slot_size(job), stride, x, job[N_KEPT], count)
    else:
        store(rows + slot * slot_size(job), stride, x, job[N_KEPT], count)


@inlined
def start_state(x: Any, log: Any, x0: Any, rows: Any, count: int, job: Any) -> None:
    """Load the state from the slot SOURCE. If that is −1, start from x0 and store it in slot 0."""
    stride = job[N_SAVED] * slot_size(job)
    copy_state(x, x0)
    log[0] = 0.0
    if job[SOURCE] >= 0 and SPLIT:
        load_split(x, rows + job[SOURCE] * slot_size(job), stride, job[N_KEPT], count)
    elif job[SOURCE] >= 0:
        load(x, rows + job[SOURCE] * slot_size(job), stride, job[N_KEPT], count)
        if NORMALISED:
            load_log(log, rows + (job[SOURCE] * slot_size(job) + STATE), stride, count)
            settle(x, log)
    elif NORMALISED or SPLIT:
        save_state(rows, 0, x, log, count, job)
    else:
        store_alike(rows, stride, x0, job[N_KEPT], count)


@inlined
def end_step(rows: Any, step: int, slot: int, x: Any, log: Any, count: int, job: Any) -> None:
    if slot >= 0:
        save_state(rows, slot, x, log, count, job)
    elif step % SETTLED_EVERY == SETTLED_EVERY - 1:
        settle(x, log)


@inlined
def report_range(x: Any, job: Any) -> None:
    """Flag overflow and underflow. One look at the end is enough, since a path stays infinite, NaN or zero."""
    size = size_of(x)
    if not everywhere(size * 0.0 < 1.0):
        job[OVERFLOWED] = 1
    if not everywhere(size > 0.0):
        job[UNDERFLOWED] = 1
