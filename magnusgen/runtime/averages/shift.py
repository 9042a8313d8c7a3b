"""The bias as a target for the standard error sees it: entry by entry, and in the units of f."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..accuracy.measures import STANDARD_ERRORS


class Shift(NamedTuple):
    """A `Measure`: the largest shift in the mean of an entry of f, over `unit`."""

    f: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]  # of x0
    unit: float

    @property
    def is_mean(self) -> bool:
        return True

    def compare(self, outs: np.ndarray) -> np.ndarray:
        """Summed over paths: coarse − fine in f, its square, and fine alone."""
        coarse, fine = (
            self.f(out.reshape(*out.shape[:2], *self.shape)).reshape(len(out), -1) / self.unit for out in outs
        )
        gap = coarse.astype(np.result_type(coarse, float)) - fine
        return np.array([gap.sum(axis=0), (abs(gap) ** 2).sum(axis=0), fine.sum(axis=0)])

    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        mean, square, fine = np.sum(found, axis=0) / n_paths
        if not np.isfinite(fine).all():
            return math.nan
        spread = np.sqrt(np.maximum(square.real - abs(mean) ** 2, 0) / n_paths)
        return float(np.nan_to_num(abs(mean) + STANDARD_ERRORS * spread, nan=np.inf, posinf=np.inf).max())
