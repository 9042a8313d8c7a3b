"""The kernel of reverse mode, against its twin in NumPy."""

import numpy as np
import pytest
import sympy
from pulses import GATE, OSCILLATOR, PULSE, TS, VALUES, cotangent, u

import magnusgen as mg


def both_ways(monkeypatch, call):
    for setting in ("never", "always"):
        monkeypatch.setenv("MAGNUSGEN_COMPILE", setting)
        yield call()


@pytest.mark.thorough
@pytest.mark.parametrize(("sde", "dtype", "tol"), [(GATE, None, 1e-11), (OSCILLATOR, np.float32, 1e-3)])
@pytest.mark.parametrize(
    ("scheme", "changes"),
    [("series", {}), ("product", {}), ("series", {"u": 0.7}), ("series", {"u": 0, "k": 70, "s": 0.01})],
)
def test_it_gives_what_numpy_gives(monkeypatch, sde, dtype, tol, scheme, changes):
    options = {"x0": [1, 0.5], "params": VALUES | changes, "scheme": scheme, "dtype": dtype, "rng": 1, "dt": 0.125}

    def call():
        sol = mg.solve(sde, TS, n_paths=37, **options)
        return np.hstack(list(sol.pullback(np.cos(np.arange(sol.xs.size)).reshape(sol.xs.shape)).values()))

    expected, found = both_ways(monkeypatch, call)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol * abs(expected).max())


@pytest.mark.thorough
def test_it_takes_several_outputs_and_given_noise(monkeypatch):
    options = {"x0": [1, 0.5], "params": VALUES, "gradient": ["u"], "sampling": "sobol", "rng": 1, "dt": 0.125}
    expected, found = both_ways(monkeypatch, lambda: mg.estimate(GATE, TS, n_paths=64, **options).gradients["u"])
    np.testing.assert_allclose([found.mean, found.stderr], [expected.mean, expected.stderr], atol=1e-8)


@pytest.mark.thorough
def test_it_serves_six_levels(monkeypatch):
    lower = sympy.Matrix(np.diag(np.sqrt(np.arange(1, 6)), 1))
    sde = mg.LinearSDE(drift=-sympy.I * (u * (lower + lower.T) + (lower.T * lower) ** 2 / 4), diffusion=np.eye(6, k=1))
    sol = mg.solve(sde, TS, x0=np.ones(6), params={u: PULSE}, n_paths=9, rng=1, dt=0.125)
    expected, found = both_ways(monkeypatch, lambda: np.hstack(list(sol.pullback(cotangent(sol)).values())))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * abs(expected).max())
