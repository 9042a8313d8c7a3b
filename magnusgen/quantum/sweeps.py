"""How the points of a sweep, and paths with their own values, become the members of a task.

Setting up a system takes milliseconds. Where few paths share each, they all run as one system in which every vector
lane has its own matrices. The points of a sweep then lie one after another along the paths.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.equations.samples import PerPath, Sampled, Value, representatives
from ..runtime.equations.signals import moving_values
from ..runtime.jit.launch import GRAIN
from ..runtime.parameters.values import Params
from ..runtime.stepping.state import State
from ..runtime.stepping.task import by_member
from .evaluation import changing
from .member import MeasuredMember
from .system import System

FEWEST_POINTS = 8  # up to which a sweep has a member for each
SET_UP = 2e6  # nanoseconds for a system of its own
LANE, LANE_ENTRY = 1e3, 2e2  # nanoseconds for one lane's matrices: in all, and for each of their d² entries
MOST_SHARING = 8  # paths of one system, up to which lanes repay if each step has new matrices


@dataclass(frozen=True)
class Cases:
    """All that differs between the paths of a call."""

    system: System
    params: Params
    states: PerPath | None
    n_paths: int
    span: tuple[float, float]
    is_filter: bool

    @cached_property
    def is_constant(self) -> bool:
        return self._first.operators.is_constant

    @cached_property
    def _first(self) -> MeasuredMember:
        return self.point(0)

    def _repays(self, n_sharing: float) -> bool:
        """Return whether lanes should have their own matrices, if so many paths share each system."""
        dim = len(self.system.state)
        is_cheap = n_sharing * (LANE + LANE_ENTRY * min(dim**2, 16 * dim)) < SET_UP
        return is_cheap and (self.is_constant or n_sharing <= MOST_SHARING)

    @cached_property
    def is_joined(self) -> bool:
        """Whether the points of the sweep run as one member."""
        given = self.params.given.values()
        can = all(isinstance(v, np.ndarray | PerPath) or (isinstance(v, Sampled) and v.values.ndim != 2) for v in given)
        is_worth = self.params.n_points > FEWEST_POINTS and can and self._repays(self.n_paths)
        return is_worth and not self._has_moving_features

    @property
    def _has_moving_features(self) -> bool:
        """Whether the sweep shifts a jump or a pulse in time. Steps land on those only if each point is a member."""
        if self.is_constant:
            return False
        swept = {name: PerPath(array) for name, array in self._swept.items()}
        system = self.system.bind(next(self.params.points()) | swept)
        return any(map(moving_values, changing(system.dynamics, len(system.state), self.span[0])))

    @property
    def period(self) -> int:
        """The paths that each point gets. A vector of lanes takes its stages in one order, so some may be spare."""
        has_orders = self.n_paths > GRAIN and not self.is_filter
        return -(-self.n_paths // GRAIN) * GRAIN if self.is_joined and has_orders else self.n_paths

    @property
    def n_run(self) -> int:
        """The number of paths in the task."""
        return self.period * (self.params.n_points if self.is_joined else 1)

    @cached_property
    def _swept(self) -> dict[str, np.ndarray]:
        """The value at each point, of those parameters that have several."""
        arrays = {n: v for n, v in self.params.given.items() if isinstance(v, np.ndarray) and v.size > 1}
        return {name: np.broadcast_to(array, self.params.shape).ravel() for name, array in arrays.items()}

    def point(self, k: int) -> MeasuredMember:
        values = next(self.params.points()) | {name: array[k] for name, array in self._swept.items()}
        return MeasuredMember(self.system.bind(values), self.span, self.states)

    def sample(self, count: int) -> list[MeasuredMember]:
        """Return members for all points, or for about `count` if they are joined, among them the extreme ones."""
        n_points = self.params.n_points
        if not self.is_joined or n_points <= count:
            return [self._first, *map(self.point, range(1, n_points))]
        swept = [PerPath(array) for array in self._swept.values()]
        return [self.point(k) for k in dict.fromkeys(representatives(swept, n_points)[: 2 * len(swept) + count])]

    def members(self, system: System, extra: Mapping[str, Value]) -> tuple[MeasuredMember, ...]:
        """Return the members of the task for this system, which has the parameters of the call and `extra` ones."""
        if self.is_joined:
            values = {
                n: self._repeated(v) if isinstance(v, PerPath) else v for n, v in next(self.params.points()).items()
            }
            values |= {name: PerPath(array.repeat(self.period)) for name, array in self._swept.items()}
            states = self.states and self._repeated(self.states)
            return (MeasuredMember(system.bind({**values, **extra}), self.span, states, period=self.period),)
        if system is self.system and self.params.n_points == 1 and not self._runs_apart:
            return (self._first,)
        each = (MeasuredMember(system.bind({**v, **extra}), self.span, self.states) for v in self.params.points())
        return tuple(replace(member, runs_apart=self._runs_apart) for member in each)

    @cached_property
    def _runs_apart(self) -> bool:
        if not (member := self._first).system.per_path_values:
            return False
        n_systems = 1 + np.diff(member.own_values(range(self.n_paths)), axis=0).any(axis=1).sum()
        return not self._repays(self.n_paths / n_systems)

    def _repeated(self, value: PerPath) -> PerPath:
        return value.of_paths(np.tile(np.arange(self.period) % self.n_paths, self.params.n_points))

    def by_point(self, out: State) -> State:
        """Return the parts of a run with the shape (points, paths with the spare ones, saved times, entries)."""
        n_points = self.params.n_points
        if self.is_joined:
            return State(**{n: part.reshape(n_points, self.period, *part.shape[1:]) for n, part in out.items()})
        return State(**{name: by_member(part, n_points)[0] for name, part in out.items()})
