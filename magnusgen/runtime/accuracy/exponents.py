"""Steps for Lyapunov exponents: short enough for their bias, and factored before the columns become parallel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..base.grid import Grid
from ..base.limits import MAX_STEPS
from ..noise.noise import Noise
from ..noise.sources import Drawn
from ..schemes.catalogue import recipe_for, schemes_for
from ..schemes.scheme import TRUSTED, Convergence, Goal, Method, Problem, Proposal
from ..schemes.stiffness import Stiffness
from ..stepping.growth import SHARES, QRMethod, rates
from ..stepping.integrator import Integrator
from ..stepping.request import LinearMember, Request, linear_task
from ..stepping.task import Task
from ..stepping.time_grid import lay_steps
from ..stepping.timeline import timeline
from .choice import Discretization, choose
from .hard_points import hard_points
from .measures import STANDARD_ERRORS, Bias
from .options import StepOptions
from .pilot import BLOCK, Finding, Measure, Pilot
from .pilot_noise import KEY, paired
from .search import Hints, settle

PILOT_STEPS = 1 << 14  # the most that the search starts with, and that a pilot takes of a steady equation
STIFF_STEPS = 128  # that it starts with where the fastest rates only damp, and say nothing of the exponents
PILOT_STRETCHES, MOST_STRETCHES = 64, 1024  # that show such an equation's collapse, and its bias
LONG_STRETCH = 32  # steps, beside which a factorisation costs little
MOST_FACTORISATIONS = 1e6  # which take some minutes
MOST_CHANGE = 8  # of the stretch from one trial to the next
PILOT_NANOSECONDS, MOST_PATHS = 1e8, 512
MOST_PILOTED = 8  # points of a sweep
KEPT_DIGITS = 2 / 3  # the share of the dtype's that a stretch should leave in the slowest column
BIAS_SHARE = 0.5  # of the standard error, below which a bias does not make that dishonest
FINEST = 3e-5  # of the equation's rates; a bias is not held below this unless `tol` asks for it


class QRSteps(NamedTuple):
    """Steps of at most `length`, and how often the columns are factored on them."""

    length: float
    steps: Discretization
    qr: QRMethod
    bias: float | None = None  # the most that a pilot found them to add to any exponent

    def task(self, requests: Sequence[Request]) -> Task[LinearMember]:
        parts = self.qr.parts(requests[0].start.shape[1])
        return linear_task(requests, self.steps.noise, self.steps.saves, self.qr.runner, parts)


class QRSelection:
    """The choice of `QRSteps` for `requests`, which are normalised and start from an orthonormal frame."""

    def __init__(self, requests: Sequence[Request], options: StepOptions, has_tangent: bool) -> None:
        self.requests, self.options, self.has_tangent = requests, options, has_tangent
        self.first = first = requests[0]
        self.span, self.line = float(first.ts[-1]), timeline(first, [r.model.evaluator for r in requests], options.tol)
        problems = [Problem(r.model, r.start, self.line.knots) for r in requests]
        sizes = [stiffness.norm + stiffness.variance for stiffness in map(Stiffness, problems)]
        hardest = hard_points(sizes, MOST_PILOTED)
        self.rate, self.fastest = max(*sizes, 1 / self.span), problems[hardest[0]]
        self.piloted = [requests[k].for_pilots() for k in hardest]
        self.is_steady = all(request.model.is_steady for request in self.piloted)
        self.paths_differ = bool(first.model.n_noises or first.model.n_paths)

    def choose(self, n_averaged: int | None) -> QRSteps:
        """Return steps whose bias is below `tol`, and with `n_averaged` below the standard error of so many paths."""
        most = STIFF_STEPS if self.first.model.algebra.has_dear_steps else PILOT_STEPS
        is_stiff = self.rate * self.span > most and Stiffness(self.fastest).is_damped
        shortest = self.span / (STIFF_STEPS if is_stiff else PILOT_STEPS)
        step = self.options.dt or min(max(1 / self.rate, shortest), self.line.longest)
        first = self.steps_of(min(step, self.span * SHARES[1]))
        if (tol := self.options.tol) is None:
            return first
        measure, convergence = ExponentBias(self, tol, n_averaged), self.convergence(first.steps.method, first.length)
        convergence = convergence._replace(rate=convergence.bias_rate, longest=first.length, blind=first.length)
        remedy = (
            f"the equation's rates reach {self.rate:.2g}, so give a larger tol, which is absolute, "
            "or a shorter span or a smaller count"
        )
        pilot = Pilot(self._integrator(first), measure, self.line, convergence)
        step, found = settle(pilot, tol, Hints(first.length, math.inf, TRUSTED / first.length, remedy))
        return measure.steps_for(step)._replace(bias=float(found.biases[0]))

    def steps_of(self, step: float) -> QRSteps:
        """Return steps of at most this length, in stretches whose collapse a pilot has shown to be harmless."""
        # Steps that are too long can all be wrong alike. They shorten by degrees, since another scheme may take over.
        while self.options.tol and step > (longest := self.convergence(self._method(step), step).longest):
            step = max(longest, step / 2)
        if self.first.start.shape[1] == 1 and not self.has_tangent:
            return self.lay(step, MAX_STEPS, self._method(step))
        deepest = -math.log(np.finfo(self.first.x0.dtype).eps) * (1 - KEPT_DIGITS)
        stretch, has_collapsed = max(1, int(deepest / (2 * self.rate * step))), False
        while True:
            found = self.lay(step, stretch, self._method(step))
            noise = found.steps.noise
            noise = replace(noise, source=Drawn(KEY, noise.source.n_noises), n_paths=BLOCK if self.paths_differ else 1)
            growth = self.run(found, noise, self.piloted_saves(found, PILOT_STRETCHES * stretch), 1)
            collapse = float(np.nan_to_num(growth[..., -1, -1], nan=np.inf).max())
            room = min(max(deepest / (collapse or 1e-300), 1 / MOST_CHANGE), MOST_CHANGE)
            if room >= 1 and (room < MOST_CHANGE or has_collapsed or stretch >= LONG_STRETCH):
                return found._replace(qr=found.qr._replace(stretch=int(stretch * room)))
            has_collapsed |= room < 1
            is_lost = stretch == 1 and room < 1
            step, stretch = (step * min(room, 0.5), 1) if is_lost else (step, max(1, int(stretch * room)))

    def lay(self, step: float, stretch: int, method: Method) -> QRSteps:
        self._check_cost(step, 1 / stretch)
        name = "dt" if self.options.tol is None else "tol"
        noise, saves = lay_steps(self.first, self.line, step, name, method.modes, method.areas)
        return QRSteps(step, Discretization(method, noise, saves), QRMethod(method, stretch, self.has_tangent))

    def convergence(self, method: Method, step: float) -> Convergence:
        """Return what the scheme promises at the point of a sweep that has the largest rates."""
        assert self.options.tol is not None
        problem, method = self.fastest, method._replace(backend="cpu")
        recipe, goal = recipe_for(problem.model, problem.x0, method), Goal(self.options.tol, True)
        return schemes_for(problem)[method.scheme].convergence(goal, Proposal(method, step), recipe)

    def piloted_saves(self, found: QRSteps, most: int) -> np.ndarray:
        """Return the grid indices that a pilot saves. If nothing depends on time, its first `most` steps suffice."""
        saves = found.steps.saves
        return np.rint(SHARES * most).astype(int) if self.is_steady and saves[-1] > most else saves

    def run(self, found: QRSteps, noise: Noise, saves: np.ndarray, k: int) -> np.ndarray:
        """Return the part "growth" of a pilot's paths, on steps that are k times shorter."""
        return self._pilot_task(found, noise, saves, k).run(noise.n_paths)["growth"]

    def _pilot_task(self, found: QRSteps, noise: Noise, saves: np.ndarray, k: int) -> Task[LinearMember]:
        method = found.steps.method._replace(backend="cpu")
        qr = QRMethod(method, k * found.qr.stretch, self.has_tangent)
        return QRSteps(found.length / k, Discretization(method, noise, k * saves), qr).task(self.piloted)

    def _integrator(self, found: QRSteps) -> Integrator:
        """Return the method for the pilot. Its type is double, in which the growth is summed whatever the state is."""
        task = self._pilot_task(found, found.steps.noise, found.steps.saves, 1)
        runner = task.ready()
        return Integrator(
            lambda noise, saves: replace(task, noise=noise, saves=saves).ready(), task.parts, np.dtype(float),
            runner.cost / runner.n_steps, self.first.model.n_channels, paths_differ=self.paths_differ,
        )  # fmt: skip

    def _method(self, step: float) -> Method:
        self._check_cost(step, 0)
        of_mean = Bias(np.asarray, self.first.x0.shape)
        method = choose(self.requests, self.options._replace(dt=step, tol=None), of_mean).method
        return method._replace(exponential_tol=0.0)  # a loose exponential would drown the slower columns

    def _check_cost(self, step: float, factored_share: float) -> None:
        """Refuse too many steps, or too many factorisations unless the user's own `dt` asks for them."""
        if (n_steps := self.span / step) > MAX_STEPS:
            raise ValueError(
                f"the exponents need more than {n_steps:.1e} steps, since the equation's rates reach "
                f"{self.rate:.2g}; give a larger tol, which is absolute, or a shorter span or a smaller count"
            )
        if n_steps * factored_share > MOST_FACTORISATIONS and step != self.options.dt:
            raise ValueError(
                f"the exponents lie so far apart that the smaller ones need over {MOST_FACTORISATIONS:.0e} "
                "factorisations to stay clear of rounding; give a smaller count or a shorter span"
            )


@dataclass(frozen=True)
class ExponentBias(Measure):
    """The largest bias in an exponent, scaled so that it is `tol` where the exponent just meets its own goal.

    The scheme and the stretch depend on the step, so each trial's are kept in `tried`, under the step that was asked.
    """

    selection: QRSelection
    tol: float
    n_averaged: int | None
    tried: dict[float, QRSteps] = field(default_factory=dict)

    is_mean = True

    def steps_taken(self, pilot: Pilot, n_steps: float) -> float:
        return super().steps_taken(pilot, min(n_steps, PILOT_STEPS) if self.selection.is_steady else n_steps)

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        return BLOCK if pilot.integrator.paths_differ else 1

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        step = float((grid.spacings / pilot.line.paces).max())
        found = self.tried[step] = self.selection.steps_of(step)
        n_paths, nanoseconds = pilot.n_paths(len(grid)), pilot.nanoseconds(len(grid))
        seen, margin, goal, largest = self._worst(found, pilot.refinement, n_paths)
        if seen - margin < goal < seen + margin and 2 * nanoseconds < PILOT_NANOSECONDS:  # more paths may decide
            n_paths = min(int(PILOT_NANOSECONDS / nanoseconds) * BLOCK, MOST_PATHS)
            seen, margin, goal, largest = self._worst(found, pilot.refinement, n_paths)
        # A pilot's statistical margin falls more slowly than the bias, so shorter steps would show no more.
        return Finding(self.tol * (seen + margin) / goal, is_last=seen < margin, biases=(np.array(largest),))

    def steps_for(self, step: float) -> QRSteps:
        """Return the steps of the last trial, shortened in proportion if `step` is shorter than it was asked for."""
        asked, found = next(reversed(self.tried.items()))
        if (share := step / asked) >= 1:
            return found
        stretch = min(int(found.qr.stretch / share), MAX_STEPS)
        return self.selection.lay(found.length * share, stretch, found.steps.method)

    def _worst(self, found: QRSteps, k: int, n_paths: int) -> tuple[float, float, float, float]:
        """Return the bias, its statistical margin and its goal, for the exponent that is farthest from its goal.

        Last comes the largest bias of any exponent, with its margin.
        """
        selection, method, noise = self.selection, found.steps.method, found.steps.noise
        saves = selection.piloted_saves(found, min(PILOT_STEPS, MOST_STRETCHES * found.qr.stretch))
        fine, coarse = paired(noise.grid, k, selection.first.model.n_channels, n_paths, method.modes, method.areas)
        span = float(noise.grid.at(saves)[-1])
        runs = selection.run(found, coarse, saves, 1), selection.run(found, fine, saves, k)
        rough, close = (rates(growth, span)[..., 0, :] for growth in runs)
        # The fine steps have a bias too, which at the slowest rate is a k-th of the coarse ones'.
        gaps = (rough - close) / (1 - 1 / k)
        seen, margin = abs(gaps.mean(axis=0)), STANDARD_ERRORS * gaps.std(axis=0) / math.sqrt(n_paths)
        if not np.isfinite(seen + margin).all():
            return math.inf, 0.0, self.tol, math.inf
        goals = np.full(seen.shape, self.tol)
        if self.n_averaged:
            stderrs = close.std(axis=0) * math.sqrt(span / selection.span / self.n_averaged)
            goals = np.minimum(goals, np.maximum(BIAS_SHARE * stderrs, FINEST * selection.rate))
        worst = ((seen + margin) / goals).argmax()
        return seen.flat[worst], margin.flat[worst], goals.flat[worst], (seen + margin).max()
