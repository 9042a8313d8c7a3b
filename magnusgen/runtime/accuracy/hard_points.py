"""Which points of a sweep get a pilot of their own."""

import numpy as np
from numpy.typing import ArrayLike


def hard_points(difficulties: ArrayLike, count: int) -> list[int]:
    """Return the indices of up to `count` points: the hardest, and then others at even ranks down to the easiest.

    The difficulties are only guesses, and the spread shows where they are wrong. Points that seem equally hard keep
    their order, so that they are taken from one end of the sweep to the other.
    """
    ranked = np.argsort(-np.nan_to_num(np.asarray(difficulties, float), nan=np.inf), kind="stable")
    ranks = np.unique(np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int))
    return ranked[ranks].tolist()
