"""The commonest functions as graphs with no branch, so that all lanes of a vector evaluate them at once.

Each is accurate to a few roundings of its result, or for a sine of its argument. They use three operations on the bits
of a number, which mean what they do in `runtime.jit.lanes`: "exponent", "mantissa" and "power_of_two".
"""

import math
import sys
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

from .graph import Node

PI_REST, LOG_2_REST = 1.2246467991473532e-16, 2.3190468138462996e-17  # what the nearest doubles miss
ERFC_DEGREE = 24


def _polynomial(x: Node, coefficients: Iterable[float]) -> Node:
    return reduce(lambda total, c: total * x + c, reversed(list(coefficients)), x.graph.node(0.0))


def _nearest(x: Node) -> Node:
    return (x - 0.5).apply("ceil")


def _sign_of_parity(k: Node) -> Node:
    """Return (−1)ᵏ for whole k."""
    return 1 + (k + (k * 0.5).apply("ceil") * -2) * 2


def exp(x: Node) -> Node:
    """The power of two is applied in two halves, so that the result may overflow or be denormal."""
    x = x.at_least(-750.0).at_most(750.0)
    k = _nearest(x * (1 / math.log(2)))
    rest, half = x + k * -math.log(2) + k * -LOG_2_REST, (k * 0.5).apply("ceil")
    series = _polynomial(rest, (1 / math.factorial(n) for n in range(14)))
    return series * half.apply("power_of_two") * (k - half).apply("power_of_two")


def log(x: Node) -> Node:
    """With x = 2ᵉ m and m between 1/√2 and √2, log m is 2 artanh((m − 1)/(m + 1))."""
    tiny = sys.float_info.min
    normal = x.below(tiny, x * 2.0**64, x)
    e, m = normal.apply("exponent") + x.below(tiny, -64, 0), normal.apply("mantissa")
    e, m = m.below(math.sqrt(2), e, e + 1), m.below(math.sqrt(2), m, m * 0.5)
    s = (m - 1) / (m + 1)
    value = s * _polynomial(s * s, (2 / (2 * n + 1) for n in range(11))) + e * math.log(2)
    return x.below(math.inf, (-x).below(0, value, x.below(0, math.nan, -math.inf)), x)


def _sine(x: Node, turns: Node, whole: Node) -> Node:
    rest = x + turns * -math.pi + turns * -PI_REST
    series = _polynomial(rest * rest, ((-1) ** n / math.factorial(2 * n + 1) for n in range(11)))
    return series * (rest * _sign_of_parity(whole))


def sin(x: Node) -> Node:
    k = _nearest(x * (1 / math.pi))
    return _sine(x, k, k)


def cos(x: Node) -> Node:
    k = (x * (1 / math.pi)).apply("ceil")
    return _sine(x, k - 0.5, k)


def tanh(x: Node) -> Node:
    near_zero = x * _polynomial(x * x, (1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925))
    return abs(x).below(0.07, near_zero, 1 - 2 / (exp(2 * x) + 1))


def power(x: Node, y: Node) -> Node:
    sign = x.below(0, y.below(y.apply("ceil"), math.nan, _sign_of_parity(y)), 1)
    return abs(y).below(sys.float_info.min, 1, sign * exp(y * log(abs(x))))


def erfc(x: Node) -> Node:
    """With t = 2/(2 + |x|), the logarithm of exp(x²) erfc|x| / t is smooth on all of [0, 1], and is interpolated."""
    from scipy.special import erfcx

    fit = np.polynomial.chebyshev.chebinterpolate(lambda u: np.log(erfcx(4 / (u + 1) - 2) * 2 / (u + 1)), ERFC_DEGREE)
    t = 2 / (abs(x) + 2)
    tail = t * exp(_polynomial(2 * t - 1, np.polynomial.chebyshev.cheb2poly(fit).tolist()) - x * x)
    return x.below(0, 2 - tail, tail)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    "exp": exp, "log": log, "sin": sin, "cos": cos, "tanh": tanh, "pow": power, "erfc": erfc,
}  # fmt: skip
