"""The derivative of a user's f(X) along ∂X, and whether f jumps there.

f is any NumPy code, so it is differenced: centrally, and over so short a distance that almost no path meets a kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

SHIFT = 2.0**-18  # of X, relative to its size: near the cube root of rounding, which balances the two errors
LEAST_REACH = 1e-4  # of the reach that norms give, which an entry that is 0 but for rounding cannot shorten further
LOOKED_AT = 512  # paths of a chunk, that show whether the step suits f
MOST_BEND = 1e-3  # second difference over first; about the share of paths that meet a kink, and their error
SHORTENING, MOST_SHORTENINGS = 2.0**8, 3  # the last step is still a thousand roundings of X
ROUNDINGS = 8  # that a difference of f may hold
TINY = 2.0**-10  # an X so small may be lost beside the numbers near 1 in f

SUSPECTS = 32  # the paths on which a jump is looked for closely
CUTS, ROUNDS = 8, 12  # each round keeps one of so many parts, so the last is 1e-11 of the first
LEAST_JUMP = 1e-9  # of the range of f; a staircase of finer steps is differenced across many of them
KEPT_SHARE = 0.7  # of a gap, that the last two rounds leave; they leave an eighth of that of a square root
WIDEST_SHIFT = 0.25  # of X, so that f is asked only about states like those that occur


class _Difference(NamedTuple):
    slopes: np.ndarray  # (paths, entries)
    gap: np.ndarray  # for each entry of f: its change across the step, summed over some paths
    bend: np.ndarray  # the same of its second difference

    @property
    def is_bent(self) -> np.ndarray:
        return self.bend > MOST_BEND * self.gap


def value_and_slope(f: Function, x: np.ndarray, dx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f(x) and d/dε f(x + ε dx) for each path, in double precision.

    The step suits the size of X. Entries of f that turn out to have a scale of their own get another.
    """
    x, dx = _double(x), _double(dx)
    value = f(x.copy())  # f may write to its chunk
    middle, step = _flat(value), SHIFT * _reach(x, dx)

    def difference(step: np.ndarray) -> _Difference:
        shift = dx * _by_path(step, dx)
        high, low = _flat(f(x + shift)), _flat(f(x - shift))
        gap, bend = high - low, high[:LOOKED_AT] - 2 * middle[:LOOKED_AT] + low[:LOOKED_AT]
        return _Difference(gap / (2 * step[:, None]), abs(gap[:LOOKED_AT]).sum(axis=0), abs(bend).sum(axis=0))

    with np.errstate(all="ignore"):
        first = difference(step)
        rounding = (
            ROUNDINGS
            * np.finfo(value.dtype if value.dtype.kind in "fc" else float).eps
            * abs(middle[:LOOKED_AT]).sum(axis=0)
        )
        slopes, is_bent = first.slopes, first.is_bent & (first.bend > rounding)
        for k in range(1, MOST_SHORTENINGS + 1):  # as where f looks at small noise about a large level
            if not is_bent.any():
                break
            closer = difference(step / SHORTENING**k)
            slopes = np.where(is_bent, closer.slopes, slopes)
            is_bent &= closer.is_bent & (closer.bend > rounding)
        is_lost = MOST_BEND**2 * first.gap < rounding
        if is_lost.any() and 0 < (size := _sizes(x).max()) < TINY:  # as for exp(x)
            wider = difference(step / size)
            agrees = abs((wider.slopes - first.slopes) * step[:, None])[:LOOKED_AT].sum(axis=0) <= rounding
            slopes = np.where(is_lost & agrees & ~wider.is_bent, wider.slopes, slopes)
    return value, slopes.reshape(value.shape)


def relative_rate(x: np.ndarray, dx: np.ndarray) -> np.ndarray:
    """‖dx‖/‖x‖ for each path, or 0 where that has no value."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(_sizes(dx) / _sizes(x), posinf=0)


def _sizes(a: np.ndarray) -> np.ndarray:
    return abs(a).reshape(len(a), -1).max(axis=1)


def _reach(x: np.ndarray, dx: np.ndarray) -> np.ndarray:
    """For each path, the change in the parameter that would change an entry of x by its own size."""
    size, rate = (abs(a).reshape(len(a), -1) for a in (x, dx))
    with np.errstate(all="ignore"):
        by_norms = size.max(axis=1) / rate.max(axis=1)
        by_norms = np.where((by_norms > 0) & (by_norms < np.inf), by_norms, 1.0)
        by_entries = 1 / (rate / np.where(size > 0, size, np.inf)).max(axis=1)
    return np.fmin(np.fmax(by_entries, LEAST_REACH * np.minimum(by_norms, 1.0)), by_norms)


def jumps(f: Function, x: np.ndarray, dx: np.ndarray) -> bool:
    """Whether f jumps as the parameter moves a path by about the paths' spread.

    The paths that depart most from their slope are cut up again and again. Only across a jump does the gap in f stay.
    """
    kept = np.isfinite(_sizes(x)) & np.isfinite(_sizes(dx))
    x, dx = _double(x[kept]), _double(dx[kept])
    if len(x) < 2:
        return False
    with np.errstate(all="ignore"):
        size, rate = _sizes(x), _sizes(dx)
        width = np.minimum(x.std(axis=0).max(), WIDEST_SHIFT * size) / np.where(rate > 0, rate, np.inf)
        shift = dx * _by_path(width, dx)
        low, middle, high = (_flat(f(x + side * shift)) for side in (-1, 0, 1))
        scale = np.nan_to_num(abs(np.concatenate([low, high]) - np.median(middle.real, axis=0)), posinf=0).max(axis=0)
        scale = np.where(scale > 0, scale + 1e-6 * np.nanmax(abs(middle), axis=0), np.inf)
        bends = np.nan_to_num(abs(low - 2 * middle + high) / scale, posinf=0).max(axis=1)
        # A smooth f bends most on the largest paths, so some are taken from among all as well.
        suspects = np.union1d(np.argsort(bends)[-SUSPECTS:], np.arange(min(len(x), 4 * SUSPECTS)))
        left, span = (x - shift)[suspects], 2 * shift[suspects]
        # The roundings of X and of f are staircases too.
        eps = np.finfo(kind if (kind := f(x[:1].copy()).dtype).kind in "fc" else float).eps
        of_f, of_x = eps * np.nanmax(abs(middle) / scale), np.finfo(float).eps * size[suspects] / _sizes(span)
        least = np.fmax(LEAST_JUMP, ROUNDINGS**2 * np.fmax(of_f, of_x))
        return any((_lasting_gaps(f, left, span, scale, trend) > least).any() for trend in (0, 1))


def _lasting_gaps(f: Function, left: np.ndarray, span: np.ndarray, scale: np.ndarray, trend: int) -> np.ndarray:
    """For each segment, the gap in f across the part that stands out most, after ROUNDS of cutting, or 0 if it shrinks.

    Taking off the `trend` shows a small jump on a slope, and leaving it on shows a staircase.
    """
    found = []
    for _ in range(ROUNDS):
        span = span / CUTS
        gaps = np.diff([_flat(f(left + k * span)) for k in range(CUTS + 1)], axis=0) / scale
        odd = np.nan_to_num(abs(gaps - trend * gaps.mean(axis=0)), posinf=0).max(axis=2)
        left = left + span * _by_path(odd.argmax(axis=0), span)
        found.append(odd.max(axis=0))
    return np.where(found[-1] > KEPT_SHARE * found[-3], found[-1], 0)


def _double(a: np.ndarray) -> np.ndarray:
    return a.astype(complex if a.dtype.kind == "c" else float, copy=False)


def _flat(values: np.ndarray) -> np.ndarray:
    return _double(values).reshape(len(values), -1)


def _by_path(numbers: np.ndarray, like: np.ndarray) -> np.ndarray:
    return numbers.reshape(-1, *(1,) * (like.ndim - 1))
