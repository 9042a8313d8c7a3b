"""The steps of the linear part: in its eigenmodes where each field has them, and otherwise by the scheme "forced"."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, cast

import numpy as np

from ...runtime.engines.sparse.additions import FreeGaussians
from ...runtime.engines.sparse.cache import rounded
from ...runtime.engines.sparse.forced import Forced, Stage
from ...runtime.engines.sparse.responses import ModalSpectrum, spectrum_of
from ...runtime.engines.sparse.time_basis import LARGEST_ANGLE
from ...runtime.equations.model import Model
from ...runtime.noise.sources import DEFAULT_MODES
from ...runtime.schemes.forced_recipe import CoefficientSampler, StepCoefficients
from ...runtime.schemes.scheme import Method
from ...runtime.stepping.plan import Plan
from .field_modes import FieldModes, NoiseAdder, noise_adder

# Takes states (paths, fields, points), the step's Gaussians (paths, channels, modes), and a source of further ones.
LinearStep = Callable[[np.ndarray, np.ndarray, FreeGaussians], np.ndarray]


class LinearFlow(Protocol):
    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> list[LinearStep]:
        """Return the steps that begin at these times and are so long."""


class ForcedFlow:
    """The steps that a linear SPDE takes by itself."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self.plan = Plan(model, np.zeros((model.dim, 1), dtype), Method(1, DEFAULT_MODES, scheme="forced"))

    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> list[LinearStep]:
        return [partial(self._step, stage) for stage in cast(list[Stage], self.plan.shared(starts, lengths)[0])]

    def _step(self, stage: Stage, x: np.ndarray, xi: np.ndarray, free: FreeGaussians) -> np.ndarray:
        model = self.plan.model
        bordered = np.hstack([x.reshape(len(x), -1), np.full((len(x), 1), model.unit)])
        moved = cast(Forced, self.plan.engine).take(stage, bordered, xi[:, : model.n_channels], free)
        return np.ascontiguousarray(moved[:, :-1]).reshape(x.shape)


class ModalFlow:
    """Exact steps of constant, uncoupled fields with a source and additive field noise.

    The last Gaussian of a step also stands for all that follow it, so each mode has its variance at no further cost.
    """

    def __init__(self, modes: list[FieldModes], held: StepCoefficients, first_channel: int) -> None:
        self.modes, self.noise = modes, held.added.field
        sources = held.source.reshape(len(modes), 1, -1)
        self.sources = [own.analysed(source) if source.any() else None for own, source in zip(modes, sources)]
        self.noises: list[tuple[slice, NoiseAdder] | None] = [None] * len(modes)
        if noise := self.noise:
            scales, n = np.asarray(noise.scale).reshape(len(modes), -1), noise.n_of_each
            for place, field in enumerate(np.flatnonzero(noise.driven).tolist()):
                channels = slice(first_channel + place * n, first_channel + (place + 1) * n)
                self.noises[field] = channels, noise_adder(noise, scales[field], modes[field])

    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> list[LinearStep]:
        return [partial(self._step, rounded(length)) for length in lengths.tolist()]

    def _step(self, length: float, x: np.ndarray, xi: np.ndarray, free: FreeGaussians) -> np.ndarray:
        found = []
        for field, (modes, source, noise) in enumerate(zip(self.modes, self.sources, self.noises)):
            factors = modes.factors(length, xi.shape[2] if noise else 0)
            sizes = modes.analysed(x[:, field]) * factors.growth
            if source is not None:
                sizes += factors.gain * source
            if noise:
                responses = [*factors.responses[:-1], factors.completed] if xi.shape[2] > 1 else factors.responses
                channels, add_noise = noise
                for k, response in enumerate(responses):
                    add_noise(sizes, xi[:, channels, k], response)
            found.append(modes.composed(sizes))
        return np.stack(found, axis=1) if len(found) > 1 else np.ascontiguousarray(found[0], x.dtype)[:, None]


def linear_flow(model: Model, n_fields: int, dtype: np.dtype, longest: float) -> LinearFlow:
    """Return the quickest flow that serves the linear part on steps up to `longest`."""
    held, n = CoefficientSampler(model).over(model.start, 0.0), model.rows // n_fields
    blocks = [held.drift[k * n : (k + 1) * n, k * n : (k + 1) * n] for k in range(n_fields)]
    is_uncoupled = sum(block.count_nonzero() for block in blocks) == held.drift.count_nonzero()
    if model.is_steady and is_uncoupled and not held.noises and not held.added.pushes.any():
        spectra = [spectrum for spectrum in map(spectrum_of, blocks) if isinstance(spectrum, ModalSpectrum)]
        turning = max((spectrum.turning for spectrum in spectra), default=0.0) if held.added.field else 0.0
        if len(spectra) == n_fields and turning * longest <= LARGEST_ANGLE:
            return ModalFlow([FieldModes(spectrum, dtype.kind == "f") for spectrum in spectra], held, model.n_noises)
    return ForcedFlow(model, dtype)
