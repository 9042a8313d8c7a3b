"""The stochastic Magnus expansion of order 3, as emitted by magnusgen. Emitting again replaces this file.

It solves dX = B X dt + sum_j Aj X dWj in Ito's sense, with j from 1 to 2, for any matrices.

These need NumPy and Numba alone, and can be called from your own @njit code. They take any constant matrices, real
or complex, a state x of shape (d, m), and a NumPy Generator rng.

    xs = magnus3_2noises.simulate(B, np.array([A1, A2]), x, np.array([0, 0.5, 1]), n_paths=1000, dt=0.1, rng=rng)
    terms = magnus3_2noises.brackets(B, np.array([A1, A2]), h)  # or take the steps yourself
    x = magnus3_2noises.step(x, terms, rng.standard_normal((2, magnus3_2noises.GAUSSIANS)))

These need magnusgen, and take the keywords of their namesakes there, but for `order` and `weighting`.

    sde = magnusgen.LinearSDE(drift=B, diffusion=[A1, A2])
    magnus3_2noises.solve(sde, [0, 0.5, 1], n_paths=1000, tol=1e-4).xs  # a new series on each step
    magnus3_2noises.expand(sde, [0, 0.5, 1], n_paths=1000).xs  # one series from time 0

THE TERMS, after Kamm, Pagliarani and Pascucci. X(t) = exp(Y1 + Y2 + ...) X(0), where Yn has n of the factors A and
B. The Wj are the Brownian motions, [P, Q] = PQ - QP, and int_0^t(f ds) is the integral of f from 0 to t. With dW in
place of ds it is Ito's.

    Y1 = W1(t)*A1 + W2(t)*A2 + t*B
    Y2 = [A1, A2]*(-1/2*W1(t)*W2(t) + int_0^t(W2(s) dW1(s)))
        + [A1, B]*(1/2*t*W1(t) - int_0^t(W1(s) ds)) + [A2, B]*(1/2*t*W2(t) - int_0^t(W2(s) ds))
        - 1/2*t*A1^2 - 1/2*t*A2^2
    Y3 = [A1, [A1, A2]]*(1/12*W1(t)^2*W2(t) - 1/2*int_0^t(W2(s) ds) - int_0^t(W1(s)*W2(s) dW1(s))
          + 1/2*W1(t)*int_0^t(W2(s) dW1(s)))
        + [A1, [A1, B]]*(1/12*t*W1(t)^2 - 1/2*W1(t)*int_0^t(W1(s) ds) + 1/2*int_0^t(W1(s)^2 ds))
        + [[A1, A2], A2]*(1/12*W1(t)*W2(t)^2 - 1/2*W2(t)*int_0^t(W2(s) dW1(s))
          + 1/2*int_0^t(W2(s)^2 dW1(s)))
        + [A1, [A2, B]]*(-1/6*t*W1(t)*W2(t) + int_0^t(W1(s)*W2(s) ds) - 1/2*W1(t)*int_0^t(W2(s) ds)
          + int_0^t(s*W2(s) dW1(s)) - 1/2*t*int_0^t(W2(s) dW1(s)))
        + [[A1, B], A2]*(-1/3*t*W1(t)*W2(t) + 1/2*W2(t)*int_0^t(W1(s) ds) + int_0^t(s*W2(s) dW1(s))
          - 1/2*t*int_0^t(W2(s) dW1(s)))
        + [[A1, B], B]*(1/12*t^2*W1(t) - int_0^t(s*W1(s) ds) + 1/2*t*int_0^t(W1(s) ds))
        + [A2, [A2, B]]*(1/12*t*W2(t)^2 - 1/2*W2(t)*int_0^t(W2(s) ds) + 1/2*int_0^t(W2(s)^2 ds))
        + [[A2, B], B]*(1/12*t^2*W2(t) - int_0^t(s*W2(s) ds) + 1/2*t*int_0^t(W2(s) ds))
        + [A1, A2^2]*(-1/4*t*W1(t) + 1/2*int_0^t(W1(s) ds))
        + [A1^2, A2]*(1/4*t*W2(t) - 1/2*int_0^t(W2(s) ds))

THE STEP, of length h, sets X to exp(Y) X. It takes 10 standard Gaussians zj[m] for each noise j: the factors of dW
in the orthonormal Legendre polynomials on the step, so that W grows by h^0.5 zj[0]. From zj[10] on come those for
what they miss of each pair's Levy area. The Stratonovich drift C = B - sum_j Aj^2/2 takes in the squares, so Y
holds the terms to Y3 and a part of the later ones:

    Y = w[0] h C + w[1] h^0.5 A1 + w[2] h^0.5 A2 + w[3] h^1.5 [C, A1] + w[4] h^1.5 [C, A2] + w[5] h [A1, A2]
        + w[6] h^2.5 [C, [C, A1]] + w[7] h^2.5 [C, [C, A2]] + w[8] h^2 [[C, A1], A1] + w[9] h^2 [C, [A1, A2]]
        + w[10] h^2 [[C, A2], A1] + w[11] h^2 [[C, A2], A2] + w[12] h^1.5 [A1, [A1, A2]]
        + w[13] h^1.5 [[A1, A2], A2]

Each weight w[k] is the mean of its bracket's integrals on a step of length 1, given the Gaussians that it uses.
"""

from importlib import import_module
from math import ceil, factorial, inf, sqrt

import numba
import numpy as np

NOISES = 2
GAUSSIANS = 11  # for each noise and step
TERMS = 14


@numba.njit(nogil=True, fastmath={"contract"})
def weights(xi, out=None):
    """Return the weight of each term, from standard Gaussians xi of shape (NOISES, GAUSSIANS), in `out` if given."""
    w = np.empty(TERMS) if out is None else out
    if xi.ndim != 2 or xi.shape != (NOISES, GAUSSIANS) or len(w) != TERMS:
        raise ValueError("xi must have the shape (2, 11), and out the length 14")
    z1 = xi[0]
    z2 = xi[1]
    area1 = (  # the high modes of a Levy area
        -sqrt(1 / 140) * z1[2] * z2[3] + sqrt(1 / 140) * z1[3] * z2[2] - sqrt(1 / 252) * z1[3] * z2[4]
        + sqrt(1 / 252) * z1[4] * z2[3] - sqrt(1 / 396) * z1[4] * z2[5] + sqrt(1 / 396) * z1[5] * z2[4]
        - sqrt(1 / 572) * z1[5] * z2[6] + sqrt(1 / 572) * z1[6] * z2[5] - sqrt(1 / 780) * z1[6] * z2[7]
        + sqrt(1 / 780) * z1[7] * z2[6] - sqrt(1 / 1020) * z1[7] * z2[8] + sqrt(1 / 1020) * z1[8] * z2[7]
        - sqrt(1 / 1292) * z1[8] * z2[9] + sqrt(1 / 1292) * z1[9] * z2[8] - sqrt(1 / 76) * z1[10]
    )
    w[0] = 1  # C
    w[1] = z1[0]  # A1
    w[2] = z2[0]  # A2
    w[3] = -sqrt(1 / 12) * z1[1]  # [C, A1]
    w[4] = -sqrt(1 / 12) * z2[1]  # [C, A2]
    w[5] = (  # [A1, A2]
        -sqrt(1 / 12) * z1[0] * z2[1] + sqrt(1 / 12) * z1[1] * z2[0] - sqrt(1 / 60) * z1[1] * z2[2]
        + sqrt(1 / 60) * z1[2] * z2[1] + area1
    )
    w[6] = sqrt(1 / 720) * z1[2]  # [C, [C, A1]]
    w[7] = sqrt(1 / 720) * z2[2]  # [C, [C, A2]]
    w[8] = 3 / 140 - sqrt(1 / 720) * z1[0] * z1[2] + 1 / 20 * z1[1]**2 + 1 / 84 * z1[2]**2  # [[C, A1], A1]
    w[9] = (  # [C, [A1, A2]]
        sqrt(1 / 720) * z1[0] * z2[2] + 1 / 20 * z1[1] * z2[1] - sqrt(1 / 180) * z1[2] * z2[0]
        + 1 / 84 * z1[2] * z2[2]
    )
    w[10] = (  # [[C, A2], A1]
        -sqrt(1 / 720) * z1[0] * z2[2] + 1 / 10 * z1[1] * z2[1] - sqrt(1 / 720) * z1[2] * z2[0]
        + 1 / 42 * z1[2] * z2[2]
    )
    w[11] = 3 / 140 - sqrt(1 / 720) * z2[0] * z2[2] + 1 / 20 * z2[1]**2 + 1 / 84 * z2[2]**2  # [[C, A2], A2]
    w[12] = (  # [A1, [A1, A2]]
        3 / 140 * z2[0] - sqrt(1 / 35280) * z2[2] + sqrt(1 / 720) * z1[0]**2 * z2[2]
        - 1 / 20 * z1[0] * z1[1] * z2[1] - sqrt(1 / 720) * z1[0] * z1[2] * z2[0] - 1 / 84 * z1[0] * z1[2] * z2[2]
        + 1 / 20 * z1[1]**2 * z2[0] - sqrt(1 / 980) * z1[1]**2 * z2[2] + sqrt(1 / 980) * z1[1] * z1[2] * z2[1]
        + 1 / 84 * z1[2]**2 * z2[0] + sqrt(867 / 7744) * z1[1] * area1
    )
    w[13] = (  # [[A1, A2], A2]
        3 / 140 * z1[0] - sqrt(1 / 35280) * z1[2] - sqrt(1 / 720) * z1[0] * z2[0] * z2[2]
        + 1 / 20 * z1[0] * z2[1]**2 + 1 / 84 * z1[0] * z2[2]**2 - 1 / 20 * z1[1] * z2[0] * z2[1]
        + sqrt(1 / 980) * z1[1] * z2[1] * z2[2] + sqrt(1 / 720) * z1[2] * z2[0]**2 - 1 / 84 * z1[2] * z2[0] * z2[2]
        - sqrt(1 / 980) * z1[2] * z2[1]**2 - sqrt(867 / 7744) * z2[1] * area1
    )
    return w


# The first terms are the letters, each a pair of its noise (0 for the drift) and its degree in time.
LETTERS = ((0, 0), (1, 0), (2, 0))  # C, A1, A2
# The row (k, i, j) says that term k is the bracket of the terms i and j.
BRACKETS = np.array([
    (3, 0, 1),  # [C, A1]
    (4, 0, 2),  # [C, A2]
    (5, 1, 2),  # [A1, A2]
    (6, 0, 3),  # [C, [C, A1]]
    (7, 0, 4),  # [C, [C, A2]]
    (8, 3, 1),  # [[C, A1], A1]
    (9, 0, 5),  # [C, [A1, A2]]
    (10, 4, 1),  # [[C, A2], A1]
    (11, 4, 2),  # [[C, A2], A2]
    (12, 1, 5),  # [A1, [A1, A2]]
    (13, 5, 2),  # [[A1, A2], A2]
])


@numba.njit(nogil=True)
def brackets(drift, diffusion, h):
    """Return the terms of a step of length h, (TERMS, d, d), from a drift (d, d) and a diffusion (NOISES, d, d)."""
    d = len(drift)
    if drift.ndim != 2 or diffusion.ndim != 3:
        raise ValueError("drift must be a matrix, and diffusion a stack of matrices, such as A[None] for one")
    if drift.shape != (d, d) or diffusion.shape != (NOISES, d, d) or not h >= 0:
        raise ValueError("drift must have the shape (d, d) and diffusion (2, d, d), and h must not be negative")
    terms = np.zeros((TERMS, d, d), _common_type(drift, diffusion))
    product = np.empty_like(terms[0])
    _add(terms[0], h, drift)
    for k, (noise, degree) in enumerate(LETTERS):
        if noise > 0 and degree == 0:
            _add(terms[k], sqrt(h), diffusion[noise - 1])
            _multiply(product, terms[k], terms[k], d, d)
            _add(terms[0], -0.5, product)
    for k, i, j in BRACKETS:
        _multiply(terms[k], terms[i], terms[j], d, d)
        _multiply(product, terms[j], terms[i], d, d)
        _add(terms[k], -1.0, product)
    return terms


# Inner functions allocate nothing, so Numba need not count their references to arrays, which would double their time.
_inner = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy", _nrt=False)
TAYLOR = np.array([1 / factorial(n) for n in range(18)])


@_inner
def _apply_exponential(x, work, d):
    """Set x to exp(Y) x, where Y is the d x d matrix work[0]. The six matrices of `work` are overwritten."""
    y, y2, y3, y4, e, spare, m = work[0], work[1], work[2], work[3], work[4], work[5], x.shape[1]
    if d == 2 and _apply_closed_form(x, y):
        return
    # exp(Y) is exp(Y / 2^s) squared s times. Below a norm of 0.68, Taylor's terms past Y^15 are lost in rounding.
    squared_norm, squarings = 0.0, 0
    for i in range(d):
        for j in range(d):
            squared_norm += y[i, j].real ** 2 + y[i, j].imag ** 2
    while 0.68**2 < squared_norm < inf:
        _add(y, -0.5, y)
        squared_norm, squarings = squared_norm / 4, squarings + 1
    if squarings < 30 and (15 * m << squarings) < (6 + squarings) * d:  # with few columns, sum the series on x itself
        for _ in range(1 << squarings):
            _copy(e, x, m)
            for n in range(1, 16):
                _multiply(spare, y, e, d, m)
                e, spare = spare, e
                _add(x, TAYLOR[n], e)
        return
    _multiply(y2, y, y, d, d)
    _multiply(y3, y2, y, d, d)
    _multiply(y4, y2, y2, d, d)
    for n in (12, 8, 4, 0):  # Horner's rule in Y^4, after Paterson and Stockmeyer
        if n < 12:
            _multiply(spare, y4, e, d, d)
        for i in range(d):
            for j in range(d):
                cubic = TAYLOR[n + 1] * y[i, j] + TAYLOR[n + 2] * y2[i, j] + TAYLOR[n + 3] * y3[i, j]
                e[i, j] = cubic + spare[i, j] if n < 12 else cubic
            e[i, i] += TAYLOR[n]
    for _ in range(squarings):
        _multiply(spare, e, e, d, d)
        e, spare = spare, e
    _multiply(spare, e, x, d, m)
    _copy(x, spare, m)


@_inner
def _apply_closed_form(x, y):
    """Set x to exp(y) x for a 2 x 2 matrix y and return True, unless its eigenvalues are too far apart for a series."""
    # With y = mean + n and n^2 = delta, exp(y) is e^mean (cosh(r) + n sinh(r) / r), where r^2 = delta.
    mean, half = (y[0, 0] + y[1, 1]) / 2, (y[0, 0] - y[1, 1]) / 2
    delta = half * half + y[0, 1] * y[1, 0]
    if not abs(delta.real) + abs(delta.imag) < 0.9:
        return False
    even = odd = 0.0
    for n in range(16, -1, -2):
        even, odd = even * delta + TAYLOR[n], odd * delta + TAYLOR[n + 1]
    growth = np.exp(mean)
    for j in range(x.shape[1]):
        top, bottom = x[0, j], x[1, j]
        x[0, j] = growth * (even * top + odd * (half * top + y[0, 1] * bottom))
        x[1, j] = growth * (even * bottom + odd * (y[1, 0] * top - half * bottom))
    return True


@_inner
def _multiply(c, a, b, d, columns):
    """Set c[:d, :columns] to a b, in blocks of 2 x 2 entries. An odd last row or column fills both halves of one."""
    for i in range(0, d, 2):
        for j in range(0, columns, 2):
            below, right = min(i + 1, d - 1), min(j + 1, columns - 1)
            c00 = c01 = c10 = c11 = 0.0
            for k in range(d):
                c00, c01 = c00 + a[i, k] * b[k, j], c01 + a[i, k] * b[k, right]
                c10, c11 = c10 + a[below, k] * b[k, j], c11 + a[below, k] * b[k, right]
            c[i, j], c[i, right], c[below, j], c[below, right] = c00, c01, c10, c11


@_inner
def _add(c, factor, a):
    for i, j in np.ndindex(c.shape):
        c[i, j] += factor * a[i, j]


@_inner
def _copy(c, a, columns):
    for i, j in np.ndindex(len(c), columns):
        c[i, j] = a[i, j]


@numba.njit(nogil=True)
def workspace(x, terms):
    """Return one thread's `scratch`, with which `step` allocates nothing. x must then be complex if the terms are."""
    return np.empty(TERMS), np.empty((6, len(x), max(x.shape)), _common_type(x, terms))


@numba.njit(nogil=True)
def step(x, terms, xi, scratch=None):
    """Return exp(Y) x, where Y is the sum of weights(xi)[k] terms[k]. With `scratch`, the result overwrites x."""
    if x.ndim != 2 or xi.ndim != 2 or terms.ndim != 3:
        raise ValueError("x and xi must be matrices, such as v[:, None] and z[None], and terms must come from brackets")
    if scratch is None:
        result = x.astype(_common_type(x, terms))
        _advance(result, terms, weights(xi), workspace(x, terms)[1])
        return result
    _advance(x, terms, weights(xi, scratch[0]), scratch[1])
    return x


@_inner
def _advance(x, terms, w, work):
    d, m = x.shape
    if terms.shape != (TERMS, d, d):
        raise ValueError("terms must come from this module's brackets, for matrices with as many rows as x")
    if work.shape != (6, d, max(d, m)) or x.dtype.type(0.5) == 0:
        raise ValueError("scratch must be workspace(x, terms), and the x that it overwrites must not hold integers")
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(TERMS):
                total += w[k] * terms[k, i, j]
            work[0, i, j] = total
    if work.shape == (6, 3, 3):  # the compiler unrolls the loops of a size that it knows
        _apply_exponential(x, work, 3)
    elif work.shape == (6, 4, 4):
        _apply_exponential(x, work, 4)
    else:
        _apply_exponential(x, work, d)


@numba.njit(nogil=True)
def simulate(drift, diffusion, x0, ts, n_paths, dt, rng):
    """Return paths (n_paths, len(ts), d, m). Each interval of the array ts is cut into equal steps of at most dt."""
    if x0.ndim != 2 or drift.ndim != 2 or diffusion.ndim != 3:
        raise ValueError("x0 and drift must be matrices, such as v[:, None], and diffusion a stack, such as A[None]")
    if len(x0) != len(drift) or len(ts) == 0 or n_paths < 0 or not dt > 0:
        raise ValueError("x0 must have as many rows as drift, ts must hold a time, and n_paths and dt must be positive")
    terms = brackets(drift, diffusion, 0.0)
    xs = np.zeros((n_paths, len(ts), *x0.shape), _common_type(x0, terms))
    xi, (w, work) = np.empty((NOISES, GAUSSIANS)), workspace(x0, terms)
    for path in range(n_paths):
        _add(xs[path, 0], 1.0, x0)
    for n in range(1, len(ts)):
        span = ts[n] - ts[n - 1]
        if not (span >= 0 and span / dt < 1e12):
            raise ValueError("ts must be finite and increase, and dt must cut an interval into under 1e12 steps")
        n_steps = max(1, ceil(span / dt * (1 - 1e-9)))  # rounding must not add a step
        terms = brackets(drift, diffusion, span / n_steps)
        for path in range(n_paths):
            x = xs[path, n]
            _add(x, 1.0, xs[path, n - 1])
            for _ in range(n_steps):
                for j, m in np.ndindex(NOISES, GAUSSIANS):
                    xi[j, m] = rng.standard_normal()
                _advance(x, terms, weights(xi, w), work)
    return xs


@numba.njit(nogil=True)
def _common_type(a, b):
    """Return complex128 if either array is complex, and else float64."""
    return np.full(1, np.float64(1) * a.dtype.type(1) * b.dtype.type(1)).dtype


def solve(sde, ts, **keywords):
    """Call magnusgen.solve at this order, which runs the `weights` above in its tuned kernels."""
    return import_module("magnusgen.runtime.emitted").read_module(globals()).solve(sde, ts, **keywords)


def expand(sde, ts, **keywords):
    """Call magnusgen.expand at this order and weighting."""
    return import_module("magnusgen.runtime.emitted").read_module(globals()).expand(sde, ts, **keywords)


# Made for any equation with 2 noises.
FORMAT, ORDER, WEIGHTING, DIM = 3, 3, "equal", None
CHECKSUMS = 6.7882505753575, "1e5a01d1"  # of `weights` and of the other code: they tell magnusgen of an edit
