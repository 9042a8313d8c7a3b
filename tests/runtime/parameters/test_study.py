from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import oracles
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg
from magnusgen.codegen import formulas

k, s = sympy.symbols("k s")
SDE = mg.LinearSDE(drift=k * sympy.Matrix(B), diffusion=s * sympy.Matrix(A))
NOISE = mg.Brownian(np.linspace(0, 1, 9), n_paths=5, rng=1)
CALLS = {
    "solve": partial(mg.solve, ts=[0, 0.5, 1], brownian=NOISE, order=3),
    "expand": partial(mg.expand, ts=[0, 0.5, 1], brownian=NOISE, order=3),
}
numbers = st.floats(-2, 2)


def plain(k, s):
    return mg.LinearSDE(drift=k * B, diffusion=s * A)


def last(xs):
    return xs[:, -1] ** 2


def test_parameters_are_the_sorted_names_of_all_symbols_but_the_time():
    sde = mg.LinearSDE(drift=s * mg.t, diffusion=sympy.Symbol("s", real=True) * mg.W(mg.t), drift_offset=k)
    assert sde.parameters == ("k", "s") and plain(1, 1).parameters == ()


@pytest.mark.parametrize("call", CALLS)
def test_a_sweep_is_the_plain_calls_on_one_noise(call):
    ks, ss = np.array([[0.5], [1.0]]), [0, 0.3, 1]
    sol = CALLS[call](SDE, params={k: ks, "s": ss})
    assert sol.xs.shape == (2, 3, 5, 3, 2, 2) and sol.sweep == (2, 3) and sol.sde is SDE
    for i, j in np.ndindex(2, 3):
        one = CALLS[call](plain(ks[i, 0], ss[j]))
        np.testing.assert_allclose(sol.xs[i, j], one.xs, atol=1e-13)
        if call == "expand":
            np.testing.assert_allclose(sol.ys[i, j], one.ys, atol=1e-13)
            np.testing.assert_array_equal(sol.exit_time[i, j], one.exit_time)


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=4))
def test_a_sweep_on_drawn_noise_replays_point_by_point(points):
    sol = mg.solve(SDE, [0, 0.4, 1], params=dict(zip("ks", zip(*points))), n_paths=35, dt=0.1, rng=1)
    for xs, point in zip(sol.xs, points):
        one = mg.solve(plain(*point), sol.ts, brownian=sol.brownian, order=sol.stats["order"])
        np.testing.assert_allclose(xs, one.xs, rtol=1e-10, atol=1e-12)


def test_tol_holds_at_each_point_of_a_sweep():
    ss = np.array([0.5, 1.5, 0.0])
    sol = mg.solve(SDE, [0, 1], params={"k": 1, "s": ss}, n_paths=64, rng=1)
    for xs, value in zip(sol.xs, ss):
        assert oracles.error(xs, oracles.flow_on(sol.brownian, B, [value * A], sol.ts, n_steps=8192)) < 1.2e-3


@pytest.mark.parametrize("call", CALLS)
def test_each_path_has_its_own_value(call):
    ks, ss = np.linspace(-1, 1, 5), np.linspace(1, 0, 5)
    xs = CALLS[call](SDE, params={"k": mg.PerPath(ks), "s": mg.PerPath(ss)}).xs
    for i in range(5):
        np.testing.assert_allclose(xs[i], CALLS[call](plain(ks[i], ss[i])).xs[i], atol=1e-12)


def test_tol_holds_however_the_values_of_paths_are_ordered():
    ss = np.repeat([0.01, 1.5], 1000)
    sol = mg.solve(SDE, [0, 1], params={"k": 1, "s": mg.PerPath(ss)}, rng=1)
    fine = mg.solve(SDE, [0, 1], params=sol.params, brownian=sol.brownian.refine(16))
    assert sol.xs.shape == (2000, 2, 2, 2) and oracles.error(sol.xs, fine.xs) < 1e-3


@pytest.mark.parametrize("shape", [(2,), (5, 2)])
def test_a_sampled_parameter_is_a_sampled_coefficient(shape):
    values = np.random.default_rng(0).uniform(size=shape)
    sol = CALLS["solve"](SDE, params={"k": 1, "s": mg.Sampled([0, 0.25], values)})
    same = mg.LinearSDE(drift=B, diffusion=mg.Sampled([0, 0.25], values[..., None, None] * A))
    np.testing.assert_allclose(sol.xs, CALLS["solve"](same).xs, atol=1e-12)


def test_a_parameter_enters_in_any_way_and_new_values_need_no_sympy(monkeypatch):
    sde = mg.LinearSDE(drift=sympy.exp(-k / s) * sympy.cos(s * mg.t) * sympy.eye(2))
    mg.solve(sde, [0, 1], params={"k": 1, "s": 1}, gradient="k")
    known = formulas._evaluator.cache_info().misses
    monkeypatch.setattr(sympy.Expr, "diff", None)
    sol = mg.solve(sde, [0, 1], params={"k": 0.3, "s": 40}, gradient="k", tol=1e-6)
    assert formulas._evaluator.cache_info().misses == known
    np.testing.assert_allclose(sol.xs[0, -1], np.exp(np.exp(-0.3 / 40) * np.sin(40) / 40) * np.eye(2), rtol=1e-6)


def test_a_complex_value_makes_a_complex_solution():
    sol = mg.solve(mg.LinearSDE(drift=k * sympy.eye(2)), [0, 1], params={"k": [1j, 2]})
    np.testing.assert_allclose(sol.xs[:, 0, -1, 0, 0], np.exp([1j, 2]))


def test_estimate_shows_f_one_point_at_a_time():
    def f(xs):
        assert xs.shape[1:] == (2, 2, 2)
        return last(xs)

    found = mg.estimate(SDE, [0, 1], f, params={"k": 1, "s": [0, 0.5, 1]}, n_paths=500, dt=0.25, rng=1)
    assert found.mean.shape == found.stderr.shape == (3, 2, 2)
    for j, value in enumerate([0, 0.5, 1]):
        one = mg.estimate(plain(1, value), [0, 1], f, n_paths=500, dt=0.25, rng=1)
        np.testing.assert_allclose([found.mean[j], found.stderr[j]], [one.mean, one.stderr], atol=1e-12)


def test_other_processes_give_the_same_numbers():
    starts = mg.PerPath(np.random.default_rng(0).normal(size=(3000, 2, 2)))
    keywords = {"params": {"k": [1, 2], "s": mg.PerPath(np.linspace(0, 1, 3000))}, "gradient": "k", "x0": starts}
    keywords |= {"dt": 0.125, "rng": 1, "n_paths": 3000}
    here, means = mg.solve(SDE, [0, 1], **keywords), mg.estimate(SDE, [0, 1], last, **keywords)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = mg.solve(SDE, [0, 1], executor=pool, **keywords)
        other_means = mg.estimate(SDE, [0, 1], last, executor=pool, **keywords)
    np.testing.assert_allclose([there.xs, there.gradients["k"]], [here.xs, here.gradients["k"]], rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(other_means.gradients["k"].mean, means.gradients["k"].mean)
