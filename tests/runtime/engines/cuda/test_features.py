"""Schemes, parameters, normalised states and averages on the device, against NumPy's engine."""

from functools import partial

import numpy as np
import pytest
import sympy
from runtime.engines.cuda.cases import REAL, SKEW, TS, bump, expanding, gap, heat, random_sde, solving

import magnusgen as mg
from magnusgen.runtime.base.checks import on_host

K, X = sympy.symbols("k x")
U = sympy.Function("u")(X)
SPRING = mg.LinearSDE(drift=sympy.Matrix([[0, 1], [-K, -0.1]]), diffusion=SKEW / 2)
STIFF = np.array([[-1e4, 1e4], [0, -1]])
GROWING = mg.LinearSDE(drift=REAL.drift + 4000 * np.eye(2), diffusion=REAL.diffusion)
EYE, ONES = np.eye(2), np.ones(2)


def field(**keywords):
    return mg.discretize(U, **{"drift": U.diff(X, 2) / 50, "grid": {X: (0, 1, 40)}} | keywords)


def averaging(sde, f=None, **keywords):
    return partial(mg.estimate, sde, TS, f, **{"n_paths": 64, "rng": 5, "dt": 0.25} | keywords)


SOLUTIONS = {
    "product": solving(REAL, x0=EYE, scheme="product"),
    "exact": solving(mg.LinearSDE(drift=STIFF, diffusion=SKEW), x0=EYE, scheme="exact"),
    "additive": solving(mg.LinearSDE(drift=[[-1e4]], diffusion_offset=[1.0]), x0=np.ones(1)),
    "offsets in time": solving(mg.LinearSDE(drift=[[-1]], diffusion=[[1]], drift_offset=[mg.t]), x0=np.ones(1)),
    "rates far apart": solving(mg.LinearSDE(drift=[[-1, 0], [1, -1e16]]), x0=EYE, scheme="series"),
    "tails of areas": solving(random_sde(2, 3), x0=EYE, dt=None, tol=0.03),
    "sweep": solving(SPRING, x0=EYE, params={"k": [1, 2, 3]}),
    "gradient": solving(SPRING, x0=ONES, params={"k": [1, 2]}, gradient=["k"]),
    "own parameters": solving(SPRING, x0=EYE, params={"k": mg.PerPath([1, 2, 3])}),
    "coloured noise": solving(SPRING, x0=EYE, params={"k": mg.OU(1, 0.1)}),
    "normalised": solving(GROWING, x0=EYE, normalize=True, scheme="series"),
    "normalised expand": expanding(REAL, x0=EYE, normalize=True),
    "normalised gradient": solving(SPRING, x0=ONES, params={"k": 2}, gradient=["k"], normalize=True),
    "expand in a sweep": expanding(SPRING, x0=EYE, params={"k": [1, 2]}),
    "sparse product": solving(heat(40), x0=bump(40), scheme="product"),
    "sparse and normalised": solving(heat(40), x0=bump(40), normalize=True),
    "sources and walls": solving(
        field(
            drift=U.diff(X, 2) / 50 + X * sympy.cos(mg.t), diffusion=U / 2, boundary={X: (("dirichlet", 1), "neumann")}
        ),
        x0=bump(40),
    ),
    "field noise": solving(field(field_noise=0.5), x0=bump(40)),
    "sparse gradient": solving(field(diffusion=K * U), x0=bump(40), params={"k": 0.5}, gradient=["k"]),
}
AVERAGES = {
    "sobol": averaging(REAL, x0=EYE, sampling="sobol"),
    "stderr": averaging(REAL, lambda xs: xs[:, -1, 0], x0=EYE, stderr=0.03, n_paths=None),
    "sweep": averaging(SPRING, x0=EYE, params={"k": [1, 2]}),
    "gradient": averaging(SPRING, lambda xs: xs[:, -1] ** 2, x0=ONES, params={"k": [1, 2]}, gradient=["k"]),
    "normalised": averaging(REAL, x0=EYE, normalize=True),
    "normalised gradient": averaging(SPRING, x0=ONES, params={"k": 2}, gradient=["k"], normalize=True),
}


@pytest.fixture(autouse=True)
def in_numpy(monkeypatch):
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")


def on_both_sides(cupy, case):
    """With results on the host, and on the device."""
    return [case(backend="cuda", x0=x0) for x0 in (case.keywords["x0"], cupy.asarray(case.keywords["x0"]))]


@pytest.mark.parametrize("name", SOLUTIONS)
def test_solutions_match_the_cpu(cupy, name):
    wanted = SOLUTIONS[name]()
    for found in on_both_sides(cupy, SOLUTIONS[name]):
        assert found.stats == {**wanted.stats, "backend": "cuda"}
        assert gap(on_host(found.xs), wanted.xs) < 1e-11
        for parameter, slopes in wanted.gradients.items():
            assert gap(on_host(found.gradients[parameter]), slopes) < 1e-11
        if wanted.log_norms is not None:
            np.testing.assert_allclose(on_host(found.log_norms), wanted.log_norms, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", AVERAGES)
def test_averages_match_the_cpu(cupy, name):
    wanted = AVERAGES[name]()
    for found in on_both_sides(cupy, AVERAGES[name]):
        assert found.n_paths == wanted.n_paths
        for ours, theirs in zip((found, *found.gradients.values()), (wanted, *wanted.gradients.values()), strict=True):
            np.testing.assert_allclose([ours.mean, ours.stderr], [theirs.mean, theirs.stderr], rtol=1e-7, atol=1e-10)


def test_paths_may_have_their_own_starts(cupy):
    case = solving(REAL, x0=mg.PerPath(np.arange(1.0, 13).reshape(3, 2, 2)))
    for keywords in ({}, {"normalize": True}):
        assert gap(case(backend="cuda", **keywords).xs, case(**keywords).xs) < 1e-12


@pytest.mark.parametrize("layout", ["thread", "block"])
def test_paths_that_underflow_are_zero_and_counted(cupy, lay_out, layout):
    lay_out(layout)
    sde = mg.LinearSDE(drift=REAL.drift - 1450 * np.eye(2), diffusion=REAL.diffusion)
    with pytest.warns(RuntimeWarning, match="3 of 3 paths underflowed"):
        assert not solving(sde, scheme="series")(backend="cuda", x0=cupy.asarray(EYE)).xs.get()[:, -1].any()


def test_a_team_keeps_a_state_in_range_as_a_thread_does(cupy, lay_out):
    lay_out("block")
    found, wanted = SOLUTIONS["normalised"](backend="cuda"), SOLUTIONS["normalised"]()
    np.testing.assert_allclose(found.log_norms, wanted.log_norms, rtol=1e-12)
    assert gap(found.xs, wanted.xs) < 1e-11
