"""Formulas that are printed in the kernel dialect have the values and the derivatives that SymPy gives them."""

import math
from collections import Counter

import numpy as np
import pytest
import sympy

from magnusgen.codegen import pointwise
from magnusgen.codegen.graph import Graph

x, y = sympy.symbols("x y", real=True)
SMOOTH = [
    x - x**3 * y + 2, 1 / (1 + x**2) ** 3, (1 + y**2) ** sympy.Rational(-3, 2), (2 + x) ** y, sympy.atan2(x, y),
    sympy.tanh(x) * sympy.exp(-y) + sympy.sec(x), sympy.erf(x * y) + sympy.pi,
]  # fmt: skip
KINKED = [
    abs(x - y), sympy.Max(x, y, 0.1) - sympy.Min(x, 2 * y), sympy.sign(x) + sympy.Heaviside(y),
    sympy.floor(3 * x) + sympy.ceiling(y) + sympy.Mod(x, 0.37),
    sympy.Piecewise((x, (x > 0) & (y <= 0)), (y, (x >= 0.5) | sympy.Eq(y, 0.3)), (1, True)),
]  # fmt: skip
POINTS = [(-0.8, 0.3), (0.6, -0.4), (0.7, 0.9), (-0.2, -1.1)]
DIALECT = {
    "DOUBLE": None, "cast": lambda _, a: np.float64(a), "fma": lambda a, b, c: a * b + c, "where": np.where,
    "sqrt": np.sqrt, "magnitude": abs, "ceil": np.ceil, "libm": lambda name, args: getattr(math, name)(*args),
}  # fmt: skip


def run(lines, point):
    names = DIALECT | {"z": point}
    exec("\n".join(lines), names)
    return names["out"]


@pytest.mark.parametrize("formula", SMOOTH + KINKED, ids=str)
def test_printed_lines_have_the_value_of_the_formula(formula):
    lines = pointwise.source({"out": formula}, {x: "z[0]", y: "z[1]"})
    for point in POINTS:
        assert run(lines, point) == pytest.approx(float(formula.subs(dict(zip((x, y), point)))), rel=1e-13)


@pytest.mark.parametrize("formula", SMOOTH + KINKED[:2], ids=str)
def test_the_chain_rule_gives_the_derivative_of_the_formula(formula):
    graph = Graph()
    a, b = graph.input(0), graph.input(1)
    value = pointwise.Evaluation(graph, {x: a, y: b})(formula)
    lines = pointwise.printed({"out": pointwise.derivatives([value], {a: graph.node(1), b: graph.node(2)})[0]})
    for point in POINTS:
        expected = (formula.diff(x) + 2 * formula.diff(y)).subs(dict(zip((x, y), point)))
        assert run(lines, point) == pytest.approx(float(expected), rel=1e-12)


def test_horners_rule_takes_one_instruction_for_each_power():
    graph = Graph()
    terms = [(graph.node(n + 2), Counter([graph.input(0)] * n)) for n in range(5)]
    lines = pointwise.printed({"out": pointwise.horner(graph, terms)})
    assert run(lines, [2.0]) == 2 + 6 + 16 + 40 + 96
    assert len(lines) == 2 + 4


@pytest.mark.parametrize("formula", [sympy.I * x, sympy.besselj(0, x), sympy.Function("exp")(x), y], ids=str)
def test_what_kernels_lack_is_refused_by_name(formula):
    with pytest.raises(pointwise.NoKernelForm, match="which kernels cannot evaluate"):
        pointwise.source({"out": formula}, {x: "z[0]"})
