"""Drives and pulses: the default call must find them, whatever their place in the span."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

import magnusgen as mg
from magnusgen.runtime.equations.features import find_features
from magnusgen.runtime.equations.model import Model

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
t = mg.t


def turned(rate, ts, **keywords):
    """The angle by which Ω(t), a formula or a function, turns a qubit about X."""
    drift = (lambda s: -0.5j * rate(s) * X) if not isinstance(rate, sympy.Basic) else sympy.Matrix(-0.5j * X) * rate
    x = mg.solve(mg.LinearSDE(drift=drift), ts, x0=[1, 0], **keywords).xs[0, -1]
    return 2 * np.arctan2(-x[1].imag, x[0].real)


@pytest.mark.parametrize("kind, n_times", [("formula", 2), ("function", 3001)])
@pytest.mark.thorough
def test_a_drive_with_thousands_of_periods_is_followed(kind, n_times):
    w, r, ts = 2 * np.pi * 5, 2 * np.pi * 0.02, np.linspace(0, 300, n_times)

    def drift(s, m=math, matrix=np.array):
        cos, sin = r / 2 * m.cos(w * s), r / 2 * m.sin(w * s)
        return matrix([[-0.5j * w, -1j * cos - sin], [-1j * cos + sin, 0.5j * w]])

    xs = mg.solve(mg.LinearSDE(drift=drift if kind == "function" else drift(t, sympy, sympy.Matrix)), ts, x0=[1, 0]).xs
    exact = [np.exp(-0.5j * w * ts) * np.cos(r * ts / 2), -1j * np.exp(0.5j * w * ts) * np.sin(r * ts / 2)]
    assert np.linalg.norm(xs[0].T - exact, axis=0).max() < 1e-3


@pytest.mark.parametrize("end, first", [(10_000, 1000), (9000, 2000)])
@pytest.mark.parametrize("kind", ["piecewise", "heaviside", "function"])
def test_two_short_pulses_flip_a_qubit(kind, end, first):
    def is_on(s):
        return ((s >= first) & (s < first + 20)) | ((s >= first + 5000) & (s < first + 5020))

    steps = sum(sign * sympy.Heaviside(t - first - at) for sign, at in [(1, 0), (-1, 20), (1, 5000), (-1, 5020)])
    rate = {"piecewise": sympy.Piecewise((sympy.pi / 40, is_on(t)), (0, True)), "heaviside": steps * sympy.pi / 40}
    assert abs(turned(rate.get(kind, lambda s: np.pi / 40 * is_on(s)), [0, end])) == pytest.approx(np.pi, abs=1e-6)


@settings(max_examples=12)
@given(st.floats(0.002, 0.997), st.sampled_from(["square", "bell", "arch"]))
def test_a_function_hides_no_pulse_of_a_thousandth_of_the_span(at, shape):
    width = 1e-3

    def rate(s):
        u = (s - at) / width
        bell = 6 / np.sqrt(np.pi) * np.exp(-36 * (u - 0.5) ** 2)
        return {"square": 0 <= u < 1, "bell": bell, "arch": (0 <= u < 1) * 2 * np.sin(np.pi * u) ** 2}[shape] / width

    assert turned(rate, [0, 1]) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    "rate, area",
    [
        (1e7 * sympy.exp(-(((t - 0.3137) * 1e7) ** 2)), np.sqrt(np.pi)),
        (sympy.Piecewise((1e8, abs(t - 0.77) < 1e-8), (0, True)), 2),
        (sympy.Piecewise((1e6, (t - 0.123) ** 2 < 1e-12), (0, True)), 2),
        (sympy.Piecewise((1e4, sympy.Mod(t + 0.005, 0.01) < 1e-6), (0, True)), 1),
        (1e5 / sympy.cosh((t - 0.6) * 1e5) ** 2, 2),
        (1e12 * sympy.Max(0, 1e-6 - abs(t - 0.4)), 1),
        (30 * sympy.exp(-((30 * t - 1) ** 2)), np.sqrt(np.pi) * (1 + erf(1)) / 2),
    ],
    ids=["bell", "abs", "square", "train", "sech", "tent", "wide"],
)
def test_a_formula_hides_no_pulse_at_all(rate, area):
    assert turned(rate, [0, 1], tol=1e-5) == pytest.approx(area, abs=2e-5)


def test_a_faint_fast_ripple_on_a_slow_drive_is_followed_to_resonance():
    w, r, end = 4000.0, 0.05, 1.0

    def drift(s):
        return -0.5j * ((w + 0 * s) * Z + r * (X * np.cos(w * s) + Y * np.sin(w * s))) + 30j * np.sin(s) * np.eye(2)

    x = mg.solve(mg.LinearSDE(drift=drift), [0, end], x0=[1, 0], tol=1e-4).xs[0, -1]
    assert abs(x[1]) == pytest.approx(np.sin(r * end / 2), abs=1e-4)


def test_a_sweep_lands_on_the_jumps_of_every_point():
    k, ends = sympy.Symbol("k"), np.array([0.21, 0.5003, 0.9])
    sol = mg.solve(mg.LinearSDE(drift=sympy.Heaviside(k - t)), [0, 1], params={"k": ends}, tol=1e-9)
    np.testing.assert_allclose(sol.xs[:, 0, -1, 0, 0], np.exp(ends), rtol=1e-9)


@pytest.mark.parametrize("w", [2, 3.3, 5, 7, 10])
def test_an_inflection_of_a_smooth_drive_is_not_taken_for_a_ripple(w):
    for rate in (t * sympy.sin(w * t), sympy.cos(w * t), sympy.sin(w * t) ** 2 + sympy.cos(t), 1 / (1 + w * t**2)):
        assert find_features(Model(mg.LinearSDE(drift=rate), 0.0, 1).evaluator, 0, 2, 1e-6).steps.min() > 0.1


@pytest.mark.parametrize("n_paths", [5, 30])
@pytest.mark.parametrize("shape", ["bell", "square"])
@pytest.mark.thorough
def test_each_path_may_have_its_pulse_at_its_own_time(shape, n_paths):
    k = sympy.Symbol("k")
    rate = sympy.exp(-((t - k) ** 2)) / sympy.sqrt(sympy.pi)
    rate = rate if shape == "bell" else sympy.Heaviside(t - k) - sympy.Heaviside(t - k - 1)
    params = {k: mg.PerPath(np.linspace(13, 170, n_paths))}
    xs = mg.solve(mg.LinearSDE(drift=rate), [0, 200], x0=1, params=params, tol=0.03).xs
    assert abs(xs[:, 1] / np.e - 1).mean() < 0.03
