"""The scheme "forced": what sources and additive noise add to a step is integrated exactly in the drift.

It serves field noise, and sparse equations with offsets. Noise that multiplies the state acts before and after, as in
a product. The variance that a step's own Gaussians miss is drawn too, so additive noise has its law at any step.
"""

import math
from functools import cached_property

import numpy as np

from ..base.grading import EVEN, Grading, Layer
from ..noise.noise import DEFAULT_MODES
from .forced_recipe import CoefficientSampler, StepCoefficients
from .product import NOISE_GROWTH, SERIES_REACH, WALL_RATE, beside
from .scheme import Convergence, FixedSteps, Goal, Method, Problem, Proposal, Recipe

FEWEST_MODES = 2  # ΔW and the mean of the bridge, which a product needs
AREA_MODES = 32  # that give the Lévy areas of additive noise with noise that multiplies; steps fall in proportion
RATES = np.geomspace(0.05, 2000, 120)  # times the step, at which the share that its Gaussians miss is worked out
TAIL_MODES = 300  # that hold all of that share
RATIOS = np.geomspace(0.125, 32, 33)  # of a step to its distance from the next saved time
LAG_SHARE = 0.1  # of tol × span, by which a fast mode may lag behind coefficients that change
COUPLED_VARIANCE = 0.1  # of multiplicative noise in the step that is tried first
FINEST_MEAN = 1e-2  # to which paths follow their noise for an average: just so that a pilot can compare them
ROUGH_GROWTH = 3.0  # of the logarithm in the last factor, which no drift follows to damp what noise has added
SYMMETRY = 1e-12  # the share of a drift that may be skew for its rates to count as real


def missed(modes: int) -> np.ndarray:
    """For a mode that decays by each of RATES in a step: the share of its variance past the first Gaussians."""
    from scipy import special

    m = np.arange(modes, modes + TAIL_MODES)[:, None]
    return (2 * np.pi * (2 * m + 1) * special.ive(m + 0.5, RATES / 2) ** 2).sum(axis=0) / -np.expm1(-2 * RATES)


def resolving(rate: float, modes: int, tol: float, span: float) -> Layer:
    """The steps before a saved time whose Gaussians give every mode that decays at up to `rate` to within `tol`."""
    shares = missed(modes)
    last = RATES[max(int((shares <= tol**2 / 2).sum()) - 1, 0)]
    worst = (shares * np.exp(-2 * RATES / RATIOS[:, None])).max(axis=1)
    ratio = RATIOS[max(int((worst <= tol**2 / 4).sum()) - 1, 0)]
    return Layer.geometric(last / rate, ratio, span) if rate * span > last else Layer()


class ForcedScheme:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.holder = problem, problem.model, CoefficientSampler(problem.model)

    @cached_property
    def held(self) -> StepCoefficients:
        return self.holder.over(float(self.problem.knots[0]) + self.problem.span / 3, 0.0)

    @property
    def is_exact(self) -> bool:
        return self.holder.is_steady and not self.held.noises

    @staticmethod
    def serves(problem: Problem) -> bool:
        """Of an equation without field noise: where others would form or lay out large matrices again and again."""
        model = problem.model
        return model.algebra.fills_in and not model.is_pathwise and CoefficientSampler.is_worth(model)

    @cached_property
    def _rate(self) -> float:
        """A bound on the fastest rate of the drift."""
        times = self.problem.knots[0] + self.problem.span * np.array([0.01, 0.6, 0.99])
        return max(float(abs(self.holder.over(t, 0.0).drift).sum(axis=1).max()) for t in times.tolist())

    @cached_property
    def _is_symmetric(self) -> bool:
        drift = self.held.drift
        return bool(abs(drift - drift.conj().T).max() <= SYMMETRY * self._rate)

    @cached_property
    def _stable(self) -> float:
        from .stability import longest_alone

        growth = ROUGH_GROWTH if self.held.is_noisy else NOISE_GROWTH
        return longest_alone([a[:-1, :-1] for a in self.held.noises], growth, self.problem.span)

    def _method(self, is_mean: bool, most_modes: float = math.inf) -> Method:
        if self.held.noises and self.held.is_noisy:
            modes = DEFAULT_MODES if is_mean else AREA_MODES
        else:
            modes = FEWEST_MODES if not self.held.is_noisy or (is_mean and self.is_exact) else DEFAULT_MODES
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
            layer = resolving(self._rate or 1 / span, modes, FINEST_MEAN if goal.is_mean else goal.tol, span)
        if self.held.noises:  # at a wall, the fast modes hang on the last instants of that noise too
            layer = layer.finer(self._halving(max(SERIES_REACH / (self._rate or 1), LAG_SHARE * goal.tol * span)))
        if not self.holder.is_steady:
            layer = layer.finer(self._halving(max(1 / (self._rate or 1), LAG_SHARE * goal.tol * span)))
        grading = EVEN if layer == Layer() else Grading(layer)
        # Where no mode turns, the layer is all that it takes.
        if self.is_exact and self._is_symmetric and method.modes == DEFAULT_MODES:
            return Proposal(method, span, grading=grading, is_sure=True)
        step = min(span, self._stable, COUPLED_VARIANCE / (self._variance or 1e-300))
        return Proposal(method, step if self.is_exact else min(step, beside(layer, span)), grading=grading)

    def _halving(self, shortest: float) -> Layer:
        return Layer.geometric(shortest, 1, self.problem.span) if shortest < self.problem.span else Layer()

    @property
    def _variance(self) -> float:
        """What noise that multiplies the state adds to the variance of its logarithm in unit time, if it is smooth."""
        d = self.model.rows
        return sum(float(np.median(abs(a[:d, :d].sum(axis=1)))) ** 2 for a in self.held.noises)

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> None:
        return None

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """Noise that multiplies the state has Lévy areas with any other, and a step leaves out their tails.

        Their scatter hides a bias on short steps, where a pilot has few paths, so that is measured on long ones alone.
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
