"""The forward half of reverse mode: the usual steps, which leave behind the states that the backward half needs."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numpy as np

from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..engines.work import Trouble
from ..noise.sources import Drawn
from ..stepping.linear import LinearStepper
from ..stepping.placement import Load
from ..stepping.state import State
from ..stepping.stepper import Advance, Block, Stepper, Stretch

MOST_STATE_BYTES = 4 * SCRATCH_BYTES  # that are kept for one grain of paths; a longer run takes checkpoints
MOST_KEPT_BYTES = 16 * SCRATCH_BYTES  # of prepared stretches, which then serve all slices of paths

Prepared = TypeVar("Prepared")


class RecordingStepper(Stepper):
    """It carries the part "states", with a slot for each step of the run or, if those are too many, of one stretch.

    Where each stretch begins, it keeps a checkpoint of the state and of all that `inner` carries. A stretch has at
    least the square root of all steps, so the memory grows as that root.
    """

    def __init__(self, inner: LinearStepper, step_bytes: float, is_fused: bool) -> None:
        """The backward half prepares `step_bytes` for each step. If it `is_fused`, slices are not cut any further."""
        super().__init__(inner.noise, inner.saves)
        self.inner, self.cost, self.modes, self.shares_work = inner, inner.cost, inner.modes, not is_fused
        state_bytes, step_bytes = inner.plan.x0.nbytes, 1 + step_bytes + inner.shared_bytes
        most_slots = MOST_STATE_BYTES // (state_bytes * inner.plan.engine.grain)
        longest = min(inner.stretch, most_slots, SCRATCH_BYTES / step_bytes)
        self.stretch = min(max(int(longest), math.isqrt(self.n_steps)), self.n_steps)
        self.keeps_all = self.n_steps <= max(most_slots, self.stretch)
        self.n_slots = 1 + (self.n_steps if self.keeps_all else self.stretch)
        self.n_stretches = math.ceil(self.n_steps / self.stretch)
        self.carried_bytes = self.n_slots * state_bytes + (self.n_stretches + 1) * (state_bytes + inner.carried_bytes)
        self.keeps_prepared = step_bytes * self.n_steps <= MOST_KEPT_BYTES or self.n_stretches == 1
        self._kept: dict[tuple[object, range], object] = {}

    def start(self, paths: range, saved: State) -> State:
        x = saved["x"]
        states = np.empty((len(paths), self.n_slots, x.shape[2]), x.dtype)
        first = {**self.inner.start(paths, State(x=states)), "x": states[:, 0]}
        checkpoints = {name: np.repeat(part[:, None], self.n_stretches + 1, axis=1) for name, part in first.items()}
        return State(states=states, **checkpoints)

    def prepare(self, stretch: Stretch) -> Advance:
        return partial(self._record, stretch, self.replay(stretch))

    def load(self, n_steps: int) -> Load:
        return self.inner.load(n_steps)

    def prepared(self, make: Callable[[Stretch], Prepared], stretch: Stretch) -> Prepared:
        """Return `make(stretch)`, and keep it for other paths if there is room for those of all stretches."""
        if not self.keeps_prepared:
            return make(stretch)
        if (key := (make, stretch.intervals)) not in self._kept:
            self._kept[key] = make(stretch)
        return cast(Prepared, self._kept[key])

    def first_slot(self, stretch: Stretch) -> int:
        """Return the slot of "states" in which a stretch begins."""
        return int(stretch.intervals.start - self.saves[0]) * self.keeps_all

    def checkpoint(self, stretch: Stretch, block: Block) -> State:
        """Return a copy of what the inner stepper carries where the stretch begins."""
        names, k = block.carried.keys() - {"states", "x", "cotangents"}, self._index(stretch)
        return State(**{name: block.carried[name][:, k].copy() for name in names})

    def replay(self, stretch: Stretch) -> Advance:
        """Return the function that fills "states" from the stretch's checkpoint, and leaves the next checkpoint."""
        return self.prepared(self._replay, stretch)

    def _replay(self, stretch: Stretch) -> Advance:
        first, n, k = self.first_slot(stretch), len(stretch.intervals), self._index(stretch)
        advances = [self.inner.prepare(part) for part in self._parts(stretch)]

        def replay(block: Block) -> Trouble:
            states, carried = block.carried["states"], self.checkpoint(stretch, block)
            states[:, first] = block.carried["x"][:, k]
            own, trouble = Block(block.paths, State(x=states), carried), Trouble.NONE
            for advance in advances:
                trouble |= advance(own)
            for name, part in {**carried, "x": states[:, first + n]}.items():
                block.carried[name][:, k + 1] = part
            return trouble

        return replay

    def inputs(self, stretch: Stretch) -> Callable[[Block], np.ndarray | Drawn]:
        """Return the function that gives what the steps of a stretch have read of the noise, or where to draw it."""
        if isinstance(source := self.noise.source, Drawn) and self.inner.draws_itself:
            return lambda block: source
        parts = [self.inner.inputs(part) for part in self._parts(stretch)]

        def inputs(block: Block) -> np.ndarray:
            own = block._replace(carried=self.checkpoint(stretch, block))
            return parts[0](own) if len(parts) == 1 else np.concatenate([part(own) for part in parts], axis=2)

        return inputs

    def _parts(self, stretch: Stretch) -> list[Stretch]:
        """Return the stretch in pieces that the inner stepper can take, each step saved in its slot of "states"."""
        every_step = np.arange(stretch.intervals.start - self.first_slot(stretch), stretch.intervals.stop + 1)
        parts = (Stretch.of(self.noise.grid, every_step, own) for own in pieces(stretch.intervals, self.inner.stretch))
        return [part._replace(is_first=bool(part.intervals.start == self.saves[0])) for part in parts]

    def _record(self, stretch: Stretch, replay: Advance, block: Block) -> Trouble:
        trouble, steps = replay(block), np.flatnonzero(stretch.slots >= 0)
        saved, states = block.saved["x"], block.carried["states"]
        saved[:, stretch.slots[steps]] = states[:, self.first_slot(stretch) + 1 + steps]
        if stretch.is_first:
            saved[:, 0] = states[:, 0]
        return trouble

    def _index(self, stretch: Stretch) -> int:
        return int(stretch.intervals.start - self.saves[0]) // self.stretch
