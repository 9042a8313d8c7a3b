"""The race: seconds for a path at equal true error. `python benchmarks/race.py` needs the extra `bench`.

With `--quick` it races the hand-written peer alone, and draws no picture.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from measure import machine, peer_errors, side_by_side, steps_for, true_error, whole_call
from peers import ByHand, Diffrax, Sdeint, Timed
from problems import RACE

from magnusgen.runtime.base import threads
from magnusgen.runtime.base.grid import pieces
from magnusgen.runtime.engines.cuda import device
from magnusgen.runtime.engines.fused import Fused
from magnusgen.runtime.engines.work import Work
from magnusgen.runtime.jit.program import Program
from magnusgen.runtime.noise.sources import Drawn
from magnusgen.runtime.schemes.step import Step, Tree

PATHS = (30_000, 100_000, 500_000)
# Without Lévy areas the work grows as 1/error², for every solver and for the reference, so that range is short.
ERRORS = {1: (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), 2: (1e-1, 3e-2, 1e-2, 3e-3)}

Curve = list[tuple[float, float]]


def drawing(channels: int, stats: Any, n_paths: int = 500_000) -> Timed:
    """A 1×1 kernel whose Y is 0, which draws as `stats` says for so many noises. With none, it shows its overhead."""
    modes, x0, steps = stats["gaussians"], np.ones((1, 1)), range(stats["n_steps"])
    weights = Program([(1 + channels * modes, [])], 2 + channels * modes, 1)
    engine = Fused(Step(Tree([(0, 0)], (), [0.0]), channels, modes, weights), x0, pathwise=False)
    schedule, out = np.array([(0, -1)] * len(steps)), np.empty((n_paths, 1, 1))

    def draw(paths: range) -> None:
        rows = out[paths.start : paths.stop]
        engine.advance(Work(rows, x0, -1, schedule, np.zeros(1), Drawn((1, 2), channels), paths, steps))

    return lambda: threads.each(draw, pieces(range(n_paths), 8192)), n_paths


def against_hand(name: str) -> float:
    """Print the headline rows, and return magnusgen's seconds for a path at 100,000 paths."""
    drift, diffusion, tol = RACE[name]
    peer = ByHand(drift, diffusion)
    n_steps = steps_for(peer_errors(drift, diffusion, tol, 256)(peer, tol), tol)
    error, stats = true_error(drift, diffusion, tol, 512)
    calls = [drawing(len(diffusion), stats), drawing(0, stats), *(whole_call(drift, diffusion, tol, n) for n in PATHS)]
    calls.append(whole_call(drift, diffusion, tol, PATHS[0], is_repeat=True))
    theirs, drawn, idle, *ours, repeat = side_by_side(peer.timed(n_steps), *calls, rounds=15)
    floor = drawn - idle
    print(f"\n{name}: tol {tol:g}, true error {error:.2e}", end="; ")
    print(f"order {stats['order']}, {stats['n_steps']} steps, {stats['gaussians']} Gaussians a step and noise")
    print(f"  {peer.name:22} {theirs * 1e6:10.3f} µs/path, {n_steps} steps")
    for n, seconds in zip(PATHS, ours):
        print(f"  magnusgen, {n:7,} paths {seconds * 1e6:8.3f} µs/path, {theirs / seconds:.1f}× the peer")
    print(f"  the first again, pilot remembered {repeat * 1e6:.3f} µs/path, {theirs / repeat:.1f}× the peer")
    print(f"  the Gaussians alone    {floor * 1e6:10.3f} µs/path, {floor / ours[-1]:.0%} of the time")
    if (reason := device.missing()) is None:
        seconds = side_by_side(whole_call(drift, diffusion, tol, PATHS[-1], backend="cuda"))[0]
        print(f"  magnusgen on CUDA      {seconds * 1e6:10.3f} µs/path, {theirs / seconds:.1f}× the peer")
    else:
        print(f"  CUDA skipped: {reason}")
    return ours[1]


def against_all(name: str, ours: float) -> dict[str, Curve]:
    """Print the other peers' rows, and return each solver's (error, seconds). diffrax counts with its best solver."""
    drift, diffusion, tol = RACE[name]
    tols = ERRORS[len(diffusion)]
    errors_of = peer_errors(drift, diffusion, tols[-1], 24)
    curves: dict[str, Curve] = {"magnusgen": []}
    for target in tols:
        seconds = side_by_side(whole_call(drift, diffusion, target, 100_000), rounds=2)[0]
        curves["magnusgen"].append((true_error(drift, diffusion, target, 24)[0], seconds))
    solvers = [Diffrax(solver, drift, diffusion) for solver in ("SlowRK", "GeneralShARK", "Heun")]
    for family in ([ByHand(drift, diffusion)], solvers, [Sdeint(drift, diffusion)]):
        results = []
        for peer in family:
            n_steps = steps_for(errors_of(peer, tol), tol)
            calls = peer.batches(n_steps) if isinstance(peer, Diffrax) else [peer.timed(n_steps)]
            results.append((min(side_by_side(*calls, rounds=2)), n_steps, peer))
        seconds, n_steps, peer = min(results, key=lambda result: result[0])
        if not isinstance(peer, ByHand):
            ratio = seconds / ours
            print(f"  {peer.name:22} {seconds * 1e6:10.1f} µs/path, {n_steps} steps; magnusgen is {ratio:,.0f}×")
        # A peer's time grows in proportion to its steps.
        curves[peer.name] = [(error, seconds * n / n_steps) for n, error in errors_of(peer, tols[-1]).items()]
    return curves


def draw(curves: dict[str, dict[str, Curve]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for axes, (name, solvers) in zip(figure.subplots(1, len(curves), sharey=True), curves.items()):
        for solver, curve in solvers.items():
            errors, seconds = np.array(curve).T
            axes.loglog(
                errors, seconds * 1e6, "o-", markersize=3, linewidth=1.2 + 1.3 * (solver == "magnusgen"), label=solver
            )
        tols = ERRORS[len(RACE[name][1])]
        axes.axvline(RACE[name][2], color="grey", linestyle=":")
        axes.set(title=name, xlabel="mean relative error", xlim=(2 * tols[0], tols[-1] / 2))
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, loc="lower right")
    figure.axes[0].set(ylabel="µs for a path", ylim=(1e-3, None))
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--picture", type=Path, default=Path(__file__).parents[1] / "docs" / "race.png")
    arguments = parser.parse_args()
    print(machine())
    curves = {}
    for name in RACE:
        ours = against_hand(name)
        if not arguments.quick:
            curves[name] = against_all(name, ours)
    if curves:
        draw(curves, arguments.picture)


if __name__ == "__main__":
    main()
