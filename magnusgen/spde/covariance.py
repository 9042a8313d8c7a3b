"""From a covariance in space to the independent Brownian motions that make it."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft

from ..runtime.base import checks
from ..runtime.base.lowrank import TIE, pivoted_cholesky
from ..runtime.base.roots import canonical_root
from ..runtime.equations.coefficients import Coefficient
from ..runtime.equations.field_noise import FieldNoise
from .grid import MAX_POINTS, SpatialGrid

Covariance = Callable[[np.ndarray], np.ndarray]

NEGATIVE_SHARE = 1e-3  # of the variance, which negative eigenvalues may hold, and which is then dropped
NEGLIGIBLE = 1e-13  # of the largest eigenvalue; a smaller one is rounding, and gets no motion
MOST_DENSE = 1024  # points whose covariance matrix is factored in a fraction of a second
MOST_RANK = 256  # of a smooth covariance on a larger grid; each costs the memory of one field
LOW_RANK_TOL = 1e-8  # the share of the variance that such a factor may miss
PADDINGS = (2, 4, 8)  # of the periodic grid around this one, tried where the least one fails


def field_noise_on(grid: SpatialGrid, scale: Coefficient, covariance: Covariance | None) -> FieldNoise:
    """Return noise on the grid with this covariance. Without one, the points are independent.

    A small grid gets a root of its covariance matrix. A large one gets a circulant embedding, or if that is
    not positive, a factor of low rank or an embedding in a larger periodic grid.
    """
    if covariance is None:
        return FieldNoise(scale, grid.shape)
    if not callable(covariance):
        raise TypeError(f"covariance must be a NumPy function of the distance, got {checks.show(covariance)}")
    if grid.size <= MOST_DENSE:
        eigenvectors = partial(_basis, covariance, grid, [np.arange(n) for n in grid.shape])
        return FieldNoise(scale, grid.shape, canonical_root(eigenvectors()), legacy_basis=eigenvectors)
    few = int(MOST_DENSE ** (1 / len(grid.shape)) / 2)
    _basis(covariance, grid, [np.arange(min(n, few)) for n in grid.shape])  # these refuse most that are not positive
    _basis(covariance, grid, [np.arange(0, n, -(-n // few)) for n in grid.shape])
    if (spectrum := _spectrum(covariance, grid, 1)) is not None:
        return FieldNoise(scale, grid.shape, spectrum=spectrum)
    if (basis := _smooth_basis(covariance, grid)) is not None:
        return FieldNoise(scale, grid.shape, basis, legacy_basis=partial(_smooth_basis, covariance, grid, 0.0))
    for padding in PADDINGS:
        if (spectrum := _spectrum(covariance, grid, padding)) is not None:
            return FieldNoise(scale, grid.shape, spectrum=spectrum)
    raise ValueError(
        f"covariance is not positive on a periodic grid of up to {PADDINGS[-1]} times this one: it is no covariance, "
        f"or is rough and reaches far past the walls; shorten its range, or use at most {MOST_DENSE:,} points"
    )


def _at(covariance: Covariance, grid: SpatialGrid, gaps: Sequence[np.ndarray]) -> np.ndarray:
    """Return the covariance of points whose indices differ by `gaps`. A periodic axis counts the shorter way round."""
    squares = [
        (h * (np.minimum(abs(gap), n - abs(gap)) if periodic else gap)) ** 2
        for gap, n, h, periodic in zip(gaps, grid.shape, grid.spacings, grid.periodic)
    ]
    r = np.sqrt(sum(squares))
    with np.errstate(all="ignore"):
        values = checks.array("covariance(r)", covariance(r), real=True)
    if values.shape not in (r.shape, ()):
        raise ValueError(f"covariance must return a value for each distance: it got {r.shape}, and gave {values.shape}")
    return np.broadcast_to(values, r.shape)


def _basis(covariance: Covariance, grid: SpatialGrid, places: Sequence[np.ndarray]) -> np.ndarray:
    """Return the scaled eigenvectors of the covariance on the points with these indices, the largest first."""
    indices = [index.ravel() for index in np.meshgrid(*places, indexing="ij")]
    values, vectors = np.linalg.eigh(_at(covariance, grid, [index[:, None] - index for index in indices]))
    if not _is_positive(values):
        hint = "; on a periodic axis r is the shorter way round, so shorten its range" if any(grid.periodic) else ""
        raise ValueError(
            f"covariance is not positive definite: on this grid its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}{hint}"
        )
    kept = np.flatnonzero(values > NEGLIGIBLE * values[-1])[::-1]
    return np.ascontiguousarray((vectors[:, kept] * np.sqrt(values[kept])).T)


def _is_positive(values: np.ndarray) -> bool:
    return bool(-values[values < 0].sum() < NEGATIVE_SHARE * values.sum())


def _spectrum(covariance: Covariance, grid: SpatialGrid, padding: int) -> np.ndarray | None:
    """Return the circulant embedding of Dietrich and Newsam (1997), or None if it is not positive or too large."""
    sizes = [n if ring else fft.next_fast_len(2 * padding * n) for n, ring in zip(grid.shape, grid.periodic)]
    if math.prod(sizes) > MAX_POINTS:
        return None
    gaps = np.meshgrid(*(np.minimum(np.arange(n), n - np.arange(n)) for n in sizes), indexing="ij", sparse=True)
    values = fft.fftn(_at(covariance, grid, gaps)).real
    if not _is_positive(values):
        return None
    return np.sqrt(np.where(values > NEGLIGIBLE * values.max(), values, 0) / values.size)


def _smooth_basis(covariance: Covariance, grid: SpatialGrid, tie: float = TIE) -> np.ndarray | None:
    """Return a pivoted Cholesky factor of low rank, or None if there is none.

    This serves a smooth covariance of long range, which has no small circulant embedding.
    """
    indices = np.indices(grid.shape, sparse=True)

    def column(point: int) -> np.ndarray:
        return _at(covariance, grid, [i - j for i, j in zip(indices, np.unravel_index(point, grid.shape))]).ravel()

    variance = column(0)[0]
    basis = pivoted_cholesky(np.full(grid.size, variance), column, LOW_RANK_TOL * variance, MOST_RANK, tie)
    if (
        basis is None
        or abs(basis[:, grid.size // 3] @ basis - column(grid.size // 3)).max() > NEGATIVE_SHARE * variance
    ):
        return None
    return basis
