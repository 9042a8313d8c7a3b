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
from magnusgen.runtime.engines import rows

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


def long_exponential(y):
    """Taylor's series in extended precision. SciPy's `expm` loses up to four digits on these matrices."""
    small = np.asarray(y, np.result_type(y, np.longdouble)) / 2**5
    value = identity = np.eye(len(y))
    for k in range(24, 0, -1):
        value = identity + small @ value / k
    return np.linalg.matrix_power(value, 2**5)


def distance(x, expected):
    return abs(x - expected).max() / abs(expected).max()


@pytest.fixture(scope="module", params=["fused", "rows", "blas"])
def d(request):
    """A size that gets that engine."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "blas":
            patch.setattr(rows, "MOST_ROWS", 0)
        yield 3 if request.param == "fused" else 26


@pytest.mark.parametrize("columns", [None, 1], ids=["whole", "column"])
@pytest.mark.parametrize("name", HARD)
def test_hard_exponentials_agree_with_mpmath(name, columns, d):
    with mpmath.workdps(60):
        expected = np.array(mpmath.expm(mpmath.matrix(HARD[name])).tolist(), float)
    y, expected = (np.kron(np.eye(d // 2), m) for m in (HARD[name], expected))
    x0 = np.eye(len(y))[:, ::-1][:, :columns]
    assert abs(exponential(y, x0=x0) - expected @ x0).max() < 2e-11 * abs(expected).max()


@given(st.integers(0, 999), st.floats(-9, 1.5), st.sampled_from([float, complex]))
def test_each_engine_agrees_with_extended_precision(d, seed, exponent, kind):
    y = oracles.random_matrices(1, d, seed, kind)[0] * 10**exponent
    assert distance(exponential(y), long_exponential(y)) < 1e-14 * (1 + 10 ** (exponent + 1))


@given(st.integers(0, 999), st.floats(0.5, 4))
def test_three_by_three_is_exact_at_the_edge_of_its_closed_form(seed, size):
    """This spectrum is the widest that a norm allows."""
    turn = np.linalg.qr(oracles.random_matrices(1, 3, seed)[0])[0]
    values = np.array([2, -1, -1]) * (-1) ** seed * size / 6**0.5
    assert distance(exponential(turn * values @ turn.T), turn * np.exp(values) @ turn.T) < 3e-15 * max(size / 2, 1)


@given(st.integers(0, 999), st.floats(0, 6.2), st.sampled_from([np.triu, np.array]))
@pytest.mark.thorough
def test_the_characteristic_polynomial_is_exact_up_to_its_reach(seed, norm, shaped):
    y = shaped(oracles.random_matrices(1, 4, seed)[0])
    y *= norm / np.linalg.norm(y)
    assert distance(exponential(y), long_exponential(y)) < 1e-14


@given(st.integers(0, 999), st.floats(-9, 1.5), st.sampled_from([float, complex]))
def test_two_by_two_agrees_with_extended_precision(seed, exponent, kind):
    y = oracles.random_matrices(1, 2, seed, kind)[0] * 10**exponent
    assert distance(exponential(y), long_exponential(y)) < 1e-14 * (1 + 10 ** (exponent + 1))


@given(st.integers(0, 999), st.floats(-9, 1.5))
def test_the_action_on_a_vector_agrees_with_extended_precision(d, seed, exponent):
    y = oracles.random_matrices(1, d, seed)[0] * 10**exponent
    whole = long_exponential(y)
    assert abs(exponential(y, x0=np.ones(d)) - whole.sum(axis=1)).max() < 1e-12 * abs(whole).max()


@given(st.integers(0, 999), st.floats(-5, 1))
@pytest.mark.thorough
def test_single_precision_agrees_with_scipy(seed, exponent):
    """The two squarings in e^τ make one rounding into four."""
    y = oracles.random_matrices(1, 2, seed)[0] * 10**exponent
    assert distance(exponential(y, dtype=np.float32), scipy.linalg.expm(y)) < 6e-7 * (1 + 10 ** (exponent + 1))


def test_a_huge_damping_gives_zero(d):
    for x0 in (None, np.ones(d)):
        with pytest.warns(RuntimeWarning, match="1 of 1 paths underflowed"):
            assert not exponential(-1e300 * np.eye(d), x0=x0).any()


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
