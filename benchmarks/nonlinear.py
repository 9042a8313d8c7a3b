"""Equations that read the state: the default call against hand-written vector code and diffrax, at equal true error.

Each problem's error is measured on magnusgen's own noise, against the hand-written step on far finer steps. A peer
then gets the steps with which it reaches that error. Give some of: taylor, fine, diffrax, spin, heston.
"""

import math
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import lanes
import numba
import numpy as np
import sympy
from measure import machine, steps_for

import magnusgen as mg
from magnusgen.runtime.accuracy import memory
from magnusgen.runtime.noise.noise import Noise

N_PATHS, N_MEASURED, FINE = 1_000_000, 256, 2**12
x, v, w = STATE = sympy.symbols("x0:3")
SPIN = sympy.Matrix(STATE)


def torque(field: sympy.Matrix) -> list[sympy.Expr]:
    """Return the precession and the damping of Landau and Lifshitz."""
    return list((-SPIN.cross(field) - SPIN.cross(SPIN.cross(field)) / 10).expand())


class Problem(NamedTuple):
    drift: list
    diffusion: list  # a vector for each noise
    start: list
    end: float = 5.0
    calculus: str = "ito"

    @property
    def state(self) -> list[sympy.Symbol]:
        return list(STATE[: len(self.start)])

    def solve(self, tol: float, n_paths: int, is_repeat: bool = False) -> mg.Solution:
        """The whole call, from the formulas on. Compiled code is reused, and with `is_repeat` the steps too."""
        if not is_repeat:
            memory.remembered.clear()
        sde = mg.SDE(self.state, self.drift, self.diffusion, calculus=self.calculus)
        return mg.solve(sde, [0, self.end], x0=self.start, tol=tol, n_paths=n_paths, rng=1, progress=False)

    def stratonovich_drift(self) -> sympy.Matrix:
        """For an Itô equation with one noise."""
        g = sympy.Matrix(self.diffusion[0])
        return sympy.Matrix(self.drift) - g.jacobian(self.state) * g / 2


PROBLEMS = {
    "double-well": Problem([v, x - x**3 - v / 2], [[0, sympy.Rational(7, 10)]], [0.5, 0.0]),
    "duffing": Problem([v, v - x - x**3 - x**2 * v], [[0, x / 2]], [1.0, 0.0]),
    "logistic": Problem([x * (1 - x)], [[x / 2]], [0.5]),
    "predator": Problem([x * (1 - v - x / 5), v * (x - 1)], [[3 * x / 10, -v / 5]], [1.5, 0.7]),
}
MAGNET = Problem(
    torque(sympy.Matrix([0, 0, 1 + w])), [torque(sympy.eye(3)[:, j] * 0.3) for j in range(3)], [1.0, 0.0, 0.0], 1.0,
    "stratonovich",
)  # fmt: skip


def gaussians(noise: Noise, n_steps: int) -> np.ndarray:
    """Return the first two Gaussians of fine noise on so many equal steps: (paths, noises, steps, 2)."""
    edges = np.arange(0, len(noise.grid) + 1, len(noise.grid) // n_steps)
    return noise.joined(edges, 2).source.gaussians(range(noise.n_paths), range(n_steps), 2)


def stepped(p: Problem, noise: Noise, n_steps: int) -> np.ndarray:
    """Return the ends of the paths by the hand-written steps, in NumPy."""
    code, y = (
        compile("\n".join(peer_step(p, p.end / n_steps)), "step", "exec"),
        np.outer(p.start, np.ones(noise.n_paths)),
    )
    with np.errstate(all="ignore"):
        for z in gaussians(noise, n_steps).transpose(2, 3, 1, 0).reshape(n_steps, -1, noise.n_paths):
            names = {f"x{j}": row for j, row in enumerate(y)} | {f"z{j}": row for j, row in enumerate(z)}
            exec(code, names)
            y = np.array([names[f"y{j}"] for j in range(len(y))])
    return y.T


def error(ends: np.ndarray, right: np.ndarray) -> float:
    return float(
        np.nan_to_num(np.linalg.norm(ends - right, axis=1).mean() / np.linalg.norm(right, axis=1).mean(), nan=1e3)
    )


def measured(p: Problem, tol: float) -> tuple[float, int, Noise, np.ndarray]:
    """Return magnusgen's true error and steps, with its noise on fine steps and the true ends."""
    n_paths, fine = (N_MEASURED, FINE) if len(p.diffusion) == 1 else (N_MEASURED // 8, 8 * FINE)
    sol = p.solve(tol, n_paths)
    noise = sol.brownian.refine(2 ** round(math.log2(fine / sol.stats["n_steps"]))).noise
    return error(sol.xs[:, -1], right := stepped(p, noise, len(noise.grid))), sol.stats["n_steps"], noise, right


def lines(results: sympy.Matrix) -> list[str]:
    parts, entries = sympy.cse(list(results), sympy.numbered_symbols("t"))
    return [
        f"{name} = {sympy.pycode(value)}" for name, value in [*parts, *((f"y{j}", y) for j, y in enumerate(entries))]
    ]


def taylor_step(p: Problem, h: float) -> list[str]:
    """Return the Itô–Taylor step of order 1.5 for one noise."""
    f, g, state = sympy.Matrix(p.drift), sympy.Matrix(p.diffusion[0]), sympy.Matrix(p.state)
    dw = h**0.5 * sympy.Symbol("z0")
    dz = h * (dw / 2 - (h / 12) ** 0.5 * sympy.Symbol("z1"))

    def along(e: sympy.Matrix) -> sympy.Matrix:
        return e.jacobian(state) * g

    def generator(e: sympy.Matrix) -> sympy.Matrix:
        return e.jacobian(state) * f + sympy.Matrix([(g.T * sympy.hessian(entry, state) * g)[0] / 2 for entry in e])

    first = state + f * h + g * dw + along(g) * (dw**2 - h) / 2 + along(f) * dz + generator(g) * (h * dw - dz)
    return lines(first + generator(f) * h * h / 2 + along(along(g)) * (dw**2 / 3 - h) * dw / 2)


def heun_step(p: Problem, h: float) -> list[str]:
    """The three noises and the drift make one field, so each stage is one torque."""
    field = sympy.Matrix([0.3 * h**0.5 * z for z in sympy.symbols("z:3")])

    def slope(m: sympy.Matrix) -> sympy.Matrix:
        turn = m.cross(field + sympy.Matrix([0, 0, h * (1 + m[2])]))
        return -turn - m.cross(turn) / 10

    return lines(SPIN + (slope(SPIN) + slope(SPIN + slope(SPIN))) / 2)


def peer_step(p: Problem, h: float) -> list[str]:
    return taylor_step(p, h) if len(p.diffusion) == 1 else heun_step(p, h)


def processor_times(*calls: tuple[Callable[[], object], int], rounds: int = 2) -> list[float]:
    """Return each call's least nanoseconds for a path, summed over the cores. They take turns."""
    best = np.full(len(calls), np.inf)
    for _, (k, (call, n_paths)) in product(range(rounds), enumerate(calls)):
        start = time.process_time()
        call()
        best[k] = min(best[k], 1e9 * (time.process_time() - start) / n_paths)
    return best.tolist()


def report(
    name: str, p: Problem, tol: float, own: tuple[float, int], n_steps: int, peer: Callable[[], object], n_paths: int
) -> None:
    calls = [(partial(p.solve, tol, N_PATHS, is_repeat), N_PATHS) for is_repeat in (False, True)]
    first, again, theirs = processor_times(*calls, (peer, n_paths))
    times = f"{first:.0f}, {again:.0f} | {n_steps} | {theirs:.0f} | {theirs / first:.1f}, {theirs / again:.1f}"
    print(f"| {name} | {tol:.0e} | {own[0]:.1e} | {own[1]} | {times} |", flush=True)


def against_lanes(problems: dict[str, Problem], tols: Sequence[float]) -> None:
    for (name, p), tol in product(problems.items(), tols):
        own, n_own, noise, right = measured(p, tol)
        n = steps_for(
            {n: error(stepped(p, noise, n), right) for n in (len(noise.grid) // 32, len(noise.grid) // 8)}, own
        )
        peer = lanes.compiled(p.start, peer_step(p, p.end / n), max(2, len(p.diffusion)))
        report(name, p, tol, (own, n_own), n, partial(peer, n_paths := min(N_PATHS, 10**8 // n), n), n_paths)


def against_diffrax(tol: float = 1e-3, n_paths: int = 5000) -> None:
    """ShARK for additive noise, and else SlowRK, which has the order 1.5 for one noise. Each runs on fixed steps."""
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    class Replayed(diffrax.AbstractBrownianPath):
        """Increments and space-time areas from arrays, which is far quicker than diffrax's own trees."""

        noise: jax.Array
        t0: float
        t1: float
        levy_area = diffrax.SpaceTimeLevyArea

        def evaluate(self, t0, t1=None, left=True, use_levy=False):
            dw, area = self.noise[jax.numpy.round(t0 / self.t1 * len(self.noise)).astype(int)]
            return diffrax.SpaceTimeLevyArea(t1 - t0, dw, area) if use_levy else dw

    def solver_for(p: Problem, method: type, n: int) -> Callable:
        f, g = (sympy.lambdify([p.state], list(field), "jax") for field in (p.stratonovich_drift(), p.diffusion[0]))

        def one(noise: jax.Array) -> jax.Array:
            drift = diffrax.ODETerm(lambda t, y, _: jax.numpy.array(f(y), float))
            terms = diffrax.MultiTerm(
                drift, diffrax.ControlTerm(lambda t, y, _: jax.numpy.array(g(y), float), Replayed(noise, 0.0, p.end))
            )
            start = jax.numpy.array(p.start)
            return diffrax.diffeqsolve(
                terms, method(), 0.0, p.end, p.end / n, start, max_steps=n + 1, adjoint=diffrax.ForwardMode()
            ).ys[-1]

        return jax.jit(jax.vmap(one))

    def error_at(p: Problem, method: type, noise: Noise, right: np.ndarray, n: int) -> float:
        scales = np.sqrt(p.end / n / np.array([1, 12])) * [1, -1]
        return error(np.array(solver_for(p, method, n)(gaussians(noise, n)[:, 0] * scales)), right)

    def timed(p: Problem, solve: Callable, n: int) -> None:
        scales = np.sqrt(p.end / n / np.array([1, 12]))
        solve(jax.random.normal(jax.random.key(1), (n_paths, n, 2), "float32") * scales).block_until_ready()

    for name, p in PROBLEMS.items():
        own, n_own, noise, right = measured(p, tol)
        method = diffrax.ShARK if name == "double-well" else diffrax.SlowRK
        errors = {n: error_at(p, method, noise, right, n) for n in (4 * n_own, 16 * n_own)}
        n = steps_for(errors, own)
        report(
            f"{name}, {method.__name__}",
            p,
            tol,
            (own, n_own),
            n,
            partial(timed, p, solver_for(p, method, n), n),
            n_paths,
        )


@numba.njit(parallel=True, fastmath=True)
def andersen(kappa: float, sigma: float, rho: float, end: float, n_steps: int, n_paths: int) -> float:
    """Return the mean put, which at the money is the call, by the QE scheme with the trapezoidal rule for log S."""
    h, theta, total = end / n_steps, 0.04, 0.0
    decay, slope = math.exp(-kappa * h), h * (kappa * rho / sigma - 0.5) / 2
    for _path in numba.prange(n_paths):
        log, now = 0.0, theta
        for _ in range(n_steps):
            mean = theta + (now - theta) * decay
            psi = sigma**2 * (1 - decay) / kappa * (now * decay + theta * (1 - decay) / 2) / mean**2
            if psi <= 1.5:
                square = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
                new = mean / (1 + square) * (math.sqrt(square) + np.random.standard_normal()) ** 2
            else:
                ratio = 2 / (psi + 1) / (1 - np.random.random())
                new = math.log(ratio) * mean * (psi + 1) / 2 if ratio > 1 else 0.0
            log += rho / sigma * (new - now - kappa * theta * h) + slope * (now + new)
            log, now = log + math.sqrt(h * (1 - rho**2) * (now + new) / 2) * np.random.standard_normal(), new
        total += max(100 - 100 * math.exp(log), 0.0)
    return total / n_paths


def against_andersen() -> None:
    """The peer is given the steps at which Andersen's tables show a bias of about 1e-3, and pays for no search."""
    price, variance = sympy.Symbol("S", positive=True), sympy.Symbol("v", nonnegative=True)
    for kappa, sigma, rho, end, call, n in ((2, 0.3, -0.7, 1, 7.615747, 8), (0.5, 1, -0.9, 10, 13.084670, 80)):
        noises = [[sympy.sqrt(variance) * price, 0], [0, sigma * sympy.sqrt(variance)]]
        sde = mg.SDE([price, variance], [0, kappa * (0.04 - variance)], noises, correlation=[[1, rho], [rho, 1]])
        put = partial(
            mg.estimate,
            sde,
            [0, end],
            lambda xs: np.maximum(100 - xs[:, -1, 0], 0),
            x0=[100, 0.04],
            rng=1,
            progress=False,
        )
        peer = partial(andersen, kappa, sigma, rho, end, n, N_PATHS)
        for steps in ({"tol": 1e-3}, {"dt": end / n}):
            found = put(n_paths=N_PATHS // 2, **steps)
            ours, theirs = processor_times(
                (partial(put, n_paths=N_PATHS // 8, **steps), N_PATHS // 8), (peer, N_PATHS), rounds=2
            )
            print(
                f"{steps}: {found}, not {call}, in {found.stats['n_steps']} steps, {ours:.0f} ns;",
                end=" ",
            )
            print(
                f"QE off by {peer() - call:.3f} in {n} steps, {theirs:.0f} ns; ratio {theirs / ours:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    print(f"On {machine()}\n| Problem | tol | Error | Steps | ns, and again | Peer's steps | Peer's ns | Ratio |")
    races = {
        "taylor": partial(against_lanes, PROBLEMS, [1e-3]),
        "fine": partial(against_lanes, PROBLEMS, [1e-4]),
        "spin": partial(against_lanes, {"spin": MAGNET}, [1e-2, 1e-3]),
        "diffrax": against_diffrax,
        "heston": against_andersen,
    }
    for chosen in sys.argv[1:] or races:
        races[chosen]()
