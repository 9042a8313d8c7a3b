"""Running paths in chunks, here or on an executor, and keeping only what a mean needs of them."""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from ..base import threads
from ..base.grid import lazy_pieces, pieces
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines.cuda import device
from ..jit.launch import GRAIN
from ..noise.sobol import SCRAMBLINGS, Sobol
from ..stepping.batches import batches, spread
from ..stepping.loop import Runner
from ..stepping.lost_paths import LostPaths
from ..stepping.run import Run
from ..stepping.state import State
from ..stepping.task import Task
from .moments import SampleMoments
from .rare_paths import variance_of_rarest
from .tails import Extremes

CHUNKS_AT_ONCE = 256
HELD_BYTES = 64 * SCRATCH_BYTES  # about, by the chunks' moments while they wait to be merged
DEVICE_CHUNK_BYTES = 1 << 27
AGREEMENT = 0.1  # of one path's effect on a mean; scramblings that agree better than this do so by chance
FEWEST_CHUNKS, SHORTEST_CHUNK = 16, 2e5  # for the threads to share, unless one would take fewer nanoseconds


class Integrand(Protocol):
    """What is averaged, such as an `Observable`."""

    @property
    def backend(self) -> str: ...
    @property
    def on_device(self) -> bool: ...
    def of_run(self, out: State) -> np.ndarray:
        """Return an array of the shape (paths, ...), from what a `Runner` has filled."""


class Tally(NamedTuple):
    """The moments of f over some paths. A complex entry of f counts as two numbers."""

    moments: SampleMoments
    shape: tuple[int, ...]
    is_complex: bool
    lost: LostPaths

    def merged(self, other: "Tally") -> "Tally":
        if other.shape != self.shape:
            raise ValueError(f"f must return one shape for each path, got {self.shape} and {other.shape}")
        if other.is_complex != self.is_complex:
            return self._as_complex().merged(other._as_complex())
        return self._replace(moments=self.moments.merged(other.moments), lost=self.lost.merged(other.lost))

    def _as_complex(self) -> "Tally":
        if self.is_complex:
            return self
        counts, *sums = self.moments
        return self._replace(
            moments=SampleMoments(counts, *(a.astype(complex).view(float) for a in sums)), is_complex=True
        )

    @property
    def mean(self) -> np.ndarray:
        return self.moments.pooled()[0].view(complex if self.is_complex else float).reshape(self.shape)

    @property
    def root_mean_square(self) -> np.ndarray:
        mean, squares = self.moments.pooled()
        sizes = np.hypot(mean, np.sqrt(squares / self.moments.n_paths))
        return np.hypot.reduce(sizes.reshape(*self.shape, -1), axis=-1)


@dataclass
class Sample:
    """The first `n_paths` paths of a task."""

    task: Task
    runner: Runner
    f: Integrand
    extremes: Extremes = field(default_factory=Extremes)
    tally: Tally | None = None

    def __post_init__(self) -> None:
        self.extremes.most_watched = self.task.most_watched or self.extremes.most_watched

    @property
    def n_paths(self) -> int:
        return self.tally.moments.n_paths if self.tally else 0

    @property
    def n_groups(self) -> int:
        return SCRAMBLINGS if isinstance(self.task.noise.source, Sobol) else 1

    def variances(self) -> np.ndarray:
        """Return the variance of the mean of each number."""
        assert self.tally is not None
        found, n = self.tally.moments.variances(), self.n_paths
        if self.n_groups > 1:
            # Evenly spread points can all put as many paths on each side of a jump in f, though one more might cross.
            with np.errstate(all="ignore"):
                spreads = np.sqrt(self.tally.moments.pooled()[1] / n)
                jumps = 2 * spreads
                jumps[self.extremes.watched] = self.extremes.ranges()
                found = np.where(found < (AGREEMENT * spreads / n) ** 2, (jumps / n) ** 2, found)
            watched = self.extremes.watched
            found[watched] = np.maximum(found[watched], variance_of_rarest(self.extremes.ends, n, self.n_groups))
        return found

    def stderr(self) -> np.ndarray:
        assert self.tally is not None
        return np.sqrt(self.variances().reshape(*self.tally.shape, -1).sum(axis=-1))

    def grow(self, n_paths: int, run: Run, tick: Tick) -> Tally:
        """Run further paths until there are `n_paths`. Their number so far must be a multiple of `GRAIN`."""
        paths = range(self.n_paths, n_paths)
        if run.executor is None:
            self._add(self.run(paths, tick))
        else:
            parts = (paths[part.start : part.stop] for part in batches(len(paths), self.runner.cost))
            for some, (tally, extremes) in spread(run.executor, _run_elsewhere, self.task, parts, self.f):
                self._add(tally)
                self.extremes.merge(extremes)
                tick(len(some) * self.runner.n_steps)
        assert self.tally is not None
        return self.tally

    def _add(self, tally: Tally) -> None:
        self.tally = self.tally.merged(tally) if self.tally else tally

    def run(self, paths: range, tick: Tick) -> Tally:
        """Return the tally of some paths. Chunks are merged in order, so the number of threads changes nothing."""
        size, at_once = self._chunking(len(paths))

        def merged_chunks(group: range) -> Tally:
            found: dict[int, Tally] = {}
            threads.each(lambda some: found.update({some.start: self._chunk(some, tick)}), pieces(group, size))
            return reduce(Tally.merged, map(found.pop, sorted(found)))

        return reduce(Tally.merged, map(merged_chunks, lazy_pieces(paths, size * at_once)))

    def _chunk(self, paths: range, tick: Tick) -> Tally:
        out = self.task.empty(len(paths), self.f.on_device)
        lost = LostPaths.of(out, self.runner.run(paths, out, tick))
        values = self.f.of_run(out)
        is_complex = values.dtype.kind == "c"
        doubles = device.arrays_like(values).ascontiguousarray(values, complex if is_complex else float)
        numbers = doubles.reshape(len(paths), -1).view(float)
        self.extremes.add(paths.start, numbers)
        return Tally(SampleMoments.of(numbers, self.n_groups), values.shape[1:], is_complex, lost)

    def _chunking(self, n_paths: int) -> tuple[int, int]:
        """Return the paths in a chunk, and how many chunks the threads share out. A device takes one at a time."""
        path_bytes = self.task.path_bytes
        if self.f.backend == "cuda":
            wanted = min(DEVICE_CHUNK_BYTES, device.room() // 4) / path_bytes
            return max(1, math.floor(wanted / self.n_groups)) * self.n_groups, 1
        wanted = min(
            self.task.chunk_bytes / path_bytes, max(n_paths / FEWEST_CHUNKS, SHORTEST_CHUNK / self.runner.cost)
        )
        at_once = min(max(HELD_BYTES // (path_bytes * self.n_groups), 2), CHUNKS_AT_ONCE)
        return max(1, int(wanted) // GRAIN) * GRAIN, at_once


def _run_elsewhere(task: Task, paths: range, f: Integrand) -> tuple[Tally, Extremes]:
    with threads.serial_blas():
        sample = Sample(task, task.ready(), f)
        return sample.run(paths, no_tick), sample.extremes
