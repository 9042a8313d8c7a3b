"""Measuring the bias of a measured system's steps, for `solve`'s search: paths of its own, against finer steps."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..runtime.accuracy.pilot import KEY, MOST_TIMES
from ..runtime.base.grid import Grid, lazy_pieces
from ..runtime.noise.sources import Drawn
from .monitor import ROOM, Gaussians, Monitor, observed_parts, stepper_for
from .record import Record, Straight
from .system import Matrices, Operator, Operators, dagger
from .work import Outputs

CHEAP = 6e7  # nanoseconds, up to which a pilot may add paths
FIRST_PATHS, MOST_PATHS = 128, 1 << 15
VALUE = 40.0  # nanoseconds to compare one number
RUNS = 5  # the steps that a path takes for each coarse one
N_DIRECTIONS = 8  # random vectors that a large state is applied to, which keeps its Frobenius norm to a tenth
N_GLANCES = 8  # more times, at which only the frequency is measured
RESOLVED = 2.5  # radians in a step, past which a turning signal can be mistaken for a slower one at both step sizes
UNTRUSTED = 0.2  # an error that makes the search halve the step
SQUARES = 4  # times `tol` is allowed in second moments, which keep histograms right where a symmetry fixes the mean
SPREAD, TRACE = 0.25, 1e-3  # shares of √mean⟨O⟩² and of √mean⟨O†O⟩, that stand in for the size of a mean near zero
CLEAR = 5  # times its uncertainty, a bias needs no more paths


@dataclass(frozen=True)
class Halves:
    """The coarse steps' noise on their halves. The mean of both orders cancels the largest error on each path."""

    drawn: Drawn
    sign: int

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        wholes = range(intervals.start // 2, (intervals.stop + 1) // 2)
        xi = self.drawn.gaussians(paths, wholes, 2) @ np.array([[1, 1], [self.sign, -self.sign]]) * math.sqrt(0.5)
        return xi.reshape(*xi.shape[:2], 2 * len(wholes), 1)[:, :, intervals.start % 2 :][:, :, : len(intervals)]


class Pilot:
    """Of the bias in the mean of each observable, or else of the state. With a record, of each path's own error."""

    rate, refinement = 2.0, 2

    def __init__(
        self, operators: Operators, knots: np.ndarray, saved: np.ndarray, dtype: np.dtype, record: Record | None
    ) -> None:
        self.operators, self.knots, self.dtype, self.record = operators, knots, dtype, record
        self.saved = saved[np.linspace(0, len(saved) - 1, min(len(saved), MOST_TIMES)).round().astype(int)]
        self.may_be_rough = not operators.is_constant
        self.enough = 0.0  # an error that is known to be below this needs no more paths
        self.n_observables = n = len(operators.observables)
        gauges = [partial(_power, operator) for operator in operators.observables]
        gauges += [partial(_signal, operators, is_turned) for is_turned in (False, True)]
        self.stepper = stepper_for(operators, [*observed_parts(operators.observables, True), *gauges], dtype)
        self.sizes = operators.start.size * (not n), 3 * n + 2, len(operators.channels)
        dim = operators.dim
        self.directions = (
            np.eye(dim) if dim <= N_DIRECTIONS else np.random.default_rng(0).normal(size=(dim, N_DIRECTIONS))
        )

    def n_paths(self, n_steps: float) -> int:
        if self.record or not self.operators.channels:
            return min(len(self.record.y), self.stepper.grain) if self.record else 1
        grain, n_values = self.stepper.grain, len(self.saved) * (self.n_observables or self.directions.size)
        affordable = CHEAP / (self.stepper.cost * n_steps * RUNS + VALUE * 3 * n_values)
        return max(2 * grain if affordable > 1 else grain, int(min(MOST_PATHS, affordable)) // grain * grain)

    def nanoseconds(self, n_steps: float, n_paths: int | None = None) -> float:
        paths = max(n_paths or self.n_paths(n_steps), self.stepper.grain)
        return n_steps * (self.stepper.cost * paths * RUNS + self.stepper.shared_cost * 3 * self.may_be_rough)

    def error(self, grid: Grid) -> float:
        glances = np.linspace(0, len(grid), N_GLANCES + 1).round().astype(int)
        saves = np.union1d(grid.starts[self.saved], glances)
        coarse, fine = (Monitor(self.operators, self.stepper, grid.refined(k), k * saves) for k in (1, 2))
        counted = saves.searchsorted(grid.starts[self.saved])
        with np.errstate(all="ignore"):
            error = self._own_error(coarse, fine, counted) if self.record else self._bias(coarse, fine, counted)
        return math.inf if math.isnan(error) else error / (1 - self.refinement**-self.rate)

    def _bias(self, coarse: Monitor, fine: Monitor, counted: np.ndarray) -> float:
        """The worst over the times and the observables, plus two standard errors."""
        drawn, most = Drawn(KEY, len(self.operators.channels)), self.n_paths(len(coarse.grid))
        runs = (coarse, drawn), (fine, Halves(drawn, 1)), (fine, Halves(drawn, -1))
        at_once = max(1, ROOM // (64 * len(coarse.saves) * sum(self.sizes) * self.stepper.grain)) * self.stepper.grain
        n, sums = 0, [np.zeros(())] * 4
        while True:
            for paths in lazy_pieces(range(n, min(most, max(FIRST_PATHS, 4 * n))), at_once):
                outs = [self._run(monitor, paths, noise) for monitor, noise in runs]
                rough, *both = (self._values(out, counted) for out in outs)
                smooth = (both[0] + both[1]) / 2
                found = rough - smooth, abs(rough - smooth) ** 2, smooth, outs[1].expectations
                n, sums = paths.stop, [total + part.sum(axis=0) for total, part in zip(sums, found)]
            gap, square, mean, gauges = (total / n for total in sums)
            sizes, bias = self._sizes(mean, gauges[counted]), np.linalg.norm(gap, axis=-1)
            doubt = 2 * np.sqrt((square.sum(axis=-1) - bias**2).clip(0) / n)
            error, least = (float((part / sizes).max()) for part in (bias + doubt, bias - doubt))
            turn = _frequency(gauges) * coarse.grid.spacings.max() / RESOLVED
            if turn > 1:
                return max(error, UNTRUSTED * turn)
            if n >= most or not error > self.enough or error - least <= 2 * error / CLEAR:
                return error

    def _own_error(self, coarse: Monitor, fine: Monitor, counted: np.ndarray) -> float:
        assert self.record
        paths = range(self.n_paths(len(coarse.grid)))
        outs = [self._run(monitor, paths, Straight(self.record, monitor.grid)) for monitor in (coarse, fine)]
        rough, smooth = (self._values(out, counted) for out in outs)
        sizes = self._sizes(abs(smooth).mean(axis=0), outs[1].expectations.mean(axis=0)[counted])
        logarithms = outs[0].log_likelihood - outs[1].log_likelihood, outs[1].log_likelihood
        gap, size = (abs(part).mean(axis=0).max() for part in logarithms)
        return float(np.append(np.linalg.norm(rough - smooth, axis=-1).mean(axis=0) / sizes, gap / max(size, 1)).max())

    def _run(self, monitor: Monitor, paths: range, noise: Gaussians) -> Outputs:
        out = Outputs.empty((len(paths), len(monitor.saves)), *self.sizes, self.dtype)
        monitor.run(paths, out, noise, self.record is not None)
        return out

    def _values(self, out: Outputs, counted: np.ndarray) -> np.ndarray:
        """(paths, times, 2, quantities, entries): each observable or the state, and then its squares."""
        if self.n_observables:
            parts = out.expectations[:, counted, : 2 * self.n_observables]
            values = (parts[..., ::2] + 1j * parts[..., 1::2])[..., None]
        else:
            x = out.states[:, counted].reshape(len(out.states), len(counted), *self.operators.start.shape)
            seen = x @ self.directions if x.ndim == 4 else x[..., None] * (x.conj() @ self.directions)[..., None, :]
            values = seen.reshape(*x.shape[:2], 1, -1)
        return np.stack([values, values.real**2 + values.imag**2], axis=2)

    def _sizes(self, mean: np.ndarray, gauges: np.ndarray) -> np.ndarray:
        """(2, quantities): what the errors are relative to."""
        first, second = np.linalg.norm(mean, axis=-1).max(axis=0)
        if n := self.n_observables:
            floor = TRACE * np.sqrt(gauges[:, 2 * n : 3 * n].max(axis=0).clip(0))
            first, second = np.max([first, SPREAD * np.sqrt(second), floor], axis=0), np.maximum(second, floor**2)
        return np.array([first, SQUARES * second]).clip(np.finfo(float).tiny)


def _square(a: Matrices) -> Matrices:
    return (dagger(a) @ a + a @ dagger(a)) * 0.5


def _power(observable: Operator, t: np.ndarray) -> Matrices:
    return _square(observable.at(t))


def _signal(operators: Operators, is_turned: bool, t: np.ndarray) -> Matrices:
    """The sum of the squares of the jump operators, or of their commutators with H."""
    h = operators.hamiltonian.at(t)
    jumps = (jump.at(t) for jump in operators.jumps)
    return sum((_square(h @ c - c @ h if is_turned else c) for c in jumps), h * 0)


def _frequency(gauges: np.ndarray) -> float:
    """The root mean square rate at which H turns the jump operators, in the states that the paths visit."""
    plain, turned = gauges[:, -2:].max(axis=0)
    return math.sqrt(max(turned, 0) / plain) if plain > 0 else 0.0
