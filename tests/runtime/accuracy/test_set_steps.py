"""With `dt`, a shorter step is no worse, and a gradient is that of the plain call."""

import numpy as np
import pytest
import sympy

import magnusgen as mg

A, K = sympy.Matrix([[0.3, 0.2], [-0.4, 0.5]]), sympy.Symbol("k")


def test_a_heat_equation_with_many_noises_improves_with_each_shorter_step():
    """The series of order 2 would lose over a tenth of the mean on the second of these steps."""
    one = np.eye(14)
    laplacian = (np.roll(one, 1, 0) + np.roll(one, -1, 0) - 2 * one) * 14**2 / 2
    sde = mg.LinearSDE(drift=laplacian, diffusion=[np.diag(row) * 14**0.5 for row in one])
    fine = mg.solve(sde, [0, 0.25], x0=np.ones(14), dt=1 / 1024, scheme="product", n_paths=4, rng=1)
    runs = (mg.solve(sde, [0, 0.25], x0=np.ones(14), dt=1 / n, brownian=fine.brownian) for n in (64, 128, 256))
    errors = [abs(run.xs / fine.xs - 1)[:, -1].mean() for run in runs]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.05


@pytest.mark.parametrize("k", [9, 14, 18])
def test_a_gradient_equals_the_difference_of_plain_calls(k):
    def run(k, **more):
        sde = mg.LinearSDE(drift=[[0, K], [-K, 0]], diffusion=A)
        return mg.solve(sde, [0, 1], params={"k": k}, dt=0.1, n_paths=3, rng=1, **more)

    found = run(k, gradient="k")
    np.testing.assert_allclose(found.xs, run(k).xs, atol=1e-12)
    np.testing.assert_allclose(found.gradients["k"], (run(k + 1e-5).xs - run(k - 1e-5).xs) / 2e-5, atol=1e-7)


def test_a_gradient_in_a_coupling_that_is_zero_gets_the_scheme_of_its_neighbours():
    def run(k, **more):
        sde = mg.LinearSDE(drift=[[-1000, 1000], [0, -1]], diffusion=K * A)
        return mg.solve(sde, [0, 1], params={"k": k}, dt=0.1, n_paths=3, rng=1, **more)

    np.testing.assert_allclose(run(0, gradient="k").gradients["k"], (run(1e-4).xs - run(-1e-4).xs) / 2e-4, atol=1e-6)
