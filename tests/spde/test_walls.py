import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from sympy import I, cos, exp, pi, sin

import magnusgen as mg

x, y = sympy.symbols("x y")
u, u2 = sympy.Function("u")(x), sympy.Function("u")(x, y)
WALLS = st.sampled_from(["dirichlet", "neumann"])

pytestmark = pytest.mark.filterwarnings("error")


def on_grid(expression, field, sde):
    return sympy.lambdify(field.args, expression)(*np.meshgrid(*sde.points, indexing="ij")).ravel()


def values_of(f, axis, kinds):
    return tuple((kind, f.diff(axis) if kind == "neumann" else f) for kind in kinds)


def test_each_kind_of_end_places_its_points():
    boundary = {x: ("dirichlet", "neumann"), y: "neumann"}
    sde = mg.discretize(u2, drift=u2, grid={x: (0, 5, 2), y: (0, 4, 2)}, boundary=boundary)
    np.testing.assert_allclose(sde.points, [[2, 4], [1, 3]])


def test_a_source_between_two_kinds_of_wall_reaches_its_steady_state():
    sde = mg.discretize(u, drift=u.diff(x, 2) + 2, grid={x: (0, 1, 40)}, boundary={x: (("dirichlet", 1.0), "neumann")})
    final = mg.solve(sde, [0, 10], x0=np.zeros(40)).xs[0, -1]
    np.testing.assert_allclose(final, on_grid(1 + 2 * x - x**2, u, sde), rtol=1e-6)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
@pytest.mark.parametrize("kinds", [("neumann", "neumann"), ("dirichlet", "neumann"), ("neumann", "dirichlet")])
def test_steady_states_have_the_stated_order_at_any_walls(kinds, accuracy):
    f, errors = exp(2 * x) + sin(3 * x), []
    operator = ((1 + x) * u.diff(x)).diff(x) - u
    for n in (24, 48):
        keywords = {"grid": {x: (0, 1, n)}, "boundary": {x: values_of(f, x, kinds)}, "accuracy": accuracy}
        sde = mg.discretize(u, drift=operator - operator.subs(u, f).doit(), **keywords)
        errors.append(abs(spsolve(sde.drift, -sde.drift_offset) - on_grid(f, u, sde)).max())
    assert np.log2(errors[0] / errors[1]) > accuracy - 0.3


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.tuples(WALLS, WALLS), st.tuples(WALLS, WALLS), st.sampled_from([2, 4, 6]))
def test_mixed_derivatives_of_a_quadratic_are_exact_at_walls_and_corners(along_x, along_y, accuracy):
    f = (1 + x + 2 * x**2) * (3 - y + y**2)
    drift, noise = 3 * u2.diff(x, 2) + u2.diff(x, y) + 2 * u2.diff(y, 2) + x * u2.diff(y), y * u2.diff(x) / 2 + x
    boundary, grid = {x: values_of(f, x, along_x), y: values_of(f, y, along_y)}, {x: (0, 1, 8), y: (-1, 2, 7)}
    sde = mg.discretize(u2, drift=drift, diffusion=noise, grid=grid, boundary=boundary, accuracy=accuracy)
    found = sde.drift @ on_grid(f, u2, sde) + sde.drift_offset
    np.testing.assert_allclose(found, on_grid(drift.subs(u2, f).doit(), u2, sde), atol=1e-8)
    found = sde.diffusion[0] @ on_grid(f, u2, sde) + sde.diffusion_offset[0]
    np.testing.assert_allclose(found, on_grid(noise.subs(u2, f).doit(), u2, sde), atol=1e-8)


def test_stencils_closed_by_parts_take_a_value_at_the_wall():
    f, kinds = 1 + x - x**5, ("dirichlet", "neumann")
    sde = mg.discretize(u, drift=u.diff(x), grid={x: (0, 1, 14)}, boundary={x: values_of(f, x, kinds)}, accuracy=6)
    np.testing.assert_allclose(sde.drift @ on_grid(f, u, sde) + sde.drift_offset, on_grid(f.diff(x), u, sde), atol=1e-8)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
def test_heat_is_conserved_between_neumann_walls_and_decays_at_the_stated_order(accuracy):
    errors = []
    for n in (12, 24):
        sde = mg.discretize(u, drift=u.diff(x, 2), grid={x: (0, 1, n)}, boundary="neumann", accuracy=accuracy)
        np.testing.assert_allclose(sde.drift.sum(axis=0), 0, atol=1e-10)
        final = mg.solve(sde, [0, 0.1], x0=on_grid(1 + cos(pi * x), u, sde)).xs[0, -1]
        errors.append(abs(final - on_grid(1 + cos(pi * x) * exp(-(pi**2) / 10), u, sde)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(accuracy, abs=0.2)


@pytest.mark.parametrize("accuracy", [2, 4, 6])
def test_a_schrodinger_operator_has_no_growing_mode_at_neumann_walls(accuracy):
    drift = I * u.diff(x, 2) + I * x * u
    sde = mg.discretize(u, drift=drift, grid={x: (0, 1, 30)}, boundary="neumann", accuracy=accuracy)
    assert np.linalg.eigvals(sde.drift.toarray()).real.max() < 1e-6


def test_one_axis_may_be_periodic_and_take_a_fourth_derivative():
    f, drift = sin(2 * pi * x) * y * (1 - y), u2.diff(y, 2) - u2.diff(x, 4)
    keywords = {"grid": {x: (0, 1, 40), y: (0, 1, 7)}, "boundary": {x: "periodic", y: "dirichlet"}, "accuracy": 6}
    sde = mg.discretize(u2, drift=drift, **keywords)
    np.testing.assert_allclose(sde.drift @ on_grid(f, u2, sde), on_grid(drift.subs(u2, f).doit(), u2, sde), atol=1e-3)


def test_a_source_may_fill_a_box():
    box = sympy.Piecewise((1, (x > 0.5) & (y < 0.5)), (0, True))
    sde = mg.discretize(u2, drift=u2 + box, grid={x: (0, 1, 2), y: (0, 1, 4)})
    np.testing.assert_array_equal(sde.drift_offset, [0, 0, 0, 0, 1, 1, 0, 0])
