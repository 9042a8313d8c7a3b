"""`solve` and `expand` on a device: few, large launches from the calling thread, cut to fit its memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import checks
from ..batches import Tick
from ..grid import pieces
from ..series import Series
from ..sources import Drawn
from ..stepping import March
from ..work import Trouble
from . import device
from .launch import draw

MOST_BYTES = 1 << 28  # of the inputs of one launch, which the host may have to make
LONGEST_LAUNCH = 2e10  # nanoseconds of one CPU core; Ctrl-C waits for a launch to end
SPARSE_COPIES = 8  # of the state, that a sparse step holds at once


def spread(task: Callable[[range], None], paths: range, grain: int, nanoseconds: float, n_bytes: float) -> None:
    """Call `task` on slices of `paths`, given the time and the memory that each path takes."""
    wanted = max(grain, min(LONGEST_LAUNCH / nanoseconds, MOST_BYTES / (n_bytes + 1)))
    for some in pieces(paths, min(wanted, device.room() / (n_bytes + 1))):
        task(some)


def staged(run: Callable[[range, Any, Tick], Trouble], paths: range, out: Any, tick: Tick, on_host: bool) -> Trouble:
    """`run`, which fills an array on the host or on the device. An `out` on the other side is filled in parts."""
    if isinstance(out, np.ndarray) == on_host:
        return run(paths, out, tick)
    trouble, arrays = Trouble.NONE, np if on_host else device.cupy()
    size = min(len(paths), max(1, (MOST_BYTES if on_host else device.room()) // out[0].nbytes))
    buffer = arrays.empty((size, *out.shape[1:]), out.dtype)
    for some in pieces(paths, size):
        part, rows = buffer[: len(some)], out[some.start - paths.start : some.stop - paths.start]
        trouble |= run(some, part, tick)
        if on_host:
            rows.set(part)
        else:
            part.get(out=rows)
    return trouble


class DeviceMarch(March):
    def run(self, paths: range, out: Any, tick: Tick = lambda _: None) -> Trouble:
        return staged(super().run, paths, out, tick, self.plan.model.is_sparse)

    def _spread(self, task: Callable[[range], None], paths: range, n_steps: int) -> None:
        plan, n_bytes = self.plan, self.path_bytes * n_steps + 8 * self.plan.model.n_noises
        if plan.model.is_sparse:
            n_gaussians = plan.scheme.channels * plan.scheme.modes * n_steps
            n_bytes += 8 * n_gaussians + SPARSE_COPIES * plan.x0.nbytes
        spread(task, paths, plan.engine.grain, plan.cost * n_steps, n_bytes)


class DeviceSeries(Series):
    """The exponentials of all paths and saved times in a stretch are one launch."""

    @property
    def arrays(self) -> Any:
        return np if self.model.is_sparse else device.cupy()

    def run(self, paths: range, out: Any, tick: Tick = lambda _: None) -> Trouble:
        return staged(super().run, paths, out, tick, self.model.is_sparse)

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

    def _outputs(self, paths: range, tick: Tick) -> Iterator[tuple[slice, Any]]:
        for slots, outputs in super()._outputs(paths, tick):
            yield slots, checks.on_host(outputs) if self.model.is_sparse else outputs
