"""The engine of the scheme "forced". It reads the noise itself, since a field has too many channels for many steps."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ...base.grid import lazy_pieces
from ...base.limits import SCRATCH_BYTES
from ...noise.sources import DEFAULT_MODES, Drawn, Given, Joined, Source, derived_key
from ...schemes import costs
from ...schemes.forced_recipe import AdditiveNoises, ForcedStep, StepCoefficients
from ..engine import Traits
from ..work import Trouble, Work
from . import sources
from .additions import Addition, Free, addition
from .drifts import FUNCTIONS, Drift
from .flows import Flow, flow_for
from .instants import bridge_products, products
from .kept import Kept, rounded
from .polynomial import Host, Machine

SLICE_BYTES, FEWEST_PATHS, MOST_PATHS = 1 << 22, 2, 1024
LARGEST_SLICE = 1 << 28  # bytes, past which paths go one by one
COLUMN = 32  # free Gaussians that one lane draws
UNCHECKED_HALVINGS = 2  # of a step that no pilot checks, which gives 48 looks at its source
AREA_REACH = 1.0  # variance of a multiplying noise in one step, past which its areas would inflate what is added


class Stage(NamedTuple):
    """One step."""

    held: StepCoefficients
    drift: Drift
    noises: Flow | None
    areas: list["Area"]
    start: float
    length: float


class Area(NamedTuple):
    """A noise that multiplies what others add."""

    place: int
    matrix: sparse.csr_array
    variance: float  # that it gives the logarithm of such a field, in unit time


class Forced:
    is_fused = evaluates = False
    traits = Traits(True, (256, 1), state_copies=FUNCTIONS, is_iterative=True, reads_source=True)

    def __init__(self, step: ForcedStep, x0: np.ndarray, machine: Machine | None = None) -> None:
        self.step, self.dtype, self.machine = step, np.result_type(x0, float), machine or Host()
        self.cost = costs.sparse_step(x0, 2 * len(step.parts))
        n_bytes = 8 * FUNCTIONS * max(len(x0), step.channels)
        self.grain = int(np.clip(SLICE_BYTES // n_bytes, FEWEST_PATHS, MOST_PATHS)) if n_bytes < LARGEST_SLICE else 1
        self._additions = Kept[Addition](n_bytes * min(len(x0), 128) if step.keeps_additions else np.inf)
        self._sources, self._last = Kept[np.ndarray](x0.nbytes), cast(Stage | None, None)

    def share(self, members: list[StepCoefficients], scales: np.ndarray) -> list[Stage]:
        stages, last = [], self._last
        for held, (start, length) in zip(members, scales.tolist()):
            is_same = last is not None and last.held.drift is held.drift
            drift = (
                last.drift if last and is_same else Drift(self.machine, held.drift, self.dtype, self.step.keeps_drift)
            )
            noises = last.noises if last and last.held.noises is held.noises else self._noises(held)
            areas = last.areas if last and last.held is held else _areas(held)
            stages.append(last := Stage(held, drift, noises, areas, start, rounded(length)))
        self._last = last
        return stages

    def _noises(self, held: StepCoefficients) -> Flow | None:
        return flow_for(self.machine, held.noises, self.dtype, 0.0, is_shared=False) if held.noises else None

    def advance(self, work: Work) -> Trouble:
        x, source = work.state().astype(self.dtype, copy=False)[..., 0], cast(Source, work.whole_noise)
        with np.errstate(all="ignore"):
            for interval, xi, (row, slot) in zip(work.intervals, self._gaussians(source, work), work.schedule):
                x = self._step(work.matrices[row], x, xi, partial(_free, source, work.paths, interval))
                work.save(slot, x[..., None])
        return work.trouble()

    def _gaussians(self, source: Source, work: Work) -> Iterator[np.ndarray]:
        """Of shape (paths, channels, modes), for each step."""
        n, channels, modes = len(work.paths), self.step.channels, self.step.modes
        for some in lazy_pieces(work.intervals, SCRATCH_BYTES / (8 * n * max(channels, 1) * modes)):
            xi = source.gaussians(work.paths, some, modes) if channels else np.empty((n, 0, len(some), modes))
            yield from np.moveaxis(xi, 2, 0)

    def _step(self, stage: Stage, x: np.ndarray, xi: np.ndarray, free: Free) -> np.ndarray:
        held, start = stage.held, stage.start
        for weights, share in self.step.parts:
            if weights and stage.noises:
                n = min(len(weights), xi.shape[2])
                x = stage.noises(xi[:, held.multiplying.places, :n] @ weights[:n] * np.sqrt(stage.length), x)
            if share:
                length = rounded(share * stage.length)
                inner = stage.drift.flow(length, x[:, :-1]) + self._source(stage, start, length)
                if held.is_noisy:
                    inner += self._noise(stage, xi, free)
                x[:, :-1], start = inner, start + length
        return x

    def _noise(self, stage: Stage, xi: np.ndarray, free: Free) -> np.ndarray:
        """∫ exp(B(h − s)) exp(A(W̄ − W_s)) g(s) dZ_s. The factors around it hold W at its mean W̄ over the step.

        The second exponential is taken to first order, and to second in the mean, where (W̄ − W)² is h/6.
        """
        held, h, degrees, modes = stage.held, stage.length, xi.shape[2], min(xi.shape[2], DEFAULT_MODES)
        own = np.delete(xi, held.multiplying.places, 1) if held.noises else xi
        add, none = self._addition(stage, held.added, modes), partial(_zeros, len(xi))
        total = plain = add(own[..., :modes], free, 1)
        if held.slope and degrees > 1:
            total = total + self._addition(stage, held.slope, modes)(own @ products(modes, degrees)[1], none, 1)
        for place, a, variance in stage.areas:
            if variance * h <= AREA_REACH:
                weighted = add(own @ np.tensordot(xi[:, place], bridge_products(modes, degrees), 1), none, 1)
                total = total + (a @ (weighted.T * np.sqrt(h) + a @ plain.T * (h / 12))).T
        return total

    def _addition(self, stage: Stage, added: AdditiveNoises, modes: int) -> Addition:
        make = partial(addition, added, stage.drift, stage.length, modes, self.step.keeps_additions)
        return self._additions.get((added, stage.drift, stage.length), make)

    def _source(self, stage: Stage, start: float, length: float) -> np.ndarray:
        """It is the same on all paths."""
        step, value, changing = self.step, stage.held.source, self.step.changing_source

        def made() -> np.ndarray:
            if changing is None:
                return sources.constant_source(value, stage.drift, length) if value.any() else np.zeros(1)
            halvings = UNCHECKED_HALVINGS if step.is_steady and not stage.noises else 0
            return sources.changing_source(lambda t: changing(t) + value, stage.drift, start, length, halvings)

        return self._sources.get((length, start * (changing is not None or not step.is_steady)), made)


def _areas(held: StepCoefficients) -> list[Area]:
    """Each is sized on one field of the additive noise, since a derivative is far larger on a rough one."""
    if not (held.noises and held.is_noisy):
        return []
    field = held.added(np.cos(np.arange(held.added.n_noises) ** 2.0))
    size, matrices = np.linalg.norm(field) or 1, [noise[:-1, :-1] for noise in held.noises]
    variances = [float(np.linalg.norm(a @ field) / size) ** 2 for a in matrices]
    return list(map(Area, held.multiplying.places.tolist(), matrices, variances))


def _zeros(n_paths: int, label: int, count: int) -> np.ndarray:
    return np.zeros((n_paths, count))


def _free(source: Source, paths: range, interval: int, label: int, count: int) -> np.ndarray:
    """Gaussians of shape (paths, count) that the source does not hold. Of paths made elsewhere, only their mean."""
    root = source
    while isinstance(root, Joined):
        root = root.parent
    if isinstance(root, Given) or not count:
        return np.zeros((len(paths), count))
    n_columns = -(-count // COLUMN)
    columns, drawn = (
        range(paths.start * n_columns, paths.stop * n_columns),
        Drawn(derived_key(*source.key, 4, label), 1),
    )
    return drawn.gaussians(columns, range(interval, interval + 1), COLUMN).reshape(len(paths), -1)[:, :count]
