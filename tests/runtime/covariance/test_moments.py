"""Exact moments, against closed forms and against the raw second moment's own ODE in Kronecker form."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

import magnusgen as mg
from magnusgen.runtime.covariance import growth_rate, linear_systems, pair_flow

t, (k, s, x) = mg.t, sympy.symbols("k s x")


def kronecker(b, noises):
    one = np.eye(len(b))
    return np.kron(b, one) + np.kron(one, b.conj()) + sum(np.kron(a, a.conj()) for a in noises)


def bordered(matrix, column):
    return np.pad(np.column_stack([matrix, column]), ((0, 1), (0, 0)))


def split(second):
    """The mean and the covariance, from E[y y†] for y = (x, 1)."""
    mean = second[:-1, -1]
    return mean, second[:-1, :-1] - np.outer(mean, mean.conj())


def exact(b, noises, x0, end):
    y = np.append(x0, 1)
    return split((linalg.expm(kronecker(b, noises) * end) @ np.outer(y, y.conj()).ravel()).reshape(b.shape))


def integrated(coefficients, x0, end, method="DOP853"):
    y = np.append(x0, 1)
    found = solve_ivp(
        lambda time, p: kronecker(*coefficients(time)) @ p, (0, end), np.outer(y, y.conj()).ravel(), method,
        rtol=1e-12, atol=1e-14,
    )  # fmt: skip
    return split(found.y[:, -1].reshape(len(y), -1))


def assert_close(found, right, tol=1e-8):
    assert abs(found - right).max() <= tol * abs(right).max()


def laplacian(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * (n + 1) ** 2


@pytest.fixture(params=["written out", "acting"])
def either_way(request, monkeypatch):
    if request.param == "acting":
        monkeypatch.setattr(pair_flow, "MOST_FORMED", 0)
        for module in (linear_systems, growth_rate):
            monkeypatch.setattr(module, "MOST_WRITTEN_OUT", 0)


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 12), st.integers(0, 3), *[st.booleans()] * 5, st.integers(0, 10**6))
def test_any_constant_equation(d, q, is_complex, is_stratonovich, has_offsets, is_additive, is_correlated, seed):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)) / np.sqrt(2 * d)

    matrices, columns, x0 = draw(q + 1, d, d), draw(q + 1, d) * has_offsets, draw(d)
    matrices[1:] *= not is_additive
    rho = np.eye(q) + 0.3 * is_correlated * (1 - np.eye(q))
    offsets = {"drift_offset": columns[0], "diffusion_offset": columns[1:] if q else None} if has_offsets else {}
    sde = mg.LinearSDE(
        drift=matrices[0], diffusion=list(matrices[1:]) or None, correlation=rho if q else None, **offsets,
        calculus="stratonovich" if is_stratonovich else "ito",
    )  # fmt: skip
    b, *noises = map(bordered, matrices, columns)
    noises = list(np.tensordot(np.linalg.cholesky(rho).T, noises, 1)) if q else []
    mean, covariance = exact(b + is_stratonovich * sum(a @ a for a in noises) / 2, noises, x0, 1.5)
    m = mg.moments(sde, [0, 0.5, 1, 1.5], x0=x0)
    assert_close(m.mean[-1], mean)
    np.testing.assert_allclose(m.variance[-1], covariance.diagonal().real, atol=1e-10 * (1 + abs(mean).max() ** 2))
    np.testing.assert_allclose(m.covariance[-1], covariance, atol=1e-10 * (1 + abs(covariance).max()))
    assert np.linalg.eigvalsh(m.covariance).min() >= -1e-14 * abs(m.covariance).max()


def test_each_column_of_a_matrix_has_its_own_variance():
    b, a = np.random.default_rng(1).normal(size=(2, 3, 3)) / 2
    m = mg.moments(mg.LinearSDE(drift=b, diffusion=a), [0, 1])
    right = [exact(np.pad(b, (0, 1)), [np.pad(a, (0, 1))], x0, 1)[1].diagonal() for x0 in np.eye(3)]
    assert_close(m.variance[1], np.transpose(right))
    with pytest.raises(ValueError, match="vector as x0"):
        _ = m.covariance


@pytest.mark.parametrize("level", [0, 1e6])
@pytest.mark.parametrize("rate", [-20.0, -1.0, 12.0])
def test_a_small_variance_about_a_large_mean_keeps_its_digits(either_way, level, rate):
    """x − level is a geometric Brownian motion."""
    sigma = 2.0**-14
    sde = mg.LinearSDE(drift=rate, drift_offset=[-rate * level], diffusion=sigma, diffusion_offset=[-sigma * level])
    found = mg.moments(sde, [0, 0.25], x0=[level + 1]).variance[-1, 0]
    assert found == pytest.approx(np.exp(rate / 2) * np.expm1(sigma**2 / 4), rel=1e-8, abs=0)


def test_a_deep_decay_keeps_its_digits(either_way):
    found = mg.moments(mg.LinearSDE(drift=np.diag([-1.0, -60]), diffusion=np.eye(2)), [0, 1], x0=[0, 1]).variance
    assert found[-1, 1] == pytest.approx(np.exp(-120) * np.expm1(1), rel=1e-8, abs=0)


def test_a_slow_rate_beside_a_very_fast_one():
    rates = np.array([1e12, 1e-3])
    m = mg.moments(mg.LinearSDE(drift=np.diag(-rates), diffusion_offset=np.eye(2)), [0, 50], x0=[1, 1])
    np.testing.assert_allclose(m.variance[-1], -np.expm1(-100 * rates) / (2 * rates), rtol=1e-10)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_coefficients_that_vary(either_way, calculus):
    b = sympy.Matrix([[-1, sympy.sin(3 * t)], [-2, sympy.I * t]])
    a, offset = sympy.Matrix([[0.3, t], [0, 0.2]]), sympy.Matrix([sympy.cos(t), 0])
    sde = mg.LinearSDE(drift=b, diffusion=a, drift_offset=offset, diffusion_offset=[0, 0.5], calculus=calculus)
    values = sympy.lambdify(t, [b, a, offset])

    def coefficients(time):
        drift, diffusion, column = values(time)
        noise = bordered(diffusion, [0, 0.5])
        return bordered(drift, column) + (calculus != "ito") * noise @ noise / 2, [noise]

    m, (mean, covariance) = mg.moments(sde, [0, 2], x0=[1, 1j]), integrated(coefficients, [1, 1j], 2)
    assert_close(m.mean[-1], mean)
    assert_close(m.covariance[-1], covariance)


def test_a_stiff_equation_follows_a_coefficient_that_varies():
    """The variance obeys v′ = −2κv + 2 + sin t."""
    rate = 1e7
    sde = mg.LinearSDE(drift=-rate, diffusion_offset=[sympy.sqrt(2 + sympy.sin(t))])
    right = 1 / rate + (2 * rate * np.sin(3) - np.cos(3)) / (4 * rate**2 + 1)
    assert mg.moments(sde, [0, 3], x0=[1]).variance[-1, 0] == pytest.approx(right, rel=1e-8, abs=0)


def test_a_fast_transient_leaves_its_variance_behind():
    """x₂ gathers σ x₁ dW while x₁ dies."""
    sde = mg.LinearSDE(drift=sympy.diag(-1e6, sympy.cos(t)), diffusion=[[0, 0], [1e3, 0]])
    found = mg.moments(sde, [0, 1], x0=[1, 0]).variance[-1, 1]
    assert found == pytest.approx(1e6 / (2e6 + 2) * np.exp(2 * np.sin(1)), rel=1e-8)


def test_samples_and_a_short_pulse():
    drift, pulse = mg.Sampled([0, 0.3, 0.7], [-1.0, 2, 0.5]), sympy.Piecewise((30, abs(t - 0.5) < 1e-3), (0, True))
    m = mg.moments(mg.LinearSDE(drift=drift, diffusion=pulse), [0, 1], x0=[1])
    assert m.variance[-1, 0] == pytest.approx(np.exp(1.3) * np.expm1(1.8), rel=1e-8)


def test_white_noise_heat():
    u = sympy.Function("u")(x)
    sde = mg.discretize(u, drift=u.diff(x, 2), field_noise=1, grid={x: (0, 1, 100)})
    b, fields = sde.drift.toarray(), sde.field_noise(np.eye(sde.n_noises))
    steady, decay = linalg.solve_continuous_lyapunov(b, -fields.T @ fields), linalg.expm(b * 0.05)
    assert_close(mg.moments(sde, [0, 0.05], x0=np.zeros(sde.dim)).covariance[-1], steady - decay @ steady @ decay.T)


def test_a_large_stiff_equation_with_noise_on_its_size():
    b, x0 = laplacian(70), np.random.default_rng(0).uniform(size=70)
    m = mg.moments(mg.LinearSDE(drift=b, diffusion=0.7 * sparse.eye_array(70)), [0, 0.1], x0=x0)
    mean = linalg.expm(b.toarray() * 0.1) @ x0
    assert_close(m.covariance[-1], np.outer(mean, mean) * np.expm1(0.049))
    assert m.growth_rate == pytest.approx(2 * np.linalg.eigvalsh(b.toarray())[-1] + 0.49, rel=1e-8)


def test_the_mean_works_at_a_size_whose_covariance_is_refused():
    n = 300_000
    m = mg.moments(mg.LinearSDE(drift=-sparse.eye_array(n), diffusion=sparse.eye_array(n)), [0, 1], x0=np.ones(n))
    with pytest.raises(ValueError, match="GB"):
        _ = m.variance
    np.testing.assert_allclose(m.mean[-1], np.exp(-1), rtol=1e-8)


OSCILLATOR = mg.LinearSDE(drift=[[0, 1], [-k, -0.5]], diffusion=[[0, 0], [s, 0]])


def test_the_oscillator_is_stable_just_when_its_noise_is_below_twice_damping_times_stiffness(either_way):
    stiffness, noise = np.array([[0.5], [2]]), np.array([0.3, 0.9, 1.6])
    m = mg.moments(OSCILLATOR, [0, 1], params={"k": stiffness, "s": noise})
    assert ((m.growth_rate < 0) == (noise**2 < stiffness)).all()
    assert mg.moments(OSCILLATOR, [0, 1], params={"k": 4, "s": 2}).growth_rate == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("member", ["mean", "variance", "covariance", "growth_rate"])
def test_gradients_are_those_of_differences(either_way, member):
    values = {"k": 3.0, "s": 0.8}
    m = mg.moments(OSCILLATOR, [0, 1, 2], x0=[1, 0], params=values, gradient=["k", "s"])
    for name, value in values.items():
        params = values | {name: value + np.array([-1e-4, 1e-4])}
        low, high = getattr(mg.moments(OSCILLATOR, [0, 1, 2], x0=[1, 0], params=params), member)
        np.testing.assert_allclose(getattr(m.gradients[name], member), (high - low) / 2e-4, atol=1e-7)


def test_moments_are_saved_and_drawn(tmp_path):
    params = {"k": np.array([[1.0], [2]]), "s": np.array([0.5, 1, 2])}
    m = mg.moments(OSCILLATOR, [0, 1], x0=[1, 0], params=params, gradient="s")
    m.save(tmp_path / "m.npz")
    again = mg.load(tmp_path / "m.npz")
    for member in ("mean", "variance", "covariance", "growth_rate"):
        np.testing.assert_array_equal(getattr(again, member), getattr(m, member))
        np.testing.assert_array_equal(getattr(again.gradients["s"], member), getattr(m.gradients["s"], member))
    assert again.plot().axes[0].get_title() == "growth rate"
    line = mg.moments(OSCILLATOR, [0, 1], x0=[1, 0], params={"k": 1, "s": 1}).plot().axes[0].lines[0]
    assert line.get_ydata()[-1] == m.mean[0, 1, -1, 0]


@pytest.mark.parametrize(
    ("sde", "keywords"),
    [
        (mg.LinearSDE(drift=mg.W(t)), {}),
        (mg.LinearSDE(drift=k), {"params": {"k": mg.PerPath([1.0, 2])}}),
        (mg.LinearSDE(drift=1), {"x0": mg.PerPath([[1.0], [2]])}),
    ],
)
def test_what_is_random_is_sent_to_estimate(sde, keywords):
    with pytest.raises(ValueError, match="estimate"):
        mg.moments(sde, [0, 1], **keywords)


def test_an_overflow_is_a_warning():
    with pytest.warns(RuntimeWarning, match="overflowed"):
        _ = mg.moments(mg.LinearSDE(drift=1, diffusion=40), [0, 1, 2]).variance


def test_a_growth_rate_that_rounding_moves_is_a_warning():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    with pytest.warns(RuntimeWarning, match="far from normal"):
        _ = mg.moments(mg.LinearSDE(drift=basis @ (np.eye(20, k=1) - np.eye(20)) @ basis.T), [0, 1]).growth_rate


def test_a_function_may_turn_complex_after_the_start():
    sde = mg.LinearSDE(drift=lambda time: [[-1 + 1j if time > 0.5 else -1]], diffusion=0.3)
    found = mg.moments(sde, [0, 1], x0=[1])
    assert_close(found.mean[-1], np.exp(-1 + 0.5j))
    assert_close(found.variance[-1], np.exp(-2) * np.expm1(0.09))


def test_an_sde_that_is_linear_in_its_state_has_moments():
    sde = mg.SDE([x, k], drift=[k, 1 - 2 * x - k / 2], diffusion=[0, x / 3 + 1])
    drift, noise = bordered([[0, 1], [-2, -0.5]], [0, 1]), bordered([[0, 0], [1 / 3, 0]], [0, 1])
    assert_close(mg.moments(sde, [0, 2], x0=[1, 0]).covariance[-1], exact(drift, [noise], [1, 0], 2)[1])


def test_two_fields_with_a_robin_wall_of_which_one_has_field_noise():
    u, w = (sympy.Function(name)(x) for name in "uw")
    sde = mg.discretize(
        [u, w], drift=[u.diff(x, 2) / 9 + w, w.diff(x, 2) / 9 - u], field_noise=[0, 1], grid={x: (0, 1, 5)},
        boundary={u: ("robin", (x - 0.5, 1, 1)), w: "neumann"},
    )  # fmt: skip
    noises = [bordered(np.zeros((10, 10)), column) for column in sde.field_noise(np.eye(5))]
    mean, covariance = exact(bordered(sde.drift.toarray(), sde.drift_offset), noises, np.ones(10), 1)
    found = mg.moments(sde, [0, 1], x0=np.ones(10))
    assert_close(found.mean[-1], mean)
    assert_close(found.covariance[-1], covariance)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [(lambda time: -2 if time > 0.37 else -1, -1.63), (lambda time: max(time - 0.37, 0) ** 2, 0.63**3 / 3)],
)
def test_a_function_may_jump_or_have_a_kink_between_saved_times(rate, integral):
    found = mg.moments(mg.LinearSDE(drift=lambda time: [[rate(time)]], diffusion=0.3), [0, 1], x0=[1])
    assert_close(found.mean[-1], np.exp(integral))
    assert_close(found.variance[-1], np.exp(2 * integral) * np.expm1(0.09))


@pytest.fixture
def any_mass_stays_sparse(monkeypatch):
    monkeypatch.setattr("magnusgen.runtime.equations.mass.MOST_DIVIDED", 0)


def finite_elements(n):
    """The mass and the stiffness matrix of u_xx, with their slowest mode and its rate."""
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr() / 6
    rate = -4 * np.sin(np.pi / (2 * n + 2)) ** 2
    return mass, laplacian(n), np.sin(np.pi * np.arange(1, n + 1) / (n + 1)), rate * (n + 1) ** 2 / (1 + rate / 6)


@pytest.mark.parametrize(("calculus", "phase"), [("ito", 1), ("stratonovich", 1), ("ito", 1 + 1j)])
def test_a_sparse_mass_divides_the_drift_and_the_noise(any_mass_stays_sparse, calculus, phase):
    mass, stiffness, mode, rate = finite_elements(8)
    sde = mg.LinearSDE(mass=phase * mass, drift=stiffness / 10, diffusion=mass / 2, calculus=calculus)
    found = mg.moments(sde, [0, 1], x0=mode)
    mean = mode * np.exp(rate / 10 / phase + (calculus == "stratonovich") / 8)
    assert sde.mass is not None
    assert_close(found.mean[-1], mean)
    assert_close(found.variance[-1], abs(mean) ** 2 * np.expm1(abs(0.5 / phase) ** 2))


def test_a_sparse_mass_divides_many_additive_noises(any_mass_stays_sparse):
    mass, stiffness, mode, _ = finite_elements(8)
    pushes = np.random.default_rng(0).normal(size=(80, 8))
    found = mg.moments(mg.LinearSDE(mass=mass, drift=stiffness, diffusion_offset=pushes), [0, 5], x0=mode)
    drift, noise = (linalg.solve(mass.toarray(), each) for each in (stiffness.toarray(), pushes.T))
    assert_close(found.covariance[-1], linalg.solve_continuous_lyapunov(drift, -noise @ noise.T))


def test_a_gradient_with_a_sparse_mass_and_a_source_that_varies(any_mass_stays_sparse):
    mass, stiffness, mode, rate = finite_elements(8)
    load = mass @ mode
    sde = mg.LinearSDE(mass=mass, drift=stiffness, drift_offset=list(k * t * load), diffusion_offset=list(k * load))
    found = mg.moments(sde, [0, 0.2], x0=mode, params={"k": 3}, gradient="k").gradients["k"]
    assert_close(found.mean[-1], mode * (np.expm1(0.2 * rate) - 0.2 * rate) / rate**2, 1e-7)
    assert_close(found.variance[-1], 3 * mode**2 * np.expm1(0.4 * rate) / rate)


def test_the_mean_with_a_large_sparse_mass_needs_no_dense_matrix():
    mass, stiffness, mode, rate = finite_elements(2000)
    found = mg.moments(mg.LinearSDE(mass=mass, drift=stiffness, diffusion=mass), [0, 0.1], x0=mode)
    assert_close(found.mean[-1], mode * np.exp(rate / 10))
