"""Noises that do not commute, and Sobol points: `python benchmarks/areas.py [CHECKOUT]`.

CHECKOUT is a folder with another version of magnusgen, which is timed in a process of its own, and should have run
once before so that it does not compile. Times are the best of three whole calls on all cores, with the pilot run anew.
The error of a solve is measured against the same paths refined 16 times, and raised by the share that those still miss
at the rate ½. The peer's is against the flow along a polygon with 256 points a step, of which it gets its Gaussians.
The peer has the number of Fourier terms and of steps at which it is fastest for an error of 1e-3.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from peers import ByHand, ByHandWithAreas
from problems import RACE, random_problem

import magnusgen as mg

PROBLEMS = {"rotation": RACE["rotation"][:2], "3 noises": random_problem(3, 1, 3), "5 noises": random_problem(3, 2, 5)}
# The problem, tol, and the paths of a call: here, and in the checkout, which is slower.
CASES = [
    ("rotation", 1e-2, 200_000, 200_000),
    ("rotation", 1e-3, 100_000, 30_000),
    ("rotation", 1e-4, 20_000, 0),
    ("3 noises", 1e-3, 100_000, 30_000),
    ("5 noises", 1e-3, 50_000, 20_000),
]
FINER = 16


def best_time(call: Callable[[], Any], rounds: int = 3) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def mean_error(x: np.ndarray, exact: np.ndarray) -> float:
    return float(np.mean(np.linalg.norm(x - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))))


def measured(name: str, tol: float, n_paths: int, rounds: int) -> tuple[float, float, int]:
    """Seconds for a path, the true error, and the Gaussians of a path."""
    (drift, diffusion), nudges = PROBLEMS[name], iter(1 + 1e-12 * np.arange(99))

    def call(n_paths: int) -> mg.Solution:  # no two equations are the same, so no choice is remembered
        sde = mg.LinearSDE(drift=drift * next(nudges), diffusion=diffusion)
        return mg.solve(sde, [0, 1], tol=tol, n_paths=n_paths, rng=1, progress=False)

    sol = call(128 if tol > 1e-4 else 64)
    fine = mg.solve(sol.sde, [0, 1], brownian=sol.brownian.refine(FINER), order=sol.stats["order"], progress=False)
    error = mean_error(sol.xs[:, 1], fine.xs[:, 1]) / np.sqrt(1 - 1 / FINER)
    gaussians = len(diffusion) * sol.stats["n_steps"] * sol.stats["gaussians"]
    return best_time(lambda: call(n_paths), rounds) / n_paths, error, gaussians


def in_checkout(folder: str) -> list[list[float] | None]:
    env = os.environ | {"PYTHONPATH": os.path.abspath(folder)}
    done = subprocess.run([sys.executable, __file__, "--json"], env=env, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout)


def against_checkout(folder: str | None) -> float:
    """Print the table, and return the seconds for a path of `rotation` at 1e-3."""
    others, work, seconds = in_checkout(folder) if folder else [None] * len(CASES), {}, {}
    print(
        f"{'':9}{'tol':>7}{'error':>9}{'Gaussians':>11}{'µs/path':>9}   the checkout: the same, and the ratio of times"
    )
    for (name, tol, n_paths, _), other in zip(CASES, others):
        seconds[name, tol], error, work[name, tol] = measured(name, tol, n_paths, 3 if tol > 1e-4 else 1)
        line = f"{name:9}{tol:7.0e}{error:9.1e}{work[name, tol]:11,}{seconds[name, tol] * 1e6:9.2f}"
        if other:
            line += f"   {other[1]:.1e}{other[2]:9,}{other[0] * 1e6:8.2f}{other[0] / seconds[name, tol]:7.1f}×"
        print(line)
    slopes = [np.log10(each["rotation", 1e-4] / each["rotation", 1e-2]) / 2 for each in (work, seconds)]
    print(
        f"rotation from 1e-2 to 1e-4: the Gaussians grow as tol^-{slopes[0]:.2f}, and the time as tol^-{slopes[1]:.2f}"
    )
    return seconds["rotation", 1e-3]


def against_peer(ours: float, tol: float = 1e-3, n_steps: int = 1536, n_paths: int = 48) -> None:
    """Its error falls at a rate near 1 here, so one run near the right steps gives them."""
    drift, diffusion = PROBLEMS["rotation"]
    peers, rng = [ByHandWithAreas(drift, diffusion, terms) for terms in (0, 1, 2, 3)], np.random.default_rng(1)
    errors = np.zeros(len(peers))
    for _ in range(n_paths // 8):
        dw = rng.standard_normal((8, n_steps, 256, 2)) / 16
        exact = ByHand(drift, diffusion).flow(dw.reshape(8, -1, 2) / np.sqrt(n_steps), dw[:0])
        w = np.pad(dw.cumsum(axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))
        errors += [mean_error(peer.flow_on(w), exact) * 8 / n_paths for peer in peers]
    found = []
    for peer, error in zip(peers, errors):
        call, count = peer.timed(needed := round(n_steps * error / tol))
        found.append((best_time(call) / count, peer.terms, needed))
    seconds, terms, needed = min(found)
    print(f"{peers[0].name} at {tol:g}: {terms} terms, {needed} steps, {seconds * 1e6:.1f} µs/path", end="; ")
    print(f"magnusgen is {seconds / ours:.1f}×")


def sobol(name: str, n_paths: int = 2**20, seeds: int = 4) -> None:
    drift, diffusion, _ = RACE[name]
    sde, figures = mg.LinearSDE(drift=drift, diffusion=diffusion), []
    for sampling in ("random", "sobol"):
        found: list[mg.Estimate] = []

        def call(sampling: str = sampling, found: list[mg.Estimate] = found) -> None:
            found.append(mg.estimate(sde, [0, 1], n_paths=n_paths, sampling=sampling, rng=len(found), progress=False))

        seconds, variance = best_time(call, seeds), np.mean([(each.stderr**2).sum() for each in found])
        miss = np.sqrt(np.mean([((each.mean[1] - scipy.linalg.expm(drift)) ** 2).sum() for each in found]))
        figures.append(variance * seconds)
        print(f"{name:10}{sampling:7}{seconds * 1e3:6.0f} ms, stderr {np.sqrt(variance):.1e}, true miss {miss:.1e}")
    print(f"{name:10}variance × time falls {figures[0] / figures[1]:.0f}× on {n_paths:,} paths")


def main() -> None:
    if sys.argv[1:] == ["--json"]:
        print(json.dumps([measured(name, tol, n, 3 if tol > 1e-3 else 2) if n else None for name, tol, _, n in CASES]))
        return
    against_peer(against_checkout(sys.argv[1] if sys.argv[1:] else None))
    sobol("paper-2x2")
    sobol("rotation")


if __name__ == "__main__":
    main()
