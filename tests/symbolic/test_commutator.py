"""Matrices put into the displayed terms give the terms of the equation with those matrices."""

import pickle

import pytest
import sympy
from sympy.physics.quantum import Commutator

import magnusgen as mg

MATRICES = [sympy.Matrix(rows) for rows in ([[0, 1], [1, 2]], [[1, 1], [0, 0]], [[0, -1], [3, 1]])]


def one_by_one(term, pairs, between=lambda x: x):
    for symbol, matrix in pairs:
        term = between(term.subs(symbol, matrix))
    return term


def multiplied(term):
    return term.doit(integrals=False)


def plain(x):
    """The same expression, in SymPy's own sums and products."""
    if not (x.is_Add or x.is_Mul):
        return x
    return (sympy.Add if x.is_Add else sympy.Mul)(*map(plain, x.args))


def after_an_equal_term(y, pairs):
    sympy.core.cache.clear_cache()
    plain(multiplied(y)).expand()
    return multiplied(y).expand().subs(pairs)


ROUTES = {
    "as shown": lambda y, pairs: y.subs(dict(pairs)),
    "at once": lambda y, pairs: multiplied(y.subs(pairs, simultaneous=True)),
    "by xreplace": lambda y, pairs: multiplied(y.xreplace(dict(pairs))),
    "multiplied out": lambda y, pairs: multiplied(y).subs(dict(pairs)),
    "expanded": lambda y, pairs: multiplied(y).expand().subs(dict(pairs)),
    "in reverse": lambda y, pairs: one_by_one(multiplied(y), pairs[::-1]),
    "multiplied out in between": lambda y, pairs: one_by_one(y, pairs, multiplied),
    "expanded in between": lambda y, pairs: one_by_one(y, pairs, lambda x: multiplied(x).expand()),
    "after arithmetic": lambda y, pairs: ((mg.t * multiplied(3 * y) - mg.t * y) / (2 * mg.t)).expand().subs(pairs),
    "after pickling": lambda y, pairs: pickle.loads(pickle.dumps(multiplied(y).expand())).subs(pairs),
    "after SymPy has cached an equal term": after_an_equal_term,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("n, n_noises", [(2, 1), (3, 1), (2, 2), (3, 2)])
def test_substituted_matrices_keep_their_commutators(route, n, n_noises):
    e, (drift, *diffusion) = mg.derive(n, n_noises=n_noises), MATRICES[: n_noises + 1]
    found = ROUTES[route](e.term(n), list(zip([e.drift, *e.diffusion], MATRICES)))
    expected = mg.derive(n, sde=mg.LinearSDE(drift=drift, diffusion=diffusion)).term(n)
    assert not expected.is_zero_matrix and (found - expected).expand().is_zero_matrix


@pytest.mark.parametrize("first", [lambda y: y, multiplied], ids=["as shown", "multiplied out"])
def test_matrix_functions_put_into_a_general_term_keep_theirs(first):
    e, (F, G, _) = mg.derive(2, coefficients="general"), MATRICES
    drift = first(e.bidegree(0, 2)).replace(e.drift, lambda s: (F + s * G).as_immutable())
    assert drift.doit().expand() == (G * F - F * G) * mg.t**3 / 12
    mixed = first(e.bidegree(1, 1)).replace(e.drift, lambda s: F.as_immutable())
    mixed = multiplied(mixed).replace(e.diffusion[0], lambda s: G.as_immutable()).doit().expand()
    assert mixed[0, 0] != 0 and (mixed - (F * G - G * F) * mixed[0, 0] / (F * G - G * F)[0, 0]).expand().is_zero_matrix


def test_the_commutators_are_equal_to_sympys():
    e = mg.derive(2)
    (own,), theirs = e.term(2).atoms(Commutator), Commutator(e.diffusion[0], e.drift)
    assert own == theirs == own == pickle.loads(pickle.dumps(own)) and own - theirs == 0


def test_a_multiplied_out_term_equals_and_prints_as_one_of_plain_sums_and_products():
    own = multiplied(mg.derive(3).term(3)).expand()
    theirs = plain(own)
    assert type(theirs) is sympy.Add and own == theirs == own and hash(own) == hash(theirs)
    assert (own - theirs).expand() == 0
    assert str(own) == str(theirs).replace("W1", "W") and sympy.latex(own) == sympy.latex(theirs).replace("W_{1}", "W")


def test_numbers_may_replace_the_scalars_before_matrices_replace_the_letters():
    e, (B, A, _) = mg.derive(2), MATRICES
    term = multiplied(e.bidegree(1, 1)).replace(mg.W, lambda s: s**2).doit().subs(mg.t, 6)
    assert term.subs({e.drift: B, e.diffusion[0]: A}) == 36 * (A * B - B * A)


def test_deriving_leaves_sympys_tables_as_they_were(python):
    code = """
import copy, sympy, sympy.physics.quantum, magnusgen as mg
A, M = sympy.Symbol("A", commutative=False), sympy.ImmutableMatrix([[1, 2], [3, 4]])
table = sympy.Basic._constructor_postprocessor_mapping
before, product = copy.deepcopy(table), sympy.Mul(A, M)
e = mg.derive(2)
e.term(2).doit().subs({e.drift: M, e.diffusion[0]: M.T})
sympy.core.cache.clear_cache()
print(table == before, sympy.Mul(A, M) == product)
"""
    assert python(code) == "True True"
