from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

STARTS = np.random.default_rng(0).normal(size=(70, 2))
CALLS = {
    "solve": lambda sde, **k: mg.solve(sde, [0, 0.5, 1], order=3, dt=0.25, rng=1, **k),
    "expand": lambda sde, **k: mg.expand(sde, [0, 0.5, 1], order=3, mesh=0.25, rng=1, **k),
}


@pytest.mark.parametrize("call", CALLS)
def test_each_path_carries_its_own_start(call):
    sde = mg.LinearSDE(drift=B, diffusion=A)
    flows = CALLS[call](sde, n_paths=70).xs
    with ThreadPoolExecutor(1) as pool:
        for executor in (None, pool):
            xs = CALLS[call](sde, x0=mg.PerPath(STARTS), executor=executor).xs
            np.testing.assert_allclose(xs, np.einsum("ptij,pj->pti", flows, STARTS), atol=1e-12)


@pytest.mark.parametrize("call", CALLS)
def test_a_sparse_equation_with_offsets_has_a_start_for_each_path(call):
    rates, starts = np.arange(1.0, 9), np.random.default_rng(0).normal(size=(3, 8))
    sde = mg.LinearSDE(drift=scipy.sparse.diags_array(-rates), drift_offset=rates)
    decay = np.exp(-np.outer([0, 0.5, 1], rates))
    xs = CALLS[call](sde, x0=mg.PerPath(starts)).xs
    np.testing.assert_allclose(xs, 1 + (starts[:, None] - 1) * decay, atol=1e-9)


@pytest.mark.parametrize(
    "keywords, message",
    [({"n_paths": 3}, "3 from n_paths and 70 from x0"), ({"x0": mg.PerPath(np.ones((5, 3)))}, "x0 must have shape")],
)
def test_starts_that_do_not_fit_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(mg.LinearSDE(drift=B), [0, 1], **{"x0": mg.PerPath(STARTS)} | keywords)


@pytest.mark.parametrize("values", [1.0, [], [1, np.nan], "ab"])
def test_bad_values_for_each_path_are_refused(values):
    with pytest.raises((ValueError, TypeError), match="PerPath"):
        mg.PerPath(values)
