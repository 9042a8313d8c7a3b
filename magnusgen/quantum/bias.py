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
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn, Key
from ..runtime.stepping.loop import Loop
from ..runtime.stepping.state import State
from ..runtime.stepping.stepper import Block
from .gauges import Gauges
from .operators import Operators
from .stepper import MeasuredStepper, StageEngine, stage_engine

N_GROUPS = 16  # of paths, whose separate estimates give the standard error
N_GLANCES = 8  # more times, at which only the frequency is measured
MOST_CARRIED_LEVELS = 64  # past which a density matrix is too dear, and each restart's difference is taken to last


class BiasBounds(NamedTuple):
    """The bias at the worst time and observable, relative to the size of that observable."""

    most: float  # two standard errors above the estimate
    least: float  # and below it
    frequency: float


@dataclass(frozen=True)
class Halves:
    """The coarse steps' noise on their halves, in either order."""

    drawn: Drawn
    sign: int

    @property
    def key(self) -> Key:
        return self.drawn.key

    @property
    def n_noises(self) -> int:
        return self.drawn.n_noises

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        wholes = range(intervals.start // 2, (intervals.stop + 1) // 2)
        xi = self.drawn.gaussians(paths, wholes, 2) @ np.array([[1, 1], [self.sign, -self.sign]]) * math.sqrt(0.5)
        return xi.reshape(*xi.shape[:2], 2 * len(wholes), 1)[:, :, intervals.start % 2 :][:, :, : len(intervals)]


class Comparison:
    """Runs on `grid` and on its halves. `counted` are the grid indices of the times that matter."""

    def __init__(self, engine: StageEngine, gauges: Gauges, grid: Grid, counted: np.ndarray) -> None:
        operators = engine.operators
        self.engine, self.operators, self.gauges, self.dtype = engine, operators, gauges, engine.dtype
        self.grid, self.counted = grid, counted
        drawn, fine = Drawn(KEY, len(operators.channels)), grid.refined(2)
        # The mean of both orders, of the halves or of the stages, cancels the largest errors on each path.
        self.runs = [(Noise(fine, Halves(drawn, sign), 0, 1), False) for sign in (1, -1)]
        orders = (False, True)[: 1 + (len(operators.channels) + bool(operators.losses) > 1)]
        self.runs += [(Noise(grid, drawn, 0, 1), is_reversed) for is_reversed in orders]

    def bias(self, n_paths: int, window: int) -> BiasBounds:
        """Measure the bias, and set the runs equal again after each `window` steps."""
        n_steps, operators = len(self.grid), self.operators
        edges = np.append(np.arange(0, n_steps, window), n_steps)
        glances = np.linspace(0, n_steps, N_GLANCES + 1).round().astype(int)
        marks = np.unique(np.concatenate([self.counted, glances, edges]))
        states = np.tile(operators.start.astype(self.dtype).ravel(), (len(self.runs), n_paths, 1))
        is_carried = window < n_steps and operators.dim <= MOST_CARRIED_LEVELS and not operators.is_sparse
        past, found = CarriedBias(operators, self.gauges, self.grid, self.dtype) if is_carried else LastingBias(), []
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
        chance = 2 * np.sqrt(gaps.var(axis=1).sum(axis=-1) / max(gaps.shape[1] - 1, 1))
        most, least = (float((part / sizes).max()) for part in (bias + chance, bias - chance))
        return BiasBounds(most, least, self.gauges.frequency(expectations))

    def _window(self, saves: np.ndarray, slots: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each group's difference in the values at `slots`; the mean values; the mean expectations at all `saves`."""
        values, expectations = [], []
        for (noise, is_reversed), k, carried in zip(self.runs, (2, 2, 1, 1), states):
            out = _resume(MeasuredStepper(self.engine, noise, k * saves, is_reversed), self.gauges, carried)
            values.append(_grouped(self.gauges.values(self.operators, out, slots)).mean(axis=1))
            expectations.append(out["expectations"].mean(axis=0))
        return _difference(values), values[0].mean(axis=0), expectations[0]


class LastingBias:
    """The differences before the last restart, as if they neither faded nor turned."""

    gaps: np.ndarray

    def add(self, states: np.ndarray, gaps: np.ndarray) -> None:
        self.gaps = gaps

    def effect(self, saves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return self.gaps


class CarriedBias:
    """The same under Lindblad's equation. Its first path is the mean state, and each other adds one group's bias."""

    def __init__(self, operators: Operators, gauges: Gauges, grid: Grid, dtype: np.dtype) -> None:
        self.are_kets, self.gauges = not operators.is_density, gauges
        self.operators = Operators(operators.system.unwatched(), operators.span)
        self.engine, self.noise = stage_engine(self.operators, gauges.observed, dtype), Noise(grid, Drawn(KEY, 0), 0, 1)
        self.means = np.zeros((2, 1), dtype)

    def add(self, states: np.ndarray, gaps: np.ndarray) -> None:
        found = [x.mT @ x.conj() / x.shape[1] if self.are_kets else x.mean(axis=1) for x in map(_grouped, states)]
        found = [rho.reshape(len(rho), -1) for rho in found]
        bias, mean = self.means[1:] - self.means[0] + _difference(found), found[0].mean(axis=0)
        self.means = np.vstack([mean, mean + bias])

    def effect(self, saves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        out = _resume(MeasuredStepper(self.engine, self.noise, saves), self.gauges, self.means)
        values = self.gauges.values(self.operators, out, slots)[:, :, 0]
        return values[1:] - values[0]


def _resume(stepper: MeasuredStepper, gauges: Gauges, states: np.ndarray) -> State:
    """Advance `states` in place from the stepper's first saved time to its last, and return what it saves."""
    out = gauges.empty(stepper.engine.operators, len(states), len(stepper.saves), states.dtype)
    Loop(stepper).resume(Block(range(len(states)), out, State(state=states)))
    return out


def _difference(runs: list[np.ndarray]) -> np.ndarray:
    """The coarse runs' mean, less that of the two fine ones."""
    return np.mean(runs[2:], axis=0) - np.mean(runs[:2], axis=0)


def _grouped(paths: np.ndarray) -> np.ndarray:
    return paths.reshape(math.gcd(len(paths), N_GROUPS), -1, *paths.shape[1:])
