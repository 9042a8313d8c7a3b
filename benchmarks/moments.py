"""Exact moments and control variates against what an expert would write: `python benchmarks/moments.py`."""

import time
from functools import partial

import numpy as np
import sympy
from problems import RACE, random_problem
from scipy import linalg

import magnusgen as mg


def best_time(call, repeats):
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def row(name, ours, peer, repeats):
    (own, found), (other, right) = best_time(ours, repeats), best_time(peer, repeats)
    error = abs(found - right).max() / abs(right).max()
    print(f"| {name} | {1e3 * own:.2f} | {1e3 * other:.2f} | {error:.0e} |", flush=True)


def by_kronecker(b, a, x0):
    one, mean = np.eye(len(b)), linalg.expm(b) @ x0
    second = linalg.expm(np.kron(b, one) + np.kron(one, b) + np.kron(a, a)) @ np.kron(x0, x0)
    return second.reshape(b.shape) - np.outer(mean, mean)


def by_moments(b, a, x0):
    m = mg.moments(mg.LinearSDE(drift=b, diffusion=a), [0, 1], x0=x0)
    return m.covariance[-1] + 0 * m.mean[-1]


def heat():
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    sde = mg.discretize(u, drift=u.diff(x, 2), field_noise=1, grid={x: (0, 1, 500)})
    b, noise = sde.drift.toarray(), np.diag(sde.field_noise(np.ones(sde.n_noises)) ** 2)

    def peer():
        steady, decay = linalg.solve_continuous_lyapunov(b, -noise), linalg.expm(0.1 * b)
        return (steady - decay @ steady @ decay.T).diagonal()

    row("Heat, 500 points", lambda: mg.moments(sde, [0, 0.1], x0=np.zeros(sde.dim)).variance[-1], peer, 3)


def control():
    drift, diffusion = RACE["paper-2x2"][:2]
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)

    def call(xs):
        return np.maximum(xs[:, -1, 0] + xs[:, -1, 1] - 2, 0)

    for n_paths in (10**5, 10**6, 10**7):
        run = partial(mg.estimate, sde, [0, 1], call, x0=[1, 1], n_paths=n_paths, rng=1, progress=False)
        (plain, first), (own, second) = (best_time(partial(run, control=each), 3) for each in (False, True))
        gain = (first.stderr / second.stderr) ** 2
        print(f"| {n_paths:,} | {gain:.1f} | {own / plain:.2f} | {gain * plain / own:.1f} |", flush=True)


if __name__ == "__main__":
    print("| Equation | moments, ms | SciPy, ms | Difference |")
    for d, rate in ((2, 1), (4, 1), (8, 1), (16, 1), (16, 1000)):
        drift, (diffusion,) = random_problem(d, 0)[:2]
        arguments = drift - np.diag(np.linspace(0, rate - 1, d)), diffusion, np.ones(d)
        row(f"d = {d}{', stiff' * (rate > 1)}", partial(by_moments, *arguments), partial(by_kronecker, *arguments), 15)
    heat()
    print("| Paths | Variance falls by | Time grows by | Gain in variance × time |")
    control()
