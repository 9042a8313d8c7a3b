"""Measuring a method's error: a batch of paths of its own, against the same paths on finer steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.grid import Grid, pieces
from ..base.limits import SCRATCH_BYTES
from ..noise.brownian import Brownian
from ..noise.sources import Drawn
from ..stepping.march import March
from ..stepping.plan import Plan
from ..stepping.timeline import Timeline

KEY = (0x70696C6F, 0x74)  # fixed, so that the steps depend on neither `rng` nor `n_paths`
MOST_TIMES = 48
CHEAP = 4e7  # nanoseconds, up to which a pilot has all its paths


@dataclass(frozen=True)
class Pilot:
    plan: Plan
    line: Timeline
    shape: tuple[int, ...]  # of x0
    rate: float  # at which the measured error surely falls with the step
    bias_rate: float  # and its systematic part
    local_rate: float  # at which it is foreseen to fall from the step in hand; at least `rate`
    f: Callable[[np.ndarray], np.ndarray] | None = None  # to measure the bias in the mean of, instead of the error

    @property
    def refinement(self) -> int:
        """Halving suffices where the error is nearly all random, and must where paths are dear."""
        return 2 if self.plan.model.is_sparse or (self.rate == 0.5 and self.bias_rate == 2) else 4

    def nanoseconds(self, n_steps: float, n_paths: int | None = None) -> float:
        each_step = self.plan.cost * (n_paths or self.n_paths(n_steps)) + self.plan.shared_cost
        return each_step * n_steps * (1 + self.refinement)

    def n_paths(self, n_steps: float) -> int:
        model = self.plan.model
        if not model.n_noises and not model.n_paths:
            return 1
        # The error of a large state is an average over its parts, so it varies less from path to path.
        least = 16 if model.is_sparse or model.dim > 24 else 64
        most = 256 if self.f is None else 1024 if self.plan.method.modes > 2 else 4096
        return max(least, int(min(most, CHEAP / (self.plan.cost * n_steps * (1 + self.refinement)))) // 16 * 16)

    def error(self, grid: Grid) -> float:
        """For steps on `grid`: the mean over the paths, plus two standard errors. NaN if all overflow."""
        k, n_paths, saved = self.refinement, self.n_paths(len(grid)), self.line.saved
        if self.f is None and len(saved) > MOST_TIMES:
            saved = saved[np.linspace(0, len(saved) - 1, MOST_TIMES).round().astype(int)]
        modes = self.plan.scheme.modes
        fine = Brownian._of(grid.refined(k), Drawn(KEY, self.plan.model.n_noises), n_paths, modes)
        coarse = fine._joined(np.arange(0, k * len(grid) + 1, k), modes, grid)
        marches = March(self.plan, coarse, grid.starts[saved]), March(self.plan, fine, k * grid.starts[saved])
        size = math.prod(self.shape)
        found = []
        for paths in pieces(range(n_paths), max(16, 8 * SCRATCH_BYTES // (16 * 16 * size * len(saved)) * 16)):
            outs = np.empty((2, len(paths), len(saved), size), self.plan.x0.dtype)
            for march, out in zip(marches, outs):
                march.run(paths, out)
            with np.errstate(all="ignore"):
                found.append(_distances(outs) if self.f is None else self._differences(outs))
        with np.errstate(all="ignore"):
            if self.f is not None:
                return _bias(np.sum(found, axis=0), n_paths) / (1 - k**-self.rate)
            missed = max(1 / math.sqrt(1 - k ** (-2 * self.local_rate)), 1 / (1 - k**-self.bias_rate))
            gaps, sizes = np.concatenate(found, axis=1)
            return _mean_error(gaps, sizes, self.plan.model.has_offsets) * missed

    def _differences(self, outs: np.ndarray) -> np.ndarray:
        """Summed over paths: coarse − fine in f, its square, and ‖f‖."""
        assert self.f is not None
        coarse, fine = (self.f(out.reshape(*out.shape[:2], *self.shape)).reshape(len(out), -1) for out in outs)
        gap = coarse.astype(np.result_type(coarse, float)) - fine
        size = np.full(gap.shape[1], np.linalg.norm(fine.astype(gap.dtype), axis=1).sum())
        return np.array([gap.sum(axis=0), (abs(gap) ** 2).sum(axis=0), size])


def _distances(outs: np.ndarray) -> np.ndarray:
    """‖coarse − fine‖ and ‖fine‖ for each path and time after the first, safe from overflow in the squares."""
    pair = outs[:, :, 1:].astype(np.result_type(outs, float))
    pair[0] -= pair[1]
    norms = np.sqrt(np.einsum("...i,...i", pair.view(float), pair.view(float)))
    if norms[1].min() > 1e-25 and norms[1].max() < 1e100:
        return norms
    scale = abs(pair[1]).max(axis=-1, keepdims=True)
    tiny = np.finfo(outs.dtype).tiny / np.finfo(outs.dtype).eps  # below which a state has lost its digits
    scale = np.where(scale > tiny, scale, np.inf)
    pair /= scale
    return np.sqrt(np.vecdot(pair, pair).real) * np.where(scale < np.inf, scale, 0)[..., 0]


def _mean_error(gaps: np.ndarray, sizes: np.ndarray, of_means: bool) -> float:
    valid = np.isfinite(sizes)
    if not valid.any(axis=0).all():
        return math.nan
    counts, sizes = valid.sum(axis=0), np.where(valid, sizes, 0)
    sizes = np.broadcast_to(sizes.sum(axis=0) / counts, sizes.shape) if of_means else sizes
    errors = np.where(valid & (sizes > 0), gaps / sizes, 0)
    means = errors.sum(axis=0) / counts
    spreads = np.sqrt(np.maximum((errors**2).sum(axis=0) / counts - means**2, 0) / counts)
    return _or_infinity((means + 2 * spreads).max())


def _bias(sums: np.ndarray, n_paths: int) -> float:
    mean, square, size = sums / n_paths
    if not np.isfinite(size).all():
        return math.nan
    spread = math.sqrt(max(square.real.sum() - np.linalg.norm(mean) ** 2, 0) / n_paths)
    return _or_infinity((np.linalg.norm(mean) + 2 * spread) / (size.real.max(initial=0) or 1))


def _or_infinity(error: float) -> float:
    """The coarse steps have overflowed where the fine ones have not."""
    return math.inf if math.isnan(error) else float(error)
