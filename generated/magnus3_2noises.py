"""The stochastic Magnus expansion of order 3, as emitted by magnusgen. Do not edit.

It solves dX = B X dt + sum_j Aj X dWj in Ito's sense, with j from 1 to 2, for any matrices.

    import magnusgen as mg, magnus3_2noises
    sde = mg.LinearSDE(drift=B, diffusion=[A1, A2])
    magnus3_2noises.solve(sde, [0, 0.5, 1], n_paths=1000, tol=1e-4).xs  # a new series on each step
    magnus3_2noises.expand(sde, [0, 0.5, 1], n_paths=1000).xs  # one series from time 0

`solve` and `expand` take the keywords of their namesakes in magnusgen, but for `order` and `weighting`.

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

THE STEP, of length h, sets X to exp(Y) X. It draws 10 standard Gaussians xij[m] for each noise j: the factors of dW
in the orthonormal Legendre polynomials on the step, so that W grows by h^0.5 xij[0]. The Stratonovich drift
C = B - sum_j Aj^2/2 takes in the squares, so Y holds the terms to Y3 and a part of the later ones:

    Y = w[0] h C + w[1] h^0.5 A1 + w[2] h^0.5 A2 + w[3] h^1.5 [C, A1] + w[4] h^1.5 [C, A2] + w[5] h [A1, A2]
        + w[6] h^2.5 [C, [C, A1]] + w[7] h^2.5 [C, [C, A2]] + w[8] h^2 [[C, A1], A1] + w[9] h^2 [C, [A1, A2]]
        + w[10] h^2 [[C, A2], A1] + w[11] h^2 [[C, A2], A2] + w[12] h^1.5 [A1, [A1, A2]]
        + w[13] h^1.5 [[A1, A2], A2]

Each weight w[k] is the mean of its bracket's integrals on a step of length 1, given the Gaussians that it uses.
`weights` computes them. magnusgen forms the matrices once for all paths, and the kernel `steps` draws, weighs,
exponentiates and multiplies. It serves small dense equations whose matrices all paths share, and others get
magnusgen's own kernels of this order.
"""

from typing import Any

from magnusgen.runtime.lanes import Bytes, Doubles, Indices, Integers, Numbers, inlined, kernel


@inlined
def weights(z: Any, table: Any, factors: Any, job: Any) -> None:
    """From the Gaussians xi to the weights w, by way of products p. They lie in z. fma(a, b, c) is a b + c."""
    xi1 = z + 1
    xi2 = z + 11
    p = z + 21
    w = z + 34
    p[0] = xi1[0] * xi1[0]
    p[1] = xi1[0] * xi1[1]
    p[2] = xi1[0] * xi1[2]
    p[3] = xi1[1] * xi1[1]
    p[4] = xi1[1] * xi1[2]
    p[5] = xi1[2] * xi1[2]
    p[6] = xi1[0] * xi2[0]
    p[7] = xi1[0] * xi2[1]
    p[8] = xi1[0] * xi2[2]
    p[9] = xi1[1] * xi2[0]
    p[10] = xi1[1] * xi2[1]
    p[11] = xi1[2] * xi2[0]
    p[12] = xi1[2] * xi2[1]
    # C
    w[0] = 1.0
    # A1
    w[1] = xi1[0]
    # A2
    w[2] = xi2[0]
    # [C, A1]
    w[3] = xi1[1] * -0.28867513459481287
    # [C, A2]
    w[4] = xi2[1] * -0.28867513459481287
    # [A1, A2]
    w[5] = xi1[0] * xi2[1] * -0.28867513459481287
    w[5] = fma(xi1[1] * xi2[0], 0.28867513459481287, w[5])
    w[5] = fma(xi1[1] * xi2[2], -0.12909944487358055, w[5])
    w[5] = fma(xi1[2] * xi2[1], 0.12909944487358055, w[5])
    w[5] = fma(xi1[2] * xi2[3], -0.08451542547285165, w[5])
    w[5] = fma(xi1[3] * xi2[2], 0.08451542547285165, w[5])
    w[5] = fma(xi1[3] * xi2[4], -0.06299407883487121, w[5])
    w[5] = fma(xi1[4] * xi2[3], 0.06299407883487121, w[5])
    w[5] = fma(xi1[4] * xi2[5], -0.050251890762960605, w[5])
    w[5] = fma(xi1[5] * xi2[4], 0.050251890762960605, w[5])
    w[5] = fma(xi1[5] * xi2[6], -0.04181210050035454, w[5])
    w[5] = fma(xi1[6] * xi2[5], 0.04181210050035454, w[5])
    w[5] = fma(xi1[6] * xi2[7], -0.03580574370197164, w[5])
    w[5] = fma(xi1[7] * xi2[6], 0.03580574370197164, w[5])
    w[5] = fma(xi1[7] * xi2[8], -0.03131121455425748, w[5])
    w[5] = fma(xi1[8] * xi2[7], 0.03131121455425748, w[5])
    w[5] = fma(xi1[8] * xi2[9], -0.027820744203732862, w[5])
    w[5] = fma(xi1[9] * xi2[8], 0.027820744203732862, w[5])
    # [C, [C, A1]]
    w[6] = xi1[2] * 0.037267799624996496
    # [C, [C, A2]]
    w[7] = xi2[2] * 0.037267799624996496
    # [[C, A1], A1]
    w[8] = 0.02142857142857143
    w[8] = fma(xi1[0] * xi1[2], -0.037267799624996496, w[8])
    w[8] = fma(xi1[1] * xi1[1], 0.05, w[8])
    w[8] = fma(xi1[2] * xi1[2], 0.011904761904761904, w[8])
    # [C, [A1, A2]]
    w[9] = xi1[0] * xi2[2] * 0.037267799624996496
    w[9] = fma(xi1[1] * xi2[1], 0.05, w[9])
    w[9] = fma(xi1[2] * xi2[0], -0.07453559924999299, w[9])
    w[9] = fma(xi1[2] * xi2[2], 0.011904761904761904, w[9])
    # [[C, A2], A1]
    w[10] = xi1[0] * xi2[2] * -0.037267799624996496
    w[10] = fma(xi1[1] * xi2[1], 0.1, w[10])
    w[10] = fma(xi1[2] * xi2[0], -0.037267799624996496, w[10])
    w[10] = fma(xi1[2] * xi2[2], 0.023809523809523808, w[10])
    # [[C, A2], A2]
    w[11] = 0.02142857142857143
    w[11] = fma(xi2[0] * xi2[2], -0.037267799624996496, w[11])
    w[11] = fma(xi2[1] * xi2[1], 0.05, w[11])
    w[11] = fma(xi2[2] * xi2[2], 0.011904761904761904, w[11])
    # [A1, [A1, A2]]
    w[12] = xi2[0] * 0.02142857142857143
    w[12] = fma(xi2[2], -0.0053239713749995, w[12])
    w[12] = fma(p[0] * xi2[2], 0.037267799624996496, w[12])
    w[12] = fma(p[1] * xi2[1], -0.05, w[12])
    w[12] = fma(p[2] * xi2[0], -0.037267799624996496, w[12])
    w[12] = fma(p[2] * xi2[2], -0.011904761904761904, w[12])
    w[12] = fma(p[3] * xi2[0], 0.05, w[12])
    w[12] = fma(p[3] * xi2[2], -0.031943828249996996, w[12])
    w[12] = fma(p[4] * xi2[1], 0.031943828249996996, w[12])
    w[12] = fma(p[5] * xi2[0], 0.011904761904761904, w[12])
    # [[A1, A2], A2]
    w[13] = xi1[0] * 0.02142857142857143
    w[13] = fma(xi1[2], -0.0053239713749995, w[13])
    w[13] = fma(p[6] * xi2[2], -0.037267799624996496, w[13])
    w[13] = fma(p[7] * xi2[1], 0.05, w[13])
    w[13] = fma(p[8] * xi2[2], 0.011904761904761904, w[13])
    w[13] = fma(p[9] * xi2[1], -0.05, w[13])
    w[13] = fma(p[10] * xi2[2], 0.031943828249996996, w[13])
    w[13] = fma(p[11] * xi2[0], 0.037267799624996496, w[13])
    w[13] = fma(p[11] * xi2[2], -0.011904761904761904, w[13])
    w[13] = fma(p[12] * xi2[1], -0.031943828249996996, w[13])


@kernel
def steps(
    out: Numbers,
    x0: Numbers,
    matrices: Numbers,
    schedule: Integers,
    given: Doubles,
    table: Indices,
    factors: Doubles,
    matrix_table: Indices,
    matrix_factors: Doubles,
    times: Doubles,
    rule: Doubles,
    motion: Doubles,
    call: Integers,
    work: Bytes,
    matrix_work: Bytes,
) -> None:
    """Advance `out`, of shape (paths, saved times, kept entries), from its slot SOURCE.

    If that is −1, the paths start from x0, which goes to slot 0.
    For each step, `schedule` holds the row of `matrices` to use, and the slot to save the result in, or −1.
    """
    job = pointer(call)
    x = shared(NUMBER, STATE)
    y = shared(NUMBER, SIZE)
    z = local(REAL, REGISTERS) if REGISTERS else scratch(REAL, work)
    m = scratch(NUMBER, matrix_work)
    w = local(DOUBLE, NOISES)
    kept = job[N_KEPT]
    stride = job[N_SAVED] * kept
    z[0] = 1.0
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        rows = pointer(out) + first * stride
        for e in each(STATE):
            x[e] = pointer(x0)[e]
        sync()
        if job[SOURCE] >= 0:
            load(x, rows + job[SOURCE] * kept, stride, kept, count)
        else:
            store(rows, stride, x, kept, count)
        if NOISES:
            load_local(w, pointer(motion) + first * NOISES, NOISES, NOISES, count)
        for step in range(job[N_STEPS]):
            gaussians(z + 1, pointer(given), first, count, step, job)
            weights(z, pointer(table), pointer(factors), job)
            for k in range(1 if TERMS or PATHWISE else job[N_FACTORS]):
                factor = job + (FACTORS + 3 * k)
                if PATHWISE:
                    if NOISES:
                        integrate_letters(m, z + 1, w, pointer(times) + step, pointer(rule), job)
                    else:
                        load_letters(m, pointer(matrices), first, count, step, job)
                    from_letters(y, z, m, pointer(matrix_table), pointer(matrix_factors), job)
                else:
                    from_basis(y, z, pointer(matrices), pointer(schedule)[2 * step], factor, job)
                if TERMS > 0 or PATHWISE or factor[2] > 0:
                    propagate(x, y)
                else:
                    transform(x, y)
            slot = pointer(schedule)[2 * step + 1]
            if slot >= 0:
                store(rows + slot * kept, stride, x, kept, count)
        if largest(where(one_norm(x, STATE) * 0.0 < 1.0, cast(REAL, 0.0), 1.0)) > 0.0:
            job[OVERFLOWED] = 1
        for j in each(NOISES):
            for lane in range(count):
                pointer(motion)[(first + lane) * NOISES + j] = get_lane(w + j, lane)


# The machinery follows. It is the same at every order, but for the sizes from CHANNELS to REGISTERS.
# The kernel is compiled for each problem, from a copy of this file with the sizes from DIM to SINGLE set to suit it.
# ruff: noqa: E402
import math

from magnusgen.runtime.emitted import Emitted
from magnusgen.runtime.lanes import (
    add_square,
    cast,
    ceil,
    counting,
    each,
    exponent,
    fma,
    get_lane,
    larger,
    largest,
    local,
    magnitude,
    mantissa,
    part,
    pointer,
    power_of_two,
    scratch,
    set_lane,
    shared,
    sqrt,
    sync,
    teams,
    total,
    view,
    where,
    wide_product,
)
from magnusgen.runtime.vectors import Vector

FORMAT = 1

DIM = 2
COLUMNS = 2
LANES = 8
TILE_ROWS = 2
TILE_COLUMNS = 2
WORDS = 1  # of Philox's four, that become Gaussians side by side
COMPLEX = False
SINGLE = False
TEAM = 1  # the threads that share a path; more only on a GPU
SIZE = DIM * DIM
STATE = DIM * COLUMNS
WIDEST = max(SIZE, STATE)
TILE = TILE_ROWS * TILE_COLUMNS
BITS: Any = Vector("uint64", LANES)
FLOAT: Any = Vector("float32", LANES)
MANY_BITS: Any = Vector("uint64", WORDS * LANES)
MANY_FLOATS: Any = Vector("float32", WORDS * LANES)
DOUBLE: Any = Vector("float64", LANES)
REAL: Any = FLOAT if SINGLE else DOUBLE
NUMBER: Any = Vector("complex64" if SINGLE else "complex128", LANES) if COMPLEX else REAL
N_PATHS = 0
FIRST_PATH = 1
N_STEPS = 2
FIRST_INTERVAL = 3
KEY = 4  # and 5
IS_GIVEN = 6
N_CHANNELS = 7
N_MODES = 8
N_SAVED = 9
N_KEPT = 10
SOURCE = 11
N_REGISTERS = 13
N_OUTPUTS = 14
N_LETTERS = 15
N_MATRIX_ROWS = 16
OVERFLOWED = 19  # the kernel sets it if a path may not be finite
N_FACTORS = 21
FACTORS = 22  # and on: for each factor its first term, its last plus one, and whether it is exponentiated
BLOCK = 8 if TEAM == 1 else 1  # entries moved together, so that both sides of a transposition stay in the cache
CHANNELS = 2
MODES = 10
TERMS = 14
REGISTERS = 48
PATHWISE = False  # whether each path has its own matrices
NOISES = 0  # that `generator` takes; with 0, such matrices are given


@part
def load(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that the team shares. Spare lanes repeat the last path."""
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(LANES):
            row = rows + min(lane, count - 1) * stride
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                set_lane(vectors + e, lane, row[e])
    sync()


@part
def load_local(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that is private to the thread."""
    for lane in range(LANES):
        row = rows + min(lane, count - 1) * stride
        for e in range(size):
            set_lane(vectors + e, lane, row[e])


@inlined
def store(rows: Any, stride: int, vectors: Any, size: int, count: int) -> None:
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(count):
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                rows[lane * stride + e] = get_lane(vectors + e, lane)
    sync()


@inlined
def philox(words: Any, path: Any, interval: int, index: int, key: Any, rounds: int) -> None:
    """Philox4x32 (Salmon, Moraes, Dror and Shaw, 2011). A word is the low half of a 64-bit lane."""
    a = path
    b = path >> 32
    c = cast(BITS, interval)
    d = cast(BITS, index)
    low = cast(BITS, key[0])
    high = cast(BITS, key[1])
    for _ in range(rounds):
        left = wide_product(a, 0xD2511F53)
        right = wide_product(c, 0xCD9E8D57)
        a = (right >> 32) ^ b ^ low
        c = (left >> 32) ^ d ^ high
        b = right
        d = left
        low = low + 0x9E3779B9
        high = high + 0xBB67AE85
    words[0] = a
    words[1] = b
    words[2] = c
    words[3] = d


@inlined
def box_muller(out: Any, u: Any, u_unit: float, v: Any, v_unit: float, offset: float, terms: int) -> None:
    """Two Gaussians, with no branch. u and v, times their units and plus `offset`, are uniform on (0, 2³²).

    `terms` terms of each series reach full precision.
    """
    # The logarithm of the first uniform is e log 2 + log(m / √2), and the last term is 2 artanh s.
    scaled = fma(u, u_unit * 1.4142135623730951 / 4294967296.0, offset * 1.4142135623730951 / 4294967296.0)
    e = exponent(scaled)
    m = mantissa(scaled)
    s = (m - 1.4142135623730951) / (m + 1.4142135623730951)
    series = fma(s * s, -4.0 / (2 * terms - 1), -4.0 / (2 * terms - 3))
    for k in range(terms - 3, -1, -1):
        series = fma(series, s * s, -4.0 / (2 * k + 1))
    radius = sqrt(fma(e, -1.3862943611198906, s * series))
    # The sine and cosine of an angle within ±π/4, which is then doubled twice. c is (−1)ᵏ/(2k)!.
    angle = fma(v, v_unit * 1.5707963267948966 / 4294967296.0, (offset / 2147483648.0 - 1.0) * 0.7853981633974483)
    square = angle * angle
    c = 1.0
    for k in range(1, terms):
        c = c / (-2 * k * (2 * k - 1))
    cosine = fma(square, c, c * (3 - 2 * terms) * (2 * terms - 2))
    sine = fma(square, c / (2 * terms - 1), c * (2 - 2 * terms))
    c = c * (3 - 2 * terms) * (2 * terms - 2)
    for k in range(terms - 2, 0, -1):
        cosine = fma(cosine, square, c * (-2 * k * (2 * k - 1)))
        sine = fma(sine, square, c * (-2 * k))
        c = c * (-2 * k * (2 * k - 1))
    sine = sine * angle
    twice = (sine + sine) * cosine
    out[0] = radius * fma(twice * twice, -2.0, 1.0)
    out[1] = radius * (twice * fma(sine * sine, -4.0, 2.0))


@part
def draw(xi: Any, modes: int, path: Any, interval: int, channel: int, key: Any) -> None:
    """The first `modes` Legendre weights of one noise on one interval.

    The first two carry nearly all of the path, and get double precision and Philox's usual ten rounds.
    The rest get single precision, and the seven rounds with which its authors found that it passes BigCrush.
    A word gives two of them, from 20 bits of radius and 12 of angle: their variance is 1 to within 4e-7.
    """
    many = local(MANY_BITS, 4)
    words = view(BITS, many)
    wide = local(DOUBLE, 2)
    narrow = local(MANY_FLOATS, 2)
    unit = 1.0 / 4294967296.0
    philox(words, path, interval, channel * 65536, key, 10)
    u = fma(cast(DOUBLE, words[1]), unit, cast(DOUBLE, words[0]))
    v = fma(cast(DOUBLE, words[3]), unit, cast(DOUBLE, words[2]))
    box_muller(wide, u, 1.0, v, 1.0, 0.5 * unit, 10)
    xi[min(1, modes - 1)] = wide[1]
    xi[0] = wide[0]
    for first in range(2, modes, 8):
        philox(words, path, interval, channel * 65536 + first, key, 7)
        for group in range(4 // WORDS):
            start = first + 2 * WORDS * group
            if start < modes:
                radial = cast(MANY_FLOATS, (many[group] >> 12) & 0xFFFFF)
                box_muller(narrow, radial, 4096.0, cast(MANY_FLOATS, many[group] & 0xFFF), 1048576.0, 2048.0, 5)
                # Spare ones are overwritten, since a branch for each would undo the interleaving.
                for k in range(2 * WORDS - 1, -1, -1):
                    xi[min(start + k, modes - 1)] = view(FLOAT, narrow + k % 2)[k // 2]


@inlined
def tiled_product(c: Any, a: Any, b: Any, columns: int, height: int, width: int) -> None:
    """c = a b, a tile of registers at a time. The last tiles overlap their neighbours, so all have one size."""
    tile = local(NUMBER, TILE)
    across = (columns + width - 1) // width
    for n in each((DIM + height - 1) // height * across):
        top = min(n // across * height, DIM - height)
        left = min(n % across * width, columns - width)
        for i in range(height):
            for j in range(width):
                tile[i * width + j] = a[(top + i) * DIM] * b[left + j]
        for k in range(1, DIM):
            for i in range(height):
                for j in range(width):
                    tile[i * width + j] = fma(a[(top + i) * DIM + k], b[k * columns + left + j], tile[i * width + j])
        for i in range(height):
            for j in range(width):
                # In a team, the overlap is left to the neighbour.
                if TEAM == 1 or (top + i >= n // across * height and left + j >= n % across * width):
                    c[(top + i) * columns + left + j] = tile[i * width + j]
    sync()


@part
def multiply(c: Any, a: Any, b: Any) -> None:
    """c = a b for square matrices."""
    tiled_product(c, a, b, DIM, TILE_ROWS, TILE_COLUMNS)


@part
def apply(c: Any, a: Any, x: Any) -> None:
    """c = a x for a state x."""
    if COLUMNS == DIM:
        multiply(c, a, x)
    elif TEAM > 1:  # tall tiles would leave most of the team idle
        tiled_product(c, a, x, COLUMNS, 1, min(COLUMNS, TILE_COLUMNS))
    else:
        tiled_product(c, a, x, COLUMNS, min(DIM, TILE // min(COLUMNS, TILE_COLUMNS)), min(COLUMNS, TILE_COLUMNS))


@part
def squared_norm(a: Any) -> Any:
    """The square of the Frobenius norm, summed in two chains that overlap in the pipeline."""
    even = cast(REAL, 0.0)
    odd = cast(REAL, 0.0)
    for e in each(SIZE):
        added = add_square(a[e], even)
        even = odd
        odd = added
    return total(even + odd)


@inlined
def one_norm(x: Any, size: int) -> Any:
    norm = cast(REAL, 0.0)
    for e in each(size):
        norm = norm + magnitude(x[e])
    return total(norm)


@part
def scale(a: Any, factor: Any) -> None:
    for e in each(SIZE):
        a[e] = a[e] * factor
    sync()


@inlined
def add_identity(a: Any, factor: float) -> None:
    for i in each(DIM):
        a[i * DIM + i] = a[i * DIM + i] + factor
    sync()


@inlined
def exceeds(size: Any, limit: float) -> bool:
    """Whether any lane does, or is NaN."""
    return largest(where(size < limit, cast(REAL, 0.0), 1.0)) > 0.0


@inlined
def small_exp(t: Any) -> Any:
    """For |t| < 1.5."""
    value = cast(NUMBER, 0.0)
    c = 1.0 / 87178291200.0  # 1/k!, from k = 14 down
    for k in range(14, -1, -1):
        value = fma(value, t * 0.25, c)
        c = c * k if k > 2 else 1.0
    value = value * value
    return value * value


@inlined
def two_by_two(x: Any, y: Any) -> bool:
    """Unless y is too large for short series. With n² = δ, exp(y) is e^τ (cosh √δ + n sinh √δ / √δ)."""
    trace = (y[0] + y[3]) * 0.5
    n = y[0] - trace
    delta = fma(n, n, y[1] * y[2])
    if exceeds(magnitude(trace) + magnitude(delta), 1.5):
        return False
    cosh = cast(NUMBER, 0.0)
    sinhc = cosh
    c = 1.0 / 121645100408832000.0  # 1/k!, from k = 19 down
    for k in range(19, -1, -1):
        if k % 2 == 1:
            sinhc = fma(sinhc, delta, c)
        else:
            cosh = fma(cosh, delta, c)
        c = c * k if k > 2 else 1.0
    growth = small_exp(trace)
    cosh = cosh * growth
    sinhc = sinhc * growth
    for j in range(COLUMNS):
        top = x[j]
        bottom = x[COLUMNS + j]
        x[j] = fma(cosh, top, sinhc * fma(n, top, y[1] * bottom))
        x[COLUMNS + j] = fma(cosh, bottom, sinhc * (y[2] * top - n * bottom))
    return True


@inlined
def three_by_three(x: Any, y: Any) -> bool:
    """Unless y is too large. With n³ = p n + q, Horner's rule keeps the series in the form a + b n + c n²."""
    trace = (y[0] + y[4] + y[8]) * (1.0 / 3.0)
    n = local(NUMBER, 9)
    sizes = local(REAL, 3)
    for i in range(3):
        sizes[i] = 0.0
        for j in range(3):
            n[3 * i + j] = y[4 * i] - trace if i == j else y[3 * i + j]
            sizes[i] = add_square(n[3 * i + j], sizes[i])
    if exceeds(add_square(trace, sizes[0]) + (sizes[1] + sizes[2]), 2.25):
        return False
    minor = n[4] * n[8] - n[5] * n[7]
    p = fma(n[0], n[0], fma(n[1], n[3], n[2] * n[6])) - minor
    q = fma(n[0], minor, fma(n[1], n[5] * n[6] - n[3] * n[8], n[2] * (n[3] * n[7] - n[4] * n[6])))
    a = cast(NUMBER, 0.0)
    b = a
    c = a
    factor = 1.0 / 5.109094217170944e19  # 1/k!, from k = 21 down
    for k in range(21, -1, -1):
        constant = fma(c, q, factor)
        linear = fma(c, p, a)
        c = b
        b = linear
        a = constant
        factor = factor * k if k > 2 else 1.0
    growth = small_exp(trace)
    a = a * growth
    b = b * growth
    c = c * growth
    old = local(NUMBER, 3)
    inner = local(NUMBER, 3)
    for j in range(COLUMNS):
        for i in range(3):
            old[i] = x[i * COLUMNS + j]
        for i in range(3):
            inner[i] = fma(fma(n[3 * i], old[0], fma(n[3 * i + 1], old[1], n[3 * i + 2] * old[2])), c, b * old[i])
        for i in range(3):
            rest = fma(n[3 * i + 1], inner[1], fma(n[3 * i + 2], inner[2], a * old[i]))
            x[i * COLUMNS + j] = fma(n[3 * i], inner[0], rest)
    return True


@inlined
def halvings_for(level: Any) -> Any:
    """How often to halve y for an error at rounding, from level = ⌊log₂ ‖y²‖²⌋.

    That is to ‖y²‖ ≤ 2 in single precision, and ½ in double. Unlike ‖y‖, it does not overscale a defective y
    (Al-Mohy and Higham, 2009).
    """
    return ceil(fma(level, 0.25, -0.25 if SINGLE else 0.75))


@inlined
def before_second(r: Any, y: Any, y2: Any, size: int) -> None:
    """From y2 = y². The second product is v = y2 r."""
    for e in each(size):
        r[e] = fma(y2[e], 0.00040187616102010357, y[e] * 0.002945531440279683)
    sync()


@inlined
def before_third(r: Any, v: Any, y: Any, y2: Any, size: int) -> None:
    """The third product is t = r v."""
    for e in each(size):
        r[e] = fma(y[e], 0.4017568440673568, fma(y2[e], -0.008709066576837676, v[e]))
        v[e] = fma(y2[e], 0.03230762888122312, v[e])
    sync()


@inlined
def before_fourth(r: Any, v: Any, y: Any, y2: Any, t: Any, size: int) -> None:
    """The polynomial is then r v + y2 + 1."""
    for e in each(size):
        p1 = y[e]
        p2 = y2[e]
        p4 = fma(p2, -0.03230762888122312, v[e])
        p8 = fma(p4, 5.7689885130261445, fma(p2, 0.02338576034271299, t[e]))
        r[e] = fma(p1, 2.2242091724963737, fma(p2, 0.23810703738709874, p8))
        v[e] = fma(p1, -0.04130276365929783, fma(p4, -5.792361707073261, p8))
        y2[e] = fma(p8, 10.408017352313543, fma(p4, -63.317124558833704, fma(p2, 0.3484665863364574, p1)))
    sync()


@inlined
def taylor_degree(norm: float) -> int:
    """The first degree whose next term is below rounding."""
    degree = 1
    term = norm * norm
    factorial = 2.0
    while term > (6e-8 if SINGLE else 1.1e-16) * factorial:
        degree = degree + 1
        term = term * norm
        factorial = factorial * (degree + 1)
    return degree


@inlined
def taylor(r: Any, y: Any, y2: Any, v: Any, t: Any) -> None:
    """r = exp(y) for a small y, in three more products. Overwrites y2, v and t."""
    before_second(r, y, y2, SIZE)
    multiply(v, y2, r)
    before_third(r, v, y, y2, SIZE)
    multiply(t, r, v)
    before_fourth(r, v, y, y2, t, SIZE)
    multiply(t, r, v)
    for e in each(SIZE):
        r[e] = t[e] + y2[e]
    sync()
    add_identity(r, 1.0)


@inlined
def scale_down(y: Any, y2: Any) -> Any:
    """Halve each path's y until `taylor` is exact to rounding, and set y2 = y². Returns how often.

    Paths that need no halving get one if another path does, so that all end with the same two products.
    """
    done = cast(REAL, 0.0)
    level = done
    for attempt in range(2):
        multiply(y2, y, y)
        level = exponent(squared_norm(y2))
        if attempt == 1 or largest(level) < (100.0 if SINGLE else 1000.0):
            break
        done = larger(exponent(one_norm(y, SIZE)) - (20.0 if SINGLE else 200.0), 0.0)  # ‖y²‖² has overflowed
        scale(y, power_of_two(0.0 - done))
    halvings = halvings_for(level)
    if largest(larger(halvings, done)) <= 0.0:
        return done
    halvings = larger(halvings, 1.0)
    half = power_of_two(0.0 - halvings)
    scale(y, half)
    scale(y2, half * half)
    return done + halvings


@part
def exponentiate(x: Any, y: Any, r: Any, t: Any) -> None:
    """x ← exp(y) x by scaling and squaring. The last squaring is done on x."""
    y2 = shared(NUMBER, SIZE)
    v = shared(NUMBER, SIZE)
    squarings = scale_down(y, y2)
    taylor(r, y, y2, v, t)
    most = int(largest(squarings))
    for k in range(1, most):
        multiply(t, r, r)
        for e in each(SIZE):
            r[e] = where(k < squarings, t[e], r[e])
        sync()
    apply(t, r, x)
    if most > 0:
        apply(x, r, t)
    else:
        for e in each(STATE):
            x[e] = t[e]
        sync()


@part
def act(x: Any, y: Any, v: Any, t: Any, pieces: int, degree: int) -> None:
    """x ← exp(y) x in equal pieces, each by Horner's rule on x, without forming a matrix."""
    for _ in range(pieces):
        for e in each(STATE):
            v[e] = x[e]
        sync()
        for k in range(degree, 0, -1):
            apply(t, y, v)
            c = 1.0 / (k * pieces)
            for e in each(STATE):
                v[e] = fma(t[e], c, x[e])
            sync()
        for e in each(STATE):
            x[e] = v[e]
        sync()


@part
def propagate(x: Any, y: Any) -> None:
    """x ← exp(y) x, by the cheapest method. y is overwritten."""
    r = shared(NUMBER, SIZE)
    t = shared(NUMBER, WIDEST)
    if DIM == 2 and TEAM == 1 and two_by_two(x, y):
        return
    if DIM == 3 and TEAM == 1 and three_by_three(x, y):
        return
    if 3 * COLUMNS <= DIM:
        norm = largest(larger(sqrt(squared_norm(y)), 0.0))
        if norm * COLUMNS < 0.8 * DIM:
            pieces = 1 + int(norm / 3.0)
            act(x, y, r, t, pieces, taylor_degree(norm / pieces))
            return
    exponentiate(x, y, r, t)


@part
def run_matrices(m: Any, table: Any, factors: Any, n_rows: int) -> None:
    """The same on matrices. Register 0 stands for the identity, and only as a right factor."""
    value = shared(NUMBER, SIZE)
    product = shared(NUMBER, SIZE)
    for _ in range(n_rows):
        for e in each(SIZE):
            value[e] = 0.0
        n_terms = table[1]
        for k in range(n_terms):
            left = m + table[2 * k + 2] * SIZE
            if table[2 * k + 3] == 0:
                for e in each(SIZE):
                    value[e] = fma(left[e], factors[k], value[e])
            else:
                multiply(product, left, m + table[2 * k + 3] * SIZE)
                for e in each(SIZE):
                    value[e] = fma(product[e], factors[k], value[e])
            sync()
        for e in each(SIZE):
            m[table[0] * SIZE + e] = value[e]
        sync()
        table = table + (2 * n_terms + 2)
        factors = factors + n_terms


@inlined
def generator(g: Any, t: Any, w: Any, rate: Any) -> None:
    """The zero equation. Each equation in W has its own."""
    for e in range(SIZE):
        g[e] = 0.0


@inlined
def outputs(z: Any, job: Any) -> Any:
    return z + (REGISTERS - TERMS if REGISTERS else job[N_REGISTERS] - job[N_OUTPUTS])


@part
def from_basis(y: Any, z: Any, basis: Any, row: int, factor: Any, job: Any) -> None:
    """Y = Σ weight × matrix over the terms of a factor, where all paths share the matrices."""
    c = outputs(z, job)
    n_terms = TERMS if TERMS else job[N_OUTPUTS]
    basis = basis + row * n_terms * SIZE
    tile = local(NUMBER, TILE)
    for n in each((SIZE + TILE - 1) // TILE):
        first = min(n * TILE, SIZE - TILE)
        for e in range(TILE):
            tile[e] = 0.0
        for r in range(0 if TERMS else factor[0], TERMS if TERMS else factor[1]):
            for e in range(TILE):
                tile[e] = fma(c[r], basis[r * SIZE + first + e], tile[e])
        for e in range(TILE):
            if TEAM == 1 or first + e >= n * TILE:
                y[first + e] = tile[e]
    sync()


@part
def from_letters(y: Any, z: Any, m: Any, table: Any, factors: Any, job: Any) -> None:
    """The same where each path has its own letters, in the matrix registers m. Their brackets are formed here."""
    run_matrices(m, table, factors, job[N_MATRIX_ROWS])
    c = outputs(z, job)
    for e in each(SIZE):
        value = cast(NUMBER, 0.0)
        for r in range(job[N_OUTPUTS]):
            value = fma(c[r], m[(r + 1) * SIZE + e], value)
        y[e] = value
    sync()


@inlined
def load_letters(m: Any, letters: Any, first: int, count: int, step: int, job: Any) -> None:
    size = job[N_LETTERS] * SIZE
    load(m + SIZE, letters + (first * job[N_STEPS] + step) * size, job[N_STEPS] * size, size, count)


@part
def integrate_letters(m: Any, xi: Any, w: Any, times: Any, rule: Any, job: Any) -> None:
    """The Legendre coefficients of the generator along the step's polynomial path, by Gauss's rule. Moves w on.

    For each node, `rule` holds its place in the step, its weight in each letter, and each mode's integral and value.
    """
    n_letters = job[N_LETTERS]
    modes = MODES if REGISTERS else job[N_MODES]
    h = times[1] - times[0]
    root = math.sqrt(h)
    at = local(DOUBLE, NOISES)
    rate = local(DOUBLE, NOISES)
    g = local(NUMBER, SIZE)
    for e in each(n_letters * SIZE):
        m[SIZE + e] = 0.0
    sync()
    for _ in range(n_letters):
        for j in range(NOISES):
            at[j] = w[j]
            rate[j] = 0.0
            for k in range(modes):
                at[j] = fma(cast(DOUBLE, xi[j * modes + k]), rule[1 + n_letters + k] * root, at[j])
                rate[j] = fma(cast(DOUBLE, xi[j * modes + k]), rule[1 + n_letters + modes + k] / root, rate[j])
        generator(g, cast(DOUBLE, times[0] + h * rule[0]), at, rate)
        for k in range(n_letters):
            for e in each(SIZE):
                m[(k + 1) * SIZE + e] = fma(g[e], h * rule[1 + k], m[(k + 1) * SIZE + e])
        rule = rule + (1 + n_letters + 2 * modes)
    sync()
    for j in range(NOISES):
        w[j] = fma(cast(DOUBLE, xi[j * modes]), root, w[j])


@inlined
def gaussians(xi: Any, given: Any, first: int, count: int, step: int, job: Any) -> None:
    """One step's Gaussians: drawn, or read from an array of shape (paths, channels, steps, modes)."""
    channels = CHANNELS if REGISTERS else job[N_CHANNELS]
    modes = MODES if REGISTERS else job[N_MODES]
    for j in range(channels):
        if job[IS_GIVEN]:
            row = given + ((first * channels + j) * job[N_STEPS] + step) * modes
            load_local(xi + j * modes, row, channels * job[N_STEPS] * modes, modes, count)
        else:
            path = counting(BITS, job[FIRST_PATH] + first)
            draw(xi + j * modes, modes, path, job[FIRST_INTERVAL] + step, j, job + KEY)


@part
def transform(x: Any, y: Any) -> None:
    """x ← y x."""
    t = shared(NUMBER, STATE)
    apply(t, y, x)
    for e in each(STATE):
        x[e] = t[e]
    sync()


# The kernel ends here.
# Made for any equation with 2 noises.
_solver = Emitted(
    __file__,
    format=FORMAT,
    order=3,
    n_noises=2,
    weighting="equal",
    dim=None,
    modes=10,
    n_registers=48,
    letters=[  # (noise, degree in time), power of the step
        ((0, 0), 1),  # C
        ((1, 0), 0.5),  # A1
        ((2, 0), 0.5),  # A2
    ],
    brackets=[  # (left, right), power of the step
        ((0, 1), 1.5),  # [C, A1]
        ((0, 2), 1.5),  # [C, A2]
        ((1, 2), 1.0),  # [A1, A2]
        ((0, 3), 2.5),  # [C, [C, A1]]
        ((0, 4), 2.5),  # [C, [C, A2]]
        ((3, 1), 2.0),  # [[C, A1], A1]
        ((0, 5), 2.0),  # [C, [A1, A2]]
        ((4, 1), 2.0),  # [[C, A2], A1]
        ((4, 2), 2.0),  # [[C, A2], A2]
        ((1, 5), 1.5),  # [A1, [A1, A2]]
        ((5, 2), 1.5),  # [[A1, A2], A2]
    ],
)
solve = _solver.solve
expand = _solver.expand
