from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import magnusgen as mg
from magnusgen.runtime.engines.sparse.diagonals import along_diagonals
from magnusgen.runtime.jit import launch


def stencil(rng, size, offsets, period):
    """Each diagonal repeats with this period, or is constant."""
    values = [np.resize(rng.normal(size=rng.choice([1, period])), size - abs(k)) for k in offsets]
    return sparse.diags_array(values, offsets=offsets, format="csr")


def check(drift, diffusion, x0):
    assert along_diagonals([drift, diffusion]) is not None
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion, calculus="stratonovich")
    sol = mg.solve(sde, [0, 1], x0=x0, n_paths=3, order=1, dt=1, rng=1)
    for x, w in zip(sol.xs[:, 1], sol.brownian.values()[:, 1, 0]):
        expected = expm_multiply(drift + w * diffusion, x0)
        assert abs(x - expected).max() < 1e-10 * abs(expected).max()


@pytest.fixture(scope="module", params=[(8, 32), (4, 16)], ids=["AVX-512", "AVX2"])
def registers(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_registers", lambda: request.param)
        yield


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(96, 160), st.sets(st.integers(-33, 33), min_size=1, max_size=6))
def test_any_stencil_agrees_with_the_dense_exponential(registers, seed, size, offsets):
    rng = np.random.default_rng(seed)
    drift, diffusion = (stencil(rng, size, sorted(offsets), period=5) for _ in range(2))
    check(drift, diffusion, rng.normal(size=(size, 1 + seed % 2)))


@pytest.mark.parametrize("far", [255, 256, 257, 300, 690])
def test_terms_that_follow_one_another_keep_their_distance(registers, far):
    rng = np.random.default_rng(far)
    check(stencil(rng, 701, [-far, -1, 0, far], 3), stencil(rng, 701, [-1, 0, 1], 3), rng.normal(size=701))


@pytest.mark.parametrize("shape", [(7, 37), (3, 4, 26)], ids=str)
def test_opposite_diagonals_that_mirror_each_other_share_a_product(registers, shape):
    rng, eyes = np.random.default_rng(2), [sparse.eye_array(n) for n in shape]

    def across(k, sign):
        line = sparse.diags_array([sign, 1.0], offsets=[-1, 1], shape=eyes[k].shape)
        return reduce(sparse.kron, [*eyes[:k], line, *eyes[k + 1 :]]).tocsr()

    speeds = sparse.diags_array(np.resize(rng.normal(size=shape[-1]), np.prod(shape)))
    drift = speeds @ across(0, -1.0) + across(len(shape) - 1, 1.0) + across(1, 1.0)
    check(drift.tocsr(), across(0, -1.0), rng.normal(size=np.prod(shape)))


def test_a_state_that_is_zero_in_most_lanes_keeps_its_digits():
    drift = sparse.diags_array([50.0, -100, 50], offsets=[-8, 0, 8], shape=(128, 128), format="csr")
    check(drift, sparse.eye_array(128, format="csr"), np.eye(128)[64])


def test_small_entries_that_differ_stay_different():
    drift = sparse.diags_array([np.full(128, -1.0), 1e-30 * np.arange(1, 65)], offsets=[0, -64], format="csr")
    assert along_diagonals([drift]) is not None
    x = mg.solve(mg.LinearSDE(drift=drift), [0, 1], x0=np.repeat([1.0, 0], 64), dt=1).xs[0, 1]
    np.testing.assert_allclose(x[64:], 1e-30 * np.arange(1, 65) / np.e, rtol=1e-9)


def test_a_path_that_overflows_spares_the_next():
    sde = mg.LinearSDE(diffusion=700 * sparse.eye_array(70, format="csr"), calculus="stratonovich")
    w = np.array([[0, 2.0], [0, 0.001], [0, 3.0], [0, -0.001]])[..., None]
    with pytest.warns(RuntimeWarning, match="overflow"):
        xs = mg.solve(sde, [0, 1], x0=np.ones(70), brownian=mg.Brownian.from_values([0, 1], w), dt=1).xs
    np.testing.assert_allclose(xs[1::2, 1], np.exp([[0.7] * 70, [-0.7] * 70]), rtol=1e-8)


def test_scattered_entries_are_left_to_the_other_layout():
    rng = np.random.default_rng(1)
    assert along_diagonals([sparse.csr_array(rng.random((200, 200)) < 0.02, dtype=float)]) is None
