"""Where the steps fall: on every saved time, on every jump of a coefficient, and on the grid of a given noise."""

from dataclasses import dataclass

import numpy as np

from ..base.grid import Grid
from ..equations.jumps import find_jumps
from ..noise.noise import DEFAULT_MODES, Noise
from ..noise.sources import Drawn, Given
from .request import Request


@dataclass(frozen=True)
class Timeline:
    knots: np.ndarray  # the times that steps must land on
    saved: np.ndarray  # the places of the saved times among them
    on_grid: np.ndarray | None  # their indices in the grid of the given noise


def timeline(request: Request, seeks_jumps: bool = False) -> Timeline:
    ts, brownian = request.ts, request.brownian
    knots, saved = ts, np.arange(len(ts))
    jumps = request.model.jumps
    if seeks_jumps and brownian is None and len(hidden := find_jumps(request.model, ts[0], ts[-1])):
        jumps = np.union1d(jumps, hidden)
    if len(jumps):
        jumps = jumps[(ts[0] < jumps) & (jumps < ts[-1])]
        jumps = jumps[np.diff(jumps, prepend=-np.inf) > 8 * np.spacing(abs(jumps))]
        knots = np.union1d(ts, jumps[~Grid.through(ts).nearest(jumps)[1]])
        saved = knots.searchsorted(ts)
    if brownian is None:
        return Timeline(knots, saved, None)
    indices, found = brownian.noise.grid.nearest(knots)
    found[1:] &= indices[1:] > indices[:-1]
    if not found[saved].all():
        raise ValueError(
            f"ts must lie on the grid of brownian, and {ts[~found[saved]][0]:g} does not; "
            "take ts from brownian.t, or build the Brownian on a grid that holds them"
        )
    if not found.all():
        raise ValueError(
            f"a Sampled coefficient jumps at t = {knots[~found][0]:g}, which is not on the grid of brownian; "
            "build the Brownian on a grid that holds every jump"
        )
    return Timeline(knots, saved, indices)


def coarsest(noise: Noise, line: Timeline) -> float:
    """The longest interval of the noise within the run."""
    assert line.on_grid is not None
    grid = noise.grid
    first, last = grid.starts[1:-1].searchsorted([line.on_grid[0], line.on_grid[-1] - 1], "right")
    return float(grid.spacings[first : last + 1].max())


def lay_steps(
    request: Request, line: Timeline, longest: float | None, name: str, modes: int
) -> tuple[Noise, np.ndarray]:
    """The noise with one interval for each step of at most `longest`, and the grid indices of the saved times."""
    given = request.brownian.noise if request.brownian else None
    if given is None or line.on_grid is None:
        grid = Grid.through(line.knots, longest or np.inf, name)
        drawn = Noise(grid, Drawn(request.key, request.model.n_noises), request.n_paths, modes)
        return drawn, grid.starts[line.saved]
    edges = None if longest is None else _edges(given, line, longest, name)
    if edges is None:
        modes = min(modes, given.modes) if name == "tol" else given.modes
        same = given if modes == given.modes else Noise(given.grid, given.source, given.n_paths, modes)
        return same, line.on_grid[line.saved]
    if isinstance(given.source, Given):  # k values tell about k modes
        modes = min(DEFAULT_MODES, int(np.diff(edges).max()))
    elif name != "tol":
        modes = given.modes
    return given.joined(edges, modes), edges.searchsorted(line.on_grid[line.saved])


def _edges(noise: Noise, line: Timeline, longest: float, name: str) -> np.ndarray | None:
    """The grid indices at which steps end, or None if every step is one interval."""
    assert line.on_grid is not None
    interval = coarsest(noise, line)
    slack = 1e-9 * longest + 4 * np.spacing(abs(line.knots).max())
    if interval > longest + slack:
        raise ValueError(
            f"{name} needs steps of at most {longest:.3g}, but brownian has an interval of {interval:.3g}; "
            f"pass brownian.refine({int(np.ceil(interval / longest))}), or a larger {name}"
        )
    if 2 * noise.grid.spacings.min() > longest + slack:
        return None
    t, edges = noise.grid.times(range(len(noise.grid))), [int(line.on_grid[0])]
    for knot in line.on_grid[1:].tolist():
        while edges[-1] < knot:
            edges.append(min(knot, int(t.searchsorted(t[edges[-1]] + longest + slack, "right")) - 1))
    return np.array(edges) if len(edges) - 1 < edges[-1] - edges[0] else None
