"""Running the points of a sweep: together in one kernel where their steppers allow it, and else one by one."""

import operator
from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple, cast

from ..base import threads
from ..base.progress import Tick, no_tick
from ..engines.work import Trouble
from .loop import Loop, Runner
from .state import State

MOST_JOINED = 64  # points in one kernel; shared among so many, the Gaussians and the weights cost next to nothing


class _Points(NamedTuple):
    """Neighbouring points that one runner serves."""

    runner: Runner
    where: int | slice  # on the axis of the members
    share: float  # of all points


class SweepRuns:
    """The `Runner` of all members of a task."""

    def __init__(self, runners: Sequence[Runner], are_threadsafe: bool) -> None:
        self.groups: list[_Points] = []
        for _, alike in groupby(range(len(runners)), lambda k: _kind(runners[k])):
            places = list(alike)
            for first in places[::MOST_JOINED]:
                where = slice(first, min(first + MOST_JOINED, places[-1] + 1))
                if len(some := runners[where]) == 1:
                    self.groups.append(_Points(some[0], first, 1 / len(runners)))
                else:
                    leader, *others = (cast(Loop, runner).stepper for runner in some)
                    self.groups.append(_Points(Loop(leader.joined_with(others)), where, len(some) / len(runners)))
        self.cost = sum(group.runner.cost for group in self.groups)
        self.modes, self.n_steps = max(runner.modes for runner in runners), runners[0].n_steps
        self.are_threadsafe = are_threadsafe

    def run(self, paths: range, out: State, tick: Tick = no_tick) -> Trouble:
        """Run all points. The threads share out the points if those outnumber the paths, and else the paths."""
        troubles = {Trouble.NONE}

        def run_points(group: _Points) -> None:
            own = out.select((slice(None), group.where))
            troubles.add(group.runner.run(paths, own, lambda amount: tick(group.share * amount)))

        if self.are_threadsafe and len(paths) < len(self.groups):
            threads.each(run_points, self.groups)
        else:
            for group in self.groups:
                run_points(group)
        return reduce(operator.or_, troubles)


def _kind(runner: Runner) -> Hashable:
    """Return a key that is equal for runners that can be joined."""
    return (runner.stepper.sweep_kind if isinstance(runner, Loop) else None) or id(runner)
