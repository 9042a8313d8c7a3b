"""`normalize=True`, and the states that leave the range of their dtype without it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import magnusgen as mg
from magnusgen.runtime.engines import rows

PAPER = mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A)
OSCILLATOR = mg.LinearSDE(drift=[[0, 1], [-1, -0.4]], diffusion=[[0, 0], [0.3, 0]])
TS = [0, 0.3, 1]


@pytest.fixture(params=["fused", "rows", "blas", "sparse"])
def embedded(request, monkeypatch):
    """Makes the equation and the start, for that engine, that begin with a 2×2 equation and its start."""
    if request.param == "blas":
        monkeypatch.setattr(rows, "MOST_ROWS", 0)
    copies = np.eye({"fused": 1, "sparse": 100}.get(request.param, 13))
    store = sparse.csr_array if request.param == "sparse" else np.asarray

    def embed(drift, diffusion, x0, **keywords):
        drift, diffusion = (store(np.kron(copies, m)) for m in (drift, diffusion))
        return mg.LinearSDE(drift=drift, diffusion=diffusion, **keywords), np.kron(copies[0], x0)

    return embed


def whole(sol):
    return sol.xs * np.exp(sol.log_norms).reshape(sol.log_norms.shape + (1,) * (sol.xs.ndim - sol.log_norms.ndim))


@pytest.mark.parametrize(("solve", "step"), [(mg.solve, {"dt": 0.02}), (mg.expand, {"order": 3, "mesh": 0.1})])
def test_direction_and_norm_make_the_plain_solution(embedded, solve, step):
    sde, x0 = embedded(oracles.PAPER_B, oracles.PAPER_A, [3.0, -4.0])
    plain, sol = (solve(sde, TS, x0=x0, n_paths=35, rng=1, normalize=flag, **step) for flag in (False, True))
    assert plain.log_norms is None
    np.testing.assert_allclose(np.linalg.norm(sol.xs, axis=-1), 1, rtol=1e-14)
    np.testing.assert_allclose(whole(sol), plain.xs, atol=1e-10)


@given(st.floats(-2, 4), st.floats(-300, 300), st.sampled_from([(1, 0), (0, 1), (1, 1), (1, 1e-100)]))
def test_one_step_may_pass_the_range_by_any_amount(size, scale, start):
    """The start may lie where only the smaller rate acts."""
    check_diagonal(
        lambda b, a, x0, **rest: (mg.LinearSDE(drift=b, diffusion=a, **rest), x0), 10**size, 10**scale, start
    )


@pytest.mark.parametrize("start", [(1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("span", [400, 3000])
def test_it_may_in_every_engine(embedded, span, start):
    check_diagonal(embedded, span, 1, start)


def check_diagonal(embed, span, scale, start):
    rates, noises = np.array([-2.0, 1.0]), np.array([0.5, -1.0])
    sde, x0 = embed(np.diag(rates), np.diag(noises), np.multiply(start, scale), calculus="stratonovich")
    sol = mg.solve(sde, [0, span], x0=x0, n_paths=3, rng=1, dt=span, normalize=True)
    with np.errstate(divide="ignore"):
        logs = np.log(x0[:2]) + rates * span + noises * sol.brownian.values()[:, -1]
    expected = np.logaddexp(*(2 * logs.T)) / 2
    np.testing.assert_allclose(sol.log_norms[:, 1], expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(sol.xs[:, 1, :2], np.exp(logs - expected[:, None]), atol=1e-9)


@pytest.mark.parametrize("size", [2, 26])
@pytest.mark.parametrize(("start", "log"), [(0, -1000), (1, -1e16)])
def test_rates_may_be_far_apart_as_well(size, start, log):
    drift = np.diag([-1000, *[-1e16] * (size - 1)])
    sol = mg.solve(mg.LinearSDE(drift=drift), [0, 1], x0=np.eye(size)[start], dt=1, normalize=True)
    assert sol.log_norms[0, 1] == pytest.approx(log, rel=1e-13)
    np.testing.assert_allclose(sol.xs[0, 1], np.eye(size)[start], atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.thorough
def test_a_damped_oscillator_decays_at_its_exponent_over_many_stretches(dtype):
    sol = mg.solve(OSCILLATOR, [0, 1e4], x0=[1, 0], n_paths=32, rng=1, dt=0.25, normalize=True, dtype=dtype)
    assert (sol.xs.dtype, sol.log_norms.dtype) == (dtype, np.float64)
    assert sol.log_norms[:, 1].mean() / 1e4 == pytest.approx(-0.188306, abs=8e-4)


def test_tol_holds_for_the_whole_state_where_that_would_underflow():
    shifted = mg.LinearSDE(drift=oracles.PAPER_B - 2000 * np.eye(2), diffusion=oracles.PAPER_A)
    sol = mg.solve(shifted, [0, 1], x0=[1, 0], n_paths=64, rng=1, tol=1e-4, normalize=True)
    fine = mg.solve(PAPER, [0, 1], x0=[1, 0], brownian=sol.brownian.refine(32)).xs
    assert oracles.error(sol.xs[:, 1:] * np.exp(sol.log_norms[:, 1:, None] + 2000), fine[:, 1:]) < 1e-4


def test_sweeps_starts_gradients_and_executors_go_with_it(monkeypatch):
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")
    s = sympy.Symbol("s")
    sde = mg.LinearSDE(drift=oracles.PAPER_B, diffusion=s * sympy.Matrix(oracles.PAPER_A))
    x0 = mg.PerPath(np.random.default_rng(1).normal(size=(5, 2)))

    def solve(shift, call=mg.solve, **keywords):
        return call(sde, TS, x0=x0, params={"s": np.array([0.5, 3]) + shift}, dt=0.1, rng=1, **keywords)

    with ThreadPoolExecutor(1) as pool:
        sol = solve(0, normalize=True, gradient="s", executor=pool)
    np.testing.assert_allclose(whole(sol), solve(0).xs, rtol=1e-11)
    low, high = (solve(shift, normalize=True) for shift in (-1e-6, 1e-6))
    np.testing.assert_allclose(sol.gradients["s"], (high.xs - low.xs) / 2e-6, atol=1e-7)
    np.testing.assert_allclose(sol.log_norm_gradients["s"], (high.log_norms - low.log_norms) / 2e-6, atol=1e-7)
    found = solve(0, mg.estimate, normalize=True, gradient="s")
    low, high = (solve(shift, mg.estimate, normalize=True) for shift in (-1e-6, 1e-6))
    np.testing.assert_allclose(found.mean, (high.mean + low.mean) / 2, atol=1e-9)
    np.testing.assert_allclose(found.gradients["s"].mean, (high.mean - low.mean) / 2e-6, atol=1e-7)


def test_estimate_averages_the_directions():
    found = mg.estimate(
        OSCILLATOR, [0, 5000], lambda xs: (xs**2).sum(axis=2), x0=[3, 0], n_paths=40, normalize=True, tol=0.1
    )
    np.testing.assert_allclose(found.mean, 1, rtol=1e-13)


def test_log_norms_are_saved(tmp_path):
    sol = mg.solve(PAPER, TS, x0=[1, 0], n_paths=3, dt=0.5, normalize=True)
    sol.save(tmp_path / "run.npz")
    np.testing.assert_array_equal(whole(mg.load(tmp_path / "run.npz")), whole(sol))


@pytest.mark.parametrize(
    ("sde", "keywords", "cause"),
    [
        (mg.LinearSDE(drift=np.eye(2), drift_offset=[1, 0]), {"x0": [1, 0]}, "offsets"),
        (PAPER, {"x0": [0, 0]}, "not zero"),
        (PAPER, {"x0": mg.PerPath([[1, 0], [0, 0]])}, "not zero"),
        (PAPER, {"normalize": "yes"}, "True or False"),
    ],
)
def test_what_has_no_direction_is_refused(sde, keywords, cause):
    with pytest.raises((ValueError, TypeError), match=f"normalize.*{cause}"):
        mg.solve(sde, TS, **{"normalize": True} | keywords)


def test_paths_that_underflow_become_zero_and_are_counted_in_one_warning(embedded):
    sde, x0 = embedded(-0.06 * np.eye(2), 0.7 * np.eye(2), [1e-300, 1e-300], calculus="stratonovich")
    with pytest.warns(RuntimeWarning, match="normalize=True") as caught:
        sol = mg.solve(sde, np.linspace(0, 300, 301), x0=x0, n_paths=40, rng=1, dt=1)
    logs = np.log(1e-300) - 0.06 * sol.ts + 0.7 * sol.brownian.values()[..., 0]
    lost = np.minimum.accumulate(logs, axis=1) < np.log(np.finfo(float).tiny / 2)
    assert [str(w.message).partition(" float64")[0] for w in caught] == [f"{lost[:, -1].sum()} of 40 paths underflowed"]
    np.testing.assert_allclose(sol.xs[..., 0], np.where(lost, 0, np.exp(logs)), rtol=1e-8)


@pytest.mark.parametrize("call", [mg.solve, mg.estimate])
def test_a_damped_oscillator_does_not_stick_among_the_denormals(call):
    with pytest.warns(RuntimeWarning, match="3 of 3 paths underflowed"):
        found = call(OSCILLATOR, [0, 1e4], x0=[1, 0], n_paths=3, rng=1)
    assert not (found.mean[1] if call is mg.estimate else found.xs[:, 1]).any()


def test_one_entry_that_underflows_becomes_zero_without_a_warning(embedded):
    sde, x0 = embedded(np.diag([0, -0.2]), np.zeros((2, 2)), [1, 1e-300])
    assert mg.solve(sde, [0, 400], x0=x0, dt=1).xs[0, 1, :2].tolist() == [pytest.approx(1), 0]
