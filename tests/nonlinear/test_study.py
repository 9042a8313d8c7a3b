"""An equation that reads the state, with each feature of the public calls."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from scipy.integrate import quad

import magnusgen as mg

x, v, a, s = sympy.symbols("x v a s")
LOGISTIC = mg.SDE([x], drift=[a * x * (1 - x)], diffusion=[s * x])
WELL = mg.SDE([x, v], drift=[v, x - x**3 - v / 2], diffusion=[0, s])
ROOTED = mg.SDE([x], drift=[a * (1 - x)], diffusion=[s * sympy.sqrt(x)])


class Pickling(ThreadPoolExecutor):
    """Its workers get copies, as those in other processes do."""

    def submit(self, work, *arguments):
        return super().submit(work, *pickle.loads(pickle.dumps(arguments)))


def solve(sde=LOGISTIC, x0=(0.5,), **keywords):
    return mg.solve(sde, [0, 0.5, 1], x0=x0, **{"n_paths": 40, "rng": 1, "dt": 0.05} | keywords)


def test_the_double_well_settles_in_its_gibbs_law():
    def weight(u):
        return np.exp((u**2 / 2 - u**4 / 4) / 0.49)

    right = [quad(lambda u: u**2 * weight(u), -5, 5)[0] / quad(weight, -5, 5)[0], 0.49]
    found = mg.estimate(
        WELL, [0, 20], lambda xs: xs[:, -1] ** 2, x0=[0.5, 0], params={"s": 0.7}, n_paths=20_000, rng=1, tol=5e-3
    )
    assert (abs(found.mean - right) < 4 * found.stderr).all()
    assert (found.bias < 5e-3 * np.linalg.norm(right) * 2).all()


def test_the_logistic_equation_has_its_exponent_and_the_slope_of_that():
    found = mg.lyapunov(LOGISTIC, 100, x0=[1], params={"a": 1, "s": 0.6}, gradient="s", n_paths=256, rng=2, dt=0.1)
    assert abs(found.mean[0] + 1 - 0.6**2 / 2) < 4 * found.stderr[0] < 0.03
    assert abs(found.gradients["s"].mean[0] - 0.6) < 4 * found.gradients["s"].stderr[0] < 0.1


def test_the_exponents_sum_to_the_divergence():
    found = mg.lyapunov(WELL, 50, x0=[1, 0], params={"s": 0.7}, count=2, n_paths=32, rng=3, tol=3e-3)
    assert found.mean.sum() == pytest.approx(-0.5, abs=6e-3)
    assert found.mean[0] > found.mean[1]


@pytest.mark.parametrize(("sde", "scheme"), [(LOGISTIC, "series"), (LOGISTIC, "product"), (ROOTED, None)])
def test_gradients_are_the_differences_of_solutions(sde, scheme):
    params = {"a": 1.3, "s": 0.9}
    gradients = solve(sde, params=params, gradient=["a", "s"], scheme=scheme).gradients
    for name, value in params.items():
        low, high = solve(sde, params=params | {name: value + np.array([-1e-6, 1e-6])}, scheme=scheme).xs
        assert np.allclose(gradients[name], (high - low) / 2e-6, atol=1e-6)


def test_the_gradient_of_a_mean_meets_tol():
    found = mg.estimate(
        ROOTED,
        [0, 1],
        lambda xs: xs[:, -1, 0],
        x0=[0.5],
        params={"a": 2, "s": 0.5},
        gradient="a",
        n_paths=20_000,
        rng=4,
    ).gradients["a"]
    assert abs(found.mean - 0.5 * np.exp(-2)) < 4 * found.stderr


def test_tol_holds_at_each_point_of_a_sweep():
    params = {"a": np.array([1, 30, 2, 0.1]), "s": np.array([[0.2], [1.5]])}
    sol = solve(params=params, dt=None, tol=1e-3)
    right = solve(params=params, dt=None, rng=None, brownian=sol.brownian.refine(8)).xs
    assert sol.xs.shape == (2, 4, 40, 3, 1)
    assert (abs(sol.xs - right).mean(axis=2) < 1e-3 * right.mean(axis=2)).all()


def test_each_path_may_have_its_own_start_value_and_samples():
    rng = np.random.default_rng(5)
    starts, sizes, rates = rng.uniform(0.2, 2, (40, 1)), rng.uniform(0, 1, 40), rng.uniform(0, 3, (40, 2))
    params = {"a": mg.Sampled([0, 0.3], rates), "s": mg.PerPath(sizes)}
    sol = solve(x0=mg.PerPath(starts), params=params)
    for k in (0, 39):
        alone = solve(x0=starts[k], params={"a": mg.Sampled([0, 0.3], rates[k]), "s": sizes[k]})
        assert np.allclose(sol.xs[k], alone.xs[k], rtol=1e-13)
    with Pickling(2) as pool:
        assert np.array_equal(solve(x0=mg.PerPath(starts), params=params, executor=pool).xs, sol.xs)


def test_samples_hold_between_their_times():
    sol = solve(params={"a": mg.Sampled([0, 0.33], [3, -1]), "s": 0}, dt=None, tol=1e-6)
    assert sol.xs[0, -1, 0] == pytest.approx(1 / (1 + np.exp(0.67 - 0.99)), rel=1e-6)


def test_sobol_points_lessen_the_error():
    keywords = {"x0": [0.5], "params": {"a": 1, "s": 0.5}, "n_paths": 4096, "rng": 6}
    plain, even = (mg.estimate(LOGISTIC, [0, 1], sampling=kind, **keywords) for kind in ("random", "sobol"))
    assert even.stderr[-1] < plain.stderr[-1] / 5
    assert abs(even.mean - plain.mean)[-1] < 4 * plain.stderr[-1]


def test_a_saved_solution_keeps_its_equation_and_plots(tmp_path):
    positive = sympy.Symbol("y", positive=True)
    sde = mg.SDE(
        [x, positive],
        [sympy.Max(x, 0.1) - x**3, a - positive],
        [[1, 0], [0, positive]],
        correlation=[[1, 0.5], [0.5, 1]],
    )
    solve(sde, x0=[1, 1], params={"a": 2}).save(tmp_path / "run.npz")
    sol = mg.load(tmp_path / "run.npz")
    assert np.allclose(mg.solve(sol.sde, sol.ts, x0=sol.x0, params=sol.params, brownian=sol.brownian).xs, sol.xs)
    assert len(sol.plot().axes) == 2


def test_a_linear_equation_is_solved_as_one():
    sde = mg.SDE([x, v], drift=[v, a * (1 - x) - v], diffusion=[0, x / 2 + 1])
    linear = mg.LinearSDE(
        drift=sympy.Matrix([[0, 1], [-a, -1]]),
        drift_offset=[0, a],
        diffusion=[[0, 0], [0.5, 0]],
        diffusion_offset=[0, 1],
    )
    assert np.array_equal(*(solve(each, x0=[1, 0], params={"a": 2}).xs for each in (sde, linear)))
    assert mg.moments(sde, [0, 30], x0=[0, 0], params={"a": 2}).mean[-1] == pytest.approx([1, 0], abs=1e-5)
    exponent = mg.lyapunov(
        mg.SDE([x], drift=[a - 2 * x], diffusion=[s]), 10, x0=[0], params={"a": 1, "s": 1}, n_paths=4
    )
    assert exponent.mean == pytest.approx([-2])


def test_a_state_in_a_linear_equation_points_to_the_right_class():
    with pytest.raises(ValueError, match=r"none for x.*mg\.SDE"):
        mg.solve(mg.LinearSDE(diffusion=sympy.sqrt(x)), [0, 1])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": None}, "needs x0"), ({"x0": [1, 2]}, r"x0 must have shape \(1,\)"), ({"x0": [1j]}, "complex"),
        ({"dtype": "float32"}, "single precision"), ({"normalize": True}, "normalize"),
        ({"sde": ROOTED, "x0": [-1]}, "nonnegative in x, since its root"), ({"sde": ROOTED, "order": 3}, "singular"),
        ({"sde": mg.SDE([x], [a * sympy.sign(x)], [s]), "gradient": "a"}, "jumps"),
        ({"params": {"a": mg.OU(1, 1), "s": 1}}, "coloured noise"), ({"scheme": "forced"}, "scheme"),
    ],
)  # fmt: skip
def test_bad_arguments_are_refused_with_their_cause(keywords, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"params": {"a": 1, "s": 1}} | keywords)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x", [x]), "SymPy symbols"), (([x, x], [x, x]), "each symbol once"), (([x],), "needs a drift"),
        (([x, v], [x]), "2 entries"), (([x], ["x**2"]), "must hold numbers"), (([x], lambda u: u), "Python function"),
        (([x], [x**2 * mg.W(mg.t)]), "add a state"), (([x], [sympy.besselj(0, x)]), "cannot evaluate"),
        (([x], [sympy.Symbol("x", real=True) ** 2]), "assumptions differ"),
        (([x, v], None, sympy.Matrix([[x, v**2], [0, 1]])), "columns"), ((sympy.symbols("u:1001"), 0), "limit of 1000"),
    ],
)  # fmt: skip
def test_bad_equations_are_refused_with_their_cause(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mg.SDE(*arguments)
