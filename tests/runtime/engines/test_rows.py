"""The kernel for larger dense matrices, against the engine that takes every product from BLAS."""

from unittest.mock import patch

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import magnusgen as mg
from magnusgen.runtime.engines import rows
from magnusgen.runtime.jit import launch

EQUATIONS = {
    "constant": lambda b, a, c: {"drift": b, "diffusion": a},
    "two noises": lambda b, a, c: {"drift": b, "diffusion": [a, c]},
    "function": lambda b, a, c: {"drift": lambda s: b + s * c, "diffusion": a},
    "pulses": lambda b, a, c: {"drift": mg.Sampled([0, 0.45], [b, c]), "diffusion": a},
    "offsets": lambda b, a, c: {"drift": b, "diffusion": a, "drift_offset": c[0], "diffusion_offset": c[1]},
}


def assert_same_as_blas(solve, sde, x0, rounding=1e-13, **keywords):
    found = solve(sde, [0, 0.3, 1], x0=x0, n_paths=5, order=3, rng=1, **keywords).xs
    with patch.object(rows, "MOST_ROWS", 0):
        expected = solve(sde, [0, 0.3, 1], x0=x0, n_paths=5, order=3, rng=1, **keywords).xs
    assert oracles.error(found, expected) < rounding


@given(st.integers(25, 60) | st.sampled_from([2, 9, 64, 97]), st.integers(1, 70), st.sampled_from([float, complex]))
def test_any_shape_of_state_will_do(d, columns, kind):
    b, a = oracles.random_matrices(2, d, d, kind)
    x0 = np.random.default_rng(0).normal(size=(d, columns if d > 24 else 25 + columns))
    assert_same_as_blas(mg.solve, mg.LinearSDE(drift=b, diffusion=a), x0, dt=0.25)


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize(("solve", "step"), [(mg.solve, {"dt": 0.25}), (mg.expand, {"mesh": 0.1})])
def test_any_coefficient_will_do(solve, step, name):
    sde = mg.LinearSDE(**EQUATIONS[name](*oracles.random_matrices(3, 27, 2)))
    assert_same_as_blas(solve, sde, np.ones(27), **step)


@pytest.mark.parametrize(("registers", "dtype"), [((8, 32), np.float32), ((8, 32), np.complex64), ((2, 16), float)])
@pytest.mark.thorough
def test_the_tiles_of_other_processors_give_the_same(registers, dtype, monkeypatch):
    monkeypatch.setattr(launch, "_registers", lambda: registers)
    for d, columns in ((25, 25), (49, 2), (100, 31), (3, 40)):
        b, a = oracles.random_matrices(2, d, 3)
        sde = mg.LinearSDE(drift=b, diffusion=a)
        assert_same_as_blas(mg.solve, sde, np.eye(d, columns), 50 * np.finfo(dtype).eps, dt=0.25, dtype=dtype)


def test_a_column_whose_series_cancels_does_not_spoil_the_others():
    rates = np.append(-40, np.linspace(-1, 1, 31))
    x0 = np.eye(32)[:, [5, 0, 7]] * [1e-200, 1, 1e200]
    xs = mg.solve(mg.LinearSDE(drift=np.diag(rates)), [0, 1], x0=x0).xs
    np.testing.assert_allclose(xs[0, 1], np.exp(rates)[:, None] * x0, rtol=1e-13)
