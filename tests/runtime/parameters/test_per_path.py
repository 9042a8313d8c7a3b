"""Values for each path in equations that the series cannot serve."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
import sympy
from scipy import sparse

import magnusgen as mg

k, s = sympy.symbols("k s")
RELAXATION = mg.LinearSDE(drift=sympy.Matrix([[-k, k], [0, -1]]), diffusion=s * sympy.Matrix([[0.3, 0.2], [-0.4, 0.5]]))
RATES = np.repeat([10, 1e3, 1e6], 700)


@pytest.mark.parametrize(
    "drift, params",
    [
        (-k, {k: mg.PerPath(RATES)}),
        (-k, {k: mg.Sampled([0, 0.5], np.outer(RATES, [3, 1]))}),
        (mg.Sampled([0, 0.5], -np.outer(RATES, [3, 1])[..., None, None]), None),
    ],
    ids=["PerPath", "sampled parameter", "sampled coefficient"],
)
def test_long_steps_give_each_fast_rate_its_stationary_variance(drift, params):
    sol = mg.solve(mg.LinearSDE(drift=drift, diffusion_offset=1), [0, 1], x0=0, params=params, dt=0.25, rng=1)
    np.testing.assert_allclose((2 * RATES * sol.xs[:, 1] ** 2).reshape(3, -1).mean(axis=1), 1, atol=0.2)


def test_stiff_paths_meet_tol_in_few_steps_and_land_on_the_jumps_of_all():
    sizes = np.ones((24, 3))
    sizes[7] = 1, 0, 2
    params = {k: mg.PerPath(np.geomspace(1e5, 1e7, 24)), s: mg.Sampled([0, 0.3, 0.6], sizes)}
    sol = mg.solve(RELAXATION, [0, 1], x0=[1, 1], params=params, tol=1e-2, rng=1)
    assert sol.stats["n_steps"] < 100
    # So fast a rate ties the first entry to the second, which is then a geometric Brownian motion.
    t, dw = sol.brownian.t, np.diff(sol.brownian.values()[..., 0])
    volatility = 0.1 * sizes[:, np.searchsorted([0.3, 0.6], (t[1:] + t[:-1]) / 2)]
    exact = np.exp((volatility * dw - volatility**2 / 2 * np.diff(t)).sum(axis=1) - 1)
    np.testing.assert_allclose(sol.xs[:, 1], np.outer(exact, [1, 1]), rtol=1e-3)


def test_a_path_has_the_numbers_of_its_plain_equation_also_with_a_gradient_and_an_executor():
    rates, keywords = np.array([1e5, 1e5, 1e6]), {"x0": [1, 1], "gradient": s}
    with ThreadPoolExecutor(2) as executor:
        params = {k: mg.PerPath(rates), s: 1}
        sol = mg.solve(RELAXATION, [0, 1], params=params, dt=0.25, rng=1, executor=executor, **keywords)
    for i, rate in enumerate(rates):
        one = mg.solve(RELAXATION, [0, 1], params={k: rate, s: 1}, brownian=sol.brownian, **keywords)
        np.testing.assert_allclose([sol.xs[i], sol.gradients["s"][i]], [one.xs[i], one.gradients["s"][i]], rtol=1e-8)


def test_a_large_equation_meets_tol_on_each_path():
    n, sizes = 70, np.array([0.1, 0.5, 0.9, 0.5])
    drift, noise = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)), np.diag(np.sin(np.arange(n)))
    sde = mg.LinearSDE(drift=drift.toarray(), diffusion=s * sympy.Matrix(noise))
    sol = mg.solve(sde, [0, 0.5], x0=np.ones((n, 20)), params={s: mg.PerPath(sizes)}, tol=1e-2, rng=1)
    fine = sol.brownian.refine(64)
    for xs, size, w in zip(sol.xs, sizes, fine.values()):
        exact = oracles.flow(drift.toarray(), [size * noise], fine.t, w[None], sol.ts) @ sol.x0
        assert oracles.error(xs[None], exact) < 1e-2
