"""Finding where a function or a formula of time jumps, so that `tol` can land steps there."""

import numpy as np

from ..base.limits import SCRATCH_BYTES
from .model import Model

FIRST_INTERVALS = 32
MOST_INTERVALS = 1024


def find_jumps(model: Model, start: float, end: float) -> np.ndarray:
    """Bisect wherever the midpoint's distance from the chord fails to shrink, as it would for a smooth function."""
    if not any(model.varies) or MOST_INTERVALS * model.dim**2 > SCRATCH_BYTES:
        return np.empty(0)

    def values(t: np.ndarray) -> np.ndarray:
        z = np.full((1, len(t), model.n_noises), 0.3) if model.in_noise else None
        found = np.broadcast_arrays(*map(model.algebra.dense, model.at(t, z, range(1)).letters))
        return np.concatenate([letter.reshape(len(t), -1) for letter in found], axis=1)

    margin = 1e-9 * (end - start)  # a formula may have no value at the very ends
    t = np.linspace(start + margin, end - margin, FIRST_INTERVALS + 1)
    at = values(t)
    left, right, at_left, at_right = t[:-1], t[1:], at[:-1], at[1:]
    floor, before = 1e-9 * abs(at).max(), np.zeros(FIRST_INTERVALS)
    while 0 < len(left) <= MOST_INTERVALS:
        middle = (left + right) / 2
        if (right - left).max() <= 1e-13 * (end - start) + 2 * np.spacing(abs(middle).max()):
            found = np.sort(right[abs(at_right - at_left).max(axis=1) > floor])
            return found[np.diff(found, prepend=start) > margin]
        at_middle = values(middle)
        gaps = abs(at_middle - (at_left + at_right) / 2).max(axis=1)
        keep = gaps > np.maximum(0.4 * before, floor)
        left, right = np.append(left[keep], middle[keep]), np.append(middle[keep], right[keep])
        at_left, at_right = np.vstack([at_left[keep], at_middle[keep]]), np.vstack([at_middle[keep], at_right[keep]])
        before = np.tile(gaps[keep], 2)
    return np.empty(0)
