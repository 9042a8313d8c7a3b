import re
import tracemalloc

import numpy as np
import oracles
import pytest
import scipy.linalg
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
DIFFUSION = np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]]]) * 0.9
TWO_NOISES = mg.LinearSDE(drift=B, diffusion=DIFFUSION)


def tensor_square(xs):
    return np.einsum("nij,nkl->nikjl", xs[:, -1], xs[:, -1]).reshape(-1, 4, 4)


def test_the_mean_and_standard_error_are_those_of_the_exact_moments():
    n = 400_000
    found = mg.estimate(PAPER, [0, 1], n_paths=n, dt=0.25, rng=1)
    mean = np.array([[0.9238104, 0.07104614], [-0.95737601, 2.07486452]])
    squares = np.array([[1.44881541, 1.65467549], [2.21829667, 8.64533802]])
    assert (found.mean[0] == np.eye(2)).all()
    assert not found.stderr[0].any()
    assert (abs(found.mean[1] - mean) < 4 * found.stderr[1]).all()
    np.testing.assert_allclose(found.stderr[1], np.sqrt((squares - mean**2) / n), rtol=0.05)


@pytest.mark.parametrize("n_paths", [2, 33, 100_001])
@pytest.mark.parametrize(
    "f",
    [lambda xs: xs[:, 1, 0, 0], lambda xs: xs[:, 1, 0] > 0.5, lambda xs: np.exp(1j * xs[:, 1]), lambda xs: xs.mT],
    ids=["scalar", "boolean", "complex", "view"],
)
def test_the_statistics_are_numpys_for_the_values_that_f_returned(f, n_paths):
    seen = []
    found = mg.estimate(PAPER, [0, 1], lambda xs: seen.append(f(xs).copy()) or f(xs), n_paths=n_paths, dt=1, rng=2)
    values = np.concatenate(seen)
    assert len(values) == found.n_paths == n_paths
    assert np.shape(found.mean) == np.shape(found.stderr) == values.shape[1:]
    np.testing.assert_allclose(found.mean, values.mean(axis=0), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.stderr, values.std(axis=0, ddof=1) / np.sqrt(n_paths), rtol=1e-9, atol=1e-15)


def test_a_large_mean_does_not_swamp_the_standard_error():
    plain, shifted = (
        mg.estimate(PAPER, [0, 1], lambda xs, c=c: c + xs[:, 1], n_paths=300_000, dt=1, rng=3) for c in (0, 1e9)
    )
    np.testing.assert_allclose(shifted.mean - 1e9, plain.mean, atol=1e-5)
    np.testing.assert_allclose(shifted.stderr, plain.stderr, rtol=1e-6)


def test_single_precision_paths_are_summed_in_double():
    found = mg.estimate(PAPER, [0, 1], x0=0.1 * np.eye(2), n_paths=10**5, dt=1, dtype=np.float32, rng=4)
    assert found.mean[0, 0, 0] == pytest.approx(float(np.float32(0.1)), rel=1e-12)


def bias(sde, diffusion, **keywords):
    """Of E[X⊗X] at time 1, and the norm of its standard error."""
    found = mg.estimate(sde, [0, 1], tensor_square, rng=5, **keywords)
    return np.linalg.norm(found.mean - oracles.second_moment(sde.drift, diffusion, 1)), np.linalg.norm(found.stderr)


def test_noises_that_do_not_commute_have_weak_order_two():
    """Rotations are bounded, so that a million paths resolve the bias."""
    diffusion, x0 = 1.3 * np.array([oracles.LX, oracles.LY]), np.array([0.0, 0, 1])
    drift = 2 * oracles.LZ + oracles.LX + sum(diffusion @ diffusion) / 2
    sde, steps = mg.LinearSDE(drift=drift, diffusion=diffusion), [1, 1 / 2, 1 / 4]
    exact = np.concatenate([(scipy.linalg.expm(drift) @ x0), oracles.second_moment(drift, diffusion, 1)[::4, -1]])

    def f(xs):
        return np.hstack([xs[:, 1], xs[:, 1] ** 2])

    found = [mg.estimate(sde, [0, 1], f, x0=x0, n_paths=1_000_000, dt=dt, rng=6) for dt in steps]
    biases = [np.linalg.norm(each.mean - exact) for each in found]
    assert oracles.rate(steps, biases) > 1.9
    assert biases[-1] < 4 * np.linalg.norm(found[-1].stderr)


def test_one_step_gives_an_iterated_integral_its_whole_variance():
    sde = mg.LinearSDE(diffusion=[oracles.unit(3, 1, 2), oracles.unit(3, 2, 3)])
    found = mg.estimate(sde, [0, 1], lambda xs: xs[:, 1, 0] ** 2, x0=[0, 0, 1], n_paths=1_000_000, dt=1, rng=8)
    assert found.mean == pytest.approx(1 / 2, abs=0.006)


@pytest.mark.parametrize("tol", [3e-2, 5e-3])
@pytest.mark.parametrize("sde, diffusion", [(PAPER, [A]), (TWO_NOISES, DIFFUSION)], ids=["one", "two"])
def test_tol_bounds_the_bias(sde, diffusion, tol):
    gap, noise = bias(sde, diffusion, n_paths=1_000_000, tol=tol)
    size = oracles.second_moment(B, diffusion, 1)[::3, ::3].sum()  # E‖X‖²
    assert gap < tol * size + 2 * noise


def test_a_mean_needs_far_fewer_steps_than_a_path():
    mean, path = (run(TWO_NOISES, [0, 1], n_paths=1, tol=2e-3) for run in (mg.estimate, mg.solve))
    assert mean.stats["n_steps"] < path.stats["n_steps"] / 5


def test_memory_does_not_grow_with_the_paths():
    def peak(n_paths):
        tracemalloc.start()
        mg.estimate(PAPER, [0, 1], n_paths=n_paths, dt=1, rng=7)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)
    assert peak(10**7) < peak(10**6) + 3e6


def test_an_error_in_f_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        mg.estimate(PAPER, [0, 1], lambda xs: 1 / 0, n_paths=10**6, dt=1)


def test_the_repr_shows_a_small_standard_error():
    found = mg.estimate(PAPER, [0, 1], lambda xs: xs[:, 1, 0, 0], n_paths=200_000, dt=1, rng=9)
    shown = re.search(r"± \[?([\d.e-]+)", repr(found))[1]
    assert float(shown) == pytest.approx(found.stderr, rel=0.05)
