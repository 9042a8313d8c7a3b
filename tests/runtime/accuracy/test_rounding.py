"""A fast exchange with a slow loss, whose slow rate is a small difference of large entries."""

import numpy as np
import pytest
import sympy

import magnusgen as mg

K = sympy.Symbol("k")
DRIFT = sympy.Matrix([[-K - 1, K], [K, -K]])


def solve(k, drift=DRIFT, **options):
    return mg.solve(mg.LinearSDE(drift=drift), [0, 1], x0=[1, 0], params={"k": k}, **options)


@pytest.mark.parametrize("k", [1e6, 3e6, 1e7])
@pytest.mark.parametrize("factor", [1, 1 + mg.t])
def test_single_precision_gets_a_warning(k, factor):
    with pytest.warns(RuntimeWarning, match="float32 already changes the state"):
        solve(k, DRIFT * factor, dtype="float32", dt=0.5)


def test_a_gradient_that_is_lost_in_the_rounding_of_the_state_gets_a_warning():
    assert solve(1e8).xs[0, -1, 0] == pytest.approx(0.30327, abs=1e-5)
    np.testing.assert_allclose(1e8 * solve(1e4, gradient="k").gradients["k"][0, -1], [0.11372, -0.03791], atol=1e-4)
    with pytest.warns(RuntimeWarning, match="changes the gradient"):
        solve(1e8, gradient="k")


def test_a_dense_stencil_in_single_precision_gets_a_warning():
    one = np.eye(140)
    drift = (np.eye(140, k=1) + np.eye(140, k=-1) - 2 * one) * 141**2 - 0.3 * one
    with pytest.warns(RuntimeWarning, match="float32"):
        mg.solve(mg.LinearSDE(drift=drift), [0, 1], x0=np.ones(140), dtype="float32")
