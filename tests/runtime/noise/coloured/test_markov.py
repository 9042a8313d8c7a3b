"""The law of a step, against the covariance function."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import magnusgen as mg
from magnusgen.runtime.base import legendre
from magnusgen.runtime.noise.coloured import markov

UNIT = mg.OU(1, 1).markov(1, 0)


@given(st.floats(-8, 8))
def test_a_step_of_any_length_keeps_the_process_stationary_and_has_the_variance_of_its_integral(power):
    h = 10.0**power
    laws, _ = markov.step_laws(UNIT, np.array([h]))
    assert laws.transition[0, 0, 0] == pytest.approx(np.exp(-h), abs=1e-9)
    assert (laws.factor[0, 0] ** 2).sum() == pytest.approx(-np.expm1(-2 * h), rel=1e-8)
    mean_square = 2 * (h + np.expm1(-h)) / h**2 if h > 1e-4 else 1 - h / 3
    assert markov.coefficient_covariances(UNIT, laws)[0, 0, 0] == pytest.approx(mean_square, rel=1e-8)


def test_the_legendre_coefficients_have_the_covariance_of_a_double_integral():
    nodes, weights = legendre.gauss(30)
    later, earlier = nodes[:, None] * np.ones(30), nodes[:, None] * nodes
    kernel = np.exp(-3 * (later - earlier)) * later * np.outer(weights, weights)
    half = np.einsum("ij,ijm,ijn->mn", kernel, *(legendre.values(s, markov.MODES) for s in (later, earlier)))
    found = markov.coefficient_covariances(UNIT, markov.step_laws(UNIT, np.array([3.0]))[0])[0]
    np.testing.assert_allclose(found, half + half.T, atol=1e-11)


def test_what_the_modes_miss_of_a_short_memory_is_white_noise_and_of_a_long_one_is_nothing():
    h = np.array([1e-3, 1e6])
    intensities = h * markov.missed_wander(UNIT, markov.step_laws(UNIT, h)[0], 4) / markov.missed_white_wander(4)
    np.testing.assert_allclose(intensities, [0, 2 * quad(lambda t: np.exp(-t), 0, 50)[0]], atol=1e-3)
