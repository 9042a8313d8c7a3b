import numpy as np
import pytest
import sympy
from symbolic.picard import Oracle
from sympy.physics.quantum import Commutator

import magnusgen as mg


@pytest.mark.parametrize(("order", "n_noises"), [(7, 1), (5, 2)])
def test_displayed_brackets_are_linearly_independent(order, n_noises):
    terms = sympy.Add.make_args(mg.derive(order, n_noises=n_noises).total)
    brackets = [sympy.Mul(*term.args_cnc()[1]) for term in terms]
    expanded = list(map(Oracle().read, brackets))
    words = sorted(set().union(*expanded))
    assert np.linalg.matrix_rank([[float(x.get(word, 0)) for word in words] for x in expanded]) == len(brackets)


def test_with_no_drift_and_one_noise_the_series_ends_at_order_two():
    e = mg.derive(7)
    assert [e.bidegree(r, 0) for r in range(3, 8)] == [0] * 5


def test_past_order_two_every_term_is_a_commutator():
    for term in sympy.Add.make_args(mg.derive(4, n_noises=2).term(4)):
        (matrix,) = term.args_cnc()[1]
        assert isinstance(matrix, Commutator)
