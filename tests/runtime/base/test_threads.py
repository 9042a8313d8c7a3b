import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg

PAPER = mg.LinearSDE(drift=B, diffusion=A)
PRELUDE = """
import numpy as np, magnusgen as mg
from oracles import PAPER_A as A, PAPER_B as B
sde = mg.LinearSDE(drift=B, diffusion=A)
"""


def test_any_number_of_threads_gives_the_same_bits(python):
    code = """
import zlib, scipy.sparse
large, shift = np.kron(np.eye(13), [B, A]), scipy.sparse.eye_array(26, k=1)
stencil = scipy.sparse.diags_array([9.0, -18, 8], offsets=[-1, 0, 1], shape=(128, 128))
noise = mg.Brownian([0, 0.5, 1], n_paths=3001, rng=1).refine(50)
for found in (
    mg.solve(sde, [0, 1], n_paths=50_001, tol=1e-4, rng=1).xs,
    mg.solve(sde, [0, 1], brownian=noise, dt=0.1).xs,
    mg.solve(mg.LinearSDE(drift=large[0], diffusion=large[1]), [0, 1], n_paths=101, dt=0.5, rng=1).xs,
    mg.solve(mg.LinearSDE(drift=shift, diffusion=shift.T), [0, 1], x0=np.ones(26), n_paths=1104, dt=0.5, rng=1).xs,
    mg.solve(mg.LinearSDE(drift=stencil, diffusion=stencil.T / 40), [0, 1], x0=np.ones(128), n_paths=1104, rng=1).xs,
    mg.expand(sde, [0, 0.5, 1], order=3, brownian=noise).xs,
    mg.estimate(sde, [0, 1], n_paths=300_001, rng=1).stderr,
    noise.values(),
):
    print(zlib.crc32(found.tobytes()))
"""
    assert python(PRELUDE + code, NUMBA_NUM_THREADS=1) == python(PRELUDE + code, NUMBA_NUM_THREADS=5)


def test_several_threads_may_solve_at_once_and_leave_blas_as_it_was():
    def run(seed):
        return mg.solve(PAPER, [0, 1], n_paths=20_000, tol=1e-3 / (1 + seed % 3), rng=seed).xs

    def limits():
        return {library["filepath"]: library["num_threads"] for library in threadpoolctl.threadpool_info()}

    before = limits()
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(run, range(12)))
    np.testing.assert_array_equal(found, [run(seed) for seed in range(12)])
    assert before.items() <= limits().items()


def test_f_may_itself_solve():
    def inner(xs):
        return mg.solve(PAPER, [0, 1], n_paths=len(xs), dt=0.01, rng=1).xs[:, 0]

    assert (mg.estimate(PAPER, [0, 1], inner, n_paths=50_000, dt=1).mean == np.eye(2)).all()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_pool_works_after_a_solve_in_the_parent(python):
    code = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
def run(executor=None):
    return mg.solve(sde, [0, 1], n_paths=50_000, dt=0.1, rng=1, executor=executor).xs
here = run()
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    print(np.array_equal(pool.submit(run).result(), here), np.allclose(run(pool), here, rtol=0, atol=1e-11))
"""
    assert python(PRELUDE + code) == "True True"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_runs_that_would_take_hours(python):
    code = """
import os, signal, threading
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
pool = ThreadPoolExecutor(2)
for run in (
    lambda n: mg.solve(sde, [0, 1], n_paths=n, dt=0.5 / n**2),
    lambda n: mg.expand(sde, [0, 1], order=3, n_paths=n, mesh=0.5 / n**2),
    lambda n: mg.estimate(sde, [0, 1], n_paths=n**3, dt=0.5),
    lambda n: mg.estimate(sde, [0, 1], n_paths=n, dt=0.5 / n**2),
    lambda n: mg.estimate(sde, [0, 1], n_paths=n**2, dt=0.5 / n, executor=pool),
):
    expected = mg.solve(sde, [0, 1], n_paths=9999, rng=1).xs
    run(1)
    try:
        threading.Timer(0.2, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
        run(10_000)
    except KeyboardInterrupt:
        print(np.array_equal(mg.solve(sde, [0, 1], n_paths=9999, rng=1).xs, expected), flush=True)
os._exit(0)  # the pool cannot stop the two batches that it has begun
"""
    assert python(PRELUDE + code).split() == ["True"] * 5


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_a_sparse_kernel_in_the_middle_of_its_series(python):
    code = """
import signal, threading, scipy.sparse
from magnusgen.runtime.engines.sparse import polynomial as sparse
signal.signal(signal.SIGINT, signal.default_int_handler)
offsets = [-11, 0, 11]  # a narrower band would be exponentiated on a contour
laplacian = scipy.sparse.diags_array([1.0, -2 - np.arange(10**5) * 1e-9, 1], offsets=offsets, shape=(10**5,) * 2)
run, jobs = sparse.HostMachine.run, []

def interrupted(self, call, job, n_products):
    jobs.append(job)
    threading.Timer(0.1, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
    run(self, call, job, n_products)

sparse.HostMachine.run = interrupted
try:
    mg.solve(mg.LinearSDE(drift=4e5 * laplacian), [0, 1], x0=np.ones((10**5, 4)), dt=1)
except KeyboardInterrupt:
    print([sparse.ChebyshevJob(*job).n_coefficients.item() for job in jobs])
"""
    assert python(PRELUDE + code) == "[0]"
