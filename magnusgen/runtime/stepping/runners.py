"""Running the members of a sweep: abreast in one kernel where they can be, and else one after another."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import groupby
from typing import Protocol, cast

import numpy as np

from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines.work import Trouble, Work
from .march import March

MOST_ABREAST = 64  # points, by which the Gaussians and the weights cost next to nothing
KEPT_BYTES = 1 << 19  # of the weights that a kernel keeps for the later points, which should stay in the cache


class Runner(Protocol):
    """Fills an array from `Task.empty`."""

    cost: float  # nanoseconds for one path
    modes: int  # the Gaussians that it uses of each noise and step

    def __len__(self) -> int:
        """The number of steps."""

    def run(self, paths: range, out: np.ndarray, tick: Tick = ...) -> Trouble: ...


class Abreast(March):
    """Marches with one step and one kernel, which draws and weighs once for all. `out` has an axis for them."""

    def __init__(self, marches: Sequence[March]) -> None:
        first = marches[0]
        vars(self).update(vars(first))
        self.plans, engine, step = [march.plan for march in marches], first.plan.engine, first.plan.step
        self.cost += (len(marches) - 1) * engine.cost * len(self)
        kept = KEPT_BYTES // (8 * engine.grain * step.weights.n_outputs)
        held = 8 * SCRATCH_BYTES // (len(marches) * (1 + self.shared_bytes))
        self.stretch = max(1, min(self.stretch, kept, held))

    def _shared(self, t: np.ndarray, h: np.ndarray) -> tuple[object, np.ndarray, None]:
        matrices, rows = zip(*(plan.shared(t, h) for plan in self.plans))
        return np.array(matrices), rows[0], None

    def _on(self, work: Work, out: np.ndarray) -> Work:
        return work._replace(out=out[:, 0], sweep=out.swapaxes(0, 1))


class Several:
    """The runners of a task's members."""

    def __init__(self, runners: Sequence[Runner]) -> None:
        self.parts: list[tuple[Runner, int | slice, float]] = []  # each with its members, and their share of all
        for _, alike in groupby(range(len(runners)), lambda k: _kind(runners[k])):
            places = list(alike)
            for first in places[::MOST_ABREAST]:
                where = slice(first, min(first + MOST_ABREAST, places[-1] + 1))
                some = cast(Sequence[March], runners[where])
                share = len(some) / len(runners)
                self.parts.append((Abreast(some), where, share) if len(some) > 1 else (some[0], first, share))
        self.cost, self.modes = sum(part.cost for part, _, _ in self.parts), max(runner.modes for runner in runners)

    def __len__(self) -> int:
        return len(self.parts[0][0])

    def run(self, paths: range, out: np.ndarray, tick: Tick = no_tick) -> Trouble:
        trouble = Trouble.NONE
        for runner, where, share in self.parts:
            trouble |= runner.run(paths, out[:, where], partial(_in_part, tick, share))
        return trouble


def _in_part(tick: Tick, share: float, amount: float) -> None:
    tick(share * amount)


def _kind(runner: Runner) -> Hashable:
    """Equal for marches that can run abreast."""
    if isinstance(runner, March):
        plan = runner.plan
        is_shared = not plan.model.is_pathwise and plan.method.backend == "cpu" and not plan.step.source
        if is_shared and plan.engine.traits.takes_sweeps:
            return plan.recipe.step, plan.model.is_constant, type(plan.recipe)
    return id(runner)
