from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from numpy.polynomial import Legendre, hermite_e

from magnusgen.symbolic.projection import in_plain_products, mean_square, wick_square, wick_weight

DT, DW, DW2 = (0, 0), (1, 0), (2, 0)


def captured(word, modes):
    return sum(c**2 * wick_square(monomial) for monomial, c in wick_weight(word, modes).items())


def test_a_letter_weighs_its_own_gaussian():
    assert wick_weight((DT,), 3) == {(): 1}
    assert wick_weight((DW,), 3) == {((1, 0),): 1}
    assert wick_weight(((1, 2),), 3) == {((1, 2),): Fraction(1, 5)}
    assert wick_weight(((1, 2),), 2) == wick_weight(((0, 1),), 2) == {}


def test_two_gaussians_hold_all_of_the_space_time_area():
    assert captured((DT, DW), 1) == 0
    assert captured((DT, DW), 2) == mean_square((DT, DW)) == Fraction(1, 12)


@pytest.mark.parametrize("modes", range(1, 8))
def test_the_levy_area_misses_the_variance_of_its_polynomial_expansion(modes):
    assert mean_square((DW, DW2)) == Fraction(1, 4)
    assert mean_square((DW, DW2)) - captured((DW, DW2), modes) == Fraction(1, 8 * modes - 4)


def test_the_space_space_time_area_has_fosters_conditional_mean():
    """E[L | W, H] = 1/30 + 3H²/5, where H = η₁/6 up to its sign."""
    assert in_plain_products(wick_weight((DT, DW, DW), 2)) == {(): Fraction(1, 30), ((1, 1), (1, 1)): Fraction(1, 60)}


@pytest.mark.parametrize("word", [(DT, DW, DW), (DT, DT, DW), (DW, DW, DW2), (DT, DW, DW, DW), (DT, DW, DW2)])
def test_more_gaussians_capture_more_and_in_the_end_all(word):
    shares = [captured(word, modes) / mean_square(word) for modes in (1, 2, 4, 8, 16)]
    assert shares == sorted(shares)
    assert 0.9 < shares[-1] <= 1


@pytest.mark.parametrize("word", [(DT, DW, DW), (DT, DW, DW, DW), (DW, DW2, DW2), ((0, 1), DW, (1, 1))])
def test_a_weight_is_the_mean_of_the_weight_with_more_gaussians(word):
    nodes, weights = hermite_e.hermegauss(3)
    known = {(j, m): np.sin(3 * j + m) for j in (1, 2) for m in range(2)}

    def value(modes, eta):
        return sum(c * np.prod([eta[k] for k in m]) for m, c in in_plain_products(wick_weight(word, modes)).items())

    mean = sum(
        p * q / (2 * np.pi) * value(3, known | {(1, 2): a * np.sqrt(5), (2, 2): b * np.sqrt(5)})
        for (a, p), (b, q) in product(zip(nodes, weights), repeat=2)
    )
    assert mean == pytest.approx(value(2, known))


@pytest.mark.parametrize("m, n", [(0, 1), (1, 2), (0, 2), (2, 3)])
def test_the_bracket_of_two_drift_letters_weighs_half_their_signed_area(m, n):
    first, second = (Legendre.basis(k, domain=[0, 1]) for k in (m, n))
    area = (first * second.integ(lbnd=0) - second * first.integ(lbnd=0)).integ(lbnd=0)(1) / 2
    assert float(wick_weight(((0, m), (0, n)), 1).get((), 0)) == pytest.approx(area, abs=1e-15)
