"""The longest step at which the commutators of a sparse equation cannot blow up.

At a wall they grow faster than the operators themselves, and a rare large Gaussian then makes exp(Y) huge.
A pilot of a few paths would miss that, so this bounds it beforehand.
"""

import numpy as np

from ..base.gershgorin import growth_bound
from ..equations.blocks import Blocks
from .step import Step

SIGMAS = 4.0
ALLOWED_GROWTH = 2.0  # of the logarithm of the norm, in one step


def longest_stable(step: Step, members: list[Blocks], span: float) -> float:
    """`members` are those of `step`, for a step of length 1."""
    weights = step.weigh(np.random.default_rng(0).standard_normal((4096, step.channels, step.modes)))
    extremes = np.array([weights.mean(axis=0) + sign * SIGMAS * weights.std(axis=0) for sign in (-1, 1)]).T
    drift, n_letters = members[0], len(step.tree.letters)
    plain = growth_bound(drift.matrix)

    def is_stable(h: float, k: int) -> bool:
        terms = (drift * h + members[k] * (c * h ** step.tree.powers[k]) for c in extremes[k])
        return all(growth_bound(term.matrix) - plain * h <= ALLOWED_GROWTH for term in terms)

    h = span
    for k in range(n_letters, len(members)):
        if is_stable(h, k):
            continue
        while not is_stable(h / 4, k) and h > 1e-9 * span:
            h /= 4
        unstable, h = h, h / 4
        for _ in range(3):
            middle = np.sqrt(h * unstable)
            h, unstable = (middle, unstable) if is_stable(middle, k) else (h, middle)
    return float(h)
