"""Executors give the result of one process."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import oracles
import pytest
import scipy.sparse
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
GIVEN = mg.Brownian.from_values(*oracles.brownian_values(1500, 200))
SAMPLES = mg.Sampled([0, 0.5], oracles.random_matrices(3000, 2, 1).reshape(1500, 2, 2, 2))
SHIFT = scipy.sparse.eye_array(26, k=1)
SPARSE = mg.LinearSDE(drift=SHIFT, diffusion=SHIFT.T)
DRAWN = {"n_paths": 1500, "rng": 1}
CASES = {
    "solve": (mg.solve, PAPER, DRAWN | {"dt": 0.002}),
    "tol": (mg.solve, PAPER, DRAWN | {"tol": 1e-6, "x0": [1, 2]}),
    "given": (mg.solve, PAPER, {"brownian": GIVEN.refine(2), "dt": 0.01}),
    "formula": (mg.solve, mg.LinearSDE(drift=sympy.Matrix(B) * mg.t, diffusion=A), DRAWN | {"dt": 0.005}),
    "samples": (mg.solve, mg.LinearSDE(drift=SAMPLES, diffusion=A), DRAWN | {"dt": 0.05}),
    "sparse": (mg.solve, SPARSE, DRAWN | {"dt": 0.25, "x0": np.ones(26), "order": 2}),
    "expand": (mg.expand, PAPER, {"brownian": GIVEN, "order": 3}),
    "estimate": (mg.estimate, PAPER, {"f": np.square, "n_paths": 100_001, "dt": 0.1, "rng": 1}),
}


def result(name, executor=None):
    run, sde, keywords = CASES[name]
    found = run(sde, [0, 0.5, 1], executor=executor, **keywords)
    return np.array([found.mean, found.stderr]) if run is mg.estimate else found.xs


def cluster():
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}, worker_dashboard_address=None,
    )  # fmt: skip


@pytest.fixture(scope="module")
def client():
    with cluster() as local, local.get_client() as client:
        yield client


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("kind", ["threads", "processes", "client"])
def test_an_executor_gives_the_result_of_one_process(request, kind, name):
    np.testing.assert_allclose(result(name), result(name, request.getfixturevalue(kind)), rtol=1e-10, atol=1e-11)


def test_a_sparse_product_on_an_executor_differs_by_far_less_than_its_error(threads):
    """Its exponentials are series that end early, and where they end depends on the paths that share a batch."""
    here, there = (
        mg.solve(SPARSE, [0, 0.5, 1], x0=np.ones(26), dt=0.25, scheme="product", executor=executor, **DRAWN).xs
        for executor in (None, threads)
    )
    np.testing.assert_allclose(here, there, rtol=0, atol=1e-6)


def test_a_worker_that_dies_changes_nothing(client, tmp_path):
    mark, parent = str(tmp_path / "died"), os.getpid()

    def fatal(xs):
        if os.getpid() != parent and not os.path.exists(mark):
            os.makedirs(mark, exist_ok=True)
            os._exit(1)
        return xs[:, 1]

    here, there = (mg.estimate(PAPER, [0, 1], fatal, n_paths=10**6, dt=0.25, rng=2, executor=e) for e in (None, client))
    assert os.path.exists(mark)
    np.testing.assert_allclose([there.mean, there.stderr], [here.mean, here.stderr], rtol=1e-11)


def test_workers_get_a_seed_and_a_range_of_paths():
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, *call):
            sizes.append(len(pickle.dumps(call)))
            return super().submit(*call)

    with Measuring(2) as pool:
        mg.solve(PAPER, [0, 1], n_paths=200_000, dt=0.1, executor=pool)
    assert len(sizes) > 1
    assert max(sizes) < 4000


def test_overflows_on_workers_are_counted_in_one_warning(threads):
    with pytest.warns(RuntimeWarning, match="50000 of 50000") as caught:
        mg.solve(mg.LinearSDE(drift=1000 * np.eye(2), diffusion=A), [0, 1], n_paths=50_000, dt=0.1, executor=threads)
    assert len(caught) == 1


def test_an_error_on_a_worker_reaches_the_caller(threads):
    with pytest.raises(ZeroDivisionError):
        mg.estimate(PAPER, [0, 1], lambda xs: 1 / 0, n_paths=10**6, dt=1, executor=threads)


def test_a_lambda_that_a_process_pool_cannot_send_is_named():
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="top level of a module"):
        mg.estimate(PAPER, [0, 1], lambda xs: xs, n_paths=64, dt=1, executor=pool)
