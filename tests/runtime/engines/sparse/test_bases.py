import numpy as np
import pytest
import scipy.linalg
import sympy
from oracles import error

import magnusgen as mg
from magnusgen.runtime.engines.sparse import bases, chebyshev, flows, polynomial

x, y = sympy.symbols("x y")
u, u2 = sympy.Function("u")(x), sympy.Function("u")(x, y)


def line(drift, n=17, **keywords):
    return mg.discretize(u, drift=drift, grid={x: (0, 1, n)}, **keywords)


def rebuilt(basis):
    return basis.compose(basis.analyse(np.eye(len(basis.rates))[None]) * basis.rates[:, None])[0]


@pytest.mark.parametrize("factor", [2, 1 + sympy.I])
@pytest.mark.parametrize("low", ["dirichlet", "neumann"])
@pytest.mark.parametrize("high", ["dirichlet", "neumann"])
def test_sines_are_the_eigenvectors_between_any_walls(low, high, factor, monkeypatch):
    monkeypatch.setattr(bases, "SHORTEST_SINES", 0)
    drift = line(factor * u.diff(x, 2) - 3 * u, boundary={x: (low, high)}).drift
    np.testing.assert_allclose(rebuilt(bases.sines(drift)), drift.toarray(), atol=1e-10)
    assert bases.sines(line(u.diff(x, 2) - x * u, boundary={x: (low, high)}).drift) is None


def test_variable_factors_are_made_symmetric_and_fast_advection_is_not():
    drift = line((1 + x) * u.diff(x, 2) + 3 * u.diff(x)).drift
    assert bases.symmetric_scales(drift, 100) is not None
    np.testing.assert_allclose(rebuilt(bases.basis_of(drift)), drift.toarray(), atol=1e-10)
    assert bases.symmetric_scales(line(u.diff(x, 2) + 30 * u.diff(x)).drift, 100) is None


@pytest.mark.parametrize("span", [1e-3, 1.0])
def test_the_modes_that_last_along_each_axis_give_the_whole_exponential(span, monkeypatch):
    monkeypatch.setattr(flows, "CALL_COST", np.inf)
    drift = (1 + x) * u2.diff(x, 2) + u2.diff(y, 2) - y * u2
    sde = mg.discretize(u2, drift=drift, grid={x: (0, 1, 11), y: (0, 2, 14)}, boundary={x: "neumann", y: "dirichlet"})
    x0 = np.random.default_rng(1).normal(size=11 * 14)
    exact = scipy.linalg.expm(span * sde.drift.toarray()) @ x0
    assert error(mg.solve(sde, [0, span], x0=x0).xs[:, 1:], exact[None, None]) < 1e-11


def test_a_line_of_many_points_has_the_stationary_variance_of_white_noise():
    sde = line(u.diff(x, 2), 5000, boundary={x: ("dirichlet", "neumann")}, field_noise=1)
    final = mg.solve(sde, [0, 9], x0=np.zeros(5000), n_paths=4, dt=9, rng=1).xs[:, 1]
    assert (np.diff(final) ** 2).sum(axis=1).mean() == pytest.approx(0.5, rel=0.04)  # Brownian in x, with variance x/2


def test_a_stiff_diffusion_takes_terms_as_the_root_of_its_norm():
    found = chebyshev.series(np.array([[-1e8, 1e-7], [0, 0]]), 0.0, 1, 10**6)
    assert found.pieces * found.least < 5e5


@pytest.mark.parametrize("wave", [1, 7])
def test_modes_are_dropped_only_from_a_state_that_does_not_live_in_them(wave, monkeypatch):
    monkeypatch.setattr(flows, "CALL_COST", np.inf)
    sde = mg.discretize(u2, drift=u2.diff(x, 2) + u2.diff(y, 2), grid={x: (0, 1, 30), y: (0, 1, 30)})
    x0 = np.outer(np.sin(wave * np.pi * sde.points[0]), np.sin(np.pi * sde.points[1])).reshape(1, -1)
    rate = 4 * 31**2 * (np.sin(wave * np.pi / 62) ** 2 + np.sin(np.pi / 62) ** 2)
    flow = flows.flow_for(polynomial.HostMachine(), [sde.drift], x0.dtype, 1e-5, is_shared=True)
    assert error(flow(np.array([[0.04]]), x0)[None], x0[None] * np.exp(-0.04 * rate)) < 1e-5
