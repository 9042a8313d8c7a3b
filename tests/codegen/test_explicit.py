import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import sympy
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.codegen.emit import describe, files

T = np.linspace(0, 0.25, 4001)
TRIANGULAR = mg.LinearSDE(diffusion=sympy.Matrix([[2, mg.t], [0, -1]]))
E12, E23 = np.diag([1, 0], 1), np.diag([0, 1], 1)


def source(expansion):
    problem = describe(expansion, None, None).problem
    return problem.logarithm if problem else ""


def kernel(order, sde, *, compiled=False, **options):
    """Compiling takes seconds, so most tests run the same text as plain Python."""
    module = {"numba": numba, "np": np}
    exec(source(mg.derive(order, sde=sde, **options)), module)
    if not compiled:
        module["_explicit_path"] = module["_explicit_path"].py_func
    return module["logarithm"]


def motions(n_noises=1):
    steps = np.random.default_rng(3).standard_normal((3, len(T) - 1, n_noises)) * np.sqrt(T[1])
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


def ito(f, w):
    return (f[..., :-1] * np.diff(w)).sum(axis=-1)


@pytest.fixture(scope="module")
def triangular():
    return kernel(6, TRIANGULAR, compiled=True)


def test_the_triangular_terms_equal_those_of_expand(triangular):
    w = motions()
    expected = mg.expand(TRIANGULAR, T[::1000], order=6, brownian=mg.Brownian.from_values(T, w)).ys
    np.testing.assert_allclose(triangular(T, w)[:, ::1000], expected, atol=1e-7)


def test_their_exponential_is_the_closed_form(triangular):
    w = motions()[..., 0]
    # Itô's formula turns ∫ s g dW − 2 ∫ s g ds, with g = exp(3s/2 − 3W), into (∫ g ds − t g)/3.
    g = np.exp(1.5 * T - 3 * w)
    corner = np.exp(2 * (w - T)) * (cumulative_trapezoid(g, T, initial=0) - T * g) / 3
    xs = expm(triangular(T, w[..., None])[:, -1])
    np.testing.assert_allclose(xs[:, 0, 1], corner[:, -1], atol=T[1])
    np.testing.assert_allclose(xs[:, 1, 1], np.exp(-w[:, -1] - T[-1] / 2))


@pytest.mark.parametrize("reduce, atol", [(True, 1e-5), (False, 1e-3)])
def test_nested_integrals_agree_with_expand(reduce, atol):
    sde, w = mg.LinearSDE(drift=[[0, 1], [1, 0]], diffusion=[[1, 0], [0, 0]]), motions()[:1]
    expected = mg.expand(sde, T[::2000], order=5, brownian=mg.Brownian.from_values(T, w)).ys
    np.testing.assert_allclose(kernel(5, sde, reduce=reduce)(T, w)[:, ::2000], expected, atol=atol)


def test_an_area_is_a_left_point_sum_over_the_correlated_motions():
    z = motions(2)
    w1, w2 = z[..., 0], -0.6 * z[..., 0] + 0.8 * z[..., 1]
    y = kernel(2, mg.LinearSDE(diffusion=[E12, E23], correlation=[[1, -0.6], [-0.6, 1]]))(T, z)
    np.testing.assert_allclose(expm(y[:, -1])[:, 0, 2], ito(w2, w1))


def test_kinks_jumps_and_special_functions_compile():
    t, w = mg.t, mg.W(mg.t)
    f = abs(w) * sympy.erf(t) + sympy.Heaviside(t - 0.1) / (1 + t) + sympy.Max(w, t) ** 2 * sympy.I + abs(w - 1)
    path = motions()[..., 0]
    y = kernel(1, mg.LinearSDE(diffusion=sympy.Matrix([[f]])), compiled=True)(T, path[..., None])
    x = sympy.Symbol("x")
    values = sympy.lambdify((t, x), f.subs(w, x), ["scipy", "numpy"])(T + 0 * path, path)
    np.testing.assert_allclose(y[:, -1, 0, 0], ito(values, path))


def test_an_integrand_that_is_singular_at_time_0_gives_finite_sums():
    w = motions()
    y = kernel(1, mg.LinearSDE(diffusion=sympy.sqrt(mg.t)))(T, w)
    np.testing.assert_allclose(y[:, -1, 0, 0], ito(np.sqrt(T + T[1] / 2), w[..., 0]), atol=1e-4)


def test_offsets_add_a_column_and_an_ode_needs_no_noise():
    y = kernel(2, mg.LinearSDE(drift=2j, drift_offset=[3]))([0, 0.5], np.empty((1, 2, 0)))
    np.testing.assert_array_equal(y, [[np.zeros((2, 2)), [[1j, 1.5], [0, 0]]]])


@pytest.mark.parametrize(
    "sde",
    [None, mg.LinearSDE(drift=sympy.besselj(0, mg.t)), mg.LinearSDE(drift=np.arange(900).reshape(30, 30))],
    ids=["no equation", "a function that Numba lacks", "too large"],
)
def test_some_expansions_have_no_kernel(sde):
    assert source(mg.derive(1, sde=sde)) == ""


@pytest.mark.parametrize(
    "t, w, message",
    [
        ([1, 2], np.zeros((1, 2, 1)), "t must"),
        ([0, 2, 1], np.zeros((1, 3, 1)), "t must"),
        ([0, 1], np.zeros((1, 2)), r"shape \(n_paths, 2, 1\)"),
        ([0, 1], np.ones((1, 2, 1)), "start at 0"),
    ],
)
def test_bad_paths_are_refused(triangular, t, w, message):
    with pytest.raises(ValueError, match=message):
        triangular(t, w)


def test_the_text_is_the_same_in_another_process():
    code = (
        "import sympy, magnusgen as mg; from magnusgen.codegen.emit import files;"
        "print(ascii(files(mg.derive(5, sde=mg.LinearSDE(diffusion=sympy.Matrix([[2, mg.t], [0, -1]]))))), end='')"
    )
    text = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": "1"}, text=True)
    assert text == ascii(files(mg.derive(5, sde=TRIANGULAR)))
