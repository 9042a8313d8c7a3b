"""The stochastic Magnus expansion of order 4, as emitted by magnusgen. Emitting again replaces this file.

It solves dX = B X dt + A X dW in Ito's sense for any matrices.

These need NumPy and Numba alone, and can be called from your own @njit code. They take any constant matrices, real
or complex, a state x of shape (d, m), and a NumPy Generator rng.

    xs = magnus4.simulate(B, A[None], x, np.array([0, 0.5, 1]), n_paths=1000, dt=0.1, rng=rng)
    terms = magnus4.brackets(B, A[None], h)  # or take the steps yourself
    x = magnus4.step(x, terms, rng.standard_normal((1, magnus4.GAUSSIANS)))

These need magnusgen, and take the keywords of their namesakes there, but for `order` and `weighting`.

    sde = magnusgen.LinearSDE(drift=B, diffusion=A)
    magnus4.solve(sde, [0, 0.5, 1], n_paths=1000, tol=1e-4).xs  # a new series on each step
    magnus4.expand(sde, [0, 0.5, 1], n_paths=1000).xs  # one series from time 0

THE TERMS, after Kamm, Pagliarani and Pascucci. X(t) = exp(Y1 + Y2 + ...) X(0), where Yn has n of the factors A and
B. W is the Brownian motion, [P, Q] = PQ - QP, and int_0^t(f ds) is the integral of f from 0 to t.

    Y1 = W(t)*A + t*B
    Y2 = [A, B]*(1/2*t*W(t) - int_0^t(W(s) ds)) - 1/2*t*A^2
    Y3 = [A, [A, B]]*(1/12*t*W(t)^2 - 1/2*W(t)*int_0^t(W(s) ds) + 1/2*int_0^t(W(s)^2 ds))
        + [[A, B], B]*(1/12*t^2*W(t) - int_0^t(s*W(s) ds) + 1/2*t*int_0^t(W(s) ds))
    Y4 = [A, [A, [A, B]]]*(-1/12*W(t)^2*int_0^t(W(s) ds) + 1/4*W(t)*int_0^t(W(s)^2 ds)
          - 1/6*int_0^t(W(s)^3 ds))
        + [A, [[A, B], B]]*(1/24*t^2*W(t)^2 - 1/2*W(t)*int_0^t(s*W(s) ds) + 1/2*int_0^t(s*W(s)^2 ds)
          + 1/6*t*W(t)*int_0^t(W(s) ds) - 1/4*t*int_0^t(W(s)^2 ds))
        + [[[A, B], B], B]*(-1/2*int_0^t(s^2*W(s) ds) + 1/2*t*int_0^t(s*W(s) ds)
          - 1/12*t^2*int_0^t(W(s) ds))
        + [A, [A^2, B]]*(1/24*t^2*W(t) - 1/2*int_0^t(s*W(s) ds) + 1/4*t*int_0^t(W(s) ds))

THE STEP, of length h, sets X to exp(Y) X. It takes 10 standard Gaussians z[m]: the factors of dW in the orthonormal
Legendre polynomials on the step, so that W grows by h^0.5 z[0]. The Stratonovich drift C = B - A^2/2 takes in the
squares, so Y holds the terms to Y4 and a part of the later ones:

    Y = w[0] h C + w[1] h^0.5 A + w[2] h^1.5 [C, A] + w[3] h^2.5 [C, [C, A]] + w[4] h^2 [[C, A], A]
        + w[5] h^3.5 [C, [C, [C, A]]] + w[6] h^3 [C, [[C, A], A]] + w[7] h^2.5 [[[C, A], A], A]

Each weight w[k] is the mean of its bracket's integrals on a step of length 1, given the Gaussians that it uses.
"""

from importlib import import_module
from math import ceil, factorial, inf, sqrt

import numba
import numpy as np

NOISES = 1
GAUSSIANS = 10  # for each noise and step
TERMS = 8


@numba.njit(nogil=True, fastmath={"contract"})
def weights(xi, out=None):
    """Return the weight of each term, from standard Gaussians xi of shape (NOISES, GAUSSIANS), in `out` if given."""
    w = np.empty(TERMS) if out is None else out
    if xi.ndim != 2 or xi.shape != (NOISES, GAUSSIANS) or len(w) != TERMS:
        raise ValueError("xi must have the shape (1, 10), and out the length 8")
    z = xi[0]
    w[0] = 1  # C
    w[1] = z[0]  # A
    w[2] = -sqrt(1 / 12) * z[1]  # [C, A]
    w[3] = sqrt(1 / 720) * z[2]  # [C, [C, A]]
    w[4] = (  # [[C, A], A]
        5 / 798 - sqrt(1 / 720) * z[0] * z[2] + 1 / 20 * z[1]**2 - sqrt(1 / 8400) * z[1] * z[3] + 1 / 84 * z[2]**2
        - sqrt(1 / 35280) * z[2] * z[4] + 1 / 180 * z[3]**2 - sqrt(1 / 99792) * z[3] * z[5] + 1 / 308 * z[4]**2
        - sqrt(1 / 226512) * z[4] * z[6] + 1 / 468 * z[5]**2 - sqrt(1 / 446160) * z[5] * z[7] + 1 / 660 * z[6]**2
        - sqrt(1 / 795600) * z[6] * z[8] + 1 / 884 * z[7]**2 - sqrt(1 / 1317840) * z[7] * z[9] + 1 / 1140 * z[8]**2
        + 1 / 1428 * z[9]**2
    )
    w[5] = sqrt(1 / 43200) * z[1] - sqrt(1 / 100800) * z[3]  # [C, [C, [C, A]]]
    w[6] = (  # [C, [[C, A], A]]
        -sqrt(1 / 10800) * z[0] * z[1] + sqrt(1 / 25200) * z[0] * z[3] - sqrt(1 / 11760) * z[1] * z[2]
        + sqrt(1 / 235200) * z[1] * z[4] - sqrt(1 / 181440) * z[2] * z[3] + sqrt(1 / 873180) * z[2] * z[5]
        - sqrt(1 / 762300) * z[3] * z[4] - sqrt(25 / 52468416) * z[4] * z[5]
    )
    w[7] = (  # [[[C, A], A], A]
        -sqrt(1681 / 64033200) * z[1] + sqrt(1 / 9582300) * z[3] + sqrt(1 / 43200) * z[0]**2 * z[1]
        - sqrt(1 / 100800) * z[0]**2 * z[3] + sqrt(1 / 11760) * z[0] * z[1] * z[2]
        + sqrt(1 / 181440) * z[0] * z[2] * z[3] - sqrt(3 / 78400) * z[1]**3 + sqrt(1 / 100800) * z[1]**2 * z[3]
        - sqrt(1 / 84672) * z[1] * z[2]**2 - sqrt(1 / 326700) * z[1] * z[3]**2 - sqrt(1 / 4390848) * z[2]**2 * z[3]
        + 5.1393770611200286e-05 * z[3]**3
    )
    return w


# The first terms are the letters, each a pair of its noise (0 for the drift) and its degree in time.
LETTERS = ((0, 0), (1, 0))  # C, A
# The row (k, i, j) says that term k is the bracket of the terms i and j.
BRACKETS = np.array([
    (2, 0, 1),  # [C, A]
    (3, 0, 2),  # [C, [C, A]]
    (4, 2, 1),  # [[C, A], A]
    (5, 0, 3),  # [C, [C, [C, A]]]
    (6, 0, 4),  # [C, [[C, A], A]]
    (7, 4, 1),  # [[[C, A], A], A]
])


@numba.njit(nogil=True)
def brackets(drift, diffusion, h):
    """Return the terms of a step of length h, (TERMS, d, d), from a drift (d, d) and a diffusion (NOISES, d, d)."""
    d = len(drift)
    if drift.ndim != 2 or diffusion.ndim != 3:
        raise ValueError("drift must be a matrix, and diffusion a stack of matrices, such as A[None] for one")
    if drift.shape != (d, d) or diffusion.shape != (NOISES, d, d) or not h >= 0:
        raise ValueError("drift must have the shape (d, d) and diffusion (1, d, d), and h must not be negative")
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


# Made for any equation with 1 noise.
FORMAT, ORDER, WEIGHTING, DIM = 3, 4, "equal", None
CHECKSUMS = 4.3025761742213, "fb9d54e7"  # of `weights` and of the other code: they tell magnusgen of an edit
