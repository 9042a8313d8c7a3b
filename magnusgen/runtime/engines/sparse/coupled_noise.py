"""What a field noise adds in one step to fields that are coupled mode by mode, if it drives the modes independently.

Each mode then has a small covariance of its own. Doubling the step finds it, however far the mode turns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...equations.field_noise import FieldNoise
from ...schemes.forced_recipe import AdditiveNoises
from .coupled import CoupledModes
from .responses import CoupledSpectrum
from .time_basis import NEGLECTED_SHARE, halving

CARRIED_MODES = 10  # Gaussians of a step that the doubling follows, at the least


class CoupledAddition(NamedTuple):
    """The tables have the shape (inputs, fields, modes). Each input is one field of Gaussians with the noise's law."""

    modes: CoupledModes
    noise: FieldNoise
    own: np.ndarray  # for each driven field and each of the step's Gaussians
    missed: np.ndarray  # for free Gaussians

    def __call__(self, xi: np.ndarray, free: Callable[[int, int], np.ndarray], label: int) -> np.ndarray:
        n, n_each = len(xi), self.noise.n_of_each
        own = xi[:, -self.noise.n_noises :].reshape(n, -1, n_each, xi.shape[2]).swapaxes(2, 3).reshape(n, -1, n_each)
        more = free(label, len(self.missed) * n_each).reshape(n, -1, n_each)
        fields = self.noise.unscaled(np.concatenate([own, more], axis=1))
        sizes = self.modes.analysed(fields.reshape(n, -1))
        return self.modes.composed(
            np.einsum("iak,nik->nak", np.concatenate([self.own, self.missed]), sizes), np.asarray(self.noise.scale)
        )


def coupled_addition(
    added: AdditiveNoises, spectrum: CoupledSpectrum, length: float, n_modes: int
) -> CoupledAddition | None:
    """Return the stochastic convolution on a step with `n_modes` Gaussians, or None if the noise couples the modes."""
    modes, noise = spectrum.modes, added.field
    if noise is None or added.pushes.any() or len(noise.driven) != modes.matrices.shape[1]:
        return None
    scales = np.asarray(noise.scale).reshape(len(noise.driven), -1)
    if scales.shape[1] != len(modes.matrices) or (scales != scales[:, :1]).any() or not _is_diagonal(noise, modes):
        return None
    n_doublings, p = spectrum.halvings(length), max(n_modes, CARRIED_MODES)
    piece, driven = length / 2**n_doublings, np.flatnonzero(noise.driven)
    # The axes of a table are (Gaussians, driven fields, fields, modes).
    rows = spectrum.response(piece, p).values.swapaxes(1, 2)[:, driven] * scales[driven, :1, None] * np.sqrt(piece)
    rows, missed = rows[:p], _gram(rows[p:])
    for k in range(n_doublings):
        growth = modes.exponentials(piece * 2**k)
        both = np.concatenate([np.einsum("abk,pjbk->pjak", growth, rows), rows])
        rows, lost = np.split(np.tensordot(halving(p), both, (0, 0)), 2)
        missed = missed + np.einsum("abk,kbc,dck->kad", growth, missed, growth.conj()) + _gram(lost)
    missed, own = missed + _gram(rows[n_modes:]), rows[:n_modes].swapaxes(0, 1).reshape(-1, *rows.shape[2:])
    root = _square_roots(missed).transpose(2, 1, 0)
    is_needed = (np.linalg.norm(root, axis=0) > NEGLECTED_SHARE * np.linalg.norm(own, axis=0)).any()
    return CoupledAddition(modes, noise, own, root if is_needed else root[:0])


def _is_diagonal(noise: FieldNoise, modes: CoupledModes) -> bool:
    """Return whether the noise is white in an orthogonal basis, or has a covariance that commutes with the drift."""
    if noise.basis is not None:
        return modes.is_orthogonal and modes.commutes(lambda v: (noise.basis @ v) @ noise.basis)
    if noise.spectrum is not None and noise.spectrum.shape != noise.shape:  # it lies on a larger grid
        return False
    return modes.is_orthogonal


def _gram(rows: np.ndarray) -> np.ndarray:
    """Return the covariance of the fields in each mode, in the shape (modes, fields, fields)."""
    return np.einsum("pjak,pjbk->kab", rows, rows.conj())


def _square_roots(grams: np.ndarray) -> np.ndarray:
    """Return r with r r† = gram for each mode, from the Hermitian root of its correlations, which is continuous."""
    scales = np.sqrt(abs(grams.diagonal(axis1=1, axis2=2)))[..., None] + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(np.nan_to_num(grams / scales / scales.mT))
    return scales * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.conj().mT
