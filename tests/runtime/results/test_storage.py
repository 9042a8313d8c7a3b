import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy import sparse

import magnusgen as mg

VERSION_1 = Path(__file__).with_name("solution_v1.npz")
A = np.array([[0.335302, -0.645492], [-0.264419, 0.634641]])
B = np.array([[-0.0572262, 0.0493763], [-0.665366, 0.742744]])
SDE = mg.LinearSDE(drift=B, diffusion=A)
GRID = np.linspace(0, 1, 9)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def stored():
    return mg.load(VERSION_1)


def reopened(solution, path):
    solution.save(path)
    return mg.load(path)


def replay(sde, loaded):
    return mg.solve(sde, loaded.ts, x0=loaded.x0, brownian=loaded.brownian, order=loaded.stats["order"]).xs


def rewrite(path, **changes):
    with np.load(VERSION_1) as arrays:
        np.savez(path, **{name: a for name, a in (dict(arrays) | changes).items() if a is not None})


def given():
    return mg.Brownian.from_values(GRID - 0.5, np.random.default_rng(0).standard_normal((3, 9, 1)) / 4)


RUNS = {
    "drawn": lambda: mg.solve(SDE, [0, 0.37, 1], n_paths=3, rng=1, order=3, dt=0.25),
    "given": lambda: mg.solve(SDE, [-0.5, 0.5], brownian=given(), order=3),
    "refined": lambda: mg.solve(SDE, [0, 1], brownian=mg.Brownian(GRID, n_paths=3, rng=1).refine(3), order=3),
    "joined": lambda: mg.solve(SDE, [-0.25, 0.5], brownian=given().refine(2).refine(2), order=3, dt=0.1),
}


@pytest.mark.parametrize("kind", RUNS)
def test_a_loaded_run_replays_and_refines_like_the_original(kind, path):
    solution = RUNS[kind]()
    loaded = reopened(solution, path)
    assert loaded.stats == solution.stats and loaded.ys is None and loaded.exit_time is None and loaded.points is None
    np.testing.assert_array_equal(loaded.xs, solution.xs)
    np.testing.assert_array_equal(loaded.brownian.t, solution.brownian.t)
    np.testing.assert_array_equal(loaded.brownian.refine(3).values(), solution.brownian.refine(3).values())
    np.testing.assert_allclose(replay(loaded.sde, loaded), solution.xs, atol=1e-12)


def test_the_version_1_file_opens_and_replays(stored):
    np.testing.assert_array_equal(stored.sde.drift, B)
    np.testing.assert_array_equal(stored.ts, [0, 0.5, 1])
    np.testing.assert_allclose(replay(SDE, stored), stored.xs, atol=1e-10)
    # Liouville's formula ties the stored paths to the stored noise.
    w = stored.brownian.values()[:, -1, 0]
    np.testing.assert_allclose(np.linalg.det(stored.xs[:, -1]), np.exp(np.trace(B - A @ A / 2) + np.trace(A) * w))


def test_plain_numpy_reads_every_array_at_exactly_the_path_given(stored, tmp_path):
    stored.save(tmp_path / "run")
    assert [file.name for file in tmp_path.iterdir()] == ["run"]
    with np.load(tmp_path / "run", allow_pickle=False) as file:
        arrays = dict(file)
    assert arrays["format_version"] == 3
    np.testing.assert_array_equal(arrays["ts"], stored.ts)
    np.testing.assert_array_equal(arrays["xs"], stored.xs)


def test_an_expansion_keeps_its_logarithms_and_exit_times(path):
    solution = mg.expand(SDE, [0, 1, 4], order=2, mesh=0.1, n_paths=20, rng=1)
    loaded = pickle.loads(pickle.dumps(reopened(reopened(solution, path), path)))
    assert np.isfinite(solution.exit_time).any()
    np.testing.assert_array_equal(loaded.ys, solution.ys)
    np.testing.assert_array_equal(loaded.exit_time, solution.exit_time)


@pytest.mark.parametrize("t, k, most", [([0, 1], 10**6, 10**4), (np.linspace(0, 1, 10**6 + 1), 1, 10**5)])
def test_a_million_steps_of_drawn_noise_stay_small(t, k, most, stored, path):
    brownian = mg.Brownian(t, n_paths=len(stored.xs), rng=1).refine(k)
    np.testing.assert_array_equal(reopened(replace(stored, brownian=brownian), path).brownian.t, brownian.t)
    assert path.stat().st_size < most


def test_an_array_on_a_device_is_fetched_with_its_dtype(stored, path):
    class OnDevice:
        def get(self):
            return stored.xs.astype(np.complex64)

    loaded = reopened(replace(stored, xs=OnDevice()), path)
    np.testing.assert_array_equal(loaded.xs, stored.xs.astype(np.complex64), strict=True)


def test_an_equation_of_data_comes_back_whole(stored, path):
    pulses = mg.Sampled([0, 0.5], [A, 1j * B])
    extras = {"drift_offset": [1, 2], "diffusion_offset": np.arange(6).reshape(3, 2), "correlation": np.eye(3)}
    sde = mg.LinearSDE(drift=pulses, diffusion=[sparse.csr_array(A), None, B], calculus="stratonovich", **extras)
    loaded = reopened(replace(stored, sde=sde), path).sde
    assert loaded.calculus == "stratonovich" and loaded.diffusion[1] is None
    pairs = [(loaded.drift.t, [0, 0.5]), (loaded.drift.values, [A, 1j * B]), (loaded.diffusion[0].toarray(), A)]
    for found, expected in [*pairs, (loaded.diffusion[2], B), *((getattr(loaded, k), v) for k, v in extras.items())]:
        np.testing.assert_array_equal(found, expected)


def test_formulas_come_back_equal(stored, path):
    t, w = mg.t, mg.noise(2)(mg.t)
    window = sympy.Piecewise((0.1, (t > 0.2) & (t <= sympy.pi)), (sympy.Max(w, 0), True))
    matrix = sympy.ImmutableMatrix([[sympy.exp(sympy.I * t) / 3, window], [sympy.sqrt(1 + w**2), sympy.Heaviside(w)]])
    sde = mg.LinearSDE(drift=matrix, diffusion=[A, matrix.T])
    loaded = reopened(replace(stored, sde=sde), path).sde
    assert loaded.drift == matrix and loaded.diffusion[1] == matrix.T


@pytest.mark.parametrize("drift", [lambda t: t * B, sympy.besselj(0, mg.t) * sympy.eye(2)])
def test_an_equation_that_holds_code_is_left_out(drift, stored, path):
    assert reopened(replace(stored, sde=mg.LinearSDE(drift=drift, diffusion=A)), path).sde is None


def test_an_spde_keeps_its_points_and_its_factors(path):
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    sde = mg.discretize(u, drift=(2 + sympy.sin(x * mg.t)) * u.diff(x, 2), diffusion=u.diff(x), grid={x: (0, 3, 2)})
    solution = mg.solve(sde, [0, 1], n_paths=2, rng=1, order=3, dt=0.25)
    loaded = reopened(solution, path)
    np.testing.assert_array_equal(loaded.points, [[1, 2]])
    np.testing.assert_array_equal(loaded.sde.points, [[1, 2]])
    np.testing.assert_allclose(replay(loaded.sde, loaded), solution.xs, atol=1e-12)


def test_loading_constant_coefficients_leaves_sympy_alone():
    code = "import sys, magnusgen; magnusgen.load(sys.argv[1]); assert 'sympy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, VERSION_1], check=True)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"format_version": 4}, "format version 4.*upgrade"),
        ({"format": None}, "not a magnusgen solution"),
        ({"xs": None}, "damaged.*missing.*xs"),
        ({"xs": np.zeros(3)}, "damaged.*xs has shape"),
        ({"xs": np.array([None])}, "damaged.*allow_pickle"),
        ({"header": "{"}, "damaged"),
    ],
)
def test_a_wrong_archive_is_refused_with_its_name_and_the_cause(changes, cause, path):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=f"run.npz.*{cause}"):
        mg.load(path)


@pytest.mark.parametrize("tree", ["1 + t", ["sympify", ["t"]], ["sin", "t"], ["float", "1"]])
def test_text_in_a_formula_is_refused(tree, path):
    with np.load(VERSION_1) as arrays:
        header = json.loads(str(arrays["header"]))
    header["sde"]["drift"] = {"kind": "formula", "rows": [[tree] * 2] * 2}
    rewrite(path, header=json.dumps(header))
    with pytest.raises(ValueError, match="is no formula"):
        mg.load(path)


def test_a_truncated_file_is_refused(path):
    whole = VERSION_1.read_bytes()
    for size in range(0, len(whole), 53):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="run.npz is (truncated|empty)"):
            mg.load(path)


def test_a_changed_byte_is_refused_or_harmless(stored, path):
    whole = VERSION_1.read_bytes()
    for k in range(0, len(whole), 7):
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :])
        try:
            loaded = mg.load(path)
        except ValueError as error:
            assert "run.npz" in str(error)
        else:
            assert (loaded.xs == stored.xs).all() and (loaded.brownian.t == stored.brownian.t).all()


def test_a_failed_write_leaves_the_old_file_whole(stored, path):
    stored.save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError):
        replace(stored, x0=np.array([None])).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
