"""The method and the step at which an equation that reads the state meets `tol` at the least cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.accuracy.hard_points import hard_points
from ..runtime.accuracy.pilot import Finding, Measure, Pilot
from ..runtime.accuracy.pilot_noise import KEY
from ..runtime.accuracy.search import BUDGET, Hints, OutOfReach, Settled, TooDear
from ..runtime.accuracy.watching import MANY_TIMES, settle_at_all_times
from ..runtime.base import cost_table
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.scheme import TRUSTED
from ..runtime.stepping.integrator import Integrator
from ..runtime.stepping.loop import Loop
from ..runtime.stepping.lost_paths import LostPaths
from ..runtime.stepping.state import State
from ..runtime.stepping.timeline import Timeline
from . import exact, methods
from .engine import DOUBLE, LANES
from .formulas import FlowMethod
from .measures import ConvergingMeans, ConvergingPaths
from .member import FlowMember
from .program import flow_program
from .stepper import FlowStepper, flow_runner

N_SEARCHED, N_CHECKED = 3, 64  # members on which the methods compete, and others that may shorten the winner's step
FEWEST_STEPS = 4  # that a run takes, and that another method must be able to save
SAVING = 0.85  # of the cost, that another method must get below
MOST_VECTORS = 16  # of paths, on which substeps are counted
LONGEST_COUNT = 5 * BUDGET  # nanoseconds for counting them on one vector, past which an equation is too stiff
COUNTED_STRETCH = 64  # steps, after which the count is looked at
BLIND_STEPS = 256  # that are taken if all paths are lost, so that nothing can be measured


class Selected(NamedTuple):
    method: FlowMethod
    step: float
    cost: float  # nanoseconds for one path of the dearest member
    findings: dict[int, Finding]  # by member


class _TooMany(Exception):
    """The substeps cost more than they may."""


@dataclass(frozen=True)
class FlowSelection:
    members: Sequence[FlowMember]  # as pilots see them
    line: Timeline
    measure: Measure
    tol: float

    @property
    def span(self) -> float:
        return float(self.line.knots[-1] - self.line.knots[0])

    def cheapest(self, candidates: Sequence[FlowMethod]) -> Selected:
        """Search each method's step until it proves dearer than the best. One that fails stands for its scheme."""
        sizes = [float(np.linalg.norm(member.typical)) for member in self.members]
        searched, best = hard_points(sizes, N_SEARCHED), None
        refusals: dict[str, OutOfReach] = {}
        for method in candidates:
            if best and len(self.line.grid(best.step)) < len(self.line.knots) + FEWEST_STEPS:
                break
            if method.scheme not in refusals and methods.can_make(self.members[0], method):
                try:
                    best = self._served(
                        Selected(method, math.inf, 0.0, {}), searched, SAVING * best.cost if best else math.inf
                    )
                except OutOfReach as refusal:
                    refusals[method.scheme] = refusal
                except TooDear:
                    pass
        if best is None:
            raise list(refusals.values())[-1]
        values = np.array([(*member.typical, member.carried.parameter or 0) for member in self.members])
        checked = {*hard_points(sizes, N_CHECKED), *values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}
        return self._served(best, sorted(checked - set(searched)), math.inf)

    def _served(self, selected: Selected, which: Sequence[int], most_cost: float) -> Selected:
        """Return the selection with its step shortened for these members. It is `TooDear` past `most_cost`."""
        method, step, cost, findings = selected
        for k in which:
            found = self._settled(method, k, step, most_cost)
            step, findings = min(step, found.step), findings | {k: found.found}
            if (cost := max(cost, self._cost(method, self.members[k], step, most_cost))) > most_cost:
                raise TooDear
        return Selected(method, step, cost, findings)

    def _settled(self, method: FlowMethod, index: int, at_most: float, most_cost: float) -> Settled:
        member, measure, line = self.members[index], self.measure.at_point(index), self.line
        dynamics, program = member.dynamics, flow_program(member.dynamics, method, member.carried)
        longest = min(at_most, line.longest, self.span / FEWEST_STEPS)
        if method.scheme == "exact":
            longest = min(longest, exact.longest_step(exact.linear_matrix(dynamics, member.typical)))
        elif rate := methods.fastest_rate([member]):
            longest = min(longest, methods.STABLE_STEP / rate)
        longest = self._least_work(method, member, longest, most_cost)
        n_noises = len(dynamics.diffusion)
        # A pilot draws its noise into arrays and joins it, which costs more than small steps do.
        joining = cost_table.NUMPY_ENTRY * n_noises * (4 + program.modes) * (8 if method.has_areas else 2)
        integrator = Integrator(
            partial(flow_runner, method, "cpu", member), member.parts, DOUBLE, program.cost + joining, n_noises,
            modes=method.modes, has_areas=method.has_areas, paths_differ=_paths_differ(member),
            may_be_rough=not dynamics.is_smooth or dynamics.reads_time or method.scheme == "exact",
        )  # fmt: skip
        rates = methods.convergence(dynamics, method, measure.is_mean, longest)._replace(
            blind=min(longest, self.span / BLIND_STEPS)
        )
        watched = (ConvergingMeans if measure.is_mean else ConvergingPaths)(measure, self.tol)
        most_steps = most_cost / program.cost
        guess = longest if measure.is_mean else min(longest, self.span / most_steps * 1.01 or longest)
        # A bias is clearest on long steps, so its search halves them until it is small or hidden.
        hints = Hints(guess, most_steps, 0.0 if measure.is_mean else TRUSTED)
        settled = settle_at_all_times(pilot := Pilot(integrator, watched, line, rates), self.tol, hints)
        is_plain = not integrator.may_be_rough and len(line.saved) <= MANY_TIMES
        return watched.interpolated(pilot, settled) if is_plain and isinstance(watched, ConvergingPaths) else settled

    def _least_work(self, method: FlowMethod, member: FlowMember, step: float, most_cost: float) -> float:
        """Return the step, up to this one, at which a run costs least. On longer ones, paths take too many substeps.

        So steps resolve a stiff equation, and do not leave that to substeps, which miss its fast fluctuations.
        """
        each, best, least = flow_program(member.dynamics, method, member.carried).cost, None, most_cost
        while (plain := each * len(self.line.grid(step))) < min(least, LONGEST_COUNT / LANES):
            if (cost := self._cost(method, member, step, least)) < least:
                best, least = step, cost
            step = min(step, self.line.grid(step).spacings.max()) / (4 if cost == math.inf and not best else 1.4)
        if best is not None:
            return best
        if plain >= most_cost:
            raise TooDear
        raise OutOfReach(
            self.tol,
            f"the equation is stiff, and even {plain / each / 4:.0e} explicit steps are not stable",
            "give a shorter ts, or write the fast terms as a constant times a state, in which steps can be exact",
        )

    def _cost(self, method: FlowMethod, member: FlowMember, step: float, most: float) -> float:
        """Return the nanoseconds of a path with its substeps, or infinity if they fail or take more than `most`."""
        grid, program = self.line.grid(step), flow_program(member.dynamics, method, member.carried)
        if (plain := program.cost * len(grid)) * LANES > LONGEST_COUNT:
            return plain
        n_vectors = int(np.clip(BUDGET / 10 / (plain * LANES), 1, MOST_VECTORS if _paths_differ(member) else 1))
        source, ends = Drawn(KEY, len(member.dynamics.diffusion)), np.array([0, len(grid)])
        stepper, counts = FlowStepper(method, member, Noise(grid, source, n_vectors * LANES, method.modes), ends), []

        def count(n_substeps: int) -> None:
            counts.append(n_substeps * program.substep_cost / n_vectors)
            if sum(counts) > min(most - plain, BUDGET / LANES / n_vectors + plain):
                raise _TooMany

        stepper.on_substeps, stepper.stretch = count, min(stepper.stretch, max(COUNTED_STRETCH, len(grid) // 256))
        out = State.empty(member.parts, (n_vectors * LANES, len(ends)))
        try:
            lost = LostPaths.of(out, Loop(stepper).run(range(n_vectors * LANES), out))
        except _TooMany:
            return math.inf
        is_stiff = lost.n_overflows and (out["losses"][~np.isfinite(out["x"][:, -1]).all(axis=1), 1] < 0).any()
        return math.inf if is_stiff else plain + math.fsum(counts)


def _paths_differ(member: FlowMember) -> bool:
    return bool(member.dynamics.diffusion or member.own or member.starts)
