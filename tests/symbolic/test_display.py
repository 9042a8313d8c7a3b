import re

import pytest
import sympy

import magnusgen as mg

TRIANGULAR = mg.LinearSDE(diffusion=sympy.Matrix([[2, mg.t], [0, -1]]))
CASES = [{}, {"n_noises": 2}, {"coefficients": "general"}, {"reduce": False}, {"sde": TRIANGULAR}]


def test_order_two_reads_as_expected():
    e = mg.derive(2)
    assert e.text() == "Y1 = W(t)*A + t*B\n\nY2 = [A, B]*(1/2*t*W(t) - int_0^t(W(s) ds)) - 1/2*t*A^2"
    assert r"[A, B] \Bigl(\tfrac{1}{2} t W_{t} - \int_0^{t} W_{s}\,ds\Bigr) - \tfrac{1}{2} t A^{2}" in e.latex()


def test_the_text_of_each_term_has_the_value_of_its_sympy_form():
    e = mg.derive(4)
    s = sympy.Symbol("s", real=True)
    names = {"A": e.diffusion[0], "B": e.drift, "W": mg.W, "t": mg.t, "s": s}
    names |= {"comm": lambda x, y: x * y - y * x, "moment": lambda f: sympy.Integral(f, (s, 0, mg.t))}
    for n, block in enumerate(e.text().split("\n\n"), 1):
        source = " ".join(block.split()[2:])
        for old, new in [("int_0^t", "moment"), (" ds", ""), ("^", "**"), ("[", "comm("), ("]", ")")]:
            source = source.replace(old, new)
        assert (sympy.parse_expr(source, names) - e.term(n).doit(integrals=False)).expand() == 0


@pytest.mark.parametrize("options", CASES, ids=str)
def test_latex_lines_are_short_and_balanced(options):
    latex = mg.derive(4, **options).latex()
    assert latex.isascii() and latex.count(r"\begin{align*}") == latex.count(r"\end{align*}") >= 4
    assert latex.count(r"\Bigl") == latex.count(r"\Bigr") and not re.search(r"\\\\\s*(\[|\\end)", latex)
    for line in latex.splitlines():
        assert len(line) < 400 and line.count("{") == line.count("}") and line.count(r"\left") == line.count(r"\right")


@pytest.mark.parametrize("options", CASES, ids=str)
def test_text_fits_a_terminal(options):
    text = mg.derive(4, **options).text()
    assert text.isascii() and max(map(len, text.splitlines())) <= 120


def test_a_zero_term_is_shown_as_zero():
    e = mg.derive(3, sde=mg.LinearSDE(drift=0.03, diffusion=0.2))
    assert e.text().endswith("Y3 = 0") and "Y^{(3)}_t &= 0" in e.latex()


def test_a_notebook_shows_the_first_terms_of_a_high_order():
    shown = mg.derive(12)._repr_latex_()
    assert "Y^{(4)}" in shown and "to order 12" in shown and len(shown) < 5000
    assert "to order" not in mg.derive(3)._repr_latex_()
