"""What a sweep, values for each path, and gradients cost beside plain calls, and gradients beside diffrax.

The problem is paper-2x2 with its drift scaled by k and its diffusion by s, to T = 1. Every call asks for the same
`tol`, runs its pilot anew, and is timed whole; rivals take turns, and each keeps its best. True errors are means over
paths, against the hand-written peer on the same noise refined. For a gradient that peer solves the block equation.
A sweep and its plain calls show the error at their worst point.

diffrax differentiates SlowRK, its best solver here, in forward mode. It is measured on 128 steps, and its time is
scaled to magnusgen's true error by its order of 1.5.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy
from measure import coarsened, machine, mean_error, reference, side_by_side
from peers import Diffrax, Timed
from problems import PAPER_A, PAPER_B

import magnusgen as mg
from magnusgen.runtime.accuracy import memory

TOL, N_PATHS, CHECKED_PATHS, FINE_STEPS = 1e-4, 100_000, 200, 2**15
SWEEP, FEW_PATHS = np.linspace(0.5, 1.5, 50), 10_000
PEER_STEPS, PEER_PATHS = 128, 2000

k, s = sympy.symbols("k s")
SDE = mg.LinearSDE(drift=k * sympy.Matrix(PAPER_B), diffusion=s * sympy.Matrix(PAPER_A))
VALUES = np.random.default_rng(0).uniform(0.5, 1.5, (2, N_PATHS))


def solve(sde: mg.LinearSDE, n_paths: int, **keywords: Any) -> mg.Solution:
    memory.remembered.clear()
    return mg.solve(sde, [0, 1], tol=TOL, n_paths=n_paths, rng=1, progress=False, **keywords)


def plain(n_paths: int, scale: float = 1.0) -> mg.Solution:
    return solve(mg.LinearSDE(drift=PAPER_B, diffusion=scale * PAPER_A), n_paths)


def sweep(n_paths: int) -> mg.Solution:
    return solve(SDE, n_paths, params={"k": 1, "s": SWEEP})


def per_path(n_paths: int) -> mg.Solution:
    return solve(SDE, n_paths, params={name: mg.PerPath(own[:n_paths]) for name, own in zip("ks", VALUES)})


def gradient(n_paths: int, names: str) -> mg.Solution:
    return solve(SDE, n_paths, params={"k": 1, "s": 1}, gradient=list(names))


def fine_noise(sol: mg.Solution) -> np.ndarray:
    return sol.brownian.refine(32 * -(-FINE_STEPS // (32 * sol.stats["n_steps"]))).values()


def exact(w: np.ndarray, k: float = 1.0, s: float = 1.0) -> np.ndarray:
    return reference(k * PAPER_B, s * PAPER_A[None], w)


def exact_gradient(w: np.ndarray, name: str) -> np.ndarray:
    drift, diffusion = (np.kron([[1, 0], [name == own, 1]], m) for own, m in zip("ks", (PAPER_B, PAPER_A)))
    return reference(drift, diffusion[None], w)[:, 2:, :2]


def plain_error(scale: float = 1.0) -> float:
    sol = plain(CHECKED_PATHS, scale)
    return mean_error(sol.xs[:, 1], exact(fine_noise(sol), s=scale))


def sweep_error() -> float:
    sol = sweep(CHECKED_PATHS)
    return mean_error(sol.xs[-1, :, 1], exact(fine_noise(sol), s=SWEEP[-1]))


def per_path_error() -> float:
    sol = per_path(CHECKED_PATHS)
    own = [exact(w[None], *values)[0] for w, values in zip(fine_noise(sol), VALUES.T)]
    return mean_error(sol.xs[:, 1], np.array(own))


def gradient_error(names: str) -> float:
    sol = gradient(CHECKED_PATHS, names)
    w = fine_noise(sol)
    return max(mean_error(sol.gradients[name][:, 1], exact_gradient(w, name)) for name in names)


class Forward(Diffrax):
    """`paths` gives the derivative in one parameter."""

    def __init__(self, name: str) -> None:
        import jax

        super().__init__("SlowRK", PAPER_B, PAPER_A[None])

        def paths(dw: Any, area: Any) -> Any:
            def of(value: Any) -> Any:
                scales = (value, 1.0) if name == "k" else (1.0, value)
                return Diffrax("SlowRK", scales[0] * PAPER_B, scales[1] * PAPER_A[None]).paths(dw, area)

            return jax.jvp(of, (1.0,), (1.0,))[1]

        self.paths = paths


def diffrax_at(name: str, error: float) -> Timed:
    """Its call, with the paths that it would do in that time on the steps for `error`."""
    peer, w = Forward(name), mg.Brownian(np.linspace(0, 1, FINE_STEPS + 1), n_paths=CHECKED_PATHS, rng=2).values()
    own = mean_error(peer.flow(*coarsened(w, PEER_STEPS)), exact_gradient(w, name))
    return peer.timed(PEER_STEPS, PEER_PATHS)[0], PEER_PATHS / (own / error) ** (2 / 3)


def row(
    work: str, rival: str, errors: tuple[float, float], calls: tuple[Timed, Timed], target: Callable[..., str]
) -> None:
    ours, theirs = side_by_side(*calls, rounds=5)
    figures = f"{errors[0]:.1e}, {errors[1]:.1e}", f"{1e6 * ours:.3g}, {1e6 * theirs:.3g}", target(ours, theirs)
    print("|", " | ".join((work, f"{calls[0][1]:,}", rival, *figures)), "|", flush=True)


def faster(least: float) -> Callable[..., str]:
    return lambda ours, theirs: f"{theirs / ours:.3g} times as fast | at least {least:g}"


def dearer(most: float) -> Callable[..., str]:
    return lambda ours, theirs: f"{ours / theirs:.2f} times the time | at most {most:g}"


def main() -> None:
    print(f"{machine()}, tol = {TOL:g}\n\n| Work | Paths | Rival | True errors | µs a path | Ratio | Target |")
    calls = (lambda: sweep(FEW_PATHS), FEW_PATHS), (lambda: [plain(FEW_PATHS, x) for x in SWEEP], FEW_PATHS)
    row("Sweep of 50 points", "50 plain calls", (sweep_error(), plain_error(SWEEP[-1])), calls, faster(1.5))
    base_error = plain_error()

    def beside_plain(work: str, call: Callable[[int], mg.Solution], error: float, most: float) -> None:
        for n in (FEW_PATHS, N_PATHS):
            row(work, "plain", (error, base_error), ((partial(call, n), n), (partial(plain, n), n)), dearer(most))

    beside_plain("PerPath", per_path, per_path_error(), 3)
    for names in ("k", "s", "ks"):
        work, call, error = f"Gradient in {' and '.join(names)}", partial(gradient, names=names), gradient_error(names)
        beside_plain(work, call, error, 4 * len(names))
        if len(names) == 1:
            calls = (partial(call, N_PATHS), N_PATHS), diffrax_at(names, error)
            row(work, "diffrax", (error, error), calls, faster(50))


if __name__ == "__main__":
    main()
