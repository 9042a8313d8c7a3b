"""The chain rule for equations whose matrices are the same on all paths."""

import math

import numpy as np

from ..stepping.linear import LinearStepper
from ..stepping.stepper import Stretch
from .backward import StepsBack
from .fused import backward_engine
from .member import ReverseMember
from .terms import TermMaker

SERIES_STATES = 100  # states, about, that NumPy holds for a path while it takes an exponential back


class SharedChain:
    """A `ChainRule` that forms the derivatives of each step's terms once, and leaves the rest to an engine."""

    def __init__(self, member: ReverseMember, forward: LinearStepper) -> None:
        self.plan = forward.plan
        self.terms = TermMaker(member, self.plan.method, self.plan.recipe)
        self.engine = backward_engine(self.plan, forward.noise.n_paths * member.cotangents.n_outputs, forward.n_steps)
        self.grain, self.is_fused = self.engine.grain, self.engine.is_fused
        n_lengths = len(np.unique(forward.noise.grid.spacings)) if self.plan.model.is_constant else math.inf
        self.step_bytes: float = self.terms.row_bytes * min(n_lengths / forward.n_steps, 1)

    def path_bytes(self, n_steps: int) -> float:
        if self.is_fused:
            return 0
        step, term_bytes = self.plan.step, self.terms.row_bytes / (1 + len(self.terms.units))
        return SERIES_STATES * self.plan.x0.nbytes + term_bytes + 8 * step.channels * step.modes * n_steps

    def prepare(self, stretch: Stretch) -> StepsBack:
        tables = self.engine.share(self.terms(stretch.times[:-1], stretch.lengths))
        return lambda work, carried: self.engine.advance(work, tables)
