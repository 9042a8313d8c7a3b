"""Rates that lie many orders of magnitude apart: every entry is right, and not only the largest."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import magnusgen as mg

YEAR, DAY, MINUTE = 31_557_600, 86_400, 60
# Half-lives in seconds, from uranium-238 to polonium-210, which decays to stable lead.
URANIUM = [
    4.468e9 * YEAR, 24.1 * DAY, 1.16 * MINUTE, 245_500 * YEAR, 75_380 * YEAR, 1600 * YEAR, 3.82 * DAY, 3.1 * MINUTE,
    26.8 * MINUTE, 19.9 * MINUTE, 164e-6, 22.2 * YEAR, 5.01 * DAY, 138.4 * DAY,
]  # fmt: skip


def chain(half_lives):
    rates = np.log(2) / np.array(half_lives, float)
    return np.diag(np.append(-rates, 0)) + np.diag(rates, -1)


def bateman(half_lives, t):
    """The amounts that one unit of the parent leaves."""
    with mpmath.workdps(400):
        rates = [mpmath.mpf(rate) for rate in -np.diag(chain(half_lives))]
        return [
            float(
                mpmath.fprod(rates[:n])
                * sum(
                    mpmath.exp(-a * t) / mpmath.fprod(b - a for b in rates[: n + 1] if b != a) for a in rates[: n + 1]
                )
            )
            for n in range(len(rates))
        ]


def first_column(y, size, is_narrow, **keywords):
    """Of exp(y), by the engine for matrices of `size`."""
    drift = np.zeros((size, size), np.asarray(y).dtype)
    drift[: len(y), : len(y)] = y
    x0 = np.eye(size)[:, : 1 if is_narrow else size]
    return mg.solve(mg.LinearSDE(drift=drift), [0, 1], x0=x0, **keywords).xs[0, 1, : len(y), 0]


@pytest.mark.parametrize("size", [2, 3, 26])
@pytest.mark.parametrize("slow", [1.0, 460.0, 1 - 2j])
def test_a_slow_rate_survives_beside_a_fast_one(slow, size):
    found = first_column(np.diag([-slow, -1e16]), size, False)
    np.testing.assert_allclose(found, [np.exp(-slow), 0], rtol=1e-12)


@pytest.mark.parametrize("size", [2, 26])
def test_it_survives_in_single_precision(size):
    found = first_column(np.diag([-1, -1e16]), size, False, dtype=np.float32)
    np.testing.assert_allclose(found, [np.exp(-1), 0], rtol=1e-5)


@pytest.mark.parametrize("is_narrow", [False, True])
@pytest.mark.parametrize("size", [3, 26])
@given(st.floats(-12, 2.8), st.floats(3, 24))
def test_parent_daughter_and_end_follow_bateman(size, is_narrow, slow, fast):
    half_lives = [10**-slow, 10**-fast]
    np.testing.assert_allclose(first_column(chain(half_lives), size, is_narrow), bateman(half_lives, 1), rtol=1e-11)


@pytest.mark.parametrize("size", [15, 26])
@pytest.mark.parametrize("years", [1, 1e6, 4.468e9, 3e12])
def test_all_members_of_the_uranium_chain_follow_bateman(years, size):
    found = first_column(chain(URANIUM) * years * YEAR, size, True)
    np.testing.assert_allclose(found, bateman(URANIUM, years * YEAR), rtol=1e-10)


def test_the_order_of_the_members_does_not_matter():
    order = np.append(0, 1 + np.random.default_rng(1).permutation(14))
    found = first_column(chain(URANIUM)[order][:, order] * URANIUM[0], 15, True)
    np.testing.assert_allclose(found, np.array(bateman(URANIUM, URANIUM[0]))[order], rtol=1e-10)


def test_paths_that_need_different_numbers_of_squarings_share_a_vector():
    rates = np.geomspace(1e-3, 1e20, 40)
    drift = mg.Sampled([0], np.array([[np.diag([-1, -rate])] for rate in rates]))
    xs = mg.solve(mg.LinearSDE(drift=drift), [0, 1], dt=1, n_paths=len(rates)).xs[:, 1]
    np.testing.assert_allclose(xs[:, [0, 1], [0, 1]], np.exp(-np.stack([rates**0, rates], axis=1)), rtol=1e-12)
