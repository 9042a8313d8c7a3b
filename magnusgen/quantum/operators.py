"""The operators of a measured system, ready to be evaluated at any time."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from ..runtime.base import legendre
from ..runtime.equations.algebra import Stack
from ..runtime.equations.coefficients import is_scipy
from ..runtime.equations.evaluation import Evaluator
from ..runtime.schemes.letters import legendre_coefficient
from ..runtime.schemes.step import derived_step
from .inputs import FEWEST_SPARSE_LEVELS, Stated
from .system import System

Matrices: TypeAlias = Any  # an array (times or 1, d, d), or one of SciPy's untyped sparse matrices
Observed = Callable[[np.ndarray], Matrices]  # a Hermitian matrix at some times

FREE_ORDER = 4  # of the Magnus series for a Hamiltonian that varies, so that a drive adds little to the step's error
MOST_DENSE_LEVELS = 256  # of a ket with sparse operators, up to which forming their exponentials once is the faster
SKEW = 1e-9  # of the largest entry, by which a matrix may differ from its adjoint and count as Hermitian
N_PROBES = 33  # times at which an operator that varies is looked at, to learn its size


def dagger(a: Matrices) -> Matrices:
    return a.conj().T if is_scipy(a) else a.conj().swapaxes(-1, -2)


def is_hermitian(a: Matrices) -> bool:
    return bool(abs(a - dagger(a)).max() <= SKEW * abs(a).max())


def norm_bound(positive: Matrices) -> np.ndarray:
    """Return an upper bound on the largest eigenvalue of each Hermitian matrix."""
    return np.atleast_1d(abs(positive).sum(axis=-1).max(axis=-1))


class Operator:
    """`factor` times a stated operator."""

    def __init__(self, evaluator: Evaluator, factor: complex = 1) -> None:
        self.name, self.evaluator, self.factor = evaluator.names[0], evaluator, factor
        self.is_constant = not evaluator.changes[0]

    @classmethod
    def of(cls, stated: Stated, dim: int, start: float, keeps_sparse: bool) -> "Operator":
        return cls(Evaluator([stated], dim, start, 1 if keeps_sparse else None))

    def times(self, factor: complex) -> "Operator":
        return Operator(self.evaluator, self.factor * factor)

    def at(self, t: np.ndarray) -> Matrices:
        """A sparse operator must be asked for one time, unless it is constant."""
        return self._constant if self.is_constant else _unstacked(self.stack_at(t))

    def stack_at(self, t: np.ndarray) -> Stack:
        return self.evaluator.value(0, t, None, range(0)) * self.factor

    @cached_property
    def _constant(self) -> Matrices:
        return _unstacked(self.stack_at(np.array([self.evaluator.start])))


def _unstacked(stack: Stack) -> Matrices:
    return getattr(stack, "matrix", stack)


def observed_parts(observables: Sequence[Operator], is_complex: bool) -> list[Observed]:
    """Return the Hermitian matrices whose expectations are each observable's real part, and then its imaginary part."""

    def part(observable: Operator, factor: complex, t: np.ndarray) -> Matrices:
        matrix = observable.at(t) * factor
        return matrix + dagger(matrix)

    return [partial(part, o, factor) for o in observables for factor in (0.5, -0.5j)[: 1 + is_complex]]


class Operators:
    """A bound system from `span[0]` to `span[1]`: H, the c = √η L of each channel, and the l of what is lost."""

    def __init__(self, system: System, span: tuple[float, float]) -> None:
        self.system, self.start, self.span, self.dim = system, system.start, span, len(system.start)
        self.is_density = system.is_density
        found = [Operator.of(stated, self.dim, span[0], keeps_sparse=True) for stated in system.dynamics]
        self.is_constant = all(operator.is_constant for operator in found)
        is_large = self.dim > (MOST_DENSE_LEVELS if self.is_constant else FEWEST_SPARSE_LEVELS)
        # Operators no larger than a density matrix cost it little, and their zeros are still skipped.
        self.is_sparse = is_large and not self.is_density and all(o.evaluator.algebra.fills_in for o in found)
        if not self.is_sparse:
            found = [Operator.of(stated, self.dim, span[0], keeps_sparse=False) for stated in system.dynamics]
        self.hamiltonian, *self.jumps = found
        phases = (math.sqrt(0.5), -1j * math.sqrt(0.5)) if system.heterodyne else (1,)
        shares = list(zip(self.jumps, system.efficiencies))
        self.channels = [jump.times(math.sqrt(share) * phase) for jump, share in shares for phase in phases]
        self.losses = [jump.times(math.sqrt(1 - share)) for jump, share in shares if share < 1]
        self.losses += self.jumps[len(shares) :]
        self.observables = [self._observable(stated) for stated in system.observables]
        self.is_all_constant = self.is_constant and all(operator.is_constant for operator in self.observables)

    def _observable(self, stated: Stated) -> Operator:
        operator = Operator.of(stated, self.dim, self.span[0], keeps_sparse=True)
        if operator.is_constant or self.is_sparse:
            return operator
        return Operator.of(stated, self.dim, self.span[0], keeps_sparse=False)

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Times, each in an array of its own, at which the operators have their typical values."""
        shares = (np.arange(1 if self.is_constant else N_PROBES) + math.pi / 4) / N_PROBES
        return list((self.span[0] + shares * (self.span[1] - self.span[0]))[:, None])

    @property
    def difficulty(self) -> float:
        """A quick guess at which of some like systems needs the most steps: the sum of their rates."""
        t = self.probes[len(self.probes) // 2]
        sizes = [float(norm_bound(operator.at(t)).max()) for operator in (self.hamiltonian, *self.jumps)]
        return sizes[0] + sum(size * size for size in sizes[1:])

    def free_logarithm(self, t: np.ndarray, h: np.ndarray) -> Matrices:
        """Return the logarithm of the evolution under H alone, from each of `t` for the time `h`.

        It is the Magnus series of `solve` with no noise.
        """
        n_nodes = FREE_ORDER // 2 + 1 if self.hamiltonian.evaluator.varies[0] else 1
        at_nodes = [self.hamiltonian.stack_at(t + node * h) for node in legendre.gauss(n_nodes)[0]]
        alphabet = tuple((0, k) for k in range(n_nodes))
        found = [legendre_coefficient(at_nodes, k) * h[:, None, None] for k in range(n_nodes)]
        self._check_hermitian([_unstacked(letter) for letter in found], t, h)
        found = [letter * -1j for letter in found]
        if len(found) == 1:
            return _unstacked(found[0])
        step = derived_step(alphabet, FREE_ORDER, 0, 1, (), False, False)
        return _unstacked(step.logarithm(found, step.weigh(np.empty((1, 0, step.modes)))))

    def check_hamiltonian(self) -> None:
        """Refuse a constant H that is not Hermitian before anything is compiled. Others are checked on each step."""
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
