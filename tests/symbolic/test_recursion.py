"""The displayed terms equal the logarithm of the Picard series, exactly."""

from fractions import Fraction

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from symbolic.picard import Oracle, add

import magnusgen as mg

t, W1, W2 = mg.t, mg.W(mg.t), mg.noise(2)(mg.t)
CALCULI = ["ito", "stratonovich"]


def assert_is_logarithm(e, oracle, drift, diffusion):
    expected = oracle.logarithm(drift, diffusion, e.order, e.calculus == "stratonovich")
    for (r, k), Y in expected.items():
        assert oracle.read(e.bidegree(r, k)) == Y, (r, k)
    return expected


@pytest.mark.parametrize(
    ("order", "n_noises", "calculus", "reduce"),
    [
        (6, 1, "ito", True),
        (5, 1, "ito", False),
        (5, 1, "stratonovich", True),
        *((4, 2, calculus, reduce) for calculus in CALCULI for reduce in (True, False)),
        (3, 3, "ito", True),
    ],
)
def test_constant_terms_are_the_picard_logarithm(order, n_noises, calculus, reduce):
    e, oracle = mg.derive(order, n_noises=n_noises, calculus=calculus, reduce=reduce), Oracle()
    Y = assert_is_logarithm(e, oracle, e.drift, e.diffusion)
    assert oracle.read(e.term(order)) == add(*(Y[r, order - r] for r in range(order + 1)))
    assert oracle.read(e.total) == add(*Y.values())


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize(("order", "n_noises"), [(4, 1), (3, 2)])
def test_general_terms_are_the_picard_logarithm_for_random_coefficients(order, n_noises, calculus):
    e = mg.derive(order, n_noises=n_noises, coefficients="general", calculus=calculus)
    F, G, H, K = sympy.symbols("F G H K", commutative=False)
    processes = dict(zip([e.drift, *e.diffusion], [F, G + W1 * H, t * K]))
    assert_is_logarithm(e, Oracle(processes=processes), e.drift(t), [A(t) for A in e.diffusion])


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("reduce", [True, False])
def test_explicit_terms_are_the_picard_logarithm_with_correlated_noises(calculus, reduce):
    drift = sympy.ImmutableMatrix([[0, t], [1, 0]])
    diffusion = [sympy.ImmutableMatrix([[1, W2], [0, 0]]), sympy.ImmutableMatrix([[0, 0], [W1, 2]])]
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion, calculus=calculus, correlation=[[1, 0.3], [0.3, 1]])
    oracle = Oracle(correlation=[[1, Fraction(3, 10)], [Fraction(3, 10), 1]])
    assert_is_logarithm(mg.derive(3, sde=sde, reduce=reduce), oracle, drift, diffusion)


ENTRIES = st.sampled_from([0, 0, 1, -2, sympy.Rational(1, 3), t, W1, 1 - W1])
MATRICES = st.lists(ENTRIES, min_size=4, max_size=4).map(lambda entries: sympy.ImmutableMatrix(2, 2, entries))


@settings(max_examples=15)
@given(MATRICES, MATRICES, st.sampled_from(CALCULI))
def test_any_polynomial_equation_with_one_noise_reduces_to_its_picard_logarithm(drift, diffusion, calculus):
    e = mg.derive(3, sde=mg.LinearSDE(drift=drift, diffusion=diffusion, calculus=calculus))
    assert_is_logarithm(e, Oracle(), drift, [diffusion])
    assert not e.total.has(mg.ItoIntegral)


@pytest.mark.parametrize("calculus", CALCULI)
def test_sigma_and_mu_integrate_to_their_term(calculus):
    e, oracle = mg.derive(4, n_noises=2, calculus=calculus), Oracle()
    for r, k in [(1, 0), (0, 1), (2, 0), (2, 1), (3, 1), (4, 0)]:
        integrands = map(oracle.read, [e.mu(r, k), e.sigma(r, k), e.sigma(r, k, j=2)])
        integrals = (oracle.integrate(x, j, calculus == "stratonovich") for j, x in enumerate(integrands))
        assert add(*integrals) == oracle.read(e.bidegree(r, k))
