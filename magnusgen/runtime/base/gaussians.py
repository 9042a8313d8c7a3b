"""The Gaussians of `codegen.parts.noise.gaussians` in NumPy, bit for bit, for jobs too small to compile for.

Saved solutions fix how these numbers follow from a key, so neither form can change.
"""

import math

import numpy as np

from . import cost_table, fma
from .grid import lazy_pieces

PAIRS_AT_ONCE = 1 << 14  # pairs at a time, whose temporary arrays stay in the cache
WORD = 2**32
CHANNEL = 2**16  # the counters of one noise


def draw(key: tuple[int, int], paths: range, channels: int, intervals: range, modes: int) -> np.ndarray:
    """Return standard Gaussians of shape (paths, channels, intervals, modes)."""
    shape, firsts = (len(paths), channels, len(intervals)), np.arange(2, modes, 8, dtype=np.uint64)
    xi = np.empty((math.prod(shape), modes))
    for some in lazy_pieces(range(len(xi)), PAIRS_AT_ONCE // max(1, 2 * len(firsts))):
        path, channel, interval = (
            k.astype(np.uint64) for k in np.unravel_index(np.arange(some.start, some.stop), shape)
        )
        counter, rows = (path + paths.start, interval + intervals.start, channel * CHANNEL), xi[some.start : some.stop]
        rows[:, :2] = _leading(philox(*counter, key, 10))[:, :modes]
        if modes > 2:
            path, interval, index = (k[:, None] for k in counter)
            rows[:, 2:] = _shaping(philox(path, interval, index + firsts, key, 7), modes - 2)
    return xi.reshape(*shape, modes)


def nanoseconds(count: int, modes: int) -> float:
    """Return roughly how long one `draw` takes, where `count` is paths × channels × intervals."""
    each = cost_table.NUMPY_FIRST_GAUSSIANS + cost_table.NUMPY_FURTHER_GAUSSIAN * max(modes - 2, 0)
    return cost_table.NUMPY_DRAW + count * each


def philox(
    path: np.ndarray, interval: np.ndarray, index: np.ndarray, key: tuple[int, int], rounds: int
) -> list[np.ndarray]:
    """Return the four output words of the generator Philox4x32, in arrays of uint64."""
    mask = WORD - 1
    (a, b, c, d), (low, high) = (path & mask, path >> 32, interval & mask, index & mask), map(int, key)
    for _ in range(rounds):
        left, right = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (right >> 32) ^ b ^ low, right & mask, (left >> 32) ^ d ^ high, left & mask
        low, high = (low + 0x9E3779B9) & mask, (high + 0xBB67AE85) & mask
    return [a, b, c, d]


def _leading(words: list[np.ndarray]) -> np.ndarray:
    """Return an interval's first two Gaussians, in double precision, from two words each."""
    u, v = words[1] / WORD + words[0], words[3] / WORD + words[2]
    return _box_muller(u, 1.0, v, 1.0, 0.5 / WORD, 10)


def _shaping(words: list[np.ndarray], count: int) -> np.ndarray:
    """Return `count` further Gaussians in single precision, two from each word."""
    bits = np.stack(words, axis=-1).reshape(len(words[0]), -1)[:, : (count + 1) // 2]
    radial, angular = (bits >> 12).astype(np.float32), (bits & 0xFFF).astype(np.float32)
    return _box_muller(radial, 2.0**12, angular, 2.0**20, 2.0**11, 5).reshape(len(bits), -1)[:, :count]


def _box_muller(u: np.ndarray, u_unit: float, v: np.ndarray, v_unit: float, offset: float, terms: int) -> np.ndarray:
    """Return pairs of Gaussians along a new last axis, by the Box–Muller transform with the kernel's polynomials."""
    fused, root = fma.single if u.dtype == np.float32 else fma.double, math.sqrt(2)

    def horner(x: np.ndarray, coefficients: list[float]) -> np.ndarray:
        total = fused(x, coefficients[-1], coefficients[-2])
        for coefficient in coefficients[-3::-1]:
            total = fused(total, x, coefficient)
        return total

    half, exponent = np.frexp(fused(u, u_unit * root / WORD, offset * root / WORD))
    s = (2 * half - root) / (2 * half + root)
    series = horner(s * s, [-4 / (2 * k + 1) for k in range(terms)])
    radius = np.sqrt(fused((exponent - 1).astype(u.dtype), -math.log(4), s * series))
    angle = fused(v, v_unit * (math.pi / 2) / WORD, (2 * offset / WORD - 1) * (math.pi / 4))
    cosine, sine = (horner(angle * angle, coefficients) for coefficients in _taylor(terms))
    sine *= angle
    twice = (sine + sine) * cosine
    return np.stack([radius * (1 - 2 * (twice * twice)), radius * (twice * (2 - 4 * (sine * sine)))], axis=-1)


def _taylor(terms: int) -> tuple[list[float], list[float]]:
    """Return the coefficients of cos x and of sin(x)/x in powers of x².

    They are computed from the last one down, so that they round as the kernel's do.
    """
    c = 1.0
    for k in range(1, terms):
        c /= -2 * k * (2 * k - 1)
    cosine, sine = [c * (3 - 2 * terms) * (2 * terms - 2), c], [c * (2 - 2 * terms), c / (2 * terms - 1)]
    for k in range(terms - 2, 0, -1):
        sine.insert(0, cosine[0] * (-2 * k))
        cosine.insert(0, cosine[0] * (-2 * k * (2 * k - 1)))
    return cosine, sine
