"""Bad input is refused by name."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
NOISE = mg.Brownian([0, 0.5, 1], n_paths=3, rng=1)
RUNS = {"solve": mg.solve, "expand": partial(mg.expand, order=2), "estimate": partial(mg.estimate, n_paths=3)}
NAN, INF = float("nan"), float("inf")

SHARED = {
    "sde": [None, B, mg.LinearSDE],
    "ts": [None, 1, [], [0], [1, 0], [0, 0], [0, 2, 1], [0, NAN], [0, INF], [[0, 1]], [0, 1j], "01", [-1e308, 1e308]],
    "x0": [1, [], [1, 2, 3], np.ones((3, 2)), np.ones((2, 0)), np.ones((2, 2, 2)), [1, NAN], "ab", [[1, 2], [3]], {}],
    "n_paths": [0, -1, 2.5, True, "3", 10**30, [3]],
    "rng": [-1, 0.5, "7", True, np.random.RandomState(0)],
    "order": [0, -1, 2.5, "3", True, 9, 99],
    "backend": ["gpu", "CPU", None, 0],
    "dtype": [int, "float16", "real", object, 3],
    "progress": ["yes", 2.5],
    "executor": [4, "threads", ThreadPoolExecutor],
}
STEPS = {
    "dt": [0, -0.1, NAN, INF, "0.1", 1j, True, [0.1], 1e-300, 10**400],
    "tol": [0, -1e-3, NAN, INF, 1, "1e-3", True, 1e-20],
}
BROWNIAN = {"brownian": [np.zeros((3, 2, 1)), 7, mg.Brownian([0, 1], n_paths=3, n_noises=2)]}
OWN = {
    "solve": STEPS | BROWNIAN,
    "expand": BROWNIAN | {"mesh": STEPS["dt"], "weighting": ["ito", None, 2], "order": [*SHARED["order"], None]},
    "estimate": STEPS | {"f": [3, "mean", np.mean, lambda xs: None, lambda xs: xs[:, :0], lambda xs: xs[1:]]},
}


def refused(name):
    return pytest.raises((ValueError, TypeError), match=rf"\b{name}\b")


@pytest.mark.parametrize("run, name", [(run, name) for run in RUNS for name in SHARED | OWN[run]])
def test_a_bad_argument_is_refused_by_name(run, name):
    for value in (SHARED | OWN[run])[name]:
        with refused(name):
            RUNS[run](**{"sde": PAPER, "ts": [0, 1], name: value})


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"dt": 0.1, "tol": 0.1}, "dt or tol"),
        ({"rng": 1, "brownian": NOISE}, "rng or brownian"),
        ({"n_paths": 4, "brownian": NOISE}, "n_paths.*4.*3"),
        ({"ts": [0, 0.3], "brownian": NOISE}, "ts.*grid.*0.3"),
        ({"ts": [0, 1.5], "brownian": NOISE}, "ts.*grid.*1.5"),
        ({"ts": [-0.5, 1], "brownian": NOISE}, "ts.*grid.*-0.5"),
        ({"n_paths": 10**12}, "n_paths.*estimate"),
        ({"tol": 1e-7, "dtype": "float32"}, "tol.*float32"),
        ({"tol": 1e-14}, "tol.*out of reach"),
        ({"x0": [1e300, 1], "dtype": "float32"}, "x0.*float32"),
        ({"sde": mg.LinearSDE(diffusion=[A, B]), "tol": 1e-9}, "tol.*out of reach"),
        ({"sde": mg.LinearSDE(diffusion=1e200 * A)}, "diffusion.*overflows"),
        pytest.param(
            {"sde": mg.LinearSDE(drift=sympy.Matrix(B) / mg.t + A)}, "tol.*singular", marks=pytest.mark.thorough
        ),
        ({"sde": mg.LinearSDE(diffusion=[A] * 10), "order": 6}, "order.*limit"),
        ({"sde": mg.LinearSDE(drift=B, drift_offset=[1, 1])}, "x0.*offsets"),
        ({"sde": mg.LinearSDE(drift=B, drift_offset=[1, 1]), "x0": np.eye(2)}, "x0.*offsets"),
        ({"sde": mg.LinearSDE(drift=mg.Sampled([0.5], [B]))}, "ts.*Sampled"),
        ({"sde": mg.LinearSDE(drift=mg.Sampled([0, 0.3], [A, B])), "brownian": NOISE}, "Sampled.*0.3.*brownian"),
        ({"sde": mg.LinearSDE(drift=mg.Sampled([0], [[A], [B]])), "n_paths": 3}, "n_paths.*Sampled"),
        ({"sde": mg.LinearSDE(drift=scipy.sparse.eye_array(10**5))}, "vector x0"),
    ],
)
def test_arguments_that_do_not_fit_together_are_refused_with_the_reason(keywords, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(**{"sde": PAPER, "ts": [0, 1]} | keywords)


def test_a_mesh_finer_than_the_noise_points_to_refine():
    with pytest.raises(ValueError, match=r"mesh.*refine\(5\)"):
        mg.expand(PAPER, [0, 1], order=2, brownian=NOISE, mesh=0.1)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(
    "drift",
    [
        lambda s: None,
        lambda s: np.ones(2),
        lambda s: np.eye(3),
        lambda s: B if s < 0.5 else np.eye(3),
        lambda s: B if s < 0.5 else B * NAN,
        sympy.Matrix(B) * sympy.sqrt(mg.t - 0.5),
        sympy.Matrix(B) * sympy.DiracDelta(mg.t - 0.5),
    ],
    ids=["none", "vector", "larger", "growing", "nan", "root", "delta"],
)
def test_a_coefficient_without_a_usable_value_is_refused_by_name(drift, run):
    with refused("drift"):
        RUNS[run](mg.LinearSDE(drift=drift, diffusion=A), [0, 1])


COEFFICIENTS = [
    "B", {}, np.ones((2, 3)), np.ones((2, 2, 2, 2)), [[1, 2], [3]], [[1, NAN], [0, 1]], [[INF, 0], [0, 1]], np.eye(3),
    2.0, [["1", "2"], ["3", "4"]], [[1, None], [0, 1]], scipy.sparse.eye_array(2, 3), scipy.sparse.eye_array(2) * NAN,
    sympy.eye(2) * sympy.IndexedBase("k")[0], sympy.eye(2) * mg.W(mg.t / 2), sympy.eye(2) * mg.noise(2)(mg.t),
    sympy.eye(2) * sympy.Function("g")(2 * mg.t), sympy.ones(2, 3) * mg.t, [[mg.t, "t"], [0, 1]], mg.Sampled([0], [1]),
]  # fmt: skip
EQUATION = {
    "drift": [*COEFFICIENTS, [1, 2], [A, B], lambda: B, mg.Sampled([0, 1], A), mg.PerPath([A, B])],
    "diffusion": [*COEFFICIENTS, [A, np.eye(3)], [A] * 65],
    "calculus": ["Ito", "itô", None],
    "drift_offset": [
        [1, 2, 3],
        [[1, 2]],
        [1, NAN],
        "ab",
        [],
        lambda: [1, 2],
        sympy.eye(2) * mg.t,
        mg.Sampled([0], [[A]]),
    ],
    "diffusion_offset": [[1, 2, 3], np.ones((2, 2)), np.ones((1, 1, 2)), [1, INF]],
    "correlation": [np.eye(2), [[0.5]], [[NAN]], [[1j]], "1"],
}


@pytest.mark.parametrize("name", EQUATION)
def test_a_bad_equation_is_refused_by_name(name):
    for value in EQUATION[name]:
        with refused(name):
            mg.LinearSDE(**{"drift": B, "diffusion": A, name: value})


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({}, "drift"),
        ({"drift": 2, "diffusion": A}, "1×1"),
        ({"diffusion": [A, B], "correlation": [[1, 0.5], [0.2, 1]]}, "correlation.*symmetric"),
        ({"diffusion": [A, B, A], "correlation": 1.9 * np.eye(3) - 0.9}, "correlation.*semidefinite"),
        ({"diffusion": mg.Sampled([0], [[A], [B]]), "calculus": "stratonovich"}, "stratonovich.*Itô form"),
        ({"drift": mg.Sampled([0], [[A]] * 2), "diffusion": mg.Sampled([0], [[A]] * 3)}, "n_paths"),
    ],
)
def test_an_equation_that_means_nothing_is_refused_with_the_reason(keywords, message):
    with pytest.raises(ValueError, match=message):
        mg.LinearSDE(**keywords)


@pytest.mark.parametrize(
    "make, good, bad",
    [
        (
            mg.Brownian,
            {"t": [0, 1], "n_paths": 1},
            {"t": SHARED["ts"], "n_paths": SHARED["n_paths"], "rng": SHARED["rng"], "n_noises": [-1, 1.5, 10**9, None]},
        ),
        (
            mg.Brownian.from_values,
            {"t": [0, 1], "w": np.zeros((1, 2, 1))},
            {"t": SHARED["ts"], "w": [None, np.zeros((1, 2)), np.zeros((1, 3, 1)), [[[0], [NAN]]], [[[0], [1j]]]]},
        ),
        (NOISE.refine, {}, {"k": [0, -2, 1.5, None, True, 10**12]}),
        (
            mg.Sampled,
            {"t": [0, 1], "values": [A, B]},
            {
                "t": [[], [1, 0], [0, NAN], None],
                "values": [[1], np.ones((3, 3)), np.ones((1, 2, 2, 3)), [A, B * NAN], None],
            },
        ),
    ],
    ids=["Brownian", "from_values", "refine", "Sampled"],
)
def test_bad_noise_and_samples_are_refused_by_name(make, good, bad):
    for name, values in bad.items():
        for value in values:
            with refused(name):
                make(**good | {name: value})


def test_values_larger_than_memory_are_refused():
    with pytest.raises(ValueError, match="memory.*fewer paths"):
        mg.Brownian([0, 1], n_paths=10**13).values()
