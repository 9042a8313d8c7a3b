"""The kernel of reverse mode: draw, weigh, assemble and pull back, for each path and step from the last on."""

from typing import Any

from ....runtime.jit.lanes import (
    Bytes,
    Doubles,
    Indices,
    Integers,
    Numbers,
    cast,
    fma,
    get_lane,
    inlined,
    kernel,
    local,
    part,
    pointer,
    scratch,
    teams,
    view,
)
from ..matrices import copy_state
from ..sizes import COMPLEX, DOUBLE, LANES, NUMBER, REAL, SIZE, STATE
from ..transfer import load, store
from .adjoint import pull_factor
from .exponential import propagate, transform
from .job import FACTORS, N_FACTORS, N_KEPT, N_OUTPUTS, N_PATHS, N_SAVED, N_STEPS, SOURCE
from .logarithms import from_basis, outputs, weights
from .steps import gaussians

# Places in the integer arguments `sizes`, which `runtime.jit.jobs.BackwardJob` packs.
N_COTANGENTS = 0
N_TIMES = 1
N_DIRECTIONS = 2
GRADIENT_SIZE = 3
PATH_STRIDE = 4
HAS_SLOPES = 5
N_TABLE_ROWS = 6

REALS = SIZE * (2 if COMPLEX else 1)  # in one matrix
CHAINS = 8 if REALS > 16 else 4  # partial sums of a dot product, which overlap in the pipeline


@inlined
def real_dot(sums: Any, slopes: Any, n_terms: int) -> Any:
    chains = local(REAL, CHAINS)
    for c in range(CHAINS):
        chains[c] = 0.0
    for r in range(n_terms):
        for first in range(0, REALS - CHAINS + 1, CHAINS):
            for c in range(CHAINS):
                chains[c] = fma(sums[r * REALS + first + c], slopes[r * REALS + first + c], chains[c])
        for c in range(REALS % CHAINS):
            chains[c] = fma(sums[(r + 1) * REALS - 1 - c], slopes[(r + 1) * REALS - 1 - c], chains[c])
    value = cast(REAL, 0.0)
    for c in range(CHAINS):
        value = value + chains[c]
    return value


@inlined
def step_back(
    adjoint: Any, sums: Any, totals: Any, xs: Any, z: Any, basis: Any, slopes: Any, row: int, n_direct: int, job: Any
) -> None:
    """Take the adjoint back through a step that starts from xs[0], and add the derivative in each term to `sums`.

    If `n_direct` is not 0, what those give along so many directions is added to `totals` instead.
    """
    y = local(NUMBER, SIZE)
    g = local(NUMBER, SIZE)
    log = local(DOUBLE, 1)
    log[0] = 0.0
    for k in range(job[N_FACTORS] - 1):
        factor = job + (FACTORS + 3 * k)
        x = xs + (k + 1) * STATE
        copy_state(x, xs + k * STATE)
        from_basis(y, z, basis, row, factor, job)
        if factor[2] > 0:
            propagate(x, y, log)
        else:
            transform(x, y, log)
    for k in range(job[N_FACTORS] - 1, -1, -1):
        factor = job + (FACTORS + 3 * k)
        from_basis(y, z, basis, row, factor, job)
        pull_factor(adjoint, g, y, xs + k * STATE, factor[2] > 0)
        for r in range(factor[0], factor[1]):
            weight = outputs(z, job)[r]
            for p in range(n_direct):
                along = real_dot(view(REAL, g), slopes + (p * job[N_OUTPUTS] + r) * REALS, 1)
                totals[p] = cast(DOUBLE, weight * along) + totals[p]
            if n_direct == 0:
                for e in range(SIZE):
                    sums[r * SIZE + e] = fma(weight, g[e], sums[r * SIZE + e])


@part
def chain(totals: Any, sums: Any, slopes: Any, job: Any, sizes: Any) -> None:
    """Add to `totals` what the terms' derivatives give along each direction, or else those derivatives themselves.

    It leaves `sums` at zero.
    """
    for p in range(sizes[N_DIRECTIONS]):
        value = real_dot(sums, slopes + p * job[N_OUTPUTS] * REALS, job[N_OUTPUTS]) if sizes[HAS_SLOPES] else sums[p]
        totals[p] = cast(DOUBLE, value) + totals[p]
    for e in range(job[N_OUTPUTS] * REALS):
        sums[e] = 0.0


@part
def add_to_gradients(gradients: Any, totals: Any, places: Any, count: int, sizes: Any) -> None:
    """It goes path by path, since a step would touch a line of the cache for each path and direction."""
    for lane in range(count):
        own = gradients + lane * sizes[PATH_STRIDE]
        for k in range(sizes[N_TABLE_ROWS] * sizes[N_DIRECTIONS]):
            own[places[k]] = own[places[k]] + get_lane(totals + k, lane)


@kernel
def steps_back(
    adjoints: Numbers,
    gradients: Doubles,
    states: Numbers,
    cotangents: Numbers,
    x0: Numbers,
    matrices: Numbers,
    slopes: Doubles,
    places: Integers,
    schedule: Integers,
    given: Doubles,
    table: Indices,
    factors: Doubles,
    call: Integers,
    more: Integers,
    work: Bytes,
    matrix_work: Bytes,
    total_work: Bytes,
) -> None:
    """Take `adjoints` back over the steps, and add to `gradients`. `runtime.reverse.work` has the shapes.

    For each step, `schedule` holds the row of `matrices`, and the saved time at which the step ends, or −1. The
    derivatives in the terms are summed over steps that share a row, and only then meet that row of `slopes`, which
    holds the conjugate of each term's derivative along each direction.
    """
    job = pointer(call)
    sizes = pointer(more)
    steps = pointer(schedule)
    z = scratch(REAL, work)
    xs = scratch(NUMBER, matrix_work)
    sums = xs + job[N_FACTORS] * STATE
    totals = scratch(DOUBLE, total_work)
    adjoint = local(NUMBER, STATE)
    added = local(NUMBER, STATE)
    kept = job[N_KEPT]
    n_cotangents = sizes[N_COTANGENTS]
    n_directions = sizes[N_DIRECTIONS]
    copy_state(xs, pointer(x0))
    for e in range(job[N_OUTPUTS] * SIZE):
        sums[e] = 0.0
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        starts = pointer(states) + (first * job[N_SAVED] + job[SOURCE]) * kept
        for output in range(n_cotangents):
            own = first * n_cotangents + output
            gradient = pointer(gradients) + (first * sizes[PATH_STRIDE] + output * sizes[GRADIENT_SIZE])
            load(adjoint, pointer(adjoints) + own * STATE, n_cotangents * STATE, STATE, count)
            for k in range(sizes[N_TABLE_ROWS] * n_directions):
                totals[k] = 0.0
            for step in range(job[N_STEPS] - 1, -1, -1):
                if steps[2 * step + 1] >= 0:
                    at = pointer(cotangents) + (own * sizes[N_TIMES] + steps[2 * step + 1]) * kept
                    load(added, at, n_cotangents * sizes[N_TIMES] * kept, kept, count)
                    for e in range(kept):
                        adjoint[e] = adjoint[e] + added[e]
                z[0] = 1.0
                gaussians(z + 1, pointer(given), first, count, step, job)
                weights(z, pointer(table), pointer(factors), job)
                load(xs, starts + step * kept, job[N_SAVED] * kept, kept, count)
                row = steps[2 * step]
                is_last = step == 0 or steps[2 * step - 2] != row
                is_alone = is_last and (step == job[N_STEPS] - 1 or steps[2 * step + 2] != row)
                n_direct = n_directions if is_alone and sizes[HAS_SLOPES] > 0 else 0
                own_totals = totals + row * n_directions
                along = pointer(slopes) + row * n_directions * job[N_OUTPUTS] * REALS
                step_back(adjoint, sums, own_totals, xs, z, pointer(matrices), along, row, n_direct, job)
                if is_last and n_direct == 0:
                    chain(own_totals, view(REAL, sums), along, job, sizes)
            add_to_gradients(gradient, totals, pointer(places), count, sizes)
            store(pointer(adjoints) + own * STATE, n_cotangents * STATE, adjoint, STATE, count)
