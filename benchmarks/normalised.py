"""What `normalize=True` adds to the time of `solve`, in each engine: `python benchmarks/normalised.py`.

Both calls take the same steps on the same noise, and save either the end or every step.
"""

import os
from functools import partial

import numpy as np
from measure import machine, side_by_side
from scipy import sparse

import magnusgen as mg

os.environ["MAGNUSGEN_COMPILE"] = "always"

N_STEPS = 50


def dense(dim: int) -> mg.LinearSDE:
    drift, diffusion = np.random.default_rng(1).normal(size=(2, dim, dim)) / np.sqrt(dim)
    return mg.LinearSDE(drift=drift, diffusion=diffusion / 2)


def banded(dim: int) -> mg.LinearSDE:
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(dim, dim))
    return mg.LinearSDE(drift=10 * second, diffusion=sparse.diags_array(np.cos(np.arange(dim) / 10)))


CASES = {  # the equation, its rows, and the paths
    "2×2": (dense(2), 2, 40_000),
    "8×8": (dense(8), 8, 2048),
    "26×26": (dense(26), 26, 256),
    "300×300": (dense(300), 300, 4),
    "sparse, 2,000 rows": (banded(2000), 2000, 16),
}

if __name__ == "__main__":
    print(machine())
    for name, (sde, dim, n_paths) in CASES.items():
        extra = []
        for ts in ([0, 1], np.linspace(0, 1, N_STEPS + 1)):
            call = partial(mg.solve, sde, ts, x0=np.ones(dim), n_paths=n_paths, dt=1 / N_STEPS, rng=1, progress=False)
            plain, normalised = side_by_side((call, 1), (partial(call, normalize=True), 1), rounds=15)
            extra.append(normalised / plain - 1)
        print(f"{name:20} saving the end {extra[0]:+5.0%}, every step {extra[1]:+5.0%}  ({plain * 1e3:.0f} ms)")
