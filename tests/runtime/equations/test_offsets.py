import numpy as np
import oracles
import pytest
import scipy.sparse
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg
from magnusgen.runtime.equations.coefficients import SparseFormula

t, W = mg.t, mg.W(mg.t)
X0 = np.array([1.0, -0.5])
CONSTANT_FORMS = {
    "sympy": sympy.Matrix,
    "sparse": lambda v: scipy.sparse.csr_array(np.c_[v]),
    "function": lambda v: lambda s: v,
    "sampled": lambda v: mg.Sampled([0, 0.5], [v, v]),
    "sampled for each path": lambda v: mg.Sampled([0, 0.5], [[v, v]] * 3),
}


@pytest.mark.parametrize("form", CONSTANT_FORMS)
def test_every_form_of_one_vector_gives_one_solution(form):
    def sde(form):
        return mg.LinearSDE(drift=B, diffusion=A, drift_offset=form([1, 2]), diffusion_offset=form([0.3, -0.2]))

    noise = mg.Brownian(np.linspace(0, 1, 5), n_paths=3, rng=1)
    found, expected = (
        mg.solve(sde(f), [0, 1], x0=X0, brownian=noise, order=3).xs for f in (CONSTANT_FORMS[form], list)
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    "offsets",
    [
        ([sympy.cos(3 * t), t], sympy.Matrix([sympy.exp(-t), 0])),
        (lambda s: np.array([np.cos(3 * s), s]), [lambda s: [np.exp(-s), 0]]),
    ],
    ids=["formulas", "functions"],
)
def test_offsets_in_time_meet_tol(offsets):
    sde = mg.LinearSDE(drift=B, diffusion=A, drift_offset=offsets[0], diffusion_offset=offsets[1])
    sol = mg.solve(sde, [0, 0.5, 1], x0=X0, n_paths=64, rng=1)
    drift, noise = lambda s: oracles.bordered(B, [np.cos(3 * s), s]), lambda s: oracles.bordered(A, [np.exp(-s), 0])
    exact = oracles.flow_on(sol.brownian, drift, [noise], sol.ts) @ [*X0, 1]
    assert oracles.error_of_means(sol.xs, exact[..., :2]) < 1.2e-3


@pytest.mark.parametrize("drift", [np.zeros((2, 2)), lambda s: np.zeros((2, 2))], ids=["in the kernel", "by NumPy"])
def test_an_offset_in_w_is_integrated_as_ito_has_it(drift):
    sde = mg.LinearSDE(drift=drift, diffusion_offset=[W, 1])
    sol = mg.solve(sde, [0, 1], x0=[0, 0], n_paths=5, dt=0.25, rng=1)
    w = sol.brownian.values()[:, -1, 0]
    np.testing.assert_allclose(sol.xs[:, -1], np.c_[(w**2 - 1) / 2, w], atol=1e-12)


def test_steps_land_on_the_jumps_of_a_sampled_offset():
    sde = mg.LinearSDE(drift=-np.eye(2), drift_offset=mg.Sampled([0, 0.3], [[1, 0], [0, 2]]))
    expected = [(1 - np.exp(-0.3)) * np.exp(-0.7), 2 * (1 - np.exp(-0.7))]
    np.testing.assert_allclose(mg.solve(sde, [0, 1], x0=[0, 0]).xs[0, -1], expected, rtol=1e-12)


def test_a_sparse_equation_takes_a_source_in_space_and_time():
    x, points, rates = sympy.Symbol("x"), np.linspace(0, 1, 8), np.arange(1.0, 9)
    source = SparseFormula(((sympy.exp(x * t), scipy.sparse.csr_array(np.ones((8, 1)))),), {x: points})
    sde = mg.LinearSDE(drift=scipy.sparse.diags_array(-rates), drift_offset=source)
    expected = (np.exp(points) - np.exp(-rates)) / (points + rates)
    np.testing.assert_allclose(mg.solve(sde, [0, 1], x0=np.zeros(8), tol=1e-6).xs[0, -1], expected, rtol=1e-5)


def test_each_noise_has_an_offset_of_its_own_form():
    sde = mg.LinearSDE(diffusion_offset=[[1, 0], None, [0, t], lambda s: [s, s]])
    assert (sde.dim, sde.n_noises) == (2, 4)
    assert mg.LinearSDE(diffusion_offset=sympy.Matrix([[t, 0], [0, 1], [1, 1]])).n_noises == 3


def test_a_function_of_the_wrong_size_is_refused_by_name():
    with pytest.raises(ValueError, match=r"drift_offset\(0\) must have shape \(2,\)"):
        mg.solve(mg.LinearSDE(drift=B, drift_offset=lambda s: [1, 2, 3]), [0, 1], x0=X0)


def test_a_pulsed_source_with_a_gradient_is_right_and_leaks_no_warning():
    x, k = sympy.symbols("x k")
    u, pulse = sympy.Function("u")(x), sympy.exp(-(((mg.t - 0.7) / 0.008) ** 2)) * sympy.sin(sympy.pi * x)
    sde = mg.discretize(u, drift=u.diff(x, 2) + k * pulse, grid={x: (0, 1, 20)})
    found = mg.solve(sde, [0, 1], x0=np.zeros(20), params={"k": 1}, gradient="k")
    exact = 0.008 * np.pi**0.5 * np.exp(-0.3 * np.pi**2) * np.sin(np.pi * sde.points[0])
    np.testing.assert_allclose([found.xs[0, -1], found.gradients["k"][0, -1]], [exact, exact], rtol=1e-2)
