"""The explicit Runge–Kutta methods that follow a vector field for unit time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..codegen.graph import Scalar
from .formulas import Slope, Vector


class Tableau(NamedTuple):
    """Butcher's tableau, with a combination of the stages that vanishes to a high order."""

    stages: Sequence[Sequence[float]]
    result: Sequence[float]
    bend: Sequence[float]  # for dx = λx dt it is about a third of x where |λh| = 1

    def flow(self, slope: Slope, x: Vector, start: float = 0.0, length: float = 1.0) -> tuple[Vector, Vector]:
        """Return the end of one step over this part of the time step, and its bend. `slope` includes the length."""
        graph, slopes = x[0].graph, list[Vector]()

        def moved(origin: Sequence[Scalar], weights: Sequence[float]) -> Vector:
            return [graph.sum([first, *(k[i] * c for k, c in zip(slopes, weights))]) for i, first in enumerate(origin)]

        for row in self.stages:
            slopes.append(slope(moved(x, row), start + length * sum(row)))
        return moved(x, self.result), moved([0.0] * len(x), self.bend)


KUTTA = Tableau([[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6], [1 / 3, -2 / 3, 1 / 3])
CLASSICAL = Tableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [1, 0, -2, 1])

# The pair of orders 5 and 4 of Cash and Karp (1990).
_STAGES = [
    [], [1 / 5], [3 / 40, 9 / 40], [3 / 10, -9 / 10, 6 / 5], [-11 / 54, 5 / 2, -70 / 27, 35 / 27],
    [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
]  # fmt: skip
_FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
ERROR = _FIFTH - [2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4]
CASH_KARP = Tableau(_STAGES, _FIFTH.tolist(), (100 * ERROR).tolist())

# The same pair as the kernel reads it for substeps: the stages, the result, its error, and the times of the stages.
SUBSTEP_TABLEAU = np.array(
    [*([*row, *[0] * (len(_STAGES) - len(row))] for row in _STAGES), _FIFTH, ERROR, list(map(sum, _STAGES))], float
).ravel()
