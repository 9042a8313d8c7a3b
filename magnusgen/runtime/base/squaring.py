"""Squaring exponentials one at a time, for those who need each on the way. See `exponential` for the method."""

from typing import NamedTuple

import numpy as np

from .exponential import NEAR, diagonal_of

TAYLOR_TERMS = 4  # are exact to rounding for a norm of 2⁻¹⁶


class Power(NamedTuple):
    """An exponential, and its diagonal less 1, which holds what 1 + h·rate rounds away."""

    matrix: np.ndarray
    excess: np.ndarray

    @classmethod
    def of_small(cls, y: np.ndarray) -> "Power":
        rest = y / TAYLOR_TERMS
        for k in range(TAYLOR_TERMS - 1, 0, -1):
            rest = np.add(y, y @ rest, order="C") / k
        return cls(rest + np.eye(y.shape[-1]), diagonal_of(rest).copy())

    def squared(self) -> "Power":
        """Each entry of the diagonal comes from whichever form has not lost its digits."""
        crossed = np.multiply(self.matrix, self.matrix.mT, order="C")
        diagonal_of(crossed)[:] = 0
        excess, matrix = self.excess * (2 + self.excess) + crossed.sum(axis=-1), self.matrix @ self.matrix
        diagonal, is_near = diagonal_of(matrix), abs(excess) < NEAR
        np.copyto(diagonal, 1 + excess, where=is_near)
        return Power(matrix, np.where(is_near, excess, diagonal - 1))


def halvings(y: np.ndarray) -> int:
    """How often the largest of a stack must be halved for a norm below 1."""
    return max(int(np.frexp(abs(y).sum(axis=-1).max())[1]), 0)
