"""The steps and the memory that the choice of a method may take."""

import tracemalloc

import numpy as np
import pytest
import sympy

import magnusgen as mg


@pytest.mark.thorough
def test_the_scatter_of_a_pilot_does_not_shorten_the_steps_of_an_average():
    volatility = 0.3 * sympy.exp(0.6 * mg.noise(2)(mg.t) - 0.18 * mg.t)
    sde = mg.LinearSDE(drift=0, diffusion=[volatility, 0], correlation=[[1, -0.7], [-0.7, 1]])
    put = mg.estimate(sde, [0, 1], lambda xs: np.maximum(100 - xs[:, -1], 0), x0=100.0, n_paths=400_000, rng=1)
    assert put.stats["n_steps"] < 200
    assert abs(put.mean - 11.6148) < 3 * put.stderr + 1e-3 * 11.6148


@pytest.mark.parametrize(
    "ts",
    [[0, 1], pytest.param(np.linspace(0, 1, 200) ** 2, marks=pytest.mark.thorough)],
    ids=["two times", "uneven times"],
)
def test_a_point_of_a_sweep_takes_at_most_20_kilobytes(ts):
    sde = mg.LinearSDE(drift=sympy.Matrix([[-sympy.Symbol("k"), 1], [0.3, -0.2]]), diffusion=[[0.3, 0.2], [-0.4, 0.5]])

    def peak(n_points):
        tracemalloc.start()
        try:
            xs = mg.solve(sde, ts, params={"k": np.linspace(1, 2, n_points)}, rng=1).xs
            return tracemalloc.get_traced_memory()[1] - xs.nbytes
        finally:
            tracemalloc.stop()

    peak(2)
    assert (peak(128) - peak(64)) / 64 < 20_000


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("choice", "words"), [({"order": 3}, "order=3"), ({"scheme": "series"}, "scheme='series'")])
def test_a_choice_that_costs_minutes_is_told_of_before_any_pilot(choice, words):
    sde = mg.LinearSDE(drift=[[-1e6, 1], [0.5, -1]], diffusion=[[0.2, 0.1], [0.1, 0.3]])
    with pytest.raises(RuntimeWarning, match=f"with {words}, tol needs about .* steps, .* a free choice .*; leave out"):
        mg.solve(sde, [0, 1], n_paths=10**6, **choice)
    mg.solve(mg.LinearSDE(drift=[[-1, 1], [0.5, -1]], diffusion=sde.diffusion), [0, 1], **choice)
