"""What features cost beside the plain solve, and what starting costs: `python benchmarks/costs.py`."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
import sympy
from measure import machine, side_by_side
from peers import Timed
from problems import RACE, random_problem

import magnusgen as mg

N_PATHS = 50_000
EMPTY_FUNCTION = "import numba; numba.njit(lambda: None)()"
FIRST_RESULT = """
import numpy as np, magnusgen as mg
a, b = np.random.default_rng(0).standard_normal((2, {d}, {d})) / {d}
mg.solve(mg.LinearSDE(drift=b, diffusion=a), [0, 1], n_paths=1000, {accuracy})
"""
MANY_PATHS = """
import time, scipy.linalg, magnusgen as mg
from peak import peak_megabytes
from problems import RACE
drift, diffusion, _ = RACE["paper-2x2"]
start = time.perf_counter()
found = mg.estimate(mg.LinearSDE(drift=drift, diffusion=diffusion), [0, 1], n_paths={n}, tol=1e-5, rng=1)
seconds, peak = time.perf_counter() - start, peak_megabytes()
off = abs((found.mean[-1] - scipy.linalg.expm(drift)) / found.stderr[-1]).max()
print(f"estimate on {n:,} paths: {{seconds:.0f}} s, {{peak:.0f}} MB at most, {{off:.1f}} standard errors from exp(B)")
"""


def solving(drift: Any, diffusion: Any, **keywords: Any) -> Timed:
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
    return lambda: mg.solve(sde, [0, 1], dt=1 / 32, n_paths=N_PATHS, rng=1, **keywords), N_PATHS


def coefficients() -> None:
    (b, (a,)), (c, (e,)) = random_problem(4, 0), random_problem(4, 1)
    cases = {
        "constant": solving(b, a),
        "functions of t": solving(lambda t: b + np.sin(3 * t) * c / 2, lambda t: a + t * e / 2),
        "formulas in t": solving(b + sympy.sin(3 * mg.t) * sympy.Matrix(c) / 2, a + mg.t * sympy.Matrix(e) / 2),
        "a formula in W": solving(b, a + sympy.sin(mg.W(mg.t)) * sympy.Matrix(e) / 2),
        "complex": solving((b + 1j * c) / np.sqrt(2), (a + 1j * e) / np.sqrt(2)),
        "float32": solving(b, a, dtype=np.float32),
    }
    times = side_by_side(*cases.values())
    for name, seconds in zip(cases, times):
        print(f"d = 4, 32 steps, {name:15} {seconds * 1e6:6.2f} µs/path, {seconds / times[0]:.2f}× constant")


def averages(name: str, n_paths: int, **accuracy: Any) -> None:
    drift, diffusion, _ = RACE[name]
    sde, keywords = mg.LinearSDE(drift=drift, diffusion=diffusion), {"n_paths": n_paths, "rng": 1, **accuracy}
    plain, default, squares = side_by_side(
        (lambda: mg.solve(sde, [0, 1], **keywords), n_paths),
        (lambda: mg.estimate(sde, [0, 1], **keywords), n_paths),
        (lambda: mg.estimate(sde, [0, 1], lambda xs: xs[:, -1] ** 2, **keywords), n_paths),
    )
    print(f"estimate on {name}, {accuracy}: {default / plain:.2f}× solve, and {squares / plain:.2f}× with f = squares")


def many_paths() -> None:
    for n in (10**6, 10**6, 10**9):  # the first may compile
        subprocess.run([sys.executable, "-c", MANY_PATHS.format(n=n)], cwd=os.path.dirname(__file__), check=True)


def small_call() -> None:
    drift, diffusion, _ = RACE["paper-2x2"]
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
    seconds = side_by_side((lambda: mg.solve(sde, [0, 1], dt=0.1, n_paths=100, rng=1), 1), rounds=200)[0]
    print(f"a repeated call with 100 paths and 10 steps: {seconds * 1e3:.2f} ms")


def starting() -> None:
    with tempfile.TemporaryDirectory() as cache:

        def process(code: str) -> Timed:
            environment = os.environ | {"MAGNUSGEN_CACHE_DIR": cache}
            return lambda: subprocess.run([sys.executable, "-c", code], env=environment, check=True), 1

        first = process(FIRST_RESULT.format(d=2, accuracy="tol=1e-4"))
        for label, (run, _) in (
            ("the first result with an empty cache", first),
            ("the first result for a new size, d = 8", process(FIRST_RESULT.format(d=8, accuracy="tol=1e-4"))),
        ):
            start = time.perf_counter()
            run()
            print(f"{label}: {time.perf_counter() - start:.1f} s")
        ours, numba = side_by_side(first, process(EMPTY_FUNCTION), rounds=5)
        print(f"a new process with a warm cache: {ours:.2f} s, {ours / numba:.2f}× Numba with an empty function")


if __name__ == "__main__":
    print(machine())
    coefficients()
    averages("paper-2x2", 2_000_000, tol=1e-4)
    averages("paper-2x2", 2_000_000, dt=0.25)
    averages("rotation", 200_000, dt=1 / 32)
    many_paths()
    small_call()
    starting()
