"""Pictures of a solution: paths with their mean and a quantile band, or the field of an SPDE."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .solution import Solution

MAX_PANELS = 16
# Quantiles need a sort. From this many paths they are exact to the width of a line.
MAX_SORTED = 20_000


def matplotlib_module(name: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{name}")
    except ImportError as error:
        raise ImportError('plotting needs Matplotlib, so run pip install ".[plot]" in the checkout') from error


def plot(
    solution: "Solution",
    *,
    entries: Sequence[Any] | None = None,
    n_paths: int = 10,
    band: float = 0.9,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw a solution and return the figure. Paths that overflowed are left out.

    Args:
        entries: Indices into X, one for each panel. By default all of a small X, a corner of a large one, and the
            whole field of an SPDE.
        n_paths: How many single paths to draw.
        band: The share of paths that lie in the band.
        figure: The figure to draw in, in place of a new one from pyplot.
    """
    if not isinstance(n_paths, int | np.integer) or n_paths < 0:
        raise ValueError(f"n_paths must be a whole number of at least 0, got {n_paths!r}")
    if not 0 <= band <= 1:
        raise ValueError(f"band must be a share from 0 to 1, such as 0.9, got {band!r}")
    xs = solution.xs.get() if hasattr(solution.xs, "get") else solution.xs
    indices = _default_entries(xs.shape[2:]) if entries is None else _checked_entries(entries, xs.shape[2:])
    if figure is None:
        figure = matplotlib_module("pyplot").figure(layout="constrained")
    with np.errstate(all="ignore"):
        if solution.points is None or entries is not None:
            _draw_entries(figure, solution.ts, xs, indices, n_paths, band)
        else:
            _draw_field(figure, solution.ts, xs, solution.points, n_paths, band)
    return figure


def _default_entries(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    if np.prod(shape) > MAX_PANELS:
        shape = tuple(min(n, 9 if len(shape) == 1 else 3) for n in shape)
    return list(np.ndindex(shape))


def _checked_entries(entries: Sequence[Any], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    indices = [tuple(np.atleast_1d(entry).tolist()) for entry in entries]
    fits = all(
        len(index) == len(shape) and all(isinstance(k, int) and -n <= k < n for k, n in zip(index, shape))
        for index in indices
    )
    if not indices or not fits:
        raise ValueError(f"entries must list indices into X, whose shape is {shape}, got {entries!r}")
    return indices


def _panels(figure: "Figure", n: int, columns: int) -> list["Axes"]:
    rows = -(-n // columns)
    figure.set_size_inches(max(6.4, 3.4 * columns), max(3.8, 2.6 * rows))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(n)]


def _finite(paths: np.ndarray) -> np.ndarray:
    kept = np.isfinite(paths).reshape(len(paths), -1).all(axis=1)
    return paths if kept.all() or not kept.any() else paths[kept]


def _draw_entries(
    figure: "Figure", ts: np.ndarray, xs: np.ndarray, indices: list[tuple[int, ...]], n_paths: int, band: float
) -> None:
    panels = _panels(figure, len(indices), int(np.ceil(np.sqrt(len(indices)))))
    for axes, index in zip(panels, indices):
        where: tuple[Any, ...] = (..., *index)
        _draw_curves(axes, ts, xs[where], n_paths, band)
        axes.set(xlabel="t", title=f"X[{', '.join(map(str, index))}]" if xs[0, 0].size > 1 else "X")
    _add_legend(figure, panels[0])
    if len(indices) < xs[0, 0].size:
        figure.suptitle(f"{len(indices)} of {xs[0, 0].size:,} entries")


def _draw_curves(axes: "Axes", x: np.ndarray, paths: np.ndarray, n_paths: int, band: float) -> None:
    """A few of the rows of `paths`, and the mean and band of all."""
    paths = _finite(paths)
    parts = {"Re: ": paths.real, "Im: ": paths.imag} if np.iscomplexobj(paths) else {"": paths}
    for k, (prefix, part) in enumerate(parts.items()):
        if len(part) == 1:
            axes.plot(x, part[0], color=f"C{k}", label=f"{prefix}path")
            continue
        for number, path in enumerate(part[:n_paths]):
            axes.plot(x, path, color=f"C{k}", linewidth=0.6, alpha=0.5, label=None if number else f"{prefix}paths")
        low, high = np.quantile(part[:MAX_SORTED], [(1 - band) / 2, (1 + band) / 2], axis=0)
        axes.fill_between(x, low, high, color=f"C{k}", alpha=0.2, linewidth=0, label=f"{prefix}{100 * band:g}% band")
        axes.plot(x, part.mean(axis=0, dtype=float), color=f"C{k}", linewidth=2.2, label=f"{prefix}mean")


def _add_legend(figure: "Figure", axes: "Axes") -> None:
    place: Any = "outside lower center" if figure.get_constrained_layout() else "lower center"
    figure.legend(*axes.get_legend_handles_labels(), loc=place, ncols=3, frameon=False, fontsize="small")


def _draw_field(
    figure: "Figure", ts: np.ndarray, xs: np.ndarray, points: tuple[np.ndarray, ...], n_paths: int, band: float
) -> None:
    if xs.ndim == 4:
        figure.suptitle(f"column {xs.shape[3] // 2} of X")
        xs = xs[..., xs.shape[3] // 2]
    name, magnitude = ("|u|", np.abs) if np.iscomplexobj(xs) else ("u", np.asarray)
    final = _finite(magnitude(xs[:, -1])).reshape(-1, *map(len, points))
    if len(points) == 1:
        history, profile = _panels(figure, 2, 2)
        figure.set_figwidth(10)
        _draw_image(history, (points[0], ts), magnitude(xs[0]).T, f"{name} on the first path", ("x", "t"))
        _draw_curves(profile, points[0], final, n_paths, band)
        profile.set(xlabel="x", title=f"{name} at t = {ts[-1]:g}")
        profile.legend(frameon=False, fontsize="small")
        return
    fields = {f"{name} at t = {ts[-1]:g}, first path": final[0]}
    if len(final) > 1:
        fields |= {"mean": final.mean(axis=0), "standard deviation": final.std(axis=0)}
    _draw_planes(figure, points, fields)


def _draw_planes(figure: "Figure", points: tuple[np.ndarray, ...], fields: dict[str, np.ndarray]) -> None:
    """A column for each field. In three dimensions, a row for each plane through the middle of the grid."""
    planes = [(0, 1)] if len(points) == 2 else [(0, 1), (0, 2), (1, 2)]
    panels = iter(_panels(figure, len(planes) * len(fields), len(fields)))
    figure.set_size_inches(4.4 * len(fields), 3.5 * len(planes))
    for i, j in planes:
        cut = tuple(slice(None) if k in (i, j) else len(axis) // 2 for k, axis in enumerate(points))
        where = "".join(f"\naxis {k + 1} at {axis[cut[k]]:.3g}" for k, axis in enumerate(points) if k not in (i, j))
        for title, field in fields.items():
            _draw_image(
                next(panels), (points[i], points[j]), field[cut], title + where, (f"axis {i + 1}", f"axis {j + 1}")
            )


def _draw_image(
    axes: "Axes", points: tuple[np.ndarray, np.ndarray], field: np.ndarray, title: str, labels: tuple[str, str]
) -> None:
    image = axes.pcolormesh(*points, np.ma.masked_invalid(field.T), shading="nearest", rasterized=True)
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
