"""The error of the scheme "exact", computed from second moments.

A step is the projection of the true one on some polynomials, and each doubling loses a known covariance. This finds an
error that no pilot can: one at a rate far above those that the pilot's steps resolve.
"""

from typing import NamedTuple

import numpy as np

from ..base.grading import Layer
from ..base.grid import pieces
from . import doubling
from .hermite import Chaos

N_LEVELS = 30  # The span is halved so many times, or more if the drift needs it.
SKIPPED_LEVELS = 14  # So many of the shortest levels are left out, since they are far below any step.
BAND_SHARE = 0.04  # Each band of a layer may have this share of the mean square error.
BULK_SHARE = 0.6  # This share of it is spread evenly over the span.
VARIANCE_FLOOR = 1e-8  # An entry's error is relative to its variance, or to this share of the total if that is more.
MILD_VARIANCE = 4.0  # The polynomials follow a step on which the noise adds at most this variance to log ‖X‖.
MOST_MISSED = 0.1  # On a step with more noise, they may miss this share of the second moment.
FEWEST_LEVELS = 3  # A table needs so many lengths.
CACHED_BYTES = 1 << 18  # Levels are worked on in groups of this size, which stay in the processor's cache.
SINGULAR = 1e-10  # This share of each second moment is added before they are inverted.


class ProjectionErrors(NamedTuple):
    """Tables of the relative mean square error that one step leaves at a saved time.

    `before[b, l]` is for a step of `lengths[l]` that ends `distances[b]` before that time. `after` is the same by the
    step's distance from the start.
    """

    lengths: np.ndarray  # rising, each twice the last
    before: np.ndarray
    after: np.ndarray | None
    n_windows: float = 1.0  # the span over the longest length; an error is taken to persist through all of it

    def allowed(self, budget: float) -> tuple[np.ndarray, ...]:
        """Return, for each table, the longest step at each distance that keeps the total within `budget`."""
        lengths, distances = self.lengths, self.distances
        shares = budget * (BAND_SHARE + BULK_SHARE * distances / lengths[-1])
        counts = np.maximum(distances[:, None] / lengths, 1) / shares[:, None]
        counts[-1] *= self.n_windows
        tables = (table for table in (self.before, self.after) if table is not None)
        longest = lengths[-1] if self.n_windows > 1 else np.inf
        return tuple(np.minimum(_longest(lengths, table[:-1] * counts), longest) for table in tables)

    @property
    def distances(self) -> np.ndarray:
        return np.append(0, self.lengths[:-1])

    def layer(self, allowed: np.ndarray, step: float) -> Layer:
        """Return the `allowed` steps as a layer, rounded down to `lengths`, wherever they are shorter than `step`."""
        steps = self.lengths[np.maximum(self.lengths.searchsorted(allowed * (1 + 1e-9)) - 1, 0)]
        steps = np.where(allowed < step, steps, np.inf)
        kept = np.append(True, steps[1:] != steps[:-1])
        return Layer((*self.distances[kept].tolist(), self.lengths[-1]), (*steps[kept].tolist(), np.inf))


def _longest(lengths: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return, for each row of `ratios`, the length at which it first passes 1, but no more than a later row's."""
    logs = np.maximum.accumulate(np.log(np.clip(np.nan_to_num(ratios, nan=np.inf), 1e-300, 1e300)), axis=1)
    passed, rows = (logs <= 0).sum(axis=1), np.arange(len(logs))
    last = np.clip(passed - 1, 0, len(lengths) - 2)
    below, above = logs[rows, last], logs[rows, last + 1]
    found = lengths[last] * 2 ** np.clip(below / np.minimum(below - above, -1e-9), 0, 1)
    found = np.where(passed == len(lengths), np.inf, found * (passed > 0))
    return np.minimum.accumulate(found[::-1])[::-1]


def additive(modes: int, letters: np.ndarray, span: float, gap: float) -> ProjectionErrors:
    """Return the errors for additive noise.

    Each entry's error is relative to its own fluctuation, both over the span and over the shortest `gap` between saved
    times.
    """
    sequence = doubling.additive_steps(
        modes, letters, np.array([span]), N_LEVELS - doubling.SPARE_ADDITIVE_HALVINGS + SKIPPED_LEVELS
    )
    steps = [step for _, step in sequence][SKIPPED_LEVELS:]
    lengths, d = span * 0.5 ** np.arange(len(steps))[::-1], letters.shape[-1]
    means, missed = np.array([step.mean.matrix[0] for step in steps]), np.array([step.missed[0] for step in steps])
    if missed.shape[-1] > d:
        missed = missed[:, :d, :d] + missed[:, d:, d:] + 1j * (missed[:, d:, :d] - missed[:, :d, d:])
    variances = np.einsum("lii->li", missed).real + [(abs(step.vectors[0]) ** 2).sum(axis=(1, 2)) for step in steps]
    tables = []
    for variance in variances[[-1, min(lengths.searchsorted(gap), len(lengths) - 1)]]:
        weights = np.diag(1 / (variance + VARIANCE_FLOOR * variance.sum() + 1e-300)) / np.sqrt(d)
        tables.append(_traces(np.concatenate([weights[None], _adjoint(means) @ weights @ means]), missed))
    is_within = np.append(0, lengths)[:, None] + lengths <= 2 * gap
    return ProjectionErrors(lengths, np.fmax(tables[0], tables[1] * is_within), None)


def multiplicative(
    chaos: Chaos,
    letters: np.ndarray,
    x0: np.ndarray,
    span: float,
    rows: int,
    of_fluctuation: bool,
    is_mean: bool,
    variance: float,
) -> ProjectionErrors:
    """Return the errors for multiplicative noise.

    They are relative to the state's size, or with `of_fluctuation` to its spread. With `is_mean`, they are the lost
    share of the second moment, in the direction where that is largest. Polynomials cannot hold the moments of a span on
    which the noise is strong, so a shorter window then stands for it. `variance` is that of `Stiffness`.
    """
    d, letters = letters.shape[-1], letters.copy()
    if rows == d:  # a common rate of growth changes no relative error, and would leave the range of numbers
        letters[0] -= np.linalg.eigvals(letters[0, 0]).real.max() * np.eye(d)
    sequence = doubling.chaos_steps(
        chaos, letters, np.array([span]), N_LEVELS - doubling.SPARE_HALVINGS + SKIPPED_LEVELS // 2
    )
    g = np.array([step.g[:, 0] for _, step in sequence][SKIPPED_LEVELS // 2 :]) * chaos.norms[:, None, None]
    lengths = span * 0.5 ** np.arange(len(g))[::-1]
    n_held = _n_held(g, lengths * variance)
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
    """Return how many of the levels keep most of the second moment, or have mild noise."""
    if variances[-1] <= MILD_VARIANCE:
        return len(g)
    moments, last_mild = _Moments(g), max(int(variances.searchsorted(MILD_VARIANCE)) - 1, 0)
    state = moments.carried(np.eye(g.shape[-1]))[last_mild]  # in which the fast modes have relaxed
    kept, missed = (np.trace(each, axis1=1, axis2=2).real for each in (moments.carried(state), moments.missed(state)))
    is_held = (variances <= MILD_VARIANCE) | ((missed <= MOST_MISSED * kept) & (kept < np.inf))
    return max(int(np.append(is_held, False).argmin()), FEWEST_LEVELS)


class _Moments:
    """What the step of each level does to the second moment E[x x*] of a state.

    `g` has shape (level, monomial, d, d), and is for polynomials of mean square 1.
    """

    def __init__(self, g: np.ndarray) -> None:
        self.mean, self.rest = g[:, 0], g[:, 1:]
        self.adjoints = _adjoint(self.rest).reshape(len(g), -1, g.shape[-1])

    def spread(self, moment: np.ndarray) -> np.ndarray:
        """Return the covariance that the random part of each step adds."""
        n, _, d, _ = self.rest.shape
        moments, found = np.broadcast_to(moment, (n, d, d)), []
        for some in pieces(range(n), CACHED_BYTES / self.rest[0].nbytes):
            rest = self.rest[levels := slice(some.start, some.stop)]
            halves = (rest.reshape(len(some), -1, d) @ moments[levels]).reshape(rest.shape)
            found.append(halves.swapaxes(1, 2).reshape(len(some), d, -1) @ self.adjoints[levels])
        return np.concatenate(found)

    def drifted(self, moment: np.ndarray) -> np.ndarray:
        """Return the moment after the mean of each step."""
        return self.mean @ moment @ _adjoint(self.mean)

    def carried(self, moment: np.ndarray) -> np.ndarray:
        """Return the moment after each whole step."""
        return self.drifted(moment) + self.spread(moment)

    def missed(self, moment: np.ndarray) -> np.ndarray:
        """Return the covariance that each step leaves out, if the state has this moment throughout."""
        spread = self.spread(moment)
        twice = self.spread(self.drifted(moment) + spread) + self.drifted(spread)
        found = np.zeros_like(spread)
        for k, (mean, lost) in enumerate(zip(self.mean, twice[:-1] - spread[1:])):
            found[k + 1] = lost + found[k] + mean @ found[k] @ _adjoint(mean)
        return found


def _weights(size: np.ndarray, is_mean: bool) -> np.ndarray:
    """Return the matrix W for which trace(W E) measures a covariance E relative to the second moment `size`."""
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
    """Return the factor by which the state grows over each distance, since an error may grow as much."""
    sizes = _traces(weights, moment[None])
    return np.fmax(sizes / sizes[0], 1)


def _traces(weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return (weights.reshape(len(weights), -1).conj() @ moments.reshape(len(moments), -1).T).real


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT
