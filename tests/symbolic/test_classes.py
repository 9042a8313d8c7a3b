"""Formulas in matrix symbols and undefined functions of time, against those of explicit matrices."""

import pickle

import numpy as np
import pytest
import sympy
from scipy.linalg import logm
from symbolic.on_path import Path
from sympy.physics.quantum import Commutator

import magnusgen as mg

t, W, k = mg.t, mg.W(mg.t), sympy.Symbol("k")
a, b = sympy.Function("a"), sympy.Function("b")
A, B, A0, A1 = SYMBOLS = sympy.symbols("A B A0 A1", commutative=False)
NUMBERS = dict(zip(SYMBOLS, np.random.default_rng(1).integers(-2, 3, (4, 3, 3))))
MATRICES = {symbol: sympy.ImmutableMatrix(matrix) for symbol, matrix in NUMBERS.items()}
# Each takes the matrices A, B, A0 and A1, and the identity.
CLASSES = {
    "scaled": lambda A, B, A0, A1, one: {"drift": b(t) * B, "diffusion": a(t) * A},
    "sum": lambda A, B, A0, A1, one: {"drift": b(t) * B, "diffusion": A0 + t * A1},
    "shared": lambda A, B, A0, A1, one: {"drift": k * A + B, "diffusion": W * A + B, "calculus": "stratonovich"},
    "products": lambda A, B, A0, A1, one: {"drift": A * A / 2 + A * B - one, "diffusion": A + t * one},
    "correlated": lambda A, B, A0, A1, one: {"diffusion": [A0, a(t) * A1], "correlation": [[1, 0.5], [0.5, 1]]},
}


def with_matrices(x):
    """The term with each symbol replaced by its matrix. Scalars become multiples of the identity."""
    if x.is_commutative:
        return x * sympy.eye(3)
    if x.is_Symbol or x.is_Pow:
        return MATRICES[x.as_base_exp()[0]] ** x.as_base_exp()[1]
    parts = list(map(with_matrices, x.args))
    if isinstance(x, Commutator):
        return parts[0] * parts[1] - parts[1] * parts[0]
    return sum(parts, sympy.zeros(3)) if x.is_Add else sympy.prod(parts)


@pytest.mark.parametrize("name", CLASSES)
def test_the_terms_of_a_class_are_those_of_each_explicit_member(name):
    general = mg.derive(3, sde=mg.LinearSDE(**CLASSES[name](*SYMBOLS, 1)))
    explicit = mg.derive(3, sde=mg.LinearSDE(**CLASSES[name](*MATRICES.values(), sympy.eye(3))))
    for n in (1, 2, 3):
        names = {x: sympy.Dummy() for x in explicit.term(n).atoms(sympy.Integral, mg.ItoIntegral)}
        assert not explicit.term(n).is_zero_matrix
        assert (with_matrices(general.term(n)) - explicit.term(n)).xreplace(names).expand() == sympy.zeros(3)


@pytest.mark.parametrize("reduce", [True, False])
def test_the_sum_of_the_terms_is_the_logarithm_of_the_flow_on_a_path(reduce):
    small = {symbol: matrix / 20 for symbol, matrix in NUMBERS.items()}
    path, x = Path(4000, seed=2, matrices=small), np.eye(3)
    for s, h, dw in zip(path.t, np.diff(path.t), np.diff(path.w)):
        x = x + (np.exp(s) * small[B] * h + (np.cos(3 * s) * small[A0] + s * small[A1]) * dw) @ x
    e = mg.derive(3, sde=mg.LinearSDE(drift=b(t) * B, diffusion=a(t) * A0 + t * A1), reduce=reduce)

    def value(n):
        term = e.term(n).replace(a, lambda s: sympy.cos(3 * s)).replace(b, sympy.exp)
        return path.final(term.replace(sympy.Derivative, sympy.diff))

    errors = [np.linalg.norm(y - logm(x)) for y in np.cumsum([value(n) for n in (1, 2, 3)], axis=0)]
    assert errors[2] < errors[1] / 3 < errors[0] / 9


@pytest.mark.parametrize("options", [{}, {"weighting": "brownian"}, {"reduce": False}])
def test_plain_symbols_give_the_formulas_for_constant_coefficients(options):
    e = mg.derive(4, sde=mg.LinearSDE(drift=B, diffusion=A), **options)
    assert e.total == mg.derive(4, **options).total and (e.drift, e.diffusion) == (B, (A,))
    assert pickle.loads(pickle.dumps(e)).term(3) == e.term(3) != 0


def test_a_smooth_factor_leaves_no_stochastic_integral():
    e = mg.derive(4, sde=mg.LinearSDE(drift=b(t) * B, diffusion=a(t) * A))
    assert not e.total.has(mg.ItoIntegral)
    assert e.text().startswith("Y1 = A*(W(t)*a(t) - int_0^t(W(s)*a'(s) ds)) + int_0^t(b(s) ds)*B")
    assert r"\int_0^{t} W_{s} a'(s)\,ds" in e.latex()


def test_the_square_of_a_sum_has_a_symmetric_product():
    y = mg.derive(2, sde=mg.LinearSDE(diffusion=A0 + t * A1))
    assert "- 1/4*t^2*(A0*A1 + A1*A0)" in y.text()


def test_the_names_of_matrices_and_functions_stay_text():
    odd = sympy.Function("%\n")(t) * sympy.Symbol("$}", commutative=False)
    e = mg.derive(1, sde=mg.LinearSDE(drift=odd))
    assert r"\text{\%(U+000A)}(s)" in e.latex() and r"\text{\$\}}" in e.latex() and len(e.text().splitlines()) == 1


@pytest.mark.parametrize(
    "equation, message",
    [
        ({"drift": sympy.exp(t * A)}, r"drift holds exp\(t\*A\).*a symbol of its own"),
        ({"diffusion": A**-1}, "diffusion holds A"),
        ({"drift": sympy.Function("F", commutative=False)(t)}, "coefficients='general'"),
        ({"drift": sympy.Matrix([[A, 0], [0, B]])}, "cannot be an entry"),
        ({"drift": A, "drift_offset": [1]}, "beside an offset"),
        ({"drift": sum(sympy.symbols("M:9", commutative=False))}, "limit of 4 for coefficients with 9 products"),
    ],
)
def test_what_is_no_polynomial_in_whole_matrices_is_refused(equation, message):
    with pytest.raises(ValueError, match=message):
        mg.derive(5, sde=mg.LinearSDE(**equation))


CALLS = {
    "solve": lambda drift: mg.solve(mg.LinearSDE(drift=drift), [0, 1]),
    "solve with values": lambda drift: mg.solve(mg.LinearSDE(diffusion=drift), [0, 1], params={"A": 1}),
    "offset": lambda drift: mg.solve(mg.LinearSDE(drift_offset=[drift]), [0, 1], x0=[1]),
    "expand": lambda drift: mg.expand(mg.LinearSDE(drift=drift), [0, 1], order=2),
    "estimate": lambda drift: mg.estimate(mg.LinearSDE(drift=drift), [0, 1], n_paths=10),
    "lyapunov": lambda drift: mg.lyapunov(mg.LinearSDE(drift=drift), 1),
    "moments": lambda drift: mg.moments(mg.LinearSDE(drift=drift), [0, 1]),
    "trajectories": lambda drift: mg.trajectories(sympy.diag(drift, 0), [], [0, 1], state=[1, 0]),
    "emit": lambda drift: mg.derive(1, sde=mg.LinearSDE(drift=drift)).emit("never made"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "drift, named", [(t * A, "A, a symbol that does not commute"), (a(t), r"a\(t\), an undefined")]
)
def test_each_numerical_call_refuses_a_class_by_name(call, drift, named):
    with pytest.raises(ValueError, match=f"holds {named}.*mg.derive"):
        CALLS[call](drift)


def test_an_equation_that_reads_the_state_refuses_a_matrix_symbol():
    with pytest.raises(ValueError, match="drift holds A, a symbol that does not commute"):
        mg.SDE([k], drift=[A * k**2], diffusion=[1])
