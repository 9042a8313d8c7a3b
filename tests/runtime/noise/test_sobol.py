import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from magnusgen.runtime.base.grid import Grid
from magnusgen.runtime.noise.quantiles import gaussians_of
from magnusgen.runtime.noise.sobol import SCRAMBLINGS, Sobol

UNEVEN = Grid.through(np.array([0.5, 0.5001, 1.5, 3]), 0.7)


@given(st.lists(st.integers(0, 2**32 - 1), min_size=1))
def test_the_table_gives_scipys_quantiles(bits):
    bits = np.array([*bits, 0, 2**31 - 1, 2**31, 2**32 - 1], np.uint32)
    np.testing.assert_allclose(gaussians_of(bits), special.ndtri((bits + 0.5) / 2**32), rtol=0, atol=6e-8)


@pytest.mark.parametrize("n_noises, modes, has_areas", [(1, 1, False), (2, 2, True), (70, 1, False)])
def test_the_gaussians_are_standard_and_independent(n_noises, modes, has_areas):
    xi = Sobol((1, 2), n_noises, UNEVEN, modes, has_areas).gaussians(range(8192), range(len(UNEVEN)), modes + 1)
    z = xi[:, -8:].reshape(len(xi), -1)
    assert abs(z.T @ z / len(z) - np.eye(z.shape[1])).max() < 6 / np.sqrt(len(z))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3


def test_each_scrambling_puts_one_end_of_w_in_each_stratum():
    xi = Sobol((3, 4), 2, UNEVEN, 2).gaussians(range(256 * SCRAMBLINGS), range(len(UNEVEN)), 1)[..., 0]
    ends = xi @ np.sqrt(UNEVEN.lengths(range(len(UNEVEN))) / 2.5)
    strata = (special.ndtr(ends) * 256).astype(int).reshape(256, SCRAMBLINGS, 2)
    assert (np.sort(strata, axis=0) == np.arange(256)[:, None, None]).all()
    assert len(np.unique(ends)) == ends.size


@given(st.sampled_from([0, 2**26 - 20, 10**13 - 50]), st.integers(0, 39), st.integers(0, 5), st.integers(1, 4))
def test_a_number_does_not_depend_on_which_others_are_asked_for(first, path, interval, modes):
    source = Sobol((5, 6), 2, UNEVEN, 2, True)
    whole = source.gaussians(range(first, first + 40), range(len(UNEVEN)), 4)
    part = source.gaussians(range(first + path, first + 40), range(interval, interval + 1), modes)
    np.testing.assert_allclose(part, whole[path:, :, interval : interval + 1, :modes], atol=1e-11)
