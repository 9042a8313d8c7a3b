import numpy as np
import oracles
import pytest
import scipy.special
import sympy
from oracles import error

import magnusgen as mg

x, v = sympy.symbols("x v")
u, u2 = sympy.Function("u")(x), sympy.Function("u")(x, v)
SIGMA, NU = 0.15, 0.2 - 0.15**2


def heat(n, **keywords):
    return mg.discretize(u, drift=0.1 * u.diff(x, 2), diffusion=SIGMA * u.diff(x), grid={x: (-2, 2, n)}, **keywords)


def kinetic(n):
    drift, grid = -v * u2.diff(x) + 0.55 * u2.diff(v, 2), {x: (-4, 4, n), v: (-4, 4, n)}
    sde = mg.discretize(u2, drift=drift, diffusion=u2.diff(v) / np.sqrt(10), grid=grid)
    xs, vs = (axis.ravel() for axis in np.meshgrid(*sde.points, indexing="ij"))
    return sde, xs, vs, np.exp(-(xs**2 + vs**2) / 2)


def kinetic_error(n, noise, **accuracy):
    """At time 1 on |x|, |v| ≤ 1, against the solution on the whole plane."""
    sde, xs, vs, u0 = kinetic(n)
    sol = mg.solve(sde, [0, 1], x0=u0, **noise, **accuracy)
    fine = sol.brownian.refine(100)
    w = fine.values()[..., 0] / np.sqrt(10)
    z = np.stack([xs + oracles.running_integral(w, fine.t)[:, -1:], vs + w[:, -1:]], axis=-1)
    c, inner = np.array([[7 / 3, 3 / 2], [3 / 2, 2]]), np.maximum(abs(xs), abs(vs)) <= 1
    exact = np.exp(-np.vecdot(z, z @ np.linalg.inv(c)) / 2) / np.sqrt(np.linalg.det(c))
    return error(sol.xs[:, 1:, inner], exact[:, None, inner]), sol


@pytest.mark.parametrize("run", [lambda *a, **k: mg.expand(*a, order=3, **k), mg.solve], ids=["expand", "solve"])
def test_the_heat_equation_has_its_fundamental_solution(run):
    errors, sizes = [], np.array([50, 100])
    for n in sizes:
        sde, middle = heat(n), slice(n // 4, 3 * n // 4)
        sol = run(sde, [0, 0.5], n_paths=4, rng=1)
        gaps = np.subtract.outer(*sde.points * 2) + SIGMA * sol.brownian.values()[:, -1:, :, None]
        above, below = (scipy.special.ndtr((gaps + side * 2 / (n + 1)) / np.sqrt(NU / 2)) for side in (1, -1))
        errors.append(error(sol.xs[:, 1:, middle], (above - below)[:, :, middle]))
    assert oracles.rate(1 / sizes, errors) > 1.6
    assert errors[-1] < 4e-3


@pytest.mark.parametrize("accuracy, bound", [(2, 3e-3), (4, 3e-5), (6, 1e-6)])
def test_a_periodic_wave_moves_with_the_noise_and_decays(accuracy, bound):
    sde = heat(60, boundary="periodic", accuracy=accuracy)
    sol = mg.solve(sde, [0, 2], x0=np.sin(np.pi / 2 * sde.points[0]), n_paths=4, rng=2)
    exact = np.exp(-NU * np.pi**2 / 4) * np.sin(np.pi / 2 * (sde.points[0] + SIGMA * sol.brownian.values()[:, -1:]))
    assert error(sol.xs[:, 1:], exact) < bound


def test_the_kinetic_equation_converges_at_second_order_in_space():
    noise, sizes = {"brownian": mg.Brownian(np.linspace(0, 1, 41), n_paths=4, rng=3)}, np.array([23, 47, 95])
    errors = [kinetic_error(n, noise)[0] for n in sizes]
    assert oracles.rate(8 / (sizes + 1), errors) > 1.8
    assert errors[-1] < 1.5e-3


@pytest.mark.parametrize("accuracy", [{}, {"tol": 0.2}, {"tol": 0.05, "order": 3}], ids=["default", "loose", "third"])
def test_tol_and_the_default_are_safe_at_the_walls(accuracy):
    inner, sol = kinetic_error(47, {"n_paths": 48, "rng": 4}, **accuracy)
    assert inner < 5e-3 + accuracy.get("tol", 1e-3)
    assert abs(sol.xs).max() <= 1


@pytest.mark.parametrize(
    "keywords", [{}, {"boundary": "neumann"}, {"accuracy": 6}, {"first_derivative": "backward"}], ids=str
)
def test_no_step_is_too_long_for_a_well_posed_equation(keywords):
    sde = mg.discretize(u, drift=0.1 * u.diff(x, 2), diffusion=0.4 * u.diff(x), grid={x: (-2, 2, 200)}, **keywords)
    assert abs(mg.solve(sde, [0, 4], x0=np.exp(-3 * sde.points[0] ** 2), dt=4, n_paths=8, rng=1).xs).max() <= 1


def test_a_dt_that_blows_up_gets_one_warning():
    sde = heat(400)
    with pytest.warns(RuntimeWarning, match="smaller dt") as caught:
        sol = mg.solve(sde, [0, 0.5], x0=np.cos(np.pi / 4 * sde.points[0]), n_paths=16, dt=0.1, order=2, rng=5)
    assert len(caught) == 1
    assert not abs(sol.xs).max() < 10


@pytest.mark.parametrize("growth", [0, 40])
def test_a_dt_far_past_the_explicit_limit_gets_none(growth):
    drift = 0.1 * u.diff(x, 2) + growth * u
    sde = mg.discretize(u, drift=drift, diffusion=SIGMA * u.diff(x), grid={x: (-2, 2, 200)})
    (points,), variance = sde.points, 0.05 + NU / 2
    sol = mg.solve(sde, [0, 0.5], x0=np.exp(-(points**2) / 0.1), n_paths=16, dt=0.025, rng=6)
    exact = np.exp(growth / 2 - (points + SIGMA * sol.brownian.values()[:, -1:]) ** 2 / 2 / variance)
    assert error(sol.xs[:, 1:], exact * np.sqrt(0.05 / variance)) < 1e-3


def test_variable_coefficients_agree_with_a_fine_milstein_run():
    n, h = 39, 0.1
    drift = (1 + x**2 / 4) * u.diff(x, 2) / 5 + sympy.sin(x + mg.t) * u.diff(x) - u
    sde = mg.discretize(u, drift=drift, diffusion=sympy.cos(x) * u.diff(x) / 3 + x * u / 2, grid={x: (-2, 2, n)})
    p = np.linspace(-2, 2, n + 2)[1:-1, None]
    up, down, same = np.eye(n, k=1), np.eye(n, k=-1), np.eye(n)
    first, second, x0 = (up - down) / (2 * h), (up - 2 * same + down) / h**2, np.exp(-3 * p[:, 0] ** 2)
    sol = mg.solve(sde, [0, 0.5], x0=x0, n_paths=8, rng=7)
    fine = sol.brownian.refine(8000 // sol.stats["n_steps"])

    def b(s):
        return (1 + p**2 / 4) * second / 5 + np.sin(p + s) * first - same

    exact = oracles.milstein(b, np.cos(p) * first / 3 + p * same / 2, x0, fine.t, fine.values())
    assert error(sol.xs[:, 1:], exact[:, None]) < 1.3e-3


@pytest.mark.parametrize("factor", [1, 1 + mg.t / 9], ids=["constant", "changing"])
def test_expand_warns_when_it_blows_up_at_a_wall_and_not_before(factor):
    sde = mg.discretize(u, drift=factor * u.diff(x, 2) / 10, diffusion=SIGMA * u.diff(x), grid={x: (-2, 2, 100)})
    keywords = {"order": 2, "x0": np.exp(-(sde.points[0] ** 2)), "n_paths": 8, "rng": 1}
    assert abs(mg.expand(sde, [0, 0.05], mesh=0.01, **keywords).xs).max() <= 1
    with pytest.warns(RuntimeWarning, match="at a boundary.*blow up"):
        assert abs(mg.expand(sde, [0, 2], mesh=0.1, **keywords).xs).max() > 10


@pytest.mark.parametrize(
    "keywords",
    [
        {"drift": 0.1 * u.diff(x, 2), "diffusion": SIGMA * u.diff(x)},
        {"drift": 0.1 * u.diff(x, 2) + sympy.cos(3 * mg.t), "diffusion": u / 2, "boundary": ("dirichlet", 1.0)},
    ],
    ids=["gradient", "held"],
)
def test_tol_holds_where_noise_meets_a_wall(keywords):
    sde = mg.discretize(u, grid={x: (0, 1, 130)}, **keywords)
    x0 = np.exp(-50 * (sde.points[0] - 0.5) ** 2)
    sol = mg.solve(sde, [0, 1], x0=x0, n_paths=16, tol=4e-3, rng=8)
    assert error(sol.xs, mg.solve(sde, [0, 1], x0=x0, brownian=sol.brownian.refine(8)).xs) < 4e-3


def test_many_noises_on_a_small_grid_take_the_product():
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    noises = [sympy.cos(k * sympy.pi * x) * u / (3 + k) for k in range(17)]
    sde = mg.discretize(u, drift=u.diff(x, 2) / 2, diffusion=noises, grid={x: (0, 1, 32)}, boundary="neumann")
    assert mg.solve(sde, [0, 0.25], x0=np.ones(32), rng=1).stats["scheme"] == "product"


def test_a_pulse_between_the_probes_has_a_gradient_and_no_overflow():
    x, k = sympy.symbols("x k")
    u = sympy.Function("u")(x)
    drift = (1 + mg.t) * u.diff(x, 2) + k * sympy.exp(-(((mg.t - 0.3) / 0.008) ** 2))
    sde = mg.discretize(u, drift=drift, diffusion=u / 100, grid={x: (0, 1, 12)}, boundary="neumann")
    sol = mg.solve(sde, [0, 1], x0=np.zeros(12), params={"k": 2}, gradient="k", rng=1, tol=1e-2)
    np.testing.assert_allclose(sol.gradients["k"][0, -1], 0.008 * np.sqrt(np.pi), rtol=5e-2)
