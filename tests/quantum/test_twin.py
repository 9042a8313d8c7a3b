"""The kernel against its twin in NumPy."""

import numpy as np
import pytest
import sympy
from lindblad import arrays, lowering
from oracles import random_matrices

import magnusgen as mg
from magnusgen.codegen.parts.quantum import layout
from magnusgen.quantum import lanes, stepper

H, *JUMPS = random_matrices(4, 3, 5, complex)
H, TS, K = H + H.conj().T, [0, 0.5, 1.3], sympy.Symbol("k")
A = lowering(40)
DRIVEN = [H, [np.diag([1, 0, -1]), K * sympy.cos(3 * mg.t)]]
EACH = {"params": {"k": mg.PerPath(np.linspace(0, 3, 37))}}
RECORD = np.linspace(0, 1.3, 14), np.sin(np.arange(14.0)) / 3
CLICKS = [0, 0, 0], [1, 0, 1], [0.2, 0.5, 1.3]
FILTER = {"record": RECORD, "n_paths": 1, "rng": None, "params": {"k": np.linspace(1, 2, 9)}, "gradient": "k"}
LARGE = {
    "hamiltonian": [A.T @ A, [A + A.T, sympy.cos(mg.t)]],
    "measured": [A],
    "state": np.eye(40)[1],
    "observables": A,
}
QUICK = {
    "ket": {"measured": JUMPS},
    "series": LARGE | {"n_paths": 3},
    "clicks": {"measured": JUMPS[:1], "counted": JUMPS[1:]},
    "clicks under a drive": {"hamiltonian": DRIVEN, "params": {"k": 2}, "counted": JUMPS},
    "given clicks": {"counted": JUMPS, "clicks": CLICKS, "rng": None, "n_paths": 2},
}
SLOW = {
    "density with clicks": {"measured": JUMPS[:1], "counted": JUMPS[1:2], "unmeasured": JUMPS[2:]},
    "own values": {"hamiltonian": DRIVEN, "measured": [[JUMPS[0], K]], **EACH},
    "gradient": {"hamiltonian": DRIVEN, "measured": JUMPS[:1], "efficiency": K / 2, **FILTER},
}


def run(**keywords):
    given = {"hamiltonian": H, "ts": TS, "state": [1, 1j, 0.5], "observables": [JUMPS[0]], "keep_states": True}
    return arrays(mg.trajectories(**given | {"n_paths": 37, "dt": 0.1, "rng": 1} | keywords))


@pytest.mark.parametrize("kind", [*QUICK, *(pytest.param(name, marks=pytest.mark.thorough) for name in SLOW)])
def test_the_kernel_and_its_twin_agree_wherever_stretches_end(kind, monkeypatch):
    monkeypatch.setenv("MAGNUSGEN_COMPILE", "never")
    expected = run(**(QUICK | SLOW)[kind])
    monkeypatch.setattr(stepper, "LONGEST_STRETCH", 4)
    monkeypatch.setattr(lanes, "FIRST_CLICKS", 2)
    for setting in ("never", "always"):
        monkeypatch.setenv("MAGNUSGEN_COMPILE", setting)
        for found, wanted in zip(run(**(QUICK | SLOW)[kind]), expected, strict=True):
            assert found == pytest.approx(wanted, abs=1e-9)


def test_a_small_job_compiles_nothing(python, tmp_path):
    code = """
import magnusgen as mg
mg.trajectories([[0, 1], [1, 0]], [[[0, 1], [0, 0]]], [0, 5], state=[1, 0], n_paths=5)
mg.trajectories([[0, 1], [1, 0]], [], [0, 5], state=[1, 0], n_paths=5, counted=[[[0, 1], [0, 0]]])
"""
    python(code, MAGNUSGEN_CACHE_DIR=tmp_path, MAGNUSGEN_COMPILE="auto")
    assert not list(tmp_path.rglob("monitored_*"))


def test_the_kernel_reads_the_layout_in_the_order_of_its_record():
    assert [getattr(layout, name.upper()) for name in lanes.MeasuredLayout._fields] == list(range(17))
