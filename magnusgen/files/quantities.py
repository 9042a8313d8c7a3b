"""The quantities that the summary of each kind of result reports."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.base.checks import on_host
from ..runtime.results.estimate import Estimate
from ..runtime.results.moments import Moments
from ..runtime.results.solution import Solution
from ..runtime.results.trajectories import Trajectories

MAX_SHOWN = 8  # rows or columns


class Quantity(NamedTuple):
    """A named mean and its standard error. The axes of a sweep come first in both arrays."""

    name: str
    mean: np.ndarray
    stderr: np.ndarray | None  # None for the value on one path, or one that is no average


def of_solution(solution: Solution) -> Iterator[Quantity]:
    """Yield the means of a solution at its last time. A large state is reported by its largest entry alone."""
    axis = len(solution.sweep)
    name = "X" if solution.log_norms is None else "X/‖X‖"
    is_large = solution.points is not None or max(solution.xs.shape[axis + 2 :], default=1) > MAX_SHOWN
    slopes = {f"d({name})/d{key}" if "/" in name else f"dX/d{key}": xs for key, xs in solution.gradients.items()}
    for label, xs in {name: solution.xs, **slopes}.items():
        final = _last(xs, axis)
        if is_large:
            yield _average(f"max |{label}|", np.abs(final).reshape(*final.shape[: axis + 1], -1).max(axis=-1), axis)
            continue
        yield _average(label, final, axis)
        if label == name and np.iscomplexobj(final) and final.shape[axis] > 1:  # the populations of a quantum system
            yield _average(f"|{name}|^2", np.abs(final) ** 2, axis)
    if solution.log_norms is not None:
        yield _average("log ‖X‖", _last(solution.log_norms, axis), axis)
    for key, slope in solution.log_norm_gradients.items():
        yield _average(f"d(log ‖X‖)/d{key}", _last(slope, axis), axis)


def of_estimate(estimate: Estimate, name: str, has_times: bool) -> Iterator[Quantity]:
    """Yield an estimate and its gradients at the last time. Of many entries, only the largest is reported."""
    axis = len(estimate.sweep)
    for label, part in {name: estimate, **{f"d{name}/d{key}": e for key, e in estimate.gradients.items()}}.items():
        mean, stderr = (np.take(array, -1, axis) if has_times else array for array in (part.mean, part.stderr))
        if has_times and max(mean.shape[axis:], default=1) > MAX_SHOWN:
            mean, stderr = (np.abs(array).reshape(*estimate.sweep, -1).max(axis=-1) for array in (mean, stderr))
            yield Quantity(f"{label} (the largest in size)", mean, stderr)
        else:
            yield Quantity(label, mean, stderr)


def of_moments(moments: Moments) -> Iterator[Quantity]:
    """Yield the mean and the variance at the last time, and the growth rate. Of many entries, only the largest."""
    axis = len(moments.sweep)
    for key, part in {"": moments, **moments.gradients}.items():
        for member in filter(moments.has, ("mean", "variance", "growth_rate")):
            values, label = np.asarray(getattr(part, member)), member.replace("_", " ")
            values = values if member == "growth_rate" else values.take(-1, axis)
            label = f"d({label})/d{key}" if key else label
            if max(values.shape[axis:], default=1) > MAX_SHOWN:
                values, label = abs(values).reshape(*moments.sweep, -1).max(axis=-1), f"max |{label}|"
            yield Quantity(label, values, None)


def of_trajectories(result: Trajectories) -> Iterator[Quantity]:
    """Yield the mean observables or populations at the last time, and for a filter the log-likelihood."""
    axis = len(result.sweep)
    if result.expectations is not None:
        yield _average("observables", _last(result.expectations, axis), axis)
    elif result.states is not None:
        final = _last(result.states, axis)
        populations = np.abs(final) ** 2 if final.ndim == axis + 2 else np.diagonal(final, axis1=-2, axis2=-1).real
        first = "first " * (populations.shape[-1] > MAX_SHOWN)
        yield _average(f"{first}populations", populations[..., :MAX_SHOWN], axis)
    if result.counts.size:
        yield _average("counts", _last(result.counts, axis)[..., :MAX_SHOWN], axis)
    if result.stats["method"] == "filter":  # Records are independent, so their logarithms add.
        yield Quantity("log likelihood", result.log_likelihood[..., -1].sum(axis=-1), None)
    for name, slopes in result.log_likelihood_gradients.items():
        yield Quantity(f"d(log likelihood)/d{name}", slopes[..., -1].sum(axis=-1), None)


def _last(paths: np.ndarray, axis: int) -> np.ndarray:
    return on_host(paths[(slice(None),) * (axis + 1) + (-1,)])


def _average(name: str, samples: np.ndarray, axis: int) -> Quantity:
    n = samples.shape[axis]
    return Quantity(name, samples.mean(axis), samples.std(axis, ddof=1) / np.sqrt(n) if n > 1 else None)
