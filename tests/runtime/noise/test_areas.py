import tracemalloc
from itertools import combinations
from pathlib import Path

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import LX, LY, LZ, ROTATION_DRIFT
from scipy import stats

import magnusgen as mg
from magnusgen.runtime.noise import areas

ROTATION = mg.LinearSDE(drift=ROTATION_DRIFT, diffusion=[LX, LY])
HEISENBERG = np.array([oracles.unit(3, 2, 1), oracles.unit(3, 3, 2)])  # X₃₁ = ∫W₁ dW₂


def iterated(n_noises, i, j):
    """The equation whose entry (3, 1) is ∫W_i dW_j. A tiny multiple of the identity keeps the other noises."""
    diffusion = np.array([1e-30 * np.eye(3)] * n_noises)
    diffusion[[i, j]] = HEISENBERG
    return mg.LinearSDE(diffusion=diffusion)


def polygon_integral(w, i, j):
    return ((w[:, 1:, i] + w[:, :-1, i]) / 2 * np.diff(w[..., j])).sum(axis=1)


def assert_standard(z):
    """Independent standard Gaussians, also in their squares, where a wrong conditional variance would show."""
    z = z.reshape(len(z), -1)
    for moments in (z, (z * z - 1) / np.sqrt(2)):
        gap = moments.T @ moments / len(z) - np.eye(z.shape[1])
        assert abs(gap / (1 + 2 * np.eye(len(gap)))).max() < 6 / np.sqrt(len(z))
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-3 / z.shape[1]


def used(whole, modes):
    """The modes and the Z of (paths, noises, 1, width), without the slots that no pair has."""
    q = whole.shape[1]
    places = [areas.place(i, j, q) for i, j in combinations(range(q), 2)]
    return np.column_stack(
        [whole[..., :modes].reshape(len(whole), -1), *(whole[:, n, 0, modes + s] for n, s in places)]
    )


@pytest.mark.parametrize("n_noises", range(2, 9))
def test_each_pair_has_a_slot_of_its_own(n_noises):
    places = {areas.place(i, j, n_noises) for i, j in combinations(range(n_noises), 2)}
    assert len(places) == n_noises * (n_noises - 1) // 2
    assert max(slot for _, slot in places) == areas.n_slots(n_noises) - 1


@pytest.mark.parametrize("n_noises, k, modes, inner", [(2, 3, 1, 2), (2, 4, 2, 2), (3, 5, 1, 1), (4, 1, 2, 5)])
def test_joining_and_tying_give_independent_standard_gaussians(n_noises, k, modes, inner):
    rng, parts, n_slots = np.random.default_rng(1), areas.Parts(k, modes, inner), areas.n_slots(n_noises)
    fine = rng.standard_normal((30_000, n_noises, k, inner + n_slots))
    assert_standard(used(parts.join(fine), modes))
    parts.tie(fine, rng.standard_normal((30_000, n_noises, 1, modes + n_slots)))
    assert_standard(fine)


@given(st.integers(2, 6), st.integers(2, 40), st.integers(1, 7), st.integers(0, 3))
def test_tied_parts_join_to_the_whole(n_noises, k, modes, more):
    rng, parts, n_slots = np.random.default_rng(2), areas.Parts(k, modes, modes + more), areas.n_slots(n_noises)
    fine = rng.standard_normal((3, n_noises, k, modes + more + n_slots))
    whole = rng.standard_normal((3, n_noises, 1, modes + n_slots))
    parts.tie(fine, whole)
    np.testing.assert_allclose(used(parts.join(fine), modes), used(whole, modes), atol=1e-11)


def solved(n_noises=2, **keywords):
    return mg.solve(iterated(n_noises, 0, n_noises - 1), [0, 1], x0=[1, 0, 0], **keywords)


@pytest.mark.parametrize(
    "make",
    [
        lambda: solved(n_paths=10_000, tol=0.2, rng=1).brownian.refine(6),
        lambda: solved(3, n_paths=10_000, dt=1, rng=2).brownian.refine(2).refine(3),
        lambda: solved(
            brownian=mg.Brownian(np.arange(6) / 5, n_paths=10_000, n_noises=2, rng=3), dt=0.6
        ).brownian.refine(3),
    ],
    ids=["solved", "chained", "joined"],
)
def test_a_refinement_with_areas_is_a_true_brownian_motion(make):
    fine = make()
    assert fine.noise.has_areas
    assert_standard(np.diff(fine.values(), axis=1) / np.sqrt(np.diff(fine.t))[:, None])


def test_the_area_of_a_refinement_has_levys_law():
    w = solved(n_paths=4000, dt=1, rng=4).brownian.refine(96).values()
    area = polygon_integral(w, 0, 1) - w[:, -1].prod(axis=1) / 2
    assert stats.kstest(area, stats.hypsecant(scale=1 / np.pi).cdf).pvalue > 0.01


@pytest.mark.parametrize("n_noises, i, j, k", [(2, 0, 1, 4096), (3, 0, 2, 2 * 1031), (4, 1, 3, 2048), (5, 1, 2, 2048)])
def test_a_refinement_keeps_the_area_that_the_solver_used(n_noises, i, j, k):
    sol = mg.solve(iterated(n_noises, i, j), [0, 1], x0=[1, 0, 0], n_paths=128, dt=1, rng=5)
    gaps = sol.xs[:, 1, 2] - polygon_integral(sol.brownian.refine(k).values(), i, j)
    foreseen = areas.unmet_variance(10, n_noises) + 1 / (4 * k)  # ten modes alone miss 0.013
    assert 0.6 * foreseen < (gaps**2).mean() < 1.5 * foreseen


def test_a_refinement_does_not_depend_on_which_part_is_asked_for():
    source = mg.Brownian([0, 1, 2], n_paths=40, n_noises=3, rng=6).refine(210).noise.source
    whole = source.gaussians(range(40), range(420), 11)
    np.testing.assert_allclose(
        source.gaussians(range(7, 9), range(200, 233), 2), whole[7:9, :, 200:233, :2], atol=1e-12
    )


@pytest.mark.parametrize("tol", [3e-2, 1e-2])
def test_tol_is_met_on_the_polygon_of_the_refined_noise(tol):
    sol = mg.solve(ROTATION, [0, 1], n_paths=32, tol=tol, rng=7)
    exact = oracles.flow_on(sol.brownian, ROTATION_DRIFT, [LX, LY], sol.ts, 2**14)
    assert 0.4 * tol < oracles.error(sol.xs, exact) < 1.1 * tol


@pytest.mark.parametrize("n_noises", [3, 5])
def test_tol_is_met_with_more_noises(n_noises):
    drift, *diffusion = oracles.random_matrices(1 + n_noises, 3, n_noises) / np.sqrt(n_noises)
    sde = mg.LinearSDE(drift=drift, diffusion=diffusion)
    sol = mg.solve(sde, [0, 1], n_paths=128, tol=2e-3, rng=8)
    assert sol.brownian.noise.has_areas
    assert 1e-3 < oracles.error(sol.xs, mg.solve(sde, [0, 1], brownian=sol.brownian.refine(24)).xs) < 2e-3


def test_the_gaussians_grow_no_faster_than_the_power_one_and_a_half():
    tols = [1e-2, 1e-3, 1e-4]
    found = [mg.solve(ROTATION, [0, 1], tol=tol).stats for tol in tols]
    work = [2 * each["n_steps"] * each["gaussians"] for each in found]
    assert oracles.rate(tols, work) > -1.5
    assert work[1] < 10_000


@pytest.mark.parametrize("keywords", [{"dt": 0.25}, {"dt": 0.3}, {"tol": 1e-2}], ids=str)
def test_longer_steps_on_a_given_noise_keep_its_areas(keywords):
    noise = mg.Brownian(np.linspace(0, 1, 65), n_paths=256, n_noises=2, rng=9)
    fine, coarse = solved(brownian=noise), solved(brownian=noise, **keywords)
    bound = 1.3 * areas.unmet_variance(10, 2) * np.diff(coarse.brownian.t).max()
    assert coarse.stats["n_steps"] < 64
    assert 0 < ((fine.xs - coarse.xs)[:, 1, 2] ** 2).mean() < bound
    np.testing.assert_allclose(solved(brownian=coarse.brownian).xs, coarse.xs, atol=1e-12)


def test_on_an_uneven_grid_dt_keeps_its_steps_and_tol_its_error():
    noise = mg.Brownian(np.linspace(0, 1, 9) ** 1.1, n_paths=64, n_noises=2, rng=10).refine(16)
    fine = mg.solve(ROTATION, [0, 1], brownian=noise)
    assert mg.solve(ROTATION, [0, 1], brownian=noise, dt=1).stats["n_steps"] == 1
    assert oracles.error(mg.solve(ROTATION, [0, 1], brownian=noise, tol=1e-2).xs, fine.xs) < 1e-2


def test_tol_is_met_on_values_that_hold_no_areas():
    t, w = oracles.brownian_values(16, 4096, 2)
    sol = mg.solve(ROTATION, [0, 1], brownian=mg.Brownian.from_values(t, w), tol=3e-2)
    assert oracles.error(sol.xs, oracles.flow(ROTATION_DRIFT, [LX, LY], t, w, sol.ts)) < 3e-2


def test_other_equations_orders_and_expand_see_the_same_paths():
    noise = mg.solve(ROTATION, [0, 0.1], n_paths=16, tol=1e-2, rng=11).brownian.refine(64)
    t, w = noise.t, noise.values()
    commuting = [0.5 * LZ, np.eye(3)]
    for diffusion, order, bound in [(commuting, None, 1e-3), ([LX, LY], 1, 1e-12), ([LY, LZ], 4, 1e-2)]:
        sol = mg.solve(mg.LinearSDE(drift=LX, diffusion=diffusion), [0, 0.1], brownian=noise, order=order)
        assert oracles.error(sol.xs, oracles.flow(LX, diffusion, t, w, sol.ts)) < bound
    series = mg.expand(ROTATION, [0, 0.1], brownian=noise, order=5)
    assert oracles.error(series.xs, oracles.flow(ROTATION_DRIFT, [LX, LY], t, w, series.ts)) < 1e-3


def test_saved_noise_keeps_its_areas(tmp_path):
    noise = mg.Brownian([0, 1], n_paths=3, n_noises=2, rng=12).refine(96)
    sol = mg.solve(ROTATION, [0, 1], brownian=noise, dt=0.25)
    sol.save(tmp_path / "sol.npz")
    again = mg.load(tmp_path / "sol.npz").brownian
    np.testing.assert_array_equal(again.refine(5).values(), sol.brownian.refine(5).values())
    np.testing.assert_array_equal(mg.solve(ROTATION, [0, 1], brownian=again).xs, sol.xs)


def test_two_noises_in_a_file_of_version_one_refine_and_replay_as_they_did():
    old = mg.load(Path(__file__).with_name("two_noises_v1.npz"))
    fine = old.brownian.refine(3)
    w = [[-0.7081270175943, 0.1160949608008], [0.0271969307681, -0.1476326999348]]
    np.testing.assert_allclose(mg.solve(old.sde, old.ts, brownian=old.brownian).xs, old.xs, atol=1e-11)
    np.testing.assert_allclose(fine.values()[:, 1], w, atol=1e-11)
    row = mg.solve(old.sde, old.ts, brownian=fine).xs[0, 1, 0]
    np.testing.assert_allclose(row, [0.7331416005758, -1.5772880458485, 0.1676982414106], atol=1e-11)


def test_a_fine_refinement_with_areas_takes_constant_memory():
    def peak(k):
        source = mg.Brownian([0, 1], n_paths=4, n_noises=2, rng=13).refine(k).noise.source
        tracemalloc.start()
        source.gaussians(range(4), range(k - 100, k), 1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2**10)
    assert peak(10**9) < peak(2**10) + 3e6


def test_a_huge_prime_refinement_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="power of two"):
        mg.Brownian([0, 1], n_paths=1, n_noises=2).refine(999_999_937)
