"""What is to be run: one equation, or the several of a sweep, on one noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engines.cuda import device
from ..engines.ranges import slot_size
from ..equations.equation import LinearSDE
from ..equations.model import Model
from ..equations.samples import PerPath
from ..noise.noise import Noise
from .request import Request
from .runners import Runner as Runner
from .runners import Several

MakeRunner = Callable[[Model, np.ndarray, Noise, np.ndarray], Runner]


class Member(NamedTuple):
    """One equation of a task. Its `model` stays in the process that made it."""

    sde: LinearSDE
    start: float
    x0: np.ndarray  # (dim, columns)
    starts: PerPath | None
    normalises: bool
    model: Model | None

    def ready(self, first_path: int) -> Model:
        if self.model is not None:
            return self.model
        model = Model(self.sde, self.start, self.x0.shape[1], first_path, self.starts)
        model.unit = float(self.x0[-1, 0].real) if model.has_offsets else 1.0
        model.normalises = self.normalises
        model.evaluator.allows_complex = self.x0.dtype.kind == "c"
        return model

    def of_paths(self, rows: slice) -> "Member":
        return self._replace(sde=self.sde.of_paths(rows), starts=self.starts and self.starts.of_paths(rows), model=None)


@dataclass(frozen=True)
class Task:
    """All that a worker needs. `runner(model, x0, noise, saves)` makes the `Runner` of a member."""

    members: tuple[Member, ...]
    noise: Noise
    saves: np.ndarray
    runner: MakeRunner
    n_entries: int  # of a slot, which holds a state, and the log norm of a normalised one
    first_path: int = 0

    @classmethod
    def of(cls, requests: Request | Sequence[Request], noise: Noise, saves: np.ndarray, runner: MakeRunner) -> "Task":
        each = [requests] if isinstance(requests, Request) else requests
        members = tuple(
            Member(r.model.sde, r.model.start, r.start, r.model.starts, r.model.normalises, r.model) for r in each
        )
        return cls(
            members, noise, saves, runner, slot_size(each[0].x0.size, each[0].x0.dtype, each[0].model.normalises)
        )

    def ready(self) -> Runner:
        runners = [self.runner(m.ready(self.first_path), m.x0, self.noise, self.saves) for m in self.members]
        return runners[0] if len(runners) == 1 else Several(runners)

    def empty(self, n_paths: int, on_device: bool = False) -> np.ndarray:
        """(paths, saved times, entries). Several members get an axis after the paths, but lie one after another."""
        shape = (len(self.members), n_paths, len(self.saves), self.n_entries)
        out = (device.cupy() if on_device else np).empty(shape, self.members[0].x0.dtype)
        return out[0] if len(out) == 1 else out.swapaxes(0, 1)

    def for_paths(self, paths: range) -> "Task":
        """The same for another process, without the samples, the starts and the given noise of other paths."""
        members = tuple(member.of_paths(slice(paths.start, paths.stop)) for member in self.members)
        return replace(self, members=members, noise=self.noise.for_paths(paths), first_path=paths.start)
