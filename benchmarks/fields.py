"""SPDEs against hand-written code: `python benchmarks/fields.py [race] [finer] [noise] [memory]`.

Errors are mean relative errors on |x|, |v| ≤ 0.5, against the solution on the whole plane. The variable-factor equation
has none, so there they are against our own run with 16 steps. The stencil takes the fewest steps that stay bounded and
reach the target, and we take the longest `dt` that does. Times are the best of a few turns, on every core. Ours hold
all the work of `solve`, set-up included; the default call also runs its pilot each time.
"""

import multiprocessing
import os
import sys
from functools import partial

import numba
import numpy as np
import stencil
import sympy
from measure import machine, side_by_side
from peak import peak_megabytes
from scipy import fft

import magnusgen as mg
from magnusgen.runtime.accuracy import memory

os.environ["MAGNUSGEN_COMPILE"] = "always"

RACE = {("kinetic", 100): 8.5e-4, ("kinetic", 200): 2.3e-4, ("heat", 200): 2.3e-4}
FINER = {
    ("heat", 100): 8.5e-4, ("heat", 300): 2.3e-4, ("heat", 400): 2.3e-4, ("kinetic", 300): 2.3e-4,
    ("kinetic", 400): 2.3e-4, ("variable", 200): 2.3e-4,
}  # fmt: skip
FINE, DEFAULT_PATHS = 2**14, 128


def equation(name: str, n: int) -> mg.LinearSDE:
    x, v = sympy.symbols("x v")
    u, (speed, across) = sympy.Function("u")(x, v), stencil.EQUATIONS[name]
    c = 1 + 1 / (1 + x**2) if name == "variable" else 1
    drift = -speed * v * u.diff(x) + across / 2 * u.diff(x, 2) + stencil.A / 2 * c * u.diff(v, 2)
    diffusion = stencil.SIGMA * sympy.sqrt(c) * u.diff(v)
    return mg.discretize(u, drift=drift, diffusion=diffusion, grid={x: (-4, 4, n), v: (-4, 4, n)})


def ours(sde: mg.LinearSDE, n: int, **keywords: object) -> mg.Solution:
    memory.remembered.clear()
    return mg.solve(sde, [0, 1], x0=stencil.start(n).ravel(), progress=False, **keywords)  # type: ignore[arg-type]


def final(solution: mg.Solution, n: int) -> np.ndarray:
    return solution.xs[:, 1].reshape(-1, n, n)


def race(name: str, n: int, target: float, n_paths: int, rounds: int) -> float:
    """Prints a row, and returns our best dt."""
    sde, noise = equation(name, n), mg.Brownian(np.linspace(0, 1, FINE + 1), n_paths=n_paths, rng=3)
    w = noise.values()[..., 0]
    if name == "variable":
        reference = stencil.middle(final(ours(sde, n, brownian=noise, dt=1 / 16), n))
    else:
        reference = stencil.exact(name, n, noise.t, w)
    for dt in 0.5 ** np.arange(5):
        if (own := stencil.error(final(ours(sde, n, brownian=noise, dt=dt), n), reference)) <= target:
            break
    stable = ((n + 1) / 8) ** 2 * (stencil.A * (1 + (name == "variable")) + stencil.EQUATIONS[name][1])
    for n_steps in (stable * 1.03 ** np.array([0, 1, 2, 4, 8, 16, 32, 64])).astype(int):
        dws = np.diff(w[:, np.linspace(0, FINE, n_steps + 1).round().astype(int)])
        u = stencil.milstein(name, n, dws)
        if (other := stencil.error(u, reference)) <= target and abs(u).max() < 1:
            break
    calls = partial(ours, sde, n, n_paths=n_paths, dt=dt, rng=1), partial(stencil.milstein, name, n, dws)
    mine, theirs = side_by_side(*((call, n_paths) for call in calls), rounds=rounds)
    print(
        f"{name:8} {n}², {n_paths:2} paths: stencil {n_steps:4} steps {other:.1e} {theirs * 1e3:6.2f} ms; "
        f"dt={dt:<4g} {own:.1e} {mine * 1e3:6.2f} ms; {theirs / mine:4.1f}×",
        flush=True,
    )
    return dt


def default_call(name: str, n: int, dt: float) -> None:
    call = partial(ours, equation(name, n), n, n_paths=DEFAULT_PATHS, rng=1)
    default, best = side_by_side((call, DEFAULT_PATHS), (partial(call, dt=dt), DEFAULT_PATHS), rounds=4)
    found = call(n_paths=16)
    fine = found.brownian.refine(1024)
    error = stencil.error(final(found, n), stencil.exact(name, n, fine.t, fine.values()[..., 0]))
    print(
        f"{'':8} the default call on {DEFAULT_PATHS} paths: {found.stats['n_steps']} step(s) {error:.1e} "
        f"{default * 1e3:.2f} ms, {default / best:.2f}× the time of that dt",
        flush=True,
    )


def white_noise(n: int = 128, n_paths: int = 10_000) -> None:
    """The peer draws each sine mode from its law at T = 1, and transforms back."""
    x = sympy.Symbol("x")
    u, rng = sympy.Function("u")(x), np.random.default_rng(1)
    sde = mg.discretize(u, drift=u.diff(x, 2), grid={x: (0, 1, n)}, field_noise=1)
    rates = (2 * (n + 1) * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2
    modes = np.sqrt((n + 1) * -np.expm1(-2 * rates) / (2 * rates))[:, None] * fft.dst(np.eye(n), 1, norm="ortho")
    solve = partial(mg.solve, sde, [0, 1], x0=np.zeros(n), progress=False)
    calls = [
        lambda: rng.standard_normal((n_paths, n)) @ modes,
        partial(mg.estimate, sde, [0, 1], np.square, x0=np.zeros(n), n_paths=n_paths, rng=1, progress=False),
        partial(solve, n_paths=n_paths, tol=1e-2, rng=1),
    ]
    peer, mean, paths = side_by_side(*((call, 1) for call in calls), rounds=3)
    coarse = solve(n_paths=32, tol=1e-2, rng=2)
    fine = solve(brownian=coarse.brownian.refine(16)).xs[:, 1]
    error = np.linalg.norm(coarse.xs[:, 1] - fine) / np.linalg.norm(fine)
    print(
        f"white noise, {n} points, {n_paths:,} paths: NumPy {peer * 1e3:.0f} ms; estimate {mean / peer:.1f}× that; "
        f"solve {paths / peer:.1f}× that, {coarse.stats['n_steps']} steps, error {error:.1e}",
        flush=True,
    )


def one_field(shape: tuple[int, ...]) -> None:
    """A kinetic equation with one path, in a process of its own, until t = 1."""
    symbols = sympy.symbols("x y v")[-len(shape) :]
    u, v = sympy.Function("u")(*symbols), symbols[-1]
    drift = -v * u.diff(symbols[0]) + 0.55 * sum(u.diff(axis, 2) for axis in symbols[1:])

    def made(counts: tuple[int, ...]) -> partial[mg.Solution]:
        grid = {axis: (-4, 4, n) for axis, n in zip(symbols, counts)}
        sde = mg.discretize(u, drift=drift, diffusion=stencil.SIGMA * u.diff(v), grid=grid)
        x0 = np.exp(-sum(axis**2 for axis in np.meshgrid(*sde.points or (), sparse=True)) / 2).ravel()
        return partial(mg.solve, sde, [0, 1], x0=x0, dt=1, rng=1, progress=False)

    made((400, 400) if len(shape) == 2 else (52, 52, 52))()  # loads the kernels
    before, call, cores = peak_megabytes(), made(shape), numba.get_num_threads()

    def on(count: int) -> None:
        numba.set_num_threads(count)
        call()

    seconds = side_by_side((partial(on, cores), 1), (partial(on, 1), 1), rounds=1)
    added = peak_megabytes() - before
    print(
        f"one field of {'×'.join(map(str, shape))}: {seconds[0]:.2f} s, and {seconds[1]:.2f} s on one core; "
        f"{added:.0f} MB with the equation, or {added * 1e6 / (8 * np.prod(shape)):.0f} fields",
        flush=True,
    )


if __name__ == "__main__":
    print(machine(), flush=True)
    wanted = sys.argv[1:] or ["race", "finer", "noise", "memory"]
    for (name, n), target in RACE.items() if "race" in wanted else ():
        default_call(name, n, race(name, n, target, 32, rounds=5))
    for (name, n), target in FINER.items() if "finer" in wanted else ():
        race(name, n, target, 32 if n <= 100 else 16 if n <= 200 else 8, rounds=1)
    if "noise" in wanted:
        white_noise()
    for shape in [(1000, 1000), (100, 100, 100)] if "memory" in wanted else ():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(one_field, (shape,))
