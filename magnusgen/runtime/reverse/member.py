"""One equation of a backward pass, with the block equation of its derivatives and the cotangents to pull back."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, Self, cast

import numpy as np

from ..equations.algebra import Stack
from ..equations.binding import UNIT
from ..equations.equation import LinearSDE
from ..equations.model import CoefficientValues, Model
from ..equations.samples import PerPath, Sampled, Value
from ..stepping.request import LinearMember
from .perturbations import Perturbations

if TYPE_CHECKING:
    from ..equations.blocks import Blocks


class Cotangents(Protocol):
    """The derivatives in the saved states of some real outputs of each path."""

    @property
    def n_outputs(self) -> int: ...

    def __call__(self, xs: np.ndarray, paths: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs (paths, outputs) and μ (paths, outputs, times, entries) of the saved states `xs`.

        An output changes by Re Σ μ dx. So μ is the conjugate of a cotangent, and the pass needs only transposes.
        """

    def for_paths(self, paths: range) -> Self:
        """Return a copy for another process, without what belongs to other paths."""


@dataclass(frozen=True, eq=False)
class StackedTangents(Model):
    """The block equations along all perturbations, as one equation that changes in time.

    Asked for some times repeated once for each perturbation, it gives the coefficients along each in turn. So a recipe
    makes the derivatives of all its matrices in one call, by the very arithmetic that makes the matrices.
    """

    n_directions: int = 1

    @property
    def is_pathwise(self) -> bool:
        return False

    @cached_property
    def is_constant(self) -> bool:
        return False

    def at(self, t: np.ndarray, z: np.ndarray | None = None, paths: range = range(0)) -> CoefficientValues:
        lead = self.n_directions, len(t) // self.n_directions
        found = super().at(t[: lead[1]], None, range(lead[0]))

        def in_turn(stack: Stack) -> Stack:
            if isinstance(stack, np.ndarray):
                return np.broadcast_to(stack, (*lead, self.dim, self.dim)).reshape(len(t), self.dim, self.dim)
            blocks = cast("Blocks", stack)
            return replace(blocks, matrix=blocks.repeated(len(t)))

        corrections = in_turn(found.ito_correction), in_turn(found.square_correction)
        return CoefficientValues(in_turn(found.drift), *corrections, list(map(in_turn, found.diffusion)))


@dataclass(frozen=True)
class ReverseMember:
    """A member of a task. `values` are those of the parameters of `blocks`, with a random direction."""

    plain: LinearMember
    blocks: LinearSDE  # the equation of X and of its derivative along a direction, whose parameters have no values
    values: Mapping[str, Value]
    perturbations: Perturbations
    cotangents: Cotangents

    def tangent(self, direction: Mapping[str, Value]) -> Model:
        """Return the block equation along a direction. Parameters that it leaves out keep their random amounts."""
        model, sde = self.plain.model, self.blocks.bind({**self.values, **direction, UNIT: np.float64(1)})
        return replace(model, sde=sde, starts=None, columns=2 * (model.columns or model.rows))

    def stacked_tangents(self) -> StackedTangents:
        model = self.tangent({name: PerPath(v) for name, v in self.perturbations.directions().items()})
        settings = {field.name: getattr(model, field.name) for field in fields(model)}
        return replace(StackedTangents(**settings), first_path=0, n_directions=len(self.perturbations.each))

    @property
    def tangent_start(self) -> np.ndarray:
        """An initial value of the block equation, from which recipes read the size and the type."""
        x0 = self.plain.x0
        return np.zeros((len(x0) + self.plain.model.rows, x0.shape[1]), x0.dtype)

    @property
    def first_path(self) -> int:
        return self.plain.first_path

    def for_paths(self, paths: range) -> Self:
        rows = slice(paths.start, paths.stop)
        values = {name: v.of_paths(rows) if isinstance(v, PerPath | Sampled) else v for name, v in self.values.items()}
        return replace(
            self, plain=self.plain.for_paths(paths), values=values, cotangents=self.cotangents.for_paths(paths)
        )

    def own_values(self, paths: range) -> np.ndarray:
        return self.plain.own_values(paths)

    def on_path(self, path: int) -> Self:
        row = path - self.first_path
        values = {name: v.on_path(row) if isinstance(v, PerPath | Sampled) else v for name, v in self.values.items()}
        return replace(self, plain=self.plain.on_path(path), values=values)
