"""Trajectories under coloured noise, against Kubo's hierarchy for the Lindblad equation."""

import numpy as np
import pytest
import sympy
from coloured import ou_mean

import magnusgen as mg

b, w = sympy.symbols("b w", real=True)
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
LOWER, ONE = np.array([[0, 0], [0.8, 0]]), np.eye(2)
DRIVEN = [2 * X, [Z / 2, b]]


def assert_lindblad_mean(result, hamiltonian, ou, bias):
    def generator(value):
        drift = -1j * hamiltonian(value) - LOWER.T @ LOWER / 2
        return np.kron(drift, ONE) + np.kron(ONE, drift.conj()) + np.kron(LOWER, LOWER)

    rho, found = ou_mean(generator, ou, 1)[:, 0].reshape(2, 2), result.expectations[:, -1]
    gaps = found.mean(axis=0) - [np.trace(o @ rho).real for o in (X, Y, Z)]
    assert (abs(gaps) < 4 * found.std(axis=0) / len(found) ** 0.5 + bias).all()


@pytest.mark.parametrize(
    ("light", "tau"),
    [
        ("unmeasured", 1e-4),
        *(pytest.param(*case, marks=pytest.mark.thorough) for case in [("measured", 0.3), ("counted", 0.02)]),
    ],
)
def test_the_mean_is_that_of_the_hierarchy_whatever_becomes_of_the_light(light, tau):
    ou, given = mg.OU(tau**-0.5, tau, mean=1), {"state": [1, 0], "observables": [X, Y, Z], light: [LOWER]}
    result = mg.trajectories(DRIVEN, ts=[0, 1], params={b: ou}, n_paths=2000, rng=1, tol=1e-2, **given)
    assert_lindblad_mean(result, lambda value: 2 * X + value * Z / 2, ou, 1e-2)
    assert result.stats["n_steps"] < 40


def test_a_process_may_be_the_phase_of_a_drive():
    ou, given = mg.OU(1, 0.3), {"state": [1, 0], "observables": [X, Y, Z], "unmeasured": [LOWER]}
    drive = [[X, 2 * sympy.cos(b)], [Y, 2 * sympy.sin(b)]]
    result = mg.trajectories(drive, ts=[0, 1], params={b: ou}, n_paths=1000, rng=2, tol=1e-2, **given)
    assert_lindblad_mean(result, lambda value: 2 * np.cos(value) * X + 2 * np.sin(value) * Y, ou, 1e-2)


def test_the_traces_are_those_that_turned_each_state_at_every_point_of_a_sweep_and_are_saved(tmp_path):
    ts, params = np.linspace(0, 1, 101), {b: mg.Spectrum(lambda f: 1 + 0 * f, 0, 1), w: np.array([1, 2])}
    result = mg.trajectories([[Z / 2, w * b]], ts=ts, state=[1, 1], params=params, n_paths=3, rng=3, dt=0.01)
    phases = np.array([[1], [2]]) * np.trapezoid(result.traces["b"], ts)
    np.testing.assert_allclose(result.states[..., -1, 1] / result.states[..., -1, 0], np.exp(1j * phases), atol=2e-4)
    result.save(tmp_path / "run.npz")
    np.testing.assert_array_equal(mg.load(tmp_path / "run.npz").traces["b"], result.traces["b"])


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"measured": [b * sympy.Matrix(Z)]}, "an operator other than the Hamiltonian"),
        ({"measured": [Z], "record": ([0, 1], [[[0], [0.1]]])}, "a record or clicks"),
    ],
)
def test_a_process_that_cannot_be_served_is_named(more, words):
    with pytest.raises(ValueError, match=rf"params\['b'\] cannot be combined with {words}"):
        mg.trajectories(DRIVEN, ts=[0, 1], state=[1, 0], params={b: mg.OU(1, 1)}, **more)
