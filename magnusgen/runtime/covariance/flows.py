"""The exact change of the moments over a step on which the coefficients are constant."""

import math
from functools import cached_property, reduce
from itertools import islice

import numpy as np

from ..base.exponential import exponential, taylor_terms
from ..base.threads import checkpoint
from .generator import Matrix, MomentGenerator, adjoint, bordered, dense
from .pair_flow import PairFlow

FIRST_NORM, FIRST_TERMS = 0.25, 13  # of L h on the step that doubling starts from, and the Taylor terms that it needs
NEGLIGIBLE = 1e-100  # of the largest entry; smaller ones are dropped, since subnormal products are slow
MOST_DECAY = 1e-5  # in one application of a method whose rounding follows the size of its input
MOST_CANCELLATION = 30.0  # in A m + a, past which the mean is measured from another origin


class MomentFlow:
    """A step of the moments by the time h. It will be used `n_uses` times, which may pay for forming a matrix."""

    def __init__(self, generator: MomentGenerator, h: float, dtype: np.dtype, n_uses: int) -> None:
        self.generator, self.h, self.dtype, self.n_uses, self.unit = generator, h, dtype, n_uses, generator.unit(h)

    def mean(self, means: np.ndarray) -> np.ndarray:
        matrix = self._mean_exponential
        return means @ matrix[:-1, :-1].T + matrix[:-1, -1] * self.unit

    def covariance(self, c: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Advance the covariances of paths whose means go from `before` to `after`."""
        if not self.generator.diffusion:
            return self._additive(c)
        origins = self._origins(before, after)
        if origins is None:
            return self._multiplicative(c, before)
        flows = (MomentFlow(self.generator.about(origin), self.h, self.dtype, 1) for origin in origins)
        each = zip(flows, c[:, None], (before - origins)[:, None])
        return np.concatenate([flow._multiplicative(own, mean) for flow, own, mean in each])

    @cached_property
    def _mean_exponential(self) -> np.ndarray:
        return exponential(dense(bordered(self.generator.drift, self.generator.offset / self.unit)) * self.h)

    def _additive(self, c: np.ndarray) -> np.ndarray:
        """Advance the covariances under additive noise alone, by C ← E C E† + G."""
        growth, added = self._doubled
        if not c.any():
            return c + added
        growth = growth if abs(growth).max() > MOST_DECAY else self._mean_exponential[:-1, :-1]
        return growth @ c @ adjoint(growth) + added

    @cached_property
    def _doubled(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices E = exp(B h) and G = ∫ exp(B s) Q exp(B† s) ds.

        A short step is doubled by G ← G + E G E†, which keeps G positive. E is held as E − 1 meanwhile, so that slow
        rates keep their digits beside fast ones.
        """
        g, one = self.generator, np.eye(self.generator.dim)
        n_doublings = max(0, math.frexp(g.norm * self.h / FIRST_NORM)[1])
        h = math.ldexp(self.h, -n_doublings)
        terms = taylor_terms(g.drift * h, one)  # type: ignore[arg-type]
        change = reduce(np.add, islice(terms, 1, FIRST_TERMS))
        added = term = one * 0 if g.additive is None else g.additive * h
        for k in range(2, FIRST_TERMS):
            added = added + (term := g.apply(term) * (h / k))
        for _ in range(n_doublings):
            checkpoint()
            for matrix in (change, added):
                matrix[abs(matrix) < NEGLIGIBLE * abs(matrix).max()] = 0
            moved = added + change @ added
            added, change = added + moved + moved @ adjoint(change), 2 * change + change @ change
        return one + change, added

    def _origins(self, before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
        """Return for each path the point, of 0 and its two means, about which A m + a cancels least; None for all 0.

        The source of the covariance is formed from m m†, so that cancellation enters squared.
        """
        g, ends = self.generator, np.stack([before, after])
        noises = np.linalg.norm(g.noise_vectors(ends.reshape(-1, g.dim)), axis=(1, 2)).reshape(2, -1)

        def cancellation(origins: np.ndarray) -> np.ndarray:
            terms = np.linalg.norm((self._sizes @ abs(ends - origins).reshape(-1, g.dim).T), axis=0).reshape(2, -1)
            return (terms / np.maximum(noises, np.finfo(float).eps * terms + 1e-300)).max(axis=0)

        if not ((plain := cancellation(0 * before)) > MOST_CANCELLATION).any():
            return None
        best = np.argmin([plain / MOST_CANCELLATION, *map(cancellation, ends)], axis=0)
        return np.stack([0 * before, *ends])[best, np.arange(len(best))] if best.any() else None

    @cached_property
    def _sizes(self) -> Matrix:
        first, *others = map(abs, self.generator.diffusion)
        return sum(others, first)

    def _multiplicative(self, c: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Advance the covariances under noise that multiplies the state.

        The rounding of a Chebyshev series follows the size of its input, so a deep decay is taken in halves.
        """
        g, found = self.generator, self._pair(c, means)
        if self._pair.formed is not None or g.norm * self.h < 1:
            return found
        held = np.linalg.trace(c + g.source(means) / g.norm).real
        if not (np.linalg.trace(found).real < MOST_DECAY * held).any():
            return found
        half = self._half
        middle = half.mean(means)
        return half.covariance(half.covariance(c, means, middle), middle, half.mean(middle))

    @cached_property
    def _pair(self) -> PairFlow:
        return PairFlow(self.generator, self.h, self.dtype, self.n_uses)

    @cached_property
    def _half(self) -> "MomentFlow":
        return MomentFlow(self.generator, self.h / 2, self.dtype, 2 * self.n_uses)
