import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.paper import errors, heat, moments, reference  # noqa: E402
from benchmarks.paper.problems import CONSTANT, NORMALISED, TRIANGULAR  # noqa: E402
from benchmarks.paper.tables import standard_error  # noqa: E402

# Mean Err_t in % at t = 0.25, 0.5 and 1, from an independent run with trapezoid sums, mesh 0.01 and 2,000 paths.
RERUN = {
    "constant": {1: (4.6, 9.6, 21.0), 2: (0.117, 0.401, 1.46), 3: (0.048, 0.096, 0.36)},
    "triangular": {1: (19.7, 42.6, 107), 2: (0.163, 0.706, 3.14), 3: (0.072, 0.249, 1.32)},
}


@pytest.mark.parametrize("problem", [CONSTANT, TRIANGULAR], ids=lambda problem: problem.name)
def test_the_error_tables_match_an_independent_run(problem):
    found = errors.measure(problem, 600, fine_mesh=1e-3, orders=(1, 2, 3))
    for order, expected in RERUN[problem.name].items():
        means = [found.at(t, found.coarse[order]).mean() for t in (0.25, 0.5, 1)]
        np.testing.assert_allclose(means, expected, rtol=0.2)


def test_each_order_to_6_gains_on_the_last_at_short_times():
    found = errors.measure(CONSTANT, 50, fine_mesh=1e-3)
    means = np.array([found.at(0.25, values).mean() for values in found.fine.values()])
    assert len(means) == 6 and (means[1:] < means[:-1] / 4).all()


def test_the_reference_follows_the_closed_form_of_the_triangular_problem():
    t = np.linspace(0, 1, 10_001)
    w = reference.motions(np.random.default_rng(1), 5, 10_000, 1e-4)
    # Itô's formula turns ∫ s g dW − 2 ∫ s g ds, with g = exp(3s/2 − 3W), into (∫ g ds − t g)/3.
    g, first = np.exp(1.5 * t - 3 * w), np.exp(2 * (w - t))
    corner = first * (cumulative_trapezoid(g, t, initial=0) - t * g) / 3
    exact = np.stack([first, corner, 0 * w, np.exp(-w - t / 2)], axis=-1)[:, ::100]
    gaps = reference.solution(TRIANGULAR, t, w, 100).reshape(exact.shape) - exact
    assert (np.linalg.norm(gaps, axis=-1) < 5e-4 * np.linalg.norm(exact, axis=-1)).all()


def test_the_normalised_diffusion_has_spectral_norm_1():
    np.testing.assert_allclose(np.linalg.norm(NORMALISED.diffusion_at(np.arange(11.0)), 2, axis=(1, 2)), 1)


def test_the_exact_moments_are_the_known_ones():
    np.testing.assert_allclose(moments.exact(1), [0.9238104, 0.07104614, -0.95737601, 2.07486452], atol=1e-7)
    np.testing.assert_allclose(moments.exact(2), [1.44881541, 1.65467549, 2.21829667, 8.64533802], atol=1e-7)


def test_the_exact_third_moment_is_the_limit_of_a_random_walk():
    h = 2.0**-22
    steps = (np.eye(2) + CONSTANT.drift * h + CONSTANT.diffusion * dw for dw in (h**0.5, -(h**0.5)))
    mean = np.linalg.matrix_power(sum(np.kron(x, np.kron(x, x)) for x in steps) / 2, 2**22)
    np.testing.assert_allclose(moments.exact(3), mean[::7, ::7].ravel(), rtol=1e-4)


@pytest.mark.parametrize("k", [1, 2])
def test_order_4_has_the_exact_moments_to_within_sampling_noise(k):
    powers = moments.sample(20_000, orders=(4,))[4] ** k
    assert (abs(powers.mean(axis=0) - moments.exact(k)) < 4 * standard_error(powers)).all()


@pytest.mark.parametrize("first_derivative, expected", [("backward", (9.13, 4.57)), ("central", (4.8, 0.89))])
def test_the_heat_table_on_50_points_has_the_known_errors(first_derivative, expected):
    means = heat.measure(50, first_derivative, order=3, n_paths=50).mean(axis=0)
    np.testing.assert_allclose(means[[0, -1]], expected, rtol=0.25)
