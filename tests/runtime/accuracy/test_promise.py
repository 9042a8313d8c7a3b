"""A result is within `tol`, or comes with a warning, or is refused: on any scale, against closed forms."""

import warnings

import numpy as np
import oracles
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg

TOL = 1e-3
scales = st.integers(-12, 12).map(lambda n: 10.0**n)
seeds = st.integers(0, 10**6)


def mostly_answered(share):
    """Make a test of a property, which fails unless this share of its calls give neither a warning nor a refusal.

    The property's first argument is `promised`. That runs a call and returns its result, or None if the user was told
    not to rely on it. Without the share, a solver that always warned would pass.
    """

    def decorate(check):
        def test():
            answered = []

            def promised(call):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    try:
                        result = call()
                    except ValueError as refusal:
                        assert ";" in str(refusal)  # it has a remedy
                        result = None
                answered.append(result is not None and not caught)
                return result if answered[-1] else None

            check(promised)
            assert np.mean(answered) >= share, f"only {sum(answered)} of {len(answered)} calls were answered"

        return test

    return decorate


def drift_of(kind, rates, rng):
    d = len(rates)
    if kind == "triangular":
        return np.tril(rng.uniform(-1, 1, (d, d)) * rates, -1) - np.diag(rates)
    if kind == "turning":
        return np.diag(-rates.min() * rng.uniform(size=d)) + np.diag(rates[1:], 1) - np.diag(rates[1:], -1)
    vectors = np.eye(d) + rng.uniform(-0.6, 0.6, (d, d))
    return vectors * -rates @ np.linalg.inv(vectors)


kinds = st.sampled_from(["triangular", "skewed", "turning"])


@mostly_answered(0.8)
@given(kinds, st.lists(scales, min_size=2, max_size=3), st.floats(-1, 2), scales, seeds)
def test_a_drift_with_noise_on_its_size(promised, kind, rates, decades, size, seed):
    """X = exp(Bt) x0 × exp(σW − σ²t/2)."""
    rng, end = np.random.default_rng(seed), 10**decades / min(rates)
    b, sigma, x0 = drift_of(kind, np.array(rates), rng), end**-0.5, size * rng.uniform(0.5, 1, len(rates))
    sde = mg.LinearSDE(drift=b, diffusion=sigma * np.eye(len(b)))
    if sol := promised(lambda: mg.solve(sde, [0, end], x0=x0, n_paths=4, rng=seed)):
        mean = np.array((oracles.exact_exponential(b, end) * oracles.precise.matrix(x0)).tolist(), float)[:, 0]
        exact = np.exp(sigma * sol.brownian.values()[:, -1] - 0.5) * mean
        assert oracles.error(sol.xs[:, 1:] / abs(mean).max(), exact[:, None] / abs(mean).max()) < TOL


@mostly_answered(0.8)
@given(
    kinds, st.lists(scales, min_size=2, max_size=2), st.floats(-1, 4), scales, st.integers(0, 7), seeds, st.booleans()
)
def test_additive_noise_about_a_level(promised, kind, rates, decades, size, level, seed, is_estimate):
    rng, end, n = np.random.default_rng(seed), 10**decades / min(rates), 4000
    b, x0 = drift_of(kind, np.array(rates), rng), size * 10.0**level * np.ones(2)
    push, offset = size * min(rates) ** 0.5 * rng.uniform(0.5, 1, 2), -b @ x0
    sde = mg.LinearSDE(drift=b, drift_offset=offset, diffusion_offset=push)
    moment = oracles.exact_second_moment(oracles.bordered(b, offset), [oracles.bordered(0 * b, push)], [*x0, 1], end)
    mean = np.array([moment[i, 2] for i in range(2)], float)
    variance = float(sum(moment[i, i] - moment[i, 2] ** 2 for i in range(2)))

    def square(xs):
        return ((xs[:, 1] - mean) ** 2).sum(axis=1) / variance

    if is_estimate:
        found = promised(lambda: mg.estimate(sde, [0, end], square, x0=x0, n_paths=n, rng=seed).mean)
    else:
        found = promised(lambda: square(mg.solve(sde, [0, end], x0=x0, n_paths=n, rng=seed, dt=end / 3).xs).mean())
    assert found is None or found == pytest.approx(1, abs=5 * (2 / n) ** 0.5)


@mostly_answered(0.8)
@settings(max_examples=20)
@given(st.sampled_from(["triangular", "skewed"]), scales, st.integers(0, 12), st.floats(-1, 0.5), seeds)
def test_the_second_moment_of_a_stiff_equation(promised, kind, slow, gap, decades, seed):
    rng, end = np.random.default_rng(seed), 10**decades / slow
    b, a = drift_of(kind, rng.permutation([slow, slow * 10.0**gap]), rng), rng.uniform(-0.3, 0.3, (2, 2)) * slow**0.5
    sde = mg.LinearSDE(drift=b, diffusion=a)
    found = promised(lambda: mg.estimate(sde, [0, end], lambda xs: xs[:, 1] ** 2, x0=[1, 1], n_paths=20_000, rng=seed))
    if found:
        moment = oracles.exact_second_moment(b, [a], [1, 1], end)
        exact = np.array([moment[0, 0], moment[1, 1]], float)
        assert np.linalg.norm(found.mean - exact) < TOL * np.linalg.norm(exact) + 5 * np.linalg.norm(found.stderr)


@pytest.mark.parametrize(
    "coefficients, end, x0",
    [
        ({"drift": [[-1e15, 1e15], [1e15, -1e15 - 1]]}, 1, [1, 0]),
        ({"drift": [[0, 1], [1, 0]]}, 50, [1, -1]),
        ({"drift": [[0, 1e15], [-1e15, 0]], "diffusion_offset": [1, 0]}, 1, [0, 0]),
    ],
    ids=["hidden slow rate", "on the decaying mode of a saddle", "too many turns"],
)
def test_what_rounding_alone_spoils_gets_a_warning(coefficients, end, x0):
    with pytest.warns(RuntimeWarning) as caught:
        mg.estimate(mg.LinearSDE(**coefficients), [0, end], x0=x0, n_paths=16, rng=1)
    assert "rounding the drift" in str(caught[0].message)


def test_a_pilot_need_not_land_on_very_many_saved_times():
    ts, sde = np.linspace(0, 1, 100_001), mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A)
    sol = mg.solve(sde, ts, n_paths=2, rng=1)
    assert sol.stats["n_steps"] == len(ts) - 1
    exact = oracles.flow(sde.drift, sde.diffusion, ts, sol.brownian.values(), ts[::25_000])
    assert oracles.error(sol.xs[:, ::25_000], exact) < TOL


@pytest.mark.parametrize("ts, t", [(np.float32, float), (float, np.float32)])
def test_times_in_single_precision_lie_on_a_grid_in_double(ts, t):
    sde, grid = mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A), np.linspace(0, 3, 301)
    found = mg.solve(sde, grid[::30].astype(ts), brownian=mg.Brownian(grid.astype(t), n_paths=2, rng=1))
    same = mg.solve(sde, grid[::30], brownian=mg.Brownian(grid, n_paths=2, rng=1))
    np.testing.assert_allclose(found.xs, same.xs, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="must lie on the grid"):
        mg.solve(sde, np.float32([0, 0.305]), brownian=same.brownian)


def reaction(fast, slow=1):
    """A ⇌ B → C. From A alone, a unit of the slow rate leaves `REACTED`."""
    return np.array([[-fast, fast, 0], [fast, -fast - slow, 0], [0, slow, 0]])


REACTED = [np.exp(-0.5) / 2, np.exp(-0.5) / 2, 1 - np.exp(-0.5)]


@pytest.mark.parametrize("keywords", [{}, {"dt": 0.1}])
@pytest.mark.parametrize("fast", [1e5, 3.3e9])
def test_a_stiff_drift_that_varies_and_commutes_is_not_lost_in_its_brackets(fast, keywords):
    sol = mg.solve(mg.LinearSDE(drift=lambda s: 2 * s * reaction(fast)), [0, 1], x0=[1, 0, 0], **keywords)
    np.testing.assert_allclose(sol.xs[0, 1], REACTED, rtol=TOL)


def test_a_short_pulse_beside_a_stiff_drift_is_seen_to_be_stiff():
    pulse = mg.Sampled([0, 0.505, 0.515], np.multiply.outer([0, 1, 0], [[0, 1], [1, 0]]))
    sol = mg.solve(mg.LinearSDE(drift=np.diag([-1e9, -1]), diffusion=pulse), [0, 1], x0=[0, 1], n_paths=4, rng=1)
    np.testing.assert_allclose(sol.xs[:, 1, 1], np.exp(-1), rtol=TOL)


def test_rounding_is_checked_at_every_point_of_a_sweep():
    sde = mg.LinearSDE(drift=sympy.Matrix(reaction(sympy.Symbol("k"))))
    with pytest.warns(RuntimeWarning, match="rounding the drift"):
        mg.solve(sde, [0, 1], x0=[1, 0, 0], params={"k": [1e3, 1e15, 1e3]})


def test_a_short_kick_does_not_shorten_the_steps_around_it():
    drifts = np.array([oracles.PAPER_B, [[0, 1e5], [-1e5, 0]], oracles.PAPER_B])
    sol = mg.solve(mg.LinearSDE(drift=mg.Sampled([0, 0.5, 0.50001], drifts), diffusion=oracles.PAPER_A), [0, 1], rng=1)
    assert sol.stats["n_steps"] < 50
