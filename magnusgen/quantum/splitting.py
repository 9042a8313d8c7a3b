"""The matrices of a measured system's steps, in the order in which the kernel and its twin read them.

They are those of the first half of a step, those of the second, six for each channel, and then those of the losses.
An exponential is formed where that repays, and else its logarithm is listed, to be summed as a series on the state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.base import exponential
from ..runtime.equations.coefficients import is_scipy
from ..runtime.jit import launch
from ..runtime.stepping.stepper import Stretch
from .algebra import Combination, Matrices, dense, entries
from .evaluation import Operator
from .operators import Observed, Operators
from .stages import Law, length_classes
from .tables import MatrixList, Versions

EACH_CHANNEL = 6  # matrices: the damping E, c, and those of the `Law`
MOST_KNOWN = 8  # lists of matrices that are kept for later stretches
MOST_FORMED_LEVELS = 256  # up to which the exponential of a sparse matrix may be formed
MOST_FORMED_BYTES = 1 << 28  # of the work on such exponentials at once
FEW = 8  # matrices whose exponentials are formed whatever they cost, since many steps share them
LONGEST_PIECE, SHORTEST_LEAP = 2.5, 0.5  # norms: of one Taylor series as in the kernel, and of the last leap
BAND = 12  # times the entries of sparse operators, that the matrices of a step have
TYPICAL_TERMS = 12  # of a Taylor series
PRODUCT, STAGE = 0.15, 8.0  # nanoseconds for one path: to multiply two complex numbers and add, and to begin a stage
MATRIX, MATRIX_PRODUCT = 4e3, 4.0  # nanoseconds to prepare a matrix for a step: in all, and for each of d³
OWN_LOGARITHM = 100.0  # nanoseconds for each entry of a step's matrices, if coloured noise gives a path its own
WIDEST_STATE, WIDE_STATE = 1 << 13, 256  # entries past which fewer lanes keep a vector of states in the cache


class Prepared(NamedTuple):
    """What some paths need on a stretch."""

    stretch: Stretch
    steps: MatrixList
    lengths: np.ndarray  # for each version of `steps`
    rows: np.ndarray  # the version of each step
    observed: MatrixList  # with a version for each slot that the stretch fills

    @property
    def source(self) -> int:
        """The slot that holds the totals so far, or −1 if they start from zero and slot 0 is to be filled."""
        return self.stretch.first_slot if self.stretch.intervals.start else -1

    @property
    def times(self) -> np.ndarray:
        """The times at which the half steps begin, and then the end of the last."""
        times = self.stretch.times.repeat(2)[:-1]
        times[1::2] += self.stretch.lengths / 2
        return times


class Splitting:
    """The method for one system. Its costs are nanoseconds for one step."""

    def __init__(
        self, operators: Operators, observed: Sequence[Observed], dtype: np.dtype, is_filter: bool, n_paths: int = 256
    ) -> None:
        self.n_paths = n_paths  # about, that share its matrices
        self.operators, self.observed, self.dtype, self.is_filter = operators, observed, dtype, is_filter
        self.is_own, self.size = operators.all_changes.by_path, operators.dim * (1 + operators.is_dual)
        self.x0 = np.append(operators.start, np.zeros(operators.start.size * operators.is_dual)).astype(dtype)
        # Two registers to a number hide the latency of a ket's sums. A density matrix has its columns for that.
        is_narrow = not operators.is_density and len(self.x0) <= WIDE_STATE
        self.grain = launch.row_sizes(dtype)["LANES"] * (1 + is_narrow)
        self.grain = 2 if len(self.x0) > WIDEST_STATE and not operators.is_density else self.grain
        jumps = [*operators.channels, *operators.losses, *operators.counted]
        counts = [
            len(entries(operators.typical(each)).down) + 2 * self.size for each in (operators.hamiltonian, *jumps)
        ]
        formed = min(self.size**2, TYPICAL_TERMS * sum(counts))
        each = PRODUCT * (2 * operators.dim if operators.is_density else 1)
        self.cost = each * (formed * (1 + len(jumps) / 2) + TYPICAL_TERMS * sum(counts[1:])) + STAGE * (1 + len(jumps))
        self.round_cost = 4 * (each * TYPICAL_TERMS * sum(counts) + STAGE) * bool(operators.counted)  # for one click
        self.cost += 2 * self.round_cost + OWN_LOGARITHM * formed * bool(operators.system.processes)
        self.step_bytes = 16 * formed * (exponential.ROOM + 7 * len(jumps) + len(observed))
        if all(isinstance(operators.typical(each), Combination) for each in (operators.hamiltonian, *jumps)):
            self.step_bytes = min(self.step_bytes, 16 * BAND * sum(counts) * (1 + len(observed) // 4))
        self.shared_cost = (MATRIX + MATRIX_PRODUCT * formed * min(self.size, 32)) * (2 + len(jumps))
        self._known: dict[bytes, tuple[MatrixList, np.ndarray]] = {}
        self._stages: dict[Operator, tuple[np.ndarray, list[Versions]]] = {}  # the last of each fixed channel
        self._observed: MatrixList | None = None

    def prepare(
        self, stretch: Stretch, saved_times: np.ndarray, paths: range, free: Sequence[Matrices] = ()
    ) -> Prepared:
        """Form the matrices of a stretch, and those that are observed at the times of the slots that it fills.

        `free` holds the logarithms of the evolution under H on both halves of the steps, if that is random.
        """
        # The second half of a step's free evolution is merged with the first of the next, unless the state is saved.
        merges = np.append(False, stretch.slots[:-1] < 0) & (not self.operators.counted)
        t, h, before, rows = stretch.times[:-1], stretch.lengths, np.roll(stretch.lengths, 1) * merges, None
        if self.operators.is_constant:
            classes = length_classes(h)
            keys = classes + 1j * np.where(merges, np.roll(classes, 1), 0.5)
            keys, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
            t, h, before = t[firsts], h[firsts], before[firsts]
        if rows is None or self.is_own or (found := self._known.get(keys.tobytes())) is None:
            found = self._listed(self._versions(t, h, before, paths, free), len(h), paths), h
            if rows is not None and not self.is_own:
                self._known = {} if len(self._known) >= MOST_KNOWN else self._known
                self._known[keys.tobytes()] = found
        if (observed := self._observed) is None:
            matrices = [Versions(matrix(saved_times, paths), is_hermitian=True) for matrix in self.observed]
            observed = self._listed(matrices, 1 if self.operators.is_all_constant else len(saved_times), paths)
            self._observed = None if any(self.operators.all_changes) else observed
        return Prepared(stretch, *found, np.arange(len(merges)) if rows is None else rows, observed)

    def n_leaps(self, steps: MatrixList) -> int:
        """Return how many of a half step's matrices are leaps."""
        operators = self.operators
        half = (len(steps.versions) - EACH_CHANNEL * len(operators.channels)) // 2
        return half - 2 - len(operators.losses) - len(operators.counted) if operators.counted else 0

    def _listed(self, versions: list[Versions], n_rows: int, paths: range) -> MatrixList:
        return MatrixList(versions, self.size, n_rows, self.dtype, self.grain * self.is_own, len(paths))

    def _versions(
        self, t: np.ndarray, h: np.ndarray, before: np.ndarray, paths: range, free: Sequence[Matrices]
    ) -> list[Versions]:
        """Return the matrices of steps from `t` for `h`. Each may end the half of a step of length `before`."""
        operators, (_, firsts, kinds) = self.operators, np.unique(length_classes(h), True, True)

        def values(*some: Operator) -> tuple[list[Matrices], np.ndarray, np.ndarray | slice]:
            """Also return the lengths that go with the values, and the one of those for each row."""
            lengths, rows = (h, slice(None)) if any(o.changes.in_time for o in some) else (h[firsts], kinds)
            return [each.at(t + h / 2, paths) for each in some], lengths[:, None, None], rows

        if operators.counted:
            versions = self._counting(t, h, paths, free)
        else:
            versions = [Versions(y, norms=operators.norm(y)) for y in free] or self._free(t, h, before, paths)
        for channel in operators.channels:
            (c,), lengths, rows = values(channel)
            known = {} if any(channel.changes) else self._stages
            classes, stage = known.get(channel, (np.empty(0), []))
            if not np.array_equal(classes, length_classes(lengths)):
                _, stage = known[channel] = length_classes(lengths), self._stage(c, lengths)
            versions += [own._replace(rows=rows) for own in stage]
        if operators.losses and not operators.counted:
            losses, lengths, rows = values(*operators.losses)
            versions.append(self._exponential(operators.rate(losses) * (lengths / -4), 2)._replace(rows=rows))
            versions += [Versions(loss * np.sqrt(lengths), rows) for loss in losses]
        return versions

    def _stage(self, c: Matrices, lengths: np.ndarray) -> list[Versions]:
        """Return the matrices of a channel."""
        rate = self.operators.rate([c])
        law = [np.zeros((1, 1, 1))] * len(Law._fields) if self.is_filter else Law.of(c, lengths)
        kick = Versions(c, norms=np.sqrt(self.operators.norm(rate)))
        damping = self._exponential((rate + c @ c) * (lengths / -4), 2)
        return [damping, kick, *(Versions(matrices, is_hermitian=True) for matrices in law)]

    def _free(self, t: np.ndarray, h: np.ndarray, before: np.ndarray, paths: range) -> list[Versions]:
        """Return for each row the evolution under H until the middle of the step, and from there to its end."""
        logarithm = self.operators.free_logarithm
        if not self.operators.hamiltonian.changes.in_time:
            times = np.concatenate([before + h, h]) / 2
            _, firsts, rows = np.unique(length_classes(times), return_index=True, return_inverse=True)
            found = self._exponential(logarithm(t[:1], times[firsts], paths))
            merged, plain = rows.reshape(2, -1)
            return [found._replace(rows=merged if np.min(found.norms) < 0 else plain), found._replace(rows=plain)]
        halves = [logarithm(t + k * h / 2, h / 2, paths) for k in (0, 1)]
        if not self._repays(halves[0], is_changing=True):
            return [Versions(y, norms=self.operators.norm(y)) for y in halves]
        first, second = (self._formed(y) for y in halves)
        merged = np.flatnonzero(before)
        first[..., merged, :, :] = self._pruned(first[..., merged, :, :] @ second[..., merged - 1, :, :])
        return [Versions(first), Versions(second)]

    def _counting(self, t: np.ndarray, h: np.ndarray, paths: range, free: Sequence[Matrices]) -> list[Versions]:
        """Return the matrices of both halves of steps with clicks, in which half a step is the unit of time."""
        operators, root, halves = self.operators, np.sqrt(h / 2)[:, None, None], []
        for k, start in enumerate((t,) if operators.is_constant else (t, t + h / 2)):
            groups = operators.losses, operators.counted
            lost, counted = ([jump.at(start + h / 4, paths) * root for jump in group] for group in groups)
            y = free[k] if free else operators.free_logarithm(start, h / 2, paths)
            y = y - operators.rate([*lost, *counted]) * 0.5
            norms = operators.norm(y) * (1 + operators.is_density) + sum(operators.norm(each) ** 2 for each in lost)
            halves.append((y, norms, lost, counted))
        n_leaps, versions = 0, []
        if not operators.losses and not operators.changes.within_steps and self._repays(halves[0][0]):
            n_leaps = 1 + math.ceil(math.log2(max(halves[0][1].max() / SHORTEST_LEAP, 1)))
        for y, norms, lost, counted in halves:
            n_pieces = 2.0 ** (n_leaps - 1) if n_leaps else np.maximum(norms / LONGEST_PIECE, 1)
            versions += [Versions(y, norms=n_pieces), Versions(operators.rate(counted), is_hermitian=True)]
            versions += [Versions(jump, norms=operators.norm(jump)) for jump in (*lost, *counted)]
            versions += self._leaps(y, n_leaps) if n_leaps else []
        return versions * (3 - len(halves))

    def _leaps(self, y: Matrices, count: int) -> list[Versions]:
        """Return exp(y), exp(y / 2), and so on."""
        found = [exponential.MatrixExponential.of(dense(y).astype(complex) / 2 ** (count - 1))]
        while len(found) < count:
            found.append(found[-1].squared())
        return [Versions(self._pruned(each.matrix.reshape(y.shape), 2)) for each in reversed(found)]

    def _exponential(self, y: Matrices, power: int = 1) -> Versions:
        return Versions(self._formed(y, power)) if self._repays(y) else Versions(y, norms=self.operators.norm(y))

    def _repays(self, y: Matrices, is_changing: bool = False) -> bool:
        """Return whether to form the exponentials of y, since series on the states would cost more."""
        if not isinstance(y, Combination):
            return True
        count, size = math.prod(y.shape[:-2]), self.size
        if size > MOST_FORMED_LEVELS or 16 * exponential.ROOM * count * size**2 > MOST_FORMED_BYTES:
            return False
        if count <= FEW and not is_changing:
            return True
        n_entries = max(matrix.nnz if is_scipy(matrix) else np.count_nonzero(matrix) for _, matrix in y.terms.values())
        series = TYPICAL_TERMS * (1 + self.operators.norm(y).mean() / LONGEST_PIECE) * (n_entries + 2 * size)
        n_columns = self.operators.start.size // size * (1 if len(y.shape) > 3 else max(self.n_paths, self.grain))
        return PRODUCT * n_columns * (series - size**2 / 2) > MATRIX / 8 + MATRIX_PRODUCT * size**3

    def _formed(self, y: Matrices, power: int = 1) -> np.ndarray:
        return self._pruned(exponential.exponential(dense(y).astype(complex)), power)

    def _pruned(self, matrices: np.ndarray, power: int = 1) -> np.ndarray:
        """The exponential of a banded matrix is banded to rounding. A damping may shrink a state, so it keeps more."""
        matrices[abs(matrices) < (float(np.finfo(self.dtype).eps) / 8) ** power] = 0
        return matrices
