"""The products of exponentials of `symbolic/products.py`, in the numbers that a step draws."""

import math

from ..symbolic.products import Drift, mean_square_error, product
from ..symbolic.projection import wick_weight


def factors(n: int) -> list[float | tuple[float, ...]]:
    """Return the `n` factors in the order that they act, on a step of length 1.

    A factor of the drift is its share of the step. A factor of the noise is a tuple with the weight of each standard
    Gaussian ξ_m = η_m / √(2m + 1).
    """
    return [
        float(factor.share)
        if isinstance(factor, Drift)
        else tuple(float(c) * math.sqrt(2 * m + 1) for m, c in enumerate(factor.weights))
        for factor in product(n)
    ]


def error_weights(n: int) -> tuple[float, ...]:
    """Return the root mean square errors of `n` factors in the weights of the leading brackets, on a unit step.

    The brackets are [A₁, A₂], [A, [A, B]], [B, [B, A]] and [B, dB/dt]. The last arises because each factor of the
    drift holds B at the middle of its share of the step, and so drops a term that grows as the cube of that share.
    """
    found = product(n)
    of_noise = (math.sqrt(float(mean_square_error(word, found))) for word in ((1, 2), (0, 1, 1), (0, 0, 1)))
    # The letter (0, 1) is the drift's Legendre coefficient of degree 1, which is half its change over the step.
    dropped = abs(float(wick_weight(((0, 0), (0, 1)), 1)[()])) / 2
    return *of_noise, dropped * sum(float(factor.share) ** 3 for factor in found if isinstance(factor, Drift))
