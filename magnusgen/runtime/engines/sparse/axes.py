"""Linear maps along one axis of a grid at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft

from ...base import threads
from ...base.grid import pieces

BLOCK = 1 << 18  # numbers in one thread's share; fixed, so that no bit depends on the number of threads

Map = Callable[[np.ndarray], np.ndarray]  # acts on the middle axis of an array with three


def by_matrix(matrix: np.ndarray) -> Map:
    return partial(_product, np.ascontiguousarray(matrix), np.ascontiguousarray(matrix.T))


def _product(matrix: np.ndarray, transposed: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (x[..., 0] @ transposed)[..., None] if x.shape[2] == 1 else matrix @ x


def by_waves(factors: np.ndarray, is_real: bool) -> Map:
    """Each wave of `scipy.fft.fft` gets its factor. If `is_real`, real numbers stay real."""

    def apply(x: np.ndarray) -> np.ndarray:
        if is_real and x.dtype.kind == "f":
            return fft.irfft(fft.rfft(x, axis=1) * factors[: x.shape[1] // 2 + 1, None], x.shape[1], axis=1)
        return fft.ifft(fft.fft(x, axis=1) * factors[:, None], axis=1)

    return apply


def along(maps: Sequence[Map | None], shape: Sequence[int], x: np.ndarray) -> np.ndarray:
    """Each map on its axis, for fields that are flat along the last axis of x. None is the identity."""
    return in_turn(list(enumerate(maps)), shape, x)


def in_turn(maps: Sequence[tuple[int, Map | None]], shape: Sequence[int], x: np.ndarray) -> np.ndarray:
    """The same for pairs of an axis and a map. One may shorten its axis, if a later one restores it."""
    given, shape = x.shape, list(shape)
    for k, apply in maps:
        if apply is not None:
            x = _on_every_core(apply, x.reshape(-1, shape[k], math.prod(shape[k + 1 :])))
            shape[k] = x.shape[1]
    return x.reshape(given)


def _on_every_core(apply: Map, x: np.ndarray) -> np.ndarray:
    if x.size < 2 * BLOCK:
        return apply(x)
    (n_outer, n, n_inner), like = x.shape, apply(x[:1, :, :1])
    out = np.empty((n_outer, like.shape[1], n_inner), like.dtype)

    def block(part: tuple[range, range]) -> None:
        at = slice(part[0].start, part[0].stop), slice(None), slice(part[1].start, part[1].stop)
        out[at] = apply(x[at])

    outer, inner = pieces(range(n_outer), BLOCK // (n * n_inner)), pieces(range(n_inner), BLOCK // n)
    threads.each(block, [(a, b) for a in outer for b in inner])
    return out
