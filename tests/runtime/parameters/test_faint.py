"""Gradients in a rate so fast that the solution hardly depends on it."""

import numpy as np
import pytest
import sympy

import magnusgen as mg

K = sympy.Symbol("k")


def test_a_faint_gradient_is_that_of_the_plain_call_and_says_so():
    sde = mg.LinearSDE(drift=sympy.Matrix([[-K, 1], [0.5, -1]]), diffusion=[[0.2, 0.1], [0.1, 0.3]])
    given = {"x0": [1, 1], "n_paths": 4, "rng": 1}
    with pytest.warns(RuntimeWarning, match="tol does not hold for the gradient in k"):
        sol = mg.solve(sde, [0, 1], params={"k": 1e6}, gradient="k", **given)
    assert sol.stats["n_steps"] == mg.solve(sde, [0, 1], params={"k": 1e6}, **given).stats["n_steps"] < 20
    ends = mg.solve(sde, [0, 1], x0=[1, 1], params={"k": [0.99e6, 1.01e6]}, brownian=sol.brownian).xs[:, :, -1]
    assert sol.gradients["k"][:, -1] == pytest.approx((ends[1] - ends[0]) / 2e4, rel=2e-2, abs=1e-14)


@pytest.mark.filterwarnings("error")
def test_a_gradient_that_few_steps_can_follow_gets_no_warning():
    sde = mg.LinearSDE(drift=sympy.Matrix([[-K - 1, K], [K, -K]]), diffusion=0.3 * np.eye(2))
    sol = mg.solve(sde, [0, 1], x0=[1, 0], params={"k": 1e4}, gradient="k", rng=1)
    growth = np.exp(0.3 * sol.brownian.values()[0, -1, 0] - 0.045)
    assert 1e8 * sol.gradients["k"][0, -1] / growth == pytest.approx([0.11372, -0.03791], rel=2e-3)
