"""The kernel that keeps X and ∂X apart, against NumPy's copies."""

import numpy as np
import pytest
import sympy

import magnusgen as mg
from magnusgen.runtime.engines.engine import Traits
from magnusgen.runtime.engines.fused import Fused

K = sympy.Symbol("k")


@pytest.mark.parametrize("k", [0.7, [0.5, 1, 3], None], ids=["a number", "a sweep", "an offset"])
def test_the_kernel_gives_the_gradients_of_numpy_over_several_stretches(monkeypatch, k):
    monkeypatch.setattr(Fused, "traits", Traits(False, (3, 3), takes_scales=True, takes_sweeps=True))
    sde, x0 = mg.LinearSDE(drift=sympy.Matrix([[-K, 1], [0.3, -0.2]]), diffusion=[[0.3, 0.2], [-0.4, 0.5]]), [1, 2]
    if k is None:  # as large as the others, with its constant
        sde, x0, k = mg.LinearSDE(drift=-K, diffusion=0.4, drift_offset=K**2), 1.0, 0.7
    found = []
    for setting in ("always", "never"):
        monkeypatch.setenv("MAGNUSGEN_COMPILE", setting)
        sol = mg.solve(sde, [0, 0.2, 1], x0=x0, params={"k": k}, gradient="k", n_paths=37, rng=1, dt=0.1)
        found.append(np.array([sol.xs, sol.gradients["k"]]))
    assert found[0] == pytest.approx(found[1], rel=1e-11, abs=1e-13)
