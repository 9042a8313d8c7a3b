"""The race: seconds for a path at equal true error. `python benchmarks/race.py [NAME ...]` needs the extra `bench`.

With `--quick` it races the hand-written peers alone.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
from areas import errors_with_areas, refined_error
from measure import machine, peer_errors, side_by_side, steps_for, true_error, whole_call
from peers import ByHand, ByHandWithAreas, Diffrax, Sdeint, Timed
from problems import RACE

import magnusgen as mg
from magnusgen.runtime.base import threads
from magnusgen.runtime.base.grid import pieces
from magnusgen.runtime.engines.cuda import device
from magnusgen.runtime.engines.fused import Fused
from magnusgen.runtime.engines.work import Work
from magnusgen.runtime.jit.program import Program
from magnusgen.runtime.noise.sources import Drawn
from magnusgen.runtime.schemes.step import derived_step, plain_letters, plain_terms

PATHS = (30_000, 100_000, 500_000)
LEAST_REFERENCE = {1: 0.0, 2: 1e-2}  # the reference draws no Lévy areas, so with two noises its work grows as 1/error²


class Errors(NamedTuple):
    """True errors. Nothing here depends on the speed of the machine."""

    ours: dict[float, float]  # for each tol
    peers: dict[str, dict[int, float]]  # for each number of steps


def by_hand(name: str) -> list[Any]:
    drift, diffusion, _ = RACE[name]
    return [ByHand(drift, diffusion), *(ByHandWithAreas(drift, diffusion, n) for n in (0, 1) if len(diffusion) == 2)]


def libraries(name: str) -> list[list[Any]]:
    """Each counts with its best solver."""
    drift, diffusion, _ = RACE[name]
    solvers = [Diffrax(solver, drift, diffusion) for solver in ("SlowRK", "GeneralShARK", "Heun")]
    return [solvers, [Sdeint(drift, diffusion)]]


def errors(name: str, peers: list[Any], tols: tuple[float, ...], n_paths: int) -> Errors:
    drift, diffusion, _ = RACE[name]
    least = max(tols[-1], LEAST_REFERENCE[len(diffusion)])
    errors_of, found = peer_errors(drift, diffusion, least, n_paths), {}
    for peer in peers:
        if isinstance(peer, ByHandWithAreas):
            found[peer.name] = {
                n: errors_with_areas([peer], n, n_paths)[0] for n in (16, 64, 256, 2048) if n < 5 / tols[-1]
            }
        else:
            found[peer.name] = errors_of(peer, least)
    ours = {tol: true_error(drift, diffusion, tol, n_paths)[0] for tol in tols if tol >= least}
    ours |= {tol: refined_error(whole_call(drift, diffusion, tol, n_paths)[0]()) for tol in tols if tol < least}
    return Errors(ours, found)


def beginnings(sol: mg.Solution) -> list[Timed]:
    """1×1 kernels whose Y is 0: one that is idle, one that draws as `sol` did, and one that also finds its weights."""
    noise, q, modes = sol.brownian.noise, sol.brownian.n_noises, sol.stats["gaussians"]
    step = derived_step(plain_letters(q), sol.stats["order"], q, noise.modes, (), noise.has_areas, True, noise.ranked)
    zero = Program([(1 + q * modes, [])], 2 + q * modes, 1)
    x0, steps, out = np.ones((1, 1)), range(sol.stats["n_steps"]), np.empty((PATHS[-1], 1, 1))
    schedule = np.array([(0, -1)] * len(steps))

    def timed(weights: Program, channels: int) -> Timed:
        engine, matrices = Fused(plain_terms(weights, channels, modes, ()), x0, False), np.zeros(weights.n_outputs)

        def run(paths: range) -> None:
            rows = out[paths.start : paths.stop]
            engine.advance(Work(rows, x0, -1, schedule, matrices, Drawn((1, 2), channels), paths, steps))

        return lambda: threads.each(run, pieces(range(len(out)), 8192)), len(out)

    return [timed(zero, 0), timed(zero, q), timed(step.weights, q)]


def fresh_memory(sol: mg.Solution) -> Timed:
    """Touching each page of a new result, which the system must then clear."""

    def touch() -> None:
        out = np.empty(PATHS[-1] * sol.xs[0].nbytes, np.uint8)
        threads.each(lambda part: out[part.start : part.stop : 4096].fill(0), pieces(range(len(out)), 1 << 23))

    return touch, PATHS[-1]


def against_hand(name: str, known: Errors) -> None:
    drift, diffusion, tol = RACE[name]
    sol, peers = whole_call(drift, diffusion, tol, 1)[0](), by_hand(name)
    counts = [steps_for(known.peers[peer.name], tol) for peer in peers]
    calls = [whole_call(drift, diffusion, tol, n) for n in PATHS]
    calls += [whole_call(drift, diffusion, tol, 1), fresh_memory(sol), *beginnings(sol)]
    times = side_by_side(*calls, *(peer.timed(n) for peer, n in zip(peers, counts)), rounds=7)
    (*ours, call, memory, idle, drawn, weighed), theirs = times[: len(calls)], times[len(calls) :]
    print(f"\n{name}: tol {tol:g}, true error {known.ours[tol]:.2e}", end="; ")
    print("order {order}, {n_steps} steps, {gaussians} Gaussians a step and noise".format(**sol.stats))
    for peer, n_steps, seconds in zip(peers, counts, theirs):
        print(f"  {peer.name:30} {seconds * 1e6:8.3f} µs/path, {n_steps} steps")
    for n, seconds in zip(PATHS, ours):
        print(f"  magnusgen, {n:7,} paths {seconds * 1e6:14.3f} µs/path, {min(theirs) / seconds:.1f}× the fastest")
    parts = {"Gaussians": drawn - idle, "weights": weighed - drawn, "new memory": memory, "Python": call / PATHS[-1]}
    parts["Y, its exponential and the product"] = ours[-1] - sum(parts.values())
    print("  of the last:", ", ".join(f"{part} {seconds / ours[-1]:.0%}" for part, seconds in parts.items()))
    if (reason := device.missing()) is None:
        seconds = side_by_side(whole_call(drift, diffusion, tol, PATHS[-1], backend="cuda"))[0]
        print(f"  magnusgen on CUDA {seconds * 1e6:21.3f} µs/path, {min(theirs) / seconds:.1f}× the fastest")
    else:
        print(f"  CUDA skipped: {reason}")


def against_all(name: str, known: Errors) -> None:
    """Print the best row of each library."""
    drift, diffusion, tol = RACE[name]
    (ours,) = side_by_side(whole_call(drift, diffusion, tol, PATHS[1]), rounds=2)
    for family in libraries(name):
        results = []
        for peer in family:
            n_steps = steps_for(known.peers[peer.name], tol)
            calls = peer.batches(n_steps) if isinstance(peer, Diffrax) else [peer.timed(n_steps)]
            results.append((min(side_by_side(*calls, rounds=1)), n_steps, peer.name))
        seconds, n_steps, best = min(results)
        print(f"  {best:30} {seconds * 1e6:8.1f} µs/path, {n_steps} steps; magnusgen is {seconds / ours:,.0f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RACE)}; all by default")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    print(machine())
    for name in arguments.names or RACE:
        _, diffusion, tol = RACE[name]
        against_hand(name, errors(name, by_hand(name), (tol,), 256 if len(diffusion) == 1 else 64))
        if not arguments.quick:
            against_all(name, errors(name, sum(libraries(name), []), (tol,), 24))


if __name__ == "__main__":
    main()
