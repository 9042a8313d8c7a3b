"""An equation with no noise and a constant drift takes one step, which is one exponential."""

import re

import mpmath
import numpy as np
import oracles
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import magnusgen as mg

HARD = {
    "zero": [[0, 0], [0, 0]],
    "tiny": [[1e-200, 1e-180], [0, 0]],
    "moler": [[-49, 24], [-64, 31]],
    "stiff": [[-1e4, 0], [1e4, -1]],
    "defective": [[-3, 1e8], [0, -3]],
    "nearly defective": [[1 + 1e-9, 1], [0, 1 - 1e-9]],
    "overscaled": [[1, 1e17], [0, -1]],
    "nilpotent": [[0, 1e200], [0, 0]],
    "fast": [[0, 1000], [-1000, 0]],
    "nearly overflowing": [[700, 1], [0, 690]],
    "nearly underflowing": [[-690, 1], [1, -700]],
}


def exponential(y, **keywords):
    return mg.solve(mg.LinearSDE(drift=y), [0, 1], dt=1, **keywords).xs[0, 1]


def distance(x, expected):
    return abs(x - expected).max() / abs(expected).max()


@pytest.mark.parametrize("copies", [1, 13], ids=["fused", "blas"])
@pytest.mark.parametrize("name", HARD)
def test_hard_exponentials_agree_with_mpmath(name, copies):
    with mpmath.workdps(60):
        expected = np.array(mpmath.expm(mpmath.matrix(HARD[name])).tolist(), float)
    y, expected = (np.kron(np.eye(copies), m) for m in (HARD[name], expected))
    assert distance(exponential(y), expected) < 2e-11


@given(st.integers(0, 999), st.floats(-9, 1.5), st.sampled_from([(2, float), (3, float), (2, complex), (26, float)]))
def test_exponentials_of_any_size_agree_with_scipy(seed, exponent, shape):
    y = oracles.random_matrices(1, shape[0], seed, shape[1])[0] * 10**exponent
    assert distance(exponential(y), scipy.linalg.expm(y)) < 1e-14 * (1 + 10 ** (exponent + 1))


@given(st.integers(0, 999), st.floats(-9, 1.5), st.sampled_from([3, 26]))
def test_the_action_on_a_vector_agrees_with_scipy(seed, exponent, d):
    y = oracles.random_matrices(1, d, seed)[0] * 10**exponent
    whole = scipy.linalg.expm(y)
    assert abs(exponential(y, x0=np.ones(d)) - whole.sum(axis=1)).max() < 1e-12 * abs(whole).max()


@given(st.integers(0, 999), st.floats(-5, 1))
def test_single_precision_agrees_with_scipy(seed, exponent):
    y = oracles.random_matrices(1, 2, seed)[0] * 10**exponent
    assert distance(exponential(y, dtype=np.float32), scipy.linalg.expm(y)) < 3e-7 * (1 + 10 ** (exponent + 1))


@pytest.mark.parametrize("d", [2, 26])
def test_a_huge_damping_gives_zero(d):
    assert not exponential(-1e300 * np.eye(d)).any()


@pytest.mark.parametrize("d", [2, 26])
def test_paths_that_overflow_are_counted_in_one_warning_and_spare_the_others(d):
    sde = mg.LinearSDE(diffusion=700 * np.eye(d), calculus="stratonovich")
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        sol = mg.solve(sde, [0, 1], n_paths=200, rng=1)
    logarithms = 700 * sol.brownian.values()[:, 1, 0]
    lost, kept = logarithms > np.log(np.finfo(float).max), abs(logarithms) < 700
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert re.match(rf"{lost.sum()} of 200 paths", str(caught[0].message))
    np.testing.assert_allclose(sol.xs[kept, 1, 0, 0], np.exp(logarithms[kept]), rtol=1e-11)


@pytest.mark.parametrize(
    "run",
    [
        lambda sde: mg.solve(sde, [0, 1], n_paths=3),
        lambda sde: mg.solve(sde, [0, 1], n_paths=3, dt=0.1, dtype=np.float32),
        lambda sde: mg.expand(sde, [0, 1], n_paths=3, order=2),
        lambda sde: mg.estimate(sde, [0, 1], n_paths=3),
    ],
    ids=["tol", "float32", "expand", "estimate"],
)
def test_every_solver_warns_once_when_all_paths_overflow(run):
    with pytest.warns(RuntimeWarning, match="3 of 3 paths") as caught:
        run(mg.LinearSDE(drift=oracles.PAPER_B + 1000 * np.eye(2), diffusion=oracles.PAPER_A))
    assert len(caught) == 1
