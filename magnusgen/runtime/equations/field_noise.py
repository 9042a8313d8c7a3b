"""Additive noise with too many Brownian motions to give each a vector of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class FieldNoise:
    """Adds `scale` × (a linear map of dW) to a state on a grid of this `shape`.

    With neither `basis` nor `spectrum` the map is the identity, so each entry has a Brownian motion of its own.
    """

    scale: np.ndarray  # (d,)
    shape: tuple[int, ...]
    basis: np.ndarray | None = None  # (noises, d): the field of each motion
    spectrum: np.ndarray | None = None  # on a periodic grid around this one: the size of each wave; 0 has no motion

    @cached_property
    def n_noises(self) -> int:
        if self.spectrum is not None:
            return int(np.count_nonzero(self.spectrum))
        return int(np.prod(self.shape)) if self.basis is None else len(self.basis)

    @property
    def is_white(self) -> bool:
        return self.basis is None and self.spectrum is None

    def __call__(self, w: np.ndarray) -> np.ndarray:
        """g W(t, x) on the grid, of shape (..., d), from its Brownian motions, of shape (..., n_noises)."""
        if self.basis is not None:
            return w @ self.basis * self.scale
        return (w if self.spectrum is None else self._waves(self.spectrum, w)) * self.scale

    def _waves(self, spectrum: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Hartley's waves cos + sin are real eigenvectors of every symmetric circulant."""
        from scipy import fft

        fields = np.empty((*w.shape[:-1], *self.shape))
        sizes, is_driven = np.zeros(spectrum.shape), spectrum != 0
        for index in np.ndindex(w.shape[:-1]):
            sizes[is_driven] = w[index]
            waves = fft.fftn(sizes * spectrum)[tuple(map(slice, self.shape))]
            fields[index] = waves.real - waves.imag
        return fields.reshape(*w.shape[:-1], -1)

    def __repr__(self) -> str:
        return f"FieldNoise({'white' if self.is_white else 'correlated'}, n_noises={self.n_noises})"
