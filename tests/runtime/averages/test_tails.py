from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracles import LX, LY, PAPER_A, PAPER_B, ROTATION_DRIFT
from scipy import stats

import magnusgen as mg
from magnusgen.runtime.averages import tails

WILD = mg.LinearSDE(drift=0.03, diffusion=1)
REMEDIES = r"cannot be trusted.*normalize=True.*mg\.lyapunov.*mg\.trajectories"


def is_heavy(values):
    values, extremes = values.reshape(len(values), -1), tails.Extremes()
    extremes.add(0, values)
    return len(extremes.heavy(len(values), values.mean(axis=0), values.var(axis=0) * len(values))) > 0


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("n_paths", [10**3, 10**6])
def test_a_stock_with_large_noise_over_a_long_time_is_warned_of(n_paths, sampling):
    with pytest.warns(RuntimeWarning, match=r"carry the mean of f at \[1\].*" + REMEDIES) as caught:
        mg.estimate(WILD, [0, 40], x0=100, n_paths=n_paths, sampling=sampling, rng=1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_lognormal_is_warned_of_from_the_width_at_which_its_standard_error_fails(sampling):
    for seed in range(5):
        mg.estimate(WILD, [0, 4], n_paths=2**13, sampling=sampling, rng=seed)
        with pytest.warns(RuntimeWarning, match=REMEDIES):
            mg.estimate(WILD, [0, 16], n_paths=2**13, sampling=sampling, rng=seed)


def test_the_warning_names_the_gradient_and_the_point_of_a_sweep():
    s = sympy.Symbol("s")
    with pytest.warns(RuntimeWarning, match=r"the mean of the gradient in s at \[1, 0, 1\]"):
        mg.estimate(mg.LinearSDE(diffusion=s), [0, 40], x0=1, params={s: [[0.01], [1]]}, gradient=s, n_paths=999, rng=1)


def test_a_cavity_weighted_by_its_norm_is_warned_of():
    a = np.diag(np.sqrt(np.arange(1, 20)), 1)
    sde = mg.LinearSDE(drift=a.T - a - a.T @ a / 2, diffusion=a)
    keywords = {"n_paths": 400, "dt": 0.5, "order": 2, "rng": 2}
    with pytest.warns(RuntimeWarning, match=REMEDIES):
        mg.estimate(sde, [0, 10], lambda xs: xs[:, 1] ** 2 @ np.arange(20), x0=np.eye(20)[0], **keywords)


@pytest.mark.parametrize(
    "f",
    [
        lambda xs: 5 - xs[:, 1],
        lambda xs: 1e-200 * xs[:, 1],
        lambda xs: 1 + 1j * xs[:, 1],
        lambda xs: np.column_stack([1e9 * np.log(xs[:, 1]), 1e-9 * xs[:, 1]]),
        lambda xs: xs[:, 1:] ** np.linspace(0, 1, 1000) ** 4,
    ],
    ids=["lower tail", "tiny", "imaginary", "beside a larger entry", "among many entries"],
)
def test_a_heavy_tail_is_seen_wherever_it_is_and_through_an_executor(f):
    with ThreadPoolExecutor(2) as executor, pytest.warns(RuntimeWarning, match=REMEDIES):
        mg.estimate(WILD, [0, 40], f, x0=100, n_paths=10_000, dt=40, rng=3, executor=executor)


def test_a_target_does_not_chase_a_heavy_tail_for_ever():
    with pytest.warns(RuntimeWarning, match=REMEDIES + ".*stderr=0.01 was not met"):
        assert mg.estimate(WILD, [0, 40], x0=100, stderr=0.01, rng=4).n_paths < 10**8


@pytest.mark.parametrize("n_paths", [100, 300, 1000, 10**4, 10**5])
@pytest.mark.parametrize(
    "drift, diffusion", [(PAPER_B, [PAPER_A]), (ROTATION_DRIFT, [LX, LY])], ids=["paper", "rotation"]
)
def test_the_race_and_its_squares_raise_no_alarm(drift, diffusion, n_paths):
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
    xs = mg.solve(sde, [0, 1], n_paths=max(50 * min(n_paths, 4000), 2 * n_paths), dt=0.5, rng=5).xs[:, 1]
    assert not any(is_heavy(np.hstack([some, some**2])) for some in np.split(xs, len(xs) // n_paths)[:50])


def test_a_dense_pair_and_its_squares_raise_no_alarm():
    drift, diffusion = oracles.random_matrices(2, 8, 8)
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
    found = mg.estimate(sde, [0, 1], lambda xs: np.stack([xs, xs**2], axis=1), n_paths=1000, dt=1, rng=6)
    assert np.isfinite(found.stderr).all()  # a warning would have been an error


@pytest.mark.parametrize("volatility", [0.2, 1.0])
@pytest.mark.parametrize("n_paths", [10**3, 10**5])
def test_calls_and_indicators_raise_no_alarm_however_far_out(n_paths, volatility):
    strikes = np.exp(volatility * np.linspace(-1, 5, 40))
    for z in np.random.default_rng(7).standard_normal((8, n_paths, 1)):
        assert not is_heavy(np.maximum(np.exp(volatility * z) - strikes, 0))
        assert not is_heavy(1.0 * (np.exp(volatility * z) > strikes))


@pytest.mark.parametrize("shape", [0.3, 1, 3, 20])
def test_the_fit_finds_the_shape_of_a_pareto_law(shape):
    excess = stats.genpareto(shape, scale=1e-5).ppf((np.arange(500) + 0.5) / 500)
    assert tails.pareto_shape(excess) == pytest.approx(shape, rel=0.15)


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=5))
def test_the_extremes_do_not_depend_on_the_chunks(sizes):
    values, whole, parts = np.random.default_rng(8).standard_normal((sum(sizes), 2)), tails.Extremes(), tails.Extremes()
    whole.add(0, values)
    for start, size in zip(np.cumsum(sizes) - sizes, sizes):
        parts.add(start, values[start : start + size])
    np.testing.assert_array_equal(parts.ends, whole.ends)
    np.testing.assert_array_equal(whole.ends[0, 0], values[:: tails.BUCKETS].max(axis=0))


@pytest.mark.parametrize("sigma", [0.2, 2.5])
def test_the_standard_error_of_sobol_points_covers_the_mean_of_a_lognormal_law_without_excess(sigma):
    def run(seed):
        found = mg.estimate(sde, [0, 1], lambda xs: xs[:, -1, 0], x0=[1], n_paths=4096, sampling="sobol", rng=seed)
        return abs(found.mean - 1), found.stderr

    sde = mg.LinearSDE(diffusion=sigma)
    misses, stderrs = np.array([run(seed) for seed in range(60)]).T
    assert (misses > 3 * stderrs).sum() <= 1
    assert np.median(stderrs) < (2 if sigma < 1 else 8) * np.median(misses)
