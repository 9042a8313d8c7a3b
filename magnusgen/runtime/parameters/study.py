"""A call as the plain equations that answer it. They share one method, one grid and one noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from operator import itemgetter
from typing import Self

import numpy as np

from ..accuracy.choice import Discretization, choose
from ..accuracy.exponents import QRSelection
from ..accuracy.measures import path_error
from ..accuracy.options import StepOptions, read_step_options
from ..accuracy.pilot import Measure
from ..base.alerts import alert
from ..base.combinations import SPARSE_MASS, check_combination
from ..base.limits import check_memory
from ..equations.coloured import with_channels
from ..equations.equation import LinearSDE
from ..equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ..equations.samples import Value
from ..noise.brownian import Brownian
from ..schemes.step import Step
from ..stepping.loop import Runner
from ..stepping.request import LinearMember, Request, linear_task, read_equation, read_request
from ..stepping.run import RunArguments
from ..stepping.task import Task
from ..stepping.underflow import warn_of_underflow
from . import balance, faint, per_path, tangents
from .base_study import BaseStudy, FrontEnd, GrowthSteps, LaidSteps, simplest
from .measures import TangentError
from .moved_jumps import refuse_moved_jumps
from .values import read_params

MATRICES_HELD = 40  # for each member, about: its coefficients, their commutators, and the engine's copy of those


@dataclass(frozen=True)
class Study(BaseStudy):
    """The study of a `LinearSDE`."""

    sde: LinearSDE
    first: Request
    emitted: Step | None = None  # the step of the emitted module that was called

    @cached_property
    def solved(self) -> LinearSDE:
        """The equation with a channel for each coloured parameter."""
        return with_channels(self.sde, self.params.processes)

    @cached_property
    def points(self) -> list[Request]:
        _, *others = self.params.points()
        return [self.first, *(self.first.for_equation(self.solved.bind(values)) for values in others)]

    @cached_property
    def members(self) -> list[Request]:
        """The equations that are run: the points, or else the block equation of each for each name in `gradient`."""
        points, names = list(self.params.points()), self.params.gradient
        if not names:
            return self.points
        each = ((name, *pair) for name, units in zip(names, self.units) for pair in zip(points, units))
        return [self._tangent(*member) for member in each]

    def step_options(self, order: int | None, dt: float | None, tol: float | None, scheme: str | None) -> StepOptions:
        return read_step_options(self.first, order, dt, tol, scheme)

    def path_error(self, options: StepOptions) -> Measure | None:
        if not self.params.gradient or options.tol is None:
            return None
        return TangentError(path_error(self.first.model), self.first.x0.size, options.tol)

    def balanced(self, options: StepOptions) -> Self:
        if not self.params.gradient:
            return self
        each = zip(self.members, self.units.ravel().tolist())
        factors = np.reshape([balance.factor(*member, options) for member in each], self.units.shape)
        return self if (factors == 1).all() else replace(self, units=self.units * factors)

    def task(self, options: StepOptions, measure: Measure | None) -> tuple[Task[LinearMember], Discretization]:
        members = self._held_to_tol(options) if isinstance(measure, TangentError) else self.members
        members = members if options.tol is None else [member.for_pilots() for member in members]
        points = self.points if self.params.gradient and options.tol is None else []
        plain = points and (per_path.probes(points, options) or points)
        steps = choose(per_path.probes(self.members, options) or members, options, measure, self.emitted, plain)
        task = linear_task(self.members, steps.noise, steps.saves, partial(per_path.runner, steps.method))
        return replace(task, biases=steps.biases), steps

    def growth_steps(self, options: StepOptions, n_averaged: int | None) -> GrowthSteps:
        chosen = QRSelection(self.members, options, bool(self.params.gradient)).choose(n_averaged)
        return GrowthSteps(chosen.task(self.members), itemgetter("growth"), chosen.steps.stats, chosen.bias)

    def on_host(self, task: Task, steps: LaidSteps) -> Task:
        assert isinstance(steps, Discretization)
        return replace(task, runner=partial(per_path.runner, steps.method._replace(backend="cpu")))

    def _held_to_tol(self, options: StepOptions) -> list[Request]:
        """Return the members, with the plain equation and a warning in place of each faint gradient."""
        members, names = list(self.members), list[str]()
        each = product(self.params.gradient, zip(self.points, self.params.points()))
        for k, (name, (point, values)) in enumerate(each):
            tangent = partial(self._tangent, name, values)
            if faint.is_too_dear(point, tangent, tangents.first_unit(values[name]), options):
                members[k] = point
                names.append(name)
        for name in dict.fromkeys(names):
            alert(faint.warning(name))
        return members

    def _tangent(self, name: str, values: Mapping[str, Value], unit: float) -> Request:
        return self.first.for_equation(tangents.bound(self.solved, name, values, unit))

    def all_paths(self, task: Task, runner: Runner) -> np.ndarray:
        warn_of_underflow(self.first, out := super().all_paths(task, runner))
        return out


def read_any_study(
    sde: LinearSDE | FrontEnd, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike,
    given: RunArguments, normalize: bool = False,
) -> BaseStudy:  # fmt: skip
    """Check the arguments of a call that takes every kind of equation."""
    sde = simplest(sde)
    read = sde.study if isinstance(sde, FrontEnd) else partial(read_study, sde, takes_processes=True, takes_mass=True)
    return read(params, gradient, ts, x0, given, normalize)


def read_study(
    sde: LinearSDE, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
    normalize: bool = False, takes_processes: bool = False, takes_mass: bool = False,
) -> Study:  # fmt: skip
    sde = read_equation(sde)
    check_combination({SPARSE_MASS: sde.mass, "any call but solve, estimate and moments": not takes_mass})
    if isinstance(given.brownian, Brownian) and given.brownian.noise.is_legacy:
        sde = sde.for_legacy_noise()
    found = read_params(sde.parameters, params, gradient, takes_processes)
    first = read_request(with_channels(sde, found.processes).bind(next(found.points())), ts, x0, given, normalize)
    if (n_members := found.n_points * max(4 * len(found.gradient), 1)) > 1:
        dim = first.model.dim
        n_bytes = n_members * MATRICES_HELD * 8 * dim * first.model.algebra.row_entries(dim)
        check_memory(n_bytes, f"the matrices for params, of shape {found.shape},", "sweep fewer points at once")
    if sde.objection and (objection := sde.objection(found.points(), first.ts, first.x0)):
        alert(objection)
    if found.gradient:
        refuse_moved_jumps(sde, found, first)
    points = list(found.points()) if found.gradient else []
    units = [[tangents.first_unit(values[name]) for values in points] for name in found.gradient]
    return Study(sde, found, first, np.reshape(units, (-1, found.n_points)))
