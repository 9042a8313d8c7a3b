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
from functools import cache, lru_cache

import numpy as np

from ..base import legendre

MOST_NOISES = 16  # past this the tails scatter too much for one Gaussian each to gain much on a path
LARGEST_MATRIX = 160  # numbers of one noise, up to which one product beats the passes that it replaces


def n_slots(n_noises: int) -> int:
    """Return the number of Z that follow the modes of each noise."""
    return n_noises // 2


def place(i: int, j: int, n_noises: int) -> tuple[int, int]:
    """Return the noise and the slot that hold Z_ij, for i < j counted from 0.

    Each noise holds its pairs with the next few noises, in cyclic order.
    """
    return (i, j - i - 1) if j - i <= n_slots(n_noises) else (j, n_noises + i - j - 1)


def tail_size(modes: int) -> float:
    """Return the standard deviation of the part of a Lévy area that so many modes leave out."""
    return 0.5 / math.sqrt(2 * modes - 1)


def unmet_variance(modes: int, n_noises: int) -> float:
    """Return the mean square of T_ij − σZ_ij, to first order in the scatter of S.

    It is capped at its value for independent T and Z.
    """
    return min(n_noises / (64 * modes**2), 2 * tail_size(modes) ** 2)


@dataclass(frozen=True)
class Parts:
    """An interval with `modes` modes, cut into `k` equal parts that each have `inner` ≥ `modes` modes."""

    k: int
    modes: int
    inner: int

    def join(self, fine: np.ndarray) -> np.ndarray:
        """Return the modes and the Z of whole intervals, from those of their parts."""
        x, n = self._rows(fine), self.modes
        shares = _matrices(self, fine.shape[-1])[0]
        u, whole = self._slopes(x), np.zeros((*x.shape[:3], n + fine.shape[-1] - self.inner))
        whole[..., :n] = _times(x, shares)
        _pack(whole[..., n:], self._covariance(u).power(self._tails(u, x), -0.5))
        return whole

    def tie(self, free: np.ndarray, whole: np.ndarray) -> None:
        """Move free draws for the parts, in place, by the least that makes them join to `whole`."""
        x, shares = self._rows(free), _matrices(self, free.shape[-1])[0]
        x += _times(whole[..., : self.modes] - _times(x, shares), shares.T)
        u = self._slopes(x)
        covariance = self._covariance(u)
        gap = covariance.power(_unpacked(whole[..., self.modes :]), 0.5) - self._tails(u, x)
        pull, shift = covariance.power(gap, -1.0), np.zeros_like(whole[..., self.modes :])
        x -= (pull @ u.swapaxes(1, 2)).swapaxes(1, 2)  # which moves neither the modes of the whole nor u
        _pack(shift, pull * self._share_of_z)
        self._own_z(x)[:] += shift[..., None, :]

    def _rows(self, fine: np.ndarray) -> np.ndarray:
        """Return a view that has all parts of an interval in one row."""
        return fine.reshape(*fine.shape[:2], -1, self.k * fine.shape[-1])

    def _own_z(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-1], self.k, -1)[..., self.inner :]

    @property
    def _share_of_z(self) -> float:
        """The weight of each part's Z in the Lévy area of the whole interval."""
        return tail_size(self.inner) / self.k

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        _, paired, matrix = _matrices(self, x.shape[-1] // self.k)
        return self.slopes(x, paired) if matrix is None else _times(x, matrix)

    def slopes(self, x: np.ndarray, paired: np.ndarray) -> np.ndarray:
        """Return the vectors u of the module's docstring.

        They are the gradient of the area at the half of x that has the parity of the last known mode, with their
        components along the known modes removed.
        """
        k, width = self.k, x.shape[-1] // self.k
        parts, form = x.reshape(*x.shape[:-1], k, width), np.zeros((width, width))
        form[: self.inner, : self.inner] = legendre.area_form(self.inner) / (2 * k)
        half = parts[..., ::-1, :] * (-1.0) ** (np.arange(width) + self.modes - 1)
        half += parts
        u, rises = _times(half, form), half[..., 0]  # the polygon through the ends of the parts has an area too
        u[..., 0] += (2 * rises.cumsum(axis=-1) - rises - rises.sum(axis=-1, keepdims=True)) / (4 * k)
        u = u.reshape(x.shape)
        u -= _times(_times(u, paired), paired.T)
        return u

    def _tails(self, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        products = _products(u, x)
        return products - products.mT + self._share_of_z * _unpacked(np.einsum("...ks->...s", self._own_z(x)))

    def _covariance(self, u: np.ndarray) -> "_Covariance":
        own = self.k * self._share_of_z**2
        if u.shape[1] == 2:  # the one area has the trace of S, in any basis
            return _Covariance((np.einsum("pjim,pjim->pi", u, u) + own)[..., None, None], None)
        values, vectors = np.linalg.eigh(_products(u, u))
        return _Covariance(values[..., :, None] + values[..., None, :] + own, vectors)


@lru_cache(maxsize=16)
def _matrices(parts: Parts, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return three maps, for rows that have `width` numbers for each part.

    They give the modes of the whole, those of its modes along which u can have a component, and u itself. The last is
    None if the rows are long.
    """
    shares = np.zeros((parts.k, width, parts.modes))
    shares[:, : parts.inner] = legendre.even_joining(parts.k, 0, parts.k, parts.inner)[..., : parts.modes]
    rows = shares.reshape(-1, parts.modes)
    paired = np.ascontiguousarray(rows[:, parts.modes % 2 :: 2])
    return rows, paired, parts.slopes(np.eye(len(rows)), paired) if len(rows) <= LARGEST_MATRIX else None


@dataclass(frozen=True)
class _Covariance:
    """The operator T ↦ ST + TS, which in the basis `vectors` multiplies each entry of T by its scale."""

    scales: np.ndarray
    vectors: np.ndarray | None

    def power(self, tails: np.ndarray, exponent: float) -> np.ndarray:
        if (v := self.vectors) is None:
            return tails * self.scales**exponent
        return v @ (v.mT @ tails @ v * self.scales**exponent) @ v.mT


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return rows @ matrix as one product, where `@` would take one for each of the leading indices."""
    return (rows.reshape(math.prod(rows.shape[:-1]), len(matrix)) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the inner products a_i·b_j, with shape (paths, intervals, i, j)."""
    return np.vecdot(a.swapaxes(1, 2)[:, :, :, None], b.swapaxes(1, 2)[:, :, None])


@cache
def _layout(n_noises: int) -> tuple[np.ndarray, ...]:
    """Return four arrays with an entry for each pair of noises: i, j, and the noise and the slot that hold Z_ij."""
    i, j = np.triu_indices(n_noises, 1)
    return i, j, *np.array([place(*pair, n_noises) for pair in zip(i.tolist(), j.tolist())]).T


def _unpacked(slots: np.ndarray) -> np.ndarray:
    """Turn slots (paths, noises, intervals, slots) into antisymmetric matrices (paths, intervals, i, j)."""
    n_paths, n_noises, n_intervals, _ = slots.shape
    i, j, noise, slot = _layout(n_noises)
    upper = np.zeros((n_paths, n_intervals, n_noises, n_noises))
    upper[..., i, j] = slots.swapaxes(1, 2)[..., noise, slot]
    return upper - upper.mT


def _pack(slots: np.ndarray, matrices: np.ndarray) -> None:
    """Write antisymmetric matrices into `slots`: the inverse of `_unpacked`."""
    i, j, noise, slot = _layout(slots.shape[1])
    slots.swapaxes(1, 2)[..., noise, slot] = matrices[..., i, j]
