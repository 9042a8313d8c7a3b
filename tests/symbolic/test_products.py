"""Products of exponentials, against published ones, the engine's weights and matrix logarithms."""

from fractions import Fraction
from math import prod, sqrt

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, logm

from magnusgen.codegen.products import factors
from magnusgen.symbolic import products
from magnusgen.symbolic.lyndon import lyndon_words, split
from magnusgen.symbolic.products import Drift, Kick, defect, mean, product, weight
from magnusgen.symbolic.surds import Surd

W, H = np.array([1, 0]), np.array([0, -1 / sqrt(12)])  # the increment and the bridge's mean, in ξ_0 and ξ_1
C = (3 - sqrt(3)) / 6
PUBLISHED = {3: [W / 2 + H, 1, W / 2 - H], 5: [C, W / 2 + sqrt(3) * H, 1 - 2 * C, W / 2 - sqrt(3) * H, C]}


@pytest.mark.parametrize("n", PUBLISHED)
def test_the_products_are_those_of_foster_dos_reis_and_strange(n):
    for value, published in zip(factors(n), PUBLISHED[n], strict=True):
        assert np.ndim(value) == np.ndim(published)
        np.testing.assert_allclose(value, published, rtol=1e-15)


@pytest.mark.parametrize("n", [5, 7])
def test_kicks_at_gauss_nodes_are_independent_with_the_rules_weights_as_variances(n):
    kicks = np.array([value for value in factors(n) if np.ndim(value)])
    np.testing.assert_allclose(kicks @ kicks.T, np.diag(np.polynomial.legendre.leggauss(n // 2)[1] / 2), atol=1e-15)


@pytest.mark.parametrize("n", products.RECIPES)
def test_the_weights_give_the_logarithm_of_the_product(n):
    random = np.random.default_rng(n)
    matrices, eta = 0.01 * random.normal(size=(3, 4, 4)), random.normal(size=(3, 3))
    x = np.eye(4)
    for value in factors(n):
        if not np.ndim(value):
            x = expm(value * matrices[0]) @ x
        else:
            xi = (eta / np.sqrt([1, 3, 5]))[1:, : len(value)]
            x = expm(np.tensordot(xi @ value, matrices[1:], 1)) @ x

    def bracket(word):
        if len(word) == 1:
            return matrices[word[0]]
        u, v = map(bracket, split(word))
        return u @ v - v @ u

    def term(word):
        return bracket(word) * sum(float(c) * prod(eta[k] for k in m) for m, c in weight(word, product(n)).items())

    errors = [np.abs(sum(map(term, lyndon_words((1, 1, 1), order))) - logm(x)).max() for order in (2, 3, 4)]
    assert errors[1] < errors[0] / 20
    assert errors[2] < errors[1] / 20


def test_the_conditions_leave_one_symmetric_product_of_five_factors():
    c, a, b = sympy.symbols("c a b")
    ansatz = [Drift(c), Kick((a, -b)), Drift(1 - 2 * c), Kick((a, b)), Drift(c)]
    conditions = [e for word in [(1,), (0, 1)] for e in defect(word, ansatz).values()]
    solutions = sympy.solve([*conditions, mean(defect((0, 1, 1), ansatz))], c, a, b)
    (forward,) = [s for s in solutions if s[0].is_real and 0 < s[0] < 0.5]
    np.testing.assert_allclose(np.array(forward, float), [C, 0.5, 1 / sqrt(12)])


def test_three_factors_miss_the_mean_of_the_third_order():
    assert mean(defect((0, 1, 1), product(3))) != 0


@pytest.mark.parametrize("n", products.RECIPES)
def test_no_product_matches_a_levy_area(n):
    assert defect((1, 2), product(n))


def test_a_product_that_fails_its_conditions_is_refused(monkeypatch):
    wrong = products.RECIPES[5]._replace(times=(Fraction(1, 5), Fraction(4, 5)))
    monkeypatch.setitem(products.RECIPES, 9, wrong)
    with pytest.raises(ArithmeticError, match="does not match"):
        product(9)


@given(*[st.fractions(-9, 9, max_denominator=9)] * 4)
def test_surds_calculate_as_real_numbers_do(a, b, c, d):
    x, y = Surd(a, b, 3), Surd(c, d, 3)
    assert float(x * y - x + 2) == pytest.approx(float(x) * float(y) - float(x) + 2)
    assert not x or not x * (1 / x) - 1
