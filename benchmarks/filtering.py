"""What `trajectories` pays besides its steps: `python benchmarks/filtering.py [sweeps] [levels] [start]`.

`sweeps` times a likelihood at 2,000 values against 2,000 records at one value. `levels` walks a driven cavity through
the sizes at which its operators change their form. `start` times five paths in a new process on an empty cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import sympy
from measure import machine, side_by_side
from unravellings import lowering

import magnusgen as mg

X, Z, RABI = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), sympy.Symbol("rabi")
N_VALUES, T = 2000, np.linspace(0, 20, 1001)
BARE = "import numba; numba.njit(lambda x: x + 1)(1)"
SMALL = (
    "import magnusgen as mg; mg.trajectories([[0, 1], [1, 0]], ts=[0, 5], state=[1, 0], n_paths=5, {}=[[0, 1], [0, 0]])"
)

trajectories = partial(mg.trajectories, progress=False)


def sweeps() -> None:
    y = trajectories(2.5 * X, [Z / 2], T, state=[1, 0], observables=[], n_paths=N_VALUES, dt=1, rng=1).record
    values = np.linspace(3, 7, N_VALUES)
    for name, h in (("constant", [X / 2, RABI]), ("driven", [Z, [X, RABI * sympy.cos(2 * mg.t)]])):
        run = partial(trajectories, h, [Z / 2], T[[0, -1]], state=[1, 0], dt=1)
        calls = {
            "records": partial(run, record=(T, y), params={"rabi": 5}),
            "sweep": partial(run, record=(T, y[0]), params={"rabi": values}),
            "PerPath": partial(run, record=(T, y), params={"rabi": mg.PerPath(values)}),
            "gradient": partial(run, record=(T, y), params={"rabi": 5}, gradient="rabi"),
        }
        seconds = side_by_side(*((call, 1) for call in calls.values()), rounds=3)
        print(name, *(f"{label} {own * 1e3:.0f} ms ({own / seconds[0]:.1f}×)" for label, own in zip(calls, seconds)))


def levels() -> None:
    for n in (24, 32, 33, 45, 51, 128, 256, 257):
        a = lowering(n)
        run = partial(trajectories, measured=[a], ts=[0, 2], state=np.eye(n)[0], observables=[], n_paths=20, dt=0.002)
        drives = [a.T @ a, [a + a.T, sympy.cos(mg.t)]], [a.T @ a, [a + a.T, np.cos]], a.T @ a + a + a.T
        seconds = side_by_side(*((partial(run, h), 1) for h in drives), rounds=1)
        print("{:4} levels: a formula {:.2f} s, a function {:.2f} s, no drive {:.2f} s".format(n, *seconds), flush=True)


def start() -> None:
    def seconds(code: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], env=os.environ | {"MAGNUSGEN_CACHE_DIR": folder}, check=True)
            return time.perf_counter() - began

    bare, *ours = (min(seconds(code) for _ in range(2)) for code in (BARE, *map(SMALL.format, ("measured", "counted"))))
    print(f"bare Numba {bare:.2f} s; homodyne {ours[0] / bare:.1f}×, counting {ours[1] / bare:.1f}×")


if __name__ == "__main__":
    print(machine())
    for part in [each for each in (sweeps, levels, start) if each.__name__ in sys.argv] or (sweeps, levels, start):
        part()
