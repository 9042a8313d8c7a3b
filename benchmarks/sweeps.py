"""magnusgen against the hand-written peer across sizes, paths and noises: `python benchmarks/sweeps.py [NAME ...]`."""

import sys
from itertools import product

import numpy as np
from measure import machine, peer_errors, side_by_side, steps_for, true_error, whole_call
from peers import ByHand, ByHandBlas
from problems import RACE, random_problem


def row(label: str, drift: np.ndarray, diffusion: np.ndarray, tol: float, n_paths: int) -> None:
    d = len(drift)
    n_checked = int(np.clip(4000 // d**2, 2, 128 // len(diffusion)))
    peers = [kind(drift, diffusion) for kind, fits in ((ByHand, d <= 16), (ByHandBlas, d >= 12)) if fits]
    n_steps = steps_for(peer_errors(drift, diffusion, tol, n_checked)(peers[-1]), tol)
    error, stats = true_error(drift, diffusion, tol, n_checked)
    calls = [whole_call(drift, diffusion, tol, n_paths), *(peer.timed(n_steps) for peer in peers)]
    ours, *theirs = side_by_side(*calls, rounds=7 if d < 64 else 2)
    method = f"{stats['order']}, {stats['gaussians']}, {stats['n_steps']}"
    cells = (label, f"{n_paths:,}", method, f"{error / tol:.2f}", f"{ours * 1e6:,.3f}", f"{min(theirs) * 1e6:,.1f}")
    print("|", " | ".join(cells), f"| {min(theirs) / ours:.1f}× |", flush=True)


def pairs() -> None:
    for d, seed in product(range(3, 9), range(5)):
        row(f"d = {d}, seed {seed}", *random_problem(d, seed), 1e-4, 100_000)


def sizes() -> None:
    for d in (1, 2, 12, 16, 24, 25, 32, 64, 128, 256):
        row(f"d = {d}", *random_problem(d, 0), 1e-4, int(np.clip(1e8 // d**3, 512, 100_000)))


def paths() -> None:
    for n_paths in (10_000, 1_000_000, 5_000_000):
        row("paper-2x2", *RACE["paper-2x2"], n_paths)


def noises() -> None:
    for q in (1, 2, 3, 5, 10):
        row(f"d = 4, {q} noise(s)", *random_problem(4, 0, q), 1e-2, 30_000)


if __name__ == "__main__":
    print(machine())
    for sweep in (pairs, sizes, paths, noises):
        if sweep.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print("\n| Problem | Paths | Order, Gaussians, steps | Error / tol | µs a path | Peer | Ratio |")
            print("|---|---|---|---|---|---|---|")
            sweep()
