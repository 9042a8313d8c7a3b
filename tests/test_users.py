"""Problems that users bring, each with its known answer."""

import tracemalloc

import numpy as np
import oracles
import pytest
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg


@pytest.mark.parametrize("calculus, mean", [("ito", 103.0455), ("stratonovich", 105.1271)])
def test_geometric_brownian_motion_has_its_mean_in_either_calculus(calculus, mean):
    sde = mg.LinearSDE(drift=0.03, diffusion=0.2, calculus=calculus)
    xs = mg.solve(sde, [0, 1], x0=100, n_paths=1_000_000, rng=1).xs
    assert xs.shape == (1_000_000, 2)
    assert xs[:, 1].mean() == pytest.approx(mean, abs=0.08)
    assert mg.estimate(sde, [0, 1], x0=100, n_paths=1_000_000, rng=1).mean[1] == pytest.approx(mean, abs=0.08)


@pytest.mark.parametrize("run", [mg.solve, mg.expand])
def test_iterated_integrals_come_in_the_right_order(run):
    sde = mg.LinearSDE(diffusion=[oracles.unit(3, 1, 2), oracles.unit(3, 2, 3)])
    t, w = oracles.brownian_values(20, 4000, 2)
    corner = run(sde, [0, 1], order=2, brownian=mg.Brownian.from_values(t, w)).xs[:, 1, 0, 2]
    assert abs(corner - oracles.ito_integral(w[..., 1], w[..., 0])).mean() < 0.015
    assert abs(corner - oracles.ito_integral(w[..., 0], w[..., 1])).mean() > 0.3


@pytest.mark.parametrize("rho", [-0.7, 0.5, 1])
def test_correlated_scalars_add_their_variances(rho):
    a, b, t = 0.3, 0.5, 2
    sde = mg.LinearSDE(diffusion=[a, b], correlation=[[1, rho], [rho, 1]])
    logarithms = np.log(mg.solve(sde, [0, t], x0=1, n_paths=200_000, rng=2).xs[:, 1])
    variance = (a**2 + b**2 + 2 * rho * a * b) * t
    assert logarithms.var() == pytest.approx(variance, rel=0.015)
    assert logarithms.mean() == pytest.approx(-variance / 2, abs=0.01)


@pytest.mark.parametrize("dt", [0.01, 0.7, 3])
@pytest.mark.parametrize("order", range(1, 6))
def test_a_rotating_unit_vector_keeps_its_norm(order, dt):
    sde = mg.LinearSDE(drift=oracles.ROTATION_DRIFT, diffusion=[oracles.LX, oracles.LY])
    xs = mg.solve(sde, [0, 3], x0=[0.6, 0, 0.8], order=order, dt=dt, n_paths=40, rng=3).xs
    np.testing.assert_allclose(np.linalg.norm(xs, axis=-1), 1, rtol=1e-12)


@pytest.mark.thorough
def test_two_qubits_have_the_populations_of_the_lindblad_equation():
    x, z, one, lower = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2), np.sqrt(0.1) * oracles.unit(2, 1, 2)
    hamiltonian = np.kron(z, z) - (np.kron(x, one) + np.kron(one, x)) / 2
    jumps = [np.kron(lower, one), np.kron(one, lower)]
    sde = mg.LinearSDE(drift=-1j * hamiltonian - sum(a.T @ a for a in jumps) / 2, diffusion=jumps)
    found = mg.estimate(sde, [0, 25], lambda xs: abs(xs[:, 1]) ** 2, x0=[0, 0, 0, 1], n_paths=40_000, tol=5e-3, rng=4)
    assert found.stderr.max() < 0.01
    assert (abs(found.mean - [0.310802, 0.231538, 0.231538, 0.226122]) < 4 * found.stderr).all()


def test_a_stiff_decay_keeps_its_tiny_entries():
    xs = mg.solve(mg.LinearSDE(drift=0.5 * np.array([[-494.08845191, 0], [12566.3706, -12566.3706]])), [0, 1]).xs
    np.testing.assert_allclose(xs[0, 1], [[5.129274e-108, 0], [5.339202e-108, 0]], rtol=1e-6)


def test_integers_give_the_same_as_floats():
    def run(kind):
        b, a, x0 = (np.array(m, kind) for m in ([[0, 1], [-2, 0]], [[1, 0], [1, 1]], [1, 2]))
        return mg.solve(mg.LinearSDE(drift=b, diffusion=a), np.array([0, 1], kind), x0=x0, n_paths=3, rng=5).xs

    np.testing.assert_array_equal(run(np.int8), run(float), strict=True)


def test_times_between_the_steps_are_no_less_accurate_than_the_last():
    sol = mg.solve(mg.LinearSDE(drift=B, diffusion=A), [0, 0.1, 0.37, 1], dt=0.25, n_paths=64, rng=6)
    exact = oracles.flow_on(sol.brownian, B, [A], sol.ts, 4096)
    errors = [oracles.error(sol.xs[:, [k]], exact[:, [k]]) for k in (1, 2, 3)]
    assert max(errors) == errors[-1] < 1e-3


def test_a_million_steps_take_the_memory_of_a_thousand():
    def peak(n_steps):
        tracemalloc.start()
        sol = mg.solve(mg.LinearSDE(drift=B, diffusion=A), [0, 1], dt=1 / n_steps, rng=7)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert sol.stats["n_steps"] == n_steps
        return found

    peak(10)
    assert peak(10**6) < peak(10**3) + 1e6
