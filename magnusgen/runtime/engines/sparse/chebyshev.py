"""The Chebyshev series for exp(Y): choosing it from a box around Y's numerical range, and applying it in NumPy."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...base import grid, threads

LOG_CANCELLATION = 10.0  # the terms may exceed the result by e to this power
OVERSHOOT = 100.0  # how far right of its interval one series may have to reach
LONGEST_REAL, LONGEST_IMAGINARY = 1e6, 500  # half the interval of one piece, which then has thousands of terms
REAL_TERMS = 40  # so many terms, times the root of that half, are enough even at the end of OVERSHOOT
SMALLEST_TERM = 1e-13  # at full accuracy, a term below this share of the sum ends the series
TAIL_RATIO = 10  # the terms that are left out may sum to so many times the last one
ROUNDED_BOX = 2.0**-7  # the share of its width, about, by which a box may be widened
TERMS_AT_ONCE = 16  # terms that are combined in one dense product, or formed between two looks at their size


class ChebyshevSeries(NamedTuple):
    """An approximation exp(Y) ≈ (Σ factors[k] T_k(Z))^pieces, where Z = scale Y + shift.

    `ChebyshevBasis` defines the T_k. The first factor counts half, since T_0 = 2.
    """

    pieces: int
    scale: float
    shift: complex
    sign: float
    factors: np.ndarray
    least: int  # the terms that a vector within the interval needs
    accuracy: float  # the share of the sum below which a term ends it

    def numbers(self, dtype: np.dtype) -> np.ndarray:
        """Return the shift, sign, accuracy and factors as the one array that the kernels read."""
        numbers = np.concatenate([[self.shift, self.sign, self.accuracy], self.factors])
        return numbers if dtype.kind == "c" else numbers.real.copy()


class ChebyshevBasis:
    """The polynomials T_n of a series, in one sparse matrix Y. This is the NumPy twin of the kernel `chebyshev`.

    With Z = scale Y + shift, they are T_0 = 2, T_1 = Z and T_(n+1) = Z T_n + sign T_(n−1). The series has one piece.
    """

    def __init__(self, y: sparse.csr_array, series: ChebyshevSeries) -> None:
        self.series, self.shift = series, series.shift if y.dtype.kind == "c" else series.shift.real
        self.z = sparse.csr_array(y * series.scale + self.shift * sparse.eye_array(y.shape[0]))

    def coefficients(self, times: np.ndarray, n_terms: int) -> np.ndarray:
        """Return the a of shape (n_terms, times) for which exp(times[i] Y) = Σ a[n, i] T_n, for times from 0 to 1."""
        foci = 2 / self.series.scale * times
        found = _coefficients(np.arange(n_terms)[:, None], foci, -self.shift / 2 * foci, self.series.sign < 0)[1]
        found[0] /= 2
        return found

    def terms(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield T_0 x, T_1 x, and so on without end."""
        return recurrence(self.z.__matmul__, self.series.sign, x)

    def sum(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return Σ coefficients[n, k] T_n x[k] by Clenshaw's rule, for x of shape (k, d, columns).

        All k share one product with Z for each n.
        """
        flat, sign = np.ascontiguousarray(x).reshape(len(x), -1), self.series.sign
        later = latest = np.zeros(x.shape[1:], np.result_type(self.z.dtype, x))
        for some in grid.pieces(range(len(coefficients) - 1, -1, -1), TERMS_AT_ONCE):
            threads.checkpoint()
            for n, own in zip(some, (coefficients[some] @ flat).reshape(-1, *later.shape)):
                found = self.z @ later
                found += own * 2 if n == 0 else own
                found += latest * (2 * sign) if n == 0 else latest if sign > 0 else -latest
                later, latest = found, later
        return later


def recurrence(z: Callable[[np.ndarray], np.ndarray], sign: float, x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the T_n x of `ChebyshevBasis` without end, where `z` multiplies by Z."""
    older, newer = 2 * x, z(x)
    while True:
        threads.checkpoint()
        yield older
        older, newer = newer, z(newer) + sign * older


def series(
    bounds: np.ndarray, accuracy: float, least_pieces: int, most_pieces: int, longest: float = LONGEST_REAL
) -> ChebyshevSeries | None:
    """Return the series for a matrix whose numerical range lies in `bounds`, or None if it takes too many pieces.

    `accuracy` is the relative error allowed, and 0 asks for full precision. The box is rounded outward, so that the
    steps of a run share a few series.
    """
    (low, high), (bottom, top) = bounds.tolist()
    box = *_outward(low, high, OVERSHOOT), *_outward(bottom, top, math.inf)
    return _series(box, accuracy, least_pieces, most_pieces, longest)


def _outward(low: float, high: float, near: float) -> tuple[float, float]:
    """Round the ends of an interval outward.

    An upper end within `near` of 0 is rounded finely, since a series that must reach far past 0 takes many pieces.
    """
    widths = high - low, min(high - low, max(abs(high), near))
    lower, upper = (math.ldexp(ROUNDED_BOX, math.frexp(max(width, 1.0))[1]) for width in widths)
    return low - low % lower, high + -high % upper


@lru_cache(maxsize=1024)
def _series(
    box: tuple[float, float, float, float], accuracy: float, least_pieces: int, most_pieces: int, longest: float
) -> ChebyshevSeries | None:
    """Expand along the real axis for a diffusion, and along the imaginary axis for a wave.

    A diffusion then needs about √‖Y‖ terms. Gershgorin's right end is often far too high, and would multiply rounding
    errors by e^excess. So a real interval ends at 0 or before. The series converges everywhere, and takes more terms if
    there is spectrum past that end.
    """
    low, high, bottom, top = box
    right, height = min(high, max(low, 0.0)), (top - bottom) / 2
    half = max((right - low) / 2, (high - right) / 2)
    width, growth = (high - low) / 2, LOG_CANCELLATION + math.log(max(accuracy / TAIL_RATIO / SMALLEST_TERM, 1)) / 2
    along_real = max((_ellipse(half, height)[0] - half) / growth, (high - right) / OVERSHOOT, half / longest)
    along_imaginary = max((_ellipse(height, width)[1] + width) / growth / 2, height / LONGEST_IMAGINARY)
    if (pieces := max(least_pieces, math.ceil(min(along_real, along_imaginary)))) > most_pieces:
        return None
    is_real = along_real <= max(along_imaginary, 1) and (half >= height or along_imaginary > 1)
    focus = max((half if is_real else height) / pieces, 0.25)
    centre = complex(right / pieces - focus if is_real else (low + high) / 2 / pieces, (bottom + top) / 2 / pieces)
    reach = complex(max(high / pieces - centre.real, centre.real - low / pieces), height / pieces)
    most = min(1.5 * abs(reach), REAL_TERMS * math.sqrt(abs(reach))) if is_real else 1.5 * abs(reach) + 2 * focus
    sizes, factors = _coefficients(np.arange(int(most) + 66), focus, centre, is_real)
    last = max(accuracy / TAIL_RATIO / pieces, SMALLEST_TERM)
    least = int(np.flatnonzero(abs(sizes) > min(1e4 * last, max(last, 1e-7))).max()) + 1
    return ChebyshevSeries(
        pieces, 2 / (focus * pieces), -2 * centre / focus, -1.0 if is_real else 1.0, factors, least, last
    )


def _coefficients(
    orders: np.ndarray, focus: float | np.ndarray, centre: complex | np.ndarray, is_real: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Bessel functions of these orders, and the Chebyshev coefficients of exp that they give.

    The interval is centre ± focus if `is_real`, and otherwise centre ± i focus (the Jacobi–Anger expansion).
    """
    with np.errstate(over="ignore"):
        sizes = special.ive(orders, focus) if is_real else special.jv(orders, focus)
        return sizes, sizes * np.exp(centre + focus * is_real)


def _ellipse(focus: float, side: float) -> tuple[float, float]:
    """Return the half axes of the ellipse with foci ±focus through the point (focus, side)."""
    major = (side + math.hypot(2 * focus, side)) / 2
    return major, math.sqrt(max(major**2 - focus**2, 0.0))
