"""The products of exponentials of `symbolic/products.py`, in the numbers that a step draws."""

import math

from ..symbolic.products import Drift, product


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
