"""What the loop knows of a numerical method: how to advance a block of paths over a stretch of steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..base.grid import Grid, rows_of
from ..engines.work import Trouble
from ..noise.noise import Noise
from .placement import PLACEMENTS, Load
from .state import State


class Stretch(NamedTuple):
    """Consecutive steps that are prepared and taken together. A slot is the place of a saved time in the output."""

    intervals: range  # of the grid
    times: np.ndarray  # at which the steps begin, and then the time at which the last one ends
    lengths: np.ndarray
    slots: np.ndarray  # for each step, the slot of the time at which it ends, or −1 if that is not saved
    first_slot: int  # of the first saved time that is not before the stretch begins
    last_slot: int  # of the first saved time that is not before it ends
    is_first: bool

    @classmethod
    def of(cls, grid: Grid, saves: np.ndarray, intervals: range) -> "Stretch":
        """Return the stretch of these `intervals`. `saves` are the indices of the saved times in the grid."""
        ends = [intervals.start, intervals.stop]
        (begin, end), (first, last) = saves.searchsorted(ends, "right").tolist(), saves.searchsorted(ends).tolist()
        slots = np.full(len(intervals), -1)
        slots[saves[begin:end] - intervals.start - 1] = np.arange(begin, end)
        is_first = bool(intervals.start == saves[0])
        return cls(intervals, grid.times(intervals), grid.lengths(intervals), slots, first, last, is_first)

    def schedule(self, rows: np.ndarray | int) -> np.ndarray:
        """Return each step's row of the shared matrices, beside the slot that a kernel writes its result to.

        The last step always writes, since the slot of the next saved time holds the state until the next stretch.
        """
        schedule = np.empty((len(self.slots), 2), np.int64)
        schedule[:, 0], schedule[:, 1], schedule[-1, 1] = rows, self.slots, self.last_slot
        return schedule


class Block(NamedTuple):
    """Some paths with their state."""

    paths: range
    saved: State  # what the caller gets; each part has the shape (paths, saved times, entries)
    carried: State  # what only the stepper needs, from one stretch to the next

    def of_paths(self, some: range) -> "Block":
        if some == self.paths:
            return self
        rows = rows_of(some, self.paths)
        return Block(some, self.saved.select(rows), self.carried.select(rows))


Advance = Callable[[Block], Trouble]


class Stepper(ABC):
    """A method for one equation, on the intervals of `noise` from the first to the last of the grid indices `saves`.

    A step may read and change any part of the state. Several threads use one stepper at once, on different blocks.
    """

    cost: float  # nanoseconds for one path, on all steps
    stretch: int  # the most steps that are prepared together
    modes = 1  # the Gaussians that it uses of each noise and step
    carried_bytes = 0  # that `start` allocates for one path
    is_backward = False  # whether it takes the stretches from the last to the first
    shares_work = True  # whether `prepare` does work that is worth sharing among all paths

    def __init__(self, noise: Noise, saves: np.ndarray, backend: str = "cpu") -> None:
        self.noise, self.saves, self.placement = noise, saves, PLACEMENTS[backend]
        self.n_steps = int(saves[-1] - saves[0])

    @abstractmethod
    def start(self, paths: range, saved: State) -> State:
        """Put the paths at their initial values, and return the parts of their state that are only carried."""

    @abstractmethod
    def prepare(self, stretch: Stretch) -> Advance:
        """Form what all paths share on a stretch, and return the function that advances a block over it."""

    @abstractmethod
    def load(self, n_steps: int) -> Load:
        """Return the time and the memory that one path takes on a stretch of so many steps."""

    def finish(self, stretch: Stretch, block: Block) -> None:  # noqa: B027
        """Act on all paths at once when they have crossed a stretch. Most steppers have nothing to do here."""

    @property
    def sweep_kind(self) -> Hashable | None:
        """A key that is equal for the points of a sweep that can be joined, or None if this one must run alone."""
        return None

    def joined_with(self, others: Sequence[Self]) -> "Stepper":
        """Return one stepper for this point and the others. Its saved parts have an axis for them, after the paths."""
        raise NotImplementedError
