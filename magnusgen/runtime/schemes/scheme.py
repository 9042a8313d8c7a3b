"""The interface of a kind of step: how its steps are made, what they cost, and how their error behaves.

A `Scheme` proposes a `Method` and a length of step for a `Problem`. The method's `Recipe` then makes the matrices.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..base.grading import EVEN, Grading
from ..equations.algebra import Algebra, Members, Stack
from ..equations.model import Model
from ..noise.coloured.fitting import ACCURACY
from .step import Step

TRUSTED = 0.03  # An error below this is taken to fall at its asymptotic rate.
BRIDGE_MODES = 2  # These Gaussians give ΔW and the mean of the Brownian bridge, which weak order 2 and a product need.
LAG_SHARE = 0.1  # A fast mode may lag behind changing coefficients by this share of tol × span.
# Another scheme must be this many times cheaper to replace the series on a dense equation, since the series has the
# more reliable forecast and keeps a solution in its group.
SERIES_PREFERENCE = 2


class Method(NamedTuple):
    """A scheme with all its settings, apart from the length of its steps."""

    order: int
    modes: int  # the most Gaussians that each noise draws on a step
    weak: bool = False  # whether extra Gaussians supply the variance that the modes miss, which only averages need
    backend: str = "cpu"
    emitted: Step | None = None  # the step of an emitted module, which is used if it fits the equation
    scheme: str = "series"
    areas: bool = False  # whether it reads the Gaussians that a noise holds for the tails of its Lévy areas
    exponential_tol: float = 0.0  # the relative error that the exponentials of one step may have
    ranked: bool = False  # whether the series has the fuller weights of `codegen.ranking`
    kept: tuple[int, ...] = ()  # the members of the series that stay even if they vanish, as their derivatives need
    is_legacy: bool = False  # whether it replays a noise that says so
    spectrum_accuracy: float = ACCURACY  # the relative error that the filter of a `Spectrum` may have


class StepMatrices(NamedTuple):
    """The matrices of several steps. Those of step k are the `members` times row `rows[k]` of `scales`."""

    members: Members  # each of shape (row or 1, d, d)
    scales: np.ndarray  # (row, member)
    rows: np.ndarray


class Recipe(Protocol):
    """A method applied to one equation, which makes the matrices of its steps."""

    step: Step
    algebra: Algebra  # how those matrices are stored
    generator: str | None  # the source of a kernel that evaluates each path's coefficients, if there can be one
    only_scales: bool  # whether all steps have the same members, and differ only in their scales
    shared_cost: float  # nanoseconds for one step, however many paths there are

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        """Return the matrices of the steps that start at `t` and last `h`, where all paths have the same ones."""

    def pathwise(self, t: np.ndarray, h: np.ndarray, z: np.ndarray | None, xi: np.ndarray, paths: range) -> list[Stack]:
        """Return each path's own letters on those steps, where the coefficients differ between paths.

        `xi` holds the Gaussians of the steps, and `z` the independent Brownian motions at their starts.
        """


class Problem(NamedTuple):
    """An equation with its initial value and the times that it is solved over."""

    model: Model
    x0: np.ndarray  # (dim, columns)
    knots: np.ndarray  # the times that steps must land on

    @property
    def span(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    def aim(self, tol: float) -> float:
        """Return the tolerance for a forecast of the error in X. A derivative's error is some times larger."""
        return tol / 4 if self.model.sde.is_tangent else tol

    def n_steps(self, step: float, grading: Grading = EVEN) -> float:
        """Return roughly how many steps there are if the longest is `step`, including those of the layers."""
        n_gaps = len(self.knots) - 1
        even, gap = max(self.span / step, n_gaps), self.span / n_gaps
        if grading == EVEN:
            return even
        even = max(even, grading.along.n_even_steps(step, self.span))
        return even + n_gaps * grading.before.n_steps(step, gap) + grading.after.n_steps(step, gap)


class Goal(NamedTuple):
    """The accuracy that a scheme must reach, and the limits within which it may choose a method."""

    tol: float
    is_mean: bool  # whether `tol` bounds the bias of an average, and not each path's error
    order: int | None = None
    most_modes: float = np.inf  # the Gaussians that a given noise holds for each step
    most_steps: float = np.inf  # the steps that a given noise has
    areas: bool | None = None  # whether a given noise holds the tails of its areas
    method: Method | None = None  # the method, if it is fixed already, as it is for the later points of a sweep


class FixedSteps(NamedTuple):
    """Steps that the user has set, by `dt` or by giving the noise."""

    step: float  # the length of the longest
    is_mean: bool  # whether only averages are wanted
    order: int | None = None
    modes: int | None = None  # the Gaussians of each step of a given noise, whose steps cannot be graded


class Proposal(NamedTuple):
    """A method and the steps that a scheme suggests for it."""

    method: Method
    step: float  # the length that is predicted to meet the goal, or infinity if any length does
    cost: float = 0.0  # nanoseconds for one path, on all its steps
    grading: Grading = EVEN
    is_sure: bool = False  # whether the forecast is the error itself, so that no pilot is needed
    is_informed: bool = False  # whether the forecast covers all causes of error, so that it can rank similar problems
    warning: str = ""  # a message for the user, if the steps that were set will give a wrong result
    n_costed: float | None = None  # the number of steps that `cost` is for, if a pilot is expected to ask for more


class Convergence(NamedTuple):
    """How a method's error depends on the step h. A rate r means that the error is proportional to hʳ."""

    rate: float  # the rate that the measured error is sure to have
    bias_rate: float  # the rate of its systematic part
    local_rate: float  # the rate that is predicted just below the proposed step, which is at least `rate`
    steepest: float  # the highest rate at which the error may grow just above the proposed step
    longest: float  # the longest step that is safe
    blind: float  # the step to take if nothing can be measured
    is_coupled: bool = True  # whether steps of two lengths follow the same path, so that a few paths show a bias
    remeasure: bool = True  # whether a shortened step needs another pilot, because the rate cannot be relied on


class Scheme(Protocol):
    """A kind of step, which chooses its method and steps for one problem."""

    def suits(self, fixed: FixedSteps) -> bool:
        """Return whether to use this scheme for fixed steps, rather than those that follow it in the catalogue."""

    def for_step(self, fixed: FixedSteps) -> Proposal:
        """Return the method for fixed steps. It may shorten them where they would be unsafe."""

    def least_cost(self, goal: Goal) -> float:
        """Return a quick lower bound on the cost of proposing and running, or infinity if it is not worth asking."""

    def propose(self, goal: Goal) -> Proposal:
        """Return the method and steps that are predicted to meet the goal at the least cost."""

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> Proposal | None:
        """Return a better proposal, if there is one now that pilots have shown this one to need `step`."""

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        """Return how the error of the proposal depends on the step, which guides the pilots."""

    def exponential_tol(self, step: float) -> float:
        """Return an error for the exponentials of a step that is far below the scheme's own error at this length."""


class SharedCoefficients:
    """The base of recipes that serve only equations whose coefficients are the same on all paths."""

    generator: str | None = None

    def pathwise(self, t: np.ndarray, h: np.ndarray, z: np.ndarray | None, xi: np.ndarray, paths: range) -> list[Stack]:
        raise TypeError("this scheme needs coefficients that all paths share")


def distinct(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the different values among the lengths `h`, and the index of each step's length among them."""
    return np.unique(h, return_inverse=True) if (h != h[0]).any() else (h[:1], np.zeros(len(h), int))
