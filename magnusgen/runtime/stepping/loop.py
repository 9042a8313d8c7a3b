"""The one loop over time and paths. It cuts time into stretches and paths into slices, so memory stays constant."""

import operator
from collections.abc import Iterator
from functools import partial, reduce
from typing import Protocol

from ..base import threads
from ..base.grid import lazy_pieces, rows_of
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines.work import Trouble
from .state import State
from .stepper import Advance, Block, Stepper, Stretch

MOST_CARRIED_BYTES = 16 * SCRATCH_BYTES  # for all paths that wait between two stretches


class Runner(Protocol):
    """What fills the saved state of any range of paths: a `Loop`, or several of them for a sweep or for `PerPath`."""

    cost: float  # nanoseconds for one path
    modes: int  # the Gaussians that it uses of each noise and step
    n_steps: int

    def run(self, paths: range, out: State, tick: Tick = ...) -> Trouble: ...


class Loop:
    """The `Runner` of one stepper."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.cost, self.modes, self.n_steps = stepper, stepper.cost, stepper.modes, stepper.n_steps
        self._only: tuple[Stretch, Advance] | None = None

    def run(self, paths: range, out: State, tick: Tick = no_tick) -> Trouble:
        """Take the paths from their initial values to the last saved time."""
        trouble = self.stepper.placement.fill(self._run, paths, out, tick)
        if len(paths) == self.stepper.noise.n_paths:  # no others follow, and a sweep has many loops
            self._only = None
        return trouble

    def resume(self, block: Block, tick: Tick = no_tick) -> Trouble:
        """Take a block that has its state already from the first saved time to the last."""
        stepper, troubles = self.stepper, {Trouble.NONE}

        def advance_slice(advance: Advance, n_steps: int, some: range) -> None:
            troubles.add(advance(block.of_paths(some)))
            tick(len(some) * n_steps)

        for stretch, advance in self._stretches(self._longest(len(block.paths))):
            work = partial(advance_slice, advance, n_steps := len(stretch.intervals))
            if stepper.shares_work:
                stepper.placement.spread(work, block.paths, stepper.load(n_steps))
            else:
                work(block.paths)
            stepper.finish(stretch, block)
        return reduce(operator.or_, troubles)

    def _run(self, paths: range, out: State, tick: Tick) -> Trouble:
        """Start the paths in blocks. If they share no work, each thread takes its own block through all stretches."""
        stepper, troubles = self.stepper, {Trouble.NONE}

        def run_block(some: range) -> None:
            saved = out if some == paths else out.select(rows_of(some, paths))
            troubles.add(self.resume(Block(some, saved, stepper.start(some, saved)), tick))

        if not stepper.shares_work:
            n_steps = self._longest(len(paths)) if stepper.placement.is_launched else self.n_steps
            stepper.placement.spread(run_block, paths, stepper.load(n_steps))
        elif stepper.carried_bytes * len(paths) <= MOST_CARRIED_BYTES:
            run_block(paths)
        else:
            grain = stepper.load(1).grain
            n_grains = max(threads.count(), MOST_CARRIED_BYTES // (stepper.carried_bytes * grain))
            for some in lazy_pieces(paths, n_grains * grain):
                run_block(some)
        return reduce(operator.or_, troubles)

    def _longest(self, n_paths: int) -> int:
        """Return the most steps of a stretch for so many paths."""
        stepper, most = self.stepper, min(self.stepper.stretch, self.n_steps)
        if stepper.placement.is_launched:
            return int(min(most, stepper.placement.most_steps(stepper.load(1), n_paths)))
        return most

    def _stretches(self, longest: int) -> Iterator[tuple[Stretch, Advance]]:
        """Prepare each stretch in turn. If there is only one, it is kept for the runs of other paths."""
        if self._only and longest == self.n_steps:
            yield self._only
            return
        stepper, saves = self.stepper, self.stepper.saves
        stretches = lazy_pieces(range(saves[0], saves[-1]), longest)
        for intervals in reversed(list(stretches)) if stepper.is_backward else stretches:
            threads.checkpoint()
            stretch = Stretch.of(stepper.noise.grid, saves, intervals)
            prepared = stretch, stepper.prepare(stretch)
            if len(intervals) == self.n_steps:
                self._only = prepared
            yield prepared
