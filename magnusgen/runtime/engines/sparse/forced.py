"""The engine of the scheme "forced". It reads the noise itself, since a field has too many channels for many steps."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ...base.gershgorin import rough_vector
from ...base.grid import lazy_pieces
from ...base.limits import SCRATCH_BYTES
from ...jit.launch import GRAIN
from ...noise.sources import DEFAULT_MODES, Drawn, Given, Joined, Source, derived_key
from ...schemes import costs
from ...schemes.forced_recipe import AdditiveNoises, ForcedStep, StepCoefficients
from ..engine import Traits
from ..work import Trouble, Work
from . import sources
from .additions import Addition, FreeGaussians, addition
from .cache import Cache, rounded
from .drifts import TYPICAL_FUNCTIONS, DriftOperator
from .engine import MOST_GRAIN
from .flows import Flow, flow_for
from .polynomial import HostMachine, Machine
from .time_basis import bridge_products, products

LARGEST_SLICE = 1 << 28  # paths that need more bytes than this are taken one at a time
LANE_GAUSSIANS = 32  # free Gaussians that one lane draws
UNCHECKED_HALVINGS = 2  # a step that no pilot checks is halved so often, to sample its source 48 times
AREA_REACH = 1.0  # past this variance of a multiplicative noise in one step, its areas are left out


class Stage(NamedTuple):
    """The coefficients of one step, the flows that were made from them, and the step's place in time."""

    coefficients: StepCoefficients
    drift: DriftOperator
    noises: Flow | None
    areas: list["AreaTerm"]
    start: float
    length: float


class AreaTerm(NamedTuple):
    """A multiplicative noise, whose Lévy areas with the additive noises change what those add."""

    place: int
    matrix: sparse.csr_array
    variance: float  # that it gives the logarithm of such a field, in unit time


class Forced:
    """Splits a step into flows of the multiplicative noises, and exact steps of the drift with its forcing."""

    is_fused = evaluates = False
    traits = Traits(True, (256, 1), state_copies=TYPICAL_FUNCTIONS, is_iterative=True, reads_source=True)

    def __init__(self, step: ForcedStep, x0: np.ndarray, machine: Machine | None = None) -> None:
        self.step, self.dtype, self.machine = step, np.result_type(x0, float), machine or HostMachine()
        self.cost = costs.sparse_step(x0, 2 * len(step.parts))
        n_bytes = 8 * TYPICAL_FUNCTIONS * max(len(x0), step.channels)
        self.grain = int(np.clip(SCRATCH_BYTES // n_bytes, 2, MOST_GRAIN)) if n_bytes < LARGEST_SLICE else 1
        if step.n_fields > 1 and n_bytes < SCRATCH_BYTES:  # coupled modes need few fields at once, so fill the lanes
            self.grain = max(self.grain, GRAIN)
        self._additions = Cache(n_bytes * min(len(x0), 128) if step.keeps_additions else np.inf)
        self._sources = Cache(x0.nbytes)
        self._last: Stage | None = None

    def share(self, members: list[StepCoefficients], scales: np.ndarray) -> list[Stage]:
        stages, last = [], self._last
        for coefficients, (start, length) in zip(members, scales.tolist()):
            noises = (
                last.noises if last and last.coefficients.noises is coefficients.noises else self._noises(coefficients)
            )
            is_same = (
                last and last.coefficients.drift is coefficients.drift and (last.noises is noises or not self.step.mass)
            )
            drift = last.drift if last and is_same else self._drift(coefficients, noises)
            areas = last.areas if last and last.coefficients is coefficients else _areas(coefficients, self.step)
            stages.append(last := Stage(coefficients, drift, noises, areas, start, rounded(length)))
        self._last = last
        return stages

    def _drift(self, coefficients: StepCoefficients, noises: Flow | None) -> DriftOperator:
        return DriftOperator(self.machine, coefficients.drift, self.dtype, self.step.keeps_drift)

    def _noise_factor(self, stage: Stage, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        return cast(Flow, stage.noises)(weights, x)

    def _noises(self, coefficients: StepCoefficients) -> Flow | None:
        return (
            flow_for(self.machine, coefficients.noises, self.dtype, 0.0, is_shared=False)
            if coefficients.noises
            else None
        )

    def advance(self, work: Work) -> Trouble:
        x, source = work.state().astype(self.dtype, copy=False)[..., 0], cast(Source, work.whole_noise)
        with np.errstate(all="ignore"):
            for interval, xi, (row, slot) in zip(work.intervals, self._gaussians(source, work), work.schedule):
                x = self.take(work.matrices[row], x, xi, partial(free_gaussians, source, work.paths, interval))
                work.save(slot, x[..., None])
        return work.trouble()

    def _gaussians(self, source: Source, work: Work) -> Iterator[np.ndarray]:
        """Yield the Gaussians of each step, with shape (paths, channels, modes)."""
        n, channels, modes = len(work.paths), self.step.channels, self.step.modes
        for some in lazy_pieces(work.intervals, SCRATCH_BYTES / (8 * n * max(channels, 1) * modes)):
            xi = source.gaussians(work.paths, some, modes) if channels else np.empty((n, 0, len(some), modes))
            yield from np.moveaxis(xi, 2, 0)

    def take(self, stage: Stage, x: np.ndarray, xi: np.ndarray, free: FreeGaussians) -> np.ndarray:
        """Take one step from the states x, which it may overwrite, with Gaussians (paths, channels, modes)."""
        coefficients, start = stage.coefficients, stage.start
        for weights, share in self.step.parts:
            if weights and stage.noises:
                n = min(len(weights), xi.shape[2])
                own = xi[:, coefficients.multiplying.places, :n] @ weights[:n]
                x = self._noise_factor(stage, own * np.sqrt(stage.length), x)
            if share:
                length = rounded(share * stage.length)
                inner = stage.drift.flow(length, x[:, :-1]) + self._source(stage, start, length)
                if coefficients.is_noisy:
                    inner += self._noise(stage, xi, free)
                x[:, :-1], start = inner, start + length
        return x

    def _noise(self, stage: Stage, xi: np.ndarray, free: FreeGaussians) -> np.ndarray:
        """Return what the additive noise adds: ∫ exp(B(h − s)) exp(A(W̄ − W_s)) g(s) dZ_s.

        The factors around it hold W at its mean W̄ over the step. The second exponential is taken to first order, and
        to second order in the mean, where (W̄ − W)² is h/6.
        """
        coefficients, h, degrees, modes = stage.coefficients, stage.length, xi.shape[2], min(xi.shape[2], DEFAULT_MODES)
        own = np.delete(xi, coefficients.multiplying.places, 1) if coefficients.noises else xi
        add, none = self._addition(stage, coefficients.added, modes), partial(_zeros, len(xi))
        total = plain = add(own[..., :modes], free, 1)
        if coefficients.slope and degrees > 1:
            total = total + self._addition(stage, coefficients.slope, modes)(own @ products(modes, degrees)[1], none, 1)
        for place, a, variance in stage.areas:
            if variance * h <= AREA_REACH:
                weighted = add(own @ np.tensordot(xi[:, place], bridge_products(modes, degrees), 1), none, 1)
                total = total + (a @ (weighted.T * np.sqrt(h) + a @ plain.T * (h / 12))).T
        return total

    def _addition(self, stage: Stage, added: AdditiveNoises, modes: int) -> Addition:
        make = partial(addition, added, stage.drift, stage.length, modes, self.step.keeps_additions)
        return self._additions.get((added, stage.drift, stage.length, modes), make)

    def _source(self, stage: Stage, start: float, length: float) -> np.ndarray:
        """Return what the deterministic source adds, which is the same on all paths."""
        step, value, changing = self.step, stage.coefficients.source, self.step.changing_source

        def made() -> np.ndarray:
            if changing is None:
                return sources.constant_source(value, stage.drift, length) if value.any() else np.zeros(1)
            halvings = UNCHECKED_HALVINGS if step.is_steady and not stage.noises else 0
            return sources.changing_source(lambda t: changing(t) + value, stage.drift, start, length, halvings)

        return self._sources.get((length, start * (changing is not None or not step.is_steady)), made)


def _areas(coefficients: StepCoefficients, step: ForcedStep) -> list[AreaTerm]:
    """Return the area term of each multiplicative noise.

    Its size is measured on a field of the additive noise, since a derivative is far larger on a rough field.
    """
    if step.mass or not (coefficients.noises and coefficients.is_noisy):
        return []
    field = coefficients.added(rough_vector(coefficients.added.n_noises))
    size, matrices = np.linalg.norm(field) or 1, [noise[:-1, :-1] for noise in coefficients.noises]
    variances = [float(np.linalg.norm(a @ field) / size) ** 2 for a in matrices]
    return list(map(AreaTerm, coefficients.multiplying.places.tolist(), matrices, variances))


def _zeros(n_paths: int, label: int, count: int) -> np.ndarray:
    return np.zeros((n_paths, count))


def free_gaussians(source: Source, paths: range, interval: int, label: int, count: int) -> np.ndarray:
    """Return Gaussians of shape (paths, count) that are independent of the source's.

    Paths that the user gave get zeros, the mean, so that their solution depends on the given values alone.
    """
    root = source
    while isinstance(root, Joined):
        root = root.parent
    if isinstance(root, Given) or not count:
        return np.zeros((len(paths), count))
    n_columns = -(-count // LANE_GAUSSIANS)
    columns, drawn = (
        range(paths.start * n_columns, paths.stop * n_columns),
        Drawn(derived_key(*source.key, 4, label), 1),
    )
    return drawn.gaussians(columns, range(interval, interval + 1), LANE_GAUSSIANS).reshape(len(paths), -1)[:, :count]
