"""Steps for Lyapunov exponents: short enough for their bias, and factored often enough to keep columns apart."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..base.limits import MAX_STEPS
from ..noise.noise import Noise
from ..noise.sources import Drawn
from ..schemes.catalogue import recipe_for, schemes_for
from ..schemes.scheme import TRUSTED, Convergence, Goal, Method, Problem, Proposal
from ..schemes.stiffness import Stiffness
from ..stepping.growth import Frames, Growth
from ..stepping.request import Request
from ..stepping.task import Task
from ..stepping.time_grid import lay_steps
from ..stepping.timeline import timeline
from .choice import Steps, choose
from .measures import STANDARD_ERRORS, Bias
from .options import StepOptions
from .pilot_noise import KEY, paired

N_PARTS = 8  # of what is kept of the span; their rates differ by more than chance if the span is too short
SHARES = np.append(0, np.linspace(0.1, 1, N_PARTS + 1))  # of the span: the start, and the ends of those parts
PILOT_STEPS = 1 << 14  # the most that the search starts with, and that a pilot takes of a steady equation
STIFF_STEPS = 128  # that it starts with where the fastest rates only damp, and say nothing of the exponents
PILOT_STRETCHES, MOST_STRETCHES = 64, 1024  # that show such an equation's collapse, and its bias
LONG_STRETCH = 32  # steps, beside which a factorisation costs little
MOST_FACTORISATIONS = 1e6  # which take some minutes
REFINEMENT = 4
MOST_SHORTENING = 8  # of the step from one trial to the next
PILOT_NANOSECONDS, DEAR, LAST_RESORT = 1e8, 1e9, 3e11
FEWEST_PATHS, MOST_PATHS = 16, 512
MOST_PILOTED = 8  # points of a sweep, besides the one with the largest rates
KEPT_DIGITS = 2 / 3  # the share of the dtype's that a stretch should leave in the slowest column
BIAS_SHARE = 0.5  # of the standard error, below which a bias does not make that dishonest
FINEST = 3e-5  # of the equation's rates; a bias is not held below this unless `tol` asks for it


class Layout(NamedTuple):
    steps: Steps
    frames: Frames

    def task(self, requests: Sequence[Request]) -> Task:
        task = Task.of(requests, self.steps.noise, self.steps.saves, partial(Growth, self.frames))
        return replace(task, n_entries=self.frames.n_entries(requests[0].start.shape[1]))


class Trial(NamedTuple):
    """What a pilot showed of the exponent whose bias is farthest from its goal."""

    seen: float
    doubt: float  # that chance leaves in it
    goal: float
    nanoseconds: float


def rates(slots: np.ndarray, span: float) -> np.ndarray:
    """From slots (..., time, entry) of `Growth`: (..., 2 + N_PARTS, entry).

    First comes the rate. Then comes what the later half, and each part, adds to it by growing at another rate.
    """
    sums = slots.real.astype(float)[..., :-1]
    with np.errstate(invalid="ignore"):
        parts = np.diff(sums[..., 1:, :], axis=-2) / (span * (1 - SHARES[1]))
        rate = parts.sum(axis=-2, keepdims=True)
        gap = 2 * parts[..., N_PARTS // 2 :, :].sum(axis=-2, keepdims=True) - rate
        return np.concatenate([rate, gap, parts - rate / N_PARTS], axis=-2)


class Search:
    """`requests` are normalised, and start from an orthonormal frame."""

    def __init__(self, requests: Sequence[Request], options: StepOptions, has_tangent: bool) -> None:
        self.requests, self.options, self.has_tangent = requests, options, has_tangent
        self.first = first = requests[0]
        self.span, self.line = float(first.ts[-1]), timeline(first, options.tol, requests[1:])
        problems = [Problem(r.model, r.start, self.line.knots) for r in requests]
        sizes = [stiffness.norm + stiffness.variance for stiffness in map(Stiffness, problems)]
        self.rate, self.fastest = max(*sizes, 1 / self.span), problems[int(np.argmax(sizes))]
        places = {*np.linspace(0, len(requests) - 1, MOST_PILOTED).astype(int).tolist(), int(np.argmax(sizes))}
        self.piloted = [requests[k].for_pilots() for k in sorted(places)]

    @cached_property
    def deepest(self) -> float:
        """The collapse that a stretch may have."""
        return -math.log(np.finfo(self.first.x0.dtype).eps) * (1 - KEPT_DIGITS)

    def layout(self, n_averaged: int | None) -> Layout:
        """With `n_averaged`, the bias is also held below the standard error of so many paths."""
        tol = self.options.tol
        most = STIFF_STEPS if self.first.model.algebra.fills_in else PILOT_STEPS  # a sparse step is far dearer
        is_stiff = self.rate * self.span > most and Stiffness(self.fastest).is_damped
        shortest = self.span / (STIFF_STEPS if is_stiff else PILOT_STEPS)
        step = self.options.dt or min(max(1 / self.rate, shortest), self.line.longest)
        step = min(step, self.span * SHARES[1])
        if tol is None:
            return self._kept_apart(step)[0]
        while True:
            step = self._safe(step, tol)
            layout, step = self._kept_apart(step)
            method, (seen, doubt, goal, cost) = layout.steps.method, self._bias(layout, tol, n_averaged, FEWEST_PATHS)
            if seen - doubt < goal < seen + doubt and 2 * cost < PILOT_NANOSECONDS:  # more paths may decide
                seen, doubt, goal, cost = self._bias(layout, tol, n_averaged, MOST_PATHS)
            if (bias := seen + doubt) <= goal:
                return layout
            # The chance in a pilot falls more slowly than the bias, so shorter steps would show no more.
            if (seen < doubt or cost > DEAR) and bias * step < TRUSTED:
                share = (goal / bias) ** (1 / self._outlook(method, step, tol).bias_rate)
                return self._laid(step * share, min(int(layout.frames.stretch / share), MAX_STEPS), method)
            step /= min(max(math.sqrt(bias / goal), 1.5), MOST_SHORTENING)

    def _method(self, step: float) -> Method:
        self._check_cost(step, 0)
        of_mean = Bias(np.asarray, self.first.x0.shape)
        method = choose(self.requests, self.options._replace(dt=step, tol=None), of_mean).method
        return method._replace(exponential_tol=0.0)  # a loose exponential would drown the slower columns

    def _outlook(self, method: Method, step: float, tol: float) -> Convergence:
        """At the point of a sweep that has the largest rates."""
        problem, method = self.fastest, method._replace(backend="cpu")
        recipe = recipe_for(problem.model, problem.x0, method)
        return schemes_for(problem)[method.scheme].convergence(Goal(tol, True), Proposal(method, step), recipe)

    def _safe(self, step: float, tol: float) -> float:
        """Longer steps can all be wrong alike. It shortens by degrees, since another scheme may take over."""
        while step > (longest := self._outlook(self._method(step), step, tol).longest):
            step = max(longest, step / 2)
        return step

    def _laid(self, step: float, stretch: int, method: Method) -> Layout:
        self._check_cost(step, 1 / stretch)
        name = "dt" if self.options.tol is None else "tol"
        noise, saves = lay_steps(self.first, self.line, step, name, method.modes, method.areas)
        return Layout(Steps(method, noise, saves), Frames(method, stretch, self.has_tangent))

    def _kept_apart(self, step: float) -> tuple[Layout, float]:
        """Steps of at most `step`, and their length, with stretches whose collapse a pilot has shown to be harmless."""
        if self.first.start.shape[1] == 1 and not self.has_tangent:
            return self._laid(step, MAX_STEPS, self._method(step)), step
        stretch, has_collapsed = max(1, int(self.deepest / (2 * self.rate * step))), False
        while True:
            layout = self._laid(step, stretch, self._method(step))
            noise = layout.steps.noise
            noise = replace(noise, source=Drawn(KEY, noise.source.n_noises), n_paths=self._n_paths(FEWEST_PATHS))
            slots = self._run(layout, noise, self._piloted_saves(layout, PILOT_STRETCHES * stretch), 1)
            collapse = float(np.nan_to_num(slots[..., -1, -1].real, nan=np.inf).max())
            room = min(max(self.deepest / (collapse or 1e-300), 1 / MOST_SHORTENING), MOST_SHORTENING)
            if room >= 1 and (room < MOST_SHORTENING or has_collapsed or stretch >= LONG_STRETCH):
                return layout._replace(frames=layout.frames._replace(stretch=int(stretch * room))), step
            has_collapsed |= room < 1
            is_lost = stretch == 1 and room < 1
            step, stretch = (step * min(room, 0.5), 1) if is_lost else (step, max(1, int(stretch * room)))

    def _bias(self, layout: Layout, tol: float, n_averaged: int | None, most_paths: int) -> Trial:
        (method, noise, _), k = layout.steps, REFINEMENT
        saves = self._piloted_saves(layout, min(PILOT_STEPS, MOST_STRETCHES * layout.frames.stretch))
        each = (1 + k) * layout.task(self.piloted).ready().cost * saves[-1] / len(noise.grid)
        if each * FEWEST_PATHS > LAST_RESORT:
            raise self._out_of_reach(len(noise.grid))
        n_paths = self._n_paths(int(np.clip(PILOT_NANOSECONDS / each, FEWEST_PATHS, most_paths)))
        fine, coarse = paired(noise.grid, k, self.first.model.n_channels, n_paths, method.modes, method.areas)
        span = float(noise.grid.at(saves)[-1])
        runs = self._run(layout, coarse, saves, 1), self._run(layout, fine, saves, k)
        with np.errstate(all="ignore"):
            rough, close = (rates(slots, span)[..., 0, :] for slots in runs)
            # The fine steps have a bias too, which at the slowest rate is a k-th of the coarse ones'.
            gaps = (rough - close) / (1 - 1 / k)
            seen, doubt = abs(gaps.mean(axis=0)), STANDARD_ERRORS * gaps.std(axis=0) / math.sqrt(n_paths)
            if not np.isfinite(seen + doubt).all():
                return Trial(math.inf, 0.0, tol, 0.0)
        goals = np.full(seen.shape, tol)
        if n_averaged:
            stderrs = close.std(axis=0) * math.sqrt(span / self.span / n_averaged)
            goals = np.minimum(goals, np.maximum(BIAS_SHARE * stderrs, FINEST * self.rate))
        worst = ((seen + doubt) / goals).argmax()
        return Trial(seen.flat[worst], doubt.flat[worst], goals.flat[worst], each * n_paths)

    def _piloted_saves(self, layout: Layout, most: int) -> np.ndarray:
        """Where nothing depends on the time, a part of the span shows as much as the whole."""
        saves, is_steady = layout.steps.saves, all(request.model.is_steady for request in self.piloted)
        return np.rint(SHARES * most).astype(int) if is_steady and saves[-1] > most else saves

    def _n_paths(self, wanted: int) -> int:
        model = self.first.model
        return wanted // FEWEST_PATHS * FEWEST_PATHS if model.n_noises or model.n_paths else 1

    def _run(self, layout: Layout, noise: Noise, saves: np.ndarray, k: int) -> np.ndarray:
        """The slots of the pilot's paths, on the CPU and on steps that are k times shorter."""
        method = layout.steps.method._replace(backend="cpu")
        frames = Frames(method, k * layout.frames.stretch, self.has_tangent)
        task = Layout(Steps(method, noise, k * saves), frames).task(self.piloted)
        out = task.empty(noise.n_paths)
        task.ready().run(range(noise.n_paths), out)
        return out

    def _check_cost(self, step: float, factored_share: float) -> None:
        """A `dt` is taken at its word, unless the columns need a shorter one."""
        if (n_steps := self.span / step) > MAX_STEPS:
            raise self._out_of_reach(n_steps)
        if n_steps * factored_share > MOST_FACTORISATIONS and step != self.options.dt:
            raise ValueError(
                f"the exponents lie so far apart that the smaller ones need over {MOST_FACTORISATIONS:.0e} "
                "factorisations to stay clear of rounding; give a smaller count or a shorter span"
            )

    def _out_of_reach(self, n_steps: float) -> ValueError:
        return ValueError(
            f"the exponents need more than {n_steps:.1e} steps, since the equation's rates reach "
            f"{self.rate:.2g}; give a larger tol, which is absolute, or a shorter span or a smaller count"
        )
