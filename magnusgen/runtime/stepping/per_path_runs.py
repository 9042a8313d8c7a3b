"""Running paths that have their own parameters, each as an equation of its own."""

import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ..base import threads
from ..base.grid import rows_of
from ..base.progress import Tick, no_tick
from ..engines.work import Trouble
from .loop import Runner
from .state import State

SET_UP = 1e6  # nanoseconds for the matrices of one path, about


class Separable(Protocol):
    """A member of a task whose paths differ only by given values, besides their noise."""

    @property
    def first_path(self) -> int:
        """The first path that it has values for."""

    def own_values(self, paths: range) -> np.ndarray:
        """Return a row of numbers for each path. Paths with equal rows have the same equation."""

    def on_path(self, path: int) -> Self:
        """Return the member in which all that is given for each path has its value on this one."""


SomeSeparable = TypeVar("SomeSeparable", bound=Separable)


class PerPathRuns(Generic[SomeSeparable]):
    """A `Runner` that sets up an equation for each run of neighbouring paths with the same values."""

    def __init__(self, member: SomeSeparable, runner: Callable[[SomeSeparable], Runner], is_threadsafe: bool) -> None:
        self.member, self.runner, self.is_threadsafe = member, runner, is_threadsafe
        first = runner(member.on_path(member.first_path))
        self.cost, self.modes, self.n_steps = first.cost + SET_UP, first.modes, first.n_steps

    def run(self, paths: range, out: State, tick: Tick = no_tick) -> Trouble:
        changes = np.flatnonzero(np.diff(self.member.own_values(paths), axis=0).any(axis=1)) + 1
        groups, troubles = [paths[start:stop] for start, stop in pairwise([0, *changes, len(paths)])], {Trouble.NONE}

        def run_alike(some: range) -> None:
            runner = self.runner(self.member.on_path(some.start))
            troubles.add(runner.run(some, out.select(rows_of(some, paths)), tick))

        for together in [groups] if self.is_threadsafe else ([group] for group in groups):
            threads.each(run_alike, together)
        return reduce(operator.or_, troubles)
