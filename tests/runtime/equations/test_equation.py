import pickle

import numpy as np
import pytest
import scipy.sparse
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

FORMS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "sparse": scipy.sparse.csr_matrix,
    "sympy": sympy.Matrix,
    "function": lambda m: lambda s: m,
    "sampled": lambda m: mg.Sampled([0], [m]),
    "sampled for each path": lambda m: mg.Sampled([0], [[m]] * 3),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_matrix_gives_one_solution(form):
    sol = mg.solve(mg.LinearSDE(drift=B, diffusion=A), [0, 1], n_paths=3, dt=0.25, order=3, rng=1)
    sde = mg.LinearSDE(drift=FORMS[form](B), diffusion=FORMS[form](A))
    assert (sde.dim, sde.n_noises) == (2, 1)
    np.testing.assert_allclose(mg.solve(sde, [0, 1], brownian=sol.brownian, order=3).xs, sol.xs, atol=1e-12)


@pytest.mark.parametrize(
    "keywords, dim, n_noises",
    [
        ({"drift": 1}, 1, 0),
        ({"diffusion": [0.1, 0.2]}, 1, 2),
        ({"diffusion": [A]}, 2, 1),
        ({"diffusion": np.array([A, B])}, 2, 2),
        ({"diffusion": [A.tolist(), scipy.sparse.csr_array(B), lambda s: A, sympy.eye(2) * mg.t]}, 2, 4),
        ({"diffusion_offset": [1, 2, 3]}, 3, 1),
        ({"diffusion_offset": np.ones((2, 3))}, 3, 2),
        ({"drift": mg.W(mg.t)}, 1, 1),
    ],
)
def test_the_dimension_and_the_noises_follow_from_the_coefficients(keywords, dim, n_noises):
    sde = mg.LinearSDE(**keywords)
    assert (sde.dim, sde.n_noises) == (dim, n_noises)


def test_an_equation_is_immutable_and_keeps_its_own_copy():
    given = B.copy()
    sde = mg.LinearSDE(drift=given)
    given[:] = 0
    with pytest.raises(AttributeError, match="immutable"):
        sde.drift = A
    with pytest.raises(ValueError, match="read-only"):
        sde.drift[:] = 0
    assert (sde.drift == B).all()


def test_a_pickled_solution_still_replays():
    sde = mg.LinearSDE(drift=sympy.Matrix(B) * mg.t, diffusion=A)
    sol = pickle.loads(pickle.dumps(mg.solve(sde, [0, 1], n_paths=2, rng=2)))
    np.testing.assert_array_equal(mg.solve(sol.sde, sol.ts, brownian=sol.brownian, order=sol.stats["order"]).xs, sol.xs)


@pytest.mark.parametrize("levels", [3, 30])
def test_a_qobj_stands_for_its_array_in_an_equation_and_a_start(levels):
    qutip = pytest.importorskip("qutip")
    a, ket = qutip.destroy(levels), qutip.basis(levels, 2)

    def run(plain, start):
        sde = mg.LinearSDE(
            drift=lambda t: plain(-1j * t * (a + a.dag())), diffusion=[plain(a / 3)], drift_offset=plain(ket)
        )
        return mg.solve(sde, [0, 1], x0=start, dt=0.25, order=2, n_paths=2, rng=1).xs

    expected = run(lambda x: x.full().squeeze(), np.eye(levels)[2])
    for start in (ket, mg.PerPath([ket, ket])):
        np.testing.assert_allclose(run(lambda x: x, start), expected, atol=1e-5)
    with pytest.raises(TypeError, match="cannot be a QobjEvo.*lambda t"):
        mg.LinearSDE(drift=qutip.QobjEvo([a, [a, lambda t: t]]))
