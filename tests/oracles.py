"""Problems, and reference solutions that share no code with the product."""

from functools import reduce

import mpmath
import numpy as np
import scipy.linalg

precise = mpmath.mp.clone()
precise.dps = 80

PAPER_A = np.array([[0.335302, -0.645492], [-0.264419, 0.634641]])
PAPER_B = np.array([[-0.0572262, 0.0493763], [-0.665366, 0.742744]])
LX = np.array([[0.0, 0, 0], [0, 0, -1], [0, 1, 0]])
LY = np.array([[0.0, 0, 1], [0, 0, 0], [-1, 0, 0]])
LZ = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
ROTATION_DRIFT = LZ + (LX @ LX + LY @ LY) / 2


def random_matrices(count, d, seed, dtype=float):
    """Matrices of spectral norm 1."""
    rng = np.random.default_rng(seed)
    found = rng.standard_normal((count, d, d))
    if dtype is complex:
        found = found + 1j * rng.standard_normal((count, d, d))
    return found / np.linalg.norm(found, 2, axis=(1, 2), keepdims=True)


def unit(d, row, column):
    """E_(row, column), counted from 1."""
    return np.outer(np.eye(d)[row - 1], np.eye(d)[column - 1])


def bordered(matrix, column):
    """The matrix that acts on (x, 1) as x ↦ matrix @ x + column."""
    return np.block([[np.asarray(matrix), np.reshape(column, (-1, 1))], [np.zeros((1, len(matrix) + 1))]])


def brownian_values(n_paths, n_steps, n_noises=1, seed=0, end=1.0):
    """(t, W), with W of shape (n_paths, n_steps + 1, n_noises)."""
    dw = np.random.default_rng(seed).normal(0, np.sqrt(end / n_steps), (n_paths, n_steps, n_noises))
    return np.linspace(0, end, n_steps + 1), np.pad(dw.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


def places(t, ts):
    """The index in the grid `t` of each of `ts`."""
    found = abs(np.subtract.outer(ts, t)).argmin(axis=1)
    np.testing.assert_allclose(t[found], ts, atol=1e-9)
    return found


def _exp(y):
    squarings = max(0, int(np.ceil(np.log2(8 * y.shape[-1] * abs(y).max() + 1e-300))))
    eye, y = np.eye(y.shape[-1]), y / 2**squarings
    x = reduce(lambda x, k: eye + y @ x / k, range(6, 0, -1), eye + y / 7)
    return reduce(lambda x, _: x @ x, range(squarings), x)


def _ordered_product(factors):
    """Along axis 1, with later factors on the left."""
    while (n := factors.shape[1]) > 1:
        factors = np.concatenate([factors[:, 1::2] @ factors[:, : n - 1 : 2], factors[:, n - n % 2 :]], axis=1)
    return factors[:, 0]


def flow(drift, diffusion, t, w, ts=None, calculus="ito"):
    """X at `ts`, from the identity at `ts[0]`, along the polygon through `w` (Wong and Zakai).

    A coefficient is a matrix, or a function of time, which is taken at the middle of each interval.
    """
    at = [0, len(t) - 1] if ts is None else places(t, ts)
    middles, dt, dw = (t[1:] + t[:-1]) / 2, np.diff(t)[:, None, None], np.diff(w, axis=1)
    b, *a = (np.array([c(s) for s in middles]) if callable(c) else np.asarray(c) for c in (drift, *diffusion))
    if calculus == "ito":
        b = b - sum(m @ m for m in a) / 2
    y = b * dt + sum(m * dw[..., j, None, None] for j, m in enumerate(a))
    xs = [np.broadcast_to(np.eye(y.shape[-1]), y[:, 0].shape)]
    for first, last in zip(at, at[1:]):
        xs.append(_ordered_product(_exp(y[:, first:last])) @ xs[-1])
    return np.stack(xs, axis=1)


def flow_on(brownian, drift, diffusion, ts=None, n_steps=2048, calculus="ito"):
    """`flow` on the paths of `brownian`, refined to at least `n_steps` intervals."""
    fine = brownian.refine(max(4, -(-n_steps // (len(brownian.t) - 1))))
    return flow(drift, diffusion, fine.t, fine.values(), ts, calculus)


def milstein(drift, diffusion, x0, t, w):
    """The vector at the last time, for one noise. Coefficients are functions of (t, W) or matrices, maybe sparse."""
    x = np.repeat(np.asarray(x0)[:, None], len(w), axis=1)
    for s, h, dw in zip(t, np.diff(t), np.diff(w[..., 0]).T):
        b, a = (c(s + h / 2) if callable(c) else c for c in (drift, diffusion))
        ax = a @ x
        x = x + b @ x * h + ax * dw + a @ ax * (dw**2 - h) / 2
    return x.T


def ito_integral(integrand, w):
    """Left sums along the last axis."""
    return (integrand[..., :-1] * np.diff(w)).sum(axis=-1)


def running_integral(values, t):
    """The trapezoid rule up to each time, along the last axis."""
    parts = (values[..., 1:] + values[..., :-1]) / 2 * np.diff(t)
    return np.concatenate([np.zeros_like(values[..., :1]), parts.cumsum(axis=-1)], axis=-1)


def second_moment(drift, diffusion, t):
    """E[X⊗X] of a constant Itô equation."""
    eye = np.eye(len(drift))
    return scipy.linalg.expm(t * (np.kron(drift, eye) + np.kron(eye, drift) + sum(np.kron(a, a) for a in diffusion)))


def exact_exponential(matrix, t):
    return precise.expm(precise.matrix(np.asarray(matrix).tolist()) * t)


def exact_second_moment(drift, diffusion, x0, t):
    """E[x xᵀ] of a real, constant Itô equation, with no rounding that matters for rates 30 decades apart."""
    exact, d = np.vectorize(precise.mpf, otypes=[object]), len(x0)
    b, x, eye = exact(np.asarray(drift, float)), exact(np.asarray(x0, float)), np.eye(d)
    generator = np.kron(b, eye) + np.kron(eye, b) + sum(np.kron(a, a) for a in exact(np.asarray(diffusion, float)))
    flat = exact_exponential(generator, t) * precise.matrix(np.kron(x, x).tolist())
    return precise.matrix(np.reshape(flat.tolist(), (d, d)).tolist())


def error(xs, reference):
    """The mean relative Frobenius error over paths, at the worst time. Both have shape (paths, times, ...)."""
    gap, size = (np.linalg.norm(x.reshape(*x.shape[:2], -1), axis=-1) for x in (xs - reference, reference))
    return (gap / size).mean(axis=0).max()


def error_of_means(xs, reference):
    """Mean ‖error‖ over mean ‖X‖ at the worst time after the first, for vectors that may pass through 0."""
    gap, size = (np.linalg.norm(x[:, 1:], axis=-1).mean(axis=0) for x in (xs - reference, reference))
    return (gap / size).max()


def rate(steps, errors):
    """The slope of log error against log step."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def philox(counter, key, rounds=10):
    """Philox4x32 in Python's integers."""
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(rounds):
        (high0, low0), (high1, low1) = divmod(0xD2511F53 * a, 2**32), divmod(0xCD9E8D57 * c, 2**32)
        a, b, c, d = high1 ^ b ^ k0, low1, high0 ^ d ^ k1, low0
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d
