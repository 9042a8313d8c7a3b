from functools import cache, reduce

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from oracles import error, flow, running_integral
from sympy.physics.quantum import Commutator

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
TRIANGULAR = mg.LinearSDE(diffusion=sympy.Matrix([[2, mg.t], [0, -1]]))
T, W = oracles.brownian_values(4, 2000, seed=1)
NOISE = mg.Brownian.from_values(T, W)


def on_paths(term, matrices=()):
    """A term with no stochastic integral on the paths W, with shape (paths, times, d, d)."""
    matrices = dict(matrices)

    def product(a, b):
        return a * b if 1 in (a.shape[-1], b.shape[-1]) else a @ b

    @cache
    def value(x):
        if x in matrices:
            return matrices[x]
        if x.is_number or x.is_Symbol or x.func == mg.W:
            scalar = float(x) if x.is_number else T if x.is_Symbol else W[..., 0]
            return np.broadcast_to(scalar, W.shape[:2])[..., None, None]
        if isinstance(x, sympy.Integral):
            integral = reduce(lambda f, _: running_integral(f, T), x.limits, value(x.function)[..., 0, 0])
            return integral[..., None, None]
        parts = [value(arg) for arg in x.args]
        if isinstance(x, Commutator):
            return parts[0] @ parts[1] - parts[1] @ parts[0]
        return reduce(product, [parts[0]] * int(x.exp) if x.is_Pow else parts) if not x.is_Add else sum(parts)

    if isinstance(term, sympy.MatrixBase):
        return np.block([[value(entry) for entry in row] for row in term.tolist()])
    return value(term)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("weighting", ["equal", "brownian"])
@pytest.mark.parametrize("order", range(1, 6))
def test_the_logarithm_is_the_sum_of_the_terms_that_derive_shows(order, weighting, calculus):
    e = mg.derive(order, weighting=weighting, calculus=calculus)
    sde = mg.LinearSDE(drift=B, diffusion=A, calculus=calculus)
    sol = mg.expand(sde, T[::500], order=order, weighting=weighting, brownian=NOISE)
    expected = on_paths(e.total, {e.drift: B, e.diffusion[0]: A})[:, ::500]
    np.testing.assert_allclose(sol.ys, expected, atol=T[1] / 5)  # two quadratures differ by about the mesh
    np.testing.assert_allclose(sol.xs, scipy.linalg.expm(sol.ys), atol=1e-12)


@pytest.mark.parametrize("weighting", ["equal", "brownian"])
@pytest.mark.parametrize("order", range(1, 5))
def test_the_same_holds_for_coefficients_that_change(order, weighting):
    sde = mg.LinearSDE(drift=sympy.Matrix([[0, 1], [0, mg.t]]), diffusion=TRIANGULAR.diffusion)
    sol = mg.expand(sde, T[::500], order=order, weighting=weighting, brownian=NOISE)
    expected = on_paths(mg.derive(order, weighting=weighting, sde=sde).total)[:, ::500]
    np.testing.assert_allclose(sol.ys, expected, atol=2e-3)
    np.testing.assert_allclose(sol.xs, scipy.linalg.expm(sol.ys), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "sde, order, published",
    [(PAPER, 1, 21.1), (PAPER, 2, 1.55), (TRIANGULAR, 1, 108), (TRIANGULAR, 2, 3.36), (TRIANGULAR, 3, 1.61)],
)
def test_errors_averaged_over_the_unit_interval_are_those_of_the_paper(sde, order, published):
    sol = mg.expand(sde, np.linspace(0, 1, 101), order=order, mesh=0.01, n_paths=400, rng=2)
    exact = mg.solve(sde, sol.ts, brownian=sol.brownian).xs
    errors = np.linalg.norm(sol.xs - exact, axis=(2, 3)) / np.linalg.norm(exact, axis=(2, 3))
    assert 100 * errors[:, 1:].mean() == pytest.approx(published, rel=0.3)


@pytest.mark.parametrize("n, n_noises", [(2, 1), (2, 2), (4, 1), (3, 2)])
def test_order_n_is_exact_for_strictly_triangular_matrices_of_size_n_plus_one(n, n_noises):
    b, *a = np.triu(np.random.default_rng(3).normal(size=(1 + n_noises, n + 1, n + 1)), 1)
    b, *a = (m if n == 2 else np.pad(m, (0, 25 - n)) for m in (b, *a))  # padded, they need no kernel of their own
    t, w = oracles.brownian_values(2, 20, n_noises)
    sde, noise = mg.LinearSDE(drift=b, diffusion=a), mg.Brownian.from_values(t, w)
    exact, short = (error(mg.expand(sde, [0, 1], order=k, brownian=noise).xs, flow(b, a, t, w)) for k in (n, n - 1))
    assert exact < 1e-12
    assert short > 1e-4


def test_exit_time_is_the_first_saved_time_with_a_logarithm_of_norm_pi():
    sol = mg.expand(PAPER, np.linspace(1, 4, 31), order=3, n_paths=200, mesh=0.05, rng=4)
    expected = [min(sol.ts[np.linalg.norm(ys, 2, axis=(1, 2)) >= np.pi], default=np.inf) for ys in sol.ys]
    assert 0.1 < np.isfinite(expected).mean() < 0.9
    np.testing.assert_array_equal(sol.exit_time, expected)


def test_solve_has_no_logarithms():
    sol = mg.solve(PAPER, [0, 1])
    assert (sol.ys, sol.exit_time) == (None, None)


def test_the_series_starts_at_the_first_time_and_acts_on_x0():
    late = mg.expand(PAPER, [0.5, 0.75, 1], order=3, x0=[1, 2], brownian=NOISE)
    moved = mg.Brownian.from_values(T[:1001], W[:, 1000:] - W[:, 1000:1001])
    np.testing.assert_allclose(late.xs, mg.expand(PAPER, [0, 0.25, 0.5], order=3, brownian=moved).xs @ [1, 2])


def test_mesh_sets_the_grid_and_its_brownian_replays_the_run():
    sol = mg.expand(PAPER, [0, 0.5, 1], order=3, mesh=0.1, n_paths=3, rng=5)
    np.testing.assert_allclose(sol.brownian.t, np.linspace(0, 1, 11))
    np.testing.assert_array_equal(mg.expand(PAPER, sol.ts, order=3, brownian=sol.brownian).xs, sol.xs)


def test_mesh_thins_given_noise():
    thin = mg.Brownian.from_values(T[::100], W[:, ::100])
    xs = mg.expand(PAPER, [0, 1], order=3, brownian=NOISE, mesh=0.05).xs
    np.testing.assert_allclose(xs, mg.expand(PAPER, [0, 1], order=3, brownian=thin).xs)


@pytest.mark.parametrize(
    "formula, function, bound",
    [(sympy.sin, np.sin, 0.03), (lambda w: sympy.besselj(1, w), scipy.special.j1, 0.03), (sympy.sign, np.sign, 1e-9)],
    ids=["sin", "bessel", "sign"],
)
def test_the_first_term_of_a_random_coefficient_is_its_ito_integral(formula, function, bound):
    sol = mg.expand(mg.LinearSDE(diffusion=[[1, formula(mg.W(mg.t))], [0, 0]]), [0, 1], order=1, brownian=NOISE)
    np.testing.assert_allclose(sol.ys[:, 1, 0, 1], oracles.ito_integral(function(W[..., 0]), W[..., 0]), atol=bound)


def test_the_series_of_a_random_equation_converges_to_its_solution():
    sde = mg.LinearSDE(diffusion=[[1, sympy.sin(mg.W(mg.t))], [0, -0.5]])
    exact = mg.solve(sde, [0, 0.25], brownian=NOISE).xs
    errors = [error(mg.expand(sde, [0, 0.25], order=order, brownian=NOISE).xs, exact) for order in (1, 3, 6)]
    assert errors[2] < errors[1] / 5 < errors[0] / 25
    assert errors[2] < 1e-3


def test_samples_for_each_path_are_taken_at_the_start_of_each_interval():
    highest = np.maximum.accumulate(W[..., 0], axis=1)
    sde = mg.LinearSDE(diffusion=mg.Sampled(T, highest[..., None, None] * oracles.unit(2, 1, 2)))
    xs = mg.expand(sde, [0, 1], order=2, brownian=NOISE).xs
    np.testing.assert_allclose(xs[:, 1, 0, 1], oracles.ito_integral(highest, W[..., 0]), atol=1e-12)


def test_offsets_and_correlation_expand_as_the_bordered_equation():
    rho, b, a = [[1, 0.6], [0.6, 1]], [1, -2], [[0.5, 0.3], [0, 1]]
    sde = mg.LinearSDE(drift=B, diffusion=[A, B.T], drift_offset=b, diffusion_offset=a, correlation=rho)
    sol = mg.expand(sde, [0, 0.05], order=4, x0=[1, 1], n_paths=4, mesh=0.001, rng=6)
    a1, a2 = map(oracles.bordered, [A, B.T], a)
    whole = flow(oracles.bordered(B, b), [a1 + 0.6 * a2, 0.8 * a2], sol.brownian.t, sol.brownian.values())
    assert error(sol.xs, whole.sum(axis=-1)[..., :2]) < 1e-4


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("kind", [float, complex])
def test_sparse_coefficients_give_the_dense_series(kind, changes):
    b, a = (np.triu(np.tril(m, 1), -1) for m in oracles.random_matrices(2, 26, 7, kind))

    def run(store):
        sde = mg.LinearSDE(drift=(lambda s: store(b * (1 + s))) if changes else store(b), diffusion=store(a))
        return mg.expand(sde, [0, 0.2, 0.5], order=3, x0=np.ones(26), mesh=0.1, n_paths=5, rng=8)

    sparse, dense = run(scipy.sparse.csr_array), run(np.array)
    assert error(sparse.xs, dense.xs) < 1e-11
    assert (sparse.ys, sparse.exit_time) == (None, None)


def test_the_default_mesh_lands_on_a_short_pulse_of_a_formula():
    pulse = sympy.Piecewise((1, (mg.t > 1003) & (mg.t < 1004)), (0, True))
    final = mg.expand(mg.LinearSDE(drift=sympy.Matrix([[pulse]])), [0, 1e4], order=1).xs[0, 1]
    np.testing.assert_allclose(final, np.e, rtol=1e-9)
