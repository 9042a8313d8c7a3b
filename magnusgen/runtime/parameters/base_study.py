"""What `solve`, `estimate` and `lyapunov` know of a call, whatever kind of equation it is for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..accuracy.options import StepOptions
from ..accuracy.pilot import Measure
from ..base.combinations import check_combination
from ..engines.cuda.device import arrays_like
from ..equations.equation import LinearSDE
from ..equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ..equations.samples import PerPath
from ..noise.noise import Noise
from ..stepping.batches import all_paths
from ..stepping.initial_value import InitialValueRun
from ..stepping.loop import Runner
from ..stepping.lost_paths import LostPaths
from ..stepping.request import read_equation
from ..stepping.run import RunArguments
from ..stepping.state import State
from ..stepping.task import Task, by_member
from .directions import Directions
from .values import Params

Result = TypeVar("Result")


class LaidSteps(Protocol):
    """The steps that a study has chosen."""

    @property
    def noise(self) -> Noise:
        """The noise, with one interval for each step."""

    @property
    def stats(self) -> dict[str, int | str]:
        """The scheme, its order, the number of steps and the back end, as results show them."""


class GrowthSteps(NamedTuple):
    """The steps that a study has chosen for Lyapunov exponents."""

    task: Task
    growth: Callable[[State], np.ndarray]  # returns, of what the task saves, the part "growth" of `stepping.growth`
    stats: dict[str, int | str]
    bias: np.ndarray | float | None  # of the exponents


class FrontEnd(ABC):
    """An equation that is no `LinearSDE`, and brings a study of its own to the public calls."""

    points: tuple[np.ndarray, ...] | None = None  # the axes of its grid, if it is a discretised SPDE
    linear: LinearSDE | None = None  # the same equation, if it is linear after all. Every call then takes that

    @abstractmethod
    def study(
        self, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
        normalize: bool,
    ) -> "BaseStudy":  # fmt: skip
        """Check the arguments of a call, and return its study."""

    def growth_study(
        self, count: int, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments
    ) -> "BaseStudy":
        """Return the study of `lyapunov`, whose paths also carry `count` directions."""
        check_combination({"lyapunov": True, "a nonlinear SPDE": True})
        raise NotImplementedError

    def as_data(self) -> dict[str, object] | None:
        """Return the arguments of `SDE` for a saved solution, with formulas as trees, if it can hold them."""
        return None


def simplest(sde: LinearSDE | FrontEnd) -> LinearSDE | FrontEnd:
    """Return an equation that is linear in its state as the `LinearSDE` that it is."""
    return sde.linear if isinstance(sde, FrontEnd) and sde.linear else sde


def linear_only(call: str, sde: LinearSDE | FrontEnd) -> LinearSDE:
    """Return the equation as a `LinearSDE`, for a call that takes no other."""
    check_combination({call: True, "nonlinear equations": isinstance(sde := simplest(sde), FrontEnd)})
    return read_equation(sde)


@dataclass(frozen=True)
class BaseStudy(ABC):
    """An equation with the values of its parameters, its start and its paths.

    Its task has a member for each point of the sweep, or with `gradient` for each name and point. The part "x" of a
    member holds the state, and then its derivative in that name.
    """

    sde: LinearSDE | FrontEnd  # as it was written
    params: Params
    first: InitialValueRun  # for the first point of the sweep
    units: np.ndarray  # (name in `gradient`, point): the factor by which a member's ∂X is scaled

    @abstractmethod
    def step_options(self, order: int | None, dt: float | None, tol: float | None, scheme: str | None) -> StepOptions:
        """Check what the user asks of the steps."""

    @abstractmethod
    def path_error(self, options: StepOptions) -> Measure | None:
        """Return the measure that `tol` bounds where paths are kept, or None for the usual one."""

    @abstractmethod
    def task(self, options: StepOptions, measure: Measure | None) -> tuple[Task, LaidSteps]:
        """Choose the steps, so that `measure` meets `tol` if that is set, and return the task that takes them."""

    @abstractmethod
    def on_host(self, task: Task, steps: LaidSteps) -> Task:
        """Return what `task` gave, to be run on the CPU whatever the back end is."""

    def growth_steps(self, options: StepOptions, n_averaged: int | None) -> GrowthSteps:
        """Choose the steps of `lyapunov`. With `n_averaged`, the bias may be held below the error of so many paths."""
        raise NotImplementedError

    def balanced(self, options: StepOptions) -> Self:
        """Return the study with units in which ∂X is about as large as X, if its steps depend on that."""
        return self

    def check_output(self) -> None:
        n_names = len(self.params.gradient)
        self.first.check_output(self.params.shape, 3 * n_names + 1 if n_names > 1 else 1 + n_names)

    def serve(self, run: Callable[[Self], Result]) -> Result:
        return self.first.serve(lambda first: run(replace(self, first=first)))

    def all_paths(self, task: Task, runner: Runner) -> np.ndarray:
        """Return the part "x" of all paths, with a warning if some were lost."""
        out, trouble = all_paths(self.first, task, runner)
        self.first.warn_of(LostPaths.of(out, trouble), self.first.n_paths)
        return out["x"]

    def split(self, out: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return xs and its gradients, from what the task has filled."""
        first, names, slots = self.first, self.params.gradient, by_member(out, self.params.n_points)
        shape, size = (*self.params.shape, first.n_paths, len(first.ts), *first.x0.shape), first.x0.size
        if not names:
            return slots.reshape(shape), {}
        factors = arrays_like(out).asarray((1 / self.units[..., None, None, None]).astype(np.finfo(out.dtype).dtype))
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.units != 1).any():
                slots[..., size:] *= factors
        # With one name nothing is held twice, so views will do. Copies would take a tenth of a small call.
        xs, *slopes = (
            (part if len(names) == 1 else part.copy()).reshape(shape)
            for part in (slots[0, ..., :size], *slots[..., size:])
        )
        return xs, dict(zip(names, slopes))

    def split_normalised(self, out: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Return the slots for `split`, the log norms and their gradients, from what a normalised task has filled."""
        n_points, names = self.params.n_points, self.params.gradient
        slots, logs, slopes = Directions.of(out, bool(names))
        shape = (*self.params.shape, self.first.n_paths, len(self.first.ts))
        gradients = {}
        if slopes is not None:
            slopes = by_member(slopes[..., None], n_points) * arrays_like(out).asarray(
                1 / self.units[..., None, None, None]
            )
            gradients = {name: slopes[k].reshape(shape) for k, name in enumerate(names)}
        return slots, by_member(logs[..., None], n_points)[0].reshape(shape), gradients

    @property
    def x0(self) -> np.ndarray | PerPath:
        x0, starts = self.first.x0, self.first.starts
        return x0 if starts is None else starts.with_values(starts.values.reshape(-1, *x0.shape))
