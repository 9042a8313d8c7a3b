"""Formulas and emitted modules keep an equation's parameters, and never take their names for code."""

import ast
import re

import numpy as np
import pytest
import sympy
from hypothesis import example, given
from hypothesis import strategies as st
from released.frozen import load

import magnusgen as mg
from magnusgen.codegen.emit import files
from magnusgen.symbolic import names

t, W = mg.t, mg.W(mg.t)
k, s, u = sympy.symbols("k s u", real=True)  # s and u are also the usual variables of integration
T = np.linspace(0, 0.25, 2001)
PATHS = np.pad(
    np.random.default_rng(3).normal(0, np.sqrt(T[1]), (2, len(T) - 1, 1)).cumsum(1), ((0, 0), (1, 0), (0, 0))
)


def oscillator(k, s, u):
    return mg.LinearSDE(
        drift=sympy.Matrix([[0, 1], [-k * sympy.cos(u * t), -sympy.exp(-k / 3)]]),
        diffusion=s * sympy.Matrix([[0, 0], [1, 1 / (1 + k + t)]]),
        drift_offset=sympy.Matrix([0, sympy.sin(s * t)]),
        diffusion_offset=sympy.Matrix([u * t, 0]),
    )


def expanded(order, *values):
    noise = mg.Brownian.from_values(T, PATHS)
    return mg.expand(oscillator(*values), T[::1000], x0=[1, 0], order=order, brownian=noise).ys


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emitted")
    mg.derive(2, sde=oscillator(k, s, u)).emit(folder)
    return load(folder / "magnus2.py")


def test_values_put_into_the_terms_give_the_terms_of_the_equation_with_those_values():
    def equation(k, s):
        return mg.LinearSDE(drift=sympy.Matrix([[0, t], [-k, 0]]), diffusion=sympy.Matrix([[s, 0], [1, k * W]]))

    found, expected = mg.derive(3, sde=equation(k, s)).total, mg.derive(3, sde=equation(2, -3)).total
    assert found.free_symbols == {k, s, t}
    difference = (found.subs({k: 2, s: -3}) - expected).replace(mg.W, lambda x: x + x**2)
    assert difference.doit().expand().is_zero_matrix


def test_no_term_divides_by_a_parameter():
    y = mg.derive(2, sde=mg.LinearSDE(drift=sympy.cos(k * t), diffusion=sympy.exp(s * t) * sympy.cos(k * t))).total
    assert y.subs({k: 0, s: 0}).replace(mg.W, lambda x: x**2).doit() == sympy.Matrix([[t / 2 + t**2]])


def test_an_offset_that_varies_in_time_makes_the_last_column():
    e = mg.derive(2, sde=mg.LinearSDE(drift=-k, drift_offset=sympy.Matrix([t])))
    assert e.total == sympy.Matrix([[-k * t, t**2 / 2 + k * t**3 / 12], [0, 0]])


def test_an_spde_keeps_its_parameters_and_its_factors():
    x = sympy.Symbol("x")
    v = sympy.Function("v")(x)
    sde = mg.discretize(v, drift=k * v.diff(x, 2) + t * x * v, diffusion=v, grid={x: (0, 4, 3)})
    laplacian = sympy.Matrix([[-2, 1, 0], [1, -2, 1], [0, 1, -2]])
    assert mg.derive(1, sde=sde).drift == k * laplacian + t * sympy.diag(1, 2, 3)


@pytest.mark.parametrize("values", [(2, 0.5, 3), (0, 1, 0)])
def test_the_logarithm_is_that_of_expand(module, values):
    found = module.logarithm(T, PATHS, params=dict(zip("ksu", values)))
    np.testing.assert_allclose(found[:, ::1000], expanded(2, *values), atol=2e-6)


def test_the_logarithm_takes_sweeps_and_values_for_each_path(module):
    found = module.logarithm(T, PATHS, params={k: [[0], [1]], "s": [1, 2, 3], "u": mg.PerPath([4, 5])})
    assert found.shape == (2, 3, 2, len(T), 3, 3)
    np.testing.assert_array_equal(found[1, 2, 1], module.logarithm(T, PATHS, params={k: 1, s: 3, u: 5})[1])


@pytest.mark.parametrize(
    "params, message",
    [
        (None, "none for k, s, u"),
        ({"k": 1, "s": 1, "u": 1, "v": 1}, "'v'"),
        ({"k": 1, "s": 1, "u": mg.PerPath([1, 2, 3])}, "'u'.* 3 paths"),
        ({"k": mg.Sampled([0, 0.1], [1, 2]), "s": 1, "u": 1}, "'k'.* Sampled"),
    ],
)
def test_the_logarithm_refuses_bad_parameters_by_name(module, params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        module.logarithm(T, PATHS, params=params)


@pytest.mark.thorough
def test_the_module_solves_and_expands_with_parameters(module):
    sde, keywords = (
        oscillator(k, s, u),
        {"x0": [1, 0], "n_paths": 3, "rng": 1, "params": {"k": [1, 2], "s": 0.5, "u": 3}},
    )
    found, expected = module.solve(sde, [0, 1], dt=0.1, **keywords), mg.solve(sde, [0, 1], dt=0.1, order=2, **keywords)
    np.testing.assert_allclose(found.xs, expected.xs, atol=1e-12)
    np.testing.assert_array_equal(
        module.expand(sde, [0, 1], **keywords).xs, mg.expand(sde, [0, 1], order=2, **keywords).xs
    )


@pytest.mark.parametrize(
    "name", ["t", "np", "lambda", "σ", r"\omega_0", "my rate", '"""\nDIM = 5 # %', "def step(", "end\\", "a~b"]
)
def test_a_name_stays_text_in_every_file(tmp_path, name):
    def texts(name):
        return files(mg.derive(2, sde=mg.LinearSDE(diffusion=sympy.Symbol(name) * t)))

    def code(text):
        return [node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)]

    odd, plain = texts(name), texts("k")
    assert code(odd["magnus2.py"]) == code(plain["magnus2.py"]) and odd["magnus2.py"].count("def step(") == 1
    for file in ("magnus2.cu", "magnus2.h"):
        assert re.sub(r"//.*[^\\]\n", "", odd[file]).split() == re.sub(r"//.*[^\\]\n", "", plain[file]).split()
    (tmp_path / "odd.py").write_text(odd["magnus2.py"], "utf-8")
    module = load(tmp_path / "odd.py")
    module._explicit_path = module._explicit_path.py_func
    for value in (3, 1 + 2j):
        assert module.logarithm([0, 1], [[[0], [0]]], params={name: value})[0, 1] == pytest.approx(-(value**2) / 6)
    assert names.latex(name) in odd["magnus2.tex"] and odd["magnus2.tex"].isascii()


@given(st.text("ab1_\\{}$%#&~^ \n\"'σé…😀", max_size=12))
@example(r"\input{x}")
@example(r"\input")
@example("a}$%")
def test_any_name_is_escaped(name):
    assert ast.literal_eval(names.literal(name)) == name and not re.search(r"[\s\"#~]", names.literal(name))
    rest = re.sub(r"\\(textbackslash\{\}|[#$%&_{}^~ ])", "", names.latex(name))
    assert rest.isascii() and rest.count("{") == rest.count("}") and not re.search(r"[#$%&\n]|\\input", rest)


@pytest.mark.parametrize(
    "name, latex",
    [
        ("k1", "k_{1}"),
        ("σ_x", r"\sigma_{x}"),
        ("λ", r"\lambda"),
        (r"\omega_{0}", r"\omega_{0}"),
        ("a b", r"\text{a\ b}"),
    ],
)
def test_usual_names_are_set_as_mathematics(name, latex):
    assert names.latex(name) == latex
