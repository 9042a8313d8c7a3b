"""Complex-step differentiation: the real block equation [[M, 0], [∂M, M]] is run at half the size, as M + iε ∂M.

Those blocks multiply as dual numbers do, and so do complex numbers whose imaginary parts have negligible squares.
"""

import copy

import numpy as np

from ..equations.algebra import DENSE
from ..schemes.step import Step
from .blas import Blas
from .choice import engine_for
from .engine import Engine
from .fused import Fused
from .rows import Rows
from .work import Trouble, Work

# ε for 64 and 32 bits. Its square is below rounding until ∂X is 1e11 or 1e4 times X, which then has few digits left.
EPSILONS = {64: 2.0**-64, 32: 2.0**-26}


def takes_complex_step(engine: Engine, x0: np.ndarray) -> bool:
    """Return whether the complex step can replace `engine`: a real, dense one on the CPU that is given its matrices."""
    return type(engine) in (Fused, Rows, Blas) and x0.dtype.kind == "f" and not engine.evaluates


class ComplexStep:
    """An engine that runs a tangent equation on an inner engine for the complex equation.

    `x0` has the rows of X, then those of ∂X, and perhaps one for the constant that offsets act on.
    """

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool) -> None:
        self.half, self.pathwise, self.epsilon = len(x0) // 2, pathwise, EPSILONS[np.finfo(x0.dtype).bits]
        self.upper = np.r_[: self.half, 2 * self.half : len(x0)]
        self.x0 = self._rows(x0).astype(np.result_type(x0, np.complex64))
        self.size = self.half * x0.shape[1]
        self.take(engine_for("cpu", step, self.x0, DENSE, pathwise))
        if type(self.inner) is Fused:
            self.inner.splits = True

    def take(self, inner: Engine) -> None:
        """Make `inner` the engine for the complex equation, and adopt its traits."""
        self.inner, self.traits, self.grain, self.cost = inner, inner.traits, inner.grain, inner.cost
        self.is_fused, self.evaluates = inner.is_fused, inner.evaluates

    def around(self, inner: Engine) -> "ComplexStep":
        """Return a copy that has another engine for the complex equation."""
        made = copy.copy(self)
        made.take(inner)
        return made

    def _rows(self, blocks: np.ndarray) -> np.ndarray:
        """Return X + iε ∂X, from an array that has the rows of both."""
        combined = blocks[..., self.upper, :].astype(complex)
        combined.imag[..., : self.half, :] = self.epsilon * blocks[..., self.half : 2 * self.half, :]
        return combined

    def _matrices(self, blocks: np.ndarray) -> np.ndarray:
        return self._rows(blocks[..., self.upper])

    def share(self, members: np.ndarray, scales: np.ndarray) -> object:
        return self.inner.share(self._matrices(members), scales)

    def advance(self, work: Work) -> Trouble:
        """The fused kernel keeps X and ∂X apart in its slots itself, so it works in place."""
        work = work._replace(x0=self.x0)
        if self.pathwise:
            work = work._replace(matrices=list(map(self._matrices, work.matrices)))
        if type(self.inner) is not Fused or work.normalises:
            return self._advance_copy(work)
        sweep = None if work.sweep is None else work.sweep.view(self.x0.dtype)
        return self.inner.advance(work._replace(out=work.out.view(self.x0.dtype), sweep=sweep))

    def _advance_copy(self, work: Work) -> Trouble:
        """Copy the slots that these steps touch to a complex array, advance that, and copy the results back."""
        first, n = max(work.source, 0), self.size
        slots = (work.out[None] if work.sweep is None else work.sweep)[:, :, first : work.schedule[-1, 1] + 1]
        held = np.empty((*slots.shape[:3], slots.shape[3] - n), self.x0.dtype)
        if work.source >= 0:
            held[:, :, 0, :n] = slots[:, :, 0, :n] + 1j * self.epsilon * slots[:, :, 0, n : 2 * n]
            held[:, :, 0, n:] = slots[:, :, 0, 2 * n :]
        trouble = self.inner.advance(
            work._replace(
                out=held[0],
                sweep=None if work.sweep is None else held,
                source=min(work.source, 0),
                schedule=np.where(work.schedule < 0, -1, work.schedule - [0, first]),
            )
        )
        slots[..., 2 * n :] = held.real[..., n:]
        with np.errstate(over="ignore", invalid="ignore"):
            slots[..., :n] = held.real[..., :n]
            np.multiply(held.imag[..., :n], 1 / self.epsilon, out=slots[..., n : 2 * n])
        return trouble
