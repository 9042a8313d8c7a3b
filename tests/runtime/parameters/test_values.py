import numpy as np
import pytest
import sympy

import magnusgen as mg

k, s = sympy.symbols("k s")
SDE = mg.LinearSDE(drift=sympy.eye(2) / k, diffusion=s * sympy.eye(2))
LONG = np.ones(10**5)


@pytest.mark.parametrize(
    "params, message",
    [
        (None, "none for k, s"),
        ({"k": 1}, "none for s"),
        ([1, 2], "params must be a dict"),
        ({"k": 1, "s": 1, "q": 1}, "'q', which is no parameter.*k, s"),
        ({"k": 1, k: 2, "s": 1}, "'k' twice"),
        ({"k": 1, 2 * s: 1}, "string or a symbol"),
        ({"k": [1, 2], "s": [1, 2, 3]}, r"broadcast.*\(2,\) for k and \(3,\) for s"),
        ({"k": 1, "s": [1, np.inf]}, r"params\['s'\] must be finite"),
        ({"k": 1, "s": "1"}, r"params\['s'\] must hold numbers"),
        ({"k": 1, "s": []}, r"params\['s'\] must hold at least one"),
        ({"k": 1, "s": mg.t}, r"params\['s'\].*belongs in the equation"),
        ({"k": [1, 0], "s": 1}, "drift must be finite.*k = 0"),
        ({"k": 1, "s": mg.PerPath(np.ones((3, 2)))}, r"params\['s'\] must have one number for each path"),
        ({"k": 1, "s": mg.Sampled([0], np.ones((1, 2, 2)))}, r"params\['s'\] must be Sampled with values of shape"),
        ({"k": 1, "s": mg.Sampled([0.5], [1])}, "Sampled.*no value before"),
        ({"k": mg.PerPath([1, 2]), "s": mg.PerPath([1, 2, 3])}, "same n_paths, got 2 in drift and 3 in diffusion"),
        ({"k": LONG, "s": LONG[:, None]}, r"sweep of shape \(100000, 100000\).*memory"),
    ],
)
def test_bad_params_are_refused_by_name(params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.solve(SDE, [0, 1], params=params)


@pytest.mark.parametrize(
    "gradient, value, message",
    [
        (["x0"], 1, "gradient names 'x0', which is no parameter"),
        (True, 1, "gradient must name each parameter"),
        (["s"], mg.PerPath([1, 2]), "gradient names 's', whose value is a PerPath"),
        (["s"], mg.Sampled([0], [1]), "a gradient in a Sampled cannot be combined with any call but estimate"),
        (["s"], 1j, "gradient names 's', whose value is complex"),
    ],
)
def test_a_bad_gradient_is_refused_by_name(gradient, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.solve(SDE, [0, 1], params={"k": 1, "s": value}, gradient=gradient)


def test_paths_of_a_sweep_beyond_memory_are_refused_before_any_point_is_bound():
    with pytest.raises(ValueError, match=r"sweep in params, xs of shape \(1000, 1000000000, 2, 2, 2\).*memory"):
        mg.solve(SDE, [0, 1], params={"k": np.linspace(1, 0, 1000), "s": 1}, n_paths=10**9)


def test_a_symbol_that_is_only_called_t_points_to_the_time():
    with pytest.raises(ValueError, match="none for t; for the time use mg.t"):
        mg.solve(mg.LinearSDE(drift=sympy.Symbol("t")), [0, 1])


def test_params_for_an_equation_without_parameters_are_refused():
    with pytest.raises(ValueError, match="'k', which is no parameter of the equation; it has none"):
        mg.solve(mg.LinearSDE(drift=1), [0, 1], params={"k": 1})
