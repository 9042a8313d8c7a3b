"""Keeping states within the range of their dtype, in NumPy: the twin of the kernel part of this name.

A slot of a normalised result holds the state's entries, and after them the logarithm of its norm. In single precision
that is the sum of two entries, so that it keeps its digits from one stretch of steps to the next.
"""

import numpy as np

from ..base.checks import on_host
from .cuda.device import arrays_like

SAMPLE = 8  # entries of a state, which nearly always show that it has not underflowed
USUAL = 2.0**20  # the factor by which a normalised state may stray from norm 1, as in the kernels
SQUARABLE_NORM = 1e15  # the factor by which a norm may differ from 1, for squares in either precision


def log_entries(dtype: np.dtype) -> int:
    """Return the number of entries in a slot that hold the log norm."""
    return 2 if np.finfo(dtype).bits == 32 else 1


def slot_size(n_entries: int, dtype: np.dtype, normalises: bool) -> int:
    return n_entries + normalises * log_entries(dtype)


def split(out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of normalised slots, and their log norms in double precision. Both are views if possible."""
    n = log_entries(out.dtype)
    logs = out[..., -1].real if n == 1 else out[..., -2].real.astype(float) + out[..., -1].real
    return out[..., :-n], logs


def set_logs(slots: np.ndarray, logs: np.ndarray) -> None:
    """Write log norms, from the host, into normalised slots."""
    pieces = [logs.astype(np.finfo(slots.dtype).dtype)]
    if log_entries(slots.dtype) == 2:
        pieces.append(logs - pieces[0])
    slots[..., -len(pieces) :] = arrays_like(slots).asarray(np.stack(pieces, axis=-1).astype(slots.dtype))


def set_starts(slots: np.ndarray, starts: np.ndarray, normalises: bool) -> None:
    """Fill slots of shape (paths, entries) from initial states on the host, of shape (paths or 1, entries)."""
    if normalises:
        starts = starts.astype(slots.dtype)
        set_logs(slots, normalise(starts[..., None]))
    slots[:, : starts.shape[1]] = arrays_like(slots).asarray(starts)


def on_one_scale(outs: np.ndarray) -> np.ndarray:
    """Return the states of two normalised runs, both divided by the norms of the second, for comparing them."""
    states, logs = split(outs)
    with np.errstate(all="ignore"):
        states[0] *= np.exp(logs[0] - logs[1])[..., None]
    return states


def is_usual(x: np.ndarray) -> bool:
    """Return whether every path's state is so near norm 1 that it needs scaling only if it is saved."""
    with np.errstate(all="ignore"):
        norms = _norms(x)
    return bool(norms.min() > 1 / USUAL and norms.max() < USUAL)


def normalise(x: np.ndarray) -> np.ndarray:
    """Give each state of (paths, dim, columns) the Frobenius norm 1, in place. Returns the log norms, on the host."""
    with np.errstate(all="ignore"):
        norms, logs = _norms(x), np.zeros(len(x))
        if not ((norms > 1 / SQUARABLE_NORM) & (norms < SQUARABLE_NORM)).all():
            real = np.finfo(x.dtype)
            sizes = np.minimum(on_host(abs(x).sum(axis=(1, 2))), real.max)
            levels = np.clip(np.frexp(sizes)[1], real.minexp, -real.minexp)
            _scale(x, np.ldexp(1.0, -levels))
            norms, logs = _norms(x), levels * np.log(2)
        _scale(x, 1 / norms)
        return logs + np.log(norms)


def drop_underflows(x: np.ndarray, dtype: np.dtype) -> None:
    """Set to zero each state of (paths, dim, columns) that is denormal in `dtype`, where rounding could hold it."""
    tiny = np.finfo(dtype).tiny
    with np.errstate(all="ignore"):
        sampled = on_host(abs(x[:, :: -(-x.shape[1] // SAMPLE), 0]).sum(axis=1))
        if (sampled < tiny).any() and (is_lost := on_host(abs(x).sum(axis=(1, 2))) < tiny).any():
            _scale(x, ~is_lost)


def drop_denormals(slots: np.ndarray) -> None:
    """Set to zero the denormal entries of (paths, entries) that add nothing to their state's norm."""
    real = np.finfo(slots.dtype)
    parts = abs(slots.view(real.dtype))
    if np.count_nonzero(parts < real.tiny) > parts.size - np.count_nonzero(parts):
        with np.errstate(all="ignore"):
            sizes = abs(slots)
            slots[sizes < np.minimum(sizes.sum(axis=1, keepdims=True) * real.eps, real.tiny)] = 0


def _norms(x: np.ndarray) -> np.ndarray:
    if not isinstance(x, np.ndarray):
        return np.sqrt(on_host((abs(x) ** 2).sum(axis=(1, 2))).astype(float))
    flat = x.reshape(len(x), -1)
    return np.sqrt(np.vecdot(flat, flat).real.astype(float))


def _scale(x: np.ndarray, factors: np.ndarray) -> None:
    column = factors.astype(np.finfo(x.dtype).dtype)[:, None, None]
    if isinstance(x, np.ndarray):
        x *= column
    else:
        x[:] = x * arrays_like(x).asarray(column)
