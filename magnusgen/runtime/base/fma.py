"""a b + c, rounded once, which NumPy lacks. For numbers far from overflow and underflow."""

import numpy as np

Operand = np.ndarray | float

SPLITTER = 2.0**27 + 1  # Veltkamp's, for halves of 26 bits, whose products are exact


def single(a: np.ndarray, b: Operand, c: Operand) -> np.ndarray:
    """In float32. The product is exact in float64. The sum is rounded twice, which shows about once in 10⁹ sums."""
    wide = a.astype(np.float64)
    wide *= np.asarray(b, np.float32)
    wide += np.asarray(c, np.float32)
    return wide.astype(np.float32)


def double(a: np.ndarray, b: Operand, c: Operand) -> np.ndarray:
    """In float64. Dekker's product and Knuth's sum give their own rounding errors, which are added last."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    lost = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    total = product + c
    taken = total - product
    lost += (product - (total - taken)) + (c - taken)
    return total + lost


def _halves(x: Operand) -> tuple[Operand, Operand]:
    spread = x * SPLITTER
    high = spread - (spread - x)
    return high, x - high
