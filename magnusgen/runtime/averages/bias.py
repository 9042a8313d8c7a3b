"""Bounds on the bias of each entry of a mean, from what the pilots found for the members of a task."""

from collections.abc import Sequence

import numpy as np

from ..accuracy.pilot import Biases


def bias_bounds(found: Sequence[Biases], sizes: np.ndarray, units: np.ndarray, tol: float, most: float) -> np.ndarray:
    """Return the bounds in the shape of `sizes`, which holds the root mean square of each entry.

    `units`, of the shape (names in `gradient`, points), scales the slopes that the members carry. A point that had no
    pilot of its own gets the worst relative bias of those that had, or else `tol`. The steps were also chosen to keep
    each bias of f below `most`.
    """
    n_names, n_points = units.shape
    rows = sizes.reshape(1 + n_names, n_points, -1)
    bounds = np.full(rows.shape, np.nan)
    for member, biases in enumerate(found if len(found) == max(n_names, 1) * n_points else ()):
        name, point = divmod(member, n_points)
        if biases:
            bounds[0, point] = np.fmin(bounds[0, point], _fitted(biases[0], rows.shape[-1]))
        if biases and n_names:
            bounds[1 + name, point] = _fitted(biases[1], rows.shape[-1]) / units[name, point]
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(rows, axis=-1, keepdims=True)
        shares = np.fmax.reduce(np.linalg.norm(bounds, axis=-1, keepdims=True) / norms, axis=1, keepdims=True)
        guesses = np.where((shares > 0) & (shares < np.inf), shares, tol) * norms
    guesses[0] = np.minimum(guesses[0], most)
    return np.where(np.isnan(bounds), guesses, bounds).reshape(sizes.shape)[()]


def _fitted(bias: np.ndarray, n_entries: int) -> np.ndarray | float:
    """Return the first entries, since a measure may watch more than the mean has. A lone number serves for all."""
    return bias[:n_entries] if len(bias) >= n_entries or len(bias) == 1 else np.nan
