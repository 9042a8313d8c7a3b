"""A call for an equation that reads the state: its members, their steps, and the task that runs them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..runtime.accuracy.measures import PathError
from ..runtime.accuracy.memory import recall
from ..runtime.accuracy.options import DEFAULT_TOL, StepOptions, read_step_length
from ..runtime.accuracy.pilot import Measure
from ..runtime.averages.shift import Shift
from ..runtime.base import checks
from ..runtime.base.combinations import check_combination
from ..runtime.base.limits import MAX_ORDER, check_order
from ..runtime.equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ..runtime.equations.model import Model, digest
from ..runtime.equations.samples import Sampled
from ..runtime.noise.noise import Noise
from ..runtime.parameters.base_study import BaseStudy, GrowthSteps, LaidSteps
from ..runtime.parameters.measures import TangentError
from ..runtime.parameters.values import read_params
from ..runtime.stepping.growth import rates
from ..runtime.stepping.run import RunArguments
from ..runtime.stepping.state import State
from ..runtime.stepping.task import Task
from ..runtime.stepping.time_grid import coarsest, lay_steps
from ..runtime.stepping.timeline import Timeline, timeline
from .engine import DOUBLE
from .formulas import FlowMethod
from .linear import clockwork
from .member import FlowMember
from .methods import DEFAULT_ORDER, candidates
from .program import STEPS, Carried
from .request import FlowRequest, read_flow_request, typical
from .selection import FlowSelection, Selected
from .statement import StatedSDE
from .stepper import flow_runner


class FlowSteps(NamedTuple):
    method: FlowMethod
    noise: Noise
    stats: dict[str, int | str]


@dataclass(frozen=True)
class FlowStudy(BaseStudy):
    sde: StatedSDE
    first: FlowRequest
    n_directions: int = 0  # whose growth each path carries

    @cached_property
    def members(self) -> list[FlowMember]:
        names, x0 = self.sde.parameters, self.first.x0.ravel()
        points = [tuple(values[name] for name in names) for values in self.params.points()]
        plain = Carried(self.n_directions)
        carried = [plain._replace(parameter=names.index(name)) for name in self.params.gradient] or [plain]
        make = partial(FlowMember, self.sde.dynamics, x0=x0, starts=self.first.starts)
        return [make(values, tuple(map(typical, values)), carried=each) for each in carried for values in points]

    def step_options(self, order: int | None, dt: float | None, tol: float | None, scheme: str | None) -> StepOptions:
        dt, tol = read_step_length(dt, tol, DOUBLE, has_grid=self.first.brownian is not None)
        if order is not None and (order := checks.integer("order", order, 1, MAX_ORDER)) > DEFAULT_ORDER:
            check_order(order, self.sde.n_noises)
        if scheme is not None and checks.choice("scheme", scheme, tuple(STEPS)) != "series" and order is not None:
            raise ValueError(f"order is where the series is cut, so scheme={scheme!r} takes none; leave one out")
        return StepOptions(order, dt, tol, scheme)

    def path_error(self, options: StepOptions) -> Measure:
        plain = PathError(of_means=True)
        return TangentError(plain, self.sde.dim, options.tol) if self.params.gradient and options.tol else plain

    def task(self, options: StepOptions, measure: Measure | None) -> tuple[Task[FlowMember], FlowSteps]:
        first, members, line = self.first, self.members, self._timeline(options.tol)
        measure, given = measure or self.path_error(options), first.brownian.noise if first.brownian else None
        if options.tol is None:
            length = min(options.dt or (coarsest(given, line) if given else np.inf), np.diff(line.knots).max())
            method, step, findings = candidates(members, options, measure.is_mean, length, given)[0], options.dt, {}
        else:
            search = partial(self._selected, options, measure, line, given)
            (method, step, _, findings), _ = recall(self._key(options, measure), search, partial(_holds_for, measure))
        noise, saves = lay_steps(first, line, step, "tol" if options.tol else "dt", method.modes, method.has_areas)
        method = method._replace(modes=noise.modes, has_areas=method.has_areas and noise.has_areas)
        noise = replace(noise, laid_for=(method.scheme, method.order))
        biases = tuple(findings[k].biases if k in findings else () for k in range(len(members)))
        runner, is_threadsafe = partial(flow_runner, method, first.backend), first.backend == "cpu"
        task = Task(tuple(members), noise, saves, runner, members[0].parts, is_threadsafe, biases)
        n_steps = int(saves[-1] - saves[0])
        stats: dict[str, int | str] = {
            "scheme": method.scheme,
            "order": method.order,
            "n_steps": n_steps,
            "backend": first.backend,
        }
        return task, FlowSteps(method, noise, stats)

    def on_host(self, task: Task, steps: LaidSteps) -> Task:
        assert isinstance(steps, FlowSteps)
        return replace(task, runner=partial(flow_runner, steps.method, "cpu"))

    def growth_steps(self, options: StepOptions, n_averaged: int | None) -> GrowthSteps:
        """The bias of the exponents is that of a mean, in absolute terms."""
        dim, plain, span = self.sde.dim, Carried(self.n_directions), float(self.first.ts[-1])
        logs = dim * (1 + self.n_directions) + np.arange(self.n_directions)
        places = np.array([*logs, *(logs + plain.n_entries(dim) if self.params.gradient else ()), logs[-1] + 1])
        shape = (self.members[0].parts["x"].n_entries,)
        task, steps = self.task(options, Shift(lambda xs: rates(xs[..., places], span)[:, 0], shape, 1.0))
        bias = max((float(own.max()) for biases in task.biases for own in biases), default=options.tol)
        return GrowthSteps(task, partial(_entries, places), steps.stats, bias)

    def _timeline(self, tol: float | None) -> Timeline:
        """Steps land on the jumps of formulas in time even with `dt`, since each takes one case throughout."""
        first, sampled = self.first, [name for name, value in self.params.given.items() if isinstance(value, Sampled)]
        if (clock := clockwork(self.sde.state, self.sde.vectors, sampled)) is None:
            return timeline(first, [])
        points = list(self.params.points()) if clock.parameters else [{}]
        evaluators = [Model(clock.bind(values), float(first.ts[0]), 1).evaluator for values in points]
        evaluators[0].check_span(first.ts)
        line = timeline(first, evaluators, tol or DEFAULT_TOL)
        return line if tol else replace(line, paces=1.0, longest=np.inf)

    def _selected(
        self, options: StepOptions, measure: Measure, line: Timeline, given: Noise | None
    ) -> tuple[Selected, Hashable]:
        assert options.tol is not None
        members = [member.for_pilots(self.first.n_paths) for member in self.members]
        selection = FlowSelection(members, line, measure, options.tol)
        selected = selection.cheapest(candidates(members, options, measure.is_mean, selection.span, given))
        return selected, _fingerprint(measure, selected)

    def _key(self, options: StepOptions, measure: Measure) -> Hashable | None:
        """Identify a problem whose parameters are plain numbers. A measure of a mean is known by its fingerprint."""
        first, are_plain = self.first, all(isinstance(value, np.ndarray) for value in self.params.given.values())
        if first.brownian or first.starts or not are_plain or (measure.is_mean and len(self.members) > 1):
            return None
        each = tuple((member.typical, member.carried) for member in self.members)
        return self.sde.dynamics, each, digest(first.ts, first.x0), options, type(measure)


def _entries(places: np.ndarray, out: State) -> np.ndarray:
    return checks.on_host(out["x"])[..., places]


def _fingerprint(measure: Measure, selected: Selected) -> Hashable:
    states = selected.findings[0].states
    return None if states is None else measure.fingerprint(states)


def _holds_for(measure: Measure, remembered: tuple[Selected, Hashable]) -> bool:
    selected, fingerprint = remembered
    return not measure.is_mean or (fingerprint is not None and fingerprint == _fingerprint(measure, selected))


def read_flow_study(
    sde: StatedSDE, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
    normalize: bool = False, n_directions: int = 0,
) -> FlowStudy:  # fmt: skip
    found, dynamics = read_params(sde.parameters, params, gradient), sde.dynamics
    moved = [dynamics.parameters[sde.parameters.index(name)] for name in found.gradient]
    jumps = (moved or n_directions) and dynamics.jumps_with([*dynamics.state, *moved])
    in_samples = any(isinstance(found.given[name], Sampled) for name in found.gradient)
    check_combination({"gradient": moved, "lyapunov": n_directions, "SDE that jumps": jumps})
    check_combination({"reverse mode": in_samples, "nonlinear equations": True})
    first = read_flow_request(sde, found, ts, x0, given, normalize)
    return FlowStudy(sde, found, first, np.ones((len(found.gradient), found.n_points)), n_directions)
