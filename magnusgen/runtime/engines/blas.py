"""The engine that compiles nothing: for large dense matrices, and for small jobs. BLAS forms every product."""

import math
from typing import NamedTuple

import numpy as np

from ..base import threads
from ..base.exponential import ROOM, exponential, exponential_action, scaled_exponential, take_powers
from ..base.grid import pieces
from ..equations.algebra import Stack
from ..jit.launch import most_terms
from ..schemes import costs
from ..schemes.step import Factor, Step
from .engine import Traits
from .work import Trouble, Work

STACK_BYTES = 1 << 18  # enough to hide NumPy's overhead, while the several in use stay in the cache
NARROW = 8  # rows to a column of the state, from which a series on the state beats forming the exponential


class FactorMatrices(NamedTuple):
    """The matrices by which one factor multiplies the state, on some steps."""

    matrices: np.ndarray  # (step, path, d, d)
    powers: np.ndarray | None = None  # (step, path, d): each column must still be multiplied by 2 to this power


class FactorExponents(NamedTuple):
    """The exponents Y of one factor on some steps, whose exponentials are applied without being formed."""

    y: np.ndarray  # (step, path, d, d)


class Blas:
    """Forms each step's exponent and exponential in NumPy, for stacks of paths that fit in the cache."""

    is_fused = evaluates = False
    traits = Traits(only_scales=True)

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool, n_paths: float = math.inf) -> None:
        self.step, self.dtype, self.pathwise = step, x0.dtype, pathwise
        self.is_narrow = NARROW * x0.shape[1] <= len(x0)
        stack_bytes = STACK_BYTES * (4 if self.is_narrow else 1)  # then only Y is in use
        self.height = max(1, stack_bytes // (max(x0.shape) * len(x0) * x0.itemsize))  # the matrices in a stack
        self.grain = int(min(self.height, n_paths))
        self.cost = 300 + costs.dense_factors(x0, step.factors)

    def share(self, members: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat, sizes = normalised(members, self.dtype)
        return flat, scales * sizes

    def advance(self, work: Work) -> Trouble:
        step, n_steps = self.step, len(work.schedule)
        xi = work.gaussians(step.channels, step.modes).transpose(2, 0, 1, 3)
        n_paths = xi.shape[1]
        weights = step.weigh(xi.reshape(n_steps * n_paths, *xi.shape[2:])).reshape(n_steps, n_paths, -1)
        with np.errstate(all="ignore"):
            room = np.empty(ROOM * min(n_steps * n_paths, self.height) * len(work.x0) ** 2, self.dtype)
            for first in range(0, n_paths, self.height):
                self._advance(self._of_paths(work, first), weights[:, first : first + self.height], room)
        return work.trouble()

    def _of_paths(self, work: Work, first: int) -> Work:
        """Return the work for the stack of paths from `first` on.

        Their own letters get the shape (steps, paths, d, d).
        """
        paths, matrices = slice(first, first + self.height), work.matrices
        if self.pathwise:
            whole = (len(work.out), len(work.schedule), len(work.x0), len(work.x0))
            matrices = [np.broadcast_to(letter, whole)[paths].swapaxes(0, 1) for letter in matrices]
        return work._replace(out=work.out[paths], matrices=matrices)

    def _advance(self, work: Work, weights: np.ndarray, room: np.ndarray) -> None:
        """Advance one stack of paths. If they are few, the exponentials of several steps are formed together."""
        x = work.state()
        for some in pieces(range(len(weights)), self.height // len(x)):
            threads.checkpoint()
            steps = slice(some.start, some.stop)
            product = [self._maps(work, factor, steps, weights[steps], room) for factor in self.step.factors]
            for k, slot in enumerate(work.schedule[steps, 1].tolist()):
                for maps in product:
                    x = _applied(work, maps, k, x, room)
                    work.save(slot if maps is product[-1] else -1, x)

    def _maps(
        self, work: Work, factor: Factor, steps: slice, weights: np.ndarray, room: np.ndarray
    ) -> FactorMatrices | FactorExponents:
        y = self._sums(work, factor, steps, weights).reshape(*weights.shape[:2], len(work.x0), len(work.x0))
        if not factor.is_exponential:
            return FactorMatrices(y)
        if self.is_narrow:
            return FactorExponents(y)
        maps = _exponentials(work, y, room)
        # In a product, the next factor needs the scratch memory that holds these matrices.
        return maps._replace(matrices=maps.matrices.copy()) if self.step.product else maps

    def _sums(self, work: Work, factor: Factor, steps: slice, weights: np.ndarray) -> np.ndarray:
        """Return the factor's exponent Y for each of these steps and each path."""
        if self.pathwise:
            letters: list[Stack] = [letter[steps].reshape(-1, *letter.shape[2:]) for letter in work.matrices]
            return np.asarray(self.step.logarithm(letters, weights.reshape(-1, weights.shape[2])), self.dtype)
        (members, scales), rows = work.matrices, work.schedule[steps, 0]
        terms = slice(factor.terms.start, factor.terms.stop)
        weights = weights[..., terms]
        if self.step.mix is not None:
            weights, terms = weights @ self.step.mix[terms], slice(None)
        weights, rows = (weights * scales[rows, None, terms]).astype(self.dtype), rows % len(members)
        return weights @ members[rows[0] if (rows == rows[0]).all() else rows, terms]


def normalised(members: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices flattened to (row, member, entry), and the powers of two (row, member) divided out.

    The division keeps their entries within the range of float32.
    """
    flat = members.reshape(*members.shape[:2], -1).swapaxes(0, 1)
    powers = np.frexp(abs(flat).max(axis=2))[1]
    sizes = np.ldexp(1.0, np.maximum(powers, np.finfo(float).minexp))  # complex division by a denormal overflows
    return np.ascontiguousarray(flat / sizes[..., None], dtype), sizes


def _exponentials(work: Work, y: np.ndarray, room: np.ndarray) -> FactorMatrices:
    return FactorMatrices(*scaled_exponential(y, room)) if work.normalises else FactorMatrices(exponential(y, room))


def _applied(work: Work, maps: FactorMatrices | FactorExponents, k: int, x: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return the states after the factor of step k."""
    if isinstance(maps, FactorExponents):
        if (acted := exponential_action(maps.y[k], x, most_terms(x.dtype))) is not None:
            return acted
        maps, k = _exponentials(work, maps.y[k, None], room), 0
    if maps.powers is not None and maps.powers[k].any():
        x, levels = take_powers(x, maps.powers[k], axis=(1, 2))
        work.grow(levels * math.log(2))
    return maps.matrices[k] @ x
