import numpy as np
import pytest
import sympy
from symbolic.on_path import Path
from sympy import I, cos, exp, sin, sqrt

import magnusgen as mg

t, W = mg.t, mg.W(mg.t)


def triangular(corner):
    return mg.LinearSDE(drift=[[0, 0], [0, 0.5]], diffusion=sympy.Matrix([[1, corner], [0, 0]]))


def test_one_noise_leaves_no_stochastic_integral():
    assert not mg.derive(7).total.has(mg.ItoIntegral)


def test_moments_suffice_to_order_four_and_order_five_nests():
    e = mg.derive(5)
    nested = [any(x.function.has(sympy.Integral) for x in e.term(n).atoms(sympy.Integral)) for n in range(1, 6)]
    assert nested == [False] * 4 + [True]


def test_each_pair_of_noises_leaves_one_area_at_order_two():
    areas = mg.derive(2, n_noises=4).total.atoms(mg.ItoIntegral)
    assert len(areas) == 6


def test_noises_that_commute_leave_no_area():
    A = np.array([[1, 2], [3, 4]])
    e = mg.derive(4, sde=mg.LinearSDE(drift=np.eye(2), diffusion=[A, A @ A]))
    assert not e.total.has(mg.ItoIntegral) and e.term(3).is_zero_matrix


def test_without_reduction_the_iterated_integrals_stay():
    term = mg.derive(3, reduce=False).term(3)
    assert any(x.function.has(mg.ItoIntegral) for x in term.atoms(mg.ItoIntegral))


@pytest.mark.parametrize(
    ("corner", "all_removed"),
    [
        (cos(3 * t), True),
        (exp(I * t), True),
        (cos(W) ** 2, True),
        (sin(t + W), True),
        (t * W * exp(W - t / 2) * sin(2 * W), True),
        (1 / ((1 + t) * (1 + W**2)), True),
        (sqrt(2) * sqrt(1 + t), True),
        (abs(W), False),
        (exp(t * W), False),
    ],
    ids=str,
)
def test_reduction_keeps_the_value_of_terms_that_are_not_polynomial(corner, all_removed):
    reduced, plain = (mg.derive(3, sde=triangular(corner), reduce=reduce) for reduce in (True, False))
    path = Path(20_000, seed=3)
    for n in (1, 2, 3):
        np.testing.assert_allclose(path.final(reduced.term(n)), path.final(plain.term(n)), atol=2e-3)
    assert reduced.total.has(mg.ItoIntegral) != all_removed


def test_a_jump_in_time_is_not_differentiated():
    term = mg.derive(1, sde=triangular(sympy.Piecewise((1, t < 1), (2, True)))).term(1)
    assert isinstance(term[0, 1], mg.ItoIntegral)


def test_the_stratonovich_integral_of_a_function_of_the_noise_is_its_antiderivative():
    e = mg.derive(3, sde=mg.LinearSDE(diffusion=sympy.Matrix([[cos(W)]]), calculus="stratonovich"))
    assert e.total == sympy.Matrix([[sin(W)]])
