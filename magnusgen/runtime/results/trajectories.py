"""What `trajectories` returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base import checks
from ..parameters.values import Given, sweep_of
from . import drawing, storage
from .packing import Node, Packer, Stats
from .sweeps import Sweep
from .unpacking import Unpacker

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ARRAYS = ("ts", "states", "expectations", "record", "log_likelihood")
TITLES = {
    "expectations": "⟨O⟩", "populations": "population", "record": "Y", "counts": "count", "clicks": "clicks",
    "log_likelihood": "log-likelihood",
}  # fmt: skip


class Clicks(NamedTuple):
    """Three arrays with an entry for each click, sorted by path and then by time."""

    path: np.ndarray
    channel: np.ndarray  # the place of the operator in `counted`
    time: np.ndarray

    @classmethod
    def none(cls) -> "Clicks":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The paths of a continuously measured quantum system, as `trajectories` returns them.

    Every array but `ts` starts with the axes (*sweep, n_paths, len(ts)).

    Attributes:
        ts: the saved times.
        states: normalised kets (d,) or density matrices (d, d), if they were kept.
        expectations: the expectation of each observable, if there are any.
        record: the measurement record Y, with an entry for each channel.
        log_likelihood: the log density of the record so far, against pure noise, plus that of the clicks so far.
        stats, params: how the paths were computed, and the values of the parameters.
        counts: the number of clicks so far, with an entry for each counted operator.
        clicks: `(path, channel, time)` of every click. In a simulated sweep, `path` counts through (*sweep, n_paths).
        log_likelihood_gradients: the derivative of `log_likelihood` in each parameter that `gradient` named.
        traces: each parameter that is an `OU` or a `Spectrum`, with the shape (n_paths, len(ts)).

    Example:
        >>> import magnusgen as mg
        >>> drive, decay = [[0, 1], [1, 0]], [[0, 0], [1, 0]]
        >>> mg.trajectories(drive, measured=[decay], ts=[0, 1], state=[1, 0], n_paths=3, dt=0.1).states.shape
        (3, 2, 2)
    """

    ts: np.ndarray
    states: np.ndarray | None
    expectations: np.ndarray | None
    record: np.ndarray
    log_likelihood: np.ndarray
    stats: Stats
    params: Mapping[str, Given]
    counts: np.ndarray
    clicks: Clicks
    log_likelihood_gradients: Mapping[str, np.ndarray] = field(default_factory=dict)
    traces: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def sweep(self) -> tuple[int, ...]:
        """The shape of the sweep in `params`."""
        return self.log_likelihood.shape[:-2]

    def plot(
        self,
        what: str | None = None,
        *,
        entries: Sequence[int] | None = None,
        n_paths: int = 10,
        band: float = 0.9,
        figure: "Figure | None" = None,
    ) -> "Figure":
        """Draw paths with their mean and a quantile band, or for a sweep their last values, and return the figure.

        Args:
            what: by default the first of these that is held, but the last for a sweep over a filter. "clicks" marks the
                time of each click, with a row for each path.
            entries: the observables, levels or channels to draw, one in each panel.
            n_paths, band, figure: as in `Solution.plot`.
        """
        drawing.check_curves(n_paths, band)
        sweep = Sweep.of(self.params)
        what = self._shown(what, bool(sweep.axes))
        values = self._values(what)
        values = values.reshape(*sweep.lengths, *values.shape[-3:])
        indices = drawing.entries_of(entries, values.shape[-1:])
        figure = drawing.new_figure() if figure is None else figure
        if sweep.axes:
            sweep.draw_paths(figure, values[..., -1, :], indices, n_paths, band, TITLES[what])
            figure.suptitle(f"at t = {self.ts[-1]:g}")
            return figure
        for axes, index in zip(drawing.panels(figure, len(indices)), indices):
            if what == "clicks":
                self._draw_clicks(axes, index[0] % values.shape[-1], min(n_paths, len(values)))
            else:
                drawing.draw_curves(axes, self.ts, drawing.entry(values, index), n_paths, band)
            axes.set(xlabel="t", title=drawing.title(TITLES[what], index, values.shape[-1:]))
        drawing.add_legend(figure, axes)
        return figure

    def _draw_clicks(self, axes: "Axes", channel: int, n_paths: int) -> None:
        is_shown = (self.clicks.channel == channel) & (self.clicks.path < n_paths)
        rows = self.clicks.path[is_shown]
        axes.vlines(self.clicks.time[is_shown], rows - 0.4, rows + 0.4, label="click")
        axes.set(xlim=(self.ts[0], self.ts[-1]), ylim=(-0.5, max(n_paths, 1) - 0.5), ylabel="path")
        axes.locator_params("y", integer=True)

    def _shown(self, what: str | None, is_sweep: bool) -> str:
        clicks = None if is_sweep else self.counts
        arrays = self.expectations, self.states, self.record, self.counts, clicks, self.log_likelihood
        held = tuple(name for name, array in zip(TITLES, arrays) if array is not None and array.size)
        if what is None:
            return held[-1] if is_sweep and self.stats["method"] == "filter" else held[0]
        return checks.choice("what", what, held)

    def _values(self, what: str) -> np.ndarray:
        """Return the quantity to draw, with shape (*sweep, paths, times, entries)."""
        what = "counts" if what == "clicks" else what
        if what != "populations" or self.states is None:
            return self.log_likelihood[..., None] if what == "log_likelihood" else getattr(self, what)
        are_kets = self.states.ndim == self.record.ndim
        return abs(self.states) ** 2 if are_kets else self.states.diagonal(0, -2, -1).real

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `mg.load` and plain NumPy open."""
        packer = Packer()
        header: Node = {name: packer.array(name, getattr(self, name)) for name in ARRAYS}
        header |= {"stats": dict(self.stats), "params": packer.by_name("params", self.params)}
        header["counts"] = packer.array("counts", self.counts)
        header["clicks"] = [packer.array(f"clicks.{name}", array) for name, array in self.clicks._asdict().items()]
        header["log_likelihood_gradients"] = packer.by_name("log_likelihood_gradients", self.log_likelihood_gradients)
        header["traces"] = packer.by_name("traces", self.traces)
        storage.write(path, storage.TRAJECTORIES, header, packer.arrays)

    @classmethod
    def unpacked(cls, header: Node, arrays: storage.Arrays) -> "Trajectories":
        """Rebuild trajectories from the header and the arrays that `save` wrote."""
        unpacker = Unpacker(arrays)
        ts, *held = (unpacker.array(header[name]) for name in ARRAYS)
        params, lead = unpacker.by_name(header["params"]), held[-1].shape
        if lead != (*sweep_of(params), lead[-2], len(checks.times("ts", ts))) or held[-2] is None:
            raise ValueError(f"log_likelihood has shape {lead}, which does not fit the rest of the file")
        counts, clicks = np.zeros((*lead, 0), np.int64), Clicks.none()  # as in version 1
        if "counts" in header:
            counts, clicks = unpacker.array(header["counts"]), Clicks(*map(unpacker.array, header["clicks"]))
        gradients = unpacker.by_name(header.get("log_likelihood_gradients", {}))
        if any(array.shape != (len(clicks.time),) for array in clicks):
            raise ValueError("the arrays of its clicks are not of one length")
        if any(
            array is not None and array.shape[: len(lead)] != lead for array in (*held, counts, *gradients.values())
        ):
            raise ValueError("its arrays are not for the same paths and times")
        states, expectations, record, log_likelihood = held
        rest = header["stats"], params, counts, clicks, gradients, unpacker.by_name(header.get("traces", {}))
        return cls(ts, states, expectations, record, log_likelihood, *rest)

    def __repr__(self) -> str:
        arrays = {"states": self.states, "expectations": self.expectations, "record": self.record}
        arrays["counts"] = self.counts if self.counts.size else None
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array is not None)
        return f"Trajectories({shapes}, t from {self.ts[0]:g} to {self.ts[-1]:g}, n_steps={self.stats['n_steps']})"
