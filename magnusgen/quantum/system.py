"""A measured system as it was stated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from ..runtime.equations.coefficients import Coefficient
from ..runtime.equations.evaluation import Evaluator
from ..runtime.equations.parametric import Parametric
from .inputs import FEWEST_SPARSE_LEVELS, Stated


@dataclass(frozen=True, eq=False)
class System(Parametric):
    """It holds only what can be sent to a worker."""

    hamiltonian: Stated
    measured: tuple[Stated, ...]
    unmeasured: tuple[Stated, ...]
    observables: tuple[Stated, ...]
    efficiencies: tuple[float, ...]
    heterodyne: bool
    state: np.ndarray

    @property
    def dynamics(self) -> tuple[Stated, ...]:
        return (self.hamiltonian, *self.measured, *self.unmeasured)

    def parts(self) -> list[tuple[str, Coefficient]]:
        return [*self.dynamics, *self.observables]

    def with_parts(self, parts: Sequence[Coefficient]) -> "System":
        stated = (Stated(name, c) for (name, _), c in zip(self.parts(), parts))
        hamiltonian, groups = next(stated), (self.measured, self.unmeasured, self.observables)
        measured, unmeasured, observables = (tuple(islice(stated, len(group))) for group in groups)
        return replace(self, hamiltonian=hamiltonian, measured=measured, unmeasured=unmeasured, observables=observables)

    @property
    def n_matrices(self) -> int:
        return len(self.dynamics) + len(self.observables)

    @property
    def n_channels(self) -> int:
        return len(self.measured) * (1 + self.heterodyne)

    @property
    def is_density(self) -> bool:
        """Whether the state is mixed, or may become so."""
        return self.state.ndim == 2 or bool(self.unmeasured) or any(share < 1 for share in self.efficiencies)

    @cached_property
    def start(self) -> np.ndarray:
        return np.outer(self.state, self.state.conj()) if self.is_density and self.state.ndim == 1 else self.state

    def changing(self, start: float) -> list[Evaluator]:
        """Return one evaluator of all operators in the dynamics that change in time, or none if all are constant."""
        dim = len(self.state)
        columns = None if dim <= FEWEST_SPARSE_LEVELS else 1
        changes = Evaluator(self.dynamics, dim, start, columns).changes
        parts = [stated for stated, own in zip(self.dynamics, changes) if own]
        return [Evaluator(parts, dim, start, columns)] if parts else []

    def unwatched(self) -> "System":
        """Return the system with all of its light lost, so that its one path is the mean of this system's."""
        return replace(self, measured=(), efficiencies=(), unmeasured=(*self.measured, *self.unmeasured))
