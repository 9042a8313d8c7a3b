import numpy as np
import oracles
import pytest
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

k = sympy.Symbol("k")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale, value", [(1, 1e-6), (1, 1e-15), (1e9, 0), (1e-9, 0), (1e-9, 1)])
def test_tol_holds_for_a_parameter_near_zero_or_in_any_units(scale, value, dtype):
    sde = mg.LinearSDE(drift=scale * k * sympy.Matrix(B), diffusion=A)
    sol = mg.solve(sde, [0, 1], params={k: value}, gradient=k, dtype=dtype, n_paths=32, rng=1)
    blocks = np.kron([[scale * value, 0], [1, scale * value]], B), [np.kron(np.eye(2), A)]
    exact = oracles.flow_on(sol.brownian, *blocks, sol.ts, n_steps=4096)[:, 1:]
    assert oracles.error(sol.xs[:, 1:], exact[..., :2, :2]) < 1e-3
    assert oracles.error(sol.gradients["k"][:, 1:] / scale, exact[..., 2:, :2]) < 1.3e-3


def test_the_small_slope_in_a_fast_rate_has_the_law_of_its_closed_form():
    sde = mg.LinearSDE(drift=-k, drift_offset=k, diffusion_offset=1)
    sol = mg.solve(sde, [0, 1], x0=1, params={k: 1e6}, gradient=k, n_paths=4000, rng=1)
    # ∂X is −∫ u exp(−ku) dW over the lag u.
    assert sol.gradients["k"][:, 1].var() == pytest.approx(1 / (4 * 1e6**3), rel=0.08, abs=0)


def test_a_derivative_that_is_not_finite_is_named():
    with pytest.raises(ValueError, match="diffusion, and for gradient its derivative, must be finite.* for k = 0$"):
        mg.solve(mg.LinearSDE(diffusion=sympy.sqrt(k)), [0, 1], params={k: 0}, gradient=k)
