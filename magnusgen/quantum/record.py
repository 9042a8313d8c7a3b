"""A measured record, as the source of each step's ΔY and of the clicks."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.base import checks
from ..runtime.base.grid import Grid
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Key, StoredSource
from .clicks import GivenClicks


@dataclass(frozen=True, eq=False)
class Record:
    """Y (paths, times, channels) of the paths from `first_path` on, from the first saved time to the last."""

    t: np.ndarray
    y: np.ndarray
    saved: np.ndarray  # the places of the saved times in `t`
    clicks: GivenClicks | None = None  # of the same paths
    first_path: int = 0
    is_repeated: bool = False  # whether the paths of a run go through it again for each point of a sweep

    def of(self, paths: range) -> np.ndarray:
        return self.y[paths.start - self.first_path : paths.stop - self.first_path]

    def clicks_of(self, paths: range) -> GivenClicks | None:
        return self.clicks and self.clicks.of(slice(paths.start - self.first_path, paths.stop - self.first_path))

    def for_paths(self, paths: range) -> "Record":
        if self.is_repeated:
            return self
        return replace(self, y=self.of(paths), clicks=self.clicks_of(paths), first_path=paths.start)

    def on(self, grid: Grid) -> Noise:
        """Return the record as the noise of steps on `grid`."""
        return Noise(grid, Straight(self, grid), len(self.y), 1)


@dataclass(frozen=True, eq=False)
class Straight(StoredSource):
    """The source of ΔY/√h on a grid that holds the record's, for the Y that is straight between the record's times."""

    record: Record
    grid: Grid
    key: Key = (0, 0)  # nothing is drawn

    @property
    def n_noises(self) -> int:
        return self.record.y.shape[2]

    def for_paths(self, paths: range) -> "Straight":
        return replace(self, record=self.record.for_paths(paths))

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        t, y, h = self.record.t, self.record.of(paths), self.grid.lengths(intervals)
        k = t[1:-1].searchsorted(self.grid.times(intervals)[:-1] + h / 2)
        return ((y[:, k + 1] - y[:, k]) * (np.sqrt(h) / (t[k + 1] - t[k]))[:, None]).swapaxes(1, 2)[..., None]


def read_record(value: object, ts: object, n_channels: int) -> Record:
    """`ts` is as the user gave it, since its precision says how near the grid it can be."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"record must be a pair (t, y), with Y on the grid t, got {checks.show(value)}")
    t, y = checks.times("record's t", value[0]), checks.array("record's y", value[1], real=True)
    y = _shaped(y, len(t), n_channels)
    saved = _places(t, checks.times("ts", ts), max(map(_rounding, (value[0], ts))))
    window = slice(saved[0], saved[-1] + 1)
    return Record(t[window], y[:, window], saved - saved[0])


def _shaped(y: np.ndarray, n_times: int, n_channels: int) -> np.ndarray:
    """The axis of one path, or of one channel, may be left out."""
    if y.shape == (n_times, n_channels):
        return y[None]
    if n_channels == 1 and y.ndim in (1, 2) and y.shape[-1] == n_times and y.size:
        return y.reshape(-1, n_times, 1)
    if y.ndim != 3 or y.shape[1:] != (n_times, n_channels) or not len(y):
        hint = "; it holds Y itself at every time, and not its increments" if n_times - 1 in y.shape else ""
        raise ValueError(
            f"record's y must have shape (n_paths, {n_times}, {n_channels}), for {n_times} times and {n_channels} "
            f"channel(s), got {y.shape}{hint}"
        )
    return y


def _rounding(times: object) -> float:
    dtype = getattr(times, "dtype", None)
    return float(np.finfo(dtype if isinstance(dtype, np.dtype) and dtype.kind == "f" else float).eps)


def _places(t: np.ndarray, ts: np.ndarray, rounding: float) -> np.ndarray:
    places, found = Grid.through(t).nearest(ts)
    found |= abs(t[places] - ts) <= 2 * rounding * abs(ts)
    found[1:] &= places[1:] > places[:-1]
    if not found.all():
        raise ValueError(
            f"ts must lie on the grid of record, from {t[0]:g} to {t[-1]:g}, and {ts[~found][0]:g} does not; "
            "take ts from the record's t"
        )
    return places
