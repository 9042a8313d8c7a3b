"""Whether the walls and the one-sided differences suit the flow that carries a field."""

from collections.abc import Sequence

import numpy as np
import sympy

from ..symbolic.symbols import t
from .grid import SpatialGrid
from .soundness import Case
from .walls import Wall

NOTICEABLE = 0.05  # a field counts as present where it has this share of its largest size at the start


class Transport:
    """Examines du = (c u′ + D u″) dt along one axis, where the flow has the velocity −c.

    Diffusion makes any wall and any difference sound once the cell Péclet number |c| h / D is at most 2.
    """

    def __init__(
        self, grid: SpatialGrid, field: int, walls: Sequence[Wall], factors: tuple[sympy.Expr, sympy.Expr], side: str,
        is_fed: bool,
    ) -> None:  # fmt: skip
        """`factors` are c and D, and `is_fed` says whether a source or a wall adds to the field."""
        self.grid, self.field, self.walls, self.factors, self.side, self.is_fed = (
            grid,
            field,
            walls,
            factors,
            side,
            is_fed,
        )
        self.k = grid.symbols.index(walls[0].axis)
        self.names = sorted({symbol.name for factor in factors for symbol in grid.parameters_in(factor)})
        self.varies = any(factor.has(t) for factor in factors)

    def objection(self, case: Case, span: float, x0: np.ndarray) -> str | None:
        grid, k = self.grid, self.k
        c, diffusivity = (grid.evaluate(f, case.time, given=case.given).reshape(grid.shape) for f in self.factors)
        with np.errstate(all="ignore"):
            velocity = np.where(abs(c) * grid.spacings[k] > 2 * (1 + 1e-9) * abs(diffusivity), -c.real, 0)
        if self.side != "central":
            return self._against_the_flow(velocity, case, span)
        size = abs(x0.reshape(-1, grid.size, x0[0].size)[self.field]).max(axis=1).reshape(grid.shape)
        places = grid.points[k].reshape(-1, *[1] * (len(grid.shape) - 1 - k))
        for end, wall in enumerate(self.walls):
            if wall.kind in ("periodic", "outflow"):
                continue
            toward = np.maximum(velocity if end else -velocity, 0)
            arrives = (toward.take([-end], k) > 0) & (abs(wall.place - places) < span * toward)
            if (arrives & (size > NOTICEABLE * size.max())).any() or (self.is_fed and arrives.all(axis=k).any()):
                return (
                    f"the flow carries the field into the {wall.kind} wall at {wall.axis} = {wall.place:g}"
                    f'{case.values}, which reflects it as short waves; make that end "outflow", or take an upwind '
                    "first_derivative, or refine the grid until diffusion spans a cell"
                )
        return None

    def _against_the_flow(self, velocity: np.ndarray, case: Case, span: float) -> str | None:
        """A downwind difference makes the shortest wave grow at the rate 2 |c| / h."""
        against = velocity * (1 if self.side == "forward" else -1)
        if 2 * against.max() * span <= -np.log(NOTICEABLE) * self.grid.spacings[self.k]:
            return None
        other = "backward" if self.side == "forward" else "forward"
        return (
            f"first_derivative={self.side!r} looks downwind along {self.walls[0].axis} at "
            f"{self.grid.describe(int(against.argmax()))}{case.values}, so short waves grow without bound; "
            f'use "central", or "{other}" if the flow goes that way everywhere'
        )
