import pickle
import subprocess
import sys

import pytest
import sympy

from magnusgen.symbolic.symbols import ItoIntegral, W, noise, noise_index, t

s = sympy.Symbol("s", real=True)
AREA = ItoIntegral(noise(2)(s), (s, 0, t), 1)


def test_time_and_noises_are_real_and_may_be_negative():
    assert t.is_real and t.is_positive is None and W(t).is_real and noise(1) is W


@pytest.mark.parametrize("j", [0, -1, 1.0, True, "1", None])
def test_a_bad_noise_number_is_refused(j):
    with pytest.raises((TypeError, ValueError), match="j must be"):
        noise(j)


def test_noise_index_knows_only_applied_noises():
    assert noise_index(noise(12)(2 * t)) == 12
    assert [noise_index(x) for x in (t, W, 2 * W(t), sympy.Function("W1")(t), 3)] == [None] * 5


def test_pickles_load_in_a_fresh_process():
    code = (
        "import pickle, sys; x = pickle.load(sys.stdin.buffer); import magnusgen as mg;"
        "assert x[0] == mg.noise(7)(mg.t) and x[1].function.func == mg.noise(2)"
    )
    subprocess.run([sys.executable, "-c", code], input=pickle.dumps((noise(7)(t), AREA)), check=True)


def test_an_ito_integral_binds_its_variable():
    assert AREA.free_symbols == {t} and AREA.subs(s, 1) == AREA and AREA.func(*AREA.args) == AREA
    assert AREA.subs(t, 2) == ItoIntegral(noise(2)(s), (s, 0, 2)) and AREA.subs(t, 0) == 0
    assert AREA.subs(noise(2), W).function == W(s) and not AREA.subs(t, 2).is_number


def test_an_ito_integral_commutes_only_if_its_integrand_does():
    assert AREA.is_commutative and not ItoIntegral(sympy.Symbol("A", commutative=False), (s, 0, t)).is_commutative


def test_expand_splits_an_ito_integral_over_sums():
    assert ItoIntegral(2 * noise(2)(s) + s, (s, 0, t)).expand() == 2 * AREA + ItoIntegral(s, (s, 0, t))


def test_a_power_of_an_ito_integral_is_parenthesised():
    assert sympy.latex(AREA).endswith(r"dW_{1}{\left(s \right)}")
    assert sympy.latex(AREA**2) == rf"\left({sympy.latex(AREA)}\right)^{{2}}"
