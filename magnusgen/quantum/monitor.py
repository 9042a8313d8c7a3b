"""Marching a measured system's paths through their steps, a stretch of steps and a slice of paths at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from ..runtime.base import threads
from ..runtime.base.grid import Grid, lazy_pieces, pieces, rows_of
from ..runtime.base.limits import SCRATCH_BYTES
from ..runtime.base.progress import Tick, no_tick
from ..runtime.noise.sources import Drawn
from ..runtime.stepping.slices import LONGEST_TASK, slots_after, tapering
from .lanes import Lanes
from .record import Straight
from .stages import ONE_ORDER, Order
from .stagewise import Stagewise
from .system import Matrices, Operator, Operators, dagger
from .work import Batch, Observed, Outputs, Stepper, Steps, length_classes

ROOM = 16 * SCRATCH_BYTES  # for the matrices of a stretch, and for the states that wait for the next
LONGEST_STRETCH = 1 << 13


class Gaussians(Protocol):
    """What is asked of a source of noise, or of a record."""

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray: ...


def stepper_for(operators: Operators, observed: Sequence[Observed], dtype: np.dtype) -> Stepper:
    return Stagewise(operators, observed) if operators.is_sparse else Lanes(operators, observed, dtype)


def observed_parts(observables: Sequence[Operator], is_complex: bool) -> list[Observed]:
    """The Hermitian matrices whose expectations are the real part of each observable's, and then its imaginary part."""

    def part(observable: Operator, factor: complex, t: np.ndarray) -> Matrices:
        matrix = observable.at(t) * factor
        return matrix + dagger(matrix)

    return [partial(part, o, factor) for o in observables for factor in (0.5, -0.5j)[: 1 + is_complex]]


class Monitor:
    """`stepper` on the intervals of `grid`, between the first and the last of some grid indices `saves`."""

    def __init__(
        self, operators: Operators, stepper: Stepper, grid: Grid, noise: Gaussians, is_reversed: bool = False
    ) -> None:
        self.operators, self.stepper, self.grid, self.noise = operators, stepper, grid, noise
        self.order = ONE_ORDER if isinstance(noise, Straight) else Order(is_reversed)
        n_lengths = len(np.unique(length_classes(grid.spacings)))
        # A row of matrices serves all steps that have its length, and follow a step of the same length as it does.
        n_rows = n_lengths * (n_lengths + 1) if operators.is_all_constant else len(grid)
        longest = min(LONGEST_TASK / (stepper.grain * stepper.cost), LONGEST_STRETCH)
        fits = n_rows * stepper.step_bytes <= ROOM
        self.stretch = max(1, int(longest if fits else min(longest, ROOM / stepper.step_bytes)))

    def run(self, paths: range, out: Outputs, saves: np.ndarray, tick: Tick = no_tick) -> None:
        """From the start, in constant memory."""
        n_carried, grain = self.operators.start.size * (self.stretch < saves[-1]), self.stepper.grain
        for some in lazy_pieces(paths, max(threads.count(), ROOM // (16 * n_carried * grain + 1)) * grain):
            carried = np.empty((len(some), n_carried), self.stepper.dtype)
            self.resume(some, out.of(rows_of(some, paths)), saves, carried, tick)

    def resume(self, paths: range, out: Outputs, saves: np.ndarray, carried: np.ndarray, tick: Tick = no_tick) -> None:
        """Advance the states `carried`, and the totals in slot 0 of `out`. From index 0, both start afresh."""
        noise = self.noise

        def task(advance: Callable[[Batch], None], intervals: range, some: range) -> None:
            rows = rows_of(some, paths)
            given = noise if isinstance(noise, Drawn) else np.ascontiguousarray(noise.gaussians(some, intervals, 1))
            advance(Batch(some, out.of(rows), carried[rows], given, isinstance(noise, Straight), self.order))
            tick(len(some) * len(intervals))

        for intervals in lazy_pieces(range(saves[0], saves[-1]), self.stretch):
            threads.checkpoint()
            advance = self.stepper.prepare(self._steps(intervals, saves))
            threads.each(partial(task, advance, intervals), self._slices(paths, len(intervals)))

    def _slices(self, paths: range, n_steps: int) -> list[range]:
        """No bit of a result depends on them: the kernel's lanes, and the sparse engine's blocks, stay the same."""
        grain, cost = self.stepper.grain, self.stepper.cost * n_steps
        if self.operators.is_sparse:
            return pieces(paths, grain)
        n_bytes = 8 * len(self.operators.channels) * n_steps * (not isinstance(self.noise, Drawn))
        return tapering(paths, grain, cost, n_bytes)

    def _steps(self, intervals: range, saves: np.ndarray) -> Steps:
        slots = slots_after(intervals, saves)
        slots[-1] = saves.searchsorted(intervals.stop)
        source = int(saves.searchsorted(intervals.start)) if intervals.start else -1
        observed = range(max(source, 0), slots[-1] + 1)
        times, starts = self.grid.at(saves[observed.start : observed.stop]), self.grid.times(intervals)[:-1]
        return Steps(intervals, starts, self.grid.lengths(intervals), slots, source, observed, times)
