"""What a pilot looks at on each path, and the sizes that its errors are relative to."""

import math
from functools import partial

import numpy as np

from ..runtime.stepping.state import Parts, State
from .operators import Matrices, Operator, Operators, dagger, observed_parts
from .stepper import measured_parts

N_DIRECTIONS = 8  # random vectors that a large state is applied to, which keeps its Frobenius norm to about a tenth
SQUARES = 4  # times `tol` is allowed in second moments, which keep histograms right where a symmetry fixes the mean
SPREAD, TRACE = 0.25, 1e-3  # shares of √mean⟨O⟩² and of √mean⟨O†O⟩, that stand in for the size of a mean near zero


class Gauges:
    """The expectations are each observable's two parts, then its square, then the two that give the frequency."""

    def __init__(self, operators: Operators) -> None:
        observables, dim = operators.observables, operators.dim
        self.observed = observed_parts(observables, True) + [partial(_power, operator) for operator in observables]
        self.observed += [partial(_signal, operators, is_turned) for is_turned in (False, True)]
        self.n_observables = len(observables)
        is_small = dim <= N_DIRECTIONS
        self.directions = np.eye(dim) if is_small else np.random.default_rng(0).normal(size=(dim, N_DIRECTIONS))
        self.n_values = 2 * (self.n_observables or self.directions.size)

    def parts(self, operators: Operators, dtype: np.dtype) -> Parts:
        n_kept = 0 if self.n_observables else operators.start.size
        return measured_parts(n_kept, len(self.observed), len(operators.channels), dtype)

    def empty(self, operators: Operators, n_paths: int, n_saved: int, dtype: np.dtype) -> State:
        """Allocate the parts of a run whose totals start from zero."""
        out = State.empty(self.parts(operators, dtype), (n_paths, n_saved))
        for array in out.values():
            array[:, 0] = 0
        return out

    def values(self, operators: Operators, out: State, slots: np.ndarray) -> np.ndarray:
        """Return each observable or else the state, and their squares, as (paths, slots, 2, quantities, entries)."""
        if self.n_observables:
            parts = out["expectations"][:, slots, : 2 * self.n_observables]
            values = (parts[..., ::2] + 1j * parts[..., 1::2])[..., None]
        else:
            x = out["states"][:, slots].reshape(len(out["states"]), len(slots), *operators.start.shape)
            seen = x @ self.directions if x.ndim == 4 else x[..., None] * (x.conj() @ self.directions)[..., None, :]
            values = seen.reshape(*x.shape[:2], 1, self.directions.size)
        return np.stack([values, values.real**2 + values.imag**2], axis=2)

    def sizes(self, mean: np.ndarray, expectations: np.ndarray) -> np.ndarray:
        """Return sizes of the shape (2, quantities), from the means over paths of values and expectations."""
        first, second = np.linalg.norm(mean, axis=-1).max(axis=0)
        if n := self.n_observables:
            floor = TRACE * np.sqrt(expectations[:, 2 * n : 3 * n].max(axis=0).clip(0))
            first, second = np.max([first, SPREAD * np.sqrt(second), floor], axis=0), np.maximum(second, floor**2)
        return np.array([first, SQUARES * second]).clip(np.finfo(float).tiny)

    def frequency(self, expectations: np.ndarray) -> float:
        """The root mean square rate at which H turns the jump operators, in the states that the paths visit."""
        plain, turned = expectations[:, -2:].max(axis=0)
        return math.sqrt(max(turned, 0) / plain) if plain > 0 else 0.0


def _square(a: Matrices) -> Matrices:
    return (dagger(a) @ a + a @ dagger(a)) * 0.5


def _power(observable: Operator, t: np.ndarray) -> Matrices:
    return _square(observable.at(t))


def _signal(operators: Operators, is_turned: bool, t: np.ndarray) -> Matrices:
    """The sum of the squares of the jump operators, or of their commutators with H."""
    h = operators.hamiltonian.at(t)
    jumps = (jump.at(t) for jump in operators.jumps)
    return sum((_square(h @ c - c @ h if is_turned else c) for c in jumps), h * 0)
