"""The kernel that solves with sparse LU factors."""

import numpy as np
from scipy import sparse

from magnusgen.runtime.jit.factors import SparseFactors


def test_the_kernel_solves_a_system_that_needs_pivots(monkeypatch):
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "always")
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.normal(size=(40, 40)) * (rng.random((40, 40)) < 0.1) + np.roll(np.eye(40), 3, axis=0))
    columns = rng.normal(size=(40, 19)) + 1j
    np.testing.assert_allclose(matrix @ SparseFactors(matrix)(columns), columns, atol=1e-9)
