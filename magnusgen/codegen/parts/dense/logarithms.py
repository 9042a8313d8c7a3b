"""Y on one step, from its weights and matrices."""

import math
from typing import Any

from ....runtime.jit.lanes import cast, each, fma, inlined, invoke, local, part, sync
from ..programs import run_scalars
from ..sizes import DOUBLE, NUMBER, SIZE, TEAM, TILE
from ..transfer import load
from .job import IS_STEADY, N_LETTERS, N_MODES, N_OUTPUTS, N_REGISTERS, N_ROWS, N_STEPS, ROUTINE

# A kernel for one step of one factor fixes these, and has its weights written out. With 0, the job and its table say.
CHANNELS = 0
MODES = 0
TERMS = 0
REGISTERS = 0
PATHWISE = False  # whether each path has its own matrices
NOISES = 0  # that `generator` takes; with 0, such matrices are given


@inlined
def weights(z: Any, table: Any, factors: Any, job: Any) -> None:
    if job[ROUTINE]:
        invoke(job[ROUTINE], z)
    else:
        run_scalars(z, table, factors, job[N_ROWS])


@inlined
def generator(g: Any, t: Any, w: Any, rate: Any) -> None:
    """Set g to zero. An equation whose coefficients are formulas in W replaces this function with its own."""
    for e in range(SIZE):
        g[e] = 0.0


@inlined
def outputs(z: Any, job: Any) -> Any:
    return z + (REGISTERS - TERMS if REGISTERS else job[N_REGISTERS] - job[N_OUTPUTS])


@inlined
def weighted_sum(y: Any, c: Any, matrices: Any, first_term: int, end_term: int) -> None:
    tile = local(NUMBER, TILE)
    for n in each((SIZE + TILE - 1) // TILE):
        first = min(n * TILE, SIZE - TILE)
        for e in range(TILE):
            tile[e] = 0.0
        for r in range(first_term, end_term):
            for e in range(TILE):
                tile[e] = fma(c[r], matrices[r * SIZE + first + e], tile[e])
        for e in range(TILE):
            if TEAM == 1 or first + e >= n * TILE:
                y[first + e] = tile[e]
    sync()


@inlined
def from_basis(y: Any, z: Any, basis: Any, row: int, factor: Any, job: Any) -> None:
    """Y = Σ weight × matrix over the terms of a factor, where all paths share the matrices."""
    matrices = basis + row * (TERMS if TERMS else job[N_OUTPUTS]) * SIZE
    weighted_sum(y, outputs(z, job), matrices, 0 if TERMS else factor[0], TERMS if TERMS else factor[1])


@part
def from_members(y: Any, z: Any, m: Any, scales: Any, job: Any) -> None:
    """Set Y = Σ weight × member, where each path has its own letters and brackets in the matrix registers m."""
    c = outputs(z, job)
    if job[IS_STEADY]:
        for r in range(job[N_OUTPUTS]):
            c[r] = c[r] * scales[r]
    weighted_sum(y, c, m + SIZE, 0, job[N_OUTPUTS])


@inlined
def load_letters(m: Any, letters: Any, first: int, count: int, step: int, job: Any) -> None:
    size = job[N_LETTERS] * SIZE
    n_steps = 1 if job[IS_STEADY] else job[N_STEPS]
    load(m + SIZE, letters + (first * n_steps + step) * size, n_steps * size, size, count)


@part
def integrate_letters(m: Any, xi: Any, w: Any, times: Any, rule: Any, job: Any) -> None:
    """The Legendre coefficients of the generator along the step's polynomial path, by Gauss's rule. Moves w on.

    For each node, `rule` holds its place in the step, its weight in each letter, and each mode's integral and value.
    """
    n_letters = job[N_LETTERS]
    modes = MODES if REGISTERS else job[N_MODES]
    h = times[1] - times[0]
    root = math.sqrt(h)
    at = local(DOUBLE, NOISES)
    rate = local(DOUBLE, NOISES)
    g = local(NUMBER, SIZE)
    for e in each(n_letters * SIZE):
        m[SIZE + e] = 0.0
    sync()
    for _ in range(n_letters):
        for j in range(NOISES):
            at[j] = w[j]
            rate[j] = 0.0
            for k in range(modes):
                at[j] = fma(cast(DOUBLE, xi[j * modes + k]), rule[1 + n_letters + k] * root, at[j])
                rate[j] = fma(cast(DOUBLE, xi[j * modes + k]), rule[1 + n_letters + modes + k] / root, rate[j])
        generator(g, cast(DOUBLE, times[0] + h * rule[0]), at, rate)
        for k in range(n_letters):
            for e in each(SIZE):
                m[(k + 1) * SIZE + e] = fma(g[e], h * rule[1 + k], m[(k + 1) * SIZE + e])
        rule = rule + (1 + n_letters + 2 * modes)
    sync()
    for j in range(NOISES):
        w[j] = fma(cast(DOUBLE, xi[j * modes]), root, w[j])
