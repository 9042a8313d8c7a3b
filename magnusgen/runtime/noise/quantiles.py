"""Gaussian quantiles of 32-bit points, interpolated in a table.

SciPy's own function would take longer than the steps.
"""

from functools import cache

import numpy as np

BITS = 32
FINENESS = 10  # each octave of a tail's probability has 2 to this power straight pieces, which are off by about 5e-8

_SHIFT = np.finfo(float).nmant - FINENESS
_FIRST = int(np.float64(0.5).view(np.int64)) >> _SHIFT


def gaussians_of(bits: np.ndarray) -> np.ndarray:
    """Return the standard Gaussian quantiles at (bits + ½) / 2³², for unsigned `bits`."""
    signed = bits.view(np.int32) + 0.5  # the distance from the nearer end, which is negative at the upper one
    found = abs(signed)
    piece = found.view(np.int64) >> _SHIFT
    piece -= _FIRST
    slopes, levels = _pieces()
    found *= slopes.take(piece)
    found += levels.take(piece)
    return np.negative(np.copysign(found, signed, out=found), out=found)


@cache
def _pieces() -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the intercept of each straight piece."""
    from scipy.special import ndtri

    ends = (np.arange(_FIRST, _FIRST + (BITS << FINENESS) + 1) << _SHIFT).view(float)
    values = ndtri(ends / 2**BITS)
    slopes = np.diff(values) / np.diff(ends)
    return slopes, values[:-1] - slopes * ends[:-1]
