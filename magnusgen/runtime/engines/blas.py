"""The engine for large dense matrices: the same step, with BLAS for every product."""

import numpy as np

from ..base import threads
from ..base.exponential import ROOM, exponential
from ..equations.algebra import Stack
from ..schemes import costs
from ..schemes.step import Step
from .engine import Traits
from .work import Trouble, Work

STACK_BYTES = 1 << 18  # enough to hide NumPy's overhead, while the several in use stay in the cache


class Blas:
    is_fused = evaluates = False
    traits = Traits(only_scales=True)

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool) -> None:
        self.step, self.dtype, self.pathwise = step, x0.dtype, pathwise
        stack_bytes = STACK_BYTES * (4 if _is_narrow(x0.shape) else 1)  # then only Y is in use
        self.grain = max(1, stack_bytes // (max(x0.shape) * len(x0) * x0.itemsize))
        self.cost = 300 + costs.dense_factors(x0, step.factors)

    def share(self, members: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat, sizes = normalised(members, self.dtype)
        return flat, scales * sizes

    def advance(self, work: Work) -> Trouble:
        step, n_steps = self.step, len(work.schedule)
        xi = work.gaussians(step.channels, step.modes).swapaxes(1, 2)
        weights = step.weigh(xi.reshape(len(xi) * n_steps, *xi.shape[2:])).reshape(len(xi), n_steps, -1)
        with np.errstate(all="ignore"):
            room = np.empty(ROOM * min(len(xi), self.grain) * len(work.x0) ** 2, self.dtype)
            for first in range(0, len(xi), self.grain):
                self._advance(work, slice(first, first + self.grain), weights, room)
        return work.trouble()

    def _advance(self, work: Work, paths: slice, weights: np.ndarray, room: np.ndarray) -> None:
        work = work._replace(out=work.out[paths])
        x, dim = work.state(), len(work.x0)
        for k, (row, slot) in enumerate(work.schedule):
            threads.checkpoint()
            c = weights[paths, k]
            for factor in self.step.factors:
                if self.pathwise:
                    whole = (len(weights), len(work.schedule), dim, dim)
                    letters: list[Stack] = [np.broadcast_to(letter, whole)[paths, k] for letter in work.matrices]
                    y = np.asarray(self.step.logarithm(letters, c), self.dtype)
                else:
                    (members, scales), terms = work.matrices, slice(factor.terms.start, factor.terms.stop)
                    y = (c * scales[row])[:, terms].astype(self.dtype) @ members[row % len(members), terms]
                y = y.reshape(-1, dim, dim)
                x = propagate(y, x, room) if factor.is_exponential else y @ x
            work.save(slot, x)


def normalised(members: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """(row, member, entry), and the sizes (row, member) that were divided out to stay in float32's range."""
    flat = members.reshape(*members.shape[:2], -1).swapaxes(0, 1)
    sizes = np.ldexp(1.0, np.frexp(abs(flat).max(axis=2))[1])
    return np.ascontiguousarray(flat / sizes[..., None], dtype), sizes


def propagate(y: np.ndarray, x: np.ndarray, room: np.ndarray) -> np.ndarray:
    """exp(y) x for stacks."""
    acted = _act(y, x) if _is_narrow(x.shape[1:]) else None
    return exponential(y, room) @ x if acted is None else acted


def _is_narrow(shape: tuple[int, ...]) -> bool:
    return 8 * shape[1] <= shape[0]


def _act(y: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """A Taylor series on x that ends as the kernel's `act_on_row` does, or None if it cancels or is slow to end."""
    real, norm = np.finfo(x.dtype), float(abs(y).sum(axis=1).max())
    term, total, peaks, bound = x, x.copy(), abs(x), norm
    for k in range(1, (24 if real.bits == 32 else 36) + 1):
        term = y @ term
        term *= 1 / k
        total += term
        sizes, bound = abs(term), bound * norm / (k + 1)
        np.maximum(peaks, sizes, out=peaks)
        if bound <= float(real.eps) / 2 or (sizes * (8 / real.eps) <= peaks).all():
            return total if (peaks.sum(axis=1) - 30 * abs(total).sum(axis=1) <= 0).all() else None
    return None
