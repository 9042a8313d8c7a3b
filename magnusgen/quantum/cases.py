"""The plain systems that one call stands for: one for each point of a sweep, and for each path with its own values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np

from ..runtime.equations.samples import PerPath, Sampled
from ..runtime.parameters.values import Given, Params
from .inputs import read_state
from .system import System


@dataclass(frozen=True, eq=False)
class Cases:
    system: System  # with no values for its parameters
    params: Params
    states: np.ndarray | None  # one for each path

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of paths that the arguments imply."""
        found = {f"params[{name!r}]": len(v.values) for name, v in self.params.given.items() if _is_per_path(v)}
        return found if self.states is None else found | {"state": len(self.states)}

    def groups(self, paths: range) -> Iterator[range]:
        """The paths, in parts that share their systems."""
        return (range(i, i + 1) for i in paths) if self.counts else iter([paths])

    def systems(self, path: int) -> list[System]:
        """At each point of the sweep."""
        system = self.system if self.states is None else replace(self.system, state=self.states[path])
        own = {name: _of_path(value, path) for name, value in self.params.given.items() if _is_per_path(value)}
        return [system.bound(values) for values in replace(self.params, given={**self.params.given, **own}).points()]

    def typical_paths(self, count: int) -> list[int]:
        """Some paths at even distances, and those with the extremes of each parameter."""
        if not self.counts:
            return [0]
        found = np.linspace(0, min(self.counts.values()) - 1, count).round().astype(int).tolist()
        for value in self.params.given.values():
            if _is_per_path(value):
                sizes = abs(value.values).reshape(len(value.values), -1).max(axis=1)
                found += [int(sizes.argmax()), int(sizes.argmin())]
        return sorted(set(found))


def read_states(state: object) -> tuple[np.ndarray, np.ndarray | None]:
    """The state, or else the first path's and all of them."""
    if not isinstance(state, PerPath):
        return read_state(state), None
    states = np.array([read_state(own, f"state[{i}]") for i, own in enumerate(state.values)])
    return states[0], states


def _is_per_path(value: Given) -> TypeGuard[PerPath | Sampled]:
    return isinstance(value, PerPath) or (isinstance(value, Sampled) and value.values.ndim == 2)


def _of_path(value: PerPath | Sampled, path: int) -> Given:
    return Sampled(value.t, value.values[path]) if isinstance(value, Sampled) else np.array(value.values[path])
