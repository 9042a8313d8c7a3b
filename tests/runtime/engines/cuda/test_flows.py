"""The CUDA form of the kernel for equations that read the state gives the CPU's paths."""

import numpy as np
import pytest
import sympy

import magnusgen as mg

x, v, a = sympy.symbols("x v a")


def test_the_series_and_its_substeps_agree_with_the_cpu(cupy):
    sde = mg.SDE([x, v], drift=[v * abs(a), x**2 * v - a * x**3], diffusion=[[0, sympy.cos(x)], [x / 4, 0]])
    keywords = {
        "x0": mg.PerPath([[0.3, 0], [9, 0], [1, -1]]),
        "params": {"a": mg.PerPath([1, 2, -30])},
        "dt": 0.1,
        "rng": 1,
    }
    with pytest.warns(match="exploded") as told:
        host, device = (mg.solve(sde, [0, 0.2, 1], backend=backend, **keywords) for backend in ("cpu", "cuda"))
    assert np.allclose(host.xs, device.xs, rtol=1e-6, equal_nan=True)
    assert len({str(warning.message).partition("where ‖")[0] for warning in told}) == 1


@pytest.mark.thorough
def test_the_product_and_its_gradient_agree_with_the_cpu(cupy):
    sde = mg.SDE([x, v], drift=[0, a - v], diffusion=[[sympy.sqrt(v) * x, 0], [0, sympy.sqrt(v)]])
    keywords = {
        "x0": [1, 0.04],
        "params": {"a": 0.04},
        "gradient": "a",
        "n_paths": 64,
        "dt": 0.25,
        "rng": 2,
        "sampling": "sobol",
    }
    host, device = (mg.estimate(sde, [0, 1], backend=backend, **keywords) for backend in ("cpu", "cuda"))
    assert np.allclose(host.mean, device.mean)
    assert np.allclose(host.gradients["a"].mean, device.gradients["a"].mean)
