"""The derivative of a user's f(X) along ∂X, and whether f jumps there.

f is any NumPy code, so it is differenced: centrally, and over so short a distance that almost no path meets a kink.
"""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

SHIFT = 2.0**-18  # of X, relative to its size: near the cube root of rounding, which balances the two errors
LEAST_REACH = 1e-4  # of the reach that norms give, which an entry that is 0 but for rounding cannot shorten further

SUSPECTS = 32  # the paths on which a jump is looked for closely
CUTS, ROUNDS = 8, 12  # each round keeps one of so many parts, so the last is 1e-11 of the first
LEAST_JUMP = 1e-4  # of the range of f; even a square root leaves less across the last part
WIDEST_SHIFT = 0.25  # of X, so that f is asked only about states like those that occur


def slope(f: Function, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
    """d/dε f(x + ε dx) for each path, in double precision."""
    x, dx = _double(x), _double(dx)
    step = SHIFT * _reach(x, dx)
    with np.errstate(over="ignore", invalid="ignore"):
        shift = dx * _by_path(step, dx)
        gap = _double(f(x + shift)) - f(x - shift)
        return gap / _by_path(2 * step, gap)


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
        return any((_last_gaps(f, left, span, scale, trend) > LEAST_JUMP).any() for trend in (0, 1))


def _last_gaps(f: Function, left: np.ndarray, span: np.ndarray, scale: np.ndarray, trend: int) -> np.ndarray:
    """For each segment, the gap in f across the part that stands out most, after ROUNDS of cutting.

    Taking off the `trend` shows a small jump on a slope, and leaving it on shows a staircase.
    """
    for _ in range(ROUNDS):
        span = span / CUTS
        gaps = np.diff([_flat(f(left + k * span)) for k in range(CUTS + 1)], axis=0) / scale
        odd = np.nan_to_num(abs(gaps - trend * gaps.mean(axis=0)), posinf=0).max(axis=2)
        left = left + span * _by_path(odd.argmax(axis=0), span)
    return odd.max(axis=0)


def _double(a: np.ndarray) -> np.ndarray:
    return a.astype(complex if a.dtype.kind == "c" else float, copy=False)


def _flat(values: np.ndarray) -> np.ndarray:
    return _double(values).reshape(len(values), -1)


def _by_path(numbers: np.ndarray, like: np.ndarray) -> np.ndarray:
    return numbers.reshape(-1, *(1,) * (like.ndim - 1))
