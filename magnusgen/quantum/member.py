"""A measured system with values for its parameters, as a member of a task."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..runtime.base.limits import MAX_PATHS
from ..runtime.equations.samples import PerPath, representatives
from .operators import Operators
from .system import System


@dataclass(frozen=True, eq=False)
class MeasuredMember:
    system: System
    span: tuple[float, float]
    states: PerPath | None = None  # in place of the state of the system, which is that of the first path
    first_path: int = 0  # that the values of each `PerPath` and `Sampled` begin with
    period: int = MAX_PATHS  # of paths, after which the noise repeats for the next point of a sweep
    runs_apart: bool = False  # whether paths with their own values are few systems, each of which is set up alone

    def __getstate__(self) -> dict[str, object]:
        """Another process gets the fields, and evaluates the operators for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.system, self.span, self.first_path)

    def own_starts(self, paths: range) -> np.ndarray:
        """Return the kets or the density matrices from which these paths start, each as a row."""
        assert self.states is not None
        states = self.states.values[self._rows(paths)]
        if self.system.is_density and states.ndim == 2:
            states = states[:, :, None] * states[:, None].conj()
        return states.reshape(len(paths), -1)

    def own_values(self, paths: range) -> np.ndarray:
        own = self.system.per_path_values
        return np.hstack([value.values[self._rows(paths)].reshape(len(paths), -1) for value in own])

    def on_path(self, path: int) -> "MeasuredMember":
        return replace(self, system=self.system.on_path(path - self.first_path), runs_apart=False)

    def for_paths(self, paths: range) -> "MeasuredMember":
        rows = self._rows(paths)
        states = self.states and self.states.of_paths(rows)
        return replace(self, system=self.system.of_paths(rows), states=states, first_path=paths.start)

    def typical(self, n_paths: int, count: int) -> list[Operators]:
        """Return the operators and the state of about `count` paths, among them those with the extreme values."""
        own = self.system.per_path_values
        if not own and self.states is None:
            return [self.operators]
        found = []
        for row in dict.fromkeys(representatives(own, n_paths)[: 2 * len(own) + count].tolist()):
            system = self.system.on_path(row) if own else self.system
            found.append(
                Operators(replace(system, state=self.states.values[row]) if self.states else system, self.span)
            )
        return found

    def _rows(self, paths: range) -> slice:
        return slice(paths.start - self.first_path, paths.stop - self.first_path)
