"""Many copies of a small stiff system make a large sparse one, whose answer is known from the small."""

import numpy as np
import pytest
from oracles import error
from scipy import sparse

import magnusgen as mg

COPIES = 70
A, SWAP = np.array([[0.3, 0.2], [-0.4, 0.5]]), np.array([[0, 0.3], [0.3, 0]])

pytestmark = pytest.mark.filterwarnings("error")


def copies(matrix, count=COPIES):
    return sparse.kron(sparse.eye_array(count), matrix, format="csr")


def relaxation(k):
    return np.array([[-k, k], [0, -1.0]])


def milstein(b, noises, x, t, w):
    """With no areas."""
    correction = sum(a @ a for a in noises) / 2
    for h, dw in zip(np.diff(t), np.diff(w, axis=1).swapaxes(0, 1)):
        y = np.tensordot(dw, noises, 1)
        x = np.einsum("pij,pj->pi", np.eye(2) + (b - correction) * h + y + y @ y / 2, np.broadcast_to(x, (len(w), 2)))
    return x


def test_a_slow_rate_survives_beside_one_that_is_1e16_times_faster():
    final = mg.solve(mg.LinearSDE(drift=copies(np.diag([-1, -1e16]), 500)), [0, 1], x0=np.ones(1000)).xs[0, 1]
    np.testing.assert_allclose(final, np.tile([np.exp(-1), 0], 500), rtol=1e-12)


def test_every_member_of_a_decay_chain_is_right_or_the_chain_is_refused():
    slow, fast = np.log(2), 4e14
    chain = np.array([[-slow, 0, 0], [slow, -fast, 0], [0, fast, 0]])
    final = mg.solve(mg.LinearSDE(drift=copies(chain, 20)), [0, 1], x0=np.tile([1.0, 0, 0], 20)).xs[0, 1]
    np.testing.assert_allclose(final, np.tile([0.5, 0.5 * slow / fast, 0.5], 20), rtol=1e-9)
    with pytest.raises(ValueError, match="rates lie far apart"):
        mg.solve(mg.LinearSDE(drift=copies(chain, 400)), [0, 1], x0=np.ones(1200))


@pytest.mark.parametrize(
    ("drift", "noises"),
    [(relaxation(1e3), [A]), (relaxation(1e3) * (1 + 0.5j), [1j * A]), (relaxation(1e3), [A, SWAP])],
    ids=["real", "complex", "two noises"],
)
def test_a_fast_relaxation_is_within_tol_in_far_fewer_steps_than_its_rate(drift, noises):
    sde = mg.LinearSDE(drift=copies(drift), diffusion=list(map(copies, noises)))
    sol = mg.solve(sde, [0, 1], x0=np.ones(2 * COPIES), n_paths=64, tol=2e-2, rng=1)
    fine = sol.brownian.refine(64)
    exact = milstein(drift, noises, np.ones(2), fine.t, fine.values())
    assert sol.stats["n_steps"] < 200
    assert error(sol.xs[:, 1:, :2], exact[:, None]) < 2.2e-2  # 64 paths scatter by a tenth


@pytest.mark.parametrize("count", [COPIES, 300])
def test_additive_noise_gives_a_fast_mode_its_variance_at_any_step(count):
    sde = mg.LinearSDE(drift=copies(relaxation(1e6), count), diffusion_offset=np.tile([1e3, 0.5], count))
    final = mg.solve(sde, [0, 20], x0=np.full(2 * count, 300.0), n_paths=2000, dt=10, rng=2).xs[:, 1]
    np.testing.assert_allclose([(final[:, 0] - final[:, 1]).var(), final[:, 1].var()], [0.5, 0.125], rtol=0.1)
