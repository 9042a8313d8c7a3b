"""The bias of some steps: paths on them, against the same paths on steps half as long.

Paths that share their noise can drift apart, since each state feeds back on its own record, and then chance swamps
their difference. But the mean obeys a linear equation. So the runs may be set equal again every few steps, while
the difference of their means so far is carried on by Lindblad's equation.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..runtime.accuracy.pilot_noise import KEY
from ..runtime.base.grid import Grid
from ..runtime.noise.sources import Drawn
from .gauges import Gauges
from .monitor import Monitor, stepper_for
from .system import Operators
from .work import Stepper

N_GROUPS = 16  # of paths, whose separate estimates give the standard error
N_GLANCES = 8  # more times, at which only the frequency is measured
MOST_CARRIED_LEVELS = 64  # past which a density matrix is too dear, and each restart's difference is taken to last


class Bias(NamedTuple):
    """At the worst time and observable, relative to its size."""

    most: float  # two standard errors above the estimate
    least: float  # and below it
    frequency: float


@dataclass(frozen=True)
class Halves:
    """The coarse steps' noise on their halves, in either order."""

    drawn: Drawn
    sign: int

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        wholes = range(intervals.start // 2, (intervals.stop + 1) // 2)
        xi = self.drawn.gaussians(paths, wholes, 2) @ np.array([[1, 1], [self.sign, -self.sign]]) * math.sqrt(0.5)
        return xi.reshape(*xi.shape[:2], 2 * len(wholes), 1)[:, :, intervals.start % 2 :][:, :, : len(intervals)]


class Comparison:
    def __init__(self, operators: Operators, gauges: Gauges, stepper: Stepper, grid: Grid, counted: np.ndarray) -> None:
        """`counted` are the grid indices of the times that matter."""
        self.operators, self.gauges, self.dtype = operators, gauges, stepper.dtype
        self.grid, self.counted = grid, counted
        drawn, fine = Drawn(KEY, len(operators.channels)), grid.refined(2)
        # The mean of both orders, of the halves or of the stages, cancels the largest errors on each path.
        self.monitors = [Monitor(operators, stepper, fine, Halves(drawn, sign)) for sign in (1, -1)]
        orders = (False, True)[: 1 + (len(operators.channels) + bool(operators.losses) > 1)]
        self.monitors += [Monitor(operators, stepper, grid, drawn, is_reversed) for is_reversed in orders]

    def bias(self, n_paths: int, window: int) -> Bias:
        """With a restart after each `window` steps."""
        n_steps, operators = len(self.grid), self.operators
        edges = np.append(np.arange(0, n_steps, window), n_steps)
        glances = np.linspace(0, n_steps, N_GLANCES + 1).round().astype(int)
        marks = np.unique(np.concatenate([self.counted, glances, edges]))
        states = np.empty((len(self.monitors), n_paths, operators.start.size), self.dtype)
        is_carried = window < n_steps and operators.dim <= MOST_CARRIED_LEVELS and not operators.is_sparse
        past, found = Carried(operators, self.gauges, self.grid, self.dtype) if is_carried else Lasting(), []
        for first, last in pairwise(marks.searchsorted(edges)):
            saves = marks[first : last + 1]
            is_counted = np.isin(saves, self.counted) & ((saves > saves[0]) | (first == 0))
            slots = np.append(np.flatnonzero(is_counted), len(saves) - 1)
            gaps, means, expectations = self._window(saves, slots, states)
            gaps[:, :, 0] += past.effect(saves, slots) if first else 0
            found.append((gaps.swapaxes(0, 1)[:-1], means[:-1], expectations))
            if window < n_steps:
                past.add(states, gaps[:, -1:, 0])
                states[:] = states[0]
        gaps, means, expectations = map(np.concatenate, zip(*found))
        sizes, bias = self.gauges.sizes(means, expectations), np.linalg.norm(gaps.mean(axis=1), axis=-1)
        doubt = 2 * np.sqrt(gaps.var(axis=1).sum(axis=-1) / max(gaps.shape[1] - 1, 1))
        most, least = (float((part / sizes).max()) for part in (bias + doubt, bias - doubt))
        return Bias(most, least, self.gauges.frequency(expectations))

    def _window(self, saves: np.ndarray, slots: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each group's difference in the values at `slots`; the mean values; the mean expectations at all `saves`."""
        values, expectations = [], []
        for monitor, k, carried in zip(self.monitors, (2, 2, 1, 1), states):
            out = self.gauges.empty(self.operators, len(carried), len(saves), self.dtype)
            monitor.resume(range(len(carried)), out, k * saves, carried)
            values.append(_grouped(self.gauges.values(self.operators, out, slots)).mean(axis=1))
            expectations.append(out.expectations.mean(axis=0))
        return _difference(values), values[0].mean(axis=0), expectations[0]


class Lasting:
    """The differences before the last restart, as if they neither faded nor turned."""

    gaps: np.ndarray

    def add(self, states: np.ndarray, gaps: np.ndarray) -> None:
        self.gaps = gaps

    def effect(self, saves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return self.gaps


class Carried:
    """The same under Lindblad's equation. Its first path is the mean state, and each other adds one group's bias."""

    def __init__(self, operators: Operators, gauges: Gauges, grid: Grid, dtype: np.dtype) -> None:
        self.are_kets, self.gauges = not operators.is_density, gauges
        self.operators = Operators(operators.system.unwatched(), operators.span)
        self.monitor = Monitor(self.operators, stepper_for(self.operators, gauges.observed, dtype), grid, Drawn(KEY, 0))
        self.means = np.zeros((2, 1), dtype)

    def add(self, states: np.ndarray, gaps: np.ndarray) -> None:
        found = [x.mT @ x.conj() / x.shape[1] if self.are_kets else x.mean(axis=1) for x in map(_grouped, states)]
        found = [rho.reshape(len(rho), -1) for rho in found]
        bias, mean = self.means[1:] - self.means[0] + _difference(found), found[0].mean(axis=0)
        self.means = np.vstack([mean, mean + bias])

    def effect(self, saves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        out = self.gauges.empty(self.operators, len(self.means), len(saves), self.means.dtype)
        self.monitor.resume(range(len(self.means)), out, saves, self.means)
        values = self.gauges.values(self.operators, out, slots)[:, :, 0]
        return values[1:] - values[0]


def _difference(runs: list[np.ndarray]) -> np.ndarray:
    """The coarse runs' mean, less that of the two fine ones."""
    return np.mean(runs[2:], axis=0) - np.mean(runs[:2], axis=0)


def _grouped(paths: np.ndarray) -> np.ndarray:
    return paths.reshape(math.gcd(len(paths), N_GROUPS), -1, *paths.shape[1:])
