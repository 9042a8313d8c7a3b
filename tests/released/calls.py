"""Small calls with a seed and a fixed step, whose numbers commit 7b3a151 gave.

To freeze them, run this file with that commit on the path: python calls.py calls.npz
"""

import sys
from functools import partial

import numpy as np
import sympy
from scipy import sparse

import magnusgen as mg

B, A = np.array([[-0.1, 1.0], [-0.7, 0.3]]), np.array([[0.3, -0.6], [-0.2, 0.6]])
TS = [0, 0.5, 1]
k = sympy.Symbol("k")
PLAIN = mg.LinearSDE(drift=B, diffusion=A)
SPRING = mg.LinearSDE(drift=sympy.Matrix([[0, 1], [-k, -0.1]]), diffusion=A)
VARYING = mg.LinearSDE(drift=sympy.Matrix([[0, 1], [-1 - mg.t, -0.1]]), diffusion=A)
TWO_NOISES = mg.LinearSDE(drift=B, diffusion=[A, B.T / 2])
ADDITIVE = mg.LinearSDE(drift=B, drift_offset=[1, 0], diffusion_offset=[0, 0.5])
CHAIN = mg.LinearSDE(
    drift=sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(40, 40)),
    diffusion=sparse.diags_array([-0.3, 0.3], offsets=[-1, 1], shape=(40, 40)),
)
STEPS = {"rng": 1, "dt": 0.125, "order": 2}
SWEEP, EACH = {"k": [0.5, 2]}, {"k": mg.PerPath([0.5, 1, 2])}

X, Z, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([[0, 0], [1, 0]])
DRIVE = k * sympy.Matrix(X)
RECORD = np.linspace(0, 1, 9), np.sin(np.arange(3)[:, None, None] + 2 * np.arange(9)[:, None]) * np.c_[0:0.8:9j]

solve = partial(mg.solve, ts=TS, x0=[1, 0.5], n_paths=3, **STEPS)
expand = partial(mg.expand, ts=TS, n_paths=3, rng=2, order=2, mesh=0.05)
estimate = partial(mg.estimate, ts=TS, f=lambda xs: xs[:, 1:] ** 2, x0=[1, 0.5], n_paths=64, **STEPS)
lyapunov = partial(mg.lyapunov, span=20, n_paths=8, **STEPS)
watch = partial(mg.trajectories, measured=[0.7 * LOWER], ts=TS, state=[1, 0], n_paths=3, rng=3, dt=0.125)

CALLS = {
    "solve dense": partial(solve, PLAIN, x0=None),
    "solve varying": partial(solve, VARYING),
    "solve two noises": partial(solve, TWO_NOISES),
    "solve product": partial(solve, PLAIN, scheme="product", order=None),
    "solve exact": partial(solve, ADDITIVE, scheme="exact", order=None),
    "solve sparse": partial(solve, CHAIN, x0=np.hanning(40)),
    "solve sweep": partial(solve, SPRING, params=SWEEP),
    "solve per path": partial(solve, SPRING, params=EACH, x0=mg.PerPath([[1, 0], [0, 1], [1, 1]])),
    "solve normalize": partial(solve, PLAIN, normalize=True),
    "solve gradient": partial(solve, SPRING, params={"k": 2}, gradient="k"),
    "solve normalize gradient": partial(solve, SPRING, params=SWEEP, gradient="k", normalize=True),
    "expand dense": partial(expand, PLAIN),
    "expand sweep gradient": partial(expand, SPRING, params=SWEEP, gradient="k"),
    "estimate dense": partial(estimate, PLAIN),
    "estimate sobol": partial(estimate, PLAIN, sampling="sobol"),
    "estimate sweep gradient": partial(estimate, SPRING, params=SWEEP, gradient="k"),
    "lyapunov two exponents": partial(lyapunov, PLAIN, count=2),
    "lyapunov sweep gradient": partial(lyapunov, SPRING, params=SWEEP, gradient="k"),
    "trajectories ket": partial(watch, X),
    "trajectories heterodyne": partial(watch, X, heterodyne=True, observables=[Z]),
    "trajectories density matrix": partial(watch, X, state=np.diag([0.8, 0.2]), efficiency=0.6, unmeasured=[0.2 * Z]),
    "trajectories varying": partial(watch, sympy.cos(mg.t) * sympy.Matrix(X)),
    "trajectories sweep": partial(watch, DRIVE, params=SWEEP, observables=[Z]),
    "trajectories per path": partial(watch, DRIVE, params=EACH, state=mg.PerPath([[1, 0], [0, 1], [1, 1]])),
    "trajectories record": partial(watch, DRIVE, params=SWEEP, record=RECORD, rng=None, dt=None),
}
MEMBERS = ("xs", "ys", "log_norms", "mean", "stderr", "states", "expectations", "record", "log_likelihood")


def numbers(result):
    """Every array that a result holds, by name."""
    found = {name: getattr(result, name, None) for name in MEMBERS}
    for group in ("gradients", "log_norm_gradients"):
        for name, slope in getattr(result, group, {}).items():
            found[f"{group} {name}"] = [slope.mean, slope.stderr] if isinstance(slope, mg.Estimate) else slope
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


if __name__ == "__main__":
    arrays = {f"{call}: {name}": value for call, run in CALLS.items() for name, value in numbers(run()).items()}
    np.savez_compressed(sys.argv[1], **arrays)
