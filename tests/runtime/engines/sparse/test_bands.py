import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

import magnusgen as mg
from magnusgen.runtime.engines.sparse.layout import SparseLayout
from magnusgen.runtime.jit import launch


@given(st.integers(0, 999), st.integers(1, 12), st.booleans(), st.booleans())
def test_the_box_holds_the_numerical_range_of_every_sum(seed, size, is_complex, has_symmetric_pattern):
    rng = np.random.default_rng(seed)
    pattern = rng.random((3, size, size)) < 0.4
    pattern = pattern | pattern.swapaxes(1, 2) if has_symmetric_pattern else pattern
    matrices = pattern * (rng.normal(size=pattern.shape) + (1j * rng.normal(size=pattern.shape) if is_complex else 0))
    weights = rng.normal(size=(4, 3))
    box = SparseLayout(list(map(csr_array, matrices))).box(weights)
    sums = np.tensordot(weights, matrices, 1)
    for (low, high), turned in zip(box, (sums, sums / 1j)):
        values = np.linalg.eigvalsh(turned + turned.conj().swapaxes(1, 2)) / 2
        assert low - 1e-12 <= values.min() and values.max() <= high + 1e-12


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
def test_a_weight_of_zero_does_no_harm_at_any_scale_or_shape_of_band(scale, monkeypatch):
    monkeypatch.setattr(launch, "_registers", lambda: (2, 16))  # those of SSE
    drift, diffusion = (np.triu(np.tril(m, 1), -1) for m in np.random.default_rng(1).normal(size=(2, 29, 29)))
    sde = mg.LinearSDE(drift=csr_array(drift / scale), diffusion=csr_array(diffusion / scale**0.5))
    at_rest = mg.Brownian.from_values([0, scale], np.zeros((5, 2, 1)))
    xs = mg.solve(sde, [0, scale], x0=np.ones(29), brownian=at_rest, order=1).xs
    assert np.allclose(xs[:, 1], scipy.linalg.expm(drift - diffusion @ diffusion / 2).sum(axis=1), rtol=0, atol=1e-10)
