"""The scheme "forced": what sources and additive noise add to a step is integrated exactly in the drift.

It serves field noise, and sparse equations with offsets. Noise that multiplies the state acts before and after, as in
a product. The variance that a step's own Gaussians miss is drawn too, so additive noise has its law at any step.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..base.grading import EVEN, Grading, Layer
from ..noise.noise import DEFAULT_MODES
from .forced_recipe import CoefficientSampler, StepCoefficients
from .product import NOISE_GROWTH, SERIES_REACH, WALL_RATE, first_step_beside
from .scheme import BRIDGE_MODES, LAG_SHARE, Convergence, FixedSteps, Goal, Method, Problem, Proposal, Recipe

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# So many Gaussians give the Lévy areas between additive and multiplicative noise. The number of steps falls in
# proportion.
AREA_MODES = 32
DECAYS = np.geomspace(0.05, 2000, 120)  # The missed variance is tabulated at these values of rate × step.
TAIL_MODES = 300  # So many further Gaussians hold all of that variance.
STEP_RATIOS = np.geomspace(0.125, 32, 33)  # These ratios of a step to its distance from a saved time are tried.
COUPLED_VARIANCE = 0.1  # Multiplicative noise has this variance on the step that is tried first.
FINEST_MEAN = 1e-2  # For an average, paths follow their noise only to this accuracy, so that a pilot can compare them.
ROUGH_GROWTH = 3.0  # The last factor may grow by exp of this, since no drift follows it to damp the added noise.
SYMMETRY = 1e-12  # The drift's rates count as real if its skew part is below this share of it.


def missed_variance(modes: int) -> np.ndarray:
    """Return the share of a mode's variance that the first `modes` Gaussians miss, for each of DECAYS."""
    from scipy import special

    m = np.arange(modes, modes + TAIL_MODES)[:, None]
    return (2 * np.pi * (2 * m + 1) * special.ive(m + 0.5, DECAYS / 2) ** 2).sum(axis=0) / -np.expm1(-2 * DECAYS)


def rate_bound(drift: "csr_array") -> float:
    """Return a bound on the eigenvalues. A wave's norm is the square of its frequency, which its own square shows."""
    sums = (sizes := abs(drift)).sum(axis=1)
    return float(min(sums.max(), 2 * np.sqrt((sizes @ sums).max()) or np.inf))


def resolving_layer(rate: float, modes: int, tol: float, span: float) -> Layer:
    """Return the steps before a saved time that give every mode that decays at up to `rate` to within `tol`."""
    shares = missed_variance(modes)
    last = DECAYS[max(int((shares <= tol**2 / 2).sum()) - 1, 0)]
    worst = (shares * np.exp(-2 * DECAYS / STEP_RATIOS[:, None])).max(axis=1)
    ratio = STEP_RATIOS[max(int((worst <= tol**2 / 4).sum()) - 1, 0)]
    return Layer.geometric(last / rate, ratio, span) if rate * span > last else Layer()


class ForcedScheme:
    """Chooses the number of Gaussians, and steps that shorten toward each saved time."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.sampler = problem, problem.model, CoefficientSampler(problem.model)

    @cached_property
    def held(self) -> StepCoefficients:
        """The coefficients at a typical time."""
        return self.sampler.over(float(self.problem.knots[0]) + self.problem.span / 3, 0.0)

    @property
    def is_exact(self) -> bool:
        """Whether a step of any length has the exact law: only the source changes, and all noise is additive."""
        return self.sampler.is_steady and not self.held.noises

    @cached_property
    def _rate(self) -> float:
        """A bound on the fastest rate of the drift."""
        times = self.problem.knots[0] + self.problem.span * np.array([0.01, 0.6, 0.99])
        return max(rate_bound(self.sampler.over(t, 0.0).drift) for t in times.tolist())

    @cached_property
    def _is_symmetric(self) -> bool:
        drift = self.held.drift
        return bool(abs(drift - drift.conj().T).max() <= SYMMETRY * self._rate)

    @cached_property
    def _stable(self) -> float:
        """The longest step at which the noises' factor does not amplify the short waves of a stencil too much."""
        from .stability import longest_alone

        growth = ROUGH_GROWTH if self.held.is_noisy else NOISE_GROWTH
        return longest_alone([a[:-1, :-1] for a in self.held.noises], growth, self.problem.span)

    def _method(self, is_mean: bool, most_modes: float = math.inf) -> Method:
        if self.held.noises and self.held.is_noisy:
            modes = DEFAULT_MODES if is_mean else AREA_MODES
        else:
            modes = BRIDGE_MODES if not self.held.is_noisy or (is_mean and self.is_exact) else DEFAULT_MODES
        return Method(1, int(min(modes, most_modes)), scheme="forced")

    def suits(self, fixed: FixedSteps) -> bool:
        return True

    def for_step(self, fixed: FixedSteps) -> Proposal:
        return Proposal(self._method(fixed.is_mean, DEFAULT_MODES), min(fixed.step, self._stable))

    def least_cost(self, goal: Goal) -> float:
        return 0.0

    def propose(self, goal: Goal) -> Proposal:
        span, method, layer = self.problem.span, self._method(goal.is_mean, goal.most_modes), Layer()
        if self.is_exact and (goal.is_mean or not self.held.is_noisy):
            return Proposal(method, math.inf, is_sure=True)
        if self.held.is_noisy:
            modes = min(method.modes, DEFAULT_MODES)
            layer = resolving_layer(self._rate or 1 / span, modes, FINEST_MEAN if goal.is_mean else goal.tol, span)
        if self.held.noises:  # at a wall, the fast modes hang on the last instants of that noise too
            layer = layer.finer(self._halving(max(SERIES_REACH / (self._rate or 1), LAG_SHARE * goal.tol * span)))
        if not self.sampler.is_steady:
            layer = layer.finer(self._halving(max(1 / (self._rate or 1), LAG_SHARE * goal.tol * span)))
        grading = EVEN if layer == Layer() else Grading(layer)
        # Where no mode turns, the layer is all that it takes.
        if self.is_exact and self._is_symmetric and method.modes == DEFAULT_MODES:
            return Proposal(method, span, grading=grading, is_sure=True)
        step = min(span, self._stable, COUPLED_VARIANCE / (self._variance or 1e-300))
        return Proposal(method, step if self.is_exact else min(step, first_step_beside(layer, span)), grading=grading)

    def _halving(self, shortest: float) -> Layer:
        """Return steps that halve toward a saved time, down to `shortest`."""
        return Layer.geometric(shortest, 1, self.problem.span) if shortest < self.problem.span else Layer()

    @property
    def _variance(self) -> float:
        """What multiplicative noise adds in unit time to the variance of the logarithm of a smooth state."""
        d = self.model.rows
        return sum(float(np.median(abs(a[:d, :d].sum(axis=1)))) ** 2 for a in self.held.noises)

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> None:
        return None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """Return the rates. A step omits the tails of the Lévy areas between multiplicative noise and any other.

        Their scatter hides a bias on short steps, where a pilot has few paths, so a bias is measured only on long ones.
        """
        has_areas = len(self.held.noises) + self.held.is_noisy > 1
        bias_rate = 1.0 if self.held.noises else 1.5
        rate = bias_rate if goal.is_mean else 0.5 if has_areas else WALL_RATE if self.held.noises else 1.0
        longest = self._stable if proposal.grading == EVEN else proposal.step
        return Convergence(
            rate, bias_rate if goal.is_mean else 2.0, rate, 3.0, longest, proposal.step, remeasure=not goal.is_mean
        )

    def exponential_tol(self, step: float) -> float:
        return 0.0
