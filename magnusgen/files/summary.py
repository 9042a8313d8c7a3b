"""A few lines of text about a result: its size, its steps, and its means; for a sweep, as a table."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..runtime.results.estimate import Estimate
from ..runtime.results.moments import Moments
from ..runtime.results.solution import Solution
from . import quantities
from .problems.problem import ProblemFile, Result
from .quantities import Quantity

MAX_POINTS = 64  # rows of a sweep's table
MAX_COLUMNS = 16  # for one quantity


def summary(problem: ProblemFile, result: Result) -> str:
    """Return the text that `magnusgen solve` prints about a result."""
    ts = np.asarray(problem.ts)
    span = f"at {len(ts):,} times from {ts[0]:g} to {ts[-1]:g}"
    when = "" if problem.method == "lyapunov" else f" at t = {ts[-1]:g}"
    with np.errstate(all="ignore"):
        if isinstance(result, Solution):
            n_paths, found = result.xs.shape[len(result.sweep)], list(quantities.of_solution(result))
            span += f"; xs has the shape {result.xs.shape}"
        elif isinstance(result, Estimate):
            name = "exponents" if not when else "f" if "f" in problem.keywords else "X"
            n_paths, found = result.n_paths, list(quantities.of_estimate(result, name, has_times=bool(when)))
        elif isinstance(result, Moments):
            n_paths, found = 0, list(quantities.of_moments(result))
        else:
            n_paths, found = result.log_likelihood.shape[-2], list(quantities.of_trajectories(result))
    if isinstance(result, Moments):
        lines = [f"exact moments {span}"]
    else:
        lines = [f"{_count(n_paths, 'path')} {span}", _steps(result.stats)]
    if isinstance(result, Estimate) and result.bias is not None and result.shows_bias:
        lines[-1] += f"; the steps may add a bias of up to {result.bias.max():.2g}"
    if not result.sweep:
        return "\n".join(lines + [line for k, q in enumerate(found) for line in _lines(q, when * (k == 0))])
    swept = {
        name: np.broadcast_to(v, result.sweep)
        for name, v in result.params.items()
        if isinstance(v, np.ndarray) and v.ndim
    }
    lines.append(
        f"a sweep of {' × '.join(map(str, result.sweep))} points; {'means' if n_paths > 1 else 'values'}{when}:"
    )
    return "\n".join([*lines, *_table(swept, found, result.sweep), *_likeliest(swept, found)])


def _steps(stats: Mapping[str, object]) -> str:
    parts = [f"order {stats['order']}"] if stats.get("order") else []
    parts += [_count(int(str(stats["n_steps"])), "step"), f"backend {stats['backend']}"]
    return ", ".join(parts + [f"{key} {stats[key]}" for key in ("scheme", "sampling") if key in stats])


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _lines(quantity: Quantity, when: str) -> Iterator[str]:
    name, mean, stderr = quantity
    label = f"{'' if stderr is None else 'mean of '}{name}{when}"
    if mean.size == 1:
        yield f"{label}: {mean.item():.6g}"
    else:
        yield f"{label}:\n{np.array2string(mean, precision=6, max_line_width=120)}"
    if stderr is not None:
        yield f"largest standard error: {stderr.max():.2g}"


def _table(swept: dict[str, np.ndarray], found: list[Quantity], sweep: tuple[int, ...]) -> Iterator[str]:
    """Yield a row for each point of a sweep.

    Entries are counted from 1, and each quantity is followed by its largest standard error.
    """
    n_points = math.prod(sweep)
    shown = np.unique(np.linspace(0, n_points - 1, min(n_points, MAX_POINTS)).round().astype(int))

    def column(title: str, values: np.ndarray, digits: int = 6) -> list[str]:
        return [title, *(f"{value:.{digits}g}" for value in values.ravel()[shown].tolist())]

    columns, is_cut = [column(name, values) for name, values in swept.items()], len(shown) < n_points
    for name, mean, stderr in found:
        indices = list(np.ndindex(mean.shape[len(sweep) :]))
        is_cut |= len(indices) > MAX_COLUMNS
        for index in indices[:MAX_COLUMNS]:
            entry = f"[{','.join(str(k + 1) for k in index)}]" * (len(indices) > 1)
            columns.append(column(name + entry, mean[(..., *index)]))
        if stderr is not None:
            columns.append(column("stderr", stderr.reshape(n_points, -1).max(axis=1), digits=2))
    widths = [max(map(len, cells)) for cells in columns]
    yield from ("  ".join(map(str.rjust, row, widths)) for row in zip(*columns))
    if is_cut:
        yield "This is a part; --out saves the whole."


def _likeliest(swept: dict[str, np.ndarray], found: list[Quantity]) -> Iterator[str]:
    """Yield a line that names the point of the sweep with the greatest log-likelihood, if there is one."""
    for name, mean, _ in found:
        if name == "log likelihood" and not np.isnan(mean).all():
            best = np.nanargmax(mean)
            yield "likeliest: " + ", ".join(f"{key} = {values.flat[best]:.6g}" for key, values in swept.items())
