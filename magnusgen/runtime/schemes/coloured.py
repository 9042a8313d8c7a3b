"""The series for an equation with coloured noise. The forecast knows only white noise, so pilots find the step."""

import math
from functools import cached_property

import numpy as np

from ..noise.coloured.markov import MODES, Markov
from ..noise.coloured.processes import check_fits
from ..noise.coloured.readings import halvings, missed_swing, missed_variance, revealing_step
from . import commutators, letters
from .scheme import Convergence, FixedSteps, Goal, Method, Problem, Proposal, Recipe
from .series import RESOLVED_PHASE, UNSEEN_SHARE, SeriesScheme
from .stiffness import Stiffness

FIRST_PHASE, USUAL_TOL = 2.0, 1e-3  # The first pilot tries this rate × step, and less for a tighter `tol`.


class ColouredScheme:
    """Chooses the order for a coloured equation, and bounds the steps on which a pilot can be believed."""

    def __init__(self, problem: Problem, stiffness: Stiffness, white: SeriesScheme) -> None:
        self.problem, self.model, self.stiffness, self.white = problem, problem.model, stiffness, white

    def suits(self, fixed: FixedSteps) -> bool:
        return True

    def for_step(self, fixed: FixedSteps) -> Proposal:
        proposal = self.white.for_step(fixed)
        check_fits(self.model.sde.processes, self.problem.span, None)
        return proposal._replace(method=Method(fixed.order or self._order(proposal.method.order), MODES))

    def _order(self, white: int) -> int:
        """On a smooth process order 5 converges as h⁶ and order 4 as h⁴, so the odd one is worth its terms."""
        is_cheap = self.model.n_noises == 1 and not self.model.is_pathwise and not self.model.algebra.fills_in
        return 5 if white == 4 and is_cheap else white

    def least_cost(self, goal: Goal) -> float:
        return 0.0

    def propose(self, goal: Goal) -> Proposal:
        span, longest = self.problem.span, self._resolving(goal.tol)
        order = goal.order or self._order(self.white.for_step(FixedSteps(min(span, longest), False)).method.order)
        # A path's error is measured on its own trace, so only a mean feels how well the spectrum is met.
        accuracy = check_fits(self.model.sde.processes, span, goal.tol if goal.is_mean else None)
        method = goal.method or Method(order, int(min(MODES, goal.most_modes)), spectrum_accuracy=accuracy)
        if self.model.is_constant and not commutators.nonzero(self._brackets).any():
            return Proposal(method, math.inf, is_sure=True)
        step = (
            min(longest, span, FIRST_PHASE / (self.stiffness.norm or 1 / span)) * min(goal.tol / USUAL_TOL, 1) ** 0.25
        )
        return Proposal(method, step, self.problem.n_steps(step))

    @cached_property
    def _brackets(self) -> commutators.Members:
        return commutators.of_constants(self.model, 2)[1 + self.model.n_noises :]

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> Proposal | None:
        return None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """The sure rates are those of white noise, which a process resembles on steps longer than its memory."""
        method, model = proposal.method, self.model
        if model.in_noise:
            strong, weak = (0.25, 0.5) if model.is_frozen else (0.5 if model.n_noises > 1 else 1.0, 1.0)
        elif self.stiffness.areas:
            strong, weak = 0.5, 1.0
        else:
            strong, weak = (1.5, 2.0) if method.order >= 3 and method.modes > 1 else (1.0, 1.0)
        rate = weak if goal.is_mean else strong
        filters = (process.markov(self.problem.span, method.spectrum_accuracy) for _, process in model.sde.processes)
        revealing = (self._revealing(markov, j, method, goal) for j, markov in enumerate(filters, 1 + model.n_channels))
        longest = min(self._resolving(goal.tol), *revealing)
        return Convergence(rate, weak, rate, method.order + 1, longest, min(proposal.step, longest))

    def exponential_tol(self, step: float) -> float:
        return 0.0

    def _resolving(self, tol: float) -> float:
        """Return the longest step that resolves the drift. A slow process acts for the span, and not for its root."""
        unseen = UNSEEN_SHARE * tol / max(1, math.sqrt(self.problem.span))
        rate = self.stiffness.norm if self.model.in_noise else self.stiffness.rate(unseen)
        return RESOLVED_PHASE / rate if rate * np.diff(self.problem.knots).max() > RESOLVED_PHASE else math.inf

    def _revealing(self, markov: Markov, channel: int, method: Method, goal: Goal) -> float:
        """Return the longest step on which a pilot sees what is missed of one process."""
        laws = halvings(markov, self.problem.span)
        if self.model.in_noise:
            missed = effects = missed_variance(markov, laws, letters.n_nodes(self.model, method.order))
        else:
            missed = missed_swing(markov, laws, min(method.modes, MODES))
            effects = self._scatter(channel, missed) ** (2 if goal.is_mean else 1)
        return revealing_step(laws, missed, effects, goal.tol)

    def _scatter(self, channel: int, swing: np.ndarray) -> np.ndarray:
        """Return a bound on a path's error if the integral of a process swings unseen with this mean square.

        A step holds only the mean of its square, and none of its Lévy areas with the other channels.
        """
        size, span, n_white, found = self.stiffness.size, self.problem.span, self.model.n_channels, 0 * swing
        for matrices in self.stiffness.letters:
            own = matrices[channel]
            areas = (size(own, a) * (span if j >= n_white else span**0.5) for j, a in enumerate(matrices[1:]))
            found = np.maximum(found, span * size(own, own, matrices[0]) * swing / 2 + sum(areas) * np.sqrt(swing))
        return found
