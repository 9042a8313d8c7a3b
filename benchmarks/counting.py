"""Counting photons, against code by hand, QuTiP and dynamiqs: `python benchmarks/counting.py [QuTiP] [dynamiqs]`.

Each solver returns an observable at the end of each path, whose mean is shown beside that of the Lindblad equation.
Times are for one path, in double precision on all cores, after compiling. Ours are whole calls with the default `tol`.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
from measure import machine, side_by_side
from monitored import PROBLEMS
from peers import CORES
from scipy.linalg import expm
from unravellings import Problem

import magnusgen as mg

STEPS, HALVINGS = 8, 10  # by hand, a click is placed to within 1/4,096 of the span
PATHS = {"qubit": 400_000, "cavity": 10_000}


@numba.njit(nogil=True, fastmath=True, inline="always")
def _apply(matrix, ket, out):
    """out = matrix ket, and its squared norm."""
    norm = 0.0
    for i in range(len(ket)):
        entry = 0j
        for j in range(len(ket)):
            entry += matrix[i, j] * ket[j]
        out[i] = entry
        norm += entry.real**2 + entry.imag**2
    return norm


@numba.njit(nogil=True, fastmath=True)
def _paths(flows, jump, start, n_paths, rng):
    """The norm decays to a uniform level, and bisection finds when."""
    out, trial = np.empty((n_paths, len(start)), np.complex128), np.empty_like(start)
    for ket in out:
        ket[:] = start
        left, level, k = STEPS << (HALVINGS - 1), rng.random(), 0
        while left:
            size = 1 << (HALVINGS - 1 - k)
            if size <= left and _apply(flows[k], ket, trial) > level:
                ket[:], left = trial, left - size
            elif k < HALVINGS - 1:
                k += 1
            else:
                ket /= np.sqrt(_apply(jump, trial, ket))
                left, level, k = left - size, rng.random(), 0
    return out


def by_hand(p: Problem, n_paths: int) -> np.ndarray:
    (jump,), (observable,) = p.measured, p.observables
    drift = -1j * p.hamiltonian - jump.conj().T @ jump / 2
    flows = np.array([expm(drift * p.end / STEPS / 2**k) for k in range(HALVINGS)])
    some = partial(_paths, flows, jump + 0j, p.state + 0j, n_paths // CORES)
    with ThreadPoolExecutor(CORES) as pool:
        kets = np.concatenate(list(pool.map(some, map(np.random.default_rng, range(CORES)))))
    return np.vecdot(kets, kets @ observable.T).real / np.vecdot(kets, kets).real


def with_magnusgen(p: Problem, n_paths: int) -> np.ndarray:
    keywords = {"counted": p.measured, "observables": p.observables, "n_paths": n_paths, "rng": 1, "progress": False}
    return mg.trajectories(p.hamiltonian, ts=[0, p.end], state=p.state, **keywords).expectations[:, -1, 0]


def with_qutip(p: Problem, n_paths: int) -> np.ndarray:
    import qutip

    h, jump, observable = (qutip.Qobj(m).to("csr") for m in (p.hamiltonian, *p.measured, *p.observables))
    options = {"map": "parallel", "num_cpus": CORES, "progress_bar": False, "keep_runs_results": True}
    result = qutip.mcsolve(
        h, qutip.Qobj(p.state), [0, p.end], [jump], e_ops=[observable], ntraj=n_paths, options=options
    )
    return np.array(result.runs_expect)[0, :, -1].real


def with_dynamiqs(p: Problem, n_paths: int) -> np.ndarray:
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    h, jump = (dq.asqarray(m + 0j, layout=dq.dia) for m in (p.hamiltonian, *p.measured))
    keys, method = jax.random.split(jax.random.key(1), n_paths), dq.method.Event(dtmax=p.end / 50)
    result = dq.jssesolve(h, [jump], p.state[:, None] + 0j, [0, p.end], keys, exp_ops=p.observables, method=method)
    return np.array(result.expects)[:, 0, -1].real


# Each solver, and by how many times it gets fewer paths.
SOLVERS: dict[str, tuple[Callable[[Problem, int], np.ndarray], int]] = {
    "magnusgen": (with_magnusgen, 1),
    "by hand": (by_hand, 1),
    "QuTiP": (with_qutip, 500),
    "dynamiqs": (with_dynamiqs, 500),
}

if __name__ == "__main__":
    chosen = {name: solver for name, solver in SOLVERS.items() if solver[1] == 1 or name in sys.argv}
    print(machine())
    for problem, n_paths in PATHS.items():
        p = PROBLEMS[problem]
        calls = [(partial(solve, p, n_paths // fewer), n_paths // fewer) for solve, fewer in chosen.values()]
        seconds = side_by_side(*calls, rounds=5 if len(chosen) == 2 else 1)
        print(f"{problem}, whose mean is {p.exact()[0]:.4f}")
        for name, (call, _), own in zip(chosen, calls, seconds):
            found = call()
            mean = f"{found.mean():.4f} ± {found.std() / np.sqrt(len(found)):.4f}"
            print(f"  {name:10} {mean} {own * 1e6:9.4g} µs a path {own / seconds[0]:8.1f}×", flush=True)
