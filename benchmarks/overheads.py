"""What features cost beside the plain solve, and what starting costs: `python benchmarks/overheads.py`.

Each figure is the best of some runs that take turns with what they are compared to.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

import numpy as np
import sympy
from measure import machine, side_by_side
from peers import Timed
from problems import RACE, random_problem

import magnusgen as mg

N_PATHS = 50_000
EMPTY_FUNCTION = "import numba; numba.njit(lambda: None)()"
README = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
EXAMPLE = README.partition("```python\n")[2].partition("```")[0]
NEW_KINDS = [(2, "float32"), (8, "float64"), (16, "complex128")]
SMALL_JOB = """
import numpy as np, magnusgen as mg
a, b = np.random.default_rng(0).standard_normal((2, {d}, {d})) / (2 * {d} ** 0.5)
mg.solve(mg.LinearSDE(drift=b, diffusion=a), [0, 1], n_paths=1000, tol=1e-4, dtype="{dtype}")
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
    """Whole processes, against one that imports Numba and compiles an empty function."""

    def process(code: str, cache: str | None = None, setting: str = "auto") -> Timed:
        def run() -> None:
            with tempfile.TemporaryDirectory() as empty:
                variables = {"MAGNUSGEN_CACHE_DIR": cache or empty, "MAGNUSGEN_COMPILE": setting}
                subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True, stdout=DEVNULL)

        return run, 1

    with tempfile.TemporaryDirectory() as warm:
        start = time.perf_counter()
        process(EXAMPLE, warm, "always")[0]()
        compiling = time.perf_counter() - start
        jobs = {f"d = {d}, {dtype}": SMALL_JOB.format(d=d, dtype=dtype) for d, dtype in NEW_KINDS}
        bare, cold, plain, *others = side_by_side(
            process(EMPTY_FUNCTION), process(EXAMPLE), process(EXAMPLE, warm),
            *(process(EXAMPLE + job, warm) for job in jobs.values()), rounds=2,
        )  # fmt: skip
    times = {
        "the README's example, empty cache": cold,
        "the same, compiling its kernels": compiling,
        "the same, kernels on disk": plain,
        **{f"then 1,000 paths of {name} add": seconds - plain for name, seconds in zip(jobs, others)},
    }
    print(f"a bare Numba program starts in {bare:.2f} s")
    for name, seconds in times.items():
        print(f"{name:44} {seconds:5.2f} s, {seconds / bare:5.2f}× that")


def all_averages() -> None:
    averages("paper-2x2", 2_000_000, tol=1e-4)
    averages("paper-2x2", 2_000_000, dt=0.25)
    averages("rotation", 200_000, dt=1 / 32)


PARTS = {"starting": starting, "coefficients": coefficients, "averages": all_averages, "small": small_call}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", choices=[*PARTS, "billion"], help="one part; `billion` takes minutes, and runs only so"
    )
    only = parser.parse_args().only
    os.environ["MAGNUSGEN_COMPILE"] = "always"
    print(machine())
    for part in [(PARTS | {"billion": many_paths})[only]] if only else PARTS.values():
        part()
