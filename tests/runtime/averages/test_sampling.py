import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.stats
import sympy
from oracles import LX, LY, PAPER_A, PAPER_B, ROTATION_DRIFT

import magnusgen as mg

PAPER = mg.LinearSDE(drift=PAPER_B, diffusion=PAPER_A)
ROTATION = mg.LinearSDE(drift=ROTATION_DRIFT, diffusion=[LX, LY])
STOCK = mg.LinearSDE(drift=0.03, diffusion=0.2)
CALL = 9.700084  # by Black and Scholes, not discounted


def last(xs):
    return xs[:, -1]


def call(xs):
    return np.maximum(xs[:, -1] - 100, 0)


@pytest.mark.parametrize(
    "sde, f, keywords, exact, n_paths",
    [
        (PAPER, last, {"dt": 0.25}, scipy.linalg.expm(PAPER_B), 1000),
        (ROTATION, last, {"dt": 0.2}, scipy.linalg.expm(ROTATION_DRIFT), 512),
        (STOCK, call, {"dt": 1, "x0": 100}, CALL, 2**12),
    ],
    ids=["paper", "rotation", "call"],
)
def test_over_many_seeds_the_true_miss_matches_the_standard_error(sde, f, keywords, exact, n_paths):
    found = [mg.estimate(sde, [0, 1], f, n_paths=n_paths, sampling="sobol", rng=k, **keywords) for k in range(80)]
    misses, stderrs = np.array([(each.mean - exact, each.stderr) for each in found]).swapaxes(0, 1)
    assert 0.75 < np.sqrt((misses**2).mean() / (stderrs**2).mean()) < 1.3
    assert (abs(misses) < 2 * stderrs).mean() > 0.84


@pytest.mark.parametrize("sde, gain", [(PAPER, 60), (ROTATION, 30)], ids=["paper", "rotation"])
def test_sobol_points_cut_the_variance(sde, gain):
    plain, even = (mg.estimate(sde, [0, 1], n_paths=2**16, sampling=kind, rng=1) for kind in ("random", "sobol"))
    assert (plain.stderr**2).sum() > gain * (even.stderr**2).sum()
    assert (even.mean[0] == np.eye(sde.dim)).all()
    assert not even.stderr[0].any()


@pytest.mark.parametrize("n_paths", [2, 15, 33, 100])
def test_the_standard_error_is_that_of_the_scramblings(n_paths):
    seen = []
    keywords = {"n_paths": n_paths, "dt": 1, "sampling": "sobol", "rng": 2}
    found = mg.estimate(PAPER, [0, 1], lambda xs: seen.append(np.exp(1j * xs[:, 1, 0])) or seen[-1], **keywords)
    (values,) = seen
    sums = np.array([(values[r::32] - values.mean(axis=0)).sum(axis=0) for r in range(min(32, n_paths))])
    np.testing.assert_allclose(found.mean, values.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(found.stderr, sums.std(axis=0, ddof=1) * np.sqrt(len(sums)) / n_paths, rtol=1e-9)


@pytest.mark.parametrize("keywords", [{"n_paths": 50_000}, {"stderr": 2e-3}], ids=str)
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_an_executor_gives_the_same_estimate(sampling, keywords):
    keywords = keywords | {"sampling": sampling, "dt": 0.25, "rng": 3}
    with ThreadPoolExecutor(2) as executor:
        here, there = (mg.estimate(ROTATION, [0, 1], executor=each, **keywords) for each in (None, executor))
    assert here.n_paths == there.n_paths
    np.testing.assert_allclose([here.mean, here.stderr], [there.mean, there.stderr], atol=1e-12)


@pytest.mark.thorough
def test_a_run_of_many_stretches_keeps_the_gain():
    found = mg.estimate(STOCK, [0, 1], last, x0=100, n_paths=256, dt=1 / 20_000, sampling="sobol", rng=4)
    assert found.stderr < 0.7  # 1.3 for random paths
    assert found.mean == pytest.approx(100 * np.exp(0.03), abs=4 * found.stderr)


def test_memory_does_not_grow_with_sobol_paths():
    def peak(n_paths):
        tracemalloc.start()
        mg.estimate(PAPER, [0, 1], n_paths=n_paths, dt=1, sampling="sobol", rng=5)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)
    assert peak(2**22) < peak(2**19) + 4e6


@pytest.mark.parametrize("sampling, target", [("random", 1e-2), ("sobol", 4e-4)])
def test_a_target_is_met_without_many_more_paths_than_it_needs(sampling, target):
    found = mg.estimate(PAPER, [0, 1], last, stderr=target, sampling=sampling, rng=6)
    assert target / (1.3 if sampling == "random" else 3) < found.stderr.max() <= target
    assert abs(found.mean - scipy.linalg.expm(PAPER_B)).max() < 4 * target


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_rounds_add_up_to_one_run(sampling):
    found = mg.estimate(PAPER, [0, 1], stderr=5e-3, dt=0.5, sampling=sampling, rng=6)
    same = mg.estimate(PAPER, [0, 1], n_paths=found.n_paths, dt=0.5, sampling=sampling, rng=6)
    assert found.n_paths > 2**12
    np.testing.assert_allclose([same.mean, same.stderr], [found.mean, found.stderr], atol=1e-12)


def test_scramblings_that_agree_on_a_digital_payoff_still_leave_a_standard_error():
    share = 10.01 / 128  # of each scrambling's 128 points, nearly always ten
    level = 100 * np.exp(0.01 + 0.2 * scipy.stats.norm.isf(share))
    found = mg.estimate(STOCK, [0, 1], lambda xs: xs[:, 1] > level, x0=100, n_paths=2**12, sampling="sobol", rng=1)
    assert found.mean == 10 / 128
    assert abs(found.mean - share) < found.stderr == 2**-12


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_stopping_at_a_target_keeps_the_standard_error_honest(sampling):
    target = 0.1 if sampling == "random" else 4e-3
    found = [mg.estimate(STOCK, [0, 1], call, x0=100, stderr=target, dt=1, sampling=sampling, rng=k) for k in range(60)]
    assert 0.7 < np.sqrt(np.mean([((each.mean - CALL) / each.stderr) ** 2 for each in found])) < 1.45


def test_the_bias_is_held_below_a_target_that_is_tighter_than_the_default_tol():
    drift, diffusion = 3 * np.array([[0, 1.0], [-1, 0]]), np.diag([0.02, 0])

    def miss(**keywords):
        sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
        found = mg.estimate(sde, [0, 2], last, x0=[1e3, 0], stderr=2e-3, sampling="sobol", rng=7, **keywords)
        return abs(found.mean - scipy.linalg.expm(2 * drift) @ [1e3, 0]).max()

    assert miss() < 3 * 2e-3 < miss(tol=1e-3) / 3


def test_without_noise_a_target_bounds_the_error():
    sde = mg.LinearSDE(drift=lambda t: np.cos(3 * t) * oracles.LX + oracles.LY)
    found, exact = mg.estimate(sde, [0, 3], stderr=1e-8), mg.solve(sde, [0, 3], dt=0.005).xs[0]
    assert abs(found.mean - exact).max() < 1e-8


def test_a_target_holds_at_each_point_of_a_sweep_and_for_gradients():
    mu, sigma = sympy.symbols("mu sigma")
    found = mg.estimate(
        mg.LinearSDE(drift=mu, diffusion=sigma), [0, 1], call, x0=100, params={"mu": 0.03, "sigma": [0.1, 0.2]},
        gradient=["sigma"], stderr=0.01, sampling="sobol", rng=8,
    )  # fmt: skip
    vega = found.gradients["sigma"]
    assert max(found.stderr.max(), vega.stderr.max()) <= 0.01
    np.testing.assert_allclose([found.mean[1], vega.mean[1]], [CALL, 39.844391], atol=0.04)


def test_a_rare_event_is_not_taken_for_one_that_never_happens():
    level = 100 * np.exp(0.01 + 0.2 * 4)  # passed with a probability of 3.17e-5
    found = mg.estimate(STOCK, [0, 1], lambda xs: xs[:, 1] > level, x0=100, stderr=1e-5, dt=1, rng=9)
    assert 0 < found.stderr <= 1e-5
    assert found.mean == pytest.approx(3.167e-5, abs=3 * found.stderr)


def test_all_paths_with_values_of_their_own_are_used():
    starts = np.linspace(1, 2, 20_000)
    found = mg.estimate(STOCK, [0, 1], last, x0=mg.PerPath(starts), stderr=0.1, rng=10)
    assert found.n_paths == len(starts)
    assert found.mean == pytest.approx(1.5 * np.exp(0.03), abs=0.01)


def test_n_paths_is_the_most_to_use_and_a_missed_target_is_reported():
    with pytest.warns(RuntimeWarning, match="stderr=0.0001 was not met.*larger n_paths"):
        assert mg.estimate(PAPER, [0, 1], stderr=1e-4, n_paths=10_001, dt=1).n_paths == 10_001
    assert mg.estimate(PAPER, [0, 1], stderr=0.1, n_paths=10**9, dt=1, rng=11).n_paths < 10**5


@pytest.mark.parametrize(
    "keywords, error, words",
    [
        ({}, TypeError, "give n_paths, or stderr"),
        ({"stderr": 0}, ValueError, "stderr must be a positive"),
        ({"stderr": "small"}, TypeError, "stderr must be a positive"),
        ({"n_paths": 8, "sampling": "halton"}, ValueError, "sampling must be 'random' or 'sobol'"),
        ({"stderr": 1e-8, "dt": 1}, ValueError, "would take days; give sampling='sobol'"),
        ({"stderr": 1e-16}, ValueError, "stderr=1e-16 is out of reach"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused_by_name(keywords, error, words):
    with pytest.raises(error, match=words):
        mg.estimate(PAPER, [0, 1], rng=12, **keywords)
