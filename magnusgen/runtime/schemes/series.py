"""The scheme "series": the exponential of the expansion, cut at some order."""

import math
from functools import cached_property

import numpy as np

from ..jit.launch import LARGEST_DIM
from ..noise.noise import DEFAULT_MODES
from . import commutators, letters
from .forecast import Forecast
from .scheme import TRUSTED, Goal, Method, Outlook, Problem, Proposal, Recipe
from .step import derived_step, plain_letters

WEAK_MODES = 2  # ΔW and the mean of the bridge give weak order 2
WEAK_GUESS = 0.05  # the error of a path at which the search for a small bias starts; the forecast knows no bias
FEWEST_VARYING_MODES = 6  # the forecast cannot see the change within a step, which fewer Gaussians would miss
SURVEY_FLOPS = 3.2e10  # that sizing the commutators may take
SURVEY_WORDS = 15_000  # whose weights take about a second to derive
SURPRISE, MANY_STEPS = 4, 32  # a method is chosen again if it needs so many times the steps foreseen, and that many
LOCAL_REACH, STEEPEST_MARGIN = 1.2, 1.1  # how far the forecast's slope is believed, and the margin against it


class Series:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.problem, self._top())

    def _top(self) -> int:
        """The order up to which commutators are sized: one past the highest candidate."""
        n = self.model.n_noises + 1
        fits = (k for k in range(3, 7) if n**k / k * 8 * self.model.dim**3 <= SURVEY_FLOPS and n**k < SURVEY_WORDS)
        return min(max(fits, default=2), {1: 2, 2: 6, 3: 5}.get(n, 4))

    def _usual_order(self) -> int:
        """An accurate order that costs little more than the exponential."""
        q = self.model.n_noises
        return 6 if q == 0 else 4 if q == 1 else 3 if q <= 12 else 2

    def _weighs_orders(self) -> bool:
        return bool(self.model.n_noises) and not self.model.in_noise

    def for_step(self, order: int | None, is_mean: bool) -> Method:
        return Method(order or self._usual_order(), WEAK_MODES if is_mean else DEFAULT_MODES, is_mean)

    def propose(self, goal: Goal) -> Proposal:
        forecast, usual = self.forecast, self._usual_order()
        if forecast.is_exact:
            return Proposal(Method(goal.order or 1, DEFAULT_MODES), math.inf, 0.0)
        if goal.is_mean and forecast.has_areas:
            return self._for(Method(goal.order or min(usual, 3), WEAK_MODES, True), WEAK_GUESS)
        if goal.order or not self._weighs_orders():
            return self._for(Method(goal.order or usual, int(min(DEFAULT_MODES, goal.most_modes))), goal.tol)
        orders, modes = forecast.survey.orders, forecast.survey.modes
        allowed = modes <= goal.most_modes
        if not self.model.is_constant:
            allowed &= (orders <= usual) & (orders >= min(3, usual, orders.max()))
            allowed &= modes >= min(FEWEST_VARYING_MODES, goal.most_modes)
        best, step, cost = forecast.best(goal.tol, allowed, goal.most_steps)
        return Proposal(Method(int(orders[best]), int(modes[best])), step, cost)

    def _for(self, method: Method, tol: float) -> Proposal:
        row = self.forecast.candidate(method.order, method.modes)
        return Proposal(method, *self.forecast.best(tol, np.arange(len(self.forecast.costs)) == row)[1:])

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> Proposal | None:
        """The errors matter more than foreseen, so the best method is that for an error as much smaller."""
        method = proposal.method
        if (
            step >= min(proposal.step / SURPRISE, self.problem.span / MANY_STEPS)
            or method.weak
            or not self.model.is_constant
        ):
            return None
        target = self.forecast.error(self.forecast.candidate(method.order, method.modes), step)
        other = self.propose(goal._replace(tol=target))
        return None if other.method == method else other

    def outlook(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Outlook:
        method = proposal.method
        rate, bias_rate = self._rates(method)
        rate = bias_rate if goal.is_mean else rate
        slopes = (not goal.is_mean and self._slopes(proposal, rate)) or (rate, max(method.order, rate))
        blind = self._for(method, min(goal.tol, TRUSTED)).step
        return Outlook(rate, bias_rate, *slopes, self._longest(method, recipe), blind)

    def _rates(self, method: Method) -> tuple[float, float]:
        """The rates that the strong error and the bias are sure to have."""
        model, order = self.model, method.order
        if not model.n_noises:
            return (2.0 * ((order + 1) // 2),) * 2
        if model.is_frozen:
            return 0.25, 0.5
        if letters.follows_noise(model):
            return 0.5 if model.n_noises > 1 else 1.0, 1.0
        strong = 0.5 if self.forecast.has_areas else 1.5 if order >= 3 and method.modes > 1 else 1.0
        return strong, 2.0 if order >= 3 else 1.0

    def _slopes(self, proposal: Proposal, rate: float) -> tuple[float, float] | None:
        """The local and the steepest rate, where the forecast knows them."""
        forecast, method = self.forecast, proposal.method
        if not self.model.is_constant or method.order > forecast.survey.orders[-1]:
            return None
        row = forecast.candidate(method.order, method.modes)
        local = min(max(forecast.slope(row, proposal.step / 2), rate), LOCAL_REACH * rate)
        return local, STEEPEST_MARGIN * max(rate, forecast.slope(row, proposal.step))

    def _longest(self, method: Method, recipe: Recipe) -> float:
        return math.inf


class SparseSeries(Series):
    """Each commutator widens the stencil, and may blow up at a wall."""

    def _top(self) -> int:
        return 3 if self.model.n_noises <= 3 else 2

    def _usual_order(self) -> int:
        if self.model.dim <= LARGEST_DIM:
            return super()._usual_order()
        return 1 if self.model.is_pathwise else 2 if self.model.n_noises else 4

    def _weighs_orders(self) -> bool:
        return False

    def _slopes(self, proposal: Proposal, rate: float) -> None:
        return None

    def _longest(self, method: Method, recipe: Recipe) -> float:
        from .stability import longest_stable

        model, q = self.model, self.model.n_noises
        if not q:
            return math.inf
        if model.is_constant:
            step, members = recipe.step, recipe.shared(np.zeros(1), np.ones(1)).members
        else:
            step = derived_step(plain_letters(q), method.order, q, method.modes, (), False, False)
            members = commutators.typical(model, self.problem.knots, method.order)
        return longest_stable(step, list(members), self.problem.span)
