"""The products of exponentials of `symbolic/products.py`, in the numbers that a step draws."""

import math

from ..symbolic.products import Drift, product


def factors(n: int) -> list[tuple[str, float | list[float]]]:
    """The `n` factors in the order that they act, on a step of length 1.

    Each is ("drift", its share of the step) or ("noise", the weight of each standard Gaussian ξ_m = η_m / √(2m + 1)).
    """
    return [
        ("drift", float(factor.share))
        if isinstance(factor, Drift)
        else ("noise", [float(c) * math.sqrt(2 * m + 1) for m, c in enumerate(factor.weights)])
        for factor in product(n)
    ]
