"""The engine of the scheme "forced". It reads the noise itself, since a field has too many channels for many steps."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ...base.grid import lazy_pieces
from ...base.limits import SCRATCH_BYTES
from ...noise.sources import Drawn, Given, Joined, Source, derived_key
from ...schemes import costs
from ...schemes.forced_recipe import ForcedStep, Held
from ..engine import Traits
from ..work import Trouble, Work
from . import sources
from .additions import Addition, Free, addition
from .flows import Flow, flow_for
from .kept import Kept, rounded
from .polynomial import Host, Machine
from .responses import Response, Spectrum, spectrum_of

FUNCTIONS = 32  # of time in a step, about, and so the fields that a path needs at once
SLICE_BYTES, FEWEST_PATHS, MOST_PATHS = 1 << 24, 2, 1024
LARGEST_SLICE = 1 << 28  # bytes, past which paths go one by one
COLUMN = 32  # free Gaussians that one lane draws


class Drift:
    """All that is made of one drift."""

    def __init__(self, machine: Machine, matrix: sparse.csr_array, dtype: np.dtype) -> None:
        self.matrix, self.dtype = matrix, dtype
        self._flow = flow_for(machine, [matrix], dtype, 0.0, is_shared=True)
        self._responses = Kept[Response](FUNCTIONS * 16 * matrix.shape[0])

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.matrix)

    def flow(self, length: float, x: np.ndarray) -> np.ndarray:
        if not x.any():
            return x
        return self._flow(np.full((len(x), 1), length), np.ascontiguousarray(x, self.dtype))

    def response(self, length: float) -> Response:
        return self._responses.get(length, partial(self.spectrum.response, length, sources.MODES))


class Stage(NamedTuple):
    """One step."""

    held: Held
    drift: Drift
    noises: Flow | None
    start: float
    length: float


class Forced:
    is_fused = evaluates = False
    traits = Traits(True, (256, 1), state_copies=FUNCTIONS, is_iterative=True, reads_source=True)

    def __init__(self, step: ForcedStep, x0: np.ndarray, machine: Machine | None = None) -> None:
        self.step, self.dtype, self.machine = step, np.result_type(x0, float), machine or Host()
        self.cost = costs.sparse_step(x0, 2 * len(step.parts))
        n_bytes = 8 * FUNCTIONS * max(len(x0), step.channels)
        self.grain = int(np.clip(SLICE_BYTES // n_bytes, FEWEST_PATHS, MOST_PATHS)) if n_bytes < LARGEST_SLICE else 1
        self._additions = Kept[Addition](n_bytes * min(len(x0), 128) if step.is_steady else np.inf)
        self._sources, self._last = Kept[np.ndarray](x0.nbytes), cast(Stage | None, None)

    def share(self, members: list[Held], scales: np.ndarray) -> list[Stage]:
        stages, last = [], self._last
        for held, (start, length) in zip(members, scales.tolist()):
            drift = (
                last.drift if last and last.held.drift is held.drift else Drift(self.machine, held.drift, self.dtype)
            )
            noises = last.noises if last and last.held is held else self._noises(held)
            stages.append(last := Stage(held, drift, noises, start, rounded(length)))
        self._last = last
        return stages

    def _noises(self, held: Held) -> Flow | None:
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
        multiplying = np.flatnonzero(held.multiplies)
        for weights, share in self.step.parts:
            if weights and stage.noises:
                n = min(len(weights), xi.shape[2])
                x = stage.noises(xi[:, multiplying, :n] @ weights[:n] * np.sqrt(stage.length), x)
            if share:
                length = rounded(share * stage.length)
                inner = stage.drift.flow(length, x[:, :-1]) + self._source(stage, start, length)
                if held.is_noisy:
                    inner += self._addition(stage)(np.delete(xi, multiplying, 1) if held.noises else xi, free, 1)
                x[:, :-1], start = inner, start + length
        return x

    def _addition(self, stage: Stage) -> Addition:
        held, drift, step = stage.held, stage.drift, self.step
        return self._additions.get(
            (held, stage.length),
            lambda: addition(held, drift.spectrum, drift.flow, stage.length, step.modes, step.is_steady),
        )

    def _source(self, stage: Stage, start: float, length: float) -> np.ndarray:
        """It is the same on all paths."""
        drift, value, changing = stage.drift, stage.held.source, self.step.changing_source

        def made() -> np.ndarray:
            if changing is None and not value.any():
                return np.zeros(1)
            halvings = drift.spectrum.halvings(length)
            if changing is None:
                return sources.constant_source(value, drift.response, drift.flow, length, halvings)
            return sources.changing_source(
                lambda t: changing(t) + value, drift.response, drift.flow, start, length, halvings
            )

        return self._sources.get((length, start * (changing is not None or not self.step.is_steady)), made)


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
