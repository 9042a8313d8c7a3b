import pickle
import tracemalloc

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from scipy import stats

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
UNEVEN = np.array([0.5, 0.6, 1.5, 1.55, 3])


def coarse_values():
    return mg.Brownian.from_values(*oracles.brownian_values(20_000, 4))


def assert_brownian(brownian):
    """The increments, over their standard deviations, are independent standard Gaussians."""
    z = np.diff(brownian.values(), axis=1) / np.sqrt(np.diff(brownian.t))[:, None]
    z = z.reshape(len(z), -1)
    assert abs(z.T @ z / len(z) - np.eye(z.shape[1])).max() < 6 / np.sqrt(len(z))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3


def test_drawn_noise_is_brownian_from_zero():
    noise = mg.Brownian(UNEVEN, n_paths=20_000, n_noises=3, rng=1)
    assert noise.values().shape == (20_000, 5, 3)
    assert (noise.t == UNEVEN).all()
    assert not noise.values()[:, 0].any()
    assert_brownian(noise)


def test_neighbouring_paths_and_seeds_are_independent():
    first, second = (mg.Brownian([0, 1], n_paths=100_000, rng=seed).values()[:, 1, 0] for seed in (0, 1))
    assert abs(np.corrcoef([first, second, np.roll(first, 1), np.roll(second, 1)]) - np.eye(4)).max() < 0.013


def test_drawn_noise_holds_no_array():
    assert len(pickle.dumps(mg.Brownian([0, 1], n_paths=10**12, rng=1).refine(10**6))) < 2000


def test_a_path_does_not_depend_on_how_many_there_are():
    few, many = (mg.Brownian(UNEVEN, n_paths=n, rng=2).refine(3).values() for n in (5, 77))
    np.testing.assert_allclose(few, many[:5], atol=1e-14)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 3), st.booleans())
def test_a_chain_of_refinements_passes_through_its_parents(factors, n_noises, is_drawn):
    noise = mg.Brownian(UNEVEN, n_paths=3, n_noises=n_noises, rng=3)
    noise = noise if is_drawn else mg.Brownian.from_values(UNEVEN, noise.values() + 7)
    for k in factors:
        parent, noise = noise, noise.refine(k)
        np.testing.assert_allclose(noise.t[::k], parent.t, atol=1e-14)
        np.testing.assert_allclose(np.diff(noise.t), np.repeat(np.diff(parent.t) / k, k), atol=1e-14)
        np.testing.assert_allclose(noise.values()[:, ::k], parent.values(), atol=1e-12)


def test_a_very_fine_refinement_keeps_its_ends_and_has_the_right_quadratic_variation():
    noise = mg.Brownian([0, 1, 3], n_paths=2, rng=4)
    w = noise.refine(50_000).values()
    np.testing.assert_allclose(w[:, ::50_000], noise.values(), atol=1e-10)
    np.testing.assert_allclose((np.diff(w, axis=1) ** 2).sum(axis=1), 3, rtol=0.02)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mg.Brownian(UNEVEN, n_paths=20_000, n_noises=2, rng=5).refine(3),
        lambda: mg.Brownian([0, 1], n_paths=20_000, rng=6).refine(2).refine(2).refine(4),
        lambda: coarse_values().refine(7),
        lambda: mg.solve(PAPER, [0, 1], n_paths=20_000, tol=1e-2, rng=7).brownian.refine(16),
        lambda: mg.solve(PAPER, [0.5, 3], brownian=mg.Brownian(UNEVEN, n_paths=20_000, rng=8), dt=2).brownian.refine(8),
        lambda: mg.solve(PAPER, [0, 1], brownian=coarse_values(), dt=1).brownian.refine(8),
    ],
    ids=["drawn", "chained", "given", "solved", "joined", "given and joined"],
)
def test_a_refinement_is_a_true_brownian_motion(make):
    assert_brownian(make())


def test_a_refinement_keeps_the_area_that_the_solver_used():
    sde = mg.LinearSDE(drift=oracles.unit(3, 1, 2), diffusion=oracles.unit(3, 2, 3))  # X₁₃ = ∫W ds
    sol = mg.solve(sde, [0, 1], n_paths=50, dt=0.5, rng=9)
    fine = sol.brownian.refine(2000)
    areas = oracles.running_integral(fine.values()[..., 0], fine.t)[:, -1]
    np.testing.assert_allclose(sol.xs[:, 1, 0, 2], areas, atol=3e-4)  # the trapezoid rule's own error is 7e-5


def test_given_values_come_back_and_are_copied():
    t, w = oracles.brownian_values(3, 4, 2)
    noise, kept = mg.Brownian.from_values(t, w), w.copy()
    w[:] = noise.values()[:] = 0
    assert (noise.values() == kept).all()
    assert (noise.t == t).all()


@pytest.mark.parametrize("dt", [None, 0.07])
def test_a_solve_on_an_uneven_given_grid_follows_its_paths(dt):
    t, w = oracles.brownian_values(16, 2048)
    kept = np.union1d([0, 700, 2048], np.random.default_rng(1).integers(2048, size=900))
    sol = mg.solve(PAPER, t[[0, 700, 2048]], brownian=mg.Brownian.from_values(t[kept], w[:, kept]), dt=dt)
    assert oracles.error(sol.xs, oracles.flow(B, [A], t, w, sol.ts)) < 1e-3
    assert sol.stats["n_steps"] == len(kept) - 1 if dt is None else np.diff(sol.brownian.t).max() <= dt


@pytest.mark.parametrize("dt", [None, 0.1])
def test_ts_may_start_and_end_inside_the_grid(dt):
    noise, ts = mg.Brownian(np.linspace(0, 2, 101), n_paths=16, rng=10), [0.3, 0.7, 1.1]
    sol = mg.solve(PAPER, ts, brownian=noise, dt=dt)
    assert sol.stats["n_steps"] == (8 if dt else 40)
    assert oracles.error(sol.xs, oracles.flow_on(noise, B, [A], ts, 4096)) < 5e-4
    at = oracles.places(noise.t, sol.brownian.t)
    np.testing.assert_allclose(sol.brownian.values(), noise.values()[:, at], atol=1e-12)


def test_solving_on_refined_noise_takes_constant_memory():
    def peak(k):
        tracemalloc.start()
        mg.solve(PAPER, [0, 1], brownian=mg.Brownian([0, 1], n_paths=8, rng=11).refine(100).refine(k))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(1000) < 1.5 * peak(100)  # for ten times the steps


def test_noises_past_the_generators_counter_are_new_ones():
    few, many = (mg.Brownian([0, 1], n_paths=2, n_noises=n, rng=12).values()[:, 1] for n in (20, 2**17 + 5))
    assert (many[:, :20] == few).all()
    assert len(np.unique(many)) == many.size
    assert stats.kstest(many.ravel(), "norm").pvalue > 1e-3
