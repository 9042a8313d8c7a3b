"""Parameters, sweeps, and values for each path."""

import numpy as np
import pytest
import sympy
from lindblad import X, Z, lowering

import magnusgen as mg

RABI, RATE = sympy.symbols("rabi rate")
LOWER, TS = lowering(2), np.linspace(0, 2, 3)
H, JUMP = RABI / 2 * sympy.Matrix(X), sympy.sqrt(RATE) * sympy.Matrix(LOWER)


def plain(rabi, rate, state=(1, 0), **keywords):
    return mg.trajectories(rabi / 2 * X, [np.sqrt(rate) * LOWER], TS, state=state, rng=1, **keywords)


def test_each_point_of_a_sweep_is_a_plain_call_on_the_same_noise():
    rabis, rates = np.array([1.0, 2, 3]), np.array([0.5, 1])
    keywords = {"observables": [Z], "keep_states": True, "n_paths": 4, "dt": 0.1}
    result = mg.trajectories(
        H, [JUMP], TS, state=[1, 0], params={RABI: rabis[:, None], "rate": rates}, rng=1, **keywords
    )
    assert result.sweep == (3, 2)
    for i, j in np.ndindex(3, 2):
        one = plain(rabis[i], rates[j], **keywords)
        for name in ("states", "expectations", "record", "log_likelihood"):
            assert getattr(result, name)[i, j] == pytest.approx(getattr(one, name), abs=1e-12)


@pytest.mark.parametrize("n_paths", [3, 37])
def test_the_points_of_a_large_sweep_share_lanes_and_still_are_plain_calls(n_paths):
    rabis, states = np.linspace(1, 3, 10), mg.PerPath(np.random.default_rng(1).normal(size=(n_paths, 2)))
    keywords = {"state": states, "heterodyne": True, "dt": 0.25}
    params = {"rabi": rabis, "rate": rabis[::-1], "eta": rabis / 3}
    result = mg.trajectories(H, [JUMP], TS, params=params, efficiency=sympy.Symbol("eta"), rng=1, **keywords)
    for k in (0, 6):
        one = plain(rabis[k], rabis[9 - k], efficiency=rabis[k] / 3, **keywords)
        for name in ("states", "record", "log_likelihood"):
            assert getattr(result, name)[k] == pytest.approx(getattr(one, name), abs=1e-12)


def test_many_paths_with_few_values_are_the_same_whether_or_not_they_run_apart():
    keywords = {"state": [1, 0], "params": {"rabi": mg.PerPath(np.repeat([1.0, 2], 20))}, "dt": 0.25, "rng": 1}
    apart = mg.trajectories([Z, [X, RABI * mg.t]], [LOWER], TS, **keywords)
    keywords["params"] = {"rabi": mg.PerPath(np.repeat([1.0, 2], 20) + 1e-14 * np.arange(40))}
    assert mg.trajectories([Z, [X, RABI * mg.t]], [LOWER], TS, **keywords).states == pytest.approx(
        apart.states, abs=1e-11
    )


def test_steps_land_on_the_edge_that_a_large_sweep_moves():
    pulse, ends = sympy.Piecewise((np.pi / 2, mg.t < RABI), (0, True)), np.geomspace(0.1, 1.9, 34)
    result = mg.trajectories([X, pulse], [], [0, 2], state=[1, 0], observables=[Z], params={"rabi": ends})
    assert result.expectations[:, 0, -1, 0] == pytest.approx(np.cos(np.pi * ends), abs=1e-10)


def test_a_sweep_takes_the_steps_of_its_hardest_point():
    swept = mg.trajectories(H, [JUMP], TS, state=[1, 0], params={"rabi": [0.5, 9, 1], "rate": 1}, tol=0.01)
    assert swept.stats["n_steps"] == plain(9, 1, tol=0.01).stats["n_steps"] > plain(1, 1, tol=0.01).stats["n_steps"]


def test_a_hard_point_between_the_searched_ones_is_found():
    rabis = [1, 12, *[1] * 7]
    swept = mg.trajectories(H, [JUMP], TS, state=[1, 0], params={"rabi": rabis, "rate": 1}, tol=0.01)
    assert swept.stats["n_steps"] == plain(12, 1, tol=0.01).stats["n_steps"]


def test_each_path_may_have_its_own_value_and_state():
    rabis, states = [1, 2, 3], [[1, 0], [0, 2], [1, 1j]]
    params = {"rabi": mg.PerPath(rabis), "rate": 1}
    result = mg.trajectories(H, [JUMP], TS, state=mg.PerPath(states), params=params, dt=0.1, rng=1)
    for i in range(3):
        one = plain(rabis[i], 1, states[i], n_paths=3, dt=0.1)
        assert result.states[i] == pytest.approx(one.states[i], abs=1e-12)


def test_a_sampled_parameter_is_a_pulse_on_each_path():
    heights = np.array([[0, 10 * np.pi, 0], [0, 5 * np.pi, 0]])
    params = {"rabi": mg.Sampled([0, 0.33, 0.43], heights), "rate": 0}
    result = mg.trajectories([[X / 2, RABI]], [JUMP], TS, state=[1, 0], observables=[Z], params=params)
    assert result.expectations[..., 0] == pytest.approx(np.array([[1, -1, -1], [1, 0, 0]]), abs=1e-12)


def test_the_likelihood_peaks_at_the_true_rabi_frequency():
    t, rabis = np.linspace(0, 200, 10_001), np.linspace(3, 7, 21)
    y = mg.trajectories(2.5 * X, [0.5 * Z], t, state=[1, 0], observables=[], dt=0.02, rng=1).record
    result = mg.trajectories(H, [0.5 * Z], [0, 200], state=[1, 0], record=(t, y), params={"rabi": rabis})
    assert result.log_likelihood.shape == (21, 1, 2)
    assert rabis[result.log_likelihood[:, 0, -1].argmax()] == pytest.approx(5, abs=0.21)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "has none for rabi"),
        ({"params": {"rabi": 1, "other": 2}}, "'other', which is no parameter"),
        ({"params": {"rabi": [1, 1j]}}, "hamiltonian must be Hermitian"),
        ({"params": {"rabi": mg.PerPath([1, 2])}, "n_paths": 3}, r"3 from n_paths and 2 from params\['rabi'\]"),
    ],
)
def test_bad_values_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        mg.trajectories(H, [Z], TS, state=[1, 0], dt=0.1, **keywords)
