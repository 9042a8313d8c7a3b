"""This version of magnusgen against another: `python benchmarks/versions.py CHECKOUT [GROUP ...]`.

CHECKOUT is a folder that holds the other's package. Each version has a process of its own, and they take turns. A time
is the best of some whole calls on all cores, with the pilot run anew. An error is the mean relative distance from
the same paths refined and solved again, raised by the share that those still miss at the rate ½.
"""

import json
import os
import subprocess
import sys
import time
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from problems import RACE, random_problem

PROBLEMS = {
    **{name: problem[:2] for name, problem in RACE.items()},
    **{f"d = {d}, seed {seed}": random_problem(d, seed) for d in range(3, 9) for seed in range(3)},
    "3 noises": random_problem(3, 1, 3),
    "5 noises": random_problem(3, 2, 5),
}
FINER = 16
CHECKED_PATHS = 512
NUDGES = count()


class Case(NamedTuple):
    problem: str
    tol: float
    n_paths: int
    other_paths: int = 0  # fewer, where the other version is far slower
    rounds: int = 7


GROUPS = {
    "race": [Case("paper-2x2", 1e-4, 1_000_000), Case("dense-8x8", 1e-4, 200_000)],
    **{f"d{d}": [Case(f"d = {d}, seed {seed}", 1e-4, 2_000_000 // d) for seed in range(3)] for d in range(3, 9)},
    "rotation": [Case("rotation", 1e-2, 200_000), Case("rotation", 1e-3, 100_000, 20_000, 2)],
    "noises": [Case("3 noises", 1e-3, 100_000, 30_000, 2), Case("5 noises", 1e-3, 50_000, 20_000, 2)],
}


def serve() -> None:
    """Answer each line [problem, tol, paths, whether to find the error] with [seconds, error, method]."""
    import magnusgen as mg

    for line in sys.stdin:
        name, tol, n_paths, is_checked = json.loads(line)
        (drift, diffusion), error, start = PROBLEMS[name], None, time.perf_counter()
        sde = mg.LinearSDE(drift=drift * (1 + 1e-12 * next(NUDGES)), diffusion=diffusion)  # so no choice is remembered
        sol = mg.solve(sde, [0, 1], tol=tol, n_paths=n_paths, rng=1, progress=False)
        seconds = (time.perf_counter() - start) / n_paths
        if is_checked:
            fine = mg.solve(sde, [0, 1], brownian=sol.brownian.refine(FINER), order=sol.stats["order"], progress=False)
            distances = np.linalg.norm((sol.xs - fine.xs)[:, 1], axis=(1, 2))
            error = np.mean(distances / np.linalg.norm(fine.xs[:, 1], axis=(1, 2))) / np.sqrt(1 - 1 / FINER)
        print(json.dumps([seconds, error, [sol.stats[key] for key in ("order", "n_steps", "gaussians")]]), flush=True)
        del sol


class Version:
    def __init__(self, folder: str | Path) -> None:
        variables = os.environ | {"PYTHONPATH": os.path.abspath(folder), "MAGNUSGEN_COMPILE": "always"}
        self.process = subprocess.Popen(
            [sys.executable, __file__], env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def run(self, case: Case, n_paths: int, is_checked: bool = False) -> list:
        print(json.dumps([case.problem, case.tol, n_paths, is_checked]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def row(case: Case, this: Version, other: Version) -> None:
    n_checked = CHECKED_PATHS if len(PROBLEMS[case.problem][1]) == 1 else CHECKED_PATHS // 8
    checks = [version.run(case, n_checked, is_checked=True) for version in (this, other)]
    turns = [
        (this.run(case, case.n_paths)[0], other.run(case, case.other_paths or case.n_paths)[0])
        for _ in range(case.rounds)
    ]
    times = np.min(turns, axis=0)
    cells = [
        f"{', '.join(map(str, method))} | {error / case.tol:.2f} | {seconds * 1e6:.3g}"
        for (_, error, method), seconds in zip(checks, times)
    ]
    print(f"| {case.problem} | {case.tol:g} | {' | '.join(cells)} | {times[1] / times[0]:.2f} |", flush=True)


def main(checkout: str, *groups: str) -> None:
    versions = Version(Path(__file__).parents[1]), Version(checkout)
    print("| Problem | tol | Order, steps, Gaussians | Error / tol | µs a path | The same of the other | | | Ratio |")
    for group in groups or GROUPS:
        for case in GROUPS[group]:
            row(case, *versions)
    for version in versions:
        version.process.communicate()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else serve()
