"""Features that meet in one call."""

import numpy as np
import oracles
import pytest
import sympy

import magnusgen as mg

s, x = sympy.symbols("s x")
u = sympy.Function("u")(x)


def test_tol_holds_where_the_hard_samples_belong_to_the_last_paths():
    drifts = np.array([np.zeros((2, 2))] * 260 + [[[0, 6], [-6, 0]]] * 60)
    sde = mg.LinearSDE(drift=mg.Sampled([0], drifts[:, None]), diffusion=np.diag([1, -1]))
    sol = mg.solve(sde, [0, 1], x0=[1, 0], tol=1e-2, rng=1)
    assert oracles.error(sol.xs, mg.solve(sde, [0, 1], x0=[1, 0], brownian=sol.brownian.refine(4)).xs) < 1e-2


def test_many_additive_noises_may_hold_a_parameter():
    sde = mg.LinearSDE(drift=-1, diffusion_offset=[[s]] * 70)
    sol = mg.solve(sde, [0, 5], x0=0, params={"s": [0.1, 0.3]}, gradient="s", n_paths=2000, rng=1)
    np.testing.assert_allclose(sol.xs[:, :, 1].var(axis=1), [0.35, 3.15], rtol=0.1)
    np.testing.assert_allclose(sol.gradients["s"][1], sol.xs[1] / 0.3, atol=1e-6)
    with pytest.raises(ValueError, match="same at all times and on all paths"):
        mg.solve(sde, [0, 5], x0=0, params={"s": mg.PerPath([0.1, 0.3])})


def test_a_normalised_spde_whose_noise_commutes_runs_on_any_span():
    sde = mg.discretize(u, drift=u.diff(x, 2), diffusion=0.1 * u, grid={x: (0, 1, 200)})
    start, rate = np.sin(np.pi * sde.points[0]), (402 * np.sin(np.pi / 402)) ** 2
    sol = mg.solve(sde, [0, 1000], x0=start, normalize=True, n_paths=2, rng=1)
    exact = np.log(np.linalg.norm(start)) - 1000 * (rate + 0.005) + 0.1 * sol.brownian.values()[:, -1, 0]
    np.testing.assert_allclose(sol.log_norms[:, 1], exact, atol=1e-3)


def test_lyapunov_names_field_noise_when_it_refuses_it():
    with pytest.raises(ValueError, match="field noise"):
        mg.lyapunov(mg.discretize(u, drift=u.diff(x, 2), field_noise=1, grid={x: (0, 1, 8)}), 10, n_paths=2)


def test_a_lost_entry_that_would_come_back_gets_a_warning_and_one_that_stays_lost_gets_none():
    def solve(later):
        drift = mg.Sampled([0, 500], [np.diag([1, -1]), np.diag(later)])
        return mg.solve(mg.LinearSDE(drift=drift), [0, 1500], x0=[1, 1], normalize=True)

    with pytest.warns(RuntimeWarning, match="outgrow"):
        solve([-1, 1])
    assert solve([2, 1]).log_norms[0, 1] == pytest.approx(2500)
