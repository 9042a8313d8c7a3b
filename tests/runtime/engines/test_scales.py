"""Parts of the state that are far smaller than the rest, or than the constant that offsets act on."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import oracles
import pytest
import scipy.linalg
from scipy import sparse

import magnusgen as mg
from magnusgen.runtime.engines import rows


@pytest.fixture(params=["rows", "blas"])
def dense_engine(request, monkeypatch):
    if request.param == "blas":
        monkeypatch.setattr(rows, "MOST_ROWS", 0)


def laplacian(d):
    return sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(d, d), format="csr")


def check_offsets(matrix, scale, dtype, store):
    d = matrix.shape[0]
    bordered = oracles.bordered(matrix.toarray(), np.ones(d))
    expected = (scipy.linalg.expm(bordered) @ np.append(np.full(d, 3), 1))[:d]
    sde = mg.LinearSDE(drift=store(matrix), drift_offset=np.full(d, scale))
    found = mg.solve(sde, [0, 1], x0=np.full(d, 3 * scale), dt=1, dtype=dtype).xs[0, 1]
    np.testing.assert_allclose(found / scale, expected, rtol=1e-10 if dtype is float else 2e-5)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("rate", [-12, -1, 3, 20])
def test_a_dense_equation_with_offsets_may_have_any_units(dense_engine, rate, dtype):
    for scale in (1e-24, 1e-12, 1):
        check_offsets(laplacian(30) + rate * sparse.eye_array(30), scale, dtype, lambda m: m.toarray())


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("d", [30, 200])
@pytest.mark.parametrize("rate", [-12, -1, 3, 20])
def test_a_sparse_equation_with_offsets_may_have_any_units(rate, d, dtype):
    for scale in (1e-24, 1e-12, 1, 1e12):
        check_offsets(laplacian(d) + rate * sparse.eye_array(d), scale, dtype, sparse.csr_array)


def test_noise_and_workers_keep_the_units_of_sparse_offsets():
    def solve(scale, **keywords):
        b, a = scale * np.random.default_rng(1).normal(size=(2, 30))
        sde = mg.LinearSDE(drift=laplacian(30), diffusion=laplacian(30) / 9, drift_offset=b, diffusion_offset=a)
        return mg.solve(sde, [0, 1], x0=np.zeros(30), n_paths=8, dt=0.25, rng=1, **keywords).xs[:, 1:] / scale

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert oracles.error(solve(1e-20, executor=pool), solve(1)) < 1e-10


@pytest.mark.parametrize(
    ("dtype", "seed", "rate"), [(float, 1e-19, 44), (float, 1e-60, 150), (float, 1e-30, 2), (np.float32, 1e-9, 14)]
)
def test_a_tiny_entry_grows_beside_a_large_one(dense_engine, dtype, seed, rate):
    sde = mg.LinearSDE(drift=np.diag([rate] + [0.0] * 31))
    found = mg.solve(sde, [0, 1], x0=np.append(seed, np.ones(31)), dtype=dtype).xs[0, 1]
    np.testing.assert_allclose(found, np.append(seed * np.exp(rate), np.ones(31)), rtol=2000 * np.finfo(dtype).eps)


def test_a_front_that_spreads_into_zeros_is_accurate(dense_engine):
    found = mg.solve(mg.LinearSDE(drift=laplacian(100).toarray() / 2), [0, 1], x0=np.eye(100)[0]).xs[0, 1]
    np.testing.assert_allclose(found, scipy.linalg.expm(laplacian(100).toarray() / 2)[0], atol=1e-15)
