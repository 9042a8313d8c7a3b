"""A fast damping that turns carries the slow mode with it."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import magnusgen as mg

V = sympy.Matrix([1, mg.t, 0])
TURNED = np.array([-(0.5**0.5), 0.5**0.5, 1])  # the start, kept at its length and at right angles to V


@pytest.mark.parametrize("rate", [1e6, 1e9])
def test_the_slow_mode_turns_in_few_steps_at_any_rate(rate):
    found = mg.solve(mg.LinearSDE(drift=-rate * V * V.T), [0, 1], x0=[0, 1, 1], tol=1e-5)
    np.testing.assert_allclose(found.xs[0, -1], TURNED, atol=1e-5)
    assert found.stats["n_steps"] < 40


@pytest.mark.parametrize("rate", [1e2, 1e4])
def test_its_lag_at_a_moderate_rate_is_that_of_an_implicit_solver(rate):
    def drift(t, x=None):
        return -rate * np.outer([1, t, 0], [1, t, 0])

    exact = solve_ivp(lambda t, x: drift(t) @ x, [0, 1], [1, 1, 1], "Radau", jac=drift, rtol=1e-9, atol=1e-11).y[:, -1]
    found = mg.solve(mg.LinearSDE(drift=drift), [0, 1], x0=[1, 1, 1], tol=1e-6)
    np.testing.assert_allclose(found.xs[0, -1], exact, atol=1e-6)


def test_noise_that_scales_the_state_scales_the_turned_mode():
    found = mg.solve(mg.LinearSDE(drift=-1e7 * V * V.T, diffusion=0.3 * np.eye(3)), [0, 1], x0=[0, 1, 1], rng=1)
    np.testing.assert_allclose(
        found.xs[0, -1], TURNED * np.exp(0.3 * found.brownian.values()[0, -1] - 0.045), rtol=2e-3
    )


def test_a_step_that_ends_on_a_jump_does_not_see_past_it():
    v = V.subs(mg.t, sympy.Piecewise((mg.t, mg.t < 1), (0, True)))
    found = mg.solve(mg.LinearSDE(drift=-1e7 * v * v.T), [0, 1, 2], x0=[0, 1, 1], dt=0.125)
    np.testing.assert_allclose(found.xs[0, 1:], [TURNED, TURNED * [0, 1, 1]], atol=1e-5)
