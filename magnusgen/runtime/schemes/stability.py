"""The longest steps at which a sparse equation cannot blow up.

At a boundary its commutators grow faster than the operators themselves, and a rare large Gaussian then makes exp(Y)
huge. A pilot of a few paths would miss that, so this module bounds the growth beforehand.
"""

import math

import numpy as np
from scipy import sparse

from ..base.gershgorin import growth_bound
from ..equations.algebra import Matrix
from ..equations.blocks import Blocks
from .step import Step

RARE_DEVIATIONS = 4.0  # A step must be stable for weights that are so many standard deviations from their means.
ALLOWED_GROWTH = 2.0  # A commutator may add this to the logarithm of the norm in one step.
# This times √h is a rare large weight of a noise in one factor of a product.
FACTOR_SPREAD = RARE_DEVIATIONS * math.sqrt(0.5)
PROBED_NORM = 30.0  # Growth is measured with an exponent of this norm.


def longest_stable(step: Step, members: list[Blocks], span: float) -> float:
    """Return the longest step, up to `span`, at which no commutator with a rare large weight makes exp(Y) huge.

    `members` are the matrices of `step` for a length of 1.
    """
    weights = step.weigh(np.random.default_rng(0).standard_normal((4096, step.channels, step.modes)))
    extremes = np.array([weights.mean(axis=0) + sign * RARE_DEVIATIONS * weights.std(axis=0) for sign in (-1, 1)]).T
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


def longest_alone(noises: list[Matrix], growth: float, span: float) -> float:
    """Return the longest step at which the noises' factor lifts no mode by more than exp(`growth`) above another.

    A one-sided difference amplifies short waves, and with them the errors of the drift that was to damp them.
    """
    matrices = list(map(sparse.csr_array, noises))
    halves = [(a + a.conj().T) / 2 for a in matrices]
    bounds = [2 * float((abs(half).sum(axis=1) - abs(half.diagonal())).max()) for half in halves]
    reach = growth / FACTOR_SPREAD
    if not reach / math.sqrt(span) < math.hypot(*bounds) < math.inf:
        return math.inf
    rate = math.hypot(*(min(bound, _spread(a)) if bound > 0 else 0 for bound, a in zip(bounds, matrices)))
    return (reach / rate) ** 2 if rate else math.inf


def _spread(a: sparse.csr_array) -> float:
    """Return the range of the rates at which modes grow under `a`, measured on a rough vector.

    Gershgorin's bound on it is far too high at a boundary.
    """
    from scipy.sparse.linalg import expm_multiply

    weight, rough = PROBED_NORM / abs(a).sum(axis=0).max(), np.cos(np.arange(a.shape[0]) ** 2.0)
    spread = 0.0
    for exponent in (a * weight, a * -weight):
        settled = expm_multiply(exponent, rough)  # any vector grows a little at first
        spread += math.log(abs(expm_multiply(exponent, settled)).max() / abs(settled).max())
    return max(spread / float(weight), 0.0)
