"""How fast the drift is beside everything else: what tells the kinds of step apart."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..equations.algebra import Stack
from . import commutators
from .scheme import Problem

LOOKS = 16  # times at which coefficients that change are looked at, to find where they are largest
SHORT_LOOKS = 32  # gaps between the knots that are looked at too, the shortest first
STIFF_GAP = 30.0  # rate × gap, past which a pilot's steps within the gap may all be too long
SMALL, SMALL_SPARSE = 128, 66  # rows, up to which matrices are sized whole; that overstates a finer stencil by far
GROWTH = 30.0  # of the logarithm in one step, which keeps a step's matrix well within the range of float32
ROUNDING = 64 * np.finfo(float).eps


class Stiffness:
    """Small matrices are sized whole. Large ones are sized on x0, as differential operators must be."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self.is_small = self.model.dim <= (SMALL_SPARSE if self.model.algebra.fills_in else SMALL)

    @cached_property
    def letters(self) -> list[list[Any]]:
        """B − ½ΣA² and each A_j as plain matrices, at the times when the drift or the noise is largest or least."""
        model = self.model
        if model.is_constant:
            return [[self._plain(letter)[0] for letter in model.constant.letters]]
        n = LOOKS if self.is_small else len(commutators.PROBES)
        shares = (np.arange(1 if model.is_steady else n) + commutators.PROBES[1]) / n
        t = self.problem.knots[0] + shares * self.problem.span
        if self.is_small and not model.is_steady and len(self.problem.knots) > 2:
            t = np.union1d(t, self._in_pulses())
        stacks = [self._plain(letter) for letter in self._at(t, min(model.n_paths or 1, n))]
        found = [[stack[k % len(stack)] for stack in stacks] for k in range(max(map(len, stacks)))]
        drifts, noises = np.array([(_bound(b), sum(map(_bound, a))) for b, *a in found]).T
        return [found[k] for k in dict.fromkeys([drifts.argmax(), noises.argmax(), drifts.argmin(), len(found) // 3])]

    def _in_pulses(self) -> np.ndarray:
        """Times in the shortest gaps between the knots, which mark pulses, where the drift is stiff even for that gap.

        A kick that a few steps follow is left out, since what is seen here limits the steps of the whole span.
        """
        knots, gaps = self.problem.knots, np.diff(self.problem.knots)
        shortest = np.argsort(gaps, kind="stable")[:SHORT_LOOKS]
        t = np.union1d(knots[shortest] + gaps[shortest] / 2, knots[shortest[shortest > 0]])
        bounds = np.array([_bound(b) for b in self._plain(self._at(t, 1)[0])])
        return t[bounds * gaps[knots.searchsorted(t, "right") - 1] > STIFF_GAP]

    def _at(self, t: np.ndarray, n_paths: int) -> list[Stack]:
        """The letters of the first paths, at a typical value of the noise."""
        z = np.full((1, len(t), self.model.n_noises), 0.3) if self.model.in_noise else None
        return self.model.at(t, z, range(n_paths)).letters

    def _plain(self, stack: Stack) -> list[Any]:
        algebra, d = self.model.algebra, self.model.dim
        return list(algebra.dense(stack).reshape(-1, d, d)) if self.is_small else _matrices(stack)

    @cached_property
    def norm(self) -> float:
        """A bound on the drift's fastest rate, which a drift offset is no part of."""
        rows = self.model.rows
        return max(_bound(b[:rows, :rows] if self.model.has_offsets else b) for b, *_ in self.letters)

    @cached_property
    def variance(self) -> float:
        """A bound on what multiplicative noise adds to the variance of log ‖X‖ in unit time."""
        rows = self.model.rows
        return max(sum(_bound(a[:rows, :rows]) ** 2 for a in noises) for _, *noises in self.letters)

    @cached_property
    def longest_in_range(self) -> float:
        """The step whose matrix can be formed. Only the state is kept in range from step to step."""
        if self.model.has_offsets or not GROWTH < self.norm * self.problem.span < math.inf:
            return math.inf
        drifts = (b if isinstance(b, np.ndarray) else b.toarray() for b, *_ in self.letters)
        return GROWTH / (max(abs(np.linalg.eigvals(b).real.max()) for b in drifts) or 1e-300)

    @cached_property
    def rounds_in_brackets(self) -> bool:
        """Whether the drift's bracket with a multiple of itself is rounding error. A diagonal one's is exactly zero."""
        return self.is_small and any(np.count_nonzero(b) > np.count_nonzero(b.diagonal()) for b, *_ in self.letters)

    @cached_property
    def is_damped(self) -> bool:
        """Whether the fastest mode decays rather than turns: B² then keeps its direction."""
        b, v = self.letters[0][0] / (self.norm or 1), np.cos(np.arange(self.model.dim) ** 2)
        for _ in range(4):
            v = b @ (b @ v)
            v /= np.linalg.norm(v) or 1
        return bool(np.vdot(v, b @ (b @ v)).real > 0)

    @cached_property
    def _x(self) -> np.ndarray:
        x = np.eye(self.model.dim) if self.is_small else self.problem.x0 / (abs(self.problem.x0).max() or 1)
        return x / (np.linalg.norm(x) or 1)

    def size(self, *word: Any) -> float:
        """Of the bracket [a, [b, …]] of these matrices, with rounding counted as 0."""
        with np.errstate(all="ignore"):
            first, second = _halves(word, self._x)
            gap = float(np.linalg.norm(first - second))
            return 0.0 if gap <= ROUNDING * np.linalg.norm(first) < math.inf else gap

    @cached_property
    def couplings(self) -> list[tuple[float, float]]:
        """For each noise and each change of the drift that the drift does not commute with: (rate, effect).

        The rate is that at which the drift turns or damps it. The effect bounds the relative error of a step that
        is too long to follow that, and is the same for all such steps, so that a pilot cannot see it.
        """
        span, found = self.problem.span, []
        for b, *noises in self.letters:
            changes = [other[0] - b for other in self.letters[1:]] if b is self.letters[0][0] else []
            for k, a in enumerate(noises + changes):
                if (once := self.size(b, a)) and (rate := min(self.size(b, b, a) / once, 2 * self.norm)):
                    found.append((rate, once / rate * (math.sqrt(span) if k < len(noises) else span)))
        return found

    def rate(self, tol: float = 0.0) -> float:
        """The fastest rate whose effect may reach `tol`. Beside offsets, no effect has a scale to be small on."""
        least = 0.0 if self.model.has_offsets else tol
        return max((rate for rate, effect in self.couplings if not self._seen(rate, effect) <= least), default=0.0)

    def _seen(self, rate: float, effect: float) -> float:
        """A damped mode remembers only the last instants, and otherwise acts at second order."""
        if self.is_small or not self.is_damped:
            return effect
        return min(effect, effect**2 + effect / math.sqrt(rate * self.problem.span))

    @cached_property
    def areas(self) -> float:
        """The size of the brackets of two noises."""
        pairs = ((a, c) for _, *noises in self.letters[:2] for k, a in enumerate(noises) for c in noises[:k])
        return math.hypot(*(self.size(a, c) for a, c in pairs))


def _matrices(stack: Any) -> list[Any]:
    """Each matrix of an array or of `Blocks`."""
    if isinstance(stack, np.ndarray):
        return list(stack.reshape(-1, *stack.shape[-2:]))
    starts = range(0, stack.matrix.shape[0], stack.dim)
    return [stack.matrix[k : k + stack.dim, k : k + stack.dim] for k in starts] if stack.count > 1 else [stack.matrix]


def _bound(matrix: Any) -> float:
    return float(abs(matrix).sum(axis=1).max())


def _halves(word: tuple[Any, ...], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a R x and R a x, where R is the bracket of the rest of the word. Only products with x are formed."""

    def rest(v: np.ndarray) -> np.ndarray:
        return word[1] @ v if len(word) == 2 else np.subtract(*_halves(word[1:], v))

    return word[0] @ rest(x), rest(word[0] @ x)
