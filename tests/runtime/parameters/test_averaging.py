import numpy as np
import pytest
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from oracles import second_moment

import magnusgen as mg

mu, sigma = sympy.symbols("mu sigma")
STOCK = mg.LinearSDE(drift=mu, diffusion=sigma)


def greeks(f, **keywords):
    params = {"mu": 0.03, "sigma": 0.2}
    return mg.estimate(STOCK, [0, 1], f, x0=100, params=params, gradient=["sigma", "mu"], rng=1, **keywords)


@pytest.mark.parametrize("sampling, largest", [("random", 0.3), ("sobol", 0.02)])
def test_a_call_has_the_greeks_of_black_and_scholes(sampling, largest):
    found = greeks(lambda xs: np.maximum(xs[:, -1] - 100, 0), n_paths=2**17, sampling=sampling)
    for own, exact in [(found, 9.700084), (found.gradients["sigma"], 39.844391), (found.gradients["mu"], 61.693965)]:
        assert abs(own.mean - exact) < 4 * own.stderr < 4 * largest


def test_a_target_for_the_standard_error_holds_for_gradients():
    found = greeks(lambda xs: xs[:, -1], stderr=0.5)
    assert found.gradients["sigma"].stderr <= 0.5 and abs(found.gradients["sigma"].mean) < 2


@pytest.mark.parametrize(
    "f",
    [lambda x: x > 100, lambda x: x > 200, lambda x: x * (x > 120), lambda x: x**2 + 20 * (x > 100), np.round],
    ids=["digital", "rare", "asset or nothing", "small", "staircase"],
)
def test_an_f_that_jumps_gets_a_warning(f):
    with pytest.warns(RuntimeWarning, match="f jumps.*gradient in sigma, mu"):
        greeks(lambda xs: f(xs[:, -1]), n_paths=1000)


@pytest.mark.parametrize(
    "f, slope",
    [
        (np.log, lambda x: 1 / x),
        (np.sin, np.cos),
        (lambda x: abs(x - 100), lambda x: np.sign(x - 100)),
        (lambda x: np.exp(0.01j * x), lambda x: 0.01j * np.exp(0.01j * x)),
        (lambda x: 0 * x + 1, lambda x: 0 * x),
    ],
)
def test_a_continuous_f_gets_the_chain_rule_and_no_warning(f, slope):
    found = greeks(lambda xs: f(xs[:, -1]), n_paths=1000, dt=1)
    x = mg.solve(STOCK, [0, 1], x0=100, params=found.params, n_paths=1000, dt=1, rng=1).xs[:, -1]
    np.testing.assert_allclose(found.gradients["mu"].mean, np.mean(slope(x) * x), rtol=1e-6)


def test_second_moments_have_the_derivative_of_their_closed_form_along_a_sweep():
    sde, ss = mg.LinearSDE(drift=B, diffusion=sigma * sympy.Matrix(A)), np.array([0.2, 0.6])
    found = mg.estimate(
        sde, [0, 1], lambda xs: (xs[:, -1] ** 2).sum(axis=(1, 2)), params={"sigma": ss}, gradient="sigma",
        n_paths=2**14, sampling="sobol", rng=1,
    ).gradients["sigma"]  # fmt: skip
    eye = np.eye(2).ravel()
    exact = [
        eye @ (second_moment(B, [(x + 1e-6) * A], 1) - second_moment(B, [(x - 1e-6) * A], 1)) @ eye / 2e-6 for x in ss
    ]
    assert (abs(found.mean - exact) < 4 * found.stderr + 2e-3 * np.abs(exact)).all() and (
        found.stderr < 0.05 * found.mean
    ).all()


def test_entries_on_scales_far_apart_keep_their_slopes():
    sde = mg.LinearSDE(drift=sympy.diag(0, mu))
    found = mg.estimate(sde, [0, 1], np.log, x0=[1e9, 1e-9], params={"mu": 1}, gradient="mu", n_paths=2)
    np.testing.assert_allclose(found.gradients["mu"].mean, [[0, 0], [0, 1]], atol=1e-7)


@pytest.mark.parametrize("level", [0, 300, 1e6])
def test_small_noise_about_a_large_level_keeps_its_slopes(level):
    sde, spread = mg.LinearSDE(drift=-10, drift_offset=10 * level, diffusion_offset=sigma), 0.5 / np.sqrt(20)

    def f(xs):
        return np.column_stack([np.maximum(xs[:, 1] - level, 0), np.cos(10 * (xs[:, 1] - level))])

    found = mg.estimate(sde, [0, 3], f, x0=level, params={sigma: 0.5}, gradient=sigma, n_paths=20_000, rng=1)
    exact = np.array([spread / np.sqrt(2 * np.pi), -100 * spread**2 * np.exp(-50 * spread**2)]) / 0.5
    np.testing.assert_allclose(found.gradients["sigma"].mean, exact, rtol=0.04)


@pytest.mark.parametrize("value", [0, 1e-12, 1e-6])
def test_a_tiny_state_is_not_lost_in_the_rounding_of_f(value):
    sde = mg.LinearSDE(drift=-1, drift_offset=mu)
    found = mg.estimate(sde, [0, 1], lambda xs: np.exp(xs[:, 1]), x0=0, params={mu: value}, gradient=mu, n_paths=2)
    assert found.gradients["mu"].mean == pytest.approx(1 - np.exp(-1), rel=1e-4)


def test_f_may_write_to_its_chunk():
    def f(xs):
        xs -= 100
        return np.maximum(xs[:, -1], 0)

    vega = greeks(f, n_paths=10_000).gradients["sigma"]
    assert abs(vega.mean - 39.844391) < 4 * vega.stderr < 4


@pytest.mark.parametrize("decimals", [2, 4, 6])
def test_a_payoff_in_many_small_steps_gets_the_warning_of_a_jump(decimals):
    def paid(xs):
        return np.round(np.maximum(xs[:, -1] - 100, 0), decimals)

    stock = mg.LinearSDE(drift=0.03, diffusion=sympy.Symbol("s"))
    with pytest.warns(RuntimeWarning, match="f jumps"):
        mg.estimate(stock, [0, 1], paid, x0=100, params={"s": 0.2}, gradient="s", n_paths=256, rng=1)
