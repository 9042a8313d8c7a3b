"""`tol`, against the true error on the refined path."""

import re

import numpy as np
import oracles
import pytest
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from oracles import error, flow_on
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
SAMPLING = 1.15  # what the mean over a hundred paths may exceed its expectation by


def true_error(drift, diffusion, ts, tol, n_steps=2048, n_paths=96):
    sol = mg.solve(mg.LinearSDE(drift=drift, diffusion=diffusion), ts, tol=tol, n_paths=n_paths, rng=1)
    return error(sol.xs, flow_on(sol.brownian, drift, diffusion, ts, n_steps))


@pytest.mark.parametrize("tol, n_steps", [(1e-1, 256), (1e-2, 256), (1e-3, 2048), (1e-4, 16384)])
def test_the_error_meets_tol_and_is_not_far_below(tol, n_steps):
    assert min(tol, 1e-2) / 10 < true_error(B, [A], [0, 1], tol, n_steps) < SAMPLING * tol


def test_the_default_is_a_tol_of_a_thousandth():
    np.testing.assert_array_equal(mg.solve(PAPER, [0, 3], rng=1).xs, mg.solve(PAPER, [0, 3], rng=1, tol=1e-3).xs)


@pytest.mark.parametrize("seed", range(6))
def test_random_problems_meet_tol(seed):
    b, a = oracles.random_matrices(2, 2 + seed % 2, seed)
    assert true_error(b, [a * (0.5, 1, 2)[seed % 3]], [0, 1], 3e-3) < SAMPLING * 3e-3


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_tol_holds_at_the_order_asked_for(order):
    sol = mg.solve(PAPER, [0, 2], tol=5e-3, order=order, n_paths=96, rng=2)
    assert sol.stats["order"] == order
    assert error(sol.xs, flow_on(sol.brownian, B, [A])) < SAMPLING * 5e-3


@pytest.mark.parametrize(
    "ts, tol",
    [([0, 20], 5e-2), (np.linspace(0, 3, 150), 3e-3), (np.geomspace(1e-4, 2, 12), 3e-3), ([-1e5, 1 - 1e5], 1e-3)],
    ids=["long", "many", "uneven", "early"],
)
def test_tol_holds_at_the_worst_saved_time(ts, tol):
    assert true_error(B, [A], ts, tol, 4096) < SAMPLING * tol


@pytest.mark.parametrize(
    "drift",
    [[[-100, 0], [99, -1]], B - 50 * np.eye(2), [[0, 1], [-100, -2]], [[0, 30], [-30, 0]]],
    ids=["stiff", "damped", "oscillator", "fast"],
)
def test_tol_holds_for_a_strong_drift(drift):
    assert true_error(np.array(drift), [A], [0, 1], 1e-2, 8192, 64) < SAMPLING * 1e-2


def test_tol_holds_for_weak_noise():
    assert true_error(B, [A / 1000], [0, 2], 1e-6, 4096) < SAMPLING * 1e-6


def test_tol_holds_for_the_rotation():
    assert true_error(oracles.ROTATION_DRIFT, [oracles.LX, oracles.LY], [0, 1], 5e-2) < SAMPLING * 5e-2


@pytest.mark.parametrize(
    "drift, diffusion",
    [(lambda s: A.T + B * np.cos(25 * s), A), (B, lambda s: A * np.cos(20 * s)), (B, lambda s: A * np.sqrt(s))],
    ids=["drift", "diffusion", "root"],
)
def test_tol_holds_for_coefficients_that_change(drift, diffusion):
    assert true_error(drift, [diffusion], [0, 1], 3e-3, 8192, 64) < SAMPLING * 3e-3


@pytest.mark.parametrize("x0", [[0, 0], [30, -1]])
def test_with_offsets_tol_bounds_the_mean_error_over_the_mean_size(x0):
    b, ts = np.array([[0, 1], [-9, -0.5]]), [0, 1, 3]
    sde = mg.LinearSDE(drift=b, drift_offset=[0, 1], diffusion_offset=[0, 2])
    sol = mg.solve(sde, ts, x0=x0, tol=1e-2, n_paths=96, rng=3)
    whole = flow_on(sol.brownian, oracles.bordered(b, [0, 1]), [oracles.bordered(0 * b, [0, 2])], ts)
    assert oracles.error_of_means(sol.xs, (whole @ [*x0, 1])[..., :2]) < SAMPLING * 1e-2


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("frequency", [1, 30])
def test_an_ode_meets_tol(frequency, tol):
    def drift(s):
        return B + 3 * np.sin(frequency * s) * A.T

    def slope(s, x):
        return (drift(s) @ x.reshape(2, 2)).ravel()

    expected = solve_ivp(slope, [0, 2], np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    xs = mg.solve(mg.LinearSDE(drift=drift), [0, 2], tol=tol).xs
    assert error(xs[:, 1:], expected.reshape(1, 1, 2, 2)) < tol


@pytest.mark.parametrize("is_drawn", [True, False])
def test_tol_on_given_noise_joins_its_intervals(is_drawn):
    noise = mg.Brownian(np.linspace(0, 1, 513), n_paths=96, rng=4)
    noise = noise if is_drawn else mg.Brownian.from_values(noise.t, noise.values())
    sol = mg.solve(PAPER, [0, 0.5, 1], brownian=noise, tol=3e-3)
    assert sol.stats["n_steps"] < 200
    assert error(sol.xs, flow_on(noise, B, [A], sol.ts)) < SAMPLING * 3e-3


@pytest.mark.parametrize("accuracy", [{"tol": 1e-5}, {"dt": 0.03}])
@pytest.mark.parametrize("is_drawn", [True, False])
def test_noise_that_is_too_coarse_gets_a_refinement_that_works(is_drawn, accuracy):
    noise = mg.Brownian([0, 0.5, 1], n_paths=2, rng=5)
    noise = noise if is_drawn else mg.Brownian.from_values(noise.t, noise.values())
    with pytest.raises(ValueError, match=rf"{next(iter(accuracy))}.*refine\(\d+\)") as caught:
        mg.solve(PAPER, [0, 1], brownian=noise, **accuracy)
    fine = noise.refine(int(re.search(r"refine\((\d+)\)", str(caught.value))[1]))
    assert error(mg.solve(PAPER, [0, 1], brownian=fine, **accuracy).xs, flow_on(fine, B, [A])) < 1e-3


def test_a_function_that_has_changed_gets_new_steps():
    frequency = 1

    def drift(s):
        return B + np.sin(frequency * s) * A.T

    sde = mg.LinearSDE(drift=drift)
    mg.solve(sde, [0, 1], tol=1e-6)
    frequency = 80
    expected = mg.solve(mg.LinearSDE(drift=drift), [0, 1], dt=1e-3).xs
    assert error(mg.solve(sde, [0, 1], tol=1e-6).xs, expected) < 1e-6


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_the_size_of_x0_does_not_matter(size):
    scaled, plain = (mg.solve(PAPER, [0, 1], x0=c * np.eye(2), tol=1e-5, n_paths=32, rng=6) for c in (size, 1))
    assert error(scaled.xs / size, mg.solve(PAPER, [0, 1], brownian=scaled.brownian.refine(8)).xs) < 2e-5
    assert scaled.stats["n_steps"] < 2 * plain.stats["n_steps"]


@pytest.mark.parametrize("jump", [0.003, 0.37, 0.5, 0.998])
def test_tol_holds_for_a_function_that_jumps(jump):
    xs = mg.solve(mg.LinearSDE(drift=lambda s: A if s < jump else 3 * B), [0, 1], tol=1e-8).xs
    assert error(xs[:, 1:], (expm(3 * (1 - jump) * B) @ expm(jump * A))[None, None]) < 1e-8


def test_a_small_commutator_that_matters_gets_a_high_order_not_many_steps():
    drift, diffusion = np.diag([-30.0, 1.0]), np.array([[0, 0], [1e-6, 0]])
    sol = mg.solve(mg.LinearSDE(drift=drift, diffusion=diffusion), [0, 1], x0=[[1, 2], [0, 0]], n_paths=64, rng=1)
    assert sol.stats["n_steps"] < 200
    exact = (flow_on(sol.brownian, drift, [diffusion], sol.ts, 65536) @ sol.x0)[:, -1]
    assert abs(sol.xs[:, -1] - exact).mean() < 1e-3 * abs(exact).mean()  # a ratio of means, as X can be near 0
