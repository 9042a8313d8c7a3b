"""An SPDE on a grid whose highest derivatives enter linearly, and whose other terms need not."""

import os
from collections.abc import Sequence
from typing import Self

import numpy as np

from ...runtime.equations.coefficients import Coefficient
from ...runtime.equations.equation import LinearSDE
from ...runtime.equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ...runtime.equations.parametric import Parametric
from ...runtime.parameters.base_study import BaseStudy, FrontEnd
from ...runtime.stepping.run import RunArguments
from ..soundness import Soundness
from .terms import NonlinearTerms


class SemilinearSDE(FrontEnd, Parametric):
    """What `discretize` returns for a nonlinear SPDE. `solve` and `estimate` take it.

    Attributes:
        linear: the linear part, with the additive noise.
        terms: the other terms, whose `coefficients` have the `values` on the grid.
        points: the grid's axes.
        fields: the names of the fields, which the state holds one after another.
    """

    def __init__(
        self, linear: LinearSDE, terms: NonlinearTerms, values: Sequence[Coefficient], objection: Soundness | None
    ) -> None:
        if linear.drift_offset is None:  # the scheme "forced" expects the state that offsets act on
            parts = [c for _, c in linear.parts()]
            linear = linear.with_parts(
                [*parts[: linear.n_matrices], np.zeros(linear.dim), *parts[linear.n_matrices + 1 :]]
            )
        self.linear, self.terms, self.values, self.objection = linear, terms, tuple(values), objection
        self.points, self.fields, self.origin = linear.points, linear.fields, (os.urandom(16),)

    @property
    def dim(self) -> int:
        return self.linear.dim

    @property
    def n_noises(self) -> int:
        """The Brownian motions: those of `diffusion`, of the field noise that adds, and of that which multiplies."""
        return self.linear.n_noises + self.terms.n_field_noises

    @property
    def n_matrices(self) -> int:
        return self.linear.n_matrices

    def parts(self) -> list[tuple[str, Coefficient]]:
        return [*self.linear.parts(), *(("a nonlinear term", value) for value in self.values)]

    def with_parts(self, parts: Sequence[Coefficient]) -> Self:
        made, n = self._copy(), len(parts) - len(self.values)
        made.linear, made.values = self.linear.with_parts(parts[:n]), tuple(parts[n:])
        return made

    def study(
        self, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
        normalize: bool,
    ) -> BaseStudy:  # fmt: skip
        from .study import read_split_study

        return read_split_study(self, params, gradient, ts, x0, given, normalize)

    def __repr__(self) -> str:
        parameters = f", parameters={self.parameters}" * bool(self.parameters)
        return f"SemilinearSDE(fields={self.fields}, dim={self.dim}, n_noises={self.n_noises}{parameters})"
