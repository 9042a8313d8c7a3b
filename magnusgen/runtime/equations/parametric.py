"""The one way in which values for parameters enter an equation, whatever kind of equation it is."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from . import binding, coefficients
from .coefficients import Coefficient
from .samples import PerPath, Sampled, Value


class Parametric(ABC):
    """An equation that is made of named coefficients, in whose formulas any unknown symbol is a parameter."""

    origin: tuple[Hashable, ...] = ()  # the same in copies, but for the numbers that have been bound

    @abstractmethod
    def parts(self) -> list[tuple[str, Coefficient]]:
        """Return the matrices and then the offsets, with the names that errors give them."""

    @abstractmethod
    def with_parts(self, parts: Sequence[Coefficient]) -> Self:
        """Return a copy with other `parts`, which are in their standard forms."""

    @property
    @abstractmethod
    def n_matrices(self) -> int:
        """How many of the `parts` are matrices."""

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the symbols that need values, sorted."""
        return tuple(sorted({name for template in self._templates if template for name in template.names}))

    @property
    def per_path_values(self) -> list[PerPath | Sampled]:
        """All that is given for each path separately."""
        held = (c for _, c in self.parts() if c is not None and type(c) is not np.ndarray)
        return [value for c in held for value in coefficients.data(c) if value.n_paths]

    def check_numerical(self) -> None:
        """Refuse by name a matrix symbol or an undefined function of time, which only `derive` takes."""
        for name, coefficient in self.parts():
            coefficients.last_noise(name, coefficient)

    def bind(self, values: Mapping[str, Value]) -> Self:
        """Return the equation with one value for each parameter, as `Params.points` gives them. SymPy does no work."""
        if not self.parameters:
            return self
        made = self.with_parts([t.bind(values) if t else c for t, (_, c) in zip(self._templates, self.parts())])
        numbers = [values[name] if isinstance(values[name], np.number) else None for name in self.parameters]
        vars(made).update(parameters=(), origin=(*self.origin, *numbers))
        return made

    def of_paths(self, rows: slice | np.ndarray) -> Self:
        """Return a copy that holds the samples and values of these paths alone."""
        return self.with_parts([coefficients.of_paths(c, rows) for _, c in self.parts()])

    def on_path(self, row: int) -> Self:
        """Return the equation in which all that is given for each path has become its value in this row."""
        each = enumerate(self.parts())
        made = self.with_parts([binding.on_path(name, c, k >= self.n_matrices, row) for k, (name, c) in each])
        vars(made)["origin"] = (*self.origin, *(value.values[row].tobytes() for value in self.per_path_values))
        return made

    @cached_property
    def _templates(self) -> list[binding.Template | None]:
        return [binding.template(name, c, k >= self.n_matrices) for k, (name, c) in enumerate(self.parts())]

    def _copy(self) -> Self:
        """Return a shallow copy that has forgotten what was derived from its parts."""
        made = object.__new__(type(self))
        vars(made).update({name: v for name, v in vars(self).items() if name not in ("parameters", "_templates")})
        return made
