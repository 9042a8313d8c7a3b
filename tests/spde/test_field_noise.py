import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import sympy
from scipy import sparse

import magnusgen as mg
from magnusgen.runtime.engines.sparse import additions, responses

x, y, s = sympy.symbols("x y s")
u, u2 = sympy.Function("u")(x), sympy.Function("u")(x, y)
LAPLACIAN = u2.diff(x, 2) + u2.diff(y, 2)

pytestmark = pytest.mark.filterwarnings("error")


def white(n, drift=None, **keywords):
    drift = u.diff(x, 2) if drift is None else drift
    return mg.discretize(u, drift=drift, grid={x: (0, 1, n)}, **{"field_noise": 1} | keywords)


def law(sde, t):
    """The covariance at time t, by Lyapunov's equation."""
    b, g = sde.drift.toarray(), sde.field_noise(np.eye(sde.n_noises))
    e, q = scipy.linalg.expm(b * t), g.T @ g.conj()
    return scipy.linalg.solve_continuous_lyapunov(b, e @ q @ e.conj().T - q)


def gap(xs, reference):
    """The mean error of a path, over its mean distance from the mean."""
    error, size = (
        np.linalg.norm(d.reshape(len(d), -1), axis=1) for d in (xs - reference, reference - reference.mean(0))
    )
    return error.mean() / size.mean()


def test_white_noise_between_walls_settles_at_the_variance_of_a_brownian_bridge():
    sde = white(128)
    found = mg.estimate(sde, [0, 3], lambda xs: xs[:, -1] ** 2, x0=np.zeros(128), n_paths=4000, rng=1)
    assert found.stats["n_steps"] == 1
    assert (abs(found.mean - sde.points[0] * (1 - sde.points[0]) / 2) < 4 * found.stderr).all()


EQUATIONS = {
    "varying size": lambda: white(12, field_noise=x, boundary={x: ("dirichlet", "neumann")}),
    "advection": lambda: white(12, u.diff(x, 2) / 50 - 3 * u.diff(x) - u, accuracy=4),
    "waves": lambda: white(12, sympy.I * u.diff(x, 2) - u, boundary="periodic"),
    "coloured": lambda: white(12, covariance=lambda r: np.exp(-3 * r)),
    "plane": lambda: mg.discretize(u2, drift=LAPLACIAN / 9, grid={x: (0, 1, 3), y: (0, 2, 4)}, field_noise=1 + x),
    "coupled": lambda: mg.discretize(u2, drift=(x + y) * LAPLACIAN, grid={x: (0, 1, 3), y: (0, 2, 4)}, field_noise=1),
}


@pytest.fixture(params=["tables", "large", "series"])
def route(request, monkeypatch):
    """Small equations take the ways of large ones."""
    if request.param != "tables":
        monkeypatch.setattr(additions, "MOST_DOUBLED", 0)
        monkeypatch.setattr(additions, "FEW_NOISES", 0)
        monkeypatch.setattr(additions, "MOST_TABLE", 0)
    if request.param == "series":
        monkeypatch.setattr(responses, "basis_of", lambda part: None)


@pytest.mark.parametrize("name", EQUATIONS)
def test_one_long_step_has_the_law_of_the_equation(name, route):
    sde, n = EQUATIONS[name](), 3000
    final = mg.solve(sde, [0, 0.3], x0=np.zeros(12), n_paths=n, dt=1, rng=2).xs[:, 1]
    white_again = np.linalg.solve(np.linalg.cholesky(law(sde, 0.3)), final.T)
    assert abs(white_again @ white_again.conj().T / n - np.eye(12)).max() < 4.5 * np.sqrt(2 / n)


@pytest.mark.parametrize("name", EQUATIONS)
def test_paths_follow_their_brownian_motion_to_within_tol(name, route):
    sde = EQUATIONS[name]()
    sol = mg.solve(sde, [0, 0.1], x0=np.zeros(12), n_paths=4, tol=1e-2, rng=3)
    fine = sol.brownian.refine(3000 // sol.stats["n_steps"])
    rates, vectors = np.linalg.eig(sde.drift.toarray())
    pushes = sde.field_noise(np.diff(fine.values(), axis=1)) @ np.linalg.inv(vectors).T
    exact = (pushes * np.exp(np.outer(0.1 - (fine.t[1:] + fine.t[:-1]) / 2, rates))).sum(axis=1) @ vectors.T
    assert gap(sol.xs[:, 1], exact) < 1.5e-2


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_fast_modes_cost_few_steps_and_a_replay_is_the_same(tol):
    keywords = {"sde": white(128), "ts": [0, 0.5, 1], "x0": np.zeros(128)}
    sol = mg.solve(**keywords, n_paths=8, tol=tol, rng=4)
    assert sol.stats["n_steps"] < 30
    assert gap(sol.xs, mg.solve(**keywords, brownian=sol.brownian.refine(8)).xs) < tol
    np.testing.assert_array_equal(sol.xs, mg.solve(**keywords, brownian=sol.brownian).xs)


def test_it_combines_with_multiplicative_noise_walls_and_a_source():
    walls = {x: (("dirichlet", 1.0), "neumann")}
    sde = white(8, u.diff(x, 2) + 2, diffusion=0.5 * u + 0.2 * u.diff(x), field_noise=0.7, boundary=walls)
    b, a = (np.vstack([np.column_stack([m.toarray(), c]), np.zeros(9)]) for m, c in (
        (sde.drift, sde.drift_offset), (sde.diffusion[0], sde.diffusion_offset[0])
    ))  # fmt: skip
    moments = np.kron(b, np.eye(9)) + np.kron(np.eye(9), b) + np.kron(a, a)
    moments[:, -1] += np.diag(np.append(sde.field_noise.scale**2, 0)).ravel()
    exact = scipy.linalg.expm(moments / 2)[:, -1].reshape(9, 9).diagonal()[:8]
    found = mg.estimate(sde, [0, 0.5], lambda xs: xs[:, 1] ** 2, x0=np.zeros(8), n_paths=4000, tol=1e-2, rng=5)
    assert (abs(found.mean - exact) < 3 * found.stderr + 1e-2 * exact).all()
    sol = mg.solve(sde, [0, 0.5], x0=np.zeros(8), n_paths=64, tol=3e-2, rng=6)
    assert gap(sol.xs, mg.solve(sde, [0, 0.5], x0=np.zeros(8), brownian=sol.brownian.refine(8)).xs) < 3e-2


def by_small_steps(sde, x0, noise, size=lambda t: 1):
    """The noises in turn, and the drift's exponential between them, on even intervals."""
    h, a = noise.t[1], sde.diffusion[0].toarray() if sde.diffusion else np.zeros((len(x0), len(x0)))
    half, x = scipy.linalg.expm((sde.drift.toarray() - a @ a / 2) * h / 2).T, x0
    for t, dw in zip(noise.t + h / 2, np.diff(noise.values(), axis=1).swapaxes(0, 1)):
        x, w = x @ half, dw[:, :1]
        added = size(t) * sde.field_noise(dw[:, len(sde.diffusion) :])
        x = (x + added + (x + added / 2) @ a.T * w + x @ (a @ a).T * w**2 / 2) @ half
    return x


def test_its_areas_with_a_noise_that_multiplies_keep_the_steps_few():
    sde = white(6, u.diff(x, 2) / 20, diffusion=0.5 * x * u + 0.1 * u.diff(x))
    sol = mg.solve(sde, [0, 1], x0=np.zeros(6), n_paths=16, tol=1e-2, rng=1)
    assert sol.stats["n_steps"] < 200
    even = mg.solve(sde, [0, 1], x0=np.zeros(6), n_paths=16, dt=1 / 16, rng=1)
    assert gap(even.xs[:, 1], by_small_steps(sde, np.zeros(6), even.brownian.refine(256))) < 0.02  # 0.045 without


def test_a_size_that_changes_in_time_is_followed_to_second_order(route):
    changing, steady = (white(6, u.diff(x, 2) / 20 - u.diff(x), field_noise=g * x) for g in (sympy.cos(3 * mg.t), 1))
    noise, errors = mg.Brownian(np.linspace(0, 1, 17), n_paths=4, n_noises=6, rng=2), []
    exact = by_small_steps(steady, np.zeros(6), noise.refine(256), lambda t: np.cos(3 * t))
    for dt in (1 / 4, 1 / 8):
        errors.append(gap(mg.solve(changing, [0, 1], x0=np.zeros(6), brownian=noise, dt=dt).xs[:, 1], exact))
    assert errors[1] < errors[0] / 3 and errors[1] < 1e-2


def test_each_path_may_start_from_a_field_of_its_own():
    sde, starts = white(150), np.random.default_rng(3).normal(size=(3, 150))
    own, none = (
        mg.solve(sde, [0, 0.1], x0=x0, n_paths=3, dt=1, rng=1).xs[:, 1] for x0 in (mg.PerPath(starts), 0 * starts[0])
    )
    np.testing.assert_allclose(own - none, starts @ scipy.linalg.expm(0.1 * sde.drift.toarray()), atol=1e-10)


def test_paths_converge_at_second_order_in_space():
    noise, errors = mg.Brownian([0, 0.1], n_paths=4, rng=4), []
    fine, rate = noise.refine(2000), np.pi**2 + 1
    exact = np.diff(fine.values()[..., 0]) @ np.exp(-rate * (0.1 - (fine.t[1:] + fine.t[:-1]) / 2))
    for n in (8, 16):  # a covariance of 1 is a single motion
        sde = white(
            n, u.diff(x, 2) - u, boundary="neumann", field_noise=sympy.cos(sympy.pi * x), covariance=np.ones_like
        )
        final = mg.solve(sde, [0, 0.1], x0=np.zeros(n), brownian=noise).xs[:, 1]
        errors.append(gap(abs(final), abs(np.outer(exact, np.cos(np.pi * sde.points[0])))))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_its_size_may_be_a_parameter_with_a_gradient():
    sol = mg.solve(white(9, field_noise=s * x), [0, 1], x0=np.zeros(9), params={"s": [1, 3]}, gradient=["s"], rng=7)
    np.testing.assert_allclose(sol.xs[1], 3 * sol.xs[0], atol=1e-3)
    np.testing.assert_allclose(sol.gradients["s"][1], sol.xs[0], atol=1e-3)


@pytest.mark.parametrize("covariance", [None, lambda r: np.exp(-9 * r)], ids=["white", "coloured"])
def test_a_saved_solution_replays(covariance, tmp_path):
    sol = mg.solve(white(20, covariance=covariance), [0, 1], x0=np.ones(20), n_paths=3, dt=0.5, rng=8)
    sol.save(tmp_path / "field.npz")
    loaded = mg.load(tmp_path / "field.npz")
    np.testing.assert_array_equal(mg.solve(loaded.sde, [0, 1], x0=loaded.x0, brownian=loaded.brownian).xs, sol.xs)


def test_a_large_grid_takes_the_memory_of_some_fields_and_more_channels_than_one_key():
    sde = mg.discretize(u2, drift=LAPLACIAN, diffusion=u2 / 9, grid={x: (0, 1, 256), y: (0, 1, 256)}, field_noise=1)
    tracemalloc.start()
    sol = mg.solve(sde, [0, 0.1], x0=np.zeros(256**2), dt=0.1, rng=9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    waves = 4 * 257**2 * np.sin(np.arange(1, 257) * np.pi / 514) ** 2
    assert sol.brownian.n_noises == 256**2 + 1 and peak < 400 * sol.xs[0, 0].nbytes
    assert np.diff(sol.xs[0, 1]).var() == pytest.approx((waves / np.add.outer(waves, waves)).mean() / 2, rel=0.08)


@pytest.mark.parametrize(
    ("covariance", "boundary", "n"),
    [
        (lambda r: np.exp(-r), "neumann", 5),
        (lambda r: np.exp(-8 * r), "dirichlet", 34),
        (lambda r: np.exp(-(r**2)), "dirichlet", 34),
        (lambda r: np.exp(-100 * r**2), "periodic", 34),
    ],
    ids=["small", "rough", "smooth", "periodic"],
)
def test_the_field_has_the_covariance_that_was_asked(covariance, boundary, n):
    grid = {x: (0, 1, n), y: (0, 1, n)}
    sde = mg.discretize(u2, grid=grid, boundary=boundary, field_noise=2, covariance=covariance)
    gaps = [abs(axis - axis[1]) for axis in sde.points]
    r = np.hypot.outer(*(np.minimum(g, 1 - g) if boundary == "periodic" else g for g in gaps)).ravel()
    fields = sde.field_noise(np.eye(sde.n_noises))
    np.testing.assert_allclose(fields[:, n + 1] @ fields, 4 * covariance(r), atol=1e-3)


@pytest.mark.parametrize("n", [20, 1100])
@pytest.mark.parametrize("covariance", [lambda r: 1.0 * (r < 0.3), lambda r: -np.exp(-r), lambda r: r])
def test_a_covariance_that_is_not_positive_is_refused(covariance, n):
    with pytest.raises(ValueError, match="covariance is not positive"):
        white(n, covariance=covariance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sde, **given: mg.expand(sde, order=2, **given), "expand cannot be combined with field noise"),
        (lambda sde, **given: mg.solve(sde, order=2, **given), "takes no order"),
        (lambda _, **given: mg.solve(white(9, diffusion=mg.W(mg.t) * u), **given), "random coefficients"),
    ],
)
def test_what_cannot_have_field_noise_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(white(9), ts=[0, 1], x0=np.zeros(9))


@pytest.mark.parametrize("store", [np.diag, sparse.diags_array])
def test_additive_noises_do_not_count_toward_the_limit(store):
    rates = (np.pi * np.arange(1, 101)) ** 2
    sde = mg.LinearSDE(drift=store(-rates), diffusion_offset=np.eye(100))
    sol = mg.solve(sde, [0, 1], x0=np.zeros(100), n_paths=2000, dt=0.5, rng=10)
    assert sde.n_noises == sol.brownian.n_noises == 100
    np.testing.assert_allclose(sol.xs[:, 1].var(axis=0), 0.5 / rates, rtol=0.14)


def test_a_few_additive_noises_on_a_large_drift_equal_the_dense_solution(route):
    sde = white(40, field_noise=None, diffusion=[x, sympy.cos(9 * x)], correlation=[[1, 0.5], [0.5, 1]])
    dense = mg.LinearSDE(drift=sde.drift.toarray(), diffusion_offset=sde.diffusion_offset, correlation=sde.correlation)
    sol = mg.solve(sde, [0, 1], x0=np.ones(40), n_paths=4, rng=11)
    assert sol.stats["scheme"] == "forced"
    assert gap(sol.xs, mg.solve(dense, [0, 1], x0=np.ones(40), brownian=sol.brownian.refine(4)).xs) < 1e-3


@pytest.mark.parametrize("dt", [None, 2.0])
def test_a_source_and_a_wall_that_change_in_time_are_exact_at_any_step(dt, route):
    f = (1 + x**2) * sympy.sin(7 * mg.t)
    walls = {x: (("dirichlet", f), ("neumann", f.diff(x)))}
    sde = white(30, u.diff(x, 2) + f.diff(mg.t) - f.diff(x, 2), field_noise=None, boundary=walls)
    sol = mg.solve(sde, [0, 1, 3], x0=np.zeros(30), dt=dt)
    np.testing.assert_allclose(sol.xs[0], np.outer(np.sin(7 * sol.ts), 1 + sde.points[0] ** 2), atol=1e-8)
