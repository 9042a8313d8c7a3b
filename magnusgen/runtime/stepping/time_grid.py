"""The noise of a run, with one interval for each step: drawn anew, or joined from the intervals of a given one."""

import numpy as np

from ..base.grading import EVEN, Grading
from ..noise.noise import DEFAULT_MODES, Noise
from ..noise.sources import Drawn, Given
from .run import Run
from .timeline import Timeline


def coarsest(noise: Noise, line: Timeline) -> float:
    """Return the longest interval of the noise within the run."""
    assert line.on_grid is not None
    grid = noise.grid
    first, last = grid.starts[1:-1].searchsorted([line.on_grid[0], line.on_grid[-1] - 1], "right")
    return float(grid.spacings[first : last + 1].max())


def lay_steps(
    run: Run,
    line: Timeline,
    longest: float | None,
    name: str,
    modes: int,
    areas: bool = False,
    grading: Grading = EVEN,
) -> tuple[Noise, np.ndarray]:
    """Return the noise with an interval for each step of at most `longest`, and the grid indices of saved times."""
    given = run.brownian.noise if run.brownian else None
    if longest is not None and grading != EVEN:
        longest = min(longest, float(line.knots[-1] - line.knots[0]))
    fine = line if longest is None else line.graded(grading, longest)
    if given is None or line.on_grid is None:
        grid = fine.grid(longest or np.inf, name)
        drawn = Noise(grid, Drawn(run.key, run.n_channels), run.n_paths, modes, has_areas=areas)
        return drawn, grid.starts[fine.saved]
    edges = None if longest is None else _edges(given, line, fine, longest, name)
    if edges is None:
        modes = min(modes, given.modes) if name == "tol" else given.modes
        same = given if modes == given.modes else Noise(given.grid, given.source, given.n_paths, modes)
        return same, line.on_grid[line.saved]
    if areas and given.has_areas:  # `dt` keeps its steps rather than the areas, and `tol` has counted on the areas
        even = given.evened(edges)
        if name == "tol" or len(even) == len(edges):
            return given.joined_with_areas(even), even.searchsorted(line.on_grid[line.saved])
    if isinstance(given.source, Given):  # k values tell about k modes
        modes = min(DEFAULT_MODES, int(np.diff(edges).max()))
    elif name != "tol":
        modes = given.modes
    return given.joined(edges, modes), edges.searchsorted(line.on_grid[line.saved])


def _edges(noise: Noise, line: Timeline, fine: Timeline, longest: float, name: str) -> np.ndarray | None:
    """Return the grid indices at which steps end, or None if each step is one interval. `fine` has their paces."""
    assert line.on_grid is not None
    grid, rounding = noise.grid, 4 * np.spacing(abs(line.knots).max())
    limits = np.broadcast_to(longest * (1 + 1e-9) * fine.paces + rounding, len(fine.knots) - 1)
    cuts = np.union1d(grid.knots[(line.knots[0] < grid.knots) & (grid.knots < line.knots[-1])], fine.knots)
    middles = ((cuts[1:] + cuts[:-1]) / 2)[np.diff(cuts) > 2 * rounding]
    have, need = grid.spacings[grid.knots[1:-1].searchsorted(middles)], limits[fine.knots[1:-1].searchsorted(middles)]
    if have[worst := (have / need).argmax()] > need[worst]:
        raise ValueError(
            f"{name} needs steps of at most {need[worst]:.3g}, but brownian has an interval of {have[worst]:.3g}; "
            f"pass brownian.refine({int(np.ceil(have[worst] / need[worst]))}), or a larger {name}"
        )
    if 2 * grid.spacings.min() > limits.max():
        return None
    stops = np.union1d(line.on_grid, grid.nearest(fine.knots)[0])
    times, edges = grid.at(stops), [int(stops[0])]
    t = grid.times(range(len(grid)))
    for stop, limit in zip(stops[1:].tolist(), limits[fine.knots[1:-1].searchsorted((times[1:] + times[:-1]) / 2)]):
        while edges[-1] < stop:
            edges.append(min(stop, max(int(t.searchsorted(t[edges[-1]] + limit, "right")) - 1, edges[-1] + 1)))
    return np.array(edges) if len(edges) - 1 < edges[-1] - edges[0] else None
