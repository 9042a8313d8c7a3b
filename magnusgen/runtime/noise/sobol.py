"""Brownian paths whose slowest modes are scrambled Sobol points. Each path has the law of a Brownian motion.

Most of a smooth average depends on a few cosines of the whole span, which give the end of W and the principal
components of its bridge. The steps' Gaussians are drawn freely, and then moved along those few directions to where
the points say.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np

from ..base import legendre
from ..base.grid import Grid, lazy_pieces
from ..base.limits import SCRATCH_BYTES
from .quantiles import BITS, gaussians_of
from .sources import Drawn, Key

SCRAMBLINGS = 32  # path i has number i mod this. Fewer would gain more, but their means are skewed, and so mislead
MOST_COSINES = 16  # of each noise
TAIL_COSINES = 4  # of the Gaussians for the tail of a Lévy area, which would else be most of the variance that is left
MOST_DIMENSIONS = 64  # in all
DIGIT_BITS, PLACES = 7, 3  # a point's number is read in three places of seven bits; later points get new scramblings
LEAST_PIVOT = 1e-4  # a cosine with less than this share of its square left over adds no direction of its own

_BLOCK = SCRAMBLINGS << DIGIT_BITS * PLACES
_LONGEST = SCRATCH_BYTES // (8 * MOST_COSINES * MOST_COSINES)  # intervals on which the cosines are held at once


@dataclass(frozen=True, eq=False)
class Sobol:
    """A source whose lowest cosine components are quasi-random.

    On each interval of `grid`, the first `modes` ξ carry the cosines. With `has_areas`, the Z follow them.
    """

    key: Key
    n_noises: int
    grid: Grid
    modes: int
    has_areas: bool = False

    def gaussians(self, paths: range, intervals: range, modes: int) -> np.ndarray:
        xi = Drawn(self.key, self.n_noises).gaussians(paths, intervals, max(modes, self.known))
        quasi, directions = xi[:, : self.n_quasi], _directions(self, intervals, xi.shape[-1])
        gap = (
            self.points_of(paths) - _along(quasi, directions) if len(intervals) == len(self.grid) else _gap(self, paths)
        )
        quasi += (gap.reshape(-1, gap.shape[-1]) @ directions.T).reshape(quasi.shape)
        return np.ascontiguousarray(xi[..., :modes])

    @property
    def known(self) -> int:
        """The number of an interval's Gaussians that are moved. With up to three noises, that includes the one Z."""
        return self.modes + (self.has_areas and self.n_noises * (MOST_COSINES + TAIL_COSINES) <= MOST_DIMENSIONS)

    @property
    def n_quasi(self) -> int:
        """The number of noises that get Sobol points. Any further noises are purely random."""
        return min(self.n_noises, MOST_DIMENSIONS)

    def points_of(self, paths: range) -> np.ndarray:
        """Return the Sobol points of these paths as Gaussians, with shape (paths, noises, cosines).

        The slowest cosines get the first dimensions, which are the most evenly spread.
        """
        n_dimensions = self.mixing.shape[1] * self.n_quasi
        cuts = [paths.start, *range((paths.start // _BLOCK + 1) * _BLOCK, paths.stop, _BLOCK), paths.stop]
        found = [_bits(_tables(self.key, a // _BLOCK, n_dimensions), range(a, b)) for a, b in pairwise(cuts)]
        bits = np.concatenate(found).reshape(len(paths), -1, self.n_quasi)
        return gaussians_of(np.ascontiguousarray(bits.swapaxes(1, 2)))

    def cosines_on(self, intervals: range) -> np.ndarray:
        """Return the Legendre coefficients of cos(nπs) on these intervals, with shape (interval × mode, cosine).

        Here s runs from 0 to 1 over the whole grid.
        """
        start, span = self.grid.knots[0], self.grid.knots[-1] - self.grid.knots[0]
        lefts, widths = (self.grid.times(intervals)[:-1] - start) / span, self.grid.lengths(intervals) / span
        count = min(MOST_COSINES, MOST_DIMENSIONS // self.n_quasi)
        nodes, weights = legendre.gauss(self.modes + 1 + int(2 * count * self.grid.spacings.max() / span))
        values = np.cos((lefts[:, None] + widths[:, None] * nodes)[..., None] * np.arange(count) * np.pi)
        found = (weights[:, None] * legendre.values(nodes, self.modes)).T @ values
        found *= np.sqrt(2 * widths)[:, None, None]
        if self.known > self.modes:
            found = np.pad(found, ((0, 0), (0, 1), (0, TAIL_COSINES)))
            found[:, -1, count:] = found[:, 0, :TAIL_COSINES]
        return found.reshape(-1, found.shape[-1])

    @cached_property
    def mixing(self) -> np.ndarray:
        """The Gram–Schmidt map from the cosines to orthonormal directions.

        It drops the cosines that a grid of few steps cannot tell from earlier ones.
        """
        cosines = map(self.cosines_on, lazy_pieces(range(len(self.grid)), _LONGEST))
        gram = np.add.reduce([some.T @ some for some in cosines])
        kept = np.empty((len(gram), 0))
        for unit in np.eye(len(gram)):
            for _ in range(2):  # once more removes the rounding of the first
                unit = unit - kept @ (kept.T @ (gram @ unit))
            if (square := unit @ gram @ unit) > LEAST_PIVOT:
                kept = np.column_stack([kept, unit / np.sqrt(square)])
        return kept


@lru_cache(maxsize=4)
def _directions(source: Sobol, intervals: range, modes: int) -> np.ndarray:
    """Return the orthonormal directions on these intervals, (interval × mode, direction), padded with zeros."""
    found = (source.cosines_on(intervals) @ source.mixing).reshape(len(intervals), source.known, -1)
    return np.pad(found, ((0, 0), (0, modes - source.known), (0, 0))).reshape(len(intervals) * modes, -1)


@lru_cache(maxsize=1024)
def _gap(source: Sobol, paths: range) -> np.ndarray:
    """Return the Sobol points less the free draws' components along the directions.

    This takes a pass over all steps, so it is cached for the later stretches of a run.
    """
    gap, free = source.points_of(paths), Drawn(source.key, source.n_quasi)
    size = min(_LONGEST, SCRATCH_BYTES // (8 * len(paths) * free.n_noises * source.known))
    for intervals in lazy_pieces(range(len(source.grid)), size):
        gap -= _along(free.gaussians(paths, intervals, source.known), _directions(source, intervals, source.known))
    return gap


def _along(xi: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return (xi.reshape(-1, len(directions)) @ directions).reshape(*xi.shape[:2], -1)


def _bits(tables: np.ndarray, paths: range) -> np.ndarray:
    """Return the coordinates of these paths' points, as integers of shape (paths, dimensions)."""
    numbers = np.arange(paths.start // SCRAMBLINGS, paths[-1] // SCRAMBLINGS + 1)
    bits = tables[0, numbers % 2**DIGIT_BITS]
    for place in range(1, PLACES):
        bits ^= tables[place, (numbers >> DIGIT_BITS * place) % 2**DIGIT_BITS]
    return bits.reshape(-1, bits.shape[-1])[paths.start % SCRAMBLINGS :][: len(paths)]


@lru_cache(maxsize=4)
def _tables(key: Key, block: int, n_dimensions: int) -> np.ndarray:
    """Return what each digit of a point's number adds to its bits, modulo 2: (place, digit, scrambling, dimension).

    Each bit is scrambled by adding a random choice of the higher bits, and then a random shift (Matoušek, 1998).
    """
    shift, *drawn = np.random.default_rng([*key, block]).integers(2**BITS, size=(1 + BITS, SCRAMBLINGS, n_dimensions))
    plain = _direction_numbers(n_dimensions)[:, None]
    scrambled = np.bitwise_xor.reduce([(plain >> b & 1) * (drawn[b] % 2**b + 2**b) for b in range(BITS)])
    tables = np.zeros((PLACES, 1, SCRAMBLINGS, n_dimensions), np.uint32)
    tables[0] = shift
    for numbers in scrambled.astype(np.uint32).reshape(PLACES, DIGIT_BITS, 1, SCRAMBLINGS, -1).swapaxes(0, 1):
        tables = np.concatenate([tables, tables ^ numbers], axis=1)
    return tables


@cache
def _direction_numbers(n_dimensions: int) -> np.ndarray:
    """Return Sobol's direction numbers, (bit, dimension).

    SciPy counts in Gray code, so number k is its point 2^(k+1) − 1.
    """
    from scipy.stats import qmc

    engine, points = qmc.Sobol(n_dimensions, scramble=False), []
    for k in range(DIGIT_BITS * PLACES):
        engine.fast_forward(2**k - 1 + (k == 0))
        points.append(engine.random(1)[0])
    return (np.array(points) * 2**BITS).astype(np.int64)
