"""`OU` and `Spectrum`: what they refuse, and how well a filter has the spectrum that was asked for."""

import math
import pickle

import numpy as np
import pytest
import sympy
from coloured import echo_variance
from scipy.integrate import quad
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.runtime.noise.coloured.fitting import ACCURACY, LEEWAY
from magnusgen.runtime.noise.coloured.markov import step_laws

SPECTRA = {
    "few cycles": (lambda f: 1 / f, 0.01, 10),
    "narrow and high": (lambda f: 1 + 0 * f, 500, 503),
    "white": (lambda f: 1 + 0 * f, 0, 100),
    "ohmic": (lambda f: f * np.exp(-f / 20), 0, 900),
    "peak": (lambda f: np.exp(-((f - 8) ** 2) / 2), 0, 900),
    "1/f": (lambda f: 1 / f, 1e-3, 1e4),
    "1/f³": (lambda f: f**-3.0, 1e-2, 1e3),
}
SLOW = pytest.mark.thorough


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mg.OU(-1, 1), "sigma of OU .* must not be negative"),
        (lambda: mg.OU(1, 0), "tau of OU must be a positive"),
        (lambda: mg.OU(np.ones(2), 1), "sigma of OU must be one real number.* sweep"),
        (lambda: mg.OU(1, 1, math.nan), "mean of OU must be finite"),
        (lambda: mg.Spectrum(lambda f: 1 - f, 0, 2), "density must not be negative .* at f = 1"),
        (lambda: mg.Spectrum(lambda f: np.sqrt(1 - f), 0, 2), "density must be finite"),
        (lambda: mg.Spectrum(lambda f: 1 / f, 2, 2), "band of Spectrum is empty"),
        (lambda: mg.Spectrum(lambda f: 1 / f, -1, 2), "one-sided"),
        (lambda: mg.Spectrum(lambda f: 1 / f, 1, math.inf), "high of Spectrum must be finite"),
        (lambda: mg.Spectrum(lambda f: 1 / f, 0, 2), "give a low above 0"),
        (lambda: mg.Spectrum(math.exp, 0, 2), "must take a NumPy array"),
        (lambda: mg.Spectrum(lambda f: 1j * f, 0, 2), "must return a real number for each frequency"),
        (lambda: mg.Spectrum([1, 2], 0, 2), "density must be a function"),
        (lambda: mg.LinearSDE(drift=mg.OU(1, 1)), "drift cannot be coloured noise; write it with a symbol"),
    ],
)
def test_a_bad_process_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_the_variance_counts_a_narrow_line_and_a_jump():
    spectrum = mg.Spectrum(lambda f: np.exp(-(((f - 50) / 0.02) ** 2)) + 1e-3 * (f < 7), 1e-3, 1e4)
    assert spectrum.sigma**2 == pytest.approx(0.02 * math.sqrt(math.pi) + 6.999e-3, rel=1e-7)


def test_a_spectrum_that_cannot_be_matched_is_told_of(monkeypatch):
    monkeypatch.setattr("magnusgen.runtime.noise.coloured.processes.FINEST_ACCURACY", ACCURACY)
    phase, params = mg.LinearSDE(drift=1j * sympy.Symbol("b")), {"b": mg.Spectrum(*SPECTRA["ohmic"])}
    with pytest.warns(RuntimeWarning, match=r"spectrum of params\['b'\] was matched only"):
        mg.estimate(phase, [0, 1], params=params, n_paths=2, tol=1e-6)


def test_a_spectrum_for_which_no_filter_is_found_is_refused(monkeypatch):
    def with_merged_poles(target, poles):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("magnusgen.runtime.noise.coloured.fitting.fitting_poles", with_merged_poles)
    phase, params = mg.LinearSDE(drift=1j * sympy.Symbol("b")), {"b": mg.Spectrum(lambda f: 1 / f, 3, 7001)}
    for call in (mg.solve, mg.estimate):
        with pytest.raises(ValueError, match=r"no filter was found that has the spectrum of params\['b'\]; smooth"):
            call(phase, [0, 1], params=params, n_paths=2, dt=0.5)


def test_a_density_of_zero_leaves_the_mean():
    growth, params = mg.LinearSDE(drift=sympy.Symbol("b")), {"b": mg.Spectrum(lambda f: 0 * f, 1, 2, mean=0.5)}
    sol = mg.solve(growth, [0, 1], x0=[1], params=params, n_paths=2, dt=0.5)
    np.testing.assert_allclose(sol.xs[:, -1], math.exp(0.5))
    np.testing.assert_array_equal(sol.traces["b"], 0.5)


def test_a_spectrum_of_a_lambda_can_be_pickled():
    copy = pickle.loads(pickle.dumps(mg.Spectrum(lambda f: 1 / f, 1, 10)))
    np.testing.assert_allclose(copy.density(np.array([0.5, 2, 7.7])), [0, 0.5, 1 / 7.7], rtol=1e-7)


@pytest.mark.parametrize("name", [*list(SPECTRA)[:-2], *(pytest.param(name, marks=SLOW) for name in ("1/f", "1/f³"))])
def test_a_filter_has_the_covariance_and_the_echo_decays_of_its_spectrum(name):
    density, low, high = SPECTRA[name]
    spectrum = mg.Spectrum(density, low, high)
    markov, variance = spectrum.markov(1, ACCURACY), spectrum.sigma**2
    np.testing.assert_allclose(markov.a + markov.a.T, -np.outer(markov.b, markov.b), atol=1e-12 * markov.rate)
    for lag in (0, 0.01, 1):
        edges = np.geomspace(low or 1e-9, high, 40)
        exact = sum(quad(density, a, b, weight="cos", wvar=2 * np.pi * lag)[0] for a, b in zip(edges, edges[1:]))
        assert markov.c @ expm(markov.a * lag) @ markov.c == pytest.approx(exact / variance, abs=LEEWAY * ACCURACY)
    for n_pieces in (1, 2, 16) * (name != "narrow and high"):
        laws, k = step_laws(markov, np.array([1 / n_pieces]))[0], markov.n_states
        reads, found = np.zeros(k), 0.0  # the phase from here to the end is reads @ state, plus what is still to come
        for piece in range(n_pieces):
            weights = np.append(reads, (-1) ** piece / n_pieces)
            reads, found = (
                weights @ laws.transition[0, : k + 1],
                found + ((weights @ laws.factor[0, : k + 1]) ** 2).sum(),
            )
        exact = echo_variance(density, low, high, np.linspace(0, 1, n_pieces + 1))
        assert variance * (found + reads @ reads) == pytest.approx(exact, rel=LEEWAY * ACCURACY, abs=1e-5)
