"""The forms that operators and states may take, and the errors that name the rest."""

import numpy as np
import pytest
import sympy
from lindblad import X, Z, lowering
from scipy import sparse

import magnusgen as mg
from magnusgen.quantum.inputs import read_operator

LOWER = lowering(2)


def states(hamiltonian=X, measured=(LOWER,), ts=(0, 1), **keywords):
    return mg.trajectories(hamiltonian, measured, ts, **{"state": [1, 0], "dt": 0.1, "rng": 1} | keywords).states


@pytest.mark.parametrize(
    "keywords",
    [
        {"hamiltonian": X.tolist(), "measured": LOWER.tolist()},
        {"hamiltonian": sparse.coo_matrix(X), "measured": sparse.csr_array(LOWER)},
        {"hamiltonian": [X / 4, [X, 0.75]], "measured": LOWER[None]},
        {"hamiltonian": [X, lambda t: 1], "measured": [sympy.Matrix(LOWER)]},
        {"hamiltonian": [[X / 4, lambda t, args: 1], [X / 4, mg.Sampled([0], [1])], [X / 2, np.ones(2)]]},
        {"hamiltonian": [X, mg.Sampled([0], [1])]},
        {"hamiltonian": [[X, mg.t], [X, lambda t: -t], lambda t: X]},
        {"hamiltonian": mg.Sampled([0], X[None]), "state": [[1e-200], [0]]},
        {"state": sparse.csr_array([[3e200], [0]]), "efficiency": [1]},
    ],
)
def test_every_form_gives_the_same_path(keywords):
    assert states(**keywords) == pytest.approx(states(), abs=1e-13)


def test_a_density_matrix_is_normalised():
    assert states(state=np.diag([3, 1]))[0, 0] == pytest.approx(np.diag([0.75, 0.25]))


def test_a_hamiltonian_may_miss_being_hermitian_by_the_rounding_of_its_own_precision():
    rounded = np.array([[0, 1], [1 + 2.0**-23, 0]])
    assert states(rounded.astype(np.float32)) == pytest.approx(states(), abs=1e-6)
    with pytest.raises(ValueError, match="hamiltonian must be Hermitian"):
        states(rounded)


def test_qutips_objects_are_read():
    qutip = pytest.importorskip("qutip")
    terms = [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(t)]]
    expected = states(lambda t: Z + np.cos(t) * X)
    for h in (terms, qutip.QobjEvo(terms), lambda t: qutip.sigmaz() + np.cos(t) * qutip.sigmax()):
        assert states(h, [qutip.destroy(2)], state=qutip.basis(2, 0)) == pytest.approx(expected, abs=1e-13)
    assert states(state=qutip.fock_dm(2, 0)).shape == (1, 2, 2, 2)
    assert sparse.issparse(read_operator("a", qutip.destroy(100_000), 100_000, None).terms[0].coefficient)
    with pytest.raises(ValueError, match="state must be a Qobj of type 'ket' or 'oper', got one of type 'bra'"):
        states(state=qutip.basis(2, 0).dag())
    with pytest.raises(ValueError, match=r"measured\[0\] must be a Qobj of type 'oper'"):
        states(measured=[qutip.spre(qutip.sigmax())])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hamiltonian": LOWER}, "hamiltonian must be Hermitian"),
        ({"hamiltonian": 1e6 * Z - 0.1j * np.eye(2)}, "hamiltonian must be Hermitian"),
        ({"hamiltonian": lambda t: X + (t > 0.5) * LOWER}, "hamiltonian must be Hermitian.*between t"),
        ({"hamiltonian": np.eye(3)}, r"hamiltonian must have shape \(2, 2\), as state has 2 levels"),
        ({"hamiltonian": lambda t: np.eye(3)}, r"hamiltonian\(0\) must have shape \(2, 2\)"),
        ({"hamiltonian": mg.W(mg.t) * sympy.Matrix(X)}, "hamiltonian must not be random"),
        ({"hamiltonian": mg.Sampled([0], np.ones((3, 1, 2, 2)))}, "hamiltonian must not be random"),
        ({"hamiltonian": mg.Sampled([0.5], X[None])}, "no value before t = 0.5"),
        ({"hamiltonian": sympy.sqrt(mg.t - 2) / 0.0 * sympy.Matrix(X)}, "hamiltonian must be finite"),
        ({"hamiltonian": [Z, [X, "cos(t)"]]}, "a factor in hamiltonian must be .* not text"),
        ({"hamiltonian": [Z, [X, lambda t, w: w]]}, r"factor in hamiltonian\[1\] must be a function of the time alone"),
        ({"hamiltonian": [Z, [X, lambda t, args: args["w"]]]}, r"reads args\['w'\].* qutip.QobjEvo"),
        ({"hamiltonian": [Z, [X, lambda t: [t, t]]]}, "must be one number"),
        ({"hamiltonian": [Z, [X, np.ones(3)]]}, "a value for each of the 2 times in ts.* mg.Sampled"),
        ({"counted": [1e200 * Z]}, "counted is too large"),
        ({"measured": [], "counted": [Z], "efficiency": 0.5}, "efficiency applies to measured alone"),
        ({"efficiency": sympy.Symbol("eta"), "params": {"eta": [1, 1.5]}}, "efficiency must lie from 0 to 1, got 1.5"),
        ({"ts": None}, "needs ts"),
        ({"measured": [LOWER, np.eye(3)]}, r"measured\[1\] must have shape"),
        ({"measured": [LOWER] * 33, "heterodyne": True}, "limit of 64 channels"),
        ({"measured": [1e200 * Z]}, "measured or unmeasured is too large"),
        ({"unmeasured": [np.full((2, 2), np.nan)]}, r"unmeasured\[0\] must be finite"),
        ({"observables": [Z, [1, 0]]}, r"observables\[1\] must be a square matrix"),
        ({"state": [0, 0]}, "state is zero"),
        ({"state": [1, np.inf]}, "state must be finite"),
        ({"state": np.ones((2, 3))}, "state must be a ket of shape"),
        ({"state": [[1, 1], [0, 1]]}, "state is no density matrix: it is not Hermitian"),
        ({"state": np.diag([1.1, -0.1])}, "state is no density matrix: it is not positive"),
        ({"efficiency": 1.1}, "efficiency must lie from 0 to 1"),
        ({"efficiency": -0.1}, "efficiency must lie from 0 to 1"),
        ({"efficiency": [1, 1]}, "efficiency must be one number, or one for each of the 1 measured"),
        ({"heterodyne": "yes"}, "heterodyne must be True or False"),
        ({"keep_states": 1}, "keep_states must be True or False"),
        ({"tol": 0.1}, "give dt or tol"),
        ({"dtype": int}, "dtype must be"),
        ({"ts": [1, 0]}, "ts must increase"),
        ({"n_paths": 10**12}, "the trajectories would take .* give observables"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        states(**keywords)
