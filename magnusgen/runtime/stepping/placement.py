"""`solve` and `expand` on a device: few, large launches from the calling thread, cut to fit its memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.grid import pieces, rows_of
from ..base.progress import Tick, no_tick
from ..engines.cuda import device
from ..engines.cuda.launch import draw
from ..engines.work import Trouble
from ..noise.sources import Drawn
from .march import March
from .series import Series

MOST_BYTES = 1 << 28  # of the inputs of one launch, which the host may have to make
LONGEST_LAUNCH = 2e10  # nanoseconds of one CPU core; Ctrl-C waits for a launch to end
SPARSE_COPIES = 8  # of the state, that a sparse step holds at once


def spread(task: Callable[[range], None], paths: range, grain: int, nanoseconds: float, n_bytes: float) -> None:
    """Call `task` on slices of `paths`, given the time and the memory that each path takes."""
    wanted = max(grain, min(LONGEST_LAUNCH / nanoseconds, MOST_BYTES / (n_bytes + 1)))
    for some in pieces(paths, min(wanted, device.room() / (n_bytes + 1))):
        task(some)


def staged(run: Callable[[range, Any, Tick], Trouble], paths: range, out: Any, tick: Tick) -> Trouble:
    """`run`, which fills an array on the device. An `out` on the host is filled in parts."""
    if not isinstance(out, np.ndarray):
        return run(paths, out, tick)
    size, trouble = min(len(paths), max(1, device.room() // out[0].nbytes)), Trouble.NONE
    buffer = device.cupy().empty((size, *out.shape[1:]), out.dtype)
    for some in pieces(paths, size):
        trouble |= run(some, buffer[: len(some)], tick)
        buffer[: len(some)].get(out=out[rows_of(some, paths)])
    return trouble


class DeviceMarch(March):
    def run(self, paths: range, out: Any, tick: Tick = no_tick) -> Trouble:
        return staged(super().run, paths, out, tick)

    def _spread(self, task: Callable[[range], None], paths: range, n_steps: int) -> None:
        plan, n_bytes = self.plan, self.path_bytes * n_steps + 8 * self.plan.model.n_noises
        if plan.model.is_sparse:
            n_gaussians = plan.scheme.channels * plan.scheme.modes * n_steps
            n_bytes += 8 * n_gaussians + SPARSE_COPIES * plan.x0.nbytes
        spread(task, paths, plan.engine.grain, plan.cost * n_steps, n_bytes)


class DeviceSeries(Series):
    """The exponentials of all paths and saved times in a stretch are one launch."""

    def run(self, paths: range, out: Any, tick: Tick = no_tick) -> Trouble:
        return staged(super().run, paths, out, tick)

    def _spread(self, task: Callable[[range], None], items: range, grain: int, cost: float, n_bytes: float) -> None:
        spread(task, items, grain, cost, n_bytes)

    def _path_bytes(self) -> float:
        results = min(len(self.saves), self.stretch) * self.x0.nbytes
        return super()._path_bytes() + results * (SPARSE_COPIES if self.model.is_sparse else 1)

    def _increments(self, paths: range, intervals: range) -> Any:
        source, n_noises = self.brownian._source, self.model.n_noises
        if not isinstance(source, Drawn) or not n_noises:
            return super()._increments(paths, intervals)
        root = device.cupy().asarray(np.sqrt(self.brownian._grid.lengths(intervals)))
        dw = (draw(source.key, paths, n_noises, intervals, 1)[..., 0] * root).swapaxes(1, 2)
        return dw if self.model.is_constant else dw.get()  # the host evaluates other coefficients
