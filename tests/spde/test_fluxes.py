"""A divergence is a difference of fluxes, and walls let a flow or a heat flux through as they say."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from sympy import Derivative, Piecewise, exp, sin

import magnusgen as mg

x, k = sympy.symbols("x k")
u = sympy.Function("u")(x)
HELD = {x: (("dirichlet", 0), ("dirichlet", 1))}


def steady(sde):
    return spsolve(sde.drift.tocsc(), -sde.drift_offset)


def pulse(sde):
    return np.exp(-(((sde.points[0] - 0.4) / 0.07) ** 2))


@pytest.mark.parametrize("accuracy", [2, 4])
@pytest.mark.parametrize("n", [39, 40])
def test_a_layered_rod_has_the_steady_state_of_resistances_in_series(n, accuracy):
    flux = Piecewise((1.14, x < 0.5), (0.01, True)) * u.diff(x)
    sde = mg.discretize(u, drift=Derivative(flux, x), grid={x: (0, 1, n)}, boundary=HELD, accuracy=accuracy)
    found = np.interp([0.25, 0.75], sde.points[0], steady(sde))
    np.testing.assert_allclose(found, [0.01 / 2.3, 1.16 / 2.3], rtol=1e-9)


def test_a_layer_may_have_a_parameter_with_a_gradient():
    flux = Piecewise((k, x < 0.5), (1, True)) * u.diff(x)
    sde = mg.discretize(u, drift=Derivative(flux, x), grid={x: (0, 1, 9)}, boundary=HELD)
    sol = mg.solve(sde, [0, 10], x0=np.zeros(9), params={"k": 3}, gradient="k", tol=1e-6)
    assert (sol.xs[0, -1, 4], sol.gradients["k"][0, -1, 4]) == pytest.approx((1 / 4, -1 / 16), rel=1e-5)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(8, 30), st.sampled_from([2, 4, 6]), st.sampled_from(["central", "backward"]), st.floats(0.1, 0.9))
def test_fluxes_conserve_the_sum_on_a_ring(n, accuracy, side, edge):
    jumping = Piecewise((2, x < edge), (1 + x, True))
    drift = Derivative(jumping * u.diff(x), x) - Derivative(jumping * u, x) + Derivative(exp(x) * u.diff(x), x)
    options = {"boundary": "periodic", "accuracy": accuracy, "first_derivative": side}
    sde = mg.discretize(u, drift=drift, grid={x: (0, 1, n)}, **options)
    assert abs(sde.drift.sum(axis=0)).max() < 1e-13 * abs(sde.drift).max()


def test_walls_of_no_flux_keep_a_probability_and_lead_to_boltzmanns_density():
    walls = ("robin", (x, 1, 0))
    sde = mg.discretize(u, drift=Derivative(x * u + u.diff(x), x), grid={x: (-1, 2, 60)}, boundary=walls)
    final, density = mg.solve(sde, [0, 20], x0=np.ones(60)).xs[0, -1], np.exp(-(sde.points[0] ** 2) / 2)
    assert final.sum() == pytest.approx(60, rel=1e-9)
    np.testing.assert_allclose(final, density / density.mean(), rtol=2e-3)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
def test_robin_walls_keep_the_accuracy_and_damp_every_mode(accuracy):
    exact, errors = sin(3 * x) + 2, []
    walls = {x: [("robin", (a, b, a * exact + b * exact.diff(x))) for a, b in ((2, -1), (1, 0))]}
    for n in (20, 40):
        drift = u.diff(x, 2) - exact.diff(x, 2)
        sde = mg.discretize(u, drift=drift, grid={x: (0, 1, n)}, boundary=walls, accuracy=accuracy)
        errors.append(abs(steady(sde) - np.sin(3 * sde.points[0]) - 2).max())
        assert np.linalg.eigvals(sde.drift.toarray()).real.max() < 0
    assert np.log2(errors[0] / errors[1]) > accuracy - 0.4


def test_the_coefficient_of_a_robin_wall_may_be_swept():
    walls = {x: (("dirichlet", 1), ("robin", (k, 1, 0)))}
    sde = mg.discretize(u, drift=u.diff(x, 2), grid={x: (0, 1, 10)}, boundary=walls)
    final = mg.solve(sde, [0, 20], x0=np.zeros(10), params={"k": [1, 3]}).xs[:, 0, -1]
    np.testing.assert_allclose(final, 1 - np.outer([1 / 2, 3 / 4], sde.points[0]), rtol=1e-5)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
@pytest.mark.parametrize("ends", [("dirichlet", "outflow"), ("outflow", "outflow")])
def test_a_pulse_leaves_through_an_outflow(ends, accuracy):
    sde = mg.discretize(u, drift=-u.diff(x), grid={x: (0, 1, 200)}, boundary={x: ends}, accuracy=accuracy)
    later = mg.solve(sde, [0, 1.2, 2.4, 3, 30], x0=pulse(sde)).xs[0, 1:]
    assert abs(later).max() < 5e-3


def test_a_wall_that_would_reflect_the_flow_gets_a_warning_only_if_the_field_reaches_it():
    sde = mg.discretize(u, drift=-u.diff(x), grid={x: (0, 1, 100)})
    mg.solve(sde, [0, 0.2], x0=pulse(sde))
    with pytest.warns(RuntimeWarning, match="dirichlet wall at x = 1, which reflects.*outflow"):
        mg.solve(sde, [0, 2], x0=pulse(sde))


def test_a_downwind_difference_gets_a_warning():
    sde = mg.discretize(u, drift=-k * u.diff(x), grid={x: (0, 1, 50)}, first_derivative="backward")
    mg.solve(sde, [0, 2], x0=pulse(sde), params={"k": 1})
    with pytest.warns(RuntimeWarning, match="looks downwind.*k = -1"):
        mg.solve(sde, [0, 0.2], x0=pulse(sde), params={"k": [1, -1]})


def test_whether_an_equation_is_parabolic_is_judged_at_the_times_of_the_run():
    grid, x0 = {x: (0, 1, 9)}, np.ones(9)
    late = mg.discretize(u, drift=0.05 * u.diff(x, 2), diffusion=mg.t * u.diff(x), grid=grid)
    mg.solve(late, [0, 0.3], x0=x0, dt=0.1)
    with pytest.warns(RuntimeWarning, match="not parabolic.*t = 1"):
        mg.solve(late, [1, 1.1], x0=x0, dt=0.1)
    mg.solve(mg.discretize(u, drift=mg.t * u.diff(x, 2), diffusion=u.diff(x), grid=grid), [1, 1.1], x0=x0, dt=0.1)
