"""Additive noise with too many Brownian motions to give each a vector of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.limits import MAX_NOISES
from .coefficients import Coefficient


@dataclass(frozen=True, eq=False, repr=False)
class FieldNoise:
    """Noise that adds `scale` × (a linear map of dW) to a state on a grid of this `shape`.

    With neither `basis` nor `spectrum` the map is the identity, so each entry has a Brownian motion of its own.
    """

    scale: Coefficient  # a vector, in any form that an offset may take
    shape: tuple[int, ...]
    basis: np.ndarray | None = None  # (noises, d): the field of each motion
    spectrum: np.ndarray | None = None  # each Fourier mode's amplitude, on a periodic grid around this one
    driven: tuple[bool, ...] = (True,)  # for each field of the state, whether it gets such a noise, independently
    legacy_basis: Callable[[], np.ndarray | None] | None = None  # makes the basis for a noise that `is_legacy`

    def __getstate__(self) -> dict[str, object]:
        """Another process does not get `legacy_basis`, which holds the user's function."""
        return vars(self) | {"legacy_basis": None}

    def for_legacy_noise(self) -> "FieldNoise":
        basis = self.legacy_basis() if self.legacy_basis else None
        return self if basis is None else replace(self, basis=basis, legacy_basis=None)

    @cached_property
    def n_noises(self) -> int:
        return sum(self.driven) * self.n_of_each

    @cached_property
    def n_of_each(self) -> int:
        """The Brownian motions of one field."""
        if self.spectrum is not None:
            return int(np.count_nonzero(self.spectrum))
        return int(np.prod(self.shape)) if self.basis is None else len(self.basis)

    def __call__(self, w: np.ndarray) -> np.ndarray:
        """Return the field scale × W(t, x), of shape (..., d), from its Brownian motions, of shape (..., n_noises)."""
        if not isinstance(self.scale, np.ndarray):
            raise TypeError("field_noise holds time or parameters; only one of numbers can be called")
        if len(self.driven) == 1:
            fields = self.unscaled(w)
        else:
            each = self.unscaled(w.reshape(*w.shape[:-1], -1, self.n_of_each))
            fields = np.zeros((*w.shape[:-1], len(self.driven), each.shape[-1]), each.dtype)
            fields[..., list(self.driven), :] = each
            fields = fields.reshape(*w.shape[:-1], -1)
        # The state of a gradient is two fields, which the same motions drive.
        return (fields[..., None, :] * self.scale.reshape(-1, fields.shape[-1])).reshape(*w.shape[:-1], -1)

    @property
    def variance(self) -> np.ndarray:
        """The variance that a noise of one field, with a scale of numbers, gives each point in unit time."""
        own = (self.basis**2).sum(axis=0) if self.basis is not None else 1.0
        return np.asarray(self.scale) ** 2 * (own if self.spectrum is None else (self.spectrum**2).sum())

    def unscaled(self, w: np.ndarray) -> np.ndarray:
        """Return one field of the noise without its scale, from motions of shape (..., n_of_each)."""
        if self.basis is not None:
            return w @ self.basis
        return w if self.spectrum is None else self._waves(self.spectrum, w)

    def _waves(self, spectrum: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Sum the Hartley modes cos + sin, which are real eigenvectors of every symmetric circulant matrix.

        Only a mode whose amplitude is not zero has a Brownian motion.
        """
        from scipy import fft

        fields = np.empty((*w.shape[:-1], *self.shape))
        sizes, is_driven = np.zeros(spectrum.shape), spectrum != 0
        for index in np.ndindex(w.shape[:-1]):
            sizes[is_driven] = w[index]
            waves = fft.fftn(sizes * spectrum)[tuple(map(slice, self.shape))]
            fields[index] = waves.real - waves.imag
        return fields.reshape(*w.shape[:-1], -1)

    def __repr__(self) -> str:
        return f"FieldNoise(shape={self.shape}, n_noises={self.n_noises})"


def spare_noises(
    diffusion: tuple[Coefficient, ...], offsets: np.ndarray, rho: np.ndarray | None
) -> tuple[tuple[Coefficient, ...], np.ndarray | None, np.ndarray | None, FieldNoise]:
    """Gather the purely additive noises at the end of the list into one `FieldNoise`.

    Returns the diffusion, the offsets and the correlation of the noises up to the last that has a matrix, and then the
    field noise.
    """
    if len(diffusion) > len(offsets):
        raise ValueError(f"diffusion_offset must have a row for each of {len(diffusion)} noises, got {len(offsets)}")
    q = max((j for j, a in enumerate(diffusion, 1) if not is_nothing(a)), default=0)
    if q > MAX_NOISES or (rho is not None and rho[:q, q:].any()):
        raise ValueError(
            f"diffusion must have at most the limit of {MAX_NOISES} noises. Additive ones do not count, if they come "
            "last and are independent of the others"
        )
    basis = offsets[q:] if rho is None else lower_factor(rho[q:, q:]).T @ offsets[q:]
    field = FieldNoise(np.ones(offsets.shape[1]), offsets.shape[1:], basis)
    return diffusion[:q], offsets[:q] if q else None, rho[:q, :q] if q and rho is not None else None, field


def is_nothing(c: Coefficient) -> bool:
    """Return whether a coefficient is absent, or is a matrix of zeros."""
    return c is None or (isinstance(c, np.ndarray) and not c.any()) or getattr(c, "nnz", 1) == 0


def lower_factor(rho: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a correlation matrix. Unlike NumPy's, it accepts a singular one."""
    factor = np.zeros_like(rho)
    for j in range(len(rho)):
        rest = rho[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > 1e-14:
            factor[j:, j] = rest / np.sqrt(rest[0])
    return factor
