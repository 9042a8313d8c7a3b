"""If a user edits a module, what they edited is what runs, or they are told."""

import warnings

import numpy as np
import pytest
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from released.frozen import load
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.codegen.emit import files

PAPER = mg.LinearSDE(drift=B, diffusion=A)
AREA = "w[2] = -sqrt(1 / 12) * z[1]"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def text():
    return files(mg.derive(2))["magnus2.py"]


@pytest.fixture
def edited(text, tmp_path):
    def edit(old, new):
        assert old in text
        (tmp_path / "mine.py").write_text(text.replace(old, new), "utf-8")
        return load(tmp_path / "mine.py")

    return edit


@pytest.mark.parametrize(
    "formula, value",
    [
        ("0", lambda z: 0),
        ("(1 - z[0]) ** 3 / 7 - np.sum(z * z[::-1])", lambda z: (1 - z[0]) ** 3 / 7 - 2 * z[0] * z[1]),
    ],
)
def test_solve_runs_weights_that_were_edited(edited, formula, value):
    noise, c = mg.Brownian([0, 1], n_paths=1, rng=5), B - A @ A / 2
    z = noise.noise.source.gaussians(range(1), range(1), 2).ravel()
    found = edited(AREA, f"w[2] = {formula}").solve(PAPER, [0, 1], brownian=noise).xs[0, 1]
    np.testing.assert_allclose(found, expm(c + z[0] * A + value(z) * (c @ A - A @ c)), rtol=1e-12)


@pytest.mark.parametrize(
    "formula", ["abs(z[1])", "z[1] if z[0] else 0", "1 / z[1]", "z[1] ** 0.5", "1j * z[1]", "z[9]"]
)
def test_weights_that_are_no_polynomial_are_refused(edited, formula):
    with pytest.raises(ValueError, match="weights of mine were edited.*polynomial.*simulate"):
        edited(AREA, f"w[2] = {formula}").solve(PAPER, [0, 1], dt=0.5)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m.solve(mg.LinearSDE(drift=lambda t: t * B, diffusion=A), [0, 1], dt=0.5), "runs derived ones"),
        (lambda m: m.solve(PAPER, [0, 1], tol=0.1), "tol holds only for those that were emitted"),
        (lambda m: m.expand(PAPER, [0, 1]), "expand runs none of its code"),
    ],
)
def test_a_call_that_cannot_heed_edited_weights_says_so(edited, call, message):
    with warnings.catch_warnings(record=True, action="always") as notices:
        call(edited(AREA, "w[2] = 0"))
    assert any(message in str(notice.message) for notice in notices)


def test_an_edit_of_code_that_solve_does_not_run_is_announced(edited):
    with pytest.warns(RuntimeWarning, match="mine was edited outside its weights"):
        edited("_add(terms[0], -0.5, product)", "_add(terms[0], 0.5, product)").solve(PAPER, [0, 1], dt=0.5)


def test_edited_terms_are_refused(edited):
    with pytest.raises(ValueError, match="terms of mine were edited"):
        edited("(2, 0, 1),", "(2, 1, 0),").solve(PAPER, [0, 1], dt=0.5)


@pytest.mark.parametrize(
    "old, new",
    [(AREA, "w[2] = -z[1] / 12**0.5"), ("d = len(drift)", "# mine\n    d = len(\n  drift,\n)"), ("Return", "Give")],
)
def test_layout_comments_and_equal_formulas_are_no_edit(edited, old, new):
    found = edited(old, new).solve(PAPER, [0, 1], tol=0.1, rng=1)
    np.testing.assert_allclose(found.xs, mg.solve(PAPER, [0, 1], order=2, tol=0.1, rng=1).xs, atol=1e-13)


def test_a_module_of_a_later_format_is_refused(edited):
    with pytest.raises(ValueError, match="mine has format version 99.*upgrade"):
        edited("DIM = 3,", "DIM = 99,").solve(PAPER, [0, 1])
