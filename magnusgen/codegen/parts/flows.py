"""The kernel for equations that read the state. Five functions of its registers hold the equation and the method.

`step` attempts a whole step, and says in which lanes it can be trusted. The others take that step again in substeps
whose lengths each lane chooses for itself. On the CPU the five are machine code, and for CUDA they are written out.
"""

from typing import Any

from ...runtime.jit.lanes import (
    Bytes,
    Doubles,
    Integers,
    anywhere,
    cast,
    counting,
    everywhere,
    fma,
    get_lane,
    inlined,
    invoke,
    kernel,
    larger,
    local,
    magnitude,
    part,
    pointer,
    scratch,
    sqrt,
    stay_apart,
    teams,
    where,
)
from .noise.gaussians import draw
from .sizes import BITS, DOUBLE, LANES
from .transfer import load_local, store

# Places in the integer arguments, which `runtime.jit.jobs.FlowJob` packs and describes.
N_PATHS = 0
FIRST_PATH = 1
N_STEPS = 2
FIRST_INTERVAL = 3
KEY = 4  # and 5
IS_GIVEN = 6
N_CHANNELS = 7
N_MODES = 8
N_SAVED = 9
SOURCE = 10
N_ENTRIES = 11
N_WATCHED = 12
N_VALUES = 13
N_OWN = 14
N_OWN_STEPS = 15
PREPARE = 16
STEP = 17
SLOPE = 18
KICK = 19
FINISH = 20
HAS_LOST = 21
N_SUBSTEPS = 22
OWN_PLACES = 23

# The first registers. Then come ARRAYS arrays as long as the state, the values of the parameters, and the Gaussians.
TIME = 0  # at which the step begins
SHARE = 1  # of the step, at which `slope` is evaluated
MARGIN = 2  # `step` leaves it negative or NaN where it cannot be trusted
FLOOR = 3  # `slope` puts here a squared error that is too small to matter
LOSS = 4  # and 5: when a path was lost, and its size then, or −1 if it ran out of substeps
FIRST_ARRAY = 6
START = 0  # the state before the step
END = 1  # the state after it, before `finish`
POINT = 2  # the argument of `slope` and of `kick`
RESULT = 3  # and their result
CURRENT = 4  # the state between substeps
STAGES = 6  # slopes of a substep, which follow it
ARRAYS = 5 + STAGES

REGISTERS = 0  # their number, if the five functions are written out
MOST_SUBSTEPS = 4096  # in half a step
SUBSTEP_TOL = 1e-7  # for the relative error of one


@inlined
def prepare(z: Any, job: Any) -> None:
    """Compute all that depends only on the length of the step and the parameters."""
    invoke(job[PREPARE], z)


@inlined
def step(z: Any, job: Any) -> None:
    invoke(job[STEP], z)


@inlined
def slope(z: Any, job: Any) -> None:
    """Evaluate the field that substeps follow, in units of the whole step."""
    invoke(job[SLOPE], z)


@inlined
def kick(z: Any, job: Any) -> None:
    """Apply, in the middle of the step, the noise that `slope` leaves out."""
    invoke(job[KICK], z)


@inlined
def finish(z: Any, job: Any) -> None:
    """Make the end of this step the start of the next."""
    invoke(job[FINISH], z)


@part
def combine(out: Any, x: Any, keeps: float, length: Any, stages: Any, weights: Any, count: int, n: int) -> None:
    """Set `out` to `keeps` × x + length × Σ weights[k] stage k, over the first `count` stages."""
    for e in range(n):
        total = cast(DOUBLE, 0.0)
        for k in range(count):
            total = fma(stages[k * n + e], weights[k], total)
        out[e] = fma(total, length, x[e] * keeps)


@part
def squared_norm(x: Any, n: int) -> Any:
    total = cast(DOUBLE, 0.0)
    for e in range(n):
        total = fma(x[e], x[e], total)
    return total


@part
def follow(z: Any, wanted: Any, start: float, h: float, tableau: Any, job: Any) -> Any:
    """Follow `slope` for half a step in the lanes that are `wanted`, and return in which of them that succeeded.

    `tableau` has a row of weights for each stage, and then rows for the result, its error, and the stages' times.
    """
    n = job[N_ENTRIES]
    point = z + (FIRST_ARRAY + POINT * n)
    result = z + (FIRST_ARRAY + RESULT * n)
    x = z + (FIRST_ARRAY + CURRENT * n)
    left = wanted * 0.5
    done = cast(DOUBLE, 0.0)
    length = left
    for _ in range(MOST_SUBSTEPS):
        if not anywhere(length > 0.0):
            break
        job[N_SUBSTEPS] = job[N_SUBSTEPS] + 1
        for k in range(STAGES + 1):
            combine(point, x, 1.0, length, x + n, tableau + k * STAGES, k, n)
            if k < STAGES:
                z[SHARE] = fma(length, tableau[(STAGES + 2) * STAGES + k], done + start)
                slope(z, job)
                for e in range(n):
                    x[(k + 1) * n + e] = result[e]
        combine(result, x, 0.0, length, x + n, tableau + (STAGES + 1) * STAGES, STAGES + 0 * n, n)
        sizes = squared_norm(x, job[N_WATCHED]) + squared_norm(point, job[N_WATCHED])
        error = squared_norm(result, job[N_WATCHED]) + 1e-305
        room = where(sizes < 1e300, (fma(sizes, SUBSTEP_TOL * SUBSTEP_TOL, z[FLOOR]) + 1e-300) / error, 0.0)
        taken = where(room > 1.0, length, 0.0)
        for e in range(n):
            x[e] = where(taken > 0.0, point[e], x[e])
        done = done + taken
        left = left - taken
        length = length * larger(sqrt(sqrt(sqrt(where(room > 1e5, 1e5, room)))) * 0.85, 0.2)
        length = where(length < left, where(length > done * 1e-15, length, 0.0), left)
    z[LOSS] = where(left > 0.0, fma(done + start, h, z[TIME]), z[LOSS])
    z[LOSS + 1] = where(left > 0.0, sqrt(squared_norm(x, job[N_WATCHED])), z[LOSS + 1])
    z[LOSS + 1] = where(length > 1e-300, cast(DOUBLE, -1.0), z[LOSS + 1])
    return where(left > 0.0, 0.0, wanted)


@part
def finite_lanes(x: Any, n: int) -> Any:
    """Return 1 in the lanes in which all entries are finite, and 0 in the others."""
    found = cast(DOUBLE, 1.0)
    for e in range(n):
        found = where(magnitude(x[e]) < 1e308, found, 0.0)
    return found


@part
def take_substeps(z: Any, h: float, tableau: Any, job: Any) -> None:
    """Replace the end of the step in the lanes that do not trust it. It becomes NaN where substeps fail too."""
    stay_apart()
    n = job[N_ENTRIES]
    x = z + FIRST_ARRAY
    wanted = where(z[MARGIN] > -1e-300, 0.0, finite_lanes(x, job[N_WATCHED]))
    if not anywhere(wanted > 0.0):
        return
    for e in range(n):
        x[CURRENT * n + e] = x[START * n + e]
    alive = follow(z, wanted, 0.0, h, tableau, job)
    for e in range(n):
        x[POINT * n + e] = x[CURRENT * n + e]
    kick(z, job)
    for e in range(n):
        x[CURRENT * n + e] = x[RESULT * n + e]
    alive = follow(z, alive, 0.5, h, tableau, job)
    for e in range(n):
        x[END * n + e] = where(wanted > 0.0, x[CURRENT * n + e] * (alive / alive), x[END * n + e])


@part
def report_losses(rows: Any, z: Any, were_finite: Any, count: int, job: Any) -> None:
    """Copy the two registers LOSS to the row of each path that has ceased to be finite."""
    z[MARGIN] = were_finite - finite_lanes(z + FIRST_ARRAY, job[N_ENTRIES])
    if anywhere(z[MARGIN] > 0.0):
        job[HAS_LOST] = 1
        for lane in range(count):
            for k in range(2 if get_lane(z + MARGIN, lane) > 0.0 else 0):
                rows[lane * job[N_SAVED] + k] = get_lane(z + (LOSS + k), lane)


@kernel
def flows(
    out: Doubles,
    losses: Doubles,
    x0: Doubles,
    schedule: Integers,
    times: Doubles,
    shared_values: Doubles,
    own_values: Doubles,
    given: Doubles,
    tableau: Doubles,
    call: Integers,
    work: Bytes,
) -> None:
    """Advance `out`, of shape (paths, saved times, entries), from its slot SOURCE, or from x0 if that is −1.

    For each step, `schedule` holds its row of `shared_values`, which begins with its length, and the slot to save in.
    `own_values` has the shape (paths, steps or 1, values), and `given` has (paths, channels, steps, modes).
    """
    job = pointer(call)
    z = local(DOUBLE, REGISTERS) if REGISTERS else scratch(DOUBLE, work)
    key = local(BITS, 2)
    key[0] = job[KEY]
    key[1] = job[KEY + 1]
    n = job[N_ENTRIES]
    x = z + FIRST_ARRAY
    values = x + ARRAYS * n
    xi = values + job[N_VALUES]
    modes = job[N_MODES]
    stride = job[N_SAVED] * n
    row = 0 * n - 1
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        rows = pointer(out) + first * stride
        if job[SOURCE] < 0:
            for e in range(n):
                x[e] = pointer(x0)[e]
            store(rows, stride, x, n, count)
        else:
            load_local(x, rows + job[SOURCE] * n, stride, n, count)
        were_finite = finite_lanes(x, n)
        z[LOSS] = pointer(times)[job[N_STEPS]]
        z[LOSS + 1] = 0.0
        for k in range(job[N_STEPS]):
            if pointer(schedule)[2 * k] != row or k < job[N_OWN_STEPS]:
                row = pointer(schedule)[2 * k]
                for e in range(job[N_VALUES]):
                    values[e] = pointer(shared_values)[row * job[N_VALUES] + e]
                for e in range(job[N_OWN]):
                    own = pointer(own_values) + (
                        (first * job[N_OWN_STEPS] + min(k, job[N_OWN_STEPS] - 1)) * job[N_OWN] + e
                    )
                    load_local(values + (job + OWN_PLACES)[e], own, job[N_OWN_STEPS] * job[N_OWN], n // n, count)
                prepare(z, job)
            for j in range(job[N_CHANNELS]):
                if job[IS_GIVEN]:
                    source = pointer(given) + ((first * job[N_CHANNELS] + j) * job[N_STEPS] + k) * modes
                    load_local(xi + j * modes, source, job[N_CHANNELS] * job[N_STEPS] * modes, modes, count)
                else:
                    draw(
                        xi + j * modes, modes, counting(BITS, job[FIRST_PATH] + first), job[FIRST_INTERVAL] + k, j, key
                    )
            z[TIME] = pointer(times)[k]
            step(z, job)
            if not everywhere(z[MARGIN] > -1e-300):
                take_substeps(z, pointer(shared_values)[row * job[N_VALUES]], pointer(tableau), job)
            finish(z, job)
            if pointer(schedule)[2 * k + 1] >= 0:
                store(rows + pointer(schedule)[2 * k + 1] * n, stride, x, n, count)
        report_losses(pointer(losses) + first * job[N_SAVED], z, were_finite, count, job)
