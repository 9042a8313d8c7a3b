"""The `Stepper` of the moments. Each column of x0 counts as a path."""

from collections import Counter
from functools import partial

import numpy as np

from ..engines.work import Trouble
from ..equations.features import jump_precision
from ..noise.noise import Noise
from ..stepping.placement import Load
from ..stepping.state import Part, Parts, State
from ..stepping.stepper import Advance, Block, Stepper, Stretch
from .collocation import CollocationStep
from .flows import MomentFlow
from .generator import MomentCoefficients

COPIES = 24  # of a covariance, about, that a step holds for each path
MOST_KNOWN = 8  # flows that are kept for later steps of the same length
SAME_LENGTH = 13  # digits to which such lengths agree


def moment_parts(name: str, dim: int, dtype: np.dtype) -> Parts:
    """Return the parts that hold the "mean", the "variance" or the "covariance", and the largest size of it so far.

    With a tangent, the state is x above ∂x, and the lower half of the variance is the derivative of the upper half.
    """
    return {name: Part(dim**2 if name == "covariance" else dim, dtype), "peak": Part(1, np.dtype(float))}


class MomentStepper(Stepper):
    """A stepper that carries the mean, and also the covariance if the coefficients come with their noise."""

    stretch = 1

    def __init__(self, coefficients: MomentCoefficients, starts: np.ndarray, noise: Noise, saves: np.ndarray) -> None:
        """`starts` has a row for each path."""
        super().__init__(noise, saves)
        self.coefficients, self.starts, self.model = coefficients, starts, coefficients.model
        self.size = self.model.rows * coefficients.with_noise  # of the covariance
        self.carried_bytes = COPIES * self.size**2 * starts.itemsize
        self.cost = self.n_steps * (1e6 + 20.0 * self.size**3)
        self._known: dict[str, MomentFlow] = {}
        self._uses: Counter[str] = Counter()
        for h, count in zip(noise.grid.spacings.tolist(), noise.grid.counts.tolist()):
            self._uses[f"{h:.{SAME_LENGTH}e}"] += count

    def start(self, paths: range, saved: State) -> State:
        means = self.starts[paths.start : paths.stop].copy()
        c = np.zeros((len(paths), self.size, self.size), means.dtype)
        carried = State(mean=means, covariance=c, peak=np.zeros(len(paths)))
        self._save(carried, saved, 0)
        return carried

    def prepare(self, stretch: Stretch) -> Advance:
        return partial(self._advance, self._step(float(stretch.times[0]), float(stretch.lengths[0])), stretch.slots[0])

    def load(self, n_steps: int) -> Load:
        """Return a load that keeps all paths in one slice, since they share each step and BLAS has its own threads."""
        return Load(len(self.starts), self.cost / self.n_steps, 0)

    def _step(self, t: float, h: float) -> MomentFlow | CollocationStep:
        if any(self.model.varies):
            return CollocationStep(self.coefficients, t, h, jump_precision(*self.noise.grid.knots[[0, -1]]))
        key = f"{h:.{SAME_LENGTH}e}"
        if not self.model.is_steady or (key not in self._known and len(self._known) >= MOST_KNOWN):
            self._known.clear()
        if key not in self._known:
            n_uses = len(self.starts) * (max(self._uses[key], 1) if self.model.is_steady else 1)
            self._known[key] = MomentFlow(self.coefficients.at(t + h / 2), h, self.starts.dtype, n_uses)
        return self._known[key]

    def _advance(self, step: MomentFlow | CollocationStep, slot: int, block: Block) -> Trouble:
        means, c = block.carried["mean"], block.carried["covariance"]
        if not (np.isfinite(means).all() and np.isfinite(c).all()):
            means[:], c[:] = np.nan, np.nan
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                after = means if self.size and self.coefficients.is_additive else step.mean(means)
                if self.size:
                    c[:] = step.covariance(c, means, after)
                means[:] = after
        self._save(block.carried, block.saved, slot)
        return Trouble.NONE

    def _save(self, carried: State, saved: State, slot: int) -> None:
        c, peak = carried["covariance"], carried["peak"]
        values = c.diagonal(axis1=1, axis2=2) if self.size else carried["mean"]
        peak[:] = np.maximum(peak, abs(values).max(axis=1))
        if slot < 0:
            return
        if self.size and self.model.sde.is_tangent:
            half = self.size // 2
            values = np.hstack([values[:, :half], 2 * c.diagonal(half, axis1=1, axis2=2).real])
        for name, part in saved.items():
            part[:, slot] = (
                peak[:, None] if name == "peak" else c.reshape(len(c), -1) if name == "covariance" else values
            )
