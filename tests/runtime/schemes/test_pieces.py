"""A short, hard piece of the span does not set the steps of the rest."""

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import magnusgen as mg

TURN, Z = np.array([[0.0, 1], [-1, 0]]), np.diag([1.0, -1])
PULSE = sympy.Piecewise((1, (mg.t >= 0.4) & (mg.t < 0.41)), (0, True))


@pytest.mark.parametrize(
    "sde",
    [
        mg.LinearSDE(drift=1e5 * TURN, diffusion=sympy.Matrix(6 * Z) * PULSE),
        mg.LinearSDE(drift=1e5 * TURN, diffusion=mg.Sampled([0, 0.4, 0.41, 1], [0 * Z, 6 * Z, 0 * Z, 0 * Z])),
        mg.LinearSDE(drift=sympy.Matrix(1e5 * TURN) * PULSE, diffusion=Z),
    ],
    ids=["a pulse of noise", "the same as samples", "a pulse of the drift"],
)
def test_only_the_pulse_takes_short_steps(sde):
    assert mg.solve(sde, [0, 1], tol=3e-2, rng=1).stats["n_steps"] < 2000  # even steps would be over 15,000


def test_uneven_steps_meet_tol():
    rate, tol = 3000, 3e-2
    sde = mg.LinearSDE(drift=rate * TURN, diffusion=sympy.Matrix(6 * Z) * PULSE)
    sol = mg.solve(sde, [0, 1], tol=tol, n_paths=64, rng=1)
    fine = sol.brownian.refine(128)
    t, w = fine.t, fine.values()[..., 0]
    x = np.broadcast_to(expm(0.4 * rate * TURN), (64, 2, 2))
    for k in np.flatnonzero((t[:-1] > 0.4 - 1e-12) & (t[1:] < 0.41 + 1e-12)):  # Strang's splitting
        h = t[k + 1] - t[k]
        half = np.cos(rate * h / 2) * np.eye(2) + np.sin(rate * h / 2) * TURN
        x = half @ (np.exp(np.outer(w[:, k + 1] - w[:, k], [6, -6]) - 18 * h)[..., None] * (half @ x))
    exact = expm(0.59 * rate * TURN) @ x
    assert sol.stats["n_steps"] < 200
    assert np.mean(np.linalg.norm(sol.xs[:, 1] - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))) < tol
