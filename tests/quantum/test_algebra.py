"""Sums of sparse matrices, against the same matrices as dense arrays."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from lindblad import arrays, lowering
from oracles import random_matrices
from scipy import sparse

import magnusgen as mg
from magnusgen.quantum import evaluation, inputs, splitting
from magnusgen.quantum.algebra import Combination, dagger, dense, entries, norm_bound

A, TS, K = sparse.csr_array(lowering(34)), [0, 0.1, 0.25], sympy.Symbol("k")
N, PUSH = A.T @ A, 2j * (A.T - A)


@given(st.integers(0, 999), st.booleans())
def test_a_combination_behaves_like_its_dense_stack(seed, is_sparse):
    rng, (a, b) = np.random.default_rng(seed), np.triu(random_matrices(2, 3, seed, complex))
    a, b = (sparse.csr_array(a), sparse.csr_array(b.T)) if is_sparse else (a, b.T)
    x = Combination.of(a, rng.normal(size=(4, 1, 1))) + Combination.of(b, 1j * rng.normal(size=(2, 4, 1, 1)))
    y, z = x @ dagger(x) - dagger(x @ x) * 2, dense(x)
    expected = z @ dagger(z) - 2 * dagger(z @ z)
    down, across, values = entries(y)
    assert dense(y) == pytest.approx(expected) and values == pytest.approx(expected[..., down, across])
    assert (norm_bound(y) >= norm_bound(expected) * (1 - 1e-12)).all()


@pytest.mark.parametrize(
    ("h", "keywords"),
    [
        (PUSH + 0.1 * N @ N, {"heterodyne": True}),
        ([N, [PUSH, sympy.cos(9 * mg.t)]], {"efficiency": 0.5}),
        (lambda t: N + np.cos(9 * t) * PUSH, {"counted": [3 * A]}),
        ([N, [PUSH, K]], {"params": {"k": mg.PerPath([1, 2])}}),
    ],
    ids=["heterodyne", "drive", "function", "own values"],
)
def test_series_on_sparse_operators_give_the_paths_of_dense_exponentials(monkeypatch, h, keywords):
    def run():
        given = {"state": np.eye(34)[1], "observables": [N, A], "keep_states": True, "n_paths": 2, "dt": 0.1, "rng": 1}
        return arrays(mg.trajectories(h, [A, 0.05 * N], TS, **given | keywords))

    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")
    monkeypatch.setattr(splitting, "MOST_FORMED_LEVELS", 0)
    monkeypatch.setattr(evaluation, "MOST_CALLED_LEVELS", 0)
    in_series = run()
    monkeypatch.undo()
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")
    monkeypatch.setattr(inputs, "FEWEST_SPARSE_LEVELS", 100)
    for found, expected in zip(in_series, run(), strict=True):
        assert found == pytest.approx(expected, abs=1e-9)
