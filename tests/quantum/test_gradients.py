"""The gradient of a filter's log-likelihood."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy
from lindblad import X, Z, arrays, lowering
from oracles import brownian_values

import magnusgen as mg

RABI, RATE, ETA = sympy.symbols("rabi rate eta")
LOWER, (T, W) = lowering(2), brownian_values(2, 10)
JUMP = sympy.sqrt(RATE) * sympy.Matrix(LOWER + 0.3j * Z)
CLICKS = [0, 0, 1], 0, [0.31, 0.8, 0.55]
KINDS = {
    "ket": {"measured": [JUMP], "record": (T, W)},
    "efficiency": {"measured": [JUMP], "efficiency": ETA, "heterodyne": True, "record": brownian_values(2, 10, 2)},
    "drive": {"hamiltonian": [Z, [X, sympy.cos(RABI * mg.t)]], "measured": [Z], "unmeasured": [JUMP], "record": (T, W)},
    "clicks": {"counted": [JUMP], "clicks": CLICKS},
    "both": {"measured": [Z], "efficiency": [ETA**2], "counted": [JUMP], "clicks": CLICKS, "record": (T, W)},
}


def run(params, **keywords):
    given = {"hamiltonian": [X / 2, RABI], "ts": T[::5], "state": [1, 1], "n_paths": 2, "dt": 0.1, "observables": [Z]}
    return mg.trajectories(**given | {"keep_states": True} | keywords, params=params)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_gradient_is_that_of_the_plain_call(kind):
    params = {"rabi": 3.0, "rate": 0.7} | ({"eta": 0.6} if "efficiency" in kind else {})
    result = run(params, gradient=list(params), **kind)
    for found, expected in zip(arrays(result), arrays(run(params, **kind))):
        assert found == pytest.approx(expected, abs=1e-12)
    for name, value in params.items():
        below, above = run(params | {name: [value - 1e-5, value + 1e-5]}, **kind).log_likelihood
        assert result.log_likelihood_gradients[name] == pytest.approx((above - below) / 2e-5, abs=1e-7)


def test_the_gradient_in_an_efficiency_has_its_closed_form_up_to_1():
    shares, y = np.linspace(0.1, 1, 10), W[:, -1, 0]
    result = run({"eta": shares}, hamiltonian=None, measured=[Z], efficiency=ETA, record=(T, W), gradient=ETA)
    roots = np.sqrt(shares)[:, None]  # the likelihood is cosh(2 √η Y) exp(−2 η t)
    assert result.log_likelihood_gradients["eta"][..., -1] == pytest.approx(np.tanh(2 * roots * y) * y / roots - 2)


def test_a_gradient_keeps_its_digits_in_any_units():
    keywords = {"hamiltonian": None, "counted": [[LOWER, sympy.sqrt(RATE)]], "clicks": (0, 0, [2e-9]), "dt": None}
    result = run({"rate": 3e8}, ts=[0, 1e-8], state=[0, 1], n_paths=1, gradient="rate", **keywords)
    assert result.log_likelihood_gradients["rate"][0, -1] == pytest.approx(1 / 3e8 - 2e-9, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "gradient cannot be combined with simulated trajectories"),
        ({"record": (T, W)}, "gradient needs an efficiency above 0"),
    ],
)
def test_a_gradient_that_has_no_value_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        run({"rabi": 1, "eta": 0}, measured=[Z], efficiency=ETA, gradient="eta", **keywords)


def test_the_example_finds_a_rabi_frequency_and_an_efficiency(monkeypatch):
    example, t = runpy.run_path(str(Path(__file__).parents[2] / "examples/fit_records.py")), np.linspace(0, 2, 26)
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")
    y = mg.trajectories(**example["MODEL"], ts=t, params=example["TRUTH"], n_paths=300, dt=1, rng=1).record
    values, errors = example["fit"](t, y, [4.5, 0.9])
    assert (abs(values - [5, 0.6]) < 3 * errors).all() and (errors < 0.15).all()
