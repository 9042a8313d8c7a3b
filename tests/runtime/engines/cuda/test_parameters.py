"""Sweeps, values for each path and gradients on a device, against the CPU."""

import numpy as np
import pytest
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

k, s = sympy.symbols("k s")
SDE = mg.LinearSDE(drift=k * sympy.Matrix(B), diffusion=s * sympy.Matrix(A))
STEPS = {"dt": 0.25, "order": 3, "rng": 1}


def test_each_path_has_its_own_value_and_start(cupy):
    starts = mg.PerPath(np.random.default_rng(0).normal(size=(9, 2, 2)))
    keywords = {"params": {"k": 1, "s": mg.PerPath(np.linspace(0, 1, 9))}, "x0": starts} | STEPS
    found, expected = (mg.solve(SDE, [0, 0.3, 1], backend=backend, **keywords).xs for backend in ("cuda", "cpu"))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("on_device", [False, True])
def test_a_sweep_has_the_gradients_of_the_cpu(cupy, on_device):
    keywords = {"params": {"k": 1, "s": [0.5, 1]}, "gradient": "s", "n_paths": 9} | STEPS
    x0 = cupy.asarray(np.eye(2)) if on_device else None
    found, expected = mg.solve(SDE, [0, 1], x0=x0, backend="cuda", **keywords), mg.solve(SDE, [0, 1], **keywords)
    for ours, theirs in [(found.xs, expected.xs), (found.gradients["s"], expected.gradients["s"])]:
        np.testing.assert_allclose(ours.get() if on_device else ours, theirs, atol=1e-12)
    mean = mg.estimate(SDE, [0, 1], x0=x0, backend="cuda", **keywords).gradients["s"].mean
    np.testing.assert_allclose(mean, mg.estimate(SDE, [0, 1], **keywords).gradients["s"].mean, atol=1e-8)
