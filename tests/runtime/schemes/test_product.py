"""Products of exponentials, against fine paths."""

import numpy as np
import oracles
import pytest
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from oracles import error, flow_on
from scipy import sparse

import magnusgen as mg
from magnusgen.codegen.products import error_weights
from magnusgen.runtime.schemes.product import LOW_ERROR_WEIGHTS

COUNTS = np.array([4, 8, 16])


def errors_on(drift, diffusion, **keywords):
    noise = mg.Brownian(np.linspace(0, 1, 17), n_paths=48, n_noises=len(diffusion), rng=1)
    sde, exact = mg.LinearSDE(drift=drift, diffusion=diffusion or None), flow_on(noise, drift, diffusion, n_steps=8192)
    return [
        error(mg.solve(sde, [0, 1], brownian=noise, dt=1 / n, scheme="product", **keywords).xs, exact) for n in COUNTS
    ]


@pytest.mark.parametrize(
    "drift, diffusion, rate",
    [
        (B, [A], 1.5),
        (1j * B, [A + 0.5j * B], 1.5),
        (lambda s: B + np.sin(2 * s) * A.T, [lambda s: A * np.cos(2 * s)], 1.5),
        (B, [A, 0.3 * A @ A], 1.5),
        (oracles.ROTATION_DRIFT, [oracles.LX, oracles.LY], 0.5),
    ],
    ids=["constant", "complex", "varying", "commuting noises", "areas"],
)
def test_five_factors_have_their_strong_order(drift, diffusion, rate):
    assert oracles.rate(1 / COUNTS, errors_on(drift, diffusion)) > 0.85 * rate


def chain(d):
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(d, d)) * (d + 1) ** 2 / 10
    x = np.arange(1, d + 1) / (d + 1)
    return second.tocsr(), sparse.diags_array(np.cos(3 * x) / 2).tocsr(), np.sin(np.pi * x) ** 3


def test_the_sparse_and_the_dense_engines_take_the_same_step():
    b, a, x0 = chain(150)
    found, dense = (
        mg.solve(mg.LinearSDE(drift=m, diffusion=n), [0, 0.5, 1], x0=x0, dt=0.2, scheme="product", n_paths=3, rng=1)
        for m, n in ((b, a), (b.toarray(), a.toarray()))
    )
    assert error(found.xs, dense.xs) < 1e-5


@pytest.mark.parametrize("is_sparse", [True, False])
def test_a_large_stiff_equation_gets_a_product_with_few_steps(is_sparse):
    b, a, x0 = chain(150)
    sde = mg.LinearSDE(drift=b if is_sparse else b.toarray(), diffusion=a if is_sparse else a.toarray())
    sol = mg.solve(sde, [0, 1], x0=x0, n_paths=12, rng=2)
    assert sol.stats["scheme"] == "product"
    assert sol.stats["n_steps"] < 60
    fine = sol.brownian.refine(20_000 // sol.stats["n_steps"])
    exact = oracles.milstein(b, a, x0, fine.t, fine.values())
    assert error(sol.xs[:, 1:], exact[:, None]) < 1.2e-3


def test_long_steps_on_a_fast_rotation_keep_the_norm():
    sde = mg.LinearSDE(drift=1e4 * oracles.LZ, diffusion=0.3 * oracles.LX, calculus="stratonovich")
    sol = mg.solve(sde, [0, 1], x0=[0, 0, 1], dt=0.1, n_paths=8, rng=1)
    assert sol.stats["scheme"] == "product"
    np.testing.assert_allclose(np.linalg.norm(sol.xs, axis=-1), 1, rtol=1e-9)


def test_the_round_error_weights_are_below_the_derived_ones_by_less_than_half():
    ratios = np.divide(error_weights(5), LOW_ERROR_WEIGHTS)
    assert ((ratios[:3] > 1) & (ratios[:3] < 2)).all()
    assert ratios[3] == pytest.approx(1, abs=0.15)


def test_the_derived_error_weights_are_the_errors_of_one_step_on_nilpotent_equations():
    """In each equation one bracket is left beside those that a product matches, and it is the corner entry."""
    e12, e23, e34 = (np.diag(np.eye(3)[k], 1) for k in range(3))
    cases = [(0 * e12, [e12, e23], 2), (e34, [e12 + e23], 3), (e12 + e23, [e34], 3)]
    noises = {q: mg.Brownian([0, 1], n_paths=2000, n_noises=q, rng=1) for q in (1, 2)}
    for weight, (b, a, column) in zip(error_weights(5), cases):
        sde, noise = mg.LinearSDE(drift=b, diffusion=a, calculus="stratonovich"), noises[len(a)]
        one, fine = (mg.solve(sde, [0, 1], brownian=w, scheme="product").xs for w in (noise, noise.refine(32)))
        assert np.sqrt(np.mean((one - fine)[:, 1, 0, column] ** 2)) == pytest.approx(weight, rel=0.1)


def test_the_derived_weight_for_a_changing_drift_is_the_error_of_one_step():
    e12, e23 = np.diag([1.0, 0], 1), np.diag([0, 1.0], 1)
    corner = mg.solve(mg.LinearSDE(drift=lambda s: e12 + s * e23), [0, 1], dt=1, scheme="product").xs[0, 1, 0, 2]
    assert abs(corner - 1 / 6) == pytest.approx(error_weights(5)[3])
