"""The scheme "exact", whose steps are exact in the drift.

A step's matrix is the projection of the true one on some Hermite polynomials of its Gaussians: a truncated Wiener chaos
expansion. `doubling` computes the coefficients, and `projection_error` what the truncation loses.
"""

import math
from functools import cached_property

import numpy as np

from ..base import cost_table
from ..base.grading import EVEN, Grading, Layer
from ..noise.noise import DEFAULT_MODES
from . import costs, projection_error
from .exact_recipe import EXACT_LAW, ExactRecipe, is_additive
from .scheme import LAG_SHARE, SERIES_PREFERENCE, Convergence, FixedSteps, Goal, Method, Problem, Proposal, Recipe
from .stiffness import SMALL, STIFF_PHASE, Stiffness

# At most so many Gaussian matrices complete a step's second moments, since their covariance is factored.
MOST_MISSING = 600
STIFF_STEP = 2.0  # Fixed steps get this scheme if rate × step is past this.
MILD_NOISE = 1.0  # Past this variance × step, polynomials approximate an exponential badly.
SET_STEP_TOL = 1e-3  # Where the user has set the longest step, graded steps follow additive noise to this accuracy.
MEAN_SHARE = 0.3  # The lost second moments may take this share of `tol`, and the pilot answers for the rest.
WEAK_VARIANCE = 0.25  # With exact second moments, the pilot starts from steps on which the noise has this variance.
WEAK_STEPS = 64  # Such a method is priced at so many steps, which its pilot may well ask for.
FEW_STEPS = 12  # Below so many steps, more polynomials cannot repay the time of their forecast.
SETUP_DOUBLINGS = 8  # The forecast and the pilots take as long as so many sequences of doublings.
FEW_NOISES = 6  # With more, the polynomials have only the degree 2.
MOST_DOUBLED = 3e5  # With that many noises, a doubling may form products with so many entries in all.
SHORTEST_STEP_ULPS = 4096  # No step is shorter than so many units in the last place of the times.


class ExactScheme:
    """Chooses the polynomials and the graded steps, from the computed error of the projection."""

    def __init__(self, problem: Problem, stiffness: Stiffness) -> None:
        self.problem, self.model, self.stiffness = problem, problem.model, stiffness
        self.is_additive = is_additive(self.model)
        self.is_sure = self.is_additive and self.model.is_constant

    @staticmethod
    def serves(problem: Problem) -> bool:
        """Return whether the equation is small enough. Past that, the coefficients of a step take gigabytes."""
        model = problem.model
        return model.dim <= SMALL or (model.dim <= 2 * SMALL and is_additive(model))

    @cached_property
    def _methods(self) -> list[Method]:
        """The candidates, from the fewest polynomials to the most. With more noises the degree must stay lower."""
        if not self.model.n_noises:
            return [Method(1, 1, scheme="exact")]
        if self.is_additive:
            return [Method(1, modes, scheme="exact") for modes in (4, DEFAULT_MODES)]
        q = self.model.n_noises
        top = 5 if q == 1 else 4 if q == 2 else 3 if q <= FEW_NOISES else 2
        return [Method(order, modes, scheme="exact") for order, modes in ((min(top, 3), 2), (top, 4), (top, 10))]

    def _exact_moment_method(self) -> Method | None:
        """Return the method whose second moments are exact at any step, unless it is too large."""
        if self.is_additive:
            return Method(EXACT_LAW, 2, True, scheme="exact")
        n_missing = self.problem.x0.itemsize // self.problem.x0.real.itemsize * self.model.dim**2
        return self._methods[0]._replace(weak=True) if self.model.n_noises and n_missing <= MOST_MISSING else None

    def suits(self, fixed: FixedSteps) -> bool:
        stiffness = self.stiffness
        if self.is_sure:
            return True
        if 2 * stiffness.norm * fixed.step <= STIFF_STEP or stiffness.rate() * fixed.step <= STIFF_STEP:
            return False
        keeps_size = (
            stiffness.is_damped or self.is_additive or (fixed.is_mean and self._exact_moment_method() is not None)
        )
        return keeps_size and stiffness.variance * fixed.step <= MILD_NOISE

    def for_step(self, fixed: FixedSteps) -> Proposal:
        fixed = fixed._replace(step=min(fixed.step, self.stiffness.longest_in_range))
        method = self._methods[-1]._replace(order=fixed.order or self._methods[-1].order)
        if fixed.is_mean and (weak_method := self._exact_moment_method()):
            return Proposal(weak_method, fixed.step)
        if not self.model.has_additive_noise or (fixed.modes or DEFAULT_MODES) < DEFAULT_MODES or fixed.order:
            return Proposal(method, fixed.step)
        found = self._projection_errors(method, is_mean=False)[0]
        allowed = found.allowed(SET_STEP_TOL**2)[0]
        # Only a fast oscillation asks for many steps in each band. Its law is made right without them.
        afforded = np.maximum(
            allowed, np.maximum(found.distances / 4, max(0.25 / (self.stiffness.norm or 1), self._shortest))
        )
        is_followed = allowed[0] >= fixed.step or (
            fixed.modes is None and (np.minimum(afforded, fixed.step) <= allowed).all()
        )
        if self.is_additive and not is_followed:
            method = method._replace(order=EXACT_LAW)
        return Proposal(method, fixed.step, grading=EVEN if fixed.modes else Grading(found.layer(afforded, fixed.step)))

    @property
    def _shortest(self) -> float:
        """The shortest step that the precision of the times allows."""
        return SHORTEST_STEP_ULPS * float(np.spacing(abs(self.problem.knots[[0, -1]]).max()))

    def least_cost(self, goal: Goal) -> float:
        if self.is_sure:
            return 0.0
        stiffness, span = self.stiffness, self.problem.span
        if 2 * stiffness.norm * span < STIFF_PHASE or stiffness.rate() * span < STIFF_PHASE:
            return math.inf
        if not self.model.n_noises and not stiffness.is_damped:
            return math.inf  # holding the coefficients has order 2, and an oscillation needs the short steps anyway
        if not self._is_affordable(self._methods[0]):
            return math.inf
        forecast = 0 if stiffness.is_small or self.is_additive else cost_table.EXACT_FORECAST * self.model.dim**3
        return self._cost(self._methods[0], span, EVEN) + forecast

    def _is_affordable(self, method: Method) -> bool:
        """Return whether one doubling is quick. With many noises, the forecast alone would outlast a product's run."""
        n_gaussians = self.model.n_noises * method.modes
        n_products = math.comb(2 * n_gaussians + method.order, method.order)
        return self.is_additive or self.model.n_noises <= FEW_NOISES or n_products * self.model.dim**2 <= MOST_DOUBLED

    def _cost(self, method: Method, step: float, grading: Grading) -> float:
        x0, n_steps = self.problem.x0, self.problem.n_steps(step, grading)
        recipe = ExactRecipe(self.model, x0, method)
        own = costs.dense_factors(x0, recipe.step.factors) + costs.gaussians(recipe.step.channels, float(method.modes))
        n_doublings = SETUP_DOUBLINGS + len(np.unique(np.diff(self.problem.knots).astype(np.float32)))
        shared = (n_doublings * recipe.doubling_cost + n_steps * recipe.shared_cost) / _typical_paths(x0)
        return (n_steps * (own + costs.weights(2.0 * len(recipe.chaos))) + shared) * (
            0 if self.is_sure else SERIES_PREFERENCE
        )

    def propose(self, goal: Goal) -> Proposal:
        weak_method = self._exact_moment_method() if goal.is_mean else None
        if weak_method and (self.is_additive or (goal.method and goal.method.weak)):
            return self._with_exact_moments(weak_method)
        best = None
        first, *others = self._methods
        for method in [goal.method] if goal.method else [first, *filter(self._is_affordable, others)]:
            found = self._with_resolving_steps(method._replace(modes=int(min(method.modes, goal.most_modes))), goal)
            if best and not found.cost < best.cost and best.step:
                break
            if (best := found).step and self.problem.n_steps(best.step, best.grading) < FEW_STEPS:
                break
        assert best is not None
        return (
            min(best, self._with_exact_moments(weak_method), key=lambda p: p.cost)
            if weak_method and not goal.method
            else best
        )

    def _with_exact_moments(self, method: Method) -> Proposal:
        """Return the proposal for an average with a method whose second moments are exact."""
        span = self.problem.span
        if self.is_sure:
            return Proposal(method, math.inf, is_sure=True)
        step = min(span, self.stiffness.longest_in_range, WEAK_VARIANCE / (self.stiffness.variance or 1e-300))
        grading = Grading(self._lag_layer(SET_STEP_TOL))
        likely = min(step, span / WEAK_STEPS)
        cost, n_steps = self._cost(method, likely, grading), self.problem.n_steps(likely, grading)
        return Proposal(method, step, cost, grading, n_costed=n_steps)

    def _with_resolving_steps(self, method: Method, goal: Goal) -> Proposal:
        """Return the proposal whose steps keep the projection's error within the goal. Its step is 0 if none do."""
        step, gradings = min(self.problem.span, self.stiffness.longest_in_range), [Grading(self._lag_layer(goal.tol))]
        found = self._projection_errors(method, goal.is_mean) if self.model.n_noises else []
        allowed = [
            each.allowed(MEAN_SHARE * goal.tol if goal.is_mean else self.problem.aim(goal.tol) ** 2) for each in found
        ]
        step = min([step, *(steps[-2] for pair in allowed for steps in pair)])
        if any(steps[0] < self._shortest for pair in allowed for steps in pair):
            return Proposal(method, 0.0, math.inf)
        gradings += [Grading(*(each.layer(steps, 0.8 * step) for steps in pair)) for each, pair in zip(found, allowed)]
        grading = Grading.finest(gradings)
        cost = self._cost(method, step, grading) or 1e-9 * self.problem.n_steps(step, grading) * (2 + method.modes)
        return Proposal(method, step, cost, grading, self.is_sure, self.model.is_constant)

    def _lag_layer(self, tol: float) -> Layer:
        """Return steps that shorten toward a saved time, if the coefficients change.

        A fast mode follows the coefficients of the last instants, whereas a step holds them at their means.
        """
        if not any(self.model.varies):
            return Layer()
        span = self.problem.span
        shortest = max(1 / (self.stiffness.norm or 1e-300), LAG_SHARE * tol * span, self._shortest)
        return Layer.geometric(min(shortest, span), 1.0, span)

    def _projection_errors(self, method: Method, is_mean: bool) -> list[projection_error.ProjectionErrors]:
        """Return the errors of the projection, with the coefficients frozen at each of a few times."""
        model, x0, span, found = self.model, self.problem.x0, self.problem.span, []
        for matrices in self.stiffness.letters:
            letters = np.array([m if isinstance(m, np.ndarray) else m.toarray() for m in matrices])[:, None]
            letters = letters.astype(np.result_type(letters, x0))
            letters[0] += (letters[1:] @ letters[1:]).sum(axis=0) / 2
            with np.errstate(all="ignore"):
                if self.is_additive:
                    found.append(
                        projection_error.additive(method.modes, letters, span, np.diff(self.problem.knots).min())
                    )
                    continue
                chaos = ExactRecipe(model, x0, method).chaos
                found.append(
                    projection_error.multiplicative(
                        chaos, letters, x0, span, model.rows, model.has_additive_noise, is_mean, self.stiffness.variance
                    )
                )
        return found

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> None:
        return None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """Return the rates. A pilot may not lengthen the step, since the forecast knows errors that it cannot see."""
        has_areas = bool(self.stiffness.areas) and not self.is_additive
        bias_rate = 1.0 if goal.is_mean or not self.model.is_constant else 2.0
        rate = 0.5 if has_areas and not goal.is_mean else 1.0
        is_coupled = not proposal.method.weak
        return Convergence(rate, bias_rate, rate, rate, proposal.step, proposal.step, is_coupled, remeasure=is_coupled)

    def exponential_tol(self, step: float) -> float:
        return 0.0


def _typical_paths(x0: np.ndarray) -> float:
    """Return the number of paths over which work that is done once counts as spread.

    The true number is not used, since the steps must not depend on it.
    """
    return min(max(1e5 / x0.size, 32), 1e4)
