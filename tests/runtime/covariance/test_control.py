"""Control variates, against the Black–Scholes formula and closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
import sympy
from scipy.stats import norm

import magnusgen as mg

s = sympy.Symbol("s")
STOCK, PAPER = mg.LinearSDE(drift=0, diffusion=s), mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A)


def call(xs):
    return np.maximum(xs[:, -1, 0] - 1, 0)


def price(sigma):
    return 2 * norm.cdf(sigma / 2) - 1


def test_the_variance_of_a_call_falls_and_its_mean_stays():
    def f(xs):
        return np.maximum(xs[:, -1].sum(axis=1) - 2, 0)

    plain, found = (mg.estimate(PAPER, [0, 1], f, x0=[1, 1], n_paths=100_000, rng=1, control=c) for c in (False, True))
    assert (plain.stderr / found.stderr) ** 2 > 10
    assert abs(plain.mean - found.mean) < 4 * plain.stderr


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_the_standard_error_is_honest(sampling):
    keywords = {"x0": [1], "params": {"s": 0.5}, "n_paths": 4096, "dt": 1, "sampling": sampling, "control": True}
    found = [mg.estimate(STOCK, [0, 1], call, rng=seed, **keywords) for seed in range(40)]
    assert 0.65 < np.sqrt(np.mean([((each.mean - price(0.5)) / each.stderr) ** 2 for each in found])) < 1.5


def test_each_point_of_a_sweep_has_its_own_fit_also_on_an_executor():
    sigmas = np.array([0.05, 0.3, 0.6])
    with ThreadPoolExecutor(2) as executor:
        found = mg.estimate(
            STOCK, [0, 1], call, x0=[1], params={"s": sigmas}, n_paths=20_000, rng=2, control=True, executor=executor
        )
    assert (abs(found.mean - price(sigmas)) < 4 * found.stderr).all()
    assert (found.stderr < 0.4 * sigmas / np.sqrt(20_000)).all()


def test_a_mean_that_a_few_paths_carry_becomes_exact():
    found = mg.estimate(STOCK, [0, 1], x0=[1], params={"s": 3}, n_paths=4096, rng=1, control=True)
    np.testing.assert_allclose(found.mean, 1, rtol=1e-10)


def test_a_complex_quantity_whose_mean_is_zero():
    sde = mg.LinearSDE(drift=[[0, 1j], [1j, -0.2]], diffusion_offset=[0.3, 1j])
    found = mg.estimate(sde, [0, 1], lambda xs: xs[:, 1], x0=[0, 0], n_paths=1000, rng=1, control=True)
    assert abs(found.mean).max() < 1e-12


def test_a_target_for_the_standard_error_takes_fewer_paths():
    keywords = {"x0": [1], "params": {"s": 0.3}, "stderr": 3e-4, "rng": 3}
    plain, found = (mg.estimate(STOCK, [0, 1], call, control=c, **keywords) for c in (False, True))
    assert found.n_paths < plain.n_paths / 4
    assert abs(found.mean - price(0.3)) < 4 * 3e-4


@pytest.mark.parametrize("keywords", [{"gradient": "s"}, {"normalize": True}, {"params": {"s": mg.PerPath([1.0, 2])}}])
def test_what_has_no_known_moments_is_refused(keywords):
    with pytest.raises(ValueError, match="control=True cannot be combined"):
        mg.estimate(STOCK, [0, 1], x0=[1], n_paths=2, control=True, **{"params": {"s": 1}} | keywords)


def test_a_small_spread_in_single_precision_is_not_taken_for_rounding():
    def floored(xs):
        return np.maximum(xs[:, -1, 0], 100)

    sde = mg.LinearSDE(drift=0, diffusion=1e-4)
    found = mg.estimate(sde, [0, 1], floored, x0=[100], n_paths=4096, rng=1, control=True, dtype="float32")
    assert abs(found.mean - 100 - 1e-2 / np.sqrt(2 * np.pi)) < 4 * found.stderr
