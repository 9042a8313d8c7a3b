"""The Gaussian that stands for the tail of a Lévy area, on an interval and on its equal parts.

The area ½∫(W_i dW_j − W_j dW_i) on [0, 1] is Σ_m c_m (ξ_im ξ_j,m+1 − ξ_i,m+1 ξ_jm), and p modes miss its tail T_ij.
Each product pairs an even mode with an odd one. So given the modes of one parity, T is linear in the undrawn modes of
the other: T_ij = u_i·ξ_j − u_j·ξ_i. It is then Gaussian, with the covariance T ↦ ST + TS for S_ij = u_i·u_j.
Whitened by that, T becomes Z: standard Gaussians, exactly, and independent of the p modes. S is nearly constant, so a
step takes σZ for T, with the σ of `tail_size`. The idea is Wiktorsson's, as sharpened by Mrongowius and Rößler.

On equal parts the same holds in finitely many numbers. Parity is then that under a reversal of time.
Arrays are laid out as sources give them, (paths, noises, intervals, modes), and each noise's Z follow its modes.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from ..base import legendre

LARGEST_MATRIX = 160  # numbers of one noise, up to which one product beats the passes that it replaces


def n_slots(n_noises: int) -> int:
    """The Z that follow the modes of each noise."""
    return n_noises // 2


def place(i: int, j: int, n_noises: int) -> tuple[int, int]:
    """The noise and the slot that hold Z_ij, for i < j counted from 0. Each noise has those of its next neighbours."""
    return (i, j - i - 1) if j - i <= n_slots(n_noises) else (j, n_noises + i - j - 1)


def tail_size(modes: int) -> float:
    """The standard deviation of the tail that so many modes leave."""
    return 0.5 / math.sqrt(2 * modes - 1)


def unmet_variance(modes: int, n_noises: int) -> float:
    """The mean square of T_ij − σZ_ij, to first order in the scatter of S. At worst, T and Z are independent."""
    return min(n_noises / (64 * modes**2), 2 * tail_size(modes) ** 2)


@dataclass(frozen=True)
class Parts:
    """An interval with `modes` modes, in `k` equal parts that each have `inner` modes, which are no fewer."""

    k: int
    modes: int
    inner: int

    def join(self, fine: np.ndarray) -> np.ndarray:
        """The modes and the Z of the intervals, from those of their parts."""
        x, z = self._apart(fine)
        u = self._slopes(x)
        whole = np.zeros((*x.shape[:3], self.modes + z.shape[-1]))
        whole[..., : self.modes] = _times(x, self._shares)
        _pack(whole[..., self.modes :], self._covariance(u).power(self._tails(u, x, z), -0.5))
        return whole

    def tie(self, free: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Free draws for the parts, moved by the least that makes them join to `whole`."""
        x, z = self._apart(free)
        x = x + _times(whole[..., : self.modes] - _times(x, self._shares), self._shares.T)
        u = self._slopes(x)
        covariance = self._covariance(u)
        gap = covariance.power(_unpacked(whole[..., self.modes :]), 0.5) - self._tails(u, x, z)
        pull = covariance.power(gap, -1.0)
        x -= (pull @ u.swapaxes(1, 2)).swapaxes(1, 2)  # which moves neither the modes of the whole nor u
        shift = np.zeros((*z.shape[:3], z.shape[-1]))
        _pack(shift, pull * self._share_of_z)
        moved = np.concatenate([x.reshape(*z.shape[:4], -1), z + shift[..., None, :]], axis=-1)
        return moved.reshape(free.shape)

    def _apart(self, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each whole interval: the modes of all parts in one row, and their Z as (part, slot)."""
        split = fine.reshape(*fine.shape[:2], -1, self.k, fine.shape[-1])
        return split[..., : self.inner].reshape(*split.shape[:3], -1), split[..., self.inner :]

    @property
    def _shares(self) -> np.ndarray:
        return legendre.even_joining(self.k, 0, self.k, self.inner)[..., : self.modes].reshape(-1, self.modes)

    @property
    def _share_of_z(self) -> float:
        """Of each part's Z in the area of the whole."""
        return tail_size(self.inner) / self.k

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        return _times(x, self._slope_matrix) if x.shape[-1] <= LARGEST_MATRIX else self._slopes_in_passes(x)

    @cached_property
    def _slope_matrix(self) -> np.ndarray:
        return self._slopes_in_passes(np.eye(self.k * self.inner))

    def _slopes_in_passes(self, x: np.ndarray) -> np.ndarray:
        """u: the area's gradient at the half of x whose parity the last known mode has, less the known modes."""
        parts = x.reshape(*x.shape[:-1], self.k, self.inner)
        half = parts[..., ::-1, :] * (-1.0) ** (np.arange(self.inner) + self.modes - 1)
        half += parts
        u = _times(half, legendre.area_form(self.inner) / (2 * self.k))
        rises = half[..., 0]  # the polygon through the ends of the parts has an area too
        u[..., 0] += (2 * rises.cumsum(axis=-1) - rises - rises.sum(axis=-1, keepdims=True)) / (4 * self.k)
        u = u.reshape(x.shape)
        u -= _times(_times(u, self._shares), self._shares.T)
        return u

    def _tails(self, u: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        products = _products(u, x)
        return products - products.mT + self._share_of_z * _unpacked(np.einsum("...ks->...s", z))

    def _covariance(self, u: np.ndarray) -> "_Covariance":
        own = self.k * self._share_of_z**2
        if u.shape[1] == 2:  # the one area has the trace of S, in any basis
            return _Covariance((np.einsum("pjim,pjim->pi", u, u) + own)[..., None, None], None)
        values, vectors = np.linalg.eigh(_products(u, u))
        return _Covariance(values[..., :, None] + values[..., None, :] + own, vectors)


parts = lru_cache(maxsize=32)(Parts)


@dataclass(frozen=True)
class _Covariance:
    """T ↦ ST + TS, which in the basis `vectors` scales each entry of T."""

    scales: np.ndarray
    vectors: np.ndarray | None

    def power(self, tails: np.ndarray, exponent: float) -> np.ndarray:
        if (v := self.vectors) is None:
            return tails * self.scales**exponent
        return v @ (v.mT @ tails @ v * self.scales**exponent) @ v.mT


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As one product, where `@` would take one for each of the leading indices."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], -1)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a_i·b_j, as (paths, intervals, i, j)."""
    return a.transpose(0, 2, 1, 3) @ b.transpose(0, 2, 3, 1)


@cache
def _layout(n_noises: int) -> tuple[np.ndarray, ...]:
    """For each pair: i, j, and the noise and the slot of its Z."""
    i, j = np.triu_indices(n_noises, 1)
    return i, j, *np.array([place(*pair, n_noises) for pair in zip(i.tolist(), j.tolist())]).T


def _unpacked(slots: np.ndarray) -> np.ndarray:
    """From (paths, noises, intervals, slots) to antisymmetric matrices (paths, intervals, i, j)."""
    n_paths, n_noises, n_intervals, _ = slots.shape
    i, j, noise, slot = _layout(n_noises)
    upper = np.zeros((n_paths, n_intervals, n_noises, n_noises))
    upper[..., i, j] = slots.swapaxes(1, 2)[..., noise, slot]
    return upper - upper.mT


def _pack(slots: np.ndarray, matrices: np.ndarray) -> None:
    i, j, noise, slot = _layout(slots.shape[1])
    slots.swapaxes(1, 2)[..., noise, slot] = matrices[..., i, j]
