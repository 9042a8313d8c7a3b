"""The paper's method: one series from the start, whose exponential at each saved time is independent of the others."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from . import checks, commutators, threads
from .bridge import generated
from .brownian import Brownian
from .cuda.device import arrays_like
from .engines import engine_for, summer_for
from .grid import lazy_pieces, pieces, rows_of
from .limits import SCRATCH_BYTES
from .model import Model
from .program import Program, Sums
from .progress import Tick, no_tick
from .scheme import full_tree, given_logarithm, given_weights, plain_letters
from .stepping import LONGEST_TASK, slice_size, slots_after
from .work import Trouble, Work


class Truncation(NamedTuple):
    order: int
    drift_weight: int  # what B counts; each A_j counts 1
    backend: str = "cpu"


@lru_cache(maxsize=32)
def _sums(name: str, *arguments: int) -> Sums:
    n_inputs, n_sums, extend, read = generated("sums", name, *arguments)
    return Sums(n_inputs, n_sums, Program(*extend), Program(*read))


class Series:
    """With constant coefficients the running sums are iterated integrals, and Y is a weighted sum of commutators.

    Otherwise they are the matrices of the Picard series, and each path has its own Y.
    """

    def __init__(self, cut: Truncation, model: Model, x0: np.ndarray, brownian: Brownian, saves: np.ndarray) -> None:
        self.cut, self.model, self.x0, self.brownian, self.saves = cut, model, x0, brownian, saves
        if model.is_constant:
            self.sums, size, dtype = _sums("signature", model.n_noises, cut.order), 1, np.dtype(float)
            self.alive, self.members = _graded_members(model, cut)
            self.root, self.scales = _units(model, cut, brownian._grid.at(saves[[0, -1]]), self.alive)
            scheme = given_weights(len(self.members))
        else:
            self.sums, size, dtype = _sums("picard", cut.order), model.dim, x0.dtype
            scheme = given_logarithm()
        self.summer = summer_for(cut.backend, self.sums, size, dtype, model.is_sparse and not model.is_constant)
        self.engine = engine_for(cut.backend, scheme, x0, model.is_sparse, not model.is_constant)
        with np.errstate(all="ignore"):
            self.shared = self.engine.share(self.members, self.scales[None]) if model.is_constant else None
        self.cost = self.summer.cost * len(self) + self.engine.cost * len(saves)
        # Scratch memory for one path and interval.
        self.bytes = 16 * size**2 * (4 * self.sums.n_inputs + self.sums.read.n_outputs * len(saves) / len(self))
        self.sums_bytes = 0 if model.is_sparse else self.sums.n_sums * size**2 * dtype.itemsize
        longest = min(SCRATCH_BYTES / self.bytes, LONGEST_TASK / self.summer.cost) / self.summer.grain
        self.stretch = 1 if model.is_sparse and not model.is_constant else int(max(longest, 1))

    def __len__(self) -> int:
        return int(self.saves[-1] - self.saves[0])

    def run(self, paths: range, out: np.ndarray, tick: Tick = no_tick) -> Trouble:
        out[:, 0] = arrays_like(out).asarray(self.x0.ravel()[: out.shape[2]])
        return Trouble.OVERFLOW & self._each(paths, out, self._exponentials, tick)

    def logarithms(self, paths: range) -> np.ndarray:
        ys = np.zeros((len(paths), len(self.saves), self.model.dim**2), self.x0.dtype)
        self._each(paths, ys, self._matrices, no_tick)
        return ys.reshape(*ys.shape[:2], self.model.dim, self.model.dim)

    def _each(self, paths: range, out: np.ndarray, finish: Callable[..., Trouble], tick: Tick) -> Trouble:
        troubles = {Trouble.NONE}

        def task(some: range) -> None:
            rows = out[rows_of(some, paths)]
            for slots, outputs in self._outputs(some, tick):
                troubles.add(finish(rows[:, slots], outputs))

        grain = self.engine.grain if self.model.is_sparse else self.summer.grain
        self._spread(task, paths, grain, self.cost, self._path_bytes())
        return reduce(operator.or_, troubles)

    def _path_bytes(self) -> float:
        return self.bytes * min(self.stretch, len(self)) + self.sums_bytes

    def _spread(self, task: Callable[[range], None], items: range, grain: int, cost: float, n_bytes: float) -> None:
        threads.each(task, pieces(items, slice_size(len(items), grain, cost, n_bytes)))

    def _increments(self, paths: range, intervals: range) -> np.ndarray:
        return self.brownian._increments(paths, intervals)[..., : self.model.n_noises]

    def _outputs(self, paths: range, tick: Tick) -> Iterator[tuple[slice, Any]]:
        """The weights or Y at the saved times, a stretch at a time."""
        state, motion = self.summer.start(len(paths)), None
        if self.model.in_noise:
            motion = self.brownian._value_at(paths, self.saves[0])
        for intervals in lazy_pieces(range(self.saves[0], self.saves[-1]), self.stretch):
            threads.checkpoint()
            slots = slots_after(intervals, self.saves)
            saved = slots[slots >= 0]
            with np.errstate(over="ignore", invalid="ignore"):
                inputs = self._inputs(paths, intervals, motion)
                outputs = self.summer.extend(
                    state, len(paths), inputs, np.where(slots < 0, -1, slots - saved[:1].sum())
                )
            if len(saved):
                yield slice(saved[0], saved[-1] + 1), outputs
            tick(len(paths) * len(intervals))

    def _inputs(self, paths: range, intervals: range, motion: np.ndarray | None) -> list[Any]:
        """Each of shape (paths, intervals, n, n). Coefficients are taken mid-interval, and `motion` moves on."""
        h = self.brownian._grid.lengths(intervals)
        dw = self._increments(paths, intervals)
        dt, pushes = h[:, None, None], [dw[..., j, None, None] for j in range(self.model.n_noises)]
        if self.model.is_constant:
            return [dt / self.root / self.root, *(push * (1 / self.root) for push in pushes)]
        z = None
        if motion is not None:
            ends = motion[:, None] + dw.cumsum(axis=1)
            z, motion[:] = ends - dw / (1 if self.model.is_frozen else 2), ends[:, -1]
        values = self.model.at(self.brownian._grid.times(intervals)[:-1] + h / 2, z, paths)
        by_degree = [
            reduce(operator.add, map(operator.mul, values.diffusion, pushes), values.tilt * dt),
            values.correction * dt,
        ]
        by_degree[self.cut.drift_weight - 1] = by_degree[self.cut.drift_weight - 1] + values.drift * dt
        return by_degree

    def _matrices(self, out: np.ndarray, outputs: np.ndarray) -> Trouble:
        flat = checks.on_host(outputs).reshape(*out.shape[:2], -1)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.model.is_constant:
                flat = (flat[..., self.alive] * self.scales) @ self.members.reshape(len(self.members), -1)
            out[:] = flat
        return Trouble.NONE

    def _exponentials(self, out: np.ndarray, outputs: Any) -> Trouble:
        """Each pair of a path and a saved time is an item of its own, on whichever core is free."""
        n_items, troubles = out.shape[0] * out.shape[1], {Trouble.NONE}
        arrays = arrays_like(out)
        if self.model.is_constant:
            outputs = outputs.reshape(n_items, 1, 1, -1).take(arrays.asarray(self.alive), axis=3)
        elif not self.model.is_sparse:
            outputs = outputs.reshape(n_items, 1, self.model.dim, self.model.dim)
        results = arrays.empty((n_items, 1, out.shape[2]), out.dtype)
        # A sparse series is as long as its largest Y needs, so items of like times go together.
        if self.model.is_sparse and self.model.is_constant:
            outputs = outputs[arrays.asarray(np.arange(n_items).reshape(out.shape[:2]).T.ravel())]

        def task(items: range) -> None:
            rows, none = slice(items.start, items.stop), np.empty((len(items), 0, 1, 1))
            if self.model.is_constant:
                matrices, noise = self.shared, outputs[rows]
            else:
                matrices, noise = [outputs if self.model.is_sparse else outputs[rows]], none
            troubles.add(
                self.engine.advance(Work(results[rows], self.x0, -1, np.zeros((1, 2), np.int64), matrices, noise))
            )

        if self.model.is_sparse and not self.model.is_constant:
            task(range(n_items))
        else:
            self._spread(task, range(n_items), self.engine.grain, self.engine.cost, 0)
        out[:] = (
            results.reshape(out.shape[1::-1] + (-1,)).swapaxes(0, 1)
            if self.model.is_sparse
            else results.reshape(out.shape)
        )
        return reduce(operator.or_, troubles)


def series_for(cut: Truncation, model: Model, x0: np.ndarray, brownian: Brownian, saves: np.ndarray) -> Series:
    if cut.backend == "cuda":
        from .cuda.runners import DeviceSeries

        return DeviceSeries(cut, model, x0, brownian, saves)
    return Series(cut, model, x0, brownian, saves)


def _units(model: Model, cut: Truncation, ends: np.ndarray, alive: np.ndarray) -> tuple[float, np.ndarray]:
    """The unit of W, whose square is that of time, and the factor that these give each commutator.

    In units near the span, weights and commutators stay in float32's range. A power of 2 rounds nothing.
    """
    root = math.ldexp(1.0, math.frexp(math.sqrt(ends[1] - ends[0]))[1])
    powers = np.array(full_tree(plain_letters(model.n_noises), cut.order).powers)[alive]
    with np.errstate(over="ignore"):
        return root, root ** (2 * powers)


def _graded_members(model: Model, cut: Truncation) -> tuple[np.ndarray, Any]:
    """Which commutators are left by the cut, and what is left of each: B and −½ΣA_j² count apart."""
    values, tree = model.constant, full_tree(plain_letters(model.n_noises), cut.order)
    drift = [(cut.drift_weight, values.drift), (2, values.correction), (1, values.tilt)]
    graded = [_by_degree(terms, cut.order) for terms in (drift, *([(1, a)] for a in values.diffusion))]
    for left, right in tree.pairs:
        pairs = ((m + n, a, b) for m, a in graded[left].items() for n, b in graded[right].items() if m + n <= cut.order)
        graded.append(_by_degree([(n, commutators.bracket(a, b)) for n, a, b in pairs], cut.order))
    alive = np.array([k == 0 or bool(parts) for k, parts in enumerate(graded)])
    members = [reduce(operator.add, parts.values(), values.tilt) for parts, keep in zip(graded, alive) if keep]
    return np.flatnonzero(alive), members if model.is_sparse else np.array(members)


def _by_degree(terms: list[tuple[int, Any]], order: int) -> dict[int, Any]:
    parts: dict[int, Any] = {}
    for n, matrix in terms:
        if n <= order and commutators.nonzero(matrix if isinstance(matrix, np.ndarray) else [matrix])[0]:
            parts[n] = parts[n] + matrix if n in parts else matrix
    return parts
