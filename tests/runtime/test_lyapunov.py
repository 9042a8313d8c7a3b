from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from scipy import sparse

import magnusgen as mg

OSCILLATOR = mg.LinearSDE(drift=[[0, 1], [-1, -0.4]], diffusion=[[0, 0], [0.3, 0]])
LARGEST = -0.188306  # from the stationary law of the angle


@pytest.fixture(autouse=True)
def in_numpy(monkeypatch):
    """Each count and dtype would compile a kernel of its own. Those that normalise have their own tests."""
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")


def test_a_noisy_oscillator_has_its_known_exponent_and_both_sum_to_the_trace():
    found = mg.lyapunov(OSCILLATOR, 500, n_paths=64, count=2, rng=1)
    assert found.mean.shape == found.stderr.shape == (2,)
    assert abs(found.mean[0] - LARGEST) < 3 * found.stderr[0] < 4e-3
    assert found.mean.sum() == pytest.approx(-0.4, abs=1e-9)


def test_the_standard_error_is_the_size_of_the_true_miss():
    runs = [mg.lyapunov(OSCILLATOR, 200, n_paths=32, rng=seed, dt=0.25) for seed in range(16)]
    assert 0.6 < np.sqrt(np.mean([((run.mean - LARGEST) / run.stderr) ** 2 for run in runs])) < 1.5


def test_the_standard_error_holds_what_a_short_span_leaves():
    with pytest.warns(RuntimeWarning, match="longer span"):
        found = mg.lyapunov(OSCILLATOR, 50, n_paths=3000, dt=0.5, rng=1)
    assert 1e-3 < abs(found.mean[0] - LARGEST) < 2 * found.stderr[0] < 6e-3


def test_white_noise_in_every_entry_has_newmans_exponents_in_few_steps():
    sde = mg.LinearSDE(drift=np.zeros((2, 2)), diffusion=np.eye(4).reshape(4, 2, 2))
    found = mg.lyapunov(sde, 50, n_paths=32, count=2, rng=1, tol=0.01)
    assert (abs(found.mean - [0, -1]) < 3 * found.stderr + 0.01).all()
    assert found.stats["n_steps"] < 1500


def test_a_fast_decay_costs_no_steps_unless_its_exponent_is_asked_for():
    sde = mg.LinearSDE(drift=[[-1, 1], [0, -1e6]], diffusion=np.diag([0.5, 0]))
    found = mg.lyapunov(sde, 100, n_paths=64, rng=1)
    assert abs(found.mean[0] + 1.125) < 3 * found.stderr[0]
    assert found.stats["n_steps"] < 300
    with pytest.raises(ValueError, match="smaller count"):
        mg.lyapunov(sde, 100, n_paths=64, count=2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_triangular_equation_has_the_exponents_of_its_diagonal_however_far_apart(dtype):
    sde = mg.LinearSDE(drift=[[-90, 1, 1], [0, 2, 1], [0, 0, -1]], diffusion=np.diag([1.0, 2, 0]) + np.eye(3, k=1))
    found = mg.lyapunov(sde, 15, n_paths=16, count=3, rng=1, tol=0.02, dtype=dtype)
    assert (abs(found.mean - [0, -1, -90.5]) < 4 * found.stderr + 0.02).all()


def test_without_noise_they_are_the_real_parts_of_the_eigenvalues():
    drift = np.array([[1j, 2, 0], [0, -0.5 + 3j, 1], [0.1, 0, -2]])
    found = mg.lyapunov(mg.LinearSDE(drift=drift), 400, n_paths=2, count=3)
    np.testing.assert_allclose(found.mean, np.sort(np.linalg.eigvals(drift).real)[::-1], atol=1e-6)


def test_a_stiff_sparse_equation_has_the_exponents_of_its_slowest_modes():
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(200, 200)) * 40
    sde = mg.LinearSDE(drift=second, diffusion=0.01 * sparse.eye_array(200))
    found = mg.lyapunov(sde, 2000, n_paths=4, count=2, rng=1, dt=20)
    np.testing.assert_allclose(found.mean, -160 * np.sin(np.pi * np.array([1, 2]) / 402) ** 2 - 5e-5, atol=6e-4)


def test_a_sweep_and_its_gradient_agree_with_differences_on_an_executor():
    s = sympy.Symbol("s")
    sde = mg.LinearSDE(drift=[[0, 1], [-1, -0.4]], diffusion=s * sympy.Matrix([[0.2, 0], [1, 0]]))

    def run(shift, **keywords):
        return mg.lyapunov(
            sde, 80, n_paths=8, count=2, params={"s": np.array([0.3, 1]) + shift}, dt=0.2, rng=1, **keywords
        )

    with ThreadPoolExecutor(1) as pool:
        found = run(0, gradient="s", executor=pool)
    assert found.mean.shape == (2, 2)
    np.testing.assert_allclose(found.gradients["s"].mean, (run(1e-5).mean - run(-1e-5).mean) / 2e-5, atol=1e-6)


def test_paths_are_added_until_stderr_is_met():
    found = mg.lyapunov(OSCILLATOR, 200, stderr=1e-3, dt=0.5, rng=1)
    assert abs(found.mean[0] - LARGEST) < 3e-3
    assert found.stderr[0] <= 1e-3


def test_a_span_too_short_to_settle_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="longer span"):
        mg.lyapunov(mg.LinearSDE(drift=[[0, 1], [0, 0]]), 10, n_paths=2)


@pytest.mark.parametrize(
    ("sde", "keywords", "cause"),
    [
        (OSCILLATOR, {"count": 3}, "count"),
        (OSCILLATOR, {"span": -1}, "span"),
        (OSCILLATOR, {"tol": 0}, "tol"),
        (OSCILLATOR, {"tol": 1e-3, "dt": 0.1}, "dt or tol"),
        (mg.LinearSDE(drift=np.eye(2), drift_offset=[1, 0]), {}, "offsets"),
    ],
)
def test_bad_arguments_are_refused_by_name(sde, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        mg.lyapunov(sde, **{"span": 10, "n_paths": 4} | keywords)
