"""How much each of several directions grows along a path, by the method of Benettin, Galgani, Giorgilli and Strelcyn.

The columns of a normalised state all turn toward the fastest direction. So after each stretch of steps they are
replaced by Q of their factors Q R, and the logarithms on the diagonal of R are summed.
"""

from typing import NamedTuple

import numpy as np

from ..base.checks import is_on_device, on_host
from ..engines import ranges
from ..engines.cuda.device import arrays_like
from ..noise.noise import Noise
from ..schemes.scheme import Method
from .linear import LinearStepper
from .loop import Loop
from .placement import Load
from .plan import Plan
from .request import LinearMember
from .state import Part, Parts, State, bytes_of
from .stepper import Advance, Block, Stepper, Stretch

N_PARTS = 8  # of what is kept of the span; their rates differ by more than chance if the span is too short
SHARES = np.append(0, np.linspace(0.1, 1, N_PARTS + 1))  # of the span: the start, and the ends of those parts
FRAME_SEED = 1


def random_frame(rows: int, count: int) -> np.ndarray:
    """Return orthonormal columns that lie in no invariant subspace, as the axes of a triangular equation would."""
    return np.linalg.qr(np.random.default_rng(FRAME_SEED).normal(size=(count, rows)).T)[0]


def rates(growth: np.ndarray, span: float) -> np.ndarray:
    """Turn the part "growth", saved at the `SHARES` of the span, into rates of the shape (..., 2 + N_PARTS, entry).

    First comes the rate. Then comes what the later half, and each part, adds to it by growing at another rate.
    """
    with np.errstate(invalid="ignore"):
        parts = np.diff(growth[..., 1:, :-1], axis=-2) / (span * (1 - SHARES[1]))
        rate = parts.sum(axis=-2, keepdims=True)
        gap = 2 * parts[..., N_PARTS // 2 :, :].sum(axis=-2, keepdims=True) - rate
        return np.concatenate([rate, gap, parts - rate / N_PARTS], axis=-2)


class QRMethod(NamedTuple):
    """A method for the columns, and how often they are made orthonormal again."""

    method: Method
    stretch: int  # the most steps between two factorisations
    has_tangent: bool  # whether the lower half of the state is the derivative of the upper

    def parts(self, count: int) -> Parts:
        """Return the part "growth", with each column's log growth, its derivative, and last the deepest collapse.

        A collapse is the logarithm of the widest ratio on the diagonal of an R. So many digits were lost to rounding.
        """
        return {"growth": Part(count * (1 + self.has_tangent) + 1, np.dtype(float))}

    def runner(self, member: LinearMember, noise: Noise, saves: np.ndarray) -> Loop:
        return Loop(GrowthStepper(self, member, noise, saves))


class GrowthStepper(Stepper):
    """A stepper that carries the state of a linear one, and factors its columns after each stretch."""

    def __init__(self, qr: QRMethod, member: LinearMember, noise: Noise, saves: np.ndarray) -> None:
        super().__init__(noise, saves, qr.method.backend)
        self.has_tangent, self.member = qr.has_tangent, member
        self.columns = LinearStepper(Plan(member.model, member.x0, qr.method), noise, saves)
        self.stretch, self.cost, self.modes = (
            min(self.columns.stretch, qr.stretch),
            self.columns.cost,
            self.columns.modes,
        )
        self.carried_bytes = len(saves) * bytes_of(member.parts) + self.columns.carried_bytes

    def start(self, paths: range, saved: State) -> State:
        columns = State.empty(self.member.parts, (len(paths), len(self.saves)), is_on_device(saved["growth"]))
        return State(**columns, **self.columns.start(paths, columns), sums=np.zeros(saved["growth"].shape))

    def prepare(self, stretch: Stretch) -> Advance:
        advance = self.columns.prepare(stretch)
        return lambda block: advance(block._replace(saved=block.carried))

    def load(self, n_steps: int) -> Load:
        return self.columns.load(n_steps)

    def finish(self, stretch: Stretch, block: Block) -> None:
        """Factor the columns, and add their growth to the sums, whose last slot holds the running values."""
        states, sums, x0, last = block.carried["x"], block.carried["sums"], self.member.x0, stretch.last_slot
        for slot in range(int(self.saves.searchsorted(stretch.intervals.start, "right")), last + 1):
            x, logs = ranges.split(on_host(states[:, slot]))
            with np.errstate(all="ignore"):
                frame, found = _factored(x.reshape(len(x), *x0.shape), logs, self.has_tangent)
            sums[:, slot, :-1] = sums[:, -1, :-1] + found[:, :-1]
            sums[:, slot, -1] = np.fmax(sums[:, -1, -1], found[:, -1])
        sums[:, -1] = sums[:, last]
        restart = np.zeros((len(states), states.shape[2]), states.dtype)
        restart[:, : x0.size] = frame.reshape(len(states), -1)
        states[:, last] = arrays_like(states).asarray(restart)
        if stretch.intervals.stop == self.saves[-1]:
            block.saved["growth"][:] = arrays_like(states).asarray(sums)


def _factored(x: np.ndarray, logs: np.ndarray, has_tangent: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the next frame, and what the sums gain, from the states exp(logs) x."""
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
