"""Small dense equations against vector code at each `tol`: `python benchmarks/tolerances.py [NAME ...]`.

Both sides return the start and the end of each path. Filling so much new memory is the least that either can take.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from measure import machine, peer_errors, side_by_side, steps_for, true_error, whole_call
from peers import CORES, ByHand, Timed
from problems import RACE, random_problem

PROBLEMS = {
    "paper-2x2": RACE["paper-2x2"][:2],
    "random-3x3": random_problem(3, 3),
    "random-5x5": random_problem(5, 5),
    "dense-8x8": RACE["dense-8x8"][:2],
}
TOLS = (1e-2, 1e-3, 1e-4)
OUTPUT_BYTES = 2**27  # of a timed call, which sets its number of paths
CHECKED = 256  # paths, on which true errors are measured


def filling(n_paths: int, d: int) -> Timed:
    pool = ThreadPoolExecutor(CORES)
    return lambda: list(pool.map(lambda part: part.fill(1), np.empty((CORES, n_paths // CORES, 2, d, d)))), n_paths


def rows(name: str) -> None:
    drift, diffusion = PROBLEMS[name]
    peer, n_paths = ByHand(drift, diffusion), OUTPUT_BYTES // (16 * drift.size)
    errors = peer_errors(drift, diffusion, TOLS[-1], CHECKED)
    for tol in TOLS:
        n_steps, (error, stats) = steps_for(errors(peer, tol), tol), true_error(drift, diffusion, tol, CHECKED)
        calls = whole_call(drift, diffusion, tol, n_paths), peer.timed(n_steps, n_paths), filling(n_paths, len(drift))
        ours, theirs, least = (1e9 * seconds for seconds in side_by_side(*calls))
        method = "{order}, {n_steps}, {gaussians}".format(**stats)
        cells = (
            name,
            f"{tol:.0e}",
            method,
            f"{error / tol:.2f}",
            n_steps,
            f"{least:.1f}",
            f"{ours:.1f}",
            f"{theirs:.1f}",
        )
        print("|", " | ".join(map(str, cells)), f"| {theirs / ours:.2f} |", flush=True)


if __name__ == "__main__":
    print(machine())
    print("| | tol | Order, steps, Gaussians | Error / tol | Peer's steps | Filling, ns | magnusgen | Peer | Ratio |")
    for problem in sys.argv[1:] or PROBLEMS:
        rows(problem)
