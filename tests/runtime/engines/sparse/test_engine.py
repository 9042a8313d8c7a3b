import tracemalloc

import numpy as np
import oracles
import pytest
import scipy.sparse
import sympy
from oracles import error
from scipy.sparse import csr_array

import magnusgen as mg

D = 26
X0 = np.cos(np.arange(D))
TS = [0, 0.3, 1]


def banded(count, kind=float):
    return [2 * np.triu(np.tril(m, 2), -1) for m in oracles.random_matrices(count, D, 1, kind)]


B, A, C = banded(3)
EQUATIONS = {
    "real": lambda store: {"drift": store(B), "diffusion": store(A)},
    "complex": lambda store: dict(zip(["drift", "diffusion"], map(store, banded(2, complex)))),
    "skew": lambda store: {"drift": store(20j * (B + B.T)), "diffusion": store(A)},
    "stiff": lambda store: {"drift": store(-200 * B @ B.T), "diffusion": store(A / 30)},
    "ode": lambda store: {"drift": store(B)},
    "no drift": lambda store: {"diffusion": store(A)},
    "mixed": lambda store: {"drift": B, "diffusion": store(A)},
    "stratonovich": lambda store: {"drift": store(B), "diffusion": store(A), "calculus": "stratonovich"},
    "correlated": lambda store: {"diffusion": [store(A), store(C)], "correlation": [[1, -0.4], [-0.4, 1]]},
    "offsets": lambda store: {"drift": store(B), "diffusion": store(A), "drift_offset": B[0], "diffusion_offset": X0},
    "functions": lambda store: {"drift": lambda s: store(B + s * C), "diffusion": lambda s: store(A * np.cos(s))},
    "pulses": lambda store: {"drift": mg.Sampled([0, 0.45], [B, C]), "diffusion": store(A)},
    "samples": lambda store: {"drift": mg.Sampled([0, 0.45], [[B * i, C] for i in range(9)]), "diffusion": store(A)},
}


def assert_same(sparse, dense, order, x0=X0, rounding=1e-10, **keywords):
    sol = mg.solve(sparse, TS, x0=x0, n_paths=9, dt=0.2, order=order, rng=1, **keywords)
    assert error(sol.xs, mg.solve(dense, TS, x0=x0, brownian=sol.brownian, order=order).xs) < rounding
    return sol


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("name", EQUATIONS)
def test_sparse_equals_dense_on_the_same_paths(name, order):
    assert_same(*(mg.LinearSDE(**EQUATIONS[name](store)) for store in (csr_array, np.array)), order)


@pytest.mark.parametrize("x0", [np.eye(D)[:, :3], None, X0 * 1j], ids=["columns", "identity", "complex"])
def test_any_start_will_do(x0):
    assert_same(*(mg.LinearSDE(**EQUATIONS["real"](store)) for store in (csr_array, np.array)), 2, x0)


@pytest.mark.parametrize("store", [scipy.sparse.coo_matrix, scipy.sparse.csc_array, scipy.sparse.dia_array])
def test_any_format_and_precision_will_do(store):
    sdes = (mg.LinearSDE(**EQUATIONS["real"](each)) for each in (store, np.array))
    assert assert_same(*sdes, 2, rounding=1e-6, dtype=np.float32).xs.dtype == np.float32


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("factor", [sympy.cos(mg.t), sympy.besselj(0, mg.W(mg.t)), sympy.sign(mg.W(mg.t))], ids=str)
def test_factors_in_t_and_w_equal_the_dense_formula(factor, order):
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    sparse = mg.discretize(u, drift=u.diff(x, 2) + x * mg.t * u, diffusion=x * factor * u / 9, grid={x: (0, D + 1, D)})
    second, points = np.eye(D, k=1, dtype=int) + np.eye(D, k=-1, dtype=int), sympy.diag(*range(1, D + 1))
    dense = mg.LinearSDE(drift=sympy.Matrix(second) - 2 * sympy.eye(D) + points * mg.t, diffusion=points * factor / 9)
    assert_same(sparse, dense, order)


@pytest.mark.parametrize("tol", [None, 3e-2])
def test_tol_holds(tol):
    sol = mg.solve(mg.LinearSDE(**EQUATIONS["real"](csr_array)), TS, x0=X0, n_paths=16, tol=tol, rng=2)
    exact = mg.solve(mg.LinearSDE(drift=B, diffusion=A), TS, x0=X0, brownian=sol.brownian.refine(8)).xs
    assert error(sol.xs, exact) < 1.2 * (tol or 1e-3)


@pytest.mark.parametrize("scale", [1e4, 300j])
def test_a_long_step_of_a_laplacian_agrees_with_its_eigenvectors(scale):
    laplacian = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(200, 200))
    values, vectors = np.linalg.eigh(laplacian.toarray())
    x0 = np.random.default_rng(3).normal(size=200)
    xs = mg.solve(mg.LinearSDE(drift=scale * laplacian), [0, 1], x0=x0).xs
    assert error(xs[:, 1:], (vectors @ (np.exp(scale * values) * (x0 @ vectors)))[None, None]) < 1e-9


def test_memory_follows_the_non_zeros():
    def run(d):
        drift, diffusion = (scipy.sparse.diags_array([1.0, c], offsets=[-1, 1], shape=(d, d)) for c in (0.5, -1))
        return mg.solve(mg.LinearSDE(drift=drift, diffusion=diffusion), [0, 0.1], x0=np.ones(d), dt=0.1, n_paths=4)

    run(30)
    tracemalloc.start()
    run(100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 100_000
