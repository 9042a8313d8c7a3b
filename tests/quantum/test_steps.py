"""`tol` bounds the bias, and costs no absurd number of steps."""

import numpy as np
import pytest
import sympy
from lindblad import X, Z, lowering, means
from oracles import random_matrices

import magnusgen as mg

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


def test_an_observable_that_stays_zero_costs_no_steps():
    result = mg.trajectories(Z, [LOWER], [0, 5], state=[1, 0], observables=[X, LOWER.T @ LOWER], rng=1)
    assert result.stats["n_steps"] < 20
    assert not result.expectations.any()


def test_a_rate_past_the_limit_of_steps_is_refused_at_once():
    with pytest.raises(ValueError, match="act so fast .* past the limit"):
        mg.trajectories(X, [1e7 * Z], [0, 1], state=[1, 0])
