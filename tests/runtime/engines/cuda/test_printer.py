"""Where C++ would read the kernel language differently from Python."""

import ast

import pytest

from magnusgen.codegen.cuda_expressions import expression
from magnusgen.codegen.cuda_functions import CudaPrinter
from magnusgen.codegen.source import definitions


def translated(text):
    return expression(ast.parse(text, mode="eval").body)


@pytest.mark.parametrize(
    ("python", "cpp"),
    [
        ("a - (b - c) * (d + e)", "a - (b - c) * (d + e)"),
        ("a * (b * c)", "a * (b * c)"),
        ("a / b + 1.0 / k", "quotient(a, b) + 1.0 / k"),
        ("n // k % 2", "n / k % 2"),
        ("a ^ b < c", "(a ^ b) < c"),
        ("-(-a)", "-(-a)"),
        ("not a < b", "!(a < b)"),
        ("(a if b else c) + 1", "(b ? a : c) + 1"),
        ("k * 0x9E3779B9", "k * 0x9E3779B9LL"),
        ("(pointer(a) + 1)[long]", "(a + 1)[long_]"),
    ],
)
def test_an_expression_keeps_its_meaning(python, cpp):
    assert translated(python) == cpp


@pytest.mark.parametrize("python", ["a ** 2", "a < b < c", "-a // b", "[a]", "f(a=1)"])
def test_what_has_no_faithful_form_is_refused(python):
    with pytest.raises(NotImplementedError, match="no CUDA form"):
        translated(python)


def test_a_function_keeps_its_comments_and_declares_each_name_once():
    text = '@part\ndef f(x: Any, n: int) -> Any:\n    """Doc."""\n    y = x\n    # Why.\n    y = y * n\n    return y\n'
    assert CudaPrinter().function(definitions(text)["f"]).splitlines() == [
        "// Doc.",
        "template <class X_>",
        "DEVICE auto f(X_ x, Int n) {",
        "    auto y = x;",
        "    // Why.",
        "    y = y * n;",
        "    return y;",
        "}",
    ]
