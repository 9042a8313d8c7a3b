"""The law of the paths, against Lindblad's equation, Born's rule and closed forms."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from lindblad import X, Y, Z, densities, lowering, means
from oracles import random_matrices
from scipy import sparse

import magnusgen as mg
from magnusgen.quantum import stepper

pytestmark = pytest.mark.compiled

LOWER, TS = lowering(2), np.linspace(0, 2, 5)
H3, *JUMPS3 = random_matrices(4, 3, 5, complex)
H3, KET3 = H3 + H3.conj().T, np.array([1, 1j, 0.5]) / 1.5
KINDS = {
    "one channel": {"measured": JUMPS3[:1]},
    "channels that do not commute": {"measured": JUMPS3},
    "heterodyne": {"measured": JUMPS3[:2], "heterodyne": True},
    "efficiencies": {"measured": JUMPS3[:2], "efficiency": [0.3, 0.8]},
    "losses": {"measured": JUMPS3[:1], "unmeasured": JUMPS3[1:]},
}


def gap(result, exact):
    """The largest distance of the mean state from `exact`."""
    return np.linalg.norm(densities(result).mean(axis=0) - exact, axis=(1, 2)).max()


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_mean_state_solves_lindblads_equation(kind):
    result = mg.trajectories(H3, ts=TS, state=KET3, n_paths=16_000, dt=0.1, rng=1, **kind)
    assert gap(result, means(H3, [*kind["measured"], *kind.get("unmeasured", ())], KET3, TS)) < 0.013


@pytest.mark.parametrize(
    ("h", "keywords", "counts"),
    [
        (X, {"measured": [LOWER]}, (6, 12)),
        (0.3 * X, {"measured": [LOWER, 0.5 * X, 0.4 * Z]}, (4, 8)),
        (X, {"measured": [LOWER], "efficiency": 0.5, "heterodyne": True}, (6, 12)),
    ],
)
def test_the_bias_falls_as_the_square_of_the_step(h, keywords, counts):
    exact = means(h, keywords["measured"], [0, 1], [0, 5])
    coarse, fine = (
        gap(mg.trajectories(h, ts=[0, 5], state=[0, 1], n_paths=400_000, dt=5 / n, rng=1, **keywords), exact)
        for n in counts
    )
    assert 3 < coarse / fine < 7
    assert fine > 0.003  # well above the sample's own error


def test_outcomes_follow_borns_rule():
    result = mg.trajectories(0, [Z], [0, 10], state=[np.cos(0.6), np.sin(0.6)], observables=[Z], n_paths=40_000, rng=1)
    last = result.expectations[:, -1, 0]
    assert abs(last).min() > 0.999
    assert (last > 0).mean() == pytest.approx(np.cos(0.6) ** 2, abs=0.007)
    noise = result.record[:, -1, 0] - 20 * np.sign(last)  # given the outcome, Y is ±2t + W
    assert (noise.mean(), noise.var()) == pytest.approx((0, 10), abs=0.25)


def test_the_first_increment_has_the_skewness_of_the_outcomes():
    h, up = 0.05, 0.8
    y = mg.trajectories(
        0, [Z], [0, h], state=np.diag([up, 1 - up]), observables=[], dt=h, n_paths=400_000, rng=1
    ).record
    third = ((y[:, -1] - y[:, -1].mean()) ** 3).mean()
    assert third == pytest.approx((4 * h) ** 3 * up * (1 - up) * (1 - 2 * up), rel=0.2)


def test_the_spread_is_right_where_symmetry_fixes_the_mean():
    result = mg.trajectories(0, [Z], [0, 0.5], state=np.eye(2), observables=[Z], n_paths=200_000, rng=1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    exact = weights @ np.tanh(2 * (1 + np.sqrt(0.5) * nodes)) ** 2 / weights.sum()
    assert (result.expectations[:, -1] ** 2).mean() == pytest.approx(exact, abs=0.005)


def test_a_heterodyne_record_carries_both_quadratures():
    a, alpha, share = lowering(12), 0.6 + 0.8j, 0.5
    coherent = np.cumprod([1, *(alpha / np.sqrt(np.arange(1, 12)))])
    keywords = {"efficiency": share, "heterodyne": True, "observables": [a], "n_paths": 4000, "rng": 1}
    result = mg.trajectories(0, [a], [0, 2], state=coherent, dt=0.1, **keywords)
    assert result.expectations[:, -1, 0] == pytest.approx(alpha / np.e, abs=2e-3)  # it stays coherent on every path
    signal = np.sqrt(2 * share) * alpha * 2 * (1 - 1 / np.e)
    assert result.record[:, -1].mean(axis=0) == pytest.approx([signal.real, signal.imag], abs=0.07)
    assert np.cov(result.record[:, -1].T) == pytest.approx(2 * np.eye(2), abs=0.15)


def test_the_likelihood_undoes_the_physical_law():
    result = mg.trajectories(X, [0.6 * LOWER], [0, 1], state=[0, 1], efficiency=0.7, n_paths=100_000, dt=0.05, rng=1)
    weights, y = np.exp(-result.log_likelihood[:, -1]), result.record[:, -1, 0]
    assert [(weights * y**k).mean() for k in range(3)] == pytest.approx([1, 0, 1], abs=0.02)


@given(st.integers(0, 999), st.integers(1, 5), st.floats(-2, 1.5), st.floats(0, 1), st.booleans(), st.floats(-2, 1))
def test_states_stay_states_at_any_step(seed, d, strength, share, heterodyne, log_step):
    h, *jumps = random_matrices(4, d, seed, complex) * 10**strength
    step = 10**log_step / max(1, 10**strength)
    keywords = {"efficiency": [share, 1], "unmeasured": jumps[2:], "heterodyne": heterodyne, "n_paths": 5, "rng": seed}
    rho = mg.trajectories(h + h.conj().T, jumps[:2], step * np.arange(4), state=h[0], dt=step, **keywords).states
    assert np.array_equal(rho[:, 1:], rho[:, 1:].conj().mT)
    assert np.trace(rho, axis1=2, axis2=3) == pytest.approx(1, abs=1e-14)
    assert np.linalg.eigvalsh(rho).min() > -1e-12
    kets = mg.trajectories(h + h.conj().T, jumps, [0, 3 * step], state=h[0], dt=step, n_paths=5, rng=seed).states
    assert np.linalg.norm(kets, axis=-1) == pytest.approx(1, abs=1e-14)


def test_a_pure_density_matrix_follows_its_ket():
    kets, mixed = (
        mg.trajectories(H3, JUMPS3, TS, state=state, n_paths=70, dt=0.1, rng=1)
        for state in (KET3, np.outer(KET3, KET3.conj()))
    )
    assert (kets.states.shape, mixed.states.shape) == ((70, 5, 3), (70, 5, 3, 3))
    assert mixed.states == pytest.approx(densities(kets), abs=1e-11)
    assert mixed.log_likelihood == pytest.approx(kets.log_likelihood, abs=1e-11)


def test_with_nothing_measured_the_one_path_is_the_mean():
    result = mg.trajectories(H3, [], TS, state=KET3, unmeasured=JUMPS3, tol=1e-5)
    assert result.record.shape == (1, 5, 0)
    assert 1e-7 < gap(result, means(H3, JUMPS3, KET3, TS)) < 1e-5
    assert not result.log_likelihood.any()


def test_expectations_are_those_of_the_states():
    def turning(t):
        return np.cos(t) * H3

    keywords = {"state": KET3, "n_paths": 3, "dt": 0.1, "rng": 1, "efficiency": 0.5}
    both = mg.trajectories(H3, JUMPS3, TS, observables=[H3, JUMPS3[0]], keep_states=True, **keywords)
    assert both.expectations == pytest.approx(np.einsum("kij,ptji->ptk", [H3, JUMPS3[0]], both.states), abs=1e-14)
    alone = mg.trajectories(H3, JUMPS3, TS, observables=[turning], **keywords)
    assert alone.states is None
    assert alone.expectations.dtype == float
    assert alone.expectations[..., 0] == pytest.approx(np.cos(TS) * both.expectations[..., 0].real, abs=1e-14)


def drive(t):
    return Z + 2 * np.cos(3 * t) * X


def fading(t):
    return np.exp(-t / 2) * LOWER


@pytest.mark.parametrize(
    ("h", "jump"),
    [
        (drive, fading),
        (sympy.Matrix(Z) + 2 * sympy.cos(3 * mg.t) * sympy.Matrix(X), sympy.exp(-mg.t / 2) * sympy.Matrix(LOWER)),
        ([Z, [X, 2 * sympy.cos(3 * mg.t)]], [[LOWER, lambda t: np.exp(-t / 2)]]),
    ],
    ids=["functions", "formulas", "terms"],
)
def test_operators_may_vary_in_time(h, jump):
    result = mg.trajectories(h, [jump], TS + 1, state=[0, 1], efficiency=0.6, n_paths=20_000, dt=0.05, rng=1)
    assert gap(result, means(drive, [fading], [0, 1], TS + 1)) < 0.005


def test_the_error_of_a_drive_falls_as_the_fourth_power_of_the_step():
    exact = means(drive, [], [1, 0], TS)
    coarse, fine = (gap(mg.trajectories(drive, [], TS, state=[1, 0], dt=dt), exact) for dt in (0.25, 0.125))
    assert 13 < coarse / fine < 20


def test_steps_land_on_the_edges_of_a_pulse():
    pulse = mg.Sampled([0, 0.31, 0.32], np.array([0, 50 * np.pi, 0])[:, None, None] * X)
    result = mg.trajectories(pulse, [Z], [0, 1], state=[1, 0], efficiency=0, observables=[Z], dt=0.002)
    exact = means(50 * np.pi * X, [Z], [1, 0], [0, 0.01])[-1]
    assert result.expectations[0, -1, 0] == pytest.approx(np.trace(Z @ exact).real, abs=5e-4)


@pytest.mark.thorough
def test_single_precision_follows_double():
    single, double = (
        mg.trajectories(H3, JUMPS3, TS, state=KET3, observables=[H3], keep_states=True, dt=0.1, rng=1, dtype=dtype)
        for dtype in (np.float32, None)
    )
    assert (single.states.dtype, single.expectations.dtype) == (np.complex64, np.float32)
    assert single.states == pytest.approx(double.states, abs=1e-4)


def run(n_paths=100, **keywords):
    keywords |= {"observables": [Y], "keep_states": True, "n_paths": n_paths, "dt": 0.03, "rng": 1}
    result = mg.trajectories(drive, [LOWER, Z], TS, state=[1, 1], **keywords)
    return result.states, result.expectations, result.record, result.log_likelihood


def test_a_path_does_not_depend_on_how_many_follow_it():
    for few, many in zip(run(37), run()):
        assert np.array_equal(few, many[:37])


def test_paths_do_not_depend_on_where_stretches_end(monkeypatch):
    whole = run(efficiency=0.5)
    monkeypatch.setattr(stepper, "LONGEST_STRETCH", 7)
    for cut, expected in zip(run(efficiency=0.5), whole):
        assert cut == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))])
def test_an_executor_changes_no_bit(pool):
    here = run(3000)
    with pool(1) as executor:
        assert all(map(np.array_equal, run(3000, executor=executor), here))


def test_progress_counts_every_step(capsys):
    run(progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(("levels", "share"), [pytest.param(9000, 1, marks=pytest.mark.thorough), (200, 0.6)])
def test_a_large_sparse_cavity_stays_coherent(levels, share):
    a = sparse.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1)
    keywords = {"efficiency": share, "observables": [a.T @ a], "n_paths": 2, "rng": 1}
    result = mg.trajectories(3j * (a.T - a), [a], [0, 0.2], state=np.eye(1, levels)[0], dt=0.05, **keywords)
    assert result.expectations[:, -1, 0] == pytest.approx((6 * (1 - np.exp(-0.1))) ** 2, rel=1e-3)


def test_constant_operators_need_neither_qutip_nor_sympy(python):
    code = """
import sys, magnusgen as mg
mg.trajectories([[0, 1], [1, 0]], [[[0, 1], [0, 0]]], [0, 1], state=[1, 0], dt=0.1)
print(*{"qutip", "sympy", "matplotlib"} & set(sys.modules))
"""
    assert python(code) == ""
