"""Pictures of a solution: paths with their mean and a quantile band, a sweep, or the field of an SPDE."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from ..parameters.values import Given
from . import drawing
from .drawing import Index
from .sweeps import Sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plottable(Protocol):
    """What a picture needs of a `Solution`."""

    @property
    def ts(self) -> np.ndarray: ...
    @property
    def xs(self) -> np.ndarray: ...
    @property
    def points(self) -> tuple[np.ndarray, ...] | None: ...
    @property
    def params(self) -> Mapping[str, Given]: ...
    @property
    def gradients(self) -> Mapping[str, np.ndarray]: ...


def plot(
    solution: Plottable,
    *,
    entries: drawing.Entries | None = None,
    n_paths: int = 10,
    band: float = 0.9,
    figure: "Figure | None" = None,
    gradient: str | None = None,
) -> "Figure":
    """Draw a solution and return the figure. `Solution.plot` describes the arguments."""
    drawing.check_curves(n_paths, band)
    xs, name = drawing.chosen(solution.xs, solution.gradients, gradient, "X")
    xs = xs.get() if hasattr(xs, "get") else xs
    sweep = Sweep.of(solution.params)
    shape = xs.shape[len(sweep.shape) + 2 :]
    if sweep.shape and solution.points and entries is None:  # the middle of the grid
        middle = np.ravel_multi_index([len(axis) // 2 for axis in solution.points], list(map(len, solution.points)))
        entries = [(int(middle), *(n // 2 for n in shape[1:]))]
    indices, figure = drawing.entries_of(entries, shape), figure or drawing.new_figure()
    with np.errstate(all="ignore"):
        if sweep.lengths:
            last = xs.reshape(*sweep.lengths, *xs.shape[len(sweep.shape) :]).take(-1, axis=len(sweep.lengths) + 1)
            sweep.draw_paths(figure, last, indices, n_paths, band, name)
            figure.suptitle(f"at t = {solution.ts[-1]:g}")
        elif solution.points is None or entries is not None:
            _draw_entries(figure, solution.ts, xs[(0,) * len(sweep.shape)], indices, n_paths, band, name)
        else:
            _draw_fields(figure, solution, xs, solution.points, n_paths, band)
    return figure


def _draw_entries(
    figure: "Figure", ts: np.ndarray, xs: np.ndarray, indices: list[Index], n_paths: int, band: float, name: str
) -> None:
    panels = drawing.panels(figure, len(indices))
    for axes, index in zip(panels, indices):
        drawing.draw_curves(axes, ts, drawing.entry(xs, index), n_paths, band)
        axes.set(xlabel="t", title=drawing.title(name, index, xs.shape[2:]))
    drawing.add_legend(figure, panels[0])
    if len(indices) < xs[0, 0].size:
        figure.suptitle(f"{len(indices)} of {xs[0, 0].size:,} entries")


def _draw_fields(
    figure: "Figure", solution: Plottable, xs: np.ndarray, points: tuple[np.ndarray, ...], n_paths: int, band: float
) -> None:
    """Draw the fields of an SPDE, one below the other."""
    if xs.ndim == 4:
        figure.suptitle(f"column {xs.shape[3] // 2} of X")
        xs = xs[..., xs.shape[3] // 2]
    n_fields = xs.shape[2] // math.prod(map(len, points))
    known = getattr(getattr(solution, "sde", None), "fields", ())  # a file holds no names
    names = known or [f"field {k + 1}" if n_fields > 1 else "u" for k in range(n_fields)]
    parts = cast(list["Figure"], [figure] if n_fields == 1 else figure.subfigures(n_fields))
    for part, field, name in zip(parts, np.split(xs, n_fields, axis=2), names):
        _draw_field(part, solution.ts, field, name.replace("$", r"\$"), points, n_paths, band)
    rows = n_fields * (3 if len(points) == 3 else 1)
    figure.set_size_inches(10 if len(points) == 1 else 4.4 * (3 if len(xs) > 1 else 1), 3.5 * rows)


def _draw_field(
    figure: "Figure", ts: np.ndarray, xs: np.ndarray, name: str, points: tuple[np.ndarray, ...], n_paths: int,
    band: float,
) -> None:  # fmt: skip
    """Draw one field at the last time, and in one dimension also its history on the first path."""
    name, magnitude = (f"|{name}|", np.abs) if np.iscomplexobj(xs) else (name, np.asarray)
    final = drawing.finite(magnitude(xs[:, -1])).reshape(-1, *map(len, points))
    if len(points) == 1:
        history, profile = drawing.panels(figure, 2, 2)
        drawing.draw_image(history, (points[0], ts), magnitude(xs[0]).T, f"{name} on the first path", ("x", "t"))
        drawing.draw_curves(profile, points[0], final, n_paths, band)
        profile.set(xlabel="x", title=f"{name} at t = {ts[-1]:g}")
        profile.legend(frameon=False, fontsize="small")
        return
    fields = {f"{name} at t = {ts[-1]:g}, first path": final[0]}
    if len(final) > 1:
        fields |= {"mean": final.mean(axis=0), "standard deviation": final.std(axis=0)}
    _draw_planes(figure, points, fields)


def _draw_planes(figure: "Figure", points: tuple[np.ndarray, ...], fields: dict[str, np.ndarray]) -> None:
    """Draw a column of images for each field. In three dimensions, each plane through the middle gets a row."""
    planes = [(0, 1)] if len(points) == 2 else [(0, 1), (0, 2), (1, 2)]
    panels = iter(drawing.panels(figure, len(planes) * len(fields), len(fields)))
    for i, j in planes:
        cut = tuple(slice(None) if k in (i, j) else len(axis) // 2 for k, axis in enumerate(points))
        where = "".join(f"\naxis {k + 1} at {axis[cut[k]]:.3g}" for k, axis in enumerate(points) if k not in (i, j))
        for title, field in fields.items():
            drawing.draw_image(
                next(panels), (points[i], points[j]), field[cut], title + where, (f"axis {i + 1}", f"axis {j + 1}")
            )
