"""`trajectories` against dynamiqs and QuTiP, at equal bias: `python benchmarks/monitored.py [steps] [PROBLEM] [PEER]`.

The bias is that of the observable's mean at the end, against the Lindblad equation. `steps` finds the fewest steps at
which each solver reaches each bias, which takes some minutes; STEPS holds what it printed. The race times those steps
in double precision on all cores, after compiling, with each peer's fastest settings.
"""

import math
import sys
import time
from functools import partial
from itertools import pairwise

import numpy as np
from measure import machine, side_by_side
from unravellings import SOLVERS, Dynamiqs, Magnusgen, Problem, Solver, lowering, misses

S, A, B = lowering(2), lowering(20), lowering(30)
PROBLEMS = {
    "qubit": Problem(S + S.T, [S], 1.0, np.eye(2)[0], [S.T @ S], 5.0),
    "cavity": Problem(0.1 * A.T @ A.T @ A @ A + 1j * (A.T - A), [A], 1.0, np.eye(20)[0], [A.T @ A], 10.0),
    "lossy": Problem(0.05 * B.T @ B.T @ B @ B + 1.5j * (B.T - B), [B], 0.6, np.eye(30)[0], [B.T @ B], 5.0),
}
BIASES = (1e-2, 1e-3)
STEPS = {  # for each of BIASES, in the order of SOLVERS
    "qubit": [(38, 128), (91, 91), (35, 195), (36, 246), (10, 22)],
    "cavity": [(1245, 10291), (453, 453), (745, 5326), (1205, 6805), (18, 55)],
    "lossy": [(1245, 13056), (170, 170), (1247, 10663), (1257, 11833), (7, 22)],
}
MOST_STEPS = 3000  # past which the bias is taken to fall as 1 / steps
MOST_TIMED, BATCH_BYTES = 700, 5e7
CLEAR, PATIENCE = 0.05, 4.0  # a standard error, as a share of the bias, that will do; and the seconds to try for it


def bias(solver: Solver, p: Problem, n_steps: int, unit: float, least: float) -> tuple[float, float]:
    """The largest, and its standard error, in `unit`s. Infinite if the solver is unstable."""
    evolved, found, started = p.evolved(n_steps), np.empty((0, len(p.observables))), math.inf
    entries = len(p.state) ** (1 + (p.efficiency < 1))
    batch = int(np.clip(BATCH_BYTES / (16 * entries * n_steps), 2, 32 if "QuTiP" in solver.name else 4096))
    while True:
        with np.errstate(all="ignore"):
            found = np.vstack([found, misses(solver, p, evolved, *solver.follow(p, n_steps, batch, len(found))) / unit])
        if not (abs(found) < 1e3).all():
            return math.inf, math.inf
        started, k = min(started, time.process_time()), abs(found.mean(axis=0)).argmax()
        size, doubt = abs(found[:, k].mean()), found[:, k].std() / math.sqrt(len(found) - 1)
        if len(found) >= 16 and (doubt < CLEAR * max(size, least) or time.process_time() - started > PATIENCE):
            return float(size), float(doubt)


def fewest_steps(solver: Solver, p: Problem, unit: float, targets: tuple[float, ...]) -> tuple[int, ...]:
    """For each target, between two rungs of a ladder; 0 if out of reach. A bias lost in its doubt favours the peer."""
    is_ours, seen = isinstance(solver, Magnusgen), {}
    n_steps = 4 if is_ours else 2 * len(p.state)
    while n_steps <= MOST_STEPS and min(seen.values(), default=1) > min(targets):
        size, doubt = bias(solver, p, n_steps, unit, min(targets))
        print(f"    {n_steps} steps: {size:.2e} ± {doubt:.1e}", file=sys.stderr, flush=True)
        seen[n_steps] = size if is_ours or not 0 < size < 2 * doubt < 10 * min(targets) else min(size, *targets)
        n_steps = n_steps + 2 * max(1, n_steps // 6) if is_ours else 2 * n_steps
    return tuple(_crossing(seen, target) for target in targets)


def _crossing(seen: dict[int, float], target: float) -> int:
    """The last one. Where the rung before is unstable, the peer is given the middle of the gap."""
    for (coarse, above), (fine, below) in reversed(list(pairwise(seen.items()))):
        if above > target >= below:
            share = math.log(above / target) / math.log(above / below) if above < math.inf else 0.5
            return math.ceil(coarse * (fine / coarse) ** share)
    last, size = list(seen.items())[-1]
    return min(seen) if size <= target else math.ceil(last * size / target) if size < math.inf else 0


def seconds(solver: Solver, p: Problem, n_steps: int) -> float:
    """For one path, in calls long enough to hide their fixed costs."""
    work = n_steps * len(p.state) ** (1 if p.efficiency == 1 else 2.5)
    n_paths = 2 * max(8, int({"mag": 8e6, "dyn": 2e6, "QuT": min(2e5, 200 * work)}[solver.name[:3]] / work))
    n_paths = -(-n_paths // 64) * 64 if isinstance(solver, Magnusgen) else n_paths
    settings = solver.settings() if isinstance(solver, Dynamiqs) else [solver]
    return min(side_by_side(*((partial(s.run, p, n_steps, n_paths), n_paths) for s in settings), rounds=3))


def race(name: str, solvers: list[Solver]) -> None:
    p, times = PROBLEMS[name], {}
    counts = {solver.name: found for solver, found in zip(SOLVERS, STEPS[name])}
    for solver in solvers:
        # A peer's time is in proportion to so many steps.
        timed = {n: seconds(solver, p, n) / n for n in {min(n, MOST_TIMED) for n in counts[solver.name]}}
        times[solver.name] = [n * timed[min(n, MOST_TIMED)] for n in counts[solver.name]]
    for k, target in enumerate(BIASES):
        print(f"{name}, bias {target:.1%}")
        for solver, found in times.items():
            ratio = found[k] / times["magnusgen"][k]
            print(f"  {solver:24}{counts[solver][k]:6} steps {found[k] * 1e6:10.4g} µs a path {ratio:9.1f}×")
        start = time.perf_counter()
        chosen = Magnusgen().call(p, [0, p.end], 1, observables=p.observables, tol=target).stats["n_steps"]
        print(f"  tol={target:g} chooses {chosen} steps, in {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    words = sys.argv[1:]
    peers = [s for s in SOLVERS[:-1] if any(word in s.name for word in words)]
    print(machine())
    for name in [name for name in PROBLEMS if name in words] or PROBLEMS:
        if "steps" in words:
            for solver in [Magnusgen()] if "magnusgen" in words else peers or SOLVERS:
                found = fewest_steps(solver, PROBLEMS[name], PROBLEMS[name].exact()[0], BIASES)
                print(f"{name}, {solver.name}: {found}", flush=True)
        else:
            race(name, [*peers, Magnusgen()] if peers else SOLVERS)
