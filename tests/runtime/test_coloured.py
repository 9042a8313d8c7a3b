"""`solve` and `estimate` with coloured parameters, against closed forms and Kubo's hierarchy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from coloured import TURN_X, TURN_Y, TURN_Z, echo_variance, ou_mean
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.files.problems.problem import read_problem

b, c, w, s = sympy.symbols("b c w s", real=True)
X, Y, Z = map(sympy.Matrix, (TURN_X, TURN_Y, TURN_Z))
QUBIT, UP = mg.LinearSDE(drift=w * X + b * Z), np.array([0.0, 0, 1])
PHASE = mg.LinearSDE(drift_offset=[s * b])
PEAK = mg.Spectrum(lambda f: np.exp(-((f - 8) ** 2) / 2), 0, 900)


def assert_mean(found, exact, bias=1e-3):
    assert (abs(found.mean[-1] - exact) < 4 * found.stderr[-1] + bias).all()


def distance(first, second):
    return np.linalg.norm(first.xs - second.xs, axis=-1).mean(axis=0).max()


@pytest.mark.parametrize("tau", [3, 0.2, 1e-4])
def test_a_phase_and_its_echo_decay_as_their_closed_forms(tau):
    ou, sde = mg.OU(tau**-0.5, tau), mg.LinearSDE(drift=sympy.I * s * b)
    free = mg.estimate(sde, [0, 1], x0=[1], params={b: ou, s: 1}, n_paths=20_000, rng=1)
    echo = mg.estimate(sde, [0, 1], x0=[1], params={b: ou, s: mg.Sampled([0, 0.5], [1, -1])}, n_paths=20_000, rng=2)
    assert (free.stats["n_steps"], echo.stats["n_steps"]) == (1, 2)
    assert_mean(free, np.exp(-tau * (1 / tau - 1 + np.exp(-1 / tau))), 0)
    assert_mean(echo, np.exp(-tau * (1 / tau - 3 + 4 * np.exp(-0.5 / tau) - np.exp(-1 / tau))), 0)


@pytest.mark.parametrize("tau", [1, 0.02, 1e-5])
def test_a_driven_qubit_has_its_mean_in_few_steps_however_short_the_memory(tau):
    ou = mg.OU(tau**-0.5, tau, mean=1)
    found = mg.estimate(QUBIT, [0, 1], x0=UP, params={b: ou, w: 8}, n_paths=20_000, rng=3)
    assert_mean(found, ou_mean(lambda value: 8 * TURN_X + value * TURN_Z, ou, 1) @ UP)
    assert found.stats["n_steps"] < 20


def test_the_weights_restore_the_mean_of_what_the_modes_miss():
    """Without that, the gap between these steps is 0.01."""
    given, params = mg.Brownian(np.linspace(0, 1, 33), n_paths=1000, n_noises=0, rng=1), {b: mg.OU(100, 1e-4), w: 8}
    long, short = (mg.solve(QUBIT, [0, 1], x0=UP, params=params, brownian=given, dt=dt).xs for dt in (1 / 8, None))
    assert np.linalg.norm((long - short).mean(axis=0)) < 1e-3


@pytest.mark.parametrize("process", [mg.OU(3, 0.3), mg.OU(30, 1e-3), PEAK], ids=["slow", "fast", "peak"])
def test_paths_are_within_tol_of_those_on_refined_noise_which_has_the_same_traces(process):
    given = {"x0": UP, "params": {b: process, w: 6}}
    found = mg.solve(QUBIT, [0, 0.3, 1], n_paths=64, rng=4, tol=1e-4, **given)
    finer = mg.solve(QUBIT, found.ts, brownian=found.brownian.refine(8), **given)
    assert distance(found, finer) < 1e-4
    np.testing.assert_allclose(finer.traces["b"], found.traces["b"], atol=1e-5 * process.sigma)


def test_the_error_falls_at_the_rate_of_the_roughness():
    given, params = mg.Brownian(np.linspace(0, 1, 257), n_paths=64, rng=5), {b: mg.OU(3, 1), w: 2}
    *runs, fine = (mg.solve(QUBIT, [0, 1], x0=UP, params=params, brownian=given, dt=dt) for dt in (1 / 8, 1 / 32, None))
    assert distance(runs[0], fine) > 4**2.5 * distance(runs[1], fine)


@pytest.mark.parametrize("refined", [1, 5])
def test_traces_are_stationary_with_their_covariance_and_independent_of_all_else(refined):
    sde, given = mg.LinearSDE(drift_offset=[b + c], diffusion_offset=[1]), mg.Brownian([0, 1], n_paths=8000, rng=6)
    given, params = given.refine(2).refine(refined), {b: mg.OU(2, 0.5, mean=1), c: mg.OU(2, 0.5, mean=1)}
    found = mg.solve(sde, given.t, x0=[0], params=params, brownian=given)
    rows = np.hstack([found.traces["b"], found.traces["c"][:, -1:], given.values()[:, -1] * 2])
    exact = np.eye(len(given.t) + 2) * 4
    exact[:-2, :-2] = 4 * np.exp(-2 * abs(given.t[:, None] - given.t))
    np.testing.assert_allclose(np.cov(rows.T), exact, atol=0.25)
    assert found.traces["b"].mean() == pytest.approx(1, abs=0.07)


def test_the_state_is_the_integral_of_the_trace_also_from_a_later_start():
    given, params = mg.Brownian(np.linspace(0, 1, 1001), n_paths=3, rng=7), {b: PEAK, s: 1}
    whole = mg.solve(PHASE, given.t, x0=[0], params=params, brownian=given)
    late = mg.solve(PHASE, given.t[[300, 1000]], x0=[0], params=params, brownian=given, dt=0.1)
    np.testing.assert_allclose(late.traces["b"], whole.traces["b"][:, [300, 1000]], atol=1e-5)
    np.testing.assert_allclose(late.xs[:, 1, 0], np.trapezoid(whole.traces["b"][:, 300:], dx=1e-3), atol=2e-4)


@pytest.mark.parametrize(("density", "low", "high"), [(lambda f: 1 / f, 0.1, 100), (lambda f: f, 2, 9)])
def test_an_echo_has_the_variance_of_its_filter_function(density, low, high):
    times = np.array([0, 0.125, 0.375, 0.625, 0.875, 1])
    params = {b: mg.Spectrum(density, low, high), s: mg.Sampled(times[:-1], [1, -1, 1, -1, 1])}
    found = mg.estimate(PHASE, [0, 1], np.square, x0=[0], params=params, n_paths=8000, rng=8)
    assert_mean(found, echo_variance(density, low, high, times), 0)


def test_a_line_that_long_and_short_steps_miss_alike_is_resolved():
    given = {"x0": UP, "params": {b: mg.Spectrum(lambda f: 4000 + 0 * f, 100, 101), w: 3}}
    found = mg.solve(QUBIT, [0, 1], n_paths=16, rng=9, **given)
    assert distance(found, mg.solve(QUBIT, [0, 1], brownian=found.brownian.refine(64), **given)) < 1e-3


def test_white_noise_beside_coloured_noise_keeps_its_calculus():
    ou = mg.OU(2, 0.1)
    sde = mg.LinearSDE(drift=3 * X + b * Z, diffusion=[0.4 * TURN_Y, 0.3 * TURN_Z], correlation=[[1, 0.5], [0.5, 1]])
    found = mg.estimate(sde, [0, 1], x0=UP, params={b: ou}, n_paths=10_000, rng=10, tol=1e-2, sampling="sobol")
    assert_mean(found, ou_mean(lambda value: 3 * TURN_X + value * TURN_Z, ou, 1) @ UP, 1e-2)


@pytest.mark.thorough
def test_a_process_may_stand_in_any_formula():
    ou, sde = mg.OU(1, 0.5, mean=0.5), mg.LinearSDE(drift=2 * sympy.cos(b) * X + b**2 * Z, diffusion=b * Y / 3)
    found = mg.estimate(sde, [0, 1], x0=UP, params={b: ou}, n_paths=4000, rng=11, tol=1e-2)
    assert_mean(found, ou_mean(lambda value: 2 * np.cos(value) * TURN_X + value**2 * TURN_Z, ou, 1) @ UP, 1e-2)


def test_a_process_without_variance_is_its_mean():
    for process in (mg.OU(0, 1, mean=2), mg.Spectrum(lambda f: 0, 0, 1, mean=2)):
        found = mg.solve(QUBIT, [0, 1], params={b: process, w: 1})
        np.testing.assert_allclose(found.xs[0, -1], expm(TURN_X + 2 * TURN_Z), atol=1e-10)


def test_sweeps_gradients_values_for_each_path_and_executors_share_the_traces():
    def run(value, **more):
        params = {b: mg.OU(2, 0.05), w: value}
        return mg.solve(QUBIT, [0, 1], x0=UP, params=params, n_paths=40, rng=12, dt=0.1, order=4, **more)

    swept, alone = run(np.array([2 - 1e-5, 2, 2 + 1e-5])), run(2, gradient=w)
    np.testing.assert_allclose(swept.xs[1], alone.xs, atol=1e-12)
    np.testing.assert_allclose((swept.xs[2] - swept.xs[0]) / 2e-5, alone.gradients["w"], atol=1e-8)
    np.testing.assert_allclose(run(mg.PerPath(np.full(40, 2))).xs, alone.xs, atol=1e-12)
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_allclose(run(2, executor=executor).xs, alone.xs, atol=1e-12)
    assert swept.traces["b"].shape == (40, 2)


@pytest.mark.parametrize("process", [mg.OU(2, 0.05, 1), PEAK], ids=["ou", "spectrum"])
def test_a_saved_solution_replays_with_the_same_traces(process, tmp_path):
    found = mg.solve(QUBIT, [0, 0.5, 1], x0=UP, params={b: process, w: 3}, n_paths=5)
    found.save(tmp_path / "run.npz")
    loaded = mg.load(tmp_path / "run.npz")
    again = mg.solve(loaded.sde, loaded.ts, x0=loaded.x0, params=loaded.params, brownian=loaded.brownian)
    np.testing.assert_allclose(again.xs, found.xs, atol=1e-12)
    for other in (loaded, again):
        np.testing.assert_allclose(other.traces["b"], found.traces["b"], atol=1e-12)


@pytest.mark.parametrize("process", [mg.OU(2, 0.05), PEAK, mg.Spectrum(np.sqrt, 0, 3)], ids=["ou", "peak", "waves"])
def test_the_kernel_draws_the_traces_that_numpy_does(process, monkeypatch):
    def run(uses_kernel):
        monkeypatch.setattr("magnusgen.runtime.noise.coloured.traces.repays_kernel", lambda *_: uses_kernel)
        found = mg.solve(sde, [0, 0.3, 1], x0=UP, params={b: process, c: process}, n_paths=37, rng=13, dt=0.1)
        return np.dstack([found.xs, found.traces["c"]])

    sde = mg.LinearSDE(drift=c * X + b * Z, diffusion=TURN_Y)
    np.testing.assert_allclose(run(True), run(False), atol=1e-11)


def test_a_problem_file_takes_both_kinds(tmp_path):
    lines = ['drift = "b + c"', "ts = 1", "[params]", "k = 2", 'b = { sigma = "k", tau = 0.1, mean = 1 }']
    (tmp_path / "p.toml").write_text("\n".join([*lines, 'c = { density = "k/f", low = 1, high = "e" }']))
    params = read_problem(tmp_path / "p.toml").keywords["params"]
    assert params["b"] == mg.OU(2, 0.1, 1)
    assert params["c"].sigma ** 2 == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: mg.moments(QUBIT, [0, 1], params=p), r"coloured noise in params\['b'\] cannot .* moments"),
        (lambda p: mg.expand(QUBIT, [0, 1], order=2, params=p), r"coloured noise in params\['b'\] cannot .* expand"),
        (lambda p: mg.estimate(QUBIT, [0, 1], params=p, n_paths=9, control=True), "control=True cannot"),
        (lambda p: mg.solve(QUBIT, [0, 1], params=p, gradient=b), "gradient names 'b'"),
        (lambda p: mg.solve(QUBIT, [0, 1], params=p, scheme="exact"), "scheme='exact' cannot be used"),
        (lambda p: mg.solve(mg.LinearSDE(drift=w * sympy.Symbol("b", positive=True)), [0, 1], params=p), "real=True"),
    ],
)
def test_a_process_where_it_cannot_be_served_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call({"b": mg.OU(1, 1), "w": 1})
