"""Running a large ket with sparse operators: `solve`'s engine takes each stage, and ΔY is drawn between them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.base import threads
from ..runtime.base.grid import pieces, rows_of
from ..runtime.base.limits import SCRATCH_BYTES
from ..runtime.engines.choice import engine_for
from ..runtime.engines.work import Work
from ..runtime.equations.coefficients import is_scipy
from ..runtime.jit.program import Program
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.step import Factor, Step, Tree
from ..runtime.stepping.stepper import Block, Stretch
from . import stages
from .operators import Matrices, Observed, Operators
from .stages import MOST_KNOWN, Increments, TakeStages, length_classes

FREE = Step(
    Tree([(0, 0)], (), [0.0]), 0, 1, Program([(1, [(1.0, 0, 0)])], 2, 1), product=(Factor(range(1), is_shared=True),)
)
IN_PLACE = np.zeros((1, 2), np.int64)  # the schedule of one step from slot 0 to slot 0
PRODUCT, FEWEST_TERMS = 0.5, 30  # nanoseconds for an entry of a matrix in a term of a series, and the terms of a step
CALL = 1.5e6  # nanoseconds to prepare a stage

Apply = Callable[[np.ndarray, np.ndarray], None]  # advances kets (paths, d) in place, on Gaussians (paths, channels)


class PreparedStages(NamedTuple):
    halves: list[Apply]
    channels: list[tuple[stages.Channel, Apply]]


class Stagewise:
    """The engine for a ket with sparse operators. It works in double precision, as the sparse engine does."""

    def __init__(self, operators: Operators, observed: Sequence[Observed]) -> None:
        self.operators, self.observed, self.x0 = operators, observed, operators.start[:, None]
        self.dtype, self.grain = np.dtype(complex), 16
        dynamics = [operator.at(operators.probes[0]) for operator in (operators.hamiltonian, *operators.channels)]
        entries = sum(matrix.nnz + 3 * operators.dim for matrix in dynamics)
        self.cost, self.shared_cost = PRODUCT * FEWEST_TERMS * entries, CALL * (1 + len(dynamics))
        self.step_bytes = min(200 * entries, SCRATCH_BYTES * 16)
        self._known: dict[float, PreparedStages] = {}

    def prepare(self, stretch: Stretch, saved_times: np.ndarray) -> TakeStages:
        """Form the stages of a stretch, and the matrices that are observed at the times of the slots that it fills."""
        prepared, lengths = [], stretch.lengths
        for t, h, kind in zip(stretch.times.tolist(), lengths.tolist(), length_classes(lengths).tolist()):
            if not self.operators.is_constant or (kind not in self._known and len(self._known) >= MOST_KNOWN):
                self._known.clear()
            prepared.append(self._known.get(kind) or self._known.setdefault(kind, self._step(t, h)))
        observed = ([matrix(t) for matrix in self.observed] for t in saved_times[:, None])
        advance = partial(self._advance, stretch, prepared, dict(enumerate(observed, stretch.first_slot)))

        def take_stages(block: Block, increments: Increments) -> None:
            """The sparse engine always gets the same paths together, so no bit depends on the threads."""
            xi = increments.xi
            for some in pieces(block.paths, self.grain):
                own = (
                    xi.gaussians(some, stretch.intervals, 1)
                    if isinstance(xi, Drawn)
                    else xi[rows_of(some, block.paths)]
                )
                advance(block.of_paths(some), own, increments)

        return take_stages

    def _step(self, t: float, h: float) -> PreparedStages:
        def half(start: float) -> Apply:
            return self._applied(FREE, [self.operators.free_logarithm(np.array([start]), np.array([h / 2]))], 1.0)

        first = half(t)
        found = [stages.channel(c.at(np.array([t + h / 2])), h) for c in self.operators.channels]
        kraus = [self._applied(stages.KRAUS, [own.drift, own.c, own.drift], h) for own in found]
        second = first if self.operators.hamiltonian.is_constant else half(t + h / 2)
        return PreparedStages([first, second], list(zip(found, kraus)))

    def _applied(self, step: Step, matrices: list[Matrices], h: float) -> Apply:
        algebra = self.operators.hamiltonian.evaluator.algebra
        stacks = {id(matrix): algebra.stack([matrix]) for matrix in matrices}
        engine = engine_for("cpu", step, self.x0, algebra, False)
        members = algebra.gathered([stacks[id(matrix)] for matrix in matrices])
        shared = engine.share(members, h ** np.array([step.tree.powers]))

        def apply(kets: np.ndarray, xi: np.ndarray) -> None:
            engine.advance(Work(kets[:, None], self.x0, 0, IN_PLACE, shared, xi[:, :, None, None]))

        return apply

    def _advance(
        self, stretch: Stretch, prepared: list[PreparedStages], observed: dict[int, list[Matrices]], block: Block,
        xi: np.ndarray, increments: Increments,
    ) -> None:  # fmt: skip
        out, carried, n_paths = block.saved, block.carried["state"], len(block.paths)
        kets = carried.copy() if carried.size else np.tile(self.x0.T, (n_paths, 1))
        record, likelihood = np.zeros(xi.shape[:2]), np.zeros(n_paths)

        def save(slot: int) -> None:
            out["states"][:, slot] = kets[:, : out["states"].shape[2]]
            out["record"][:, slot], out["log_likelihood"][:, slot, 0] = record, likelihood
            for k, matrix in enumerate(observed[slot]):
                out["expectations"][:, slot, k] = _expectations(matrix, kets)

        if (source := stages.source_slot(stretch)) < 0:
            save(0)
        else:
            record[:], likelihood[:] = out["record"][:, source], out["log_likelihood"][:, source, 0]
        slots = stretch.schedule(0)[:, 1].tolist()
        for k, (step, h, slot) in enumerate(zip(prepared, stretch.lengths.tolist(), slots)):
            threads.checkpoint()
            step.halves[0](kets, record[:, :0])
            for j in increments.order.of(len(step.channels), stretch.intervals[k], block.paths.start):
                (channel, kraus), y = step.channels[j], xi[:, j, k, 0] * math.sqrt(h)
                if not increments.is_record:
                    y = channel.increments(partial(_expectations, kets=kets), h, xi[:, j, k, 0])
                kraus(kets, y[:, None] / math.sqrt(h))
                record[:, j] += y
                likelihood += _normalize(kets)
            step.halves[1](kets, record[:, :0])
            _normalize(kets)
            if slot >= 0:
                save(slot)
        if carried.size:
            carried[:] = kets


def _expectations(hermitian: Matrices, kets: np.ndarray) -> np.ndarray:
    return np.vecdot(kets, ((hermitian if is_scipy(hermitian) else hermitian[0]) @ kets.T).T).real


def _normalize(kets: np.ndarray) -> np.ndarray:
    """Normalise the kets, and return the logarithms of the squared norms that they had."""
    with np.errstate(all="ignore"):  # `trajectories` reports a state that is lost
        scales = abs(kets.view(float)).max(axis=1)
        kets /= scales[:, None]
        norms = np.linalg.norm(kets, axis=1)
        kets /= norms[:, None]
        return 2 * np.log(scales * norms)
