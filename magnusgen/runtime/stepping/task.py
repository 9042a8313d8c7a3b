"""What is to be run: one equation, or the several of a sweep, on one noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ..base.limits import SCRATCH_BYTES
from ..noise.noise import Noise
from .loop import Runner
from .state import Parts, State, bytes_of
from .sweep_runs import SweepRuns


class Member(Protocol):
    """An equation with values for its parameters, and its initial value."""

    def for_paths(self, paths: range) -> Self:
        """Return a copy for another process, without the values that belong to other paths."""


SomeMember = TypeVar("SomeMember", bound=Member)


@dataclass(frozen=True)
class Task(Generic[SomeMember]):
    """All that a worker needs to run some paths."""

    members: tuple[SomeMember, ...]
    noise: Noise
    saves: np.ndarray  # the indices of the saved times in the grid of the noise
    runner: Callable[[SomeMember, Noise, np.ndarray], Runner]
    parts: Parts  # that are saved
    are_threadsafe: bool = False  # whether members may run at the same time, which no user's function would survive
    # For each member, the bounds on the bias of f and of its slope that `search.settle` gave, if it had a pilot.
    biases: tuple[tuple[np.ndarray, ...], ...] = ()
    chunk_bytes: int = SCRATCH_BYTES // 4  # that the paths of one chunk of a mean may fill
    most_watched: int | None = None  # entries of a mean whose tails are watched, if they are many and alike

    def ready(self) -> Runner:
        runners = [self.runner(member, self.noise, self.saves) for member in self.members]
        return runners[0] if len(runners) == 1 else SweepRuns(runners, self.are_threadsafe)

    @property
    def path_bytes(self) -> int:
        return len(self.members) * len(self.saves) * bytes_of(self.parts)

    def empty(self, n_paths: int, on_device: bool = False) -> State:
        """Allocate parts of the shape (paths, saved times, entries).

        Several members get an axis after that of the paths, but lie one after another in memory.
        """
        if len(self.members) == 1:
            return State.empty(self.parts, (n_paths, len(self.saves)), on_device)
        return State.empty(self.parts, (len(self.members), n_paths, len(self.saves)), on_device).swapaxes(0, 1)

    def run(self, n_paths: int) -> State:
        """Return the first few paths, for a quick look at them on this machine."""
        out = self.empty(n_paths)
        self.ready().run(range(n_paths), out)
        return out

    def for_paths(self, paths: range) -> Self:
        """Return a copy for another process, without the samples, the starts and the given noise of other paths."""
        members = tuple(member.for_paths(paths) for member in self.members)
        return replace(self, members=members, noise=self.noise.for_paths(paths))


def by_member(out: np.ndarray, n_points: int) -> np.ndarray:
    """View a part that a task has filled with the shape (name in `gradient` or 1, point, path, saved time, entry)."""
    members = out[None] if len(out.shape) == 3 else out.swapaxes(0, 1)
    return members.reshape(len(members) // n_points, n_points, len(out), *out.shape[-2:])
