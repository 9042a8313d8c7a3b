"""The exponential of a long band matrix by a contour integral."""

import numpy as np
import pytest
from scipy import sparse

from magnusgen.runtime.engines.sparse.flows import flow_for
from magnusgen.runtime.engines.sparse.polynomial import HostMachine


@pytest.mark.parametrize("accuracy", [0.0, 1e-5])
def test_the_sines_of_a_long_beam_decay_at_their_rates(accuracy):
    n, waves = 3000, np.array([1, 2, 7, 900])
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    matrix = sparse.csr_array(n**2 * (second - second @ second) + 30 * sparse.eye_array(n))
    rates = -4 * np.sin(np.pi * waves / (2 * n + 2)) ** 2
    sines = np.sin(np.pi * np.outer(waves, np.arange(1, n + 1)) / (n + 1))
    flow = flow_for(HostMachine(), [matrix], np.dtype(float), accuracy, is_shared=True)
    found = flow(np.full((1, 1), 0.05), sines.sum(axis=0, keepdims=True))[0]
    np.testing.assert_allclose(found, np.exp(0.05 * (n**2 * (rates - rates**2) + 30)) @ sines, atol=max(accuracy, 1e-7))
