"""The fused multiply-add a b + c, rounded once, which NumPy lacks. Numbers must be far from overflow and underflow."""

import numpy as np

Operand = np.ndarray | float

SPLITTER = 2.0**27 + 1  # Veltkamp's, for halves of 26 bits, whose products are exact
DROPPED_BITS, TIE = 2**29 - 1, 2**28  # of a float64 that is rounded to float32


def single(a: np.ndarray, b: Operand, c: Operand) -> np.ndarray:
    """Return a b + c in float32.

    The product is exact in float64. Rounding the sum there first matters only if it makes a tie, which is then broken.
    """
    product, c = np.multiply(a, np.asarray(b, np.float32), dtype=np.float64), np.asarray(c, np.float32)
    total = product + c
    if (is_tie := total.view(np.uint64) & DROPPED_BITS == TIE).any():
        lost = _lost_in_sum(product, c, total)
        np.nextafter(total, np.copysign(np.inf, lost), out=total, where=is_tie & (lost != 0))
    return total.astype(np.float32)


def double(a: np.ndarray, b: Operand, c: Operand) -> np.ndarray:
    """Return a b + c in float64, by adding the rounding errors of the product (after Dekker) and of the sum last."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    lost, total = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low, product + c
    return total + (lost + _lost_in_sum(product, c, total))


def _lost_in_sum(a: np.ndarray, b: Operand, total: np.ndarray) -> np.ndarray:
    """Return a + b − total exactly, by Knuth's two-sum."""
    taken = total - a
    return (a - (total - taken)) + (b - taken)


def _halves(x: Operand) -> tuple[Operand, Operand]:
    """Split x into a high and a low part of 26 bits each."""
    spread = x * SPLITTER
    high = spread - (spread - x)
    return high, x - high
