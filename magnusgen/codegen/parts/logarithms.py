"""Y on one step, from its weights and matrices."""

import math
from typing import Any

from ...runtime.jit.lanes import cast, each, fma, inlined, invoke, local, part, sync
from .job import N_LETTERS, N_MATRIX_ROWS, N_MODES, N_OUTPUTS, N_REGISTERS, N_ROWS, N_STEPS, ROUTINE
from .programs import run_matrices, run_scalars
from .sizes import DOUBLE, NUMBER, SIZE, TEAM, TILE
from .transfer import load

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
    """The zero equation. Each equation in W has its own."""
    for e in range(SIZE):
        g[e] = 0.0


@inlined
def outputs(z: Any, job: Any) -> Any:
    return z + (REGISTERS - TERMS if REGISTERS else job[N_REGISTERS] - job[N_OUTPUTS])


@part
def from_basis(y: Any, z: Any, basis: Any, row: int, factor: Any, job: Any) -> None:
    """Y = Σ weight × matrix over the terms of a factor, where all paths share the matrices."""
    c = outputs(z, job)
    n_terms = TERMS if TERMS else job[N_OUTPUTS]
    basis = basis + row * n_terms * SIZE
    tile = local(NUMBER, TILE)
    for n in each((SIZE + TILE - 1) // TILE):
        first = min(n * TILE, SIZE - TILE)
        for e in range(TILE):
            tile[e] = 0.0
        for r in range(0 if TERMS else factor[0], TERMS if TERMS else factor[1]):
            for e in range(TILE):
                tile[e] = fma(c[r], basis[r * SIZE + first + e], tile[e])
        for e in range(TILE):
            if TEAM == 1 or first + e >= n * TILE:
                y[first + e] = tile[e]
    sync()


@part
def from_letters(y: Any, z: Any, m: Any, table: Any, factors: Any, job: Any) -> None:
    """The same where each path has its own letters, in the matrix registers m. Their brackets are formed here."""
    run_matrices(m, table, factors, job[N_MATRIX_ROWS])
    c = outputs(z, job)
    for e in each(SIZE):
        value = cast(NUMBER, 0.0)
        for r in range(job[N_OUTPUTS]):
            value = fma(c[r], m[(r + 1) * SIZE + e], value)
        y[e] = value
    sync()


@inlined
def load_letters(m: Any, letters: Any, first: int, count: int, step: int, job: Any) -> None:
    size = job[N_LETTERS] * SIZE
    load(m + SIZE, letters + (first * job[N_STEPS] + step) * size, job[N_STEPS] * size, size, count)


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
