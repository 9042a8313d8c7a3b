"""Small problems that between them reach every kernel. Each is a function of keywords such as `backend`."""

from functools import partial

import numpy as np
import sympy
from scipy import sparse

import magnusgen as mg

TS = [0, 0.3, 0.5]


def random_sde(dim, n_noises=1, is_complex=False, size=1.0, **keywords):
    generator = np.random.default_rng(dim)
    matrices = generator.standard_normal((1 + n_noises, dim, dim)) * size / dim**0.5
    if is_complex:
        matrices = matrices + 1j * generator.standard_normal(matrices.shape) / dim**0.5
    return mg.LinearSDE(drift=matrices[0], diffusion=matrices[1:] if n_noises else None, **keywords)


def heat(size, factor=1.0):
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    first = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(size, size))
    return mg.LinearSDE(drift=second * factor, diffusion=first * 0.5)


def bump(size):
    return np.sin(np.linspace(0, np.pi, size + 2)[1:-1])


def solving(sde, **keywords):
    return partial(mg.solve, sde, TS, **{"n_paths": 3, "rng": 5, "dt": 0.25} | keywords)


def expanding(sde, **keywords):
    return partial(mg.expand, sde, TS, **{"n_paths": 3, "rng": 5, "order": 3, "mesh": 0.125} | keywords)


W = mg.W(mg.t)
REAL, SKEW = random_sde(2), np.array([[0.0, 1.0], [-1.0, 0.2]])
IN_TIME = mg.LinearSDE(drift=SKEW, diffusion=sympy.Matrix([[0.5, mg.t], [0, -0.3]]))
IN_NOISE = mg.LinearSDE(drift=SKEW, diffusion=sympy.Matrix([[sympy.sin(W), mg.t], [1 / (2 + W**2), sympy.exp(-W) / 4]]))
SAMPLED = mg.LinearSDE(drift=mg.Sampled([0, 0.3], np.random.default_rng(0).normal(size=(3, 2, 2, 2))), diffusion=SKEW)

DENSE = {
    "real": solving(REAL),
    "complex": solving(random_sde(2, is_complex=True)),
    "float32": solving(REAL, dtype="float32"),
    "two noises": solving(random_sde(3, 2, size=3.0)),
    "formula in t and W": solving(IN_NOISE),
    "sampled on each path": solving(SAMPLED),
    "expand": expanding(random_sde(3)),
    "expand in time": expanding(IN_TIME),
}

OTHERS = {
    "no noise": solving(random_sde(2, 0)),
    "formula in t": solving(IN_TIME),
    "weights from a table": solving(random_sde(3, 3), order=4),
    "refined noise": solving(REAL, rng=None, brownian=mg.Brownian(TS, n_paths=3, rng=1).refine(2), dt=None),
    "tol": solving(REAL, dt=None, tol=1e-3),
    "expand in noise": expanding(IN_NOISE),
    "expand on given noise": expanding(
        random_sde(3), rng=None, mesh=None, brownian=mg.Brownian.from_values(TS, np.arange(9).reshape(3, 3, 1) / 9)
    ),
    "shared memory at its fullest": solving(random_sde(26), n_paths=2),
    "matrices in global memory": solving(random_sde(27, is_complex=True), n_paths=2),
    "a vector with offsets": solving(random_sde(25, drift_offset=bump(25), diffusion_offset=bump(25)), x0=bump(25)),
    "sparse": solving(heat(40), x0=bump(40)),
    # On fewer points the CPU would form a dense exponential, and so not share the truncation of the device's series.
    "sparse and complex": solving(heat(250, 1 + 1j), x0=bump(250)),
    "sparse and long": solving(heat(300), x0=bump(300), dt=0.3, n_paths=1),
    "sparse expand": expanding(heat(40), x0=bump(40), order=2),
    "sparse expand in time": expanding(
        mg.LinearSDE(drift=lambda t: heat(40, 1 + t).drift, diffusion=heat(40).diffusion), x0=bump(40), order=2
    ),
}


def gap(found, wanted):
    """The largest relative error of a path."""
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    sizes = [np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (found - wanted, wanted)]
    return (sizes[0] / sizes[1]).max()


def assert_matches_cpu(case, **keywords):
    found, wanted = case(backend="cuda", **keywords), case(**keywords)
    assert found.stats == {**wanted.stats, "backend": "cuda"}
    assert (found_gap := gap(found.xs, wanted.xs)) < (1e-4 if wanted.xs.dtype.char in "fF" else 1e-12), found_gap
    return found, wanted
