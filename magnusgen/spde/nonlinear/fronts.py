"""Noticing a front that is too steep for the grid, whose error no time step can lessen."""

import numpy as np

from ...runtime.engines.work import Trouble
from .system import SemilinearSystem

WATCHED_PATHS, WATCHED_TIMES = 32, 16
# A fourth difference of this share of a field's range marks a front of about one spacing. That of tanh(x/h) is 0.47,
# that of tanh(x/2h) is 0.06, and that of a jump is 3.
STEEP = 0.5
ABOVE_NOISE = 12.0  # times the median, which the fourth differences that Gaussian noise causes never reach
LEAST_RANGE = 1e-6  # of a field's size; below it the field is flat but for rounding


class FrontWatch:
    """Looks at the first paths at some of the saved times, among them the last."""

    def __init__(self, sde: SemilinearSystem, n_saved: int) -> None:
        terms, noise = sde.terms, sde.terms.unit_noise
        is_white = terms.is_white
        # White noise that multiplies a field makes spikes of one spacing on every grid.
        self.fields = [k for k, g in enumerate(terms.strengths) if terms.is_smoothed[k] and not (is_white and g != 0)]
        self.terms, self.is_rough = terms, bool(noise or sde.linear_part.field_noise)
        self.slots = set(np.linspace(n_saved - 1, 1, WATCHED_TIMES).astype(int).tolist())

    def __call__(self, x: np.ndarray, paths: range, slot: int) -> Trouble:
        """`x` has the shape (paths, fields, points)."""
        if slot not in self.slots or paths.start >= WATCHED_PATHS or not self.fields:
            return Trouble.NONE
        rows = x[: WATCHED_PATHS - paths.start, self.fields].reshape(-1, x.shape[2])
        ranges = np.hypot(np.ptp(rows.real, axis=1), np.ptp(rows.imag, axis=1))
        limits = STEEP * np.maximum(ranges, LEAST_RANGE * abs(rows).max(axis=1))
        for axis, (n, is_periodic) in enumerate(zip(self.terms.shape, self.terms.periodic), 1):
            if n > 8:
                fields = rows.reshape(-1, *self.terms.shape).take(np.arange(n + 4 * is_periodic), axis, mode="wrap")
                bends = abs(np.diff(fields, 4, axis)).reshape(len(rows), -1)
                noise = ABOVE_NOISE * np.median(bends, axis=1) if self.is_rough else 0.0
                if (bends.max(axis=1) > np.maximum(limits, noise)).any():
                    return Trouble.STEEP
        return Trouble.NONE
