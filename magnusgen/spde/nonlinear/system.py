"""An SPDE on a grid whose highest derivatives enter linearly, and whose other terms need not."""

import os
from collections.abc import Sequence
from typing import Self

import numpy as np

from ...runtime.equations.coefficients import Coefficient
from ...runtime.equations.equation import LinearSDE
from ...runtime.equations.parametric import Parametric
from ..soundness import Soundness
from .terms import NonlinearTerms


class SemilinearSystem(Parametric):
    """A `linear_part` with the additive noise, and other `terms`, whose coefficients have the `values` on the grid."""

    def __init__(
        self, linear: LinearSDE, terms: NonlinearTerms, values: Sequence[Coefficient], objection: Soundness | None
    ) -> None:
        if linear.drift_offset is None:  # the scheme "forced" expects the state that offsets act on
            parts = [c for _, c in linear.parts()]
            linear = linear.with_parts(
                [*parts[: linear.n_matrices], np.zeros(linear.dim), *parts[linear.n_matrices + 1 :]]
            )
        self.linear_part, self.terms, self.values, self.objection = linear, terms, tuple(values), objection
        self.points, self.fields, self.origin = linear.points, linear.fields, (os.urandom(16),)

    @property
    def dim(self) -> int:
        return self.linear_part.dim

    @property
    def n_noises(self) -> int:
        """The Brownian motions: those of `diffusion`, of the field noise that adds, and of that which multiplies."""
        return self.linear_part.n_noises + self.terms.n_field_noises

    @property
    def n_matrices(self) -> int:
        return self.linear_part.n_matrices

    def parts(self) -> list[tuple[str, Coefficient]]:
        return [*self.linear_part.parts(), *(("a nonlinear term", value) for value in self.values)]

    def with_parts(self, parts: Sequence[Coefficient]) -> Self:
        made, n = self._copy(), len(parts) - len(self.values)
        made.linear_part, made.values = self.linear_part.with_parts(parts[:n]), tuple(parts[n:])
        return made
