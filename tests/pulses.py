"""Equations with parameters for the tests of reverse mode, and derivatives by differences of plain solves."""

import numpy as np
import sympy
from scipy import sparse

import magnusgen as mg

u, v, k, s = sympy.symbols("u v k s")
SAMPLES = np.array([0, 0.25, 0.5, 0.75])
PULSE = mg.Sampled(SAMPLES, [0.9, -0.4, 1.3, 0.2])
TS = [0, 0.5, 1]

GATE = mg.LinearSDE(
    drift=-sympy.I * sympy.Matrix([[0, u], [u, k]]),
    diffusion=-sympy.I * sympy.Matrix([[0, 0], [0, s]]),
    calculus="stratonovich",
)
OSCILLATOR = mg.LinearSDE(
    drift=[[0, 1], [-k * (1 + mg.t), -(u**2)]],
    diffusion=[[[0, 0], [s * u, 0]], [[0.2, 0], [0, s]]],
    drift_offset=[0, sympy.sin(u)],
    diffusion_offset=[[0, s], [0.1, 0]],
    correlation=[[1, 0.3], [0.3, 1]],
)
STIFF = mg.LinearSDE(drift=[[-400 * k, 300 * u], [1, -u]], diffusion=[[0.2, 0], [s, 0.3]])
VALUES = {"u": PULSE, "k": 1.2, "s": 0.4}


def chain(n, rate=100):
    """A sparse and stiff chain with a source in its first site."""
    second = sympy.SparseMatrix(n, n, dict(sparse.diags([1, -2, 1], [-1, 0, 1], (n, n), dtype=int).todok().items()))
    corner = sympy.SparseMatrix(n, n, {(0, 1): s, (2, 2): s, (3, 3): 0.3})
    return mg.LinearSDE(drift=rate * k * second + u * corner, diffusion=corner, drift_offset=[u] + [0] * (n - 1))


def cotangent(sol, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=sol.xs.shape) + 1j * rng.normal(size=sol.xs.shape)


def by_differences(sol, c, name, step=1e-5):
    """The derivative of Re Σ conj(c) · xs in each number of a parameter or of x0, from solves on the same noise."""
    given = sol.x0 if name == "x0" else sol.params[name]
    values = np.asarray(getattr(given, "values", given))
    values = values.ravel() if isinstance(given, mg.Sampled) and values.ndim == 3 else values

    def loss(moved):
        value = mg.Sampled(given.t, moved) if isinstance(given, mg.Sampled) else moved
        value = mg.PerPath(moved) if isinstance(given, mg.PerPath) else value
        x0, params = (value, sol.params) if name == "x0" else (sol.x0, {**sol.params, name: value})
        steps = {"scheme": sol.stats["scheme"], "order": sol.stats["order"], "brownian": sol.brownian}
        return np.vdot(c, mg.solve(sol.sde, sol.ts, x0=x0, params=params, **steps).xs).real

    found = np.zeros_like(values)
    for index in np.ndindex(values.shape):
        for part in (1, 1j)[: 1 + np.iscomplexobj(values)]:
            nudge = np.zeros_like(values)
            nudge[index] = part * step
            found[index] += part * (loss(values + nudge) - loss(values - nudge)) / (2 * step)
    return found


def assert_pulls_back(sol, names=None, tol=2e-7):
    c = cotangent(sol)
    found = sol.pullback(c)
    assert set(found) == {*sol.params, "x0"}
    for name in names or found:
        expected = by_differences(sol, c, name)
        assert np.shape(found[name]) == expected.shape
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=tol * (1 + abs(expected).max()), err_msg=name)
