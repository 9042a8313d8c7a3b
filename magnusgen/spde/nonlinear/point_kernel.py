"""The kernel that calls compiled formulas at each point of the grid. Its lanes hold neighbouring points of one path.

This file is compiled from its text, in the cache folder, so its imports are absolute.
"""

from typing import Any

from magnusgen.runtime.jit.lanes import (
    Bytes,
    Doubles,
    Integers,
    get_lane,
    inlined,
    invoke,
    kernel,
    pointer,
    scratch,
    set_lane,
    shifted,
    view,
)
from magnusgen.runtime.jit.vectors import Vector

LANES = 32
DOUBLE: Any = Vector("float64", LANES)

# Places in the integer arguments.
ADDRESS = 0
N_PATHS = 1
N_POINTS = 2
N_FIELDS = 3
N_VALUES = 4
N_RESULTS = 5
N_SUMS = 6
VALUE_SHAPES = 7  # and on: the rows and the columns of each value


@inlined
def load(register: Any, numbers: Any, count: int) -> None:
    if count == LANES:
        register[0] = shifted(view(DOUBLE, numbers), 0)
    else:
        for lane in range(count):
            set_lane(register, lane, numbers[lane])


@inlined
def store(numbers: Any, register: Any, count: int) -> None:
    for lane in range(count):
        numbers[lane] = get_lane(register, lane)


@kernel
def at_points(out: Doubles, sums: Doubles, x: Doubles, values: Doubles, call: Integers, work: Bytes) -> None:
    """Fill `out`, of shape (paths, results, points), and `sums`, of shape (paths, sums).

    `x` has the shape (paths, fields, points), and `values` holds arrays (paths or 1, points or 1) one after another.
    The registers hold the running sums, and then the fields, the values, the results and the terms of the sums.
    """
    job = pointer(call)
    n, n_fields, n_results, n_sums = job[N_POINTS], job[N_FIELDS], job[N_RESULTS], job[N_SUMS]
    totals = scratch(DOUBLE, work)
    z = totals + n_sums
    results = z + (n_fields + job[N_VALUES])
    for path in range(job[N_PATHS]):
        for k in range(n_sums):
            totals[k] = 0.0
        for first in range(0, n, LANES):
            count = min(LANES, n - first)
            for k in range(n_fields):
                load(z + k, pointer(x) + ((path * n_fields + k) * n + first), count)
            value = pointer(values)
            for k in range(job[N_VALUES]):
                rows, columns = job[VALUE_SHAPES + 2 * k], job[VALUE_SHAPES + 2 * k + 1]
                row = value + min(path, rows - 1) * columns
                if columns == 1:
                    z[n_fields + k] = row[0]
                else:
                    load(z + (n_fields + k), row + first, count)
                value = value + rows * columns
            invoke(job[ADDRESS], z)
            for k in range(n_results):
                store(pointer(out) + ((path * n_results + k) * n + first), results + k, count)
            for k in range(n_sums):
                for lane in range(count, LANES):
                    set_lane(results + (n_results + k), lane, 0.0)
                totals[k] = totals[k] + results[n_results + k]
        for k in range(n_sums):
            total = 0.0
            for lane in range(LANES):
                total += get_lane(totals + k, lane)
            pointer(sums)[path * n_sums + k] = total
