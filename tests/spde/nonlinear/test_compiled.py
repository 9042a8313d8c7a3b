"""The compiled factors and the padded noise against their plain twins."""

import numpy as np
import pytest
import sympy

import magnusgen as mg
from magnusgen.runtime.noise.sources import Drawn
from magnusgen.spde.nonlinear.compiled import PointFunction
from magnusgen.spde.nonlinear.padded_noise import padded

x, a = sympy.symbols("x a")
u, v = sympy.Function("u")(x), sympy.Function("v")(x)
HEAT = u.diff(x, 2) / 100

# The fields, the terms, and how many of the factors kernels can evaluate.
EQUATIONS = {
    "halved steps": (u, {"drift": HEAT + u - 60 * a * u**3, "field_noise": 0.3}, 1),
    "proportional": (u, {"drift": HEAT + a * sympy.sin(u + x * mg.t), "field_noise": x * u / 4}, 2),
    "roots": (u, {"drift": HEAT - a * u**1.5, "field_noise": sympy.sqrt(u * (1 - u)) / 4}, 2),
    "differences": (u, {"drift": HEAT - a * u * u.diff(x) / 9, "diffusion": sympy.cos(3 * u) + u.diff(x) / 99}, 1),
    "coupled": ([u, v], {"drift": [HEAT - a * u * v, u * v], "diffusion": [u * v / 3, sympy.tanh(u) / 3]}, 3),
    "no kernel form": (u, {"drift": HEAT - a * sympy.besselj(1, u), "field_noise": 0.1}, 0),
}


@pytest.mark.filterwarnings("ignore:the solution has a front")
@pytest.mark.parametrize(("fields", "terms", "n_kernels"), EQUATIONS.values(), ids=EQUATIONS)
def test_the_kernel_gives_the_paths_of_numpy(fields, terms, n_kernels, monkeypatch):
    sde = mg.discretize(fields, grid={x: (0, 1, 37)}, boundary="periodic", **terms)
    x0 = np.resize(0.5 + 0.4 * np.sin(2 * np.pi * sde.points[0]), sde.dim)
    called, call, found = set(), PointFunction.__call__, []
    monkeypatch.setattr(PointFunction, "__call__", lambda self, *given: called.add(self) or call(self, *given))
    for setting, expected in (("never", 0), ("always", n_kernels)):
        monkeypatch.setenv("MAGNUSGEN_COMPILE", setting)
        found.append(mg.solve(sde, [0, 0.2], x0=x0, params={"a": mg.PerPath([1, 2, 3])}, rng=1, dt=0.04).xs)
        assert len(called) == expected
    np.testing.assert_allclose(*found, rtol=1e-11, atol=1e-12, equal_nan=False)


def test_padding_changes_no_gaussian():
    source, wanted = Drawn((1, 2), 64), (range(3, 8), range(2, 4), 5)
    assert padded(source) is not source
    np.testing.assert_array_equal(padded(source).gaussians(*wanted), source.gaussians(*wanted))
