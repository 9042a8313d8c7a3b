"""The scheme "series": the exponential of the expansion, cut at some order."""

import math
from functools import cached_property

import numpy as np

from ..base.limits import LARGEST_DIM
from ..noise import areas
from ..noise.noise import DEFAULT_MODES
from . import commutators, letters
from .forecast import Forecast
from .scheme import BRIDGE_MODES, TRUSTED, Convergence, FixedSteps, Goal, Method, Problem, Proposal, Recipe
from .step import derived_step, full_tree, plain_letters
from .stiffness import Stiffness

# For an average, a noise draws so many Gaussians, including the tails of its areas. They cost little more than two, and
# a pilot sees the bias far better.
WEAK_GAUSSIANS = 6
WEAK_GUESS = 0.05  # The forecast knows no bias, so the search for a small one starts at this error of a path.
FEWEST_VARYING_MODES = 6  # Fewer Gaussians would miss the change within a step, which the forecast cannot see.
RESOLVED_PHASE = 4.0  # Up to this rate × step, the shorter steps of a pilot still converge.
UNSEEN_SHARE = 0.1  # A fast rate need not be resolved if its effect is below this share of `tol`.
SEEN_SHARE = 0.95  # With one noise, a pilot's estimate seldom exceeds this share of the predicted error.
MOST_ROUNDINGS = 1e10  # Brackets may amplify rounding errors by this, which leaves a step good to about 1e-6.
FORECAST_FLOPS = 3.2e10  # Forming the commutators for the forecast may take so many operations.
FORECAST_WORDS = 15_000  # The weights of so many words take about a second to derive.
# The method is chosen anew if pilots ask for so many times the predicted steps, and for at least so many steps.
RECONSIDER_FACTOR, RECONSIDER_STEPS = 4, 32
LOCAL_REACH = 1.2  # The forecast's slope is believed up to this multiple of the rate that is certain.
STEEPEST_MARGIN = 1.1  # The error may grow with this multiple of the forecast's slope.


class SeriesScheme:
    """Chooses the order, the number of Gaussians and the step of the series, from a forecast of its error."""

    remeasures = True

    def __init__(self, problem: Problem, stiffness: Stiffness) -> None:
        self.problem, self.model, self.stiffness = problem, problem.model, stiffness

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.problem, self._top(), self._engine_state(), self.stiffness.similarity)

    def _engine_state(self) -> np.ndarray:
        """Return x0 as the engine holds it. The complex step runs a real tangent equation at half the size."""
        x0 = self.problem.x0
        return x0[: (len(x0) + 1) // 2] * 1j if self.model.sde.is_tangent and x0.dtype.kind == "f" else x0

    def _top(self) -> int:
        """Return the order up to which the forecast sizes commutators, which is one past the highest candidate."""
        n = self.model.n_noises + 1
        fits = (k for k in range(3, 7) if n**k / k * 8 * self.model.dim**3 <= FORECAST_FLOPS and n**k < FORECAST_WORDS)
        return min(max(fits, default=2), {1: 2, 2: 6, 3: 5}.get(n, 4))

    def usual_order(self) -> int:
        """Return an accurate order whose terms cost little more than the exponential."""
        q = self.model.n_noises
        return 6 if q == 0 else 4 if q == 1 else 3 if q <= 12 else 2

    def _sound_order(self, step: float) -> int:
        """Return the usual order, or else the highest whose brackets are not lost in rounding.

        Rounding errors grow as (‖B‖ step)ⁿ. That matters where a stiff drift commutes with the rest, so that steps are
        long. Constant coefficients are safe, since their brackets are cleared of rounding when they are formed.
        """
        usual = self.usual_order()
        if self.model.is_constant or not (reach := self.stiffness.norm * step) > MOST_ROUNDINGS ** (1 / usual):
            return usual
        return max(int(math.log(MOST_ROUNDINGS, reach)), 1) if self.stiffness.rounds_in_brackets else usual

    def _weighs_orders(self) -> bool:
        """Return whether the forecast is good enough to choose among orders."""
        return bool(self.model.n_noises) and not self.model.in_noise

    def suits(self, fixed: FixedSteps) -> bool:
        return True

    def for_step(self, fixed: FixedSteps) -> Proposal:
        modes = BRIDGE_MODES if fixed.is_mean else DEFAULT_MODES
        order = fixed.order or self._sound_order(fixed.step)
        method = Method(order, modes, fixed.is_mean, areas=self._reads_areas(order))
        return Proposal(method, fixed.step, warning=self._warning(fixed.step))

    def _warning(self, step: float) -> str:
        """Return a warning if steps of this length give a fast mode the wrong variance, and otherwise ""."""
        if not self.model.has_additive_noise or 2 * self.stiffness.norm * step <= RESOLVED_PHASE:
            return ""
        if (rate := self.stiffness.rate()) * step <= RESOLVED_PHASE:
            return ""
        return (
            f"on steps of {step:.2g} the series gives a mode of rate {rate:.2g} the wrong variance under additive "
            f"noise; give tol, or steps below {1 / rate:.0e}, or leave out order and scheme if they are given"
        )

    def _reads_areas(self, order: int) -> bool:
        """Return whether a step of this order has Lévy areas whose tails a noise can hold."""
        model = self.model
        if order < 2 or not 2 <= model.n_noises <= areas.MOST_NOISES or model.in_noise:
            return False
        places = full_tree(plain_letters(model.n_noises), 2).areas
        return not model.is_constant or bool(commutators.nonzero(commutators.of_constants(model, 2))[places].any())

    def least_cost(self, goal: Goal) -> float:
        return 0.0

    def propose(self, goal: Goal) -> Proposal:
        if self.forecast.is_exact:
            return Proposal(goal.method or Method(goal.order or 1, DEFAULT_MODES), math.inf, is_sure=True)
        proposal = self._cheapest(goal._replace(tol=self.problem.aim(goal.tol)))
        step = min(proposal.step, self._resolving(goal.tol))
        cost = proposal.cost * (
            self.problem.n_steps(step) / self.problem.n_steps(proposal.step) if step < proposal.step else 1
        )
        return Proposal(proposal.method, step, cost, is_informed=self.model.is_constant)

    def _resolving(self, tol: float) -> float:
        """Return the longest step that resolves the drift. Longer ones can agree in a pilot and all be wrong."""
        if 2 * self.stiffness.norm * self.problem.span <= RESOLVED_PHASE:
            return math.inf
        return RESOLVED_PHASE / (self.stiffness.rate(UNSEEN_SHARE * tol) or 1e-300)

    def _cheapest(self, goal: Goal) -> Proposal:
        """Return the cheapest method that the goal allows, with the step that the forecast gives it."""
        forecast, usual = self.forecast, self._sound_order(min(self.problem.span, self._resolving(goal.tol)))
        if goal.method:
            return self._for(goal.method, WEAK_GUESS if goal.method.weak else goal.tol)
        if goal.is_mean and forecast.has_areas:
            order = goal.order or min(usual, 3)
            n_modes = max(BRIDGE_MODES, WEAK_GAUSSIANS - areas.n_slots(self.model.n_noises))
            return self._for(Method(order, n_modes, True, areas=self._reads_areas(order)), WEAK_GUESS)
        if goal.order or not self._weighs_orders():
            method = Method(goal.order or usual, int(min(DEFAULT_MODES, goal.most_modes)))
            return self._for(self._with_areas(method, goal), goal.tol)
        table = forecast.candidates
        orders, modes, tails = table.orders, table.modes, table.tails
        allowed = (modes <= goal.most_modes) & ((tails == 0) | (goal.areas is not False))
        if not self.model.is_constant:
            allowed &= (orders <= usual) & (orders >= min(3, usual, orders.max()))
            allowed &= modes >= min(FEWEST_VARYING_MODES, goal.most_modes)
        aim = goal.tol / SEEN_SHARE if table.ranked.any() else goal.tol
        best, step, cost = forecast.best(aim, allowed, goal.most_steps)
        method = Method(int(orders[best]), int(modes[best]), ranked=bool(table.ranked[best]))
        return Proposal(self._with_areas(method, goal) if tails[best] or goal.areas else method, step, cost)

    def _with_areas(self, method: Method, goal: Goal) -> Method:
        """Return the method with the tails of the Lévy areas added, if they are available.

        The tails that a given noise holds follow all its modes, so the method must then read all of those.
        """
        if goal.areas is False or not self._reads_areas(method.order):
            return method
        return method._replace(areas=True, modes=int(goal.most_modes) if goal.areas else method.modes)

    def _row(self, method: Method) -> int:
        return self.forecast.candidate(method.order, method.modes, method.areas, method.ranked)

    def _for(self, method: Method, tol: float) -> Proposal:
        """Return the proposal of this method for `tol`."""
        row = self._row(method)
        return Proposal(method, *self.forecast.best(tol, np.arange(len(self.forecast.costs)) == row)[1:])

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> Proposal | None:
        """Choose again if the error was far above the forecast, by asking the forecast for one as much smaller."""
        method = proposal.method
        if (
            step >= min(proposal.step / RECONSIDER_FACTOR, self.problem.span / RECONSIDER_STEPS)
            or method.weak
            or goal.method
            or not self.model.is_constant
        ):
            return None
        target = self.forecast.error(self._row(method), step)
        other = self.propose(goal._replace(tol=target / self.problem.aim(1.0)))
        return None if other.method == method else other

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        method = proposal.method
        rate, bias_rate = self._rates(method)
        rate = bias_rate if goal.is_mean else rate
        slopes = (not goal.is_mean and self._slopes(proposal, rate)) or (rate, max(method.order, rate))
        blind = self._for(method, min(goal.tol, TRUSTED)).step
        longest = min(self._longest(method, recipe), self._resolving(goal.tol))
        # The noise in a pilot of the bias falls more slowly than the bias, so that is measured on long steps alone.
        return Convergence(rate, bias_rate, *slopes, longest, blind, remeasure=self.remeasures and not method.weak)

    def exponential_tol(self, step: float) -> float:
        return 0.0

    def _rates(self, method: Method) -> tuple[float, float]:
        """Return the rates of convergence that the strong error and the bias are sure to have."""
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
        """Return the local and the steepest rate of `Convergence`, or None if the forecast does not know them."""
        forecast, method = self.forecast, proposal.method
        if not self.model.is_constant or method.order > forecast.candidates.orders[-1]:
            return None
        row = self._row(method)
        reach = 1.0 if method.areas else LOCAL_REACH * rate  # brackets of three noises then hold most of the error
        local = min(max(forecast.slope(row, proposal.step / 2), rate), reach)
        return local, STEEPEST_MARGIN * max(rate, forecast.slope(row, proposal.step))

    def _longest(self, method: Method, recipe: Recipe) -> float:
        """Return the longest step at which the method is stable."""
        return math.inf


class SparseSeriesScheme(SeriesScheme):
    """The series for sparse matrices. Orders stay low, since each commutator widens the stencil and may blow up."""

    remeasures = False

    def least_cost(self, goal: Goal) -> float:
        """Leave a large equation to the product, which affords a higher order, unless it has Lévy areas."""
        model, stiffness = self.model, self.stiffness
        if stiffness.is_small or model.is_pathwise or not model.n_noises or stiffness.areas:
            return 0.0
        return 0.0 if model.is_constant and not stiffness.couplings else math.inf

    def _engine_state(self) -> np.ndarray:
        return self.problem.x0

    def _top(self) -> int:
        return 3 if self.model.n_noises <= 3 else 2

    def usual_order(self) -> int:
        if self.model.dim <= LARGEST_DIM:
            return super().usual_order()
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
