import dataclasses
import tracemalloc

import numpy as np
import oracles
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import LX, LY, LZ, error, flow, flow_on
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
STEPS = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16])


def errors_by_step(sde, brownian, reference, steps=STEPS, **keywords):
    return [error(mg.solve(sde, [0, 1], brownian=brownian, dt=dt, **keywords).xs, reference) for dt in steps]


@pytest.fixture(scope="module")
def noise():
    return mg.Brownian(np.linspace(0, 1, 65), n_paths=96, rng=1)


@pytest.fixture(scope="module")
def exact(noise):
    return {name: flow_on(noise, B, [A], n_steps=8192, calculus=name) for name in ("ito", "stratonovich")}


@pytest.mark.parametrize("order", [3, 4, 5])
def test_one_noise_has_strong_order_one_and_a_half_from_order_three(noise, exact, order):
    errors = errors_by_step(PAPER, noise, exact["ito"], order=order)
    assert oracles.rate(STEPS, errors) > 1.35
    assert errors[-1] < 3e-4


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("order", range(1, 7))
def test_every_order_converges_in_either_calculus(noise, exact, order, calculus):
    sde, steps = mg.LinearSDE(drift=B, diffusion=A, calculus=calculus), STEPS[::2] / 2
    errors = errors_by_step(sde, noise, exact[calculus], steps, order=order)
    assert oracles.rate(steps, errors) > 0.8
    assert errors[-1] < (1e-2 if order < 3 else 3e-4)


def test_commuting_noises_keep_strong_order_one_and_a_half():
    diffusion, noise = [A, A @ A - np.eye(2) / 2], mg.Brownian(np.linspace(0, 1, 17), n_paths=64, n_noises=2, rng=2)
    reference = flow_on(noise, B, diffusion, n_steps=8192)
    errors = errors_by_step(mg.LinearSDE(drift=B, diffusion=diffusion), noise, reference, order=3)
    assert oracles.rate(STEPS, errors) > 1.35
    assert errors[-1] < 1e-3


@pytest.mark.parametrize("order", [1, 2, 3])
def test_noises_that_do_not_commute_converge_at_rate_one_half(order):
    diffusion, noise = [A, B.T], mg.Brownian(np.linspace(0, 1, 65), n_paths=128, n_noises=2, rng=3)
    sde, steps = mg.LinearSDE(drift=B, diffusion=diffusion), 1 / np.array([1, 4, 16])
    errors = errors_by_step(sde, noise, flow_on(noise, B, diffusion), steps, order=order)
    assert oracles.rate(steps, errors) > 0.4
    assert errors[-1] < (0.1 if order == 1 else 0.02)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("order", range(1, 7))
def test_every_order_stays_in_the_rotation_group(order, calculus):
    drift = LZ + LX @ LX / 2 * (calculus == "ito")
    sde = mg.LinearSDE(drift=drift, diffusion=LX, calculus=calculus)
    xs = mg.solve(sde, [0, 5], n_paths=20, order=order, dt=0.7, rng=4).xs
    assert abs(xs @ xs.mT - np.eye(3)).max() < 1e-13


@given(st.integers(0, 999), st.integers(1, 5), st.floats(0.05, 1))
def test_the_determinant_follows_liouvilles_formula(seed, order, dt):
    b, a = oracles.random_matrices(2, 2, seed)
    sol = mg.solve(mg.LinearSDE(drift=b, diffusion=a), [0, 1], n_paths=3, order=order, dt=dt, rng=seed)
    expected = np.exp(np.trace(b - a @ a / 2) + np.trace(a) * sol.brownian.values()[:, -1, 0])
    np.testing.assert_allclose(np.linalg.det(sol.xs[:, 1]), expected, rtol=1e-10)


def test_an_equation_where_all_commutes_takes_one_exact_step():
    b, a1, a2 = A @ A - np.eye(2), A, 0.3 * A + np.eye(2)
    sol = mg.solve(mg.LinearSDE(drift=b, diffusion=[a1, a2]), [0, 3], n_paths=20, tol=1e-10, rng=5)
    w1, w2 = sol.brownian.values()[:, -1].T[..., None, None]
    assert sol.stats["n_steps"] == 1
    expected = scipy.linalg.expm(3 * (b - a1 @ a1 / 2 - a2 @ a2 / 2) + a1 * w1 + a2 * w2)
    assert error(sol.xs[:, 1:], expected[:, None]) < 1e-12


def test_dt_alone_picks_an_accurate_order_and_the_fewest_steps():
    stats = mg.solve(PAPER, [0, 1], dt=0.1).stats
    assert (stats["n_steps"], stats["backend"]) == (10, "cpu")
    assert stats["order"] >= 4


@given(st.lists(st.integers(-300, 300), min_size=2, max_size=6, unique=True), st.floats(0.02, 3))
def test_steps_land_on_every_saved_time_and_none_is_longer_than_dt(hundredths, dt):
    ts = np.sort(hundredths) / 100
    grid = mg.solve(PAPER, ts, dt=dt).brownian.t
    assert set(ts) <= set(grid)
    assert (grid[0], grid[-1]) == (ts[0], ts[-1])
    assert np.diff(grid).max() <= dt * (1 + 1e-9)


@pytest.mark.parametrize("x0", [[1.0, -2.0], [[1.0], [3.0]], [[1.0, 2.0], [0.0, 3.0]], np.arange(60.0).reshape(2, 30)])
def test_any_start_is_the_flow_applied_to_it(noise, x0):
    xs = mg.solve(PAPER, [0, 0.5, 1], x0=x0, brownian=noise, dt=1 / 8).xs
    assert xs.shape == (96, 3, *np.shape(x0))
    assert (xs[:, 0] == x0).all()
    np.testing.assert_allclose(xs, mg.solve(PAPER, [0, 0.5, 1], brownian=noise, dt=1 / 8).xs @ x0, atol=1e-11)


def test_there_is_one_path_from_the_identity_by_default():
    xs = mg.solve(PAPER, [2, 3]).xs
    assert xs.shape == (1, 2, 2, 2)
    assert (xs[0, 0] == np.eye(2)).all()


def test_complex_coefficients_converge_to_the_complex_flow(noise):
    b, a = 1.5 * oracles.random_matrices(2, 2, 6, complex)
    errors = errors_by_step(
        mg.LinearSDE(drift=b, diffusion=a), noise, flow_on(noise, b, [a], n_steps=4096), 2 * STEPS[:3]
    )
    assert oracles.rate(STEPS[:3], errors) > 1.35
    assert errors[-1] < 3e-3


def test_a_complex_start_makes_a_real_equation_complex(noise):
    x0 = A + 1j * B
    xs = mg.solve(PAPER, [0, 1], x0=x0, brownian=noise).xs
    np.testing.assert_allclose(xs, mg.solve(PAPER, [0, 1], brownian=noise).xs @ x0, atol=1e-12)


def test_float32_follows_the_same_paths(noise):
    single, double = (mg.solve(PAPER, [0, 1], brownian=noise, dt=1 / 8, dtype=dtype).xs for dtype in ("f4", "f8"))
    assert single.dtype == np.float32
    assert error(single, double) < 2e-6


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_offsets_solve_the_affine_equation(noise, calculus):
    b, a, x0 = [1.0, -2.0], [0.5, 0.3], [0.2, 0.1]
    sde = mg.LinearSDE(drift=B, diffusion=A, drift_offset=b, diffusion_offset=a, calculus=calculus)
    whole = flow_on(noise, oracles.bordered(B, b), [oracles.bordered(A, a)], calculus=calculus)
    xs = mg.solve(sde, [0, 1], x0=x0, brownian=noise).xs
    assert oracles.error_of_means(xs, (whole @ [*x0, 1])[..., :2]) < 5e-4


def test_a_diffusion_offset_alone_adds_noise():
    offsets = np.array([[1.0, 2.0], [0.0, -3.0]])
    sol = mg.solve(mg.LinearSDE(diffusion_offset=offsets), [0, 1, 2], x0=[5, 6], n_paths=4, rng=7)
    np.testing.assert_allclose(sol.xs, [5, 6] + sol.brownian.values() @ offsets, atol=1e-13)


@pytest.mark.parametrize("rho", [0.6, -1.0])
def test_correlated_noises_are_the_cholesky_factor_times_the_brownian(rho):
    sde = mg.LinearSDE(drift=B, diffusion=[A, B.T], correlation=[[1, rho], [rho, 1]])
    t, z = oracles.brownian_values(16, 512, 2)
    rest = np.sqrt(1 - rho**2)
    xs = mg.solve(sde, [0, 1], brownian=mg.Brownian.from_values(t, z), order=1).xs
    assert error(xs, flow(B, [A + rho * B.T, rest * B.T], t, z)) < 1e-10


@pytest.mark.parametrize("columns", [None, 1])
@pytest.mark.parametrize("kind", [float, complex])
def test_large_dense_matrices_converge_to_the_flow(kind, columns):
    b, a = oracles.random_matrices(2, 26, 8, kind)
    x0, noise = np.eye(26)[:, :columns], mg.Brownian(np.linspace(0, 1, 5), n_paths=2, rng=8)
    reference = flow_on(noise, b, [a], n_steps=512) @ x0
    errors = errors_by_step(mg.LinearSDE(drift=b, diffusion=a), noise, reference, [1, 1 / 4], x0=x0)
    assert errors[1] < min(errors[0] / 2, 1e-3)


@pytest.mark.parametrize("dtype, rounding", [("f8", 1e-13), ("f4", 1e-5)])
def test_a_block_diagonal_equation_past_the_fused_limit_equals_its_blocks(dtype, rounding):
    small = mg.solve(mg.LinearSDE(drift=B, diffusion=[A, B.T]), [0, 0.3, 1], n_paths=5, order=3, dt=0.2, rng=9)
    b, a1, a2 = (np.kron(np.eye(13), m) for m in (B, A, B.T))
    xs = mg.solve(mg.LinearSDE(drift=b, diffusion=[a1, a2]), small.ts, brownian=small.brownian, order=3, dtype=dtype).xs
    assert xs.dtype == dtype
    assert error(xs, np.kron(np.eye(13), small.xs)) < rounding


@pytest.mark.parametrize("accuracy", [{}, {"tol": 0.1}, {"tol": 1e-5}, {"dt": 0.07}, {"dt": 0.3, "order": 2}])
@pytest.mark.parametrize("sde", [PAPER, mg.LinearSDE(drift=LZ, diffusion=[LX / 30, LY / 30])], ids=["one", "two"])
def test_the_brownian_of_a_solution_replays_it(sde, accuracy):
    sol = mg.solve(sde, [0, 0.37, 1], n_paths=9, rng=10, **accuracy)
    again = mg.solve(sde, sol.ts, brownian=sol.brownian, order=sol.stats["order"])
    np.testing.assert_array_equal(again.xs, sol.xs)


@pytest.mark.parametrize("accuracy", [{}, {"tol": 1e-2}, {"dt": 0.1}])
@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_solve_on_given_noise_replays_too(noise, is_drawn, accuracy):
    noise = noise if is_drawn else mg.Brownian.from_values(noise.t, noise.values())
    sol = mg.solve(PAPER, [0.25, 1], brownian=noise, **accuracy)
    again = mg.solve(PAPER, sol.ts, brownian=sol.brownian, order=sol.stats["order"])
    np.testing.assert_allclose(again.xs, sol.xs, atol=1e-13)


def test_a_seed_fixes_the_paths_and_a_generator_moves_on():
    def paths(rng):
        return mg.solve(PAPER, [0, 1], n_paths=2, dt=0.5, rng=rng).xs[:, 1]

    generator = np.random.default_rng(1)
    assert (paths(1) == paths(np.int64(1))).all()
    assert (paths(generator) == paths(np.random.default_rng(1))).all()
    for first, second in [(1, 2), (1, 1 + 2**64), (None, None), (generator, generator)]:
        assert (paths(first) != paths(second)).all()


@given(st.integers(1, 700), st.sampled_from([{"dt": 0.3}, {"tol": 1e-3}]))
def test_a_path_does_not_depend_on_how_many_there_are(n_paths, accuracy):
    few, many = (mg.solve(PAPER, [0, 1], n_paths=n, rng=11, **accuracy).xs for n in (n_paths, 701))
    np.testing.assert_allclose(few, many[:n_paths], atol=1e-13)


@pytest.mark.compiled
def test_memory_is_the_output_plus_a_constant():
    mg.solve(PAPER, [0, 1], dt=0.25)
    tracemalloc.start()
    xs = mg.solve(PAPER, [0, 1], n_paths=500_000, dt=0.25).xs
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < xs.nbytes + 4e6


def test_a_solution_is_frozen():
    sol = mg.solve(PAPER, [0, 1], dt=1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        sol.xs = None
    with pytest.raises(TypeError):
        sol.stats["order"] = 1


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("copies", [1, 13], ids=["fused", "rows"])
@pytest.mark.parametrize("run, spacing", [(mg.solve, "dt"), (mg.expand, "mesh")], ids=["solve", "expand"])
def test_the_unit_of_time_does_not_matter(run, spacing, copies, dtype):
    def paths(unit):
        b, a = np.kron(np.eye(copies), [B / unit, A / np.sqrt(unit)])
        return run(
            mg.LinearSDE(drift=b, diffusion=a), [0, unit], order=4, rng=12, dtype=dtype, **{spacing: unit / 8}
        ).xs

    assert error(paths(1e-15), paths(1)) < 1e-5
    assert error(paths(1e15), paths(1)) < 1e-5
