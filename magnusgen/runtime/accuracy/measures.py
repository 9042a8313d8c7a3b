"""What `tol` bounds, measured by running the same paths on coarse and on fine steps."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.grid import Grid
from ..equations.model import Model, digest
from .pilot import Biases, Finding, Measure, Pilot

STANDARD_ERRORS = 2  # added to what a pilot sees, so that about one in forty understates the error
ONE_PATH_MARGIN = 1.2  # on the error of an equation without noise, which has no standard error to add
KEPT_BYTES = 1 << 18  # of the states that a finding keeps
FAINTEST = 1e5  # roundings of the state; a fluctuation below that is held only to this size


class PairedMeasure(Measure):
    """A distance between the part "x" of paths on coarse steps and that of the same paths on fine ones."""

    @abstractmethod
    def compare(self, outs: np.ndarray) -> np.ndarray:
        """Return what `distance` needs of a batch of the shape (coarse and fine, paths, saved times, entries)."""

    @abstractmethod
    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        """Return the relative distance over all batches, plus its margin. It is NaN if all paths overflow."""

    def biases(self, found: Sequence[np.ndarray], n_paths: int) -> Biases:
        """Return each entry's shift in the mean over all batches, plus its margin. A measure of paths has none."""
        return ()

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        n_paths, found, states = pilot.n_paths(len(grid)), [], None
        for outs in pilot.paired_runs(grid, n_paths):
            if self.is_mean and states is None and (n_kept := KEPT_BYTES // outs["x"][:, 0].nbytes):
                states = outs["x"][:, :n_kept].copy()
            found.append(self.compare(outs["x"]))
        factor = self._extrapolation(pilot) * (ONE_PATH_MARGIN if n_paths == 1 else 1)
        biases = tuple(bias * factor for bias in self.biases(found, n_paths))
        distance = self.distance(found, n_paths)
        # Counted four times, the same paths have the same mean and half the standard error.
        margin = 2 * (distance - self.distance(4 * found, 4 * n_paths)) if self.is_mean else 0.0
        return Finding(distance * factor, biases=biases, states=states, margin=margin * factor)

    def fingerprint(self, states: np.ndarray) -> Hashable:
        with np.errstate(all="ignore"):
            found = self.compare(states.copy())  # f may write to its chunk
        return digest(*(found if found.dtype == object else [found]))

    def _extrapolation(self, pilot: Pilot) -> float:
        """Return Richardson's factor from the distance to the error, since the fine steps have an error too.

        The random part of that error is independent of the distance, and its bias is not.
        """
        k, convergence = pilot.refinement, pilot.convergence
        systematic = 1 / (1 - k**-convergence.bias_rate)
        if self.is_mean:
            return systematic
        return max(1 / math.sqrt(1 - k ** (-2 * convergence.local_rate)), systematic)


@dataclass(frozen=True)
class PathError(PairedMeasure):
    """The mean relative error of a path, at the worst time."""

    of_means: bool  # whether it is the mean error over the mean size, for states that may pass through zero
    of_fluctuation: bool = False  # whether that size is the distance from the mean, where this is less

    def compare(self, outs: np.ndarray) -> np.ndarray:
        gaps, sizes = _distances(outs)
        if self.of_fluctuation and outs.shape[1] > 1:
            spreads = _distances(np.array([np.broadcast_to(outs[1].mean(axis=0), outs[1].shape), outs[1]]))[0]
            sizes = np.minimum(sizes, np.fmax(spreads, FAINTEST * np.finfo(outs.dtype).eps * sizes))
        return np.array([gaps, sizes])

    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        gaps, sizes = np.concatenate(found, axis=1)
        return _mean_error(gaps, sizes, self.of_means)


def path_error(model: Model) -> PathError:
    """Return the measure that `tol` bounds in `solve`."""
    return PathError(model.has_offsets, model.has_additive_noise)


@dataclass(frozen=True)
class Bias(PairedMeasure):
    """The shift in the mean of f, over the mean of ‖f‖."""

    f: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]  # of x0

    is_mean = True

    def compare(self, outs: np.ndarray) -> np.ndarray:
        """Return the sums over paths of coarse − fine in f, of its square, and of ‖f‖."""
        coarse, fine = (self.f(out.reshape(*out.shape[:2], *self.shape)).reshape(len(out), -1) for out in outs)
        gap = coarse.astype(np.result_type(coarse, float)) - fine
        size = np.full(gap.shape[1], np.linalg.norm(fine.astype(gap.dtype), axis=1).sum())
        return np.array([gap.sum(axis=0), (abs(gap) ** 2).sum(axis=0), size])

    def distance(self, found: Sequence[np.ndarray], n_paths: int) -> float:
        return _bias(np.sum(found, axis=0), n_paths)

    def biases(self, found: Sequence[np.ndarray], n_paths: int) -> Biases:
        return (entry_biases(found, n_paths),)


def entry_biases(found: Sequence[np.ndarray], n_paths: int) -> np.ndarray:
    """Return each entry's mean gap plus its margin, from batches that begin with the sums of gaps and their squares."""
    mean, square = np.sum(found, axis=0)[:2] / n_paths
    return abs(mean) + STANDARD_ERRORS * np.sqrt(np.maximum(square.real - abs(mean) ** 2, 0) / n_paths)


def _distances(outs: np.ndarray) -> np.ndarray:
    """Return ‖coarse − fine‖ and ‖fine‖ for each path and time after the first, without overflow in squares."""
    pair = outs[:, :, 1:].astype(np.result_type(outs, float))
    pair[0] -= pair[1]
    norms = np.sqrt(np.einsum("...i,...i", pair.view(float), pair.view(float)))
    if norms[1].min() > 1e-25 and norms[1].max() < 1e100:
        return norms
    scale = abs(pair[1]).max(axis=-1, keepdims=True)
    tiny = np.finfo(outs.dtype).tiny / np.finfo(outs.dtype).eps  # below which a state has lost its digits
    # Where only the fine steps have underflowed, the coarse ones are wrong by far more than the state's size.
    scale = np.where(scale > tiny, scale, np.where(abs(pair[0]).max(axis=-1, keepdims=True) > 2 * tiny, tiny, np.inf))
    pair[1][..., :1] += np.where(scale == tiny, tiny, 0)
    pair /= scale
    return np.sqrt(np.vecdot(pair, pair).real) * np.where(scale < np.inf, scale, 0)[..., 0]


def _mean_error(gaps: np.ndarray, sizes: np.ndarray, of_means: bool) -> float:
    valid, counts = np.isfinite(sizes), len(sizes)
    if not valid.all():
        if not valid.any(axis=0).all():
            return math.nan
        counts, gaps, sizes = valid.sum(axis=0), np.where(valid, gaps, 0), np.where(valid, sizes, 0)
    sizes = sizes.sum(axis=0) / counts if of_means else sizes
    errors = np.where(sizes > 0, gaps / sizes, 0)
    means = errors.sum(axis=0) / counts
    spreads = np.sqrt(np.maximum((errors**2).sum(axis=0) / counts - means**2, 0) / counts)
    return _or_infinity((means + STANDARD_ERRORS * spreads).max())


def _bias(sums: np.ndarray, n_paths: int) -> float:
    mean, square, size = sums / n_paths
    if not np.isfinite(size).all():
        return math.nan
    spread = math.sqrt(max(square.real.sum() - np.linalg.norm(mean) ** 2, 0) / n_paths)
    return _or_infinity((np.linalg.norm(mean) + STANDARD_ERRORS * spread) / (size.real.max(initial=0) or 1))


def _or_infinity(error: float) -> float:
    """Return infinity for NaN, which means that the coarse steps have overflowed where the fine ones have not."""
    return math.inf if math.isnan(error) else float(error)
