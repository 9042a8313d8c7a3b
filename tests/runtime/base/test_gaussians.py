"""The Gaussians in NumPy, and the fused multiply-add that they rest on."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from magnusgen.runtime.base import fma, gaussians
from magnusgen.runtime.jit import compiler, launch

WORDS = st.integers(0, 2**32 - 1)


@pytest.mark.compiled
@given(st.tuples(WORDS, WORDS), st.integers(0, 10**13), st.integers(0, 10**9), st.integers(1, 3), st.integers(1, 40))
def test_they_are_the_kernels_bit_for_bit(key, path, interval, channels, modes):
    arguments = key, range(path, path + 150), channels, range(interval, interval + 9), modes
    rounding = 0 if compiler.has_fma() else 1e-12
    np.testing.assert_allclose(gaussians.draw(*arguments), launch.draw(*arguments), rtol=0, atol=rounding)


@pytest.mark.compiled
@pytest.mark.skipif("+sse2" not in compiler.cpu_features(), reason="needs an x86 processor")
def test_a_processor_without_fma_draws_the_same_to_rounding(python):
    code = """
from magnusgen.runtime.base import gaussians
from magnusgen.runtime.jit import compiler, launch
arguments = (1, 2), range(500), 2, range(3), 12
assert not compiler.has_fma()
print(abs(launch.draw(*arguments) - gaussians.draw(*arguments)).max())
"""
    assert float(python(code, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="+sse2")) < 1e-13


def test_a_fused_sum_is_rounded_once():
    a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    c[::2] = -(a * b)[::2]
    assert fma.double(a, b, c).tolist() == [float(Fraction(x) * Fraction(y) + Fraction(z)) for x, y, z in zip(a, b, c)]
    x = np.array([1 + 2**-13], np.float32)
    assert fma.single(x, x, -1.0) == 2**-12 + 2**-26 != x * x - 1


def test_a_sum_that_is_nearly_a_tie_is_not_rounded_as_one():
    """The products are ±(2⁻²⁴ − 2⁻⁷⁰), just short of half of the last place of the odd c."""
    a, c = np.array([1 + 2**-23, -1 - 2**-23], np.float32), 1 + 2**-23
    assert fma.single(a, 2**-24 - 2**-47, c).tolist() == [c, c]
