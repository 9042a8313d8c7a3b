"""Running a large ket with sparse operators: `solve`'s engine takes each stage, and ΔY is drawn between them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.base import threads
from ..runtime.base.limits import SCRATCH_BYTES
from ..runtime.engines.choice import engine_for
from ..runtime.engines.work import Work
from ..runtime.equations.coefficients import is_scipy
from ..runtime.jit.program import Program
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.step import Factor, Step, Tree
from . import stages
from .system import Matrices, Operators
from .work import MOST_KNOWN, Batch, Observed, Steps, length_classes

FREE = Step(
    Tree([(0, 0)], (), [0.0]), 0, 1, Program([(1, [(1.0, 0, 0)])], 2, 1), product=(Factor(range(1), is_shared=True),)
)
IN_PLACE = np.zeros((1, 2), np.int64)  # the schedule of one step from slot 0 to slot 0
PRODUCT, FEWEST_TERMS = 0.5, 30  # nanoseconds for an entry of a matrix in a term of a series, and the terms of a step
CALL = 1.5e6  # nanoseconds to prepare a stage

Apply = Callable[[np.ndarray, np.ndarray], None]  # advances kets (paths, d) in place, on Gaussians (paths, channels)


class Prepared(NamedTuple):
    halves: list[Apply]
    channels: list[tuple[stages.Channel, Apply]]


class Stagewise:
    """Works in double precision, as the sparse engine does."""

    def __init__(self, operators: Operators, observed: Sequence[Observed]) -> None:
        self.operators, self.observed, self.x0 = operators, observed, operators.start[:, None]
        self.dtype, self.grain = np.dtype(complex), 16
        dynamics = [operator.at(operators.probes[0]) for operator in (operators.hamiltonian, *operators.channels)]
        entries = sum(matrix.nnz + 3 * operators.dim for matrix in dynamics)
        self.cost, self.shared_cost = PRODUCT * FEWEST_TERMS * entries, CALL * (1 + len(dynamics))
        self.step_bytes = min(200 * entries, SCRATCH_BYTES * 16)
        self._known: dict[float, Prepared] = {}

    def prepare(self, steps: Steps) -> Callable[[Batch], None]:
        prepared = []
        for t, h, kind in zip(steps.starts.tolist(), steps.lengths.tolist(), length_classes(steps.lengths).tolist()):
            if not self.operators.is_constant or (kind not in self._known and len(self._known) >= MOST_KNOWN):
                self._known.clear()
            prepared.append(self._known.get(kind) or self._known.setdefault(kind, self._step(t, h)))
        observed = [[matrix(t) for matrix in self.observed] for t in steps.times[:, None]]
        return partial(self._advance, steps, prepared, dict(zip(steps.observed, observed)))

    def _step(self, t: float, h: float) -> Prepared:
        def half(start: float) -> Apply:
            return self._applied(FREE, [self.operators.free_logarithm(np.array([start]), np.array([h / 2]))], 1.0)

        first = half(t)
        found = [stages.channel(c.at(np.array([t + h / 2])), h) for c in self.operators.channels]
        kraus = [self._applied(stages.KRAUS, [own.drift, own.c, own.drift], h) for own in found]
        second = first if self.operators.hamiltonian.is_constant else half(t + h / 2)
        return Prepared([first, second], list(zip(found, kraus)))

    def _applied(self, step: Step, matrices: list[Matrices], h: float) -> Apply:
        algebra = self.operators.hamiltonian.model.algebra
        stacks = {id(matrix): algebra.stack([matrix]) for matrix in matrices}
        engine = engine_for("cpu", step, self.x0, algebra, False)
        members = algebra.gathered([stacks[id(matrix)] for matrix in matrices])
        shared = engine.share(members, h ** np.array([step.tree.powers]))

        def apply(kets: np.ndarray, xi: np.ndarray) -> None:
            engine.advance(Work(kets[:, None], self.x0, 0, IN_PLACE, shared, xi[:, :, None, None]))

        return apply

    def _advance(
        self, steps: Steps, prepared: list[Prepared], observed: dict[int, list[Matrices]], batch: Batch
    ) -> None:
        out, noise, n_paths = batch.out, batch.noise, len(batch.paths)
        xi = noise.gaussians(batch.paths, steps.intervals, 1) if isinstance(noise, Drawn) else noise
        kets, record, likelihood = np.tile(self.x0.T, (n_paths, 1)), np.zeros(xi.shape[:2]), np.zeros(n_paths)

        def save(slot: int) -> None:
            out.states[:, slot] = kets[:, : out.states.shape[2]]
            out.record[:, slot], out.log_likelihood[:, slot, 0] = record, likelihood
            for k, matrix in enumerate(observed[slot]):
                out.expectations[:, slot, k] = _expectations(matrix, kets)

        if steps.source < 0:
            save(0)
        else:
            kets[:], record[:] = batch.carried, out.record[:, steps.source]
            likelihood[:] = out.log_likelihood[:, steps.source, 0]
        for k, (step, h, slot) in enumerate(zip(prepared, steps.lengths.tolist(), steps.slots.tolist())):
            threads.checkpoint()
            step.halves[0](kets, record[:, :0])
            for j in batch.order.of(len(step.channels), steps.intervals[k], batch.paths.start):
                (channel, kraus), y = step.channels[j], xi[:, j, k, 0] * math.sqrt(h)
                if not batch.is_record:
                    y = channel.increments(partial(_expectations, kets=kets), h, xi[:, j, k, 0])
                kraus(kets, y[:, None] / math.sqrt(h))
                record[:, j] += y
                likelihood += _normalize(kets)
            step.halves[1](kets, record[:, :0])
            _normalize(kets)
            if slot >= 0:
                save(slot)
        if batch.carried.size:
            batch.carried[:] = kets


def _expectations(hermitian: Matrices, kets: np.ndarray) -> np.ndarray:
    return np.vecdot(kets, ((hermitian if is_scipy(hermitian) else hermitian[0]) @ kets.T).T).real


def _normalize(kets: np.ndarray) -> np.ndarray:
    """Returns the logarithms of the squared norms that they had."""
    with np.errstate(all="ignore"):  # `Monitor` reports a state that is lost
        scales = abs(kets.view(float)).max(axis=1)
        kets /= scales[:, None]
        norms = np.linalg.norm(kets, axis=1)
        kets /= norms[:, None]
        return 2 * np.log(scales * norms)
