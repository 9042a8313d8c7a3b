"""The stochastic Magnus expansion of order 1, as emitted by magnusgen. Do not edit.

It solves dX = B X dt + A X dW in Ito's sense for any matrices.

    import magnusgen as mg, magnus1
    sde = mg.LinearSDE(drift=B, diffusion=A)
    magnus1.solve(sde, [0, 0.5, 1], n_paths=1000, tol=1e-4).xs  # a new series on each step
    magnus1.expand(sde, [0, 0.5, 1], n_paths=1000).xs  # one series from time 0

`solve` and `expand` take the keywords of their namesakes in magnusgen, but for `order` and `weighting`.

THE TERMS, after Kamm, Pagliarani and Pascucci. X(t) = exp(Y1 + Y2 + ...) X(0), where Yn has n of the factors A and
B. W is the Brownian motion, [P, Q] = PQ - QP, and int_0^t(f ds) is the integral of f from 0 to t.

    Y1 = W(t)*A + t*B

THE STEP, of length h, sets X to exp(Y) X. It draws 1 standard Gaussian xi[m]: the factors of dW in the orthonormal
Legendre polynomials on the step, so that W grows by h^0.5 xi[0]. The Stratonovich drift C = B - A^2/2 takes in the
squares, so Y holds the terms to Y1 and a part of the later ones:

    Y = w[0] h C + w[1] h^0.5 A

Each weight w[k] is the mean of its bracket's integrals on a step of length 1, given the Gaussians that it uses.
`weights` computes the w[k]. magnusgen forms the matrices once for all paths, and the kernel `steps` draws, weighs,
exponentiates and multiplies. It serves small dense equations whose matrices all paths share, and others get
magnusgen's own kernels of this order.
"""

from typing import Any

from magnusgen.runtime.lanes import Bytes, Doubles, Indices, Integers, Numbers, inlined, kernel


@inlined
def weights(z: Any, table: Any, factors: Any, job: Any) -> None:
    """From the Gaussians xi to the weights w, by way of shared parts p, all in z. fma(a, b, c) is a b + c."""
    xi = z + 1
    w = z + 2
    # C
    w[0] = 1.0
    # A
    w[1] = xi[0]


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
    The points of a sweep use the weights of the first, so each step then keeps its own registers.
    Steady letters are bracketed once, and `rule` holds the rows of their scales.
    """
    job = pointer(call)
    x = shared(NUMBER, STATE)
    y = shared(NUMBER, SIZE)
    registers = local(REAL, REGISTERS) if REGISTERS else scratch(REAL, work)
    m = scratch(NUMBER, matrix_work)
    w = local(DOUBLE, NOISES)
    log = local(DOUBLE, 1)
    key = local(BITS, 2)  # a copy, which the compiler knows to stay the same
    key[0] = job[KEY]
    key[1] = job[KEY + 1]
    n_points = 1 if REGISTERS > 0 or PATHWISE else job[N_POINTS]
    for first in teams(0, job[N_PATHS], LANES):
        count = min(LANES, job[N_PATHS] - first)
        if NOISES:
            load_local(w, pointer(motion) + first * NOISES, NOISES, NOISES, count)
        for point in range(n_points):
            rows = pointer(out) + (point * job[POINT_SIZE] + first * job[N_SAVED] * slot_size(job))
            start_state(x, log, pointer(x0), rows, count, job)
            for step in range(job[N_STEPS]):
                z = registers + (step * job[N_REGISTERS] if n_points > 1 else 0)
                if point == 0:
                    z[0] = 1.0
                    keyed_gaussians(z + 1, pointer(given), first, count, step, key, job)
                    weights(z, pointer(table), pointer(factors), job)
                row = pointer(schedule)[2 * step] + point * job[POINT_ROWS]
                if PATHWISE:
                    if step == 0 or not job[IS_STEADY]:
                        if NOISES:
                            integrate_letters(m, z + 1, w, pointer(times) + step, pointer(rule), job)
                        else:
                            load_letters(m, pointer(matrices), first, count, step, job)
                        run_matrices(m, pointer(matrix_table), pointer(matrix_factors), job[N_MATRIX_ROWS])
                    from_members(y, z, m, pointer(rule) + row * job[N_OUTPUTS], job)
                    propagate(x, y, log)
                else:
                    apply_factors(x, y, z, pointer(matrices), row, log, job)
                end_step(rows, step, pointer(schedule)[2 * step + 1], x, log, count, job)
            report_range(x, job)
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
    everywhere,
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
    scatter,
    scratch,
    set_lane,
    shared,
    sqrt,
    stay_apart,
    sync,
    teams,
    total,
    view,
    where,
    wide_product,
)
from magnusgen.runtime.vectors import Vector

FORMAT = 2

DIM = 2
COLUMNS = 2
LANES = 8
TILE_ROWS = 2
TILE_COLUMNS = 2
WORDS = 1  # of Philox's four, that become Gaussians side by side
COMPLEX = False
SINGLE = False
NORMALISED = False  # whether a state is kept as its direction, and the logarithm of its norm
TEAM = 1  # the threads that share a path; more only on a GPU
SIZE = DIM * DIM
STATE = DIM * COLUMNS
WIDEST = max(SIZE, STATE)
LOG_ENTRIES = (2 if SINGLE else 1) if NORMALISED else 0  # follow a saved state; the logarithm is their sum
TILE = TILE_ROWS * TILE_COLUMNS
BITS: Any = Vector("uint64", LANES)
FLOAT: Any = Vector("float32", LANES)
MANY_BITS: Any = Vector("uint64", WORDS * LANES)
MANY_FLOATS: Any = Vector("float32", WORDS * LANES)
DOUBLE: Any = Vector("float64", LANES)
REAL: Any = FLOAT if SINGLE else DOUBLE
NUMBER: Any = Vector("complex64" if SINGLE else "complex128", LANES) if COMPLEX else REAL
BLOCK = 8 if TEAM == 1 else 1  # entries moved together, so that both sides of a transposition stay in the cache
RUN = 4 if STATE >= 4 else 2 if STATE >= 2 else 1  # entries that are transposed in registers
HALF = (DIM + 1) // 2
ROOM = 3 * WIDEST  # for the powers from Y² on, and later for products
REACH = 2.0 if SINGLE else 3.0  # in the Frobenius norm
DEGREE = 14 if SINGLE else 27  # the next term of exp(REACH) is below rounding
LAST_FACTOR = 1.0 / 87178291200.0 if SINGLE else 1.0 / 1.0888869450418352e28  # 1/DEGREE!
ROUNDING = 1.1920929e-07 if SINGLE else 2.220446049250313e-16
TINY = 1.1754944e-38 if SINGLE else 2.2250738585072014e-308  # the least normal number
WIDEST_POWER = 126.0 if SINGLE else 1022.0  # of two, that is normal with either sign
LOG_TWO = 0.6931471805599453
USUAL = 1048576.0  # the factor by which a normalised state may stray from size 1
SETTLED_EVERY = 8  # steps; so few short series cannot carry a state far
NEAR = 0.5  # the largest gap that is followed
LOOSE = 20.0 if SINGLE else 200.0  # the power of two up to which a size is left as it is
SQUARABLE = 100.0 if SINGLE else 1000.0  # ⌊log₂ ‖y²‖²⌋ is below it unless that has overflowed
MOST_UNSCALED = 4 if SINGLE else 8  # squarings, which cannot yet carry a normalised state out of range
TWO_ROWS = 2 * DIM
NO_LEVEL = -1e38 if SINGLE else -1e308  # of a column of zeros
IS_NARROW = 3 * COLUMNS <= DIM
IS_TWO = TEAM == 1 and DIM == 2
IS_THREE = TEAM == 1 and DIM == 3
IS_SMALL = TEAM == 1 and DIM >= 4 and DIM <= 8 and not IS_NARROW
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
UNDERFLOWED = 20  # and this if one may be zero
N_FACTORS = 22
N_POINTS = 23  # of a sweep, whose matrices follow one another
POINT_ROWS = 24  # of the matrices, and:
POINT_SIZE = 25  # entries of `out`, from one point to the next
IS_STEADY = 26  # whether a path has the same letters on all steps, but for their scales
FACTORS = 27  # and on: for each factor its first term, its last plus one, and whether it is exponentiated
CHANNELS = 1
MODES = 1
TERMS = 2
REGISTERS = 4
PATHWISE = False  # whether each path has its own matrices
NOISES = 0  # that `generator` takes; with 0, such matrices are given


@inlined
def philox_rounds(words: Any, key: Any, first: int, end: int) -> None:
    for n in range(first, end):
        left = wide_product(words[0], 0xD2511F53)
        right = wide_product(words[2], 0xCD9E8D57)
        words[0] = (right >> 32) ^ (words[1] ^ (key[0] + n * 0x9E3779B9))
        words[2] = (left >> 32) ^ (words[3] ^ (key[1] + n * 0xBB67AE85))
        words[1] = right
        words[3] = left


@inlined
def philox(words: Any, path: Any, interval: int, index: int, key: Any, rounds: int) -> None:
    """Philox4x32 (Salmon, Moraes, Dror and Shaw, 2011), with 7 to 10 rounds. A word is the low half of a 64-bit lane.

    The rounds come in runs short enough for the compiler to unroll, which lets it work out their keys once.
    """
    words[0] = path
    words[1] = path >> 32
    words[2] = cast(BITS, interval)
    words[3] = cast(BITS, index)
    philox_rounds(words, key, 0, 4)
    philox_rounds(words, key, 4, 7)
    philox_rounds(words, key, 7, rounds)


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


@inlined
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
def tiled_product(c: Any, a: Any, b: Any, base: Any, has_base: bool, columns: int, height: int, width: int) -> None:
    """c = a b (+ base), a tile of registers at a time. The last tiles overlap others, so all have one size."""
    tile = local(NUMBER, TILE)
    across = (columns + width - 1) // width
    for n in each((DIM + height - 1) // height * across):
        top = min(n // across * height, DIM - height)
        left = min(n % across * width, columns - width)
        for i in range(height):
            for j in range(width):
                if has_base:
                    tile[i * width + j] = fma(a[(top + i) * DIM], b[left + j], base[(top + i) * columns + left + j])
                else:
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
    tiled_product(c, a, b, c, False, DIM, TILE_ROWS, TILE_COLUMNS)


@inlined
def multiply_onto(c: Any, a: Any, b: Any, base: Any) -> None:
    """c = a b + base."""
    tiled_product(c, a, b, base, True, DIM, TILE_ROWS, TILE_COLUMNS)


@part
def apply(c: Any, a: Any, x: Any) -> None:
    """c = a x for a state x."""
    if COLUMNS == DIM:
        multiply(c, a, x)
    elif TEAM > 1:  # tall tiles would leave most of the team idle
        tiled_product(c, a, x, c, False, COLUMNS, 1, min(COLUMNS, TILE_COLUMNS))
    else:
        width = min(COLUMNS, TILE_COLUMNS)
        tiled_product(c, a, x, c, False, COLUMNS, min(DIM, TILE // width), width)


@inlined
def copy_state(target: Any, x: Any) -> None:
    for e in each(STATE):
        target[e] = x[e]
    sync()


@inlined
def summed_by_rows(a: Any, columns: int) -> Any:
    """Σ |entry|², in a chain for each row, so that the chains overlap in the pipeline."""
    value = cast(REAL, 0.0)
    for i in each(DIM):
        row = cast(REAL, 0.0)
        for j in range(columns):
            row = add_square(a[i * columns + j], row)
        value = value + row
    return total(value)


@part
def squared_norm(a: Any) -> Any:
    """The square of the Frobenius norm."""
    return summed_by_rows(a, DIM)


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


@part
def run_matrices(m: Any, table: Any, factors: Any, n_rows: int) -> None:
    """Run a program whose registers are matrices. Register 0 stands for the identity, and only as a right factor."""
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


@part
def load(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that the team shares. Spare lanes repeat the last path."""
    stay_apart()
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(LANES):
            row = rows + min(lane, count - 1) * stride
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                set_lane(vectors + e, lane, row[e])
    sync()


@part
def load_local(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that is private to the thread."""
    stay_apart()
    for lane in range(LANES):
        row = rows + min(lane, count - 1) * stride
        for e in range(size):
            set_lane(vectors + e, lane, row[e])


@part
def store_lanes(rows: Any, stride: int, vectors: Any, size: int, count: int) -> None:
    stay_apart()
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(count):
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                rows[lane * stride + e] = get_lane(vectors + e, lane)
    sync()


@part
def store(rows: Any, stride: int, vectors: Any, size: int, count: int) -> None:
    if LANES > 1 and count == LANES and size >= RUN:
        for first in range(0, size, RUN):
            at = min(first, size - RUN)
            scatter(rows + at, stride, vectors + at, RUN)
    else:
        store_lanes(rows, stride, vectors, size, count)


@inlined
def power_of(y: Any, powers: Any, k: int) -> Any:
    return y if k == 1 else powers + (k - 2) * WIDEST


@inlined
def traces_of_powers(traces: Any, y: Any, powers: Any) -> None:
    """traces[k] = tr Yᵏ⁺¹. Past HALF it is that of a product, which need not be formed."""
    top = power_of(y, powers, HALF)
    for k in range(DIM):
        traces[k] = 0.0
    for i in range(DIM):
        for k in range(HALF):
            traces[k] = traces[k] + power_of(y, powers, k + 1)[i * DIM + i]
        for k in range(DIM - HALF):
            row = top[i * DIM] * power_of(y, powers, k + 1)[i]
            for j in range(1, DIM):
                row = fma(top[i * DIM + j], power_of(y, powers, k + 1)[j * DIM + i], row)
            traces[HALF + k] = traces[HALF + k] + row


@inlined
def remainder_of_series(a: Any, c: Any) -> None:
    """exp(Y) = Σ a[k] Yᵏ, from the traces c. Newton's identities change them until Y^DIM = Σ c[k] Y^(DIM−1−k)."""
    traces = local(NUMBER, DIM)
    for k in range(DIM):
        traces[k] = c[k]
    for k in range(DIM):
        c[k] = c[k] * (1.0 / (k + 1))
        for j in range(DIM):
            if j > k:
                c[j] = fma(traces[j - k - 1], 0.0 - c[k], c[j])
    factor = LAST_FACTOR
    for k in range(DIM):
        a[DIM - 1 - k] = factor
        factor = factor * (DEGREE - k)
    for n in range(DEGREE - DIM, -1, -1):
        top = a[DIM - 1]
        for k in range(DIM - 1):
            a[DIM - 1 - k] = fma(top, c[k], a[DIM - 2 - k])
        a[0] = fma(top, c[DIM - 1], factor)
        factor = factor * n if n > 2 else 1.0


@part
def by_characteristic(x: Any, y: Any) -> bool:
    """Set x ← exp(y) x, overwrite y and return True, unless y is too large."""
    if not everywhere(squared_norm(y) < REACH * REACH):
        return False
    powers = local(NUMBER, ROOM)
    traces = local(NUMBER, DIM)
    a = local(NUMBER, DIM)
    for k in range(1, HALF):
        multiply(power_of(y, powers, k + 1), power_of(y, powers, k), y)
    traces_of_powers(traces, y, powers)
    remainder_of_series(a, traces)
    # exp(Y) = low + Y^HALF high. The first replaces y, and the others take the two places that Y^HALF leaves.
    high = powers + (WIDEST if HALF == 2 else 0)
    whole = powers + (WIDEST if HALF == 4 else 2 * WIDEST)
    for e in range(SIZE):
        low_part = y[e] * a[1]
        high_part = y[e] * a[HALF + 1]
        for k in range(2, HALF):
            low_part = fma(power_of(y, powers, k)[e], a[k], low_part)
            if HALF + k < DIM:
                high_part = fma(power_of(y, powers, k)[e], a[HALF + k], high_part)
        y[e] = low_part
        high[e] = high_part
    for i in range(DIM):
        y[i * DIM + i] = y[i * DIM + i] + a[0]
        high[i * DIM + i] = high[i * DIM + i] + a[HALF]
    multiply_onto(whole, power_of(y, powers, HALF), high, y)
    apply(high, whole, x)
    copy_state(x, high)
    return True


@inlined
def small_exp(t: Any) -> Any:
    """Return exp(t) for abs(t) < 2, as the fourth power of a series with its even and odd terms summed side by side."""
    quarter = t * 0.25
    square = quarter * quarter
    c = 1.0 / 87178291200.0  # 1/k!, from k = 14 down
    even = cast(NUMBER, c)
    odd = cast(NUMBER, c * 14)
    c = c * 14 * 13
    for k in range(12, -1, -1):
        if k % 2 == 0:
            even = fma(even, square, c)
        else:
            odd = fma(odd, square, c)
        c = c * k if k > 2 else 1.0
    value = fma(odd, quarter, even)
    value = value * value
    return value * value


@inlined
def two_by_two(x: Any, y: Any) -> bool:
    """Set x ← exp(y) x and return True, unless y is too large for short series.

    With y = τ + n and n² = δ, exp(y) is e^τ (cosh √δ + n sinh √δ / √δ).
    """
    trace = (y[0] + y[3]) * 0.5
    n = y[0] - trace
    delta = fma(n, n, y[1] * y[2])
    if not everywhere(magnitude(trace) + magnitude(delta) < 1.5):
        return False
    # Small eigenvalues do not bound the entries, which must not carry a normalised state far.
    if NORMALISED and not everywhere(magnitude(y[1]) + magnitude(y[2]) < 1e3):
        return False
    c = 1.0 / 121645100408832000.0  # 1/k!, from k = 19 down
    sinhc = cast(NUMBER, c)
    cosh = cast(NUMBER, c * 19)
    c = c * 19 * 18
    for k in range(17, -1, -1):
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
    """Set x ← exp(y) x and return True, unless y is too large.

    With y = τ + n and n³ = p n + q, Horner's rule keeps the series in the form a + b n + c n².
    """
    trace = (y[0] + y[4] + y[8]) * (1.0 / 3.0)
    n = local(NUMBER, 9)
    sizes = local(REAL, 3)
    for i in range(3):
        sizes[i] = 0.0
        for j in range(3):
            n[3 * i + j] = y[4 * i] - trace if i == j else y[3 * i + j]
            sizes[i] = add_square(n[3 * i + j], sizes[i])
    if not everywhere(add_square(trace, sizes[0]) + (sizes[1] + sizes[2]) < 4.0):
        return False
    minor = n[4] * n[8] - n[5] * n[7]
    p = fma(n[0], n[0], fma(n[1], n[3], n[2] * n[6])) - minor
    q = fma(n[0], minor, fma(n[1], n[5] * n[6] - n[3] * n[8], n[2] * (n[3] * n[7] - n[4] * n[6])))
    # No eigenvalue of n exceeds 2 √(2/3), since they sum to zero.
    factor = 1.0 / 1.1240007277776077e21  # 1/k!, from k = 22 down
    c = cast(NUMBER, factor)
    b = cast(NUMBER, factor * 22)
    a = cast(NUMBER, factor * 22 * 21)
    factor = factor * 22 * 21 * 20
    for k in range(19, -1, -1):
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
def smaller(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


@inlined
def level_of(size: Any) -> Any:
    """The power of two that brings a size near 1."""
    return larger(smaller(exponent(size), WIDEST_POWER), -WIDEST_POWER)


@inlined
def least_kept(size: Any) -> Any:
    """Return the magnitude below which entries are flushed to zero, in a state of this size.

    If the whole state is denormal, that is all of them. Otherwise it is the denormal ones below its rounding error.
    """
    return where(size < TINY, TINY, smaller(size * ROUNDING, TINY))


@inlined
def natural_log(x: Any) -> Any:
    """Return log x for a normal x > 0. With x = m 2ᵉ, it is e log 2 + 2 artanh((m − 1) / (m + 1))."""
    e = exponent(x * 1.4142135623730951)
    m = x * power_of_two(0.0 - e)
    s = (m - 1.0) / (m + 1.0)
    series = cast(DOUBLE, 2.0 / 19.0)
    for k in range(8, -1, -1):
        series = fma(series, s * s, 2.0 / (2 * k + 1))
    return fma(e, LOG_TWO, s * series)


@inlined
def size_of(x: Any) -> Any:
    """The sum of a state's magnitudes."""
    size = cast(REAL, 0.0)
    for i in each(DIM):
        row = magnitude(x[i * COLUMNS])
        for j in range(1, COLUMNS):
            row = row + magnitude(x[i * COLUMNS + j])
        size = size + row
    return total(size)


@part
def settle(x: Any, log: Any) -> None:
    """Scale a normalised state by a power of two to a size near 1, and clear any state of denormals."""
    size = size_of(x)
    if NORMALISED:
        level = level_of(size)
        factor = power_of_two(0.0 - level)
        log[0] = fma(cast(DOUBLE, level), LOG_TWO, log[0])
        for e in each(STATE):
            scaled = x[e] * factor
            x[e] = where(magnitude(scaled) < TINY, 0.0, scaled)
    else:
        least = least_kept(size)
        for e in each(STATE):
            # A plain choice would become a masked store, which is very slow on some processors.
            x[e] = x[e] - where(magnitude(x[e]) < least, x[e], 0.0)
    sync()


@inlined
def keep_in_range(x: Any, log: Any) -> None:
    """Rescale or flush the state if its size has strayed, as it may after a large factor."""
    size = size_of(x)
    if not (everywhere(size > 1.0 / USUAL) and everywhere(size < USUAL) if NORMALISED else everywhere(size > TINY)):
        settle(x, log)


@inlined
def normalise(x: Any, log: Any) -> None:
    """Give a settled state the Frobenius norm 1."""
    square = summed_by_rows(x, COLUMNS)
    factor = 1.0 / sqrt(square)
    log[0] = fma(natural_log(cast(DOUBLE, square)), 0.5, log[0])
    for e in each(STATE):
        x[e] = x[e] * factor
    sync()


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
def taylor(r: Any, y: Any, y2: Any, v: Any, t: Any) -> None:
    """r = exp(y) − 1 for a small y, in three more products. Overwrites y2, v and t."""
    before_second(r, y, y2, SIZE)
    multiply(v, y2, r)
    before_third(r, v, y, y2, SIZE)
    multiply(t, r, v)
    before_fourth(r, v, y, y2, t, SIZE)
    multiply(t, r, v)
    for e in each(SIZE):
        r[e] = t[e] + y2[e]
    sync()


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
        if attempt == 1 or largest(level) < SQUARABLE:
            break
        done = larger(exponent(one_norm(y, SIZE)) - LOOSE, 0.0)
        scale(y, power_of_two(0.0 - done))
    halvings = halvings_for(level)
    if largest(larger(halvings, done)) <= 0.0:
        return done
    halvings = larger(halvings, 1.0)
    half = power_of_two(0.0 - halvings)
    scale(y, half)
    scale(y2, half * half)
    return done + halvings


@inlined
def next_gap(gap: Any, others: Any) -> Any:
    """Return a diagonal entry minus 1 after squaring, from its old value and the other terms of the product.

    Once this gap has been large it is set to 1, which marks it as no longer followed.
    """
    return where(magnitude(gap) < NEAR, fma(gap, gap + 2.0, others), 1.0)


@part
def square(r: Any, right: Any, t: Any, gaps: Any, is_active: Any) -> None:
    """r ← r right in the active lanes, where `right` is r, or r with the powers of its columns moved into its rows."""
    multiply(t, r, right)
    for i in each(DIM):
        others = cast(NUMBER, 0.0)
        for k in range(DIM):
            if k != i:
                others = fma(r[i * DIM + k], right[k * DIM + i], others)
        gaps[i] = next_gap(gaps[i], others)
        t[i * DIM + i] = where(magnitude(gaps[i]) < NEAR, gaps[i] + 1.0, t[i * DIM + i])
    sync()
    for e in each(SIZE):
        r[e] = where(is_active, t[e], r[e])
    sync()


@inlined
def unless_loose(level: Any) -> Any:
    return where(magnitude(level) < LOOSE, 0.0, level)


@inlined
def top_level(top: Any, entry: Any, power: Any) -> Any:
    """The larger of `top` and ⌊log₂⌋ of entry × 2^power."""
    return where(magnitude(entry) > 0.0, larger(exponent(magnitude(entry)) + power, top), top)


@inlined
def times_power(entry: Any, power: Any) -> Any:
    return where(power < -WIDEST_POWER, 0.0, entry * power_of_two(smaller(larger(power, -WIDEST_POWER), WIDEST_POWER)))


@part
def balance(r: Any, powers: Any, gaps: Any) -> None:
    """Move into its power the size of each column that is far from 1."""
    for j in each(DIM):
        size = cast(REAL, 0.0)
        for i in range(DIM):
            size = size + magnitude(r[i * DIM + j])
        level = unless_loose(level_of(size))
        for i in range(DIM):
            r[i * DIM + j] = r[i * DIM + j] * power_of_two(0.0 - level)
        powers[j] = powers[j] + level
        gaps[j] = where(magnitude(powers[j]) > 0.0, 1.0, gaps[j])
    sync()


@part
def square_scaled(r: Any, right: Any, t: Any, gaps: Any, powers: Any, is_active: Any) -> None:
    levels = powers + DIM
    balance(r, powers, gaps)
    for j in each(DIM):
        top = cast(REAL, NO_LEVEL)
        for k in range(DIM):
            top = top_level(top, r[k * DIM + j], powers[k])
        levels[j] = unless_loose(top)
        gaps[j] = where(magnitude(levels[j]) > 0.0, 1.0, gaps[j])
        for k in range(DIM):
            right[k * DIM + j] = times_power(r[k * DIM + j], powers[k] - levels[j])
    sync()
    square(r, right, t, gaps, is_active)
    for j in each(DIM):
        powers[j] = where(is_active, powers[j] + levels[j], powers[j])
    sync()


@part
def take_powers(x: Any, powers: Any, log: Any) -> None:
    """Move the powers of a matrix's columns into the rows of the state that it is about to act on."""
    top = cast(REAL, NO_LEVEL)
    for e in range(STATE):
        top = top_level(top, x[e], powers[e // COLUMNS])
    sync()
    for e in each(STATE):
        x[e] = times_power(x[e], powers[e // COLUMNS] - top)
    sync()
    log[0] = fma(cast(DOUBLE, top), LOG_TWO, log[0])


@part
def finish_scaled(x: Any, r: Any, v: Any, t: Any, gaps: Any, squarings: Any, log: Any) -> None:
    powers = shared(REAL, TWO_ROWS)
    for j in each(DIM):
        powers[j] = 0.0
    sync()
    for k in range(1, int(largest(squarings))):
        square_scaled(r, v, t, gaps, powers, k < squarings)
    balance(r, powers, gaps)
    for _ in range(2):
        take_powers(x, powers, log)
        apply(t, r, x)
        copy_state(x, t)


@part
def exponentiate(x: Any, y: Any, r: Any, t: Any, log: Any) -> None:
    """x ← exp(y) x. The last squaring is done on x."""
    y2 = shared(NUMBER, SIZE)
    v = shared(NUMBER, SIZE)
    squarings = scale_down(y, y2)
    taylor(r, y, y2, v, t)
    gaps = y2
    for i in each(DIM):
        gaps[i] = r[i * DIM + i]
        r[i * DIM + i] = gaps[i] + 1.0
    sync()
    most = int(largest(squarings))
    if NORMALISED and most > MOST_UNSCALED:
        finish_scaled(x, r, v, t, gaps, squarings, log)
        return
    for k in range(1, most):
        square(r, r, t, gaps, k < squarings)
    apply(t, r, x)
    if most > 0:
        apply(x, r, t)
    else:
        copy_state(x, t)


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


@part
def act(x: Any, y: Any, v: Any, t: Any, pieces: int, degree: int) -> None:
    """x ← exp(y) x in equal pieces, each by Horner's rule on x, without forming a matrix."""
    for _ in range(pieces):
        copy_state(v, x)
        for k in range(degree, 0, -1):
            apply(t, y, v)
            c = 1.0 / (k * pieces)
            for e in each(STATE):
                v[e] = fma(t[e], c, x[e])
            sync()
        copy_state(x, v)


@part
def by_series(x: Any, y: Any, log: Any) -> None:
    """x ← exp(y) x for any y, which is overwritten."""
    r = shared(NUMBER, SIZE)
    t = shared(NUMBER, WIDEST)
    if IS_NARROW:
        norm = largest(larger(sqrt(squared_norm(y)), 0.0))
        if norm * COLUMNS < 0.8 * DIM:
            pieces = 1 + int(norm / 3.0)
            act(x, y, r, t, pieces, taylor_degree(norm / pieces))
            return
    exponentiate(x, y, r, t, log)


@inlined
def propagate(x: Any, y: Any, log: Any) -> None:
    """x ← exp(y) x, by the cheapest method. y is overwritten."""
    if IS_TWO and two_by_two(x, y):
        return
    if IS_THREE and three_by_three(x, y):
        return
    if IS_SMALL and by_characteristic(x, y):
        return
    by_series(x, y, log)
    keep_in_range(x, log)


@part
def transform(x: Any, y: Any, log: Any) -> None:
    """x ← y x."""
    t = shared(NUMBER, STATE)
    apply(t, y, x)
    copy_state(x, t)
    keep_in_range(x, log)


@inlined
def generator(g: Any, t: Any, w: Any, rate: Any) -> None:
    """Set g to zero. An equation whose coefficients are formulas in W replaces this function with its own."""
    for e in range(SIZE):
        g[e] = 0.0


@inlined
def outputs(z: Any, job: Any) -> Any:
    return z + (REGISTERS - TERMS if REGISTERS else job[N_REGISTERS] - job[N_OUTPUTS])


@inlined
def weighted_sum(y: Any, c: Any, matrices: Any, first_term: int, end_term: int) -> None:
    tile = local(NUMBER, TILE)
    for n in each((SIZE + TILE - 1) // TILE):
        first = min(n * TILE, SIZE - TILE)
        for e in range(TILE):
            tile[e] = 0.0
        for r in range(first_term, end_term):
            for e in range(TILE):
                tile[e] = fma(c[r], matrices[r * SIZE + first + e], tile[e])
        for e in range(TILE):
            if TEAM == 1 or first + e >= n * TILE:
                y[first + e] = tile[e]
    sync()


@inlined
def from_basis(y: Any, z: Any, basis: Any, row: int, factor: Any, job: Any) -> None:
    """Y = Σ weight × matrix over the terms of a factor, where all paths share the matrices."""
    matrices = basis + row * (TERMS if TERMS else job[N_OUTPUTS]) * SIZE
    weighted_sum(y, outputs(z, job), matrices, 0 if TERMS else factor[0], TERMS if TERMS else factor[1])


@part
def from_members(y: Any, z: Any, m: Any, scales: Any, job: Any) -> None:
    """Set Y = Σ weight × member, where each path has its own letters and brackets in the matrix registers m."""
    c = outputs(z, job)
    if job[IS_STEADY]:
        for r in range(job[N_OUTPUTS]):
            c[r] = c[r] * scales[r]
    weighted_sum(y, c, m + SIZE, 0, job[N_OUTPUTS])


@inlined
def load_letters(m: Any, letters: Any, first: int, count: int, step: int, job: Any) -> None:
    size = job[N_LETTERS] * SIZE
    n_steps = 1 if job[IS_STEADY] else job[N_STEPS]
    load(m + SIZE, letters + (first * n_steps + step) * size, n_steps * size, size, count)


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
def slot_size(job: Any) -> int:
    return job[N_KEPT] + LOG_ENTRIES


@inlined
def load_log(log: Any, rows: Any, stride: int, count: int) -> None:
    piece = local(DOUBLE, 1)
    for k in range(LOG_ENTRIES):
        for lane in range(LANES):
            set_lane(piece, lane, rows[min(lane, count - 1) * stride + k].real)
        log[0] = log[0] + piece[0]


@inlined
def store_log(rows: Any, stride: int, log: Any, count: int) -> None:
    """In single precision, the second entry is what the first has lost to rounding."""
    pieces = local(DOUBLE, 2)
    pieces[0] = cast(REAL, log[0])
    if SINGLE:
        pieces[1] = log[0] - pieces[0]
    for k in each(LOG_ENTRIES):
        for lane in range(count):
            rows[lane * stride + k] = get_lane(pieces + k, lane)
    sync()


@part
def save_state(rows: Any, slot: int, x: Any, log: Any, count: int, job: Any) -> None:
    """Store the states of `count` paths in a slot. `rows` points to the first slot of the first path."""
    stride = job[N_SAVED] * slot_size(job)
    settle(x, log)
    if NORMALISED:
        normalise(x, log)
        store_log(rows + (slot * slot_size(job) + STATE), stride, log, count)
    store(rows + slot * slot_size(job), stride, x, job[N_KEPT], count)


@inlined
def start_state(x: Any, log: Any, x0: Any, rows: Any, count: int, job: Any) -> None:
    """Load the state from the slot SOURCE. If that is −1, start from x0 and store it in slot 0."""
    stride = job[N_SAVED] * slot_size(job)
    copy_state(x, x0)
    log[0] = 0.0
    if job[SOURCE] >= 0:
        load(x, rows + job[SOURCE] * slot_size(job), stride, job[N_KEPT], count)
        if NORMALISED:
            load_log(log, rows + (job[SOURCE] * slot_size(job) + STATE), stride, count)
            settle(x, log)
    elif NORMALISED:
        save_state(rows, 0, x, log, count, job)
    else:
        store(rows, stride, x, job[N_KEPT], count)


@inlined
def end_step(rows: Any, step: int, slot: int, x: Any, log: Any, count: int, job: Any) -> None:
    if slot >= 0:
        save_state(rows, slot, x, log, count, job)
    elif step % SETTLED_EVERY == SETTLED_EVERY - 1:
        settle(x, log)


@inlined
def report_range(x: Any, job: Any) -> None:
    """Flag overflow and underflow. One look at the end is enough, since a path stays infinite, NaN or zero."""
    size = size_of(x)
    if not everywhere(size * 0.0 < 1.0):
        job[OVERFLOWED] = 1
    if not everywhere(size > 0.0):
        job[UNDERFLOWED] = 1


@inlined
def keyed_gaussians(xi: Any, given: Any, first: int, count: int, step: int, key: Any, job: Any) -> None:
    """One step's Gaussians: drawn, or read from an array of shape (paths, channels, steps, modes)."""
    channels = CHANNELS if REGISTERS else job[N_CHANNELS]
    modes = MODES if REGISTERS else job[N_MODES]
    for j in range(channels):
        if job[IS_GIVEN]:
            row = given + ((first * channels + j) * job[N_STEPS] + step) * modes
            load_local(xi + j * modes, row, channels * job[N_STEPS] * modes, modes, count)
        else:
            path = counting(BITS, job[FIRST_PATH] + first)
            draw(xi + j * modes, modes, path, job[FIRST_INTERVAL] + step, j, key)


@inlined
def apply_factors(x: Any, y: Any, z: Any, basis: Any, row: int, log: Any, job: Any) -> None:
    """Assemble each factor's Y, and apply it or its exponential. A step that is written out has one factor."""
    for k in range(1 if TERMS else job[N_FACTORS]):
        factor = job + (FACTORS + 3 * k)
        from_basis(y, z, basis, row, factor, job)
        if TERMS > 0 or factor[2] > 0:
            propagate(x, y, log)
        else:
            transform(x, y, log)


# The kernel ends here.
# Made for any equation with 1 noise.
_solver = Emitted(
    __file__,
    format=FORMAT,
    order=1,
    n_noises=1,
    weighting="equal",
    dim=None,
    modes=1,
    n_registers=4,
    letters=[  # (noise, degree in time), power of the step
        ((0, 0), 1),  # C
        ((1, 0), 0.5),  # A
    ],
    brackets=[  # (left, right), power of the step
    ],
)
solve = _solver.solve
expand = _solver.expand
