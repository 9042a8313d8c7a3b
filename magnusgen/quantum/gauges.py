"""What a pilot looks at on each path, and the sizes that its errors are relative to."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..runtime.noise.noise import Noise
from ..runtime.stepping.loop import Loop
from ..runtime.stepping.state import Parts, State
from ..runtime.stepping.stepper import Block
from .algebra import Matrices, dagger, summands
from .coloured import ColouredHamiltonian
from .evaluation import Operator
from .lanes import TOTALS
from .operators import Operators, observed_parts
from .splitting import Splitting
from .stepper import MeasuredStepper, measured_parts

N_DIRECTIONS = 8  # random vectors that a large state is applied to, which keeps its Frobenius norm to about a tenth
SQUARES = 4  # times `tol` is allowed in second moments, which keep histograms right where a symmetry fixes the mean
SPREAD, TRACE = 0.25, 1e-3  # shares of √mean⟨O⟩² and of √mean⟨O†O⟩, that stand in for the size of a mean near zero


class Gauges:
    """The quantities: observables, the rates of clicks, any kept state, the record, the counts and the likelihood.

    The expectations are two parts of each observable and rate, their squares, the channels' signals, and the two that
    give the frequency.
    """

    def __init__(self, operators: Operators, keeps_states: bool) -> None:
        rates = [replace(jump, evaluate=partial(_rate, jump)) for jump in operators.counted]
        observables, dim = [*operators.observables, *rates], operators.dim
        self.observed = observed_parts(observables, True) + [partial(_power, operator) for operator in observables]
        self.observed += observed_parts([channel.times(2) for channel in operators.channels], False)
        self.observed += [partial(_signal, operators, is_turned) for is_turned in (False, True)]
        self.n_observables, self.n_counted, self.n_channels = len(observables), len(rates), len(operators.channels)
        is_small = dim <= N_DIRECTIONS
        self.directions = np.eye(dim) if is_small else np.random.default_rng(0).normal(size=(dim, N_DIRECTIONS))
        self.keeps_states = keeps_states
        self.n_totals = self.n_channels + self.n_counted + 1
        widths = [1] * self.n_observables + [self.directions.size] * keeps_states + [1] * self.n_totals
        self.edges, self.n_values = np.cumsum([0, *widths[:-1]]), 2 * sum(widths)

    def parts(self, operators: Operators, dtype: np.dtype) -> Parts:
        return measured_parts(operators.system, operators.start.size * self.keeps_states, len(self.observed), dtype)

    def of_states(self, operators: Operators, out: State, slots: np.ndarray) -> np.ndarray:
        """Return the quantities that follow from the state, as (paths, slots, entries)."""
        parts = out["expectations"][:, slots, : 2 * self.n_observables]
        found = parts[..., ::2] + 1j * parts[..., 1::2]
        if not self.keeps_states:
            return found
        x = out["states"][:, slots].reshape(*found.shape[:2], *operators.start.shape)
        seen = x @ self.directions if x.ndim == 4 else x[..., None] * (x.conj() @ self.directions)[..., None, :]
        return np.concatenate([found, seen.reshape(*found.shape[:2], self.directions.size)], axis=-1)

    def growth(self, expectations: np.ndarray) -> np.ndarray:
        """Return the rates at which the totals grow in the mean, as far as those are linear in the state."""
        n, found = self.n_observables, np.zeros((*expectations.shape[:-1], self.n_totals))
        found[..., : self.n_channels] = expectations[..., 3 * n : -2]
        found[..., self.n_channels : -1] = expectations[..., 2 * (n - self.n_counted) : 2 * n : 2]
        return found

    def values(self, operators: Operators, out: State, slots: np.ndarray) -> np.ndarray:
        """Return all quantities and their squares, as (paths, slots, 2, entries)."""
        totals = (out[name][:, slots] for name in ("record", "counts", "log_likelihood"))
        values = np.concatenate([self.of_states(operators, out, slots), *totals], axis=-1)
        return np.stack([values, values.real**2 + values.imag**2], axis=2)

    def norms(self, values: np.ndarray) -> np.ndarray:
        """Return the norm of each quantity's entries, which lie along the last axis."""
        return np.sqrt(np.add.reduceat(values.real**2 + values.imag**2, self.edges, axis=-1))

    def sizes(self, norms: np.ndarray, expectations: np.ndarray) -> np.ndarray:
        """Return sizes of the shape (2, quantities), from the norms of mean values and the mean expectations."""
        (first, second), n = norms.max(axis=0), self.n_observables
        floors, spreads = np.zeros(len(first)), SPREAD * np.sqrt(second)
        floors[:n], floors[-1 - self.n_counted :] = (
            TRACE * np.sqrt(expectations[:, 2 * n : 3 * n].max(axis=0).clip(0)),
            1,
        )
        spreads[n : n + self.keeps_states] = 0
        spreads[-self.n_totals :] /= SPREAD  # a total is mostly noise, so its size is that of a path
        found = np.max([first, spreads, floors], axis=0), SQUARES * np.maximum(second, floors**2)
        return np.array(found).clip(np.finfo(float).tiny)

    def frequency(self, expectations: np.ndarray) -> float:
        """The root mean square rate at which H turns the jump operators, in the states that the paths visit."""
        plain, turned = expectations[:, -2:].max(axis=0)
        return math.sqrt(max(turned, 0) / plain) if plain > 0 else 0.0


class Walk:
    """Some paths of a pilot, which are taken through their saved times a few at a time."""

    def __init__(self, method: Splitting, gauges: Gauges, noise: Noise, is_reversed: bool = False) -> None:
        self.method, self.noise, self.is_reversed = method, noise, is_reversed
        self.parts = gauges.parts(method.operators, method.dtype)
        waiting = np.zeros((noise.n_paths, 2 * bool(method.operators.counted)))
        has_processes, paths = method.operators.system.processes, range(noise.n_paths)
        filters = ColouredHamiltonian(method.operators, noise).start(paths) if has_processes else State()
        self.carried = State(state=np.tile(method.x0, (noise.n_paths, 1)), waiting=waiting, **filters)
        self.totals: dict[str, np.ndarray] = {}

    def through(self, saves: np.ndarray) -> State:
        """Go on from the first of these grid indices to the last. Only the run's start is filled in slot 0."""
        out = State.empty(self.parts, (len(self.carried["state"]), len(saves)))
        for name, array in out.items():
            array[:, 0] = self.totals.get(name, 0)
        stepper = MeasuredStepper(self.method, self.noise, saves, self.is_reversed)
        Loop(stepper).resume(Block(range(len(self.carried["state"])), out, self.carried))
        self.totals = {name: out[name][:, -1].copy() for name in TOTALS}
        return out


def _square(a: Matrices) -> Matrices:
    return (dagger(a) @ a + a @ dagger(a)) * 0.5


def _rate(jump: Operator, t: np.ndarray, paths: range) -> Matrices:
    return dagger(jump.at(t, paths)) @ jump.at(t, paths)


def _power(observable: Operator, t: np.ndarray, paths: range) -> Matrices:
    return _square(observable.at(t, paths))


def _signal(operators: Operators, is_turned: bool, t: np.ndarray, paths: range) -> Matrices:
    """The sum of the squares of the jump operators that have stages, or of their commutators with H's terms."""
    h = operators.hamiltonian.at(t, paths)
    jumps = (jump.at(t, paths) for jump in (operators.channels if operators.counted else operators.jumps))
    turned = (term @ c - c @ term for c in jumps for term in summands(h))
    return sum(map(_square, turned if is_turned else jumps), summands(h)[0] * 0)
