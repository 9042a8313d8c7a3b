"""The CUDA kernels against the CPU's, through the public functions: under the shim, and on a device if there is one."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from runtime.engines.cuda.cases import (
    DENSE,
    OTHERS,
    REAL,
    TS,
    assert_matches_cpu,
    bump,
    expanding,
    gap,
    heat,
    random_sde,
    solving,
)

import magnusgen as mg
from magnusgen.runtime.engines.cuda import launch as cuda_launch
from magnusgen.runtime.jit import launch


@pytest.mark.parametrize("layout", ["thread", "block"])
@pytest.mark.parametrize("name", DENSE)
def test_each_layout_matches_the_cpu(cupy, lay_out, name, layout):
    lay_out(layout)
    assert_matches_cpu(DENSE[name])


@pytest.mark.parametrize("name", OTHERS)
def test_each_kind_of_problem_matches_the_cpu(cupy, name):
    assert_matches_cpu(OTHERS[name])


def test_gaussians_equal_those_of_the_cpu_bit_for_bit(cupy):
    arguments = (7, 2**32 - 1), range(2**40, 2**40 + 150), 2, range(5, 25), 11
    np.testing.assert_array_equal(cuda_launch.draw(*arguments).get(), launch.draw(*arguments))


@pytest.mark.parametrize("n_paths", [1, 127, 129, 300])
def test_paths_need_not_fill_a_block(cupy, n_paths):
    assert_matches_cpu(DENSE["real"], n_paths=n_paths)


@pytest.mark.parametrize("layout", ["thread", "block", "global"])
def test_a_team_takes_several_paths_when_the_grid_is_capped(cupy, lay_out, monkeypatch, layout):
    lay_out(layout)
    monkeypatch.setattr(cuda_launch, "MOST_THREADS", 256 if layout == "thread" else 64)
    assert_matches_cpu(DENSE["formula in t and W"], n_paths=300 if layout == "thread" else 5)


def test_a_march_of_several_stretches_carries_its_state_and_its_motion(cupy):
    assert_matches_cpu(DENSE["formula in t and W"], dt=4e-4)


def test_the_logarithms_of_expand_match_the_cpu(cupy):
    found, wanted = assert_matches_cpu(DENSE["expand"], mesh=0.01)
    assert gap(found.ys, wanted.ys) < 1e-12


@pytest.mark.parametrize("case", [DENSE["real"], DENSE["expand in time"], OTHERS["sparse"]])
def test_paths_stay_on_the_device_when_x0_is_there(cupy, case):
    wanted = case()
    found = case(backend="cuda", x0=cupy.asarray(wanted.x0))
    assert type(found.xs).__module__.startswith("cupy")
    assert gap(found.xs.get(), wanted.xs) < 1e-12


def test_device_arrays_serve_as_any_input(cupy):
    w, put = np.arange(9).reshape(3, 3, 1) / 9, cupy.asarray
    wanted = mg.solve(REAL, TS, brownian=mg.Brownian.from_values(TS, w))
    for diffusion in (put(REAL.diffusion[0]), [put(REAL.diffusion[0])], put(np.array(REAL.diffusion))):
        sde = mg.LinearSDE(drift=put(REAL.drift), diffusion=diffusion)
        found = mg.solve(sde, put(TS), x0=put(np.eye(2)), brownian=mg.Brownian.from_values(put(TS), put(w)))
        np.testing.assert_array_equal(found.xs, wanted.xs)


def test_a_solution_on_the_device_can_be_saved(cupy, tmp_path):
    solution = DENSE["real"](backend="cuda", x0=cupy.asarray(np.eye(2)))
    solution.save(tmp_path / "paths.npz")
    np.testing.assert_array_equal(mg.load(tmp_path / "paths.npz").xs, solution.xs.get())


@pytest.mark.parametrize("f", [None, lambda xs: xs[:, -1, 0] ** 2])
@pytest.mark.parametrize("on_device", [False, True])
def test_estimate_matches_the_cpu(cupy, f, on_device):
    x0, keywords = cupy.asarray(np.eye(2)) if on_device else None, {"n_paths": 200, "rng": 2, "tol": 0.01}
    found, wanted = mg.estimate(REAL, TS, f, x0=x0, backend="cuda", **keywords), mg.estimate(REAL, TS, f, **keywords)
    np.testing.assert_allclose([found.mean, found.stderr], [wanted.mean, wanted.stderr], rtol=1e-11)


def test_an_executor_runs_the_kernels_on_its_workers(cupy):
    with ThreadPoolExecutor(1) as executor:
        found = DENSE["real"](backend="cuda", x0=cupy.asarray(np.eye(2)), executor=executor)
    assert gap(found.xs.get(), DENSE["real"]().xs) < 1e-12


@pytest.mark.parametrize("layout", ["thread", "block"])
def test_paths_that_overflow_are_counted_in_one_warning(cupy, lay_out, layout):
    lay_out(layout)
    sde = mg.LinearSDE(drift=REAL.drift + 2000 * np.eye(2), diffusion=REAL.diffusion)
    with pytest.warns(RuntimeWarning, match="3 of 3 paths overflowed"):
        solving(sde)(backend="cuda", x0=cupy.asarray(np.eye(2)))


def test_a_sparse_step_that_blows_up_is_reported_as_on_the_cpu(cupy):
    wall = heat(40)
    case = solving(mg.LinearSDE(drift=wall.drift * 100, diffusion=wall.diffusion[0] * 20), x0=np.ones(40), order=2)
    for backend in ("cpu", "cuda"):
        with pytest.warns(RuntimeWarning, match="steps are too long"):
            case(backend=backend)


@pytest.mark.parametrize(
    ("case", "memory"),
    [
        (solving(REAL, n_paths=900), 60_000),
        (expanding(random_sde(3), n_paths=900), 600_000),
        (solving(heat(40), x0=bump(40), n_paths=12), 60_000),
    ],
)
def test_work_is_split_to_fit_a_small_device(shim, case, memory):
    case(backend="cuda")
    whole, shim.memory = len(shim.launches), memory
    assert_matches_cpu(case)
    assert len(shim.launches) >= 3 * whole


def test_paths_that_cannot_stay_on_the_device_are_refused_before_any_work(standin):
    with pytest.raises(ValueError, match="the device has 1.1 GB free; give x0 as a NumPy array"):
        DENSE["real"](backend="cuda", x0=standin.cupy.asarray(np.eye(2)), n_paths=10**8)


def test_expand_takes_the_exponentials_of_all_saved_times_in_one_launch(shim):
    mg.expand(random_sde(3), np.linspace(0, 0.5, 11), order=3, mesh=0.05, n_paths=30, backend="cuda")
    assert [launch.n_blocks for launch in shim.launches if launch.name == "steps"] == [3]  # of 128, for 300 items


def emitted(folder):
    mg.derive(3).emit(folder)
    spec = importlib.util.spec_from_file_location("magnus3", folder / "magnus3.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize("sde", [REAL, random_sde(2, is_complex=True)])
def test_an_emitted_module_matches_the_cpu(cupy, tmp_path, sde):
    found = emitted(tmp_path).solve(sde, TS, n_paths=3, rng=5, dt=0.25, backend="cuda")
    assert gap(found.xs, solving(sde, order=3)().xs) < 1e-12


def test_an_emitted_module_runs_the_file_beside_it(shim, tmp_path):
    emitted(tmp_path).solve(REAL, TS, dt=0.25, backend="cuda")
    assert shim.launches[0].code.encode() == (tmp_path / "magnus3.cu").read_text("utf-8").encode("ascii", "replace")


def test_edited_weights_run_on_the_device_in_place_of_the_file_beside_them(shim, tmp_path):
    module = emitted(tmp_path)
    plain = module.weights.py_func
    module.weights = lambda xi, out: plain(xi, out) * 0
    with pytest.warns(RuntimeWarning, match="magnus3.cu is not loaded, since it has other weights"):
        assert (
            gap(module.solve(REAL, TS, dt=0.25, backend="cuda").xs, np.tile(np.eye(REAL.dim), (1, len(TS), 1, 1))) == 0
        )


def race():
    """The equations that the solvers are timed on, with the error to reach."""
    a, b = [[0.335302, -0.645492], [-0.264419, 0.634641]], [[-0.0572262, 0.0493763], [-0.665366, 0.742744]]
    yield mg.LinearSDE(drift=b, diffusion=a), 1e-4
    a, b = (m / np.linalg.norm(m, 2) for m in np.random.default_rng(8).standard_normal((2, 8, 8)))
    yield mg.LinearSDE(drift=b, diffusion=a), 1e-4
    x, y, z = (np.cross(np.eye(3), axis) for axis in np.eye(3))
    yield mg.LinearSDE(drift=z + (x @ x + y @ y) / 2, diffusion=[x, y]), 1e-2


@pytest.mark.parametrize(("sde", "tol"), list(race()), ids=["paper-2x2", "dense-8x8", "rotation"])
def test_the_race_at_full_size_matches_the_cpu_on_a_device(gpu, sde, tol):
    assert_matches_cpu(lambda **keywords: mg.solve(sde, [0, 1], n_paths=100_003, tol=tol, rng=1, **keywords))
