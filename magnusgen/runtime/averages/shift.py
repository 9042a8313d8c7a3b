"""The bias of each entry in the units of f, which is what a target for the standard error must bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy.measures import PairedMeasure, entry_biases
from ..accuracy.pilot import Biases


@dataclass(frozen=True)
class Shift(PairedMeasure):
    """The largest shift in the mean of an entry of f, over `unit`."""

    f: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]  # of x0
    unit: float

    is_mean = True

    def compare(self, outs: np.ndarray) -> np.ndarray:
        """Return the sums over paths of coarse − fine in f, of its square, and of fine alone."""
        coarse, fine = (
            self.f(out.reshape(*out.shape[:2], *self.shape)).reshape(len(out), -1) / self.unit for out in outs
        )
        gap = coarse.astype(np.result_type(coarse, float)) - fine
        return np.array([gap.sum(axis=0), (abs(gap) ** 2).sum(axis=0), fine.sum(axis=0)])

    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        if not np.isfinite(np.sum(found, axis=0)[2]).all():
            return math.nan
        return float(np.nan_to_num(entry_biases(found, n_paths), nan=np.inf, posinf=np.inf).max())

    def biases(self, found: Sequence[np.ndarray], n_paths: int) -> Biases:
        return (self.unit * entry_biases(found, n_paths),)
