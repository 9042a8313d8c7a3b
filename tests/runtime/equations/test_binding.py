"""Formulas on which SymPy or double precision would mislead."""

import numpy as np
import pytest
import sympy
from scipy.integrate import quad
from sympy import Abs, exp, sin

import magnusgen as mg

t = mg.t
w, s, n, N = sympy.symbols("w s n N")


def end(drift, ts=(0, 1), **options):
    return mg.solve(mg.LinearSDE(drift=drift), ts, x0=1, **options).xs[..., 0, -1]


def slope(drift, value, ts=(0, 1), **options):
    return mg.solve(mg.LinearSDE(drift=drift), ts, x0=1, params={"w": value}, gradient="w", **options).gradients["w"][
        ..., 0, -1
    ]


def test_the_derivative_at_and_near_a_special_case_is_that_of_the_general_one():
    drift = sympy.integrate(sin(w * s), (s, 0, 1))
    np.testing.assert_allclose(slope(drift, [0, 1e-16, -1e-9]), 0.5, rtol=1e-8)
    assert end(drift, params={"w": 1e-8}) - 1 == pytest.approx(5e-9, rel=1e-6)


def test_a_removable_singularity_has_its_limit_and_a_pole_is_refused():
    assert end(sin(w * t) / w, params={"w": 0}) == pytest.approx(np.exp(0.5))
    with pytest.raises(ValueError, match="must be finite"):
        end(1 / w**2, params={"w": 0})


@pytest.mark.parametrize(
    "drift", [sin(w * t) / Abs(sin(w * t)), sympy.atan(sympy.tan(w * t)), sympy.atan(1 / (w * t - 2))]
)
def test_a_hidden_jump_that_the_parameter_moves_is_refused(drift):
    with pytest.raises(ValueError, match="moves a jump"):
        slope(drift, 5, dt=0.1)


def test_a_kink_that_it_moves_and_a_jump_that_it_does_not_are_differentiated():
    drift = sympy.sqrt(1 + Abs(t - w)) + w * sympy.Heaviside(t - 0.5)
    exact = np.exp(2 / 3 * (1.3**1.5 + 1.7**1.5 - 2) + 0.15) * (1.3**0.5 - 1.7**0.5 + 0.5)
    assert slope(drift, 0.3) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("fact", "value"), [("positive", -1), ("negative", [-1, 2]), ("real", 1j), ("integer", mg.PerPath([1, 0.5]))]
)
def test_a_value_that_breaks_the_assumption_of_its_symbol_gets_a_warning(fact, value):
    with pytest.warns(RuntimeWarning, match="its symbol assumes"):
        end(-Abs(sympy.Symbol("k", **{fact: True})), params={"k": value})


@pytest.mark.parametrize("drift", [exp(-0.5 * (t - 2024)), exp(0.5 * (t - 2025)), exp(-(t - 2024.0) / 2)])
def test_an_exponential_in_calendar_years_is_finite(drift):
    assert end(drift, [2024, 2025]) == pytest.approx(np.exp(2 - 2 * np.exp(-0.5)), rel=1e-6)


@pytest.mark.parametrize("steepness", [200, 200.0, 3000])
def test_a_steep_logistic_edge_has_a_gradient(steepness):
    assert slope(1 / (1 + exp(-steepness * (t - w))), 4, [0, 5]) == pytest.approx(-np.e, rel=1e-3)


def test_the_length_of_a_sum_may_be_a_parameter():
    drift = sympy.Sum(sin(n * t) / n + sin(n * t) ** 2, (n, 1, N))
    one = np.exp(quad(lambda t: np.sin(t) + np.sin(t) ** 2, 0, 1)[0])
    np.testing.assert_allclose(end(drift, params={"N": [1, 4]}), [one, 19.432], rtol=1e-3)
    assert slope(sympy.Sum(sin(n * w), (n, 1, 2)), 0) == pytest.approx(3)
    for value in (2.5, mg.PerPath([1, 2])):
        with pytest.raises(ValueError, match="whole number"):
            end(drift, params={"N": value})


def test_an_ito_integral_in_a_coefficient_is_refused_with_what_to_use():
    with pytest.raises(ValueError, match="stochastic integral.*mg.Sampled"):
        mg.LinearSDE(drift=mg.ItoIntegral(s, (s, 0, t)))
