"""How fast the drift is compared with everything else, which decides between the schemes."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ..base.balancing import balancing_scales
from ..equations.algebra import DENSE, Matrix, Stack
from . import commutators
from .scheme import Problem

if TYPE_CHECKING:
    from ..equations.blocks import Blocks

SMALL = DENSE.small_dim
STIFF_PHASE = 30.0  # An interval counts as stiff if the drift's rate times its length is past this.
N_SAMPLES = 16  # Coefficients that change are sampled at so many times, to find where they are largest.
LOG_RANGE = 30.0  # The matrix of a step may grow or decay by exp of this, and stay well within the range of float32.
PRODUCT_ROUNDING = 64 * np.finfo(float).eps  # A bracket this small beside its two products counts as zero.


class Stiffness:
    """The sizes of a problem's coefficients and of their commutators.

    A small matrix is sized by its norm. A large one is sized by its action on x0, since the norm of a differential
    operator comes from short waves that the solution does not have.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self.is_small = self.model.dim <= self.model.algebra.small_dim

    @cached_property
    def letters(self) -> list[list[Matrix]]:
        """The matrices [B − ½ΣA², A_1, …] at a few times, among them those of the largest drift and noise."""
        model = self.model
        if model.is_constant:
            return [[self._plain(letter)[0] for letter in model.constant.letters]]
        n = N_SAMPLES if self.is_small else len(commutators.PROBE_SHARES)
        shares = (np.arange(1 if model.is_steady else n) + commutators.PROBE_SHARES[1]) / n
        t = self.problem.knots[0] + shares * self.problem.span
        if self.is_small and not model.is_steady and len(self.problem.knots) > 2:
            t = np.union1d(t, self._in_pulses())
        stacks = [self._plain(letter) for letter in self._at(t, min(model.n_paths or 1, n))]
        found = [[stack[k % len(stack)] for stack in stacks] for k in range(max(map(len, stacks)))]
        drifts, noises = np.array([(_bound(b), sum(map(_bound, a))) for b, *a in found]).T
        return [found[k] for k in dict.fromkeys([drifts.argmax(), noises.argmax(), drifts.argmin(), len(found) // 3])]

    def _in_pulses(self) -> np.ndarray:
        """Return times within pulses at which the drift is stiff even for the length of the pulse.

        The shortest gaps between the knots mark the pulses. A pulse that a few steps resolve is left out, since what is
        found here limits the steps of the whole span.
        """
        knots, gaps = self.problem.knots, np.diff(self.problem.knots)
        shortest = np.argsort(gaps, kind="stable")[: 2 * N_SAMPLES]
        t = np.union1d(knots[shortest] + gaps[shortest] / 2, knots[shortest[shortest > 0]])
        bounds = np.array([_bound(b) for b in self._plain(self._at(t, 1)[0])])
        return t[bounds * gaps[knots.searchsorted(t, "right") - 1] > STIFF_PHASE]

    def _at(self, t: np.ndarray, n_paths: int) -> list[Stack]:
        """Return the letters of the first paths at the times `t`, at a typical value of W."""
        z = np.full((1, len(t), self.model.n_noises), 0.3) if self.model.in_noise else None
        return self.model.at(t, z, range(n_paths)).letters

    def _plain(self, stack: Stack) -> list[Matrix]:
        algebra, d = self.model.algebra, self.model.dim
        return list(algebra.dense(stack).reshape(-1, d, d)) if self.is_small else _matrices(stack)

    @cached_property
    def similarity(self) -> np.ndarray | None:
        """Factors for the entries of a matrix that undo very unequal units of the state's entries, if it has those."""
        if not self.is_small or self.model.has_sparse or self.model.sde.is_tangent:
            return None
        rows, span = self.model.rows, self.problem.span
        with np.errstate(all="ignore"):
            sizes = sum(abs(m) * span ** (0.5 if j else 1) for letters in self.letters for j, m in enumerate(letters))
            if (scales := balancing_scales(np.asarray(sizes)[:rows, :rows])) is None:
                return None
        scales = np.append(scales, np.ones(self.model.dim - rows))
        return scales / scales[:, None]

    def _balanced(self, matrix: Matrix) -> Matrix:
        return matrix if self.similarity is None else matrix * self.similarity

    def _block(self, matrix: Matrix) -> Matrix:
        """Return the balanced matrix without its offsets, which are no rates and may be of any size."""
        rows, matrix = self.model.rows, self._balanced(matrix)
        return matrix[:rows, :rows] if self.model.has_offsets else matrix

    @cached_property
    def norm(self) -> float:
        """A bound on the drift's fastest rate. A drift offset does not count."""
        return max(_bound(self._block(b)) for b, *_ in self.letters)

    @cached_property
    def variance(self) -> float:
        """A bound on what multiplicative noise adds to the variance of log ‖X‖ in unit time."""
        return max(sum(_bound(self._block(a)) ** 2 for a in noises) for _, *noises in self.letters)

    @cached_property
    def longest_in_range(self) -> float:
        """The longest step whose matrix neither overflows nor underflows when it is formed."""
        if self.model.has_offsets or not LOG_RANGE < self.norm * self.problem.span < math.inf:
            return math.inf
        drifts = (b if isinstance(b, np.ndarray) else b.toarray() for b, *_ in self.letters)
        return LOG_RANGE / (max(abs(np.linalg.eigvals(b).real.max()) for b in drifts) or 1e-300)

    @cached_property
    def rounds_in_brackets(self) -> bool:
        """Whether the drift's bracket with a multiple of itself is rounding error. A diagonal one's is exactly zero."""
        return self.is_small and any(np.count_nonzero(b) > np.count_nonzero(b.diagonal()) for b, *_ in self.letters)

    @cached_property
    def is_damped(self) -> bool:
        """Whether the fastest mode decays rather than oscillates, so that B² keeps the mode's direction."""
        b, v = self._block(self.letters[0][0]) / (self.norm or 1), np.cos(np.arange(self.model.rows) ** 2)
        for _ in range(4):
            v = b @ (b @ v)
            v /= np.linalg.norm(v) or 1
        return bool(np.vdot(v, b @ (b @ v)).real > 0)

    @cached_property
    def _x(self) -> np.ndarray:
        x = np.eye(self.model.dim) if self.is_small else self.problem.x0 / (abs(self.problem.x0).max() or 1)
        return x / (np.linalg.norm(x) or 1)

    def size(self, *word: Matrix) -> float:
        """Return the size of the bracket [a, [b, …]] of these matrices, or 0 if it is only rounding error."""
        with np.errstate(all="ignore"):
            first, second = _halves(tuple(map(self._balanced, word)), self._x)
            gap = float(np.linalg.norm(first - second))
            return 0.0 if gap <= PRODUCT_ROUNDING * np.linalg.norm(first) < math.inf else gap

    @cached_property
    def couplings(self) -> list[tuple[float, float]]:
        """A pair (rate, effect) for each noise, and each change of the drift, that the drift does not commute with.

        The rate is that at which the drift rotates or damps the matrix. The effect bounds the relative error of a step
        that is too long to resolve that rate. It is the same for all such steps, so a pilot cannot see it.
        """
        span, found = self.problem.span, []
        for b, *noises in self.letters:
            changes = [other[0] - b for other in self.letters[1:]] if b is self.letters[0][0] else []
            for k, a in enumerate(noises + changes):
                if (once := self.size(b, a)) and (rate := min(self.size(b, b, a) / once, 2 * self.norm)):
                    found.append((rate, once / rate * (math.sqrt(span) if k < len(noises) else span)))
        return found

    def rate(self, tol: float = 0.0) -> float:
        """Return the fastest rate of `couplings` whose effect may exceed `tol`.

        With offsets or unequal units every rate counts, since there is no scale on which an effect is surely small.
        """
        least = 0.0 if self.model.has_offsets or self.similarity is not None else tol
        return max((rate for rate, effect in self.couplings if not self._seen(rate, effect) <= least), default=0.0)

    def _seen(self, rate: float, effect: float) -> float:
        """Return how much of an effect reaches the solution.

        A damped mode remembers only the last instants of noise, and otherwise acts at second order.
        """
        if self.is_small or not self.is_damped:
            return effect
        return min(effect, effect**2 + effect / math.sqrt(rate * self.problem.span))

    @cached_property
    def areas(self) -> float:
        """The size of the brackets of two noises, which the Lévy areas multiply."""
        pairs = ((a, c) for _, *noises in self.letters[:2] for k, a in enumerate(noises) for c in noises[:k])
        return math.hypot(*(self.size(a, c) for a, c in pairs))


def _matrices(stack: Stack) -> list[Matrix]:
    """Return the single matrices of a stack."""
    if isinstance(stack, np.ndarray):
        return list(stack.reshape(-1, *stack.shape[-2:]))
    blocks = cast("Blocks", stack)
    whole, d = blocks.matrix, blocks.dim
    return [whole[k : k + d, k : k + d] for k in range(0, whole.shape[0], d)] if blocks.count > 1 else [whole]


def _bound(matrix: Matrix) -> float:
    """Return the ∞-norm, which bounds every eigenvalue."""
    return float(abs(matrix).sum(axis=1).max())


def _halves(word: tuple[Matrix, ...], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a R x and R a x, where a is the first matrix of `word` and R is the bracket of the rest.

    Only products with x are formed.
    """

    def rest(v: np.ndarray) -> np.ndarray:
        return word[1] @ v if len(word) == 2 else np.subtract(*_halves(word[1:], v))

    return word[0] @ rest(x), rest(word[0] @ x)
