"""Looking for cliffs, where a problem takes far longer than its neighbour: `python benchmarks/cliffs.py [NAME ...]`.

The names are those in `PARTS`. Each row walks a size through the thresholds between engines and schemes, or one
equation through units. A cell is the processor time of the default call in milliseconds, with nothing remembered, and
its steps. The last column is the worst ratio of a time to that which its neighbour suggests. Above 3 it is a cliff.
"""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy
from problems import PAPER_A, PAPER_B, random_problem

import magnusgen as mg
from magnusgen.runtime.accuracy import memory

UNITS = (1e-9, 1e-6, 1e-3, 1, 1e3, 1e6, 1e9)
STIFF = np.array([[-1e6, 1e6], [0, -1]])
PUSHES = np.array([[0.3, 0.1], [0, 0.2]])
# Each is the drift, the diffusions, and the offset of the drift and of each noise or None.
EQUATIONS = {
    "mild": (PAPER_B, PAPER_A[None], None),
    "two noises": (PAPER_B, np.array([PAPER_A, PAPER_A.T]) / 2, None),
    "offsets": (PAPER_B, np.array([PAPER_A, PAPER_A.T]) / 2, np.array([[1, 0], *PUSHES])),
    "stiff": (STIFF, PAPER_A[None] / 2, None),
    "stiff, additive": (STIFF, np.zeros((1, 2, 2)), np.array([[1, 0], PUSHES[0]])),
}


def walk(label: str, values: Sequence[float], solve: Callable[..., mg.Solution], power: float = 0) -> None:
    """Print a row. The time is expected to grow no faster than this `power` of the value."""
    times, cells = [], []
    for value in values:
        best = np.inf
        for _ in range(2):  # the first may compile or derive
            memory.remembered.clear()
            start = time.process_time()
            stats = solve(value).stats
            best = min(best, time.process_time() - start)
        times.append(best)
        cells.append(f"{value:g}: {best * 1e3:.0f}, {stats['n_steps']}")
    ratios = np.diff(np.log(times))
    worst = np.exp(max((ratios - power * np.diff(np.log(values))).max(), 0 if power else -ratios.min()))
    print(f"| {label} | {' | '.join(cells)} | {worst:.1f}{' CLIFF' * int(worst > 3)} |", flush=True)


def rescaled(name: str, kind: str, unit: float) -> mg.Solution:
    """Solve an equation with another unit for its time, for its whole state, or for its second entry alone."""
    drift, diffusion, offsets = EQUATIONS[name]
    scales, span = {"time": ([1, 1], unit), "state": ([unit, unit], 1), "entry": ([1, unit], 1)}[kind]
    similar = np.divide.outer(scales, scales)
    parts = {"drift": drift * similar / span, "diffusion": diffusion * similar / span**0.5}
    if offsets is not None:
        parts |= {"drift_offset": offsets[0] * scales / span, "diffusion_offset": offsets[1:] * scales / span**0.5}
    return mg.solve(mg.LinearSDE(**parts), [0, span], x0=scales, n_paths=1000, rng=1)


def units() -> None:
    for kind in ("entry", "state", "time"):
        for name in EQUATIONS:
            walk(f"{name}, unit of the {kind}", UNITS, partial(rescaled, name, kind))


def dense(d: int, n_noises: int = 1, rate: float = 0, n_paths: int = 64) -> mg.Solution:
    drift, diffusion = random_problem(d, 0, n_noises)
    drift = drift - np.diag(np.geomspace(1, rate, d)) if rate else drift
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion / 2)
    return mg.solve(sde, [0, 1], x0=np.ones(d), n_paths=n_paths, tol=1e-2, rng=1)


def sizes() -> None:
    walk("rows", (8, 9, 24, 25, 128, 129, 384, 385), dense, power=3)
    walk("rows, stiff", (24, 25, 64, 128, 129), partial(dense, rate=1e4), power=3)


def noises() -> None:
    walk("noises", (2, 3, 4, 6, 7, 12, 13, 16, 17, 26, 27), partial(dense, 4), power=3)
    walk("noises, stiff", (2, 3, 4, 6, 7, 12, 13, 16, 17), partial(dense, 4, rate=1e4), power=3)


def rates() -> None:
    walk("fastest rate", (3, 10, 14, 16, 30, 100, 300, 1e3, 1e4, 1e6), lambda rate: dense(4, 1, rate), power=1)


def times() -> None:
    sde = mg.LinearSDE(drift=sympy.Matrix(PAPER_B) * sympy.cos(mg.t), diffusion=PAPER_A)
    walk("saved times", (48, 49, 2000, 2001), lambda n: mg.solve(sde, np.linspace(0, 1, n), n_paths=64, rng=1), power=1)


PARTS = (units, sizes, noises, rates, times)

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
