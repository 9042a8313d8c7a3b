"""The emitted module, with NumPy and Numba alone. Most tests run its text as plain Python, which compiles nothing."""

import types
from functools import cache
from pathlib import Path

import numpy as np
import oracles
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from released.frozen import load
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.codegen import emit, standalone

ROOT = Path(__file__).parents[2]
TS = np.array([0, 0.25, 1])


@cache
def interpreted(order, **options):
    text = standalone.module(emit.describe(mg.derive(order, **options), None, None))
    module = types.ModuleType("interpreted")
    module.numba = types.SimpleNamespace(njit=lambda **flags: lambda function: function)
    exec(text.replace("import numba\n", ""), vars(module))
    return module


def stepped(module, drift, diffusion, noise, path=0):
    """The module's own steps along one path of `noise`, from the identity."""
    x, n_steps = np.eye(len(drift)), len(noise.t) - 1
    xi = noise.noise.source.gaussians(range(path, path + 1), range(n_steps), module.GAUSSIANS)[0]
    for k, h in enumerate(np.diff(noise.t)):
        x = module.step(x, module.brackets(drift, diffusion, h), xi[:, k])
    return x


@pytest.mark.parametrize("order, least_rate", [(1, 0.8), (2, 0.8), (3, 1.4), (4, 1.4)])
def test_steps_converge_to_the_flow_of_their_own_noise(order, least_rate):
    coarse = mg.Brownian([0, 1], n_paths=40, rng=1)
    fine = coarse.refine(4)
    exact = oracles.flow_on(fine, B, [A], [0, 1])[:, -1]

    def error(noise):
        return np.abs([stepped(interpreted(order), B, A[None], noise, path) for path in range(40)] - exact).mean()

    assert np.log2(error(coarse) / error(fine)) / 2 > least_rate


@pytest.mark.parametrize(
    "order, n_noises, calculus", [(4, 1, "ito"), (3, 1, "stratonovich"), (3, 2, "ito"), (2, 3, "ito"), (3, 4, "ito")]
)
def test_steps_are_those_of_solve(order, n_noises, calculus, monkeypatch):
    """With four noises the weights are a table."""
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "large")
    drift, *diffusion = np.random.default_rng(1).normal(0, 0.3, (n_noises + 1, 3, 3, 2)) @ [1, 1j]
    module = interpreted(order, n_noises=n_noises, calculus=calculus)
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion, calculus=calculus)
    noise = mg.solve(sde, TS, order=order, dt=1, rng=2).brownian
    expected = mg.solve(sde, TS, order=order, brownian=noise).xs
    np.testing.assert_allclose(stepped(module, drift, np.array(diffusion), noise), expected[0, -1], atol=1e-12)
    np.testing.assert_allclose(module.solve(sde, TS, brownian=noise).xs, expected, atol=1e-12)


@given(st.integers(1, 9), st.sampled_from([1, 2, 3, 10]), st.floats(-3, 1.5), st.booleans(), st.integers(0, 999))
def test_the_exponential_is_right_to_rounding(d, m, log_size, is_complex, seed):
    rng, module = np.random.default_rng(seed), interpreted(1)
    y, x = rng.normal(size=(d, d, 2)) @ [1, 1j * is_complex] * 10**log_size / d, rng.normal(size=(d, m))
    y = y if is_complex else y.real
    found = module.step(x, np.array([y, 0 * y]), np.zeros((1, module.GAUSSIANS)))
    assert np.linalg.norm(found - expm(y) @ x) <= 1e-13 * np.linalg.norm(expm(y)) * np.linalg.norm(x)


def test_simulate_has_the_mean_and_the_start_of_the_equation():
    xs = interpreted(2).simulate(B, A[None], np.array([[1], [2]]), TS, 600, 0.25, np.random.default_rng(3))
    assert xs.shape == (600, 3, 2, 1) and (xs[:, 0] == [[1], [2]]).all()
    misses = xs[:, 1:, :, 0].mean(axis=0) - [expm(t * B) @ [1, 2] for t in TS[1:]]
    assert (abs(misses) < 4 * xs[:, 1:, :, 0].std(axis=0) / 600**0.5).all()


@pytest.mark.parametrize("dt, n_steps", [(0.1, 3), (0.11, 3), (0.099, 4), (np.inf, 1)])
def test_simulate_takes_the_fewest_equal_steps_of_at_most_dt(dt, n_steps):
    module, x = interpreted(3), np.eye(2)
    xs = module.simulate(B, A[None], x, np.array([0.1, 0.4]), 1, dt, np.random.default_rng(4))
    for xi in np.random.default_rng(4).standard_normal((n_steps, 1, module.GAUSSIANS)):
        x = module.step(x, module.brackets(B, A[None], 0.3 / n_steps), xi)
    np.testing.assert_allclose(xs[0, 1], x, atol=1e-13)


def test_a_module_of_an_equation_in_time_or_without_noise_takes_constant_matrices():
    varying = mg.LinearSDE(drift=mg.t * sympy.Matrix(B), diffusion=mg.t * sympy.Matrix(A))
    noise = mg.Brownian(TS, n_paths=1, rng=6)
    found = stepped(interpreted(3, sde=varying), B, A[None], noise)
    np.testing.assert_allclose(found, stepped(interpreted(3), B, A[None], noise), atol=1e-13)
    ode = interpreted(2, sde=mg.LinearSDE(drift=B))
    xs = ode.simulate(B, np.empty((0, 2, 2)), np.eye(2), TS, 1, 0.5, np.random.default_rng())
    np.testing.assert_allclose(xs[0, -1], expm(B), atol=1e-14)


def test_it_runs_compiled_in_a_users_loop_where_neither_magnusgen_nor_scipy_can_be_imported(python):
    code = f"""
import sys
sys.modules.update(magnusgen=None, scipy=None, sympy=None, jinja2=None)
sys.path.insert(0, {str(ROOT / "generated")!r})
import magnus4, numba, numpy as np
from numba.core.runtime import rtsys

@numba.njit
def loop(x, terms, xi, scratch):
    for k in range(len(xi)):
        magnus4.step(x, terms, xi[k], scratch)

def allocations(n_steps):
    x, before = np.eye(2), rtsys.get_allocation_stats()
    loop(x, terms, xi[:n_steps], scratch)
    after = rtsys.get_allocation_stats()
    assert after.alloc - before.alloc == after.free - before.free
    return after.alloc - before.alloc, x

terms = magnus4.brackets(np.array({B.tolist()}), np.array([{A.tolist()}]), 0.01)
xi, scratch = np.random.default_rng(1).standard_normal((100, 1, 10)), magnus4.workspace(np.eye(2), terms)
(few, _), (many, x) = allocations(1), allocations(100)
print(many - few, *x.ravel())
"""
    more, *x = map(float, python(code, NUMBA_NRT_STATS=1).split())
    module, expected = interpreted(4), np.eye(2)
    for xi in np.random.default_rng(1).standard_normal((100, 1, 10)):
        expected = module.step(expected, module.brackets(B, A[None], 0.01), xi)
    assert more == 0 and x == pytest.approx(expected.ravel(), rel=1e-12)


@pytest.mark.thorough
def test_compiled_functions_take_complex_matrices_tables_and_any_layout(tmp_path):
    mg.derive(3, n_noises=4).emit(tmp_path, name="wide")
    module, rng = load(tmp_path / "wide.py"), np.random.default_rng
    for d in (2, 3, 4, 7):
        drift, diffusion = rng(d).normal(size=(d, d)).T * 1j, rng(d).normal(0, 0.3, (4, d, d))
        found, expected = (
            m.simulate(drift, diffusion, np.eye(d, dtype=int), TS, 2, 0.5, rng(1))
            for m in (module, interpreted(3, n_noises=4))
        )
        np.testing.assert_allclose(found, expected, atol=1e-12)
    with pytest.raises(ValueError, match="stack of matrices"):
        module.brackets(B, A, 0.1)
    with pytest.raises(ValueError, match="diffusion a stack"):
        module.simulate(B, A, np.eye(2), TS, 1, 0.5, rng(1))
    with pytest.raises(ValueError, match="xi must have the shape"):
        module.weights(np.zeros(module.GAUSSIANS))


ONE, XI, RNG = np.eye(2), np.zeros((1, 2)), np.random.default_rng(0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m, terms: m.brackets(B, A, 0.1), r"A\[None\]"),
        (lambda m, terms: m.brackets(B, np.array([A, A]), 0.1), r"diffusion \(1, d, d\)"),
        (lambda m, terms: m.brackets(B, A[None], -0.1), "h must not be negative"),
        (lambda m, terms: m.weights(np.zeros((1, 1))), r"shape \(1, 2\)"),
        (lambda m, terms: m.step(np.ones(2), terms, XI), r"v\[:, None\]"),
        (lambda m, terms: m.step(np.eye(3), terms, XI), "as many rows as x"),
        (lambda m, terms: m.step(ONE, terms, XI, m.workspace(np.ones((2, 5)), terms)), "scratch must be"),
        (lambda m, terms: m.step(ONE.astype(int), terms, XI, m.workspace(ONE, terms)), "integers"),
        (lambda m, terms: m.simulate(B, A[None], np.eye(3), TS, 1, 0.1, RNG), "as many rows as drift"),
        (lambda m, terms: m.simulate(B, A[None], ONE, TS[::-1], 1, 0.1, RNG), "increase"),
        (lambda m, terms: m.simulate(B, A[None], ONE, TS, 1, 0.0, RNG), "dt must be positive"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call(interpreted(2), interpreted(2).brackets(B, A[None], 0.1))
