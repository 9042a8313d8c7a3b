"""Small dense equations against vector code at each `tol`: `python benchmarks/tolerances.py [NAME ...]`.

Both sides return the start and the end of each path. Filling so much new memory is the least that either can take.
A run of all problems also draws the picture of the manual.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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
CHECKED = 128  # paths, on which true errors are measured


def filling(n_paths: int, d: int) -> Timed:
    pool = ThreadPoolExecutor(CORES)
    return lambda: list(pool.map(lambda part: part.fill(1), np.empty((CORES, n_paths // CORES, 2, d, d)))), n_paths


def rows(name: str) -> Iterator[tuple[float, float, float]]:
    """Print a row for each `tol`, and yield the nanoseconds for a path of magnusgen, the peer, and filling."""
    drift, diffusion = PROBLEMS[name]
    peer, n_paths = ByHand(drift, diffusion), OUTPUT_BYTES // (16 * drift.size)
    errors = peer_errors(drift, diffusion, TOLS[-1], CHECKED)
    for tol in TOLS:
        n_steps, (error, stats) = steps_for(errors(peer, tol), tol), true_error(drift, diffusion, tol, CHECKED)
        calls = whole_call(drift, diffusion, tol, n_paths), peer.timed(n_steps, n_paths), filling(n_paths, len(drift))
        ours, theirs, least = (1e9 * seconds for seconds in side_by_side(*calls, rounds=5))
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
        yield ours, theirs, least


def draw(times: dict[str, list[tuple[float, float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    styles = {"magnusgen": "o-", "hand-written vector code": "s-", "filling the output": "k:"}
    for axes, (name, found) in zip(figure.subplots(1, len(times), sharey=True), times.items()):
        for (label, style), curve in zip(styles.items(), zip(*found)):
            axes.loglog(TOLS, curve, style, markersize=4, label=label)
        axes.set(title=name, xlabel="tol", xlim=(2 * TOLS[0], TOLS[-1] / 2))
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="ns for a path")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    print(machine())
    print("| | tol | Order, steps, Gaussians | Error / tol | Peer's steps | Filling, ns | magnusgen | Peer | Ratio |")
    measured = {problem: list(rows(problem)) for problem in sys.argv[1:] or PROBLEMS}
    if len(measured) == len(PROBLEMS):
        draw(measured, Path(__file__).parents[1] / "docs" / "performance" / "race.png")
