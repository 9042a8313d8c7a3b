"""Pictures of a sweep: a curve with its band over one axis, and an image of the mean over two."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..parameters.values import Given, sweep_of
from . import drawing
from .drawing import Index

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DECADES = 2  # that positive values span, at the least, to get a logarithmic axis


class Sweep(NamedTuple):
    """The shape of a sweep and its axes, as a picture shows them."""

    shape: tuple[int, ...]
    axes: list[tuple[str, np.ndarray]]  # for each one longer than 1: a parameter that varies along it, and its values

    @classmethod
    def of(cls, params: Mapping[str, Given]) -> "Sweep":
        shape = sweep_of(params)
        if sum(n > 1 for n in shape) > 2:
            raise ValueError(f"plot draws a sweep of one or two axes, and params has shape {shape}; draw a slice of it")
        arrays = {name: np.broadcast_to(v, shape) for name, v in params.items() if isinstance(v, np.ndarray)}
        return cls(shape, [_axis(arrays, k, n) for k, n in enumerate(shape) if n > 1])

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(len(values) for _, values in self.axes)

    def draw_paths(
        self, figure: "Figure", xs: np.ndarray, indices: list[Index], n_paths: int, band: float, name: str
    ) -> None:
        """Draw `xs`, of shape (*lengths, paths, ...). Each path is one curve, since all points share its noise."""
        for axes, index, title in self._panels(figure, indices, name, xs.shape[len(self.axes) + 1 :]):
            paths = drawing.entry(xs, index)
            if len(self.axes) == 2:
                self._draw_image(axes, np.ma.masked_invalid(paths).mean(axis=-1).filled(np.nan), f"mean of {title}")
            else:
                order = self.axes[0][1].argsort(kind="stable")
                drawing.draw_curves(axes, self.axes[0][1][order], paths[order].T, n_paths, band)
        self._add_legend(figure)

    def draw_means(
        self, figure: "Figure", mean: np.ndarray, stderr: np.ndarray, indices: list[Index], band: float, name: str
    ) -> None:
        """Draw a mean with its confidence band. `mean` and `stderr` have shape (*lengths, ...)."""
        for axes, index, title in self._panels(figure, indices, name, mean.shape[len(self.axes) :]):
            if len(self.axes) == 2:
                self._draw_image(axes, drawing.entry(mean, index), title)
                continue
            order = self.axes[0][1].argsort(kind="stable")
            x, width = self.axes[0][1][order], NormalDist().inv_cdf((1 + band) / 2) * stderr[(order, *index)]
            for k, (prefix, y) in enumerate(drawing.real_parts(mean[(order, *index)]).items()):
                label = f"{prefix}{100 * band:g}% confidence"
                axes.fill_between(x, y - width, y + width, color=f"C{k}", alpha=0.2, linewidth=0, label=label)
                axes.plot(x, y, color=f"C{k}", linewidth=2.2, label=f"{prefix}mean")
        self._add_legend(figure)

    def draw_values(
        self, figure: "Figure", values: np.ndarray, indices: list[Index], name: str, level: float | None = None
    ) -> None:
        """Draw exact `values`, of shape (*lengths, ...), and a line where they cross `level`."""
        orders = [x.argsort(kind="stable") for _, x in self.axes]
        xs = [x[order] for (_, x), order in zip(self.axes, orders)]
        for axes, index, title in self._panels(figure, indices, name, values.shape[len(self.axes) :]):
            ordered = drawing.entry(values, index)[np.ix_(*orders)]
            if len(self.axes) == 2:
                self._draw_image(axes, drawing.entry(values, index), title)
                if level is not None and ordered.min() < level < ordered.max():
                    axes.contour(*xs, ordered.T, [level], colors="white")
                continue
            for y in drawing.real_parts(ordered).values():
                axes.plot(xs[0], y, linewidth=2.2)
            if level is not None:
                axes.axhline(level, color="grey", linewidth=0.8)

    def _panels(
        self, figure: "Figure", indices: list[Index], name: str, shape: tuple[int, ...]
    ) -> Iterator[tuple["Axes", Index, str]]:
        for axes, index in zip(drawing.panels(figure, len(indices)), indices):
            axes.set(xlabel=self.axes[0][0], title=(title := drawing.title(name, index, shape)))
            axes.set(**{key: "log" for key, (_, x) in zip(("xscale", "yscale"), self.axes) if _is_geometric(x)})
            yield axes, index, title

    def _draw_image(self, axes: "Axes", mean: np.ndarray, title: str) -> None:
        (across, x), (up, y) = self.axes
        mean, title = (abs(mean), f"|{title}|") if np.iscomplexobj(mean) else (mean, title)
        ordered = mean[np.ix_(x.argsort(), y.argsort())]
        drawing.draw_image(axes, (np.sort(x), np.sort(y)), ordered, title, (across, up))

    def _add_legend(self, figure: "Figure") -> None:
        if len(self.axes) == 1:
            drawing.add_legend(figure, figure.axes[-1])


def _axis(arrays: Mapping[str, np.ndarray], k: int, length: int) -> tuple[str, np.ndarray]:
    """Return the name and values of the first real parameter that varies along axis k alone, or else the indices."""
    for name, array in arrays.items():
        rows = np.moveaxis(array, k, 0).reshape(length, -1)
        if np.isrealobj(rows) and (rows == rows[:, :1]).all() and np.ptp(rows):
            return name, rows[:, 0]
    return f"index on axis {k} of the sweep", np.arange(length)


def _is_geometric(x: np.ndarray) -> bool:
    """Return whether the values suit a logarithmic axis: they span decades, and most lie near the low end."""
    return x.min() > 0 and x.max() >= 10**DECADES * x.min() and np.median(x) < x.max() / 4
