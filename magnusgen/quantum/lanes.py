"""Running a measured system in one kernel, with a path in each vector lane. It skips the zeros of every matrix."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.base import exponential, threads
from ..runtime.base.limits import check_memory
from ..runtime.equations.coefficients import is_scipy
from ..runtime.jit import launch
from ..runtime.jit.launch import NO_DOUBLES, Job
from ..runtime.noise.sources import Drawn
from ..runtime.stepping.stepper import Block, Stretch
from . import stages
from .operators import Matrices, Observed, Operator, Operators
from .stages import MOST_KNOWN, Increments, TakeStages, length_classes

STATE_COPIES = {False: 4, True: 5}  # that the kernel works on, for a ket and for a density matrix
TYPICAL_TERMS = 12  # of a Taylor series
PRODUCT, STAGE = 0.15, 8.0  # nanoseconds for one path: to multiply two complex numbers and add, and to begin a stage
MATRIX, MATRIX_PRODUCT = 4e3, 4.0  # nanoseconds to prepare a matrix for a step: in all, and for each of d³


class MeasuredLayout(NamedTuple):
    """The sizes of one call, in the order of `codegen.parts.quantum.monitored`."""

    levels: int
    n_losses: int
    n_observed: int
    row_size: int
    slot_size: int
    first_slot: int
    is_record: int
    is_reversed: int
    block_size: int


class RowTable(NamedTuple):
    """Matrices one below another, in compressed rows. `values` has a row for each version of them."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Versions(NamedTuple):
    """Version k of a matrix is `matrices[rows[k]]`, or its only one."""

    matrices: Matrices
    rows: np.ndarray | slice = slice(None)


class Lanes:
    """The engine for dense operators and for density matrices. Its costs are nanoseconds for one step."""

    def __init__(self, operators: Operators, observed: Sequence[Observed], dtype: np.dtype) -> None:
        self.operators, self.observed, self.dtype = operators, observed, dtype
        dim, is_density = operators.dim, operators.is_density
        # Two registers to a number hide the latency of a ket's sums. A density matrix has its columns for that.
        self.grain = launch.row_sizes(dtype)["LANES"] * (1 if is_density else 2)
        self.n_vectors = STATE_COPIES[is_density] * operators.start.size
        room = self.n_vectors * self.grain * dtype.itemsize * threads.count()
        check_memory(room, f"the work on states of {dim} levels", "use fewer levels, or a ket with no losses")
        self.kernel = launch.kernel("monitored", 1, 1, dtype, LANES=self.grain, WORDS=1, DENSITY=is_density)
        self.x0 = operators.start.astype(dtype).ravel()
        jumps = [*operators.channels, *operators.losses]
        entries = sum(np.count_nonzero(jump.at(operators.probes[0])) + 2 * dim for jump in jumps)
        products = (dim**2 * (1 + len(jumps) / 2) + TYPICAL_TERMS * entries) * (2 * dim if is_density else 1)
        self.cost = PRODUCT * products + STAGE * (1 + len(jumps))
        self.step_bytes = 16 * dim**2 * (exponential.ROOM + 7 * len(jumps) + len(observed))
        self.shared_cost = (MATRIX + MATRIX_PRODUCT * dim**3) * (2 + len(jumps))
        self._known: dict[bytes, tuple[RowTable, np.ndarray]] = {}
        self._observed: RowTable | None = None

    def prepare(self, stretch: Stretch, saved_times: np.ndarray) -> TakeStages:
        """Form the matrices of a stretch, and those that are observed at the times of the slots that it fills."""
        # The second half of a step's free evolution is merged with the first of the next, unless the state is saved.
        merges = np.append(False, stretch.slots[:-1] < 0)
        if self.operators.is_constant:
            classes = length_classes(stretch.lengths)
            keys = classes + 1j * np.where(merges, np.roll(classes, 1), 0.5)
            keys, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
            if (found := self._known.get(keys.tobytes())) is None:
                if len(self._known) >= MOST_KNOWN:
                    self._known.clear()
                before = (np.roll(stretch.lengths, 1) * merges)[firsts]
                found = self._known[keys.tobytes()] = self._rows(stretch.times[firsts], stretch.lengths[firsts], before)
        else:
            before, rows = np.roll(stretch.lengths, 1) * merges, np.arange(len(merges))
            found = self._rows(stretch.times[:-1], stretch.lengths, before)
        if self._observed is None or not self.operators.is_all_constant:
            self._observed = _table(
                [Versions(_triangular(matrix(saved_times))) for matrix in self.observed], self.dtype
            )
        return partial(self._advance, stretch, *found, self._observed, stretch.schedule(rows))

    def _rows(self, t: np.ndarray, h: np.ndarray, before: np.ndarray) -> tuple[RowTable, np.ndarray]:
        """The matrices and the scalars of steps from `t` for `h`. Each ends the half of a step of length `before`."""
        _, firsts, kinds = np.unique(length_classes(h), return_index=True, return_inverse=True)

        def values(*operators: Operator) -> tuple[list[Matrices], np.ndarray, np.ndarray | slice]:
            """Also the lengths that go with the values, and the one of those for each row."""
            lengths, places = (h[firsts], kinds) if all(o.is_constant for o in operators) else (h, slice(None))
            return [operator.at(t + h / 2) for operator in operators], lengths[:, None, None], places

        versions, scalars = self._free(t, h, before), [h]
        for operator in self.operators.channels:
            (c,), lengths, places = values(operator)
            drift, c, *law, norm = stages.channel(c, lengths)
            matrices = [self._exponential(drift * (lengths * stages.DAMPING), 2), c, *map(_triangular, law)]
            versions += [Versions(matrix, places) for matrix in matrices]
            scalars.append(np.broadcast_to(norm, len(h)))
        if self.operators.losses:
            losses, lengths, places = values(*self.operators.losses)
            damping = self._exponential(stages.loss_rate(losses) * (lengths * stages.DAMPING * -0.5), 2)
            versions += [Versions(matrix, places) for matrix in (damping, *(c * np.sqrt(lengths) for c in losses))]
        return _table(versions, self.dtype, len(h)), np.column_stack(scalars)

    def _free(self, t: np.ndarray, h: np.ndarray, before: np.ndarray) -> list[Versions]:
        """For each row, the evolution under H until the middle of the step, and from there to its end."""
        logarithm = self.operators.free_logarithm
        if self.operators.hamiltonian.is_constant:
            times = np.concatenate([before + h, h]) / 2
            _, firsts, places = np.unique(length_classes(times), return_index=True, return_inverse=True)
            found = self._exponential(logarithm(np.full(len(firsts), t[0]), times[firsts]))
            return [Versions(found, half) for half in places.reshape(2, -1)]
        first, second = (self._exponential(logarithm(t + k * h / 2, h / 2)) for k in (0, 1))
        merged = np.flatnonzero(before)
        first[merged] = self._pruned(first[merged] @ second[merged - 1])
        return [Versions(first), Versions(second)]

    def _exponential(self, y: np.ndarray, power: int = 1) -> np.ndarray:
        return self._pruned(exponential.exponential(y.astype(complex)), power)

    def _pruned(self, matrices: np.ndarray, power: int = 1) -> np.ndarray:
        """The exponential of a banded matrix is banded to rounding. A damping may shrink a state, so it keeps more."""
        matrices[abs(matrices) < (float(np.finfo(self.dtype).eps) / 8) ** power] = 0
        return matrices

    def _advance(
        self, stretch: Stretch, table: RowTable, scalars: np.ndarray, observed: RowTable, schedule: np.ndarray,
        block: Block, increments: Increments,
    ) -> None:  # fmt: skip
        (xi, is_record, order), out, n_channels = increments, block.saved, len(self.operators.channels)
        key, given = (xi.key, NO_DOUBLES) if isinstance(xi, Drawn) else (None, xi.ravel())
        job = Job(
            len(block.paths), block.paths.start, len(schedule), stretch.intervals.start, *(key or (0, 0)),
            is_given=key is None, n_channels=n_channels, n_modes=1, n_saved=out["states"].shape[1],
            n_kept=out["states"].shape[2], source=stages.source_slot(stretch),
        )  # fmt: skip
        layout = MeasuredLayout(
            self.operators.dim, len(self.operators.losses), len(self.observed), table.values.shape[1],
            observed.values.shape[1] * (len(observed.values) > 1), stretch.first_slot, is_record, *order,
        )  # fmt: skip
        self.kernel.call(
            *(array.reshape(-1) for array in (*out.values(), block.carried["state"])), self.x0,
            *(array.ravel() for array in (*table, scalars, *observed, schedule)), given, np.array(layout, np.int64),
            job.packed(), self.kernel.scratch(2 * n_channels + 1), self.kernel.scratch(self.n_vectors),
        )  # fmt: skip


def _triangular(hermitian: Matrices) -> Matrices:
    """A triangular matrix whose expectations have the same real part, for half of the work."""
    if is_scipy(hermitian):
        return hermitian
    return hermitian * (2 * np.tri(hermitian.shape[-1]) - np.eye(hermitian.shape[-1]))


def _table(versions: list[Versions], dtype: np.dtype, n_rows: int = 1) -> RowTable:
    counts, columns, values = [np.zeros(1, np.int64)], [np.empty(0, int)], [np.empty((n_rows, 0))]
    for matrices, rows in versions:
        if is_scipy(matrices):
            entries = matrices.tocsr().tocoo()
            down, across, numbers = entries.row, entries.col, entries.data[None]
        else:
            down, across = matrices.any(axis=0).nonzero()
            numbers = matrices[:, down, across]
        counts.append(np.bincount(down, minlength=matrices.shape[-1]))
        columns.append(across)
        values.append(numbers[rows] if len(numbers) > 1 else numbers)
    n_rows = max(map(len, values))
    joined = np.concatenate([np.broadcast_to(part, (n_rows, part.shape[1])) for part in values], axis=1, dtype=dtype)
    return RowTable(np.concatenate(counts).cumsum(), np.concatenate(columns).astype(np.uint32), joined)
