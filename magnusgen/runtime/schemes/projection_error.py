"""The error of exact steps, from second moments.

Such a step is the mean of the true one given some polynomials, so its error is what that projection loses. Each
doubling loses a known covariance. This sees what no pilot can: a loss at a rate far above that of its steps.
"""

from typing import NamedTuple

import numpy as np

from ..base.grading import Layer
from . import doubling
from .hermite import Chaos

DEEPEST = 30  # halvings of the span that are looked at, if the drift asks for no more
ROUGH_RUNGS = 14  # at the foot of a ladder, far below any step
LAYER_SHARE, BULK_SHARE = 0.04, 0.6  # of the mean square error: for each band of a layer, and for the whole span
FAINT = 1e-8  # of the whole variance; an entry with less is held only to this
MILD_VARIANCE = 4.0  # that the noise may add to log ‖X‖ on a rung, for its polynomials to follow
MOST_MISSED = 0.1  # of the second moment, on a rung with more noise than that
FEWEST_RUNGS = 3  # that a table needs
SINGULAR = 1e-10  # of each second moment, added before they are inverted


class ProjectionErrors(NamedTuple):
    """`before[b, l]` is the relative mean square error that one step of `lengths[l]` leaves at a saved time.

    It ends at the distance 0 for b = 0, else `lengths[b − 1]`. `after` is the same for its distance from the start.
    """

    lengths: np.ndarray  # rising, each twice the last
    before: np.ndarray
    after: np.ndarray | None
    n_windows: float = 1.0  # of the longest length in the span; what a step loses is taken to last through them all

    def allowed(self, budget: float) -> tuple[np.ndarray, ...]:
        """For each table, the longest step at each distance for which all steps together stay within `budget`."""
        lengths, distances = self.lengths, self.distances
        shares = budget * (LAYER_SHARE + BULK_SHARE * distances / lengths[-1])
        counts = np.maximum(distances[:, None] / lengths, 1) / shares[:, None]
        counts[-1] *= self.n_windows
        tables = (table for table in (self.before, self.after) if table is not None)
        longest = lengths[-1] if self.n_windows > 1 else np.inf
        return tuple(np.minimum(_longest(lengths, table[:-1] * counts), longest) for table in tables)

    @property
    def distances(self) -> np.ndarray:
        return np.append(0, self.lengths[:-1])

    def layer(self, allowed: np.ndarray, step: float) -> Layer:
        """Those steps as rungs, where they are shorter than `step`, which serves the rest."""
        rungs = self.lengths[np.maximum(self.lengths.searchsorted(allowed * (1 + 1e-9)) - 1, 0)]
        rungs = np.where(allowed < step, rungs, np.inf)
        kept = np.append(True, rungs[1:] != rungs[:-1])
        return Layer((*self.distances[kept].tolist(), self.lengths[-1]), (*rungs[kept].tolist(), np.inf))


def _longest(lengths: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """For each row the length at which it first passes 1, by interpolation; no longer than that of a later row."""
    logs = np.maximum.accumulate(np.log(np.clip(np.nan_to_num(ratios, nan=np.inf), 1e-300, 1e300)), axis=1)
    passed, rows = (logs <= 0).sum(axis=1), np.arange(len(logs))
    last = np.clip(passed - 1, 0, len(lengths) - 2)
    below, above = logs[rows, last], logs[rows, last + 1]
    found = lengths[last] * 2 ** np.clip(below / np.minimum(below - above, -1e-9), 0, 1)
    found = np.where(passed == len(lengths), np.inf, found * (passed > 0))
    return np.minimum.accumulate(found[::-1])[::-1]


def additive(modes: int, letters: np.ndarray, span: float, gap: float) -> ProjectionErrors:
    """Each entry's error is relative to its own fluctuation, after the shortest `gap` between saved times."""
    climb = doubling.pushes(modes, letters, np.array([span]), DEEPEST - doubling.SPARE_ADDITIVE_RUNGS + ROUGH_RUNGS)
    rungs = [rung for _, rung in climb][ROUGH_RUNGS:]
    lengths, d = span * 0.5 ** np.arange(len(rungs))[::-1], letters.shape[-1]
    means, missed = np.array([rung.mean.matrix[0] for rung in rungs]), np.array([rung.missed[0] for rung in rungs])
    if missed.shape[-1] > d:
        missed = missed[:, :d, :d] + missed[:, d:, d:] + 1j * (missed[:, d:, :d] - missed[:, :d, d:])
    variances = np.einsum("lii->li", missed).real + [(abs(rung.vectors[0]) ** 2).sum(axis=(1, 2)) for rung in rungs]
    tables = []
    for variance in variances[[-1, min(lengths.searchsorted(gap), len(lengths) - 1)]]:
        weights = np.diag(1 / (variance + FAINT * variance.sum() + 1e-300)) / np.sqrt(d)
        tables.append(_traces(np.concatenate([weights[None], _adjoint(means) @ weights @ means]), missed))
    is_within = np.append(0, lengths)[:, None] + lengths <= 2 * gap
    return ProjectionErrors(lengths, np.fmax(tables[0], tables[1] * is_within), None)


def multiplicative(
    chaos: Chaos, letters: np.ndarray, x0: np.ndarray, span: float, rows: int, of_fluctuation: bool, is_mean: bool
) -> ProjectionErrors:
    """With `is_mean`, it is the share of the second moment that is lost, in the direction where that is largest.

    Polynomials cannot hold the moments of a span on which the noise acts many times over, so a part stands for it.
    """
    d, letters = letters.shape[-1], letters.copy()
    if rows == d:  # a common rate of growth changes no relative error, and would leave the range of numbers
        letters[0] -= np.linalg.eigvals(letters[0, 0]).real.max() * np.eye(d)
    climb = doubling.expansions(chaos, letters, np.array([span]), DEEPEST - doubling.SPARE_RUNGS + ROUGH_RUNGS // 2)
    g = np.array([rung.g[:, 0] for _, rung in climb][ROUGH_RUNGS // 2 :]) * chaos.norms[:, None, None]
    lengths = span * 0.5 ** np.arange(len(g))[::-1]
    n_held = _n_held(g, lengths * (abs(letters[1:, 0, :rows, :rows]).sum(axis=-1).max(axis=-1) ** 2).sum())
    g, lengths = g[:n_held], lengths[:n_held]
    forward, backward = _Moments(g), _Moments(_adjoint(g))
    x = x0 / (abs(x0).max() or 1)
    start = x @ _adjoint(x)
    end = _or_identity(forward.carried(start)[-1])
    missed = forward.missed(end)
    size = (forward.spread(start)[-1] if of_fluctuation else end) + missed[-1]
    weights = np.zeros_like(size)
    weights[:rows, :rows] = _weights(size[:rows, :rows], is_mean)
    later = np.concatenate([weights[None], backward.carried(weights)])
    earlier = np.concatenate([start[None], forward.carried(start)])
    before = _traces(later, missed) / _growth(later, end)
    after = _traces(earlier, backward.missed(later[-1])) / _growth(earlier, later[-1])
    return ProjectionErrors(lengths, before, after, span / lengths[-1])


def _n_held(g: np.ndarray, variances: np.ndarray) -> int:
    """The rungs that keep most of the second moment, or on which the noise is still mild."""
    if variances[-1] <= MILD_VARIANCE:
        return len(g)
    moments, last_mild = _Moments(g), max(int(variances.searchsorted(MILD_VARIANCE)) - 1, 0)
    state = moments.carried(np.eye(g.shape[-1]))[last_mild]  # in which the fast modes have relaxed
    kept, missed = (np.trace(each, axis1=1, axis2=2).real for each in (moments.carried(state), moments.missed(state)))
    is_held = (variances <= MILD_VARIANCE) | ((missed <= MOST_MISSED * kept) & (kept < np.inf))
    return max(int(np.append(is_held, False).argmin()), FEWEST_RUNGS)


class _Moments:
    """What each rung does to a second moment. `g` is (rung, monomial, d, d), for polynomials of mean square 1."""

    def __init__(self, g: np.ndarray) -> None:
        self.mean, self.rest = g[:, 0], g[:, 1:]
        self.adjoints = _adjoint(self.rest).reshape(len(g), -1, g.shape[-1])

    def spread(self, moment: np.ndarray) -> np.ndarray:
        n, _, d, _ = self.rest.shape
        halves = (self.rest.reshape(n, -1, d) @ moment).reshape(self.rest.shape)
        return halves.swapaxes(1, 2).reshape(n, d, -1) @ self.adjoints

    def drifted(self, moment: np.ndarray) -> np.ndarray:
        return self.mean @ moment @ _adjoint(self.mean)

    def carried(self, moment: np.ndarray) -> np.ndarray:
        return self.drifted(moment) + self.spread(moment)

    def missed(self, moment: np.ndarray) -> np.ndarray:
        """The covariance that each rung leaves out, if the state has this moment throughout."""
        spread = self.spread(moment)
        twice = self.spread(self.drifted(moment) + spread) + self.drifted(spread)
        found = np.zeros_like(spread)
        for k, (mean, lost) in enumerate(zip(self.mean, twice[:-1] - spread[1:])):
            found[k + 1] = lost + found[k] + mean @ found[k] @ _adjoint(mean)
        return found


def _weights(size: np.ndarray, is_mean: bool) -> np.ndarray:
    size, d = _or_identity(size), len(size)
    if not is_mean:
        return np.eye(d) / np.trace(size).real
    diagonal = abs(size.diagonal())
    scales = np.sqrt(diagonal + SINGULAR**2 * diagonal.sum())
    values, vectors = np.linalg.eigh(size / scales / scales[:, None])
    whitened = vectors / np.sqrt(abs(values) + SINGULAR) / scales[:, None]
    return whitened @ _adjoint(whitened) / np.sqrt(d)


def _or_identity(moment: np.ndarray) -> np.ndarray:
    return moment if np.isfinite(moment).all() and np.trace(moment).real > 1e-290 else np.eye(len(moment))


def _growth(weights: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """By which the state itself grows over each distance, so that an error may too."""
    sizes = _traces(weights, moment[None])
    return np.fmax(sizes / sizes[0], 1)


def _traces(weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return (weights.reshape(len(weights), -1).conj() @ moments.reshape(len(moments), -1).T).real


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT
