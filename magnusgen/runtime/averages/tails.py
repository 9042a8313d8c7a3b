"""Whether a few paths carry a mean, judged from the tails of the sample.

A standard error means little if paths rarer than any in the sample still matter. Then the largest values differ by
orders of magnitude, as in a Pareto law whose shape is near 1 or above. A rare event, or a payoff that is mostly 0,
also has few paths that count, but their values are alike, and the shape is near 0 or below.
"""

import math
import threading
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ..base import checks

# Path i falls in bucket i mod this, which keeps only its largest and its smallest value. It is prime, since with a
# power of two all the extremes of Sobol points would fall in a few buckets.
BUCKETS = 1021
MOST_WATCHED = 256  # entries of f
LEAST_SHARE = 0.02  # of the variance, that the farthest path has in any sample whose tail is heavy
LEAST_TAIL = 20  # values, for a fit
HEAVY = 0.5  # the shape past which the variance is infinite
MARGIN = 15.0  # over the root of the values fitted. Half is their scatter, and half that a lognormal starts out steeper
LOGNORMAL_MARGIN = 3.0  # the same, if the tail is also that of a wide lognormal, whose σ is fitted far more surely
WIDE, WIDTH_MARGIN = 3.0, 7.0  # the σ from which any practical sample misses by many standard errors, and its margin


class Extremes:
    """The largest and the smallest value in each bucket. Threads may add chunks in any order."""

    def __init__(self, most_watched: int = MOST_WATCHED) -> None:
        self.most_watched = most_watched
        self.watched = np.empty(0, int)
        self.ends = np.empty((2, BUCKETS, 0))  # the largest of the values, and of their negatives
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return Extremes, (), {"watched": self.watched, "ends": self.ends}

    def add(self, first_path: int, values: np.ndarray) -> None:
        """Take in real values of the shape (paths, entries), of which the first belong to `first_path`."""
        watched = _watched(values.shape[1], self.most_watched)
        if len(watched) < values.shape[1]:
            values = values[:, watched]
        n_whole = len(values) // BUCKETS * BUCKETS
        if n_whole:
            rounds = values[:n_whole].reshape(-1, BUCKETS, len(watched))
            self._keep(watched, first_path, checks.on_host(rounds.max(axis=0)), checks.on_host(rounds.min(axis=0)))
        if n_whole < len(values):
            rest = checks.on_host(values[n_whole:])
            self._keep(watched, first_path, rest, rest)

    def merge(self, other: "Extremes") -> None:
        self._keep(other.watched, 0, other.ends[0], -other.ends[1])

    def _keep(self, watched: np.ndarray, first_path: int, highs: np.ndarray, lows: np.ndarray) -> None:
        first = first_path % BUCKETS
        n_before = min(len(highs), BUCKETS - first)
        with self._lock:
            if not len(self.watched):
                self.watched, self.ends = watched, np.full((2, BUCKETS, len(watched)), -np.inf)
            if len(watched) != len(self.watched):  # f has changed its shape or its kind
                return
            for ends, found in zip(self.ends, (highs, -lows)):
                for kept, new in ((ends[first:], found[:n_before]), (ends, found[n_before:])):
                    np.maximum(kept[: len(new)], new, out=kept[: len(new)])

    def ranges(self) -> np.ndarray:
        """Return the distance from the smallest value of each watched entry to the largest."""
        return self.ends.max(axis=1).sum(axis=0)

    def shares(self, mean: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Return the share of the farthest path in the `squares` about the `mean`, as (sides, watched entries)."""
        with np.errstate(all="ignore"):
            gaps = self.ends.max(axis=1) - np.outer([1, -1], mean[self.watched])
            found = gaps**2 / squares[self.watched]
        return np.where(np.isfinite(found), found, (gaps > 0) & (gaps < np.inf))  # squares may underflow or overflow

    def heavy(self, n_paths: int, mean: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Return the entries whose tail is too heavy for so many paths."""
        suspects = np.argwhere(self.shares(mean, squares) > LEAST_SHARE)
        ends = self.ends
        found = [self.watched[k] for i, k in suspects if _is_heavy(ends[i, :, k], -ends[1 - i, :, k].max(), n_paths)]
        return np.unique(np.array(found, int))


@lru_cache(maxsize=8)
def _watched(n_entries: int, most: int) -> np.ndarray:
    """Return all entries, or `most` of them that the golden ratio scatters, so that they fit no period."""
    if n_entries <= most:
        return np.arange(n_entries)
    return np.unique(n_entries - 1 - (np.arange(most) * (math.sqrt(5) - 1) / 2 % 1 * n_entries).astype(int))


def _is_heavy(ends: np.ndarray, least: float, n_paths: int) -> bool:
    """Return whether the upper tail is heavy, given the largest value in each bucket and the least of all."""
    top = np.sort(ends)[-int(min(n_paths / 5, 3 * math.sqrt(n_paths), BUCKETS / 2)) - 1 :]
    tail = top[top > top[0]]
    if len(tail) < LEAST_TAIL:
        return False
    scatter = 1 / math.sqrt(len(tail))
    margin = (pareto_shape(tail - top[0]) - HEAVY) / scatter
    return margin > MARGIN or (
        margin > LOGNORMAL_MARGIN and lognormal_width(tail - least, n_paths) > WIDE + WIDTH_MARGIN * scatter
    )


def lognormal_width(tail: np.ndarray, n_paths: int) -> float:
    """Return the σ of a lognormal law that fits the largest of the buckets' maxima, which are sorted and positive."""
    n_buckets = min(n_paths, BUCKETS)
    ranks = (1 - np.arange(len(tail) - 0.5, 0, -1) / n_buckets) ** (n_buckets / n_paths)
    return float(np.polyfit(list(map(NormalDist().inv_cdf, ranks)), np.log(tail), 1)[0])


def pareto_shape(excess: np.ndarray) -> float:
    """Return the shape of the generalised Pareto law that these sorted, positive values follow.

    The likelihood is profiled over the ratio of shape to scale, on a grid wide enough for values that span decades.
    """
    logs = np.log(excess) - np.log(excess[len(excess) // 2])
    log_ratios = np.linspace(-4, 4, 49) * max(1, -logs[len(logs) // 4])
    shapes = np.logaddexp(0, log_ratios[:, None] + logs).mean(axis=1)
    return float(shapes[(log_ratios - np.log(shapes) - shapes).argmax()])
