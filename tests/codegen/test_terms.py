import numpy as np
import sympy
from hypothesis import given
from hypothesis import strategies as st

import magnusgen as mg
from magnusgen.codegen.terms import terms

k, s = sympy.symbols("k s")
NUMBERS = st.sampled_from([0, 1, -2.5, sympy.Rational(1, 3), 1 + 2 * sympy.I, sympy.pi])
FACTORS = st.sampled_from([1, k, k * s, sympy.cos(k * mg.t), *(k**n for n in range(2, 20))])
ENTRIES = st.lists(st.tuples(NUMBERS, FACTORS), max_size=9).map(lambda pairs: sympy.Add(*(c * f for c, f in pairs)))


@given(st.lists(ENTRIES, min_size=1, max_size=6))
def test_the_terms_add_up_to_the_entries(entries):
    found, at = terms(tuple(entries)), {k: 0.9, s: -2, mg.t: 0.3}
    values = np.array([complex(factor.subs(at)) for factor in found.factors])
    np.testing.assert_allclose(values @ found.weights, [complex(entry.subs(at)) for entry in entries], atol=1e-12)


def test_a_large_matrix_has_few_factors():
    matrices = np.random.default_rng(0).normal(size=(2, 36))
    assert set(terms(tuple(k * (1 + 2j) * matrices[0] + matrices[1])).factors) == {k, 1}


def test_a_large_sparse_matrix_with_parameters_stays_sparse():
    n = 9000
    chain = sympy.SparseMatrix(n, n, {(i, i): -k for i in range(30)} | {(i + 1, i): k for i in range(30)})
    sol = mg.solve(mg.LinearSDE(drift=chain), [0, 1], x0=np.eye(1, n)[0], params={"k": 2}, gradient="k")
    poisson = np.exp(-2) * np.array([1, 2, 2, 4 / 3])
    np.testing.assert_allclose(sol.xs[0, -1, :4], poisson, rtol=1e-3)
    np.testing.assert_allclose(sol.gradients["k"][0, -1, :4], poisson * (np.arange(4) / 2 - 1), atol=1e-4)
