"""`tol` bounds the bias, and costs no absurd number of steps."""

import numpy as np
import pytest
import sympy
from lindblad import X, Z, densities, lowering, means
from oracles import random_matrices

import magnusgen as mg

pytestmark = pytest.mark.compiled

LOWER, A = lowering(2), lowering(20)
H, *JUMPS = random_matrices(3, 2, 3, complex)
SYSTEMS = {  # H, the measured operators, the observable, the end, and the most steps
    "qubit": (X, [LOWER], LOWER.T @ LOWER, 5, 40),
    "cavity": (0.1 * A.T @ A.T @ A @ A + 1j * (A.T - A), [A], A.T @ A, 10, 80),
    "paths that drift apart": (3 * (H + H.conj().T), [2 * jump for jump in JUMPS], Z, 20, 2000),
    "jumps under a strong measurement": (X, [3 * Z], Z, 3, 300),
    "a period in each of 16 and 32 steps": (32 * np.pi * Z, [0.7 * X], X + Z, 1, 400),
}


def bias(h, measured, observable, end, exact_h=None, n_paths=40_000, **keywords):
    """Less three standard errors, and the steps."""
    start = np.eye(len(observable))[0] + 0.5 * np.eye(len(observable))[1]
    result = mg.trajectories(h, measured, [0, end], state=start, observables=[observable], n_paths=n_paths, **keywords)
    exact = np.einsum("ij,tji", observable, means(h if exact_h is None else exact_h, measured, start, [0, end])).real
    last = result.expectations[:, -1, 0]
    return (abs(last.mean() - exact[-1]) - 3 * last.std() / np.sqrt(n_paths)) / abs(exact).max(), result.stats[
        "n_steps"
    ]


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_the_bias_is_within_tol(system):
    found, n_steps = bias(*system[:-1], tol=0.01, rng=1)
    assert found < 0.01
    assert n_steps <= system[-1]


def test_the_steps_grow_as_the_root_of_tol_and_do_not_depend_on_the_paths():
    def n_steps(**keywords):
        return mg.trajectories(X, [LOWER], [0, 5], state=[1, 0], **keywords).stats["n_steps"]

    assert n_steps() == n_steps(tol=1e-3, n_paths=99, rng=5)
    assert n_steps(tol=1e-5) == pytest.approx(10 * n_steps(), rel=0.2)


def test_a_long_span_and_many_saved_times_keep_the_step_and_the_bias():
    keywords = {"state": [1, 0], "observables": [Z], "tol": 0.01, "rng": 1}
    long = mg.trajectories(X, [LOWER], [0, 1e4], **keywords).stats["n_steps"]
    assert 15_000 < long < 50_000
    ts = np.linspace(0, 200, 20_001)
    assert mg.trajectories(X, [LOWER], ts, **keywords).stats["n_steps"] == 20_000
    last = mg.trajectories(X, [LOWER], [0, 200], n_paths=10_000, **keywords).expectations[:, -1]
    assert last.mean() == pytest.approx(1 / 9, abs=0.01 + 3 * last.std() / 100)


@pytest.mark.parametrize("shape", ["square", "bell"])
@pytest.mark.parametrize("is_formula", [False, True])
def test_a_short_pulse_is_found(shape, is_formula):
    since = mg.t - 61.23
    square = sympy.Piecewise((5 * sympy.pi / 2, abs(since) < 0.1), (0, True))
    pulse = square if shape == "square" else 5 * sympy.sqrt(sympy.pi) * sympy.exp(-100 * since**2)
    h = [[X, pulse if is_formula else sympy.lambdify(mg.t, pulse, "math")]]
    result = mg.trajectories(h, [0.01 * Z], [0, 100], state=[1, 0], observables=[Z], n_paths=8, rng=1)
    assert result.expectations[:, -1].mean() == pytest.approx(-1, abs=2e-3)
    assert result.stats["n_steps"] < 20_000


@pytest.mark.parametrize("observables", [None, [np.eye(12)]])
def test_tol_covers_the_record_and_the_likelihood_whatever_the_observables(observables):
    coherent = np.cumprod([1, *np.arange(1, 12) ** -0.5])
    keywords = {"state": coherent, "observables": observables, "n_paths": 10_000, "tol": 0.01, "rng": 1}
    result = mg.trajectories(0, [lowering(12)], [0, 10], **keywords)
    assert result.record[:, -1].mean() == pytest.approx(4 * (1 - np.exp(-5)), abs=0.04 + 0.1)  # tol, and 3 errors
    assert result.log_likelihood[:, -1].mean() == pytest.approx(2, abs=0.02 + 0.06)


def test_tol_covers_kept_states_beside_a_conserved_observable():
    z, a = np.kron(Z, np.eye(4)), np.kron(np.eye(2), lowering(4))
    h, start = z @ a.T @ a + (a + a.T) / 2, np.kron([1, 1], np.eye(4)[0])
    result = mg.trajectories(
        h, [a], [0, 5], state=start, observables=[z], keep_states=True, n_paths=4000, tol=0.01, rng=1
    )
    assert densities(result).mean(axis=0) == pytest.approx(means(h, [a], start, [0, 5]), abs=0.02)


def test_tol_covers_an_error_that_comes_and_goes_between_two_of_many_saved_times():
    pulse, ts = [[X, mg.Sampled([0, 0.41, 0.415], [0, 300, 0])]], np.linspace(0, 1, 201)
    result = mg.trajectories(pulse, [], ts, state=[1, 0], unmeasured=[30 * LOWER], observables=[Z])
    exact = np.trace(Z @ means(300 * X, [30 * LOWER], [1, 0], [0, 0.005])[1]).real
    assert result.expectations[0, 83, 0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("is_formula", [False, True])
def test_a_singular_drive_is_named(is_formula):
    factor = sympy.Piecewise((1 / sympy.sqrt(mg.t - 2), mg.t > 2), (0, True))
    h = [[X, factor if is_formula else sympy.lambdify(mg.t, factor, "math")]]
    with pytest.raises(ValueError, match="hamiltonian is singular at t = 2, "):
        mg.trajectories(h, [], [0, 3], state=[1, 0])


def test_an_observable_that_stays_zero_costs_no_steps():
    result = mg.trajectories(Z, [LOWER], [0, 5], state=[1, 0], observables=[X, LOWER.T @ LOWER], rng=1)
    assert result.stats["n_steps"] < 20
    assert not result.expectations.any()


def test_a_rate_past_the_limit_of_steps_is_refused_at_once():
    with pytest.raises(ValueError, match="act so fast .* past the limit"):
        mg.trajectories(X, [1e7 * Z], [0, 1], state=[1, 0])
