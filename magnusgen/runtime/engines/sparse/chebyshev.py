"""Choosing the Chebyshev series for exp(Y) from a box around Y's numerical range."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...base import threads
from ...base.gershgorin import discs
from ...jit.launch import Job

GROWTH = 10.0  # the terms may exceed the result by e to this power
OVERSHOOT = 100.0  # how far right of its interval one series may have to reach


class Series(NamedTuple):
    """exp(Y) is `pieces` times the series Σ factors[k] T_k in Z = scale Y + shift; see the kernel."""

    pieces: int
    scale: float
    shift: complex
    sign: float
    factors: np.ndarray
    least: int  # the terms that a vector within the interval needs


class Launch(NamedTuple):
    """What a layout asks of its kernel."""

    name: str
    lanes: int
    band: int
    weights: np.ndarray
    job: Job
    n_scratch: int  # vectors


class Operator:
    """Sparse matrices, laid out by a subclass so that one pass applies any weighted sum of them."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    grain: int  # the fewest paths in a slice that it works on at full speed
    height: int  # the rows in a band
    n_products: int  # in one pass, for one vector

    def __init__(self, matrices: list[Any]) -> None:
        self.matrices = matrices
        # Of each part, matrix and row: the centre of Gershgorin's disc, its radius, and the sum of their sizes.
        self.discs = np.empty((2, 3, len(matrices), matrices[0].shape[0]))
        threads.each(self._measure, range(len(matrices)))

    def _measure(self, r: int) -> None:
        with np.errstate(all="ignore"):
            self.discs[:, :2, r] = discs(self.matrices[r])
            self.discs[:, 2, r] = abs(self.discs[:, 0, r]) + self.discs[:, 1, r]

    def box(self, weights: np.ndarray) -> np.ndarray:
        """[[lowest, highest real part], [lowest, highest imaginary part]] of the numerical range of every sum."""
        low, high = weights.min(axis=0), weights.max(axis=0)
        middle, spread = (high + low) / 2, (high - low) / 2
        ends = np.array([[sign * middle, abs(middle), spread] for sign in (-1, 1)]).reshape(2, -1)
        return (ends @ self.discs.reshape(2, ends.shape[1], -1)).max(axis=2) * [-1, 1]

    def launch(self, weights: np.ndarray, shift: complex) -> Launch:
        """For Z = Σ weights × matrices + shift, with a row of `weights` for each vector."""
        raise NotImplementedError


def series(bounds: np.ndarray, least_pieces: int = 1) -> Series:
    """Along the real axis for a diffusion, which then needs about √‖Y‖ terms, and along the imaginary one for a wave.

    Gershgorin's right end is often far too high, and would cost e^excess in rounding. So a real interval ends
    at 0 or before, and the series, which converges everywhere, takes more terms if there is spectrum past it.
    """
    (low, high), (bottom, top) = bounds.tolist()
    right, height = min(high, max(low, 0.0)), (top - bottom) / 2
    half = max((right - low) / 2, (high - right) / 2)
    along_real = max((_ellipse(half, height)[0] - half) / GROWTH, (high - right) / OVERSHOOT, half / 5000)
    along_imaginary = max((_ellipse(height, (high - low) / 2)[1] + (high - low) / 2) / GROWTH / 2, height / 500)
    pieces = max(least_pieces, math.ceil(min(along_real, along_imaginary)))
    is_real = along_real <= max(along_imaginary, 1) and (half >= height or along_imaginary > 1)
    focus = max((half if is_real else height) / pieces, 0.25)
    centre = complex(right / pieces - focus if is_real else (low + high) / 2 / pieces, (bottom + top) / 2 / pieces)
    reach = complex(max(high / pieces - centre.real, centre.real - low / pieces), height / pieces)
    orders = np.arange(int(1.5 * abs(reach) + 2 * focus * (not is_real) + 50))
    with np.errstate(over="ignore"):
        sizes = special.ive(orders, focus) if is_real else special.jv(orders, focus)
        factors = sizes * np.exp(centre + focus * is_real)
    least = int(np.flatnonzero(abs(sizes) > 1e-9).max()) + 1
    return Series(pieces, 2 / (focus * pieces), -2 * centre / focus, -1.0 if is_real else 1.0, factors, least)


def _ellipse(focus: float, side: float) -> tuple[float, float]:
    """The half axes of the ellipse with foci ±focus through the point (focus, side)."""
    major = (side + math.hypot(2 * focus, side)) / 2
    return major, math.sqrt(max(major**2 - focus**2, 0.0))
