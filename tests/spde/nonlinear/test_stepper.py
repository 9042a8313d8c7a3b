"""Nonlinear SPDEs against closed forms, moments that obey linear equations, and other algorithms."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import sympy
from scipy import integrate, linalg
from sympy import Derivative, I, sqrt

import magnusgen as mg

x, y, a = sympy.symbols("x y a")
u, v = sympy.Function("u")(x), sympy.Function("v")(x)
SHOCK = (1 - sympy.tanh(5 * x - 2.5 * mg.t)) / 2  # solves Burgers' equation with the viscosity 0.05


def ring(n, **equation):
    return mg.discretize(equation.pop("fields", u), grid={x: (0, 1, n)}, boundary="periodic", **equation)


def wave(sde):
    return np.sin(2 * np.pi * sde.points[0])


def relative_error(found, exact):
    return np.linalg.norm(found - exact, axis=-1).mean() / np.linalg.norm(exact, axis=-1).mean()


@pytest.mark.parametrize("transport", [u * u.diff(x), Derivative(u**2 / 2, x)], ids=["product", "flux"])
def test_a_viscous_shock_converges_at_second_order_in_space_and_in_time(transport):
    exact = sympy.lambdify((x, mg.t), SHOCK)

    def final(n, **steps):
        drift = 0.05 * u.diff(x, 2) - transport
        sde = mg.discretize(u, drift=drift, grid={x: (-2, 2, n)}, boundary=("dirichlet", SHOCK))
        return mg.solve(sde, [0, 1], x0=exact(sde.points[0], 0), **steps).xs[0, -1] - exact(sde.points[0], 1)

    assert abs(final(49, dt=1 / 64)).max() / abs(fine := final(99, dt=1 / 64)).max() == pytest.approx(4, abs=0.5)
    long, short = final(99, dt=1 / 16), final(99, dt=1 / 32)
    assert abs(long - short).max() / abs(short - fine).max() == pytest.approx(4, abs=0.5)


def test_a_soliton_keeps_its_shape_and_takes_the_phase_of_the_noise():
    drift, options = I * (u.diff(x, 2) / 2 + abs(u) ** 2 * u), {"boundary": "periodic", "accuracy": 6}
    sde = mg.discretize(u, drift=drift, diffusion=I * u, calculus="stratonovich", grid={x: (-14, 14, 256)}, **options)
    sol = mg.solve(sde, [0, 1], x0=1 / np.cosh(sde.points[0]), n_paths=3, rng=1, tol=1e-4)
    exact = np.exp(1j * (0.5 + sol.brownian.values()[:, -1])) / np.cosh(sde.points[0])
    assert relative_error(sol.xs[:, -1], exact) < 1e-4


def test_a_flat_field_follows_the_closed_form_of_a_nonlinear_noise():
    sde = ring(4, drift=u.diff(x, 2), diffusion=0.7 * (1 - u**2), calculus="stratonovich")
    sol = mg.solve(sde, [0, 1], x0=np.full(4, 0.3), n_paths=64, rng=1, tol=3e-3)
    assert relative_error(sol.xs[:, -1, :1], np.tanh(np.arctanh(0.3) + 0.7 * sol.brownian.values()[:, -1])) < 3e-3


@pytest.mark.parametrize("diffusivity", [0.01, 0.01 * (1 + mg.t)], ids=["in modes", "forced"])
def test_allen_cahn_paths_agree_with_eulers_method_on_the_same_noise(diffusivity):
    sde, n = ring(16, drift=diffusivity * u.diff(x, 2) + u - u**3, field_noise=0.3), 2048
    steps = np.random.default_rng(0).normal(size=(8, n, 16)) / np.sqrt(n)
    brownian = mg.Brownian.from_values(np.linspace(0, 1, n + 1), np.insert(steps, 0, 0, axis=1).cumsum(axis=1))
    found, rate = np.tile(wave(sde), (8, 1)), sympy.lambdify(mg.t, diffusivity)
    for k in range(n):
        bends = np.roll(found, 1, 1) + np.roll(found, -1, 1) - 2 * found
        found += (rate(k / n) * 256 * bends + found - found**3) / n + 1.2 * steps[:, k]
    assert relative_error(mg.solve(sde, [0, 1], x0=wave(sde), brownian=brownian, dt=1 / 32).xs[:, -1], found) < 2e-2


def test_paths_with_white_noise_meet_tol():
    sde = ring(64, drift=u.diff(x, 2) / 100 + u - u**3, field_noise=0.3)
    sol = mg.solve(sde, [0, 1], x0=wave(sde), n_paths=32, rng=1, tol=1e-2)
    fine = mg.solve(sde, [0, 1], x0=wave(sde), brownian=sol.brownian.refine(8))
    assert 2e-3 < relative_error(sol.xs[:, -1], fine.xs[:, -1]) < 1e-2


def test_the_moments_of_a_multiplying_white_noise_obey_their_linear_equation():
    sde, n = ring(8, drift=u.diff(x, 2) / 2, field_noise=u), 8
    heat, one = sde.linear_part.drift.toarray(), np.eye(n)
    pairs = linalg.expm((np.kron(heat, one) + np.kron(one, heat) + n * np.diag(one.ravel())) / 4).sum(axis=1)

    def f(xs):
        return np.stack([(xs[:, -1] * other).mean(axis=1) for other in (1, xs[:, -1], np.roll(xs[:, -1], 1, 1))], 1)

    found = mg.estimate(sde, [0, 0.25], f, x0=np.ones(n), n_paths=40_000, rng=1, dt=1 / 256)
    assert (abs(found.mean - [1, *pairs[:2]]) < 4 * found.stderr).all()


@pytest.mark.parametrize("strength", [3 * u, sqrt(u), sqrt(u * (1 - u)), 5 * u * (1 - u)], ids=str)
def test_long_steps_keep_a_field_positive_and_keep_its_mean(strength):
    sde = ring(80, drift=u.diff(x, 2) / 1000, field_noise=strength / 4)
    x0 = 0.5 * (abs(sde.points[0] - 0.5) < 0.1)
    xs = mg.solve(sde, [0, 0.1, 0.2], x0=x0, n_paths=2000, rng=1, dt=0.02).xs
    totals = xs[:, -1].sum(axis=1)
    assert xs.min() >= 0
    assert abs(totals.mean() - x0.sum()) < 4 * totals.std() / np.sqrt(2000)


def test_a_covariance_on_a_large_ring_gives_the_paths_of_the_linear_equation():
    w = sympy.Function("w")(x, y)
    options = {"grid": {x: (0, 1, 256), y: (0, 1, 6)}, "boundary": "periodic", "field_noise": 0.5}
    options["covariance"] = lambda r: np.exp(-((r / 0.1) ** 2))
    drift, x0 = (w.diff(x, 2) + w.diff(y, 2)) / 100 + w.diff(y), np.zeros(1536)
    linear = mg.solve(mg.discretize(w, drift=drift, **options), [0, 0.1], x0=x0, n_paths=2, rng=1, dt=0.05)
    nearly = mg.discretize(w, drift=drift + 1e-12 * w**3, **options)
    assert relative_error(mg.solve(nearly, [0, 0.1], x0=x0, brownian=linear.brownian).xs, linear.xs) < 1e-4


def test_coupled_fields_with_their_own_walls_agree_with_scipy():
    drift = [0.1 * u.diff(x, 2) + u - u**3 - v + sympy.sin(3 * mg.t + x), 0.5 * v.diff(x, 2) + a * (u - v)]
    sde = mg.discretize([u, v], drift=drift, grid={x: (0, 1, 12)}, boundary={u: ("dirichlet", 1), v: "neumann"})

    def rates(t, state):
        p, q = state.reshape(2, 12)
        bends = [144 * np.diff(padded, 2) for padded in (np.r_[2 - p[0], p, 2 - p[-1]], np.r_[q[0], q, q[-1]])]
        return np.r_[0.1 * bends[0] + p - p**3 - q + np.sin(3 * t + sde.points[0]), 0.5 * bends[1] + 2 * (p - q)]

    exact = integrate.solve_ivp(rates, [0, 2], np.ones(24), "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]
    sol = mg.solve(sde, [0, 2], x0=np.ones(24), params={"a": [0.5, 2]}, tol=1e-4)
    assert relative_error(sol.xs[1, 0, -1], exact) < 1e-4


@pytest.mark.parametrize("call", [partial(mg.expand, order=2), mg.moments])
def test_calls_for_linear_equations_refuse_it(call):
    with pytest.raises(ValueError, match="nonlinear"):
        call(ring(4, drift=u**2), [0, 1], x0=np.ones(4))


def test_a_fast_start_is_followed_on_long_steps():
    sol = mg.solve(ring(4, drift=u.diff(x, 2) - u**3), [0, 1], x0=np.full(4, 1e4), dt=0.1)
    np.testing.assert_allclose(sol.xs[0, -1], 0.5**0.5, rtol=2e-2)


def test_a_blow_up_gets_a_warning_and_earlier_times_meet_tol():
    with pytest.warns(RuntimeWarning, match="blew up on 1 of 1 paths"):
        xs = mg.solve(ring(4, drift=u.diff(x, 2) + u**2), [0, 0.5, 2], x0=np.ones(4)).xs
    assert xs[0, 1, 0] == pytest.approx(2, rel=1e-3)


def test_a_shock_that_the_grid_cannot_carry_gets_a_warning():
    sde = ring(64, drift=1e-4 * u.diff(x, 2) - u * u.diff(x))
    mg.solve(sde, [0, 0.1], x0=wave(sde))
    with pytest.warns(RuntimeWarning, match="front.*grid cannot carry"):
        mg.solve(sde, [0, 0.3], x0=wave(sde))


@pytest.mark.parametrize("drift", [u.diff(x, 2) / 9 - a * u**3, a * u.diff(x, 2) - u**3], ids=["reaction", "linear"])
def test_values_for_each_path_an_executor_and_a_sweep_give_the_same_paths(drift):
    sde = pickle.loads(pickle.dumps(ring(8, drift=drift, field_noise=0.1 * u, diffusion=0.2)))
    options = {"x0": wave(sde), "n_paths": 2, "rng": 1, "dt": 0.1}
    swept = mg.solve(sde, [0, 0.5], params={"a": [1, 2]}, **options).xs
    with ThreadPoolExecutor(1) as executor:
        own = mg.solve(sde, [0, 0.5], params={"a": mg.PerPath([1, 2])}, executor=executor, **options).xs
    np.testing.assert_allclose(own, swept[[0, 1], [0, 1]], atol=1e-12)


def test_a_solution_of_two_fields_is_drawn_saved_and_replayed(tmp_path):
    sde = ring(8, fields=[u, v], drift=[u.diff(x, 2) - u * v, v.diff(x, 2) + u * v], field_noise=[0.1, 0.1 * v])
    sol = mg.solve(sde, [0, 0.1, 0.2], x0=np.ones(16), n_paths=3, rng=1, tol=0.05)
    assert {"u at t = 0.2", "v at t = 0.2"} <= {axes.get_title() for axes in sol.plot().axes}
    sol.save(tmp_path / "fields.npz")
    loaded = mg.load(tmp_path / "fields.npz")
    np.testing.assert_allclose(mg.solve(sde, loaded.ts, x0=loaded.x0, brownian=loaded.brownian).xs, sol.xs, rtol=1e-12)
    assert "field 2 at t = 0.2" in {axes.get_title() for axes in loaded.plot().axes}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"gradient": "a"}, "cannot be combined with gradient"),
        ({"order": 2}, "cannot be combined with order"),
        ({"normalize": True}, "cannot be combined with normalize"),
        ({"x0": None}, r"x0 must hold the starting values of u.*\(4,\)"),
    ],
)
def test_what_a_nonlinear_spde_cannot_do_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(ring(4, drift=a * u**2), [0, 1], **{"x0": np.zeros(4), "params": {"a": 1}} | keywords)
