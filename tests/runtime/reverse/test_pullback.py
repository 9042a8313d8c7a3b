"""`Solution.pullback`, against differences of plain solves, forward mode and closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from pulses import (
    GATE,
    OSCILLATOR,
    PULSE,
    SAMPLES,
    STIFF,
    TS,
    VALUES,
    assert_pulls_back,
    by_differences,
    chain,
    cotangent,
    k,
    s,
    u,
)  # fmt: skip

import magnusgen as mg

RUN = {"n_paths": 3, "rng": 1, "dt": 0.125}


@pytest.mark.parametrize(
    ("sde", "x0", "scheme"),
    [
        (GATE, [1, 0], "series"), (GATE, None, "product"), (OSCILLATOR, [1, 0.5], "series"),
        (OSCILLATOR, [1, 0.5], "product"), (STIFF, [1, 1], "exact"), (STIFF, [1, 1], "product"),
    ],
)  # fmt: skip
def test_it_is_the_derivative_of_the_steps_that_were_taken(sde, x0, scheme):
    assert_pulls_back(mg.solve(sde, TS, x0=x0, params=VALUES, scheme=scheme, **RUN))


@pytest.mark.thorough
@pytest.mark.parametrize(("scheme", "rate", "pulse"), [("product", 300, PULSE), ("series", 2, PULSE), ("series", 2, 1)])
def test_it_serves_sparse_equations(scheme, rate, pulse):
    sol = mg.solve(chain(30, rate), TS, x0=np.ones(30), params=VALUES | {"u": pulse}, scheme=scheme, **RUN)
    assert_pulls_back(sol, ["u", "k", "s"], tol=2e-6)


@settings(max_examples=8)
@given(st.floats(-2, 2), st.sampled_from([0, 0.5]), st.sampled_from([1, 2, 3]))
def test_it_agrees_with_forward_mode_to_rounding(rate, drive, order):
    params = {"u": drive, "k": rate, "s": 0.4}  # with no drive, all commutators vanish and their derivatives do not
    sol = mg.solve(GATE, TS, x0=[0.6, 0.8], params=params, gradient=list(params), order=order, **RUN)
    found = sol.pullback(c := cotangent(sol))
    for name in params:
        assert found[name] == pytest.approx(np.vdot(c, sol.gradients[name]).real, abs=1e-12)


def test_a_long_step_is_doubled_back():
    sol = mg.solve(mg.LinearSDE(drift=[[-k - 1, k], [k, -k]]), [0, 1], x0=[1, 0], params={"k": 1e3}, order=2, dt=1)
    assert sol.stats["n_steps"] == 1
    assert_pulls_back(sol, ["x0"])
    assert sol.pullback(c := cotangent(sol))["k"] == pytest.approx(by_differences(sol, c, "k", step=0.1), rel=1e-4)


def test_each_derivative_has_the_shape_of_its_value():
    params = {"u": PULSE, "k": [[1.0], [2.0]], "s": [0.1, 0.2, 0.3]}
    assert_pulls_back(
        mg.solve(GATE, TS, x0=mg.PerPath([[1, 0], [0, 1], [1, 1j]]), params=params, **RUN), ["k", "s", "x0"]
    )


def test_a_complex_parameter_has_a_complex_derivative():
    sde = mg.LinearSDE(
        drift=-sympy.I * sympy.Matrix([[0, u], [sympy.conjugate(u), abs(k)]]), diffusion=np.diag([0, 0.3])
    )
    params = {"u": mg.Sampled([0, 0.5], [1 + 1j, 0.3j]), "k": 0.5 - 1j}
    assert_pulls_back(mg.solve(sde, TS, x0=[1, 0], params=params, **RUN))


def test_an_equation_without_parameters_has_a_derivative_in_x0():
    assert_pulls_back(mg.solve(mg.LinearSDE(drift=lambda t: [[0, t], [-1, 0]], diffusion=np.eye(2) / 2), TS, **RUN))


def test_equal_samples_each_get_their_share_of_a_step():
    sde, params = mg.LinearSDE(drift=u, diffusion=0.3), {"u": mg.Sampled([0, 0.25, 0.4, 2], np.zeros(4))}
    sol = mg.solve(sde, [0, 1], x0=1, params=params, n_paths=4, rng=1)
    assert sol.stats["n_steps"] == 1
    found = sol.pullback([[0, 1]] * 4)["u"]
    np.testing.assert_allclose(found, np.array([0.25, 0.15, 0.6, 0]) * sol.xs[:, 1].sum(), rtol=1e-12)


def test_the_variance_that_an_exact_step_adds_has_a_derivative():
    sde = mg.LinearSDE(drift=-500 * k, diffusion_offset=s)
    sol = mg.solve(
        sde,
        TS,
        x0=[1],
        params={"k": 1.2, "s": 0.4},
        scheme="exact",
        order=2,
        brownian=mg.Brownian([0, 0.5, 1], n_paths=3, rng=1),
    )
    assert_pulls_back(sol)


def test_a_saved_solution_and_an_executor_give_the_same(tmp_path):
    sol = mg.solve(GATE, TS, x0=[1, 0], params=VALUES, n_paths=70, rng=1, tol=1e-3)
    sol.save(tmp_path / "sol.npz")
    with ThreadPoolExecutor(2) as pool:
        found = mg.load(tmp_path / "sol.npz").pullback(c := cotangent(sol), gradient=[u], executor=pool)
    assert set(found) == {"u", "x0"}
    np.testing.assert_allclose(found["u"], sol.pullback(c)["u"], rtol=1e-12)


def test_changed_paths_are_warned_of():
    sol = mg.solve(GATE, TS, x0=[1, 0], params=VALUES, **RUN)
    sol.xs[:] *= 2
    with pytest.warns(RuntimeWarning, match="taken again"):
        sol.pullback(cotangent(sol))


def test_what_has_no_pullback_is_refused_by_name():
    sol = mg.solve(GATE, TS, x0=[1, 0], params=VALUES, **RUN)
    with pytest.raises(ValueError, match=r"shape of xs, which is \(3, 3, 2\), got shape \(3, 2\)"):
        sol.pullback(np.ones((3, 2)))
    with pytest.raises(ValueError, match="reverse mode cannot be combined with normalize=True"):
        mg.solve(GATE, TS, x0=[1, 0], params=VALUES, normalize=True, **RUN).pullback(sol.xs)
    with pytest.raises(ValueError, match="reverse mode cannot be combined with expand"):
        mg.expand(mg.LinearSDE(drift=1), TS, order=1).pullback(1)
    edge = mg.LinearSDE(drift=s * sympy.Heaviside(k - mg.t))
    with pytest.raises(ValueError, match="cannot name k, which moves a jump"):
        mg.solve(edge, SAMPLES, x0=1, params={"k": 0.5, "s": 1}, dt=0.25).pullback(np.ones((1, 4)))


@pytest.mark.parametrize("scheme", ["series", "product"])
@pytest.mark.parametrize("own", [mg.PerPath([1, 1, 2]), mg.Sampled([0, 0.5], [[1, 2], [3, 4], [5, 6]])])
def test_values_for_each_path_have_derivatives_for_each_path(scheme, own):
    assert_pulls_back(mg.solve(GATE, TS, x0=[1, 0], params=VALUES | {"k": own}, scheme=scheme, **RUN), ["s", "k"])


def test_formulas_in_the_noise_have_their_derivatives():
    wave = sympy.sin(k * mg.W(mg.t))
    sde = mg.LinearSDE(drift=[[0, u], [-wave, 0]], diffusion=[[s * wave, 0], [0, 0.3]], drift_offset=[s, 0])
    assert_pulls_back(mg.solve(sde, TS, x0=[1, 0], params=VALUES, **RUN), ["u", "k", "s"])


@pytest.mark.parametrize("detuning", [k, k**2])
def test_a_pulse_beside_coloured_noise_has_its_derivative(detuning):
    sde = mg.LinearSDE(drift=GATE.drift.subs(k, detuning + s * k), diffusion=np.diag([0, 0.3]))
    sol = mg.solve(sde, TS, x0=[1, 0], params=VALUES | {"k": mg.OU(0.5, 0.3, mean=1)}, **RUN)
    found = sol.pullback(c := cotangent(sol))
    assert set(found) == {"u", "s", "x0"}
    for name in "us":
        np.testing.assert_allclose(found[name], by_differences(sol, c, name), atol=1e-7)
