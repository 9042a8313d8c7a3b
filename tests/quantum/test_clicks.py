"""Counted photons: their law, their times, and filtering them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from lindblad import X, Z, after_clicks, arrays, densities, lowering, means
from oracles import random_matrices
from scipy import stats

import magnusgen as mg

LOWER, TS = lowering(2), np.linspace(0, 2, 5)
H3, *JUMPS3 = random_matrices(4, 3, 5, complex)
H3, KET3 = H3 + H3.conj().T, np.array([1, 1j, 0.5]) / 1.5


@pytest.fixture(autouse=True)
def in_numpy(monkeypatch):
    """`test_twin` holds the kernel to the same numbers."""
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")


def drive(t):
    return H3 + 2 * np.cos(3 * t) * np.diag([1, 0, -1])


KINDS = {
    "ket": (H3, {"counted": JUMPS3}),
    "losses": (H3, {"counted": JUMPS3[:2], "unmeasured": JUMPS3[2:]}),
    "drive": (drive, {"counted": JUMPS3}),
    "homodyne": (H3, {"counted": JUMPS3[:2], "measured": JUMPS3[2:]}),
}


@pytest.mark.parametrize(("h", "keywords"), KINDS.values(), ids=KINDS)
def test_the_mean_state_and_the_mean_counts_follow_lindblads_equation(h, keywords):
    result = mg.trajectories(h, ts=TS, state=KET3, n_paths=2500, dt=0.25, rng=1, **keywords)
    exact = means(h, JUMPS3, KET3, fine := np.linspace(0, 2, 201))
    assert densities(result).mean(axis=0) == pytest.approx(exact[::50], abs=0.025)
    rates = np.einsum("kij,tji->kt", [jump.conj().T @ jump for jump in keywords["counted"]], exact).real
    last = result.counts[:, -1]
    assert (abs(last.mean(axis=0) - np.trapezoid(rates, fine)) < 3.5 * last.std(axis=0) / 50).all()


def test_an_atom_decays_once_at_an_exponential_time_on_no_grid():
    result = mg.trajectories(5 * Z, ts=[1, 31], state=[0, 1], counted=[np.sqrt(2) * LOWER], n_paths=3000, rng=1)
    path, channel, time = result.clicks
    assert np.array_equal(path, np.arange(3000)) and not channel.any()
    assert stats.kstest(2 * (time - 1), "expon").pvalue > 0.01
    assert len(np.unique(time)) == 3000 and result.stats["n_steps"] == 1
    assert result.log_likelihood[:, -1] == pytest.approx(np.log(2) - 2 * (time - 1), abs=1e-10)


def test_a_driven_qubit_is_antibunched_with_its_known_waiting_times():
    path, _, time = mg.trajectories(X, ts=[0, 250], state=[1, 0], counted=[LOWER], n_paths=64, rng=1).clicks
    waits, t = np.diff(time)[np.diff(path) == 0], np.linspace(0, 60, 60_001)
    law = np.cumsum(np.exp(-t / 2) * np.sin(np.sqrt(15) / 4 * t) ** 2 * 16 / 15) * 1e-3
    assert stats.kstest(waits, lambda x: np.interp(x, t, law)).pvalue > 0.01
    assert waits.min() > 0.01  # of 7,000 independent clicks, 30 would come sooner


def test_tol_places_the_clicks_of_a_drive(monkeypatch):
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "always")
    keywords = {"ts": [0, 2], "state": KET3, "counted": JUMPS3[:1], "n_paths": 100, "rng": 1}
    found, exact = (mg.trajectories(drive, **keywords, **steps) for steps in ({}, {"dt": 0.004}))
    assert np.array_equal(found.counts, exact.counts)
    assert 0 < abs(found.clicks.time - exact.clicks.time).mean() < 2e-3
    assert found.stats["n_steps"] < 200


@given(st.integers(0, 999), st.integers(1, 4), st.floats(-1, 0.5), st.booleans())
@settings(max_examples=12)
def test_clicks_are_sorted_agree_with_the_counts_and_filter_to_their_states(seed, d, strength, is_lossy):
    h, *jumps = random_matrices(4, d, seed, complex) * 10**strength
    keywords = {"state": h[0], "counted": jumps[:2], "unmeasured": jumps[2 : 2 + is_lossy], "n_paths": 3}
    drawn = mg.trajectories(h + h.conj().T, [], TS, rng=seed, **keywords)
    path, channel, time = drawn.clicks
    assert np.array_equal(np.lexsort((time, path)), np.arange(len(time)))
    for i, k, j in np.ndindex(drawn.counts.shape):
        assert drawn.counts[i, k, j] == ((path == i) & (channel == j) & (time <= TS[k])).sum()
    again = mg.trajectories(h + h.conj().T, [], TS, clicks=drawn.clicks, **keywords)
    for found, expected in zip(arrays(again), arrays(drawn), strict=True):
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("h", "lost", "error"), [(H3, [], 1e-8), (H3, JUMPS3[2:], 1e-8), (drive, JUMPS3[2:], 1e-3)])
def test_a_filter_gives_the_state_and_the_density_of_its_clicks(h, lost, error):
    channels, times = [1, 0, 0, 1], [0.123, 0.5, 0.77, 2]
    keywords = {"counted": JUMPS3[:2], "unmeasured": lost, "clicks": ([1] * 4, channels, times), "n_paths": 2}
    result = mg.trajectories(h, ts=TS, state=KET3, **keywords)
    for path, own in enumerate([([], []), (channels, times)]):
        rho, logarithm = after_clicks(h, JUMPS3[:2], lost, KET3, *own, 2)
        assert densities(result)[path, -1] == pytest.approx(rho, abs=error)
        assert result.log_likelihood[path, -1] == pytest.approx(logarithm, rel=error)
    assert result.counts[1].tolist() == [[0, 0], [1, 1], [2, 1], [2, 1], [2, 2]]


def test_a_record_and_its_clicks_filter_to_their_states():
    t, keywords = np.linspace(0, 2, 41), {"state": KET3, "counted": JUMPS3[1:], "efficiency": 0.7}
    drawn = mg.trajectories(H3, JUMPS3[:1], t, n_paths=5, dt=1, rng=1, **keywords)
    again = mg.trajectories(H3, JUMPS3[:1], t[::10], record=(t, drawn.record), clicks=drawn.clicks, **keywords)
    assert again.states == pytest.approx(drawn.states[:, ::10], abs=1e-9)
    assert again.log_likelihood == pytest.approx(drawn.log_likelihood[:, ::10], abs=1e-9)


def test_a_long_silence_has_its_likelihood():
    result = mg.trajectories(1e6 * Z, ts=[0, 1000], state=[0, 1], counted=[LOWER], clicks=([], [], []))
    assert result.log_likelihood[0, -1] == pytest.approx(-1000)


@pytest.mark.parametrize("n_points", [2, 9])
def test_the_paths_of_a_sweep_are_counted_through_its_points(n_points):
    keywords, rabis = (
        {"ts": TS, "state": [1, 0], "counted": [LOWER], "n_paths": 35, "rng": 1},
        np.arange(n_points) + 1.0,
    )
    with ThreadPoolExecutor(1) as pool:
        swept = mg.trajectories([X, sympy.Symbol("k")], params={"k": rabis}, executor=pool, **keywords)
    last, (path, _, time) = mg.trajectories(rabis[-1] * X, **keywords), swept.clicks
    assert np.array_equal(np.bincount(path, minlength=35 * n_points), swept.counts[..., -1, 0].ravel())
    assert time[path >= 35 * (n_points - 1)] == pytest.approx(last.clicks.time, abs=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"clicks": [0.5]}, "clicks must be three arrays"),
        ({"clicks": ([0], [0, 0], [0.1, 0.2])}, "of one length"),
        ({"clicks": (0, 0, [0.1, np.nan])}, "the time of clicks must be finite"),
        ({"clicks": (0, 0, [0.6, 0.5])}, r"click 1 \(path 0, channel 0, time 0.5\) is out of order"),
        ({"clicks": ([1, 0], 0, [0.5, 0.6]), "n_paths": 2}, "click 1 .* is out of order"),
        ({"clicks": (0, 0, [0.5, 2.5])}, "click 1 .* lies outside ts, from 0 to 2"),
        ({"clicks": (1, 0, [0.5])}, "no such path: n_paths is 1"),
        ({"clicks": (0, 0.5, [0.5])}, "no such channel"),
        ({"clicks": ([0, 1, 1], 0, [0.3, 0.5, 0.9]), "n_paths": 2}, r"click 2 \(path 1, .* 0.9\) is impossible"),
        ({"clicks": (0, 0, [0.5, 0.9]), "hamiltonian": lambda t: t * Z}, "click 1 .* is impossible"),
        ({"clicks": (0, 0, [0.5]), "rng": 1}, "give rng or clicks"),
        ({"clicks": (0, 0, [0.5]), "counted": []}, "clicks needs counted"),
        ({"clicks": (0, 0, [0.5]), "measured": [Z]}, "clicks needs the record"),
        ({"record": (TS, TS), "measured": [Z]}, "record needs the clicks"),
    ],
)
def test_bad_clicks_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mg.trajectories(**{"hamiltonian": Z, "ts": TS, "state": [0, 1], "counted": [LOWER]} | keywords)


def test_a_click_that_only_some_points_forbid_gives_them_no_likelihood():
    keywords = {"state": [1, 0], "counted": [LOWER], "clicks": (0, 0, [0.7]), "params": {"k": [0, 1]}}
    with pytest.warns(RuntimeWarning, match="at some points of the sweep, click 0 .* is impossible"):
        result = mg.trajectories([X, sympy.Symbol("k")], ts=TS, **keywords)
    assert result.log_likelihood[0, 0].tolist() == [0, 0, -np.inf, -np.inf, -np.inf]
    assert np.isfinite(result.log_likelihood[1]).all()
