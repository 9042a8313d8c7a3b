"""Against mpmath, entry by entry."""

import mpmath
import numpy as np
import oracles
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from magnusgen.runtime.base.exponential import MatrixExponential, exponential, exponential_action, scaled_exponential


def exact(y):
    with mpmath.workdps(120):
        return np.array(mpmath.expm(mpmath.matrix(y.tolist())).tolist())


def chain(rates):
    """Each member decays to the next, and the last is stable."""
    return np.diag(rates, -1) - np.diag([*rates, 0])


@given(st.lists(st.floats(-8, 16), min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_every_entry_of_a_decay_chain_is_right_in_any_order_of_its_members(exponents, random):
    order = random.sample(range(len(exponents) + 1), len(exponents) + 1)
    y = chain(10.0 ** np.array(exponents))[np.ix_(order, order)]
    np.testing.assert_allclose(exponential(y), exact(y).astype(float), rtol=1e-11, atol=1e-250)


@pytest.mark.parametrize(("dtype", "rounding"), [(np.float32, 1e-5), (np.complex64, 1e-5), (complex, 1e-13)])
def test_a_slow_rate_survives_beside_a_fast_one_in_every_dtype(dtype, rounding):
    slow = -1 + 2j if np.dtype(dtype).kind == "c" else -1
    y = np.array([[slow, 0], [1, -1e16]], dtype)
    np.testing.assert_allclose(exponential(y), np.exp(slow) * np.array([[1, 0], [1e-16, 0]]), rtol=rounding)


def test_each_matrix_of_a_stack_is_scaled_on_its_own():
    y = np.array(oracles.random_matrices(6, 3, 1)) * np.array([0, 1e-9, 1, 30, 1e300, np.nan])[:, None, None]
    found = exponential(y.reshape(2, 3, 3, 3)).reshape(y.shape)
    np.testing.assert_allclose(found[:4], scipy.linalg.expm(y[:4]), rtol=1e-11)
    assert np.isnan(found[5]).all()


@pytest.mark.parametrize(("dtype", "rounding"), [(float, 1e-11), (complex, 1e-11), (np.float32, 3e-3)])
def test_columns_keep_their_own_powers_past_the_range_of_the_dtype(dtype, rounding):
    y = np.array([[[3000, 1, 0], [0, -2000, 0], [0, 0, -1e-3]], [[-900, 2, 0], [-3, -901, 0], [0, 0, -5e3]]], dtype)
    y = np.concatenate([y, y / 1e4])
    for one, matrix, powers in zip(y, *scaled_exponential(y)):
        expected = exact(one) / np.array([mpmath.mpf(2) ** power for power in powers])
        gaps = abs(matrix - expected.astype(complex)).max(axis=0)
        assert (gaps < rounding * abs(matrix).max(axis=0)).all()


def test_squaring_one_step_at_a_time_keeps_a_slow_rate_and_leaves_each_step_as_it_was():
    y = chain(np.array([1.0, 1e14]))
    first = last = MatrixExponential.of(y / 2**60)
    before = first.matrix.copy(), first.gaps.copy()
    for _ in range(60):
        last = last.squared()
    np.testing.assert_allclose(last.matrix[0], exact(y).astype(float), rtol=1e-11, atol=1e-250)
    assert all(map(np.array_equal, first, before))


def test_the_series_on_a_state_is_the_exponential_or_declines_when_it_would_cancel():
    y, x = np.array(oracles.random_matrices(4, 5, 1)) / 4, np.ones((4, 5, 2))
    np.testing.assert_allclose(exponential_action(y, x, 36), scipy.linalg.expm(y) @ x, atol=1e-13)
    assert exponential_action(y - 8 * np.eye(5), x, 200) is None
    assert exponential_action(y, x, 3) is None
