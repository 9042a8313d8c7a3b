"""The bias of some steps: paths on them, against the same paths on steps half as long.

Paths that share their noise can drift apart, since each state feeds back on its own record, and then chance swamps
their difference. But the mean obeys a linear equation. So the runs may be set equal again every few steps, while
the difference of their means so far is carried on by Lindblad's equation.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..runtime.accuracy.pilot_noise import KEY
from ..runtime.base.grid import Grid
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn, Key
from .gauges import Gauges, Walk
from .operators import Operators
from .splitting import Splitting
from .stepper import ROOM

N_GROUPS = 16  # of paths, whose separate estimates give the standard error
N_GLANCES = 8  # more times, at which only the frequency is measured
MOST_CARRIED_LEVELS = 64  # past which a density matrix is too dear, and each restart's difference is taken to last


class BiasBounds(NamedTuple):
    """The bias at the worst time and quantity, relative to the size of that quantity."""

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


def slots_at_once(method: Splitting, gauges: Gauges, n_paths: int) -> int:
    """Return how many saved times of so many paths there is room for."""
    slot_bytes = 16 * (len(method.x0) * gauges.keeps_states + len(gauges.observed) + 4 * gauges.n_values)
    return max(1, ROOM // (slot_bytes * n_paths))


class Comparison:
    """Runs on `grid` and on its halves. `counted` are the grid indices of the times that matter."""

    def __init__(self, method: Splitting, gauges: Gauges, grid: Grid, counted: np.ndarray) -> None:
        self.method, self.operators, self.gauges = method, method.operators, gauges
        self.grid, self.counted = grid, counted

    def _walks(self, n_paths: int) -> list[Walk]:
        """The mean of both orders, of the halves or of the stages, cancels the largest errors on each path."""
        operators, walk = self.operators, partial(Walk, self.method, self.gauges)
        drawn, fine = Drawn(KEY, len(operators.channels)), self.grid.refined(2)
        orders = (False, True)[: 1 + (len(operators.channels) + bool(operators.losses) > 1)]
        halved = [walk(Noise(fine, Halves(drawn, sign), n_paths, 1)) for sign in (1, -1)]
        return halved + [walk(Noise(self.grid, drawn, n_paths, 1), is_reversed) for is_reversed in orders]

    def bias(self, n_paths: int, window: int) -> BiasBounds:
        """Measure the bias, and set the runs equal again after each `window` steps."""
        n_steps, gauges, walks = len(self.grid), self.gauges, self._walks(n_paths)
        restarts = np.arange(window, n_steps, window)
        glances = np.linspace(0, n_steps, N_GLANCES + 1).round().astype(int)
        marks = np.unique(np.concatenate([self.counted, glances, restarts]))
        cuts = np.arange(0, len(marks), slots_at_once(self.method, gauges, n_paths))
        past: CarriedBias | LastingBias | None = None
        found = []
        for first, last in pairwise(np.unique(np.concatenate([cuts, marks.searchsorted(restarts), [len(marks) - 1]]))):
            saves = marks[first : last + 1]
            is_counted = np.isin(saves, self.counted) & ((saves > saves[0]) | (first == 0))
            slots = np.append(np.flatnonzero(is_counted), len(saves) - 1)
            gaps, means, expectations = self._window(walks, saves, slots)
            gaps[:, :, 0] += past.effect(saves, slots) if past else 0
            chance = 2 * gauges.norms(gaps.std(axis=0)) / math.sqrt(max(len(gaps) - 1, 1))
            found.append((gauges.norms(gaps.mean(axis=0))[:-1], chance[:-1], gauges.norms(means)[:-1], expectations))
            if saves[-1] in restarts:
                is_small = self.operators.dim <= MOST_CARRIED_LEVELS and not self.operators.system.processes
                past = past or (CarriedBias(self.method, gauges, self.grid) if is_small else LastingBias(gauges))
                past.add([walk.carried["state"] for walk in walks], gaps[:, -1:, 0])
                for walk, name in product(walks[1:], walks[0].carried):
                    walk.carried[name][:] = walks[0].carried[name]
        bias, chance, norms, expectations = map(np.concatenate, zip(*found))
        sizes = gauges.sizes(norms, expectations)
        most, least = (float((part / sizes).max()) for part in (bias + chance, bias - chance))
        return BiasBounds(most, least, gauges.frequency(expectations))

    def _window(self, walks: list[Walk], saves: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each group's difference in the values at `slots`; the mean values; the mean expectations at all `saves`."""
        values, expectations = [], []
        for walk, k in zip(walks, (2, 2, 1, 1)):
            out = walk.through(k * saves)
            values.append(_grouped(self.gauges.values(self.operators, out, slots)).mean(axis=1))
            expectations.append(out["expectations"].mean(axis=0))
        return _difference(values), values[0].mean(axis=0), expectations[0]


@dataclass
class LastingBias:
    """The states' differences before the last restart, as if they neither faded nor turned. Totals keep their own."""

    gauges: Gauges

    def add(self, states: list[np.ndarray], gaps: np.ndarray) -> None:
        self.gaps = gaps.copy()
        self.gaps[..., -self.gauges.n_totals :] = 0

    def effect(self, saves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return self.gaps


class CarriedBias:
    """The same under Lindblad's equation. Its first path is the mean state, and each other adds one group's bias."""

    def __init__(self, method: Splitting, gauges: Gauges, grid: Grid) -> None:
        self.are_kets, self.gauges, self.grid = not method.operators.is_density, gauges, grid
        self.operators = Operators(method.operators.system.unwatched(), method.operators.span)
        self.method = Splitting(self.operators, gauges.observed, method.dtype, is_filter=False)
        self.means = np.zeros((2, 1), method.dtype)
        self.totals = np.zeros((1, 1, gauges.n_totals))  # what the bias of the state has added to them

    def add(self, states: list[np.ndarray], gaps: np.ndarray) -> None:
        found = [x.mT @ x.conj() / x.shape[1] if self.are_kets else x.mean(axis=1) for x in map(_grouped, states)]
        found = [rho.reshape(len(rho), -1) for rho in found]
        bias, mean = self.means[1:] - self.means[0] + _difference(found), found[0].mean(axis=0)
        self.means = np.vstack([mean, mean + bias])

    def effect(self, saves: np.ndarray, slots: np.ndarray) -> np.ndarray:
        walk = Walk(self.method, self.gauges, Noise(self.grid, Drawn(KEY, 0), len(self.means), 1))
        walk.carried["state"][:] = self.means
        out = walk.through(saves)
        self.means, values = walk.carried["state"], self.gauges.of_states(self.operators, out, slots)
        rates = self.gauges.growth(out["expectations"][1:, 1:] - out["expectations"][:1, 1:])
        totals = self.totals + (rates * np.diff(self.grid.at(saves))[:, None]).cumsum(axis=1)
        self.totals = totals[:, -1:]
        return np.concatenate([values[1:] - values[0], totals[:, slots - 1]], axis=-1)


def _difference(runs: list[np.ndarray]) -> np.ndarray:
    """The coarse runs' mean, less that of the two fine ones."""
    return np.mean(runs[2:], axis=0) - np.mean(runs[:2], axis=0)


def _grouped(paths: np.ndarray) -> np.ndarray:
    return paths.reshape(math.gcd(len(paths), N_GROUPS), -1, *paths.shape[1:])
