"""The units of the state change neither the steps nor the solution."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg

DRIFT = np.array([[-0.5, 0.3], [0.1, -0.2]])
NOISES = np.array([[[0.2, 0.1], [0, 0.3]], [[0.1, 0], [0.2, -0.1]]])
PUSHES = np.array([[0.3, 0.1], [0, 0.2]])


def solved(unit, **keywords):
    sde = mg.LinearSDE(drift=DRIFT, diffusion=NOISES, diffusion_offset=unit * PUSHES)
    return mg.solve(sde, [0, 1], x0=[unit, unit], n_paths=8, rng=1, **keywords)


@settings(max_examples=8)
@given(st.floats(-9, 9))
def test_the_steps_and_the_paths_do_not_follow_the_unit(power):
    unit = 10**power
    assert solved(unit).stats["n_steps"] <= 2 * solved(1).stats["n_steps"]
    assert solved(unit, dt=0.25).xs / unit == pytest.approx(solved(1, dt=0.25).xs, rel=1e-12)


@pytest.mark.compiled
def test_each_point_of_a_sweep_keeps_its_own_unit():
    sizes = np.array([1e-6, 1, 1e6, 1e6])
    sde = mg.LinearSDE(drift=-1, drift_offset=sympy.Symbol("b"))
    sol = mg.solve(sde, [0, 1], x0=0.0, params={"b": sizes})
    assert sol.xs[:, 0, -1] == pytest.approx(sizes * (1 - np.exp(-1)), rel=1e-12)


def test_a_remembered_step_is_not_taken_for_offsets_of_another_size():
    def steps(size):
        sde = mg.LinearSDE(drift=-np.eye(2), diffusion=np.eye(2), drift_offset=[size, size])
        return mg.solve(sde, [0, 1], x0=[1, 1], tol=1e-4, rng=1).stats["n_steps"]

    assert steps(2.0**-20) < steps(2.0**20)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 30, 1e9])
def test_the_steps_do_not_follow_the_unit_of_one_entry(unit):
    scales = np.array([1, unit])
    similar = np.divide.outer(scales, scales)
    sde = mg.LinearSDE(drift=DRIFT * similar, diffusion=NOISES * similar, diffusion_offset=PUSHES * scales)
    sol = mg.solve(sde, [0, 1], x0=scales, n_paths=64, rng=1)
    assert sol.stats["scheme"] == "series" and sol.stats["n_steps"] <= 3 * solved(1).stats["n_steps"]
    plain = mg.LinearSDE(drift=DRIFT, diffusion=NOISES, diffusion_offset=PUSHES)
    fine = mg.solve(plain, [0, 1], x0=[1, 1], brownian=sol.brownian.refine(16)).xs[:, 1] * scales
    assert np.linalg.norm(sol.xs[:, 1] - fine, axis=1).mean() < 1e-3 * np.linalg.norm(fine, axis=1).mean()
