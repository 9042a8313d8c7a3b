"""What `tol` bounds where there are gradients: the error of X and that of ∂X, each against its own size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy.measures import PairedMeasure, PathError
from ..accuracy.pilot import Biases

SMALLEST_SHARE = 0.1  # of its usual size, below which ∂X counts as that large, since it may pass through zero
ROUNDINGS = 100  # of X, that ∂X may be off by; one that is 0 but for rounding has no relative error


@dataclass(frozen=True)
class TangentError(PairedMeasure):
    """The worse of the two errors of a path, whose slots hold the `size` entries of X and then those of ∂X."""

    plain: PathError  # for X
    size: int
    tol: float

    def compare(self, outs: np.ndarray) -> np.ndarray:
        own = self.plain.compare(outs[..., : self.size])
        if outs.shape[-1] == self.size:  # the plain equation stands in for a faint gradient
            return np.concatenate([own, own])
        tangent = PathError(self.plain.of_means).compare(outs[..., self.size : 2 * self.size])
        tangent[1] += ROUNDINGS * np.finfo(outs.dtype).eps / self.tol * own[1]
        return np.concatenate([own, tangent])

    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        plain, both = self.plain, np.concatenate(found, axis=1)
        own, tangent = both[:2], both[2:]
        if not plain.of_means:
            usual = np.median(np.nan_to_num(tangent[1] / own[1], posinf=0), axis=0)
            tangent[1] = np.maximum(tangent[1], SMALLEST_SHARE * usual * own[1])
        return _worse(plain.distance([own], n_paths), plain.distance([tangent], n_paths))


@dataclass(frozen=True)
class Both(PairedMeasure):
    """The worse of two measures of an average."""

    first: PairedMeasure
    second: PairedMeasure

    is_mean = True

    def compare(self, outs: np.ndarray) -> np.ndarray:
        pair = np.empty(2, object)
        pair[0], pair[1] = self.first.compare(outs), self.second.compare(outs)
        return pair

    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        first, second = zip(*found)
        return _worse(self.first.distance(first, n_paths), self.second.distance(second, n_paths))

    def biases(self, found: Sequence[np.ndarray], n_paths: int) -> Biases:
        first, second = zip(*found)
        return self.first.biases(first, n_paths) + self.second.biases(second, n_paths)


def _worse(own: float, tangent: float) -> float:
    return own if math.isnan(own) or math.isnan(tangent) else max(own, tangent)
