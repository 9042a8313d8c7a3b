"""A measured system as it was stated, and its operators ready to be evaluated."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..runtime.equations.coefficients import is_scipy
from ..runtime.equations.model import Model
from ..runtime.schemes import letters
from ..runtime.schemes.step import derived_step
from .inputs import FEWEST_SPARSE_LEVELS, Stated

Matrices: TypeAlias = Any  # an array (times or 1, d, d), or one of SciPy's untyped sparse matrices

FREE_ORDER = 4  # of the Magnus series for a Hamiltonian that varies, so that a drive adds little to the step's error
MOST_DENSE_LEVELS = 256  # of a ket with sparse operators, up to which forming their exponentials once is the faster
SKEW = 1e-9  # of the largest entry, by which a matrix may differ from its adjoint and count as Hermitian
N_PROBES = 33  # times at which an operator that varies is looked at, to learn its size


def dagger(a: Matrices) -> Matrices:
    return a.conj().T if is_scipy(a) else a.conj().swapaxes(-1, -2)


def is_hermitian(a: Matrices) -> bool:
    return bool(abs(a - dagger(a)).max() <= SKEW * abs(a).max())


def norm_bound(positive: Matrices) -> np.ndarray:
    """At least the largest eigenvalue of each Hermitian matrix."""
    return np.atleast_1d(abs(positive).sum(axis=-1).max(axis=-1))


@dataclass(frozen=True, eq=False)
class System:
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

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(sorted({name for _, sde in (*self.dynamics, *self.observables) for name in sde.parameters}))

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

    def unwatched(self) -> "System":
        """With all of its light lost, so that its one path is the mean of this system's."""
        lost = (*self.measured, *self.unmeasured)
        return replace(self, measured=(), efficiencies=(), unmeasured=lost)

    def bound(self, values: Mapping[str, Any]) -> "System":
        """With these values for its parameters."""

        def each(operators: Iterable[Stated]) -> tuple[Stated, ...]:
            return tuple(Stated(name, sde.bind({p: values[p] for p in sde.parameters})) for name, sde in operators)

        groups: dict[str, Any] = {name: each(getattr(self, name)) for name in ("measured", "unmeasured", "observables")}
        return replace(self, hamiltonian=each([self.hamiltonian])[0], **groups) if values else self


class Operator:
    """`factor` times a stated operator."""

    def __init__(self, name: str, model: Model, factor: complex = 1) -> None:
        self.name, self.model, self.factor = name, model, factor
        self.is_constant = model.is_constant

    @classmethod
    def of(cls, stated: Stated, start: float, keeps_sparse: bool) -> "Operator":
        model = Model(stated.sde, start, 1 if keeps_sparse else None)
        model.evaluator.allows_complex = True
        return cls(stated.name, model)

    def times(self, factor: complex) -> "Operator":
        return Operator(self.name, self.model, self.factor * factor)

    def at(self, t: np.ndarray) -> Matrices:
        """A sparse one must be asked for one time, unless it is constant."""
        return self._constant if self.is_constant else self._at(t)

    @cached_property
    def _constant(self) -> Matrices:
        return self._at(np.array([self.model.start]))

    def _at(self, t: np.ndarray) -> Matrices:
        try:
            return _unstacked(self.model.at(t).drift) * self.factor
        except ValueError as error:
            raise ValueError(str(error).replace("drift", self.name)) from None


def _unstacked(stack: Any) -> Matrices:
    return stack if isinstance(stack, np.ndarray) else stack.matrix


class Operators:
    """A bound system from `span[0]` to `span[1]`: H, the c = √η L of each channel, and the l of what is lost."""

    def __init__(self, system: System, span: tuple[float, float]) -> None:
        self.system, self.start, self.span, self.dim = system, system.start, span, len(system.start)
        self.is_density = system.is_density
        found = [Operator.of(stated, span[0], keeps_sparse=True) for stated in system.dynamics]
        self.is_constant = all(operator.is_constant for operator in found)
        is_large = self.dim > (MOST_DENSE_LEVELS if self.is_constant else FEWEST_SPARSE_LEVELS)
        # Operators no larger than a density matrix cost it little, and their zeros are still skipped.
        self.is_sparse = is_large and not self.is_density and all(o.model.algebra.fills_in for o in found)
        if not self.is_sparse:
            found = [Operator.of(stated, span[0], keeps_sparse=False) for stated in system.dynamics]
        self.hamiltonian, *self.jumps = found
        phases = (math.sqrt(0.5), -1j * math.sqrt(0.5)) if system.heterodyne else (1,)
        shares = list(zip(self.jumps, system.efficiencies))
        self.channels = [jump.times(math.sqrt(share) * phase) for jump, share in shares for phase in phases]
        self.losses = [jump.times(math.sqrt(1 - share)) for jump, share in shares if share < 1]
        self.losses += self.jumps[len(shares) :]
        self.observables = [self._observable(stated) for stated in system.observables]
        self.is_all_constant = self.is_constant and all(operator.is_constant for operator in self.observables)

    def _observable(self, stated: Stated) -> Operator:
        operator = Operator.of(stated, self.span[0], keeps_sparse=True)
        return operator if operator.is_constant or self.is_sparse else Operator.of(stated, self.span[0], False)

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Times, each in an array of its own, at which the operators have their typical values."""
        shares = (np.arange(1 if self.is_constant else N_PROBES) + math.pi / 4) / N_PROBES
        return list((self.span[0] + shares * (self.span[1] - self.span[0]))[:, None])

    def free_logarithm(self, t: np.ndarray, h: np.ndarray) -> Matrices:
        """That of the evolution under H alone, from each of `t` for the time `h`: `solve`'s series with no noise."""
        model, name = self.hamiltonian.model, self.hamiltonian.name
        alphabet = letters.alphabet(model, FREE_ORDER)
        try:
            found = letters.in_time(model, alphabet, FREE_ORDER, t, h, None, range(0))
        except ValueError as error:
            raise ValueError(str(error).replace("drift", name)) from None
        self._check_hermitian([_unstacked(letter) for letter in found], t, h)
        found = [letter * -1j for letter in found]
        if len(found) == 1:
            return _unstacked(found[0])
        step = derived_step(alphabet, FREE_ORDER, 0, 1, (), False, False)
        return _unstacked(step.logarithm(found, step.weigh(np.empty((1, 0, step.modes)))))

    def check_hamiltonian(self) -> None:
        """At once, before anything is compiled. One that varies is checked on each step."""
        if self.hamiltonian.is_constant:
            self.free_logarithm(self.probes[0], np.ones(1))

    def _check_hermitian(self, found: list[Matrices], t: np.ndarray, h: np.ndarray) -> None:
        size = max(abs(letter).max() for letter in found)
        if (skew := max(abs(letter - dagger(letter)).max() for letter in found)) > SKEW * size:
            when = "" if self.hamiltonian.is_constant else f" between t = {t[0]:g} and {t[-1] + h[-1]:g}"
            raise ValueError(
                f"hamiltonian must be Hermitian, but differs from its adjoint{when} by {skew / size:.2g} of its "
                "largest entry; put losses in measured or unmeasured"
            )
