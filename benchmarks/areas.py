"""Noises that do not commute: `python benchmarks/areas.py [growth] [peer]`.

`growth` is the work on `rotation` as `tol` falls. An error there is against the same paths refined 16 times, raised by
the share that those still miss at the rate ½.
`peer` races Milstein's method with areas, with the Fourier terms and the steps at which that is fastest for an error of
1e-3. Its error is against the flow along a polygon with 256 points a step, from which it gets its Gaussians.
"""

import sys

import numpy as np
from measure import machine, mean_error, side_by_side, whole_call
from peers import ByHand, ByHandWithAreas
from problems import RACE

import magnusgen as mg

DRIFT, DIFFUSION, _ = RACE["rotation"]
PATHS = {1e-2: 200_000, 1e-3: 100_000, 1e-4: 20_000}  # of a timed call, for each tol
FINER = 16


def refined_error(sol: mg.Solution) -> float:
    fine = mg.solve(sol.sde, [0, 1], brownian=sol.brownian.refine(FINER), order=sol.stats["order"], progress=False)
    return mean_error(sol.xs[:, 1], fine.xs[:, 1]) / np.sqrt(1 - 1 / FINER)


def growth() -> None:
    rows = []
    for tol, n_paths in PATHS.items():
        sol = whole_call(DRIFT, DIFFUSION, tol, 128)[0]()
        error = refined_error(sol)
        gaussians = len(DIFFUSION) * sol.stats["n_steps"] * sol.stats["gaussians"]
        seconds = side_by_side(whole_call(DRIFT, DIFFUSION, tol, n_paths), rounds=1 if tol < 1e-3 else 3)[0]
        print(f"tol {tol:.0e}: error {error:.1e}, {sol.stats['n_steps']} steps", end=", ")
        print(f"{gaussians:,} Gaussians, {seconds * 1e6:.2f} µs/path")
        rows.append([1 / tol, gaussians, seconds])
    spans = np.log(rows[-1]) - np.log(rows[0])
    print("the Gaussians grow as tol^-{:.2f}, and the time as tol^-{:.2f}".format(*spans[1:] / spans[0]))


def errors_with_areas(peers: list[ByHandWithAreas], n_steps: int, n_paths: int = 48) -> np.ndarray:
    rng, errors = np.random.default_rng(1), np.zeros(len(peers))
    for _ in range(n_paths // 8):
        dw = rng.standard_normal((8, n_steps, 256, 2)) / 16
        exact = ByHand(DRIFT, DIFFUSION).flow(dw.reshape(8, -1, 2) / np.sqrt(n_steps), dw[:0])
        w = np.pad(dw.cumsum(axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))
        errors += [mean_error(each.flow_on(w), exact) * 8 / n_paths for each in peers]
    return errors


def peer(tol: float = 1e-3, n_steps: int = 1536) -> None:
    """Its error falls at a rate of at most 1, so it needs at least the steps that this gives it."""
    peers = [ByHandWithAreas(DRIFT, DIFFUSION, terms) for terms in (0, 1, 2, 3)]
    errors = errors_with_areas(peers, n_steps)
    needed = [round(n_steps * error / tol) for error in errors]
    calls = [each.timed(n) for each, n in zip(peers, needed)]
    ours, *theirs = side_by_side(whole_call(DRIFT, DIFFUSION, tol, PATHS[tol]), *calls, rounds=5)
    print(f"magnusgen at {tol:g}: {ours * 1e6:.2f} µs/path")
    for each, n, seconds in zip(peers, needed, theirs):
        print(f"{each.name}, {n} steps: {seconds * 1e6:.1f} µs/path, {seconds / ours:.1f}× as long")


if __name__ == "__main__":
    print(machine())
    for part in (growth, peer):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
