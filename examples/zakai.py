"""A Zakai filter, checked against Kalman and Bucy's: `python examples/zakai.py`.

The signal dX = −X dt + dV is seen only through dY = 2 X dt + dW. Given the record Y, its unnormalised density obeys

    dp = (½ p_xx + (x p)_x) dt + 2 x p dY,

which is linear in p. Over a long record p overflows, but its direction and log norm do not. Here the signal is linear
too, so the density stays Gaussian, with a known mean and variance. Change the operators for one that is not.
"""

from typing import NamedTuple

import numpy as np
import sympy

import magnusgen as mg

GAIN, FIRST_MEAN, FIRST_VARIANCE = 2.0, 1.0, 0.5


class Belief(NamedTuple):
    """Each has the shape (records, times)."""

    mean: np.ndarray
    variance: np.ndarray
    log_likelihood: np.ndarray  # of the record so far, against pure noise


def observe(t: np.ndarray, n_records: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The signals X and their records Y, which together obey a linear equation with additive noise."""
    sde = mg.LinearSDE(drift=[[-1, 0], [GAIN, 0]], diffusion_offset=[[1, 0], [0, 1]])
    first = np.random.default_rng(seed).normal(FIRST_MEAN, np.sqrt(FIRST_VARIANCE), n_records)
    xs = mg.solve(sde, t, x0=mg.PerPath(np.outer(first, [1, 0])), rng=seed).xs
    return xs[..., 0], xs[..., 1]


def zakai(t: np.ndarray, y: np.ndarray, every: int) -> Belief:
    """At the times `t[::every]`."""
    x = sympy.Symbol("x")
    p = sympy.Function("p")(x)
    sde = mg.discretize(p, drift=p.diff(x, 2) / 2 + (x * p).diff(x), diffusion=GAIN * x * p, grid={x: (-6, 6, 240)})
    (points,) = sde.points
    prior = np.exp(-((points - FIRST_MEAN) ** 2) / (2 * FIRST_VARIANCE))
    record = mg.Brownian.from_values(t, y[..., None])
    solution = mg.solve(sde, t[::every], x0=prior / prior.sum(), brownian=record, normalize=True)
    mass = solution.xs.sum(axis=-1)
    mean, square = (solution.xs @ points**k / mass for k in (1, 2))
    return Belief(mean, square - mean**2, solution.log_norms + np.log(mass))


def kalman_bucy(t: np.ndarray, y: np.ndarray, every: int) -> Belief:
    """The Riccati equation in closed form, and the trapezoidal rule for the mean and the likelihood."""
    root = np.sqrt(1 + GAIN**2)
    turn, excess = np.tanh(root * t), 1 + GAIN**2 * FIRST_VARIANCE
    variance = (root * (excess + root * turn) / (root + excess * turn) - 1) / GAIN**2
    mean, logarithm = np.full(y.shape, FIRST_MEAN), np.zeros(y.shape)
    for k, (dt, dy) in enumerate(zip(np.diff(t), np.diff(y).T)):
        spread = (variance[k] + variance[k + 1]) / 2
        decay = (1 + GAIN**2 * spread) * dt / 2
        mean[:, k + 1] = (mean[:, k] * (1 - decay) + GAIN * spread * dy) / (1 + decay)
        signal = GAIN * (mean[:, k] + mean[:, k + 1]) / 2
        logarithm[:, k + 1] = logarithm[:, k] + signal * dy - (signal**2 + GAIN**2 * spread) * dt / 2
    return Belief(*(part[:, ::every] for part in np.broadcast_arrays(mean, variance, logarithm)))


if __name__ == "__main__":
    t, every = np.linspace(0, 100, 10_001), 100
    signal, y = observe(t, n_records=4, seed=1)
    found, exact = zakai(t, y, every), kalman_bucy(t, y, every)
    for name, ours, theirs in zip(Belief._fields, found, exact):
        print(f"{name:15} up to {abs(theirs).max():6.2f}, and within {abs(ours - theirs).max():.1e} of Kalman–Bucy")
    print(f"The mean misses the signal by {np.std(found.mean - signal[:, ::every]):.2f}", end="; ")
    print(f"the filter expects {np.sqrt(found.variance.mean()):.2f}.")
