"""The scheme "product": a splitting into exponentials of the drift and of the noise in turn, with no commutator.

Time never runs backward in it, so no length of step makes a well-posed equation blow up.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.grading import EVEN, Grading, Layer
from ..jit import bridge
from . import commutators, costs
from .product_recipe import N_FACTORS, product_step
from .scheme import BRIDGE_MODES, SERIES_PREFERENCE, Convergence, FixedSteps, Goal, Method, Problem, Proposal, Recipe
from .stiffness import STIFF_PHASE, Stiffness

METHOD = Method(3, BRIDGE_MODES, scheme="product")
SERIES_REACH = 3.0  # Past this phase in one step, the series of an oscillation diverges.
UNRESOLVED_SHARE = 0.3  # This share of `tol` may be lost in the last instants before a saved time.
LONG_SPAN = 1e4  # At this rate × span, a series for each path takes hundreds of sparse products.
ASSUMED_STEPS = 4  # A large equation is priced at so many steps, since its commutators overstate the error by far.
NOISE_GROWTH = 10.0  # A noise's factor may grow by exp of this, and the drift's error still stays below the state.
WALL_RATE = 0.75  # Noise that breaks a boundary condition errs by √h in a layer of width √h, which gives this order.
MEAN_WEIGHT = 1 / 12  # This is the mean weight of [A, [A, B]] on a unit step.
SHALLOW_BANDS = 6  # A layer with no more bands than this is cheap to shorten with the other steps.

# The sparse exponentials of all steps together may err by this share of the predicted error, up to the bound.
EXPONENTIAL_SHARE, EXPONENTIAL_BOUND = 1e-2, 1e-5
# Low, round figures for the error weights of a stencil, whose commutators overstate the error. They decide where
# each sparse exponential's series ends, so a change to them would change the numbers that a seed and a step give.
LOW_ERROR_WEIGHTS = (0.25, 0.05, 0.02, 0.02)


def first_step_beside(layer: Layer, span: float) -> float:
    """Return the even step to start the search from, where `layer` comes before each saved time.

    A pilot shortens all steps by one factor. The even steps need that most, so beside a deep layer they start short.
    """
    return span / len(layer.steps) if len(layer.steps) > SHALLOW_BANDS else span


class ProductScheme(ABC):
    """The part of choosing a product's steps that does not depend on how the matrices are stored."""

    noise_growth = NOISE_GROWTH

    def __init__(self, problem: Problem, stiffness: Stiffness, series_order: int) -> None:
        """`series_order` is the order that the series would have in the product's place."""
        self.problem, self.model, self.stiffness, self.series_order = problem, problem.model, stiffness, series_order

    def suits(self, fixed: FixedSteps) -> bool:
        if fixed.modes and fixed.step > self._stable:  # the steps of a given noise cannot be cut
            return False
        return self._beats_series(fixed.step) or (self.series_order < METHOD.order and self._beats_low_order(fixed))

    def _beats_low_order(self, fixed: FixedSteps) -> bool:
        """Return whether the brackets [A, [A, B]], which a series of order 2 lacks, cost more than the Lévy areas.

        The first shift the mean in proportion to the step. The product lacks the second, which do so too, and also
        scatter each path in proportion to the root of the step.
        """
        is_state, reach = np.arange(self.model.dim) < self.model.rows, fixed.step * self.problem.span
        b, *noises = (letter * is_state for letter in self.stiffness.letters[0])  # an offset compounds no error
        size = self.stiffness.size
        shift = MEAN_WEIGHT * math.hypot(*(size(a, a, b) for a in noises if size(a, b))) * reach
        scatter = self._weights[0] * self.stiffness.areas * math.sqrt(reach)
        return shift > (scatter**2 / 2 if fixed.is_mean else scatter)

    def _beats_series(self, step: float) -> bool:
        """Return whether a product is the better scheme on steps of this length."""
        return 2 * self.stiffness.norm * step > SERIES_REACH and self.stiffness.rate() * step > SERIES_REACH

    def for_step(self, fixed: FixedSteps) -> Proposal:
        return Proposal(METHOD, min(fixed.step, self._longest))

    @property
    def _longest(self) -> float:
        """The longest step that is safe."""
        return self._stable

    @cached_property
    def _stable(self) -> float:
        """The longest step at which the noises' factor does not amplify the short waves of a stencil too much."""
        if not self.model.has_sparse:
            return math.inf
        from .stability import longest_alone

        rows, span = slice(self.model.rows), self.problem.span
        each = (
            [a[rows, rows] if self.model.has_offsets else a for a in noises] for _, *noises in self.stiffness.letters
        )
        return min(longest_alone(noises, self.noise_growth, span) for noises in each)

    def least_cost(self, goal: Goal) -> float:
        if self.stiffness.is_small and self.stiffness.norm * self.problem.span < STIFF_PHASE:
            return math.inf
        if self.model.is_constant and not (self.stiffness.couplings or self.stiffness.areas):
            return math.inf  # the series needs no pilot to see that it is exact
        return self._cost(self.problem.span, EVEN)

    @property
    @abstractmethod
    def _weights(self) -> Sequence[float]:
        """The mean error of a unit step in the weight of each bracket of `codegen.products.error_weights`."""

    @abstractmethod
    def _step_cost(self) -> float:
        """Return the nanoseconds that one step takes for one path."""

    def _cost(self, step: float, grading: Grading) -> float:
        return self.problem.n_steps(step, grading) * self._step_cost()

    def propose(self, goal: Goal) -> Proposal:
        span, rate = self.problem.span, self.stiffness.rate(UNRESOLVED_SHARE * goal.tol)
        step, grading = span, EVEN
        if self.stiffness.is_small:
            steps = span / 1.25 ** np.arange(100)
            step = float(steps[min(int(np.count_nonzero(~(self._error(steps) <= goal.tol))), len(steps) - 1)])
        step = min(step, self._longest)
        if rate and not self.stiffness.is_damped:
            step = min(step, SERIES_REACH / rate)
        elif rate * step > SERIES_REACH and self._has_layer(goal.tol):
            grading = Grading(before=Layer.geometric(SERIES_REACH / rate, 1.0, span))
            step = step if self.stiffness.is_small else min(step, first_step_beside(grading.before, span))
        cost = self._cost(step if self.stiffness.is_small else min(step, span / ASSUMED_STEPS), grading)
        return Proposal(METHOD, step, cost, grading)

    def _has_layer(self, tol: float) -> bool:
        """Return whether fast modes hold enough noise at a saved time that steps must shorten toward it.

        A step ends with a factor of the drift, which damps all the noise out of those modes.
        """
        sizes = (effect / math.sqrt(2 * rate * self.problem.span) for rate, effect in self.stiffness.couplings)
        return self.model.has_offsets or max(sizes) > UNRESOLVED_SHARE * tol

    @cached_property
    def _unmatched(self) -> list[tuple[int, float, float]]:
        """The leading brackets that the factors do not match.

        Each has its place in `_weights`, its size, and the power of the step in its error.
        """
        (b, *noises), size = self.stiffness.letters[0], self.stiffness.size
        found = [(0, self.stiffness.areas, 0.5)]
        for a in noises:
            found += [(1, size(a, a, b), 1.5), (2, size(b, b, a), 2.0)]
        return found + [(3, size(b, other[0]) / self.problem.span, 2.0) for other in self.stiffness.letters[1:]]

    def _error(self, step: np.ndarray) -> np.ndarray:
        """Return the predicted mean error at the end of the span, for each length of step."""
        with np.errstate(all="ignore"):
            squares = ((self._weights[k] * size * step**power) ** 2 for k, size, power in self._unmatched)
            return np.sqrt(self.problem.span * sum(squares))

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> None:
        return None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """Return the rates. A stiff drift that does not commute with the noise lowers the strong order to 1/2."""
        is_rough = bool(self.stiffness.areas) or self.stiffness.rate(goal.tol) * proposal.step > SERIES_REACH
        strong, weak = (0.5, 1.0) if is_rough and self.model.n_noises else (1.0, 1.0) if is_rough else (1.5, 2.0)
        if not self.stiffness.is_small and self.stiffness.norm * proposal.step > SERIES_REACH:
            strong, weak = min(strong, WALL_RATE), 1.0
        rate = weak if goal.is_mean else strong
        is_bound = not self.stiffness.is_damped and self.stiffness.rate(UNRESOLVED_SHARE * goal.tol)
        longest = SERIES_REACH / is_bound if is_bound else proposal.step if proposal.grading != EVEN else math.inf
        remeasure = self.stiffness.is_small or not (goal.is_mean and is_rough)  # few paths scatter more than any bias
        bias_rate, longest = weak if goal.is_mean else 2.0, min(longest, self._longest)
        return Convergence(rate, bias_rate, rate, 3.0, longest, proposal.step, remeasure=remeasure)


class DenseProductScheme(ProductScheme):
    """The product for dense matrices, where the drift's exponentials are formed to rounding."""

    noise_growth = 2 * NOISE_GROWTH  # the noise has only rounding errors to amplify

    @property
    def _longest(self) -> float:
        return min(self._stable, self.stiffness.longest_in_range)

    @property
    def _weights(self) -> list[float]:
        """The derived weights. The mean size of a Gaussian error is √(2/π) of its root mean square."""
        return [math.sqrt(2 / math.pi) * weight for weight in bridge.products.error_weights(N_FACTORS)]

    def _step_cost(self) -> float:
        q = self.model.n_noises
        factors = product_step(q, BRIDGE_MODES, True)[0].factors
        drawing = costs.gaussians(q, float(BRIDGE_MODES))
        return SERIES_PREFERENCE * (costs.dense_factors(self.problem.x0, factors) + drawing)

    def exponential_tol(self, step: float) -> float:
        return 0.0


class SparseProductScheme(ProductScheme):
    """The product for sparse matrices, where each exponential is a series that acts on the state."""

    _weights = LOW_ERROR_WEIGHTS

    def _beats_series(self, step: float) -> bool:
        if self.stiffness.is_small or not self.model.n_noises:
            return super()._beats_series(step)
        return self.model.n_noises == 1 or not self.stiffness.areas or bool(self.stiffness.couplings)

    @cached_property
    def _is_exact_and_long(self) -> bool:
        """Whether all coefficients commute, so that one step is exact, and the span is long for the drift.

        A product is then far cheaper than the series, since all paths share the drift's factor and its structure.
        """
        model = self.model
        if not (model.is_constant and model.n_noises) or self.stiffness.norm * self.problem.span < LONG_SPAN:
            return False
        return not commutators.nonzero(commutators.of_constants(model, 2))[model.n_noises + 1 :].any()

    def least_cost(self, goal: Goal) -> float:
        return 0.0 if self._is_exact_and_long else super().least_cost(goal)

    def _step_cost(self) -> float:
        return 2 * costs.sparse_step(self.problem.x0, 0) + costs.sparse_step(self.problem.x0, self.model.n_noises)

    def propose(self, goal: Goal) -> Proposal:
        return Proposal(METHOD, self._longest, is_sure=True) if self._is_exact_and_long else super().propose(goal)

    def exponential_tol(self, step: float) -> float:
        step = min(step, self.problem.span)
        error = self._error(np.array(step))
        return float(np.fmin(EXPONENTIAL_SHARE * error, EXPONENTIAL_BOUND)) * step / self.problem.span
