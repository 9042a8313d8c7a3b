import subprocess
import sys
from fractions import Fraction
from itertools import product

import pytest
from symbolic.picard import ONE, Oracle, add, scale

from magnusgen.symbolic.lyndon import lyndon_words, split
from magnusgen.symbolic.series import bracket_integrals

CHAIN_RULE = Oracle(correlation=[[0] * 3] * 3)


def bracket(word):
    if len(word) == 1:
        return {(word, ()): 1}
    u, v = map(bracket, split(word))
    return add(CHAIN_RULE.multiply(u, v), scale(-1, CHAIN_RULE.multiply(v, u)))


def times(x, y, order):
    by_length = ({key: c for key, c in x.items() if len(key[0]) == n} for n in range(order + 1))
    rests = ({key: c for key, c in y.items() if len(key[0]) <= order - n} for n in range(order + 1))
    return add(*map(CHAIN_RULE.multiply, by_length, rests))


@pytest.mark.parametrize(("n_letters", "order"), [(2, 6), (3, 4)])
def test_the_exponential_of_the_lie_series_is_the_picard_series(n_letters, order):
    words = lyndon_words((1,) * n_letters, order)
    Y = add(*(CHAIN_RULE.multiply(bracket(w), {((), u): c for u, c in bracket_integrals(w).items()}) for w in words))
    X, power = ONE, ONE
    for m in range(1, order + 1):
        power = scale(Fraction(1, m), times(power, Y, order))
        X = add(X, power)
    assert {(u[::-1], u): 1 for n in range(order + 1) for u in product(range(n_letters), repeat=n)} == X


def test_letters_may_be_any_integers():
    assert bracket_integrals((4, 39)) == {(39, 4): Fraction(1, 2), (4, 39): Fraction(-1, 2)}


@pytest.mark.parametrize("word", [(), (1, 0), (0, 0)])
def test_a_word_that_is_not_lyndon_is_refused(word):
    with pytest.raises(ValueError, match="word must be a Lyndon word"):
        bracket_integrals(word)


def test_the_series_loads_neither_sympy_nor_numpy():
    code = "import sys, magnusgen.symbolic.series; assert not {'sympy', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
