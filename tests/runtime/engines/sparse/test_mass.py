"""Equations with a mass matrix, against the same equations divided by it."""

import pickle

import numpy as np
import pytest
import sympy
from scipy import linalg, sparse

import magnusgen as mg
from magnusgen.files.problems.problem import read_problem

N = 140
X = np.arange(1, N + 1) / (N + 1)
X0 = np.sin(np.pi * X) + np.sin(2 * np.pi * X)


def tridiagonal(*diagonals):
    return sparse.csr_array(sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(N, N), dtype=float))


M, K, FLOW = tridiagonal(1, 4, 1) / (6 * N + 6), tridiagonal(1, -2, 1) * (N + 1), tridiagonal(-0.5, 0, 0.5)
WEIGHTED = sparse.csr_array(sparse.diags_array(X) @ M)
LOAD = M @ np.ones(N)
CASES = {
    "source": {"drift_offset": lambda t: LOAD * np.sin(30 * t)},
    "multiple": {"diffusion": 0.8 * M},
    "weighted": {"diffusion": 2 * WEIGHTED, "diffusion_offset": LOAD},
    "transport": {"diffusion": FLOW / 4, "diffusion_offset": LOAD},
    "stratonovich": {"diffusion": WEIGHTED, "calculus": "stratonovich"},
    "additive": {"diffusion_offset": LOAD * X},
}


def gap(found, exact):
    return np.linalg.norm(found - exact, axis=-1).mean() / np.linalg.norm(exact, axis=-1).mean()


@pytest.mark.parametrize("case", CASES)
def test_a_sparse_mass_gives_the_paths_of_milsteins_method_with_its_inverse(case):
    given, n, inverse = CASES[case], 4096, linalg.inv(M.toarray())
    a, push = inverse @ given.get("diffusion", 0 * M), inverse @ given.get("diffusion_offset", 0 * X)
    h, source = 0.1 / n, given.get("drift_offset", lambda t: 0 * X)
    half, state = linalg.expm(inverse @ K * h / 2), X0
    steps = np.random.default_rng(0).normal(size=n) * np.sqrt(h)
    for k, dw in enumerate(steps):
        state = half @ state
        g, square = a @ state + push, dw**2 - h * ("calculus" not in given)
        state = half @ (state + g * dw + a @ g * square / 2 + inverse @ source((k + 0.5) * h) * h)
    brownian = mg.Brownian.from_values(h * np.arange(n + 1), np.append(0, steps.cumsum())[None, :, None])
    sde = mg.LinearSDE(mass=M, drift=K, **{"diffusion": 0 * M} | given)
    assert sde.drift.nnz == K.nnz
    assert gap(mg.solve(sde, [0, 0.1], x0=X0, brownian=brownian, dt=0.1 / 128).xs[0, -1], state) < 3e-3


def test_paths_with_a_sparse_mass_meet_tol():
    sde = pickle.loads(pickle.dumps(mg.LinearSDE(mass=M, drift=K, diffusion=2 * WEIGHTED)))
    sol = mg.solve(sde, [0, 0.1], x0=X0, n_paths=16, rng=1)
    assert gap(sol.xs[:, -1], mg.solve(sde, [0, 0.1], x0=X0, brownian=sol.brownian.refine(4)).xs[:, -1]) < 1e-3


def test_the_drift_converges_at_fifth_order():
    sde, exact = mg.LinearSDE(mass=M, drift=K), linalg.expm(linalg.solve(M.toarray(), K.toarray()) / 10) @ X0
    long, short = (gap(mg.solve(sde, [0, 0.1], x0=X0, dt=dt).xs[0, -1], exact) for dt in (1 / 80, 1 / 160))
    assert np.log2(long / short) == pytest.approx(5, abs=0.4)


def test_a_wave_keeps_its_fast_modes():
    mass, drift = sparse.block_diag([M, M]), sparse.block_array([[None, M], [K, None]])
    x0 = np.r_[X0 + np.sin(60 * np.pi * X) / 1000, 0 * X]
    exact = linalg.expm(linalg.solve(mass.toarray(), drift.toarray()) / 2) @ x0
    assert gap(mg.solve(mg.LinearSDE(mass=mass, drift=drift), [0, 0.5], x0=x0).xs[0, -1], exact) < 1e-3


def test_a_gradient_and_a_saved_file_keep_the_mass(tmp_path):
    k, sources = sympy.Symbol("k"), [sympy.Symbol("k") * value for value in LOAD]
    sol = mg.solve(mg.LinearSDE(mass=M, drift=K, drift_offset=sources), [0, 5], x0=0 * X, params={k: 3}, gradient=k)
    assert gap(sol.gradients["k"][0, -1], X * (1 - X) / 2) < 1e-3
    sol.save(tmp_path / "mass.npz")
    again = mg.solve(mg.load(tmp_path / "mass.npz").sde, [0, 5], x0=0 * X, params={"k": 3})
    assert gap(again.xs[0, -1], 1.5 * X * (1 - X)) < 1e-3


@pytest.mark.parametrize(
    "drift",
    [[[-1, 2], [0, -3]], lambda t: np.array([[-1.0, 2], [0, -3]]), sympy.Matrix([[-1, 2], [0, -3]]) * sympy.Symbol("k"),
     mg.Sampled([0], [[[-1, 2], [0, -3]]])],
    ids=["constant", "function", "formula", "sampled"],
)  # fmt: skip
def test_a_small_mass_divides_every_kind_of_coefficient_and_the_offsets(drift):
    sde = mg.LinearSDE(mass=[[2, 1], [0, 4]], drift=drift, drift_offset=[1, 2])
    whole = np.vstack([linalg.solve([[2, 1], [0, 4]], [[-1, 2, 1], [0, -3, 2]]), np.zeros(3)])
    found = mg.solve(sde, [0, 1], x0=[1, 1], params=dict.fromkeys(sde.parameters, 1), tol=1e-8).xs[0, -1]
    np.testing.assert_allclose(found, linalg.expm(whole).sum(axis=1)[:2], rtol=1e-7)


def test_a_problem_file_states_a_mass(tmp_path):
    (path := tmp_path / "mass.toml").write_text("ts = [0, 1]\nmass = 2\ndrift = -1\nx0 = [1]")
    assert read_problem(path).run().xs[0, -1, 0] == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (M.multiply(X[:, None] > 0.1), "mass is singular"),
        (K - sparse.diags_array(K.sum(axis=1)), "mass is singular"),
        (np.ones((N, N)), "mass is singular"),
        (np.eye(2), "dimension 140"),
        (lambda t: M, "constant matrix"),
    ],
)
def test_a_bad_mass_is_refused_by_name(mass, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.LinearSDE(mass=mass, drift=K)


def test_calls_that_would_ignore_a_sparse_mass_refuse_it():
    sde = mg.LinearSDE(mass=M, drift=K, diffusion=M)
    with pytest.raises(ValueError, match="large sparse mass cannot be combined with any call but"):
        mg.expand(sde, [0, 1], x0=X0, order=2)
    with pytest.raises(ValueError, match="large sparse mass cannot be combined with a matrix x0"):
        mg.solve(sde, [0, 1])
