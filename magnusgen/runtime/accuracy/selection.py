"""The cheapest way to meet `tol` for one equation: schemes propose, and pilots check the best of them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..base.grading import EVEN
from ..schemes.catalogue import why_not
from ..schemes.pieces import schemes_by_piece
from ..schemes.scheme import TRUSTED, Convergence, Goal, Method, Problem, Proposal, Scheme
from ..schemes.stiffness import Stiffness
from ..stepping.linear import linear_integrator
from ..stepping.plan import Plan
from ..stepping.timeline import Timeline
from .measures import path_error
from .pilot import Finding, Measure, Pilot
from .search import Hints, OutOfReach, TooDear, check_steps
from .watching import MANY_TIMES, settle_at_all_times

FEWEST_VARYING_STEPS = 8  # so that a pilot looks at a function about a hundred times
BIAS_MARGIN = 1.5  # a bias is measured far less surely than an error
PILOT_EXPONENTIAL_SHARE = 0.01  # of `tol`, for the exponentials of one step
CLEAR_GAIN = 2  # times cheaper that a proposal must look than what a pilot has shown, to get a pilot too
MOST_COST_RATIO = 8  # times the cost of the next proposal, at which a search is given up for it
TRUSTED_UNCOUPLED = 0.3  # what a pilot of unrelated paths sees is mostly their scatter, which no step lessens
NO_ERROR = Finding(0.0, biases=(np.zeros(1), np.zeros(1)))


@dataclass(frozen=True)
class MethodSelection:
    """The choice among the schemes that can step one linear equation."""

    problem: Problem
    line: Timeline
    goal: Goal
    measure: Measure
    is_alone: bool = True  # if not, the choice will not be remembered, and a finding needs no states
    findings: dict[Method, Finding] = field(default_factory=dict)  # at the step that each method was last given

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        return schemes_by_piece(self.problem, self.line.breaks)

    @property
    def difficulty(self) -> float:
        """A quick guess at which of some like equations needs the most steps."""
        stiffness, span = Stiffness(self.problem), self.problem.span
        return stiffness.norm * span * (1 + stiffness.variance * span) * math.sqrt(stiffness.variance * span + 1e-6)

    def restricted_to(self, method: Method) -> "MethodSelection":
        return replace(self, goal=self.goal._replace(method=method))

    @property
    def longest(self) -> float:
        """The longest step that still samples each feature of the coefficients."""
        return min(
            self.line.longest, self.problem.span / (FEWEST_VARYING_STEPS if any(self.problem.model.varies) else 1)
        )

    def propose(self, scheme: Scheme) -> Proposal:
        """Return the proposal of a scheme with its step cut to `longest`, but with its layers as they were."""
        found, count = scheme.propose(self.goal), self.problem.n_steps
        if found.is_sure or found.grading == EVEN or found.step <= self.longest:
            return found
        n_steps = max(found.n_costed or 0, count(self.longest, found.grading))
        return found._replace(step=self.longest, cost=self._step_cost(found) * n_steps, n_costed=n_steps)

    def _step_cost(self, proposal: Proposal) -> float:
        return proposal.cost / (proposal.n_costed or self.problem.n_steps(proposal.step, proposal.grading))

    def cheapest(self, name: str | None) -> Proposal:
        """Return the cheapest proposal, with the step and the cost that pilots have shown.

        If `name` is given, only that scheme is asked.
        """
        if name is not None:
            return self.checked(self.propose(named(self.schemes, name, self.problem)))
        waiting = sorted(((s.least_cost(self.goal), k, s) for k, s in enumerate(self.schemes.values())), reverse=True)
        candidates: list[tuple[float, Proposal]] = []  # each with the least that it is now thought to cost
        best, refusal = None, None
        while True:
            bar = best.cost / CLEAR_GAIN if best else math.inf
            while (
                waiting and waiting[-1][0] < min([bar, *(cost for cost, _ in candidates)]) and not _is_sure(candidates)
            ):
                candidate = self.propose(waiting.pop()[2])
                candidates.append((candidate.cost, candidate))
            candidates.sort(key=lambda pair: pair[0], reverse=True)
            if not candidates or (best and candidates[-1][0] >= bar):
                break
            own, candidate = candidates.pop()
            next_cost = min((others[-1][0] for others in (candidates, waiting) if others), default=math.inf)
            most_cost = best.cost if best else MOST_COST_RATIO * max(own, next_cost)
            try:
                found = self.checked(candidate, most_cost)
            except TooDear:
                candidates.append((most_cost, candidate))
            except OutOfReach as error:
                refusal = error
            else:
                best = found if best is None or found.cost < best.cost else best
        if best is None:
            raise refusal or ValueError("no scheme can meet tol for this equation; give dt")
        return best

    def checked(self, proposal: Proposal, most_cost: float = math.inf, at_most: float = math.inf) -> Proposal:
        """Return the proposal with the longest step, up to `at_most`, at which a pilot run meets the tolerance."""
        scheme, count = self.schemes[proposal.method.scheme], self.problem.n_steps
        if not proposal.step:
            raise OutOfReach(
                self.goal.tol,
                "a fast rate needs steps too short to tell apart",
                "give a larger tol, or shift ts towards 0",
            )
        if proposal.is_sure:
            check_steps(count(proposal.step, proposal.grading), self.goal.tol)
            self.findings[proposal.method] = NO_ERROR
            return proposal
        each = self._step_cost(proposal)
        step = self.measured(proposal, most_cost / each if each else math.inf, at_most)
        if other := scheme.reconsider(self.goal, proposal, step):
            proposal, step = other, self.measured(other, math.inf)
        return shortened(proposal, step)._replace(cost=each * count(step, proposal.grading), n_costed=None)

    def measured(self, proposal: Proposal, most_steps: float, at_most: float = math.inf) -> float:
        """Return the step at which pilots show the method to meet the goal."""
        model, x0, goal, measure = self.problem.model, self.problem.x0, self.goal, self.measure
        scheme, line = self.schemes[proposal.method.scheme], self.line
        if goal.is_mean and len(line.saved) > MANY_TIMES and not proposal.method.weak:
            # f needs all times. Paths that are right on steps as long as their gaps have no bias to look for.
            strong = MethodSelection(self.problem, line, goal._replace(is_mean=False), path_error(model))
            if (step := strong.measured(proposal, most_steps)) >= np.diff(line.knots).max():
                return step
        if not (goal.is_mean or model.has_offsets) and x0.any() and model.starts is None:
            x0 = x0 / abs(x0).max()  # a relative error has no scale
        method = proposal.method._replace(
            exponential_tol=min(scheme.exponential_tol(proposal.step), PILOT_EXPONENTIAL_SHARE * goal.tol)
        )
        plan = Plan(model, x0, method, keeps_engine=goal.tol < np.finfo(x0.dtype).eps ** (2 / 3))
        convergence = scheme.convergence(goal, proposal, plan.recipe)
        convergence = convergence._replace(longest=min(at_most, convergence.longest, self.longest))
        pilot = Pilot(linear_integrator(plan), measure, line, convergence, _refinement(plan, convergence))
        trusted = TRUSTED if convergence.is_coupled else TRUSTED_UNCOUPLED
        hints = Hints(proposal.step if at_most == math.inf else at_most, most_steps, trusted)
        graded = partial(Timeline.graded, grading=proposal.grading, step=min(proposal.step, self.problem.span))
        tol = goal.tol / (BIAS_MARGIN if goal.is_mean else 1)
        step, found = settle_at_all_times(pilot, tol, hints, graded)
        self.findings[proposal.method] = found if self.is_alone else found._replace(states=None)
        return step


def _refinement(plan: Plan, convergence: Convergence) -> int:
    """Return into how many a pilot cuts each step. Two suffice for a random error, and must do for costly paths."""
    is_random = convergence.rate == 0.5 and convergence.bias_rate == 2 and not plan.method.areas
    return 2 if plan.engine.traits.is_iterative or is_random else 4


def shortened(proposal: Proposal, step: float) -> Proposal:
    """Return the proposal with another longest step, and with its layers laid as the pilot had them."""
    return proposal._replace(step=step, grading=proposal.grading.scaled(proposal.step, step))


def named(schemes: dict[str, Scheme], name: str, problem: Problem) -> Scheme:
    """Return the scheme that the user has named, or tell why it cannot step this problem."""
    if name not in schemes:
        raise ValueError(f"scheme={name!r} cannot be used: {why_not(name, problem.model)}; leave scheme out")
    return schemes[name]


def _is_sure(candidates: list[tuple[float, Proposal]]) -> bool:
    return any(candidate.is_sure for _, candidate in candidates)
