"""What the rest of the runtime knows of a kind of step: how to make one, what it costs, and how its error behaves."""

from typing import NamedTuple, Protocol

import numpy as np

from ..base.grading import EVEN, Grading
from ..equations.algebra import Algebra, Members, Stack
from ..equations.model import Model
from .step import Step


class Method(NamedTuple):
    order: int
    modes: int  # the most Gaussians for each noise and step
    weak: bool = False  # whether variance that the Gaussians miss is made up for, which only averages need
    backend: str = "cpu"
    emitted: Step | None = None  # used where it is the step that the equation needs
    scheme: str = "series"
    areas: bool = False  # whether it reads the Gaussians that a noise holds for the tails of its Lévy areas
    exponential_tol: float = 0.0  # as in `Step`
    ranked: bool = False  # whether the series has the fuller weights of `codegen.ranking`


class StepMatrices(NamedTuple):
    """The matrices of some steps: step k has `members` times row `rows[k]` of `scales`."""

    members: Members  # each of shape (row or 1, d, d)
    scales: np.ndarray  # (row, member)
    rows: np.ndarray


class Recipe(Protocol):
    """A method fitted to one equation."""

    step: Step
    algebra: Algebra  # of its matrices
    generator: str | None  # kernel source that makes each path's letters
    only_scales: bool  # whether all steps have the same members
    shared_cost: float  # nanoseconds for one step, however many paths there are

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        """For the steps that start at `t` and last `h`, if all paths have the same coefficients."""

    def pathwise(self, t: np.ndarray, h: np.ndarray, z: np.ndarray | None, xi: np.ndarray, paths: range) -> list[Stack]:
        """Otherwise each path's own letters, from its Gaussians `xi` and its W at the start of each step."""


class Problem(NamedTuple):
    model: Model
    x0: np.ndarray  # (dim, columns)
    knots: np.ndarray  # the times that steps must land on

    @property
    def span(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    def aim(self, tol: float) -> float:
        """What a forecast of the error in X should meet. That of a derivative is typically some times larger."""
        return tol / 4 if self.model.sde.is_tangent else tol

    def n_steps(self, step: float, grading: Grading = EVEN) -> float:
        """About how many steps there are."""
        n_gaps = len(self.knots) - 1
        even, gap = max(self.span / step, n_gaps), self.span / n_gaps
        if grading == EVEN:
            return even
        return even + n_gaps * grading.before.n_steps(step, gap) + grading.after.n_steps(step, gap)


class Goal(NamedTuple):
    tol: float
    is_mean: bool  # whether `tol` bounds the bias of an average, and not each path's error
    order: int | None = None
    most_modes: float = np.inf  # these two are the limits of a given noise
    most_steps: float = np.inf
    areas: bool | None = None  # whether a given noise holds the tails of its areas
    method: Method | None = None  # if it is fixed already, as it is for the later points of a sweep


class FixedSteps(NamedTuple):
    """Steps that the user has set."""

    step: float  # the longest
    is_mean: bool
    order: int | None = None
    modes: int | None = None  # of a given noise, which also keeps the steps from being graded


class Proposal(NamedTuple):
    method: Method
    step: float  # foreseen to meet the goal; infinite if no length matters
    cost: float = 0.0  # nanoseconds for one path, on all its steps
    grading: Grading = EVEN
    is_sure: bool = False  # whether the forecast is the error itself, so that no pilot is needed
    is_informed: bool = False  # whether the forecast sees all causes of error, so that it can rank like problems
    warning: str = ""  # for the user, if the steps that were set will give a wrong result
    n_costed: float | None = None  # the steps that `cost` is for, if a pilot is expected to ask for more


class Convergence(NamedTuple):
    """How a method's error depends on the step."""

    rate: float  # at which the measured error surely falls with the step
    bias_rate: float  # and its systematic part
    local_rate: float  # at which it is foreseen to fall from the proposed step; at least `rate`
    steepest: float  # at which it may grow with the step, near the proposed one
    longest: float  # step that is safe
    blind: float  # the step to take if nothing can be measured
    is_coupled: bool = True  # whether steps of two lengths follow the same path, so that few paths show a bias
    remeasure: bool = True  # whether pilots should follow the step down, or the rate can be relied on


class Scheme(Protocol):
    """A kind of step, for one problem."""

    def suits(self, fixed: FixedSteps) -> bool:
        """Whether it is to be taken for these steps, ahead of the schemes that follow it in the catalogue."""

    def for_step(self, fixed: FixedSteps) -> Proposal: ...

    def least_cost(self, goal: Goal) -> float:
        """A quick bound on the cost of its proposal, with the work of making it. Infinite if it is not worth asking."""

    def propose(self, goal: Goal) -> Proposal: ...

    def reconsider(self, goal: Goal, proposal: Proposal, step: float) -> Proposal | None:
        """Another proposal, if pilots have shown that this one needs the far shorter `step`."""

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence: ...

    def exponential_tol(self, step: float) -> float:
        """An error in each step that is far below the scheme's own at this length."""


class SharedCoefficients:
    """The part of a recipe that is the same wherever all paths have the same coefficients."""

    generator: str | None = None

    def pathwise(self, t: np.ndarray, h: np.ndarray, z: np.ndarray | None, xi: np.ndarray, paths: range) -> list[Stack]:
        raise TypeError("this scheme needs coefficients that all paths share")


TRUSTED = 0.03  # an error below this is taken to follow its rate


def distinct(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different lengths of some steps, and each step's place among them."""
    return np.unique(h, return_inverse=True) if (h != h[0]).any() else (h[:1], np.zeros(len(h), int))
