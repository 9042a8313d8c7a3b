"""The mean of some values and the sum of squares about it, which merge from chunk to chunk."""

from typing import NamedTuple

import numpy as np

from ..base import checks
from ..jit import launch


class SampleMoments(NamedTuple):
    """The moments of each real number that f returns, in each group of paths. Path i is in the group i mod groups."""

    counts: np.ndarray  # (groups, 1)
    means: np.ndarray  # (groups, numbers)
    squares: np.ndarray  # the same, summed about the means

    @classmethod
    def of(cls, numbers: np.ndarray, n_groups: int) -> "SampleMoments":
        """Return the moments of doubles of the shape (paths, numbers), whose first path is in the first group."""
        n_rounds, n_left = divmod(len(numbers), n_groups)
        found = cls(np.full((n_groups, 1), float(n_rounds)), *np.zeros((2, n_groups, numbers.shape[1])))
        if n_rounds:
            _reduce(numbers[: n_rounds * n_groups].reshape(n_rounds, -1), found.means.ravel(), found.squares.ravel())
        if not n_left:
            return found
        left = cls(np.zeros_like(found.counts), found.means.copy(), np.zeros_like(found.squares))
        left.counts[:n_left], left.means[:n_left] = 1, checks.on_host(numbers[-n_left:])
        return found.merged(left)

    @property
    def n_paths(self) -> int:
        return int(self.counts.sum())

    def merged(self, other: "SampleMoments") -> "SampleMoments":
        """Return the moments of both samples, by the update of Chan, Golub and LeVeque, which does not cancel."""
        counts = self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.means - self.means
            return SampleMoments(
                counts, self.means + gap * share, self.squares + other.squares + self.counts * share * gap * gap
            )

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of all paths, and the sum of their squares about it."""
        if len(self.counts) == 1:
            return self.means[0], self.squares[0]
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.means[0] + (self.counts * (self.means - self.means[0])).sum(axis=0) / self.n_paths
            return mean, (self.squares + self.counts * (self.means - mean) ** 2).sum(axis=0)

    def variances(self) -> np.ndarray:
        """Return the variance of each mean. If there are several groups, they are independent and their paths not."""
        n, n_groups = self.n_paths, np.count_nonzero(self.counts)
        with np.errstate(all="ignore"):
            if len(self.counts) == 1:
                return self.squares[0] / (n * (n - 1.0))
            return ((self.counts / n * (self.means - self.pooled()[0])) ** 2).sum(axis=0) * n_groups / (n_groups - 1)


def _reduce(rows: np.ndarray, means: np.ndarray, squares: np.ndarray) -> None:
    if checks.is_on_device(rows):
        mean = rows[0] + (rows - rows[0]).mean(axis=0)  # as in the kernel, so that a constant is exact
        means[:], squares[:] = checks.on_host((mean, ((rows - mean) ** 2).sum(axis=0)))
    else:
        launch.kernel("moments", 1, 1, rows.dtype).call(rows.reshape(-1), means, squares)
