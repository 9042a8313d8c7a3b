"""A few lines of text about a solution."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..runtime.results.solution import Solution

MAX_SHOWN = 8


def summary(solution: "Solution") -> str:
    ts, stats, final = solution.ts, solution.stats, solution.xs[:, -1]
    final = final.get() if hasattr(final, "get") else final
    span = f"{len(ts):,} times from {ts[0]:g} to {ts[-1]:g}"
    lines = [
        f"{_count(len(final), 'path')} at {span}; xs has the shape {solution.xs.shape}",
        f"order {stats['order']}, {_count(stats['n_steps'], 'step')}, backend {stats['backend']}",
    ]
    what = "X"
    if solution.points is not None or max(final.shape[1:], default=1) > MAX_SHOWN:
        what, final = "max |X|", np.abs(final).reshape(len(final), -1).max(axis=1)
    if len(final) == 1:
        return "\n".join([*lines, _labelled(f"{what} at t = {ts[-1]:g}", final[0])])
    with np.errstate(all="ignore"):
        lines += _average(f"{what} at t = {ts[-1]:g}", final)
        if np.iscomplexobj(final):  # the populations of a quantum system
            lines += _average("|X|^2", np.abs(final) ** 2)
    return "\n".join(lines)


def _average(what: str, samples: np.ndarray) -> list[str]:
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return [_labelled(f"mean of {what}", samples.mean(axis=0)), f"largest standard error: {error.max():.2g}"]


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _labelled(label: str, value: np.ndarray) -> str:
    if value.size == 1:
        return f"{label}: {value.item():.6g}"
    return f"{label}:\n{np.array2string(value, precision=6, max_line_width=120)}"
