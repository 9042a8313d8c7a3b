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
from .stagewise import Stagewise
from .system import Matrices, Operator, Operators, dagger
from .work import Batch, Observed, Outputs, Stepper, Steps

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
    """`stepper` on each interval of `grid`, saving at the indices `saves`: its first point, some others, its last."""

    def __init__(self, operators: Operators, stepper: Stepper, grid: Grid, saves: np.ndarray) -> None:
        self.operators, self.stepper, self.grid, self.saves = operators, stepper, grid, saves
        is_constant = operators.is_constant and all(observable.is_constant for observable in operators.observables)
        n_lengths = len(np.unique(grid.spacings.astype(np.float32)))
        # A row of matrices serves all steps that have its length, and follow a step of the same length as it does.
        n_rows = n_lengths * (n_lengths + 1) if is_constant else len(grid)
        longest = min(LONGEST_TASK / (stepper.grain * stepper.cost), LONGEST_STRETCH)
        fits = n_rows * stepper.step_bytes <= ROOM
        self.stretch = max(1, int(longest if fits else min(longest, ROOM / stepper.step_bytes)))
        self.is_kept = self.stretch >= len(grid) or len(grid) * stepper.step_bytes <= ROOM  # for runs of other paths
        self._prepared: dict[range, Callable[[Batch], None]] = {}

    def run(self, paths: range, out: Outputs, noise: Gaussians, is_record: bool, tick: Tick = no_tick) -> None:
        n_carried = self.operators.start.size * (self.stretch < len(self.grid))
        dtype = complex if self.operators.is_sparse else out.states.dtype
        grain = self.stepper.grain
        for some in lazy_pieces(paths, max(threads.count(), ROOM // (16 * n_carried * grain + 1)) * grain):
            carried = np.empty((len(some), n_carried), dtype)
            self._run(Batch(some, out.of(rows_of(some, paths)), carried, carried, is_record), noise, tick)

    def _run(self, whole: Batch, noise: Gaussians, tick: Tick) -> None:
        def task(advance: Callable[[Batch], None], intervals: range, paths: range) -> None:
            rows = rows_of(paths, whole.paths)
            given = noise if isinstance(noise, Drawn) else np.ascontiguousarray(noise.gaussians(paths, intervals, 1))
            advance(Batch(paths, whole.out.of(rows), whole.carried[rows], given, whole.is_record))
            tick(len(paths) * len(intervals))

        for intervals in lazy_pieces(range(len(self.grid)), self.stretch):
            threads.checkpoint()
            advance = self._prepared.get(intervals) or self.stepper.prepare(self._steps(intervals))
            if self.is_kept:
                self._prepared[intervals] = advance
            threads.each(partial(task, advance, intervals), self._slices(whole.paths, len(intervals), noise))

    def _slices(self, paths: range, n_steps: int, noise: Gaussians) -> list[range]:
        """No bit of a result depends on them: the kernel's lanes, and the sparse engine's blocks, stay the same."""
        grain, cost = self.stepper.grain, self.stepper.cost * n_steps
        if self.operators.is_sparse:
            return pieces(paths, grain)
        n_bytes = 8 * len(self.operators.channels) * n_steps * (not isinstance(noise, Drawn))
        return tapering(paths, grain, cost, n_bytes)

    def _steps(self, intervals: range) -> Steps:
        slots = slots_after(intervals, self.saves)
        slots[-1] = self.saves.searchsorted(intervals.stop)
        source = int(self.saves.searchsorted(intervals.start)) if intervals.start else -1
        observed = range(max(source, 0), slots[-1] + 1)
        times = self.grid.at(self.saves[observed.start : observed.stop])
        starts = self.grid.times(intervals)[:-1]
        return Steps(intervals, starts, self.grid.lengths(intervals), slots, source, observed, times)
