"""Where the paths are run: on this machine's threads, or in few and large launches on a device."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..base import threads
from ..base.checks import is_on_device
from ..base.grid import pieces, rows_of
from ..base.progress import Tick
from ..engines.cuda import device, watchdog
from ..engines.cuda.launch import draw
from ..engines.work import Trouble
from ..noise.noise import Noise
from ..noise.sources import Drawn
from .slices import slice_size, tapering
from .state import State

MOST_BYTES = 1 << 28  # of the inputs of one launch, which the host may have to make

# A launch should have so many paths, or so many grains of them if that is more, to give each multiprocessor blocks.
BUSY_PATHS, BUSY_GRAINS = 256, 32

Fill = Callable[[range, State, Tick], Trouble]


class Load(NamedTuple):
    """The time and the memory that each path takes."""

    grain: int  # paths are best handed over in multiples of this
    nanoseconds: float
    n_bytes: float  # of scratch
    device_bytes: float = 0  # that a device holds for it besides
    may_taper: bool = False  # whether no bit of the result depends on the slices


class Placement(Protocol):
    is_launched: bool  # whether each stretch of a slice is a launch, whose time is limited

    def most_steps(self, step: Load, n_paths: int) -> float:
        """Return the most steps that a stretch of so many paths may have, given the load of one step."""

    def fill(self, run: Fill, paths: range, out: State, tick: Tick) -> Trouble:
        """Call `run` on arrays that the engines can write to, and leave its results in `out`."""

    def spread(self, task: Callable[[range], None], paths: range, load: Load) -> None:
        """Call `task` on slices of `paths`."""

    def increments(self, noise: Noise, paths: range, intervals: range, n_noises: int) -> np.ndarray:
        """Return ΔW of the first noises, with the shape (paths, intervals, noises), where it is cheapest to have."""


class HostPlacement:
    """The threads of this process share out the paths."""

    is_launched = False

    def most_steps(self, step: Load, n_paths: int) -> float:
        return math.inf

    def fill(self, run: Fill, paths: range, out: State, tick: Tick) -> Trouble:
        return run(paths, out, tick)

    def spread(self, task: Callable[[range], None], paths: range, load: Load) -> None:
        each = load.grain, load.nanoseconds, load.n_bytes
        threads.each(task, tapering(paths, *each) if load.may_taper else pieces(paths, slice_size(len(paths), *each)))

    def increments(self, noise: Noise, paths: range, intervals: range, n_noises: int) -> np.ndarray:
        return noise.increments(paths, intervals)[..., :n_noises]


class DevicePlacement:
    """All launches come from the calling thread, cut to fit the device's memory."""

    is_launched = True

    def most_steps(self, step: Load, n_paths: int) -> float:
        """A launch that would be too long loses steps before it loses paths, since few paths leave the device idle."""
        busy = min(n_paths, max(BUSY_PATHS, BUSY_GRAINS * step.grain))
        return max(watchdog.longest_launch() // (busy * step.nanoseconds), 1)

    def fill(self, run: Fill, paths: range, out: State, tick: Tick) -> Trouble:
        if any(map(is_on_device, out.values())):
            return run(paths, out, tick)
        size, trouble = min(len(paths), max(1, device.room() // out.select(0).nbytes)), Trouble.NONE
        buffers = {name: device.cupy().empty((size, *part.shape[1:]), part.dtype) for name, part in out.items()}
        for some in pieces(paths, size):
            trouble |= run(some, State(**buffers).select(slice(len(some))), tick)
            for name, buffer in buffers.items():
                buffer[: len(some)].get(out=out[name][rows_of(some, paths)])
        return trouble

    def spread(self, task: Callable[[range], None], paths: range, load: Load) -> None:
        n_bytes = load.n_bytes + load.device_bytes + 1
        wanted = min(watchdog.longest_launch() / load.nanoseconds, max(load.grain, MOST_BYTES / n_bytes))
        for some in pieces(paths, min(wanted, device.room() / n_bytes)):
            task(some)

    def increments(self, noise: Noise, paths: range, intervals: range, n_noises: int) -> np.ndarray:
        if not isinstance(noise.source, Drawn) or not n_noises:
            return HostPlacement().increments(noise, paths, intervals, n_noises)
        root = device.cupy().asarray(np.sqrt(noise.grid.lengths(intervals)))
        return (draw(noise.source.key, paths, n_noises, intervals, 1)[..., 0] * root).swapaxes(1, 2)


PLACEMENTS: dict[str, Placement] = {"cpu": HostPlacement(), "cuda": DevicePlacement()}
