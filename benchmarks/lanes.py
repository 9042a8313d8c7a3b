"""Hand-written steps as an expert writes them for speed: a path in each vector lane, the Gaussians too.

A step is compiled for one equation and one length, with its matrices written in as constants. The Gaussians come from
xoshiro128+ and the Box–Muller transform in single precision, which is cheaper than what magnusgen draws.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numba import float32 as f32
from numba import int32, uint32

BLOCK = 128  # paths that step together
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")

Solver = Callable[[int, int], np.ndarray]  # from the numbers of paths and of steps to the start and end of each path


@inlined
def _next(a: int, b: int, c: int, d: int) -> tuple[int, ...]:
    """Return a word of xoshiro128+, and then its new state."""
    out, shifted = uint32(a + d), uint32(b << 9)
    c, d = uint32(c ^ a), uint32(d ^ b)
    return out, uint32(a ^ d), uint32(b ^ c), uint32(c ^ shifted), uint32((d << 11) | (d >> 21))


@inlined
def gaussians(state: np.ndarray, z: np.ndarray) -> None:
    """Draw two Gaussians for each lane."""
    for i in range(BLOCK):
        u, a, b, c, d = _next(state[i], state[BLOCK + i], state[2 * BLOCK + i], state[3 * BLOCK + i])
        v, state[i], state[BLOCK + i], state[2 * BLOCK + i], state[3 * BLOCK + i] = _next(a, b, c, d)
        bits = int32(np.float32(f32(int32(u >> 1)) + f32(0.5)).view(np.int32) - 0x3F3504F3)
        m = np.int32((bits & 0x7FFFFF) + 0x3F3504F3).view(np.float32)  # between 1/√2 and √2
        s = (m - f32(1)) / (m + f32(1))
        q = s * s
        series = f32(2) + q * (f32(2 / 3) + q * (f32(0.4) + q * f32(2 / 7)))
        radius = np.sqrt(abs(f32(2) * (f32(int32((bits >> 23) - 31)) * f32(0.69314718) + s * series)))
        t = f32(int32(v)) * f32(np.pi / 2**33)  # a quarter of the angle
        q = t * t
        sin = t * (f32(1) + q * (f32(-1 / 6) + q * (f32(1 / 120) + q * f32(-1 / 5040))))
        cos = f32(1) + q * (f32(-0.5) + q * (f32(1 / 24) + q * (f32(-1 / 720) + q * f32(1 / 40320))))
        sin, cos = f32(2) * sin * cos, cos * cos - sin * sin
        z[i], z[BLOCK + i] = radius * f32(2) * sin * cos, radius * (cos * cos - sin * sin)


def compiled(start: np.ndarray, step: Sequence[str], n_gaussians: int) -> Solver:
    """Return the solver whose `step` sets y0, y1, … from the state x0, x1, … and the Gaussians z0, z1, …

    With one Gaussian a step, each draw serves two steps.
    """
    n, n_pairs = len(start), -(-n_gaussians // 2)
    body = [
        *(f"z{k} = np.float64(now[{k * BLOCK} + i])" for k in range(n_gaussians)),
        *(f"x{j} = x[{j * BLOCK} + i]" for j in range(n)),
        *step,
        *(f"x[{j * BLOCK} + i] = y{j}" for j in range(n)),
    ]
    text = f"""
def run(out, n_steps, seed):
    x, state, z = np.empty({n * BLOCK}), seed.copy(), np.empty({2 * n_pairs * BLOCK}, np.float32)
    is_spare = False
    for first in range(0, len(out), BLOCK):
        for j in range({n}):
            x[j * BLOCK:(j + 1) * BLOCK] = START[j]
        for _ in range(n_steps):
            if not is_spare:
                {"; ".join(f"gaussians(state, z[{2 * k * BLOCK}:])" for k in range(n_pairs))}
            {"now, is_spare = z[BLOCK * is_spare:], not is_spare" if n_gaussians == 1 else "now = z"}
            for i in range(BLOCK):
                {"; ".join(body)}
        for i in range(BLOCK):
            for j in range({n}):
                out[first + i, 0, j], out[first + i, 1, j] = START[j], x[j * BLOCK + i]
"""
    names = {"np": np, "gaussians": gaussians, "BLOCK": BLOCK, "START": np.array(start, float)}
    exec(text, names)
    kernel = numba.njit(nogil=True, fastmath=True, error_model="numpy")(names["run"])
    seeds = np.random.default_rng(1).integers(2**32, size=(numba.get_num_threads(), 4 * BLOCK), dtype=np.uint32)
    pool = ThreadPoolExecutor(len(seeds))

    def solve(n_paths: int, n_steps: int) -> np.ndarray:
        out = np.empty((len(seeds), -(-n_paths // (BLOCK * len(seeds))) * BLOCK, 2, n))
        list(pool.map(lambda part, seed: kernel(part, n_steps, seed), out, seeds))
        return out.reshape(-1, 2, n)[:n_paths]

    return solve


def linear_step(matrices: np.ndarray, factors: Sequence[str], columns: int, is_squared: bool = False) -> Iterator[str]:
    """Yield the lines of x ← M x, where M is the first matrix plus the others times their `factors`.

    With `is_squared` the step is x ← (1 + M + M²/2) x.
    """
    d = matrices.shape[-1]
    yield from (f"f{c} = {factor}" for c, factor in enumerate(factors, 1))

    def product(i: int, j: int, state: str) -> str:
        return " + ".join(f"m{i}_{k} * {state}{k * columns + j}" for k in range(d))

    for i in range(d):
        for k in range(d):
            terms = (f" + {entry} * f{c}" for c, entry in enumerate(matrices[1:, i, k], 1) if entry)
            yield f"m{i}_{k} = {matrices[0, i, k]}{''.join(terms)}"
        for j, e in enumerate(range(i * columns, (i + 1) * columns)):
            yield f"v{e} = x{e} + 0.5 * ({product(i, j, 'x')})" if is_squared else f"y{e} = {product(i, j, 'x')}"
    if is_squared:
        yield from (f"y{e} = x{e} + {product(*divmod(e, columns), 'v')}" for e in range(d * columns))
