import cmath
import contextlib
import math

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg
from magnusgen.files.problems.formulas import FUNCTIONS, is_number, parse_formula

t, W = mg.t, mg.W(mg.t)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3", 7), ("-2^2", -4), ("2^-1", 0.5), ("2^3^2", 512), ("2**3", 8), ("8/4/2", 1), ("1 - 2 - 3", -4),
        ("1+2i", 1 + 2j), ("-1e-3j", -0.001j), ("sqrt(-4)", 2j), ("exp(i*pi)", -1), ("−.5", -0.5), ("max(1, 3, 2)", 3),
    ],
)  # fmt: skip
def test_constants_follow_the_usual_precedence(text, value):
    assert parse_formula(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "expression"),
    [
        ("cos(3*t)", sympy.cos(3 * t)),
        ("t^2/3", t**2 / 3),
        ("t.^2 .* W", t**2 * W),
        ("W(t) + W_1 + W1(t)", 3 * W),
        ("i*abs(W2)", sympy.I * abs(mg.noise(2)(t))),
    ],
)
def test_formulas_in_time_and_noise_are_sympy_expressions(text, expression):
    assert parse_formula(text) == expression


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "missing at the end"),
        ("2t", r"write products with \*"),
        ("cos(t", r"'\)' is missing"),
        ("1,5", "write decimals as 1.5"),
        ("coss(t)", "did you mean 'cos'"),
        ("Sin(t)", "did you mean 'sin'"),
        ("W(t + 1)", "present time"),
        ("1/0", "division by zero"),
        ("t/(t - t)", "division by zero"),
        ("log(0)", "infinite"),
        ("1e999", "infinite"),
        ("min(i, 1)", "real arguments"),
        ("9^9^9", "too large"),
        ("(9*t/t)^(9*t/t)^(9*t/t)", "too large"),
        ("(2*t)^9^9", "power above 100"),
        ("((1 + t)^100)^100", "power above 100"),
        ("(" * 500 + "t" + ")" * 500, "nesting"),
        ("-" * 1000 + "1", "nesting"),
        ("1+" * 1000 + "1", "longer than"),
        ("__import__('math').pi", "unknown"),
        ("t.real", "out of place"),
        ("[1][0]", "out of place"),
        ("1 if t else 2", "out of place"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=f"in the formula .*{message}"):
        parse_formula(text)


PIECES = [*"+-*/^(),. tWie0129", "**", "1e308", "W2", "pi", *(f"{name}(" for name in FUNCTIONS)]


@settings(max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_a_finite_value_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        value = parse_formula(text)
        assert cmath.isfinite(value) if is_number(value) else value.free_symbols == {t}


def _binary(parts):
    (left, a), sign, (right, b) = parts
    return f"({left} {sign} {right})", {"+": a + b, "-": a - b, "*": a * b}[sign]


def _call(parts):
    name, (text, value) = parts
    return f"{name}({text})", getattr(math, name)(value)


# Pairs of a formula and its value at t = 0.7.
TREES = st.recursive(
    st.just(("t", 0.7)) | st.floats(-3, 3).map(lambda value: (repr(value), value)),
    lambda trees: (
        st.tuples(trees, st.sampled_from("+-*"), trees).map(_binary)
        | st.tuples(st.sampled_from(["sin", "cos", "tanh", "atan"]), trees).map(_call)
    ),
    max_leaves=6,
)


@settings(max_examples=100)
@given(TREES)
def test_a_random_formula_has_the_value_that_math_gives(tree):
    text, expected = tree
    value = parse_formula(text)
    assert float(value if is_number(value) else value.subs(t, 0.7)) == pytest.approx(expected, abs=1e-9)
