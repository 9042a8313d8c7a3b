"""Averages, SPDEs with walls and noise, and measured systems, from problem files."""

from pathlib import Path

import numpy as np
import pytest
import sympy

import magnusgen as mg
from magnusgen.files.problems.problem import read_problem

QUBIT = "measured = [[1, 0], [0, -1]]\nstate = [0.6, 0.8]"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*lines):
        Path("p.toml").write_text("\n".join(lines))
        return read_problem("p.toml")

    return read


XS = np.random.default_rng(0).normal(size=(4, 2, 2, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        ('"abs(x2)^2 * t"', abs(XS[..., 1]) ** 2 * [0, 3]),
        ('"x - x1"', XS - XS[..., :1]),
        ('["x1*x2", 2, "max(abs(x1), 1)"]', np.dstack([XS.prod(-1), np.full((4, 2), 2), abs(XS[..., 0]).clip(1)])),
    ],
)
def test_f_is_a_formula_in_the_entries_of_the_state(read, f, expected):
    problem = read("drift = [[0, 1], [1, 0]]", "x0 = [1, 0]", "ts = 3", "[estimate]", "n_paths = 9", f"f = {f}")
    np.testing.assert_allclose(problem.keywords["f"](XS), expected, strict=True)


@pytest.mark.parametrize(
    ("written", "boundary"),
    [
        ('"Neumann"', "neumann"),
        ('["dirichlet", "x + 1"]', ("dirichlet", sympy.Symbol("x") + 1)),
        ('["neumann", "dirichlet"]', ("neumann", "dirichlet")),
        ('{ x = [["dirichlet", 1], ["neumann", "1/2"]] }', (("dirichlet", 1), ("neumann", 0.5))),
    ],
)
def test_walls_and_sources_equal_the_call_to_discretize(read, written, boundary):
    sde = read("grid.x = [0, 1, 5]", 'drift = "u_xx + sin(x)"', f"boundary = {written}").sde
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    expected = mg.discretize(u, drift=u.diff(x, 2) + sympy.sin(x), grid={x: (0, 1, 5)}, boundary=boundary)
    np.testing.assert_allclose(sde.drift.toarray(), expected.drift.toarray())
    np.testing.assert_allclose(sde.drift_offset, expected.drift_offset)


def test_field_noise_has_the_stated_covariance_and_each_path_its_own_field(read):
    np.save("u0.npy", starts := np.repeat(np.arange(4000.0), 4).reshape(-1, 2, 2))
    lines = ('field_noise = "3*x"', 'covariance = "exp(-r/L)"', 'x0 = { per_path = "u0.npy" }', "params.L = 2")
    problem = read("grid = { x = [0, 3, 2], y = [0, 3, 2] }", "ts = 1", "dt = 1", "rng = 0", *lines)
    noise = problem.run().xs[:, -1] - starts.reshape(-1, 4)
    x, y = np.array([1, 1, 2, 2]), np.array([1, 2, 1, 2])
    expected = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 2)
    np.testing.assert_allclose(np.cov((noise / (3 * x)).T), expected, atol=0.07)


def test_a_record_in_a_file_is_filtered_to_the_closed_form(read):
    Path("y.csv").write_text("time,Y\n0,0\n0.5,0.3\n1,-0.2")
    result = read(QUBIT, "ts = 1", 'record = "y.csv"').run()
    weights = np.array([0.6, 0.8]) ** 2 * np.exp([-0.4, 0.4])
    np.testing.assert_allclose(abs(result.states[0, -1]) ** 2, weights / weights.sum(), rtol=1e-6)
    assert result.log_likelihood[0, -1] == pytest.approx(np.log(weights.sum()) - 2, rel=1e-6)


@pytest.mark.parametrize(
    "clicks",
    ['"c.csv"', '"bare.csv"', "[[1, 0, 0.25]]", "{ path = [1], time = [0.25] }", '{ path = 1, time = "t.csv" }'],
)
def test_clicks_are_filtered_with_their_gradient(read, clicks):
    for name, text in {"c.csv": "Time,path\n0.25,1", "bare.csv": "1,0,0.25", "t.csv": "0.25"}.items():
        Path(name).write_text(text)
    atom = 'counted = [[0, "sqrt(k)"], [0, 0]]\nstate = [0, 1]\nts = 1\nn_paths = 2\ngradient = "k"\nparams = { k = 2 }'
    result = read(atom, f"clicks = {clicks}").run()
    assert result.log_likelihood[:, -1] == pytest.approx([-2, np.log(2) - 0.5])
    assert result.log_likelihood_gradients["k"][:, -1] == pytest.approx([-1, 0.25])


def test_an_efficiency_may_be_swept(read):
    result = read(QUBIT, "ts = 1", "dt = 1", 'efficiency = "eta"', "params = { eta = [0, 1] }").run()
    assert result.states[:, 0, -1, 0, 1] == pytest.approx(
        [0.48 * np.exp(-2), np.sqrt(np.prod(result.states[1, 0, -1].diagonal()))]
    )


def test_a_heterodyne_record_has_two_series_for_each_operator(read):
    np.savez("y.npz", t=[0, 0.5, 1], Y=np.arange(6.0).reshape(3, 2))
    assert read(QUBIT, "ts = 1", "heterodyne = true", 'record = "y.npz"').keywords["record"][1].shape == (1, 3, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drift = 1\nstderr = 0.1", 'line 2: stderr: it goes with method = "estimate" or "lyapunov"'),
        ("drift = 1\n[estimate]", "needs n_paths"),
        ("drift = 1\n[estimate]\n[expand]", "a file has one method"),
        ('drift = 1\nts = 1\nx0 = 1\n[estimate]\nn_paths = 1\nf = "x2"', "line 6: f: x2 is no entry .* x1 to x1"),
        ('drift = 1\nts = 1\n[estimate]\nn_paths = 1\nf = "x*W"', "line 5: f: the formula may depend only on"),
        ('drift = 1\nnormalize = "yes"', "true or false"),
        ("field_noise = 1", "needs a grid"),
        ('grid.x = [0, 1, 5]\nfield_noise = 1\ncovariance = "r"', "not positive"),
        ('grid.x = [0, 1, 5]\nfield_noise = 1\ncovariance = "exp(-x)"', "line 3: covariance: .*'x' is unknown"),
        ('grid.x = [0, 1, 5]\ndrift = "u"\nboundary = ["periodic", 1]', "value on a periodic axis"),
        ('grid.x = [0, 1, 5]\ndrift = "u"\nboundary.y = "neumann"', "unknown key 'y'"),
        (f"{QUBIT}\ndrift = 1", 'line 3: drift: it goes with .*, but the method is "trajectories"'),
        ("hamiltonian = 1\nstate = 1", "the key 'measured' is missing"),
        (f"{QUBIT}\nts = 1\nrecord = [[0, 0], [0.5, 1], [0.7, 1]]", "line 4: record: "),
    ],
)
def test_a_mistake_is_refused_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=f"p.toml.*{message}"):
        read(text)


def test_lyapunov_gives_the_exponent_of_a_stock_and_its_slope_on_a_grid(tmp_path):
    path = tmp_path / "p.toml"
    path.write_text(
        'drift = "k"\ndiffusion = "s"\ngradient = "k"\nrng = 1\n[lyapunov]\nspan = 50\nn_paths = 64\n'
        "[params]\nk = { values = [0, 1], axis = 0 }\ns = [0.1, 0.2, 0.3]"
    )
    found = read_problem(path).run()
    np.testing.assert_allclose(found.mean[..., 0], np.array([[0], [1]]) - np.square([0.1, 0.2, 0.3]) / 2, atol=0.02)
    np.testing.assert_allclose(found.gradients["k"].mean, 1, rtol=1e-5)
