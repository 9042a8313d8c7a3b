"""The sparse engine's route, against the kernel's."""

import numpy as np
import pytest
import sympy
from lindblad import lowering
from scipy import sparse

import magnusgen as mg
from magnusgen.quantum import operators, stepper

A, TS = sparse.csr_array(lowering(50)), [0, 0.1, 0.25]
N, PUSH = A.T @ A, 2j * (A.T - A)


def both_routes(monkeypatch, h, measured, **keywords):
    keywords |= {"state": np.eye(50)[1], "observables": [N, A], "keep_states": True}
    for limit in (0, 100):
        monkeypatch.setattr(operators, "MOST_DENSE_LEVELS", limit)
        monkeypatch.setattr(operators, "FEWEST_SPARSE_LEVELS", limit)
        result = mg.trajectories(h, measured, TS, **keywords)
        yield result.states, result.expectations, result.record, result.log_likelihood


@pytest.mark.parametrize(
    ("h", "keywords"),
    [
        (PUSH + 0.1 * N @ N, {"heterodyne": True, "n_paths": 40, "dt": 0.04, "rng": 1}),
        ([N, [PUSH, sympy.cos(9 * mg.t)]], {"n_paths": 3, "dt": 0.04, "rng": 1}),
        (PUSH, {"record": ([0, 0.05, 0.1, 0.2, 0.25], np.sin(np.arange(10.0)).reshape(5, 2) / 3)}),
    ],
    ids=["heterodyne", "drive", "record"],
)
def test_both_routes_give_the_same_paths(monkeypatch, h, keywords):
    monkeypatch.setattr(stepper, "LONGEST_STRETCH", 4)
    for stagewise, in_lanes in zip(*both_routes(monkeypatch, h, [A, 0.05 * N], **keywords)):
        assert stagewise == pytest.approx(in_lanes, abs=1e-9)
        assert not np.array_equal(stagewise, in_lanes) or "record" in keywords


def test_tol_chooses_alike_on_both_routes(monkeypatch):
    exact = np.exp(-0.25) + (4 * (1 - np.exp(-0.125))) ** 2
    for _, expectations, _, _ in both_routes(monkeypatch, PUSH, [A], tol=0.01, n_paths=200, rng=1):
        photons = expectations[:, -1, 0].real
        assert abs(photons.mean() - exact) < 0.01 * exact + 3 * photons.std() / np.sqrt(200)
