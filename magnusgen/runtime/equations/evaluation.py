"""The values of each kind of coefficient at given times, as a stack of dense or sparse matrices."""

import copy
import operator
import threading
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..base.limits import MAX_DENSE, SCRATCH_BYTES
from ..jit import bridge
from . import binding, coefficients, offsets
from .algebra import DENSE, Algebra, Stack
from .coefficients import Bound, Coefficient, Expression, SparseFormula, is_function, is_scipy
from .samples import PerPath, Sampled, Value


class TurnedComplex(Exception):
    """A function that was real at first has returned complex numbers."""


class Evaluator:
    """Named coefficients with `rows` rows, from the time `start` on.

    The first `n_matrices` of the `parts`, or else all, are matrices, whose values are stacks (..., rows, rows). The
    others are offsets, whose values are arrays (..., rows, 1). The matrices stay sparse if one of them is, unless they
    act on a state of many `columns`; None stands for a square one. Values that are given for each path begin with
    those of `first_path`.
    """

    def __init__(
        self, parts: Sequence[tuple[str, Coefficient]], rows: int, start: float, columns: int | None = None, *,
        n_matrices: int | None = None, n_noises: int = 0, first_path: int = 0, allows_complex: bool = True,
        all_jumps: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.names, self.given = zip(*parts)
        self.rows, self.start, self.columns, self.first_path = rows, start, columns, first_path
        self.first_offset, self.n_noises = n_matrices or len(parts), n_noises
        self.allows_complex, self._all_jumps = allows_complex, all_jumps
        self.at_start = list(self.given)  # with each function replaced by its first value
        self.varies = [False] * len(parts)  # for each part, whether it changes within a step
        self.changes = [False] * len(parts)  # and whether it changes in time at all
        self.data: list[PerPath | Sampled] = []
        self.n_functions, self.in_noise = 0, False
        for k, (name, c) in enumerate(parts):
            if c is not None and type(c) is not np.ndarray:
                self._look_at(k, name, c)
        self.sampled = [value for value in self.data if isinstance(value, Sampled)]
        self.n_paths = next((value.n_paths for value in self.data if value.n_paths), None)
        formulas = map(coefficients.formula, self.at_start[: self.first_offset])
        self.has_sparse = any(is_scipy(c) or isinstance(c, SparseFormula) for c in formulas)
        self.algebra = _algebra(self.has_sparse, rows, columns or rows)
        self._lock, self._room = threading.Lock(), 8 * SCRATCH_BYTES
        self._called: dict[tuple[int, bytes], Stack] = {}

    def _look_at(self, k: int, name: str, c: Coefficient) -> None:
        """A `Sampled` does not change within a step, since steps land on its jumps."""
        entries, data = coefficients.expressions(c), coefficients.data(c)
        self.varies[k] = bridge.formulas.has_time(entries) if entries else is_function(c)
        self.changes[k] = self.varies[k] or any(isinstance(value, Sampled) for value in data)
        self.data += data
        self.in_noise |= bool(coefficients.last_noise(name, c))
        if is_function(c):
            read = coefficients.read_returned if k < self.first_offset else offsets.read_returned
            self.at_start[k] = read(name, self.start, c(self.start), self.rows)
            self.n_functions += 1

    @cached_property
    def jumps(self) -> np.ndarray:
        """The times at which a `Sampled` changes. If these paths are only a sample of all, `all_jumps` has them."""
        if self._all_jumps is not None:
            return self._all_jumps
        return np.unique(np.concatenate([_changes(c) for c in self.sampled])) if self.sampled else np.empty(0)

    def check_span(self, ts: np.ndarray) -> None:
        if early := [c.t[0] for c in self.sampled if c.t[0] > ts[0] + 1e-12 * (ts[-1] - ts[0])]:
            raise ValueError(f"ts starts at {ts[0]:g}, but a Sampled coefficient has no value before t = {early[0]:g}")

    def on_path(self, row: int) -> "Evaluator":
        """Return the coefficients in which all that is given for each path has its value in this row."""
        each = enumerate(zip(self.names, self.given))
        parts = [(name, binding.on_path(name, c, k >= self.first_offset, row)) for k, (name, c) in each]
        return Evaluator(
            parts, self.rows, self.start, self.columns, n_matrices=self.first_offset, n_noises=self.n_noises,
            allows_complex=self.allows_complex,
        )  # fmt: skip

    def value(self, k: int, t: np.ndarray, w: np.ndarray | None, paths: range) -> Stack:
        """Return part k at the times `t`. `w`, of shape (paths, times, noises), holds the W_j."""
        c = self.given[k]
        if c is None:
            return self.zero if k < self.first_offset else np.zeros((1, self.rows, 1))
        if isinstance(c, Sampled):
            return self._stack(k, self.samples(c, t, paths))
        if is_function(c):
            return self._remembered_calls(k, t)
        if entries := coefficients.expressions(c):
            return self.formula(k, entries, t, w, paths)
        return self.algebra.stack([c]) if k < self.first_offset else c[None, :, None]

    def formula(
        self, k: int, entries: tuple[Expression, ...], t: np.ndarray, w: np.ndarray | None, paths: range
    ) -> Stack:
        """Return part k with `entries` as its expressions, which are its own or their derivatives."""
        c, factors = coefficients.formula(self.given[k]), self._factors(k, entries, t, w, paths)
        if not isinstance(c, SparseFormula):
            return self._stack(k, factors.reshape(*factors.shape[:-2], self.rows, -1))
        if k >= self.first_offset:
            return (factors * np.hstack([column.toarray() for _, column in c.terms])).sum(axis=-1, keepdims=True)
        from .blocks import Blocks

        terms = (Blocks.of([matrix]).rows_times(factors[..., r]) for r, (_, matrix) in enumerate(c.terms))
        value = reduce(operator.add, terms)
        return self.algebra.from_blocks(value, factors.shape[:-2])

    @cached_property
    def zero(self) -> Stack:
        return self.algebra.zero(self.rows)

    def samples(self, c: Sampled, t: np.ndarray, paths: range) -> np.ndarray:
        held = np.maximum(c.t.searchsorted(t, "right") - 1, 0)
        return c.values[held] if c.n_paths is None else c.values[self._rows(c.n_paths, paths)[:, None], held]

    def own(self, c: PerPath | Sampled, paths: range) -> np.ndarray:
        first, values = paths.start - self.first_path, c.values
        is_inside = first + len(paths) <= len(values)
        return values[first : first + len(paths)] if is_inside else values[self._rows(len(values), paths)]

    def _rows(self, n_rows: int, paths: range) -> np.ndarray:
        """A pilot may need more paths than there are."""
        return (np.arange(paths.start, paths.stop) - self.first_path) % n_rows

    def _stack(self, k: int, values: Any) -> Stack:
        return (self.algebra if k < self.first_offset else DENSE).stack(values)

    def _remembered_calls(self, k: int, t: np.ndarray) -> Stack:
        """Each slice of paths asks for the same times. The lock also keeps the user's function to one thread."""
        with self._lock:
            key = (k, t.tobytes())
            if (stack := self._called.get(key)) is None:
                stack = self._stack(k, self._calls(k, t))
                self._room -= 1000 + (stack.nbytes if isinstance(stack, np.ndarray) else self.algebra.n_bytes(stack))
                if self._room > 0:
                    self._called[key] = stack
        return stack

    def _calls(self, k: int, t: np.ndarray) -> Any:
        """Return a function's values. Arrays of the right shape are checked all at once, which is far quicker."""
        returned = map(self.given[k], t.tolist())  # each is copied at once, since it may reuse one array
        values = [value.copy() if type(value) is np.ndarray else copy.deepcopy(value) for value in returned]
        shape = (self.rows, self.rows) if k < self.first_offset else (self.rows,)
        if all(type(value) is np.ndarray and value.shape == shape for value in values):
            stack = np.array(values).reshape(len(values), self.rows, -1)
            if stack.dtype.kind in ("ifc" if self.allows_complex else "if") and np.isfinite(stack).all():
                return stack.astype(np.result_type(stack, float))
        return [self._checked(k, time, value) for time, value in zip(t.tolist(), values)]

    def _checked(self, k: int, time: float, value: Any) -> Any:
        read = coefficients.read_returned if k < self.first_offset else offsets.read_returned
        return self._allowed(read(self.names[k], time, value, self.rows))

    def _factors(
        self, k: int, entries: tuple[Expression, ...], t: np.ndarray, w: np.ndarray | None, paths: range
    ) -> np.ndarray:
        c = self.given[k]
        motions = [np.float64(0)] * self.n_noises if w is None else list(np.moveaxis(w, -1, 0)[..., None])
        params = {name: self._parameter(v, t, paths) for name, v in c.values.items()} if isinstance(c, Bound) else {}
        return self._allowed(binding.factors(self.names[k], c, entries, t, motions, params))

    def _parameter(self, value: Value, t: np.ndarray, paths: range) -> np.ndarray | np.number:
        """Return its values, with a shape that broadcasts with (paths, times, 1)."""
        if isinstance(value, PerPath):
            return np.broadcast_to(self.own(value, paths)[:, None, None], (len(paths), len(t), 1))
        return self.samples(value, t, paths)[..., 0] if isinstance(value, Sampled) else value

    def _allowed(self, value: Any) -> Any:
        if value.dtype.kind == "c" and not self.allows_complex:
            raise TurnedComplex
        return value


def _algebra(has_sparse: bool, rows: int, columns: int) -> Algebra:
    """A state nearly as wide as it is tall is a dense matrix already."""
    if has_sparse and 4 * columns < rows:
        from .sparse_algebra import SPARSE

        return SPARSE
    if rows > MAX_DENSE:
        raise ValueError(
            f"dense matrices are limited to d = {MAX_DENSE}, got d = {rows}; give sparse coefficients and a vector x0"
        )
    return DENSE


def _changes(c: Sampled) -> np.ndarray:
    """The times at which it changes on any path."""
    differs = np.zeros(len(c.t) - 1, bool)
    for path in c.values.reshape(c.n_paths or 1, len(c.t), -1):
        differs |= (path[1:] != path[:-1]).any(axis=1)
        if differs.all():
            break
    return c.t[1:][differs]
