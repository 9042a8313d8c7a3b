import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sympy
from symbolic.on_path import Path
from symbolic.picard import Oracle
from sympy import Integral, Matrix, Rational
from sympy.physics.quantum import Commutator

import magnusgen as mg

t, W = mg.t, mg.W(mg.t)
s, u = sympy.symbols("s u", real=True)


def moment(a, b):
    return Integral(s**a * mg.W(s) ** b, (s, 0, t))


def test_the_first_three_terms_are_the_papers_and_no_longer():
    e = mg.derive(3)
    (A,), B = e.diffusion, e.drift
    BA = Commutator(B, A)
    paper = [
        B * t + A * W,
        Commutator(A, B) * (t * W / 2 - moment(0, 1)) - A**2 * t / 2,
        Commutator(BA, A) * (moment(0, 2) / 2 - W * moment(0, 1) / 2 + t * W**2 / 12)
        + Commutator(BA, B) * (moment(1, 1) - t * moment(0, 1) / 2 - t**2 * W / 12),
    ]
    for n, term in enumerate(paper, 1):
        assert (e.term(n) - term).expand() == 0
        assert len(e.term(n).args) == 2


def test_the_first_two_general_terms_are_the_papers():
    e = mg.derive(2, coefficients="general")
    (A,), B = e.diffusion, e.drift

    def first(now, before):
        return Integral(B(before), (before, 0, now)) + mg.ItoIntegral(A(before), (before, 0, now))

    second = Integral(Commutator(B(s), first(s, u)) - A(s) ** 2, (s, 0, t)) / 2
    second += mg.ItoIntegral(Commutator(A(s), first(s, u)), (s, 0, t)) / 2
    F, G, H, K = sympy.symbols("F G H K", commutative=False)
    oracle = Oracle(processes={A: F + W * G, B: H + t * K})
    assert e.term(1) == first(t, s) and oracle.read(e.term(2)) == oracle.read(second)


def test_the_triangular_example_has_its_known_terms():
    e = mg.derive(4, sde=mg.LinearSDE(diffusion=Matrix([[2, t], [0, -1]])))
    M = moment
    corners = [
        t * W - M(0, 1),
        -(t**2) / 4 - 3 * (W * M(0, 1) - M(0, 2)) / 2,
        (6 * (t - W**2) * M(0, 1) - 12 * M(1, 1) + 18 * W * M(0, 2) - 12 * M(0, 3) + 3 * t**2 * W) / 8,
        (12 * t * W * M(0, 1) + 18 * (W**2 - t) * M(0, 2) - 36 * W * M(0, 3) + 18 * M(0, 4)) / 16
        + (-36 * W * M(1, 1) + 36 * M(1, 2) + 3 * t**2 * W**2 - t**3) / 16,
    ]
    diagonals = [(2 * W, -W), (-2 * t, -t / 2), (0, 0), (0, 0)]
    for n, (corner, (a, d)) in enumerate(zip(corners, diagonals), 1):
        assert e.term(n) == Matrix([[a, corner], [0, d]]).expand()


def test_brownian_weighting_counts_the_drift_twice():
    e, equal = mg.derive(5, weighting="brownian"), mg.derive(5)
    assert e.term(1) == e.diffusion[0] * W and e.term(2) == t * e.drift - t * e.diffusion[0] ** 2 / 2
    assert e.term(5) == equal.bidegree(3, 1) + equal.bidegree(1, 2)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_order_n_is_exact_for_strictly_upper_triangular_matrices_of_size_n_plus_one(n):
    A, B = np.triu(np.random.default_rng(n).uniform(1, 2, (2, n + 1, n + 1)) * [[[1]], [[-1]]], 1)
    A[0] *= 3
    e = mg.derive(n)
    path = Path(20_000, seed=1, matrices={e.drift: B, e.diffusion[0]: A})
    X = np.eye(n + 1)
    for dt, dw in zip(np.diff(path.t), np.diff(path.w)):
        X += (B * dt + A * dw) @ X
    exact, short = (abs(scipy.linalg.expm(path.final(Y)) - X).max() for Y in (e.total, e.total - e.term(n)))
    assert exact < 5e-3 * abs(X).max() and short > 10 * exact


def test_the_area_in_the_corner_is_that_of_w2_against_w1():
    E = np.eye(3)
    Y = mg.derive(3, sde=mg.LinearSDE(diffusion=[np.outer(E[0], E[1]), np.outer(E[1], E[2])])).total
    assert (Y + Y**2 / 2)[0, 2].expand() == mg.ItoIntegral(mg.noise(2)(s), (s, 0, t), 1)


def test_floats_are_read_as_their_shortest_decimals():
    sde = mg.LinearSDE(drift=scipy.sparse.csr_array([[0.1 + 1e-7j]]), diffusion=Matrix([[0.2 * t]]))
    e = mg.derive(2, sde=sde)
    assert e.drift == Matrix([[Rational(1, 10) + sympy.I / 10**7]]) and e.diffusion == (Matrix([[t / 5]]),)
    assert e.term(2) == Matrix([[-(t**3) / 150]])


def test_complex_entries_multiply_as_complex_numbers():
    assert mg.derive(4, sde=mg.LinearSDE(diffusion=2j)).total == Matrix([[2 * sympy.I * W + 2 * t]])


def test_offsets_make_a_last_column():
    e = mg.derive(2, sde=mg.LinearSDE(drift=-2, drift_offset=[3], diffusion_offset=[0.5]))
    assert e.term(1) == Matrix([[-2 * t, 3 * t + W / 2], [0, 0]])
    assert e.term(2) == Matrix([[0, t * W / 2 - moment(0, 1)], [0, 0]])


def test_with_no_noise_the_terms_are_those_of_the_classical_expansion():
    F, G = Matrix([[0, 1], [0, 0]]), Matrix([[0, 0], [1, 0]])
    e = mg.derive(2, sde=mg.LinearSDE(drift=F + t * G))
    assert e.n_noises == 0 and e.diffusion == () and e.term(2) == -(F * G - G * F) * t**3 / 12


def test_brackets_that_vanish_cost_nothing():
    sde = mg.LinearSDE(diffusion=[np.diag([j, 1.0]) for j in range(10)])
    assert mg.derive(6, sde=sde).term(6).is_zero_matrix


def test_terms_can_be_taken_apart_with_sympy():
    e = mg.derive(3, n_noises=2)
    term = e.term(3)
    assert term.free_symbols == {t, e.drift, *e.diffusion} and pickle.loads(pickle.dumps(term)) == term
    assert term.subs(t, 2).free_symbols == {e.drift, *e.diffusion} and not term.atoms(sympy.Float)
    oracle = Oracle()
    multiplied = term.doit(integrals=False).expand()
    assert not multiplied.has(Commutator) and oracle.read(multiplied) == oracle.read(term)


def test_doit_and_expand_keep_the_value_of_general_terms():
    e = mg.derive(3, coefficients="general")
    F, G, H = sympy.symbols("F G H", commutative=False)
    oracle, term = Oracle(processes={e.drift: F, e.diffusion[0]: G + W * H}), e.term(3)
    for changed in (term.doit(), term.doit(integrals=False), term.doit().expand(), pickle.loads(pickle.dumps(term))):
        assert oracle.read(changed) == oracle.read(term)


def test_a_drift_put_into_a_general_term_integrates_to_the_classical_formula():
    e = mg.derive(3, coefficients="general")
    F, G = sympy.symbols("F G", commutative=False)
    term = e.bidegree(0, 3).replace(e.drift, lambda s: F + s * G)
    assert (term.doit() - Commutator(G, Commutator(G, F)).doit() * t**5 / 240).expand() == 0


def test_an_expansion_pickles_after_use_and_has_a_short_repr():
    e = mg.derive(3, weighting="brownian", reduce=False)
    text = e.text()
    copy = pickle.loads(pickle.dumps(e))
    assert copy == e and copy.text() == text and len(repr(e)) < 120 and "order=3" in repr(e)


def test_formulas_do_not_depend_on_the_process_or_on_earlier_calls():
    code = "import magnusgen as mg; print(mg.derive(4, n_noises=2).latex(), end='')"
    e = mg.derive(4, n_noises=2)
    e.mu(3, 1)
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == e.latex()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("order", {"order": order}) for order in (0, -1, 13, 10**9, 2.5, "3", True, None)),
        *(("n_noises", {"n_noises": n}) for n in (0, 65, 1.5, True)),
        ("order", {"order": 6, "n_noises": 10}),
        ("order", {"order": 9, "coefficients": "general"}),
        ("coefficients", {"coefficients": "random"}),
        ("weighting", {"weighting": None}),
        ("calculus", {"calculus": "Ito"}),
        ("reduce", {"reduce": "no"}),
        ("sde", {"sde": np.eye(2)}),
        ("sde", {"sde": mg.LinearSDE(drift=lambda t: np.eye(2))}),
        ("sde", {"sde": mg.LinearSDE(diffusion=mg.Sampled([0, 1], np.ones((2, 2, 2))))}),
        ("sde", {"sde": mg.LinearSDE(drift=scipy.sparse.eye_array(257))}),
        ("n_noises", {"n_noises": 2, "sde": mg.LinearSDE(diffusion=1)}),
        ("calculus", {"calculus": "stratonovich", "sde": mg.LinearSDE(diffusion=1)}),
        ("coefficients", {"coefficients": "general", "sde": mg.LinearSDE(diffusion=1)}),
    ],
)
def test_bad_arguments_are_refused_by_name(name, options):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        mg.derive(**{"order": 3, **options})


@pytest.mark.parametrize(
    ("name", "method", "arguments"),
    [
        ("n", "term", (0,)),
        ("n", "term", (4,)),
        ("r", "mu", (-1, 1)),
        ("k", "bidegree", (1, 0.5)),
        (r"r \+ 2k", "bidegree", (2, 1)),
        ("j", "sigma", (1, 0, 2)),
    ],
)
def test_terms_outside_the_expansion_are_refused_by_name(name, method, arguments):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        getattr(mg.derive(3, weighting="brownian"), method)(*arguments)


def test_deriving_does_not_load_numba(python):
    assert python("import sys, magnusgen as mg; mg.derive(2).latex(); print('numba' in sys.modules)") == "False"
