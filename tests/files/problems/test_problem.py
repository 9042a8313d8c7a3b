import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg
from magnusgen.files.problems.document import KEYS
from magnusgen.files.problems.paths import read_paths
from magnusgen.files.problems.problem import read_problem
from magnusgen.files.problems.scope import Scope

EXAMPLES = Path(__file__).parents[3] / "examples"
B = np.array([[1.5, -2], [0, 4]])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return read_problem(tmp_path / "p.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_keys_become_the_python_arguments_in_any_encoding(read, encoding):
    text = """# Schrödinger
        version = 1
        [equation]
        drift = [[1.5, -2], [0, "2^2"]]
        diffusion = [[[1, 0], [0, 1]], [[0, "1+2i"], [0, 0]]]
        calculus = "Stratonovich"
        correlation = 0.5
        drift_offset = [1, 2]
        [solve]
        ts = [0, "pi"]
        x0 = [1, 0]
        n_paths = 1e5
        seed = 7
        tol = "1e-4"
    """
    problem = read(text.replace("\n", "\r\n"), encoding)
    sde, keywords = problem.sde, problem.keywords
    assert (sde.drift == B).all() and sde.diffusion[1][0, 1] == 1 + 2j and sde.calculus == "stratonovich"
    assert sde.correlation.tolist() == [[1, 0.5], [0.5, 1]] and sde.drift_offset.tolist() == [1, 2]
    assert problem.ts.tolist() == [0, np.pi] and keywords.pop("x0").tolist() == [1, 0]
    assert keywords == {"n_paths": 100_000, "rng": 7, "tol": 1e-4}


@pytest.mark.parametrize(
    "ts", ["[0, 0.5, 1]", "{ stop = 1, num = 3 }", "{ start = 0, stop = 1, step = 0.5 }", '"0:0.5:1"', '"t.csv"']
)
def test_times_may_be_listed_spaced_evenly_or_read(read, tmp_path, ts):
    (tmp_path / "t.csv").write_text("Zeit\n0\n0,5\n1\n")
    assert read(f"drift = 1\nts = {ts}").ts.tolist() == [0, 0.5, 1]


def test_files_are_found_beside_the_problem_and_matlab_vectors_are_flattened(read, tmp_path):
    (tmp_path / "data").mkdir()
    scipy.io.savemat(tmp_path / "data/m.mat", {"B": B, "x0": [[1], [2]], "A": np.dstack([B, 2 * B, 3 * B])})
    problem = read("drift = 'data\\m.mat:B'\ndiffusion = 'data/m.mat:A'\nx0 = 'data/m.mat'")
    assert (problem.sde.drift == B).all() and (problem.sde.diffusion[2] == 3 * B).all()
    assert problem.keywords["x0"].tolist() == [1, 2]


def test_a_flat_list_gives_one_coefficient_for_each_noise(read, tmp_path):
    (tmp_path / "a.csv").write_text("0,1\n1.5,-2\n0,4\n")
    assert [a.tolist() for a in read('diffusion = ["a.csv", [[1, 0], [0, 1]]]').sde.diffusion] == [
        B.tolist(),
        [[1, 0], [0, 1]],
    ]
    assert [a.item() for a in read("diffusion = [0.2, 0.3]").sde.diffusion] == [0.2, 0.3]


def test_formulas_give_a_sympy_matrix_and_a_table_gives_a_pulse_sequence(read):
    sde = read(
        'diffusion = [[2, "t^2"], ["W", -1]]\ndrift = { t = [0, 1], values = [[[0, 1], [0, 0]], [[0, 0], [1, 0]]] }'
    ).sde
    assert sde.diffusion[0] == sympy.Matrix([[2, mg.t**2], [mg.W(mg.t), -1]])
    assert isinstance(sde.drift, mg.Sampled) and sde.drift.values[1, 1, 0] == 1


def test_an_spde_section_equals_the_call_to_discretize(read):
    problem = read("""[spde]
        grid = { x = [-4, 4, 6], v = [0, "2*pi", 5] }
        drift = "-v*u_x + 0.55*u_vv + (u_xx + u_vx)/10"
        diffusion = ["0.3*u_v"]
        accuracy = 4
        x0 = "exp(-x^2) * v"
    """)
    x, v = sympy.symbols("x v")
    u = sympy.Function("u")(x, v)
    drift = -v * u.diff(x) + 0.55 * u.diff(v, 2) + (u.diff(x, 2) + u.diff(x, v)) / 10
    sde = mg.discretize(
        u, drift=drift, diffusion=0.3 * u.diff(v), grid={x: (-4, 4, 6), v: (0, 2 * np.pi, 5)}, accuracy=4
    )
    np.testing.assert_allclose(problem.sde.drift.toarray(), sde.drift.toarray(), atol=1e-14)
    np.testing.assert_allclose(problem.sde.diffusion[0].toarray(), sde.diffusion[0].toarray())
    np.testing.assert_allclose(problem.keywords["x0"], np.outer(np.exp(-(sde.points[0] ** 2)), sde.points[1]).ravel())


@pytest.mark.parametrize(
    "value",
    [
        "columns.csv",
        "rows.csv",
        "both.npz",
        "both.mat",
        {"t": "0:0.25:1", "w": "w.npy"},
        {"t": "both.npz", "w": "both.npz"},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_noises", [1, 2])
def test_brownian_paths_are_the_same_in_every_layout(tmp_path, value, n_noises):
    t, w = np.linspace(0, 1, 5), np.random.default_rng(0).normal(size=(3, 5, n_noises))
    table = np.column_stack([t, *w])
    np.savetxt(tmp_path / "columns.csv", table, delimiter=",", header="t,W", comments="")
    np.savetxt(tmp_path / "rows.csv", table.T)
    np.savez(tmp_path / "both.npz", t=t, w=w)
    scipy.io.savemat(tmp_path / "both.mat", {"t": t, "W": table[:, 1:]})
    np.save(tmp_path / "w.npy", table[:, 1:].T)
    for found, expected in zip(read_paths(value, Scope(tmp_path), np.array([0, 1.0]), n_noises), (t, w)):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no equation"),
        ("drift = 1\ndifusion = 1", "line 2: unknown key 'difusion'; did you mean 'diffusion'"),
        ("drift = 1\n[solve]\npaths = 1", "line 3: unknown key 'paths'; did you mean 'n_paths'"),
        ("drift = 1\n[sovle]\ndt = 1", "line 2: .*did you mean 'solve'"),
        ("drift = 1\n[sde]\ndrift = 2", "given twice"),
        ("version = 2\nnew_key = 1", "line 1: version: this magnusgen reads version 1, got 2"),
        ("drift = [1 2; 3 4]", r"line 1.*write a matrix as \[\[1, 2\], \[3, 4\]\]"),
        ("drift = cos(t)", "line 1.*go in quotes"),
        ("drift = [[1, 2], [3]]", r"line 1: drift: row 2 has the shape \(1,\)"),
        ("drift = [[1, 2]]", "square"),
        ("drift = nan", "finite"),
        ("drift = true", "finite number"),
        ('\ndrift = "2t"', "line 2: drift: in the formula '2t'"),
        ('drift = "b.csv"', "b.csv: there is no such file"),
        ('drift = "b.ods"', "save it as one of"),
        ("drift = 1\ndiffusion = [[1, 0], [0, 1]]", "one dimension"),
        ('drift = 1\nx0 = "t"', "x0: the entries must be constants"),
        ("drift = 1\nn_paths = 2.5", "whole number"),
        ("drift = 1\nts = { stop = 1, step = 0.3 }", "does not divide"),
        ("drift = 1\nts = { stop = 1, num = 1e12 }", "2 to 10,000,000 times"),
        ("drift = 1\nts = { stop = 1, nm = 3 }", "did you mean 'num'"),
        ("drift = 1\nmesh = 0.1", 'goes with method = "expand"'),
        ('drift = 1\nmethod = "expand"', "needs an order"),
        ("drift = 1\naccuracy = 4", "needs a grid"),
        ('grid.x = [0, 1, 5]\ndrift = "u*u_xx"', "nonlinear and holds u_xx"),
        ('grid.x = [0, 1, 5]\ndrift = "uxx"', "did you mean 'u_xx'"),
        ('grid.x = [-1, 1, 5]\ndrift = "u"\nx0 = "1/x"', "line 3: x0: '1/x' is not finite at x = 0"),
        ("drift = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_refused_with_file_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"p.toml.*{message}"):
        read(text)


LEAVES = ["0", "1", "-2.5", "1e308", "true", '""', '"t"', '"i"', '"u_x"', '"a.csv"', "2024-01-01", "[0, 1, 3]", "{}"]
VALUES = st.recursive(
    st.sampled_from(LEAVES),
    lambda values: (
        st.lists(values, max_size=2).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(
            st.sampled_from(["t", "w", "x", "values", "stop", "num", "step", "file"]), values, max_size=2
        ).map(lambda table: "{" + ", ".join(f"{key} = {value}" for key, value in table.items()) + "}")
    ),
    max_leaves=5,
)
BASES = [{"diffusion": "1", "ts": "[0, 1]"}, {"drift": '"u_xx"', "grid": "{ x = [0, 1, 3] }"}]


@settings(max_examples=200)
@given(st.sampled_from(BASES), st.sampled_from(KEYS), VALUES)
@pytest.mark.filterwarnings("ignore:the equation is not parabolic")
def test_any_value_of_any_key_is_read_or_refused_by_file(tmp_path_factory, base, key, value):
    path = tmp_path_factory.getbasetemp() / "fuzz.toml"
    path.write_text("\n".join(f"{key} = {value}" for key, value in (base | {key: value}).items()))
    try:
        read_problem(path)
    except ValueError as error:
        assert str(error).startswith(str(path))


def test_a_problem_of_plain_numbers_does_not_load_sympy():
    code = "import sys, magnusgen.files.problems.problem as p; p.read_problem(sys.argv[1]); "
    code += "sys.exit('sympy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, EXAMPLES / "two_qubits.toml"], check=True)


def test_the_two_qubit_example_is_the_equation_that_its_comment_states():
    x, z, one, lower = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2), np.sqrt(0.1) * np.eye(2, k=1)
    jumps = [np.kron(lower, one), np.kron(one, lower)]
    hamiltonian = np.kron(z, z) - (np.kron(x, one) + np.kron(one, x)) / 2
    sde = read_problem(EXAMPLES / "two_qubits.toml").sde
    np.testing.assert_allclose(sde.diffusion, jumps)
    np.testing.assert_allclose(sde.drift, -1j * hamiltonian - sum(a.T @ a for a in jumps) / 2)


def test_the_normalised_example_is_the_triangular_one_over_its_norm():
    plain, normalised = (
        np.array(read_problem(EXAMPLES / f"{name}.toml").sde.diffusion[0].subs(mg.t, 1.3), float)
        for name in ("triangular", "triangular_normalised")
    )
    np.testing.assert_allclose(normalised, plain / np.linalg.norm(plain, 2))
