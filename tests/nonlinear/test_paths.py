"""Paths of equations that read the state, against closed forms and against plain small steps on the same noise."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg

x, y, z, a, b = sympy.symbols("x y z a b")
LOGISTIC = mg.SDE([x], drift=[a * x * (1 - x)], diffusion=[b * x])
DUFFING = mg.SDE([x, y], drift=[y, y - x - x**3 - x**2 * y], diffusion=[0, x / 2])
TURNED = mg.SDE([x, y], drift=[-(x**3), -y], diffusion=[[1, 0], [0, sympy.sin(x)]])  # its noises do not commute


def error(xs, right):
    return np.linalg.norm(xs - right, axis=-1).mean() / np.linalg.norm(right, axis=-1).mean()


def logistic_ends(brownian, x0, rate, size):
    """The closed form, by which 1/x obeys a linear equation."""
    t, w = brownian.t, brownian.values()[..., 0]
    growth = np.exp((rate - size**2 / 2) * t + size * w)
    return (growth[:, -1] / (1 / x0 + rate * np.trapezoid(growth, t)))[:, None]


def euler_ends(sde, x0, brownian):
    """Euler and Maruyama's steps on each interval."""
    fields = sympy.lambdify([sde.state, mg.t], [list(vector) for vector in (sde.drift, *sde.diffusion)])
    state, t = np.outer(x0, np.ones(brownian.n_paths)), brownian.t
    for time, h, dw in zip(t, np.diff(t), np.diff(brownian.values(), axis=1).transpose(1, 2, 0)):
        pushes = [[g * weight for g in vector] for vector, weight in zip(fields(state, time), (h, *dw))]
        state = state + np.array([sum(entries) + 0 * dw[0] for entries in zip(*pushes)])
    return state.T


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("scheme", [None, "product", "exact"])
def test_each_scheme_meets_tol_on_the_logistic_equation(scheme, tol):
    sol = mg.solve(LOGISTIC, [0, 2], x0=[0.3], params={"a": 1.5, "b": 0.6}, n_paths=64, rng=1, tol=tol, scheme=scheme)
    fine = sol.brownian.refine(2**15 // sol.stats["n_steps"] + 1)
    assert tol / 100 < error(sol.xs[:, -1], logistic_ends(fine, 0.3, 1.5, 0.6)) < tol


@settings(max_examples=6)
@given(st.floats(0.01, 30), st.floats(0.1, 5), st.floats(0.1, 1.5))
def test_any_logistic_equation_meets_the_default_tol(x0, rate, size):
    sol = mg.solve(LOGISTIC, [0, 1], x0=[x0], params={"a": rate, "b": size}, n_paths=64, rng=2)
    assert error(sol.xs[:, -1], logistic_ends(sol.brownian.refine(400), x0, rate, size)) < 1e-3


@pytest.mark.parametrize(("order", "rate"), [(1, 1), (2, 1), (3, 1.5), (4, 1.5)])
def test_each_order_converges_at_its_rate(order, rate):
    coarse = mg.Brownian(np.linspace(0, 1, 17), n_paths=128, rng=3)
    fine = coarse.refine(8)
    right = mg.solve(DUFFING, [0, 1], x0=[1, 0], brownian=fine.refine(16), order=4).xs[:, -1]
    errors = [
        error(mg.solve(DUFFING, [0, 1], x0=[1, 0], brownian=w, order=order).xs[:, -1], right) for w in (coarse, fine)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(8) > rate - 0.15


@pytest.mark.parametrize(
    ("sde", "scheme"),
    [
        (DUFFING, None), (TURNED, "series"), (TURNED, "product"), (TURNED, "exact"),
        (mg.SDE([x, y], [sympy.Max(y, 0) - x, sympy.cos(3 * mg.t) - abs(x)], [abs(y) / 2, sympy.exp(-mg.t)]), None),
    ],
)  # fmt: skip
def test_the_limit_is_that_of_eulers_method(sde, scheme):
    sol = mg.solve(sde, [0, 1], x0=[1, 0.5], n_paths=32, rng=4, dt=1 / 128, scheme=scheme)
    assert error(sol.xs[:, -1], euler_ends(sde, [1, 0.5], sol.brownian.refine(64))) < 1e-2


@pytest.mark.parametrize("scheme", ["series", "product"])
def test_levy_areas_beat_the_increments_alone(scheme):
    paths = mg.Brownian(np.linspace(0, 1, 33), n_paths=64, n_noises=2, rng=5)
    right = mg.solve(TURNED, [0, 1], x0=[1, 0.5], brownian=paths.refine(32)).xs[:, -1]
    bare = mg.Brownian.from_values(paths.t, paths.values())
    full, without = (mg.solve(TURNED, [0, 1], x0=[1, 0.5], brownian=w, scheme=scheme).xs[:, -1] for w in (paths, bare))
    assert error(full, right) < error(without, right) / 3


def test_a_spin_keeps_its_length():
    spin = sympy.Matrix([x, y, z])
    turns = [list(spin.cross(sympy.eye(3)[:, j]) * 0.4) for j in range(3)]
    sde = mg.SDE([x, y, z], drift=spin.cross(sympy.Matrix([x, 2 * y, 3 * z])), diffusion=turns, calculus="stratonovich")
    xs = mg.solve(sde, np.linspace(0, 2, 5), x0=[0.6, 0, 0.8], n_paths=200, rng=6).xs
    assert abs(np.linalg.norm(xs, axis=-1) - 1).max() < 1e-3
    assert xs[:, -1].std(axis=0).min() > 0.2


def test_stratonovichs_calculus_has_the_plain_chain_rule():
    sde = mg.SDE([x], diffusion=[sympy.sqrt(1 + x**2)], calculus="stratonovich")
    sol = mg.solve(sde, [0, 1], x0=[0], n_paths=100, rng=7, tol=1e-6)
    assert error(sol.xs[:, -1], np.sinh(sol.brownian.values()[:, -1])) < 1e-6


@pytest.mark.parametrize("steps", [{"tol": 1e-7}, {"dt": 0.01}])
def test_steps_land_on_a_jump_in_time(steps):
    sde = mg.SDE([x], drift=[-(x**2) * (sympy.Piecewise((2, mg.t < 0.375), (0, True)) + abs(mg.t - 0.505))])
    integral = 0.75 + (0.505**2 + 0.495**2) / 2
    assert mg.solve(sde, [0, 1], x0=[1], **steps).xs[0, -1, 0] == pytest.approx(1 / (1 + integral), rel=1e-7)


def test_tol_does_not_step_over_a_narrow_pulse():
    sde = mg.SDE([x], drift=[-(x**2) * sympy.exp(-((1000 * (mg.t - 0.43)) ** 2)) * 1000])
    assert mg.solve(sde, [0, 1], x0=[1]).xs[0, -1, 0] == pytest.approx(1 / (1 + np.sqrt(np.pi)), rel=1e-3)


@pytest.mark.parametrize("scheme", [None, "product", "exact"])
def test_a_solutions_noise_gives_it_again(scheme):
    sol = mg.solve(DUFFING, [0, 1, 2], x0=[1, 0], n_paths=40, rng=8, tol=1e-2 if scheme else 1e-4, scheme=scheme)
    assert np.array_equal(mg.solve(DUFFING, [0, 1, 2], x0=[1, 0], brownian=sol.brownian).xs, sol.xs)


def test_a_path_depends_neither_on_the_others_nor_on_the_stretches():
    sde, ts = mg.SDE([x], drift=[-(x**3)], diffusion=[x]), [0, 0.1, 20]
    few, many = (mg.solve(sde, ts, x0=[100], n_paths=n, rng=9, dt=1e-3) for n in (3, 70))
    assert np.array_equal(few.xs, many.xs[:3])
    assert error(few.xs, mg.solve(sde, ts, x0=[100], brownian=few.brownian.refine(2)).xs) < 1e-4
