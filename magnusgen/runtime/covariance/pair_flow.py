"""The exact step of a covariance under noise that multiplies the state.

The source of C is linear in P = m m†, once the mean m has a last entry for the offsets to act on. So the pair of C and
P obeys one linear equation with no source. A small one is written out, and the exponential of a large one only acts.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..base.exponential import exponential
from .generator import MomentGenerator, adjoint, bordered, times
from .linear_systems import coordinates_for

if TYPE_CHECKING:
    from ..engines.sparse.chebyshev import ChebyshevSeries

MOST_FORMED = 2500  # rows of an exponential that is formed
MOST_PIECES = 100_000  # of a Chebyshev series, which would take hours
FLOP, CALL = 0.03, 2e4  # nanoseconds for an operation in a matrix product, and for the NumPy calls of a Chebyshev term


class PairFlow:
    """A step of covariances by the time h. It will be used `n_uses` times, which may pay for forming a matrix."""

    def __init__(self, generator: MomentGenerator, h: float, dtype: np.dtype, n_uses: int) -> None:
        self.generator, self.h, self.dtype, self.n_uses, self.unit = generator, h, dtype, n_uses, generator.unit(h)

    def __call__(self, c: np.ndarray, means: np.ndarray) -> np.ndarray:
        g, d = self.generator, self.generator.dim
        whole = means if g.is_homogeneous else np.column_stack([means, np.full(len(means), self.unit)])
        pair = np.zeros((len(c), 2, whole.shape[1], whole.shape[1]), self.dtype)
        pair[:, 0, :d, :d], pair[:, 1] = c, whole[:, :, None] * whole[:, None].conj()
        if (matrix := self.formed) is not None:
            coordinates = coordinates_for(whole.shape[1], self.dtype)
            return coordinates.matrices(coordinates.of(pair).reshape(len(c), -1) @ matrix.T)[:, :d, :d]
        return self._action(pair)[:, 0, :d, :d]

    @cached_property
    def _whole(self) -> MomentGenerator:
        """The generator with its offsets as a last column. Q is then a multiple of the last entry of P."""
        g, unit = self.generator, self.unit
        if g.is_homogeneous:
            return g
        diffusion = tuple(bordered(a, push / unit) for a, push in zip(g.diffusion, g.pushes))
        additive = None if g.additive is None else np.pad(g.additive / unit**2, (0, 1))
        return MomentGenerator(bordered(g.drift, g.offset / unit), np.zeros(g.dim + 1), diffusion, (), additive)

    def _rate(self, pair: np.ndarray) -> np.ndarray:
        g = self._whole
        half = times(g.drift, pair)
        half[:, 0] += g.half_scattered(pair[:, 0] + pair[:, 1])
        if g.additive is not None:
            half[:, 0] += g.additive * (pair[:, 1, -1:, -1:].real / 2)
        return half + adjoint(half)

    @cached_property
    def formed(self) -> np.ndarray | None:
        """The rows of the exponential that give C, in Hermitian coordinates; None if acting with it is cheaper."""
        g, coordinates = self._whole, coordinates_for(self._whole.dim, self.dtype)
        n, length = coordinates.size, self.generator.norm * self.h
        forming = FLOP * 2 * (2 * n) ** 3 * (8 + math.log2(1 + length))
        acting = (20 + length) * (CALL + FLOP * 8 * g.dim**3) * (1 + len(g.diffusion) / 2) * self.n_uses
        if 2 * n > MOST_FORMED or acting < forming:
            return None
        basis = coordinates.matrices(np.eye(2 * n).reshape(2 * n, 2, n))
        return exponential(coordinates.of(self._rate(basis)).reshape(2 * n, -1).T * self.h)[:n]

    def _action(self, pair: np.ndarray) -> np.ndarray:
        """Sum a Chebyshev series, whose terms multiply d × d matrices from the left and from the right."""
        from ..engines.sparse import chebyshev

        series = self._series
        factors, shift = series.factors.real, series.shift.real

        def z(x: np.ndarray) -> np.ndarray:
            return self._rate(x) * (series.scale * self.h) + shift * x

        for _ in range(series.pieces):
            terms, total = chebyshev.recurrence(z, series.sign, pair), pair * 0
            for k, (factor, term) in enumerate(zip(factors, terms)):
                total += term * (factor if k else factor / 2)
                if k >= series.least and not (abs(factor) * _largest(term) > series.accuracy * _largest(total)).any():
                    break
            pair = total
        return pair

    @cached_property
    def _series(self) -> "ChebyshevSeries":
        from ..engines.sparse import chebyshev

        box = self.generator.numerical_range() * self.h
        if not self.generator.is_homogeneous:  # the last entry of P is constant
            box[0] = min(box[0, 0], 0), max(box[0, 1], 0)
        if (series := chebyshev.series(box, 0.0, 1, MOST_PIECES)) is None:
            raise ValueError(
                f"the covariance is out of reach: rates of {self.generator.norm:.2g} that turn or are far from normal "
                "need too many steps at this size; give a shorter ts, or use mg.estimate"
            )
        return series


def _largest(matrices: np.ndarray) -> np.ndarray:
    return abs(matrices).max(axis=(-2, -1))
