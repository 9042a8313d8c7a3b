"""Steps of their own on each piece of the span, where a jump or a pulse makes some pieces far harder than others."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from ..base.grading import Grading, Layer
from .catalogue import schemes_for
from .scheme import Convergence, FixedSteps, Goal, Problem, Proposal, Recipe, Scheme

MOST_PIECES = 256
STEPS_FOR_A_FORECAST = 300  # Pieces get forecasts of their own if the whole span takes so many steps for each.
FEW_STEPS = 16  # A piece that takes no more uses up none of `tol` to speak of.
CLEAR_SAVING = 0.5  # Pieces must lower the cost to this share, since even steps are the more trusted.

Pieces = list[tuple[Problem, dict[str, Scheme]]]


def schemes_by_piece(problem: Problem, breaks: np.ndarray) -> dict[str, Scheme]:
    """Return the schemes for the problem, which may change their step at `breaks`. Those are among its inner knots."""
    schemes, knots = schemes_for(problem), problem.knots
    if not 0 < len(breaks) < MOST_PIECES or problem.model.algebra.has_dear_steps:
        return schemes

    @cache
    def pieces() -> Pieces:
        places = pairwise([0, *knots.searchsorted(breaks), len(knots) - 1])
        return [(own := problem._replace(knots=knots[a : b + 1]), schemes_for(own)) for a, b in places]

    return {name: PiecewiseScheme(name, scheme, problem, len(breaks) + 1, pieces) for name, scheme in schemes.items()}


class PiecewiseScheme:
    """A scheme that takes the method of the hardest piece, and on each piece the step that is forecast for it alone.

    The steps are the part `along` of the proposal's grading, so a pilot over the whole span shortens them all alike.
    """

    def __init__(self, name: str, whole: Scheme, problem: Problem, n_pieces: int, pieces: Callable[[], Pieces]) -> None:
        self.name, self.whole, self.problem, self.n_pieces, self._pieces = name, whole, problem, n_pieces, pieces

    @cached_property
    def pieces(self) -> list[tuple[Problem, Scheme]]:
        return [(problem, schemes[self.name]) for problem, schemes in self._pieces()]

    def suits(self, fixed: FixedSteps) -> bool:
        return self.whole.suits(fixed)

    def for_step(self, fixed: FixedSteps) -> Proposal:
        return self.whole.for_step(fixed)

    def least_cost(self, goal: Goal) -> float:
        return self.whole.least_cost(goal)

    def exponential_tol(self, step: float) -> float:
        return self.whole.exponential_tol(step)

    def propose(self, goal: Goal) -> Proposal:
        even = self.whole.propose(goal)
        if not even.step or self.problem.n_steps(even.step, even.grading) < STEPS_FOR_A_FORECAST * self.n_pieces:
            return even
        found = self._proposals(goal)
        hardest = max(found, key=lambda proposal: proposal.cost)
        n_hard = sum(not own.step * FEW_STEPS >= problem.span for own, (problem, _) in zip(found, self.pieces))
        found = self._proposals(goal._replace(method=hardest.method, tol=goal.tol / math.sqrt(max(n_hard, 1))))
        if not all(own.step for own in found):
            return even
        uneven = self._joined(found)._replace(is_sure=even.is_sure)
        return uneven if uneven.cost < CLEAR_SAVING * even.cost else even

    def _proposals(self, goal: Goal) -> list[Proposal]:
        shares = (problem.span / self.problem.span for problem, _ in self.pieces)
        goals = (goal._replace(most_steps=goal.most_steps * share) for share in shares)
        return [scheme.propose(own) for own, (_, scheme) in zip(goals, self.pieces)]

    def _joined(self, found: list[Proposal]) -> Proposal:
        """Return one proposal from those of the pieces, which have the same method."""
        problems = [problem for problem, _ in self.pieces]
        steps = [min(own.step, problem.span) for own, problem in zip(found, problems)]
        starts = [float(problem.knots[0] - self.problem.knots[0]) for problem in problems]
        layers = Grading.finest([own.grading.scaled(step, step) for own, step in zip(found, steps)])
        grading = layers._replace(along=Layer(tuple(starts), tuple(steps)))
        return Proposal(found[0].method, max(steps), sum(own.cost for own in found), grading)

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> Proposal | None:
        return self.whole.reconsider(goal, proposal, step) if proposal.grading.along == Layer() else None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """Return the rates of the piece with the most steps. No step may grow, since each piece has its own limit."""
        if (along := proposal.grading.along) == Layer():
            return self.whole.convergence(goal, proposal, recipe)
        step, (_, scheme) = max(zip(along.steps, self.pieces), key=lambda pair: pair[1][0].span / pair[0])
        found = scheme.convergence(goal, proposal._replace(step=step), recipe)
        return found._replace(longest=proposal.step, blind=proposal.step)
