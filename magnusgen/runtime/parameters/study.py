"""A call as the plain equations that answer it. They share one method, one grid and one noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ..accuracy.choice import Discretization, choose
from ..accuracy.measures import path_error
from ..accuracy.options import StepOptions
from ..accuracy.pilot import Measure
from ..base.alerts import alert
from ..base.limits import check_memory
from ..engines.cuda.device import arrays_like
from ..equations.equation import LinearSDE
from ..equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ..equations.samples import PerPath
from ..schemes.step import Step
from ..stepping.batches import all_paths
from ..stepping.loop import Runner
from ..stepping.lost_paths import LostPaths
from ..stepping.request import LinearMember, Request, linear_task, read_equation, read_request
from ..stepping.run import RunArguments
from ..stepping.task import Task, by_member
from ..stepping.underflow import warn_of_underflow
from . import balance, per_path, tangents
from .directions import Directions
from .measures import TangentError
from .values import Params, read_params

MATRICES_HELD = 40  # for each member, about: its coefficients, their commutators, and the engine's copy of those

Result = TypeVar("Result")


@dataclass(frozen=True)
class Study:
    sde: LinearSDE  # as it was written
    params: Params
    first: Request  # for the first point of the sweep
    units: np.ndarray  # (name in `gradient`, point): the factor by which a member's ∂X is scaled

    @cached_property
    def points(self) -> list[Request]:
        _, *others = self.params.points()
        return [self.first, *(self.first.for_equation(self.sde.bind(values)) for values in others)]

    @cached_property
    def members(self) -> list[Request]:
        """The equations that are run: the points, or else the block equation of each for each name in `gradient`."""
        points, names = list(self.params.points()), self.params.gradient
        if not names:
            return self.points
        each = ((name, *pair) for name, units in zip(names, self.units) for pair in zip(points, units))
        return [self.first.for_equation(tangents.bound(self.sde, *member)) for member in each]

    def check_output(self) -> None:
        n_names = len(self.params.gradient)
        self.first.check_output(self.params.shape, 3 * n_names + 1 if n_names > 1 else 1 + n_names)

    def serve(self, run: Callable[["Study"], Result]) -> Result:
        return self.first.serve(lambda first: run(replace(self, first=first)))

    def path_error(self, options: StepOptions) -> Measure | None:
        """Return the measure that `tol` bounds where paths are kept, or None for the usual one."""
        if not self.params.gradient or options.tol is None:
            return None
        return TangentError(path_error(self.first.model), self.first.x0.size, options.tol)

    def balanced(self, options: StepOptions) -> "Study":
        """Return the study with units in which ∂X is about as large as X."""
        if not self.params.gradient:
            return self
        each = zip(self.members, self.units.ravel().tolist())
        factors = np.reshape([balance.factor(*member, options) for member in each], self.units.shape)
        return self if (factors == 1).all() else replace(self, units=self.units * factors)

    def task(
        self, options: StepOptions, measure: Measure | None, emitted: Step | None = None
    ) -> tuple[Task[LinearMember], Discretization]:
        members = self.members if options.tol is None else [member.for_pilots() for member in self.members]
        steps = choose(per_path.probes(self.members, options) or members, options, measure, emitted)
        return linear_task(self.members, steps.noise, steps.saves, partial(per_path.runner, steps.method)), steps

    def all_paths(self, task: Task[LinearMember], runner: Runner) -> np.ndarray:
        """Return the part "x" of all paths, with a warning if some have left the range of their type."""
        first = self.first
        out, trouble = all_paths(first, task, runner)
        LostPaths.of(out, trouble).warn(first.n_paths, first.x0.dtype, first.model)
        warn_of_underflow(first, out["x"])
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
        x0, starts = self.first.x0, self.first.model.starts
        return x0 if starts is None else starts.with_values(starts.values.reshape(-1, *x0.shape))


def read_study(
    sde: LinearSDE, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
    normalize: bool = False,
) -> Study:  # fmt: skip
    sde = read_equation(sde)
    found = read_params(sde.parameters, params, gradient)
    first = read_request(sde.bind(next(found.points())), ts, x0, given, normalize)
    if (n_members := found.n_points * max(4 * len(found.gradient), 1)) > 1:
        dim = first.model.dim
        n_bytes = n_members * MATRICES_HELD * 8 * dim * first.model.algebra.row_entries(dim)
        check_memory(n_bytes, f"the matrices for params, of shape {found.shape},", "sweep fewer points at once")
    if sde.objection and (objection := sde.objection(found.points())):
        alert(objection)
    units = [[tangents.first_unit(values[name]) for values in found.points()] for name in found.gradient]
    return Study(sde, found, first, np.reshape(units, (-1, found.n_points)))
