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
from ..schemes.scheme import Problem
from ..schemes.stiffness import Stiffness
from ..stepping.growth import Frames, Growth
from ..stepping.request import Request
from ..stepping.task import Task
from ..stepping.timeline import lay_steps, timeline
from .choice import Steps, choose
from .measures import STANDARD_ERRORS, Bias
from .pilot import KEY
from .wishes import Wishes

SHARES = np.array([0, 0.1, 0.55, 1])  # of the span: the start, the end of what is discarded, and two equal halves
FIRST_STEPS = 1 << 14  # the most that the search starts with; only a stiff equation starts coarser than its rates
REFINEMENT = 4
MOST_SHORTENING = 8  # of the step from one trial to the next
PILOT_NANOSECONDS, LAST_RESORT = 2e8, 3e11
FEWEST_PATHS, MOST_PATHS = 16, 1024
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


def rates(slots: np.ndarray, span: float) -> np.ndarray:
    """From slots (..., time, entry) of `Growth`: (..., 2, entry), the rates and half the gap between the halves'."""
    sums = slots.real.astype(float)[..., :-1]
    with np.errstate(invalid="ignore"):
        early, late = sums[..., 2, :] - sums[..., 1, :], sums[..., 3, :] - sums[..., 2, :]
        return np.stack([late + early, late - early], axis=-2) / (span * (1 - SHARES[1]))


class Search:
    """`requests` are normalised, and start from an orthonormal frame."""

    def __init__(self, requests: Sequence[Request], wishes: Wishes, has_tangent: bool) -> None:
        self.requests, self.wishes, self.has_tangent = requests, wishes, has_tangent
        self.first = first = requests[0]
        self.span, self.line = float(first.ts[-1]), timeline(first, wishes.tol, requests[1:])
        stiffnesses = [Stiffness(Problem(r.model, r.start, self.line.knots)) for r in requests]
        sizes = [stiffness.norm + stiffness.variance for stiffness in stiffnesses]
        self.rate = max(*sizes, 1 / self.span)
        places = {*np.linspace(0, len(requests) - 1, MOST_PILOTED).astype(int).tolist(), int(np.argmax(sizes))}
        self.piloted = [requests[k].for_pilots() for k in sorted(places)]

    @cached_property
    def deepest(self) -> float:
        """The collapse that a stretch may have."""
        return -math.log(np.finfo(self.first.x0.dtype).eps) * (1 - KEPT_DIGITS)

    def layout(self, n_averaged: int | None) -> Layout:
        """With `n_averaged`, the bias is also held below the standard error of so many paths."""
        tol = self.wishes.tol
        step = self.wishes.dt or min(max(1 / self.rate, self.span / FIRST_STEPS), self.line.longest)
        step = min(step, self.span * SHARES[1])
        while True:
            layout, step = self._kept_apart(step)
            if tol is None:
                return layout
            bias, spread = self._bias(layout, step)
            goal = min(tol, max(BIAS_SHARE * spread / math.sqrt(n_averaged), FINEST * self.rate)) if n_averaged else tol
            if bias <= goal:
                return layout
            step /= min(max(math.sqrt(bias / goal), 1.5), MOST_SHORTENING) if bias < math.inf else MOST_SHORTENING

    def _laid(self, step: float, stretch: int) -> Layout:
        name = "dt" if self.wishes.tol is None else "tol"
        if self.span / step > MAX_STEPS:
            raise self._out_of_reach(step)
        of_mean = Bias(np.asarray, self.first.x0.shape)
        method = choose(self.requests, self.wishes._replace(dt=step, tol=None), of_mean).method
        method = method._replace(slack=0.0)  # a loose exponential would drown the slower columns
        noise, saves = lay_steps(self.first, self.line, step, name, method.modes)
        return Layout(Steps(method, noise, saves), Frames(method, stretch, self.has_tangent))

    def _kept_apart(self, step: float) -> tuple[Layout, float]:
        """Steps of at most `step`, and their length, with stretches whose collapse a pilot has shown to be harmless."""
        if self.first.start.shape[1] == 1 and not self.has_tangent:
            return self._laid(step, MAX_STEPS), step
        stretch = max(1, int(self.deepest / (2 * self.rate * step)))
        while True:
            layout = self._laid(step, stretch)
            noise = self._pilot_noise(layout.steps.noise, FEWEST_PATHS)
            collapse = float(np.nan_to_num(self._run(layout, noise, 1)[..., -1, -1].real, nan=np.inf).max())
            room = min(max(self.deepest / (collapse or 1e-300), 1 / MOST_SHORTENING), MOST_SHORTENING)
            if room >= 1:
                return layout._replace(frames=layout.frames._replace(stretch=int(stretch * room))), step
            step, stretch = (step * min(room, 0.5), 1) if stretch == 1 else (step, max(1, int(stretch * room)))

    def _bias(self, layout: Layout, step: float) -> tuple[float, float]:
        """The largest bias with its margin, and the least standard deviation, of the exponents of a path."""
        steps, k = layout.steps, REFINEMENT
        each = (1 + k) * layout.task(self.piloted).ready().cost
        if each * FEWEST_PATHS > LAST_RESORT:
            raise self._out_of_reach(step)
        n_paths = int(np.clip(PILOT_NANOSECONDS / each, FEWEST_PATHS, MOST_PATHS)) // FEWEST_PATHS * FEWEST_PATHS
        grid = steps.noise.grid
        fine = self._pilot_noise(replace(steps.noise, grid=grid.refined(k)), n_paths)
        coarse = fine.joined(np.arange(0, k * len(grid) + 1, k), fine.modes, grid)
        rough, close = (rates(self._run(layout, *run), self.span)[..., 0, :] for run in ((coarse, 1), (fine, k)))
        with np.errstate(all="ignore"):
            gaps = rough - close
            bias = abs(gaps.mean(axis=0)) + STANDARD_ERRORS * gaps.std(axis=0) / math.sqrt(len(gaps))
            # The fine steps have a bias too, which at the slowest rate is a k-th of the coarse ones'.
            return float(np.nan_to_num(bias, nan=np.inf).max()) / (1 - 1 / k), float(close.std(axis=0).min())

    def _pilot_noise(self, noise: Noise, n_paths: int) -> Noise:
        model = self.first.model
        n_paths = n_paths if model.n_noises or model.n_paths else 1
        return Noise(noise.grid, Drawn(KEY, model.n_noises), n_paths, noise.modes)

    def _run(self, layout: Layout, noise: Noise, k: int) -> np.ndarray:
        """The slots of the pilot's paths, on the CPU and on steps that are k times shorter."""
        method = layout.steps.method._replace(backend="cpu")
        frames = Frames(method, k * layout.frames.stretch, self.has_tangent)
        task = Layout(Steps(method, noise, k * layout.steps.saves), frames).task(self.piloted)
        out = task.empty(noise.n_paths)
        task.ready().run(range(noise.n_paths), out)
        return out

    def _out_of_reach(self, step: float) -> ValueError:
        return ValueError(
            f"the exponents need more than {self.span / step:.1e} steps, since the equation's rates reach "
            f"{self.rate:.2g}; give a larger tol, which is absolute, or a shorter span or a smaller count"
        )
