import pickle
import re
import warnings

import numpy as np
import pytest
import sympy
from sympy import Derivative, I, cos, exp, pi, sin

import magnusgen as mg

x, y, z = sympy.symbols("x y z")
u, u2, u3 = (sympy.Function("u")(*axes) for axes in ((x,), (x, y), (x, y, z)))
LINE, PLANE = {x: (-1, 1, 9)}, {x: (-1, 1, 9), y: (-1, 1, 8)}

pytestmark = pytest.mark.filterwarnings("error")


def on_grid(expression, field, sde):
    return sympy.lambdify(field.args, expression)(*np.meshgrid(*sde.points, indexing="ij")).ravel()


@pytest.mark.parametrize("accuracy", [2, 4, 6])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_a_mixed_operator_converges_to_the_exact_derivatives(accuracy, boundary):
    f = sin(2 * pi * x) * sin(pi * y) * (2 + cos(pi * y))
    diffusivity = 2 + y * (sin(2 * pi * x) / 2 if boundary == "periodic" else x)
    drift = Derivative(diffusivity * u2.diff(x), x) + 3 * u2.diff(y, 2) + x * u2.diff(x, y) + I * y * u2.diff(y) - u2
    errors = []
    for cells in (40, 80):
        n = cells - (boundary == "dirichlet")
        grid = {y: (0, 2, 2 * n + cells - n), x: (0, 1, n)}
        sde = mg.discretize(u2, drift=drift, grid=grid, boundary=boundary, accuracy=accuracy)
        errors.append(abs(sde.drift @ on_grid(f, u2, sde) - on_grid(drift.subs(u2, f).doit(), u2, sde)).max())
    assert np.log2(errors[0] / errors[1]) > accuracy - 0.3


def test_three_axes_are_in_c_order_and_each_noise_has_its_own_matrix():
    f = x * (1 - x) * y * (2 - y) * z * (3 - z)
    drift = 9 * (u3.diff(x, 2) + u3.diff(y, 2) + u3.diff(z, 2)) + u3.diff(x, z)
    noises = [z * u3.diff(y), x * u3]
    sde = mg.discretize(u3, drift=drift, diffusion=noises, grid={z: (0, 3, 5), x: (0, 1, 3), y: (0, 2, 4)})
    assert (sde.dim, sde.n_noises, [len(axis) for axis in sde.points]) == (60, 2, [3, 4, 5])
    for matrix, operator in zip([sde.drift, *sde.diffusion], [drift, *noises]):
        exact = on_grid(operator.subs(u3, f).doit(), u3, sde)
        np.testing.assert_allclose(matrix @ on_grid(f, u3, sde), exact, atol=1e-10)


def test_points_leave_out_the_walls_and_the_periodic_end():
    np.testing.assert_allclose(mg.discretize(u, drift=u, grid={x: (0, 1, 3)}).points[0], [0.25, 0.5, 0.75])
    periodic = mg.discretize(u, drift=u, grid={x: (0, 2 * pi, 4)}, boundary="periodic")
    np.testing.assert_allclose(periodic.points[0], np.arange(4) * np.pi / 2)


def test_backward_differences_give_the_papers_heat_matrices():
    sde = mg.discretize(
        u, drift=0.1 * u.diff(x, 2), diffusion=0.15 * u.diff(x), grid={x: (-2, 2, 7)}, first_derivative="backward"
    )
    one, below = np.eye(7), np.eye(7, k=-1)
    np.testing.assert_allclose(sde.drift.toarray(), 0.2 / 0.5**2 * (below / 2 + below.T / 2 - one))
    np.testing.assert_allclose(sde.diffusion[0].toarray(), 0.15 / 0.5 * (one - below))


def test_a_divergence_form_with_a_kink_is_expanded_by_the_product_rule():
    sde = mg.discretize(u, drift=((1 + abs(x)) * u.diff(x)).diff(x), grid={x: (-1, 1, 8)})
    points = sde.points[0]
    np.testing.assert_allclose(sde.drift @ (1 - points**2), -2 - 4 * abs(points))


def test_factors_in_time_and_noise_match_the_equation_frozen_at_their_values():
    def drift(t, w):
        return (2 + cos(x * t)) * u.diff(x, 2) + x * exp(w) * u.diff(x) + exp(w) * u + x * u

    sde = pickle.loads(pickle.dumps(mg.discretize(u, drift=drift(mg.t, mg.W(mg.t)), diffusion=u, grid=LINE)))
    total = 0
    for factor, matrix in sde.drift.terms:
        frozen = factor.subs(mg.W(mg.t), -0.4).subs(mg.t, 0.7)
        values = sympy.lambdify(list(sde.drift.axes), frozen)(*sde.drift.axes.values())
        total = total + np.reshape(values, (-1, 1)) * matrix.toarray()
    np.testing.assert_allclose(total, mg.discretize(u, drift=drift(0.7, -0.4), grid=LINE).drift.toarray())
    assert len(sde.points[0]) == 9


def test_calculus_and_correlation_reach_the_equation():
    rho = [[1, 0.5], [0.5, 1]]
    sde = mg.discretize(u, diffusion=[u, u.diff(x)], grid=LINE, calculus="stratonovich", correlation=rho)
    assert isinstance(sde, mg.LinearSDE) and sde.calculus == "stratonovich" and sde.correlation.tolist() == rho


def test_a_schrodinger_operator_of_accuracy_six_has_no_growing_mode():
    sde = mg.discretize(u, drift=I * u.diff(x, 2), grid={x: (0, 1, 30)}, accuracy=6)
    assert np.linalg.eigvals(sde.drift.toarray()).real.max() < 1e-6


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (u * u.diff(x, 2), "nonlinear and holds u_xx"),
        (Derivative(u**3, x, 2), "nonlinear and holds u_xx"),
        (Derivative(u * u.diff(x), x), "nonlinear and holds u_xx"),
        (sympy.Function("f")(u), "at one point"),
        (u.diff(x, 2) + 1 / x, "not finite at x = 0"),
        (u.subs(x, x + 1), "at one point"),
        (sympy.Integral(u, (x, 0, 1)), "at one point"),
        (sympy.Symbol("x", positive=True) * u, "depends on x"),
        (sympy.Symbol("t") * u, "mg.t"),
        (sympy.Function("a")(x) * u, r"depends on a\(x\)"),
        (mg.W(2 * mg.t) * u, r"depends on W1\(2\*t\)"),
        (u / x, "not finite at x = 0"),
        (cos(mg.t) * u / x, "not finite at x = 0"),
        (sympy.log(x) * u, "not finite at x = -0.8"),
        (sympy.oo * u, "not finite"),
        (sympy.nan * u, "not finite"),
        (Derivative(u, mg.t), "only along its axes"),
        (Derivative(sympy.Heaviside(x) * u, x, 2), "jumps"),
        (Derivative(sympy.Piecewise((1, x < 0.1), (2, True)) * u, x, 2), "jumps"),
        (u.diff(x, 4), "periodic"),
    ],
    ids=str,
)
def test_a_bad_operator_is_refused_by_name(drift, message):
    with pytest.raises(ValueError, match=f"^drift.*{message}"):
        mg.discretize(u, drift=drift, grid=LINE)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"grid": {y: (0, 1, 5)}}, "one entry for each"),
        ({"grid": (0, 1, 5)}, "must be a dict"),
        ({"grid": {x: (0, 1)}}, r"\(lo, hi, n\)"),
        ({"grid": {x: (1, 0, 5)}}, "lo < hi"),
        ({"grid": {x: (0, np.inf, 5)}}, "finite"),
        ({"grid": {x: (0, 1, 5.5)}}, "must be an integer"),
        ({"grid": {x: (0, 1, 6)}, "accuracy": 6}, "integer from 7"),
        ({"grid": {x: (0, 1, 10**12)}}, "limit"),
        ({"accuracy": 3}, "accuracy must be 2 or 4 or 6"),
        ({"boundary": "open"}, "boundary must be 'dirichlet' or"),
        ({"boundary": "robin"}, r"\(a, b, value\)"),
        ({"boundary": ("robin", (0, 0, 1))}, "no condition"),
        ({"boundary": ("outflow", 1)}, "takes none"),
        ({"boundary": {y: "neumann"}}, "boundary must have one entry for each"),
        ({"boundary": {x: ("periodic", 1.0)}}, "boundary value on a periodic axis"),
        ({"boundary": {x: ("periodic", "neumann")}}, "periodic at both ends"),
        ({"boundary": ("dirichlet", u)}, "value may not hold u"),
        ({"boundary": ("dirichlet", 1 / (1 + x))}, "value.*not finite at x = -1"),
        ({"covariance": np.exp}, "field_noise, which is missing"),
        ({"field_noise": u.diff(x)}, "field_noise holds u_x"),
        ({"field_noise": 1, "covariance": 0.5}, "covariance must be a NumPy function"),
        ({"field_noise": 1, "covariance": lambda r: 1 / r}, "must be finite"),
        ({"first_derivative": "upwind"}, "first_derivative"),
        ({"diffusion": [u, "u_x"]}, r"diffusion\[1\] must be a SymPy expression"),
        ({"u": x}, "u must be"),
        ({"u": sympy.Function("u")(x, x)}, "different symbols"),
    ],
)
def test_a_bad_argument_is_refused_by_name(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.discretize(**{"u": u, "drift": u, "grid": LINE} | keywords)


UXX, UX, UYY, UY = u2.diff(x, 2), u2.diff(x), u2.diff(y, 2), u2.diff(y)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ({"drift": 0.1 * UXX, "diffusion": 0.5 * UX}, "along x, it has a = 0.2 ≤ σ² = 0.25"),
        ({"drift": 0.045 * UXX, "diffusion": 0.3 * UX}, "a = 0.09 ≤ σ² = 0.09"),
        ({"drift": -UXX}, "a = -2"),
        ({"drift": UXX, "diffusion": UY}, "along y"),
        ({"drift": UXX + UYY + 3 * u2.diff(x, y)}, "along x and y"),
        ({"drift": (0.7 + x) * UXX}, "at x = -0.8"),
        ({"drift": UXX, "diffusion": [0.8 * UX, 0.8 * UX], "correlation": [[1, 0.9], [0.9, 1]]}, "σ² = 2.432"),
        ({"drift": UXX, "diffusion": UXX}, "derivative of order 2"),
    ],
)
def test_an_equation_that_is_not_parabolic_gets_a_warning_that_says_why(equation, message):
    with pytest.warns(UserWarning, match=f"not parabolic.*{message}"):
        mg.discretize(u2, grid=PLANE, **equation)


@pytest.mark.parametrize(
    "equation",
    [
        {"drift": -y * UX + 0.55 * UYY, "diffusion": 0.3 * UY},
        {"drift": I * (UXX + UYY) - I * x**2 * u2, "diffusion": I * x * u2},
        {"drift": I * UXX, "diffusion": [I * UXX, UX], "calculus": "stratonovich"},
        {"drift": UX, "diffusion": 2 * UY, "calculus": "stratonovich"},
        {"drift": 0.01 * UXX, "diffusion": 2 * UX, "calculus": "stratonovich"},
        {"drift": x**2 * UXX, "diffusion": x * UX},
        {"drift": UXX, "diffusion": [0.8 * UX, 0.8 * UX]},
        {"drift": UXX / mg.t, "diffusion": UX},
    ],
    ids=["kinetic", "Schrödinger", "random dispersion", "transport", "Stratonovich heat", "degenerate", "two", "1/t"],
)
def test_a_well_posed_equation_gets_no_warning(equation):
    with warnings.catch_warnings(action="error"):
        mg.discretize(u2, grid=PLANE, **equation)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": 0.1, "s": 0.5}, "for a = 0.1, s = 0.5: .* a = 0.2 ≤ σ² = 0.25"),
        ({"a": 0.1, "s": [0.1, 0.3, 0.6]}, "s = 0.6"),
        ({"a": 0.1, "s": mg.PerPath([0.1, -0.7, 0.2])}, "s = -0.7"),
        ({"a": mg.PerPath([1, 0.01, 2]), "s": mg.Sampled([0, 0.005], [0.5, 0.1])}, "a = 0.01, s = 0.5"),
        ({"a": 0.1, "s": [0, 0.44]}, None),
        ({"a": mg.PerPath([0.1, 2, 1]), "s": mg.PerPath([0.4, 1.9, 1])}, None),
    ],
)
def test_values_of_parameters_that_make_the_equation_ill_posed_get_the_warning(params, message):
    a, s = sympy.symbols("a s")
    sde = pickle.loads(pickle.dumps(mg.discretize(u, drift=a * u.diff(x, 2), diffusion=s * u.diff(x), grid=LINE)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        mg.solve(sde, [0, 0.01], x0=np.ones(9), n_paths=3, dt=0.005, params=params, rng=0)
    assert len(caught) == bool(message)
    assert not message or re.search(f"not parabolic.*{message}", str(caught[0].message))
