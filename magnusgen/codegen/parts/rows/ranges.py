"""Rescaling, loading and saving a state in the kernel `row_steps`. All lanes of `log` hold the same number."""

from typing import Any

from ....runtime.jit.lanes import cast, fma, inlined, largest, magnitude, part, power_of_two, sqrt, where
from ..dense.job import N_KEPT, SOURCE
from ..dense.ranges import LOG_TWO, TINY, USUAL, least_kept, level_of, natural_log
from ..dense.slots import load_log, slot_size, store_log
from ..sizes import DOUBLE, NORMALISED, REAL
from .matrices import entry, scale_into, set_entry, summed_sizes, summed_squares


@part
def settle_rows(x: Any, log: Any, n_vectors: int) -> None:
    size = cast(REAL, summed_sizes(x, n_vectors))
    least = least_kept(size)
    if NORMALISED:
        level = level_of(size)
        scale_into(x, x, largest(power_of_two(0.0 - level)), n_vectors)
        log[0] = fma(cast(DOUBLE, level), LOG_TWO, log[0])
        least = cast(REAL, TINY)
    for e in range(n_vectors):
        x[e] = where(magnitude(x[e]) < least, 0.0, x[e])


@inlined
def keep_rows_in_range(x: Any, log: Any, n_vectors: int) -> None:
    size = summed_sizes(x, n_vectors)
    if not (1.0 / USUAL < size < USUAL if NORMALISED else size > TINY):
        settle_rows(x, log, n_vectors)


@part
def load_rows(x: Any, state: Any, rows: int, columns: int, stride: int) -> None:
    for j in range(columns):
        for i in range(rows):
            set_entry(x + j * stride, i, state[i * columns + j])


@part
def save_rows(slot: Any, x: Any, log: Any, shape: Any, job: Any) -> None:
    columns, stride = shape[1], shape[2]
    settle_rows(x, log, columns * stride)
    if NORMALISED:
        square = cast(DOUBLE, summed_squares(x, columns * stride))
        scale_into(x, x, largest(1.0 / sqrt(square)), columns * stride)
        log[0] = fma(natural_log(square), 0.5, log[0])
        store_log(slot + job[N_KEPT], 0, log, 1)
    for i in range(job[N_KEPT] // columns):
        for j in range(columns):
            slot[i * columns + j] = entry(x + j * stride, i)


@inlined
def start_rows(x: Any, log: Any, x0: Any, slots: Any, shape: Any, job: Any) -> None:
    dim, columns, stride, kept = shape[0], shape[1], shape[2], job[N_KEPT]
    source = slots + job[SOURCE] * slot_size(job)
    load_rows(x, x0, dim, columns, stride)
    log[0] = 0.0
    if job[SOURCE] >= 0:
        load_rows(x, source, kept // columns, columns, stride)
        if NORMALISED:
            load_log(log, source + kept, 0, 1)
            settle_rows(x, log, columns * stride)
    elif NORMALISED:
        save_rows(slots, x, log, shape, job)
    else:
        for e in range(kept):
            slots[e] = x0[e]
