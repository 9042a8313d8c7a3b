"""Pictures of exact moments: a curve over time for each entry, or the field of an SPDE at the last time."""

from typing import TYPE_CHECKING

import numpy as np

from . import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_moment(
    figure: "Figure", ts: np.ndarray, points: tuple[np.ndarray, ...] | None, values: np.ndarray, width: np.ndarray,
    entries: drawing.Entries | None, name: str,
) -> None:  # fmt: skip
    """Draw `values`, of the shape (times, *x0.shape), with a band of this `width` on either side of each curve."""
    points = points if entries is None and points else ()
    n_points, title = int(np.prod([len(axis) for axis in points])), f"{name} at t = {ts[-1]:g}"
    if len(points) in (1, 2) and values.ndim == 2:
        fields, widths = (each[-1].reshape(-1, n_points) for each in (values, width))
        for axes, own, half in zip(drawing.panels(figure, len(fields)), fields, widths):
            if len(points) == 1:
                _draw_curve(axes, points[0], own, half, "x", title)
            else:
                image = (abs(own) if np.iscomplexobj(own) else own).reshape(len(points[0]), -1)
                drawing.draw_image(axes, (points[0], points[1]), image, title, ("x", "y"))
        return
    indices = drawing.entries_of(entries, values.shape[1:])
    for axes, index in zip(drawing.panels(figure, len(indices)), indices):
        own, half = drawing.entry(values, index), drawing.entry(width, index)
        _draw_curve(axes, ts, own, half, "t", drawing.title(f"{name} of X", index, values.shape[1:]))


def _draw_curve(axes: "Axes", x: np.ndarray, values: np.ndarray, width: np.ndarray, label: str, title: str) -> None:
    for k, (prefix, y) in enumerate(drawing.real_parts(values).items()):
        axes.fill_between(x, y - width, y + width, color=f"C{k}", alpha=0.2, linewidth=0)
        axes.plot(x, y, color=f"C{k}", linewidth=2.2, label=prefix.rstrip(": "))
    axes.set(xlabel=label, title=title)
    if np.iscomplexobj(values):
        axes.legend(frameon=False, fontsize="small")
