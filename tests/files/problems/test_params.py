"""Parameters, offsets and starts in problem files, against the same call in Python or a closed form."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sympy
from scipy import sparse

import magnusgen as mg
from magnusgen.files.problems.problem import read_problem

TWO = "drift = [[0, 1], [-1, 0]]"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*lines):
        Path("p.toml").write_text("\n".join(lines))
        return read_problem("p.toml")

    return read


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("2", 2),
        ('"1/4 + 2i"', 0.25 + 2j),
        ("[[1], [2]]", [[1], [2]]),
        ("{ start = 1, stop = 0, num = 3 }", [1, 0.5, 0]),
        ("{ stop = 1, step = 0.5 }", [0, 0.5, 1]),
        ("{ start = 1, stop = 100, num = 3, log = true }", [1, 10, 100]),
        ('"k.csv"', [1.5, 3]),
    ],
)
def test_a_parameter_is_a_number_or_a_sweep(read, value, expected):
    Path("k.csv").write_text("k\n1,5\n3")
    problem = read('drift = "exp(-k)"', "[params]", f"k = {value}")
    assert problem.sde.parameters == ("k",)
    np.testing.assert_allclose(problem.keywords["params"]["k"], expected, strict=False)


def test_axes_make_a_grid(read):
    lines = ("a = { values = [1, 2], axis = 0 }", "b = { stop = 1, num = 3, axis = 1 }")
    params = read('drift = "a*b"', "[params]", *lines).keywords["params"]
    assert (params["a"] * params["b"]).tolist() == [[0, 0.5, 1], [0, 1, 2]]


def test_a_parameter_may_vary_by_path_or_in_time(read):
    Path("v.csv").write_text("t,v1,v2\n0,1,2\n0.5,3,4\n0.7,5,6")
    lines = ("a = { per_path = [1, 2] }", 'b = { t = [0, 0.5, 0.7], values = "v.csv" }')
    params = read('drift = "a*b"', "[params]", *lines).keywords["params"]
    assert isinstance(params["a"], mg.PerPath) and params["a"].values.tolist() == [1, 2]
    assert params["b"].t.tolist() == [0, 0.5, 0.7] and params["b"].values.tolist() == [[1, 3, 5], [2, 4, 6]]


def test_fixed_parameters_serve_as_numbers_anywhere_and_may_hide_a_constant(read):
    lines = ('x0 = ["abs(-e)", "sqrt(w)"]', 'ts = { stop = "2*e", num = 3 }', "[params]", "e = 3", 'w = "e^2 + 7"')
    problem = read('drift = [[0, "w"], ["2i", 0]]', *lines)
    assert problem.keywords["x0"].tolist() == [3, 4] and problem.ts.tolist() == [0, 3, 6]
    assert problem.keywords["params"] == {"w": 16}


def test_a_sweep_with_a_gradient_follows_the_closed_form(read):
    lines = ("ts = 2", "x0 = 1", "[params]", "k = [0.5, 1]", 'gradient = "k"')
    solution = read('drift = "-k"', *lines).run()
    decay = np.exp(-2 * np.array([0.5, 1]))
    np.testing.assert_allclose([solution.xs[:, 0, -1, 0], solution.gradients["k"][:, 0, -1, 0]], [decay, -2 * decay])


@pytest.mark.parametrize("size", [2, 40])
def test_a_sum_scales_matrices_from_files(read, size):
    shift = sparse.eye_array(size, k=1)
    scipy.io.mmwrite("shift.mtx", shift)
    np.save("one.npy", np.eye(size))
    terms = '{ matrix = "shift.mtx", factor = "k^2" }, { matrix = "one.npy", factor = -1 }'
    drift = read(f"drift = {{ sum = [{terms}] }}", "params.k = 3").sde.bind({"k": np.float64(3)}).drift
    assert sparse.issparse(drift) == (size == 40)
    np.testing.assert_allclose(sparse.csr_array(drift).toarray(), 9 * shift.toarray() - np.eye(size))


def test_offsets_may_be_formulas_or_pulses(read):
    Path("b.csv").write_text("t,b1,b2\n0,1,2\n1,3,4")
    lines = ('diffusion_offset = [["a*t", 0], { t = [0, 1], values = "b.csv" }]', "params.a = 2")
    sde = read(TWO, 'drift_offset = [0, "cos(t)"]', *lines).sde
    assert sde.drift_offset == sympy.Matrix([0, sympy.cos(mg.t)]) and sde.parameters == ("a",)
    assert sde.diffusion_offset[1].values[..., 0].tolist() == [[1, 2], [3, 4]]


STARTS = [[1.5, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize("value", [str(STARTS), '"rows.csv"', '"frame.csv"', '"columns.mat"'])
def test_each_path_may_have_its_own_start(read, value):
    np.savetxt("rows.csv", STARTS)
    Path("frame.csv").write_text(",0,1\n0,1.5,2\n1,3,4\n2,5,6")
    scipy.io.savemat("columns.mat", {"x0": np.transpose(STARTS)})
    assert read(TWO, f"x0 = {{ per_path = {value} }}").keywords["x0"].values.tolist() == STARTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('drift = "k"', "line 1: drift: in the formula 'k', 'k' is unknown"),
        ("drift = 1\n[params]\nk = 1", "line 3: params.k: no formula depends on"),
        ('drift = "k"\n[params]\nk = 1\nts = 2', "line 4: params.ts: .*move this one above"),
        ("drift = 1\n[params]\nt = 1", "line 3: params.t: it cannot name a parameter"),
        ('drift = "k"\nparams.k = 1\ngradient = ["q"]', "line 3: gradient: 'q' is no parameter; those are k"),
        ('drift = "k"\nx0 = "k"\nparams.k = [1, 2]', "line 2: x0: it cannot depend on k"),
        ('drift = "k"\nx0 = "k"\nparams.k = 1\ngradient = "k"', "line 2: x0: it cannot depend on k"),
        ('drift = 1\nx0 = "exp(exp(exp(k)))"\nparams.k = 99', "line 2: x0: a value is"),
        ('drift = 1\nx0 = "1/k"\nparams.k = 0', "line 2: x0: "),
        ('drift = "k"\nparams.k = nan', "params.k: nan must be a finite number"),
        ('drift = "k"\nparams.k = "t"', "params.k: the entries must be constants"),
        ('drift = "k"\nparams.k = { stop = 1, num = 3, log = true }', "a start and a stop above 0"),
        ('grid.x = [0, 1, 3]\ndrift = "x*u"\nparams.x = 1', "x has a meaning of its own here"),
        ('drift = { sum = [{ matrix = 1 }, { matrix = "t" }] }', "constant and of one size"),
    ],
)
def test_a_mistake_is_refused_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=f"p.toml.*{message}"):
        read(text)
