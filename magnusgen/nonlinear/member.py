"""An equation that reads the state, with values for its parameters and its start, as a member of a task."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.equations.samples import PerPath, Sampled, Value, representatives
from ..runtime.stepping.growth import random_frame
from ..runtime.stepping.lost_paths import LOSSES
from ..runtime.stepping.state import Part, Parts
from .dynamics import Dynamics
from .program import Carried


@dataclass(frozen=True, eq=False)
class FlowMember:
    dynamics: Dynamics
    values: tuple[Value, ...]  # of the parameters
    typical: tuple[float, ...]  # one number for each, which is the same for all paths and times
    x0: np.ndarray  # (dim,)
    starts: PerPath | None  # in its place
    carried: Carried
    first_path: int = 0  # that the values of each `PerPath` and `Sampled` begin with

    @property
    def parts(self) -> Parts:
        return {"x": Part(self.carried.n_entries(len(self.x0)), np.dtype(float)), "losses": LOSSES}

    @property
    def own(self) -> dict[int, PerPath | Sampled]:
        """The values that are given for each path, by the place of their parameter."""
        return {
            k: value for k, value in enumerate(self.values) if isinstance(value, PerPath | Sampled) and value.n_paths
        }

    def start(self) -> np.ndarray:
        """Return x0 followed by the first values of all that moves along with it."""
        dim, count = len(self.x0), self.carried.n_directions
        start = np.zeros(self.carried.n_entries(dim))
        start[:dim] = self.x0
        if count:
            start[dim : dim * (1 + count)] = random_frame(dim, count).T.ravel()
        return start

    def rows(self, value: PerPath | Sampled, paths: range) -> np.ndarray:
        """Return the values of these paths. A pilot may need more paths than there are, and then they repeat."""
        return value.values[(np.arange(paths.start, paths.stop) - self.first_path) % len(value.values)]

    def for_paths(self, paths: range) -> "FlowMember":
        return replace(self._of_rows(slice(paths.start, paths.stop)), first_path=paths.start)

    def for_pilots(self, n_paths: int) -> "FlowMember":
        """Return the member with its paths reordered, so that the first few stand for all of their own values."""
        own = [*self.own.values(), *([self.starts] if self.starts else [])]
        return self._of_rows(representatives(own, n_paths)) if own else self

    def _of_rows(self, rows: slice | np.ndarray) -> "FlowMember":
        values = tuple(v.of_paths(rows) if isinstance(v, PerPath | Sampled) else v for v in self.values)
        return replace(self, values=values, starts=self.starts and self.starts.of_paths(rows))
