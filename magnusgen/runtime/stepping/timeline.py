"""Where the steps fall: on every saved time, on every jump of a coefficient, and on the grid of a given noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ..base.alerts import alert
from ..base.grading import EVEN, Grading
from ..base.grid import Grid
from ..equations.evaluation import Evaluator
from ..equations.features import Features, find_features
from ..equations.resolution import resolution_warning
from .run import Run

MAX_KNOTS = 10**8
SET_STEP_TOL = 1e-2  # the error from the rounding of times that gets a warning where the user has set the steps


@dataclass(frozen=True)
class Timeline:
    """The times that steps must land on, and how long the steps between them may be."""

    knots: np.ndarray  # the times that steps must land on
    saved: np.ndarray  # the places of the saved times among them
    on_grid: np.ndarray | None = None  # their indices in the grid of the given noise
    paces: np.ndarray | float = 1.0  # for each gap, the share of the longest step that its own may have
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0))  # of a coefficient; they are among the knots
    longest: float = np.inf  # the step that sees every feature of the coefficients

    def grid(self, step: float, name: str = "tol") -> Grid:
        return Grid.through(self.knots, step * self.paces, name)

    @property
    def breaks(self) -> np.ndarray:
        """The knots at which a coefficient jumps, or one of its short features begins or ends."""
        if not isinstance(self.paces, np.ndarray):
            return self.jumps
        return np.union1d(self.jumps, self.knots[1:-1][self.paces[1:] != self.paces[:-1]])

    def with_knots(self, knots: np.ndarray) -> "Timeline":
        """Return the line with these knots, which hold the saved times. Each gap keeps the pace that its middle had."""
        paces = self.paces
        if isinstance(paces, np.ndarray):
            paces = paces[self.knots[1:-1].searchsorted((knots[1:] + knots[:-1]) / 2)]
        return replace(self, knots=knots, saved=knots.searchsorted(self.knots[self.saved]), paces=paces)

    def graded(self, grading: Grading, step: float) -> "Timeline":
        """Add the layers of short steps that `grading` asks for where the longest step is `step`."""
        if grading == EVEN:
            return self
        ends, starts = self.knots[self.saved], np.append(self.knots[0], self.jumps)
        before, after = grading.before.bands(step), grading.after.bands(step)
        stops = np.union1d(ends, starts)
        added = [
            _within(ends[1:], -before[0], ends[1:] - stops[stops.searchsorted(ends[1:]) - 1], starts[: len(after[0])]),
            _within(starts, after[0], stops[stops.searchsorted(starts) + 1] - starts, ends[: len(before[0])]),
        ]
        line = self.with_knots(_merged(self.knots, np.concatenate(added)))
        left, right = line.knots[:-1], line.knots[1:]
        nudge = (right - left) / 8  # so that rounding never puts a gap in the band before its own
        to_end = ends[ends.searchsorted(right)] - right + nudge
        from_start = left - starts[starts.searchsorted(left, "right") - 1] + nudge
        steps = np.minimum(
            *(np.append(s, step)[e.searchsorted(x)] for (e, s), x in ((before, to_end), (after, from_start)))
        )
        steps = np.minimum(steps, grading.along.at((left + right) / 2 - self.knots[0]))
        # A little longer, since a short gap far from 0 is rounded by a share of its length.
        steps = steps + 2 * np.spacing(np.maximum(abs(left), abs(right)))
        return replace(line, paces=np.minimum(line.paces, steps / step))

    def thinned(self, most: int) -> "Timeline":
        """Keep so many saved times, and those on either side of each of the `breaks`.

        Steps that serve this line serve the whole one, which only shortens them.
        """
        if len(self.saved) <= most:
            return self
        last = len(self.saved) - 1
        spread = np.concatenate([np.geomspace(1, last, most // 6), np.linspace(0, last, most - most // 6)]).round()
        beside = (self.knots[self.saved].searchsorted(self.breaks)[:, None] + [-1, 0, 1]).clip(0, last)
        return replace(self, saved=self.saved[np.union1d(spread.astype(int), beside)])

    def without_spare_knots(self) -> "Timeline":
        is_needed = np.isin(self.knots, self.jumps)
        is_needed[self.saved] = True
        if isinstance(self.paces, np.ndarray):
            is_needed[1:-1] |= self.paces[1:] != self.paces[:-1]
        return self.with_knots(self.knots[is_needed])


def _within(origins: np.ndarray, offsets: np.ndarray, room: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """Add to each origin the offsets that fit in its room, or in half of it if a layer may come from the other end."""
    if len(origins) * len(offsets) > MAX_KNOTS:
        raise ValueError(
            f"ts has {len(origins):,} times, each of which needs {len(offsets)} shorter steps for the fast rates, "
            f"past the limit of {MAX_KNOTS:.0e} together; save fewer times"
        )
    fits = abs(offsets) < room[:, None] * (0.51 if len(opposite) else 0.9)
    return (origins[:, None] + offsets)[fits]


def _merged(knots: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Return the union of both, without the added times that only rounding tells from another."""
    added = np.unique(added)
    added = added[np.diff(added, prepend=-np.inf) > 8 * np.spacing(abs(added))]
    at = knots.searchsorted(added).clip(1, len(knots) - 1)
    return np.union1d(knots, added[np.minimum(added - knots[at - 1], knots[at] - added) > 8 * np.spacing(abs(added))])


def timeline(run: Run, evaluators: Sequence[Evaluator], tol: float | None = None) -> Timeline:
    """Return the times that steps must land on, for all of these coefficients.

    With `tol`, functions and formulas are searched for jumps and for short features.
    """
    ts, brownian = run.ts, run.brownian
    line, sampled = Timeline(ts, np.arange(len(ts))), [each.jumps for each in evaluators if len(each.jumps)]
    jumps = np.unique(np.concatenate(sampled)) if sampled else np.empty(0)
    if tol and any(any(each.varies) for each in evaluators):
        features = reduce(Features.joined, (find_features(each, ts[0], ts[-1], tol) for each in evaluators))
        if brownian is None:
            features, longest = features.evened(ts[0], ts[-1])
            line, jumps = _paced(line, features, longest), np.union1d(jumps, features.jumps)
        else:  # its grid is given, so the steps can only be short
            line = replace(line, longest=min(features.steps.min(), np.diff(features.jumps).min(initial=np.inf) / 2))
    if len(jumps):
        warnings = (resolution_warning(each, jumps, ts[0], ts[-1], tol or SET_STEP_TOL) for each in evaluators)
        if warning := next(filter(None, warnings), ""):
            alert(warning)
        line = _with_jumps(line, jumps)
    if brownian is None:
        return line
    knots, saved = line.knots, line.saved
    indices, found = brownian.noise.grid.nearest(knots, _rounding(knots, brownian.noise.grid))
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
    return replace(line, on_grid=indices)


def _paced(line: Timeline, features: Features, longest: float) -> Timeline:
    """Return the line with shorter steps wherever the coefficients have short features."""
    if len(features.edges) == 1:
        return replace(line, longest=longest)
    line = line.with_knots(_merged(line.knots, features.edges[1:]))
    return replace(line, paces=features.at((line.knots[1:] + line.knots[:-1]) / 2) / longest, longest=longest)


def _with_jumps(line: Timeline, jumps: np.ndarray) -> Timeline:
    """Return the line with a knot at each jump. A jump that is a knot but for rounding stays that knot."""
    first, last = line.knots[[0, -1]]
    jumps = jumps[(first < jumps) & (jumps < last)]
    jumps = jumps[np.diff(jumps, prepend=-np.inf) > 8 * np.spacing(abs(jumps))]
    places, is_knot = Grid.through(line.knots).nearest(jumps)
    is_knot &= np.bincount(places[is_knot], minlength=len(line.knots))[places] == 1  # not the two ends of a pulse
    jumps = np.where(is_knot, line.knots[places], jumps)
    return replace(line.with_knots(np.union1d(line.knots, jumps)), jumps=jumps[(first < jumps) & (jumps < last)])


def _rounding(times: np.ndarray, grid: Grid) -> float:
    """Return the relative precision of the times, which is single if they or the grid's knots were float32."""
    with np.errstate(over="ignore"):
        is_single = any((t.astype(np.float32) == t).all() for t in (times, grid.knots))
    return float(np.finfo(np.float32 if is_single else float).eps)
