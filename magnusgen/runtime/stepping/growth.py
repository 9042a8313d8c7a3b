"""How much each of several directions grows along a path, by the method of Benettin, Galgani, Giorgilli and Strelcyn.

The columns of a normalised state all turn toward the fastest direction. So after each stretch of steps they are
replaced by Q of their factors Q R, and the logarithms on the diagonal of R are summed.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.checks import on_host
from ..base.grid import pieces, rows_of
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines import ranges
from ..engines.cuda.device import arrays_like
from ..engines.work import Trouble
from ..equations.model import Model
from ..noise.noise import Noise
from ..schemes.scheme import Method
from .march import March

HELD_BYTES = 4 * SCRATCH_BYTES  # of the states of the paths that are marched together

Shared = tuple[object, np.ndarray | int, np.ndarray | None]


class Frames(NamedTuple):
    """What is done to the columns."""

    method: Method
    stretch: int  # the most steps between two factorisations
    has_tangent: bool  # whether the lower half of the state is the derivative of the upper

    def n_entries(self, count: int) -> int:
        """In a slot of `Growth`: each column's log growth so far, its derivative, and last the deepest collapse.

        That is the logarithm of the widest ratio on an R's diagonal. So many digits were lost to rounding.
        """
        return count * (1 + self.has_tangent) + 1


class ShortMarch(March):
    """Its stretches are so many that those of a constant equation must share their matrices."""

    _last: tuple[np.ndarray, Shared] | None = None

    def _shared(self, t: np.ndarray, h: np.ndarray) -> Shared:
        last = self._last
        if last is None or not self.plan.model.is_constant or not np.array_equal(h, last[0]):
            last = self._last = h, super()._shared(t, h)
        return last[1]


class Growth:
    """The `Runner` whose slots `Frames.n_entries` describes."""

    def __init__(self, frames: Frames, model: Model, x0: np.ndarray, noise: Noise, saves: np.ndarray) -> None:
        self.frames, self.x0, self.saves = frames, x0, saves
        self.march = ShortMarch.of(frames.method, model, x0, noise, saves)
        self.march.stretch = min(self.march.stretch, frames.stretch)
        self.cost, self.modes = self.march.cost, self.march.modes

    def __len__(self) -> int:
        return len(self.march)

    def run(self, paths: range, out: np.ndarray, tick: Tick = no_tick) -> Trouble:
        shape = len(self.saves), ranges.slot_size(self.x0.size, self.x0.dtype, True)
        sums, trouble = np.zeros(out.shape), Trouble.NONE
        for some in pieces(paths, max(1, HELD_BYTES // (shape[0] * shape[1] * self.x0.itemsize))):
            states = np.empty((len(some), *shape), self.x0.dtype)
            trouble |= self.march.run(some, states, tick, partial(self._after_stretch, sums, paths))
        out[:] = sums
        return trouble

    def _after_stretch(self, sums: np.ndarray, paths: range, some: range, states: np.ndarray, intervals: range) -> None:
        """The last slot of `sums` holds the running sums."""
        sums, last = sums[rows_of(some, paths)], int(self.saves.searchsorted(intervals.stop))
        for slot in range(int(self.saves.searchsorted(intervals.start, "right")), last + 1):
            x, logs = ranges.split(on_host(states[:, slot]))
            with np.errstate(all="ignore"):
                frame, found = _factored(x.reshape(len(x), *self.x0.shape), logs, self.frames.has_tangent)
            sums[:, slot, :-1] = sums[:, -1, :-1] + found[:, :-1]
            sums[:, slot, -1] = np.fmax(sums[:, -1, -1], found[:, -1])
        sums[:, -1] = sums[:, last]
        restart = np.zeros((len(some), states.shape[2]), states.dtype)
        restart[:, : self.x0.size] = frame.reshape(len(some), -1)
        states[:, last] = arrays_like(states).asarray(restart)


def _factored(x: np.ndarray, logs: np.ndarray, has_tangent: bool) -> tuple[np.ndarray, np.ndarray]:
    """The next frame, and what a slot gains, from the states exp(logs) x."""
    if x.shape[2] == 1 and not has_tangent:  # it has norm 1 already
        return x, np.column_stack([logs, np.zeros(len(x))])
    x, rows = x.astype(np.result_type(x, float)), x.shape[1] // (1 + has_tangent)
    q, r = np.linalg.qr(x[:, :rows])
    sizes = abs(np.diagonal(r, axis1=1, axis2=2))
    grown, collapse = logs[:, None] + np.log(sizes), np.log(sizes.max(axis=1) / sizes.min(axis=1))
    if not has_tangent:
        return q, np.column_stack([grown, collapse])
    # ∂X R⁻¹ goes on with Q. Its part Q U, with U upper triangular, only changes R: that is counted, and taken out.
    r[~(collapse < np.inf)] = np.eye(r.shape[1])
    dq = np.linalg.solve(r.mT, x[:, rows:].mT).mT
    upper = np.triu(q.conj().mT @ dq)
    slopes = np.diagonal(upper, axis1=1, axis2=2).real
    return np.concatenate([q, dq - q @ upper], axis=1), np.column_stack([grown, slopes, collapse])
