"""Lists of clicks: reading those that were measured, and collecting those that are drawn."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..runtime.base import checks
from ..runtime.results.trajectories import Clicks


class GivenClicks(NamedTuple):
    """The clicks that a filter reads."""

    rows: np.ndarray  # (clicks, 2): the channel and the time of each
    bounds: np.ndarray  # (paths, 2): each path's first row, and the one past its last

    def of(self, paths: np.ndarray | slice) -> "GivenClicks":
        """Return those of some paths, without the rows before and after theirs."""
        bounds = self.bounds[paths]
        return GivenClicks(self.rows[bounds.min() : bounds.max()], bounds - bounds.min())

    def listed(self) -> Clicks:
        paths = np.repeat(np.arange(len(self.bounds)), np.diff(self.bounds)[:, 0])
        return Clicks(paths, self.rows[:, 0].astype(np.int64), self.rows[:, 1].copy())


@dataclass(frozen=True)
class DrawnClicks:
    """The clicks of one block on one stretch."""

    rows: np.ndarray  # (clicks, 4): the path within the block, the click's number on it, the channel and the time


def collected(part: np.ndarray, counts: np.ndarray, is_kept: np.ndarray) -> Clicks:
    """Sort the clicks of a run by path and time.

    Args:
        part: (paths, saved times), in which each block has left a list of its `DrawnClicks` at its first path.
        counts: the number of clicks on each path.
        is_kept: whether each path is wanted. Those are numbered anew.
    """
    ends = counts.cumsum()
    channels, times = np.empty(ends[-1], np.int64), np.empty(ends[-1])
    for first in np.flatnonzero(part[:, 0]):
        for block in part[first, 0]:
            paths, numbers, channel, time = block.rows.T
            paths = paths.astype(int) + first
            places = ends[paths] - counts[paths] + numbers.astype(int)
            channels[places], times[places] = channel, time
    wanted = slice(None) if is_kept.all() else np.repeat(is_kept, counts)
    return Clicks(np.repeat(np.arange(is_kept.sum()), counts[is_kept]), channels[wanted], times[wanted])


def read_clicks(value: object, n_paths: int, n_counted: int, ts: np.ndarray) -> GivenClicks:
    if not isinstance(value, tuple | list) or len(value) != 3:
        raise TypeError(f"clicks must be three arrays (path, channel, time), got {checks.show(value)}")
    names = [f"the {name} of clicks" for name in Clicks._fields]
    path, channel, time = found = [checks.array(name, array, real=True) for name, array in zip(names, value)]
    if time.ndim != 1 or any(array.shape not in ((), time.shape) for array in found):
        shapes = ", ".join(str(array.shape) for array in found)
        raise ValueError(f"clicks must be three arrays (path, channel, time) of one length, got the shapes {shapes}")
    path, channel = np.broadcast_to(path, time.shape), np.broadcast_to(channel, time.shape)

    def refuse(is_wrong: np.ndarray, fault: str) -> None:
        for k in np.flatnonzero(is_wrong)[:1]:
            raise ValueError(f"click {k} (path {path[k]:g}, channel {channel[k]:g}, time {time[k]:.10g}) {fault}")

    refuse((path % 1 != 0) | (path < 0) | (path >= n_paths), f"has no such path: n_paths is {n_paths}, from 0 on")
    refuse(
        (channel % 1 != 0) | (channel < 0) | (channel >= n_counted),
        f"has no such channel: counted holds {n_counted} operator(s), from 0 on",
    )
    refuse((time < ts[0]) | (time > ts[-1]), f"lies outside ts, from {ts[0]:g} to {ts[-1]:g}; leave it out")
    rise, wait = np.diff(path, prepend=-1), np.diff(time, prepend=ts[0])
    refuse(
        (rise < 0) | ((rise == 0) & (wait < 0)),
        "is out of order; sort the clicks by path and then by time, as np.lexsort((time, path)) does",
    )
    edges = path.searchsorted(np.arange(n_paths + 1))
    return GivenClicks(np.column_stack([channel, time]).astype(float), np.column_stack([edges[:-1], edges[1:]]))


def impossible(given: GivenClicks, path: int, number: int) -> str:
    """Describe a path's click of this number, at which its state was lost."""
    k = given.bounds[path, 0] + number
    return (
        f"click {k} (path {path}, channel {given.rows[k, 0]:g}, time {given.rows[k, 1]:.10g}) is impossible: "
        f"the state has no photon for counted[{given.rows[k, 0]:g}] then. Dark counts are one more operator in "
        "counted, or check the state and the channels"
    )
