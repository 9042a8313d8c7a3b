"""A problem file states nonlinear terms, several fields, fluxes and every kind of wall."""

import numpy as np
import pytest
import sympy

import magnusgen as mg
from magnusgen.files.problems.problem import read_problem

COUPLED = """
ts = [0, 0.2]
n_paths = 2
rng = 1
dt = 0.05
grid = { x = [0, 1, 12] }
fields = ["u", "I"]
drift = ["d_x((2 + sign(x - 0.5))*u_x) - k*u*I", "-I_x + k*u*I"]
field_noise = ["0.1*u", 0]
boundary = { u = [["robin", [1, -2, "t"]], "neumann"], I = [["dirichlet", 1], "outflow"] }
x0 = ["1 + x", 1]
params = { k = [1, 2] }
"""


def problem(tmp_path, text):
    (path := tmp_path / "problem.toml").write_text(text)
    return read_problem(path)


def test_a_file_gives_the_paths_of_the_same_call(tmp_path):
    x, k = sympy.symbols("x k")
    u, v = sympy.Function("u")(x), sympy.Function("v")(x)
    sde = mg.discretize(
        [u, v],
        drift=[sympy.Derivative((2 + sympy.sign(x - 0.5)) * u.diff(x), x) - k * u * v, -v.diff(x) + k * u * v],
        field_noise=[0.1 * u, 0],
        grid={x: (0, 1, 12)},
        boundary={u: (("robin", (1, -2, mg.t)), "neumann"), v: (("dirichlet", 1), "outflow")},
    )
    x0 = np.r_[1 + sde.points[0], np.ones(12)]
    sol = mg.solve(sde, [0, 0.2], x0=x0, n_paths=2, rng=1, dt=0.05, params={"k": [1, 2]})
    np.testing.assert_allclose(problem(tmp_path, COUPLED).run().xs, sol.xs, rtol=1e-10)
    mean = problem(tmp_path, f'method = "estimate"\nf = "u*I"{COUPLED}').run().mean
    np.testing.assert_allclose(mean, (sol.xs[..., :12] * sol.xs[..., 12:]).mean(axis=1), rtol=1e-10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["u", "I"]', '["u", "x"]', "cannot name a field"),
        ('["1 + x", 1]', '"x"', "a start for each field"),
        ('["0.1*u", 0]', "0.1", "one entry for each field"),
        ("-I_x +", "-d_x +", "out of place"),
    ],
)
def test_a_mistake_in_the_fields_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        problem(tmp_path, COUPLED.replace(old, new))
