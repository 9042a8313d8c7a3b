"""The brackets that `derive` shows for an SDE, and the module that it emits."""

import runpy

import numpy as np
import pytest
import sympy

import magnusgen as mg

x, v, s = sympy.symbols("x v s")
WELL = mg.SDE([x, v], drift=[v, x - x**3 - v / 2 + sympy.cos(mg.t)], diffusion=[0, s * x])


def test_the_brackets_are_those_that_jacobians_give():
    def bracket(a, b):
        return a.jacobian([x, v, mg.t]) * b - b.jacobian([x, v, mg.t]) * a

    drift, noise = sympy.Matrix([*WELL.drift, 1]), sympy.Matrix([*WELL.diffusion[0], 0])
    shown, inner = mg.derive(3, sde=WELL).brackets, bracket(drift, noise)
    for name, right in {
        "[C, A]": inner,
        "[C, [C, A]]": bracket(drift, inner),
        "[[C, A], A]": bracket(inner, noise),
    }.items():
        assert (shown[name] - right[:2, :]).expand().is_zero_matrix


def test_the_brackets_of_linear_fields_are_commutators():
    b, a = sympy.Matrix([[1, 2], [3, -1]]), sympy.Matrix([[0, 1], [5, 2]])
    state = sympy.Matrix([x, v])
    expansion = mg.derive(2, sde=mg.SDE([x, v], b * state, a * state, calculus="stratonovich"))
    assert expansion.brackets["[C, A]"] == (b * a - a * b) * state
    assert expansion.term(2) == expansion.weights["[C, A]"] * expansion.brackets["[C, A]"]
    assert str(expansion.weights["[C, A]"]) == "-sqrt(3)*h**(3/2)*xi_11/6"


def test_a_name_stays_text(tmp_path):
    odd = sympy.Symbol('"""\nraise SystemExit\\input{x}')
    expansion = mg.derive(2, sde=mg.SDE([odd], drift=[-(odd**3)], diffusion=[sympy.Symbol("t")]))
    module, document = expansion.emit(tmp_path)
    assert runpy.run_path(module)["STATE"] == [odd.name]
    assert "\\input" not in document.read_text()


@pytest.mark.parametrize(
    ("sde", "x0"),
    [
        (WELL, [20, 0]),
        pytest.param(
            mg.SDE([x, v], [0, 0.1 - v], [[x * v**0.5, 0], [0, s * v**0.5]]), [1, 0.1], marks=pytest.mark.thorough
        ),
    ],
)
def test_the_module_takes_the_steps_of_solve(sde, x0, tmp_path):
    path = mg.derive(3, sde=sde).emit(tmp_path, name="solver")[0]
    assert "import magnusgen" not in path.read_text()
    module, sol = runpy.run_path(path), mg.solve(sde, [0, 1], x0=x0, params={"s": 0.7}, n_paths=8, rng=1, dt=0.125)
    gaussians = sol.brownian.noise.source.gaussians(range(8), range(8), module["GAUSSIANS"])
    for path, end in zip(gaussians, sol.xs[:, -1]):
        state = np.array(x0, float)
        for k in range(8):
            state = module["step"](state, k / 8, 0.125, path[:, k].copy(), np.array([0.7]))
        assert state == pytest.approx(end, rel=2e-2, abs=2e-2)


@pytest.mark.thorough
def test_the_module_simulates_the_logistic_law(tmp_path):
    module = runpy.run_path(mg.derive(4, sde=mg.SDE([x], [x * (1 - x)], [x / 2])).emit(tmp_path)[0])
    xs = module["simulate"](np.array([0.5]), np.array([0, 20]), 20_000, 0.25, np.random.default_rng(1), np.empty(0))
    assert xs[:, -1].mean() == pytest.approx(1 - 1 / 8, abs=0.01)


def test_brackets_that_swell_are_refused_and_solve_does_without_them():
    state = sympy.symbols("u:12")
    square = sympy.Add(*(a * b * (i - j) ** 2 for i, a in enumerate(state) for j, b in enumerate(state))) / 1000
    sde = mg.SDE(state, [-u * square for u in state], [sympy.sin(u) for u in state])
    with pytest.raises(ValueError, match=r"limit of 40,000 terms.*lower order"):
        mg.derive(3, sde=sde)
    assert mg.solve(sde, [0, 1], x0=np.ones(12), dt=0.1).stats["scheme"] == "product"
