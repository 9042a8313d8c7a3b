"""A measured system as it was stated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.equations import coefficients
from ..runtime.equations.binding import UNIT
from ..runtime.equations.coefficients import Coefficient, SparseFormula
from ..runtime.equations.parametric import Parametric
from ..runtime.equations.samples import SampledColumns, Value
from ..runtime.jit import bridge
from ..runtime.noise.coloured.processes import ColouredProcess
from .inputs import Stated, Term

GROUPS = ("measured", "unmeasured", "counted", "efficiencies", "couplings", "observables")


@dataclass(frozen=True, eq=False)
class System(Parametric):
    """It holds only what can be sent to a worker."""

    hamiltonian: Stated
    measured: tuple[Stated, ...]
    unmeasured: tuple[Stated, ...]
    counted: tuple[Stated, ...]
    efficiencies: tuple[Stated, ...]
    observables: tuple[Stated, ...]
    heterodyne: bool
    state: np.ndarray
    is_density: bool  # whether the state is mixed, or may become so
    is_dual: bool = False  # whether the state carries its derivative in a parameter
    processes: tuple[tuple[str, ColouredProcess], ...] = ()  # the coloured parameters of the Hamiltonian, by name
    couplings: tuple[Stated, ...] = ()  # what one standard deviation of each adds to it, if it is affine in them

    @property
    def dynamics(self) -> tuple[Stated, ...]:
        return (self.hamiltonian, *self.measured, *self.unmeasured, *self.counted, *self.efficiencies, *self.couplings)

    def parts(self) -> list[tuple[str, Coefficient]]:
        operators = (*self.dynamics, *self.observables)
        return [(name, term.coefficient) for name, terms, slopes in operators for term in (*terms, *slopes)]

    def bind(self, values: Mapping[str, Value]) -> "System":
        """A process that is no mere factor stays a parameter, for which each block of paths brings its samples."""
        kept = () if self.couplings else self.processes
        means = {name: SampledColumns(np.full(1, -np.inf), np.full((1, 1, 1), own.mean)) for name, own in kept}
        return super().bind({**values, **means})

    def with_parts(self, parts: Sequence[Coefficient]) -> "System":
        rest = iter(parts)

        def filled(stated: Stated) -> Stated:
            terms, slopes = (tuple(Term(next(rest), matrix) for _, matrix in group) for group in stated[1:])
            return Stated(stated.name, terms, slopes)

        return self._mapped(filled)

    def _mapped(self, change: Callable[[Stated], Stated]) -> "System":
        hamiltonian = change(self.hamiltonian)
        groups = (tuple(map(change, getattr(self, g))) for g in GROUPS)
        measured, unmeasured, counted, shares, couplings, observables = groups
        return System(
            hamiltonian, measured, unmeasured, counted, shares, observables, self.heterodyne, self.state,
            self.is_density, self.is_dual, self.processes, couplings,
        )  # fmt: skip

    @property
    def n_matrices(self) -> int:
        return sum(len(terms) + len(slopes) for _, terms, slopes in (*self.dynamics, *self.observables))

    @property
    def n_channels(self) -> int:
        return len(self.measured) * (1 + self.heterodyne)

    @cached_property
    def start(self) -> np.ndarray:
        return np.outer(self.state, self.state.conj()) if self.is_density and self.state.ndim == 1 else self.state

    def unwatched(self) -> "System":
        """Return the system with all of its light lost, so that its one path is the mean of this system's."""
        lost = (*self.measured, *self.unmeasured, *self.counted)
        return replace(self, measured=(), efficiencies=(), counted=(), unmeasured=lost, is_density=True)

    def differentiated(self, parameter: str, reals: tuple[str, ...]) -> "System":
        """Return the system with the derivatives of its operators, times the new parameter `UNIT`.

        `reals` are the parameters whose values are real.
        """

        def slope(name: str, c: coefficients.Formula) -> Term:
            found = bridge.derivatives.derivatives(name, coefficients.expressions(c), (), parameter, UNIT, reals)
            if isinstance(c, SparseFormula):
                return Term(SparseFormula(tuple((factor, matrix) for factor, (_, matrix) in zip(found, c.terms))))
            return Term(type(c)(*c.shape, found))

        def with_slopes(stated: Stated) -> Stated:
            held = (c for c, _ in stated.terms if parameter in coefficients.parameters(c))
            return stated._replace(slopes=tuple(slope(stated.name, c) for c in held))

        return replace(self._mapped(with_slopes), observables=self.observables, is_dual=True)
