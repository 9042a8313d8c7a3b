"""The eigenmodes of one field's linear drift, and what a step and its noise do to each."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ...runtime.engines.sparse.cache import Cache
from ...runtime.engines.sparse.responses import ModalSpectrum
from ...runtime.equations.field_noise import FieldNoise
from ...runtime.noise.sources import DEFAULT_MODES

# Adds to the sizes of the modes the noise of one field's Brownian motions (paths, motions), times each mode's response.
NoiseAdder = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class ModeFactors(NamedTuple):
    """What one step does to each mode: the factor of its size, and those of the source and of each Gaussian."""

    growth: np.ndarray
    gain: np.ndarray
    responses: np.ndarray  # (Gaussians, *modes)
    completed: np.ndarray  # the last response, raised so that it also holds the variance which the Gaussians miss


class FieldModes:
    """The eigenmodes of one field's drift. A real field keeps half of the waves along a last periodic axis."""

    def __init__(self, spectrum: ModalSpectrum, is_real: bool) -> None:
        self.spectrum, self.is_real, self.maps = spectrum, is_real, [(b.analyse, b.compose) for b in spectrum.axes]
        self.kept = n = spectrum.shape[-1]
        if is_real and spectrum.axes[-1].is_fourier:
            self.maps[-1], self.kept = (partial(fft.rfft, axis=1), partial(fft.irfft, n=n, axis=1)), n // 2 + 1
        self.rates = self._cut(np.add.outer(spectrum.outer, spectrum.axes[-1].rates).ravel())
        self._factors = Cache(16 * (DEFAULT_MODES + 3) * self.rates.size)

    def _cut(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values.reshape(*values.shape[:-1], *self.spectrum.shape)[..., : self.kept])

    def analysed(self, x: np.ndarray) -> np.ndarray:
        """Return the sizes of the modes of fields (paths, points), with an axis for each of the grid's."""
        return self._mapped(x.reshape(-1, *self.spectrum.shape), reversed(range(len(self.maps))), 0)

    def composed(self, sizes: np.ndarray) -> np.ndarray:
        x = self._mapped(sizes, range(len(self.maps)), 1).reshape(len(sizes), -1)
        return x.real if self.is_real else x

    def _mapped(self, x: np.ndarray, order: Iterable[int], way: int) -> np.ndarray:
        for k in order:
            if (apply := self.maps[k][way]) is not None:
                before, after = x.shape[: k + 1], x.shape[k + 2 :]
                x = apply(x.reshape(math.prod(before), -1, math.prod(after))).reshape(*before, -1, *after)
        return x

    def factors(self, length: float, n_gaussians: int) -> ModeFactors:
        return self._factors.get((length, n_gaussians), partial(self._new_factors, length, n_gaussians))

    def _new_factors(self, length: float, n_gaussians: int) -> ModeFactors:
        z = self.rates * length
        gain = length * np.where(z == 0, 1, np.expm1(z) / z)
        if not n_gaussians:
            return ModeFactors(np.exp(z), gain, np.empty(0), np.empty(0))
        values = self._cut(self.spectrum.response(length, n_gaussians).values) * np.sqrt(length)
        last, rest = values[n_gaussians - 1], np.linalg.norm(values[n_gaussians - 1 :], axis=0)
        return ModeFactors(np.exp(z), gain, values[:n_gaussians], np.where(last == 0, 1, last / abs(last)) * rest)


def noise_adder(noise: FieldNoise, scale: np.ndarray, modes: FieldModes) -> NoiseAdder:
    """A noise that is given by its waves is added to those alone. Any other is transformed from the points."""
    spectrum, shape, is_uniform = noise.spectrum, tuple(modes.spectrum.shape), (scale == scale[0]).all()

    def add_transformed(sizes: np.ndarray, w: np.ndarray, response: np.ndarray) -> None:
        if is_uniform:
            sizes += modes.analysed(noise.unscaled(w)) * (response * scale[0])
        else:
            sizes += modes.analysed(noise.unscaled(w) * scale) * response

    is_fourier = all(basis.is_fourier for basis in modes.spectrum.axes)
    if spectrum is None or spectrum.shape != shape or not is_fourier or not is_uniform:
        return add_transformed
    # The Hartley mode cos + sin of the wave k is (1 − i)/2 of that wave, and (1 + i)/2 of the opposite one.
    waves, amplitudes = np.nonzero(spectrum), spectrum[spectrum != 0] * scale[0] * spectrum.size / 2
    rows = [np.ravel_multi_index([sign * k for k in waves], shape, mode="wrap") for sign in (1, -1)]
    entries = np.concatenate([amplitudes * (1 - 1j), amplitudes * (1 + 1j)])
    table = sparse.csr_array(
        (entries, (np.concatenate(rows), np.tile(np.arange(len(amplitudes)), 2))),
        shape=(spectrum.size, len(amplitudes)),
    )
    table = table[np.arange(spectrum.size).reshape(shape)[..., : modes.kept].ravel()]
    driven = np.flatnonzero(np.diff(table.indptr))
    table, places = table[driven], np.unravel_index(driven, modes.rates.shape)

    def add_waves(sizes: np.ndarray, w: np.ndarray, response: np.ndarray) -> None:
        np.moveaxis(sizes, 0, -1)[places] += (table @ w.T) * response[places][:, None]

    return add_waves
