"""Coefficients that depend on time or on the noise."""

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.special
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from oracles import error, flow, flow_on, ito_integral, running_integral
from scipy.integrate import solve_ivp

import magnusgen as mg

W = mg.W(mg.t)
STEPS = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16])
CORNER = oracles.unit(2, 1, 2)


def drift(s):
    return B + np.sin(3 * s) * A.T


def diffusion(s):
    return A + s * B


FUNCTIONS = mg.LinearSDE(drift=drift, diffusion=diffusion)
FORMULAS = mg.LinearSDE(drift=B + sympy.sin(3 * mg.t) * sympy.Matrix(A.T), diffusion=A + mg.t * sympy.Matrix(B))


@pytest.fixture(scope="module")
def noise():
    return mg.Brownian(np.linspace(0, 1, 257), n_paths=96, rng=1)


@pytest.fixture(scope="module")
def fine(noise):
    """(t, W) on 8192 intervals."""
    refined = noise.refine(32)
    return refined.t, refined.values()[..., 0]


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_smooth_coefficients_keep_strong_order_one_and_a_half(noise, fine, calculus):
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion, calculus=calculus)
    reference = flow(drift, [diffusion], fine[0], fine[1][..., None], calculus=calculus)
    for order in (3, 4):
        errors = [error(mg.solve(sde, [0, 1], brownian=noise, dt=dt, order=order).xs, reference) for dt in STEPS]
        assert oracles.rate(STEPS, errors) > 1.35
        assert errors[-1] < 1e-3


def test_formulas_and_functions_agree_in_absolute_time():
    sol = mg.solve(FORMULAS, [2, 2.5], n_paths=32, dt=0.05, rng=2)
    assert error(sol.xs, mg.solve(FUNCTIONS, sol.ts, brownian=sol.brownian).xs) < 1e-13
    assert error(sol.xs, flow_on(sol.brownian, drift, [diffusion])) < 2e-3


def test_correlation_mixes_a_changing_diffusion_into_a_constant_one():
    sde = mg.LinearSDE(drift=B, diffusion=[A, lambda s: s * A], correlation=[[1, 0.6], [0.6, 1]])
    sol = mg.solve(sde, [0, 1], n_paths=32, dt=1 / 8, rng=3)
    assert error(sol.xs, flow_on(sol.brownian, B, [lambda s: A + 0.6 * s * A, lambda s: 0.8 * s * A])) < 2e-3


@pytest.mark.parametrize("order, bound", [(2, 1e-3), (4, 1e-5), (6, 1e-8)])
def test_without_noise_the_classical_orders_hold(order, bound):
    def slope(s, x):
        return (drift(s) @ x.reshape(2, 2)).ravel()

    expected = solve_ivp(slope, [0, 1], np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    sols = [mg.solve(mg.LinearSDE(drift=drift), [0, 1], order=order, dt=dt) for dt in STEPS[1:]]
    errors = [np.linalg.norm(sol.xs[0, 1].ravel() - expected) for sol in sols]
    assert oracles.rate(STEPS[1:], errors) > order - 0.2
    assert errors[-1] < bound


def recorded(times):
    return mg.LinearSDE(drift=lambda s: times.append(s) or drift(s), diffusion=A)


@pytest.mark.parametrize(
    "run",
    [
        lambda sde, ts: mg.solve(sde, ts, tol=1e-4),
        lambda sde, ts: mg.solve(sde, ts, dt=0.1),
        lambda sde, ts: mg.expand(sde, ts, order=2, mesh=0.1),
        lambda sde, ts: mg.estimate(sde, ts, n_paths=10),
    ],
    ids=["tol", "dt", "expand", "estimate"],
)
def test_a_function_is_called_only_inside_the_span(run):
    times = []
    run(recorded(times), [2, 2.3, 3])
    assert 2 <= min(times) < max(times) <= 3


def expand(*arguments, dt, **keywords):
    return mg.expand(*arguments, order=2, mesh=dt, **keywords)


@pytest.mark.parametrize("run", [mg.solve, mg.estimate, expand], ids=["solve", "estimate", "expand"])
@pytest.mark.parametrize("n_steps, n_paths", [(20, 5000), (1500, 600)])
def test_a_function_is_called_a_few_times_a_step_however_many_paths(run, n_steps, n_paths):
    times = []
    run(recorded(times), [0, 1], n_paths=n_paths, dt=1 / n_steps)
    assert len(times) <= 5 * n_steps


def test_a_function_that_turns_complex_gives_a_complex_solution():
    xs = mg.solve(mg.LinearSDE(drift=lambda s: A if s < 0.5 else 1j * B), [0, 0.5, 1], dt=0.25).xs
    np.testing.assert_allclose(xs[0, 2], scipy.linalg.expm(0.5j * B) @ scipy.linalg.expm(A / 2), atol=1e-13)


@pytest.mark.parametrize("accuracy", [{}, {"dt": 0.5}])
def test_a_pulse_sequence_is_the_product_of_its_exponentials(accuracy):
    pulses = mg.Sampled([-1, 0.123, 0.6, 0.61, 5], [A, B, 40 * A.T, -B, A])
    expected = np.linalg.multi_dot(scipy.linalg.expm(np.array([-0.39 * B, 0.4 * A.T, 0.477 * B, 0.123 * A])))
    np.testing.assert_allclose(mg.solve(mg.LinearSDE(drift=pulses), [0, 1], **accuracy).xs[0, 1], expected, atol=1e-12)


def test_steps_land_on_the_jumps_of_both_coefficients():
    sde = mg.LinearSDE(drift=mg.Sampled([0, 0.3], [B, A.T]), diffusion=mg.Sampled([0, 0.55], [A, B]))
    sol = mg.solve(sde, [0, 1], n_paths=32, dt=0.13, rng=4)
    assert {0.3, 0.55} <= set(sol.brownian.t)
    reference = flow_on(sol.brownian, lambda s: B if s < 0.3 else A.T, [lambda s: A if s < 0.55 else B])
    assert error(sol.xs, reference) < 1e-3


def triangular(corner, t, w, calculus="ito"):
    """X₁ for A = [[1, corner], [0, −1/2]] and B = 0, by variation of constants along the polygon of W."""
    ito = calculus == "ito"
    x11, x22 = np.exp(w - t / 2 * ito), np.exp(-w / 2 - t / 8 * ito)
    values, slopes = corner(w), (corner(w + 1e-6) - corner(w - 1e-6)) / 2e-6
    integrand = values * x22 / x11
    integral = ito_integral(integrand, w) - ito_integral(integrand[:, ::-1], w[:, ::-1])
    integral = integral / 2 - ito * running_integral((slopes / 2 + values / 4) * x22 / x11, t)[:, -1]
    rows = [[x11[:, -1], x11[:, -1] * integral], [0 * integral, x22[:, -1]]]
    return np.moveaxis(np.array(rows), -1, 0)[:, None]


@pytest.mark.parametrize(
    "formula, function, calculus",
    [
        (sympy.sin(W), np.sin, "ito"),
        (sympy.besselj(1, W), scipy.special.j1, "ito"),
        (sympy.besselj(1, W), scipy.special.j1, "stratonovich"),
    ],
    ids=["compiled", "lacking", "stratonovich"],
)
def test_a_function_of_w_in_the_corner_converges_to_the_closed_form(noise, fine, formula, function, calculus):
    sde = mg.LinearSDE(diffusion=[[1, formula], [0, -0.5]], calculus=calculus)
    reference, steps = triangular(function, *fine, calculus), 1 / np.array([4, 16, 64])
    errors = [error(mg.solve(sde, [0, 1], brownian=noise, dt=dt).xs[:, 1:], reference) for dt in steps]
    assert oracles.rate(steps, errors) > 0.8
    assert errors[-1] < 3e-3


def test_random_coefficients_meet_tol():
    sol = mg.solve(mg.LinearSDE(diffusion=[[1, sympy.sin(W)], [0, -0.5]]), [0, 1], n_paths=96, tol=2e-3, rng=5)
    fine = sol.brownian.refine(4096 // sol.stats["n_steps"])
    assert error(sol.xs[:, 1:], triangular(np.sin, fine.t, fine.values()[..., 0])) < 1.15 * 2e-3


def test_w_keeps_its_value_when_ts_starts_inside_the_grid(noise, fine):
    sde = mg.LinearSDE(diffusion=[[1, sympy.sin(W)], [0, -0.5]])
    whole, late = (mg.solve(sde, ts, brownian=noise).xs for ts in ([0, 0.5, 1], [0.5, 1]))
    np.testing.assert_allclose(late[:, 1] @ whole[:, 1], whole[:, 2], atol=1e-10)


@pytest.mark.parametrize(
    "formula, function",
    [
        (sympy.sign(W), np.sign),
        (sympy.Heaviside(W - 0.2), lambda w: 1.0 * (w > 0.2)),
        (sympy.Piecewise((W, W > 0.2), (-1, True)), lambda w: np.where(w > 0.2, w, -1)),
    ],
    ids=["sign", "step", "piecewise"],
)
def test_a_jump_in_w_converges_to_the_ito_integral(noise, fine, formula, function):
    sde, expected = mg.LinearSDE(diffusion=[[0, formula], [0, 0]]), ito_integral(function(fine[1]), fine[1])
    coarse, close = (mg.solve(sde, [0, 1], brownian=noise, dt=dt).xs[:, 1, 0, 1] - expected for dt in (1 / 4, 1 / 256))
    assert abs(close).mean() < abs(coarse).mean() / 1.8
    assert abs(close.mean()) < 0.08  # a sum that looked ahead would be off by a local time, of 0.3 or more


def test_noise_j_is_the_correlated_motion():
    corner = sympy.besselj(1, mg.noise(2)(mg.t))
    sde = mg.LinearSDE(diffusion=[[[0, corner], [0, 0]], np.zeros((2, 2))], correlation=[[1, 0.8], [0.8, 1]])
    sol = mg.solve(sde, [0, 1], n_paths=48, dt=1 / 128, rng=6)
    z1, z2 = np.moveaxis(sol.brownian.refine(32).values(), -1, 0)
    assert abs(sol.xs[:, 1, 0, 1] - ito_integral(scipy.special.j1(0.8 * z1 + 0.6 * z2), z1)).mean() < 0.015


def test_a_coefficient_that_depends_on_the_past_converges_to_the_ito_solution():
    t, w = oracles.brownian_values(24, 4096, seed=7)
    highest = np.maximum.accumulate(w[..., 0], axis=1)
    x22 = np.exp(w[..., 0] - t / 2)
    expected, errors, strides = ito_integral(highest * x22, w[..., 0]), [], [256, 4]
    for k in strides:
        values = highest[:, ::k, None, None] * CORNER + np.diag([0, 1])
        noise = mg.Brownian.from_values(t[::k], w[:, ::k])
        xs = mg.solve(mg.LinearSDE(diffusion=mg.Sampled(t[::k], values)), [0, 1], brownian=noise).xs
        np.testing.assert_allclose(xs[:, 1, 1, 1], x22[:, -1], rtol=1e-11)
        errors.append(abs(xs[:, 1, 0, 1] - expected).mean())
    assert oracles.rate(strides, errors) > 0.3
    assert errors[-1] < 0.05


@pytest.mark.parametrize("copies", [1, 13], ids=["fused", "blas"])
def test_each_path_has_its_own_samples(copies):
    drifts = np.kron(np.eye(copies), oracles.random_matrices(3 * 2, 2, 8)).reshape(3, 2, 2 * copies, -1)
    a = np.kron(np.eye(copies), A)
    sol = mg.solve(mg.LinearSDE(drift=mg.Sampled([0, 0.4], drifts), diffusion=a), [0, 1], dt=0.2, rng=9)
    assert len(sol.xs) == 3
    for i, own in enumerate(drifts):
        shared = mg.solve(mg.LinearSDE(drift=mg.Sampled([0, 0.4], own), diffusion=a), [0, 1], brownian=sol.brownian)
        np.testing.assert_allclose(sol.xs[i], shared.xs[i], atol=1e-12)


def test_jumps_that_agree_to_rounding_are_one_jump():
    noise = mg.Brownian(np.linspace(0, 1, 11), n_paths=2, rng=10)
    near, same = (
        mg.LinearSDE(drift=mg.Sampled([0, 0.3], [A, B]), diffusion=mg.Sampled([0, t], [B, A])) for t in (0.1 * 3, 0.3)
    )
    np.testing.assert_allclose(mg.solve(near, [0, 1], brownian=noise).xs, mg.solve(same, [0, 1], brownian=noise).xs)


def test_a_function_may_reuse_its_array():
    kept = np.empty((2, 2))
    reusing = mg.LinearSDE(drift=lambda s: np.add(drift(s), 0, out=kept), diffusion=diffusion)
    np.testing.assert_array_equal(*(mg.solve(sde, [0, 1], dt=0.1, rng=11).xs for sde in (reusing, FUNCTIONS)))
