"""The bridge to JAX."""

import numpy as np
import pytest

import magnusgen as mg

jax = pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads

TS = np.array([0, 0.3, 1])
RUN = {"n_paths": 3, "rng": 1, "dt": 0.2}


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape) / 2


@pytest.mark.parametrize(
    ("drift", "diffusion", "x0", "calculus"),
    [
        (normal(2, 2), normal(2, 2, 2), normal(2), "ito"),
        (normal(2, 3, 3) * 1j, normal(1, 3, 3), normal(3, 2), "stratonovich"),
        (normal(2, 2), normal(2, 1, 2, 2) * (1 + 1j), normal(2), "ito"),
        (np.eye(2), np.zeros((1, 2, 2)), normal(2), "ito"),  # every commutator vanishes
        (normal(2, 2), np.zeros((0, 2, 2)), normal(2), "ito"),
    ],
)
def test_the_gradient_is_that_of_differences(drift, diffusion, x0, calculus):
    solve = jax.jit(lambda *arrays: mg.jax.solve(*arrays, TS, calculus=calculus, **RUN))
    check_grads(solve, (drift, diffusion, x0), order=1, modes=["rev"])


def test_the_paths_are_those_of_solve():
    drift, diffusion = normal(2, 2, 2), normal(1, 2, 2)
    expected = mg.solve(mg.LinearSDE(drift=mg.Sampled(TS[:-1], drift), diffusion=diffusion), TS, x0=[1, 0], **RUN).xs
    np.testing.assert_allclose(mg.jax.solve(drift, diffusion, [1, 0], TS, **RUN), expected, atol=1e-14)


def test_fresh_noise_is_the_same_forward_and_backward_in_single_precision():
    def total(rate):
        return mg.jax.solve([[rate]], [[[0.5]]], [1], [0, 2], n_paths=5, rng=None, dt=1)[:, -1].sum()

    jax.config.update("jax_enable_x64", False)
    values, slopes = jax.vmap(jax.value_and_grad(total))(np.float32([0.1, 0.2]))
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, 2 * values, rtol=1e-5)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match=r"drift must have shape \(2, 2\) or \(2, 2, 2\)"):
        mg.jax.solve(normal(3, 2, 2), normal(1, 2, 2), [1, 0], TS, **RUN)
    with pytest.raises(ValueError, match=r"diffusion must have shape \(q, 2, 2\)"):
        mg.jax.solve(normal(2, 2), normal(2, 2), [1, 0], TS, **RUN)
    with pytest.raises(ValueError, match="calculus"):
        mg.jax.solve(normal(2, 2), normal(1, 2, 2), [1, 0], TS, calculus="Ito!", **RUN)
    with pytest.raises(TypeError, match="ts must be concrete"):
        jax.jit(lambda ts: mg.jax.solve(normal(2, 2), normal(1, 2, 2), [1, 0], ts, **RUN))(TS)
