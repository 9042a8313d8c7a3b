"""The formulas of an `SDE` after they have been checked, as its study and its expansion read them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from ..runtime.equations.equation import LinearSDE
from ..runtime.equations.field_noise import lower_factor
from ..runtime.parameters.base_study import FrontEnd
from .dynamics import Dynamics
from .reading import Formulas, dynamics_of, parameter_symbols


@dataclass(frozen=True, eq=False, repr=False)
class StatedSDE(FrontEnd):
    state: tuple[sympy.Symbol, ...]
    drift: Formulas
    diffusion: tuple[Formulas, ...]  # one vector for each noise
    calculus: str
    correlation: np.ndarray | None
    parameters: tuple[str, ...]  # the names of the symbols that need values, sorted
    linear: LinearSDE | None = None

    @property
    def dim(self) -> int:
        return len(self.state)

    @property
    def n_noises(self) -> int:
        return len(self.diffusion)

    @property
    def vectors(self) -> tuple[Formulas, ...]:
        """The drift, and then the diffusion of each noise."""
        return self.drift, *self.diffusion

    @cached_property
    def parameter_symbols(self) -> list[sympy.Symbol]:
        return sorted(parameter_symbols(self.state, self.vectors), key=lambda symbol: symbol.name)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The vector fields that steps are made from."""
        mixing = None if self.correlation is None else lower_factor(self.correlation)
        return dynamics_of(self.state, self.parameters, self.vectors, mixing, self.calculus == "ito")
