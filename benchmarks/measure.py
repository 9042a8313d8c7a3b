"""True errors and fair times, for magnusgen and its peers."""

import platform
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from peers import CORES, ByHand, ByHandBlas, Timed

import magnusgen as mg
from magnusgen.runtime.accuracy import memory


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(": ")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    return f"{CORES} cores of {names[0] if names else platform.processor()}"


def side_by_side(*calls: Timed, rounds: int = 7) -> list[float]:
    """Each call's best seconds for a path. They take turns, so that a busy machine slows all alike.

    On one thread the time is the processor's, which other programs disturb less.
    """
    clock = time.process_time if CORES == 1 else time.perf_counter
    best = np.full(len(calls), np.inf)
    for turn in range(rounds + 1):
        for k, (call, n_paths) in enumerate(calls):
            start = clock()
            call()
            if turn:  # the first turn compiles
                best[k] = min(best[k], (clock() - start) / n_paths)
    return best.tolist()


def whole_call(
    drift: np.ndarray, diffusion: np.ndarray, tol: float, n_paths: int, is_repeat: bool = False, **keywords: Any
) -> Timed:
    """From the matrices to the solution, with the pilot run anew unless `is_repeat`."""

    def call() -> mg.Solution:
        if not is_repeat:
            memory.remembered.clear()
        sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
        return mg.solve(sde, [0, 1], tol=tol, n_paths=n_paths, rng=1, progress=False, **keywords)

    return call, n_paths


def coarsened(w: np.ndarray, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """ΔW, and the mean of the bridge, on equal steps of fine paths (paths, times, noises)."""
    k = (w.shape[1] - 1) // n_steps
    ends = w[:, ::k]
    sums = w[:, 1:].reshape(len(w), n_steps, k, -1).sum(axis=2) - np.diff(ends, axis=1) / 2
    return np.diff(ends, axis=1), sums / k - (ends[:, 1:] + ends[:, :-1]) / 2


def reference(drift: np.ndarray, diffusion: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The hand-written scheme on far finer steps. For one noise, 32 values of W give each step its area."""
    peer = (ByHand if len(drift) <= 12 else ByHandBlas)(drift, diffusion)
    return peer.flow(*coarsened(w, (w.shape[1] - 1) // (32 if len(diffusion) == 1 else 1)))


def fine_steps(diffusion: np.ndarray, tol: float) -> int:
    """A power of 2 at which the reference is about six times more accurate than `tol`, or better."""
    needed = max(1 / tol, 32 * (3 / tol) ** (2 / 3)) if len(diffusion) == 1 else 5 / tol**2
    return 2 ** int(np.ceil(np.log2(needed)))


def mean_error(x: np.ndarray, exact: np.ndarray) -> float:
    return float(np.mean(np.linalg.norm(x - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))))


def true_error(drift: np.ndarray, diffusion: np.ndarray, tol: float, n_paths: int) -> tuple[float, Any]:
    """magnusgen's error against the reference on its own refined noise, and its stats."""
    sol = whole_call(drift, diffusion, tol, n_paths)[0]()
    k = 32 * -(-fine_steps(diffusion, tol) // (32 * sol.stats["n_steps"]))
    return mean_error(sol.xs[:, 1], reference(drift, diffusion, sol.brownian.refine(k).values())), sol.stats


def peer_errors(drift: np.ndarray, diffusion: np.ndarray, tol: float, n_paths: int) -> Callable[..., dict[int, float]]:
    """A function that gives a peer's error at ever more steps, down to a target of `tol` or more, on common paths."""
    n = fine_steps(diffusion, tol)
    w = np.zeros((n_paths, n + 1, len(diffusion)))
    np.cumsum(np.random.default_rng(1).standard_normal(w[:, 1:].shape) / np.sqrt(n), axis=1, out=w[:, 1:])
    exact = reference(drift, diffusion, w)

    @cache
    def error(peer: Any, n_steps: int) -> float:
        return mean_error(peer.flow(*coarsened(w, n_steps)), exact)

    def errors(peer: Any, target: float = tol) -> dict[int, float]:
        found: dict[int, float] = {}
        n_steps = 1 if isinstance(peer, ByHand) else 4
        while n_steps <= min(peer.most_steps, n) and min(found.values(), default=1) > target:
            found[n_steps] = error(peer, n_steps)
            n_steps *= 2 if isinstance(peer, ByHand) else 4
        return found

    return errors


def steps_for(errors: dict[int, float], tol: float) -> int:
    """By interpolation on logarithmic axes, or along the last slope."""
    counts, values = np.log(list(errors)), np.log(list(errors.values()))
    if len(counts) == 1:
        return next(iter(errors))
    k = max(1, next((k for k, value in enumerate(values) if value <= np.log(tol)), len(counts) - 1))
    slope = (counts[k] - counts[k - 1]) / (values[k] - values[k - 1])
    return int(np.ceil(np.exp(counts[k] + slope * (np.log(tol) - values[k]))))
