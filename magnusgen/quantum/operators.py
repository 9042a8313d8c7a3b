"""All operators of a measured system, ready to be evaluated at any time."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np

from ..runtime.base import legendre
from ..runtime.schemes.letters import legendre_coefficient
from ..runtime.schemes.step import Tree, derived_step
from .algebra import SKEW, Matrices, dagger, dense, dual_dagger, norm_bound, skewness
from .evaluation import NO_PATHS, Changes, Operator, evaluated
from .system import System

Observed = Callable[[np.ndarray, range], Matrices]  # a Hermitian matrix at some times, on some paths

FREE_ORDER = 4  # of the Magnus series for a Hamiltonian that varies, so that a drive adds little to the step's error
N_PROBES = 33  # times at which an operator that varies is looked at, to learn its size


def observed_parts(observables: Sequence[Operator], is_complex: bool) -> list[Observed]:
    """Return the Hermitian matrices whose expectations are each observable's real part, and then its imaginary part."""

    def part(observable: Operator, factor: complex, t: np.ndarray, paths: range) -> Matrices:
        matrix = observable.at(t, paths) * factor
        return matrix + dagger(matrix)

    return [partial(part, o, factor) for o in observables for factor in (0.5, -0.5j)[: 1 + is_complex]]


class Operators:
    """A bound system from `span[0]` to `span[1]`: H, the c = √η L of each channel, the l of what is lost, and each L
    that is counted. Values that are given for each path begin with those of `first_path`.
    """

    def __init__(self, system: System, span: tuple[float, float], first_path: int = 0) -> None:
        self.system, self.start, self.span, self.dim = system, system.start, span, len(system.start)
        self.is_density, self.is_dual = system.is_density, system.is_dual
        self.dagger: Callable[[Matrices], Matrices] = dual_dagger if self.is_dual else dagger
        ready = partial(evaluated, start=span[0], first_path=first_path, is_dual=self.is_dual)
        self.hamiltonian = ready(system.hamiltonian, self.dim)
        groups = system.measured, system.unmeasured, system.counted
        measured, unmeasured, self.counted = ([ready(stated, self.dim) for stated in group] for group in groups)
        self.jumps = [*measured, *unmeasured, *self.counted]
        phases = (math.sqrt(0.5), -1j * math.sqrt(0.5)) if system.heterodyne else (1,)
        shares = [(jump, ready(stated, 1)) for jump, stated in zip(measured, system.efficiencies)]
        self.channels = [jump.share(s, False, self.is_dual).times(phase) for jump, s in shares for phase in phases]
        self.losses = [jump.share(s, True, self.is_dual) for jump, s in shares if not _is_whole(s)] + unmeasured
        self.observables = [ready(stated, self.dim, is_dual=False) for stated in system.observables]
        self.couplings = [ready(stated, self.dim) for stated in system.couplings]
        changes = [each.changes for each in (self.hamiltonian, *self.couplings, *self.jumps, *self.channels)]
        self.changes = Changes.joined([*changes, Changes(*[bool(system.processes)] * 3)])
        self.all_changes = Changes.joined([self.changes, *(each.changes for each in self.observables)])
        self.is_constant, self.is_all_constant = not self.changes.in_time, not self.all_changes.in_time
        self.some_path = range(first_path, first_path + 1)

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Groups of times at which the operators have their typical values."""
        shares = (np.arange(1 if self.is_constant else N_PROBES) + math.pi / 4) / N_PROBES
        times = self.span[0] + shares * (self.span[1] - self.span[0])
        return list(times[:, None]) if self.changes.as_it_likes else [times]

    def typical(self, operator: Operator) -> Matrices:
        """Return an operator in the middle of the span, on one path."""
        return operator.at(np.array([self.span[0] + (self.span[1] - self.span[0]) * math.pi / 6]), self.some_path)

    def plain(self, matrices: Matrices) -> Matrices:
        """Return matrices without their derivatives."""
        return matrices[..., : self.dim, : self.dim] if self.is_dual else matrices

    def norm(self, matrices: Matrices) -> np.ndarray:
        """Return for each time a bound on the eigenvalues on all paths."""
        found = norm_bound(self.plain(matrices))
        return found.reshape(-1, found.shape[-1]).max(axis=0)

    def rate(self, jumps: Sequence[Matrices]) -> Matrices:
        """Return Σ L†L."""
        first, *others = (self.dagger(jump) @ jump for jump in jumps)
        return sum(others, first)

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """Typical bounds on H and on Σ L†L, over all jump operators."""
        energy, *jumps = (float(self.norm(self.typical(each)).max()) for each in (self.hamiltonian, *self.jumps))
        return energy, sum(size * size for size in jumps)

    def free_logarithm(self, t: np.ndarray, h: np.ndarray, paths: range = NO_PATHS) -> Matrices:
        """Return the logarithm of the evolution under H alone, from each of `t` for the time `h`.

        It is the Magnus series of `solve` with no noise.
        """
        n_nodes = FREE_ORDER // 2 + 1 if self.hamiltonian.changes.within_steps else 1
        at_nodes = [self.hamiltonian.at(t + node * h, paths) for node in legendre.gauss(n_nodes)[0]]
        self.check_hermitian(at_nodes, t, h)
        scale = h[:, None, None] * -1j
        if n_nodes == 1:
            return at_nodes[0] * scale
        step = derived_step(tuple((0, k) for k in range(n_nodes)), FREE_ORDER, 0, 1, (), False, False)
        letter = cache(lambda k: legendre_coefficient(at_nodes, k) * scale)
        (weights,) = step.weigh(np.empty((1, 0, step.modes)))
        first, *others = (_member(step.tree, letter, k) * weight for k, weight in enumerate(weights) if weight)
        return sum(others, first)

    def check_hamiltonian(self) -> None:
        """Refuse a constant H that is not Hermitian before anything is compiled. Others are checked on each step."""
        if not self.hamiltonian.changes.in_time:
            self.free_logarithm(self.probes[0][:1], np.ones(1))

    def check_hermitian(self, found: list[Matrices], t: np.ndarray, h: np.ndarray) -> None:
        if (skew := max(skewness(self.plain(matrices)) for matrices in found)) > SKEW:
            when = f" between t = {t[0]:g} and {t[-1] + h[-1]:g}" * self.hamiltonian.changes.in_time
            raise ValueError(
                f"hamiltonian must be Hermitian, but differs from its adjoint{when} by {skew:.2g} of its "
                "largest entry; put losses in measured or unmeasured"
            )


def _member(tree: Tree, letter: Callable[[int], Matrices], k: int) -> Matrices:
    """Return a letter or a commutator. Most have no weight where there is no noise, and so are never formed."""
    if k < len(tree.letters):
        return letter(k)
    left, right = (_member(tree, letter, j) for j in tree.pairs[k - len(tree.letters)])
    return left @ right - right @ left


def _is_whole(efficiency: Operator) -> bool:
    """Return whether it is 1 at all times and on all paths, and has no derivative."""
    found = None if any(efficiency.changes) else dense(efficiency.at(np.empty(0)))
    return found is not None and bool((found == np.eye(found.shape[-1])).all())
