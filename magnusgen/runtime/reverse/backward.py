"""The backward half of reverse mode, which takes the adjoints from the last step to the first."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..engines.work import Trouble
from ..stepping.placement import Load
from ..stepping.state import State
from ..stepping.stepper import Advance, Block, Stepper, Stretch
from .member import Cotangents
from .recording import RecordingStepper
from .work import BackwardWork

BACKWARD_RATIO = 3  # A step back takes about as long as so many steps forward.

# Takes some paths back over a stretch, given the work and what the forward stepper carried at the stretch's start.
StepsBack = Callable[[BackwardWork, State], None]


class ChainRule(Protocol):
    """What the steps of one kind of equation add to the gradient."""

    grain: int  # paths are best handed over in multiples of this
    is_fused: bool  # whether a kernel does the work, with no scratch memory for each path
    step_bytes: float  # that `prepare` holds for each step

    def path_bytes(self, n_steps: int) -> float:
        """Return the scratch memory that one output of one path takes on so many steps."""

    def prepare(self, stretch: Stretch) -> StepsBack:
        """Form what all paths share on a stretch, and return the function that takes some of them back over it."""


class BackwardStepper(Stepper):
    """A stepper that takes adjoints from the last step to the first.

    It reads the saved part "x", and fills "adjoint" and "gradient", which have an axis for the outputs. The last number
    of an output's gradient is the output itself. The noise is drawn again, and the states are those that `recording`
    has kept or replays, so no contracting drift is ever run backward.
    """

    is_backward = True

    def __init__(self, recording: RecordingStepper, chain: ChainRule, cotangents: Cotangents) -> None:
        super().__init__(recording.noise, recording.saves)
        self.recording, self.chain, self.cotangents, self.stretch = recording, chain, cotangents, recording.stretch
        self.shares_work = recording.shares_work
        self.cost = recording.cost * (BACKWARD_RATIO * cotangents.n_outputs + (not recording.keeps_all))
        self.carried_bytes = cotangents.n_outputs * len(self.saves) * recording.inner.plan.x0.nbytes

    def start(self, paths: range, saved: State) -> State:
        outputs, cotangents = self.cotangents(saved["x"], paths)
        saved["adjoint"][:] = saved["gradient"][:] = 0
        saved["gradient"][..., -1] = outputs
        return State(cotangents=np.ascontiguousarray(cotangents, saved["x"].dtype))

    def prepare(self, stretch: Stretch) -> Advance:
        recording = self.recording
        is_recorded = recording.keeps_all or stretch.intervals.stop == self.saves[-1]
        replay, inputs = (
            None if is_recorded else recording.replay(stretch),
            recording.prepared(recording.inputs, stretch),
        )
        steps_back = recording.prepared(self.chain.prepare, stretch)

        def advance(block: Block) -> Trouble:
            if replay:
                replay(block)
            adjoints, cotangents = block.saved["adjoint"], block.carried["cotangents"]
            work = BackwardWork(
                block.carried["states"], recording.first_slot(stretch), recording.inner.plan.x0, cotangents,
                stretch.slots, adjoints, block.saved["gradient"], inputs(block), block.paths, stretch.intervals,
            )  # fmt: skip
            steps_back(work, recording.checkpoint(stretch, block))
            if stretch.is_first:
                adjoints[..., : cotangents.shape[3]] += cotangents[:, :, 0]
            return Trouble.NONE

        return advance

    def load(self, n_steps: int) -> Load:
        n_bytes = self.recording.load(n_steps).n_bytes + self.cotangents.n_outputs * self.chain.path_bytes(n_steps)
        return Load(self.chain.grain, self.cost * n_steps / self.n_steps, n_bytes)
