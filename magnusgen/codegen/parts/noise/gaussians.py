"""Counter-based Gaussians. Every product that feeds a sum is an explicit fma, so all back ends round alike."""

from typing import Any

from ....runtime.jit.lanes import cast, exponent, fma, inlined, local, mantissa, sqrt, view, wide_product
from ..sizes import BITS, DOUBLE, FLOAT, MANY_BITS, MANY_FLOATS, WORDS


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
