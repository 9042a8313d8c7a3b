"""Filtering a measured record."""

import numpy as np
import pytest
from lindblad import X, Z, densities, filtered, lowering
from oracles import brownian_values, random_matrices

import magnusgen as mg

LOWER = lowering(2)
H3, *JUMPS3 = random_matrices(4, 3, 5, complex)
H3, KET3 = H3 + H3.conj().T, np.array([1, 1j, 0.5])


@pytest.mark.parametrize("state", [[np.cos(0.4), np.sin(0.4)], np.diag([np.cos(0.4), np.sin(0.4)]) ** 2])
def test_a_measurement_that_commutes_has_its_closed_form_on_any_record(state):
    t, y = np.array([0, 0.3, 0.31, 2, 40]), np.array([5, 4, 6, -20, 3.0])
    result = mg.trajectories(None, [Z], t, state=state, record=(t, y))
    weights = np.exp(2 * np.outer(y - 5, [1, -1])) * [np.cos(0.4) ** 2, np.sin(0.4) ** 2]
    populations = densities(result)[0].diagonal(0, 1, 2)
    assert populations == pytest.approx(weights / weights.sum(axis=1, keepdims=True), rel=1e-10, abs=0)
    assert result.log_likelihood[0] == pytest.approx(np.log(weights.sum(axis=1)) - 2 * t, abs=1e-10)
    assert np.array_equal(result.record[0, :, 0], y - 5)


def test_the_likelihood_neither_overflows_nor_underflows():
    t = np.linspace(0, 2000, 21)
    with pytest.warns(RuntimeWarning, match="noise of 0 times the variance dt"):
        result = mg.trajectories(None, [Z], t[::10], state=[1, 1], record=(t, np.array([2 * t, 0 * t])))
    assert result.log_likelihood[:, -1] == pytest.approx([4000 - np.log(2), -4000])


@pytest.mark.parametrize("share", [1, 0.4])
def test_the_filter_converges_to_the_linear_equation_with_channels_that_do_not_commute(share):
    channels, lost = [np.sqrt(share) * c for c in JUMPS3], [np.sqrt(1 - share) * c for c in JUMPS3]
    gaps = []
    for n in (100, 1600):
        t, w = brownian_values(4, n, 3)
        result = mg.trajectories(H3, JUMPS3, t, state=KET3, efficiency=share, record=(t, w))
        states, logarithms = map(np.array, zip(*(filtered(H3, channels, lost, KET3, t, y) for y in w)))
        gaps.append(abs(densities(result) - states).mean() + abs(result.log_likelihood - logarithms).mean())
    assert gaps[1] < min(gaps[0] / 8, 5e-4)  # an order of ½ would give a quarter


def test_tol_follows_a_coarse_record_between_its_times():
    t, w = brownian_values(1, 5, end=3)
    states, _ = filtered(4 * X, [LOWER], [], [1, 0], t, w[0])
    plain, close = (mg.trajectories(4 * X, [LOWER], t, state=[1, 0], record=(t, w), tol=tol) for tol in (None, 1e-5))
    assert plain.stats["n_steps"] == 5
    assert abs(densities(close)[0] - states).max() < 3e-5 < 1e-2 < abs(densities(plain)[0] - states).max()


def test_a_drive_faster_than_the_record_is_followed_by_default():
    t, w = brownian_values(1, 4)
    result = mg.trajectories(lambda s: 20 * np.cos(90 * s) * X, [0 * Z], [0, 1], state=[1, 0], record=(t, w))
    assert abs(result.states[0, -1, 1]) == pytest.approx(np.sin(20 * np.sin(90) / 90), abs=1e-3)


def test_filtering_a_ket_is_solve_on_the_record():
    t, w = brownian_values(3, 2000)
    result = mg.trajectories(X, [LOWER], [0, 1], state=[1, 0], record=(t, w))
    sde = mg.LinearSDE(drift=-1j * X - LOWER.T @ LOWER / 2, diffusion=LOWER)
    linear = mg.solve(sde, [0, 1], x0=[1, 0], brownian=mg.Brownian.from_values(t, w)).xs
    assert result.states * np.exp(result.log_likelihood / 2)[..., None] == pytest.approx(linear, abs=1e-3)


@pytest.mark.parametrize("keywords", [{}, {"efficiency": 0.5, "heterodyne": True}])
def test_filtering_a_simulated_record_gives_its_states_again(keywords):
    t = np.linspace(1, 3, 401)
    drawn = mg.trajectories(H3, JUMPS3[:1], t, state=KET3, n_paths=40, rng=1, **keywords)
    again = mg.trajectories(H3, JUMPS3[:1], t[::50], state=KET3, record=(t, drawn.record), **keywords)
    assert again.states[:32] == pytest.approx(drawn.states[:32, ::50], abs=1e-10)
    assert again.states == pytest.approx(drawn.states[:, ::50], abs=0.01)
    assert again.log_likelihood == pytest.approx(drawn.log_likelihood[:, ::50], abs=0.02)


def test_the_filter_starts_at_the_first_saved_time():
    t, w = brownian_values(2, 40)
    inner, cut = (
        mg.trajectories(X, [LOWER], t[10:31:10].astype(np.float32), state=[1, 0], record=(t[part], w[:, part]))
        for part in (slice(None), slice(10, 31))
    )
    assert np.array_equal(inner.states, cut.states)
    assert np.array_equal(inner.record, w[:, 10:31:10] - w[:, 10:11])


@pytest.mark.parametrize(
    ("factor", "message"),
    [(np.sqrt(2), "heterodyne records are √2 too large"), (None, "a current"), (0.5, "noise of 0.2")],
)
def test_a_record_of_the_wrong_scale_is_warned_of(factor, message):
    t, w = brownian_values(1, 1000)
    with pytest.warns(RuntimeWarning, match=message):
        mg.trajectories(X, [Z], [0, 1], state=[1, 0], record=(t, w * factor if factor else np.gradient(w, t, axis=1)))


@pytest.mark.parametrize("spacing", [0.01, 1])
def test_a_strong_signal_on_any_grid_is_no_wrong_scale(spacing):
    t = spacing * np.arange(60)
    y = mg.trajectories(X, [2 * Z], t, state=[1, 0], n_paths=20, dt=0.05, rng=1).record
    assert np.isfinite(mg.trajectories(X, [2 * Z], t, state=[1, 0], record=(t, y)).states).all()


T = np.linspace(0, 1, 5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"record": np.zeros(5)}, "record must be a pair"),
        ({"record": (T, np.zeros((1, 4, 1)))}, r"record's y must have shape \(n_paths, 5, 1\).*not its increments"),
        ({"record": (T, np.zeros((1, 5, 2)))}, "record's y must have shape"),
        ({"record": (T, np.zeros(5)), "heterodyne": True}, r"2 channel\(s\)"),
        ({"record": (T, np.full(5, np.nan))}, "record's y must be finite"),
        ({"record": (T, 1j * T)}, "record's y must be real"),
        ({"record": (T[::-1], T)}, "record's t must increase"),
        ({"record": (T[:3], T[:3])}, "ts must lie on the grid of record.* 1 does not"),
        ({"record": (T * 1.1, T)}, "ts must lie on the grid of record"),
        ({"record": (T, 1e9 * T)}, r"record moves by 2.5e\+08 in one interval"),
        ({"record": (T, T), "rng": 1}, "give rng or record"),
        ({"record": (T, T), "n_paths": 2}, "2 from n_paths and 1 from record"),
    ],
)
def test_a_bad_record_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mg.trajectories(X, [Z], [0, 1], state=[1, 0], **keywords)
