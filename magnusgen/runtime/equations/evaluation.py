"""The values of each kind of coefficient at given times, as a stack of dense or sparse matrices."""

import copy
import operator
import threading
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..base.limits import SCRATCH_BYTES
from . import binding, coefficients, offsets
from .algebra import DENSE, Algebra, Stack
from .coefficients import Bound, Coefficient, Expression, SparseFormula, is_function
from .samples import PerPath, Sampled, Value


class TurnedComplex(Exception):
    """A function that was real at first has returned complex numbers."""


class Evaluator:
    """Of the `parts` of an equation. Coefficients are stacks (..., rows, rows), and offsets arrays (..., rows, 1)."""

    def __init__(self, parts: Sequence[tuple[str, Coefficient]], rows: int, algebra: Algebra, first_path: int) -> None:
        self.names, self.given = zip(*parts)
        self.rows, self.algebra, self.first_path = rows, algebra, first_path
        self.first_offset = len(parts) // 2
        self.allows_complex = True
        self._lock, self._room = threading.Lock(), 8 * SCRATCH_BYTES
        self._called: dict[tuple[int, bytes], Stack] = {}

    def value(self, k: int, t: np.ndarray, w: np.ndarray | None, paths: range) -> Stack:
        """Part k at the times `t`. `w`, of shape (paths, times, noises), holds the W_j."""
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
        """Part k with `entries` as its expressions: its own, or their derivatives."""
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
        """A function's values. Arrays of the right shape are checked all at once, which is far quicker."""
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
        motions = [np.float64(0)] * (self.first_offset - 1) if w is None else list(np.moveaxis(w, -1, 0)[..., None])
        params = {name: self._parameter(v, t, paths) for name, v in c.values.items()} if isinstance(c, Bound) else {}
        return self._allowed(binding.factors(self.names[k], c, entries, t, motions, params))

    def _parameter(self, value: Value, t: np.ndarray, paths: range) -> np.ndarray | np.number:
        """With a shape that broadcasts with (paths, times, 1)."""
        if isinstance(value, PerPath):
            return np.broadcast_to(self.own(value, paths)[:, None, None], (len(paths), len(t), 1))
        return self.samples(value, t, paths)[..., 0] if isinstance(value, Sampled) else value

    def _allowed(self, value: Any) -> Any:
        if value.dtype.kind == "c" and not self.allows_complex:
            raise TurnedComplex
        return value
