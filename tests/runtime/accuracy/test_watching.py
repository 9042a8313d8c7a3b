"""`tol` holds at every saved time, however briefly an error shows."""

import numpy as np
import pytest

import magnusgen as mg

PUSH = np.array([[0, 100.0], [0, 0]])
PULSE = mg.LinearSDE(drift=np.diag([-1e4, -1]), diffusion=mg.Sampled([0, 0.4105, 0.4185], [0 * PUSH, PUSH, 0 * PUSH]))


@pytest.mark.parametrize("n_gaps", [200, pytest.param(2200, marks=pytest.mark.thorough)])
def test_a_fast_mode_has_its_variance_within_a_short_pulse_of_noise(n_gaps):
    """While the pulse lasts, E x₁² is 100² x₂² / (2 × 10⁴)."""
    ts = np.linspace(0, 1, n_gaps + 1)
    x = mg.solve(PULSE, ts, x0=[0, 1], n_paths=1000, rng=1, tol=3e-2).xs[:, round(0.415 * n_gaps), 0]
    assert (x**2).mean() == pytest.approx(np.exp(-0.83) / 2, rel=0.12)


def test_crowded_times_are_the_only_steps():
    sde = mg.LinearSDE(drift=[[0, 1], [-1, 0]], diffusion=[[0.3, 0.2], [-0.4, 0.5]])
    assert mg.solve(sde, np.linspace(0, 1, 5001), rng=1).stats["n_steps"] == 5000
