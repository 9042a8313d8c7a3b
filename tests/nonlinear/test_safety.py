"""Fields that grow fast, explode, have roots or jumps, are stiff, chaotic or large."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import magnusgen as mg

x, y, z, kappa, sigma = sympy.symbols("x y z kappa sigma")
price, variance = sympy.Symbol("S", positive=True), sympy.Symbol("v", nonnegative=True)
CUBIC = mg.SDE([x], drift=[-(x**3)], diffusion=[x])
CIR = mg.SDE([variance], drift=[kappa * (0.04 - variance)], diffusion=[sigma * sympy.sqrt(variance)])
LORENZ = mg.SDE([x, y, z], drift=[10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3], diffusion=[1, 0, 0])


def is_near(found, right, slack=0.0):
    return (abs(found.mean - right) < 4 * found.stderr + slack).all()


@pytest.mark.parametrize("x0", [10, 1e8])
def test_a_far_start_meets_tol(x0):
    sol = mg.solve(CUBIC, [0, 1], x0=[x0], n_paths=64, rng=1)
    fine = sol.brownian.refine(500)
    growth = np.exp(fine.values()[..., 0] - fine.t / 2)  # 1/x² obeys a linear equation
    right = growth[:, -1] / np.sqrt(x0**-2 + 2 * np.trapezoid(growth**2, fine.t))
    assert abs(sol.xs[:, -1, 0] - right).mean() < 1e-3 * right.mean()


@pytest.mark.parametrize("scheme", ["series", "product"])
def test_long_steps_keep_every_path_finite(scheme):
    xs = mg.solve(CUBIC, [0, 5], x0=[10], n_paths=20_000, rng=2, dt=0.25, scheme=scheme).xs
    assert xs[:, -1].min() >= 0
    assert xs[:, -1].max() < 6


def test_an_explosion_is_counted_and_timed():
    with pytest.warns(match=r"2 of 3 paths exploded.* the first near t = 0\.25"):
        sol = mg.solve(mg.SDE([x], drift=[x**2]), [0, 0.4, 1], x0=mg.PerPath([[2], [0.5], [4]]))
    assert np.allclose(sol.xs[:, 1:, 0], [[10, np.nan], [0.625, 1], [np.nan, np.nan]], 1e-3, equal_nan=True)


def test_an_average_tells_of_explosions():
    with pytest.warns(match=r"\d+ of 200 paths exploded"):
        mg.estimate(mg.SDE([x], drift=[x**2], diffusion=[x / 2]), [0, 1], x0=[1], n_paths=200, rng=3, dt=0.05)


@pytest.mark.parametrize(
    ("params", "rho", "end", "call", "steps"),
    [
        ({"kappa": 2, "sigma": 0.3}, -0.7, 1, 7.615747, {"tol": 3e-3}),
        ({"kappa": 0.5, "sigma": 1}, -0.9, 10, 13.084670, {"dt": 1 / 8}),
    ],
)
def test_hestons_calls_are_those_of_the_characteristic_function(params, rho, end, call, steps):
    noises = [[sympy.sqrt(variance) * price, 0], [0, *CIR.diffusion[0]]]
    sde = mg.SDE([price, variance], drift=[0, *CIR.drift], diffusion=noises, correlation=[[1, rho], [rho, 1]])
    found = mg.estimate(
        sde, [0, end], lambda xs: np.maximum(xs[:, -1, 0] - 100, 0), x0=[100, 0.04], params=params, n_paths=2**17,
        rng=4, **steps,
    )  # fmt: skip
    assert is_near(found, call, 0.02)


def test_a_square_root_process_stays_nonnegative_and_has_its_gamma_law():
    xs = mg.solve(CIR, np.arange(9), x0=[0.04], params={"kappa": 1, "sigma": 0.6}, n_paths=40_000, rng=5, dt=0.05).xs
    scale = 0.6**2 / 2
    assert xs.min() >= 0
    assert np.exp(-xs[:, -1] / scale).mean() == pytest.approx(2 ** (-0.04 / scale), abs=5e-3)


def test_paths_that_keep_meeting_a_root_are_sent_to_estimate():
    with pytest.raises(ValueError, match=r"out of reach.*root.*mg\.estimate"):
        mg.solve(CIR, [0, 10], x0=[0.04], params={"kappa": 0.5, "sigma": 1})


def test_noise_that_does_not_vanish_is_reflected_at_the_wall():
    found = mg.estimate(mg.SDE([variance], diffusion=[1]), [0, 1], x0=[0], n_paths=20_000, rng=6, dt=0.1)
    assert is_near(found, [[0], [np.sqrt(2 / np.pi)]], 1e-12)


def test_a_drift_that_jumps_has_its_laplace_law():
    sde = mg.SDE([x], drift=[-sympy.sign(x)], diffusion=[1])
    assert is_near(mg.estimate(sde, [0, 15], lambda xs: abs(xs[:, -1]), x0=[0], n_paths=8000, rng=7, dt=0.02), 0.5)


def test_dry_friction_holds_the_state_at_rest():
    xs = mg.solve(mg.SDE([x, y], drift=[y, 0.5 - sympy.sign(y)]), [0, 5], x0=[0, 1], dt=0.01).xs
    assert xs[0, -1] == pytest.approx([1, 0], abs=1e-2)


def test_a_start_outside_a_root_is_refused():
    with pytest.raises(ValueError, match="root of a negative number"):
        mg.solve(mg.SDE([x], diffusion=[sympy.sqrt(x * (1 - x))]), [0, 1], x0=[2])


def test_a_diffusion_that_jumps_keeps_its_martingale():
    sde = mg.SDE([x], diffusion=[sympy.Piecewise((1, x < 0), (2, True))])
    found = mg.estimate(sde, [0, 1], lambda xs: np.c_[xs[:, -1], xs[:, -1] > 0], x0=[0], n_paths=4000, rng=8, dt=1e-3)
    assert is_near(found, [0, 1 / 3], 5e-3)


def test_a_stiff_linear_part_needs_few_steps():
    sol = mg.solve(mg.SDE([x, y], drift=[y - x**3, 1e7 * (sympy.sin(x) - y)]), [0, 1], x0=[2, 0])
    slow = solve_ivp(lambda _, u: np.sin(u) - u**3, (0, 1), [2], rtol=1e-9).y[0, -1]
    assert sol.stats["scheme"] == "exact"
    assert sol.stats["n_steps"] < 2000
    assert sol.xs[0, -1] == pytest.approx([slow, np.sin(slow)], abs=1.3e-3)


def test_a_fast_mode_has_its_variance_on_long_steps():
    sde = mg.SDE([x, y], drift=[-(x**3), -1e6 * y], diffusion=[0, 1000])
    assert is_near(mg.estimate(sde, [0, 1], lambda xs: xs[:, -1, 1] ** 2, x0=[1, 0], n_paths=8000, rng=9, dt=0.1), 0.5)


@pytest.mark.thorough
def test_other_stiffness_is_named():
    sde = mg.SDE([x], drift=[-1e10 * sympy.sinh(x - 1)], diffusion=[1])
    with pytest.raises(ValueError, match="the equation is stiff"):
        mg.solve(sde, [0, 1], x0=[2])
    with pytest.warns(match="too stiff"):
        mg.solve(sde, [0, 1], x0=[2], dt=0.1)


@pytest.mark.thorough
def test_chaos_puts_paths_out_of_reach_but_not_averages():
    with pytest.raises(ValueError, match=r"chaotic.*mg\.estimate"):
        mg.solve(LORENZ, [0, 60], x0=[1, 1, 1])
    found = mg.estimate(LORENZ, [0, 60], lambda xs: xs[:, -1, 2], x0=[1, 1, 1], n_paths=4000, rng=10, tol=1e-2)
    assert is_near(found, 23.55)


@pytest.mark.thorough
def test_a_ring_of_a_hundred_oscillators_has_the_temperature_of_its_bath():
    q, p = sympy.symbols("q:100"), sympy.symbols("p:100")
    forces = [sympy.sin(q[i - 1] - q[i]) + sympy.sin(q[i - 99] - q[i]) - q[i] ** 3 - p[i] for i in range(100)]
    sde = mg.SDE(q + p, drift=[*p, *forces], diffusion=np.eye(200)[100:])
    found = mg.estimate(
        sde, [0, 10], lambda xs: (xs[:, -1, 100:] ** 2).mean(axis=1), x0=np.zeros(200), n_paths=256, dt=0.1, rng=11
    )
    assert is_near(found, 0.5)
