"""The values of each kind of coefficient at given times, as a stack of dense or sparse matrices."""

import copy
import operator
import threading
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..base.limits import SCRATCH_BYTES
from ..jit.bridge import codegen
from . import coefficients
from .algebra import Algebra, Stack
from .coefficients import Sampled, SparseFormula, is_function


class TurnedComplex(Exception):
    """A function that was real at first has returned complex numbers."""


class Evaluator:
    """Coefficient 0 is the drift, and j is A_j. Values are stacks of shape (..., rows, rows)."""

    def __init__(self, named: Sequence[tuple[str, Any]], rows: int, algebra: Algebra, first_path: int) -> None:
        self.names, self.given = zip(*named)
        self.rows, self.algebra, self.first_path = rows, algebra, first_path
        self.allows_complex = True
        self._lock, self._room = threading.Lock(), 8 * SCRATCH_BYTES
        self._called: dict[tuple[int, bytes], Stack] = {}

    def value(self, k: int, t: np.ndarray, w: np.ndarray | None, paths: range) -> Stack:
        """Coefficient k at the times `t`. `w`, of shape (paths, times, noises), holds the W_j."""
        c = self.given[k]
        if c is None:
            return self.zero
        if isinstance(c, Sampled):
            return self.algebra.stack(self._samples(c, t, paths))
        if is_function(c):
            return self._remembered_calls(k, t)
        entries = coefficients.expressions(c)
        return self.formula(k, entries, t, w) if entries else self.algebra.stack([c])

    def formula(self, k: int, entries: tuple[Any, ...], t: np.ndarray, w: np.ndarray | None) -> Stack:
        """Coefficient k with `entries` as its expressions: its own, or their derivatives."""
        c, factors = self.given[k], self._factors(k, entries, t, w)
        if not isinstance(c, SparseFormula):
            return self.algebra.stack(factors.reshape(*factors.shape[:-2], self.rows, self.rows))
        from .blocks import Blocks

        terms = (Blocks.of([matrix]).rows_times(factors[..., r]) for r, (_, matrix) in enumerate(c.terms))
        value = reduce(operator.add, terms)
        return self.algebra.from_blocks(value, factors.shape[:-2])

    @cached_property
    def zero(self) -> Stack:
        return self.algebra.zero(self.rows)

    def _samples(self, c: Sampled, t: np.ndarray, paths: range) -> np.ndarray:
        held = np.maximum(c.t.searchsorted(t, "right") - 1, 0)
        if c.n_paths is None:
            return c.values[held]
        rows = (np.array(paths) - self.first_path) % c.n_paths  # a pilot may need more paths than there are
        return c.values[rows[:, None], held]

    def _remembered_calls(self, k: int, t: np.ndarray) -> Stack:
        """Each slice of paths asks for the same times. The lock also keeps the user's function to one thread."""
        with self._lock:
            key = (k, t.tobytes())
            if (stack := self._called.get(key)) is None:
                stack = self.algebra.stack(self._calls(k, t))
                self._room -= 1000 + self.algebra.n_bytes(stack)
                if self._room > 0:
                    self._called[key] = stack
        return stack

    def _calls(self, k: int, t: np.ndarray) -> Any:
        """A function's values. Arrays of the right shape are checked all at once, which is far quicker."""
        values = [copy.deepcopy(self.given[k](time)) for time in t.tolist()]  # it may reuse one array
        if all(type(value) is np.ndarray and value.shape == (self.rows, self.rows) for value in values):
            stack = np.array(values)
            if stack.dtype.kind in ("ifc" if self.allows_complex else "if") and np.isfinite(stack).all():
                return stack.astype(np.result_type(stack, float))
        return [self._checked(k, time, value) for time, value in zip(t.tolist(), values)]

    def _checked(self, k: int, time: float, value: Any) -> Any:
        return self._allowed(coefficients.read_returned(self.names[k], time, value, self.rows))

    def _factors(self, k: int, entries: tuple[Any, ...], t: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        """The values of `entries`, with shape (..., points, entries). Only a `SparseFormula` has several points."""
        c, n_noises = self.given[k], len(self.given) - 1
        axes, n_points = (c.axes, self.rows) if isinstance(c, SparseFormula) else ({}, 1)
        motions = [0.0] * n_noises if w is None else list(np.moveaxis(w, -1, 0)[..., None])
        arguments = (t[:, None], *motions, *axes.values())
        found = codegen("formulas").evaluate(self.names[k], entries, n_noises, tuple(axes), *arguments)
        shape = np.broadcast_shapes((1, n_points), *map(np.shape, found))
        factors = np.stack([np.broadcast_to(entry, shape) for entry in found], axis=-1) * 1.0
        if not np.isfinite(factors).all():
            raise ValueError(f"{self.names[k]} must be finite, got NaN or infinity between t = {t[0]:g} and {t[-1]:g}")
        return self._allowed(factors)

    def _allowed(self, value: Any) -> Any:
        if value.dtype.kind == "c" and not self.allows_complex:
            raise TurnedComplex
        return value
