"""Linear maps along one axis of a grid at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft

from ...base import threads
from ...base.grid import pieces

SHARE_NUMBERS = 1 << 18  # the size of one thread's task; it is fixed, so that results do not depend on the threads

Map = Callable[[np.ndarray], np.ndarray]  # acts on the middle axis of an array with three


def by_matrix(matrix: np.ndarray) -> Map:
    """Return the map that multiplies each line by a dense matrix."""
    return partial(_product, np.ascontiguousarray(matrix), np.ascontiguousarray(matrix.T))


def _product(matrix: np.ndarray, transposed: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (x[..., 0] @ transposed)[..., None] if x.shape[2] == 1 else matrix @ x


def by_waves(factors: np.ndarray, is_real: bool) -> Map:
    """Return the map that multiplies each Fourier mode, in the order of `scipy.fft.fft`, by its factor.

    If `is_real`, the map takes real lines to real lines.
    """

    def apply(x: np.ndarray) -> np.ndarray:
        if is_real and x.dtype.kind == "f":
            return fft.irfft(fft.rfft(x, axis=1) * factors[: x.shape[1] // 2 + 1, None], x.shape[1], axis=1)
        return fft.ifft(fft.fft(x, axis=1) * factors[:, None], axis=1)

    return apply


def along(maps: Sequence[Map | None], shape: Sequence[int], x: np.ndarray) -> np.ndarray:
    """Apply each map along its axis of the grid `shape`.

    The fields are flattened along the last axis of x, and a map of None is the identity.
    """
    return in_turn(list(enumerate(maps)), shape, x)


def in_turn(maps: Sequence[tuple[int, Map | None]], shape: Sequence[int], x: np.ndarray) -> np.ndarray:
    """Apply pairs of an axis and a map in order. A map may shorten its axis, if a later one restores it."""
    given, shape = x.shape, list(shape)
    for k, apply in maps:
        if apply is not None:
            x = _on_every_core(apply, x.reshape(-1, shape[k], math.prod(shape[k + 1 :])))
            shape[k] = x.shape[1]
    return x.reshape(given)


def _on_every_core(apply: Map, x: np.ndarray) -> np.ndarray:
    if x.size < 2 * SHARE_NUMBERS:
        return apply(x)
    (n_outer, n, n_inner), like = x.shape, apply(x[:1, :, :1])
    out = np.empty((n_outer, like.shape[1], n_inner), like.dtype)

    def block(part: tuple[range, range]) -> None:
        at = slice(part[0].start, part[0].stop), slice(None), slice(part[1].start, part[1].stop)
        out[at] = apply(x[at])

    outer, inner = pieces(range(n_outer), SHARE_NUMBERS // (n * n_inner)), pieces(range(n_inner), SHARE_NUMBERS // n)
    threads.each(block, [(a, b) for a in outer for b in inner])
    return out
