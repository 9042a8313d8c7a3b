"""The variance that the rarest paths add to a mean over Sobol points, whether or not any of them was drawn.

Each scrambling has about one path in the farthest 1/m of a tail, for m paths in each. Those few paths leave most of the
error, and if the tail is heavy their scatter mostly understates their variance. The body of the tail is known well, so
a shifted lognormal law is fitted to it and gives that variance.
"""

import math
from statistics import NormalDist

import numpy as np

from .tails import BUCKETS

FEWEST_PATHS = 256  # below which a sample does not show its tail
N_RANKS, FIRST_RANK, RANK_RATIO = 6, 4, 32  # The fit reads so many quantiles, whose ranks span up to this ratio.
CHECKED_RANK, LEAST_REACH = 3, 0.25  # A tail whose value at this rank falls below this share of the fit's is bounded.
WIDTHS = (0.05, 3.0)  # of the lognormal law. A lighter tail needs no fit, and a heavier one gets a warning.

_NORMAL = NormalDist()
_quantiles, _below = np.vectorize(_NORMAL.inv_cdf), np.vectorize(_NORMAL.cdf, otypes=[float])


def variance_of_rarest(ends: np.ndarray, n_paths: int, n_groups: int) -> np.ndarray:
    """Return that variance for each entry, or 0 where no such law fits. `ends` are those of `Extremes`."""
    if n_paths < FEWEST_PATHS:
        return np.zeros(ends.shape[-1])
    with np.errstate(all="ignore"):
        return np.asarray(sum(_of_one_side(side, n_paths, n_groups) for side in ends))


def _of_one_side(ends: np.ndarray, n_paths: int, n_groups: int) -> np.ndarray:
    """Fit α + β exp(σ z) to the gaps between quantiles, whose logarithms are linear in the normal quantile z."""
    n_buckets = min(n_paths, BUCKETS)
    top, last = -np.sort(-ends, axis=0), min(n_paths // 4, n_buckets // 2)
    ranks = np.append(CHECKED_RANK, np.geomspace(max(last / RANK_RATIO, FIRST_RANK), last, N_RANKS).round()).astype(int)
    z = _quantiles((1 - (ranks - 0.5) / n_buckets) ** (n_buckets / n_paths))
    logs = np.log(np.diff(top[ranks[1:] - 1], axis=0) / np.diff(z[1:])[:, None])
    fits = np.isfinite(logs).all(axis=0) & (top[3 * last // 2] > top[n_buckets - 1])  # not so near a payoff's floor
    middles = (z[1:-1] + z[2:]) / 2
    width, level = np.polyfit(middles, np.where(fits, logs, 0), 1, w=np.sqrt(np.diff(ranks[1:])))
    fits &= width > WIDTHS[0]
    sigma = width.clip(*WIDTHS)
    beta = np.exp(level + (width - sigma) * middles.mean()) / sigma
    reach = top[CHECKED_RANK - 1] - top[ranks[1] - 1]
    fits &= reach > LEAST_REACH * beta * (np.exp(sigma * z[0]) - np.exp(sigma * z[1]))
    share = n_groups / n_paths
    edge = -_NORMAL.inv_cdf(share)
    mean, square = (np.exp((k * sigma) ** 2 / 2) * _below(k * sigma - edge) / share for k in (1, 2))
    variance = n_groups * (beta / n_paths) ** 2 * (square - mean**2)
    return np.where(fits & (variance < math.inf), variance, 0)
