"""The step of the expansion: the flow of Σ weight × bracket for unit time, as Castell and Gaines proposed.

Where that step cannot be trusted, the series is no good either. Substeps then follow the equation itself along the
polynomial path that the step's Gaussians describe, so they need no further noise.
"""

import math

from ..codegen.graph import Node
from .brackets import DRIFT, brackets_of
from .formulas import FlowMethod, Ingredients, StepFormulas
from .runge_kutta import CASH_KARP, CLASSICAL

FIFTH_ORDER_FROM = 4  # the order of the series from which its flow is taken at order 5, and its weights are ranked


def is_ranked(method: FlowMethod, n_noises: int) -> bool:
    return method.scheme == "series" and n_noises == 1 and method.order >= FIFTH_ORDER_FROM and method.modes > 4


def series_step(given: Ingredients) -> StepFormulas:
    method, n_noises = given.method, len(given.dynamics.diffusion)
    members = brackets_of(given.dynamics).up_to(method.order)
    weights = given.weights(members, is_ranked(method, n_noises))
    scales = [given.root ** sum(1 if j else 2 for j, _ in word) for word in members]
    tableau = CASH_KARP if method.order >= FIFTH_ORDER_FROM else CLASSICAL
    field = given.combination(zip(weights, scales, members.values()))
    end, bend = tableau.flow(field, given.start)
    # The end is no measure of size, since it grows with the bend. The first stage is, where the start is near 0.
    margin = given.margin(bend, given.square(given.start), given.square(field(given.start, 0.0)))

    modes = min(method.modes, 1 + max((mode for _, mode in given.gaussians), default=0))
    basis = _legendre(given.share, modes)
    letters = [(given.graph.node(1), given.h, members[DRIFT])]
    for j, noise in enumerate(given.dynamics.noises):
        letters.append((given.graph.dot((given.gaussian(j, m) for m in range(modes)), basis), given.root, noise))
    slope = given.combination(letters)(given.point, given.share)
    return StepFormulas(end, margin, slope, given.graph.node(0), given.point)


def _legendre(s: Node, modes: int) -> list[Node]:
    """Return the orthonormal Legendre polynomials on [0, 1] at s, by Bonnet's recurrence."""
    plain = [s.graph.node(1), 2 * s - 1]
    for m in range(1, modes - 1):
        plain.append(plain[1] * plain[m] * ((2 * m + 1) / (m + 1)) - plain[m - 1] * (m / (m + 1)))
    return [plain[m] * math.sqrt(2 * m + 1) for m in range(modes)]
