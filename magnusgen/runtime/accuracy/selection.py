"""The cheapest way to meet `tol` for one equation: schemes propose, and pilots check the best of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.grading import EVEN
from ..schemes.catalogue import schemes_for, why_not
from ..schemes.scheme import TRUSTED, Goal, Method, Problem, Proposal, Scheme
from ..schemes.stiffness import Stiffness
from ..stepping.plan import Plan
from ..stepping.timeline import Timeline
from .measures import Measure, path_error
from .pilot import MOST_TIMES, Pilot
from .search import Hints, OutOfReach, TooDear, check_steps, find_step

FEWEST_VARYING_STEPS = 8  # so that a pilot looks at a function about a hundred times
BIAS_MARGIN = 1.5  # a bias is measured far less surely than an error
MANY_TIMES = 2000  # saved times, past which a pilot does not land on them all
PILOT_SLACK = 0.01  # of `tol`, for the exponentials of one step
RIVAL = 2  # times cheaper that a proposal must look than what a pilot has shown, to get a pilot too
PATIENCE = 8  # times the cost of the next proposal, at which a search is given up for it
TRUSTED_UNCOUPLED = 0.3  # what a pilot of unrelated paths sees is mostly their scatter, which no step lessens


@dataclass(frozen=True)
class MethodSelection:
    problem: Problem
    line: Timeline
    goal: Goal
    measure: Measure

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        return schemes_for(self.problem)

    @property
    def difficulty(self) -> float:
        """A quick guess at which of some like equations needs the most steps."""
        stiffness, span = Stiffness(self.problem), self.problem.span
        return stiffness.norm * span * (1 + stiffness.variance * span) * math.sqrt(stiffness.variance * span + 1e-6)

    def held_to(self, method: Method) -> "MethodSelection":
        return replace(self, goal=self.goal._replace(method=method))

    @property
    def longest(self) -> float:
        """The step that sees what the coefficients do."""
        return min(
            self.line.longest, self.problem.span / (FEWEST_VARYING_STEPS if any(self.problem.model.varies) else 1)
        )

    def offer(self, scheme: Scheme) -> Proposal:
        """Its step is cut to the longest here. If a pilot did that, the layers would be shortened as much."""
        found, count = scheme.propose(self.goal), self.problem.n_steps
        if found.is_sure or found.grading == EVEN or found.step <= self.longest:
            return found
        n_steps = max(found.n_costed or 0, count(self.longest, found.grading))
        return found._replace(step=self.longest, cost=self._step_cost(found) * n_steps, n_costed=n_steps)

    def _step_cost(self, proposal: Proposal) -> float:
        return proposal.cost / (proposal.n_costed or self.problem.n_steps(proposal.step, proposal.grading))

    def winner(self, name: str | None) -> Proposal:
        """With the step and the cost that pilots have shown. `name` is the only scheme to ask, if it is given."""
        if name is not None:
            return self.checked(self.offer(named(self.schemes, name, self.problem)))
        waiting = sorted(((s.least_cost(self.goal), k, s) for k, s in enumerate(self.schemes.values())), reverse=True)
        offers: list[tuple[float, Proposal]] = []  # each with the least that it is now thought to cost
        best, refusal = None, None
        while True:
            bar = best.cost / RIVAL if best else math.inf
            while waiting and waiting[-1][0] < min([bar, *(cost for cost, _ in offers)]) and not _is_sure(offers):
                offer = self.offer(waiting.pop()[2])
                offers.append((offer.cost, offer))
            offers.sort(key=lambda pair: pair[0], reverse=True)
            if not offers or (best and offers[-1][0] >= bar):
                break
            own, offer = offers.pop()
            rival = min((others[-1][0] for others in (offers, waiting) if others), default=math.inf)
            most_cost = best.cost if best else PATIENCE * max(own, rival)
            try:
                found = self.checked(offer, most_cost)
            except TooDear:
                offers.append((most_cost, offer))
            except OutOfReach as error:
                refusal = error
            else:
                best = found if best is None or found.cost < best.cost else best
        if best is None:
            raise ValueError(*(refusal.args if refusal else ["no scheme can meet tol for this equation; give dt"]))
        return best

    def checked(self, proposal: Proposal, most_cost: float = math.inf, at_most: float = math.inf) -> Proposal:
        """With a step of `at_most`, if that is short enough, and else one that is."""
        scheme, count = self.schemes[proposal.method.scheme], self.problem.n_steps
        if not proposal.step:
            raise OutOfReach(
                f"tol={self.goal.tol:g} is out of reach: a fast rate needs steps too short to tell apart; "
                "give a larger tol, or shift ts towards 0"
            )
        if proposal.is_sure:
            check_steps(count(proposal.step, proposal.grading), self.goal.tol)
            return proposal
        each = self._step_cost(proposal)
        step = self.measured(proposal, most_cost / each if each else math.inf, at_most)
        if other := scheme.reconsider(self.goal, proposal, step):
            proposal, step = other, self.measured(other, math.inf)
        return shortened(proposal, step)._replace(cost=each * count(step, proposal.grading), n_costed=None)

    def measured(self, proposal: Proposal, most_steps: float, at_most: float = math.inf) -> float:
        """The step at which pilots show the method to meet the goal. They run on the CPU for every back end."""
        model, x0, goal, measure = self.problem.model, self.problem.x0, self.goal, self.measure
        scheme, line = self.schemes[proposal.method.scheme], self.line
        if goal.is_mean and len(line.saved) > MANY_TIMES and not proposal.method.weak:
            # f needs all times. Paths that are right on steps as long as their gaps have no bias to look for.
            strong = MethodSelection(self.problem, line, goal._replace(is_mean=False), path_error(model))
            if (step := strong.measured(proposal, most_steps)) >= np.diff(line.knots).max():
                return step
        if not goal.is_mean:
            line = line.thinned(MOST_TIMES)
            line = line.without_spare_knots() if len(self.line.saved) > MANY_TIMES else line
            if not model.has_offsets and x0.any() and model.starts is None:  # a relative error has no scale
                x0 = x0 / abs(x0).max()
        method = proposal.method._replace(
            exponential_tol=min(scheme.exponential_tol(proposal.step), PILOT_SLACK * goal.tol)
        )
        plan = Plan(model, x0, method, keeps_engine=goal.tol < np.finfo(x0.dtype).eps ** (2 / 3))
        outlook = scheme.convergence(goal, proposal, plan.recipe)
        longest = min(at_most, outlook.longest, self.longest)
        line = line.graded(proposal.grading, min(proposal.step, self.problem.span))
        guess, trusted = (
            proposal.step if at_most == math.inf else at_most,
            TRUSTED if outlook.is_coupled else TRUSTED_UNCOUPLED,
        )
        hints = Hints(
            guess, longest, min(outlook.blind, longest), outlook.steepest, outlook.remeasure, line, most_steps, trusted
        )
        return find_step(Pilot(plan, line, outlook, measure), goal.tol / (BIAS_MARGIN if goal.is_mean else 1), hints)


def shortened(proposal: Proposal, step: float) -> Proposal:
    """With another longest step, and its layers laid as the pilot had them."""
    return proposal._replace(step=step, grading=proposal.grading.scaled(proposal.step, step))


def named(schemes: dict[str, Scheme], name: str, problem: Problem) -> Scheme:
    if name not in schemes:
        raise ValueError(f"scheme={name!r} cannot be used: {why_not(name, problem.model)}; leave scheme out")
    return schemes[name]


def _is_sure(offers: list[tuple[float, Proposal]]) -> bool:
    return any(offer.is_sure for _, offer in offers)
