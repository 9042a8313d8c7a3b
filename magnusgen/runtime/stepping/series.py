"""The paper's method: one series from the start, whose exponential at each saved time is independent of the others."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np

from ..base import checks
from ..base.grid import rows_of
from ..base.limits import LARGEST_DIM, SCRATCH_BYTES
from ..engines.choice import engine_for, summer_for
from ..engines.cuda.device import arrays_like
from ..engines.ranges import set_starts
from ..engines.small_jobs import Workload, quickest_engine, quickest_summer
from ..engines.work import Trouble, Work
from ..equations.algebra import DENSE
from ..jit import bridge
from ..noise.noise import Noise
from ..schemes.scheme import Problem
from ..schemes.step import given_logarithm, given_weights
from ..schemes.stiffness import Stiffness
from ..schemes.truncation import Truncation, graded_members, units
from .blow_up import UnitStates
from .loop import Loop
from .placement import Load
from .request import LinearMember
from .slices import LONGEST_TASK
from .state import State
from .stepper import Advance, Block, Stepper, Stretch


class SeriesStepper(Stepper):
    """It carries running sums from the first time, and saves the exponential of their Y times x0 as the part "x".

    With constant coefficients the sums are iterated integrals, and Y is a weighted sum of commutators. Otherwise they
    are the matrices of the Picard series, and each path has its own Y. If the part "y" is asked for in place of "x",
    it gets Y itself.
    """

    shares_work = False

    def __init__(self, cut: Truncation, member: LinearMember, noise: Noise, saves: np.ndarray) -> None:
        super().__init__(noise, saves, cut.backend)
        self.cut, (self.model, self.x0), (model, x0) = cut, member, member
        if model.is_constant:
            self.sums, size, dtype = bridge.sums.signature(model.n_noises, cut.order), 1, np.dtype(float)
            self.alive, self.members = graded_members(model, cut)
            self.root, self.scales = units(model, cut, noise.grid.at(saves[[0, -1]]), self.alive)
            step = given_weights(len(self.members))
        else:
            self.sums, size, dtype = bridge.sums.picard(cut.order), model.dim, x0.dtype
            step = given_logarithm()
        summer = summer_for(cut.backend, self.sums, size, dtype, DENSE if model.is_constant else model.algebra)
        engine = engine_for(cut.backend, step, x0, model.algebra, not model.is_constant)
        self.summer = quickest_summer(summer, Workload(noise.n_paths, self.n_steps))
        self.engine = quickest_engine(engine, x0, Workload(noise.n_paths * len(saves), 1, model.normalises))
        with np.errstate(all="ignore"):
            self.shared = self.engine.share(self.members, self.scales[None]) if model.is_constant else None
        self.cost = self.summer.cost * self.n_steps + self.engine.cost * len(saves)
        self.may_blow_up = cut.order > 1 and (model.has_sparse or model.rows > LARGEST_DIM)
        self.stiffness = Stiffness(Problem(model, x0, noise.grid.at(saves)))
        # Scratch memory for one path and interval.
        self.bytes = 16 * size**2 * (4 * self.sums.n_inputs + self.sums.read.n_outputs * len(saves) / self.n_steps)
        self.sums_bytes = 0 if self.summer.in_blocks else self.sums.n_sums * size**2 * dtype.itemsize
        longest = min(SCRATCH_BYTES / self.bytes, LONGEST_TASK / self.summer.cost) / self.summer.grain
        self.stretch = 1 if self.summer.in_blocks else int(max(longest, 1))

    def start(self, paths: range, saved: State) -> State:
        if "x" in saved:
            starts, out = self.model.own_starts(paths), saved["x"]
            starts = self.x0.reshape(1, -1)[:, : out.shape[2]] if starts is None else starts
            set_starts(out[:, 0], starts, self.model.normalises)
        else:
            saved["y"][:, 0] = 0
        carried = {"motion": self.noise.value_at(paths, self.saves[0])} if self.model.in_noise else {}
        return State(sums=self.summer.start(len(paths)), **carried)

    def prepare(self, stretch: Stretch) -> Advance:
        return partial(self._advance, stretch)

    def load(self, n_steps: int) -> Load:
        traits = self.engine.traits
        grain = self.engine.grain if traits.is_iterative else self.summer.grain
        results = min(len(self.saves), self.stretch) * self.x0.nbytes * max(traits.state_copies, 1)
        cost = self.summer.cost * n_steps + self.engine.cost * min(len(self.saves), n_steps + 1)
        return Load(grain, cost, self.bytes * min(self.stretch, n_steps) + self.sums_bytes, results)

    def _advance(self, stretch: Stretch, block: Block) -> Trouble:
        is_saved = stretch.slots >= 0
        places = np.where(is_saved, is_saved.cumsum() - 1, -1)  # the summer counts saved times within the stretch
        with np.errstate(over="ignore", invalid="ignore"):
            inputs = self._inputs(block.paths, stretch.intervals, block.carried.get("motion"))
            outputs = self.summer.extend(block.carried["sums"], len(block.paths), inputs, places)
        if not len(filled := stretch.slots[is_saved]):
            return Trouble.NONE
        slots = slice(filled[0], filled[-1] + 1)
        if "x" in block.saved:
            return self._exponentials(block.saved["x"], slots, outputs)
        return self._matrices(block.saved["y"], slots, outputs)

    def _inputs(self, paths: range, intervals: range, motion: np.ndarray | None) -> list[Any]:
        """Return the increments, each of the shape (paths, intervals, n, n), and move `motion` on.

        Coefficients are taken in the middle of each interval.
        """
        h = self.noise.grid.lengths(intervals)
        dw = self.placement.increments(self.noise, paths, intervals, self.model.n_noises)
        dw = dw if self.model.is_constant else checks.on_host(dw)  # the host evaluates other coefficients
        dt, pushes = h[:, None, None], [dw[..., j, None, None] for j in range(self.model.n_noises)]
        if self.model.is_constant:
            return [dt / self.root / self.root, *(push * (1 / self.root) for push in pushes)]
        z = None
        if motion is not None:
            ends = motion[:, None] + dw.cumsum(axis=1)
            z, motion[:] = ends - dw / (1 if self.model.is_frozen else 2), ends[:, -1]
        values = self.model.at(self.noise.grid.times(intervals)[:-1] + h / 2, z, paths)
        by_degree = [
            reduce(operator.add, map(operator.mul, values.diffusion, pushes), values.ito_correction * dt),
            values.square_correction * dt,
        ]
        by_degree[self.cut.drift_weight - 1] = by_degree[self.cut.drift_weight - 1] + values.drift * dt
        return by_degree

    def _matrices(self, rows: np.ndarray, slots: slice, outputs: np.ndarray) -> Trouble:
        out = rows[:, slots]
        flat = checks.on_host(outputs).reshape(*out.shape[:2], -1)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.model.is_constant:
                flat = (flat[..., self.alive] * self.scales) @ np.asarray(self.members).reshape(len(self.members), -1)
            out[:] = arrays_like(out).asarray(flat)
        return Trouble.NONE

    def _exponentials(self, rows: np.ndarray, slots: slice, outputs: Any) -> Trouble:
        """Fill some slots with exp(Y) x0. Each pair of a path and a time is an item, which any core may take."""
        out, starts = rows[:, slots], rows[:, :1]
        n_paths, n_times, n_entries = out.shape
        items, troubles = range(n_paths * n_times), {Trouble.NONE}
        results = arrays_like(out).empty((len(items), 1, n_entries), out.dtype)
        by_item, source = self._by_item(out, outputs), -1
        if self.engine.traits.is_iterative:
            by_path = results.reshape(n_times, n_paths, n_entries).swapaxes(0, 1)
        else:
            by_path = results.reshape(out.shape)
        if self.model.starts is not None:
            by_path[:], source = starts, 0

        def task(some: range) -> None:
            own, no_weights = rows_of(some, items), np.empty((len(some), 0, 1, 1))
            if self.model.is_constant:
                matrices, weights = self.shared, by_item[own]
            else:
                matrices, weights = [by_item if self.summer.in_blocks else by_item[own]], no_weights
            one_step = np.zeros((1, 2), np.int64)
            troubles.add(
                self.engine.advance(
                    Work(results[own], self.x0, source, one_step, matrices, weights, normalises=self.model.normalises)
                )
            )

        if self.summer.in_blocks:  # `Blocks` cannot be sliced
            task(items)
        else:
            self.placement.spread(task, items, Load(self.engine.grain, self.engine.cost, 0))
        out[:] = by_path
        has_blown_up = self.may_blow_up and self._has_blown_up(out, slots, outputs)
        return reduce(operator.or_, troubles) & ~Trouble.BLOW_UP | Trouble(Trouble.BLOW_UP * has_blown_up)

    def _has_blown_up(self, out: np.ndarray, slots: slice, outputs: Any) -> bool:
        model, lead, times = self.model, out.shape[:2], self.noise.grid.at(self.saves)
        states = checks.on_host(out)[..., : model.rows * self.x0.shape[1]].reshape(*lead, model.rows, -1)
        with np.errstate(all="ignore"):
            found = UnitStates(states, model.dim)
            if model.is_constant:
                weights = checks.on_host(outputs).reshape(*lead, -1)[..., self.alive] * self.scales
                members = (getattr(member, "matrix", member) for member in self.members)
                stretches = (weights * np.stack(list(map(found.rates, members)), axis=-1)).sum(axis=-1)
            elif self.summer.in_blocks:
                stretches = found.rates(outputs.repeated(lead[0] * lead[1]))
            else:
                stretches = found.rates(checks.on_host(outputs).reshape(*lead, model.dim, model.dim))
            return found.have_blown_up(self.stiffness, times[slots] - times[0], stretches)

    def _by_item(self, out: np.ndarray, outputs: Any) -> Any:
        """Return the weights or Y of each item. Dense items go path by path, and sparse ones time by time."""
        (n_paths, n_times, _), arrays = out.shape, arrays_like(out)
        n_items = n_paths * n_times
        if not self.model.is_constant:
            return outputs if self.summer.in_blocks else outputs.reshape(n_items, 1, self.model.dim, self.model.dim)
        weights = outputs.reshape(n_items, 1, 1, -1).take(arrays.asarray(self.alive), axis=3)
        if self.engine.traits.is_iterative:  # its series is as long as its largest Y needs, so like times go together
            return weights[arrays.asarray(np.arange(n_items).reshape(n_paths, n_times).T.ravel())]
        return weights


def series_runner(cut: Truncation, member: LinearMember, noise: Noise, saves: np.ndarray) -> Loop:
    return Loop(SeriesStepper(cut, member, noise, saves))
