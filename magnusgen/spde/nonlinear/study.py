"""A call of `solve` or `estimate` on a nonlinear SPDE."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import sympy

from ...runtime.accuracy.measures import PathError
from ...runtime.accuracy.memory import recall
from ...runtime.accuracy.options import StepOptions, read_step_length
from ...runtime.accuracy.pilot import Biases, Measure
from ...runtime.base import checks
from ...runtime.base.alerts import alert
from ...runtime.base.combinations import check_combination
from ...runtime.base.grading import Grading
from ...runtime.engines.work import Trouble
from ...runtime.equations import coefficients
from ...runtime.equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ...runtime.equations.model import digest
from ...runtime.equations.samples import PerPath, Value, is_complex
from ...runtime.noise.noise import Noise
from ...runtime.parameters.base_study import BaseStudy, FrontEnd, LaidSteps
from ...runtime.parameters.values import read_params
from ...runtime.stepping.initial_value import InitialValueRun
from ...runtime.stepping.lost_paths import LostPaths
from ...runtime.stepping.request import read_request
from ...runtime.stepping.run import RunArguments, read_dtype, read_flag, read_run
from ...runtime.stepping.task import Task
from ...runtime.stepping.time_grid import lay_steps
from ...runtime.stepping.timeline import Timeline, timeline
from .control import ChosenSteps, stable_step, steps_for_tol
from .member import SplitMember
from .stepper import noise_modes, split_runner
from .system import SemilinearSystem

NAME = "a nonlinear SPDE"  # in the table of combinations
SCHEME = "split"


@dataclass(frozen=True)
class SplitRun(InitialValueRun):
    member: SplitMember

    @property
    def starts(self) -> PerPath | None:
        return self.member.starts

    @property
    def has_own_values(self) -> bool:
        return bool(self.starts or self.member.sde.per_path_values)

    def warn_of(self, lost: LostPaths, n_paths: int) -> None:
        if lost.n_overflows:
            alert(
                f"the solution blew up on {lost.n_overflows} of {n_paths} paths, which hold infinity or NaN: a "
                "nonlinear term grew without bound or left its domain, or the grid could not carry a front; end the "
                "run earlier, or check the signs of the terms and refine the grid"
            )
        elif Trouble.STEEP in lost.trouble:
            alert(
                "the solution has a front or a layer about one spacing wide, which the grid cannot carry, so it may be "
                "far from that of the SPDE; refine the grid, or add diffusion"
            )
        elif Trouble.TOO_FAST in lost.trouble:
            alert(
                "a nonlinear term is too stiff for these steps, or jumps, so the result may be wrong; give a smaller dt"
            )


class SplitSteps(NamedTuple):
    noise: Noise
    stats: dict[str, int | str]


@dataclass(frozen=True)
class SplitStudy(BaseStudy):
    first: SplitRun
    system: SemilinearSystem  # which `sde` is too

    @cached_property
    def members(self) -> tuple[SplitMember, ...]:
        first, (_, *others) = self.first.member, self.params.points()
        return (first, *(replace(first, sde=self.system.bind(values)) for values in others))

    def step_options(self, order: int | None, dt: float | None, tol: float | None, scheme: str | None) -> StepOptions:
        check_combination({NAME: True, "order or scheme": order is not None or scheme not in (None, SCHEME)})
        return StepOptions(None, *read_step_length(dt, tol, self.first.x0.dtype, self.first.brownian is not None), None)

    def path_error(self, options: StepOptions) -> Measure:
        return PathError(of_means=True)

    def task(self, options: StepOptions, measure: Measure | None) -> tuple[Task, LaidSteps]:
        first, members = self.first, self.members
        line = timeline(first, [each for m in members for each in (m.model.evaluator, m.evaluator)], options.tol)
        biases: tuple[Biases, ...] = ()
        if options.tol is None:
            step = options.dt and min(options.dt, *(stable_step(member, line) for member in members))
            noise, saves = lay_steps(first, line, step, "dt", noise_modes(first.member))
        else:
            assert measure is not None
            step, grading, biases = recall(
                self._key(options, measure), partial(self._for_tol, line, measure, options.tol)
            )
            noise, saves = lay_steps(first, line, step, "tol", noise_modes(first.member), grading=grading)
        stats: dict[str, int | str] = {
            "scheme": SCHEME,
            "order": 2,
            "n_steps": int(saves[-1] - saves[0]),
            "backend": "cpu",
        }
        return Task(members, noise, saves, split_runner, first.member.parts, True, biases), SplitSteps(noise, stats)

    def _for_tol(self, line: Timeline, measure: Measure, tol: float) -> ChosenSteps:
        """Each point of a sweep has a pilot, since nothing foretells which is the hardest."""
        found: list[ChosenSteps] = []
        for point, member in enumerate(self.members):
            longest = found[-1].step if found else np.inf
            probe = member.for_pilots(self.first.n_paths)
            found.append(steps_for_tol(probe, line, measure.at_point(point), tol, longest))
        grading = Grading.finest([each.grading for each in found])
        return ChosenSteps(found[-1].step, grading, tuple(each.biases[0] for each in found))

    def _key(self, options: StepOptions, measure: Measure) -> tuple[object, ...] | None:
        """Identify a call whose steps may be remembered: one that holds only numbers."""
        first = self.first
        is_plain = isinstance(measure, PathError) and not (
            first.starts or first.brownian or first.member.evaluator.data
        )
        if not is_plain or first.member.model.data:
            return None
        return *(member.sde.origin for member in self.members), digest(first.ts, first.x0), options, measure

    def on_host(self, task: Task, steps: LaidSteps) -> Task:
        return task


def read_split_study(
    sde: SemilinearSystem, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike,
    given: RunArguments, normalize: bool,
) -> SplitStudy:  # fmt: skip
    found = read_params(sde.parameters, params, gradient)
    check_combination({
        NAME: True, "gradient": found.gradient, "normalize=True": read_flag("normalize", normalize),
        'backend="cuda"': given.backend == "cuda",
        "random coefficients": any(coefficients.last_noise(*part) for part in sde.parts()),
    })  # fmt: skip
    _check_start(x0, sde)
    bound = sde.bind(point := next(found.points()))
    has_imaginary = any(f.has(sympy.I) for f in sde.terms.formulas) or any(map(_is_complex, sde.values))
    dtype = read_dtype(given.dtype, has_imaginary or any(map(is_complex, point.values())))
    linear = read_request(bound.linear_part, ts, x0, RunArguments(dtype=dtype))
    member = SplitMember(bound, float(linear.ts[0]), float(np.diff(linear.ts).max()), linear.x0, linear.starts)
    member.evaluator.check_span(linear.ts)
    counts = {"the values of PerPath": next((value.n_paths for value in bound.per_path_values), None)}
    run = read_run(ts, given, sde.n_noises, counts | {"x0": linear.starts.n_paths if linear.starts else None})
    if sde.objection and (objection := sde.objection(found.points(), run.ts, linear.x0)):
        alert(objection)
    first = SplitRun(**vars(run), x0=linear.x0, member=member)
    return SplitStudy(cast(FrontEnd, sde), found, first, np.ones((0, found.n_points)), sde)


def _check_start(x0: StartLike, sde: SemilinearSystem) -> None:
    shape = x0.values.shape[1:] if isinstance(x0, PerPath) else None if x0 is None else checks.array("x0", x0).shape
    if shape != (sde.dim,):
        raise ValueError(
            f"x0 must hold the starting values of {' and then '.join(sde.fields)} on the grid, flattened to the shape "
            f"({sde.dim},), got {'None' if shape is None else f'shape {shape}'}"
        )


def _is_complex(value: coefficients.Coefficient) -> bool:
    terms = value.terms if isinstance(value, coefficients.SparseFormula) else [(sympy.S.One, value)]
    return any(factor.has(sympy.I) or is_complex(cast(Value, numbers)) for factor, numbers in terms)
