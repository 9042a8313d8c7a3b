"""A sweep and its gradients as one f, so that averaging needs to know nothing of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..accuracy.hard_points import hard_points
from ..accuracy.measures import Bias, PairedMeasure
from ..averages import diagnostics
from ..averages.observable import Observable
from ..averages.sample import Integrand
from ..averages.shift import Shift
from ..base.alerts import alert
from ..base.limits import SCRATCH_BYTES
from ..stepping.state import State
from ..stepping.task import Task, by_member
from . import slopes
from .base_study import BaseStudy
from .derivative import value_and_slope, warn_of_disagreement
from .directions import WithoutLogs, without_logs
from .measures import Both
from .values import Params

SLOPE_FLOOR = 1e-3  # of f times the relative rate of X; a slope far below that is mostly the rounding of differences
PROBED_POINTS = 5  # of a sweep, at which jumps are looked for
PROBE_PATHS, FEWEST_PROBE_PATHS = 8192, 16
PROBE_NANOSECONDS = 2e7


class Swept(NamedTuple):
    """f at each point, and then its slope in each parameter: an array (paths, 1 + names, points, ...)."""

    f: Observable
    units: np.ndarray  # (names, points)

    @property
    def backend(self) -> str:
        return self.f.backend

    @property
    def on_device(self) -> bool:
        return False

    def of_run(self, run: State) -> np.ndarray:
        out, f, (n_names, n_points) = run["x"], self.f.for_pilot, self.units.shape
        states = by_member(out, n_points).reshape(
            -1, n_points, len(out), out.shape[-2], 1 + bool(n_names), *self.f.shape
        )
        if n_names:
            members = states.reshape(-1, *states.shape[2:])
            own, scaled = zip(*(value_and_slope(self.f, state[:, :, 0], state[:, :, 1]) for state in members))
            found = [*own[:n_points], *(slope / unit for slope, unit in zip(scaled, self.units.ravel()))]
        else:
            found = [f(state[:, :, 0]) for state in states[0]]
        if len(shapes := {values.shape[1:] for values in found}) > 1:
            raise ValueError(f"f must return one shape for each path, got {' and '.join(map(str, shapes))}")
        return np.stack(found, axis=1).reshape(len(out), 1 + n_names, n_points, *shapes.pop())


def values(study: BaseStudy, f: Observable) -> Integrand:
    params = study.params
    plain: Integrand = Swept(f, study.units) if params.shape or params.gradient else f
    return WithoutLogs(plain) if study.first.normalises else plain


def entry(params: Params, index: Sequence[int]) -> str:
    """An entry of the mean of `values`, as the `Estimate` has it."""
    if not params.shape and not params.gradient:
        return diagnostics.entry(index)
    part, point, *own = index
    of = f"the gradient in {params.gradient[part - 1]}" if part else "f"
    return diagnostics.entry([*map(int, np.unravel_index(point, params.shape)), *own], of)


def measure(study: BaseStudy, f: Observable, unit: float | None) -> PairedMeasure:
    """The bias of f, and that of its slope. With a `unit`, the first is absolute, as `Shift` has it."""
    own, shape = (partial(_value, f), (2, *f.shape)) if study.params.gradient else (f.for_pilot, f.shape)
    bias = Bias(own, shape) if unit is None else Shift(own, shape, unit)
    return Both(bias, Bias(partial(_slope, f), shape)) if study.params.gradient else bias


def _value(f: Observable, states: np.ndarray) -> np.ndarray:
    return f.for_pilot(states[:, :, 0].copy())  # f may write to its chunk, which the slope needs too


def _slope(f: Observable, states: np.ndarray) -> np.ndarray:
    x, dx = states[:, :, 0], states[:, :, 1]
    value, slope = (found.reshape(len(x), -1) for found in value_and_slope(f, x, dx))
    return np.hstack([slope, SLOPE_FLOOR * slopes.relative_rate(x, dx)[:, None] * value])


def look_at_f(study: BaseStudy, f: Observable, task: Task, most_paths: int = PROBE_PATHS) -> None:
    """Warn if f jumps, or if a given derivative is wrong, on the first paths of a task that runs on the CPU."""
    if f.f is None or not study.params.gradient:
        return
    if f.derivative:
        first = replace(task, members=task.members[:1])
        warn_of_disagreement(f, _first_states(f, study.first.normalises, first, FEWEST_PROBE_PATHS)[:, :, 0])
        return
    n_points, names = study.params.n_points, study.params.gradient
    points = hard_points(np.zeros(n_points), PROBED_POINTS)
    jumps = partial(_jumps, f, study.first.normalises, min(most_paths, PROBE_PATHS))
    moved = [
        name
        for k, name in enumerate(names)
        if any(jumps(replace(task, members=(task.members[k * n_points + point],))) for point in points)
    ]
    if moved:
        alert(
            f"f jumps, so it has no derivative along a path, and the gradient in {', '.join(moved)} leaves out what "
            "the jump adds; smooth f, as a narrow call spread does a digital payoff, or take differences over a sweep"
        )


def _jumps(f: Observable, normalises: bool, most_paths: int, task: Task) -> bool:
    affordable = min(PROBE_NANOSECONDS / task.ready().cost, SCRATCH_BYTES / task.path_bytes, most_paths)
    states = _first_states(f, normalises, task, max(int(affordable), FEWEST_PROBE_PATHS))
    return slopes.jumps(f.for_pilot, states[:, :, 0], states[:, :, 1])


def _first_states(f: Observable, normalises: bool, task: Task, n_paths: int) -> np.ndarray:
    """Return X and ∂X of the first paths, with the shape (paths, times, 2, *x0.shape)."""
    out = task.run(n_paths)["x"]
    return (without_logs(out) if normalises else out).reshape(*out.shape[:2], 2, *f.shape)
