"""The panels, curves and images that all pictures are made of."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from types import EllipsisType, ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 16
# Quantiles need a sort. From this many paths they are exact to the width of a line.
MAX_SORTED = 20_000

Index = tuple[int, ...]
Entries = Sequence[int | Sequence[int]]  # indices into a state, as users give them
Held = TypeVar("Held")


def matplotlib_module(name: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{name}")
    except ImportError as error:
        raise ImportError('plotting needs Matplotlib, so run pip install ".[plot]" in the checkout') from error


def new_figure() -> "Figure":
    return matplotlib_module("pyplot").figure(layout="constrained")


def chosen(plain: Held, gradients: Mapping[str, Held], gradient: str | None, name: str) -> tuple[Held, str]:
    """Return what to draw and its label: `plain`, or the gradient in the parameter that `gradient` names."""
    if gradient is None:
        return plain, name
    if str(gradient) not in gradients:
        those = ", ".join(gradients) or "none"
        raise ValueError(f"gradient must name a parameter whose gradient was computed ({those}), got {gradient!r}")
    return gradients[str(gradient)], f"∂{name}/∂{gradient}"


def entries_of(entries: Entries | None, shape: tuple[int, ...]) -> list[Index]:
    """Return the indices to draw. By default they are all of a small state, or a corner of a large one."""
    return _default_entries(shape) if entries is None else _checked_entries(entries, shape)


def entry(array: np.ndarray, index: Index) -> np.ndarray:
    where: tuple[EllipsisType | int, ...] = (..., *index)
    return array[where]


def check_curves(n_paths: object, band: float) -> None:
    if not isinstance(n_paths, int | np.integer) or n_paths < 0:
        raise ValueError(f"n_paths must be a whole number of at least 0, got {n_paths!r}")
    if not 0 <= band <= 1:
        raise ValueError(f"band must be a share from 0 to 1, such as 0.9, got {band!r}")


def title(name: str, index: Index, shape: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if np.prod(shape) > 1 else name


def _default_entries(shape: tuple[int, ...]) -> list[Index]:
    if np.prod(shape) > MAX_PANELS:
        shape = tuple(min(n, 9 if len(shape) == 1 else 3) for n in shape)
    return list(np.ndindex(shape))


def _checked_entries(entries: Entries, shape: tuple[int, ...]) -> list[Index]:
    indices = [tuple(np.atleast_1d(entry).tolist()) for entry in entries]
    fits = all(
        len(index) == len(shape) and all(isinstance(k, int) and -n <= k < n for k, n in zip(index, shape))
        for index in indices
    )
    if not indices or not fits:
        raise ValueError(f"entries must list indices into X, whose shape is {shape}, got {entries!r}")
    return indices


def panels(figure: "Figure", n: int, columns: int | None = None) -> list["Axes"]:
    """Add n panels to the figure and size it to fit. By default they form a square."""
    columns = columns or int(np.ceil(np.sqrt(n)))
    rows = -(-n // columns)
    figure.figure.set_size_inches(max(6.4, 3.4 * columns), max(3.8, 2.6 * rows))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(n)]


def finite(paths: np.ndarray) -> np.ndarray:
    """Return the paths that did not overflow, or all of them if every one did."""
    kept = np.isfinite(paths).reshape(len(paths), -1).all(axis=1)
    return paths if kept.all() or not kept.any() else paths[kept]


def real_parts(values: np.ndarray) -> dict[str, np.ndarray]:
    """Return the real arrays to draw for these values, each under the prefix of its label."""
    return {"Re: ": values.real, "Im: ": values.imag} if np.iscomplexobj(values) else {"": values}


def draw_curves(axes: "Axes", x: np.ndarray, paths: np.ndarray, n_paths: int, band: float) -> None:
    """Draw the first `n_paths` rows of `paths`, and the mean and the quantile band of all."""
    paths = finite(paths)
    for k, (prefix, part) in enumerate(real_parts(paths).items()):
        if len(part) == 1:
            axes.plot(x, part[0], color=f"C{k}", label=f"{prefix}path")
            continue
        for number, path in enumerate(part[:n_paths]):
            axes.plot(x, path, color=f"C{k}", linewidth=0.6, alpha=0.5, label=None if number else f"{prefix}paths")
        low, high = np.quantile(part[:MAX_SORTED], [(1 - band) / 2, (1 + band) / 2], axis=0)
        axes.fill_between(x, low, high, color=f"C{k}", alpha=0.2, linewidth=0, label=f"{prefix}{100 * band:g}% band")
        axes.plot(x, part.mean(axis=0, dtype=float), color=f"C{k}", linewidth=2.2, label=f"{prefix}mean")


def add_legend(figure: "Figure", axes: "Axes") -> None:
    place: Any = "outside lower center" if figure.get_constrained_layout() else "lower center"
    figure.legend(*axes.get_legend_handles_labels(), loc=place, ncols=3, frameon=False, fontsize="small")


def draw_image(
    axes: "Axes", points: tuple[np.ndarray, np.ndarray], field: np.ndarray, title: str, labels: tuple[str, str]
) -> None:
    image = axes.pcolormesh(*points, np.ma.masked_invalid(field.T), shading="nearest", rasterized=True)
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
