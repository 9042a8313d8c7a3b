"""Steps that are exact in the drift, against fine paths, exact moments and Lyapunov's equation."""

import numpy as np
import oracles
import pytest
import sympy
from oracles import bordered, error, flow_on, second_moment
from scipy import sparse
from scipy.linalg import expm, solve_continuous_lyapunov

import magnusgen as mg

A = np.array([[0.3, 0.2], [-0.4, 0.5]])
X, Z = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])
SAMPLING = 1.2  # what the mean over some dozens of paths may exceed its expectation by


def drift(k):
    return np.array([[-k, k], [0, -1.0]])


def relaxation(k):
    return mg.LinearSDE(drift=drift(k), diffusion=A)


def tracking(k):
    return mg.LinearSDE(drift=drift(k), diffusion_offset=[1, 0.5])


def on_fine_steps(sol, b, diffusion, n_steps):
    return flow_on(sol.brownian, b, diffusion, sol.ts, n_steps) @ sol.x0


def by_the_series(sol, rate):
    """On steps that follow the rate. A polygon would need far shorter ones."""
    fine = sol.brownian.refine(int(np.diff(sol.brownian.t).max() * rate + 2))
    return mg.solve(sol.sde, sol.ts, x0=sol.x0, brownian=fine, order=4, scheme="series").xs


def misses(estimate, exact, tol=1e-3):
    """In standard errors, past the bias that is allowed."""
    return ((abs(estimate.mean - exact) - tol * abs(exact)) / estimate.stderr).max()


def test_on_a_mild_equation_it_converges_at_order_one_and_a_half():
    sde, counts = mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A), [2, 4, 8]
    noise = mg.Brownian(np.linspace(0, 1, 9), n_paths=64, rng=1)
    exact = flow_on(noise, sde.drift, sde.diffusion, n_steps=16384)
    errors = [error(mg.solve(sde, [0, 1], brownian=noise, dt=1 / n, scheme="exact").xs, exact) for n in counts]
    assert oracles.rate(1 / np.array(counts), errors) > 1.35
    assert errors[-1] < 3e-4


@pytest.mark.parametrize("k, tol", [(300, 2e-3), (3000, 1e-2), (3000, 2e-3)])
@pytest.mark.parametrize("x0", [[1, 1], [5, -1], [1, 0]], ids=["relaxed", "displaced", "all fast"])
def test_tol_holds_on_each_path_of_a_stiff_equation(k, tol, x0):
    sol = mg.solve(relaxation(k), [0, 0.3, 1], x0=x0, tol=tol, n_paths=32, rng=2, scheme="exact")
    assert oracles.error_of_means(sol.xs, by_the_series(sol, k)) < SAMPLING * tol


@pytest.mark.parametrize("make", [relaxation, tracking])
def test_the_steps_do_not_grow_with_the_rate(make):
    counts = [mg.solve(make(k), [0, 1], x0=[1, 1]).stats["n_steps"] for k in (1e2, 1e6, 1e8, 1e14)]
    assert max(counts[1:]) <= 3 * counts[0]


def test_a_pilot_that_sees_no_change_is_not_believed():
    sde = mg.LinearSDE(drift=np.diag([-1e9, -1]), diffusion=X)
    sol = mg.solve(sde, [0, 1], x0=[0, 1], n_paths=50, rng=1)
    assert sol.stats["scheme"] == "exact"
    np.testing.assert_allclose(sol.xs[:, 1, 1], 0.36788, rtol=1e-3)
    for keywords in ({"order": 1}, {"order": 3}, {"scheme": "series"}):
        with pytest.raises(ValueError, match="out of reach"):
            mg.solve(sde, [0, 1], x0=[0, 1], **keywords)


@pytest.mark.parametrize("k", [1e2, 1e4, 1e8])
def test_estimates_of_squares_have_no_bias_at_any_rate(k):
    """The second square is of the fast part alone, which is of the size 1/k."""
    forms = np.array([[1, 0], [1, -1], [0, 1.0]])
    found = mg.estimate(relaxation(k), [0, 1], lambda xs: (xs[:, 1] @ forms.T) ** 2, x0=[1, 1], n_paths=40_000, rng=3)
    moment = oracles.exact_second_moment(drift(k), [A], [1, 1], 1)
    assert misses(found, np.array([f @ np.array(moment.tolist()) @ f for f in forms], float)) < 4


@pytest.mark.parametrize("w", [30, 1e4])
def test_the_mean_of_a_fast_qubit_needs_no_step_for_each_turn(w):
    sde = mg.LinearSDE(drift=-0.5j * w * Z - 0.045 * np.eye(2), diffusion=0.3j * X)

    def moments(xs):
        return np.stack([abs(xs[:, 1, 0]) ** 2, np.linalg.norm(xs[:, 1], axis=1) ** 4], axis=1)

    found = mg.estimate(sde, [0, 10], moments, x0=[1, 0], tol=1e-2, n_paths=10_000, rng=4)
    assert misses(found, np.array([(1 + np.exp(-1.8)) / 2, 1]), 1.5e-2) < 4
    assert found.stats["n_steps"] < 1000


def test_complex_equations_with_two_noises_and_coefficients_that_vary_meet_tol():
    a, c = oracles.random_matrices(2, 2, 5, complex) / 3

    def b(s):
        return drift(800 * (1 + s / 2)) + np.diag([20j, 1j * np.cos(3 * s)])

    noises = [lambda s: a * (1 + s), c]
    sol = mg.solve(mg.LinearSDE(drift=b, diffusion=noises), [0, 0.5], x0=[1, 1], tol=2e-2, n_paths=16, rng=5)
    assert sol.stats["scheme"] == "exact"
    assert error(sol.xs, on_fine_steps(sol, b, noises, 20_000)) < SAMPLING * 2e-2


def test_a_stiff_ode_follows_its_forcing():
    k = 1e7
    sde = mg.LinearSDE(drift=drift(k), drift_offset=lambda s: np.array([k * np.sin(3 * s), 0]))
    sol = mg.solve(sde, [0, 0.4, 1], x0=[1, 1], tol=1e-4)
    np.testing.assert_allclose(sol.xs[0, 1:, 0], np.exp(-sol.ts[1:]) + np.sin(3 * sol.ts[1:]), rtol=2e-4)
    assert sol.stats["n_steps"] < 5000


def test_a_small_sparse_equation_gets_the_same_steps_as_its_dense_twin():
    b, a = sparse.block_diag([drift(1e7)] * 4), sparse.block_diag([A] * 4)
    found, dense = (
        mg.solve(mg.LinearSDE(drift=m, diffusion=n), [0, 1], x0=np.ones(8), n_paths=4, rng=1)
        for m, n in ((b, a), (b.toarray(), a.toarray()))
    )
    np.testing.assert_allclose(found.xs, dense.xs, rtol=1e-9)


def test_small_noise_about_a_level_is_right_in_its_fluctuation():
    sde = mg.LinearSDE(drift=-10, drift_offset=[3000], diffusion_offset=[0.5])
    assert mg.solve(sde, [0, 100], x0=[300], n_paths=20_000, rng=1).xs[:, 1].std() == pytest.approx(0.1118, rel=0.02)
    for keywords in ({}, {"order": 3}):
        sol = mg.solve(sde, [0, 3], x0=[300], n_paths=32, rng=2, tol=1e-2, **keywords)
        exact = flow_on(sol.brownian, bordered([[-10]], [0]), [bordered([[0]], [0.5])], sol.ts, 30_000)[..., :1, 1]
        assert oracles.error_of_means(sol.xs - 300, exact) < SAMPLING * 1e-2


@pytest.mark.parametrize(
    "keywords", [{"dt": 0.1}, {}, {"brownian": mg.Brownian([0, 0.5, 1], n_paths=4000, n_noises=16, rng=1)}]
)
@pytest.mark.thorough
def test_additive_noise_gives_every_stiff_mode_its_variance(keywords):
    rates = (np.pi * np.arange(1, 17)) ** 2
    sde = mg.LinearSDE(drift=-np.diag(rates), diffusion_offset=np.eye(16))
    xs = mg.solve(
        sde, [0, 1], x0=np.zeros(16), n_paths=4000, **({"rng": 1} if "brownian" not in keywords else {}), **keywords
    ).xs
    np.testing.assert_allclose(xs[:, 1].var(axis=0) * 2 * rates, 1, atol=0.09)


@pytest.mark.parametrize("b, order", [(-1e3, 4), (-1e3, 1), (-1e3 + sympy.sin(mg.W(mg.t)), None)])
def test_the_series_warns_where_dt_would_spoil_a_stiff_variance(b, order):
    sde = mg.LinearSDE(drift=b, diffusion_offset=[1])
    with pytest.warns(RuntimeWarning, match="wrong variance"):
        mg.solve(sde, [0, 1], x0=[0], dt=0.1, order=order)
    xs = mg.solve(sde, [0, 0.02], x0=[0], dt=5e-4, order=order, n_paths=4000, rng=1).xs
    assert xs[:, 1].var() == pytest.approx(5e-4, rel=0.1)


def test_a_long_run_is_foreseen_from_a_part_on_which_the_noise_is_mild():
    sde = mg.LinearSDE(drift=drift(1e10), diffusion=3 * A)
    sol = mg.solve(sde, [0, 2000], x0=[1, 1], normalize=True, tol=1e-2, n_paths=16, rng=1)
    motion = sol.brownian.values()[:, -1, 0]  # in the limit x₁ = x₂, with the noise 3 (0.5 − 0.4)
    assert abs(sol.log_norms[:, 1] - (np.log(2) / 2 - 1.045 * 2000 + 0.3 * motion)).mean() < 0.03


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.thorough
def test_additive_noise_on_a_fast_oscillator_has_the_right_law_at_any_dt(dtype):
    b = np.array([[-0.5, 3e3], [-1e3, -0.2]]) + (np.diag([40j, 0]) if dtype is complex else 0)
    a = np.array([0.3, 1.0])
    steady = solve_continuous_lyapunov(b, -np.outer(a, a))
    exact = steady - expm(b) @ steady @ expm(b).conj().T
    sde, ts = mg.LinearSDE(drift=b, diffusion_offset=a), [0, 0.3, 1]
    xs = mg.solve(sde, ts, x0=[0, 0], dt=0.25, n_paths=20_000, rng=6).xs[:, -1]
    assert abs(xs.T @ xs.conj() / len(xs) - exact).max() < 0.04 * abs(exact).max()
    found = mg.estimate(sde, ts, lambda xs: abs(xs[:, -1]) ** 2, x0=[0, 0], n_paths=20_000, rng=7)
    assert found.stats["n_steps"] == 2
    assert misses(found, exact.diagonal().real, 0) < 4


@pytest.mark.parametrize("keywords", [{"dt": 0.5}, {"tol": 1e-3}])
def test_the_brownian_of_a_solution_drove_its_fast_modes_too(keywords):
    sol = mg.solve(tracking(500), [0, 1], x0=[1, 1], n_paths=16, rng=8, **keywords)
    whole = flow_on(sol.brownian, bordered(drift(500), [0, 0]), [bordered(0 * A, [1, 0.5])], sol.ts, 60_000) @ [1, 1, 1]
    fast, exact = (x[:, 1, 0] - x[:, 1, 1] for x in (sol.xs, whole))
    assert abs(fast - exact).mean() < 0.03 * abs(exact).mean()


@pytest.mark.parametrize("keywords", [{}, {"dt": 0.2}, {"scheme": "product", "dt": 0.2}])
@pytest.mark.parametrize("make", [relaxation, tracking])
def test_a_saved_solution_replays_with_its_scheme(make, keywords, tmp_path):
    mg.solve(make(1e5), [0, 0.4, 1], x0=[1, 1], n_paths=8, rng=9, **keywords).save(tmp_path / "run.npz")
    old = mg.load(tmp_path / "run.npz")
    assert old.stats["scheme"] == keywords.get("scheme", "exact")
    for order in (None, old.stats["order"]):
        again = mg.solve(old.sde, old.ts, x0=old.x0, brownian=old.brownian, order=order)
        np.testing.assert_allclose(again.xs, old.xs, rtol=1e-10)


def test_tol_on_given_noise_grades_its_steps_or_asks_for_a_finer_one():
    noise = mg.Brownian(np.linspace(0, 1, 5), n_paths=16, rng=1)
    with pytest.raises(ValueError, match=r"refine\(\d+\)"):
        mg.solve(tracking(1e3), [0, 1], x0=[1, 1], brownian=noise, tol=1e-3)
    fine = noise.refine(1024)
    sol = mg.solve(tracking(1e3), [0, 1], x0=[1, 1], brownian=fine, tol=1e-3)
    assert sol.stats["n_steps"] < 30
    assert oracles.error_of_means(sol.xs, mg.solve(tracking(1e3), [0, 1], x0=[1, 1], brownian=fine, order=6).xs) < 1e-3


def test_a_sweep_from_mild_to_stiff_meets_tol_at_every_point():
    k, rates = sympy.Symbol("k"), [1, 30, 1e3, 1e8]
    sde = mg.LinearSDE(drift=sympy.Matrix([[-k, k], [0, -1]]), diffusion=A)
    sol = mg.solve(sde, [0, 1], x0=[1, 1], params={"k": rates}, tol=1e-2, n_paths=32, rng=1)
    assert sol.stats["n_steps"] < 500
    for xs, rate in zip(sol.xs, rates[:3]):
        assert error(xs, on_fine_steps(sol, drift(rate), [A], 30_000)) < SAMPLING * 1e-2
    motion = sol.brownian.values()[:, -1, 0]  # in the limit x₁ = x₂, with the noise 0.5 − 0.4
    np.testing.assert_allclose(sol.xs[3, :, 1, 1], np.exp(-1.005 + 0.1 * motion), rtol=2e-3)


def test_order_keeps_the_series_and_a_scheme_that_cannot_serve_is_refused():
    assert mg.solve(relaxation(300), [0, 1], order=3, tol=1e-2).stats["scheme"] == "series"
    with pytest.raises(ValueError, match="takes none"):
        mg.solve(relaxation(300), [0, 1], order=3, scheme="exact")
    with pytest.raises(ValueError, match="scheme must be"):
        mg.solve(relaxation(300), [0, 1], scheme="implicit")
    with pytest.raises(ValueError, match="all paths share"):
        mg.solve(mg.LinearSDE(drift=-1, diffusion=mg.W(mg.t)), [0, 1], scheme="exact")


def test_the_polynomials_of_one_step_hold_all_of_a_mild_second_moment():
    sde = mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A)
    found = mg.estimate(sde, [0, 1], lambda xs: xs[:, 1] ** 2, dt=1, scheme="exact", n_paths=100_000, rng=1)
    exact = second_moment(sde.drift, sde.diffusion, 1)[np.ix_([0, 3], [0, 3])]
    assert misses(found, exact, 0) < 4
