"""The scheme "product": exponentials of the drift and of the noise in turn, with no commutator.

No time runs backward in it, so no length of step makes a well-posed equation blow up.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from ..base.exponential import exponential
from ..base.grading import EVEN, Grading, Layer
from ..equations.algebra import Members, Stack
from ..equations.model import Model
from ..jit import bridge
from ..jit.program import Program
from . import commutators, costs
from .scheme import (
    Convergence,
    FixedSteps,
    Goal,
    Method,
    Problem,
    Proposal,
    Recipe,
    SharedCoefficients,
    StepMatrices,
    distinct,
)
from .step import Factor, Step, plain_terms
from .stiffness import Stiffness

METHOD = Method(3, 2, scheme="product")  # five factors match the expansion to order 3, from ΔW and the bridge's mean
SERIES_REACH = 3.0  # the phase of one step, past which the series of an oscillation diverges
LAYER_SHARE = 0.3  # of `tol`, that the last instants before a saved time may go unresolved by
LONG_SPAN = 1e4  # rate × span, at which a series for each path takes hundreds of sparse products
FIRST_STEPS = 4  # that a large equation is taken to need, since its commutators overstate the error by far
NOISE_GROWTH = 10.0  # of the logarithm in one factor, which leaves the slack of the drift's below the state
WALL_RATE = 0.75  # noise that a wall's condition does not follow errs by √h, in a layer as wide as √h
SHALLOW = 6  # bands of a layer, which are few enough to shorten with the rest
HANDICAP = 2  # on the cost for a dense equation, where the forecast of the series is the surer one
SLACK_SHARE, MOST_SLACK = 1e-2, 1e-5  # of the foreseen error, and at most, for the exponentials of all steps together


@lru_cache(maxsize=64)
def _step(n_noises: int, modes: int, is_formed: bool) -> tuple[Step, list[tuple[int, float, float]]]:
    """The step, and for each term its letter, the share of the step at which that is taken, and its own share.

    With `is_formed`, the members of the drift's factors are their exponentials.
    """
    rows: list[list[tuple[float, int, int]]] = []
    terms, product, time = [], [], 0.0
    for value in bridge.products.factors(5):
        first = len(rows)
        if isinstance(value, float):
            rows.append([(1.0 if is_formed else value, 0, 0)])
            terms.append((0, time + value / 2, value))
            product.append(Factor(range(first, len(rows)), not is_formed, is_shared=True))
            time += value
        elif n_noises:
            rows += [[(c, 1 + j * modes + m, 0) for m, c in enumerate(value[:modes])] for j in range(n_noises)]
            terms += [(j + 1, time, 0.0) for j in range(n_noises)]
            product.append(Factor(range(first, len(rows))))
    n_inputs = 1 + n_noises * modes
    weights = Program(list(enumerate(rows, n_inputs)), n_inputs + len(rows), len(rows))
    return plain_terms(weights, n_noises, modes, tuple(product)), terms


def beside(layer: Layer, span: float) -> float:
    """The step to start from with a deep layer. A pilot shortens all steps alike, and the even ones need it most."""
    return span / len(layer.steps) if len(layer.steps) > SHALLOW else span


class ProductRecipe(SharedCoefficients):
    """Where the drift's exponential can be formed, that is done once for all paths."""

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.model, self.algebra, self.is_formed = model, model.algebra, not model.algebra.fills_in
        self.step, self.terms = _step(model.n_noises, min(method.modes, METHOD.modes), self.is_formed)
        self.only_scales = model.is_constant and not self.is_formed
        self.shared_cost = 0.0
        if not model.is_constant:
            self.shared_cost = costs.shared_letters(len(self.terms), model.n_functions, model.algebra)
            self.shared_cost += 60 * costs.product(x0) * self.is_formed

    @cached_property
    def _constants(self) -> list[Stack]:
        letters = self.model.constant.letters
        return [letters[j] for j, _, _ in self.terms]

    @cached_property
    def _members(self) -> Members:
        return self.algebra.gathered(self._constants)

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        if self.model.is_constant:
            (h, rows), stacks = distinct(h), self._constants
        else:
            at = {time: self.model.at(t + time * h).letters for time in {time for _, time, _ in self.terms}}
            rows, stacks = np.arange(len(h)), [at[time][j] for j, time, _ in self.terms]
        scales = h[:, None] ** np.array([0.5 if j else float(not self.is_formed) for j, _, _ in self.terms])
        if self.only_scales:
            return StepMatrices(self._members, scales, rows)
        if self.is_formed:
            stacks = [
                stack if j else exponential(np.asarray(stack) * (share * h[:, None, None]))
                for stack, (j, _, share) in zip(stacks, self.terms)
            ]
        return StepMatrices(self.algebra.gathered(stacks), scales, rows)


class ProductScheme:
    def __init__(self, problem: Problem, stiffness: Stiffness) -> None:
        self.problem, self.model, self.stiffness = problem, problem.model, stiffness

    def suits(self, fixed: FixedSteps) -> bool:
        if fixed.modes and fixed.step > self._stable:  # the steps of a given noise cannot be cut
            return False
        if self.model.algebra.fills_in and not self.stiffness.is_small and self.model.n_noises:
            return self.model.n_noises == 1 or not self.stiffness.areas or bool(self.stiffness.couplings)
        return 2 * self.stiffness.norm * fixed.step > SERIES_REACH and self.stiffness.rate() * fixed.step > SERIES_REACH

    def for_step(self, fixed: FixedSteps) -> Proposal:
        return Proposal(METHOD, min(fixed.step, self._in_range))

    @property
    def _in_range(self) -> float:
        return min(self._stable, math.inf if self.model.algebra.fills_in else self.stiffness.longest_in_range)

    @cached_property
    def _stable(self) -> float:
        if not self.model.has_sparse:
            return math.inf
        from .stability import longest_alone

        growth = NOISE_GROWTH * (1 if self.model.algebra.fills_in else 2)  # a dense exponential has no slack
        rows, span = slice(self.model.rows), self.problem.span
        each = (
            [a[rows, rows] if self.model.has_offsets else a for a in noises] for _, *noises in self.stiffness.letters
        )
        return min(longest_alone(noises, growth, span) for noises in each)

    @cached_property
    def _is_exact_and_long(self) -> bool:
        """Whether all commutes, on a span for which a drift that is shared, and may have structure, is far cheaper."""
        model = self.model
        if not (model.is_constant and model.algebra.fills_in and model.n_noises):
            return False
        if self.stiffness.norm * self.problem.span < LONG_SPAN:
            return False
        return not commutators.nonzero(commutators.of_constants(model, 2))[model.n_noises + 1 :].any()

    def least_cost(self, goal: Goal) -> float:
        if self._is_exact_and_long:
            return 0.0
        if self.stiffness.is_small and self.stiffness.norm * self.problem.span < 10 * SERIES_REACH:
            return math.inf
        if self.model.is_constant and not (self.stiffness.couplings or self.stiffness.areas):
            return math.inf  # the series needs no pilot to see that it is exact
        return self._cost(self.problem.span, EVEN)

    def _cost(self, step: float, grading: Grading) -> float:
        x0, q = self.problem.x0, self.model.n_noises
        n_steps = self.problem.n_steps(step, grading)
        if self.model.algebra.fills_in:
            return n_steps * (2 * costs.sparse_step(x0, 0) + costs.sparse_step(x0, q))
        return n_steps * HANDICAP * (costs.dense_factors(x0, _step(q, 2, True)[0].factors) + costs.gaussians(q, 2.0))

    def propose(self, goal: Goal) -> Proposal:
        if self._is_exact_and_long:
            return Proposal(METHOD, self._in_range, is_sure=True)
        span, rate = self.problem.span, self.stiffness.rate(LAYER_SHARE * goal.tol)
        step, grading = span, EVEN
        if self.stiffness.is_small:
            steps = span / 1.25 ** np.arange(100)
            step = float(steps[min(int(np.count_nonzero(~(self._error(steps) <= goal.tol))), len(steps) - 1)])
        step = min(step, self._in_range)
        if rate and not self.stiffness.is_damped:
            step = min(step, SERIES_REACH / rate)
        elif rate * step > SERIES_REACH and self._has_layer(goal.tol):
            grading = Grading(before=Layer.geometric(SERIES_REACH / rate, 1.0, span))
            step = step if self.stiffness.is_small else min(step, beside(grading.before, span))
        cost = self._cost(step if self.stiffness.is_small else min(step, span / FIRST_STEPS), grading)
        return Proposal(METHOD, step, cost, grading)

    def _has_layer(self, tol: float) -> bool:
        """Whether fast modes hold enough noise at a saved time to matter. A step that ends in the drift has none."""
        sizes = (effect / math.sqrt(2 * rate * self.problem.span) for rate, effect in self.stiffness.couplings)
        return self.model.has_offsets or max(sizes) > LAYER_SHARE * tol

    @cached_property
    def _defects(self) -> list[tuple[float, float]]:
        """The size of each leading bracket that the factors do not match, times its weight; and the power of h."""
        (b, *noises), size = self.stiffness.letters[0], self.stiffness.size
        found = [(0.25 * self.stiffness.areas, 0.5)]
        for a in noises:
            found += [(0.05 * size(a, a, b), 1.5), (0.02 * size(b, b, a), 2.0)]
        return found + [(0.02 * size(b, other[0]) / self.problem.span, 2.0) for other in self.stiffness.letters[1:]]

    def _error(self, step: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.sqrt(self.problem.span * sum((c * step**power) ** 2 for c, power in self._defects))

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> None:
        return None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """A stiff drift that the noise does not commute with takes the order down to that of Lévy areas."""
        is_rough = bool(self.stiffness.areas) or self.stiffness.rate(goal.tol) * proposal.step > SERIES_REACH
        strong, weak = (0.5, 1.0) if is_rough and self.model.n_noises else (1.0, 1.0) if is_rough else (1.5, 2.0)
        if not self.stiffness.is_small and self.stiffness.norm * proposal.step > SERIES_REACH:
            strong, weak = min(strong, WALL_RATE), 1.0
        rate = weak if goal.is_mean else strong
        is_bound = not self.stiffness.is_damped and self.stiffness.rate(LAYER_SHARE * goal.tol)
        longest = SERIES_REACH / is_bound if is_bound else proposal.step if proposal.grading != EVEN else math.inf
        remeasure = self.stiffness.is_small or not (goal.is_mean and is_rough)  # few paths scatter more than any bias
        bias_rate, longest = weak if goal.is_mean else 2.0, min(longest, self._in_range)
        return Convergence(rate, bias_rate, rate, 3.0, longest, proposal.step, remeasure=remeasure)

    def exponential_tol(self, step: float) -> float:
        if not self.model.algebra.fills_in:
            return 0.0
        step = min(step, self.problem.span)
        return float(np.fmin(SLACK_SHARE * self._error(np.array(step)), MOST_SLACK)) * step / self.problem.span
