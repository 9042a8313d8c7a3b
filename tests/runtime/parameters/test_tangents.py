from functools import partial

import numpy as np
import oracles
import pytest
import scipy.sparse
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

k, s = sympy.symbols("k s")
t, W = mg.t, mg.W(mg.t)
MA, MB = sympy.Matrix(A), sympy.Matrix(B)
SDE = mg.LinearSDE(drift=k * MB, diffusion=s * MA)
NOISE = mg.Brownian(np.linspace(0, 1, 9), n_paths=5, rng=1)
CALLS = {
    "solve": partial(mg.solve, ts=[0, 0.5, 1], brownian=NOISE, order=3),
    "expand": partial(mg.expand, ts=[0, 0.5, 1], brownian=NOISE, order=3),
}
EQUATIONS = {
    "constant": {"drift": sympy.exp(-k / s) * MB, "diffusion": k * MA + MB},
    "in time": {"drift": sympy.cos(k * t) * MB, "diffusion": s * MA},
    "in the noise": {"drift": MB, "diffusion": sympy.sin(k * W + s) * MA},
    "beside a function": {"drift": lambda time: time * B, "diffusion": k * s * MA, "calculus": "stratonovich"},
    "beside samples": {"drift": mg.Sampled([0, 0.25], [A, B]), "diffusion": sympy.Abs(k - 3 * s) * MA},
    "beside a sparse matrix": {"drift": scipy.sparse.csr_array(B), "diffusion": k * s * MA},
    "complex": {"drift": sympy.I * k * MB, "diffusion": s * MA},
    "in offsets": {"drift": k * MB, "drift_offset": [k**2, s * t], "diffusion_offset": [1, k]},
    "a ramp": {"drift": s * (t - k) * sympy.Heaviside(t - k) * MB, "diffusion": A},
}


def differences(call, sde, params, name, h=1e-5, **keywords):
    low, high = (call(sde, params=params | {name: params[name] + shift}, **keywords).xs for shift in (-h, h))
    return (high - low) / (2 * h)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", EQUATIONS)
def test_a_gradient_is_the_limit_of_differences_on_the_same_noise(kind, call):
    sde, params = mg.LinearSDE(**EQUATIONS[kind]), {"k": 0.7, "s": 0.4}
    x0 = [1, 2] if "drift_offset" in EQUATIONS[kind] else None
    sol = CALLS[call](sde, params=params, gradient=[k], x0=x0)
    np.testing.assert_allclose(sol.xs, CALLS[call](sde, params=params, x0=x0).xs, atol=1e-12)
    np.testing.assert_allclose(sol.gradients["k"], differences(CALLS[call], sde, params, "k", x0=x0), atol=1e-8)


@given(st.sampled_from([0, 1e-20, -0.3, 1, 5]), st.sampled_from([0, 1e-9, 0.5, -2]))
def test_gradients_solve_the_block_equation(a, b):
    sol, zero = CALLS["solve"](SDE, params={"k": a, "s": b}, gradient=["s", "k"]), 0 * A
    for name, slopes in {"k": (B, zero), "s": (zero, A)}.items():
        drift, diffusion = (np.block([[m, zero], [slope, m]]) for m, slope in zip((a * B, b * A), slopes))
        expected = CALLS["solve"](mg.LinearSDE(drift=drift, diffusion=diffusion), x0=np.eye(4, 2)).xs[..., 2:, :]
        np.testing.assert_allclose(sol.gradients[name], expected, atol=1e-12 * abs(expected).max() + 1e-300)


@pytest.mark.parametrize("dtype, rtol", [("float64", 1e-12), ("float32", 1e-4)])
def test_geometric_motion_has_its_closed_form_at_each_point_of_a_sweep(dtype, rtol):
    sde, ss = mg.LinearSDE(drift=k * sympy.eye(2), diffusion=s * sympy.eye(2)), np.array([0, 0.2, 1.5])
    sol = mg.solve(sde, [0, 2], params={"k": 1e-9, "s": ss}, gradient=sde.parameters, n_paths=9, rng=1, dtype=dtype)
    w = sol.brownian.values()[:, -1, 0]
    x = np.exp(2e-9 - ss[:, None] ** 2 + ss[:, None] * w)
    assert sol.gradients["k"].shape == sol.xs.shape and sol.gradients["k"].dtype == dtype
    np.testing.assert_allclose(sol.gradients["k"][..., -1, 0, 0], 2 * x, rtol=rtol)
    np.testing.assert_allclose(sol.gradients["s"][..., -1, 0, 0], (w - 2 * ss[:, None]) * x, rtol=rtol)


def test_tol_holds_for_each_gradient():
    sol, zero = mg.solve(SDE, [0, 1], params={"k": 1, "s": 1}, gradient=["k", "s"], n_paths=200, rng=1), 0 * A
    for name, slopes in {"k": (B, zero), "s": (zero, A)}.items():
        drift, diffusion = (np.block([[m, zero], [slope, m]]) for m, slope in zip((B, A), slopes))
        exact = oracles.flow_on(sol.brownian, drift, [diffusion], n_steps=4096)[:, 1:, 2:, :2]
        assert oracles.error(sol.gradients[name][:, 1:], exact) < 1.2e-3


def test_a_gradient_that_is_zero_but_for_rounding_needs_no_more_steps():
    blind = sympy.Matrix([[0.1, -0.3], [0.2, -0.6]])  # to (3, 1)
    sde = mg.LinearSDE(drift=k * blind + sympy.cos(t) * sympy.eye(2), diffusion=sympy.eye(2))
    sol = mg.solve(sde, [0, 1], x0=[3, 1], params={"k": 1}, gradient="k", n_paths=3)
    assert sol.stats["n_steps"] < 20 and abs(sol.gradients["k"]).max() < 1e-13


def test_a_sparse_equation_has_gradients():
    x, n = sympy.Symbol("x"), 16
    u = sympy.Function("u")(x)
    sde = mg.discretize(u, drift=k * u.diff(x, 2), diffusion=s * u, grid={x: (0, 1, n)})
    x0, rate = np.sin(np.pi * sde.points[0]), (2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2
    sol = mg.solve(sde, [0, 1], x0=x0, params={"k": [0.01, 0.1], "s": 0.5}, gradient="k", n_paths=3, rng=1)
    np.testing.assert_allclose(sol.gradients["k"][:, :, -1], -rate * sol.xs[:, :, -1], rtol=1e-3)


def test_a_parameter_that_moves_a_jump_is_refused():
    sde = mg.LinearSDE(drift=sympy.Piecewise((s, t < k), (0, True)))
    with pytest.raises(ValueError, match="gradient cannot name k, which moves a jump of drift"):
        mg.solve(sde, [0, 1], params={"k": 0.5, "s": 1}, gradient="k")
