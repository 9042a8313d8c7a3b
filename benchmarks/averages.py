"""What `sampling="sobol"` gains over random paths, and whether its standard error is honest.

The mean of X(1) is estimated in whole calls at the default `tol`. The two kinds take turns, and each keeps its best
time. The variance is that of the means over seeds, summed over the entries, and so owes nothing to `.stderr`, which is
shown beside it. The true miss is the root mean square distance from exp(B), which includes the bias of the steps.

The second table gives only `stderr`, so that the steps and the paths are chosen for it.

    python benchmarks/averages.py [gain] [target]
"""

import sys
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg
from measure import machine, side_by_side
from problems import RACE

import magnusgen as mg
from magnusgen.runtime.accuracy import memory

NAMES, KINDS = ("paper-2x2", "rotation"), ("random", "sobol")
N_PATHS, SEEDS = 2**20, 16
TARGET = 1e-3


def mean(name: str, sampling: str, rng: int, **keywords: Any) -> mg.Estimate:
    memory.remembered.clear()
    sde = mg.LinearSDE(drift=RACE[name][0], diffusion=RACE[name][1])
    return mg.estimate(sde, [0, 1], lambda xs: xs[:, -1], sampling=sampling, rng=rng, progress=False, **keywords)


def measured(name: str, **keywords: Any) -> list[tuple[float, list[mg.Estimate]]]:
    """For each kind of sampling, the seconds for a call and the result for each seed."""
    found: dict[str, list[mg.Estimate]] = {kind: [] for kind in KINDS}

    def call(kind: str) -> None:
        found[kind].append(mean(name, kind, len(found[kind]), **keywords))

    seconds = side_by_side(*((partial(call, kind), 1) for kind in KINDS), rounds=SEEDS - 1)
    return list(zip(seconds, found.values()))


def rms(arrays: Any) -> np.ndarray:
    return np.sqrt(np.mean(np.square(arrays), axis=0))


def misses(name: str, found: list[mg.Estimate]) -> np.ndarray:
    return rms([each.mean - scipy.linalg.expm(RACE[name][0]) for each in found])


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def gain() -> None:
    row("Problem", "Sampling", "ms", "Scatter", "`.stderr`", "True miss", "Gain in variance × time")
    for name in NAMES:
        products = []
        for kind, (seconds, found) in zip(KINDS, measured(name, n_paths=N_PATHS)):
            scatter = np.std([each.mean for each in found], axis=0, ddof=1)
            products.append(seconds * (scatter**2).sum())
            sizes = map(np.linalg.norm, (scatter, rms([each.stderr for each in found]), misses(name, found)))
            row(name, kind, f"{1e3 * seconds:.0f}", *(f"{x:.1e}" for x in sizes), f"{products[0] / products[-1]:.0f}")


def target() -> None:
    row("Problem", "Sampling", "ms", "Paths", "Largest `.stderr`", "Largest true miss")
    results = {name: dict(zip(KINDS, measured(name, stderr=TARGET))) for name in NAMES}
    for name, kind in product(NAMES, KINDS):
        seconds, found = results[name][kind]
        sizes = rms([each.stderr for each in found]).max(), misses(name, found).max()
        row(name, kind, f"{1e3 * seconds:.0f}", f"{found[0].n_paths:,}", *(f"{x:.1e}" for x in sizes))


if __name__ == "__main__":
    print(machine())
    for table in (gain, target):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print()
            table()
