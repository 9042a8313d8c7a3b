"""A nonlinear SPDE with values for its parameters and with its start, and the factors that its steps are made of."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ...runtime.equations.evaluation import Evaluator
from ...runtime.equations.model import Model
from ...runtime.equations.samples import PerPath, representatives
from ...runtime.schemes.forced_recipe import CoefficientSampler, StepCoefficients
from ...runtime.stepping.state import Part, Parts
from .linear_flows import LinearFlow, linear_flow
from .noise_factor import NoiseFactor
from .reaction import Reaction
from .system import SemilinearSystem


@dataclass(frozen=True, eq=False)
class SplitMember:
    """A member of a task. What it derives is kept for the pilots and the run, and is made again in another process."""

    sde: SemilinearSystem
    start: float
    longest_gap: float  # between two saved times
    x0: np.ndarray  # (fields × points,), in the dtype of the result
    starts: PerPath | None
    first_path: int = 0  # that the values of each `PerPath` begin with

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def parts(self) -> Parts:
        return {"x": Part(len(self.x0), self.x0.dtype)}

    @property
    def dtype(self) -> np.dtype:
        """The type in which the steps work, which has double precision."""
        return np.result_type(self.x0, float)

    @cached_property
    def model(self) -> Model:
        """The linear part."""
        return Model(self.sde.linear_part, self.start, 1, self.first_path, self.starts)

    @cached_property
    def linear_coefficients(self) -> StepCoefficients:
        """The coefficients of the linear part in the middle of the first gap between saved times."""
        return CoefficientSampler(self.model).over(self.start, self.longest_gap)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The coefficients of the nonlinear terms. They are offsets, which follow a matrix that is not used."""
        n_points = len(self.x0) // len(self.sde.fields)
        parts = [("", sparse.csr_array((n_points, n_points))), *self.sde.parts()[len(self.sde.linear_part.parts()) :]]
        return Evaluator(parts, n_points, self.start, 1, n_matrices=1, first_path=self.first_path)

    def coefficients(self, time: float, paths: range) -> list[np.ndarray]:
        """Return the values of the coefficients, each in the shape (paths or 1, points)."""
        evaluator, at = self.evaluator, np.array([time])
        values = (np.asarray(evaluator.value(k, at, None, paths)) for k in range(1, len(evaluator.given)))
        return [value.reshape(-1, evaluator.rows) for value in values]

    @cached_property
    def linear(self) -> LinearFlow:
        return linear_flow(self.model, len(self.sde.fields), self.dtype, self.longest_gap)

    def reaction(self, compiles: bool) -> Reaction | None:
        terms = self.sde.terms
        return Reaction(terms, self.dtype.kind == "f", compiles) if any(f != 0 for f in terms.drift) else None

    def noise_factor(self, compiles: bool) -> NoiseFactor:
        return NoiseFactor(self.sde.terms, self.dtype.kind == "f", self.model.n_channels, compiles)

    def for_paths(self, paths: range) -> Self:
        return replace(self._of_rows(slice(paths.start, paths.stop)), first_path=paths.start)

    def for_pilots(self, n_paths: int) -> Self:
        """Return the member with its paths reordered, so that the first few stand for all of their own values."""
        own = self.sde.per_path_values
        return self._of_rows(representatives(own, n_paths)) if own or self.starts else self

    def _of_rows(self, rows: slice | np.ndarray) -> Self:
        return replace(self, sde=self.sde.of_paths(rows), starts=self.starts and self.starts.of_paths(rows))

    def own_values(self, paths: range) -> np.ndarray:
        return np.hstack([self.evaluator.own(v, paths).reshape(len(paths), -1) for v in self.sde.per_path_values])

    def on_path(self, path: int) -> Self:
        n_paths = self.sde.per_path_values[0].n_paths or 1
        return replace(self, sde=self.sde.on_path((path - self.first_path) % n_paths))
