"""`Estimate.bias`, against exact means, and the memory of the choice that it comes from."""

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.runtime.accuracy import memory
from magnusgen.runtime.accuracy.pilot import Pilot

B, A = np.array([[-0.3, 1.0], [-1.5, 0.1]]), np.array([[0.3, 0.5], [-0.4, -0.6]])
SDE, X0 = mg.LinearSDE(drift=B, diffusion=A), np.array([1.0, 0.5])
ROUGH = {"x0": X0, "order": 1, "tol": 0.1, "sampling": "sobol", "n_paths": 2**13, "rng": 1}


def last(xs):
    return xs[:, -1]


def test_the_bias_bounds_a_miss_that_the_standard_error_hides_and_is_printed():
    found = mg.estimate(SDE, [0, 1], last, **ROUGH)
    miss = abs(found.mean - expm(B) @ X0)
    assert miss.max() > 10 * found.stderr.max()
    assert (miss < found.bias + 3 * found.stderr).all() and found.bias.max() < 3 * miss.max()
    assert "bias up to" in repr(found)


def test_each_point_of_a_sweep_and_each_gradient_has_a_bias_which_is_saved(tmp_path):
    ks = np.array([0.3, 0.5, 0.7, 0.9, 1.1, 1.3])
    sde = mg.LinearSDE(drift=sympy.Symbol("k") * sympy.Matrix(B), diffusion=A)
    mg.estimate(sde, [0, 1], last, params={"k": ks}, gradient="k", **ROUGH).save(tmp_path / "sweep.npz")
    found, means = mg.load(tmp_path / "sweep.npz"), np.array([expm(k * B) @ X0 for k in ks])
    for part, exact in ((found, means), (found.gradients["k"], means @ B.T)):
        assert part.bias.shape == (6, 2) and part.bias.max() < 0.2
        assert (abs(part.mean - exact) < part.bias + 3 * part.stderr).all()


def test_a_set_step_has_no_bias_and_an_exact_step_has_zero():
    assert mg.estimate(SDE, [0, 1], x0=X0, dt=0.5, n_paths=64, rng=1).bias is None
    exact = mg.estimate(mg.LinearSDE(drift=0.1, diffusion=0.3), [0, 1], x0=[1], n_paths=64, rng=1)
    assert exact.bias.shape == (2, 1) and not exact.bias.any() and "bias" not in repr(exact)


def test_a_target_for_the_standard_error_holds_the_bias_below_half_of_it():
    assert 0 < mg.estimate(SDE, [0, 1], lambda xs: 100 * xs[:, -1], x0=X0, stderr=0.2, rng=1).bias.max() <= 0.1


def test_the_exponents_have_a_bias_within_tol():
    found = mg.lyapunov(SDE, span=20, n_paths=16, tol=1e-2, rng=1)
    assert found.bias.shape == found.mean.shape and 0 < found.bias.max() <= 1e-2


@pytest.fixture
def pilot_runs(monkeypatch):
    runs, find = [], Pilot.find
    memory.remembered.clear()
    monkeypatch.setattr(Pilot, "find", lambda pilot, grid: runs.append(len(grid)) or find(pilot, grid))
    return runs


def test_a_repeated_estimate_needs_no_pilot_until_f_changes(pilot_runs):
    power = [1]

    def run():
        pilot_runs.clear()
        return mg.estimate(SDE, [0, 1], lambda xs: xs[:, -1] ** power[0], x0=X0, n_paths=64, rng=1), len(pilot_runs)

    (first, n_first), (again, n_again) = run(), run()
    assert n_first and not n_again and np.array_equal(first.bias, again.bias)
    power[0] = 2
    assert run()[1]
